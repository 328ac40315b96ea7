"""`jaxpanel describe`, and loading the data for any command."""

import argparse
import dataclasses

import pandas as pd

from jaxpanel.cli.flags import FileFlags
from jaxpanel.cli.report import Printout
from jaxpanel.data.files.request import Wanted
from jaxpanel.data.files.source import read_data
from jaxpanel.errors import Notes, counted, listing
from jaxpanel.tables import Table

_TYPES = {"b": "true/false", "i": "number", "u": "number", "f": "number", "M": "date"}


def load(args: argparse.Namespace, wanted: Wanted, notes: Notes) -> pd.DataFrame:
    flags = {field.name: getattr(args, field.name) for field in dataclasses.fields(FileFlags)}
    return read_data(args.data, wanted, FileFlags(**flags), notes)


def run(args: argparse.Namespace) -> Printout:
    notes = Notes()
    frame = load(args, Wanted(), notes)
    rows = {name: _describe(values) for name, values in frame.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("column")
    title = f"{counted(len(frame), 'row')}, {counted(frame.shape[1], 'column')}"
    text = str(Table.of(table, title=title))
    return Printout(text, {"columns": table}, {"rows": len(frame)}).noting(notes)


def _describe(values: pd.Series) -> dict[str, object]:
    kind, given = _TYPES.get(values.dtype.kind, "text"), values.dropna()
    if given.empty:
        shown = ""
    elif kind == "number":
        shown = f"{given.min():.10g} to {given.max():.10g}"
    elif kind == "date":
        shown = f"{given.min():%Y-%m-%d} to {given.max():%Y-%m-%d}"
    else:
        shown = listing(given.unique(), 3)
    missing = len(values) - len(given)
    return {"type": kind, "missing": missing, "distinct": given.nunique(), "values": shown}
