"""The pilot: within least squares from several starts, with the number of knots chosen by BIC."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.estimators.single_index.link import LinkRegression, LinkSpline
from jaxpanel.estimators.single_index.sample import IndexRows
from jaxpanel.numerics.backend import Array, for_loop, namespace, select, while_loop
from jaxpanel.numerics.newton import Expansion, maximize

STARTS = 4
_RANDOM_DIRECTIONS = 50
_SQUARINGS = 16
_MOST_ITERATIONS = 60
_LARGE = 5_000
# A number of knots is passed over if the data leave a spline this nearly undetermined.
_MOST_INFLATION = 1e9


class Pilot(NamedTuple):
    """The pilot estimate, whose direction is that of the standardised index.

    `agreeing` starts ended at the best fit, and `determined` is whether the data fix every spline.
    """

    direction: Array
    slopes: Array
    knot_count: Array
    agreeing: Array
    determined: Array

    @property
    def point(self) -> Array:
        return namespace(self).concatenate([self.slopes, self.direction])


class _Fitted(NamedTuple):
    slopes: Array
    determined: Array


def most_knots(differences: Array) -> Array:
    return namespace(differences).floor(differences**0.2 + 1e-9) + 2


def find_pilot(sample: IndexRows, slots: int, knots: int | None, seed: int) -> Pilot:
    """Fit a cubic from each start, then add knots to the best: `knots` of them, or as BIC says."""
    xp = namespace(sample)
    differences = sample.units.differences
    step = int(differences // (2 * _LARGE)) if xp is np else 0
    starts = _starts(sample, seed) if step < 3 else _peaks(sample.every(step), seed)
    last = STARTS + (xp.minimum(most_knots(differences), slots) if knots is None else 1)
    # A start need only get near its local maximum. In a large sample, a poor one takes many steps.
    close = xp.where(differences > _LARGE, 5e-5 * differences, 1e-5)

    # One loop runs the starts and then the knot counts, so a program holds one Newton iteration.
    def advance(state: tuple[Array, Array, Array, Pilot, Array]) -> tuple:
        job, ends, values, best, lowest = state
        starting = job < STARTS
        count = xp.where(starting, 0, job - STARTS + 1 if knots is None else knots)
        start = xp.where(starting, starts[job % STARTS], ends[xp.argmax(values)])
        room = slots if xp is jnp else int(count)
        solution = maximize(
            lambda x, _: least_squares(sample, x, count, room),
            start,
            _Fitted(best.slopes, best.determined),
            max_step=0.5,
            max_iterations=_MOST_ITERATIONS,
            tolerance=xp.where(starting, close, 1e-12),
            enough=1e-7,
        )
        direction, (value, *_, fitted) = unit_vector(solution.x), solution.point
        here = (np.arange(STARTS) == job) & xp.isfinite(value)
        ends, values = xp.where(here[:, None], direction, ends), xp.where(here, value, values)
        bic = count * xp.log(differences) - 2 * value
        better = (job == STARTS) | (~starting & fitted.determined & (bic < lowest))
        agreeing = (values > values.max() - xp.maximum(0.01, close)).sum()
        candidate = Pilot(direction, fitted.slopes, count, agreeing, fitted.determined), bic
        return job + 1, ends, values, *select(better, candidate, (best, lowest))

    zero = xp.zeros((), int)
    blank = Pilot(starts[0], xp.zeros(sample.X.shape[1]), zero, zero, xp.zeros((), bool))
    state = zero, starts, xp.full(STARTS, -np.inf, float), blank, xp.zeros(())
    pilot = while_loop(xp, lambda state: state[0] < last, advance, state)[3]
    largest = pilot.direction[xp.argmax(xp.abs(pilot.direction))]
    return pilot._replace(direction=xp.sign(largest) * pilot.direction)


def least_squares(sample: IndexRows, x: Array, count: Array, slots: int) -> Expansion:
    """−(n/2)·log S in the direction of `x`, with Gauss-Newton derivatives along the sphere.

    The knots follow the range of the index; the derivatives hold them still.
    """
    xp = namespace(sample, x)
    direction = unit_vector(x)
    index = sample.Z @ direction
    spline = LinkSpline.over(index, sample.units.used, count, slots)
    basis = sample.within(spline.basis(index))
    splines, y = LinkRegression.on(_beyond_x(sample, basis)), _beyond_x(sample, sample.y)
    gamma = splines.coefficients(y)
    residuals = y - splines.columns @ gamma

    tangents = (sample.Z - (direction[:, None] * index).T) / xp.sqrt(x @ x)
    moves = sample.within(spline.slope(index, gamma)[:, None] * tangents)
    moves = splines.residuals(_beyond_x(sample, moves))
    differences, squares = sample.units.differences, residuals @ residuals
    information = differences / squares * moves.T @ moves
    # Stretching x changes nothing; this keeps the steps from trying it.
    radial = (1 + information.trace()) * direction[:, None] * direction

    slopes = sample.x_basis @ (sample.x_basis.T @ (sample.X.T @ (sample.y - basis @ gamma)))
    inflation = xp.diagonal(splines.inverse) * splines.gram.trace()
    determined = xp.all((inflation < _MOST_INFLATION) | (np.arange(slots + 3) >= count + 3))
    return Expansion(
        -differences / 2 * xp.log(squares),
        differences / squares * (residuals @ moves),
        -information - radial,
        _Fitted(slopes, determined),
    )


def unit_vector(x: Array) -> Array:
    return x / namespace(x).sqrt(x @ x)


def _beyond_x(sample: IndexRows, columns: Array) -> Array:
    """What the regressors leave unexplained."""
    return columns - ((columns.T @ sample.X @ sample.x_basis) @ sample.x_basis.T @ sample.X.T).T


def _starts(sample: IndexRows, seed: int) -> Array:
    """The linear fit, the extreme curvatures of a quadratic fit, and the best random direction."""
    xp = namespace(sample)
    Z, width = sample.Z, sample.Z.shape[1]
    first, second = np.triu_indices(width)
    terms = xp.column_stack([Z, Z[:, first] * Z[:, second]])
    terms = _beyond_x(sample, sample.within(terms))
    linear = LinkRegression.on(terms[:, :width]).coefficients(sample.y)
    quadratic = LinkRegression.on(terms).coefficients(sample.y)[width:]
    place = np.zeros((width, width), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    hessian = quadratic[place] * (1 + np.eye(width))

    random = _best_random(sample, seed)
    starts = xp.stack(
        [unit_vector(linear), *(_leading(sign * hessian) for sign in (1, -1)), random]
    )
    return xp.where(xp.isfinite(starts).all(axis=1, keepdims=True), starts, random)


def _peaks(sample: IndexRows, seed: int) -> np.ndarray:
    """The local maxima that the starts reach in a subsample. The whole then needs few steps."""

    def expand(x: Array, _: None) -> Expansion:
        return least_squares(sample, x, np.asarray(0), 0)

    def peak(start: Array) -> Array:
        found = maximize(
            expand, start, max_step=0.5, max_iterations=_MOST_ITERATIONS, tolerance=0.1
        )
        return unit_vector(found.x)

    return np.stack([peak(start) for start in _starts(sample, seed)])


def _leading(matrix: Array) -> Array:
    """The eigenvector of the largest eigenvalue, by repeated squaring: `eigh` would need LAPACK."""
    xp = namespace(matrix)

    def square(_: Array, power: Array) -> Array:
        return power @ power / (power**2).sum()

    shifted = matrix + xp.sqrt((matrix**2).sum()) * np.eye(len(matrix))
    power = for_loop(xp, _SQUARINGS, square, shifted)
    return unit_vector(power[xp.argmax(xp.diagonal(power))])


def _best_random(sample: IndexRows, seed: int) -> Array:
    xp = namespace(sample)
    draws = np.random.default_rng(seed).normal(size=(_RANDOM_DIRECTIONS, sample.Z.shape[1]))
    directions = xp.asarray(draws / np.linalg.norm(draws, axis=1, keepdims=True))
    y = _beyond_x(sample, sample.y)

    def compare(j: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        index = sample.Z @ directions[j]
        # The powers span what the splines without knots do, and cost less.
        powers = xp.stack([index, index**2, index**2 * index]).T
        residuals = LinkRegression.on(_beyond_x(sample, sample.within(powers))).residuals(y)
        squares = residuals @ residuals
        return select(squares < best[1], (directions[j], squares), best)

    return for_loop(xp, len(draws), compare, (directions[0], xp.full((), np.inf, float)))[0]
