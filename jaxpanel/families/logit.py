"""The logit family."""

import math

import jax
import jax.numpy as jnp

from jaxpanel.families.base import Family, has_density_of
from jaxpanel.families.conditional_logit import ConditionalLogit
from jaxpanel.families.conditional_trend import ConditionalTrend
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class Logit(Family):
    """P(y = 1) = 1 / (1 + exp(−eta))."""

    support = (0, 1)
    log_concave = finite_tails = True
    takes_exposure = False
    ratio_name = "odds ratio"

    @property
    def name(self) -> str:
        return "logit"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        return special.log_expit((2.0 * y - 1) * eta)

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return special.expit(eta)

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        return jax.random.bernoulli(key, special.expit(jnp.asarray(eta))).astype(float)

    def rough_index(self, y: Array) -> Array:
        return 5.0 * (y - 0.5)

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return math.pi**2 / 3

    def conditional(self, trend: bool) -> UnitDensity | None:
        if not has_density_of(self, Logit):
            return None
        return ConditionalTrend() if trend else ConditionalLogit()
