"""Weighted least squares on absorbed effects, on NumPy or JAX arrays.

The first grouping is eliminated exactly. That leaves equations in the other, crossed, effects whose
matrix is E − C'D⁻¹C. Here D, C and E are tables of the weights by level, and none is larger than
the rows. A few equations are solved directly, and many by conjugate gradients on the host.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.numerics import sparse
from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

#: The relative residual at which an iterative solution counts as exact.
EXACT = 1e-10
_FEW_EQUATIONS = 64
# An effect with less than this share of its weight left repeats others, and is set to zero.
_REDUNDANT = 1e-11
# Any more steps cost more than factorising the matrix does.
_PLAIN_STEPS, _MOST_STEPS = 40, 20_000


class _Column(NamedTuple):
    """One effect of each level of a grouping. `values` are None for the intercept.

    The slope variable is taken about its `centre` in each level, so a level's two are orthogonal.
    """

    place: int
    grouping: Grouping
    square: Array
    values: Array | None = None
    centre: Array | None = None

    @property
    def inverse(self) -> Array:
        return reciprocal(self.square)


class Solved(NamedTuple):
    """Effects, and SINGULAR if the weights have no minimum, or UNSOLVED if time ran out."""

    effects: Array
    status: Array


class Projection:
    """The normal equations A'WA of an `absorber` under row `weights`."""

    def __init__(self, absorber: Absorber, weights: Array) -> None:
        self.absorber, self.weights, self.xp = absorber, weights, namespace(weights, absorber)
        self._columns: list[_Column] = []
        for place, own in enumerate(absorber.groupings):
            mass = own.sum(weights)
            self._columns.append(_Column(place, own, mass))
            if own.slope is not None:
                centre = own.sum(weights * own.slope) * reciprocal(mass) * self.xp.sign(mass)
                values = own.slope - own.spread(centre)
                square = own.sum(weights * values**2)
                square = self.xp.where(abs(square) > 1e-20 * abs(mass) * centre**2, square, 0.0)
                self._columns.append(_Column(place, own, square, values, centre))
        self._inverses = [column.inverse for column in self._columns]
        self._own = range(absorber.groupings[0].width)
        self._crossed = range(len(self._own), len(self._columns))

    def solve(
        self, totals: Array, sizes: Array, start: Array | None = None, tolerance: float = EXACT
    ) -> Solved:
        """Effects whose weighted values have these `totals`, (m, size). Some may be arbitrary.

        `sizes` are the weighted sums of squares behind the totals, which set their rounding error.
        """
        xp, columns = self.xp, self._columns
        parts = [part.T for own in self.absorber.split(totals) for part in own]
        for j, column in enumerate(columns):
            if column.centre is not None:
                parts[j] = parts[j] - column.centre[:, None] * parts[j - 1]
        crossed, status = [], xp.asarray(0)
        own = [self._inverses[j][:, None] * parts[j] for j in self._own]
        if self._crossed:
            right = xp.concatenate([parts[j] for j in self._crossed]) - self._across(own)
            found, status = self._solve_crossed(right, sizes, start, tolerance)
            crossed = self._by_column(found)
            own = [first - second for first, second in zip(own, self._within(crossed), strict=True)]
        parts = [*own, *crossed]
        for j, column in enumerate(columns):
            if column.centre is not None:
                parts[j - 1] = parts[j - 1] - column.centre[:, None] * parts[j]
        return Solved(xp.concatenate([part.T for part in parts], axis=1), status)

    def fit(self, values: Array) -> Solved:
        """The effects that come closest to each of `values`, (m, rows)."""
        sizes = self.xp.einsum("mn,mn,n->m", values, values, self.weights) if self._crossed else 0.0
        return self.solve(self.absorber.totals(values, self.weights), sizes)

    def size_of(self, scores: Array) -> Array:
        """Roughly, the entry of `sizes` for the totals of values that are already weighted."""
        return self.xp.einsum("n,n->", scores, scores) / self.xp.mean(abs(self.weights))

    def response(self, scores: Array) -> Array:
        """The effects that answer to values that are already weighted."""
        return self.solve(self.absorber.totals(scores[None]), self.size_of(scores)).effects[0]

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """`values` less their `fit`, and its status."""
        effects, status = self.fit(values)
        left = self.absorber.spread(-effects)
        left += values
        return left, status

    def orthonormal(self, at: Absorber | None = None) -> list[list[Array]]:
        """Each grouping's columns, orthonormal under the weights, on its own rows or those `at`.

        The sum of their squares is w'H⁻¹w, which is the variance of a row's fitted effect.
        """
        groupings = (self.absorber if at is None else at).groupings
        return [self.columns_at(place, own) for place, own in enumerate(groupings)]

    def columns_at(self, place: int, at: Grouping) -> list[Array]:
        """The `orthonormal` columns of the grouping in this `place`, on other rows."""
        xp, found = self.xp, []
        for column, inverse in zip(self._columns, self._inverses, strict=True):
            if column.place == place:
                root = xp.where(inverse > 0, xp.sqrt(xp.where(inverse > 0, inverse, 1.0)), 0.0)
                values = at.intercept
                if column.centre is not None:
                    values = at.slope - at.intercept * at.spread(column.centre)
                found.append(values * at.spread(root))
        return found

    def undetermined(self, count: int = 2) -> Solved:
        """Random effects that add nothing to any row with weight.

        They add nothing to another row exactly if the sum of its effects is identified.
        """
        drawn = np.random.default_rng(0).normal(size=(count, self.absorber.size))
        for own, (_, *slopes) in zip(
            self.absorber.groupings, self.absorber.split(drawn), strict=True
        ):
            for slope in slopes:
                slope /= np.abs(own.slope).max() or 1.0
        effects, status = self.fit(self.absorber.spread(drawn))
        return Solved(drawn - effects, status)

    def rank(self) -> int | None:
        """The number of effects that are identified, or None if there are too many to tell."""
        own = sum(np.count_nonzero(self._inverses[j]) for j in self._own)
        if not self._crossed:
            return int(own)
        if len(self._size) > sparse.MOST_DENSE:
            return None
        return int(own) + sparse.semidefinite_rank(self._matrix(), self._size, _REDUNDANT)

    def _solve_crossed(
        self, right: Array, sizes: Array, start: Array | None, tolerance: float
    ) -> tuple[Array, Array]:
        xp, size, memory = self.xp, self._size, self.absorber.memory
        if xp is not np or len(size) <= _FEW_EQUATIONS:
            inverse, definite = self._inverse
            return inverse @ right, xp.where(definite, Status.CONVERGED, Status.SINGULAR)
        if not np.isfinite(right).all():
            return right, xp.asarray(0)
        scale = self._diagonal_inverse[:, None]
        rounding = 1e-26 * np.abs(sizes)
        enough = np.maximum(tolerance**2 * np.einsum("ij,ij->j", scale * right, right), rounding)
        solve = functools.partial(sparse.conjugate_gradients, self._product, right, scale, enough)
        found = np.zeros_like(right) if start is None else self._centred(start)
        if memory is None or not memory.badly_connected:
            found, status = solve(found, None, _PLAIN_STEPS)
            if status != Status.UNSOLVED:
                return found, status
        if memory is not None:
            memory.badly_connected = True
        return solve(found, self._preconditioner, _MOST_STEPS)

    def _centred(self, effects: Array) -> Array:
        """The crossed ones among `effects`, as the equations have them."""
        parts = [part.T for own in self.absorber.split(effects) for part in own]
        for j, column in enumerate(self._columns):
            if column.centre is not None:
                parts[j - 1] = parts[j - 1] + column.centre[:, None] * parts[j]
        return np.concatenate(parts[len(self._own) :])

    def _by_column(self, crossed: Array) -> list[Array]:
        sizes = [self._columns[j].grouping.size for j in self._crossed]
        return self.xp.split(crossed, np.cumsum(sizes)[:-1])

    def _within(self, crossed: Sequence[Array]) -> list[Array]:
        """D⁻¹C times the `crossed` effects: what the first grouping's effects make of them."""
        pairs = list(zip(self._crossed, crossed, strict=True))
        sums = (_total([self._tables[i, j] @ own for j, own in pairs]) for i in self._own)
        return [self._inverses[i][:, None] * total for i, total in enumerate(sums)]

    def _across(self, own: Sequence[Array]) -> Array:
        """C' times the first grouping's effects."""
        sums = [_total([self._tables[i, j].T @ own[i] for i in self._own]) for j in self._crossed]
        return self.xp.concatenate(sums)

    def _product(self, crossed: np.ndarray) -> np.ndarray:
        parts = dict(zip(self._crossed, self._by_column(crossed), strict=True))
        sums = {j: self._columns[j].square[:, None] * part for j, part in parts.items()}
        if self._is_formed:
            for total, row in zip(sums.values(), self._blocks, strict=True):
                total += _total(
                    [block @ own for block, own in zip(row, parts.values(), strict=True)]
                )
            return np.concatenate(list(sums.values()))
        for (i, j), table in self._tables.items():
            if i in parts:
                sums[i] += table @ parts[j]
                sums[j] += table.T @ parts[i]
        return np.concatenate(list(sums.values())) - self._across(self._within([*parts.values()]))

    @functools.cached_property
    def _size(self) -> Array:
        """The diagonal of E."""
        return abs(self.xp.concatenate([self._columns[j].square for j in self._crossed]))

    @functools.cached_property
    def _tables(self) -> dict[tuple[int, int], Any]:
        """The blocks of A'WA above its diagonal. Those within one grouping are zero."""
        pairs = itertools.combinations(enumerate(self._columns), 2)
        return {(i, j): self._table(a, b) for (i, a), (j, b) in pairs if a.place != b.place}

    def _table(self, first: _Column, second: _Column) -> Any:
        weights, memory = self.weights, self.absorber.memory
        for column in (first, second):
            weights = weights if column.values is None else weights * column.values
        shape, pair = (first.grouping.size, second.grouping.size), (first.place, second.place)
        known = {} if memory is None else memory.cells
        if pair not in known:
            cells = first.grouping.levels * shape[1] + second.grouping.levels
            is_full = self.xp is not np or shape[0] * shape[1] <= 2 * len(weights) + 2**16
            known[pair] = (cells,) if is_full else sparse.pattern(cells, shape)
        cells, *places = known[pair]
        if places:
            return sparse.table(np.bincount(cells, weights, len(places[0])), *places, shape)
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
        scaled = {(k, j): sparse.scaled_rows(tables[k, j], -self._inverses[k]) for k, j in pairs}

        def block(i: int, j: int) -> Any:
            parts = [tables[k, i].T @ scaled[k, j] for k in self._own]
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
        squares = self.xp.concatenate([self._columns[j].square for j in self._crossed])
        return self.xp.block(blocks) + self.xp.diag(squares)

    @functools.cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return definite_inverse(self._matrix(), negligible=_REDUNDANT * self._size + 1e-100)

    @functools.cached_property
    def _diagonal_inverse(self) -> np.ndarray:
        def explained(j: int) -> np.ndarray:
            if self._is_formed:
                return -self._blocks[j - len(self._own)][j - len(self._own)].diagonal()
            return _total([(self._tables[i, j] ** 2).T @ self._inverses[i] for i in self._own])

        diagonal = self._size - np.concatenate(list(map(explained, self._crossed)))
        return reciprocal(np.where(np.abs(diagonal) > _REDUNDANT * self._size, diagonal, 0.0))

    @functools.cached_property
    def _preconditioner(self) -> sparse.Operator | None:
        if not sparse.can_hold(min(self._work, len(self._size) ** 2), len(self.weights)):
            return None
        return sparse.preconditioner(self._blocks, self._size, self._diagonal_inverse[:, None])


def rounding_size(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The norms against which to judge whether anything is left in the `residuals` of `columns`.

    An iterative solution leaves more than rounding does, in proportion to a column's spread.
    """
    squares = np.einsum("kn,kn,n->k", columns, columns, weights)
    spreads = squares - np.einsum("kn,n->k", columns, weights) ** 2 / weights.sum()
    return np.sqrt(np.maximum(squares, 1e9 * spreads))


def reciprocal(values: Array) -> Array:
    """1/|values|, and zero where there is nothing to divide by."""
    xp, present = namespace(values), abs(values) > 1e-100
    return xp.where(present, 1 / xp.where(present, abs(values), 1.0), 0.0)


def _total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])
