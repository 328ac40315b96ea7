"""Zero-inflated counts."""

import jax
import jax.numpy as jnp

from jaxpanel.families.base import Family, Predict, Tilted, forwarded
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.zeros import ZeroModel
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class ZeroInflated(ZeroModel):
    """A zero-inflated model: a logit gives excess zeros, and otherwise the outcome is a `count`.

    The log-odds of an excess zero are the further index "inflate".

    Parameters
    ----------
    count : Family
        Such as `Poisson()` or `NegativeBinomial()`.
    """

    further_indices = ("inflate",)
    finite_tails = forwarded("count.finite_tails")

    @property
    def name(self) -> str:
        return f"zero-inflated {self.count.name}"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        odds, count = ancillary["inflate"], self.count.log_prob(y, eta, ancillary)
        return special.log_expit(-odds) + jnp.where(y == 0, special.log_add_exp(odds, count), count)

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        return special.expit(-ancillary["inflate"]) * self.count.mean(eta, ancillary)

    def predictions(self) -> dict[str, Predict]:
        return {**super().predictions(), "inflate": lambda _, own: special.expit(own["inflate"])}

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        zero_key, count_key = jax.random.split(key)
        is_zero = jax.random.bernoulli(zero_key, special.expit(ancillary["inflate"]))
        return jnp.where(is_zero, 0.0, self.count.sample(count_key, eta, ancillary))

    def without_further(self) -> Family:
        return self.count

    def rough_further(self, y: Array) -> list[Ancillary]:
        # There can be several maxima, among them some with excess zeros only in one tail.
        steep = [{"inflate": Tilted(1.0 * (y == 0), -8.0, spread)} for spread in (3.5, -3.5)]
        return [{"inflate": 0 * y - 3}, *super().rough_further(y), *steep]

    def facts(self) -> list[tuple[str, str]]:
        return [("inflate", "logit of an excess zero")]
