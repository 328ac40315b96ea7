"""Average partial effects at estimated unit effects: their bias and their variance.

`theta` is the slopes, then the ancillary parameters on their natural scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Response
from jaxpanel.estimators.fixed.bias import EffectEstimates, bias_terms, effect_errors, row_moments
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.search import along, times
from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.derivatives import response_to

VARIANCES = ("population", "sample")


class IndexInputs(NamedTuple):
    """What multiplies the slopes and the effects in a batch's index, or the change in these."""

    X: Array  # (k, T, N)
    offset: Array  # (T, N)
    basis: Array  # (d, T, N)

    def at(self, slopes: Array, effects: Array) -> Array:
        return jnp.tensordot(slopes, self.X, 1) + self.offset + along(self.basis, effects)


class CellMove(NamedTuple):
    """A contrast if `discrete`, else a derivative, in the `counted` cells of weighted units."""

    start: IndexInputs
    change: IndexInputs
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

    def covariance(
        self, cov: Array, own: Array, weights: Array, clusters: tuple[Array, Array] | None
    ) -> Array:
        """That of a stack of averages, from that of theta and each unit's `own` for its effects.

        With each unit's cluster and the clusters' copies, it refers to the population's average. A
        parameter on its boundary has no variance, and is held fixed.
        """
        xp, pulls = namespace(self), self.by_effects
        matrix = self.by_theta @ xp.nan_to_num(cov) @ self.by_theta.T
        matrix += xp.einsum("ain,ijn,bjn->ab", pulls * weights, own, pulls)
        if clusters is not None:
            groups, copies = clusters
            totals = group_sums(self.deviations.T, groups, len(copies))
            matrix += totals.T / xp.where(copies > 0, copies, 1.0) @ totals
        return xp.where(xp.isnan(xp.diagonal(cov)).all() & (len(cov) > 0), np.nan, matrix)


def unit_totals(
    shared: tuple[Concentrated, Callable[[Array, Array], Array], Array, Array],
    batch: UnitBatch,
    effects: EffectEstimates,
    move: CellMove,
) -> Totals:
    """`shared` is the likelihood, the prediction at an index, theta, and whether to correct.

    The bias is estimated too, so it has its share in `by_theta`.
    """
    likelihood, predict, theta, corrects = shared
    width, basis = len(batch.X), likelihood.effects.batch_basis(batch.data)

    def plug_in(theta: Array, values: Array) -> Array:
        start, change = (
            jnp.where(move.counted, c.at(theta[:width], values), 0.0) for c in move[:2]
        )
        mean = jnp.vectorize(lambda index: predict(index, theta[width:]))
        return jnp.where(move.counted, response_to(mean, start, change, move.discrete), 0.0).sum(0)

    def pull(theta: Array, values: Array) -> Array:
        return jax.grad(lambda values: plug_in(theta, values).sum())(values)

    def index(theta: Array, values: Array) -> Array:
        return jnp.where(batch.data.mask, batch.index(theta[:width]) + along(basis, values), 0.0)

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
            return row_moments(likelihood.family, batch.data, shifted, ancillary)

        here, by_index = jax.jvp(lambda shift: moments(shift, theta[width:]), (0.0,), (1.0,))
        by_ancillary = jax.jacfwd(moments, 1)(0.0, theta[width:])
    by_theta, totals = jax.grad(corrected, has_aux=True)(jnp.zeros_like(theta))
    return Totals(totals, pull(theta, effects.values), by_theta)


def column_averages(
    likelihood: Concentrated, batch: UnitBatch, params: Array, binary: Array, corrects: Array
) -> tuple[Average, EffectEstimates]:
    """The effect of each column of X on the mean: from 0 to 1 if it is `binary`, else its slope."""
    rows, weights = batch.data.rows, batch.unit_weights
    batch = batch.keeping(likelihood.finite_rows(batch.data))
    effects = bias_terms((likelihood, params), batch, likelihood.initial_state(batch.units)).effects
    basis, mean = likelihood.effects.batch_basis(batch.data), Response.of(likelihood).at_index

    def one(column: Array, discrete: Array) -> Average:
        change = jnp.broadcast_to(column[:, None, None], batch.X.shape)
        start = IndexInputs(batch.X * (1 - discrete * change), batch.offset, basis)
        move = CellMove(
            start, IndexInputs(change, 0.0, 0 * basis), discrete, batch.data.mask, weights
        )
        totals = unit_totals((likelihood, mean, params, corrects), batch, effects, move)
        return Average.of(totals, weights, rows)

    return jax.vmap(one)(jnp.eye(len(batch.X)), binary), effects
