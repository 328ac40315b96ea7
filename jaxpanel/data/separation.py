"""Columns that, on their own, predict the outcome of some rows perfectly."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_SCREEN = 400


class PerfectPredictor(NamedTuple):
    """An infinite slope fits exactly the rows where one column differs from `base`.

    With no `base`, the columns are a factor's dummies, and the rows are those of its first level.
    """

    label: str
    columns: list[int]
    base: float | None

    def decides(self, X: np.ndarray) -> np.ndarray:
        values = X[:, self.columns]
        return np.all(values == 0, axis=1) if self.base is None else values[:, 0] != self.base


def perfect_predictor(
    X: np.ndarray,
    names: Sequence[str],
    extremes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    has_level: bool,
) -> PerfectPredictor | None:
    """The first predictor among `columns`, judged on `rows`.

    `extremes` is the family's: the direction in which each row's likelihood only grows, or zero.
    If the model `has_level`, an intercept or unit effects, it does not matter how a dummy is coded
    or which level of a factor comes first.
    """
    few = rows[:: max(len(rows) // _SCREEN, 1)]
    sample, zeros = X[few], np.zeros(X.shape[1])
    for bases in [zeros, sample.min(axis=0), sample.max(axis=0)] if has_level else [zeros]:
        # A first look at a few rows rules out nearly every column.
        for j in np.flatnonzero(columns & _one_sided(sample - bases, extremes[few, None])).tolist():
            values = X[:, j][rows] - bases[j]
            if _predicts(values, extremes[rows]) and (not bases[j] or len(np.unique(values)) == 2):
                return PerfectPredictor(f"{names[j]} != {bases[j]:g}", [j], bases[j])
    for candidate in _first_levels(names, columns) if has_level else ():
        if _predicts(candidate.decides(X)[rows], extremes[rows]):
            return candidate
    return None


def _first_levels(names: Sequence[str], columns: np.ndarray) -> Iterator[PerfectPredictor]:
    dummies = collections.defaultdict(list)
    for j in np.flatnonzero(columns).tolist():
        if match := re.fullmatch(r"([^:]+)\[T\.[^\]]*\]", names[j]):
            dummies[match[1]].append(j)
    for factor, members in dummies.items():
        yield PerfectPredictor(f"The first level of {factor}", members, None)


def _predicts(values: np.ndarray, extremes: np.ndarray) -> bool:
    return bool(values.any() and not values.all() and _one_sided(1.0 * values, extremes))


def _one_sided(values: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    signs, silent = np.sign(values) * extremes, values == 0
    return np.all(silent | (signs > 0), axis=0) | np.all(silent | (signs < 0), axis=0)
