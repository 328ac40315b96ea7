"""Ready-made panel simulators for `monte_carlo`."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import Panel
from jaxpanel.errors import OptionError, check_count, check_flags, listing, suggestion
from jaxpanel.estimators.frontier.arrays import Frontier
from jaxpanel.estimators.random.arrays import conjugate_density
from jaxpanel.families.base import Family, check_family_type, check_one_index, overrides
from jaxpanel.families.effects import NORMAL_EFFECTS
from jaxpanel.families.parameters import Ancillary, Declared, entries, flatten, unflatten
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.families.vectorized import samples
from jaxpanel.numerics.backend import Array

__all__ = ["Simulator", "frontier", "panel"]

_INTERCEPT = "Intercept"
_DESIGN = ("N", "T", "correlation", "missing")

#: (key, index, standard normal unit effect, time, ancillary) -> outcomes
_Sampler = Callable[[Array, Array, Array, Array, Ancillary], Array]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulator:
    """Draws a `Panel`, and knows its true parameters. Made by `panel` and `frontier`.

    `simulator(key, **cell)` is pure. A cell may override `N`, `T`, `correlation`, `missing`, and
    any coefficient or ancillary parameter by its name.
    """

    _outcome: _Sampler
    _columns: tuple[str, ...]
    _declared: Declared
    _defaults: Mapping[str, Any]
    _normal_effect: bool

    def __call__(self, key: Array, /, **cell: Any) -> Panel:
        settings = self._settings(cell)
        units, periods, rho = settings["N"], settings["T"], settings["correlation"]
        normal_key, outcome_key, mask_key = jax.random.split(key, 3)
        # One call draws the effect and the regressors, since each call is costly to compile.
        varying = [name for name in self._columns if name != _INTERCEPT]
        normals = jax.random.normal(normal_key, (units, 1 + periods * len(varying)))
        effect, noise = normals[:, :1], normals[:, 1:].reshape(units, periods, len(varying))
        X = rho * effect[..., None] + (1 - rho**2) ** 0.5 * noise
        if _INTERCEPT in self._columns:
            at = self._columns.index(_INTERCEPT)
            X = jnp.concatenate([X[..., :at], jnp.ones((units, periods, 1)), X[..., at:]], axis=-1)
        index = X @ jnp.array([settings[name] for name in self._columns], float)
        time = np.arange(1.0 - periods, 1.0)
        values = jnp.array([settings[name] for name in self._ancillary], float)
        ancillary = unflatten(self._declared, values)
        y = self._outcome(outcome_key, index, effect, time, ancillary)
        if isinstance(settings["missing"], numbers.Real) and settings["missing"] == 0:
            return Panel(y, X, time=time)
        return Panel(y, X, jax.random.uniform(mask_key, y.shape) >= settings["missing"], time)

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
        elif kind is not None and kind.bounded and number < 0:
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
        outcome = functools.partial(_closed_form_outcome, density)
        return _simulator(outcome, coefficients, density.ancillary, ancillary, design, False)
    if not overrides(family, "sample") and family.support is None:
        raise OptionError(
            f"To simulate the family {family.name}, give it sample(key, eta, ancillary) or a "
            "finite `support`."
        )
    declared = NORMAL_EFFECTS.beside(family.ancillary, family.name)
    outcome = functools.partial(_normal_outcome, family)
    return _simulator(outcome, coefficients, declared, ancillary, design, True)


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
    outcome = functools.partial(_closed_form_outcome, density)
    return _simulator(outcome, coefficients, density.ancillary, ancillary, design, False)


def _simulator(
    outcome: _Sampler,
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
    names = [*_DESIGN, *coefficients, *starts]
    if clashes := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise OptionError(
            f"{listing(clashes)} would name two settings of the simulator. Rename it."
        )
    if name := min(ancillary.keys() - starts.keys(), default=None):
        raise OptionError(
            f"This model has no ancillary parameter {name!r}, only {listing(starts, 20)}."
            f"{suggestion(name, [*starts, *_DESIGN])}"
        )
    defaults = {**design, **coefficients, **starts, **ancillary}
    simulator = Simulator(outcome, tuple(coefficients), declared, defaults, normal_effect)
    simulator._settings({})
    return simulator


def _normal_outcome(
    family: Family, key: Array, index: Array, effect: Array, time: Array, ancillary: Ancillary
) -> Array:
    return samples(family, key, index + NORMAL_EFFECTS.deviation(ancillary) * effect, ancillary)


def _closed_form_outcome(
    density: UnitDensity, key: Array, index: Array, _: Array, time: Array, ancillary: Ancillary
) -> Array:
    return density.sample(key, index, jnp.broadcast_to(time, index.shape), ancillary)
