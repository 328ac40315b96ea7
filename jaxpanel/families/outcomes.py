"""The outcomes of a batch of units."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxpanel.numerics.backend import Array, namespace

#: The name under which a binomial family finds its row's trials among the ancillary values.
TRIALS = "trials"


class Outcomes(NamedTuple):
    """The outcomes of N units, each field (T, N). Cells outside `mask` hold harmless values.

    Units come last because compiled loops are vectorised along the last axis, and T is short.
    If there are `trials`, y is the share of them that succeed.
    """

    y: Array
    mask: Array
    time: Array
    trials: Array = None

    def beside(self, ancillary: Mapping[str, Array]) -> Mapping[str, Array]:
        """`ancillary`, with the rows' trials added for a binomial family."""
        return ancillary if self.trials is None else {**ancillary, TRIALS: self.trials}

    @property
    def rows(self) -> Array:
        return self.mask.sum(axis=0)

    @property
    def total(self) -> Array:
        return self.sum(self.y)

    @property
    def time_scale(self) -> tuple[Array, Array]:
        """The middle of each unit's periods, and half their range."""
        xp = namespace(self)
        first = xp.where(self.mask, self.time, self.time.max(axis=0)).min(axis=0)
        last = xp.where(self.mask, self.time, first).max(axis=0)
        return (first + last) / 2, xp.where(last > first, (last - first) / 2, 1.0)

    def sum(self, values: Array) -> Array:
        """Sum `values` over each unit's observed rows."""
        return namespace(values, self.mask).where(self.mask, values, 0.0).sum(axis=-2)
