"""Hurdle counts."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import forwarded
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.zeros import ZeroModel
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace

# Below this index the chance of a positive count is proportional to its mean, exp(eta).
_RARE = -30.0
_LARGEST_DRAW = 1e7


class Hurdle(ZeroModel):
    """A hurdle model: a logit decides if the outcome is zero, and if not it is a positive `count`.

    The log-odds of a zero are the further index "hurdle".

    Parameters
    ----------
    count : Family
        Such as `Poisson()` or `NegativeBinomial()`.
    """

    further_indices = ("hurdle",)
    finite_tails = forwarded("count.finite_tails")

    @property
    def name(self) -> str:
        return f"hurdle {self.count.name}"

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.count.has_exact_fixed_effects()  # only the Poisson stays so when truncated

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        odds, eta = ancillary["hurdle"], jnp.where(y == 0, 0.0, eta)
        truncated = self.count.log_prob(y, eta, ancillary) - self._log_positive(eta, ancillary)
        return special.log_expit(jnp.where(y == 0, odds, -odds)) + (y != 0) * truncated

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        eta = jnp.where(eta < _RARE, _RARE, eta)
        positive = self.count.mean(eta, ancillary) / jnp.exp(self._log_positive(eta, ancillary))
        return special.expit(-ancillary["hurdle"]) * positive

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        zero_key, count_key, again_key = jax.random.split(key, 3)
        is_zero = jax.random.bernoulli(zero_key, special.expit(ancillary["hurdle"]))
        first = self.count.sample(count_key, eta, ancillary)
        positive = self._log_positive(eta, ancillary)

        def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
            y, left = state[0] + 1, state[1]
            return y, left - jnp.exp(self.count.log_prob(y, eta, ancillary) - positive)

        # A zero is replaced by inversion, since drawing again could take for ever.
        start = 1.0 * first, jnp.where((first > 0) | is_zero, -1.0, jax.random.uniform(again_key))
        y, _ = jax.lax.while_loop(lambda s: (s[1] >= 0) & (s[0] < _LARGEST_DRAW), advance, start)
        return jnp.where(is_zero, 0.0, y)

    def extremes(self, y: Array) -> Array:
        return namespace(y).zeros(y.shape, np.int8)

    def refusal(self, y: Array) -> str | None:
        if y.max() <= 1:
            return "is never above 1, so the count past the hurdle is not identified. Use logit."
        return super().refusal(y)

    def degeneracies(self, y: Array, ancillary: Ancillary) -> dict[str, Array]:
        reason = (
            "{} runs to infinity and the intercept to minus infinity, as the positive counts have "
            "too many ones and too long a tail for this model"
        )
        kinds = self.ancillary.items()
        return {reason.format(n): ancillary[n] > 1e3 for n, kind in kinds if kind.reaches_zero}

    def facts(self) -> list[tuple[str, str]]:
        return [("hurdle", "logit of a zero")]

    def _log_positive(self, eta: Array, ancillary: Ancillary) -> Array:
        near = jnp.where(eta < _RARE, _RARE, eta)
        return special.log1mexp(self.count.log_prob(0.0, near, ancillary)) + (eta - near)
