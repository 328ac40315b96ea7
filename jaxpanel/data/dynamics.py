"""Noticing a regressor that was made from the outcome of another period."""

import contextlib

import numpy as np
import pandas as pd

from jaxpanel.data.periods import period_numbers, whole_periods
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, Notes

# Lags are sought among this many rows at most.
_ROWS = 4_000
# A first look at this many rows rules out nearly every column.
_SCREEN = 100
_DISTANCES = (1, 2, 3, 4, -1)
# With fewer rows than this away from its commonest value, a column could agree by chance.
_LEAST_EVIDENCE = 10
_INITIAL = "effects='random' with initial({outcome}) and mundlak=True"
_CORRECTION = "effects='fixed' with bias_correction='analytical' and bandwidth=1 or 2"
_HARM = {
    "random": "The estimates are biased unless each unit's first outcome is a regressor too. Add "
    "initial({outcome}), and pass mundlak=True.",
    "conditional": "Removing the unit effects then leaves a bias of order 1/T. In a likelihood "
    f"model use {_CORRECTION}, or {_INITIAL}.",
    "averaged": "The estimates are then biased, unless working='independent'.",
    "fixed": "That adds a bias of order 1/T. Pass bias_correction='analytical' with bandwidth=1 "
    "or 2.",
    "corrected": "This bias correction assumes it is, and may move the estimates the wrong way. "
    "Pass bias_correction='analytical' with bandwidth=1 or 2.",
}
_LATER = "It holds a later outcome, which no estimator here allows for. Leave it out."


def has_lagged_outcome(sample: Sample) -> bool:
    """Whether the formula asks for a regressor that is made from earlier outcomes."""
    return any(own.shift.function != "initial" for own in sample.from_outcome.values())


def caution_lags(
    sample: Sample,
    y: np.ndarray,
    used: np.ndarray,
    kind: str,
    notes: Notes,
    units: np.ndarray | None = None,
    bandwidth: int = 0,
) -> bool:
    """Caution about each lagged outcome that this `kind` of fit does not allow for.

    Returns whether there is any lagged outcome. The kind is "pooled", a key of `_HARM`, or
    "dynamic" for a correction that allows for lags, up to any `bandwidth`. `units` replace the
    sample's own.
    """
    written = {n: own for n, own in sample.from_outcome.items() if own.shift.function != "initial"}
    outcome = sample.outcome.name
    if kind == "pooled":
        if written:
            notes.append(
                f"If units differ in ways that last, {next(iter(written))} picks that up too. To "
                f"tell the two apart, use {_INITIAL.format(outcome=outcome)}."
            )
        return bool(written)
    found, has_initial = _lagged_outcomes(sample, y, used, sample.units if units is None else units)
    found |= {name: own.uses("lead") for name, own in written.items()}
    has_initial |= len(written) < len(sample.from_outcome)
    allowed = kind == "dynamic" or (kind == "random" and has_initial)
    for name, is_later in found.items():
        if is_later or not allowed:
            notes.caution(
                f"{name!r} is made from the outcome of another period, as a lag is, so it is not "
                f"strictly exogenous. {_LATER if is_later else _HARM[kind].format(outcome=outcome)}"
            )
    if written and allowed and kind == "random" and not _start_together(sample, used):
        notes.append(
            "Units start at different dates or have gaps, so one equation for the effect given "
            "the first outcome is only an approximation."
        )
    for name, own in written.items():
        if 0 < bandwidth < own.reach:
            notes.caution(
                f"{name} looks back further than bandwidth={bandwidth}, so the correction misses "
                f"its bias and may add to it. Pass bandwidth={own.reach} or more."
            )
    return bool(found)


def _start_together(sample: Sample, used: np.ndarray) -> bool:
    """Whether all units start in one period, and none skips any."""
    periods, units = whole_periods(sample.periods("A lag"), sample.roles.time), sample.units[used]
    since = periods[used] - periods[used].min()
    return bool(np.all(since < np.bincount(units)[units]))


