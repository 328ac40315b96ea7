"""The normal equations of absorbed effects, on NumPy or JAX arrays.

The first grouping is eliminated exactly. That leaves equations in the other, crossed, effects whose
matrix is E − C'D⁻¹C. Here D, C and E are tables of the weights by level, and none is larger than
the rows. A few equations are solved directly, and many by conjugate gradients on the host.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.numerics import sparse
from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.linalg import definite_inverse, gram, host_product
from jaxpanel.numerics.status import Status

_FEW_EQUATIONS = 64
# An effect with less than this share of its weight left repeats others, and is set to zero.
_REDUNDANT = 1e-11
# Any more steps cost more than factorising the matrix does.
_PLAIN_STEPS, _MOST_STEPS = 40, 20_000


class Column(NamedTuple):
    """One effect of each level of a grouping. `values` are None for the intercept.

    The slope variable is taken about its `centre` in each level, so a level's two are orthogonal.
    """

    place: int
    grouping: Grouping
    square: Array
    values: Array | None = None
    centre: Array | None = None


class NormalEquations:
    """The matrix A'WA of an `absorber` under row `weights`. Each part is made when first needed."""

    def __init__(self, absorber: Absorber, weights: Array) -> None:
        self.absorber, self.weights, self.xp = absorber, weights, namespace(weights, absorber)
        self._own = range(absorber.groupings[0].width)
        self._crossed = range(len(self._own), sum(own.width for own in absorber.groupings))
        # What is first made inside a traced loop could not be used outside it.
        if self.xp is not np:
            _ = self.inverses, self._crossed and self._inverse

    def solve(
        self, totals: Array, sizes: Array, start: Array | None, tolerance: float
    ) -> tuple[Array, Array]:
        """The effects and the status of `Projection.solve`."""
        xp, columns = self.xp, self.columns
        parts = [part.T for own in self.absorber.split(totals) for part in own]
        for j, column in enumerate(columns):
            if column.centre is not None:
                parts[j] = parts[j] - column.centre[:, None] * parts[j - 1]
        crossed, status = [], xp.asarray(0)
        own = [self.inverses[j][:, None] * parts[j] for j in self._own]
        if self._crossed:
            right = xp.concatenate([parts[j] for j in self._crossed]) - self._across(own)
            found, status = self._solve_crossed(right, sizes, start, tolerance)
            crossed = self._by_column(found)
            for i, part in enumerate(self._within(crossed)):
                own[i] -= part
        parts = [*own, *crossed]
        for j, column in enumerate(columns):
            if column.centre is not None:
                parts[j - 1] = parts[j - 1] - column.centre[:, None] * parts[j]
        return xp.concatenate([part.T for part in parts], axis=1), status

    def rank(self) -> int | None:
        """The number of effects that are identified, or None if there are too many to tell."""
        own = sum(np.count_nonzero(self.inverses[j]) for j in self._own)
        if not self._crossed:
            return int(own)
        if len(self._size) > sparse.MOST_DENSE:
            return None
        return int(own) + sparse.semidefinite_rank(self._matrix(), self._size, _REDUNDANT)

    @functools.cached_property
    def columns(self) -> list[Column]:
        xp, weights, columns = self.xp, self.weights, []
        tables = [own for (first, _), own in self._counts.items() if first == 0]
        # A table's margins are quicker to add up than the rows are.
        masses = (
            [_margin(tables[0].T), *map(_margin, tables)]
            if tables
            else [self.absorber.groupings[0].sum(weights)]
        )
        for place, (own, mass) in enumerate(zip(self.absorber.groupings, masses, strict=True)):
            columns.append(Column(place, own, mass))
            if own.slope is not None:
                centre = own.sum(own.slope, weights) * reciprocal(mass) * xp.sign(mass)
                values = own.slope - own.spread(centre)
                square = own.sum(values**2, weights)
                square = xp.where(abs(square) > 1e-20 * abs(mass) * centre**2, square, 0.0)
                columns.append(Column(place, own, square, values, centre))
        return columns

    @functools.cached_property
    def inverses(self) -> list[Array]:
        return [reciprocal(column.square) for column in self.columns]

    def _solve_crossed(
        self, right: Array, sizes: Array, start: Array | None, tolerance: float
    ) -> tuple[Array, Array]:
        xp, size, memory = self.xp, self._size, self.absorber.memory
        if xp is not np or len(size) <= _FEW_EQUATIONS:
            inverse, definite = self._inverse
            return inverse @ right, xp.where(definite, Status.CONVERGED, Status.SINGULAR)
        if not np.isfinite(right).all():
            return right, xp.asarray(0)
        scale = self.diagonal_inverse[:, None]
        rounding = 1e-26 * np.abs(sizes)
        found = np.zeros_like(right) if start is None else self._centred(start)
        left = right - self._product(found) if found.any() else right
        enough = np.maximum(tolerance**2 * np.einsum("ij,ij->j", scale * left, left), rounding)
        solve = functools.partial(sparse.conjugate_gradients, self._product, scale, enough)
        if memory is None or not memory.badly_connected:
            found, status = solve(found, left, None, _PLAIN_STEPS)
            if status != Status.UNSOLVED:
                return found, status
            left = right - self._product(found)
        if memory is not None:
            memory.badly_connected = True
        return solve(found, left, self._preconditioner, _MOST_STEPS)

    def _centred(self, effects: Array) -> Array:
        """The crossed ones among `effects`, with each intercept at its slope's `centre`."""
        parts = [part.T for own in self.absorber.split(effects) for part in own]
        for j, column in enumerate(self.columns):
            if column.centre is not None:
                parts[j - 1] = parts[j - 1] + column.centre[:, None] * parts[j]
        return np.concatenate(parts[len(self._own) :])

    def _by_column(self, crossed: Array) -> list[Array]:
        sizes = [self.columns[j].grouping.size for j in self._crossed]
        return self.xp.split(crossed, np.cumsum(sizes)[:-1])

    def _within(self, crossed: Sequence[Array]) -> list[Array]:
        """D⁻¹C times the `crossed` effects: their least-squares fit on the first grouping."""
        pairs = list(zip(self._crossed, crossed, strict=True))
        found = [_total([_times(self._tables[i, j], own) for j, own in pairs]) for i in self._own]
        for i in self._own:
            found[i] *= self.inverses[i][:, None]
        return found

    def _across(self, own: Sequence[Array]) -> Array:
        """C' times the first grouping's effects."""
        sums = [
            _total([_times(self._tables[i, j].T, own[i]) for i in self._own]) for j in self._crossed
        ]
        return self.xp.concatenate(sums)

    def _product(self, crossed: np.ndarray) -> np.ndarray:
        parts = dict(zip(self._crossed, self._by_column(crossed), strict=True))
        sums = {j: self.columns[j].square[:, None] * part for j, part in parts.items()}
        if self._is_formed:
            for total, row in zip(sums.values(), self._blocks, strict=True):
                total += _total(
                    [_times(block, own) for block, own in zip(row, parts.values(), strict=True)]
                )
            return np.concatenate(list(sums.values()))
        for (i, j), table in self._tables.items():
            if i in parts:
                sums[i] += _times(table, parts[j])
                sums[j] += _times(table.T, parts[i])
        return np.concatenate(list(sums.values())) - self._across(self._within([*parts.values()]))

    @functools.cached_property
    def _size(self) -> Array:
        """The diagonal of E."""
        return abs(self.xp.concatenate([self.columns[j].square for j in self._crossed]))

    @functools.cached_property
    def _tables(self) -> dict[tuple[int, int], Any]:
        """The blocks of A'WA above its diagonal. Those within one grouping are zero."""
        tables = {}
        for (i, a), (j, b) in itertools.combinations(enumerate(self.columns), 2):
            factors = [own.values for own in (a, b) if own.values is not None]
            if a.place != b.place and factors:
                tables[i, j] = self._table(
                    (a.place, b.place), math.prod(factors, start=self.weights)
                )
            elif a.place != b.place:
                tables[i, j] = self._counts[a.place, b.place]
        return tables

    @functools.cached_property
    def _counts(self) -> dict[tuple[int, int], Any]:
        """The table of the weights for each pair of groupings."""
        pairs = itertools.combinations(range(len(self.absorber.groupings)), 2)
        return {pair: self._table(pair, self.weights) for pair in pairs}

    def _table(self, pair: tuple[int, int], weights: Array) -> Any:
        first, second = (self.absorber.groupings[place] for place in pair)
        shape, memory = (first.size, second.size), self.absorber.memory
        known = {} if memory is None else memory.cells
        if pair not in known:
            cells = first.levels * shape[1] + second.levels
            is_full = self.xp is not np or shape[0] * shape[1] <= 2 * len(weights) + 2**16
            known[pair] = (cells,) if is_full else sparse.pattern(cells, shape)
        cells, *places = known[pair]
        if places:
            columns, starts = places
            return sparse.table(np.bincount(cells, weights, len(columns)), columns, starts, shape)
        return group_sums(weights, cells, shape[0] * shape[1]).reshape(shape)

    @property
    def _is_formed(self) -> bool:
        """Whether the matrix is at hand, or is cheaper to form than to multiply by in parts."""
        return "_blocks" in vars(self) or self._work <= 4 * len(self.weights)

    @functools.cached_property
    def _work(self) -> float:
        return sparse.product_size([self._tables[0, j] for j in self._crossed])

    @functools.cached_property
    def _blocks(self) -> list[list[Any]]:
        """The crossed effects' matrix, less the diagonal of E."""
        tables, pairs = self._tables, itertools.product(self._own, self._crossed)
        scaled = {(k, j): sparse.scaled_rows(tables[k, j], -self.inverses[k]) for k, j in pairs}

        def block(i: int, j: int) -> Any:
            parts = [_times(tables[k, i].T, scaled[k, j]) for k in self._own]
            return _total([*parts, *([tables[i, j]] if (i, j) in tables else [])])

        upper = {
            pair: block(*pair) for pair in itertools.combinations_with_replacement(self._crossed, 2)
        }
        return [
            [upper[i, j] if i <= j else upper[j, i].T for j in self._crossed] for i in self._crossed
        ]

    def _matrix(self) -> Array:
        blocks = [
            [b.toarray() if hasattr(b, "toarray") else b for b in row] for row in self._blocks
        ]
        squares = self.xp.concatenate([self.columns[j].square for j in self._crossed])
        return self.xp.block(blocks) + self.xp.diag(squares)

    @functools.cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return definite_inverse(self._matrix(), negligible=_REDUNDANT * self._size + 1e-100)

    @functools.cached_property
    def diagonal_inverse(self) -> np.ndarray:
        def explained(j: int) -> np.ndarray:
            if self._is_formed:
                return -self._blocks[j - len(self._own)][j - len(self._own)].diagonal()
            return _total([(self._tables[i, j] ** 2).T @ self.inverses[i] for i in self._own])

        diagonal = self._size - np.concatenate(list(map(explained, self._crossed)))
        return reciprocal(np.where(np.abs(diagonal) > _REDUNDANT * self._size, diagonal, 0.0))

    @functools.cached_property
    def _preconditioner(self) -> sparse.Operator | None:
        if not sparse.can_hold(min(self._work, len(self._size) ** 2), len(self.weights)):
            return None
        return sparse.preconditioner(self._blocks, self._size, self.diagonal_inverse[:, None])


def reciprocal(values: Array) -> Array:
    """1/|values|, and zero where there is nothing to divide by."""
    xp, present = namespace(values), abs(values) > 1e-100
    return xp.where(present, 1 / xp.where(present, abs(values), 1.0), 0.0)


def _times(left: Any, right: Any) -> Any:
    """`left @ right` for dense or sparse tables. See `host_product` for why it is not just that."""
    if not (type(left) is type(right) is np.ndarray):
        return left @ right
    if left.shape[1] >= len(left):
        return gram(left, right.T)
    return host_product(right.T, left.T).T


def _margin(table: Any) -> Array:
    """The sums of its columns."""
    return _times(table.T, np.ones((table.shape[0], 1)))[:, 0]


def _total(parts: Sequence[Array]) -> Array:
    """`total_of` without its walk over pytrees, since each conjugate-gradient step calls this."""
    return sum(parts[1:], parts[0])
