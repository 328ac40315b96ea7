"""The ordered logit family, and its conditional likelihood."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxpanel.families.conditional_logit import ConditionalLogit
from jaxpanel.families.effects import Effects
from jaxpanel.families.ordered import Ordered
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace


class OrderedLogit(Ordered):
    """P(y ≤ j) = 1 / (1 + exp(eta − cut_j)). `Polytomous` describes `levels`."""

    log_concave = finite_tails = True
    ratio_name = "odds ratio"

    @property
    def name(self) -> str:
        return "ordered logit"

    def log_between(self, low: Array, high: Array, eta: Array, end: Array) -> Array:
        # The difference of two logistic probabilities is a product, so nothing cancels.
        below, above = special.log_expit(high - eta), special.log_expit(eta - low)
        gap = special.log1mexp(low - high)
        return (end <= 0) * below + (end >= 0) * above + (end == 0) * gap

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return math.pi**2 / 3

    def conditional(self, trend: bool) -> UnitDensity | None:
        own = type(self)
        is_plain = (own.log_prob, own.log_between) == (Ordered.log_prob, OrderedLogit.log_between)
        return BlowUpAndCluster(len(self.levels)) if is_plain and not trend else None


class BlowUpAndCluster(UnitDensity):
    """The sum over the cuts of the conditional logits of y > j (Baetschmann et al. 2015)."""

    levels: int = eqx.field(static=True)

    effects = Effects.fixed()
    additive = False
    is_quasi = True
    method = "blow-up and cluster"
    uninformative = "outcome never changes"

    def informative(self, data: Outcomes) -> Array:
        highest = namespace(data).where(data.mask, data.y, 0.0).max(axis=0)
        return data.total < highest * data.rows

    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        def at_cut(level: Array) -> Array:
            copy, density = data._replace(y=1.0 * (data.y > level)), ConditionalLogit()
            return jnp.where(density.informative(copy), density.combine(copy, sums, {}), 0.0)

        return jax.vmap(at_cut)(jnp.arange(self.levels - 1)).sum(axis=0)
