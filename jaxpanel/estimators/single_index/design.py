"""From a formula and a list of index columns to the sample of a single-index fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.columns import note_lost_columns
from jaxpanel.data.dynamics import caution_lags
from jaxpanel.data.formulas.parsing import as_term, split_formula
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.formulas.variables import Variable, merged
from jaxpanel.data.frame import as_frame, column_names
from jaxpanel.data.outcome import numeric_outcome
from jaxpanel.data.roles import Roles
from jaxpanel.data.sample import Sample, read_sample
from jaxpanel.data.used_rows import UsedRows
from jaxpanel.engine.row_map import padded_length
from jaxpanel.errors import DataError, Notes, OptionError, counted, listing
from jaxpanel.estimators.single_index.sample import IndexRows, UnitRows
from jaxpanel.families.effects import Effects
from jaxpanel.numerics.linalg import vanishes, whitening

# A link with one knot has five coefficients, counting its level.
_LEAST_VALUES = 5
_CONTINUOUS_VALUES = 10
# A column is wild if its range is this many times that of the middle 90% of its values.
_WILD = 50
_FEW_UNITS = 3


@dataclasses.dataclass(frozen=True)
class IndexTerms:
    """The `linear` and the `index` terms side by side, and the `columns` of each that are used."""

    linear: Terms
    index: Terms
    columns: tuple[np.ndarray, np.ndarray]

    @property
    def regressors(self) -> list[str]:
        return [self.linear.names[j] for j in self.columns[0]]

    @property
    def labels(self) -> list[str]:
        """An index column that is also a regressor is marked with a slash."""
        slopes, index = self.regressors, (self.index.names[j] for j in self.columns[1])
        return [*slopes, *(f"/{name}" if name in slopes else name for name in index)]

    @property
    def names(self) -> list[str]:
        return [*self.linear.names, *self.index.names]

    @property
    def variables(self) -> Mapping[str, Variable]:
        return merged(self.linear.variables, self.index.variables)

    @property
    def kept(self) -> np.ndarray:
        """Which columns of `matrix` are used."""
        parts = zip((self.linear, self.index), self.columns, strict=True)
        return np.concatenate([np.isin(range(len(terms.names)), used) for terms, used in parts])

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([self.linear.matrix(frame), self.index.matrix(frame)])

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        return np.hstack([part.slopes(frame, variable) for part in (self.linear, self.index)])


@dataclasses.dataclass(frozen=True)
class IndexDesign(UsedRows):
    """The complete rows, in the caller's order. A fit leaves out the units with only one."""

    terms: IndexTerms
    y: np.ndarray

    @property
    def X(self) -> np.ndarray:
        """The regressors, then the index columns."""
        return self.matrix[:, self.terms.kept]

    @property
    def matrix(self) -> np.ndarray:
        """Every column of the terms, used or not."""
        return np.hstack([self.sample.matrices["linear"], self.sample.matrices["index"]])


def read_design(
    formula: str, data: Any, index: Any, roles: Roles, order_needed_for: str | None, notes: Notes
) -> tuple[IndexDesign, IndexRows]:
    """Read and check the columns, and lay out the rows by unit and, if it matters, by time."""
    if roles.entity is None:
        raise OptionError("The single-index model has unit effects. Name the unit with entity=...")
    (outcome, right), frame = split_formula(formula), as_frame(data)
    parts = {"linear": right, "index": _index_formula(index, frame)}
    sample = read_sample(frame, outcome, parts, roles, notes)
    y, used = numeric_outcome(sample.outcome), _repeated(sample, notes)
    time = np.zeros(len(y)) if order_needed_for is None else sample.periods(order_needed_for)

    rows = np.flatnonzero(used)[np.lexsort([time[used], sample.units[used]])]
    unit = np.unique(sample.units[rows], return_inverse=True)[1]
    # Rounding the sizes up lets a slightly different sample use the same compiled program.
    slots, count = np.arange(padded_length(len(rows))), padded_length(int(unit[-1]) + 1)
    observed, slots = slots < len(rows), np.minimum(slots, len(rows) - 1)
    rows = rows[slots]
    units = UnitRows.of(unit[slots], observed, time[rows], count)

    if not _rank(y[rows, None], units)[0].all():
        raise DataError(f"The outcome {sample.outcome.name!r} does not vary within any unit.")
    linear, index_terms = sample.terms["linear"], sample.terms["index"]
    X, Z = sample.matrices["linear"][rows], sample.matrices["index"][rows]
    columns = _regressors(X, linear.names, units, notes), _index(Z, index_terms.names, units, notes)
    X, Z = X[:, columns[0]], Z[:, columns[1]]
    _check_together(X, Z, units)
    design = IndexDesign(sample, used, True, IndexTerms(linear, index_terms, columns), y)
    caution_lags(sample, y, used, "conditional", notes)
    _caution_fragile(np.hstack([X, Z]), design.terms, units, notes)
    return design, IndexRows.of(y[rows], X, Z, units)


