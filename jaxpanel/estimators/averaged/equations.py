"""The generalised estimating equations of Liang and Zeger (1986), over batches of units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, fit_likelihood
from jaxpanel.engine.equations import EquationsAt, solve_equations
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Independent, Likelihood, UnitScores
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.estimators.averaged.working import Working
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary, Declared
from jaxpanel.families.vectorized import moments
from jaxpanel.numerics.backend import Array, while_loop
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import gram
from jaxpanel.numerics.status import Status

# A correlation that is not positive definite is multiplied by this until it is.
_SHRINK = 0.8


class QuasiScore(Likelihood):
    """What a fit of the mean has in place of a likelihood. Its parameters are the slopes alone.

    The family's ancillary parameters are `held` at given values.
    """

    family: Family
    working: Working
    held: Ancillary

    @property
    def ancillary(self) -> Declared:
        return {}

    @property
    def is_quasi(self) -> bool:
        return True


class WorkingCovariance(NamedTuple):
    """The mean squared Pearson residual, and each correlation with the number of its pairs.

    The correlations were multiplied by `shrink` to make them positive definite.
    """

    dispersion: Array
    correlation: Array
    pairs: Array
    shrink: Array


def fit_averaged(
    family: Family, working: Working, batches: BatchedPanel, settings: Settings, start: Array = None
) -> tuple[Fit, WorkingCovariance]:
    """Solve from the pooled fit, or from `start`. The `inverse` is the model-based covariance."""
    xp, width = batches.xp, batches.width
    first = Settings(fallback=settings.fallback, rough=not family.ancillary)
    pooled = fit_likelihood(Independent(family), batches, first)
    held = pooled.settled().ancillary
    # A scale parameter is left to the dispersion.
    scaled = [name for name in held if name == family.dispersion_name]
    model = QuasiScore(family, working, held | dict.fromkeys(scaled, np.ones(())))
    start, free = pooled.raw[:width] if start is None else start, batches.coordinates(model).free
    root = solve_equations(_equations, (model, batches), start, free, 0, settings.max_iterations)
    scores, covariance = root.aux
    status = xp.where(covariance.shrink < 1, Status.INVALID_CORRELATION, root.status)
    # A sample with no pooled estimates has no averaged ones, and the pooled status says why.
    status = xp.where(pooled.converged, status, pooled.status)
    step = xp.where(pooled.converged, root.step, pooled.step[:width])
    scale = 1.0 if scaled else covariance.dispersion
    units = [UnitScores(own * scale, None) for own in scores]
    found = root.x, np.nan, root.bread / scale, step, status, root.iterations, units
    return Fit(model, batches.basis, *found), covariance


def _equations(slopes: Array, args: tuple[QuasiScore, BatchedPanel]) -> EquationsAt:
    """Σ D'R⁻¹r/φ and its expected Jacobian, with φ and R estimated at these slopes."""
    (model, batches), xp = args, args[1].xp
    sums = zip(*batches.map(_moments, (model, slopes)), strict=True)
    squares, rows, products, pairs = map(batches.total, sums)
    dispersion = squares / rows
    correlation = products / xp.where(pairs > 0, pairs, 1.0) / dispersion
    shrink = _shrinkage(*stop_gradient((model.working, batches, correlation)))
    found = batches.map(_scores, (model, slopes, shrink * correlation))
    scores = [xp.asarray(own) / dispersion for own, _ in found]
    information = batches.total([own for _, own in found]) / dispersion
    covariance = WorkingCovariance(dispersion, correlation, pairs, shrink)
    return EquationsAt(sum(own.sum(axis=1) for own in scores), -information, (scores, covariance))


def _shrinkage(working: Working, batches: BatchedPanel, correlation: Array) -> Array:
    xp = batches.xp

    def fails(shrink: Array) -> Array:
        sound = batches.map(_is_definite, (working, xp.asarray(shrink * correlation)))
        return ~xp.all(xp.asarray(sound)) & xp.isfinite(correlation).all()

    return while_loop(xp, fails, lambda shrink: _SHRINK * shrink, xp.ones(()))


def _standardised(model: QuasiScore, slopes: Array, batch: UnitBatch) -> tuple[Array, Array]:
    """The Pearson residuals, and the derivative of the mean in the index on the same scale."""
    of_index = functools.partial(moments, model.family, ancillary=batch.data.beside(model.held))
    eta = batch.index(slopes)
    (mean, variance), (slope, _) = jax.jvp(of_index, (eta,), (jnp.ones_like(eta),))
    # Far in a tail the variance rounds to zero, and so does the residual.
    scale = jax.lax.rsqrt(jnp.maximum(variance, 1e-200))
    residuals, slope = (
        jnp.where(batch.data.mask, own * scale, 0.0) for own in (batch.data.y - mean, slope)
    )
    return residuals, slope


def _moments(shared: tuple[QuasiScore, Array], batch: UnitBatch) -> tuple[Array, ...]:
    (model, slopes), weights, data = shared, batch.unit_weights, batch.data
    residuals = _standardised(model, slopes, batch)[0]
    pairs = (model.working.pair_sums(data, own, weights) for own in (residuals, 1.0 * data.mask))
    return jnp.sum(weights * residuals**2), weights @ data.rows, *pairs


def _is_definite(shared: tuple[Working, Array], batch: UnitBatch) -> Array:
    # A unit that a bootstrap has not drawn must not decide this.
    return shared[0].is_definite(batch.keeping(batch.weights > 0).data, shared[1])


def _scores(shared: tuple[QuasiScore, Array, Array], batch: UnitBatch) -> tuple[Array, Array]:
    (model, slopes, correlation), batch = shared, batch.keeping(batch.weights > 0)
    residuals, slope = _standardised(model, slopes, batch)
    columns = jnp.concatenate([residuals[None], batch.X * slope])
    whitened = model.working.whiten(batch.data, correlation, columns)[0]
    weighted = whitened[1:] * batch.unit_weights
    return jnp.sum(weighted * whitened[0], axis=1), gram(weighted, whitened[1:])
