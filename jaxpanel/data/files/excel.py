"""Excel workbooks."""

import numpy as np
import pandas as pd

from jaxpanel.data.files.grid import HEAD, read_grid
from jaxpanel.data.files.merged import fill_merged, open_workbook
from jaxpanel.data.files.request import Format, Wanted, tidy_name
from jaxpanel.data.files.values import read_values
from jaxpanel.errors import DataError, Notes, OptionError, listing


def read_excel(data: bytes, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    format.allow("a workbook", "sheet", "decimal", "missing", "dates", "header_row", "drop_rows")
    with open_workbook(data) as workbook:
        sheet = _choose_sheet(workbook, wanted, format, notes)
        grid = _grid(workbook, sheet)
        fill_merged(grid, workbook, sheet, notes)
    cells = read_grid(enumerate(grid.tolist(), 1), wanted, format, notes, object)
    return read_values(cells, wanted, format, notes)


def _grid(workbook: pd.ExcelFile, sheet: str, most: int | None = None) -> np.ndarray:
    grid = pd.read_excel(workbook, sheet, header=None, dtype=object, na_filter=False, nrows=most)
    return grid.to_numpy(object, copy=True, na_value="")


def _choose_sheet(workbook: pd.ExcelFile, wanted: Wanted, format: Format, notes: Notes) -> str:
    """The sheet that is given by name or number, else the one with the model's columns."""
    sheets = [str(name) for name in workbook.sheet_names]
    if (given := format.sheet) is not None:
        known = {str(j): name for j, name in enumerate(sheets, 1)} | {name: name for name in sheets}
        if given not in known:
            raise OptionError(f"There is no sheet {given!r}. The sheets are {listing(sheets, 20)}.")
        return known[given]
    if len(sheets) == 1:
        return sheets[0]
    found, sizes = {}, {}
    for sheet in sheets:
        head = [[tidy_name(cell) for cell in cells] for cells in _grid(workbook, sheet, HEAD)]
        found[sheet] = max(map(wanted.found_in, head), default=0)
        sizes[sheet] = sum(map(bool, (cell for cells in head for cell in cells)))
    best = [sheet for sheet in sheets if found[sheet] == max(found.values())]
    if len(best) > 1 and found[best[0]]:
        raise DataError(
            f"The sheets {listing(best)} have the same columns. Choose with "
            f"{format.option('sheet')}."
        )
    sheet = max(best, key=sizes.__getitem__)
    notes.append(f"Read the sheet {sheet!r}, out of {listing(sheets)}.")
    return sheet
