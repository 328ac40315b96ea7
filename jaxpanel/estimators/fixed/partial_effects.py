"""Average partial effects at estimated effects: their bias and their variance.

A row's partial effect m is a function of its index at the start of a move, and of the change in it.
With m' and m'' its derivatives, its bias is m' times that of the effects plus m''/2 times their
variance.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import flat
from jaxpanel.estimators.fixed.bias import Bias, Loadings
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.rows import mean, total_along_profile
from jaxpanel.families.parameters import unflatten
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives, response_to
from jaxpanel.numerics.groupings import Absorber
from jaxpanel.numerics.linalg import gram
from jaxpanel.numerics.normal_equations import reciprocal
from jaxpanel.numerics.projection import Projection
from jaxpanel.numerics.sandwich import Clustering, multiway_products

VARIANCES = ("population", "sample")
#: A prediction, from one row's index and the ancillary parameters.
Predict = Callable[[Array, Array], Array]


class CellMove(NamedTuple):
    """A contrast if `discrete`, else a derivative, in the cells that have `weights`.

    `absorbers` say how the effects enter the index at the `start` and, if they do, its `change`.
    """

    start: Array
    change: Array
    discrete: Array
    weights: Array
    absorbers: tuple[Absorber, ...]


class Totals(NamedTuple):
    """Each cell's partial effect less its bias, and the derivatives of their weighted sum.

    The derivative in the parameters is `by_theta`, plus `by_start` and `by_change` times the move's
    regressors. A cell's score moves the sum by `inside` through the effects that lie within
    clusters, and by `across` through the rest.
    """

    values: Array
    by_theta: Array
    by_start: Array
    by_change: Array
    inside: Array
    across: Array


class Average(NamedTuple):
    """An average partial effect, with the parts of its variance. The last three are by row."""

    value: Array
    by_theta: Array
    inside: Array
    across: Array
    deviations: Array

    @classmethod
    def of(cls, totals: Totals, by_slopes: Array, weights: Array) -> "Average":
        """The average over all rows with `weights`, including those that were dropped."""
        xp, count = namespace(totals), weights.sum()
        value = xp.sum(weights * totals.values) / count
        by_theta = totals.by_theta + xp.pad(by_slopes, (0, len(totals.by_theta) - len(by_slopes)))
        parts = by_theta, totals.inside, totals.across, weights * (totals.values - value)
        return cls(value, *(part / count for part in parts))

    def covariance(
        self,
        cov: Array,
        noise: Array,
        sandwich: tuple[Array, Array, Sequence[Clustering]] | None,
        population: Sequence[Clustering] | None,
    ) -> Array:
        """The covariance of stacked averages, from the parameters' `cov` and the scores' `noise`.

        If some effects cut across the clusters, `sandwich` has each row's score, its influence on
        the parameters, and the clusters. With `population` clusters it refers to the population's
        average. A parameter on its boundary has no variance, and is held fixed.
        """
        xp = namespace(self)
        matrix = self.by_theta @ xp.nan_to_num(cov) @ self.by_theta.T
        matrix += gram(self.inside, self.inside, noise)
        if sandwich is not None:
            scores, influence, clusters = sandwich
            direct = (self.by_theta @ influence).T
            whole = multiway_products(direct + (self.across * scores).T, clusters)
            matrix += whole - multiway_products(direct, clusters)
        if population is not None:
            spread = multiway_products(self.deviations.T, population)
            positive = xp.diagonal(spread) > 0
            matrix += spread * (positive[:, None] & positive)
        return xp.where(xp.isnan(xp.diagonal(cov)).all() & (len(cov) > 0), np.nan, matrix)


class PartialEffects:
    """Sums of partial effects on `predict`. The terms that are `inside` lie within clusters."""

    def __init__(
        self,
        likelihood: Concentrated,
        bias: Bias,
        predict: Predict,
        ancillary: Array,
        corrects: Array,
        inside: Sequence[bool],
    ) -> None:
        self.likelihood, self.bias, self.panel = likelihood, bias, bias.panel
        self.predict, self.ancillary, self.corrects = predict, ancillary, corrects
        self.inside = inside
        if corrects is not False:
            found = self.panel.map(_moment_slopes, (likelihood, ancillary), bias.rows.index)
            self._slopes = flat(found, self.panel.xp)

    def noise(self, robust: bool) -> Array:
        """The variance of each cell's weighted score; if `robust`, from residuals where it can be.

        That is for counts and shares, whose variance the model may have wrong.
        """
        panel, rows, own = self.panel, self.bias.rows, -self.bias.rows.second[0]
        family = self.likelihood.family
        if robust and (family.counts or family.has_trials or family.is_quasi):
            # A residual has lost the share of its variance that is its row's leverage. The sum
            # over the terms overstates that, and may pass one; the largest term's cannot.
            each, terms = reciprocal(panel.weights), self.bias.leverages
            left = panel.xp.maximum(
                1 - own * each * functools.reduce(panel.xp.maximum, terms), 1e-6
            )
            own = rows.first[0] ** 2 * each / left
        return own * panel.weights if panel.sampling else own

    def totals(self, move: CellMove) -> Totals:
        bias, panel, xp = self.bias, self.panel, self.panel.xp
        errors = spreads = None
        if self.corrects is not False:
            loadings = [bias.projection.orthonormal(own) for own in move.absorbers]
            errors = [own.spread(bias.of_effects) for own in move.absorbers]
            errors = xp.stack([errors[0] + bias.feedback, *errors[1:]])
            spreads = xp.array([[bias.covariance(a, b) for b in loadings] for a in loadings])
            if panel.sampling:
                spreads *= bias.variance * reciprocal(bias.leverage)
            errors, spreads = (xp.where(self.corrects, own, 0.0) for own in (errors, spreads))
        values, first, second, by_move, by_own = responses(
            panel, self.predict, self.ancillary, move, errors, spreads
        )
        by_effects = sum(own.totals(by_move[j : j + 1]) for j, own in enumerate(move.absorbers))
        by_theta = gram(bias.profile.jacobian, by_effects)[:, 0]
        by_theta += xp.pad(by_own, (len(panel.X), 0))

        def pull(projection: Projection, terms: Sequence[bool]) -> Array:
            pairs = zip(move.absorbers, move.weights * first, strict=True)
            totals = sum(own.only(terms).totals(slopes[None]) for own, slopes in pairs)
            size = projection.size_of(move.weights * abs(first).sum(axis=0))
            return projection.absorber.spread(projection.solve(totals, size).effects[0])

        whole = pull(bias.projection, [True] * len(self.inside))
        inside = whole * all(self.inside)
        if any(self.inside) and not all(self.inside):
            some = Projection(panel.absorber.only(self.inside), bias.projection.weights)
            inside = pull(some, self.inside)
        if self.corrects is not False:
            moved = self._through_moments(whole, move.weights * second / 2, loadings)
            by_theta -= xp.where(self.corrects, moved, 0.0)
        return Totals(values, by_theta, by_move[0], by_move[1], inside, whole - inside)

    def _through_moments(self, pull: Array, bends: Array, loadings: list[Loadings]) -> Array:
        """The derivative of the estimated bias in the parameters, through ω and b's factor.

        The bias is stationary in the effects' bias and in `pull`, so these can be held fixed.
        """
        bias, panel, own = self.bias, self.panel, self.bias.loadings
        factor = pull * (bias.rows.product[0] + bias.rows.third[0])
        pairs = [
            (bends[i, j], a, b) for i, a in enumerate(loadings) for j, b in enumerate(loadings)
        ]
        error = panel.absorber.spread(bias.of_effects) + bias.feedback
        by_curvature = pull * error + bias.form([(factor, own, own), *pairs])
        partials = by_curvature * self._slopes[0] + pull * bias.leverage * self._slopes[1]
        return total_along_profile(panel, bias.profile.jacobian, panel.weights * partials)


def responses(
    panel: AbsorbedPanel,
    predict: Predict,
    ancillary: Array,
    move: CellMove,
    errors: Array = None,
    spreads: Array = None,
) -> tuple[Array, ...]:
    """Each cell's m less its bias, m' and m''; and the derivatives of the first's weighted sum.

    Those are in each cell's start and change, and in the ancillary parameters. `errors` and
    `spreads` are the bias and the covariance of the effects' share in the start and the change.
    """
    cells = move.change, move.weights, errors, spreads
    parts = [[None] * len(panel.batches.items) if v is None else panel.by_batch(v) for v in cells]
    shared = predict, ancillary, panel.xp.asarray(move.discrete), len(move.absorbers)
    *rows, by_own = zip(*panel.map(_responses, shared, move.start, *parts), strict=True)
    return *(flat(own, panel.xp) for own in rows), panel.batches.total(by_own)


def _responses(
    shared: tuple[Predict, Array, Array, int],
    batch: UnitBatch,
    change: Array,
    weights: Array,
    errors: Array,
    spreads: Array,
) -> tuple[Array, ...]:
    predict, ancillary, discrete, count = shared
    counted = weights > 0

    def effect(point: Array, ancillary: Array) -> Array:
        at_index = jnp.vectorize(lambda index: predict(index, ancillary))
        start, change = jnp.where(counted, point, 0.0)
        values = response_to(at_index, start, change, discrete)
        return jnp.where(counted, values, 0.0)

    def corrected(point: Array, ancillary: Array) -> tuple[Array, tuple[Array, ...]]:
        slopes = jax.grad(lambda point: effect(point, ancillary).sum())
        values, (first, bend) = effect(point, ancillary), jax.linearize(slopes, point)
        first, second = first[:count], jnp.zeros((0, *weights.shape))
        if errors is not None:
            second = jnp.stack(
                [bend(0 * point + own[:, None, None])[:count] for own in np.eye(2)[:count]]
            )
            parts = [*(first * errors), *(second * spreads / 2).reshape(-1, *weights.shape)]
            values -= jnp.where(counted, sum(parts), 0.0)
        return jnp.sum(weights * values), (values, first, second)

    point = jnp.stack([batch.offset, change])
    gradients, rows = jax.grad(corrected, (0, 1), has_aux=True)(point, ancillary)
    return *rows, *gradients


def _moment_slopes(shared: tuple[Concentrated, Array], batch: UnitBatch) -> Array:
    """The derivatives of E[ℓ_zz] and E[ℓ_z·ℓ_zz + ℓ_zzz/2] in z and the ancillary parameters.

    They are in forward mode: in reverse, an outcome that cannot occur would spread its overflow.
    """
    (likelihood, ancillary), (y, mask, *_) = shared, batch.data
    family = likelihood.family

    def moments(step: Array) -> Array:
        index, named = batch.offset + step[0], unflatten(family.ancillary, ancillary + step[1:])
        own = batch.data.beside(named)
        outcomes, chances = family.outcome_law(y, index, own)
        density = functools.partial(log_probs, family, outcomes, ancillary=own)
        _, first, second, third = derivatives(density, index, 3)
        both = mean(chances, second), mean(chances, first * second + third / 2)
        return jnp.where(mask, jnp.stack(both), 0.0)

    return jnp.moveaxis(jax.jacfwd(moments)(jnp.zeros(1 + len(ancillary))), -1, 1)
