"""Each unit's own intercept, or intercept and slope in time, at given common parameters.

The units' problems are separate and have one or two unknowns, so they are solved side by side in
closed form, each with its own step length.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import Family, links_to_try, rough_or_zero
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.implicit import computed, stop_gradient

_MOST_STEPS = 100
LONGEST_STEP = 4.0
# Less curvature counts as this much, so that the inverse and its derivatives stay finite.
_FLAT = 1e-100


def along(basis: Array, effects: Array) -> Array:
    """The effects' share of each row's index."""
    return sum(column * effect for column, effect in zip(basis, effects, strict=True))


def times(matrix: Array, vector: Array) -> Array:
    """Each unit's matrix (..., d, N) times its vector (d, N)."""
    return sum(matrix[..., j, :] * entry for j, entry in enumerate(vector))


def inverse_information(basis: Array, weights: Array) -> Array:
    """(Σ_t weight·w w')⁻¹ for each unit, (d, d, N), made positive definite if it is not."""
    level = 1 / jnp.maximum(jnp.abs(weights.sum(axis=0)), _FLAT)
    if len(basis) == 1:
        return level[None, None]
    cross, square = (weights * basis[1]).sum(axis=0), (weights * basis[1] ** 2).sum(axis=0)
    centre = cross * level
    slope = 1 / jnp.maximum(jnp.abs(square - centre * cross), 1e-14 * jnp.abs(square) + _FLAT)
    return jnp.array([[level + centre**2 * slope, -centre * slope], [-centre * slope, slope]])


class UnitProblems(NamedTuple):
    """The likelihoods of N units as functions of their effects. `shares` weight a unit's rows."""

    family: Family
    data: Outcomes
    basis: Array
    eta: Array
    ancillary: Ancillary
    shares: Array

    def index_at(self, effects: Array) -> Array:
        return jnp.where(self.data.mask, self.eta + along(self.basis, effects), 0.0)

    def rows(self, index: Array) -> Array:
        values = log_probs(self.family, self.data.y, index, self.data.beside(self.ancillary))
        return jnp.where(self.data.mask, self.shares * values, 0.0)

    def newton(self, effects: Array) -> tuple[Array, Array, Array]:
        """The log-likelihoods, their gradients, and the steps of Newton's method."""
        value, first, second = derivatives(self.rows, self.index_at(effects), 2)
        gradient = jnp.stack([(first * column).sum(axis=0) for column in self.basis])
        inverse = inverse_information(self.basis, -second)
        step = times(inverse, gradient)
        if not self.family.log_concave:
            # Midway between two modes there is no gradient to follow.
            push = jnp.where(gradient[0] < 0, -1.0, 1.0) * jnp.sqrt(inverse[0, 0])
            step = step.at[0].add(jnp.where(second.sum(axis=0) > 1e-12 / self.scale**2, push, 0.0))
        return value.sum(axis=0), gradient, step

    @property
    def scale(self) -> Array:
        return self.family.index_scale(self.data.y)


def find_effects(units: UnitProblems, start: Array, last_step: float) -> Array:
    """The effects (d, N) that maximise each unit's likelihood; NaN if the search fails.

    A `start` of NaN asks for a guess. The search ends with a step shorter than `last_step`, which
    leaves an error of about its square. The result is differentiable in everything in `units`.
    """
    still = stop_gradient(units)
    start = jnp.where(jnp.isnan(start), _guess(still), stop_gradient(start))
    found = _search(still, start, last_step)
    return computed(_follow, found, (units, found))


def _follow(args: tuple[UnitProblems, Array]) -> Array:
    """From the maximum, two Newton steps have the maximiser's first three derivatives."""
    units, effects = args
    for _ in range(2):
        effects += units.newton(effects)[2]
    return effects


def _guess(units: UnitProblems) -> Array:
    """The least-squares line through the family's rough index, or the best of a few links."""
    family, data, basis = units.family, units.data, units.basis
    inverse = inverse_information(basis, basis[0])

    def line(index: Array) -> Array:
        return times(inverse, data.sum(basis * (index - units.eta)))

    if not (links := links_to_try(family, data.y)):
        return line(rough_or_zero(family, data.y))
    lines = jax.vmap(line)(jnp.stack([0 * data.y, *(link(data.y) for link in links)]))
    values = jax.vmap(lambda effects: units.rows(units.index_at(effects)).sum(axis=0))(lines)
    best = jnp.argmax(jnp.nan_to_num(values, nan=-np.inf), axis=0)
    return jnp.take_along_axis(lines, best[None, None], axis=0)[0]


class _Trial(NamedTuple):
    effects: Array
    value: Array
    step: Array
    promised: Array  # gradient'step
    length: Array  # the multiple of `step` to try next


def _search(units: UnitProblems, start: Array, last_step: float) -> Array:
    scale = units.scale

    def settled(point: _Trial) -> Array:
        short = jnp.abs(point.step).sum(axis=0) < last_step * scale
        return short & (point.promised < last_step**2)

    def proceed(state: tuple[_Trial, Array]) -> Array:
        point, count = state
        moving = ~settled(point) & jnp.isfinite(point.promised) & (point.length > 1e-14)
        return (count == 0) | (moving.any() & (count < _MOST_STEPS))

    def advance(state: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
        return _try(units.newton, LONGEST_STEP * scale, state[0], state[1] == 0), state[1] + 1

    zero = jnp.zeros(start.shape[1])
    blank = _Trial(start, zero, jnp.zeros_like(start), zero, zero)
    point, _ = jax.lax.while_loop(proceed, advance, (blank, 0))
    # Where rounding in `log_prob` hides the maximum, a unit with nothing left to gain is done.
    stopped = jnp.where(point.promised < last_step**2, point.effects, jnp.nan)
    return jnp.where(settled(point), point.effects + point.step, stopped)


def _try(
    newton: Callable[[Array], tuple[Array, Array, Array]], limit: Array, best: _Trial, first: Array
) -> _Trial:
    """Take each unit's step where it helps, and shorten it where it does not."""
    effects = best.effects + best.length * best.step
    value, gradient, step = newton(effects)
    step = step * jnp.minimum(limit / jnp.abs(step).sum(axis=0), 1.0)
    promised = times(gradient, step)
    # Near the top, rounding swamps the gain but not the slope.
    near = (best.promised < 0.01) | (jnp.abs(best.step).sum(axis=0) < 1e-3 * limit)
    levelled = near & (times(gradient, best.step) > -0.8 * best.promised)
    accepted = first | (jnp.isfinite(value + promised) & ((value > best.value) | levelled))
    # In a thin tail Newton's steps keep their size, so they are stretched to cross it.
    creeping = times(step, best.step) > 0.8 * times(best.step, best.step)
    moved = _Trial(effects, value, step, promised, jnp.where(creeping, 2 * best.length, 1.0))
    retreated = best._replace(length=best.length / 4)
    return jax.tree.map(functools.partial(jnp.where, accepted), moved, retreated)
