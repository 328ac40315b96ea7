"""Chamberlain's (1980) conditional logit, by recursion."""

import math

import jax
import jax.numpy as jnp

from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array

_LONG = 128


class ConditionalLogit(UnitDensity):
    """P(y | Σy) = P(y) / P(Σy), which holds at any value of the unit's effect.

    We choose the effect that makes the observed total about the expected one. P(Σy) is then
    never small, so the recursion can run on plain probabilities for any T.
    """

    effects = Effects.fixed()
    additive = False
    uninformative = "outcome never changes"

    def informative(self, data: Outcomes) -> Array:
        return (data.total > 0) & (data.total < data.rows)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        # Counting the rarer outcome halves the table.
        flip = 2 * data.total > data.rows
        data = data._replace(y=jnp.where(flip, 1 - data.y, data.y))
        eta = jnp.where(flip, -sums, sums)
        eta = eta + _balancing_effect(data, jax.lax.stop_gradient(eta))
        chances = _chances_of_totals(jnp.where(data.mask, special.expit(eta), 0.0))
        observed = jnp.arange(len(chances))[:, None] == data.total
        chance = jnp.where(observed, chances, 0.0).sum(axis=0)
        return data.sum(special.log_expit((2 * data.y - 1) * eta)) - special.log(chance)


def _balancing_effect(data: Outcomes, eta: Array) -> Array:
    """An effect at which the expected total is within 1 of the observed one, by bisection."""
    target = jnp.maximum(data.total, 0.5)
    odds = special.log(target / jnp.maximum(data.rows - target, 0.5))
    top = jnp.max(eta, axis=0, where=data.mask, initial=-1e300)
    bottom = jnp.min(eta, axis=0, where=data.mask, initial=1e300)
    low, high = (jnp.where(data.rows > 0, odds - edge, 0.0) for edge in (top, bottom))
    # The total rises by at most T/4 for each unit of the effect.
    enough = 8 / len(eta)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        middle = (low + high) / 2
        short = data.sum(special.expit(eta + middle)) < target
        return jnp.where(short, middle, low), jnp.where(short, high, middle), count + 1

    low, high, _ = jax.lax.while_loop(
        lambda s: jnp.any(s[1] - s[0] > enough) & (s[2] < 64), halve, (low, high, 0)
    )
    return (low + high) / 2


def _chances_of_totals(chances: Array) -> Array:
    """P(Σy = k) for k up to T/2, shaped (k, N), from each row's P(y = 1), shaped (T, N)."""
    periods, units = chances.shape

    def add_period(table: Array, chance: Array) -> tuple[Array, None]:
        return (1 - chance) * table + chance * jnp.pad(table[:-1], ((1, 0), (0, 0))), None

    def add_periods(table: Array, run: Array) -> tuple[Array, None]:
        return jax.lax.scan(add_period, table, run)

    table = jnp.zeros((periods // 2 + 1, units)).at[0].set(1.0)
    if periods <= _LONG:
        return add_periods(table, chances)[0]
    # Reverse mode would store every table; recomputing them in runs stores about 2√T.
    length = math.isqrt(periods)
    runs = jnp.pad(chances, ((0, -periods % length), (0, 0))).reshape(-1, length, units)
    return jax.lax.scan(jax.checkpoint(add_periods), table, runs)[0]
