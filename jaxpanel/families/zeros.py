"""What the zero-inflated and hurdle families share: a logit for a zero, beside any count."""

import dataclasses

import jax.numpy as jnp

from jaxpanel.errors import OptionError, Strict
from jaxpanel.families.base import Family, Predict, forwarded
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.requirements import check_is_family
from jaxpanel.numerics.backend import Array


class ZeroModel(Strict, Family):
    """A `count` family, and one further index: the log-odds of a zero. Effects enter the count."""

    count: Family
    counts = True
    ancillary = forwarded("count.ancillary")
    ratio_name = forwarded("count.ratio_name")

    def __check_init__(self) -> None:
        check_is_family(self.count)
        if not self.count.counts or self.count.further_indices:
            raise OptionError(
                f"{self.further_indices[0]}= is for a plain count model, such as poisson or "
                f"negbin, not for the {self.count.name} model. Leave it out."
            )

    def predictions(self) -> dict[str, Predict]:
        def zero(eta: Array, ancillary: Ancillary) -> Array:
            return jnp.exp(self.log_prob(0.0, eta, ancillary))

        return {"mean": self.mean, "zero": zero, "rate": self.count.mean}

    def takes_fractions(self) -> bool:
        return False

    def refusal(self, y: Array) -> str | None:
        if y.all():
            return f"has no zeros. Leave out {self.further_indices[0]}=, for the plain count model."
        return None

    def kinds_of_outcome(self, y: Array) -> dict[str, Array]:
        return {"Zeros": y == 0}

    def without_dispersion(self) -> Family | None:
        simpler = self.count.without_dispersion()
        return None if simpler is None else dataclasses.replace(self, count=simpler)

    def instead_of(self, effects: str) -> str | None:
        other = "effects='random' with mundlak=True, or the plain Poisson with fixed effects"
        return other if effects in ("conditional", "fixed") else super().instead_of(effects)

    def rough_index(self, y: Array) -> Array | None:
        return self.count.rough_index(y)

    def rough_further(self, y: Array) -> list[Ancillary]:
        return [{self.further_indices[0]: 4.0 * (y == 0) - 2}]

    def guess(self, spread: Array) -> Ancillary:
        return self.count.guess(spread)
