"""Turning columns of text into numbers, dates, booleans or labels."""

import contextlib
import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxpanel.data.files.dates import from_serials, read_dates
from jaxpanel.data.files.grid import HEAD, Cells
from jaxpanel.data.files.numbers import MARKS, marks_in, spelled, to_numbers, undress
from jaxpanel.data.files.request import Format, Wanted
from jaxpanel.data.spelled_times import in_time_order
from jaxpanel.errors import DataError, Notes

TEXT = pd.StringDtype("pyarrow")

# Stata's missing values, and a spreadsheet's errors.
_BLANK = r"(?:\.[a-z]?|#N/A|#DIV/0!|#VALUE!|#REF!|#NUM!|#NAME\?|#NULL!)?"
_NO_LABEL = "NA|N/A|n/a|NaN|nan|NULL|null|<NA>"
# Among labels these may mean something. The World Bank writes two points.
_NO_NUMBER = r"(?i:n/?a|n\.a\.|-?nan|null|none|<na>|\.\.+)"


def read_values(
    cells: Cells, wanted: Wanted, format: Format, notes: Notes, points_likely: bool = True
) -> pd.DataFrame:
    """The wanted columns in their types, followed by the other columns left empty."""
    repeated = cells.frame.columns[cells.frame.columns.duplicated()]
    if len(repeated):
        raise DataError(f"Several columns are named {repeated[0]!r}. Rename all but one.")
    reader = _Reader(cells, wanted, format, notes, points_likely)
    columns = {name: reader.column(values) for name, values in cells.frame.items()}
    # These take no memory, and let the library suggest a name in place of a misspelt one.
    empty = np.broadcast_to(np.nan, len(cells.frame))
    unread = {name: empty for name in cells.header if name not in columns}
    return pd.DataFrame(columns | unread, cells.frame.index, copy=False)


def _without_codes(values: pd.Series, format: Format) -> pd.Series:
    """`values` with those that `missing` lists made missing."""
    if not format.missing:
        return values
    codes = pd.to_numeric([code.replace(",", ".") for code in format.missing], errors="coerce")
    if values.dtype == np.float32:
        codes = codes.astype(np.float32)
    return values.mask(values.isin(codes if values.dtype.kind in "iuf" else format.missing))


