"""Thomas's (2006) conditional logit with a linear trend for each unit."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, listing
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace

#: Up to this many rows, listing every sequence costs no more than the recursion.
_LISTED = 10
# log 0, finite so that the derivatives are.
_NEVER = -1e100
# Units are taken a few at a time, so that differentiating stores about this many table entries.
_STORED = 2**18
_MOST_ENTRIES = 2 * 10**7
_ROUNDING = 1e-9


class ConditionalTrend(UnitDensity):
    """P(y | Σy, Σty), which is free of the unit's intercept and of its slope in time.

    A unit's periods must lie on an even grid of at most `span` points; by default, as many as
    the panel has columns. If they do not, its density is NaN. In a panel of at most ten columns
    any periods will do.
    """

    span: int | None = eqx.field(static=True, default=None)

    effects = Effects.fixed(trend=True)
    additive = False
    uninformative = "outcomes are the only sequence with their total and their sum of periods"

    def sized_for(self, units: Array, time: Array) -> "ConditionalTrend":
        order = np.lexsort([time, units])
        starts = np.flatnonzero(np.diff(units[order], prepend=-1))
        rows, time = np.diff(starts, append=len(order)), time[order]
        distinct = np.unique(time)
        step = _step(np.diff(distinct)[:, None], distinct[:, None] - distinct[0]).item()
        if not _whole((distinct - distinct[0]) / step).all():
            raise DataError(
                f"The conditional logit with trends needs periods on an even grid, but time has "
                f"{listing(distinct)}. Give whole period numbers, or use effects='fixed'."
            )
        if rows.max() <= _LISTED:
            return self
        gaps = np.diff(np.rint((time - distinct[0]) / step).astype(int), prepend=0)
        gaps[starts] = 0
        own = np.maximum(np.gcd.reduceat(gaps, starts), 1)
        span = int(np.max(np.add.reduceat(gaps, starts) // own)) + 1
        if span * np.prod(_table_shape(int(rows.max()), span), dtype=float) > _MOST_ENTRIES:
            raise DataError(
                f"The conditional logit with trends is too large to compute for units of up to "
                f"{rows.max():,} rows over {span:,} periods. Use effects='fixed' with "
                "bias_correction='analytical', which is accurate in a long panel."
            )
        return ConditionalTrend(span)

    def informative(self, data: Outcomes) -> Array:
        # The logarithm of the number of sequences is 0, at least log 2, or NaN.
        count = _log_denominator(data, np.zeros(data.y.shape), self.span)
        return ~(namespace(data).asarray(count) < 0.5)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        return data.sum(data.y * sums) - _log_denominator(data, sums, self.span)


@jax.jit(static_argnums=2)
def _log_denominator(data: Outcomes, eta: Array, span: int | None) -> Array:
    """log Σ exp(d'eta) over the 0/1 sequences d that have the unit's total and sum of periods."""
    rows, units = eta.shape
    time = jax.lax.stop_gradient(data.time)
    time = jnp.where(data.mask, time - jnp.min(time, 0, where=data.mask, initial=np.inf), 0.0)
    data, eta = Outcomes(data.y * data.mask, data.mask, time), jnp.where(data.mask, eta, 0.0)
    if rows <= _LISTED:
        method, entries = _by_listing, 2**rows
    else:
        span = span or rows
        method = functools.partial(_by_recursion, span=span)
        entries = span * int(np.prod(_table_shape(rows, span)))
    size = min(1 << max((_STORED // entries).bit_length() - 1, 0), units)

    def split(values: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (0, -units % size)))
        return padded.reshape(rows, -1, size).swapaxes(0, 1)

    chunks = jax.tree.map(split, (data, eta))
    return jax.lax.map(jax.checkpoint(lambda chunk: method(*chunk)), chunks).ravel()[:units]


def _by_listing(data: Outcomes, eta: Array) -> Array:
    sequences = np.array(list(itertools.product((0.0, 1.0), repeat=len(eta))))
    # A one in a cell that is not observed spoils the total.
    totals = sequences @ jnp.where(data.mask, 1.0, 2.0 * len(eta))
    gaps = sequences @ data.time - data.sum(data.y * data.time)
    alike = (totals == data.total) & (jnp.abs(gaps) <= _ROUNDING * data.time.max(axis=0))
    return special.log_sum_exp(jnp.where(alike, sequences @ eta, _NEVER))


def _table_shape(rows: int, span: int) -> tuple[int, int]:
    """The most ones of the rarer outcome, and the most (zero, later one) pairs, each plus one."""
    ones = min(rows, span) // 2
    return ones + 1, ones * (span - ones) + 1


def _by_recursion(data: Outcomes, eta: Array, span: int) -> Array:
    """Given Σd, the sum of periods fixes the number of pairs of a zero and a later one.

    The table holds log Σ exp(d'eta) by the ones so far and that number, going back in time.
    """
    periods = _on_grid(data)
    # Counting the rarer outcome halves the table.
    flip = 2 * data.total > data.rows
    y, signed = jnp.where(flip, data.mask - data.y, data.y), jnp.where(flip, -eta, eta)
    here = data.mask & (jnp.rint(periods) == np.arange(span)[:, None, None])
    by_period = jnp.where(here.any(axis=1), jnp.where(here, signed, 0.0).sum(axis=1), _NEVER)
    ones, pairs = _table_shape(len(eta), span)
    never = jnp.full((ones, ones, eta.shape[1]), _NEVER)

    def add_period(table: Array, value: Array) -> tuple[Array, None]:
        # A zero comes before each of the k ones so far, so row k moves k places.
        flat = jnp.concatenate([table, never], axis=1).reshape(-1, len(value))
        zero = flat[:-ones].reshape(ones, -1, len(value))[:, :pairs]
        one = jnp.concatenate([jnp.full_like(table[:1], _NEVER), table[:-1] + value])
        return jnp.maximum(special.log_add_exp(zero, one), _NEVER), None

    table = jnp.full((ones, pairs, eta.shape[1]), _NEVER).at[0, 0].set(0.0)
    table, _ = jax.lax.scan(add_period, table, by_period, reverse=True)
    total = y.sum(axis=0)
    count = jnp.sum(y * jnp.rint(periods), axis=0) - total * (total - 1) / 2
    found = table[total.astype(int), count.astype(int), np.arange(eta.shape[1])]
    placed = (here.any(axis=1).sum(axis=0) == data.rows) & _whole(periods).all(axis=0)
    return jnp.where(placed, found + flip * eta.sum(axis=0), np.nan)


def _on_grid(data: Outcomes) -> Array:
    """Each unit's periods, which start at zero, in its own longest common step."""
    gaps = jnp.abs(data.time[:, None] - data.time).reshape(-1, data.time.shape[1])
    periods = data.time / _step(gaps, data.time)
    whole = jnp.rint(periods).astype(int)
    common, _ = jax.lax.scan(lambda gcd, row: (jnp.gcd(gcd, row), None), 0 * whole[0], whole)
    return periods / jnp.maximum(common, 1)


def _step(gaps: Array, time: Array) -> Array:
    """For each column, 1 if the times are whole, and else the shortest of the gaps."""
    xp = namespace(gaps, time)
    shortest = xp.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    return xp.where(xp.all(time == xp.rint(time), axis=0), 1.0, shortest)


def _whole(values: Array) -> Array:
    return abs(values - namespace(values).rint(values)) < 1e-6
