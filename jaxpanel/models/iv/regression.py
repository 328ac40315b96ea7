"""One stage: a linear regression under one of the losses, on NumPy or JAX arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.models.iv.losses import Bisquare, Huber, Loss, Squared
from jaxpanel.models.iv.reweighting import Regressors, weighted_step
from jaxpanel.models.iv.s_estimate import Search, s_estimate
from jaxpanel.numerics.backend import Array, PyTree, each, namespace, while_loop
from jaxpanel.numerics.implicit import frozen, implicit_root
from jaxpanel.numerics.status import Status

# The bisquare cutoff, in units of the scale, that is 95% efficient for normal errors.
_EFFICIENT_CUTOFF = 4.685
_TOLERANCE = 1e-8
_HUBER_STEPS = 200


class Regression(NamedTuple):
    """A fit in the coordinates of its `Regressors`. Least squares has a `scale` of NaN."""

    coefficients: Array
    residuals: Array
    loss: Loss
    scale: Array
    status: Array
    iterations: Array


class _Descent(NamedTuple):
    """How far the coefficients have moved from their start, and whether they are moving still."""

    shift: Array
    moving: Array
    steps: Array


def least_squares(regressors: Regressors, y: Array) -> Regression:
    """Least squares on regressors that are orthonormal."""
    xp, X, mass = namespace(y), regressors.X, regressors.mass
    coefficients = (mass * y) @ X
    # A second projection removes what rounding left of the columns' correlation.
    coefficients += (mass * (y - X @ coefficients)) @ X
    coefficients = _solution(regressors, y, Squared(), coefficients)
    scale, zero = xp.asarray(np.nan), xp.asarray(0)
    return Regression(coefficients, y - X @ coefficients, Squared(), scale, zero, zero)


def mm(regressors: Regressors, y: Array, search: Search) -> Regression:
    """Yohai's (1987) MM-estimate: an efficient bisquare fit from the S-estimate, at its scale."""
    xp = namespace(y)
    (coefficients, scale), status = s_estimate(regressors, y, search)
    loss = Bisquare(_EFFICIENT_CUTOFF * scale)
    start = Regression(coefficients, y - regressors.X @ coefficients, loss, scale, status, 0)
    still, origin, weighting = frozen((regressors, start, loss))

    def attempt(shift: Array) -> tuple[_Descent, Array]:
        descent = _reweight(still, origin, weighting, shift, search.max_iterations)
        return descent, weighting.value(origin.residuals - still.X @ descent.shift) @ still.mass

    shifts = xp.stack([xp.zeros_like(coefficients), _recentring(still, origin)])
    descents, totals = each(xp, attempt, shifts)
    better = xp.where(totals[1] < totals[0] - 1e-6, 1, 0)
    return _arrived(regressors, y, start, loss, _Descent(*(part[better] for part in descents)))


def descend(
    regressors: Regressors, y: Array, start: Regression, loss: Loss, limit: int
) -> Regression:
    """The minimum of `loss` that reweighted least squares reaches from `start`."""
    zero = namespace(y).zeros_like(start.coefficients)
    descent = _reweight(frozen(regressors), frozen(start), frozen(loss), zero, limit)
    return _arrived(regressors, y, start, loss, descent)


def _reweight(
    regressors: Regressors,
    start: Regression,
    loss: Loss,
    shift: Array,
    limit: int,
    tolerance: float = _TOLERANCE,
) -> _Descent:
    """No step can raise the loss. A Newton step could leap to another of its many minima."""
    xp, X = namespace(regressors), regressors.X

    def advance(state: _Descent) -> _Descent:
        # Working from the start's residuals keeps the level of y out of the rounding error.
        left = start.residuals - X @ state.shift
        weights = regressors.mass * loss.weight(left)
        step = weighted_step(X, left, weights)
        moved = xp.max(xp.abs(X @ step) * (weights > 0))
        return _Descent(state.shift + step, moved > tolerance * start.scale, state.steps + 1)

    state = _Descent(shift, xp.asarray(True), xp.asarray(0))
    return while_loop(xp, lambda s: s.moving & (s.steps < limit), advance, state)


def _recentring(regressors: Regressors, start: Regression) -> Array:
    """The shift from `start` that refits the dummies' coefficients under Huber's loss.

    Among many small groups, an S-estimate passes through an outlier in some and stays there.
    Dummies have no leverage, so a convex loss can safely free them.
    """
    xp, columns = namespace(start.residuals), regressors.original
    coded = (columns == 0) | (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    is_dummy = regressors.kept & coded.all(axis=0)
    dummies = regressors._replace(X=xp.where(is_dummy, columns, 0.0))
    # An intercept alone needs no help.
    limit = xp.where(is_dummy.sum() > 1, _HUBER_STEPS, 0)
    descent = _reweight(dummies, start, Huber(start.scale), xp.zeros(len(is_dummy)), limit, 0.05)
    weights = regressors.mass * start.loss.weight(start.residuals)
    return weighted_step(regressors.X, dummies.X @ descent.shift, weights)


def _arrived(
    regressors: Regressors, y: Array, start: Regression, loss: Loss, descent: _Descent
) -> Regression:
    xp = namespace(y)
    coefficients = _solution(regressors, y, loss, start.coefficients + descent.shift)
    status = xp.where(descent.moving, Status.ITERATION_LIMIT, Status.CONVERGED)
    status = xp.where(start.status == Status.CONVERGED, status, start.status)
    residuals = y - regressors.X @ coefficients
    return Regression(coefficients, residuals, loss, start.scale, status, descent.steps)


def _solution(regressors: Regressors, y: Array, loss: Loss, coefficients: Array) -> Array:
    """`coefficients`, differentiable as the root of the loss's normal equations."""
    if namespace(y) is not jnp:
        return coefficients
    return implicit_root(_normal_equations, coefficients, (regressors, y, loss), regressors.kept)


def _normal_equations(coefficients: Array, args: PyTree) -> Array:
    regressors, y, loss = args
    return (regressors.mass * loss.score(y - regressors.X @ coefficients)) @ regressors.X
