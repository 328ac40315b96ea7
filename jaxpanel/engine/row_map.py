"""Where each row of a long data set goes in a list of fixed-size batches.

Batch shapes come from a short list, so a new sample seldom needs a new compilation. Units of very
different lengths go into different batches, so memory follows the number of rows.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.devices import on_cpu

_SMALL_SAMPLE = 24_000
_CELLS = {"small": 2_560, "cpu": 12_288, "light": 49_152, "accelerator": 2**18}
# Padding this many cells costs about as much as compiling for one more shape.
_CHEAP_PADDING = 50_000


class BatchRows(NamedTuple):
    """One batch: the row in each cell (T, B), which cells are real, and each column's unit.

    A padding cell repeats a real row, so that its values are harmless.
    """

    rows: np.ndarray
    mask: np.ndarray
    units: np.ndarray


class RowMap:
    """The batches for the rows where `used` holds, given each row's unit and, optionally, time.

    An accelerator gets larger batches, unless `anywhere` asks for the same layout on any device.
    So does a `light` program, which is one that sees no regressors. If the rows have `groups` in
    which the units are nested, each group lies within one batch.
    """

    def __init__(
        self,
        units: np.ndarray,
        used: np.ndarray,
        time: np.ndarray | None = None,
        anywhere: bool = False,
        light: bool = False,
        groups: np.ndarray | None = None,
    ) -> None:
        self.row_count, self.unit_count = len(units), int(units.max()) + 1
        order = np.flatnonzero(used)
        steps = np.diff(units[order])
        if np.any(steps < 0) or (time is not None and np.any(np.diff(time[order])[steps == 0] < 0)):
            order = order[np.lexsort([key[order] for key in (time, units) if key is not None])]
        lengths = np.bincount(units[order], minlength=self.unit_count)
        starts = np.cumsum(lengths) - lengths
        self.batches: list[BatchRows] = []
        owners, longest = np.arange(self.unit_count), lengths
        if groups is not None:
            owners[units], longest = groups, np.zeros(int(groups.max()) + 1, int)
            np.maximum.at(longest, owners, lengths)
            longest = longest[owners] * (lengths > 0)
        for periods, members in _buckets(longest):
            size = _batch_units(periods, len(members), anywhere or on_cpu(), light)
            period = np.arange(periods)[:, None]
            size, parts = _whole_groups(members, owners[members], size)
            for real in parts:
                padded = real.take(np.arange(size), mode="clip")
                mask = (period < lengths[padded]) & (np.arange(size) < len(real))
                self.batches.append(BatchRows(order[starts[padded] + period * mask], mask, real))

    @property
    def cells(self) -> int:
        return sum(cells.mask.size for cells in self.batches)

    @functools.cached_property
    def small(self) -> bool:
        """Whether the sample is so quick to evaluate that compiling more would not save time."""
        return self.cells <= _SMALL_SAMPLE + _CELLS["small"]

    def in_cells(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each row, as a (T, B) array for each batch."""
        return [values[cells.rows] for cells in self.batches]

    @property
    def cell_rows(self) -> np.ndarray:
        """The row in each cell, in the order of `flat`."""
        return flat([cells.rows for cells in self.batches])

    def with_rows(self, scores: Sequence[Array]) -> tuple[np.ndarray, np.ndarray]:
        """The batches' scores side by side, (p, n), and the row that each of the n belongs to.

        A batch's scores are by cell (p, T, B), or by unit (p, B). A unit goes with its first row.
        """
        if scores[0].ndim == 3:
            return flat(scores, np), self.cell_rows
        return np.hstack(scores), np.concatenate([cells.rows[0] for cells in self.batches])

    def by_unit(self, values: Sequence[Array], fill: float = 0.0) -> np.ndarray:
        """One (..., B) array for each batch, as (..., units)."""
        whole = np.full((*values[0].shape[:-1], self.unit_count), fill)
        for cells, value in zip(self.batches, values, strict=True):
            whole[..., cells.units] = np.asarray(value)[..., : len(cells.units)]
        return whole

    def by_row(self, values: Sequence[Array], fill: float = np.nan) -> np.ndarray:
        """One (..., T, B) array for each batch, as (..., rows)."""
        whole = np.full((*values[0].shape[:-2], self.row_count), fill)
        for cells, value in zip(self.batches, values, strict=True):
            whole[..., cells.rows[cells.mask]] = np.asarray(value)[..., cells.mask]
        return whole


def flat(parts: Sequence[Array], xp: Any = None) -> Array:
    """A (..., T, N) array for each batch, as one (..., n) array of all their cells."""
    xp = xp or namespace(parts[0])
    cells = [xp.asarray(p).reshape(*p.shape[:-2], p.shape[-2] * p.shape[-1]) for p in parts]
    return cells[0] if len(cells) == 1 else xp.concatenate(cells, axis=-1)


def padded_width(columns: int) -> int:
    """The number of regressors that a program for `columns` of them is compiled for."""
    return next((w for w in (8, 12, 16, 20, 24, 32, 48) if w >= columns), -(-columns // 32) * 32)


def padded_length(rows: int) -> int:
    """The next of 1, 2, ..., 6, 8, 10, 12, 16, 20, 24, 32, ...; a large sample gets finer steps."""
    if rows > _SMALL_SAMPLE:
        return rows + -rows % (1 << rows.bit_length() - 5)
    step = 1 << max(rows.bit_length() - 3, 0)
    steps = -(-rows // step)
    return step * (8 if steps == 7 else steps)


def _buckets(lengths: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Group units by padded length, adding shorter ones to a group while that is cheap."""
    counts = np.bincount(lengths)
    tops: list[int] = []
    waste = rows = 0
    for length in np.flatnonzero(counts[1:])[::-1] + 1:
        count, periods = int(counts[length]), padded_length(int(length))
        if tops:
            waste, rows = waste + count * (tops[-1] - periods), rows + count * periods
        if not tops or (periods < tops[-1] and waste > max(_CHEAP_PADDING, rows / 2)):
            tops.append(periods)
            waste, rows = 0, count * periods
    for top, below in zip(tops, [*tops[1:], 0], strict=False):
        yield top, np.flatnonzero((lengths > below) & (lengths <= top))


def _whole_groups(units: np.ndarray, groups: np.ndarray, size: int) -> tuple[int, list[np.ndarray]]:
    """Cut `units`, which are in the order of their `groups`, into parts of at most `size`.

    The size is raised if some group needs it.
    """
    ends = np.append(np.flatnonzero(np.diff(groups)) + 1, len(units))
    size, cuts = max(size, padded_length(int(np.diff(ends, prepend=0).max()))), [0]
    while cuts[-1] < len(units):
        cuts.append(int(ends[np.searchsorted(ends, cuts[-1] + size, "right") - 1]))
    return size, np.split(units, cuts[1:-1])


def _batch_units(periods: int, units: int, for_cpu: bool, light: bool) -> int:
    cells = periods * units
    wide = cells > _CELLS["accelerator"] / 4 and not for_cpu
    tier = "small" if cells <= _SMALL_SAMPLE else "accelerator" if wide else "cpu"
    tier = "light" if light and tier == "cpu" and cells > 4 * _CELLS["light"] else tier
    return 1 << max((_CELLS[tier] // periods).bit_length() - 1, 0)
