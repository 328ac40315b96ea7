"""The Gaussian family: the linear model."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import Family, has_density_of
from jaxpanel.families.parameters import Ancillary, Positive
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace


class Gaussian(Family):
    """y = eta + sigma_e·e with a standard normal e."""

    ancillary = {"sigma_e": Positive()}
    log_concave = finite_tails = True
    takes_exposure = False
    dispersion_name = "sigma_e"

    @property
    def name(self) -> str:
        return "linear"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        sigma = ancillary["sigma_e"]
        return special.log_normal_density((y - eta) / sigma) - special.log(sigma)

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return eta

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        return ancillary["sigma_e"] ** 2

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        return eta + ancillary["sigma_e"] * jax.random.normal(key, jnp.shape(eta))

    def extremes(self, y: Array) -> Array:
        return namespace(y).zeros(y.shape, np.int8)

    def degeneracies(self, y: Array, ancillary: Ancillary) -> dict[str, Array]:
        is_exact = ancillary["sigma_e"] < 1e-12 * abs(y).max()
        return {"the model fits the outcome exactly, so sigma_e runs to zero": is_exact}

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        if not self.is_least_squares():
            return super().outcome_law(y, eta, ancillary)
        # The bias terms are quadratic in y, so two points with its mean and variance give them.
        sigma = ancillary["sigma_e"]
        return jnp.stack([eta - sigma, eta + sigma]), np.full((2, 1, 1), 0.5)

    def is_least_squares(self) -> bool:
        return has_density_of(self, Gaussian)

    def instead_of(self, effects: str) -> str | None:
        other = "effects='fixed', which has the same slopes"
        return other if effects == "conditional" else super().instead_of(effects)

    def rough_index(self, y: Array) -> Array:
        return y

    def guess(self, spread: Array) -> Ancillary:
        return {"sigma_e": spread}

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return ancillary["sigma_e"] ** 2

    def averaged(self, eta: Array, ancillary: Ancillary, sigma_u: Array) -> tuple[Array, Ancillary]:
        return eta, ancillary
