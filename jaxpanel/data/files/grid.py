"""Finding the table in rows of cells, whether they come from a text file or a spreadsheet."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.data.files.request import Format, Wanted, tidy_name
from jaxpanel.errors import DataError, Notes, counted, listing

#: A row's number in the file, from one, and its cells. An empty cell is "".
GridRow = tuple[int, Sequence[Any]]

#: The rows in which the header, the delimiter and the decimal mark are sought.
HEAD = 200
# Python's strings are bulky, so rows become columns a few at a time.
_CHUNK = 5_000
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|合计|总计|итого", re.I)
_NOT_A_NAME = re.compile(r"[-+.,\d\s]*(\d[eE][-+]?\d+)?|NA")


class Cells(NamedTuple):
    """A file's wanted columns, indexed by row number, and the names of all its columns.

    `head` has the top of every column, as evidence of how the file writes numbers.
    """

    frame: pd.DataFrame
    header: Sequence[str]
    head: Sequence[Sequence[Any]] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, wanted: Wanted, notes: Notes) -> "Cells":
        """The wanted columns of a frame that has its names already."""
        header = wanted.locate([tidy_name(name) for name in frame.columns], notes)
        frame = frame.set_axis(header, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
        return cls(frame.iloc[:, wanted.positions(header)], header)


def find_header(head: Sequence[GridRow], wanted: Wanted, format: Format) -> GridRow:
    """The first row with most of the wanted names, and then with most names of any kind."""
    if format.header_row is not None:
        head = [row for row in head if row[0] == format.header_row and _filled(row[1])]
        if not head:
            raise DataError(
                f"{format.option('header_row', format.header_row)} is empty or past the end."
            )

    def score(row: GridRow) -> tuple[int, int]:
        names = {tidy_name(cell) for cell in row[1] if isinstance(cell, str)}
        return wanted.found_in(names), sum(not _NOT_A_NAME.fullmatch(name) for name in names)

    best = max(head, key=score, default=(0, []))
    if format.header_row is None and score(best) == (0, 0):
        if not any(_filled(cells) for _, cells in head):
            raise DataError("The file is empty.")
        raise DataError(
            f"No row has column names. Add one, or point to it with {format.option('header_row')}."
        )
    return best


def read_grid(
    rows: Iterable[GridRow], wanted: Wanted, format: Format, notes: Notes, dtype: Any
) -> Cells:
    """The table under the header, without its empty rows and its footer."""
    dropped = set(format.drop_rows or ())
    rows = (row for row in rows if row[0] not in dropped)
    head = list(itertools.islice(rows, HEAD + (format.header_row or 0)))
    start, top = find_header(head, wanted, format)
    titled = any(_filled(cells) for number, cells in head if number < start)
    if titled and format.header_row is None:
        notes.append(f"Took the column names from row {start}, and skipped what is above it.")
    head = [row for row in head if row[0] > start]
    if _has_row_names(top, [cells for _, cells in head if _filled(cells)]):
        notes.append("The first column has no name, so it was skipped as row names.")
        top = ["", *top]
    header = wanted.locate([tidy_name(cell) for cell in top], notes)
    regular = _regular(itertools.chain(head, rows), top, format, notes)
    body = _without_footer(regular, len(top), notes)
    positions, pieces = wanted.positions(header), []
    while chunk := list(itertools.islice(body, _CHUNK)):
        columns = {j: [cells[j] for _, cells in chunk] for j in positions}
        pieces.append(pd.DataFrame(columns, [number for number, _ in chunk], dtype=dtype))
    if not pieces:
        raise DataError(f"The file has no data under the column names in row {start}.")
    frame = pd.concat(pieces).set_axis([header[j] for j in positions], axis=1)
    evidence = list(itertools.zip_longest(*(cells for _, cells in head), fillvalue=""))
    return Cells(frame, [name for name in header if name], evidence)


def _filled(cells: Iterable[Any]) -> bool:
    return any(map(str.strip, map(str, cells)))


def _has_row_names(top: Sequence[Any], body: Sequence[Sequence[Any]]) -> bool:
    """Whether each row starts with a name of its own that the header leaves out, as R writes."""
    return (
        all(len(cells) == len(top) + 1 for cells in body)
        and len({cells[0] for cells in body}) == len(body)
        and any(_filled(cells[-1:]) for cells in body)
    )


def _regular(
    rows: Iterable[GridRow], top: Sequence[Any], format: Format, notes: Notes
) -> Iterator[GridRow]:
    """The rows that hold data, each at least as wide as the header."""
    width, repeats, short = len(top), 0, []
    # A separator after the last name does not make a column.
    named = max(j for j, cell in enumerate(top, 1) if _filled([cell]))
    for number, cells in rows:
        if not _filled(cells):
            continue
        if len(cells) > width and _filled(cells[width:]):
            raise DataError(
                f"Row {number} has {len(cells)} cells, but there are {width} column names. Put "
                "quotes round values that hold the delimiter, or pass "
                f"{format.option('delimiter')}, {format.option('header_row')} or "
                f"{format.option('drop_rows', [number])}."
            )
        if cells == top:
            repeats += 1
        elif len(cells) >= width:
            yield number, cells
        else:
            short += [number] * (1 < len(cells) < named)
            yield number, [*cells, *[""] * (width - len(cells))]
    if repeats:
        notes.append(f"Skipped {counted(repeats, 'row')} repeating the column names.")
    if short:
        notes.append(
            f"Some rows have too few cells ({listing(short)}); their last columns were taken as "
            "missing."
        )


def _without_footer(rows: Iterator[GridRow], width: int, notes: Notes) -> Iterator[GridRow]:
    """Leave out the last rows while they are totals, or a lone remark such as a source."""
    last: collections.deque[GridRow] = collections.deque(itertools.islice(rows, HEAD))
    for row in rows:
        yield last.popleft()
        last.append(row)
    footer = []
    while len(last) > 1 and _is_footer(last[-1][1], last[-2][1], width):
        footer.append(last.pop()[0])
    if footer:
        notes.append(f"Skipped the footer or total in row {listing(sorted(footer))}.")
    yield from last


def _is_footer(cells: Sequence[Any], above: Sequence[Any], width: int) -> bool:
    first, *others = (cell for cell in cells if _filled([cell]))
    if not isinstance(first, str) or _NOT_A_NAME.fullmatch(first):
        return False
    # A firm may be called Total, but then it has a row in each period.
    total = _TOTAL.fullmatch(first.strip()) is not None and first not in above
    return total or (width > 2 and not others)
