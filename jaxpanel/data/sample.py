"""Choosing the rows of a fit, and reading everything that belongs to them."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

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
    identifiers,
    numeric,
    plain,
    positions_in,
)
from jaxpanel.data.periods import period_numbers
from jaxpanel.errors import DataError, FormulaError, Notes, OptionError, counted, listing


class Roles(NamedTuple):
    """The names of the columns that play a part outside the formula."""

    entity: str | None = None
    time: str | None = None
    cluster: str | None = None
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None


def role_key(role: str) -> str:
    """Where a frame of rows keeps the column that plays `role`, apart from the variables."""
    return f"<{role}>"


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
    row is a unit.
    """

    roles: Roles
    outcome: pd.Series
    terms: Mapping[str, Terms]
    matrices: Mapping[str, np.ndarray]
    units: np.ndarray
    unit_labels: pd.Index
    source: "_Source"

    @property
    def weights(self) -> np.ndarray:
        weights = self.role("weights")
        return np.ones(len(self)) if weights is None else weights.to_numpy()

    @property
    def clusters(self) -> np.ndarray:
        """Each row's cluster, numbered from zero; by default its unit."""
        cluster = self.role("cluster")
        return self.units if cluster is None else codes(cluster)[0]

    def with_part(self, part: str, terms: Terms, matrix: np.ndarray) -> "Sample":
        matrices = {**self.matrices, part: matrix}
        return dataclasses.replace(self, terms={**self.terms, part: terms}, matrices=matrices)

    def column(self, name: str, option: str) -> pd.Series:
        """Any column of the data on these rows, for the `option` that names it."""
        played = {column: role_key(role) for role, column in self.roles._asdict().items()}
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
        own, other = self.frame[role_key("time")], rows.frame[role_key("time")]
        if (plain(own).dtype.kind in "iuf") != (plain(other).dtype.kind in "iuf"):
            raise DataError(
                f"time {self.roles.time!r} was {own.dtype} in the fit, but is {other.dtype} here. "
                "Give it in the same form."
            )
        first = ~own.duplicated().to_numpy()
        both = period_numbers(
            pd.concat([own[first], other], ignore_index=True).rename(self.roles.time)
        )
        # New dates can change the evident frequency, which rescales the numbers.
        before, after = self.periods("time")[first], both[: first.sum()]
        scale = np.ptp(before) / np.ptp(after) if np.ptp(after) else 1.0
        numbers = before[0] + (both - after[0]) * scale
        if not np.allclose(numbers[: len(before)], before, 1e-9, 1e-6):
            raise DataError(
                f"time {self.roles.time!r} has values that are not on the calendar of the fit: "
                f"{listing(other[~other.isin(own)].unique())}. Give them in the same form."
            )
        return numbers[len(before) :]

    def units_of(self, rows: Rows) -> np.ndarray:
        """The number of each of the `rows`' units. An unknown unit is refused."""
        if rows is self:
            return self.units
        entity = rows.frame[role_key("entity")]
        found = positions_in(self.unit_labels, entity)
        if np.any(found < 0):
            raise DataError(
                f"The fit knows no effect for {self.roles.entity} "
                f"{listing(entity[found < 0].unique())}. For new units, choose another effect=."
            )
        return found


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
        _check_periods(rows, units, roles)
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
    )


def read_rows(data: Any, variables: Iterable[Variable], roles: Roles) -> Rows:
    """The complete rows of new data, in the types that the fit saw."""
    source, known = as_frame(data), {variable.name: variable for variable in variables}
    for variable in known.values():
        variable.check_movable()
    values = {name: v.read(column(source, name, "The model")) for name, v in known.items()}
    rows = _complete(source, values, roles, Notes())
    conformed = {name: variable.conform(rows.frame[name]) for name, variable in known.items()}
    frame = _frame({**dict(rows.frame.items()), **conformed}, len(rows))
    return dataclasses.replace(rows, frame=frame)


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
    for role, name in roles._asdict().items():
        if name is not None:
            values, is_label = column(source, name, role), role in ("entity", "time", "cluster")
            columns[role_key(role)] = identifiers(values) if is_label else numeric(values, role)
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
    if roles.weights is not None:
        weightless = keep & (columns[role_key("weights")].to_numpy() == 0)
        if weightless.any():
            notes.append(f"Dropped {counted(weightless.sum(), 'row')} with zero weight.")
            keep &= ~weightless
    frame = _frame(columns, len(source))
    frame = frame if keep.all() else frame[keep].reset_index(drop=True)
    rows = Rows(frame, np.flatnonzero(keep), source.index)
    for role, least in (("weights", 0), ("exposure", 0), ("offset", -np.inf)):
        values = rows.role(role)
        if values is not None and len(bad := values[~values.between(least, np.inf, "neither")]):
            raise DataError(
                f"{role} {getattr(roles, role)!r} must be {'positive and ' * (least == 0)}finite, "
                f"but is {listing(bad.unique())} in {counted(len(bad), 'row')}. Remove those rows."
            )
    return rows


def _check_periods(rows: Rows, units: np.ndarray, roles: Roles) -> None:
    time = rows.role("time")
    if time is None:
        return
    periods, distinct = pd.factorize(time)
    cells = pd.Index(units * len(distinct) + periods)
    if not cells.is_unique:
        keys = [role_key("entity"), role_key("time")]
        pairs = rows.frame.loc[cells.duplicated(), keys].drop_duplicates()
        raise DataError(
            f"Each ({roles.entity}, {roles.time}) pair must occur once, but these repeat: "
            f"{listing(pairs.itertuples(index=False, name=None))}. Remove the duplicates, or leave "
            "out time= if a unit can have several rows in a period."
        )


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
