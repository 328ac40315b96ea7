"""Absorbed effects as a matrix A that is never formed, on NumPy or JAX arrays.

Values have the rows on their last axis, and effects have the columns of A there: for each grouping
in turn its levels' intercepts, and then their slopes.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel.numerics import sparse
from jaxpanel.numerics.backend import Array, branch, group_sums, namespace
from jaxpanel.numerics.threads import in_parallel

#: With fewer rows than this, handing work to another thread costs more than it saves.
MANY_ROWS = 50_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouping:
    """Each row's level, of `size`. A level has an intercept and, perhaps, a slope in `slope`.

    `intercept` is what multiplies the intercepts, which is zero for a change in the rows. With a
    `stride`, the levels come in order and in runs of that length, as in a flattened grid.
    """

    levels: Array
    size: int = dataclasses.field(metadata={"static": True})
    slope: Array = None
    intercept: float = dataclasses.field(default=1.0, metadata={"static": True})
    stride: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def width(self) -> int:
        """The number of effects in each level."""
        return 1 + (self.slope is not None)

    def sum(self, values: Array, weights: Array | None = None) -> Array:
        """The total of `values`, times any `weights`, in each level."""
        if weights is not None and _is_interleaved(values):
            return sparse.weighted_sums(values, weights, self.levels, self.size)
        values = values if weights is None else values * weights
        if self.stride:
            runs = len(self.levels) // (self.size * self.stride)
            return values.reshape(*values.shape[:-1], runs, self.size, self.stride).sum((-3, -1))
        return group_sums(values.T, self.levels, self.size).T

    def spread(self, values: Array) -> Array:
        """Each row's entry of `values`, which have one for each level."""
        if self.stride:
            xp, runs = namespace(values), len(self.levels) // (self.size * self.stride)
            return xp.tile(xp.repeat(values, self.stride, axis=-1), runs)
        return namespace(values, self.levels).take(values, self.levels, axis=-1, mode="clip")

    def take(self, rows: np.ndarray | slice) -> "Grouping":
        slope = None if self.slope is None else self.slope[rows]
        return Grouping(self.levels[rows], self.size, slope, self.intercept)


class Memory:
    """What the host has learnt about a set of groupings, whatever their weights."""

    def __init__(self, badly_connected: bool = False) -> None:
        #: For a pair of groupings, each row's cell in their table, and where those cells are.
        self.cells: dict[tuple[int, int], tuple[Any, ...]] = {}
        self.badly_connected = badly_connected


class Absorber(NamedTuple):
    """Groupings of the same rows. Solving is quickest if the first has the most effects."""

    groupings: tuple[Grouping, ...]
    memory: Memory | None = None

    @classmethod
    def on_host(cls, groupings: Sequence[Grouping]) -> "Absorber":
        return cls(tuple(groupings), Memory())

    @property
    def size(self) -> int:
        return sum(grouping.width * grouping.size for grouping in self.groupings)

    @property
    def rows(self) -> int:
        return len(self.groupings[0].levels)

    @property
    def crossed(self) -> "Absorber":
        """All but the first grouping."""
        return Absorber(self.groupings[1:])

    def split(self, effects: Array) -> list[list[Array]]:
        """For each grouping its intercepts and any slopes."""
        sizes = [own.size for own in self.groupings for _ in range(own.width)]
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        parts = (effects[..., start:end] for start, end in edges)
        return [[next(parts) for _ in range(own.width)] for own in self.groupings]

    def totals(self, values: Array, weights: Array | None = None) -> Array:
        """(`values` × `weights`) @ A."""
        if _is_shared_out(values, self.rows) and not _is_interleaved(values):
            return np.stack(in_parallel(lambda row: self.totals(row, weights), list(values)))
        parts = []
        for own in self.groupings:
            intercepts = own.sum(values, weights)
            parts.append(intercepts if own.intercept else 0 * intercepts)
            if own.slope is not None:
                parts.append(own.sum(values, own.slope if weights is None else own.slope * weights))
        return namespace(parts).concatenate(parts, axis=-1)

    def spread(self, effects: Array) -> Array:
        """What `effects` add to each row: `effects` @ A'."""
        if self.groupings and type(effects) is np.ndarray and self.rows > MANY_ROWS:
            return self.add_to(np.zeros((*effects.shape[:-1], self.rows)), effects)
        total = 0.0
        for own, (intercepts, *slopes) in zip(self.groupings, self.split(effects), strict=True):
            total += own.spread(intercepts if own.intercept else 0 * intercepts)
            if slopes:
                total += own.spread(slopes[0]) * own.slope
        return total

    def add_to(self, values: Array, effects: Array) -> Array:
        """`values` plus the `spread`. The host adds in place, a few rows at a time."""
        if namespace(self, values, effects) is not np:
            return values + self.spread(effects)
        pairs = list(
            zip(np.atleast_2d(values), np.atleast_2d(np.ascontiguousarray(effects)), strict=True)
        )

        def add(rows: slice) -> None:
            some = Absorber(tuple(own.take(rows) for own in self.groupings))
            for total, own in pairs:
                total[rows] += some.spread(own)

        in_parallel(add, _pieces(values.shape[-1]))
        return values

    def reach(self, effects: Array, rows: Array, limit: Array) -> Array:
        """The most that `effects` add to one of the `rows`, or a bound on it below the `limit`."""
        xp, bound = namespace(effects, rows), 0.0
        for own, (intercepts, *slopes) in zip(self.groupings, self.split(effects), strict=True):
            bound += abs(intercepts).max() + sum(
                abs(v).max() * abs(own.slope).max() for v in slopes
            )
        return branch(bound > limit, lambda: xp.max(abs(self.spread(effects)) * rows), bound)

    def take(self, rows: np.ndarray) -> "Absorber":
        """The same effects on these rows."""
        groupings = in_parallel(lambda own: own.take(rows), self.groupings)
        return Absorber(tuple(groupings), Memory(bool(self.memory and self.memory.badly_connected)))

    def handed_over(self, rows: np.ndarray) -> "Absorber":
        """`take`, whose result takes over the tables' cells, so that they are not held twice."""
        taken = self.take(rows)
        while self.memory and taken.memory and self.memory.cells:
            pair, (cells, *places) = self.memory.cells.popitem()
            taken.memory.cells[pair] = cells[rows], *places
        return taken

    def only(self, wanted: Sequence[bool]) -> "Absorber":
        return Absorber(tuple(itertools.compress(self.groupings, wanted)))

    def moved(self, slopes: Sequence[Array], intercept: float = 1.0) -> "Absorber":
        """The same levels with other values of each grouping's slope variable, or their change."""
        moved = (
            dataclasses.replace(own, slope=None if own.slope is None else new, intercept=intercept)
            for own, new in zip(self.groupings, slopes, strict=True)
        )
        return Absorber(tuple(moved))


def _pieces(rows: int) -> list[slice]:
    """Runs of rows that stay in the processor's cache, and need no fresh memory."""
    return [slice(first, first + MANY_ROWS) for first in range(0, rows, MANY_ROWS)]


def _is_interleaved(values: Array) -> bool:
    """Whether many rows each have their values side by side, so that one pass can sum them all."""
    many = _is_shared_out(values, values.shape[-1]) and len(values) > 1
    return many and values.flags.f_contiguous


def _is_shared_out(values: Array, rows: int) -> bool:
    return type(values) is np.ndarray and values.ndim > 1 and len(values) > 0 and rows > MANY_ROWS
