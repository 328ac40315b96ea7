"""A study's summary as a table for a paper."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.errors import check_choice
from jaxpanel.tables import Table, TextRow, fixed

_HEADINGS = {
    "truth": "Truth",
    "mean": "Mean",
    "bias": "Bias",
    "sd": "SD",
    "rmse": "RMSE",
    "median": "Median",
    "median_error": "Median error",
    "median_abs_error": "Median abs. error",
    "mean_se": "Mean SE",
    "coverage": "Coverage",
    "rejection": "Rejection",
    "reps": "Replications",
    "used": "Used",
    "failed": "Failed",
    "inaccurate": "Inaccurate",
    "no_interval": "No interval",
}
_NOTE_WIDTH = 90

Label = tuple[str, ...]


class TableOptions(NamedTuple):
    statistics: Sequence[str]
    across: str | None
    mcse: bool
    decimals: int


def table(
    summary: pd.DataFrame, dimensions: int, options: TableOptions, title: str, notes: Sequence[str]
) -> Table:
    """A section for each cell, whose `dimensions` are the outer levels of the index."""
    names = [str(name) for name in summary.index.names]
    for statistic in options.statistics:
        check_choice("statistics", statistic, list(summary.columns))
    check_choice("across", options.across, [None, *names])
    stubs = [name for name in names if name != options.across]
    outer = len([name for name in names[:dimensions] if name != options.across])

    records: dict[Label, dict[str, Any]] = {}
    for key, record in zip(summary.index, summary.to_dict("records"), strict=True):
        labels = dict(zip(names, map(str, key if len(names) > 1 else [key]), strict=True))
        group = "" if options.across is None else labels.pop(options.across)
        records.setdefault(tuple(labels.values()), {})[group] = record
    groups = list(dict.fromkeys(group for row in records.values() for group in row))

    sections: dict[Label, list[TextRow]] = {}
    previous: dict[Label, Label] = {}
    for label, row in records.items():
        cell = label[:outer]
        lines = _lines([row.get(group, {}) for group in groups], options)
        starts = [_unrepeated(label, previous.get(cell, ())), [""] * len(stubs)]
        sections.setdefault(cell, []).extend(a + b for a, b in zip(starts, lines, strict=False))
        previous[cell] = label
    wrapped = [line for note in notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    header = _header(stubs, outer, groups, options)
    return Table(header, list(sections.values()), len(stubs), title, wrapped)


def _header(
    stubs: list[str], outer: int, groups: list[str], options: TableOptions
) -> list[TextRow]:
    headings = [_HEADINGS.get(name, name) for name in options.statistics]
    last = [*stubs[:outer], *(name.capitalize() for name in stubs[outer:]), *headings * len(groups)]
    if options.across is None:
        return [last]
    prefix = "" if options.across in ("estimator", "parameter") else f"{options.across}="
    spans = ([prefix + group] + [""] * (len(headings) - 1) for group in groups)
    return [[*[""] * len(stubs), *itertools.chain.from_iterable(spans)], last]


def _lines(records: list[dict[str, Any]], options: TableOptions) -> list[list[str]]:
    """A line of figures and, if any has one, a line of Monte Carlo standard errors."""
    figures, errors = [], []
    for record, name in itertools.product(records, options.statistics):
        value, error = record.get(name), record.get(f"{name}_mcse")
        figures.append("" if value is None else _figure(value, options.decimals))
        errors.append("" if pd.isna(error) else f"({_figure(error, options.decimals)})")
    return [figures, errors] if options.mcse and any(errors) else [figures]


def _figure(value: Any, decimals: int) -> str:
    if isinstance(value, int):
        return str(value)
    if abs(value) >= 1e6:
        return f"{value:.2e}"
    return fixed(round(value, decimals) + 0.0, decimals)  # Adding zero drops the sign of -0.000.


def _unrepeated(label: Label, previous: Label) -> list[str]:
    """`label`, blank where it begins as the row above does."""
    return ["" if label[: j + 1] == previous[: j + 1] else text for j, text in enumerate(label)]
