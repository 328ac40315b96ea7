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

from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.threads import in_parallel

# With fewer rows than this, handing work to another thread costs more than it saves.
_MANY_ROWS = 50_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouping:
    """Each row's level, of `size`. A level has an intercept and, perhaps, a slope in `slope`.

    `intercept` is what multiplies the intercepts, which is zero for a change in the rows. With a
    `stride`, the levels come in order and in runs of that length, as in a flattened grid.
    """

    levels: Array
    size: int = dataclasses.field(metadata={"static": True})
    slope: Array | None = None
    intercept: float = dataclasses.field(default=1.0, metadata={"static": True})
    stride: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def width(self) -> int:
        """The number of effects in each level."""
        return 1 + (self.slope is not None)

    def sum(self, values: Array) -> Array:
        """The total of `values` in each level."""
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

    def take(self, rows: np.ndarray) -> "Grouping":
        slope = None if self.slope is None else self.slope[rows]
        return Grouping(self.levels[rows], self.size, slope, self.intercept)


class Memory:
    """What the host has learnt about a set of groupings, whatever their weights."""

    def __init__(self) -> None:
        #: For a pair of groupings, each row's cell in their table, and where those cells are.
        self.cells: dict[tuple[int, int], tuple[Any, ...]] = {}
        self.badly_connected = False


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
        if _is_shared_out(values, len(self.groupings[0].levels)):
            return np.stack(in_parallel(lambda row: self.totals(row, weights), list(values)))
        parts, values = [], values if weights is None else values * weights
        for own in self.groupings:
            parts.append(own.intercept * own.sum(values))
            if own.slope is not None:
                parts.append(own.sum(values * own.slope))
        return namespace(parts).concatenate(parts, axis=-1)

    def spread(self, effects: Array) -> Array:
        """What `effects` add to each row: `effects` @ A'."""
        if not self.groupings:
            return 0.0
        if _is_shared_out(effects, count := len(self.groupings[0].levels)):
            rows = np.empty((len(effects), count))
            in_parallel(
                lambda row, own: np.copyto(row, self.spread(own)), list(rows), list(effects)
            )
            return rows
        total = None
        for own, (intercepts, *slopes) in zip(self.groupings, self.split(effects), strict=True):
            part = own.spread(own.intercept * intercepts)
            if slopes:
                part += own.spread(slopes[0]) * own.slope
            if total is None:
                total = part
            else:
                total += part
        return total

    def take(self, rows: np.ndarray) -> "Absorber":
        """The same effects on these rows, which on the host may be any of them in any order."""
        taken = Absorber.on_host([grouping.take(rows) for grouping in self.groupings])
        if self.memory is not None and taken.memory is not None:
            taken.memory.badly_connected = self.memory.badly_connected
            for pair, (cells, *places) in self.memory.cells.items():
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


def _is_shared_out(values: Array, rows: int) -> bool:
    return type(values) is np.ndarray and values.ndim > 1 and len(values) > 0 and rows > _MANY_ROWS
