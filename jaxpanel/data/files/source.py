"""Opening the data, and telling the kinds of file apart by what they hold."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxpanel import datasets
from jaxpanel.data.files.delimited import read_delimited
from jaxpanel.data.files.excel import read_excel
from jaxpanel.data.files.foreign import refuse_by_content, refuse_by_suffix
from jaxpanel.data.files.grid import Cells
from jaxpanel.data.files.request import Format, Wanted
from jaxpanel.data.files.stata import read_stata
from jaxpanel.data.files.values import read_values
from jaxpanel.errors import DataError, JaxpanelError, Notes, OptionError, listing, suggestion

Reader = Callable[[bytes, Wanted, Format, Notes], pd.DataFrame]


def read_data(source: str, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    """The `wanted` columns of a file, of standard input ("-") or of a bundled data set."""
    if source in datasets.names() and not Path(source).is_file():
        format.allow("a bundled data set", "missing")
        return read_values(Cells.of(datasets.load(source), wanted, notes), wanted, format, notes)
    data, kind = _read_bytes(source), "compressed"
    try:
        data = _unpacked(data)
        refuse_by_content(data)
        kind, read = _recognize(data)
        frame = read(data, wanted, format, notes)
    except (OptionError, MemoryError):
        raise
    except Exception as error:  # each library fails in its own way on a damaged file
        if kind == "text":
            refuse_by_suffix(source)
        if isinstance(error, JaxpanelError | Warning):
            raise
        raise DataError(
            f"Cannot read {source} as a {kind} file; it may be damaged or cut short: {error}"
        ) from error
    if not len(frame):
        raise DataError("The file has no rows.")
    return frame


def _read_bytes(source: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).expanduser().read_bytes()
    except FileNotFoundError:
        nearby = (str(path) for path in Path(source).parent.glob("*"))
        hint = suggestion(source, [*datasets.names(), *nearby])
        hint = hint or f" The bundled data sets are {listing(datasets.names())}."
        raise DataError(f"There is no file {source!r}.{hint}") from None
    except OSError as error:
        raise DataError(f"Cannot read {source!r}: {error.strerror}.") from None


def _unpacked(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    if re.match(rb"BZh\d1AY&SY", data):
        return bz2.decompress(data)
    if data.startswith(b"\xfd7zXZ"):
        return lzma.decompress(data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
            if len(names) == 1:
                return archive.read(names[0])
            if not {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is an archive
                raise DataError(f"The archive holds {listing(names)}. Unpack the one you mean.")
    return data


def _recognize(data: bytes) -> tuple[str, Reader]:
    if data.startswith(b"PAR1"):
        return "Parquet", _read_parquet
    if re.match(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", data):
        return "Stata", read_stata
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "spreadsheet", read_excel
    return "text", read_delimited


def _read_parquet(data: bytes, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    format.allow("a Parquet file", "decimal", "missing", "dates")
    frame = pd.read_parquet(io.BytesIO(data))
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    return read_values(Cells.of(frame, wanted, notes), wanted, format, notes)
