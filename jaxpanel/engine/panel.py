"""The arrays that a model is fitted to."""

import dataclasses
import itertools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, Strict
from jaxpanel.families.base import Family
from jaxpanel.families.effects import NO_EFFECTS, Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.linalg import is_unrolled, unrolled

#: The names under which a draw finds the rows' columns of Z and their groups, among the ancillary
#: values.
COLUMNS, GROUPS = "<columns>", "<groups>"


class Panel(Strict, eqx.Module):
    """N units observed in up to T periods. It is a pytree, so `jax.vmap` maps over a stack.

    Parameters
    ----------
    y : (N, T) array
    X : (N, T, k) array
        Include a column of ones for an intercept.
    mask : (N, T) array of bool, optional
        Which cells are observed. The others may hold anything, even NaN.
    time : (N, T) array, optional
        The period of each cell; by default its column number.
    offset : (N, T) array, optional
        Added to the index.
    weights : (N, T) array, optional
        Frequency weights. Only pooled and fixed-effects models let them vary within a unit.
    indices : dict of (N, T, columns) arrays, optional
        The regressors of each of a family's `further_indices`. Their slopes follow those of X.
        A multinomial family needs none, as every level has those of X.
    trials : (N, T) array, optional
        For a `Binomial` family, of which y counts the successes. A cell with none is left out.
    Z : (N, T, columns) array, optional
        For random slopes: a column for each effect in the model's `random=`, with ones for the
        intercept.
    groups : (N,) array of numbers, optional
        For nested effects: the outer group of each unit.
    instruments : (N, T, columns) array, optional
        For a `ControlFunction`: the excluded instruments.

    An optional (N, T) array may have any shape that broadcasts to that.
    """

    y: Array
    X: Array
    mask: Array | None
    time: Array | None
    offset: Array | None
    weights: Array | None
    indices: dict[str, Array] | None
    trials: Array | None
    Z: Array | None
    groups: Array | None
    instruments: Array | None

    def __init__(
        self,
        y: Array,
        X: Array,
        mask: Array | None = None,
        time: Array | None = None,
        offset: Array | None = None,
        weights: Array | None = None,
        indices: Mapping[str, Array] | None = None,
        trials: Array | None = None,
        Z: Array | None = None,
        groups: Array | None = None,
        instruments: Array | None = None,
    ) -> None:
        self.y, self.X = _array(y), _array(X)
        shape = self.y.shape
        if len(shape) < 2 or self.X.shape[:-1] != shape:
            raise DataError(
                f"y must be (units, periods) and X (units, periods, regressors); got {shape} and "
                f"{self.X.shape}. For a single regressor pass X[..., None]."
            )
        self.mask = _cells("mask", mask, shape)
        self.time = _cells("time", time, shape)
        self.offset = _cells("offset", offset, shape)
        self.weights = _cells("weights", weights, shape)
        self.trials = _cells("trials", trials, shape)
        self.indices = {name: _array(own) for name, own in indices.items()} if indices else None
        self.Z, self.groups, self.instruments = (
            None if own is None else _array(own) for own in (Z, groups, instruments)
        )
        further = {f"indices[{name!r}]": own for name, own in (self.indices or {}).items()}
        for name, own in {**further, "Z": self.Z, "instruments": self.instruments}.items():
            if own is not None and own.shape[:-1] != shape:
                raise DataError(f"{name} has shape {own.shape}, but y has {shape}.")
        if self.groups is not None and (
            self.groups.shape != shape[:-1] or self.groups.dtype.kind not in "iuf"
        ):
            raise DataError(
                f"groups must have a number for each unit, in the shape {shape[:-1]}; got "
                f"{self.groups.dtype} in the shape {self.groups.shape}."
            )


