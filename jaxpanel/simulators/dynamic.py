"""Panels with unit and period effects, and perhaps a lagged outcome."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, listed, listing
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.random_terms import INTERCEPT
from jaxpanel.families.requirements import check_family_type, check_one_index
from jaxpanel.families.vectorized import as_recorded, samples
from jaxpanel.numerics.backend import Array
from jaxpanel.simulators.base import Simulator, check_samples, make_simulator

_LAG, _INITIAL = "lag(y)", "initial(y)"
#: A dynamic panel starts this many periods before its first, from an outcome of zero.
_EARLY = 20


def two_way(
    family: Family,
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 14,
    sigma_u: float = 0.5,
    sigma_t: float = 0.25,
    loading: float = 0.5,
    binary: Sequence[str] = (),
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of static or dynamic panels with unit and period effects, for `FixedEffects`.

    The other options are those of `panel`.

    Parameters
    ----------
    coefficients : dict
        The columns of X in order, with their coefficients. "Intercept" is a column of ones, and
        "lag(y)" is the previous outcome, in a process that began 20 periods earlier. With
        "initial(y)" it begins instead with an outcome that is drawn at an index of zero, as
        Wooldridge's random-effects model allows. Any other is `loading` times the sum of the two
        effects, plus a standard normal.
    sigma_u, sigma_t : float
        The standard deviations of the normal unit and period effects.
    binary : list of str
        Columns that are replaced by whether they are positive.

    Examples
    --------
    >>> simulate = jp.simulators.two_way(jp.families.Probit(), {"lag(y)": 0.5, "x": 0.5})
    >>> panel = simulate(jax.random.key(0))
    >>> bool(np.all(panel.X[:, 1:, 0] == panel.y[:, :-1]))
    True
    """
    check_family_type(family)
    check_one_index(family, "two_way", "jp.simulators.panel")
    check_samples(family)
    design = {"N": N, "T": T, "sigma_u": sigma_u, "sigma_t": sigma_t}
    design |= {"loading": loading, "missing": missing}
    draw = functools.partial(_two_way, family, tuple(listed(binary)))
    simulator = make_simulator(
        draw, coefficients, family.ancillary, ancillary, design, True, family
    )
    drawn = [name for name in coefficients if name not in (INTERCEPT, _LAG, _INITIAL)]
    if unknown := [name for name in listed(binary) if name not in drawn]:
        raise OptionError(f"binary has {listing(unknown)}, but takes only {listing(drawn, 20)}.")
    for name in (name for name in drawn if name.startswith(("lag(", "initial("))):
        raise OptionError(f"The simulator knows {_LAG!r} and {_INITIAL!r}, but not {name!r}.")
    return simulator


def _two_way(
    family: Family,
    binary: tuple[str, ...],
    keys: Array,
    design: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    early = 1 if _INITIAL in slopes else _EARLY * (_LAG in slopes)
    drawn = [name for name in slopes if name not in (INTERCEPT, _LAG, _INITIAL)]
    shape = early + design["T"], design["N"]
    first, *noises = jax.random.normal(keys[0], (1 + len(drawn), shape[0] + 1, shape[1] + 1))
    effect = design["sigma_u"] * first[:1, 1:] + design["sigma_t"] * first[1:, :1]
    columns = {INTERCEPT: jnp.ones(shape)}
    for name, noise in zip(drawn, noises, strict=True):
        values = design["loading"] * effect + noise[1:, 1:]
        columns[name] = 1.0 * (values > 0) if name in binary else values
    known = effect + sum(slopes.get(name, 0.0) * values for name, values in columns.items())

    def advance(past: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, ...]:
        (last, initial), (key, index, is_initial) = past, now
        index += slopes.get(_LAG, 0.0) * last + slopes.get(_INITIAL, 0.0) * initial
        y = samples(family, key, jnp.where(is_initial, 0.0, index), ancillary)
        y = as_recorded(family, y, ancillary)
        return (y, jnp.where(is_initial, y, initial)), (y, index, last, initial)

    is_initial = (np.arange(shape[0]) == 0) & (_INITIAL in slopes)
    periods = jax.random.split(keys[1], shape[0]), known, is_initial
    found: Any = jax.lax.scan(advance, (jnp.zeros(shape[1]),) * 2, periods)[1]
    y, index, columns[_LAG], columns[_INITIAL] = found
    X = jnp.stack([columns[name][early:].T for name in slopes], axis=-1)
    return y[early:].T, X, index[early:].T
