"""Choosing the rows of a fit, and reading everything that belongs to them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.expression import Expression
from jaxpanel.data.formulas.parsing import parse
from jaxpanel.data.formulas.terms import Terms, fit_terms
from jaxpanel.data.formulas.variables import Variable, settle
from jaxpanel.data.frame import (
    as_frame,
    caution_rounded,
    codes,
    column,
    column_names,
    combined,
    identifiers,
    numeric,
    plain,
    positions_in,
)
from jaxpanel.data.lags import Lags, Shifted, add_lags
from jaxpanel.data.periods import check_one_row_each, on_calendar, period_numbers
from jaxpanel.data.roles import Roles, factors_of, role_key
from jaxpanel.errors import DataError, FormulaError, Notes, OptionError, counted, listing

if TYPE_CHECKING:
    from jaxpanel.data.formulas.dummies import Dummies


@dataclasses.dataclass(frozen=True)
class Rows:
    """Complete rows, as `frame`, and their `positions` in the caller's data."""

    frame: pd.DataFrame
    positions: np.ndarray
    index: pd.Index

    def __len__(self) -> int:
        return len(self.positions)

    def role(self, role: str) -> pd.Series | None:
        return self.frame.get(role_key(role))

    @property
    def offset(self) -> np.ndarray:
        """The offset plus the logarithm of the exposure."""
        offset, exposure = self.role("offset"), self.role("exposure")
        total = np.zeros(len(self)) if offset is None else offset.to_numpy()
        return total if exposure is None else total + np.log(exposure.to_numpy())

    @property
    def trials(self) -> np.ndarray | None:
        return None if (trials := self.role("trials")) is None else trials.to_numpy()

    def spread(self, values: np.ndarray, name: str) -> pd.Series:
        """One value per row, on the caller's index, with NaN for the rows that were left out."""
        full = np.full(len(self.index), np.nan)
        full[self.positions] = values
        return pd.Series(full, index=self.index, name=name)


class _Source(NamedTuple):
    """The caller's data, shared and not copied. Columns that no fit uses stay out of a pickle."""

    frame: pd.DataFrame

    def __reduce__(self) -> tuple[Any, ...]:
        return _Source, (pd.DataFrame(),)


