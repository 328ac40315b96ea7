"""The leading incidental-parameter bias, by autodiff of the family's log-density.

With ℓ1 and ℓ2 its derivatives in the index, H = −Σ_t E[ℓ2] w w' and q = w'H⁻¹w, estimating a
unit's effects moves the mean of its score by the derivative of ½ Σ_t q·E[ℓ1² + ℓ2] along the
profile, with q and the probabilities held still. For the slopes that is Han and Li's (2012)
Σ_t x̃·κ·q. Here `theta` is the slopes, then the ancillary parameters on their natural scale.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.search import along, find_effects, inverse_information, times
from jaxpanel.families.base import Family
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, unflatten
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import gram, unit_products

_LAST_STEP = 3e-4


class EffectEstimates(NamedTuple):
    """The estimated effects of N units, and how they err."""

    values: Array  # (d, N)
    bias: Array  # (d, N)
    cov: Array  # (d, d, N), with theta known
    sandwich: Array  # the same; for counts, without trusting the model's variance
    jacobian: Array  # (p, d, N), in theta


class BiasTerms(NamedTuple):
    """The bias of the maximum is `information`⁻¹ `score_bias`. All but `effects` are weighted."""

    information: Array  # (p, p)
    score_bias: Array  # (p,)
    scores: Array  # (p, N), each less its own bias
    effects: EffectEstimates


def bias_terms(shared: tuple[Concentrated, Array], batch: UnitBatch, start: Array) -> BiasTerms:
    """A batch's terms at theta, with its effects refitted from `start`."""
    likelihood, theta = shared
    family, width, weights = likelihood.family, len(batch.X), batch.unit_weights
    named, own = functools.partial(unflatten, family.ancillary), theta[width:]
    units = likelihood.problems(batch, batch.index(theta[:width]), named(own))
    effects, basis = find_effects(units, start, _LAST_STEP), units.basis
    index = units.index_at(effects)
    outcomes, chances = family.outcome_law(batch.data.y, index, units.ancillary)
    mean = functools.partial(_mean, chances)

    def cells(index: Array, ancillary: Array) -> tuple[Array, ...]:
        value, first, second = _derivatives(family, outcomes, index, named(ancillary), 2)
        if family.support is None:
            observed = log_probs(family, batch.data.y, index, named(ancillary))
        else:
            observed = sum(jnp.where(outcomes == batch.data.y, value, 0.0))
        every = observed, mean(first), mean(first**2 + second) / 2
        return tuple(jnp.where(batch.data.mask, values, 0.0) for values in every)

    _, by_index = jax.jvp(lambda z: cells(z, own), (index,), (jnp.ones_like(index),))
    _, curvature, kappa = by_index
    bias, cov, q = effect_errors(basis, curvature, kappa)

    def combined(observed: Array, first: Array, spread: Array) -> Array:
        """What has the score, its bias, and the effects' own scores as its derivatives."""
        return jnp.stack([observed, q * spread + along(basis, bias) * first, *(first * basis)])

    def expected(ancillary: Array) -> Array:
        return weights @ batch.data.sum(mean(log_probs(family, outcomes, index, named(ancillary))))

    slopes = unit_products(batch.X, combined(*by_index))
    hessian = gram(batch.X * (weights * curvature), batch.X)
    if family.ancillary:
        by_own = jax.vmap(combined, -1)(*jax.jacfwd(cells, 1)(index, own))
        slopes = jnp.concatenate([slopes, by_own.sum(axis=2)])
        cross = gram(weights * by_own[:, 2], batch.X)
        hessian = jnp.block([[hessian, cross.T], [cross, jax.jacfwd(jax.jacfwd(expected))(own)]])
    scores, score_bias, by_effects = weights * slopes[:, 0], weights * slopes[:, 1], slopes[:, 2:]
    jacobian = jnp.stack([times(by_effects, row) for row in cov], axis=1)
    information = -hessian - gram(weights * by_effects, jacobian)
    sandwich = cov
    if family.counts:
        # A residual has lost the share of its variance that is its row's leverage.
        moves = jnp.stack([along(basis, row) for row in cov]) * by_index[0]
        sandwich = (moves[:, None] * moves / jnp.maximum(1 + curvature * q, 1e-6)).sum(axis=2)
    found = EffectEstimates(effects, bias, cov, sandwich, jacobian)
    return BiasTerms(information, score_bias.sum(axis=1), scores - score_bias, found)


def effect_errors(basis: Array, curvature: Array, kappa: Array) -> tuple[Array, Array, Array]:
    """The bias and the covariance of the effects, and q, from each row's E[ℓ2] and κ."""
    cov = inverse_information(basis, -curvature)
    q = sum(column * along(basis, row) for column, row in zip(basis, cov, strict=True))
    return times(cov, (basis * kappa * q).sum(axis=1)), cov, q


def row_moments(family: Family, data: Outcomes, index: Array, ancillary: Array) -> Array:
    """Each row's E[ℓ2] and κ = E[ℓ1·ℓ2 + ℓ3/2], as (2, T, N)."""
    named = unflatten(family.ancillary, ancillary)
    outcomes, chances = family.outcome_law(data.y, index, named)
    _, first, second, third = _derivatives(family, outcomes, index, named, 3)
    moments = _mean(chances, second), _mean(chances, first * second + third / 2)
    return jnp.where(data.mask, jnp.stack(moments), 0.0)


def _mean(chances: Array, values: Array) -> Array:
    """An outcome that cannot occur may lie where the derivatives overflow."""
    return sum(jnp.where(chances > 0, chances * values, 0.0))


def _derivatives(family: Family, y: Array, index: Array, ancillary: Ancillary, order: int) -> Array:
    return derivatives(lambda z: log_probs(family, y, z, ancillary), index, order)
