"""Numbers as people write them: 1,234.5 and 1.234,5, (12) and 12-, $5 and 5%."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

MARKS = (".", ",")
# What may stand between thousands, for each decimal mark.
_SEPARATORS = {".": ", '’", ",": ". '’"}
_SYMBOL = "[$€£¥₹%]"


def _grammar(mark: str) -> str:
    separator = f"[{_SEPARATORS[mark]}]"
    # Groups of two are the Indian style, as in 12,34,567.
    grouped = f"[1-9][0-9]{{0,2}}(?:(?:{separator}[0-9]{{3}})+|(?:,[0-9]{{2}})+,[0-9]{{3}})"
    digits = f"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"[-+]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS}


def spelled(text: pd.Series, mark: str) -> pd.Series:
    """Which cells are numbers, if `mark` is the decimal mark."""
    return text.str.fullmatch(_GRAMMARS[mark]).astype(bool)


def to_numbers(text: pd.Series, mark: str) -> pd.Series:
    """Cells that are `spelled` with `mark`, as floats."""
    for separator in _SEPARATORS[mark]:
        text = text.str.replace(separator, "")
    return pd.Series(text.str.replace(",", ".").astype("float64[pyarrow]"), dtype=np.float64)


def undress(text: pd.Series) -> tuple[pd.Series, str]:
    """The cells with plain signs and digits, and any currency or percent sign that they had."""
    if (
        text.str.fullmatch("[-+]?[0-9.,eE+-]*[0-9.]").all()
        or not text.str.contains("[0-9０-９]").any()
    ):
        return text, ""
    text, symbol = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True), ""
    marked = text[text.str.contains(_SYMBOL).astype(bool)]
    if len(marked):
        found = re.findall(_SYMBOL, marked.iloc[0])[0]
        # Beside 5%, a bare 5 could be either five or five hundred percent.
        if marked.str.contains(found, regex=False).all() and (found != "%" or marked.equals(text)):
            text, symbol = text.str.replace(f" ?[{found}] ?", "", regex=True), found
    text = text.str.replace(r"^\(([0-9.,' ]+)\)$", r"-\1", regex=True)
    return text.str.replace(r"^([0-9.,' ]+)-$", r"-\1", regex=True), symbol


def marks_in(columns: Iterable[Sequence[Any]]) -> set[str]:
    """The decimal marks of those columns that can be read in only one way."""
    found: set[str] = set()
    for column in columns:
        cells = [
            cell.strip() for cell in column if isinstance(cell, str) and re.search(r"\d", cell)
        ]
        fits = [m for m in MARKS if all(re.fullmatch(_GRAMMARS[m], cell) for cell in cells)]
        found.update(fits if len(fits) == 1 else ())
    return found
