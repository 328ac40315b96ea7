"""Text files: CSV and its relatives."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow.csv

from jaxpanel.data.files.encodings import find_encoding
from jaxpanel.data.files.grid import HEAD, Cells, GridRow, read_grid
from jaxpanel.data.files.request import Format, Wanted, tidy_name
from jaxpanel.data.files.values import TEXT, read_values
from jaxpanel.errors import DataError, Notes

# Where two split the rows equally well the comma loses, since it may be a decimal mark.
_DELIMITERS = "\t;|,"
# Read after the last line: if it lands inside a cell, a quote was left open.
_END = "\0"
_ANNOUNCEMENT = re.compile(r'"?sep=(.)"?[,;\s]*', re.I | re.S)


def read_delimited(data: bytes, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    format.allow(
        "a text file",
        *("encoding", "delimiter", "decimal", "missing", "dates", "header_row", "drop_rows"),
    )
    csv.field_size_limit(2**31 - 1)  # a cell may hold a whole document or map
    encoding = find_encoding(data, format, wanted.names, notes)
    file = io.TextIOWrapper(io.BytesIO(data), encoding.name, errors="replace")
    # Fixed-width exports pad text with NUL.
    lines = (line.replace("\0", "").lstrip("\ufeff") for line in file)
    head = list(itertools.islice(lines, HEAD))
    delimiter = format.delimiter
    if head and (announced := _ANNOUNCEMENT.fullmatch(head[0])):
        delimiter, head[0] = delimiter or announced[1], "\n"
    delimiter = delimiter or _find_delimiter(head)
    cells = None
    if len(head) == HEAD and encoding.name == "utf-8":
        cells = _read_plain(data, head, delimiter, wanted, format)
    if cells is None:
        rows = _rows(itertools.chain(head, lines), delimiter)
        cells = read_grid(rows, wanted, format, notes, TEXT)
    frame = read_values(cells, wanted, format, notes, points_likely=delimiter != ";")
    encoding.check_columns(frame, wanted, format, notes)
    return frame


def _read_plain(
    data: bytes, head: list[str], delimiter: str, wanted: Wanted, format: Format
) -> Cells | None:
    """A long file by Arrow's much faster reader, or None if any row may need care or a note."""
    # Arrow forgives a quote that is left open, and takes one after a space for text.
    quirky = b"\0" in data or (b'"' in data and (b' "' in data or data.count(b'"') % 2))
    if quirky or delimiter not in _DELIMITERS or format.drop_rows or format.header_row:
        return None
    data, remarks = data.rstrip(b"\r\n"), Notes()
    last = data[data.rfind(b"\n") + 1 :].decode(errors="replace")
    try:
        # The top and the last line show whether there is a title or a footer.
        ends = read_grid(_rows([*head, last], delimiter), wanted, format, remarks, TEXT)
        top = [tidy_name(cell) for cell in next(_rows(head, delimiter))[1]]
        if remarks or not any(top):
            return None
        used = wanted.positions(top)
        frame = _text_columns(data, delimiter, len(top), sorted({0, *used}))
    except (DataError, csv.Error, pyarrow.ArrowInvalid):
        return None
    # A row that is empty, or repeats the column names, shows in its first cell.
    firsts = frame[0].str.lstrip("\ufeff").str.strip()
    if len(frame) != data.count(b"\n") or firsts.isin(["", top[0]]).any():
        return None
    frame = frame[used].set_axis(ends.frame.columns, axis=1)
    return ends._replace(frame=frame.set_axis(pd.RangeIndex(2, len(frame) + 2)))


def _text_columns(data: bytes, delimiter: str, width: int, positions: list[int]) -> pd.DataFrame:
    """The cells under the first line, in the columns at `positions`."""
    names = [str(j) for j in range(width)]
    types = {names[j]: pyarrow.large_string() for j in positions}
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, skip_rows=1),
        pyarrow.csv.ParseOptions(delimiter=delimiter),
        pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
    )
    return table.to_pandas(types_mapper=lambda _: TEXT).set_axis(positions, axis=1)


def _find_delimiter(head: list[str]) -> str:
    """The delimiter that splits most rows into the same number of cells."""

    def regular_rows(delimiter: str) -> int:
        rows = csv.reader(head, delimiter=delimiter, skipinitialspace=True)
        widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=regular_rows)
    return " " if regular_rows(" ") > 2 * regular_rows(best) else best


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[GridRow]:
    if delimiter == " ":
        # R's write.table puts a backslash before a quote within text.
        lines = (line.strip(" \n").replace('\\"', '""') + "\n" for line in lines)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    for cells in reader:
        if reader.line_num > number and _swallowed(cells, delimiter):
            raise DataError(f"A quote in row {number} is never closed. Close or remove it.")
        if cells != [_END]:
            yield number, cells
        number = reader.line_num + 1


def _swallowed(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows that an open quote has run over."""
    within = [line for cell in cells for line in cell.split("\n")[1:-1] if line]
    rowlike = [line.count(delimiter) >= max(len(cells) - 1, 2) for line in within]
    return cells[-1].endswith(_END) or (bool(rowlike) and all(rowlike))
