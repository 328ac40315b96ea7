"""The multinomial logit family."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxpanel.errors import OptionError, listing, suggestion
from jaxpanel.families.base import PredictLevel
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.polytomous import Polytomous
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array


class MultinomialLogit(Polytomous):
    """P(y = j) ∝ exp(eta_j), where each level has slopes of its own and the base has none.

    Parameters
    ----------
    levels : list or int, optional
        As for `Polytomous`.
    base : optional
        The level against which the others are measured; by default the first.
    """

    base: Any = eqx.field(static=True, default=None)

    log_concave = finite_tails = shares_regressors = True
    ratio_name = "relative-risk ratio"

    def __check_init__(self) -> None:
        if self.levels and self.base is not None and self._base is None:
            raise OptionError(
                f"base={self.base!r} is not a level of the outcome in the rows used. They are "
                f"{listing(self.levels, 12)}.{suggestion(self.base, self.levels)}"
            )

    @property
    def name(self) -> str:
        return "multinomial logit"

    @property
    def index_names(self) -> tuple[str, ...]:
        return tuple(str(self.levels[int(j)]) for j in self.support if j != self._base)

    @property
    def further_indices(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.index_names[1:]

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        indices = self._indices(eta, ancillary)
        return self.index(y, eta, ancillary) - special.log_sum_exp(indices)

    def index(self, level: Array, eta: Array, ancillary: Ancillary) -> Array:
        """The index of the level in this position, which is its log-odds against the base."""
        chosen = level == jnp.arange(len(self.levels))
        return jnp.where(chosen, self._indices(eta, ancillary), 0.0).sum()

    def level_predictions(self) -> dict[str, PredictLevel]:
        return {**super().level_predictions(), "linear": self.index}

    def instead_of(self, effects: str) -> str | None:
        return None if effects in ("pooled", "random") else "effects='random' with mundlak=True"

    def facts(self) -> list[tuple[str, str]]:
        return [*super().facts(), ("Base level", str(self.levels[self._base or 0]))]

    @property
    def _base(self) -> int | None:
        """The base's position. The text "2" finds the level 2, as it does from the command line."""
        named = [j for j, own in enumerate(self.levels) if self.base in (own, str(own))]
        return 0 if self.base is None else next(iter(named), None)

    def _indices(self, eta: Array, ancillary: Ancillary) -> Array:
        indices = [eta, *(ancillary[name] for name in self.further_indices)]
        indices.insert(self._base or 0, 0.0)
        return jnp.array(indices)
