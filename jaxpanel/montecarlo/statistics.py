"""The statistics of a simulation table, each with its Monte Carlo standard error."""

import math
from typing import NamedTuple

import numpy as np

_Z = 1.959963984540054


class Measured(NamedTuple):
    value: float = math.nan
    mcse: float = math.nan


def mean(values: np.ndarray) -> Measured:
    count = len(values)
    if count == 0:
        return Measured()
    return Measured(values.mean(), values.std(ddof=1) / count**0.5 if count > 1 else math.nan)


def rate(events: np.ndarray) -> Measured:
    if len(events) == 0:
        return Measured()
    share = events.mean()
    return Measured(share, math.sqrt(share * (1 - share) / len(events)))


def root_mean_square(values: np.ndarray) -> Measured:
    """The root mean square, with a delta-method standard error that assumes no normality."""
    square = mean(values**2)
    root = math.sqrt(square.value)
    return Measured(root, square.mcse / (2 * root) if root else square.mcse)


def deviation(values: np.ndarray) -> Measured:
    count = len(values)
    if count < 2:
        return Measured()
    return root_mean_square((values - values.mean()) * math.sqrt(count / (count - 1)))


def median(values: np.ndarray) -> Measured:
    """The median, with a standard error from the order statistics that bound a 95% interval."""
    if len(values) < 2:
        return Measured(*values)
    reach = min(_Z / (2 * math.sqrt(len(values))), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return Measured(middle, (high - low) / (4 * reach * math.sqrt(len(values))))


def performance(
    estimates: np.ndarray, std_errors: np.ndarray, intervals: np.ndarray, truth: float, null: float
) -> dict[str, Measured]:
    """How an estimator did on one parameter. The rates leave out fits that have no interval."""
    low, high = intervals[~np.isnan(intervals).any(axis=1)].T
    errors = estimates[:0] if math.isnan(truth) else estimates - truth
    return {
        "mean": mean(estimates),
        "bias": mean(errors),
        "sd": deviation(estimates),
        "rmse": root_mean_square(errors),
        "median_error": median(errors),
        "median_abs_error": median(np.abs(errors)),
        "mean_se": mean(std_errors[np.isfinite(std_errors)]),
        "coverage": Measured() if math.isnan(truth) else rate((low <= truth) & (truth <= high)),
        "rejection": rate((null < low) | (high < null)),
    }
