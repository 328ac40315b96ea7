"""Nonlinear panel econometrics in JAX: one log-density, every panel estimator.

Importing jaxpanel turns on JAX's 64-bit mode for the whole process.
"""

import jax

# A scoped switch is not enough: under a user's `jit` it rounds the inputs to float32 silently.
jax.config.update("jax_enable_x64", True)

from jaxpanel import datasets, families, simulators, studies
from jaxpanel.api.empirical_likelihood import empirical_likelihood
from jaxpanel.api.fit import fit, logit, negbin, poisson, probit, tobit
from jaxpanel.api.frontier import frontier
from jaxpanel.api.iv import iv
from jaxpanel.api.single_index import single_index
from jaxpanel.api.varying_coefficient import varying_coefficient
from jaxpanel.cache import enable_cache
from jaxpanel.checks.derivatives import check_derivatives
from jaxpanel.checks.family import check_family
from jaxpanel.data.read import read
from jaxpanel.errors import DataError, FormulaError, JaxpanelError, JaxpanelWarning, OptionError
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Positive, Real
from jaxpanel.models.conditional import Conditional
from jaxpanel.models.empirical_likelihood import EmpiricalLikelihood
from jaxpanel.models.estimate import Estimate
from jaxpanel.models.fixed_effects import FixedEffects
from jaxpanel.models.frontier import Frontier
from jaxpanel.models.iv import IV
from jaxpanel.models.mcem import MonteCarloEM
from jaxpanel.models.panel import Panel
from jaxpanel.models.pooled import Pooled
from jaxpanel.models.random_effects import RandomEffects
from jaxpanel.models.single_index import SingleIndex
from jaxpanel.models.varying_coefficient import VaryingCoefficient
from jaxpanel.montecarlo.study import monte_carlo
from jaxpanel.numerics.status import Status
from jaxpanel.results.comparison import compare, hausman, lr_test

__version__ = "0.1.0"

__all__ = [
    "IV",
    "Conditional",
    "DataError",
    "EmpiricalLikelihood",
    "Estimate",
    "Family",
    "FixedEffects",
    "FormulaError",
    "Frontier",
    "JaxpanelError",
    "JaxpanelWarning",
    "MonteCarloEM",
    "OptionError",
    "Panel",
    "Pooled",
    "Positive",
    "RandomEffects",
    "Real",
    "SingleIndex",
    "Status",
    "VaryingCoefficient",
    "check_derivatives",
    "check_family",
    "compare",
    "datasets",
    "empirical_likelihood",
    "enable_cache",
    "families",
    "fit",
    "frontier",
    "hausman",
    "iv",
    "logit",
    "lr_test",
    "monte_carlo",
    "negbin",
    "poisson",
    "probit",
    "read",
    "simulators",
    "single_index",
    "studies",
    "tobit",
    "varying_coefficient",
]
