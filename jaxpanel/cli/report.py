"""What a command has to say, and writing it as text, CSV or JSON."""

import argparse
import dataclasses
import json
import math
import os
import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpanel.cli import console
from jaxpanel.errors import OptionError

_FORMATS = {".csv": "csv", ".json": "json", ".txt": "text"}
# A spreadsheet runs text that starts with one of these signs, unless it is a number.
_FORMULA = re.compile(r"(?![-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[-+=@－＋＝＠]|[\t\r])")


@dataclasses.dataclass(frozen=True)
class Printout:
    """`text` shows the `tables`, `facts` and `notes`. With a `failure`, there is no result."""

    text: str
    tables: Mapping[str, pd.DataFrame]
    facts: Mapping[str, Any]
    notes: tuple[str, ...] = ()
    failure: str | None = None

    def noting(self, notes: Iterable[str]) -> Self:
        """The report with those of `notes` added that it does not have yet."""
        written = dict.fromkeys(map(console.with_flags, notes))
        new = [note for note in written if note not in self.notes]
        lines = [textwrap.fill(f"Note: {note}", 79, subsequent_indent="  ") for note in new]
        text = "\n".join([self.text, *lines])
        return dataclasses.replace(self, text=text, notes=(*self.notes, *new))

    def to_csv(self) -> str:
        """The table; or several, one under the other, with their names in a first column."""
        tables = {name: _flat(table) for name, table in self.tables.items()}
        stacked = pd.concat(tables, names=["table", None]).reset_index("table")
        # The columns that name rows come before those that hold figures.
        stubs = [name for table in self.tables.values() for name in _stubs(table)]
        columns = dict.fromkeys([*["table"] * (len(tables) > 1), *stubs, *stacked.columns[1:]])
        rows = [list(columns), *stacked[list(columns)].to_numpy(object)]
        cells = pd.DataFrame([[_inert(cell) for cell in row] for row in rows], dtype=object)
        return cells.to_csv(index=False, header=False, lineterminator="\n")

    def to_json(self) -> str:
        tables = {name: _flat(table).to_dict("records") for name, table in self.tables.items()}
        whole = {**self.facts, "tables": tables, "notes": self.notes}
        return json.dumps(_jsonable(whole), indent=2, allow_nan=False) + "\n"


def check_target(args: argparse.Namespace) -> None:
    """Refuse an --output that cannot be written, before the work and not after it."""
    if args.output is not None:
        path = writable(args.output)
        format_of(args)
        source = Path(getattr(args, "data", "")).expanduser()
        if path.exists() and source.exists() and path.samefile(source):
            raise OptionError(
                f"--output {args.output} would overwrite the data. Name another file."
            )


def writable(name: str) -> Path:
    path = Path(name).expanduser()
    if os.path.isdir(path):
        raise OptionError(f"Cannot write {name!r}: it is a folder. Name a file.")
    if not os.path.isdir(path.parent):
        raise OptionError(f"Cannot write {name!r}: there is no folder {str(path.parent)!r}.")
    try:
        if not path.exists():
            # Permissions do not show a name that is too long, or a share that is read-only.
            new = Path(os.path.realpath(path))
            new.touch(exist_ok=False)
            new.unlink()
        elif not os.access(path, os.W_OK):
            raise OptionError(f"Cannot write {name!r}: permission denied.")
    except OSError as error:
        raise OptionError(f"Cannot write {name!r}: {error.strerror}.") from None
    return path


def deliver(report: Printout, args: argparse.Namespace) -> None:
    format, text = format_of(args), f"{report.text}\n"
    content = text if format == "text" else report.to_csv() if format == "csv" else report.to_json()
    if args.output is not None:
        Path(args.output).expanduser().write_text(content, "utf-8", "backslashreplace")
        console.write(text)
        return
    console.write(content, exact=format != "text")
    if format == "csv":  # a CSV file has no place for the notes
        for note in report.notes:
            console.complain(f"note: {note}")


def format_of(args: argparse.Namespace) -> str:
    if args.format is not None or args.output is None:
        return args.format or "text"
    suffix = Path(args.output).suffix.lower()
    if suffix not in _FORMATS:
        raise OptionError(f"End --output {args.output} in .csv, .json or .txt, or pass --format.")
    return _FORMATS[suffix]


def _stubs(table: pd.DataFrame) -> list[str]:
    """The names of the index levels, kept apart from those of the columns."""
    names = [str(name or "row") for name in table.index.names]
    taken = ["table", *table.columns]
    return [
        f"{name}_{j + 1}" if name in taken or name in names[:j] else name
        for j, name in enumerate(names)
    ]


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, and one level of column names."""
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in table.columns
    ]
    # As objects, whole numbers stay whole when another table lacks their column.
    return table.set_axis(names, axis=1).rename_axis(_stubs(table)).reset_index().astype(object)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run, with the apostrophe that keeps it text."""
    if not isinstance(cell, str):
        return cell
    # A lone carriage return is not quoted by every Python, and would start a row.
    return "'" * bool(_FORMULA.match(cell)) + re.sub(r"\r\n?", "\n", cell)


def _jsonable(value: Any) -> Any:
    """JSON has neither NaN nor infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    return value if isinstance(value, str | int | float) else str(value)
