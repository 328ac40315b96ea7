"""Turning a time column into numbers, so that gaps in time stay gaps."""

import datetime

import numpy as np
import pandas as pd

from jaxpanel.data.frame import plain
from jaxpanel.data.packed_times import unclear, unpack
from jaxpanel.data.spelled_times import Periods, spelled_dates, spelled_periods
from jaxpanel.errors import DataError, listing

_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|[-+]\d\d(?::?\d\d)?)$"


def period_numbers(time: pd.Series) -> np.ndarray:
    """Years and period numbers as they are; other times as periods at their evident frequency."""
    if isinstance(time.dtype, pd.CategoricalDtype):
        try:
            return period_numbers(pd.Series(np.asarray(time), name=time.name))
        except DataError:
            # Positions would close the gaps between calendar periods.
            if time.cat.ordered and spelled_periods(list(map(str, time.unique()))) is None:
                return time.cat.codes.to_numpy(float)
            raise
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.array.asi8.astype(float)
    if time.dtype.kind in "biuf":
        return _from_numbers(time)
    if time.dtype.kind == "M":
        dates = pd.DatetimeIndex(time)
        universal = dates.tz_convert(None) if dates.tz else dates
        return _from_clocks(dates.tz_localize(None), universal, time.name)
    positions, distinct = pd.factorize(time, use_na_sentinel=False)
    return _from_labels(pd.Series(distinct, name=time.name))[positions]


def on_calendar(own: pd.Series, other: pd.Series) -> np.ndarray:
    """The `other` times, on the scale that `period_numbers` gives a fit's `own`."""
    if (plain(own).dtype.kind in "iuf") != (plain(other).dtype.kind in "iuf"):
        raise DataError(
            f"time {own.name!r} was {own.dtype} in the fit, but is {other.dtype} here. "
            "Give it in the same form."
        )
    own = own.drop_duplicates()
    both = period_numbers(pd.concat([own, other], ignore_index=True).rename(own.name))
    # New dates can change the evident frequency, which rescales the numbers.
    before, after = period_numbers(own), both[: len(own)]
    scale = np.ptp(before) / np.ptp(after) if np.ptp(after) else 1.0
    numbers = before[0] + (both - after[0]) * scale
    if not np.allclose(numbers[: len(before)], before, 1e-9, 1e-6):
        raise DataError(
            f"time {own.name!r} has values that are not on the calendar of the fit: "
            f"{listing(other[~other.isin(own)].unique())}. Give them in the same form."
        )
    return numbers[len(before) :]


def whole_periods(numbers: np.ndarray, name: object) -> np.ndarray:
    """Period numbers with a step of one. Times such as 2001.25 count their smallest gap as one."""
    if np.all(numbers == np.rint(numbers)):
        return numbers
    distinct, positions = np.unique(numbers, return_inverse=True)
    gaps = np.diff(distinct)
    steps = gaps / np.mean(gaps[gaps < 1.2 * gaps.min()]) if len(gaps) else gaps
    if np.any(np.abs(steps - np.rint(steps)) > 0.15):
        raise DataError(
            f"time {name!r} has no evident step ({listing(distinct)}), so its lags are not "
            "defined. Give whole period numbers or dates."
        )
    return np.cumsum([0.0, *np.rint(steps)])[positions]


def check_one_row_each(entity: pd.Series, time: pd.Series, units: np.ndarray) -> None:
    """Refuse a repeated pair of `entity`, which `units` numbers, and `time`."""
    periods, distinct = pd.factorize(time)
    cells = pd.Index(units * len(distinct) + periods)
    if not cells.is_unique:
        repeated = cells.duplicated()
        pairs = pd.DataFrame({0: entity[repeated], 1: time[repeated]}).drop_duplicates()
        raise DataError(
            f"Each ({entity.name}, {time.name}) pair must occur once, but these repeat: "
            f"{listing(pairs.itertuples(index=False, name=None))}. Remove the duplicates, or leave "
            "out time= if a unit can have several rows in a period."
        )


def _from_numbers(time: pd.Series) -> np.ndarray:
    values = time.to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).all():
        raise DataError(f"time {time.name!r} has values that are not finite. Remove those rows.")
    positions, distinct = pd.factorize(values, sort=True)
    times = unpack(distinct, time.name)
    if isinstance(times, Periods):
        return _from_periods(times, distinct, time.name)[positions]
    return values if times is None else _from_dates(times, time.name)[positions]


