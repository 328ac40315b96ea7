"""Average partial effects at estimated unit effects: their bias and their variance.

`theta` is the slopes, then the ancillary parameters on their natural scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.models.fixed_effects.bias import Effects, bias_terms, effect_errors, row_moments
from jaxpanel.models.fixed_effects.effects import along, effect_basis, times
from jaxpanel.models.fixed_effects.likelihood import Concentrated
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import response_to

VARIANCES = ("population", "sample")


class Cells(NamedTuple):
    """What multiplies the slopes and the effects in a block's index, or the change in these."""

    X: Array  # (k, T, N)
    offset: Array  # (T, N)
    basis: Array  # (d, T, N)

    def at(self, slopes: Array, effects: Array) -> Array:
        return jnp.tensordot(slopes, self.X, 1) + self.offset + along(self.basis, effects)


class CellMove(NamedTuple):
    """A contrast if `discrete`, else a derivative, in the `counted` cells of weighted units."""

    start: Cells
    change: Cells
    discrete: Array
    counted: Array
    weights: Array


class Totals(NamedTuple):
    """Each unit's sum of partial effects less its bias, and its derivatives in the estimates."""

    values: Array  # (N,)
    by_effects: Array  # (d, N)
    by_theta: Array  # (p,), weighted and summed, with the effects refitted


class Average(NamedTuple):
    """An average partial effect, with the parts of its variance."""

    value: Array
    by_theta: Array  # (p,)
    by_effects: Array  # (d, N), unweighted
    deviations: Array  # (N,), each unit's weighted pull on the average

    @classmethod
    def of(cls, totals: Totals, weights: Array, rows: Array) -> "Average":
        """The average over all `rows` of each unit, including those of the dropped units."""
        count = weights @ rows
        value = weights @ totals.values / count
        deviations = weights * (totals.values - rows * value) / count
        return cls(value, totals.by_theta / count, totals.by_effects / count, deviations)


def unit_totals(
    shared: tuple[Concentrated, Callable[[Array, Array], Array], Array, Array],
    block: Block,
    effects: Effects,
    move: CellMove,
) -> Totals:
    """`shared` is the likelihood, the prediction at an index, theta, and whether to correct.

    The bias is estimated too, so it has its share in `by_theta`.
    """
    likelihood, predict, theta, corrects = shared
    width, basis = len(block.X), effect_basis(block.data, likelihood.trend)

    def plug_in(theta: Array, values: Array) -> Array:
        start, change = (
            jnp.where(move.counted, c.at(theta[:width], values), 0.0) for c in move[:2]
        )
        mean = jnp.vectorize(lambda index: predict(index, theta[width:]))
        return jnp.where(move.counted, response_to(mean, start, change, move.discrete), 0.0).sum(0)

    def pull(theta: Array, values: Array) -> Array:
        return jax.grad(lambda values: plug_in(theta, values).sum())(values)

    def index(theta: Array, values: Array) -> Array:
        return jnp.where(block.data.mask, block.index(theta[:width]) + along(basis, values), 0.0)

    def corrected(step: Array) -> tuple[Array, Array]:
        moved, values = theta + step, effects.values + jnp.tensordot(step, effects.jacobian, 1)
        totals = plug_in(moved, values)
        if corrects is not False:
            shift = index(moved, values) - index(theta, effects.values)
            moments = here + by_index * shift + by_ancillary @ step[width:]
            bias, cov, _ = effect_errors(basis, *moments)
            first, bend = jax.linearize(lambda values: pull(moved, values), values)
            spread = sum(bend(row)[j] for j, row in enumerate(cov))
            totals -= jnp.where(corrects, times(first, bias) + spread / 2, 0.0)
        return move.weights @ totals, totals

    if corrects is not False:
        # Forward mode first: in reverse, an outcome that cannot occur would spread its overflow.
        def moments(shift: Array, ancillary: Array) -> Array:
            shifted = index(theta, effects.values) + shift
            return row_moments(likelihood.family, block.data, shifted, ancillary)

        here, by_index = jax.jvp(lambda shift: moments(shift, theta[width:]), (0.0,), (1.0,))
        by_ancillary = jax.jacfwd(moments, 1)(0.0, theta[width:])
    by_theta, totals = jax.grad(corrected, has_aux=True)(jnp.zeros_like(theta))
    return Totals(totals, pull(theta, effects.values), by_theta)


def sample_covariance(averages: Average, cov: Array, own: Array, weights: Array) -> Array:
    """The covariance of a stack of averages as estimates of this sample's own effects.

    `cov` is that of theta, and `weights` multiply `own`, that of each unit's effects.
    """
    xp, pulls = namespace(averages), averages.by_effects
    own = xp.einsum("ain,ijn,bjn->ab", pulls * weights, own, pulls)
    return averages.by_theta @ cov @ averages.by_theta.T + own


def column_averages(
    likelihood: Concentrated, block: Block, params: Array, binary: Array, corrects: Array
) -> tuple[Average, Effects]:
    """The effect of each column of X on the mean: from 0 to 1 if it is `binary`, else its slope."""
    family, rows, weights = likelihood.family, block.data.rows, block.unit_weights
    block = block.keeping(likelihood.finite_rows(block.data))
    effects = bias_terms((likelihood, params), block, likelihood.initial_state(block.units)).effects
    basis = effect_basis(block.data, likelihood.trend)

    def mean(index: Array, ancillary: Array) -> Array:
        return family.mean(index, dict(zip(family.ancillary, ancillary, strict=True)))

    def one(column: Array, discrete: Array) -> Average:
        change = jnp.broadcast_to(column[:, None, None], block.X.shape)
        start = Cells(block.X * (1 - discrete * change), block.offset, basis)
        move = CellMove(start, Cells(change, 0.0, 0 * basis), discrete, block.data.mask, weights)
        totals = unit_totals((likelihood, mean, params, corrects), block, effects, move)
        return Average.of(totals, weights, rows)

    return jax.vmap(one)(jnp.eye(len(block.X)), binary), effects
