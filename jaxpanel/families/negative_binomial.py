"""The negative binomial family, and Hausman, Hall and Griliches' (1984) panel versions."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxpanel.families.base import Family, has_density_of
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared, Positive, Variance
from jaxpanel.families.poisson import (
    CountFamily,
    CountsGivenTotal,
    Poisson,
    mixed_poisson,
    sample_gamma,
    sample_poisson,
)
from jaxpanel.families.unit_density import Conjugate, UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array

_NO_DISPERSION = "the counts show no overdispersion, and this is the Poisson fit"


class NegativeBinomial(CountFamily):
    """NB2 counts: mean λ = exp(eta) and variance λ + alpha·λ². At alpha = 0 it is the Poisson."""

    ancillary = {"alpha": Variance(0.5, at_zero=_NO_DISPERSION)}
    finite_tails = True

    @property
    def name(self) -> str:
        return "negative binomial"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        mixture = mixed_poisson(y, jnp.exp(eta), ancillary["alpha"])
        return y * eta - special.log_factorial(y) + mixture

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        return jnp.exp(eta) * (1 + ancillary["alpha"] * jnp.exp(eta))

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        mixing_key, count_key = jax.random.split(key)
        rate = jnp.exp(eta) * sample_gamma(mixing_key, ancillary["alpha"], jnp.shape(eta))
        return sample_poisson(count_key, rate)

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        if has_density_of(self, NegativeBinomial):
            y = jnp.where(ancillary["alpha"] == 0, jnp.exp(eta), y)  # as for the Poisson
        return super().outcome_law(y, eta, ancillary)

    def without_dispersion(self) -> Family:
        return Poisson()

    def conditional(self, trend: bool) -> UnitDensity | None:
        exists = has_density_of(self, NegativeBinomial) and not trend
        return ConditionalNegativeBinomial() if exists else None

    def conjugates(self) -> dict[str, UnitDensity]:
        return {"beta": BetaNegativeBinomial()} if has_density_of(self, NegativeBinomial) else {}


def _log_gamma_ratio(base: Array, count: Array) -> Array:
    """log Γ(base + count) − log Γ(base)."""
    return special.log_rising(1 / base, count) + count * special.log(base)


def _terms(y: Array, eta: Array) -> Sequence[Array]:
    return special.log_rising(jnp.exp(-eta), y) + y * eta - special.log_factorial(y), jnp.exp(eta)


class ConstantDispersion(CountFamily):
    """NB1 counts: mean λ = exp(eta) and variance (1 + delta)·λ."""

    ancillary = {"delta": Variance()}
    log_concave = False
    finite_tails = True

    @property
    def name(self) -> str:
        return "constant-dispersion negative binomial"

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        return NegativeBinomial().sample(key, eta, {"alpha": ancillary["delta"] * jnp.exp(-eta)})

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        delta = ancillary["delta"]
        decay = (jnp.exp(eta) + y * delta) * special.log1p_ratio(delta)
        rising = special.log_rising(delta * jnp.exp(-eta), y)
        return rising + y * eta - special.log_factorial(y) - decay


class ConditionalNegativeBinomial(CountsGivenTotal):
    """The counts given their total. This removes an effect on the dispersion, not on the mean."""

    caveat = (
        "The conditional negative binomial removes an effect on the dispersion, not on the mean, "
        "so it does not control for fixed traits. The conditional Poisson with clustered standard "
        "errors does."
    )

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        return _terms(data.y, eta)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        size = jnp.where(data.rows > 0, sums[1], 1.0)
        return sums[0] + special.log_factorial(data.total) - _log_gamma_ratio(size, data.total)


class BetaNegativeBinomial(Conjugate):
    """NB1 counts with mean δ·exp(eta), where the unit's 1/(1 + δ) is Beta(r, s)."""

    @property
    def ancillary(self) -> Declared:
        return {"r": Positive(start=3.0), "s": Positive(start=2.0)}

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        return _terms(data.y, eta)

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        r, s, size, total = ancillary["r"], ancillary["s"], sums[1], data.total
        # The beta functions are symmetric in s and size. Stepping by the smaller one avoids
        # cancellation on the way to either limit, the Poisson or the pooled one.
        small, large = jnp.where(s < size, s, size), jnp.where(s < size, size, s)
        bases = jnp.stack(jnp.broadcast_arrays(r, s, r + large))
        ratios = _log_gamma_ratio(bases, jnp.stack([small, total, small + total]))
        return sums[0] + ratios[0] + ratios[1] - ratios[2]

    def pooled(self) -> Family:
        return ConstantDispersion()

    def has_mean(self, ancillary: Ancillary) -> bool:
        return ancillary["r"] > 1

    def log_mean_effect(self, ancillary: Ancillary, total: Array, expected: Array) -> Array:
        return jnp.log(ancillary["s"] + total) - jnp.log(ancillary["r"] + expected - 1)

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        effect_key, mixing_key, count_key = jax.random.split(key, 3)
        share = jax.random.beta(effect_key, ancillary["r"], ancillary["s"], (len(eta), 1))
        rate = jax.random.gamma(mixing_key, jnp.exp(eta)) * (1 - share) / share
        return sample_poisson(count_key, rate)