class UnitBatch(eqx.Module):
    """The working form of a panel: X is (k, T, N), and the other arrays are (T, N).

    The cells outside the mask hold harmless values. The columns of any further indices come last
    in X, and `further` has each one's name and first column. Random slopes have `Z` (k, T, N).
    Nested effects have `groups` (N,), which are numbers below N; a batch holds whole groups.
    """

    data: Outcomes
    X: Array
    offset: Array
    weights: Array
    further: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())
    Z: Array = None
    groups: Array = None

    @classmethod
    def of(
        cls, panel: Panel, family: Family | None = None, effects: Effects = NO_EFFECTS
    ) -> "UnitBatch":
        """The panel as one batch. It has Z and the groups only if the `effects` need them."""
        check_panel(panel)
        further_indices = () if family is None else family.further_indices
        parts, shape = [panel.X, *further_regressors(panel, family)], panel.y.shape[::-1]
        if (panel.trials is not None) != (family is not None and family.has_trials):
            raise DataError(
                "A binomial family and jp.Panel(trials=) need each other. Pass both, as in "
                "jp.families.Binomial(jp.families.Logit()), or neither."
            )
        starts = itertools.accumulate(part.shape[-1] for part in parts)
        mask = jnp.ones(shape, bool) if panel.mask is None else jnp.asarray(panel.mask, bool).T
        if panel.trials is not None:
            mask &= (panel.trials != 0).T | (panel.y != 0).T

        is_whole = panel.mask is None and panel.trials is None

        def filled(values: Array | None, default: Array) -> Array:
            if values is None:
                return jnp.broadcast_to(jnp.asarray(default, float), shape)
            values = jnp.asarray(values, float).T
            return values if is_whole else jnp.where(mask, values, default)

        # An observed outcome is the one value sure to lie in any family's support.
        y, trials = filled(panel.y, jnp.ravel(panel.y.T)[jnp.argmax(mask)]), None
        if panel.trials is not None:
            trials = filled(panel.trials, 1.0)
            y = jnp.where(mask, y / jnp.maximum(trials, 0.0), 0.0)
        time = filled(panel.time, np.arange(shape[0])[:, None])
        X, offset = filled(jnp.concatenate(parts, -1), 0.0), filled(panel.offset, 0.0)
        further = tuple(zip(further_indices, starts, strict=False))
        Z, groups = _random_arrays(panel, effects)
        Z, weights = None if Z is None else filled(Z, 0.0), filled(panel.weights, 1.0)
        return cls(Outcomes(y, mask, time, trials), X, offset, weights, further, Z, groups)

    @property
    def units(self) -> int:
        return self.X.shape[-1]

    @property
    def unit_weights(self) -> Array:
        return self.data.sum(self.weights) / namespace(self).maximum(self.data.rows, 1)

    @property
    def evenly_weighted(self) -> Array:
        """Whether each unit, and each group of units, has one weight."""
        is_even = are_even(self.weights, self.data.mask)
        if self.groups is None:
            return is_even
        own = self.unit_weights
        highest = jnp.zeros_like(own).at[self.groups].max(own)[self.groups]
        return is_even & jnp.all((highest <= own * (1 + 1e-6)) | (self.data.rows == 0))

    @property
    def spans(self) -> list[slice]:
        """The columns of X that belong to each index."""
        edges = [0, *(start for _, start in self.further), len(self.X)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def index(self, slopes: Array) -> Array:
        own = self.spans[0]
        if is_unrolled(own.stop):
            return unrolled([self.offset, *(slopes[j] * self.X[j] for j in range(own.stop))])
        return namespace(slopes, self.X).tensordot(slopes[own], self.X[own], 1) + self.offset

    def further_indices(self, slopes: Array) -> dict[str, Array]:
        pairs = zip(self.further, self.spans[1:], strict=True)
        return {name: jnp.tensordot(slopes[own], self.X[own], 1) for (name, _), own in pairs}

    def rows_as_units(self) -> "UnitBatch":
        return jax.tree.map(lambda values: values.reshape(*values.shape[:-2], 1, -1), self)

    def keeping(self, cells: Array) -> "UnitBatch":
        """The batch with only these cells, or these units, still observed."""
        return self.with_data(mask=self.data.mask & cells)

    def with_data(self, **changes: Array) -> "UnitBatch":
        return dataclasses.replace(self, data=self.data._replace(**changes))


def group_numbers(labels: Array) -> Array:
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1]


def _random_arrays(panel: Panel, effects: Effects) -> tuple[Array, Array]:
    """Z and the numbers of the groups, each if it is needed."""
    terms = RandomTerms() if effects.covariance is None else effects.covariance.terms
    if terms.is_nested and panel.groups is None:
        raise DataError("Nested effects need each unit's outer group. Pass jp.Panel(groups=).")
    if terms.has_slopes and (panel.Z is None or panel.Z.shape[-1] != len(terms.columns)):
        raise DataError(
            f"The random effects need a column for each of {list(terms.columns)}. Pass them as "
            "jp.Panel(Z=), such as Z=X[..., :2]."
        )
    groups = group_numbers(panel.groups) if terms.is_nested else None
    return panel.Z if terms.has_slopes else None, groups


def further_regressors(panel: Panel, family: Family | None) -> list[Array]:
    """Those of each of the family's further indices, in its order."""
    given, needed = panel.indices or {}, () if family is None else family.further_indices
    if family is not None and family.shares_regressors and not given:
        return [panel.X] * len(needed)
    if set(given) != set(needed):
        raise DataError(
            f"The panel has regressors for the further indices {list(given)}, but the family "
            f"needs {list(needed)}. Pass them as jp.Panel(indices=)."
        )
    return [given[name] for name in needed]


def check_panel(panel: object) -> None:
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a jp.Panel(y, X), not {type(panel).__name__}.")
    if panel.y.ndim != 2:
        raise DataError(f"y has shape {panel.y.shape}. To fit a stack of panels, use jax.vmap.")


def are_even(weights: Array, mask: Array) -> Array:
    """Whether the weights (T, N) of each unit's observed cells are equal, but for rounding."""
    xp = namespace(weights, mask)
    low, high = xp.where(mask, weights, np.inf).min(axis=0), xp.where(mask, weights, 0).max(axis=0)
    return ~xp.any(high > low + 1e-6 * xp.abs(low))


def _array(values: Array) -> Array:
    return values if isinstance(values, jax.Array) else np.asarray(values)


def _cells(name: str, values: Array | None, shape: tuple[int, ...]) -> Array | None:
    if values is None:
        return None
    values = _array(values)
    try:
        return namespace(values).broadcast_to(values, shape)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} has shape {values.shape}, which does not broadcast to that of y, {shape}. "
            f"For one value per unit pass {name}[:, None]."
        ) from None
