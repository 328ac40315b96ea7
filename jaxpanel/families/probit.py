"""The probit family."""

import jax
import jax.numpy as jnp

from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class Probit(Family):
    """P(y = 1) = Φ(eta)."""

    support = (0, 1)
    log_concave = finite_tails = True
    takes_exposure = False

    @property
    def name(self) -> str:
        return "probit"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        return special.log_ndtr((2.0 * y - 1) * eta)

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return special.ndtr(eta)

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        return jax.random.bernoulli(key, special.ndtr(eta)).astype(float)

    def rough_index(self, y: Array) -> Array:
        return 3.5 * (y - 0.5)

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return 1.0

    def averaged(self, eta: Array, ancillary: Ancillary, sigma_u: Array) -> tuple[Array, Ancillary]:
        return eta / jnp.sqrt(1 + sigma_u**2), ancillary
