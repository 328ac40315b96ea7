"""Ready-made panel simulators for `monte_carlo`."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import Panel
from jaxpanel.errors import OptionError, check_count, check_flags, listed, listing, suggestion
from jaxpanel.estimators.frontier.arrays import Frontier
from jaxpanel.estimators.random.arrays import conjugate_density
from jaxpanel.families.base import Family, check_family_type, check_one_index, overrides
from jaxpanel.families.effects import NORMAL_EFFECTS
from jaxpanel.families.parameters import Ancillary, Declared, entries, flatten, unflatten
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.families.vectorized import samples
from jaxpanel.numerics.backend import Array

__all__ = ["Simulator", "frontier", "panel", "two_way"]

_INTERCEPT, _LAG, _INITIAL = "Intercept", "lag(y)", "initial(y)"
#: A dynamic panel starts this many periods before its first, from an outcome of zero.
_EARLY = 20

#: (key, index, standard normal unit effect, time, ancillary) -> outcomes
_Sampler = Callable[[Array, Array, Array, Array, Ancillary], Array]
#: (two keys, settings, coefficients, ancillary) -> y, X and, if it is at hand, the whole index
_Draw = Callable[[Array, Mapping[str, Any], Mapping[str, Any], Ancillary], tuple[Array, ...]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulator:
    """Draws a `Panel`, and knows its true parameters. Made by the functions here.

    `simulator(key, **cell)` is pure. A cell may override `N`, `T` and the other numbers of the
    design, and any coefficient or ancillary parameter by its name.
    """

    _draw: _Draw
    _columns: tuple[str, ...]
    _declared: Declared
    _defaults: Mapping[str, Any]
    _normal_effect: bool

    def __call__(self, key: Array, /, **cell: Any) -> Panel:
        return self._with_index(key, cell)[0]

    def _with_index(self, key: Array, cell: Mapping[str, Any]) -> tuple[Panel, Array]:
        settings, keys = self._settings(cell), jax.random.split(key, 3)
        values = jnp.array([settings[name] for name in self._ancillary], float)
        slopes = {name: settings[name] for name in self._columns}
        y, X, index = self._draw(keys[:2], settings, slopes, unflatten(self._declared, values))
        complete = isinstance(settings["missing"], numbers.Real) and settings["missing"] == 0
        mask = None if complete else jax.random.uniform(keys[2], y.shape) >= settings["missing"]
        return Panel(y, X, mask, _times(settings["T"])), index

    def truth(self, /, **cell: Any) -> dict[str, float]:
        """The coefficients, then the ancillary parameters, as the matching model orders them."""
        settings = self._settings(cell)
        return {name: float(settings[name]) for name in (*self._columns, *self._ancillary)}

    def coefficients(self, /, **cell: Any) -> dict[str, float]:
        """The true coefficients alone, which lead `params` in every model."""
        settings = self._settings(cell)
        return {name: float(settings[name]) for name in self._columns}

    def __repr__(self) -> str:
        return f"Simulator({', '.join(f'{k}={v!r}' for k, v in self._defaults.items())})"

    @property
    def _ancillary(self) -> Declared:
        return entries(self._declared)

    def _settings(self, cell: Mapping[str, Any]) -> dict[str, Any]:
        if name := min(cell.keys() - self._defaults.keys(), default=None):
            raise OptionError(
                f"This simulator has no setting {name!r}, only {listing(self._defaults, 30)}."
                f"{suggestion(name, self._defaults)}"
            )
        settings = {**self._defaults, **cell}
        for name, value in settings.items():
            if name in ("N", "T"):
                check_count(name, value)
            elif not isinstance(value, jax.core.Tracer):
                self._check(name, value)
        return settings

    def _check(self, name: str, value: Any) -> None:
        number = value.item() if getattr(value, "shape", None) == () else value
        kind = self._ancillary.get(name)
        if not isinstance(number, int | float) or not math.isfinite(number):
            need = "a finite number"
        elif name == "correlation" and number != 0 and not self._normal_effect:
            need = "0 unless the unit effect is normal"
        elif name == "correlation" and abs(number) > 1:
            need = "between -1 and 1"
        elif name == "missing" and not 0 <= number < 1:
            need = "at least 0 and below 1"
        elif kind is not None and kind.bounded and not kind.reaches_zero and number <= 0:
            need = "positive"
        elif number < 0 and (name in ("sigma_u", "sigma_t") or (kind is not None and kind.bounded)):
            need = "zero or more"
        else:
            return
        raise OptionError(f"{name} must be {need}, not {value!r}.")


def panel(
    family: Family,
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 5,
    distribution: str = "normal",
    correlation: float = 0.0,
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of the model that `RandomEffects(family, distribution=...)` fits.

    Parameters
    ----------
    family : Family
        Any family that has `sample` or a finite `support`.
    coefficients : dict
        The columns of X in order, with their coefficients. "Intercept" is a column of ones, and
        the others are standard normal.
    N, T : int
        The numbers of units and periods. `time` runs from 1 − T to 0.
    distribution : str
        Of the unit effect: "normal", "gamma" (Poisson) or "beta" (negative binomial).
    correlation : float
        Between each regressor and a normal effect. Unless it is zero, the random-effects
        estimator is inconsistent.
    missing : float
        The chance that a cell is masked out, completely at random.
    **ancillary : float
        `sigma_u` and the family's own parameters; `alpha` for a gamma effect; `r` and `s` for a
        beta effect. One that is left out takes its declared start, which for `sigma_u` is 1.

    Examples
    --------
    >>> simulate = jp.simulators.panel(jp.families.Probit(), {"Intercept": 0, "x": 1}, sigma_u=0.5)
    >>> jax.eval_shape(simulate, jax.random.key(0)).X.shape
    (100, 5, 2)
    >>> simulate.truth()
    {'Intercept': 0.0, 'x': 1.0, 'sigma_u': 0.5}
    """
    check_family_type(family)
    check_one_index(family, "The simulator")
    design = {"N": N, "T": T, "correlation": correlation, "missing": missing}
    if distribution != "normal":
        density = conjugate_density(family, distribution)
        draw = functools.partial(_one_way, functools.partial(_closed_form_outcome, density))
        return _simulator(draw, coefficients, density.ancillary, ancillary, design, False)
    _check_samples(family)
    declared = NORMAL_EFFECTS.beside(family.ancillary, family.name)
    draw = functools.partial(_one_way, functools.partial(_normal_outcome, family))
    return _simulator(draw, coefficients, declared, ancillary, design, True)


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
    check_one_index(family, "The simulator")
    _check_samples(family)
    design = {"N": N, "T": T, "sigma_u": sigma_u, "sigma_t": sigma_t}
    design |= {"loading": loading, "missing": missing}
    draw = functools.partial(_two_way, family, tuple(listed(binary)))
    simulator = _simulator(draw, coefficients, family.ancillary, ancillary, design, True)
    drawn = [name for name in coefficients if name not in (_INTERCEPT, _LAG, _INITIAL)]
    if unknown := [name for name in listed(binary) if name not in drawn]:
        raise OptionError(f"binary has {listing(unknown)}, but takes only {listing(drawn, 20)}.")
    for name in (name for name in drawn if name.startswith(("lag(", "initial("))):
        raise OptionError(f"The simulator knows {_LAG!r} and {_INITIAL!r}, but not {name!r}.")
    return simulator


