"""Nonlinear panel econometrics in JAX: one log-density, every panel estimator.

Importing jaxpanel turns on JAX's 64-bit mode for the whole process.
"""

import functools

import jax

# A scoped switch is not enough: under a user's `jit` it rounds the inputs to float32 silently.
jax.config.update("jax_enable_x64", True)

from jaxpanel import datasets, families, moved, simulators, studies
from jaxpanel.checks.derivatives import check_derivatives
from jaxpanel.checks.family import check_family
from jaxpanel.data.read import read
from jaxpanel.engine.cache import enable_cache
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.panel import Panel
from jaxpanel.errors import DataError, FormulaError, JaxpanelError, JaxpanelWarning, OptionError
from jaxpanel.estimators.calls import fit, logit, negbin, poisson, probit, tobit
from jaxpanel.estimators.comparison import hausman, lr_test
from jaxpanel.estimators.conditional.arrays import Conditional
from jaxpanel.estimators.empirical_likelihood.arrays import EmpiricalLikelihood
from jaxpanel.estimators.empirical_likelihood.call import empirical_likelihood
from jaxpanel.estimators.fixed.arrays import FixedEffects
from jaxpanel.estimators.frontier.arrays import Frontier
from jaxpanel.estimators.frontier.call import frontier
from jaxpanel.estimators.iv.arrays import IV
from jaxpanel.estimators.iv.call import iv
from jaxpanel.estimators.pooled.arrays import Pooled
from jaxpanel.estimators.random.arrays import RandomEffects
from jaxpanel.estimators.random.em.arrays import MonteCarloEM
from jaxpanel.estimators.single_index.arrays import SingleIndex
from jaxpanel.estimators.single_index.call import single_index
from jaxpanel.estimators.varying.arrays import VaryingCoefficient
from jaxpanel.estimators.varying.call import varying_coefficient
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Positive, Real
from jaxpanel.inference.side_by_side import compare
from jaxpanel.montecarlo.study import monte_carlo
from jaxpanel.numerics.status import Status

__version__ = "0.1.0"
__getattr__ = functools.partial(moved.former_member, __name__)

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
