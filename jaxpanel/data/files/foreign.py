"""Naming the formats that are not read, with a way to convert each."""

import re
from pathlib import PurePath

from jaxpanel.errors import DataError

_IN_R = "In R, load it with {} and save the data frame with write.csv()."
_IN_PANDAS = "Load it with pandas.{}() and use the frame, or save that with to_parquet()."
_EXPORT = "Export the table as CSV, Stata, Parquet or .xlsx."
# What it is, how it starts, its suffixes, and the advice.
_FORMATS = [
    ("an R .rds file", rb"[XB]\n[\x00-\x03]{4}|A\r?\n[23]\r?\n", "rds", _IN_R.format("readRDS()")),
    ("an R .RData file", rb"RD[XAB][23]\r?\n", "rdata rda", _IN_R.format("load()")),
    ("an SPSS .sav file", rb"\$FL[23]", "sav zsav por", _IN_PANDAS.format("read_spss")),
    (
        "a SAS file (.sas7bdat or .xpt)",
        rb"\0{12}\xc2\xea\x81|HEADER RECORD\*{7}",
        "sas7bdat xpt",
        _IN_PANDAS.format("read_sas"),
    ),
    (
        "a JSON file",
        rb'(\xef\xbb\xbf)?\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])',
        "json jsonl ndjson",
        _IN_PANDAS.format("read_json"),
    ),
    (
        "a Python pickle",
        rb"\x80[\x02-\x05][\x95c}\]]",
        "pkl pickle",
        f"Opening one can run code, so trust its source. {_IN_PANDAS.format('read_pickle')}",
    ),
    (
        "a Feather (Arrow) file",
        rb"ARROW1\0|FEA1",
        "feather arrow",
        _IN_PANDAS.format("read_feather"),
    ),
    ("an HDF5 file", rb"\x89HDF", "h5 hdf5", _IN_PANDAS.format("read_hdf")),
    ("a MATLAB .mat file", rb"MATLAB \d\.\d MAT", "mat", _EXPORT),
    ("a NumPy file", rb"\x93NUMPY", "npy npz", _EXPORT),
    ("an SQLite database", rb"SQLite format 3", "sqlite", _EXPORT),
    ("an Access database", rb"\0\x01\0\0Standard ", "mdb accdb", _EXPORT),
    ("an EViews workfile", rb"New MicroTSP", "wf1 wf2", _EXPORT),
    ("a dBase file", rb"(?!)", "dbf", _EXPORT),
    ("a PDF document", rb"%PDF-", "pdf", _EXPORT),
    (
        "an HTML or XML page",
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|\?xml|html[\s>]|table[\s>])",
        "html htm xml",
        "Open it in a spreadsheet, and save it as .xlsx or CSV.",
    ),
    (
        "a 7z, RAR or Zstandard archive",
        rb"7z\xbc\xaf|Rar!\x1a|\(\xb5/\xfd",
        "7z rar zst",
        "Unpack it.",
    ),
]


def refuse_by_content(data: bytes) -> None:
    for what, start, _, advice in _FORMATS:
        if re.match(start, data[:1000]):
            raise DataError(f"This is {what}, which jaxpanel does not read. {advice}")


def refuse_by_suffix(source: str) -> None:
    """For a file that could not be read. Its name is weaker evidence than its content."""
    suffix = PurePath(re.sub(r"\.(gz|bz2|xz|zip)$", "", source.lower())).suffix[1:]
    for what, _, suffixes, advice in _FORMATS:
        if suffix in suffixes.split():
            raise DataError(f"By its name this is {what}, which jaxpanel does not read. {advice}")
