"""Dates written as text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.files.request import Format
from jaxpanel.data.spelled_times import CLOCK, MONTH, spelled_dates
from jaxpanel.errors import DataError, Notes

# Dates that leave open their order, their century or both.
_OPEN = re.compile(
    rf"(\d\d?)(?:[-/.](\d\d?)[-/.]|[- ]?({MONTH})[- ]?)(\d\d(?:\d\d)?)({CLOCK})", re.I
)


def read_dates(text: pd.Series, format: Format, notes: Notes) -> pd.Series | None:
    """The dates that the cells spell, or None for other text. Unclear dates are refused."""
    distinct = list(text.unique())
    dates = spelled_dates(distinct)
    if dates is None and all(map(_OPEN.fullmatch, distinct)):
        dates = _settle(distinct, text.name, format, notes)
    if dates is None:
        return None
    return pd.Series(dates[pd.Index(distinct).get_indexer(text)], text.index)


def from_serials(time: pd.Series, format: Format, notes: Notes) -> pd.Series:
    """Numbers that count days as a spreadsheet does, as dates if we are told so."""
    days = np.unique(time.dropna().to_numpy(float))
    if format.dates == "serial":
        if not np.all((days > 60) & (days < 100_000)):
            raise DataError(
                f"{time.name!r} does not hold a spreadsheet's days. Leave out "
                f"{format.option('dates')}."
            )
        return pd.to_datetime(time, unit="D", origin="1899-12-30")
    if len(days) > 1 and days[0] > 10_000 and days[-1] < 100_000 and np.diff(days).min() >= 7:
        notes.append(
            f"{time.name!r} was read as period numbers. If these are a spreadsheet's dates, pass "
            f"{format.option('dates', 'serial')}."
        )
    return time


def _settle(cells: list[str], name: object, format: Format, notes: Notes) -> pd.DatetimeIndex:
    """The dates in the order of day, month and year that is given, or that alone fits them."""
    matches = [match for match in map(_OPEN.fullmatch, cells) if match]
    first, second, third, clocks = zip(
        *((match[1], match[2] or match[3], match[4], match[5]) for match in matches), strict=True
    )
    orders = {
        "dmy": (third, second, first),
        "mdy": (third, first, second),
        "ymd": (first, second, third),
    }
    given = format.dates if format.dates in orders else None
    named = any(match[3] for match in matches)
    if named and given != "ymd":
        given = "dmy"
    readings = {
        order: dates
        for order, parts in orders.items()
        if given in (None, order) and (dates := _dates(*parts, clocks)) is not None
    }
    # Nobody writes the month first with points.
    if "dmy" in readings and (first == second or "." in cells[0][:3]):
        readings.pop("mdy", None)
    # The year seldom comes first, so that is in question only if the dates are then much denser.
    spans = {order: _steps_spanned(dates) for order, dates in readings.items()}
    year_first = spans.pop("ymd", 0.0)
    if any(span < 1.5 * year_first for span in spans.values()):
        del readings["ymd"]
    if len(readings) != 1 or ("ymd" in readings and given is None):
        raise _unclear(cells[-1], name, list(readings), format)
    ((order, dates),) = readings.items()
    if short := [int(year) for year in orders[order][0] if len(year) == 2]:
        _check_century(short, dates, name, notes)
    return dates


def _dates(
    years: Sequence[str], months: Sequence[str], days: Sequence[str], clocks: Sequence[str]
) -> pd.DatetimeIndex | None:
    short = [int(year) for year in years if len(year) == 2]
    # The years end before the longest gap among them, and no later than 2049.
    last = np.unique(short)[_gaps(short).argmax()] if short else 0
    century = 2000 if last < 50 else 1900
    full = [y if len(y) != 2 else century + int(y) - 100 * (int(y) > last) for y in years]
    if any(month.isdigit() and int(month) > 12 for month in months):
        return None  # which pandas would take for the day
    return spelled_dates(
        f"{year}-{month}-{day}{clock}" if month.isdigit() else f"{day} {month} {year}{clock}"
        for year, month, day, clock in zip(full, months, days, clocks, strict=True)
    )


def _gaps(years: list[int]) -> np.ndarray:
    """The gap after each distinct two-digit year, round the century."""
    distinct = np.unique(years)
    return np.diff(distinct, append=distinct[0] + 100)


def _check_century(years: list[int], dates: pd.DatetimeIndex, name: object, notes: Notes) -> None:
    *_, second, longest = np.sort([0, *_gaps(years)])
    span = " to ".join(dict.fromkeys(str(date.year) for date in (dates.min(), dates.max())))
    if longest <= 50 and longest < 2 * second:
        raise DataError(
            f"The years in {name!r} have two digits, and could run from {span} or in another "
            "order. Write them with four digits."
        )
    notes.append(f"The two-digit years in {name!r} were read as {span}.")


def _steps_spanned(dates: pd.DatetimeIndex) -> float:
    gaps = np.diff(np.unique(dates.to_numpy("M8[D]")).astype(int))
    return gaps.sum() / gaps.min() if len(gaps) else 1.0


def _unclear(cell: str, name: object, orders: list[str], format: Format) -> DataError:
    if orders:
        return DataError(
            f"The dates in {name!r}, such as {cell!r}, do not show the order of day, month and "
            f"year. Pass {' or '.join(format.option('dates', order) for order in orders)}."
        )
    cause = "mix day first and month first, or are not in the calendar"
    if format.dates:
        cause = f"do not fit {format.option('dates', format.dates)}"
    return DataError(f"The dates in {name!r} {cause}. Write them as in 2024-01-31.")
