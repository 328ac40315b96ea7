"""Solving stacked estimating equations, for the host and for a traced program alike."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpanel.numerics.backend import Array, PyTree, namespace, while_loop
from jaxpanel.numerics.implicit import implicit_root, stop_gradient
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.sandwich import diagonal_blocks, stacked_bread
from jaxpanel.numerics.status import Status

_TRIES = 10


class EquationsAt(NamedTuple):
    """The equations' `total` at a point, its `jacobian`, and anything else computed there.

    The Jacobian may be an expected one. It must have the block form that `stacked_bread` takes.
    """

    total: Array
    jacobian: Array
    aux: PyTree


class Root(NamedTuple):
    """Where the iteration stopped. The `bread` turns a score into the change that it makes in x."""

    x: Array
    bread: Array
    aux: PyTree
    step: Array
    status: Array
    iterations: Array


def solve_equations(
    equations: Callable[[Array, PyTree], EquationsAt],
    args: PyTree,
    start: Array,
    free: Array,
    first: int = 0,
    max_iterations: int = 100,
) -> Root:
    """The root of `equations(x, args)`, differentiable in `args`; only the `free` entries move.

    The `first` few equations involve the `first` few entries alone. Newton's method takes the
    equations' own step, and judges a trial point by how short the next step would be. With an
    expected Jacobian that can stall short of the root, and it then takes the whole step anyway.
    """
    still, start = stop_gradient((args, start))

    def expand(x: Array, _: None) -> Expansion:
        total, jacobian, _aux = equations(x, still)
        step = stacked_bread(jacobian, free, first)[0] @ total
        curvature = diagonal_blocks(jacobian, first)
        return Expansion(step @ curvature @ step / 2, -curvature @ step, curvature)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, step, _, iterations, tries = state
        found = maximize(expand, x + step, free=free, max_iterations=max_iterations)
        return found.x, found.step, found.status, iterations + found.iterations, tries + 1

    xp = namespace(start, args)
    zero = xp.zeros((), int)
    x, step, status, iterations, _ = while_loop(
        xp,
        lambda state: (state[2] == Status.STALLED) & (state[4] < _TRIES),
        attempt,
        (xp.asarray(start), xp.zeros_like(start), zero + Status.STALLED, zero, zero),
    )
    x = implicit_root(lambda x, args: equations(x, args).total, x, args, free)
    _, jacobian, aux = equations(x, args)
    return Root(x, stacked_bread(jacobian, free, first)[0], aux, step, status, iterations)
