"""The values of `lag`, `lead`, `diff` and `initial`, by entity and calendar time."""

import dataclasses
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.parsing import parse
from jaxpanel.data.formulas.shifts import Shift
from jaxpanel.data.formulas.terms import FormulaTerms, fit_terms
from jaxpanel.data.formulas.variables import settle
from jaxpanel.data.frame import column, column_names, identifiers, numeric, plain
from jaxpanel.data.periods import check_one_row_each, on_calendar, period_numbers, whole_periods
from jaxpanel.errors import DataError, FormulaError, Notes, listing


class Timeline(NamedTuple):
    """The `rows` that have an entity and a time, with their units and whole-number periods.

    `calendar` holds the distinct times of the data that were fitted.
    """

    rows: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    calendar: pd.Series

    @classmethod
    def of(
        cls, source: pd.DataFrame, entity: str, time: str, calendar: pd.Series | None = None
    ) -> "Timeline":
        roles = {"entity": entity, "time": time}
        both = [identifiers(column(source, name, role)) for role, name in roles.items()]
        rows = np.flatnonzero(both[0].notna() & both[1].notna())
        labels, times = (values.take(rows).reset_index(drop=True) for values in both)
        units = pd.factorize(labels)[0]
        check_one_row_each(labels, times, units)
        if calendar is None:
            periods = whole_periods(period_numbers(times), time)
            return cls(rows, units, periods, times.drop_duplicates())
        numbers = np.concatenate([period_numbers(calendar), on_calendar(calendar, times)])
        return cls(rows, units, whole_periods(numbers, time)[len(calendar) :], calendar)

    def earlier(self, periods: int) -> np.ndarray:
        """For each of the rows, the same unit's row so many periods before, or −1."""
        now, distinct = pd.factorize(self.periods)
        then = pd.Index(distinct).get_indexer(distinct - periods)[now]
        cells = self.units * len(distinct)
        found = pd.Index(cells + now).get_indexer(cells + then)
        return np.where((then >= 0) & (found >= 0), self.rows[found], -1)

    def first(self, observed: np.ndarray) -> np.ndarray:
        """For each of the rows, its unit's earliest row among those `observed`, or −1."""
        seen = np.flatnonzero(observed[self.rows])
        seen = seen[np.argsort(self.periods[seen], kind="stable")]
        units, places = np.unique(self.units[seen], return_index=True)
        first = np.full(len(self.units), -1)
        first[units] = self.rows[seen[places]]
        return first[self.units]


@dataclasses.dataclass(frozen=True)
class Shifted:
    """The recipe for one `shift`. Its argument uses `columns`, some of which are `inner` shifts.

    If the argument is more than one column, `terms` computes it.
    """

    shift: Shift
    columns: tuple[str, ...]
    inner: tuple["Shifted", ...]
    terms: FormulaTerms | None
    is_factor: bool

    @classmethod
    def fit(cls, shift: Shift, source: pd.DataFrame, line: Timeline, is_factor: bool) -> "Shifted":
        expression = parse(f"0 + I({shift.argument})", set(column_names(source)))
        columns, factors = tuple(expression.columns), expression.factor_columns
        inner = tuple(cls.fit(s, source, line, n in factors) for n, s in expression.shifts.items())
        if shift.argument.strip("`") in columns or shift.argument in columns:
            return cls(shift, columns, inner, None, is_factor)
        frame = _complete(_with_columns(source, inner, line), columns, factors)
        settled = pd.DataFrame({name: settle(frame[name], name in factors) for name in columns})
        terms = fit_terms(expression, settled.reset_index(drop=True), None, Notes())[0]
        if len(terms.names) != 1 or not columns:
            raise FormulaError(
                f"The argument of {shift.name} must be one column of numbers. Put the "
                f"{shift.function} inside, as in C({shift.function}(f))."
            )
        return cls(shift, columns, inner, terms, is_factor)

    @property
    def sources(self) -> set[str]:
        """The columns of the data that it is made from."""
        own = set(self.columns) - {inner.shift.name for inner in self.inner}
        return own.union(*(inner.sources for inner in self.inner))

    @property
    def reach(self) -> int:
        """How many periods it looks back."""
        sign = {"lag": 1, "diff": 1, "lead": -1, "initial": 0}[self.shift.function]
        return sign * self.shift.periods + max((inner.reach for inner in self.inner), default=0)

    def uses(self, function: str) -> bool:
        return self.shift.function == function or any(own.uses(function) for own in self.inner)

    def values(self, source: pd.DataFrame, line: Timeline) -> pd.Series:
        name, function, _, periods = self.shift
        now = self._argument(_with_columns(source, self.inner, line))
        now = numeric(now, f"The argument of {name},") if function == "diff" else now
        rows = np.full(len(source), -1)
        if function == "initial":
            rows[line.rows] = line.first(now.notna().to_numpy())
        else:
            rows[line.rows] = line.earlier(-periods if function == "lead" else periods)
        then = now.reindex(rows).reset_index(drop=True)
        return now - then if function == "diff" else then

    def _argument(self, source: pd.DataFrame) -> pd.Series:
        if self.terms is None:
            return plain(column(source, self.columns[0], self.shift.name), self.is_factor)
        variables = self.terms.variables
        frame = _complete(source, self.columns, {n for n, v in variables.items() if v.is_factor})
        known = pd.DataFrame(
            {name: v.conform(v.read(frame[name])) for name, v in variables.items()}
        )
        values = self.terms.matrix(known.reset_index(drop=True))[:, 0]
        return pd.Series(values, frame.index).reindex(range(len(source)))