@dataclasses.dataclass(frozen=True)
class Sample(Rows):
    """The rows of a fit, in the caller's order, with the outcome and the design matrices.

    `units` numbers the entities from zero in the order of `unit_labels`. Without an entity, each
    row is a unit. `from_outcome` has the `lags` that are made from the outcome's columns.
    """

    roles: Roles
    outcome: pd.Series
    terms: Mapping[str, Terms]
    matrices: Mapping[str, np.ndarray]
    units: np.ndarray
    unit_labels: pd.Index
    source: "_Source"
    lags: Lags
    from_outcome: Mapping[str, Shifted]
    #: The `i()` terms, by their labels.
    dummies: Mapping[str, "Dummies"]
    _numbered: dict[str, tuple[np.ndarray, pd.Index]] = dataclasses.field(
        default_factory=dict, init=False
    )

    @property
    def weights(self) -> np.ndarray:
        weights = self.role("weights")
        return np.ones(len(self)) if weights is None else weights.to_numpy()

    @property
    def clusters(self) -> list[np.ndarray]:
        """Each row's cluster in each of the `roles.cluster`, numbered from zero."""
        read = [
            name for name in self.roles.cluster if self.role(self.roles.of_factor(name)) is not None
        ]
        factors = (factors_of(name, read) for name in self.roles.cluster)
        return [combined(*(self.numbered(name)[0] for name in names)) for names in factors]

    @functools.cached_property
    def innermost(self) -> np.ndarray:
        """The `units`, or the numbers of their `roles.inner` groups, in the order of the units."""
        inner = self.roles.inner
        return self.units if inner is None else combined(self.units, self.numbered(inner)[0])

    def numbered(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """The `codes` of the entity, or of a column that is clustered on, nested or absorbed."""
        if (role := self.roles.of_factor(name)) == "entity":
            return self.units, self.unit_labels
        if role not in self._numbered:
            self._numbered[role] = codes(self.frame[role_key(role)].rename(name))
        return self._numbered[role]

    def with_part(self, part: str, terms: Terms, matrix: np.ndarray) -> "Sample":
        matrices = {**self.matrices, part: matrix}
        return dataclasses.replace(self, terms={**self.terms, part: terms}, matrices=matrices)

    def column(self, name: str, option: str) -> pd.Series:
        """Any column of the data on these rows, for the `option` that names it."""
        played = {own.name: role_key(own.role) for own in self.roles.columns()}
        for key in (name, played.get(name)) if isinstance(name, str) else ():
            if key in self.frame:
                return self.frame[key].rename(name)
        values = identifiers(column(self.source.frame, name, option))
        return values.take(self.positions).reset_index(drop=True)

    def periods(self, needed_for: str) -> np.ndarray:
        """Each row's time as a number. `needed_for` names the option, for the refusal."""
        time = self.role("time")
        if time is None:
            raise OptionError(f"{needed_for} depends on the order of the rows. Pass time=...")
        return period_numbers(time.rename(self.roles.time))

    def periods_of(self, rows: Rows) -> np.ndarray:
        """The times of other `rows`, on the scale of `periods`."""
        if rows.frame is self.frame:
            return self.periods("time")
        own, other = (each.frame[role_key("time")] for each in (self, rows))
        return on_calendar(own.rename(self.roles.time), other)

    def units_of(self, rows: Rows) -> np.ndarray:
        """The number of each of the `rows`' units. An unknown unit is refused."""
        if rows is self:
            return self.units
        return self.numbers_of(rows, self.roles.entity)

    def numbers_of(self, rows: Rows, name: Any) -> np.ndarray:
        """The column `name` in these `rows`, as `numbered` codes it. A new one is refused."""
        values = rows.frame[role_key(self.roles.of_factor(name))]
        found = positions_in(self.numbered(name)[1], values)
        if np.any(found < 0):
            raise DataError(
                f"The fit knows no effect for {name} {listing(values[found < 0].unique())}. For "
                "new units, choose another effect=."
            )
        return found

    def read(self, data: Any, variables: Mapping[str, Variable], roles: Roles) -> Rows:
        """The complete rows of new data, in the types that the fit saw."""
        for variable in variables.values():
            variable.check_movable()
        source = self.lags.added_to(as_frame(data), variables, self.roles.entity, self.roles.time)
        values = {name: v.read(column(source, name, "The model")) for name, v in variables.items()}
        rows = _complete(source, values, roles, Notes())
        conformed = {name: v.conform(rows.frame[name]) for name, v in variables.items()}
        frame = _frame({**dict(rows.frame.items()), **conformed}, len(rows))
        return dataclasses.replace(rows, frame=frame)


def read_sample(
    data: Any,
    outcome: str,
    parts: Mapping[str, str],
    roles: Roles,
    notes: Notes,
    frequencies: bool = True,
) -> Sample:
    """Evaluate `outcome` and each right-hand side in `parts` on their common complete rows.

    With `frequencies`, a weight repeats its row, also for the centres and knots of the terms.
    """
    source = as_frame(data)
    available = set(column_names(source))
    left = parse(f"0 + {outcome}", available)
    if len(left.terms) != 1 or not left.columns:
        raise FormulaError(f"The left of '~' must be one outcome, not {outcome!r}. Use I(...).")
    expressions = {part: parse(text, available) for part, text in parts.items()}
    if any(right.has(left.terms[0]) for right in expressions.values()):
        raise FormulaError(f"The outcome {outcome} is also a regressor. Remove it from the right.")
    every = [left, *expressions.values()]
    factors = set().union(*(expression.factor_columns for expression in every))
    shifts = {name: shift for expression in every for name, shift in expression.shifts.items()}
    if shifts and roles.inner is not None:
        raise FormulaError(
            f"{min(shifts)} would follow the outer factor, {roles.entity!r}. With nested effects, "
            "make it a column before the fit."
        )
    source, lags = add_lags(source, shifts, factors, roles.entity, roles.time)
    variables = {
        name: _variable(source, name, name in factors, notes)
        for name in dict.fromkeys(name for expression in every for name in expression.columns)
    }
    rows = _complete(source, variables, roles, notes)
    if not len(rows):
        raise DataError(f"No rows are left to fit. {' '.join(notes) or 'The data are empty.'}")
    settled = {name: settle(rows.frame[name], name in factors) for name in variables}
    for name in set().union(*(expression.summed for expression in every)) - factors:
        if settled[name].dtype == bool:
            settled[name] = settled[name].astype(float)
    frame = _frame({**dict(rows.frame.items()), **settled}, len(rows))

    entity = rows.role("entity")
    units, unit_labels = np.arange(len(rows)), pd.RangeIndex(len(rows))
    if entity is not None:
        units, unit_labels = codes(entity.rename(roles.entity))
        if (time := rows.role("time")) is not None:
            own, numbers = entity.rename(roles.entity), units
            if roles.inner is not None:
                own = frame[role_key(roles.of_factor(roles.inner))].rename(roles.inner)
                numbers = combined(units, codes(own)[0])
            check_one_row_each(own, time.rename(roles.time), numbers)
    weights = rows.role("weights")
    counts = weights.to_numpy() if frequencies and weights is not None else None
    if counts is not None and np.any(counts % 1):
        raise DataError(
            f"Frequency weights must be whole numbers, but {roles.weights!r} has "
            f"{listing(np.unique(counts[counts % 1 > 0]))}. For survey weights pass "
            "weight_type='sampling'."
        )
    fitted = {part: fit_terms(side, frame, counts, notes) for part, side in expressions.items()}
    return Sample(
        frame,
        rows.positions,
        rows.index,
        roles,
        _outcome(left, frame, counts, notes),
        {part: terms for part, (terms, _) in fitted.items()},
        {part: matrix for part, (_, matrix) in fitted.items()},
        units,
        unit_labels,
        _Source(source.copy(deep=False)),
        lags,
        lags.made_from(left.columns),
        {label: own for terms, _ in fitted.values() for label, own in terms.dummies.items()},
    )


def _frame(columns: Mapping[str, pd.Series], rows: int) -> pd.DataFrame:
    # Before pandas 3, columns that are not copied would follow later changes to the caller's data.
    copy = int(pd.__version__.split(".")[0]) < 3
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=copy)


