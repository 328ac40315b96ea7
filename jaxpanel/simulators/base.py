"""What the ready-made simulators share: their settings, and their true parameters."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import Panel
from jaxpanel.errors import OptionError, check_count, listing, suggestion
from jaxpanel.families.base import Family, overrides
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import (
    Ancillary,
    Declared,
    entries,
    flatten,
    unflatten,
)
from jaxpanel.families.random_terms import INTERCEPT, RandomTerms
from jaxpanel.numerics.backend import Array, is_traced

_TRIALS = 10
#: Takes two keys, the design's settings, the coefficients and the ancillary parameters. Returns y,
#: X, and the index with its effects or None. Columns of X beyond the coefficients' are instruments.
Draw = Callable[[Array, Mapping[str, Any], Mapping[str, Any], Ancillary], tuple[Array, ...]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Simulator:
    """Draws a `Panel`, and knows its true parameters. `jp.simulators` makes them.

    `simulator(key, **cell)` is pure. A cell may override `N`, `T` and the other numbers of the
    design, and any coefficient or ancillary parameter by its name.
    """

    _draw: Draw
    _design: tuple[str, ...]  # the settings that are not parameters, such as N
    _columns: tuple[str, ...]
    _declared: Declared
    _defaults: Mapping[str, Any]
    _normal_effect: bool
    _indices: Mapping[str, slice]  # the coefficients of each index
    _random: RandomTerms | None = None

    def __call__(self, key: Array, /, **cell: Any) -> Panel:
        return self._with_index(key, cell)[0]

    def _with_index(self, key: Array, cell: Mapping[str, Any]) -> tuple[Panel, Array]:
        settings, keys = self._settings(cell), jax.random.split(key, 3)
        values = jnp.array([settings[name] for name in self._ancillary], float)
        design = {name: settings[name] for name in self._design}
        slopes = {name: settings[name] for name in self._columns}
        trials = {TRIALS: 1.0 * design[TRIALS]} if TRIALS in design else {}
        ancillary = unflatten(self._declared, values) | trials
        y, X, index = self._draw(keys[:2], design, slopes, ancillary)
        Z, groups = random_arrays(self._random, self._columns, X, design)
        instruments = X[..., len(slopes) :] if X.shape[-1] > len(slopes) else None
        (_, X), *further = ((name, X[..., own]) for name, own in self._indices.items())
        complete = isinstance(design["missing"], numbers.Real) and design["missing"] == 0
        mask = None if complete else jax.random.uniform(keys[2], y.shape) >= design["missing"]
        others = {"indices": dict(further), "Z": Z, "groups": groups, "instruments": instruments}
        return Panel(y, X, mask, period_numbers(design["T"]), **others, **trials), index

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
            if name in self._design and name in ("N", "T", "groups"):
                check_count(name, value)
            elif not isinstance(value, jax.core.Tracer):
                self._check(name, value)
        for name, kind in self._declared.items():
            own = [settings[entry] for entry in kind.entries(name)]
            if not is_traced(own):
                kind.check(name, np.array(own, float))
        return settings

    def _check(self, name: str, value: Any) -> None:
        number = value.item() if getattr(value, "shape", None) == () else value
        # A coefficient may have any name, so these rules go by name only within the design.
        setting, kind = name if name in self._design else None, self._ancillary.get(name)
        is_bounded = kind is not None and kind.bounded
        if not isinstance(number, int | float) or not math.isfinite(number):
            need = "a finite number"
        elif setting == "correlation" and number != 0 and not self._normal_effect:
            need = "0 unless the unit effect is a lone normal intercept"
        elif setting == "correlation" and abs(number) > 1:
            need = "between -1 and 1"
        elif setting == TRIALS and (number < 1 or number % 1):
            need = "a whole number of at least 1"
        elif setting == "persistence" and not 0 <= number <= 1:
            need = "between 0 and 1"
        elif setting == "missing" and not 0 <= number < 1:
            need = "at least 0 and below 1"
        elif kind is not None and is_bounded and not kind.reaches_zero and number <= 0:
            need = "positive"
        elif number < 0 and (is_bounded or setting in ("sigma_u", "sigma_t")):
            need = "zero or more"
        else:
            return
        raise OptionError(f"{name} must be {need}, not {value!r}.")


def make_simulator(
    draw: Draw,
    coefficients: Mapping[str, float],
    declared: Declared,
    ancillary: Mapping[str, float],
    design: Mapping[str, Any],
    normal_effect: bool,
    family: Family | None = None,
    random: RandomTerms | None = None,
) -> Simulator:
    """A simulator whose settings are the `design`, the `coefficients` and the `declared` ones.

    `ancillary` has the values that the caller gave to some of the last. Only a `normal_effect` may
    be correlated with the regressors.
    """
    groups = by_index(coefficients, family)
    coefficients = {name: coefficients[name] for own in groups.values() for name in own}
    edges = itertools.pairwise(itertools.accumulate(map(len, groups.values()), initial=0))
    indices = {name: slice(*ends) for name, ends in zip(groups, edges, strict=True)}
    if family is not None and family.has_trials:
        ancillary = dict(ancillary)
        design = {**design, TRIALS: ancillary.pop(TRIALS, _TRIALS)}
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
    simulator = Simulator(
        draw, tuple(design), tuple(coefficients), declared, defaults, normal_effect, indices, random
    )
    simulator._settings({})
    return simulator


def random_arrays(
    terms: RandomTerms | None, names: Sequence[str], X: Array, design: Mapping[str, Any]
) -> tuple[Array, Array]:
    """A panel's `Z` and `groups`, if the `terms` need them. X's columns have these `names`."""
    if terms is not None and terms.is_nested:
        if not 1 < design["groups"] < design["N"]:
            raise OptionError("groups must be at least 2, and below N, the number of inner groups.")
        return None, np.arange(design["N"]) * design["groups"] // design["N"]
    if terms is None or not terms.has_slopes:
        return None, None
    prefix = terms.indices[0] and f"{terms.indices[0]}:"
    columns = {INTERCEPT: jnp.ones(X.shape[:2])}
    columns |= {name.removeprefix(prefix): X[..., j] for j, name in enumerate(names)}
    for name in (name for name in terms.columns if name not in columns):
        raise OptionError(f"The random slope of {name!r} needs a coefficient, even if that is 0.")
    return jnp.stack([columns[name] for name in terms.columns], axis=-1), None


def by_index(coefficients: Mapping[str, float], family: Family | None) -> dict[str, dict[str, str]]:
    """For each of the family's indices, the names of its coefficients and of their columns."""
    named = isinstance(coefficients, Mapping) and all(isinstance(k, str) for k in coefficients)
    if not named or not coefficients:
        raise OptionError(
            "coefficients must be a dict by column name, such as {'Intercept': 0.0, 'x': 1.0}; "
            f"got {coefficients!r}."
        )
    groups: dict[str, dict[str, str]] = {n: {} for n in (family.index_names if family else [""])}
    for name in coefficients:
        index = next((own for own in groups if own and name.startswith(f"{own}:")), "")
        if index not in groups:
            raise OptionError(f"Start {name!r} with one of {listing(groups, 12)} and a colon.")
        groups[index][name] = name.removeprefix(f"{index}:") if index else name
    for index in (index for index, own in groups.items() if not own):
        example = f"{index}:x" if index else "x"
        raise OptionError(f"Each index needs a coefficient. Add one such as {example!r}.")
    return groups


def check_samples(family: Family, coefficients: Any = None) -> None:
    if family.has_cuts and isinstance(coefficients, Mapping) and INTERCEPT in coefficients:
        raise OptionError(f"The {family.name} model has cuts and no intercept. Leave it out.")
    if not overrides(family, "sample") and family.support is None:
        raise OptionError(
            f"To simulate the family {family.name}, give it sample(key, eta, ancillary) or a "
            "finite `support`."
        )


def period_numbers(count: int) -> np.ndarray:
    return np.arange(1.0 - count, 1.0)
