"""Merged cells. A workbook stores their value once, and pandas reads the others as empty."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, Notes, counted

#: The first row, the row after the last, and the same for the columns; from zero.
Span = tuple[int, int, int, int]
_KINDS = {"xlrd": (".xls", "xlrd"), "odf": (".ods", "odfpy"), "pyxlsb": (".xlsb", "pyxlsb")}


def open_workbook(data: bytes) -> pd.ExcelFile:
    """The workbook, opened so that it knows its merged cells."""
    engine, options = _engine(data)
    try:
        return pd.ExcelFile(io.BytesIO(data), engine, engine_kwargs=options)
    except ImportError:
        suffix, package = _KINDS.get(engine, (".xlsx", engine))
        raise DataError(
            f"This looks like an {suffix} workbook, which needs the package {package}. Install it, "
            "or save the file as .xlsx or CSV."
        ) from None


def fill_merged(grid: np.ndarray, workbook: pd.ExcelFile, sheet: str, notes: Notes) -> None:
    """Give each merged cell of the sheet's `grid` the value that is shown over it."""
    stored, count = grid != "", 0
    # A column with nothing of its own only widens its neighbour.
    used = np.flatnonzero(stored.any(axis=0))
    for top, bottom, left, right in _spans(workbook, sheet):
        if not stored[top : top + 1, left : left + 1].any():
            continue
        # A title or a remark across the table stays one cell, by which it is known.
        if right - left == 1 or stored[top].sum() > 1:
            grid[top:bottom, used[(used >= left) & (used < right)]] = grid[top, left]
            count += 1
    if count:
        notes.append(f"Repeated the value over {counted(count, 'range')} of merged cells.")


def _engine(data: bytes) -> tuple[str, dict[str, Any]]:
    if not data.startswith(b"PK"):
        return "xlrd", {"formatting_info": True}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "mimetype" in names:
            return "odf", {}
        if "xl/workbook.bin" in names:
            return "pyxlsb", {}
        # Reading as a stream takes far less memory, but loses the merged cells.
        merged = any(b"mergeCell " in archive.read(name) for name in names if "sheet" in name)
    return "openpyxl", {"read_only": not merged}


def _spans(workbook: pd.ExcelFile, sheet: str) -> Iterator[Span]:
    book = workbook.book
    if workbook.engine == "openpyxl" and not book.read_only:
        for span in book[sheet].merged_cells.ranges:
            yield span.min_row - 1, span.max_row, span.min_col - 1, span.max_col
    elif workbook.engine == "xlrd":
        yield from book.sheet_by_name(sheet).merged_cells
    elif workbook.engine == "odf":
        yield from _open_document_spans(book, sheet)


def _open_document_spans(book: Any, sheet: str) -> Iterator[Span]:
    from odf.namespaces import TABLENS
    from odf.table import Table, TableRow

    def number(element: Any, what: str) -> int:
        return int(element.attributes.get((TABLENS, f"number-{what}"), 1))

    tables = {table.getAttribute("name"): table for table in book.getElementsByType(Table)}
    top = 0
    for row in tables[sheet].getElementsByType(TableRow):
        left = 0
        for cell in (node for node in row.childNodes if hasattr(node, "qname")):
            height, width = number(cell, "rows-spanned"), number(cell, "columns-spanned")
            if height * width > 1:
                yield top, top + height, left, left + width
            left += number(cell, "columns-repeated")
        top += number(row, "rows-repeated")
