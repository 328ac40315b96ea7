"""One stage: a linear regression under one of the losses, on NumPy or JAX arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.estimators.iv.losses import Bisquare, Huber, Loss, Squared
from jaxpanel.estimators.iv.reweighting import Regressors, weighted_step
from jaxpanel.estimators.iv.s_estimate import CUTOFF, SubsetSearch, s_estimate, through_last_rows
from jaxpanel.numerics.backend import Array, PyTree, each, namespace, select, while_loop
from jaxpanel.numerics.implicit import implicit_root, stop_gradient
from jaxpanel.numerics.status import Status

# The bisquare cutoff, in units of the scale, that is 95% efficient for normal errors.
_EFFICIENT_CUTOFF = 4.685
_TOLERANCE = 1e-8
_HUBER_STEPS = 200
_ROUNDS = 2
# Huber's loss would be slow to come back from a residual of more scales than this.
_WILD = 1e3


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


def mm(regressors: Regressors, y: Array, search: SubsetSearch) -> Regression:
    """Yohai's (1987) MM-estimate: an efficient bisquare fit from the S-estimate, at its scale."""
    xp = namespace(y)
    (coefficients, scale), status = s_estimate(regressors, y, search)
    start = _bisquare_at(regressors, y, xp.append(coefficients, scale), status, 0)
    still, origin, weighting = stop_gradient((regressors, start, start.loss))

    def attempt(shift: Array) -> tuple[_Descent, Array]:
        descent = _reweight(still, origin, weighting, shift, search.max_iterations)
        return descent, weighting.value(origin.residuals - still.X @ descent.shift) @ still.mass

    shifts = xp.stack([xp.zeros_like(coefficients), _recentring(still, origin)])
    descents, totals = each(xp, attempt, shifts)
    better = xp.where(totals[1] < totals[0] - 1e-6, 1, 0)
    fit = _arrived(regressors, y, start, start.loss, _Descent(*(part[better] for part in descents)))
    return fit if regressors.few else _rescaled(regressors, y, fit, search.max_iterations)


def _bisquare_at(
    regressors: Regressors, y: Array, root: Array, status: Array, iterations: Array
) -> Regression:
    """The fit whose coefficients and then scale are `root`, under the efficient loss."""
    residuals, loss = y - regressors.X @ root[:-1], Bisquare(_EFFICIENT_CUTOFF * root[-1])
    return Regression(root[:-1], residuals, loss, root[-1], status, iterations)


def _rescaled(regressors: Regressors, y: Array, fit: Regression, limit: int) -> Regression:
    """If the regressors are `crowded`, the bisquare fit at its own residuals' scale; else `fit`.

    With so many coefficients the S-scale has countless local minima, so the seed decides which one
    is found. The efficient fit is smooth enough not to depend on that.
    """
    xp, (still, outcome, fit_still) = namespace(y), stop_gradient((regressors, y, fit))
    needed = still.crowded & (fit.status <= Status.ITERATION_LIMIT)

    def attempt(state: tuple[Regression, Array, Array]) -> tuple[Regression, Array, Array]:
        start, _, rounds = state
        # A row that is fitted exactly, as the only one of its group is, says nothing of the scale.
        rows = still.mass @ (xp.abs(start.residuals) > 1e-6 * start.scale)

        def advance(state: tuple[_Descent, Array]) -> tuple[_Descent, Array]:
            (shift, _, steps), scale = state
            descent = _reweight(still, start, Bisquare(_EFFICIENT_CUTOFF * scale), shift, 1)
            ratio = _scale_ratio(still, start.residuals - still.X @ descent.shift, scale, rows)
            moving = descent.moving | (xp.abs(ratio - 1) > _TOLERANCE)
            return _Descent(descent.shift, moving, steps + 1), scale * xp.sqrt(ratio)

        shift = _recentring(still, start, afresh=True)
        begin = _Descent(shift, xp.asarray(True), xp.asarray(0)), start.scale
        end, scale = while_loop(xp, lambda s: s[0].moving & (s[0].steps < limit), advance, begin)
        status = xp.where(end.moving, Status.ITERATION_LIMIT, Status.CONVERGED)
        root = xp.append(start.coefficients + end.shift, scale)
        return _bisquare_at(still, outcome, root, status, end.steps), rows, rounds + 1

    state = fit_still, still.mass.sum(), xp.asarray(0)
    end, rows, _ = while_loop(xp, lambda s: needed & (s[2] < _ROUNDS), attempt, state)
    root, free = xp.append(end.coefficients, end.scale), xp.append(regressors.kept, True) & needed
    root = implicit_root(_joint_equations, root, (regressors, y, rows), free)
    return select(needed, _bisquare_at(regressors, y, root, end.status, end.iterations), fit)


