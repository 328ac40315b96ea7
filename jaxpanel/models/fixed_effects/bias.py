"""The leading incidental-parameter bias, by autodiff of the family's log-density.

With ℓ1 and ℓ2 its derivatives in the index, H = −Σ_t E[ℓ2] w w' and q = w'H⁻¹w, estimating a
unit's effects moves the mean of its score by the derivative of ½ Σ_t q·E[ℓ1² + ℓ2] along the
profile, with q and the probabilities held still. For the slopes that is Han and Li's (2012)
Σ_t x̃·κ·q. Here `theta` is the slopes, then the ancillary parameters on their natural scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families import NegativeBinomial
from jaxpanel.families.base import Family, is_binary, log_probs
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.unit import Outcomes
from jaxpanel.models.fixed_effects.effects import (
    along,
    find_effects,
    inverse_information,
    times,
)
from jaxpanel.models.fixed_effects.likelihood import Concentrated, is_poisson
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import gram, unit_products

_LAST_STEP = 3e-4


class Effects(NamedTuple):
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
    effects: Effects


def bias_terms(shared: tuple[Concentrated, Array], block: Block, start: Array) -> BiasTerms:
    """A block's terms at theta, with its effects refitted from `start`."""
    likelihood, theta = shared
    family, width, weights = likelihood.family, len(block.X), block.unit_weights

    def named(values: Array) -> Ancillary:
        return dict(zip(family.ancillary, values, strict=True))

    own = theta[width:]
    units = likelihood.problems(block, block.index(theta[:width]), named(own))
    effects, basis = find_effects(units, start, _LAST_STEP), units.basis
    index = units.index_at(effects)
    outcomes = _Outcomes.at(family, block.data.y, index, units.ancillary)

    def cells(index: Array, ancillary: Array) -> tuple[Array, ...]:
        value, first, second = outcomes.derivatives(index, named(ancillary), 2)
        if family.support is None:
            observed = log_probs(family, block.data.y, index, named(ancillary))
        else:
            observed = sum(jnp.where(outcomes.values == block.data.y, value, 0.0))
        every = observed, outcomes.mean(first), outcomes.mean(first**2 + second) / 2
        return tuple(jnp.where(block.data.mask, values, 0.0) for values in every)

    _, by_index = jax.jvp(lambda z: cells(z, own), (index,), (jnp.ones_like(index),))
    _, curvature, kappa = by_index
    bias, cov, q = effect_errors(basis, curvature, kappa)

    def combined(observed: Array, first: Array, spread: Array) -> Array:
        """What has the score, its bias, and the effects' own scores as its derivatives."""
        return jnp.stack([observed, q * spread + along(basis, bias) * first, *(first * basis)])

    def expected(ancillary: Array) -> Array:
        return weights @ block.data.sum(outcomes.log_prob(index, named(ancillary)))

    slopes = unit_products(block.X, combined(*by_index))
    hessian = gram(block.X * (weights * curvature), block.X)
    if family.ancillary:
        by_own = jax.vmap(combined, -1)(*jax.jacfwd(cells, 1)(index, own))
        slopes = jnp.concatenate([slopes, by_own.sum(axis=2)])
        cross = gram(weights * by_own[:, 2], block.X)
        hessian = jnp.block([[hessian, cross.T], [cross, jax.jacfwd(jax.jacfwd(expected))(own)]])
    scores, score_bias, by_effects = weights * slopes[:, 0], weights * slopes[:, 1], slopes[:, 2:]
    jacobian = jnp.stack([times(by_effects, row) for row in cov], axis=1)
    information = -hessian - gram(weights * by_effects, jacobian)
    sandwich = cov
    if family.counts:
        # A residual has lost the share of its variance that is its row's leverage.
        moves = jnp.stack([along(basis, row) for row in cov]) * by_index[0]
        sandwich = (moves[:, None] * moves / jnp.maximum(1 + curvature * q, 1e-6)).sum(axis=2)
    found = Effects(effects, bias, cov, sandwich, jacobian)
    return BiasTerms(information, score_bias.sum(axis=1), scores - score_bias, found)


def effect_errors(basis: Array, curvature: Array, kappa: Array) -> tuple[Array, Array, Array]:
    """The bias and the covariance of the effects, and q, from each row's E[ℓ2] and κ."""
    cov = inverse_information(basis, -curvature)
    q = sum(column * along(basis, row) for column, row in zip(basis, cov, strict=True))
    return times(cov, (basis * kappa * q).sum(axis=1)), cov, q


def row_moments(family: Family, data: Outcomes, index: Array, ancillary: Array) -> Array:
    """Each row's E[ℓ2] and κ = E[ℓ1·ℓ2 + ℓ3/2], as (2, T, N)."""
    named = dict(zip(family.ancillary, ancillary, strict=True))
    outcomes = _Outcomes.at(family, data.y, index, named)
    _, first, second, third = outcomes.derivatives(index, named, 3)
    moments = outcomes.mean(second), outcomes.mean(first * second + third / 2)
    return jnp.where(data.mask, jnp.stack(moments), 0.0)


class _Outcomes(NamedTuple):
    """A few outcomes for each row and their probabilities, both (S, T, N), to average over."""

    family: Family
    values: Array
    chances: Array

    @classmethod
    def at(cls, family: Family, y: Array, index: Array, ancillary: Ancillary) -> "_Outcomes":
        """The model's own distribution where that is exact, and else the observed outcome."""
        if family.support is not None:
            values = np.array(family.support, float)[:, None, None]
            return cls(family, values, jnp.exp(log_probs(family, values, index, ancillary)))
        if is_poisson(family):
            # Every term that is used is linear in y.
            return cls(family, jnp.exp(index)[None], np.ones((1, 1, 1)))
        if type(family).log_prob is NegativeBinomial.log_prob:
            # Without overdispersion it is the Poisson.
            y = jnp.where(ancillary["alpha"] == 0, jnp.exp(index), y)
        if family.counts or family.ancillary:
            return cls(family, y[None], np.ones((1, 1, 1)))
        binary, pair = is_binary(family), np.array([0.0, 1.0])[:, None, None]
        either = jnp.where(binary, pair, y)
        chances = jnp.exp(log_probs(family, either, index, ancillary))
        return cls(family, either, jnp.where(binary, chances, 0.5))

    def mean(self, values: Array) -> Array:
        """An outcome that cannot occur may lie where the derivatives overflow."""
        return sum(jnp.where(self.chances > 0, self.chances * values, 0.0))

    def log_prob(self, index: Array, ancillary: Ancillary) -> Array:
        return self.mean(log_probs(self.family, self.values, index, ancillary))

    def derivatives(self, index: Array, ancillary: Ancillary, order: int) -> tuple[Array, ...]:
        return derivatives(
            lambda z: log_probs(self.family, self.values, z, ancillary), index, order
        )
