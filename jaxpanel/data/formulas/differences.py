"""Finite differences that check themselves, for a function that cannot be traced."""

from collections.abc import Callable

import numpy as np

_AGREEMENT = 1e-6
_SHARES_OF_RANGE = 10.0 ** -np.arange(3, 17)


def checked_slopes(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, low: float, high: float
) -> np.ndarray:
    """The derivatives (n, m) of a function of each row's `x`, or NaN where none is found.

    On each side the step shrinks until two in a row agree. A side across a jump is used only if the
    other is too, and then without the jump. No step leaves the sample's range, `low` to `high`.
    """
    here, span = function(x), high - low or 1.0
    negligible = 1e-10 * np.ptp(here, axis=0) / span
    least, most = np.where(x < low, -np.inf, low), np.where(x > high, np.inf, high)
    smooth, broken = np.full((2, 2, *here.shape), np.nan)
    for side, sign in enumerate((-1, 1)):
        last = np.full(here.shape, np.nan)
        for step in sign * span * _SHARES_OF_RANGE:
            end = x + 3 * step
            room = (end >= least) & (end <= most) & (abs(step) > 1e-10 * np.abs(x))
            a, b, c = (function(x + j * step * room) for j in (1, 2, 3))
            slope = np.where(room[:, None], (5 * (b - a) - 3 * (c - b)) / (2 * step), np.nan)
            tolerance = _AGREEMENT * np.abs(slope) + negligible
            agreed = (np.abs(slope - last) <= tolerance) & np.isnan(smooth[side])
            gap = np.abs(3 * (a - b) + c - here)
            joins = gap <= 10 * tolerance * abs(step) + 1e-14 * np.abs(here)
            smooth[side] = np.where(agreed & joins, slope, smooth[side])
            broken[side], last = np.where(agreed, slope, broken[side]), slope
            if not np.isnan(smooth[side]).any():
                break
    found = np.ma.masked_invalid(np.where(np.isnan(smooth).all(axis=0), broken, smooth))
    return found.mean(axis=0).filled(np.nan)
