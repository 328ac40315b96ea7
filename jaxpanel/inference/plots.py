"""The plots that results share. matplotlib is imported only when one is drawn."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_MOST_LABELS = 25


def panels(count: int, across: int, size: tuple[float, float], **options: Any) -> np.ndarray:
    """`count` axes in rows of `across`, on a new figure. `options` go to `pyplot.subplots`."""
    import matplotlib.pyplot as plt

    shape = math.ceil(count / across), across
    _, grid = plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained", **options)
    for ax in grid.flat[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in grid.flat[count:]:
        ax.remove()
    return grid.ravel()[:count]


def axes(ax: Any = None, height: float = 3.6) -> Any:
    """`ax`, or the axes of a new figure."""
    return panels(1, 1, (6, height))[0] if ax is None else ax


def literal(text: Any) -> str:
    """A user's text, safe from matplotlib's math parser."""
    return str(text).replace("$", r"\$")


def plot_intervals(table: pd.DataFrame, label: str, ax: Any = None) -> Any:
    """A point and an interval for each row of a frame like `tidy()`."""
    ax = axes(ax, 1.2 + 0.35 * len(table))
    rows = range(len(table))
    ax.axvline(0, color="0.7", linewidth=1)
    ax.hlines(rows, table["conf_low"], table["conf_high"], color="C0")
    ax.plot(table["estimate"], rows, "o", color="C0")
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set(xlabel=literal(label), ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_along(table: pd.DataFrame, label: str, ax: Any = None) -> Any:
    """The rows of a frame like `tidy()` along its index. A row with no interval is drawn hollow."""
    ax, index = axes(ax), table.index
    gaps = np.diff(index) if index.dtype.kind in "iuf" else np.zeros(0)
    # A code such as −1000 for the never treated would squeeze the rest together.
    to_scale = len(gaps) > 0 and gaps.mean() <= 5 * gaps.min()
    x = index.to_numpy() if to_scale else np.arange(len(index))
    reference = table["conf_low"].isna().to_numpy()
    ax.axhline(0, color="0.7", linewidth=1)
    ax.vlines(x, table["conf_low"], table["conf_high"], color="C0")
    ax.plot(x[~reference], table["estimate"][~reference], "o", color="C0")
    ax.plot(x[reference], table["estimate"][reference], "o", color="C0", markerfacecolor="white")
    few = slice(None, None, len(x) // 13 + 1)
    ax.set_xticks(x[few], [literal(level).removesuffix(" 00:00:00") for level in index[few]])
    ax.set(xlabel=literal(index.name), ylabel=label)
    return ax


def plot_caterpillars(tables: Mapping[str, pd.DataFrame], label: str, ax: Any = None) -> Any:
    """The rows of each frame like `tidy()` in the order of their estimates, on axes of its own.

    Returns the axes, or an array of them if there are several frames.
    """
    if ax is None and len(tables) > 1:
        across = min(len(tables), 3)
        ax = panels(len(tables), across, (3.4 * across, 3.6 * math.ceil(len(tables) / across)))
    ax = axes(ax)
    for own, (title, table) in zip(np.ravel(ax), tables.items(), strict=True):
        table = table.dropna(subset="estimate").sort_values("estimate")
        ranks, is_few = np.arange(1, len(table) + 1), len(table) <= _MOST_LABELS
        own.axvline(0, color="0.5", linewidth=1)
        own.hlines(ranks, table["conf_low"], table["conf_high"], color="C0", alpha=0.35, lw=1)
        own.plot(table["estimate"], ranks, "o", color="C0", markersize=4 if is_few else 1.5)
        if is_few:
            keys = (key if isinstance(key, tuple) else (key,) for key in table.index)
            own.set_yticks(ranks, [literal("/".join(map(str, key))) for key in keys], size="small")
        own.set(title=literal(title), xlabel=label, ylabel=None if is_few else "Rank")
    return ax


def plot_band(x: Any, table: pd.DataFrame, ax: Any = None, label: str | None = None) -> Any:
    """A curve with its pointwise band, from a frame like `tidy()`."""
    ax = axes(ax)
    (line,) = ax.plot(x, table["estimate"], label=label and literal(label))
    low, high = table["conf_low"], table["conf_high"]
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return ax


def _described(levels: Sequence[str], key: Any) -> str:
    """A row of a table of margins, as in 'x, g = a'."""
    variable, *values = key if isinstance(key, tuple) else (key,)
    settings = (f"{name} = {value}" for name, value in zip(levels[1:], values, strict=True))
    return ", ".join([variable, *settings])


def _with_legend(ax: Any) -> Any:
    """More than two entries would cover the intervals, so they go beside the axes."""
    is_long = len(ax.get_legend_handles_labels()[0]) > 2
    ax.legend(frameon=False, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_long else {}))
    return ax


def _plot_by_level(table: pd.DataFrame, label: str, ax: Any) -> Any:
    """Each variable's margins in a colour of its own, along the levels of the outcome."""
    ax, others = axes(ax), table.index.droplevel(table.index.nlevels - 1)
    keys, levels = others.unique(), table.index.get_level_values(table.index.nlevels - 1).unique()
    ax.axhline(0, color="0.7", linewidth=1)
    for j, key in enumerate(keys):
        own = table[others.isin([key])]
        x = np.arange(len(levels)) + (j - (len(keys) - 1) / 2) * min(0.15, 0.7 / len(keys))
        (line,) = ax.plot(x, own["estimate"], "o", label=literal(_described(others.names, key)))
        ax.vlines(x, own["conf_low"], own["conf_high"], color=line.get_color())
    ax.set_xticks(range(len(levels)), [literal(level) for level in levels])
    ax.set(xlabel="Level of the outcome", ylabel=label)
    return _with_legend(ax)


def plot_margins(table: pd.DataFrame, ax: Any = None, by_level: bool = False) -> Any:
    """A table of margins: intervals by variable, or curves along an `at` or `by` variable.

    If it is `by_level`, its index ends with the levels of the outcome.
    """
    label = f"Margin ({table.columns.name or 'mean'})"
    index = table.index
    settings = range(1, index.nlevels - by_level)
    numeric = [j for j in settings if index.levels[j].dtype.kind in "iuf"]
    if by_level and not numeric:
        return _plot_by_level(table, label, ax)
    if not numeric:
        labels = [_described(index.names, key) for key in index]
        return plot_intervals(table.set_axis(labels), label, ax)
    place = max(numeric, key=lambda j: len(index.levels[j]))
    ax, along = axes(ax), index.get_level_values(place)
    ax.axhline(0, color="0.7", linewidth=1)
    others = index.droplevel(place)
    for key in others.unique():
        rows = others.isin([key])
        plot_band(along[rows], table[rows], ax, _described(others.names, key))
    ax.set(xlabel=literal(along.name), ylabel=label)
    return _with_legend(ax)
