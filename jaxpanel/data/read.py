"""`jp.read`: the file reader, for Python."""

import os
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from jaxpanel.data.files.request import DATES, DECIMALS, Format, Wanted, delimiter_of
from jaxpanel.errors import Notes, OptionError, check_choice, check_count, listed, strict


@strict
def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal["point", "comma", ".", ","] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    dates: Literal["dmy", "mdy", "ymd", "serial"] | None = None,
    time: str | None = None,
    header_row: int | None = None,
    drop_rows: int | Iterable[int] | None = None,
    sheet: str | int | None = None,
    value_labels: Literal["numbers", "factors"] | None = None,
) -> pd.DataFrame:
    """Read delimited text, a Stata or Parquet file, or a workbook, as people save them.

    The options are seldom needed. Each repair or guess, such as a title row that was skipped, is
    listed in `frame.attrs["notes"]`. A column that could be read in two ways is left as it is
    stored, with a `JaxpanelWarning` that names the option which decides between them.

    Parameters
    ----------
    path : str or Path
        The file, which may be compressed, or the name of a bundled data set.
    encoding : str, optional
        Such as "cp1252" or "gb18030", for a text or Stata file.
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {"point", "comma", ".", ","}, optional
        The decimal mark.
    missing : str, number or list of them, optional
        Values that mean missing.
    dates : {"dmy", "mdy", "ymd", "serial"}, optional
        The order of day, month and year; or "serial" if `time` holds a spreadsheet's day numbers.
    time : str, optional
        The column to which `dates="serial"` applies.
    header_row : int, optional
        The row with the column names. Rows count from 1, as an editor shows them.
    drop_rows : int or list of int, optional
        Rows of the file to skip.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    value_labels : {"numbers", "factors"}, optional
        How to read Stata's labelled variables; by default as numbers.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> df = jp.read("wagepan")
    >>> len(df), df.attrs["notes"]
    (4360, [])
    """
    # The readers import parts of Arrow and pandas that nothing else needs.
    from jaxpanel.data.files.source import read_data

    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    check_choice("decimal", decimal, [None, *DECIMALS])
    check_choice("dates", dates, [None, *DATES])
    check_choice("value_labels", value_labels, [None, "numbers", "factors"])
    if (dates == "serial") != (time is not None):
        raise OptionError("dates='serial' and time=, which names its column, go together.")
    if header_row is not None:
        check_count("header_row", header_row)
    rows, codes = listed(drop_rows), listed(missing)
    for row in rows:
        check_count("Each of drop_rows", row)
    format = Format(
        encoding=None if encoding is None else str(encoding),
        delimiter=None if delimiter is None else delimiter_of(delimiter),
        decimal=None if decimal is None else DECIMALS[decimal],
        missing=None if missing is None else [str(code) for code in codes],
        dates=dates,
        header_row=header_row,
        drop_rows=rows or None,
        sheet=None if sheet is None else str(sheet),
        value_labels=value_labels,
    )
    notes = Notes()
    frame = read_data(os.fspath(path), Wanted(serials=listed(time)), format, notes)
    if time is not None:
        check_choice("time", time, list(frame.columns))
    frame = pd.DataFrame({name: _plain(values) for name, values in frame.items()})
    frame = frame.reset_index(drop=True)
    frame.attrs["notes"] = list(notes)
    return frame


def _plain(values: pd.Series) -> pd.Series:
    """A column in NumPy's types, with integers in 64 bits, as Stata's bytes overflow if squared."""
    kind = values.dtype.kind
    if kind == "i" and not values.hasnans:
        return values.astype(np.int64)
    if kind == "i" and values.abs().lt(2**53).all():
        return values.astype(float)
    return values.astype(bool) if kind == "b" and not values.hasnans else values