class Lags(NamedTuple):
    """The recipes for the shifts of a formula, by name, and the calendar that they follow."""

    recipes: Mapping[str, Shifted] = {}
    calendar: pd.Series | None = None

    def made_from(self, variables: Collection[str]) -> dict[str, Shifted]:
        """The other shifts that use every column of the data that `variables` are made from."""
        own = (self.recipes[n].sources if n in self.recipes else {n} for n in variables)
        sources = set().union(*own)
        return {
            n: r for n, r in self.recipes.items() if r.sources >= sources and n not in variables
        }

    def added_to(
        self, source: pd.DataFrame, wanted: Collection[str], entity: str | None, time: str | None
    ) -> pd.DataFrame:
        """New data with the `wanted` shifts. A column that already has such a name is kept."""
        lacking = [r for name, r in self.recipes.items() if name in wanted and name not in source]
        if not lacking:
            return source
        assert entity is not None and time is not None
        needed = {entity, time}.union(*(recipe.sources for recipe in lacking))
        if absent := needed - set(column_names(source)):
            raise DataError(
                f"To work out {lacking[0].shift.name}, the data need {listing(sorted(absent))}. "
                f"Add that, or a column named {lacking[0].shift.name!r}."
            )
        return _with_columns(source, lacking, Timeline.of(source, entity, time, self.calendar))


def add_lags(
    source: pd.DataFrame,
    shifts: Mapping[str, Shift],
    factors: Collection[str],
    entity: str | None,
    time: str | None,
) -> tuple[pd.DataFrame, Lags]:
    """The data with a column for each of the `shifts`, made before any row is dropped."""
    if not shifts:
        return source, Lags()
    if entity is None or time is None:
        raise FormulaError(
            f"{next(iter(shifts))} needs entity= and time=, or it would run across units and gaps."
        )
    line = Timeline.of(source, entity, time)
    for shift in shifts.values():
        if shift.function != "initial" and np.all(line.earlier(shift.periods) < 0):
            raise DataError(
                f"{shift.name} is missing in every row: no unit has two values of {time!r} that "
                f"are {shift.periods} apart. With waves two years apart, write "
                f"{shift.function}({shift.argument}, 2), or number the waves."
            )
    recipes = {n: Shifted.fit(shift, source, line, n in factors) for n, shift in shifts.items()}
    return _with_columns(source, recipes.values(), line), Lags(recipes, line.calendar)


def _with_columns(source: pd.DataFrame, recipes: Iterable[Shifted], line: Timeline) -> pd.DataFrame:
    extended = source.copy(deep=False)
    for recipe in recipes:
        extended[recipe.shift.name] = recipe.values(source, line).array
    return extended


def _complete(
    source: pd.DataFrame, names: Iterable[str], factors: Collection[Hashable]
) -> pd.DataFrame:
    """The rows in which these columns all have values, indexed by position."""
    columns = {name: plain(column(source, name, "The formula"), name in factors) for name in names}
    return pd.DataFrame(columns).dropna()