def _variable(source: pd.DataFrame, name: str, is_factor: bool, notes: Notes) -> pd.Series:
    given = column(source, name, "The formula")
    values = plain(given, is_factor)
    if is_factor:
        caution_rounded(given, notes)
    if values.dtype.kind == "f" and pd.api.types.infer_dtype(given) == "string":
        notes.append(f"{name!r} held numbers as text, and was read as numbers.")
    return values


def _complete(
    source: pd.DataFrame, variables: Mapping[str, pd.Series], roles: Roles, notes: Notes
) -> Rows:
    columns = dict(variables)
    for role, name, option, is_label in roles.columns(column_names(source)):
        values = column(source, name, option)
        columns[role_key(role)] = identifiers(values) if is_label else numeric(values, option)
        if is_label:
            caution_rounded(values, notes)
    keep, reasons = np.ones(len(source), bool), []
    for values in columns.values():
        missing = np.asarray(pd.isna(values.array)) & keep
        if missing.any():
            reasons.append(f"{values.name} ({missing.sum():,})")
            keep &= ~missing
    if reasons:
        lost = counted((~keep).sum(), "row")
        notes.append(f"Dropped {lost} with missing values: {', '.join(reasons)}.")
    for role, none in (("weights", "zero weight"), ("trials", "no trials")):
        counts = columns.get(role_key(role))
        if counts is not None and (empty := keep & (counts == 0).to_numpy()).any():
            notes.append(f"Dropped {counted(empty.sum(), 'row')} with {none}.")
            keep &= ~empty
    frame = _frame(columns, len(source))
    frame = frame if keep.all() else frame[keep].reset_index(drop=True)
    rows = Rows(frame, np.flatnonzero(keep), source.index)
    for role, name, option, _ in (own for own in roles.columns() if not own.is_label):
        values = frame[role_key(role)]
        least = 0 if role in ("weights", "exposure", "trials") else -np.inf
        if len(bad := values[~values.between(least, np.inf, "neither")]):
            raise DataError(
                f"{option} {name!r} must be {'positive and ' * (least == 0)}finite, "
                f"but is {listing(bad.unique())} in {counted(len(bad), 'row')}. Remove those rows."
            )
    return rows


def _outcome(
    left: Expression, frame: pd.DataFrame, counts: np.ndarray | None, notes: Notes
) -> pd.Series:
    name = next(iter(left.columns))
    factors = left.terms[0]
    if factors == (name,) or (len(factors) == 1 and left.categories.get(factors[0])):
        return frame[name]
    terms, matrix = fit_terms(left, frame, counts, notes)
    if matrix.shape[1] != 1:
        raise FormulaError(f"The outcome must be one column, not {listing(terms.names)}.")
    return pd.Series(matrix[:, 0], name=terms.names[0])
