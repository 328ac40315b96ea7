"""Panels for the estimating equations: a given mean, or an endogenous regressor."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, check_flags
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary, Real
from jaxpanel.families.random_terms import INTERCEPT
from jaxpanel.families.requirements import check_family_type, check_one_index
from jaxpanel.families.vectorized import as_recorded, samples, samples_by
from jaxpanel.numerics.backend import Array
from jaxpanel.simulators.base import Simulator, check_samples, make_simulator
from jaxpanel.simulators.static import draw_regressors


def averaged(
    family: Family,
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 5,
    persistence: float = 0.5,
    serial: bool = False,
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of correlated rows that each have exactly the family's distribution.

    The coefficients are therefore population-averaged ones, which `Averaged` and `Pooled` estimate.
    In a study of `Averaged`, pass the simulator's `coefficients` method as the truth. The other
    options are those of `panel`.

    Parameters
    ----------
    persistence : float
        The chance that a row's outcome is drawn with random numbers that its unit shares, and not
        with new ones. At 0 the rows are independent.
    serial : bool
        Share the random numbers of the row before instead, so that the correlation decays over
        time.
    """
    _check(family, "averaged", coefficients)
    check_flags(serial=serial)
    design = {"N": N, "T": T, "persistence": persistence, "missing": missing}
    draw = functools.partial(_averaged, family, serial)
    return make_simulator(draw, coefficients, family.ancillary, ancillary, design, False, family)


def endogenous(
    family: Family,
    coefficients: Mapping[str, float],
    *,
    regressor: str = "w",
    N: int = 100,
    T: int = 5,
    strength: float = 1.0,
    sigma_u: float = 0.0,
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of the model that `ControlFunction` fits. The other options are those of `panel`.

    The endogenous `regressor` is strength·z + v + u, for a standard normal instrument z and error v
    and a unit effect u with standard deviation `sigma_u`. The index of the outcome also contains u,
    and v times the parameter `resid(<regressor>)`, which is 1 unless it is given by that name. Only
    a fit with fixed effects allows for u.
    """
    _check(family, "endogenous", coefficients)
    if regressor == INTERCEPT or regressor not in coefficients:
        raise OptionError(f"regressor={regressor!r} must name one of the coefficients.")
    design = {"N": N, "T": T, "strength": strength, "sigma_u": sigma_u, "missing": missing}
    declared = {f"resid({regressor})": Real(1.0), **family.ancillary}
    draw = functools.partial(_endogenous, family, regressor)
    return make_simulator(draw, coefficients, declared, ancillary, design, False, family)


def _check(family: Family, name: str, coefficients: Mapping[str, float]) -> None:
    check_family_type(family)
    check_one_index(family, name, "a simulator of your own")
    check_samples(family, coefficients)


def _averaged(
    family: Family,
    serial: bool,
    keys: Array,
    design: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    X, _, index, _ = draw_regressors(family, keys[0], design, slopes)
    choice_key, outcome_key = jax.random.split(keys[1])
    is_fresh = jax.random.uniform(choice_key, index.shape) >= design["persistence"]
    sources = jnp.where(is_fresh, 1 + np.arange(design["T"]), 0)
    sources = jax.lax.cummax(sources, axis=1) if serial else sources
    own = jax.random.split(outcome_key, (design["N"], design["T"] + 1))
    y = samples_by(family, own[np.arange(design["N"])[:, None], sources], index, ancillary)
    return as_recorded(family, y, ancillary), X, None


def _endogenous(
    family: Family,
    regressor: str,
    keys: Array,
    design: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    # The regressor's own draw serves as its error, and one more column as the instrument.
    X, effect, _, _ = draw_regressors(family, keys[0], design, {**slopes, "<instrument>": 0.0})
    place, effect = list(slopes).index(regressor), design["sigma_u"] * effect
    error, X = X[..., place], X.at[..., place].add(design["strength"] * X[..., -1] + effect)
    index = X[..., :-1] @ jnp.array(list(slopes.values()), float)
    index += ancillary[f"resid({regressor})"] * error + effect
    return as_recorded(family, samples(family, keys[1], index, ancillary), ancillary), X, None
