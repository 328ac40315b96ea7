"""The gamma family, for positive outcomes."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import Family, OutcomeRule, has_density_of
from jaxpanel.families.parameters import Ancillary, Positive
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace


class Gamma(Family):
    """A positive outcome with mean μ = exp(eta) and variance μ²/shape."""

    ancillary = {"shape": Positive()}
    log_concave = finite_tails = True
    dispersion_name = "shape"
    ratio_name = "ratio of means"

    @property
    def name(self) -> str:
        return "gamma"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        shape, log_y = ancillary["shape"], special.log(y)
        constant = (shape + 1) * special.log(shape) - shape - special.log_factorial(shape)
        return constant + shape * (log_y - eta - jnp.expm1(log_y - eta)) - log_y

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return jnp.exp(eta)

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        return jnp.exp(2 * eta) / ancillary["shape"]

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        shape = ancillary["shape"]
        return jnp.exp(eta) * jax.random.gamma(key, shape, jnp.shape(eta)) / shape

    def outcome_rule(self, y: Array) -> OutcomeRule:
        fix = "For an outcome with zeros use poisson, whose mean is the same."
        return OutcomeRule(y > 0, "be positive", fix)

    def extremes(self, y: Array) -> Array:
        return namespace(y).zeros(y.shape, np.int8)

    def degeneracies(self, y: Array, ancillary: Ancillary) -> dict[str, Array]:
        is_exact = ancillary["shape"] > 1e10
        return {"the model fits the outcome exactly, so shape runs to infinity": is_exact}

    def index_scale(self, y: Array) -> Array:
        return 1.0

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        if not has_density_of(self, Gamma):
            return super().outcome_law(y, eta, ancillary)
        # The bias terms are quadratic in y, so the two-point Gauss-Laguerre rule gives them.
        shape, sides = ancillary["shape"], np.array([-1.0, 1.0])[:, None, None]
        root = jnp.sqrt(shape + 1)
        return jnp.exp(eta) * (shape + 1 + sides * root) / shape, (1 - sides / root) / 2

    def rough_index(self, y: Array) -> Array:
        return namespace(y).log(y)

    def guess(self, spread: Array) -> Ancillary:
        return {"shape": 1 / spread**2}

    def averaged(self, eta: Array, ancillary: Ancillary, sigma_u: Array) -> tuple[Array, Ancillary]:
        return eta + sigma_u**2 / 2, ancillary
