"""What the ordered families share: a latent outcome, and the cuts that divide it into levels."""

import abc

import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import has_density_of
from jaxpanel.families.parameters import Ancillary, Cuts, Declared, around
from jaxpanel.families.polytomous import Polytomous
from jaxpanel.numerics.backend import Array, namespace

# This far beyond the cuts an end level is certain, which lets a dropped unit's index be infinite.
_CERTAIN = 1e6


class Ordered(Polytomous):
    """y is the level whose cuts enclose eta + e. The cuts take the place of an intercept.

    A subclass gives the distribution of e in `log_between`.
    """

    ordered = keeps_singletons = True

    @property
    def ancillary(self) -> Declared:  # type: ignore[override]
        size, paired = len(self.support) - 1, has_density_of(self, Ordered)
        return {"cut": Cuts((1 - size) / 2, size=size, paired=paired)}

    @abc.abstractmethod
    def log_between(self, low: Array, high: Array, eta: Array, end: Array) -> Array:
        """log P(low < eta + e < high). If `end` is −1 there is no `low`, and if +1 no `high`.

        The cut that is absent has a harmless value.
        """

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        y = jnp.asarray(y)
        cuts = around(y, ancillary["cut"])
        return self.log_between(cuts.low, cuts.high, eta, self.extremes(y))

    def probability(self, level: Array, eta: Array, ancillary: Ancillary) -> Array:
        first, last = ancillary["cut"][0], ancillary["cut"][-1]
        return super().probability(
            level, jnp.clip(eta, first - _CERTAIN, last + _CERTAIN), ancillary
        )

    @property
    def at_one_limit(self) -> str:
        return "outcome is always at the lowest level, or always at the highest"

    def guess_from_shares(self, shares: Array) -> Ancillary:
        # The logistic quantiles, at the scale of e. An empty level must not close its gap.
        xp, variance = namespace(shares), self.latent_variance({})
        below = xp.cumsum(shares + 1e-9)[:-1] / (1 + 1e-9 * len(shares))
        scale = 1.0 if variance is None else (3 * variance) ** 0.5 / np.pi
        return {"cut": scale * xp.log(below / (1 - below))}
