"""Nonlinear panel econometrics in JAX: random and fixed effects from one log-density.

Importing jaxpanel turns on JAX's 64-bit mode for the whole process.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jax

# A scoped switch is not enough: under a user's `jit` it rounds the inputs to float32 silently.
jax.config.update("jax_enable_x64", True)

from jaxpanel import moved
from jaxpanel.engine import store as _store  # noqa: F401 (it notes the state of the source now)

if TYPE_CHECKING:
    from jaxpanel import datasets, families, simulators, studies
    from jaxpanel.checks.derivatives import check_derivatives
    from jaxpanel.checks.family import check_family
    from jaxpanel.data.read import read
    from jaxpanel.engine.cache import enable_cache
    from jaxpanel.engine.estimate import Estimate
    from jaxpanel.engine.panel import Panel
    from jaxpanel.errors import DataError, FormulaError, JaxpanelError, JaxpanelWarning, OptionError
    from jaxpanel.estimators.averaged.arrays import Averaged
    from jaxpanel.estimators.calls import fit
    from jaxpanel.estimators.comparison import hausman, lr_test
    from jaxpanel.estimators.conditional.arrays import Conditional
    from jaxpanel.estimators.control.arrays import ControlFunction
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
    from jaxpanel.estimators.random.mixed_arrays import MixedEffects
    from jaxpanel.estimators.shortcuts import (
        cloglog,
        gamma,
        gaussian,
        logit,
        mlogit,
        negbin,
        ologit,
        oprobit,
        poisson,
        probit,
        tobit,
    )
    from jaxpanel.estimators.single_index.arrays import SingleIndex
    from jaxpanel.estimators.single_index.call import single_index
    from jaxpanel.estimators.varying.arrays import VaryingCoefficient
    from jaxpanel.estimators.varying.call import varying_coefficient
    from jaxpanel.families.base import Family
    from jaxpanel.families.parameters import Increasing, Positive, Real
    from jaxpanel.inference.side_by_side import compare
    from jaxpanel.montecarlo.study import monte_carlo
    from jaxpanel.numerics.status import Status

__version__ = "0.2.0"

#: The module that holds each public name. It is imported when one of its names is first used.
_HOMES = {
    "checks.derivatives": "check_derivatives",
    "checks.family": "check_family",
    "data.read": "read",
    "engine.cache": "enable_cache",
    "engine.estimate": "Estimate",
    "engine.panel": "Panel",
    "errors": "DataError FormulaError JaxpanelError JaxpanelWarning OptionError",
    "estimators.calls": "fit",
    "estimators.comparison": "hausman lr_test",
    "estimators.conditional.arrays": "Conditional",
    "estimators.empirical_likelihood.arrays": "EmpiricalLikelihood",
    "estimators.empirical_likelihood.call": "empirical_likelihood",
    "estimators.fixed.arrays": "FixedEffects",
    "estimators.frontier.arrays": "Frontier",
    "estimators.frontier.call": "frontier",
    "estimators.iv.arrays": "IV",
    "estimators.iv.call": "iv",
    "estimators.pooled.arrays": "Pooled",
    "estimators.random.arrays": "RandomEffects",
    "estimators.averaged.arrays": "Averaged",
    "estimators.control.arrays": "ControlFunction",
    "estimators.random.em.arrays": "MonteCarloEM",
    "estimators.random.mixed_arrays": "MixedEffects",
    "estimators.shortcuts": "cloglog gamma gaussian logit mlogit negbin ologit oprobit poisson "
    "probit tobit",
    "estimators.single_index.arrays": "SingleIndex",
    "estimators.single_index.call": "single_index",
    "estimators.varying.arrays": "VaryingCoefficient",
    "estimators.varying.call": "varying_coefficient",
    "families.base": "Family",
    "families.parameters": "Increasing Positive Real",
    "inference.side_by_side": "compare",
    "montecarlo.study": "monte_carlo",
    "numerics.status": "Status",
}
_MODULES = ("datasets", "families", "simulators", "studies")

__all__ = [
    "IV",
    "Averaged",
    "Conditional",
    "ControlFunction",
    "DataError",
    "EmpiricalLikelihood",
    "Estimate",
    "Family",
    "FixedEffects",
    "FormulaError",
    "Frontier",
    "Increasing",
    "JaxpanelError",
    "JaxpanelWarning",
    "MixedEffects",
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
    "cloglog",
    "compare",
    "datasets",
    "empirical_likelihood",
    "enable_cache",
    "families",
    "fit",
    "frontier",
    "gamma",
    "gaussian",
    "hausman",
    "iv",
    "logit",
    "lr_test",
    "mlogit",
    "monte_carlo",
    "negbin",
    "ologit",
    "oprobit",
    "poisson",
    "probit",
    "read",
    "simulators",
    "single_index",
    "studies",
    "tobit",
    "varying_coefficient",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxpanel.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            value = getattr(importlib.import_module(f"jaxpanel.{home}"), name)
            return globals().setdefault(name, value)
    # A path such as `jp.checks.report` works once the public names below it are imported.
    for home in (home for home in _HOMES if home.startswith(f"{name}.")):
        importlib.import_module(f"jaxpanel.{home}")
    return globals().get(name) or moved.former_member(__name__, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
