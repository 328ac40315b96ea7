"""The Poisson family, with its gamma-mixed and conditional likelihoods."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxpanel.families.base import Family, ResidualScales, has_density_of, typical_count
from jaxpanel.families.effects import NO_VARIANCE, Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared, Variance
from jaxpanel.families.unit_density import Conjugate, SufficientSums, UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace

_LARGE_MEAN = 20_000


class CountFamily(Family):
    """A family for counts with mean exp(eta)."""

    counts = True
    log_concave = True
    ratio_name = "incidence-rate ratio"

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return jnp.exp(eta)

    def rough_index(self, y: Array) -> Array:
        return namespace(y).log(y + 0.5 * typical_count(y))

    def averaged(self, eta: Array, ancillary: Ancillary, sigma_u: Array) -> tuple[Array, Ancillary]:
        return eta + sigma_u**2 / 2, ancillary


class Poisson(CountFamily):
    """Counts with mean and variance exp(eta)."""

    finite_tails = True

    @property
    def name(self) -> str:
        return "Poisson"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        return y * eta - jnp.exp(eta) - special.log_factorial(y)

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        return self.mean(eta, ancillary)

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        return sample_poisson(key, jnp.exp(eta))

    def sufficient_sums(self) -> SufficientSums | None:
        return _GivenEffect() if has_density_of(self, Poisson) else None

    def conditional(self, trend: bool) -> UnitDensity | None:
        return ConditionalPoisson() if has_density_of(self, Poisson) and not trend else None

    def conjugates(self) -> dict[str, UnitDensity]:
        return {"gamma": GammaPoisson()} if has_density_of(self, Poisson) else {}

    def takes_fractions(self) -> bool:
        return True

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        # Every term of the bias is linear in y, so its mean can stand for it.
        y = jnp.exp(eta) if has_density_of(self, Poisson) else y
        return super().outcome_law(y, eta, ancillary)

    def has_exact_fixed_effects(self) -> bool:
        return has_density_of(self, Poisson)


class CountsGivenTotal(UnitDensity):
    """A density of counts conditional on the unit's total."""

    uninformative = "counts are all zero, or that have one row"

    def informative(self, data: Outcomes) -> Array:
        return (data.total > 0) & (data.rows > 1)


def mixed_poisson(total: Array, expected: Array, alpha: Array) -> Array:
    """log E[g^total · exp(−g·expected)] for a gamma g with mean 1 and variance alpha ≥ 0."""
    spread = alpha * expected
    decay = (expected + total * spread) * special.log1p_ratio(spread)
    return special.log_rising(alpha, total) - decay


def sample_poisson(key: Array, mean: Array) -> Array:
    """Poisson draws. JAX's own work in 32 bits, which distorts them at a large mean.

    There a normal draw is corrected for skewness and rounded, with an error of order 1/mean.
    """
    z = jax.random.normal(jax.random.fold_in(key, _LARGE_MEAN), jnp.shape(mean))
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return jnp.where(mean > _LARGE_MEAN, large, jax.random.poisson(key, mean))


def sample_gamma(key: Array, alpha: Array, shape: tuple[int, ...]) -> Array:
    """Gamma draws with mean 1 and variance alpha ≥ 0."""
    alpha = jnp.maximum(alpha, 1e-12)
    return alpha * jax.random.gamma(key, 1 / alpha, shape)


def _terms(y: Array, eta: Array) -> Sequence[Array]:
    return y * eta - special.log_factorial(y), jnp.exp(eta)


class _GivenEffect(SufficientSums):
    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        return _terms(data.y, eta)

    def split(self, data: Outcomes, sums: Array) -> tuple[Array, Array]:
        # The level is the log of the expected total over the observed one, so it stays small.
        scale = jnp.maximum(data.total, 1.0)
        level = special.log(jnp.where(data.rows > 0, sums[1], 1.0) / scale)
        return sums[0] - data.total * level - scale * (data.rows > 0), level

    def given(self, data: Outcomes, levels: Array) -> Array:
        scale = jnp.maximum(data.total, 1.0) * (data.rows > 0)
        return data.total * levels - scale * jnp.expm1(levels)


class ConditionalPoisson(CountsGivenTotal):
    """The multinomial density of the counts given their total."""

    effects = Effects.fixed()

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        return _terms(data.y, eta)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        expected = jnp.where(data.rows > 0, sums[1], 1.0)
        return sums[0] + special.log_factorial(data.total) - data.total * special.log(expected)


class GammaPoisson(Conjugate):
    """Poisson counts whose means are multiplied by a gamma effect with variance `alpha`."""

    @property
    def ancillary(self) -> Declared:
        return {"alpha": Variance(at_zero=NO_VARIANCE)}

    def guess(self, scales: ResidualScales) -> Ancillary:
        return {"alpha": scales.between**2}

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        return _terms(data.y, eta)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        return sums[0] + mixed_poisson(data.total, sums[1], ancillary["alpha"])

    def pooled(self) -> Family:
        return Poisson()

    def log_mean_effect(self, ancillary: Ancillary, total: Array, expected: Array) -> Array:
        return jnp.log1p(ancillary["alpha"] * total) - jnp.log1p(ancillary["alpha"] * expected)

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        effect_key, count_key = jax.random.split(key)
        effect = sample_gamma(effect_key, ancillary["alpha"], (len(eta), 1))
        return sample_poisson(count_key, effect * jnp.exp(eta))
