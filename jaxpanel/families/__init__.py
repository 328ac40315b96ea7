"""The built-in families: one log-density each."""

from jaxpanel.families.cloglog import Cloglog
from jaxpanel.families.gamma import Gamma
from jaxpanel.families.gaussian import Gaussian
from jaxpanel.families.hurdle import Hurdle
from jaxpanel.families.logit import Logit
from jaxpanel.families.multinomial import MultinomialLogit
from jaxpanel.families.negative_binomial import NegativeBinomial
from jaxpanel.families.ordered import Ordered
from jaxpanel.families.ordered_logit import OrderedLogit
from jaxpanel.families.ordered_probit import OrderedProbit
from jaxpanel.families.poisson import Poisson
from jaxpanel.families.polytomous import Polytomous
from jaxpanel.families.probit import Probit
from jaxpanel.families.shares import Binomial, Fractional
from jaxpanel.families.tobit import Tobit
from jaxpanel.families.zero_inflated import ZeroInflated

__all__ = [
    "Binomial",
    "Cloglog",
    "Fractional",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "Logit",
    "MultinomialLogit",
    "NegativeBinomial",
    "Ordered",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "Polytomous",
    "Probit",
    "Tobit",
    "ZeroInflated",
]
