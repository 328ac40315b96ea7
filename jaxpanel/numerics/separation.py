"""The rows that absorbed effects predict perfectly or fit exactly, on NumPy or JAX arrays.

A row's `side` is −1 or +1 if its likelihood rises all the way as its index goes to that infinity,
and else 0. A combination c of the columns separates if it is zero where the side is, and side·c ≥ 0
elsewhere. The rows in which such a c is not zero are predicted perfectly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.numerics.backend import Array, branch, namespace, select, while_loop
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.linalg import gram, host_product, whitening
from jaxpanel.numerics.projection import Projection, rounding_size
from jaxpanel.numerics.status import Status

#: Why a row is left out. `constant` and `singleton` give the further kinds.
KEPT, BY_EFFECTS, BY_REGRESSORS = 0, 1, 2
_MOST_ROUNDS = 500
# What rounding may leave of a zero, and a residual that is clearly more. They must be far apart.
_ROUNDING, _CLEAR = 1e-8, 1e-5
_FINITE_WEIGHT = 10.0


def constant(place: int) -> int:
    """The kind of a row whose level of this grouping has the same side throughout."""
    return 3 + 2 * place


def singleton(place: int) -> int:
    """The kind of a row that its level's own effects fit exactly."""
    return 4 + 2 * place


def omitted_rows(
    absorber: Absorber,
    side: Array,
    rows: Array,
    repeats: Sequence[Array | None],
    X: np.ndarray | None = None,
) -> tuple[Array, Array]:
    """The kind of each of the `rows`, and a status. On the host, the columns `X` may separate too.

    `repeats` says, for each grouping, how many rows of its level a row stands for.
    """
    xp, first = namespace(absorber, side, rows), absorber.groupings[0]
    kinds = _by_level(absorber, side, rows, repeats, xp.zeros(len(side), np.int8))
    if X is None and len(absorber.groupings) == first.width == 1:
        return kinds, xp.asarray(0)
    left = rows & (kinds == KEPT)
    found, status = _separated(absorber, side, left, X)

    def without_them() -> Array:
        alone = found if X is None else _separated(absorber, side, left, None)[0]
        marked = xp.where(found, xp.where(alone, BY_EFFECTS, BY_REGRESSORS), kinds)
        return _by_level(absorber, side, rows, repeats, marked.astype(np.int8))

    return branch(found.any(), without_them, kinds), status


def _by_level(
    absorber: Absorber, side: Array, rows: Array, repeats: Sequence[Array | None], kinds: Array
) -> Array:
    """Mark constant levels and singletons, and then those that this leaves, until none is new."""
    xp, count = namespace(absorber, side, rows), len(absorber.groupings)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kinds, changed = state[0], xp.asarray(False)
        for place, own in enumerate(absorber.groupings):
            left = rows & (kinds == KEPT)
            weights = 1.0 * left if repeats[place] is None else left * repeats[place]
            size, pull = own.sum(weights), own.sum(weights * side)
            level = xp.where(_is_fitted_exactly(own, weights, size), singleton(place), KEPT)
            level = xp.where(abs(pull) == size, constant(place), level) * (size > 0)

            def marked(own: Grouping = own, level: Array = level, left: Array = left) -> Array:
                return xp.where(left, own.spread(level), kinds).astype(np.int8)  # noqa: B023

            kinds, changed = branch(level.any(), marked, kinds), changed | level.any()
        return kinds, changed & (count > 1)

    return while_loop(xp, lambda state: state[1], advance, (kinds, xp.asarray(True)))[0]


def _is_fitted_exactly(own: Grouping, weights: Array, size: Array) -> Array:
    if own.slope is None:
        return size < 1.5
    centre = own.sum(weights * own.slope) / namespace(size).maximum(size, 1.0)
    spread = own.sum(weights * (own.slope - own.spread(centre)) ** 2)
    return size < 1.5 + (spread > 1e-20 * centre**2)


class _Search(NamedTuple):
    suspects: Array
    combination: Array
    rounds: Array
    status: Array  # −1 while it runs


def _separated(
    absorber: Absorber, side: Array, rows: Array, X: np.ndarray | None
) -> tuple[Array, Array]:
    """Which `rows` are separated, by minimising Σ max(1 − side·c, 0)² over them plus Σ c² elsewhere.

    If that reaches zero, c separates all the suspects. Otherwise it leaves residuals that are
    orthogonal to every column and have their rows' sides. No separating c can be positive on such a
    row, so it is cleared, and the search starts again.
    """
    xp, first, suspects = namespace(absorber, side, rows), absorber.groupings[0], rows & (side != 0)
    # Any positive weights would do. These balance each level's sides, which saves most rounds.
    ups, downs = (first.spread(first.sum(1.0 * (rows & (side == s)))) for s in (1, -1))
    balance = 1 / xp.maximum(xp.where(side > 0, ups, downs), 1.0)

    def advance(search: _Search) -> _Search:
        suspects, c, rounds, _ = search
        base = xp.where(suspects, balance, _FINITE_WEIGHT * rows)
        short = suspects & (side * c < 1)
        weights, gaps = base * (short | ~suspects), side * suspects - c
        left, status = _residuals(Projection(absorber, weights), gaps, X)
        slack = xp.where(short, side * left, 0.0)
        proves = (slack.min() > -_ROUNDING) & (slack.max() > _CLEAR)
        cleared = suspects & ~(slack > xp.minimum(1e-3, slack.max() / 10))

        def moved() -> Array:
            def loss(c: Array) -> Array:
                return xp.sum(base * xp.where(suspects, xp.maximum(1 - side * c, 0.0), c) ** 2)

            here, step = loss(c), gaps - left
            return c + step * while_loop(
                xp, lambda t: (loss(c + t * step) > here) & (t > 1e-9), lambda t: t / 2, xp.ones(())
            )

        suspects, c = select(proves, cleared, suspects), branch(~proves, moved, 0 * c)
        separates = xp.all(xp.where(suspects, side * c > 0.5, abs(c) * rows < 10 * _ROUNDING))
        running = xp.where(rounds < _MOST_ROUNDS, -1, Status.UNSOLVED)
        status = xp.where(status == Status.UNSOLVED, status, xp.where(separates, 0, running))
        return _Search(suspects, c, rounds + 1, status)

    start = _Search(suspects, xp.zeros(len(side)), xp.asarray(0), xp.where(suspects.any(), -1, 0))
    suspects, _, _, status = while_loop(xp, lambda search: search.status < 0, advance, start)
    return suspects & (status == 0), status


def _residuals(projection: Projection, values: Array, X: np.ndarray | None) -> tuple[Array, Array]:
    if X is None:
        left, status = projection.residuals(values[None])
        return left[0], status
    left, status = projection.residuals(np.vstack([X, values]))
    roots = np.sqrt(projection.weights)
    scaled = left[:-1] * roots
    basis = whitening([scaled], 1, rounding_size(X, projection.weights))
    slopes = basis @ basis.T @ gram(scaled, (left[-1] * roots)[None])
    return left[-1] - host_product(slopes.T, left[:-1])[0], status
