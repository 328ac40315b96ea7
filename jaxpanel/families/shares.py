"""Outcomes between 0 and 1 under any binary link: fractions, and successes among trials."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, Strict
from jaxpanel.families.base import Family, OutcomeRule, Predict, forwarded
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.requirements import check_is_family
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array

# Simulated fractions are beta, with the variance of a share of this many trials plus one.
_PRECISION = 5.0


class _Share(Strict, Family):
    """A share y whose mean F is the `link`'s chance of a one."""

    link: Family
    keeps_singletons = True
    ancillary = forwarded("link.ancillary")
    log_concave = forwarded("link.log_concave")
    finite_tails = forwarded("link.finite_tails")
    takes_exposure = forwarded("link.takes_exposure")
    ratio_name = forwarded("link.ratio_name")
    #: The option that asks for this family, for messages.
    _option: ClassVar[str]

    def __check_init__(self) -> None:
        check_is_family(self.link)
        if not self.link.has_binary_outcome() or self.link.further_indices:
            raise OptionError(
                f"{self._option} is for a binary link, such as logit, probit or cloglog, not for "
                f"the {self.link.name} model. Leave it out."
            )

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        def term(outcome: float, weight: Array) -> Array:
            # A term of no weight may lie where the link overflows.
            return weight * self.link.log_prob(outcome, jnp.where(weight > 0, eta, 0.0), ancillary)

        return term(1.0, y) + term(0.0, 1 - y)

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        if self.link.support is None:
            return jnp.exp(self.link.log_prob(1.0, eta, ancillary))
        return self.link.mean(eta, ancillary)

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        one, zero = (self.link.log_prob(y, eta, ancillary) for y in (1.0, 0.0))
        return jnp.exp(one + zero) / (ancillary[TRIALS] if self.has_trials else 1.0)

    def extremes(self, y: Array) -> Array:
        return (y == 1).astype(np.int8) - (y == 0)

    @property
    def at_one_limit(self) -> str:
        return "outcome is always 0 or always 1"

    def has_binary_outcome(self) -> bool:
        return False

    def clip_to_finite(self, eta: Array) -> Array:
        return self.link.clip_to_finite(eta)

    def rough_index(self, y: Array) -> Array:
        rough = self.link.rough_index(y)
        return 0 * y if rough is None else rough

    def latent_variance(self, ancillary: Ancillary) -> Array | None:
        return self.link.latent_variance(ancillary)

    def averaged(
        self, eta: Array, ancillary: Ancillary, sigma_u: Array
    ) -> tuple[Array, Ancillary] | None:
        return self.link.averaged(eta, ancillary, sigma_u)


class Fractional(_Share):
    """The quasi-likelihood y·log F + (1 − y)·log(1 − F) for an outcome in [0, 1].

    It assumes only that the mean is F (Papke and Wooldridge 1996). `jp.simulators` draw from a
    beta distribution with that mean.

    Parameters
    ----------
    link : Family
        A binary family, such as `Probit()`.
    """

    is_quasi = True
    _option = "fractional=True"

    @property
    def name(self) -> str:
        return f"fractional {self.link.name}"

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        mean = self.mean(eta, ancillary)
        return jax.random.beta(key, _PRECISION * mean, _PRECISION * (1 - mean))

    def outcome_rule(self, y: Array) -> OutcomeRule:
        fix = "If these are percentages, divide them by 100."
        return OutcomeRule((y >= 0) & (y <= 1), "lie between 0 and 1", fix)

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        return y[None], np.ones((1, 1, 1))

    def instead_of(self, effects: str) -> str | None:
        other = "effects='pooled' with mundlak=True, or effects='fixed'"
        return other if effects in ("random", "conditional") else None


class Binomial(_Share):
    """Successes among a known number of trials, each with the `link`'s chance.

    Data hold the successes, with the trials in `trials=` or `jp.Panel(trials=)`. The methods here
    take and give the share of successes, and find the trials in `ancillary["trials"]`.

    Parameters
    ----------
    link : Family
        A binary family, such as `Logit()`.
    """

    has_trials = True
    # A class with a `log_prob` of its own does not inherit this.
    finite_tails = forwarded("link.finite_tails")
    _option = "trials="

    @property
    def name(self) -> str:
        return f"binomial {self.link.name}"

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        n = ancillary[TRIALS]
        orders = special.log_factorial(n * y) + special.log_factorial(n * (1 - y))
        return special.log_factorial(n) - orders + n * super().log_prob(y, eta, ancillary)

    def instead_of(self, effects: str) -> str | None:
        other = "effects='fixed' with a bias_correction, or a conditional logit of a row per trial"
        return other if effects == "conditional" else None

    def predictions(self) -> dict[str, Predict]:
        return {"mean": self.mean, "probability": self.mean}

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        n = 1.0 * ancillary[TRIALS]
        return jax.random.binomial(key, n, self.mean(eta, ancillary)) / n

    def outcome_rule(self, y: Array) -> OutcomeRule:
        fix = "It is the number of successes, and trials= names the column of trials."
        return OutcomeRule((y >= 0) & (y <= 1), "lie between 0 and the number of trials", fix)

    @property
    def at_one_limit(self) -> str:
        return "trials are all failures or all successes"

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        # The bias terms are quadratic in y, so two points with its mean and variance give them.
        chance, spread = self.mean(eta, ancillary), jax.lax.rsqrt(1.0 * ancillary[TRIALS])
        low = chance * (1 - spread)
        return jnp.stack([low, low + spread]), jnp.stack([1 - chance, chance])
