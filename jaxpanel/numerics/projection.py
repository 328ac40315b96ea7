"""Weighted least squares on absorbed effects, on NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import warn
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.groupings import MANY_ROWS, Absorber, Grouping
from jaxpanel.numerics.normal_equations import NormalEquations
from jaxpanel.numerics.status import Status
from jaxpanel.numerics.threads import together

#: The relative residual at which an iterative solution counts as exact.
EXACT = 1e-10
UNSOLVED = f"Do not rely on this result: {Status.UNSOLVED.message}."


class Solved(NamedTuple):
    """Effects, and a status: SINGULAR if there is no minimum, or UNSOLVED at the step limit."""

    effects: Array
    status: Array


class Projection:
    """Least squares on an `absorber` under row `weights`. A solve that does not finish warns."""

    def __init__(self, absorber: Absorber, weights: Array) -> None:
        self.absorber, self.weights, self.xp = absorber, weights, namespace(weights, absorber)
        self.equations = NormalEquations(absorber, weights)
        self._is_crossed = len(absorber.groupings) > 1

    def solve(
        self, totals: Array, sizes: Array, start: Array | None = None, tolerance: float = EXACT
    ) -> Solved:
        """Effects whose weighted values have these `totals`, (m, size). Some may be arbitrary.

        `sizes` are the weighted sums of squares behind the totals, which set their rounding error.
        An iterative solution cuts the residual at the `start` by the `tolerance`.
        """
        solved = Solved(*self.equations.solve(totals, sizes, start, tolerance))
        # Only the host iterates. A traced program solves directly.
        if self.xp is np and solved.status == Status.UNSOLVED:
            warn(UNSOLVED)
        return solved

    def fit(self, values: Array) -> Solved:
        """The effects that come closest to each of `values`, (m, rows)."""
        return self.solve(
            *self.meanwhile(
                lambda: self.absorber.totals(values, self.weights),
                lambda: self.xp.einsum("mn,mn,n->m", values, values, self.weights),
            )
        )

    def meanwhile(self, *tasks: Callable[[], Any]) -> list[Any]:
        """The results of `tasks`, which a large sample's host runs while it forms the equations."""
        if self.xp is not np or not self._is_crossed or len(self.weights) < MANY_ROWS:
            return [task() for task in tasks]
        return together(lambda: self.equations.diagonal_inverse, *tasks)[1:]

    def size_of(self, scores: Array) -> Array:
        """Roughly, the entry of `sizes` for the totals of values that are already weighted."""
        if not self._is_crossed:
            return 0.0
        return self.xp.einsum("n,n->", scores, scores) * len(scores) / abs(self.weights.sum())

    def response(self, scores: Array) -> Array:
        """The effects of `fit`, for one vector of values that are already weighted."""
        return self.solve(self.absorber.totals(scores[None]), self.size_of(scores)).effects[0]

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """`values` less their `fit`, and its status."""
        effects, status = self.fit(values)
        return self.absorber.add_to(1.0 * values, -effects), status

    def orthonormal(self, at: Absorber | None = None) -> list[list[Array]]:
        """Each grouping's columns, orthonormal under the weights, on its own rows or those `at`.

        The sum of their squares is w'H⁻¹w, which is the variance of a row's fitted effect.
        """
        groupings = (self.absorber if at is None else at).groupings
        return [self.columns_at(place, own) for place, own in enumerate(groupings)]

    def columns_at(self, place: int, at: Grouping) -> list[Array]:
        """The `orthonormal` columns of the grouping in this `place`, on other rows."""
        xp, found = self.xp, []
        for column, inverse in zip(self.equations.columns, self.equations.inverses, strict=True):
            if column.place == place:
                root = xp.where(inverse > 0, xp.sqrt(xp.where(inverse > 0, inverse, 1.0)), 0.0)
                values = at.intercept
                if column.centre is not None:
                    values = at.slope - at.intercept * at.spread(column.centre)
                found.append(values * at.spread(root))
        return found

    def undetermined(self, count: int = 2) -> np.ndarray:
        """Vectors of effects, drawn at random among those that add nothing to any row with weight.

        They add nothing to another row exactly if the sum of its effects is identified.
        """
        drawn = np.random.default_rng(0).normal(size=(count, self.absorber.size))
        for own, (_, *slopes) in zip(
            self.absorber.groupings, self.absorber.split(drawn), strict=True
        ):
            for slope in slopes:
                slope /= np.abs(own.slope).max() or 1.0
        return drawn - self.fit(self.absorber.spread(drawn)).effects


def rounding_size(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The norms against which to judge whether anything is left in the `residuals` of `columns`.

    An iterative solution leaves more than rounding does, in proportion to a column's spread.
    """
    squares = np.einsum("kn,kn,n->k", columns, columns, weights)
    spreads = squares - np.einsum("kn,n->k", columns, weights) ** 2 / weights.sum()
    return np.sqrt(np.maximum(squares, 1e9 * spreads))
