"""Predictions that are averaged over several normal effects, or over their posterior."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.prediction import Prediction, Response, Row, normal_grid
from jaxpanel.families.covariance import COVARIANCE, EffectCovariance
from jaxpanel.families.parameters import unflatten
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.linalg import semidefinite_root

#: A prediction is averaged over at most so many nodes, and this many at a time.
MOST_NODES, _AT_ONCE = 4096, 128
_RADIUS = 6.0


class OverEffects(Response):
    """The `Response` averaged over what is `known` of a row's effects, and the prior of the rest.

    A row's indices are followed by its columns of Z. `known` has nodes (groups, nodes, effects) for
    the first few effects, and their weights (groups, nodes); the row's `effect` is the number of
    its group. The rule for the prior, if any effect is left to it, is `effect`.
    """

    known: tuple[Array, Array] | None = None

    def __call__(self, row: Row, ancillary: Array) -> Array:
        declared, count = dict(self.declared), 1 + len(self.family.further_indices)
        covariance, indices, z = declared[COVARIANCE], row.indices[:count], row.indices[count:]
        assert isinstance(covariance, EffectCovariance)
        loadings = covariance.loadings(z if len(z) else jnp.ones(1))
        first = 0 if self.known is None else self.known[0].shape[-1]
        matrix = covariance.matrix(unflatten(declared, ancillary)[COVARIANCE])
        root = semidefinite_root(
            loadings[:, first:] @ matrix[first:, first:] @ loadings[:, first:].T
        )

        def given(shifts: Array) -> Array:
            eta, *further = indices.at[: len(shifts)].add(shifts)
            return self.over_normal(eta, ancillary, further, root[0, 0] if len(root) == 1 else None)

        if self.known is not None:
            nodes, weights = (own[row.effect.astype(int)] for own in self.known)
            return _average(given, nodes @ loadings[:, :first].T, weights)
        if len(root) == 1:
            return given(jnp.zeros(1))
        return _average(given, self.effect[0] @ root.T, self.effect[1])  # type: ignore[index]


def _average(function: Callable[[Array], Array], nodes: Array, weights: Array) -> Array:
    values = jax.lax.map(jax.checkpoint(function), nodes, batch_size=_AT_ONCE)
    return jnp.where(weights > 0, values, 0.0) @ weights


def prior_rule(spread: float, dimension: int) -> Any:
    """The `effect` that averages over so many indices, none with a deviation above `spread`."""
    if dimension == 1:
        return normal_grid(spread)
    finest = min(0.6, 0.8 / max(np.nan_to_num(spread), 1.0))
    for step in finest * np.array([1.0, 1.4, 2.0]):
        half = int(_RADIUS / step)
        if (2 * half + 1) ** dimension < 5 * MOST_NODES:
            cells = itertools.product(step * np.arange(-half, half + 1), repeat=dimension)
            points = np.array([cell for cell in cells if np.hypot.reduce(cell) < _RADIUS])
            if len(points) <= MOST_NODES and step < 1:
                weights = np.exp(-np.sum(points**2, axis=1) / 2)
                spare = (0, -len(points) % (2 * _AT_ONCE))
                return np.pad(points, (spare, (0, 0))), np.pad(weights / weights.sum(), spare)
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Sobol(dimension, seed=0).random(MOST_NODES // 2))
    return np.vstack([half, -half]), np.full(MOST_NODES, 1 / MOST_NODES)


class ByKnowledge(Prediction):
    """Gives each row one of several predictions, by how much the fit knows of its effects.

    The `choices` are for a group that the fit has seen, for a new unit in a known outer group if
    the effects are nested, and for a new group. A row's `effect` is the number of its group, plus
    the entry of `starts` for its choice.
    """

    choices: Sequence[Prediction]
    starts: tuple[int, ...] = eqx.field(static=True)

    @property
    def linear(self) -> bool:
        return self.choices[0].linear

    def by_level(self) -> dict[Any, Prediction]:
        each = [own.by_level() for own in self.choices]
        return {k: dataclasses.replace(self, choices=[own[k] for own in each]) for k in each[0]}

    def values(self, rows: Row, ancillary: np.ndarray) -> np.ndarray:
        found, chosen = np.empty(len(rows.time)), np.digitize(rows.effect, self.starts) - 1
        for j in np.unique(chosen):
            own = Row(*(values[..., chosen == j] for values in rows))
            own = own._replace(effect=own.effect - self.starts[j])
            found[chosen == j] = self.choices[j].values(own, ancillary)
        return found

    def average_response(self, *arguments: Any) -> Any:  # type: ignore[override]
        return self.choices[0].average_response(*arguments)
