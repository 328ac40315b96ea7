"""The S-estimate: the regression whose residuals have the least robust scale.

It withstands outliers in up to half of the rows, and is the start of every robust fit. The search
is the fast-S algorithm of Salibian-Barrera and Yohai (2006).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.estimators.iv.losses import Bisquare
from jaxpanel.estimators.iv.reweighting import Regressors, exceeded_by, typical_size, weighted_step
from jaxpanel.numerics.backend import Array, PyTree, each, for_loop, namespace, while_loop
from jaxpanel.numerics.implicit import implicit_root, stop_gradient
from jaxpanel.numerics.status import Status

# With this cutoff the scale of normal errors is their standard deviation.
CUTOFF = 1.5476
_NORMAL_QUARTILE = 0.6745
# A scale this small beside the outcome is rounding error.
_ZERO = 1e-11
_FINALISTS = 5
# Starts are tried on about this many rows at most, in batches whose residuals fit in the cache.
_SCREENING_ROWS = 2000
_BATCH_RESIDUALS = 10_000


class SubsetSearch(NamedTuple):
    """How hard to look for a robust fit."""

    subsets: int
    seed: int
    max_iterations: int


class Candidates(NamedTuple):
    """Coefficients, and the scale of their residuals; with a leading axis, several of them."""

    coefficients: Array
    scale: Array


class _Screening(NamedTuple):
    X: Array
    y: Array
    mass: Array
    freedom: Array
    floor: Array


def s_estimate(regressors: Regressors, y: Array, search: SubsetSearch) -> tuple[Candidates, Array]:
    """The S-estimate and its status. The scale s solves Σ ρ(r/s) = (n − p)/2."""
    xp = namespace(y)
    X, outcome = stop_gradient((regressors.X, y))
    problem = _Screening(
        X, outcome, regressors.mass, regressors.freedom, _ZERO * typical_size(outcome)
    )
    random = np.random.default_rng(search.seed)
    starts = _screen(_thinned(problem, random), search.subsets, random)
    best, settled = _converge(problem, starts, search.max_iterations)
    status = xp.where(settled, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = xp.where(best.scale > problem.floor, status, Status.ZERO_SCALE)
    free = xp.append(regressors.kept, True)
    root = implicit_root(_equations, xp.append(*best), (regressors, y), free)
    return Candidates(root[:-1], root[-1]), status


def _equations(root: Array, args: PyTree) -> Array:
    regressors, y = args
    residuals, loss = y - regressors.X @ root[:-1], Bisquare(CUTOFF * root[-1])
    balance = loss.value(residuals) @ regressors.mass - regressors.freedom / 2
    return jnp.append((regressors.mass * loss.score(residuals)) @ regressors.X, balance)


def through_last_rows(X: Array, y: Array) -> Array:
    """The exact fit through the last rows that add to the rank, which no seed affects."""
    draws = namespace(X).zeros((1, X.shape[1], 2))
    return _exact_fits(_Screening(X, y, None, None, None), draws)[0][0]


def _exact_fits(problem: _Screening, draws: Array) -> tuple[Array, Array]:
    """Fits (B, p) through p random rows each, and those rows. `draws` (B, p, 2) are uniform.

    This is Gaussian elimination with random pivots. Each row is drawn among those that add to
    the rank, so no subset is singular, however rare a dummy is.
    """
    X, y = problem.X, problem.y
    xp, (count, width) = namespace(X), draws.shape[:2]
    rounding = 1e-9 * xp.abs(X).max(axis=1)

    def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Moving along any direction from the j-th on keeps the fit through the earlier rows.
        coefficients, directions, rows = state
        direction = directions[:, j] / xp.abs(directions[:, j]).max(axis=1, keepdims=True)
        row = _draw(xp.abs(direction @ X.T) > rounding, draws[:, j])
        x = X[row]
        pivot = (direction * x).sum(axis=1)
        move = direction / xp.where(xp.abs(pivot) > rounding[row], pivot, np.inf)[:, None]
        coefficients += move * (y[row] - (coefficients * x).sum(axis=1))[:, None]
        directions -= (directions * x[:, None]).sum(axis=2, keepdims=True) * move[:, None]
        return coefficients, directions, xp.where(np.arange(width) == j, row[:, None], rows)

    blank = xp.zeros((count, width))
    state = blank, blank[:, None] + np.eye(width), blank.astype(int)
    coefficients, _, rows = for_loop(xp, width, eliminate, state)
    return coefficients, rows


def _draw(usable: Array, draws: Array) -> Array:
    """A random one of the `usable` (B, n) rows for each start, from two uniform `draws` (B, 2)."""
    xp, count = namespace(usable), usable.shape[1]
    index = np.arange(count, dtype=np.uint32)
    multiplier, offset = (draws.T[..., None] * 2**32).astype(np.uint32)
    # The row with the largest random ticket is drawn. Each ticket ends in its row number, because
    # `max` is several times as fast as `argmax`.
    bits = count.bit_length()
    tickets = ((multiplier * index + offset) >> bits << bits) | index
    return (xp.where(usable, tickets, 0).max(axis=1) % 2**bits).astype(int)


def _thinned(problem: _Screening, random: np.random.Generator) -> _Screening:
    """A long sample cut down for screening: rows spread over it, and some that give full rank."""
    xp, width, mass = namespace(problem.X), problem.X.shape[1], problem.mass
    count = max(_SCREENING_ROWS, 10 * width)
    if len(mass) <= count:
        return problem
    positions = (np.arange(count) + random.random(count)) / count * mass.sum()
    spread = xp.searchsorted(xp.cumsum(mass), positions, side="right")
    _, pivots = _exact_fits(problem, xp.asarray(random.random((_FINALISTS, width, 2))))
    rows = xp.concatenate([spread, pivots.ravel()])
    # The rows were drawn in proportion to their mass, so each now counts once.
    return _Screening(
        problem.X[rows], problem.y[rows], xp.ones(len(rows)), len(rows) - width, problem.floor
    )


def _screen(problem: _Screening, subsets: int, random: np.random.Generator) -> Array:
    """The coefficients of the few starts that look best after one improving step."""
    xp, width = namespace(problem.X), problem.X.shape[1]

    def tried(draws: Array) -> Candidates:
        return _improve(problem, _with_scale(problem, _exact_fits(problem, draws)[0]))

    batches = math.ceil(subsets / max(_BATCH_RESIDUALS // len(problem.y), 10))
    shape = batches, math.ceil(subsets / batches), width, 2
    fits = each(xp, tried, np.resize(random.random((subsets, width, 2)), shape))
    return fits.coefficients.reshape(-1, width)[xp.argsort(fits.scale.ravel())[:_FINALISTS]]


def _with_scale(problem: _Screening, coefficients: Array) -> Candidates:
    xp = namespace(coefficients)
    sizes = xp.abs(problem.y - coefficients @ problem.X.T)
    median = exceeded_by(sizes, problem.freedom / 2, problem.mass)
    return Candidates(coefficients, xp.maximum(median / _NORMAL_QUARTILE, problem.floor / 2))


def _improve(problem: _Screening, fits: Candidates) -> Candidates:
    """One reweighted least-squares step, then one step towards the scale of the new residuals."""
    X, y, xp = problem.X, problem.y, namespace(problem.X)
    loss = Bisquare(CUTOFF * fits.scale[:, None])
    residuals = y - fits.coefficients @ X.T
    weights = problem.mass * loss.weight(residuals)
    coefficients = fits.coefficients + weighted_step(X, residuals, weights)
    total = loss.value(y - coefficients @ X.T) @ problem.mass
    scale = xp.maximum(fits.scale * xp.sqrt(2 * total / problem.freedom), problem.floor / 2)
    return Candidates(coefficients, xp.where(xp.isnan(scale), np.inf, scale))


def _converge(problem: _Screening, starts: Array, limit: int) -> tuple[Candidates, Array]:
    """Improve all the starts until the best has settled; return it, and whether it did."""
    xp = namespace(starts)

    def advance(state: tuple[Candidates, Array, Array]) -> tuple[Candidates, Array, Array]:
        old, _, count = state
        new = _improve(problem, old)
        best = xp.argmin(new.scale)
        scale = new.scale[best]
        moved = xp.abs(problem.X @ (new.coefficients - old.coefficients)[best]).max()
        # The scale is at a minimum, so it is exact to the square of the coefficients' error.
        noise = 1e-3 * problem.floor
        still = xp.abs(scale - old.scale[best]) < 1e-10 * scale + noise
        return new, (still & (moved < 1e-4 * scale)) | (scale <= problem.floor), count + 1

    state = _with_scale(problem, starts), xp.asarray(False), xp.asarray(0)
    fits, settled, _ = while_loop(xp, lambda s: ~s[1] & (s[2] < limit), advance, state)
    best = xp.argmin(fits.scale)
    return Candidates(fits.coefficients[best], fits.scale[best]), settled
