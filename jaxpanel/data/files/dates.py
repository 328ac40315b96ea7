"""Dates written as text."""

import re

import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, Notes

_CLOCK = r"(?:[ T]\d{1,2}:\d\d(?::\d\d)?(?: ?[AP]M)?)?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(?:\d\d|\d{4})" + _CLOCK)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAMED = re.compile(
    rf"\d{{1,2}}[- ]?{_MONTH}[- ]?(?:\d\d|\d{{4}})|{_MONTH}(?: \d{{1,2}},)?[- ]\d{{4}}", re.I
)


def read_dates(text: pd.Series, order: str | None, insist: bool) -> pd.Series | None:
    """The dates that the cells spell, or None if they are other text.

    If day and month cannot be told apart, that is refused if we `insist`, and else gives None.
    """
    distinct, day_first = list(text.unique()), False
    if all(map(_YEAR_LAST.fullmatch, distinct)):
        orders = _orders(distinct, order)
        if len(orders) != 1:
            if insist:
                raise _unclear(text, order, bool(orders))
            return None
        day_first = orders == ["dmy"]
    elif not all(_YEAR_FIRST.fullmatch(cell) or _MONTH_NAMED.fullmatch(cell) for cell in distinct):
        return None
    dates = pd.to_datetime(distinct, format="mixed", dayfirst=day_first, errors="coerce")
    if dates.hasnans:
        return None
    return pd.Series(dates[pd.Index(distinct).get_indexer(text)], text.index)


def from_serials(time: pd.Series, convert: bool, notes: Notes) -> pd.Series:
    """Numbers that count days as a spreadsheet does, as dates if we are told to `convert`."""
    days = np.unique(time.dropna().to_numpy(float))
    if convert:
        if not np.all((days > 60) & (days < 100_000)):
            raise DataError(f"{time.name!r} does not hold a spreadsheet's days. Leave out --dates.")
        return pd.to_datetime(time, unit="D", origin="1899-12-30")
    if len(days) > 1 and days[0] > 10_000 and days[-1] < 100_000 and np.diff(days).min() >= 7:
        notes.append(
            f"{time.name!r} was read as period numbers. If these are a spreadsheet's dates, pass "
            "--dates serial."
        )
    return time


def _orders(cells: list[str], given: str | None) -> list[str]:
    """The orders of day and month that fit every cell and give different dates."""
    parts = [match for match in map(_YEAR_LAST.fullmatch, cells) if match]
    months = {"dmy": [int(part[3]) for part in parts], "mdy": [int(part[1]) for part in parts]}
    orders = [
        order for order in months if max(months[order]) <= 12 and given in (None, "serial", order)
    ]
    # Nobody writes the month first with points.
    evident = months["dmy"] == months["mdy"] or parts[0][2] == "."
    return orders[:1] if evident else orders


def _unclear(text: pd.Series, given: str | None, either: bool) -> DataError:
    if either:
        return DataError(
            f"The dates in {text.name!r}, such as {text.iloc[-1]!r}, could have the day or the "
            "month first. Pass --dates dmy or --dates mdy."
        )
    cause = f"do not fit --dates {given}" if given else "mix day first and month first"
    return DataError(f"The dates in {text.name!r} {cause}. Write them as in 2024-01-31.")
