"""The damped Newton-Raphson maximiser that every estimator uses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel.numerics.backend import Array, PyTree, namespace, select, while_loop
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import RUNNING, Status

_MOST_REJECTIONS = 40


class Eliminated(NamedTuple):
    """A Hessian that is too large to hold, with all but its p leading entries eliminated.

    `hessian` (p, p) is that of the profile. The other entries' Newton step is `step` while the
    leading ones stay fixed, and follows those by `jacobian` (p, others). Unless `status` is zero,
    that step is only a way uphill.
    """

    hessian: Array
    jacobian: Array
    step: Array
    status: Array


class Expansion(NamedTuple):
    """An objective's value and two derivatives at a point.

    `aux` is anything else computed there. The next evaluation receives it, as a warm start.
    """

    value: Array
    gradient: Array
    hessian: Array  # or Eliminated
    aux: PyTree = None


class Solution(NamedTuple):
    """Where the iteration stopped. `inverse` is that of minus the Hessian."""

    x: Array
    point: Expansion
    inverse: Array
    step: Array
    status: Array
    iterations: Array


class _Iteration(NamedTuple):
    best: Solution
    length: Array  # the share of `best.step` to try next
    rejections: Array
    creeping: Array  # how many steps in a row have failed to shrink


Expand = Callable[[Array, PyTree], Expansion]


def by_autodiff(objective: Callable[[Array], Array]) -> Expand:
    """The `expand` function of a plain scalar objective."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    def expand(x: Array, aux: PyTree) -> Expansion:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Expansion(value, slope, hessian, aux)

    return expand


def maximize(
    expand: Expand,
    start: Array,
    aux: PyTree = None,
    *,
    free: Array | None = None,
    max_step: Array = np.inf,
    max_iterations: int = 100,
    tolerance: float = 1e-12,
    enough: float = 0.0,
    scale: Array = 1.0,
    eliminated: int = 0,
) -> Solution:
    """Maximise the function that `expand(x, aux)` describes, from `start`.

    With a NumPy `start` the loop runs on the host; with a JAX one it is a `lax.while_loop` that
    holds a single copy of `expand`. Where the Hessian is not negative definite it is modified,
    so every step points uphill. A point where anything is not finite is stepped back from.

    Entries that are not `free` keep their starting value, and none moves by more than its
    `max_step` at once. The iteration stops when gradient'step, which for a log-likelihood is the
    squared distance to the maximum in standard errors, is below `tolerance`. It also stops below
    `enough` if the steps are collapsing, as they do next to a regular maximum. Every such
    threshold is in units of `scale`, which is below one for an objective that is tiny throughout.
    If the last entries are `eliminated` from the Hessian, `free` is for the leading ones alone.
    """
    xp = namespace(start)

    def advance(search: _Iteration) -> _Iteration:
        best, length = search.best, search.length
        x = best.x + length * best.step
        point = expand(x, best.point.aux)
        step, inverse, definite = newton_step(point, free)
        decrement = point.gradient @ step / scale
        finite = xp.isfinite(point.value) & xp.isfinite(decrement)

        first = best.iterations < 0
        gain = (point.value - best.point.value) / scale
        promised = length * (best.point.gradient @ best.step) / scale
        # Near the top, rounding and quadrature error swamp the gain, but not the slope.
        slack = 0.1 + 1e-3 * xp.abs(best.point.value) / scale
        levelled = (
            definite
            & (search.rejections < 3)
            & (promised < slack)
            & (gain > -slack)
            & (xp.abs(length * (point.gradient @ best.step)) < 0.9 * promised * scale)
        )
        accepted = first | (finite & ((gain > 1e-4 * promised) | levelled))

        # Towards a maximum at infinity the gain vanishes while the steps keep their size.
        previous = _squared_length(best, point) / scale
        creeping = xp.where(~first & (decrement > 0.8 * previous), search.creeping + 1, 0)
        flat = decrement < 1e-9 + 1e-12 * xp.abs(point.value) / scale
        collapsing = (decrement < enough) & (first | (decrement < 1e-2 * previous))
        status = _first(
            (~finite, Status.NOT_FINITE),
            (eliminated > 0 and point.hessian.status == Status.UNSOLVED, Status.UNSOLVED),
            (flat & (creeping >= 3), Status.DIVERGING),
            (definite & ((decrement < tolerance) | collapsing), Status.CONVERGED),
            (decrement < tolerance, Status.SINGULAR),
            (best.iterations + 1 >= max_iterations, Status.ITERATION_LIMIT),
        )
        moved = _Iteration(
            Solution(x, point, inverse, step, status, best.iterations + 1),
            1 / xp.max(xp.abs(step) / max_step, initial=1.0),
            xp.zeros_like(search.rejections),
            creeping,
        )

        stuck = (search.rejections >= _MOST_REJECTIONS) | (promised < 1e-3 * tolerance**0.5)
        at_noise = stuck & (promised < 1e-8 * length)
        status = _first((at_noise, Status.CONVERGED), (stuck, Status.STALLED))
        parabola = promised / (2 * (promised - gain))
        shrink = xp.where(finite, xp.clip(parabola, 0.1, 0.5), 0.1)
        retreated = _Iteration(
            best._replace(status=status), length * shrink, search.rejections + 1, search.creeping
        )
        return select(accepted, moved, retreated)

    zero, leading, count = xp.zeros_like(start), len(start) - eliminated, xp.zeros((), int)
    square = xp.zeros((leading, leading))
    rest = xp.zeros((leading, eliminated)), zero[leading:], count
    blank = Expansion(xp.zeros(()), zero, Eliminated(square, *rest) if eliminated else square, aux)
    search = _Iteration(
        Solution(start, blank, square, zero, count + RUNNING, count - 1), xp.ones(()), count, count
    )
    best = while_loop(xp, lambda s: s.best.status == RUNNING, advance, search).best
    # The last step is already computed, and doubles the number of correct digits.
    return best._replace(x=xp.where(best.status == Status.CONVERGED, best.x + best.step, best.x))


def newton_step(point: Expansion, free: Array | None) -> tuple[Array, Array, Array]:
    """The step, the inverse of minus the Hessian, and whether that is positive definite."""
    if not isinstance(point.hessian, Eliminated):
        inverse, definite = definite_inverse(-point.hessian, free)
        return inverse @ point.gradient, inverse, definite
    hessian, jacobian, rest, status = point.hessian
    inverse, definite = definite_inverse(-hessian, free)
    own = inverse @ (point.gradient[: len(hessian)] + jacobian @ point.gradient[len(hessian) :])
    step = namespace(own, rest).concatenate([own, rest + own @ jacobian])
    return step, inverse, definite & (status == 0)


def _squared_length(last: Solution, point: Expansion) -> Array:
    """The squared length of the `last` step, measured by the curvature at `point`."""
    if not isinstance(point.hessian, Eliminated):
        return -last.step @ point.hessian @ last.step
    count = len(last.inverse)
    own, rest = last.step[:count], last.point.hessian.step @ last.point.gradient[count:]
    return rest - own @ point.hessian.hessian @ own


def _first(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, else still running."""
    xp = namespace([holds for holds, _ in cases])
    status = xp.asarray(RUNNING, dtype=int)
    for holds, outcome in reversed([case for case in cases if case[0] is not False]):
        status = xp.where(holds, int(outcome), status)
    return status
