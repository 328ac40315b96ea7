"""The stochastic frontier of Pitt and Lee (1981) and Battese and Coelli (1988, 1992)."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxpanel.families.base import ResidualScales
from jaxpanel.families.effects import NO_VARIANCE
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared, Positive, Real
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class FrontierDensity(UnitDensity):
    """y = eta + v − sign·h·u, with v ~ N(0, sigma_v²) and u ~ N(mu, sigma_u²) truncated at zero.

    Under time decay h = exp(−eta·time), where this `eta` is the ancillary parameter and time is
    counted from the sample's last period. Otherwise h = 1.
    """

    truncated: bool = eqx.field(static=True)
    time_decay: bool = eqx.field(static=True)
    cost: bool = eqx.field(static=True)

    @property
    def sign(self) -> float:
        return -1.0 if self.cost else 1.0

    @property
    def form(self) -> object:
        return type(self), self.cost

    @property
    def ancillary(self) -> Declared:
        scales = {"sigma_u": Positive(at_zero=NO_VARIANCE), "sigma_v": Positive()}
        return scales | dict.fromkeys(["mu"] * self.truncated + ["eta"] * self.time_decay, Real())

    def guess(self, scales: ResidualScales) -> Ancillary:
        return {"sigma_u": scales.between, "sigma_v": scales.within}

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        error, decay = data.y - eta, self.decay(data.time, ancillary)
        return error**2, decay * error, decay**2

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        sigma_u, sigma_v = ancillary["sigma_u"], ancillary["sigma_v"]
        centre, width = self._posterior(sums, ancillary)
        after, before = centre / width, ancillary.get("mu", 0.0) / sigma_u
        noise = -data.rows * (special.LOG_SQRT_2PI + special.log(sigma_v))
        normal = noise - sums[0] / (2 * sigma_v**2) + special.log(width / sigma_u)
        return normal + _log_scaled_ndtr(after) - _log_scaled_ndtr(before)

    def inefficiency(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        """E[exp(−h·u)] for each cell, and E[u] for each unit, given the unit's residuals."""
        sums = data.sum(jnp.stack(self.terms(data, eta, ancillary)))
        centre, width = self._posterior(sums, ancillary)
        after, reach = centre / width, self.decay(data.time, ancillary) * width
        efficiency = jnp.exp(_log_scaled_ndtr(after - reach) - _log_scaled_ndtr(after))
        return efficiency, _truncated_mean(centre, width)

    def mean_inefficiency(self, ancillary: Ancillary) -> Array:
        """E[u]."""
        return _truncated_mean(ancillary.get("mu", 0.0), ancillary["sigma_u"])

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        """Outcomes (N, T), with a fresh inefficiency for each unit."""
        effect_key, noise_key = jax.random.split(key)
        mu, sigma_u = ancillary.get("mu", 0.0), ancillary["sigma_u"]
        bound = mu / jnp.maximum(sigma_u, 1e-300)
        share = jax.random.uniform(effect_key, (len(eta), 1), minval=1e-300)
        u = mu - sigma_u * jax.scipy.special.ndtri(share * special.ndtr(bound))
        noise = ancillary["sigma_v"] * jax.random.normal(noise_key, eta.shape)
        return eta + noise - self.sign * self.decay(time, ancillary) * u

    def decay(self, time: Array, ancillary: Ancillary) -> Array:
        """h, the factor on a unit's inefficiency."""
        return jnp.exp(-ancillary["eta"] * time) if self.time_decay else jnp.ones(time.shape)

    def _posterior(self, sums: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        """The mean and deviation, before truncation, of u given the unit's residuals."""
        between, within = ancillary["sigma_u"] ** 2, ancillary["sigma_v"] ** 2
        total = within + between * sums[2]
        centre = (ancillary.get("mu", 0.0) * within - self.sign * between * sums[1]) / total
        return centre, jnp.sqrt(between * within / total)


def _truncated_mean(centre: Array, width: Array) -> Array:
    return centre + width * special.inverse_mills(centre / width)


def _log_scaled_ndtr(z: Array) -> Array:
    """z²/2 + log Φ(z), without the cancellation of the two in the lower tail."""
    low, high = jnp.where(z < 0, z, 0.0), jnp.where(z < 0, 0.0, z)
    lower = -special.log(special.inverse_mills(low)) - special.LOG_SQRT_2PI
    return jnp.where(z < 0, lower, high**2 / 2 + special.log_ndtr(high))
