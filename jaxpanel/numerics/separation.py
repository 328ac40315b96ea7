"""The rows that absorbed effects predict perfectly or fit exactly, on NumPy or JAX arrays.

A row's `side` is −1 or +1 if its likelihood rises all the way as its index goes to that infinity,
and else 0. A combination c of the columns separates if it is zero where the side is, and side·c ≥ 0
elsewhere. The rows in which such a c is not zero are predicted perfectly.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.errors import warn
from jaxpanel.numerics.backend import Array, branch, namespace, select, while_loop
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.linalg import gram, host_product, inverse_root, whitening
from jaxpanel.numerics.projection import UNSOLVED, Projection, rounding_size
from jaxpanel.numerics.status import RUNNING, Status
from jaxpanel.numerics.threads import together

#: Why a row is left out. `constant` and `singleton` give the further kinds.
KEPT, BY_EFFECTS, BY_REGRESSORS = 0, 1, 2
_MOST_ROUNDS = 500
# What rounding may leave of a zero, and a residual that is clearly more. They must be far apart.
_ROUNDING, _CLEAR = 1e-8, 1e-5
_FINITE_WEIGHT = 3.0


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
    singletons: bool = True,
) -> tuple[Array, Array]:
    """The kind of each of the `rows`, and a status. On the host, the columns `X` may separate too.

    `repeats` says, for each grouping, how many rows of its level a row stands for. Rows that a
    level fits exactly are omitted only if `singletons` is true.
    """
    xp, first = namespace(absorber, side, rows), absorber.groupings[0]
    kinds = by_level(absorber, side, rows, repeats, singletons)
    if X is None and len(absorber.groupings) == first.width == 1:
        return kinds, xp.asarray(0)
    left = rows & (kinds == KEPT)
    found, status = _separated(absorber, side, left, X)

    def without_them() -> Array:
        alone = found if X is None else _separated(absorber, side, left, None)[0]
        marked = xp.where(found, xp.where(alone, BY_EFFECTS, BY_REGRESSORS), kinds)
        return by_level(absorber, side, rows, repeats, singletons, marked.astype(np.int8))

    return branch(found.any(), without_them, kinds), status


def by_level(
    absorber: Absorber,
    side: Array,
    rows: Array,
    repeats: Sequence[Array | None],
    singletons: bool = True,
    kinds: Array = None,
) -> Array:
    """Mark constant levels and singletons, and then those that this leaves, until none is new."""
    xp, count = namespace(absorber, side, rows), len(absorber.groupings)

    sides = 1.0 * side

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kinds, left, changed = *state[:2], xp.asarray(False)
        for place, own in enumerate(absorber.groupings):
            weights = left if repeats[place] is None else left * repeats[place]
            size, pull = own.sum(weights), own.sum(sides, weights)
            level = xp.where(
                singletons & _is_fitted_exactly(own, weights, size), singleton(place), KEPT
            )
            level = xp.where(abs(pull) == size, constant(place), level) * (size > 0)
            marked = functools.partial(_marked, own, level.astype(np.int8), kinds, left)
            kinds, left = branch(level.any(), marked, (kinds, left))
            changed = changed | level.any()
        return kinds, left, changed & (count > 1)

    kinds = xp.zeros(len(side), np.int8) if kinds is None else kinds
    start = kinds, 1.0 * (rows & (kinds == KEPT)), xp.asarray(True)
    return while_loop(xp, lambda state: state[2], advance, start)[0]


def _marked(own: Grouping, level: Array, kinds: Array, left: Array) -> tuple[Array, Array]:
    kinds = kinds + own.spread(level) * (left > 0)
    return kinds, left * (kinds == KEPT)


def _is_fitted_exactly(own: Grouping, weights: Array, size: Array) -> Array:
    if own.slope is None:
        return size < 1.5
    centre = own.sum(weights * own.slope) / namespace(size).maximum(size, 1.0)
    spread = own.sum(weights * (own.slope - own.spread(centre)) ** 2)
    return size < 1.5 + (spread > 1e-20 * centre**2)


def search_weights(absorber: Absorber, side: Array, rows: Array) -> Array:
    """Any positive weights would do. These balance each level's sides, which saves most rounds."""
    xp, first = namespace(absorber, side, rows), absorber.groupings[0]
    ups, downs = (1 / xp.maximum(first.sum(1.0 * (rows & (side == s))), 1.0) for s in (1, -1))
    shares = xp.where(side > 0, first.spread(ups), first.spread(downs))
    return xp.where(side == 0, _FINITE_WEIGHT, shares) * rows


def clears_all(side: np.ndarray, rows: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether these weighted least-squares `residuals` of `side` prove that no row is separated."""
    return not np.any((side * residuals < 1e-3) & rows & (side != 0))


def beyond(values: np.ndarray, X: np.ndarray, weights: np.ndarray, size: np.ndarray) -> np.ndarray:
    """`values` less their weighted fit on the columns `X`, whose norms were first `size`."""
    squares, products = together(
        lambda: gram(X, X, weights), lambda: gram(X, values[None], weights)
    )
    basis = inverse_root(squares, 1e-6) if np.all(squares.diagonal() > 1e-12 * size**2) else None
    basis = whitening([X * np.sqrt(weights)], 1, size) if basis is None else basis
    return values - host_product((basis @ basis.T @ products).T, X)[0]


class _Search(NamedTuple):
    suspects: Array
    combination: Array
    rounds: Array
    status: Array


def _separated(
    absorber: Absorber, side: Array, rows: Array, X: np.ndarray | None
) -> tuple[Array, Array]:
    """Which `rows` are separated.

    It minimises Σ max(1 − side·c, 0)² over the suspects plus Σ c² elsewhere. If that reaches zero,
    c separates all the suspects. Otherwise it leaves residuals that are orthogonal to every column
    and have their rows' sides. No separating c can be positive on such a row, so it is no longer a
    suspect, and the search starts again.
    """
    xp, suspects = namespace(absorber, side, rows), rows & (side != 0)
    balance = search_weights(absorber, side, rows)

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
        running = xp.where(rounds < _MOST_ROUNDS, RUNNING, Status.UNSOLVED)
        status = xp.where(status == Status.UNSOLVED, status, xp.where(separates, 0, running))
        return _Search(suspects, c, rounds + 1, status)

    status = xp.where(suspects.any(), RUNNING, 0)
    start = _Search(suspects, xp.zeros(len(side)), xp.asarray(0), status)
    suspects, _, _, status = while_loop(xp, lambda search: search.status == RUNNING, advance, start)
    if xp is np and status == Status.UNSOLVED:
        warn(UNSOLVED)
    return suspects & (status == 0), status


def _residuals(projection: Projection, values: Array, X: np.ndarray | None) -> tuple[Array, Array]:
    if X is None:
        left, status = projection.residuals(values[None])
        return left[0], status
    left, status = projection.residuals(np.vstack([X, values]))
    weights = projection.weights
    return beyond(left[-1], left[:-1], weights, rounding_size(X, weights)), status