def _scale_ratio(regressors: Regressors, residuals: Array, scale: Array, rows: Array) -> Array:
    """Twice the mean of ρ(r/s) over `rows`, with r corrected for the degrees of freedom."""
    xp = namespace(residuals)
    shrinkage = xp.sqrt(xp.minimum(regressors.freedom / rows, 1.0))
    return 2 * Bisquare(CUTOFF * scale * shrinkage).value(residuals) @ regressors.mass / rows


def _joint_equations(root: Array, args: PyTree) -> Array:
    regressors, y, rows = args
    normal = _normal_equations(root[:-1], (regressors, y, Bisquare(_EFFICIENT_CUTOFF * root[-1])))
    ratio = _scale_ratio(regressors, y - regressors.X @ root[:-1], root[-1], rows)
    return jnp.append(normal, ratio - 1)


def descend(
    regressors: Regressors, y: Array, start: Regression, loss: Loss, limit: int
) -> Regression:
    """The minimum of `loss` that reweighted least squares reaches from `start`."""
    zero = namespace(y).zeros_like(start.coefficients)
    still, origin, weighting = stop_gradient((regressors, start, loss))
    return _arrived(regressors, y, start, loss, _reweight(still, origin, weighting, zero, limit))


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


def _recentring(regressors: Regressors, start: Regression, afresh: bool = False) -> Array:
    """The shift from `start` that refits the dummies' coefficients under Huber's loss.

    Among many small groups, an S-estimate passes through an outlier in some and stays there.
    Dummies have no leverage, so a convex loss can safely free them. A group that is split evenly
    stays on the side where it starts; `afresh`, that is the side of its last row.
    """
    xp, is_dummy = namespace(start.residuals), regressors.dummies
    dummies = regressors._replace(X=xp.where(is_dummy, regressors.original, 0.0))
    # An intercept alone needs no help.
    limit = xp.where(is_dummy.sum() > 1, _HUBER_STEPS, 0)
    shift = xp.zeros(len(is_dummy))
    if afresh:
        tame = xp.abs(start.residuals) < _WILD * start.scale
        shift = through_last_rows(dummies.X, xp.where(tame, start.residuals, 0.0))
    descent = _reweight(dummies, start, Huber(start.scale), shift, limit, 0.05)
    weights = regressors.mass * start.loss.weight(start.residuals)
    return weighted_step(regressors.X, dummies.X @ descent.shift, weights)


def _arrived(
    regressors: Regressors, y: Array, start: Regression, loss: Loss, descent: _Descent
) -> Regression:
    """The fit at the end of a `descent` from `start`."""
    xp = namespace(y)
    coefficients = _solution(regressors, y, loss, start.coefficients + descent.shift)
    status = xp.where(descent.moving, Status.ITERATION_LIMIT, Status.CONVERGED)
    status = xp.where(start.status == Status.CONVERGED, status, start.status)
    residuals = y - regressors.X @ coefficients
    return Regression(coefficients, residuals, loss, start.scale, status, descent.steps)


def _solution(regressors: Regressors, y: Array, loss: Loss, coefficients: Array) -> Array:
    """`coefficients`, differentiable as the root of the loss's normal equations."""
    return implicit_root(_normal_equations, coefficients, (regressors, y, loss), regressors.kept)


def _normal_equations(coefficients: Array, args: PyTree) -> Array:
    regressors, y, loss = args
    return (regressors.mass * loss.score(y - regressors.X @ coefficients)) @ regressors.X
