"""Calendar times packed into numbers, such as 201912, 20194, 2019.4 and 20191231.

Their steps are uneven: 201912 to 202001 is one month, and not 89 periods.
"""

import re

import numpy as np
import pandas as pd

from jaxpanel.data.spelled_times import Periods
from jaxpanel.errors import DataError, listing

_YEAR = r"(?:1[89]|2[01])\d\d"
_DATES = {7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# These could be plain numbers or one another, so they are noticed but never read.
_DOUBTFUL = [
    ("%y%m%d", 6, r"\d{6}"),
    ("%m%Y", 6, rf"\d\d?{_YEAR}"),
    ("%d%m%Y", 8, rf"\d{{3,4}}{_YEAR}"),
    ("%m%d%Y", 8, rf"\d{{3,4}}{_YEAR}"),
]


def unpack(values: np.ndarray, name: object) -> Periods | pd.DatetimeIndex | None:
    """What the sorted, distinct `values` stand for; None if they are years or period numbers."""
    if len(values) < 2 or values[0] < 0:
        return None
    if np.any(values % 1):
        return _from_decimals(values, name)
    if values[-1] < 10_000:
        _check_short_years(values, name)
        return None
    codes = pd.Series([f"{value:.0f}" for value in values])
    if codes.str.match(_YEAR).all():
        widths = set(codes.str.len())
        if widths <= {5, 6}:
            years, parts = codes.str[:4].to_numpy(int), codes.str[4:].to_numpy(int)
            if widths == {6} and np.all(parts == (years + 1) % 100):  # 201920 is 2019/20
                return Periods(years, np.ones_like(years), 1)
            # Five digits may also count days, but then few of them end in 1 to 4.
            quarters = set(parts) <= {1, 2, 3, 4} and np.diff(values).min() <= 13
            if quarters if widths == {5} else parts.max() <= 53:
                return _periods(years, parts, widths == {5}, values, name)
        elif len(widths) == 1 and (format := _DATES.get(widths.pop())):
            dates = pd.to_datetime(list(codes), format=format, errors="coerce")
            if not dates.hasnans:
                return dates
    _check_doubtful(codes, values, name)
    return None


def unclear(name: object, values: np.ndarray | list[str], what: str) -> DataError:
    return DataError(
        f"time {name!r} ({listing(values, 6)}) looks like {what}, so its spacing is unclear. Give "
        "dates, periods such as 2019h2, 2019q4, 2019m12 or 2019w52, or period numbers from 1."
    )


def _from_decimals(values: np.ndarray, name: object) -> Periods | None:
    """2019.4 and 2019.12 are codes, whereas 2019.25 and 2019.917 are fractions of a year."""
    hundredths = np.round(values * 100)
    # The margin is the rounding of single precision.
    if values[0] < 1800 or values[-1] >= 2200 or np.abs(values * 100 - hundredths).max() > 0.02:
        return None
    years, parts = np.divmod(hundredths.astype(int), 100)
    tenths = parts % 10 == 0
    if parts.min() == 0 or not np.any(parts % 25):
        return None
    if tenths.all():
        return _periods(years, parts // 10, True, values, name) if parts.max() <= 40 else None
    if set(parts[~tenths]) <= {11, 12} and parts.max() > 12:
        raise unclear(name, values, "months after a point, where 2019.1 is January or October")
    return _periods(years, parts, False, values, name) if parts.max() <= 53 else None


def _periods(
    years: np.ndarray, parts: np.ndarray, one_digit: bool, values: np.ndarray, name: object
) -> Periods | None:
    """The periods, if the largest part shows how many a year has."""
    last = parts.max()
    if parts.min() > 0:
        if one_digit and last == 4:
            return Periods(years, parts, 4)
        if 4 < last <= 12:
            return Periods(years, parts, 12)
        if last >= 52:
            return Periods(years, parts, 53)
    if np.ptp(years) == 0 or np.ptp(parts) == 0:  # no step depends on the length of a year
        return None
    raise unclear(name, values, "years with parts that could be of several lengths")


def _check_short_years(values: np.ndarray, name: object) -> None:
    gaps = np.sort(np.diff(values))
    if len(gaps) < 2 or gaps[-1] <= 50:
        return
    if values[-1] < 100 and values[0] + 100 - values[-1] == gaps[0]:
        raise unclear(name, values, "two-digit years on both sides of 2000")
    months = values % 100
    if values[0] > 100 and months.min() >= 1 and months.max() == 12 == months[:-1].max():
        raise unclear(name, values, "two-digit years with months")


def _check_doubtful(codes: pd.Series, values: np.ndarray, name: object) -> None:
    """Refuse numbers that are all dates in some format, and would then be spaced otherwise."""
    for format, width, pattern in _DOUBTFUL:
        if codes.str.fullmatch(pattern).all():
            dates = pd.to_datetime(list(codes.str.zfill(width)), format=format, errors="coerce")
            pace = np.diff(dates.asi8) / np.diff(values)
            if not dates.hasnans and np.ptp(pace) > 0.05 * np.abs(pace).max():
                spelled = re.sub("%(.)", lambda m: "yyyy" if m[1] == "Y" else m[1] * 2, format)
                raise unclear(name, values, f"dates written as {spelled}")
