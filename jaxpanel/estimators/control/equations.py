"""The two steps of a control function as one stack of estimating equations."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.equations import EquationsAt, Root, solve_equations
from jaxpanel.engine.likelihood import Independent
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.linalg import gram

# The start is the root already, unless the second step has none.
_STEPS = 2


class FirstRows(NamedTuple):
    """A batch's rows in the first step: `Z` (m, N), the `residuals` (E, N) and the `weights`."""

    Z: Array
    residuals: Array
    weights: Array


class TwoSteps(NamedTuple):
    """A pooled `likelihood` of `batches` in which each row is a unit, and each one's `first` rows.

    A row's working regressors move by `directions` (E, width) with its residuals. Under fixed
    effects the regressors of both steps are net of the effects, each by its own step's weights:
    the equations are then those with the effects concentrated out.
    """

    likelihood: Independent
    batches: BatchedPanel
    first: Sequence[FirstRows]
    directions: Array


def solve_steps(steps: TwoSteps, raw: Array, free: Array, kept: Array) -> Root:
    """The root: the change in the first step's coefficients (E, m), flattened, and then `raw`.

    It starts from the two steps' own solutions. `aux` has each batch's scores, (parameters, N).
    `kept` marks the columns of Z that are neither collinear nor padding.
    """
    xp, first = namespace(raw, free, kept), len(steps.directions) * len(kept)
    free = xp.concatenate([xp.tile(kept, len(steps.directions)), free])
    return solve_equations(_equations, steps, xp.pad(raw, (first, 0)), free, first, _STEPS)


def _equations(x: Array, steps: TwoSteps) -> EquationsAt:
    batches = steps.batches
    found = batches.map(_linearized, (steps.likelihood, steps.directions, x), steps.first)
    totals, jacobians, scores = zip(*found, strict=True)
    return EquationsAt(batches.total(totals), batches.total(jacobians), list(scores))


def _linearized(
    shared: tuple[Independent, Array, Array], batch: UnitBatch, first: FirstRows
) -> tuple[Array, Array, Array]:
    (likelihood, directions, x), (Z, residuals, weights) = shared, first
    count = len(directions) * len(Z)
    moves = -x[:count].reshape(len(directions), len(Z)) @ Z

    def second(moves: Array) -> tuple[Array, Array]:
        moved = dataclasses.replace(batch, X=batch.X + (directions.T @ moves)[:, None])
        point = likelihood.expand(x[count:], moved, None)
        return point.aux.scores, point.hessian

    # A row's score depends on its own residuals alone, so one derivative serves all the rows.
    scores, push, hessian = jax.linearize(second, moves, has_aux=True)
    across = [-gram(push(0 * moves + own[:, None]), Z) for own in jnp.eye(len(directions))]
    within = -jnp.kron(jnp.eye(len(directions)), gram(Z, Z * weights))
    jacobian = jnp.block([[within, jnp.zeros((count, len(scores)))], [*across, hessian]])
    own = (weights * (residuals + moves))[:, None] * Z
    scores = jnp.concatenate([own.reshape(count, -1), scores])
    return scores.sum(axis=1), jacobian, scores
