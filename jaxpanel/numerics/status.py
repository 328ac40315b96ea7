"""Why an estimator stopped."""

import enum

#: What a loop holds in place of a `Status` until it stops.
RUNNING = -1


class Status(enum.IntEnum):
    """The outcome of a fit, as an integer that survives `jit` and `vmap`.

    Study checkpoints store these numbers, so they never change meaning.

    >>> Status(1).name
    'ITERATION_LIMIT'
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    SINGULAR = 4
    DIVERGING = 5
    NO_INFORMATION = 6
    OUTSIDE_HULL = 7
    ZERO_SCALE = 8
    FAILED = 9
    UNEVEN_WEIGHTS = 10
    UNSOLVED = 11
    INVALID_CORRELATION = 12

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "the iteration limit was reached; raise max_iterations",
    Status.STALLED: "no step improves the objective; check that it is smooth and accurate",
    Status.NOT_FINITE: "the objective or its derivatives are not finite; check the data, and that "
    "the density does not overflow or take the logarithm of zero in its tails",
    Status.SINGULAR: "the Hessian is not negative definite, so some parameter is not identified; "
    "simplify the model",
    Status.DIVERGING: "an estimate is running off to infinity; simplify the model",
    Status.NO_INFORMATION: "no unit carries information about the parameters",
    Status.OUTSIDE_HULL: "zero lies outside the convex hull of the moments; use fewer moments or "
    "more data",
    Status.ZERO_SCALE: "half of the rows or more fit exactly, so the robust scale is zero; use "
    "least squares",
    Status.FAILED: "the estimator reported a failure",
    Status.UNEVEN_WEIGHTS: "the weights vary within a unit, which only a pooled or fixed-effects "
    "model allows; give each unit one weight",
    Status.UNSOLVED: "the equations for the absorbed effects could not be solved, as their levels "
    "are too thinly connected; merge levels, or keep the largest connected set",
    Status.INVALID_CORRELATION: "the estimated working correlation is not positive definite; use a "
    "simpler working correlation, such as 'independent'",
}