def _from_labels(labels: pd.Series) -> np.ndarray:
    name, text = labels.name, labels.astype(object).map(str).str.strip()
    if (periods := spelled_periods(list(text))) is not None:
        return _from_periods(periods, list(text), name)
    if (dates := spelled_dates(text)) is not None:
        return _from_dates(dates, name)
    local = text.str.replace(_OFFSET, r"\1", regex=True)
    if local.equals(text) and (numbers := plain(labels)).dtype.kind in "biuf":
        return _from_numbers(numbers)
    instants = pd.to_datetime(list(text), format="ISO8601", errors="coerce", utc=True)
    if instants.hasnans:
        raise DataError(
            f"time {name!r} holds text with no evident order or spacing "
            f"({listing(text[instants.isna()])}). Give period numbers, or dates converted "
            "with pd.to_datetime."
        )
    shown = pd.to_datetime(list(local), format="ISO8601", utc=True)
    return _from_clocks(shown.tz_convert(None), instants.tz_convert(None), name)


def _from_periods(periods: Periods, given: np.ndarray | list[str], name: object) -> np.ndarray:
    years, parts, per_year = periods
    if per_year == 1:
        return years.astype(float)
    if per_year == 12:
        return _from_months(years * 12 + parts - 1)
    numbers = (years - 1970.0) * min(per_year, 52) + parts - 1
    if per_year == 53:
        spanned = range(years.min(), years.max() + 1)
        long = [year for year in spanned if datetime.date(year, 12, 28).isocalendar().week == 53]
        seen = set(years[parts == 53])
        # Unless the labels are ISO's own, an absent week 53 may be a gap or may not exist.
        iso = seen or all("-W" in str(label) for label in given)
        if not seen <= set(long) or not (iso or set(long) <= {years.max()}):
            raise unclear(name, given, "weeks in years that could have 52 or 53 of them")
        numbers += np.searchsorted(long, years)
    return numbers


def _from_months(months: np.ndarray) -> np.ndarray:
    spacing = np.gcd.reduce(months - months.min())
    step = next(length for length in (12, 6, 3, 1) if spacing % length == 0)
    return (months // step).astype(float)


def _from_clocks(local: pd.DatetimeIndex, universal: pd.DatetimeIndex, name: object) -> np.ndarray:
    """Across a clock change, days are even by the local clock and hours by the universal one."""

    def step(dates: pd.DatetimeIndex) -> int:
        day = pd.Timedelta(days=1) // pd.Timedelta(1, dates.unit)
        return np.gcd.reduce(np.diff(dates.unique().asi8), initial=day)

    changed = (local - universal).nunique() > 1
    if changed and (local.nunique() < universal.nunique() or step(local) <= step(universal)):
        return _from_dates(universal, name)
    return _from_dates(local, name)


def _from_dates(dates: pd.DatetimeIndex, name: object) -> np.ndarray:
    positions, distinct = pd.factorize(dates, sort=True)
    if len(distinct) == 1:
        return np.zeros(len(dates))
    months = np.asarray(distinct.year * 12 + distinct.month - 1)
    to_end = np.asarray(distinct.days_in_month - distinct.day)
    # A few days' play allows for first or last business days.
    if np.all(np.diff(months) > 0) and min(np.ptp(distinct.day), np.ptp(to_end)) <= 3:
        return _from_months(months)[positions]
    days = distinct.to_numpy("datetime64[D]")
    if distinct.is_normalized and np.is_busday(days).all() and np.diff(days).min().astype(int) == 1:
        # Daily data that never fall on a weekend are business days.
        return np.busday_count(days[0], days)[positions].astype(float)
    ticks = distinct.asi8 - distinct.asi8[0]
    gaps = np.diff(ticks)
    if np.any(gaps % gaps.min()):
        raise DataError(
            f"The dates in {name!r} have no evident frequency "
            f"({listing(distinct.astype(str))}). Give period numbers, or round the dates with "
            ".dt.to_period('Y'), 'Q', 'M' or 'D'."
        )
    return (ticks // gaps.min())[positions].astype(float)
