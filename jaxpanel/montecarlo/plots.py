"""Plots of a study's sampling distributions and coverage."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.inference.plots import panels
from jaxpanel.montecarlo.replications import Replications

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vP"
_PANELS_ACROSS = 3


def distributions(samples: Sequence[Replications], parameter: str) -> "Figure":
    cells, styles = _by_cell(samples, parameter), _styles(samples)
    across = min(len(cells), _PANELS_ACROSS)
    down = math.ceil(len(cells) / across)
    grid = panels(len(cells), across, (1.5 + 3.2 * across, 0.6 + 2.6 * down))
    handles: dict[str, Any] = {}
    for axes, (title, members) in zip(grid, cells.items(), strict=True):
        handles |= _histograms(axes, members, parameter, styles)
        axes.set_title(title, parse_math=False, fontsize="medium")
        axes.set_xlabel(f"estimate of {parameter}", parse_math=False)
    grid[0].set_ylabel("density")
    return _with_legend(grid[0].figure, handles)


def coverage(samples: Sequence[Replications], parameter: str, level: float) -> "Figure":
    import matplotlib.pyplot as plt

    cells, styles = _by_cell(samples, parameter), _styles(samples)
    height = 1.4 + len(cells) * (0.2 + 0.15 * len(styles))
    (axes,) = panels(1, 1, (6.4, height))
    handles = {}
    for place, members in enumerate(cells.values()):
        for sample in members:
            row = sample.summary(list(sample.truth).index(parameter), level, 0.0)
            if math.isnan(row["coverage"]):
                continue
            rank = styles[sample.estimator]
            handles[sample.estimator] = axes.errorbar(
                row["coverage"],
                place + 0.7 * ((rank + 0.5) / len(styles) - 0.5),
                xerr=1.96 * row["coverage_mcse"],
                color=f"C{rank}",
                marker=_MARKERS[rank % len(_MARKERS)],
                linestyle="none",
            )
    if not handles:
        plt.close(axes.figure)
        raise OptionError(
            f"There is no coverage to plot for {parameter!r}: it needs a true value, and a "
            "converged estimate with cov or conf_int."
        )
    axes.axvline(level, color="black", linestyle="--", linewidth=1)
    axes.set_yticks(range(len(cells)), list(cells), parse_math=False)
    axes.set_ylim(len(cells) - 0.5, -0.5)
    axes.set_xlabel(f"coverage of {parameter}", parse_math=False)
    return _with_legend(axes.figure, handles)


def _histograms(
    axes: Any, members: Sequence[Replications], parameter: str, styles: Mapping[str, int]
) -> dict[str, Any]:
    handles, hidden = {}, 0
    for sample in members:
        column = list(sample.truth).index(parameter)
        values = sample.fields["params"][sample.used(column), column]
        if len(values) == 0:
            continue
        edges = _edges(values)
        counts = np.histogram(values, edges)[0]
        hidden += len(values) - counts.sum()
        density, color = counts / (len(values) * np.diff(edges)), f"C{styles[sample.estimator]}"
        axes.stairs(density, edges, color=color, fill=True, alpha=0.15)
        handles[sample.estimator] = axes.stairs(density, edges, color=color, linewidth=1.3)
        if not math.isnan(truth := sample.truth[parameter]):
            handles["truth "] = axes.axvline(truth, color="black", linestyle="--", linewidth=1)
    if hidden:
        axes.set_ylim(top=1.1 * axes.get_ylim()[1])
        place = {"transform": axes.transAxes, "ha": "right", "va": "top", "fontsize": "small"}
        axes.text(0.99, 0.99, f"{hidden:,} far out not shown", **place)
    return dict(sorted(handles.items(), key=lambda item: styles.get(item[0], len(styles))))


def _edges(values: np.ndarray) -> np.ndarray:
    """Bins over the body of the distribution, which a few wild estimates must not flatten."""
    lower, upper = np.quantile(values, [0.1, 0.9])
    reach = 2 * (upper - lower)
    low, high = max(values.min(), lower - reach), min(values.max(), upper + reach)
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.01 * (abs(low) or 1), high + 0.01 * (abs(high) or 1)
    return np.linspace(low, high, int(np.clip(3 * len(values) ** (1 / 3), 5, 60)) + 1)


def _by_cell(samples: Sequence[Replications], parameter: str) -> dict[str, list[Replications]]:
    cells: dict[str, list[Replications]] = {}
    for sample in samples:
        if parameter in sample.truth:
            title = ", ".join(f"{name}={value}" for name, value in sample.cell.items())
            cells.setdefault(title, []).append(sample)
    return cells


def _styles(samples: Sequence[Replications]) -> dict[str, int]:
    """Each estimator's number, so that it has one colour in every plot of the study."""
    return {name: j for j, name in enumerate(dict.fromkeys(s.estimator for s in samples))}


def _with_legend(figure: "Figure", handles: Mapping[str, Any]) -> "Figure":
    # Labels go in afterwards, or matplotlib would drop one that begins with an underscore.
    blanks = [" "] * len(handles)
    legend = figure.legend(list(handles.values()), blanks, loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name, parse_math=False)
    return figure