def _index_formula(index: Any, frame: pd.DataFrame) -> str:
    entries = [index] if isinstance(index, str) else index
    listed = isinstance(entries, Sequence | pd.Index | np.ndarray) and len(entries) > 0
    if not listed or not all(isinstance(entry, str) and entry.strip() for entry in entries):
        raise OptionError(
            f"index must be a list of column names, as in ['z1', 'z2'], not {index!r}."
        )
    if repeated := {entry for entry in entries if list(entries).count(entry) > 1}:
        raise OptionError(f"index lists {listing(sorted(repeated))} more than once.")
    return " + ".join(as_term(entry, column_names(frame)) for entry in entries)


def _repeated(sample: Sample, notes: Notes) -> np.ndarray:
    """Which rows belong to a unit that has others."""
    used = np.bincount(sample.units)[sample.units] > 1
    if not used.any():
        raise DataError(
            f"Every unit of {sample.roles.entity!r} has one row, which its effect absorbs. Check "
            "that entity= names the unit."
        )
    if not used.all():
        notes.append(f"Dropped {counted((~used).sum(), 'unit')} with only one row.")
    return used


def _rank(columns: np.ndarray, units: UnitRows) -> tuple[np.ndarray, np.ndarray]:
    """Which columns vary within units, and which of those the earlier ones do not span."""
    within, size = units.within(columns), np.linalg.norm(columns[units.used], axis=0)
    basis = whitening([within.T], int(units.used.sum()), size)
    return ~vanishes(np.linalg.norm(within, axis=0), size), np.diagonal(basis) != 0


def _regressors(X: np.ndarray, names: Sequence[str], units: UnitRows, notes: Notes) -> Any:
    varying, kept = _rank(X, units)
    note_lost_columns(names, Effects.fixed(), ~varying, varying & ~kept, notes)
    return np.flatnonzero(kept)


def _index(Z: np.ndarray, names: Sequence[str], units: UnitRows, notes: Notes) -> np.ndarray:
    """The index columns. A bad one is refused, since dropping it would rescale all the others."""
    columns = np.array([j for j, name in enumerate(names) if name != "Intercept"], int)
    Z, labels = Z[:, columns], np.array(names, object)[columns]
    varying, kept = _rank(Z, units)
    if not varying.all():
        raise DataError(
            f"The index column {listing(labels[~varying])} never varies within a unit. Remove it "
            "from index."
        )
    if not kept.all():
        raise DataError(
            f"The index column {listing(labels[~kept])} is collinear with the earlier ones and "
            "the unit effects. Remove it from index."
        )
    values = [len(np.unique(column)) for column in Z.T]
    if max(values, default=0) < _CONTINUOUS_VALUES:
        if len(np.unique(Z, axis=0)) < _LEAST_VALUES:
            raise DataError(
                f"The index ({listing(labels)}) takes fewer than {_LEAST_VALUES} values, too few "
                "for a smooth link. Add a continuous column."
            )
        notes.caution(
            f"No index column is continuous: each takes fewer than {_CONTINUOUS_VALUES} values. "
            "The index and its link may not be identified."
        )
    return columns


def _check_together(X: np.ndarray, Z: np.ndarray, units: UnitRows) -> None:
    coefficients = X.shape[1] + Z.shape[1] - 1
    if units.count <= max(coefficients, 1) or units.differences < coefficients + _LEAST_VALUES:
        raise DataError(
            f"{counted(units.count, 'unit')} with {counted(units.used.sum(), 'row')} are too few "
            f"for {counted(coefficients, 'coefficient')} and a link: empirical likelihood needs "
            "more units than moments. Use fewer columns."
        )
    if not _rank(np.hstack([X, Z]), units)[1][X.shape[1] :].any():
        raise DataError(
            "The regressors span every index column, so their slopes cannot be told from the "
            "slope of the link. Keep at least one index column out of the formula."
        )


def _caution_fragile(X: np.ndarray, terms: IndexTerms, units: UnitRows, notes: Notes) -> None:
    """Flag the columns whose coefficients rest on a few units, or on a few wild rows."""
    varying = (units.sums(1.0 * (X[units.previous] != X)) > 0).sum(axis=0)
    for j, name in enumerate(terms.labels):
        if varying[j] <= _FEW_UNITS < units.count:
            notes.caution(
                f"{name} varies within only {counted(varying[j], 'unit')}, so its standard error "
                "and interval cannot be trusted."
            )
        if j >= len(terms.regressors):
            values = np.unique(X[units.used, j])
            low, high = np.quantile(values, [0.05, 0.95])
            if np.ptp(values) > _WILD * (high - low):
                notes.caution(
                    f"The index column {name} runs from {values[0]:.4g} to {values[-1]:.4g}, but "
                    f"mostly from {low:.4g} to {high:.4g}, so a few rows decide its coefficient "
                    "and the knots. Correct those rows, or transform it."
                )
