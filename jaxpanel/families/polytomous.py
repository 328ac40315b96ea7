"""Outcomes that take one of several levels."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, Strict
from jaxpanel.families.base import Family, PredictLevel
from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics.backend import Array, namespace


def _labels(levels: Any) -> tuple[Any, ...]:
    if levels is None or (isinstance(levels, tuple) and not levels):
        return ()
    if isinstance(levels, numbers.Integral):
        labels = tuple(range(levels))
    else:
        given = levels if np.iterable(levels) and not isinstance(levels, str | set) else ()
        labels = tuple(v.item() if isinstance(v, np.generic) else v for v in given)
    if len(labels) < 2 or len(set(map(str, labels))) < len(labels):
        raise OptionError(
            f"levels must list two or more distinct values, or be their number; got {levels!r}."
        )
    return labels


class Polytomous(Strict, Family):
    """A base for families whose outcome is one of several `levels`.

    `log_prob` receives the level's position, from 0. A data-frame call fills in `levels`, so
    `ancillary` and `further_indices` can be properties that depend on them. Predictions and
    margins are given for each level.

    Parameters
    ----------
    levels : list or int, optional
        The outcome's values in order. On arrays, where y is 0, 1, ..., their number.
    """

    levels: Any = eqx.field(static=True, default=(), converter=_labels)
    #: The order of the levels matters, so text has to declare one.
    ordered: ClassVar[bool] = False
    takes_exposure = False

    @property
    def support(self) -> tuple[float, ...]:  # type: ignore[override]
        if not self.levels:
            raise OptionError(
                f"Without a data frame, the {self.name} family needs its number of levels, as in "
                f"{type(self).__name__}(levels=5). The outcome is then 0, 1, ..., 4."
            )
        return tuple(range(len(self.levels)))

    def as_polytomous(self) -> Self:
        return self

    def with_levels(self, levels: Sequence[Any]) -> Self:
        """The same family for an outcome with these `levels`."""
        return dataclasses.replace(self, levels=tuple(levels))

    def probability(self, level: Array, eta: Array, ancillary: Ancillary) -> Array:
        """The chance of the level in this position."""
        return jnp.exp(self.log_prob(level, eta, ancillary))

    def level_predictions(self) -> dict[str, PredictLevel]:
        return {"mean": self.probability, "probability": self.probability}

    def extremes(self, y: Array) -> Array:
        return super().extremes(y) if self.ordered else namespace(y).zeros(y.shape, np.int8)

    def has_binary_outcome(self) -> bool:
        return False

    def facts(self) -> list[tuple[str, str]]:
        few = self.levels if len(self.levels) <= 12 else (*self.levels[:3], "...", self.levels[-1])
        return [("Levels", (" < " if self.ordered else ", ").join(map(str, few)))]