def _lagged_outcomes(
    sample: Sample, y: np.ndarray, used: np.ndarray, groups: np.ndarray
) -> tuple[dict[str, bool], bool]:
    """The variables that rise or fall with, and only with, the unit's outcome some periods away.

    That covers a lag under any name, coding or increasing transformation. Without a time column,
    the order of the rows stands for time. Each name comes with whether that outcome is a later one.
    Also returns whether a lag's first value in each unit is a variable too.
    """
    rows = np.flatnonzero(used)
    rows = rows[np.cumsum(np.bincount(groups[rows]))[groups[rows]] <= _ROWS]
    rows = rows if len(rows) else np.flatnonzero(used)[:_ROWS]
    clock = sample.positions[rows].astype(float)
    if (time := sample.role("time")) is not None:
        with contextlib.suppress(DataError):
            clock = period_numbers(time.take(rows))
    order = np.lexsort([clock, groups[rows]])
    rows, clock, units = rows[order], clock[order], groups[rows[order]]
    steps, counts = np.unique(np.diff(clock)[np.diff(units) == 0], return_counts=True)
    names = list(dict.fromkeys(name for terms in sample.terms.values() for name in terms.variables))
    if not len(steps) or not names:
        return {}, False
    values = np.stack([_numbers(sample.frame[name], rows) for name in names])
    found = np.zeros(len(names), bool)
    for distance in _DISTANCES:
        earlier = found.copy()  # the last distance is the one that looks ahead
        now = np.arange(max(distance, 0), len(rows) + min(distance, 0))
        apart = np.isclose(clock[now] - clock[now - distance], distance * steps[counts.argmax()])
        now = now[apart & (units[now] == units[now - distance])]
        now = now[np.argsort(y[rows[now - distance]], kind="stable")]
        then = y[rows[now - distance]]
        found |= _follows(values, now, then)
        if time is None:
            # Rows that were removed after the lag was made leave gaps that nothing shows.
            few = _few(now)
            for j in np.flatnonzero(np.any(values[:, now[few]] == then[few], axis=1)):
                late, present = (np.sum(values[j, now] != other) for other in (then, y[rows[now]]))
                found[j] |= late < 0.15 * len(now) and 4 * late + _LEAST_EVIDENCE < present
    if not found.any():
        return {}, False
    # A column that only tracks the unit's level follows the present outcome as well.
    present = np.argsort(y[rows], kind="stable")
    found &= ~_follows(values, present, y[rows[present]])
    firsts = values[found][:, np.searchsorted(units, units)]
    has_initial = any(_follows(values, np.argsort(v), np.sort(v)).any() for v in firsts)
    return {names[j]: not earlier[j] for j in np.flatnonzero(found)}, has_initial


def _numbers(values: pd.Series, rows: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.to_numpy()[rows].astype(float)
    return pd.factorize(values.take(rows), sort=True)[0].astype(float)


def _few(cells: np.ndarray) -> slice:
    return slice(None, None, len(cells) // _SCREEN + 1)


def _follows(values: np.ndarray, cells: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Which rows of `values`, at `cells`, are monotone in `rising` and vary enough to show it."""

    def monotone(values: np.ndarray, rising: np.ndarray) -> np.ndarray:
        changes, tied = np.diff(values), np.diff(rising) == 0
        one_way = np.all(changes >= 0, axis=-1) | np.all(changes <= 0, axis=-1)
        return one_way & ~changes[..., tied].any(axis=-1)

    few = _few(cells)
    follows = monotone(values[:, cells[few]], rising[few])
    for j in np.flatnonzero(follows):
        commonest = np.unique(values[j, cells], return_counts=True)[1].max(initial=0)
        varies = len(rising) - commonest >= _LEAST_EVIDENCE
        follows[j] = varies and monotone(values[j, cells], rising)
    return follows
