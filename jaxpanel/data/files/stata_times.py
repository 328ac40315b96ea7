"""Stata's times, which are numbers counted from 1960 in the unit of their display format."""

import re

import numpy as np
import pandas as pd

_EPOCH = np.datetime64("1960-01-01", "ms")
_PER_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}
# %tC counts the leap second that came before each of these months.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "M8[ms]",
)


def as_time(numbers: pd.Series, display: str, label_periods: bool) -> pd.Series:
    """Days and clock times as dates, and if asked periods as Stata shows them, such as 2019m9."""
    match = re.match(r"%-?(?:t([cCdwmqh])|d)", display)
    if match is None or numbers.dtype.kind not in "iuf":
        return numbers
    unit, whole = match[1] or "d", np.floor(numbers.astype(float))
    if unit in _PER_YEAR:
        if not label_periods:
            return numbers
        codes, distinct = pd.factorize(whole, sort=True)
        periods = (divmod(int(number), _PER_YEAR[unit]) for number in distinct)
        levels = pd.Index([f"{1960 + year}{unit}{part + 1}" for year, part in periods])
        return pd.Series(pd.Categorical.from_codes(codes, levels, True), numbers.index)
    elapsed = whole.to_numpy() * (86_400_000 if unit == "d" else 1)
    dates = _EPOCH + elapsed.astype("m8[ms]")
    if unit == "C":
        second = np.timedelta64(1, "s")
        ends = np.sort(_LEAPS) + second * np.arange(1, len(_LEAPS) + 1)
        dates -= second * np.searchsorted(ends, dates, "right")
    return pd.Series(dates, numbers.index)
