"""Local minimisation of a ratio statistic by BFGS, started from the Gauss-Newton Hessian.

The exact Hessian would need third derivatives of the link, and take far longer to compile.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.empirical_likelihood.dual import lagrangian, solve_dual, with_extra_point
from jaxpanel.estimators.empirical_likelihood.profile import Minimum, minimize
from jaxpanel.estimators.single_index.criterion import Criterion
from jaxpanel.numerics.backend import Array, like, namespace, select, while_loop
from jaxpanel.numerics.newton import Expansion
from jaxpanel.numerics.status import Status

_LONGEST_TURN = 0.2
_MOST_ITERATIONS = 200


class MomentProblem(Protocol):
    """Moments of `count` units, with their Jacobian, at the point that coordinates stand for."""

    @property
    def count(self) -> Array: ...

    def point(self, x: Array) -> Array: ...

    def moments(self, point: Array) -> tuple[Array, Array]: ...


class SearchResult(NamedTuple):
    """What an algorithm ends with. `simplified` is whether it fell back on one basis matrix."""

    criterion: Criterion
    minimum: Minimum
    active: Array
    simplified: Array


class _Memory(NamedTuple):
    x: Array
    gradient: Array
    curvature: Array  # minus the Hessian; zero before the first step


def search(
    criterion: Criterion, start: Array, free: Array, stiffness: Array = None, **options: Array
) -> Minimum:
    """Minimise over the `free` coordinates, but the largest in the index, which sets its length."""
    xp, in_index = namespace(start), criterion.sample.in_index
    held = xp.argmax(xp.where(in_index & free, xp.abs(start), -1.0))
    free = free & ~(in_index & (np.arange(len(start)) == held))
    max_step = np.where(in_index, _LONGEST_TURN, np.inf)
    return descend(criterion, start, free, stiffness, max_step=max_step, **options)


def search_or_simplify(
    criterion: Criterion, start: Array, free: Array
) -> tuple[Criterion, Minimum]:
    """`search`, with the first basis matrix alone if zero is outside the convex hull at `start`."""
    xp = namespace(start)
    first_only = criterion.kept & (np.arange(len(criterion.kept)) == 0)[:, None]

    def attempt(state: tuple[Array, Array, Minimum]) -> tuple[Array, Array, Minimum]:
        kept = xp.where(state[0] == 0, criterion.kept, first_only)
        found = search(dataclasses.replace(criterion, kept=kept), start, free, rescue=False)
        return xp.where(found.status == Status.OUTSIDE_HULL, state[0] + 1, 2), kept, found

    state = xp.zeros((), int), criterion.kept, Minimum.blank(start)
    _, kept, found = while_loop(xp, lambda state: state[0] < 2, attempt, state)
    return dataclasses.replace(criterion, kept=kept), found


def descend(
    problem: MomentProblem, start: Array, free: Array, stiffness: Array = None, **options: Array
) -> Minimum:
    """Minimise the statistic, plus x'Sx if a `stiffness` S is given."""
    xp = namespace(start)

    def expand(x: Array, last: _Memory, adjusted: Array) -> Expansion:
        value, gradient, curvature = like(x, _evaluate(problem, x, adjusted))
        if stiffness is not None:
            pull = stiffness @ x
            value, gradient = value - x @ pull / 2, gradient - pull
            curvature = curvature + stiffness
        curvature = select(last.curvature.any(), _updated(last, x, gradient), curvature)
        return Expansion(value, gradient, -curvature, _Memory(x, gradient, curvature))

    blank = _Memory(start, start, xp.zeros(2 * start.shape))
    options = {"max_iterations": _MOST_ITERATIONS, "tolerance": 1e-11} | options
    return minimize(expand, start, blank, free=free, **options)


def _updated(last: _Memory, x: Array, gradient: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    xp = namespace(x)
    step, change = x - last.x, last.gradient - gradient
    predicted = last.curvature @ step
    expected, found = step @ predicted, step @ change
    share = xp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = share * change + (1 - share) * predicted
    update = change[:, None] * change / (step @ change) - predicted[:, None] * predicted / expected
    return last.curvature + xp.where(expected > 0, update, 0.0)


@compiled
def _evaluate(problem: MomentProblem, x: Array, adjusted: Array) -> tuple[Array, Array, Array]:
    """Minus half the statistic, its gradient, and the Gauss-Newton form of minus its Hessian."""

    def moments(point: Array) -> tuple[Array, tuple[Array, Array]]:
        g, jacobian = problem.moments(point)
        g, count = with_extra_point(g, problem.count, adjusted)
        return g, (jacobian, count)

    g, pull_back, (jacobian, count) = jax.vjp(moments, problem.point(x), has_aux=True)
    dual = solve_dual(g, count)
    # The multiplier is at its optimum, so its own response does not enter the gradient.
    value, slope = jax.value_and_grad(lagrangian)(g, dual.multiplier, count)
    chart = jax.jacfwd(problem.point)(x)
    cross = dual.basis.T @ jacobian @ chart
    return -dual.bounded(value, g), -pull_back(slope)[0] @ chart, cross.T @ dual.inverse @ cross
