"""Central differences, extrapolated to a step of zero (Richardson's method)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Each step is the last divided by this; irrational, so that no period divides every step.
_RATIO = 2.5 * 2**0.1
_MOST_STEPS = 40
_MOST_EXTRAPOLATIONS = 5

#: Given a step: some difference quotients, and a bound on the rounding error of each.
Quotients = Callable[[float], tuple[np.ndarray, np.ndarray]]


class Limit(NamedTuple):
    value: np.ndarray
    truncation: np.ndarray
    rounding: np.ndarray


def extrapolate(
    quotients: Quotients, first: float, last: float, scale: np.ndarray, accuracy: float
) -> Limit:
    """The limits of quotients whose errors are series in the square of the step.

    The step falls from `first` until every limit has settled to `accuracy` times its `scale`, or
    to rounding, so the function's own scale need not be known. They must settle together: far from
    a narrow peak the slope looks settled at zero, but the curvature does not. If they never do,
    as at a kink, the steadiest limits are returned.
    """
    best, least = Limit(*np.full((3, len(scale)), np.nan)), np.inf
    previous = np.empty((0, len(scale)))
    steps = first / _RATIO ** np.arange(_MOST_STEPS)
    for step in steps[steps >= last]:
        plain, rounding = quotients(step)
        if not np.isfinite(plain).all():
            previous = previous[:0]
            continue
        row = _extrapolations(plain, previous[:_MOST_EXTRAPOLATIONS])
        if len(row) > 2:
            changes = np.maximum(
                np.abs(np.diff(row, axis=0)), np.abs(row[1:] - previous[: len(row) - 1])
            )
            order, entries = changes.argmin(axis=0), np.arange(len(scale))
            limit = Limit(row[order + 1, entries], changes[order, entries], rounding)
            size = np.maximum(scale, np.abs(limit.value))
            unsettled = limit.truncation > np.maximum(accuracy * size, rounding)
            if not unsettled.any():
                return limit
            doubt = (limit.truncation + rounding) / np.maximum(size, rounding + 1e-300)
            if (worst := doubt[unsettled | (scale > 1e3 * rounding)].max()) < 0.99 * least:
                best, least = limit, worst
        previous = row
    return best


def _extrapolations(plain: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The next row of Neville's table: entry m is free of the first m error terms."""
    row = [plain]
    for order, above in enumerate(previous, 1):
        row.append(row[-1] + (row[-1] - above) / (_RATIO ** (2 * order) - 1))
    return np.array(row)