@dataclasses.dataclass(frozen=True)
class _Reader:
    cells: Cells
    wanted: Wanted
    format: Format
    notes: Notes
    points_likely: bool

    def column(self, values: pd.Series) -> pd.Series:
        if values.dtype == object or isinstance(values.dtype, pd.StringDtype):
            try:
                values = self._typed(values.dropna()).reindex(values.index).rename(str(values.name))
            except DataError as error:
                self.wanted.doubt(error, self.notes)
        name, values = str(values.name), _without_codes(values, self.format)
        if values.dtype.kind in "iuf" and name in {*self.wanted.time, *self.wanted.serials}:
            values = from_serials(values, self.format, self.notes)
        # As the name of a level, a date reads better without a time of day.
        named = name in self.wanted.factors or self.wanted.only_labels(name)
        if named and values.dtype.kind == "M":
            return values.dropna().astype(str).astype(TEXT).reindex(values.index)
        return values

    def _typed(self, values: pd.Series) -> pd.Series:
        """A column of text, or of a spreadsheet's cells, in the type that its values share."""
        if (codes := self._codes(values)) is not None:
            return codes
        if (numbers := self._plain(values)) is not None:
            return numbers
        stored = values[:0]
        if values.dtype == object:
            stored = values[[type(cell) in (int, float) for cell in values]]
        text = values.drop(stored.index).astype(TEXT).str.strip()
        text = text[~(text.str.fullmatch(_BLANK) | text.isin(self.format.missing or ()))]
        given = text[~text.str.fullmatch(_NO_NUMBER)]
        only_labels = self.wanted.only_labels(str(values.name))
        if not only_labels and (numbers := self._numbers(given, stored)) is not None:
            return numbers
        labels = pd.concat([text, stored.astype(TEXT)]) if len(stored) else text
        if only_labels:
            if (whole := _whole(labels[~labels.str.fullmatch(_NO_NUMBER)])) is not None:
                return whole
            with contextlib.suppress(DataError):
                numbers = self._numbers(given, stored)
                # As numbers, the labels 1.1 and 1.10 would be one.
                if numbers is not None and numbers.nunique() >= given.nunique():
                    return numbers
        return self._labels(labels)

    def _present(self, text: pd.Series) -> pd.Series:
        """The cells other than the commonest marks of a missing value, and those of `missing`."""
        return text[~text.isin(["", ".", "NA", *(self.format.missing or ())])]

    def _codes(self, values: pd.Series) -> pd.Series | None:
        """A column of digits that floats would merge or misread, such as long codes; else None."""
        name, wanted = str(values.name), self.wanted
        if not wanted.covers(name, wanted.time) or name in wanted.regressors:
            return None
        for cells in (values[:HEAD], values):  # the top alone rules out most columns
            text = self._present(cells.astype(TEXT).str.strip())
            if not text.str.fullmatch(r"-?[0-9]+|[0-9]{1,4}\.[0-9]{1,3}").all():
                return None
        if not text.str.contains(".", regex=False).any() and (whole := _whole(text)) is not None:
            return whole
        if (months := in_time_order(text)) is not None:
            return months
        distinct = text.drop_duplicates().str.replace(r"\.0+$", "", regex=True).drop_duplicates()
        if wanted.names or (distinct.astype(float).is_unique and distinct.str.len().le(15).all()):
            return None
        self.notes.append(f"{name!r} was kept as text: as numbers, its values could merge.")
        return text

    def _plain(self, text: pd.Series) -> pd.Series | None:
        """A fast path for the commonest column: numbers as a program writes them, and blanks."""
        points = (
            self.points_likely and self.format.decimal != "," and "," not in self._marks_elsewhere
        )
        if not points or text.dtype != TEXT or self.wanted.only_labels(str(text.name)):
            return None
        try:
            numbers = pd.Series(self._present(text).astype("float64[pyarrow]"), dtype=np.float64)
        except ValueError:
            return None
        return numbers if np.isfinite(numbers).all() else None

    def _numbers(self, given: pd.Series, stored: pd.Series) -> pd.Series | None:
        """The numbers `stored` and those that the text spells, or None for a column of labels."""
        text, symbol = undress(given)
        fits = {mark: spelled(text, mark) for mark in MARKS}
        either = fits["."] | fits[","]
        if len(given) and 2 * (either.sum() + len(stored)) <= len(given) + len(stored):
            return None
        if not either.all():
            row, cell = _first(given[~either])
            raise DataError(
                f"Row {row} of {given.name!r} is {cell!r}, which is not a number. Correct "
                f"it, or pass {self.format.option('missing', [cell])} or "
                f"{self.format.option('drop_rows', [row])}. If the "
                f"values are categories, write C({given.name})."
            )
        numbers = to_numbers(text, self._mark(text, fits))
        if symbol == "%":
            self.notes.append(f"{given.name!r} is in percent: 5% was read as 5.")
        return pd.concat([numbers, stored.astype(float)]) if len(stored) else numbers

    def _mark(self, text: pd.Series, fits: dict[str, pd.Series]) -> str:
        """The decimal mark of cells that are each a number with one mark or the other."""
        if (mark := self.format.decimal) is not None:
            if not fits[mark].all():
                row, cell = _first(text[~fits[mark]])
                raise DataError(
                    f"Row {row} of {text.name!r} is {cell!r}, which is not a number with "
                    f"{self.format.option('decimal', mark)}."
                )
            return mark
        marks = [mark for mark in MARKS if fits[mark].all()]
        if not marks:
            (row, cell), (other_row, other) = _first(text[~fits[","]]), _first(text[~fits["."]])
            raise DataError(
                f"{text.name!r} mixes decimal marks: {cell!r} in row {row}, and "
                f"{other!r} in row {other_row}. Use one throughout."
            )
        if len(marks) == 1 or (doubtful := text[text.str.contains("[.,]")]).empty:
            return marks[0]
        marks = list(self._marks_elsewhere)
        if self.points_likely and not doubtful.str.contains(",").any():
            marks.append(".")
        if len(set(marks)) != 1:
            point, comma = (to_numbers(doubtful[:1], mark).iloc[0] for mark in MARKS)
            raise DataError(
                f"Row {doubtful.index[0]} of {text.name!r} is {doubtful.iloc[0]!r}, which could be "
                f"{point:g} or {comma:g}. Pass {self.format.option('decimal', 'point')} or "
                f"{self.format.option('decimal', 'comma')}."
            )
        return marks[0]

    @functools.cached_property
    def _marks_elsewhere(self) -> set[str]:
        return marks_in(self.cells.head)

    def _labels(self, text: pd.Series) -> pd.Series:
        if self.format.missing is None:
            absent = text.str.fullmatch(_NO_LABEL)
            codes = text[~absent].str.fullmatch("[A-Z]{2,3}")
            if len(codes) and codes.all() and text.eq("NA").any():
                raise DataError(
                    f"In {text.name!r}, 'NA' could be missing or a code like "
                    f"{text[~absent].iloc[0]!r}. Pass {self.format.option('missing', ['NA'])} if "
                    f"it is missing, or {self.format.option('missing', ['.'])} to keep it."
                )
            text = text[~absent]
        positions, distinct = pd.factorize(text)
        labels = pd.Series(distinct).str.normalize("NFC")
        if (lower := labels.str.lower()).isin(["true", "false"]).all():
            return pd.Series(lower.eq("true").array[positions], text.index, "boolean")
        text = pd.Series(labels.array[positions], text.index, TEXT, text.name)
        if (periods := in_time_order(text)) is not None:
            return periods
        name = str(text.name)
        try:
            dates = read_dates(text, self.format, self.notes)
        except DataError:
            if self.wanted.covers(name, self.wanted.time):
                raise
            dates = None  # as labels they stay apart in any order
        return text if dates is None else dates


def _first(text: pd.Series) -> tuple[int, str]:
    return int(text.index[0]), text.iloc[0]


def _whole(labels: pd.Series) -> pd.Series | None:
    """Whole numbers exactly, however long; None if there are others, such as 007."""
    if not labels.str.fullmatch(r"-?(?:0|[1-9][0-9]{0,17})(?:\.0+)?").all():
        return None
    digits = labels.str.replace(r"\.0+$", "", regex=True)
    numbers = digits.astype("int64[pyarrow]").astype("Int64")
    # The library may hold a variable as floats, which would merge long identifiers.
    return numbers if numbers.abs().lt(2**53).all() else digits
