"""Variable selection by the SCAD penalty, tuned by BIC."""

import numpy as np

from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.estimators.single_index.criterion import Criterion
from jaxpanel.estimators.single_index.search import search
from jaxpanel.numerics.backend import Array, for_loop, namespace, select, while_loop
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

_SHAPE = 3.7
#: The penalties tried, in units of 1/√N.
PENALTIES = np.geomspace(0.25, 5.0, 30)
_MOST_SWEEPS = 500


def scad_slope(size: Array, penalty: Array) -> Array:
    """The derivative of the SCAD penalty at `size` ≥ 0."""
    return namespace(size, penalty).clip((_SHAPE * penalty - size) / (_SHAPE - 1), 0.0, penalty)


def scad_threshold(pull: Array, curvature: Array, penalty: Array) -> Array:
    """The u that minimises curvature·u²/2 − pull·u + SCAD(|u|), for a curvature of 1 or more."""
    xp = namespace(pull, curvature, penalty)
    size = xp.abs(pull)
    soft = xp.maximum(size - penalty, 0.0) / curvature
    middle = (size - _SHAPE * penalty / (_SHAPE - 1)) / (curvature - 1 / (_SHAPE - 1))
    outer = xp.where(size <= _SHAPE * penalty * curvature, middle, size / curvature)
    return xp.sign(pull) * xp.where(size <= penalty * (1 + curvature), soft, outer)


def scad_path(estimate: Array, cov: Array, penalized: Array) -> Array:
    """For each of `PENALTIES`, the minimiser of the Wald distance from `estimate` plus SCAD.

    The penalty acts on the t statistics. That is √N times u and λ alike, so N drops out.
    """
    xp = namespace(estimate, cov)
    errors = xp.where(penalized, xp.sqrt(xp.diagonal(cov)), 1.0)
    precision, _ = definite_inverse(cov / errors / errors[:, None], penalized)
    target, position = estimate / errors, np.arange(len(estimate))

    def solve(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def update(j: Array, u: Array) -> Array:
            curvature = xp.maximum(precision[j, j], 1.0)
            pull = curvature * u[j] - precision[j] @ (u - target)
            new = scad_threshold(pull, curvature, xp.asarray(PENALTIES)[row])
            return xp.where((position == j) & penalized, new, u)

        def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u = for_loop(xp, len(estimate), update, state[0])
            return u, xp.abs(u - state[0]).max(), state[2] + 1

        u, path = state
        start = u, xp.ones(()), xp.zeros((), int)
        u = while_loop(xp, lambda s: (s[1] > 1e-8) & (s[2] < _MOST_SWEEPS), sweep, start)[0]
        return u, xp.where((np.arange(len(PENALTIES)) == row)[:, None], u * errors, path)

    return for_loop(xp, len(PENALTIES), solve, (target, xp.zeros((len(PENALTIES), len(target)))))[1]


def select_by_bic(criterion: Criterion, full: Minimum) -> tuple[Minimum, Array]:
    """Refit each set of non-zeros on the SCAD path with all the moments, and keep the best.

    Returns that minimum and its non-zeros.
    """
    xp = namespace(full)
    identified = criterion.sample.identified
    fit = criterion.linearized(full.x)
    cov = criterion.covariance(fit, identified)[0][: len(full.x), : len(full.x)]
    path = scad_path(full.x, cov, identified & fit.axes.any(axis=0))
    supports = identified & (path != 0)
    repeats = xp.tril((supports[:, None] == supports).all(axis=2), -1).any(axis=1)
    waiting = ~repeats & (supports != identified).any(axis=1) & (full.status == Status.CONVERGED)

    def bic(found: Minimum, active: Array) -> Array:
        return found.statistic + active.sum() * xp.log(criterion.count)

    def refit(state: tuple[Array, tuple[Minimum, Array]]) -> tuple[Array, tuple[Minimum, Array]]:
        waiting, best = state
        row = xp.argmax(waiting)
        found = search(criterion, path[row], supports[row], rescue=False)
        better = (found.status == Status.CONVERGED) & (bic(found, supports[row]) < bic(*best))
        return waiting & (np.arange(len(path)) != row), select(better, (found, supports[row]), best)

    return while_loop(xp, lambda state: state[0].any(), refit, (waiting, (full, identified)))[1]