def frontier(
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 5,
    inefficiency: str = "half-normal",
    time_decay: bool = False,
    cost: bool = False,
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of the stochastic frontier, with the options of `jp.frontier` and of `panel`.

    The ancillary parameters are `sigma_u` and `sigma_v` (1 by default), `mu` for truncated-normal
    inefficiency and `eta` for time decay (0 by default).

    Examples
    --------
    >>> jp.simulators.frontier({"Intercept": 1, "x": 0.5}, time_decay=True, eta=0.1).truth()
    {'Intercept': 1.0, 'x': 0.5, 'sigma_u': 1.0, 'sigma_v': 1.0, 'eta': 0.1}
    """
    check_flags(time_decay=time_decay, cost=cost)
    density = Frontier(inefficiency, time_decay, cost)._likelihood.density
    design = {"N": N, "T": T, "correlation": 0.0, "missing": missing}
    draw = functools.partial(_one_way, functools.partial(_closed_form_outcome, density))
    return _simulator(draw, coefficients, density.ancillary, ancillary, design, False)


def _simulator(
    draw: _Draw,
    coefficients: Mapping[str, float],
    declared: Declared,
    ancillary: Mapping[str, float],
    design: Mapping[str, Any],
    normal_effect: bool,
) -> Simulator:
    named = isinstance(coefficients, Mapping) and all(isinstance(k, str) for k in coefficients)
    if not named or not coefficients:
        raise OptionError(
            "coefficients must be a dict by column name, such as {'Intercept': 0.0, 'x': 1.0}; "
            f"got {coefficients!r}."
        )
    initial = flatten({name: kind.initial for name, kind in declared.items()})
    starts = dict(zip(entries(declared), initial.tolist(), strict=True))
    names = [*design, *coefficients, *starts]
    if clashes := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise OptionError(
            f"{listing(clashes)} would name two settings of the simulator. Rename it."
        )
    if name := min(ancillary.keys() - starts.keys(), default=None):
        raise OptionError(
            f"This model has no ancillary parameter {name!r}, only {listing(starts, 20)}."
            f"{suggestion(name, [*starts, *design])}"
        )
    defaults = {**design, **coefficients, **starts, **ancillary}
    simulator = Simulator(draw, tuple(coefficients), declared, defaults, normal_effect)
    simulator._settings({})
    return simulator


def _check_samples(family: Family) -> None:
    if not overrides(family, "sample") and family.support is None:
        raise OptionError(
            f"To simulate the family {family.name}, give it sample(key, eta, ancillary) or a "
            "finite `support`."
        )


def _times(count: int) -> np.ndarray:
    return np.arange(1.0 - count, 1.0)


def _one_way(
    outcome: _Sampler,
    keys: Array,
    settings: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    units, periods, rho = settings["N"], settings["T"], settings["correlation"]
    # One call draws the effect and the regressors, since each call is costly to compile.
    count = len(slopes) - (_INTERCEPT in slopes)
    normals = jax.random.normal(keys[0], (units, 1 + periods * count))
    effect, noise = normals[:, :1], normals[:, 1:].reshape(units, periods, count)
    X = rho * effect[..., None] + (1 - rho**2) ** 0.5 * noise
    if _INTERCEPT in slopes:
        at = list(slopes).index(_INTERCEPT)
        X = jnp.concatenate([X[..., :at], jnp.ones((units, periods, 1)), X[..., at:]], axis=-1)
    index = X @ jnp.array(list(slopes.values()), float)
    return outcome(keys[1], index, effect, _times(periods), ancillary), X, None


def _two_way(
    family: Family,
    binary: tuple[str, ...],
    keys: Array,
    settings: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    early = 1 if _INITIAL in slopes else _EARLY * (_LAG in slopes)
    drawn = [name for name in slopes if name not in (_INTERCEPT, _LAG, _INITIAL)]
    shape = early + settings["T"], settings["N"]
    first, *noises = jax.random.normal(keys[0], (1 + len(drawn), shape[0] + 1, shape[1] + 1))
    effect = settings["sigma_u"] * first[:1, 1:] + settings["sigma_t"] * first[1:, :1]
    columns = {_INTERCEPT: jnp.ones(shape)}
    for name, noise in zip(drawn, noises, strict=True):
        values = settings["loading"] * effect + noise[1:, 1:]
        columns[name] = 1.0 * (values > 0) if name in binary else values
    known = effect + sum(slopes.get(name, 0.0) * values for name, values in columns.items())

    def advance(past: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, ...]:
        (last, initial), (key, index, is_initial) = past, now
        index += slopes.get(_LAG, 0.0) * last + slopes.get(_INITIAL, 0.0) * initial
        y = samples(family, key, jnp.where(is_initial, 0.0, index), ancillary)
        return (y, jnp.where(is_initial, y, initial)), (y, index, last, initial)

    is_initial = (np.arange(shape[0]) == 0) & (_INITIAL in slopes)
    periods = jax.random.split(keys[1], shape[0]), known, is_initial
    found: Any = jax.lax.scan(advance, (jnp.zeros(shape[1]),) * 2, periods)[1]
    y, index, columns[_LAG], columns[_INITIAL] = found
    X = jnp.stack([columns[name][early:].T for name in slopes], axis=-1)
    return y[early:].T, X, index[early:].T


def _normal_outcome(
    family: Family, key: Array, index: Array, effect: Array, time: Array, ancillary: Ancillary
) -> Array:
    return samples(family, key, index + NORMAL_EFFECTS.deviation(ancillary) * effect, ancillary)


def _closed_form_outcome(
    density: UnitDensity, key: Array, index: Array, _: Array, time: Array, ancillary: Ancillary
) -> Array:
    return density.sample(key, index, jnp.broadcast_to(time, index.shape), ancillary)
