"""The outer problem: minimising the ratio statistic.

Like `maximize`, this runs on the host when given NumPy arrays and inside the program when given
JAX arrays, where it holds a single copy of the function that it calls.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxpanel.errors import check_level
from jaxpanel.numerics.backend import Array, PyTree, namespace, select, while_loop
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.status import Status

#: `expand(x, aux, adjusted)` describes minus half the statistic: −inf outside the convex hull.
Expand = Callable[[Array, PyTree, Array], Expansion]

#: Tests and intervals come from the adjusted ratio statistic, the plain one, or the covariance.
IntervalMethod = Literal["adjusted", "ratio", "wald"]
METHODS = ("adjusted", "ratio", "wald")

# The stages of `minimize`: the plain statistic; from outside the hull, the adjusted one and then
# the plain one again; and last the value of the adjusted one at the minimum.
_PLAIN, _RESCUE, _RETRY, _ADJUST, _DONE = range(5)
_RESCUE_ITERATIONS = 25


class Minimum(NamedTuple):
    """Where the plain statistic is least, its value there, and that of the adjusted one."""

    x: Array
    statistic: Array
    adjusted: Array
    status: Array
    iterations: Array

    @classmethod
    def blank(cls, x: Array) -> "Minimum":
        xp = namespace(x)
        missing, zero = xp.full((), np.nan, float), xp.zeros((), int)
        return cls(x, missing, missing, zero, zero)

    def excess(self, other: "Minimum", adjusted: Array) -> Array:
        """The ratio statistic of this restricted minimum against the unrestricted `other`."""
        xp = namespace(self)
        gap = xp.where(adjusted, self.adjusted - other.adjusted, self.statistic - other.statistic)
        return xp.maximum(gap, 0.0)

    def failing(self, condition: Array, status: Status) -> "Minimum":
        """This minimum with `status` if it had converged and `condition` holds."""
        failed = condition & (self.status == Status.CONVERGED)
        return self._replace(status=namespace(self).where(failed, int(status), self.status))

    def solving(self, exact: Array) -> "Minimum":
        """This minimum, marked as stalled if the model is just identified but it is not zero."""
        return self.failing(exact & (self.statistic > 1e-6), Status.STALLED)

    @property
    def settled(self) -> Array:
        """Whether the search ended with an answer, which may be an infinite statistic."""
        return (self.status == Status.CONVERGED) | (self.status == Status.OUTSIDE_HULL)


def minimize(
    expand: Expand,
    start: Array,
    aux: PyTree = None,
    *,
    free: Array,
    max_step: Array = np.inf,
    max_iterations: int = 100,
    tolerance: float = 1e-12,
    negligible: float = 0.0,
    rescue: bool = True,
) -> Minimum:
    """Minimise the plain statistic locally over the `free` entries, from `start`.

    Outside the convex hull it is infinite and shows no way in. The adjusted statistic is finite
    everywhere, so from such a start it is minimised first, if `rescue`. A search that stalls with
    less than `negligible` left to gain has converged.
    """
    xp = namespace(start)

    def advance(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        stage, last = state
        plain = xp.asarray((stage == _PLAIN) | (stage == _RETRY))
        allowed = xp.where(stage == _RESCUE, _RESCUE_ITERATIONS, plain * max_iterations)
        solution = maximize(
            lambda x, aux: expand(x, aux, ~plain),
            last.x,
            aux,
            free=free,
            max_step=max_step,
            max_iterations=allowed,
            tolerance=tolerance,
        )
        statistic = xp.maximum(-2 * solution.point.value, 0.0)
        outside = statistic == np.inf
        left = solution.point.gradient @ solution.step
        close = (solution.status == Status.STALLED) & (left < negligible)
        status = xp.where(close, int(Status.CONVERGED), solution.status)
        status = xp.where(outside, int(Status.OUTSIDE_HULL), status)
        moved = Minimum(
            solution.x, statistic, statistic, status, last.iterations + solution.iterations
        )
        following = xp.where((stage == _PLAIN) & ~(outside & rescue), _ADJUST, stage + 1)
        return following, select(stage == _ADJUST, last._replace(adjusted=statistic), moved)

    state = xp.zeros((), int), Minimum.blank(start)
    return while_loop(xp, lambda state: state[0] != _DONE, advance, state)[1]


def ratio_cutoff(level: float, count: Array, adjusted: bool, df: int = 1) -> np.ndarray:
    """The critical value for `df` restrictions on `count` observations.

    It is that of Hotelling's T², a scaled F, for the `adjusted` statistic, and else that of χ².
    """
    check_level(level)
    if adjusted:
        left = np.maximum(count - df, 1)
        return df * (left + df - 1) / left * special.fdtri(df, left, level)
    return np.full(np.shape(count), special.chdtri(df, 1 - level))
