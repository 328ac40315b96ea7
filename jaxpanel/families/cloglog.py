"""The complementary log-log family."""

import math

import jax.numpy as jnp

from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class Cloglog(Family):
    """P(y = 1) = 1 − exp(−exp(eta)), the chance of an event under a proportional hazard."""

    support = (0, 1)
    log_concave = finite_tails = True
    ratio_name = "hazard ratio"

    @property
    def name(self) -> str:
        return "complementary log-log"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        event = y == 1
        return jnp.where(event, special.log_cloglog(eta), -jnp.exp(jnp.where(event, 0.0, eta)))

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return jnp.exp(special.log_cloglog(eta))

    def rough_index(self, y: Array) -> Array:
        return 3.0 * y - 2.0

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return math.pi**2 / 6
