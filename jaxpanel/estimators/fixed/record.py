"""What a result keeps of its bias correction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.estimators.fixed.jackknife import Jackknife


class JackknifeRows(NamedTuple):
    """A jackknife, with each row's period and half of the entities, and each period's label."""

    jackknife: Jackknife
    time: np.ndarray
    half: np.ndarray
    labels: Sequence[str]

    def label(self, j: int) -> str:
        """What subsample `j` leaves out."""
        if j >= self.jackknife.over_time:
            return f"the {('odd', 'even')[j - self.jackknife.over_time]} entities"
        ends = np.searchsorted(self.jackknife.periods, self.jackknife.omitted(j))
        return " to ".join(dict.fromkeys(self.labels[end] for end in ends))

    @property
    def rows(self) -> list[np.ndarray]:
        """The rows of each subsample."""
        return [self.jackknife.keeps(j, self.time, self.half) for j in range(self.jackknife.size)]


class Correction(NamedTuple):
    """A bias correction, with the parameters at the maximum and in each jackknife subsample.

    `anchor` has the parameters at which the covariance was evaluated.
    """

    method: str
    bandwidth: int
    uncorrected: np.ndarray
    anchor: np.ndarray
    periods: JackknifeRows | None
    subsamples: Sequence[np.ndarray]

    @property
    def label(self) -> str:
        shown = self.bandwidth and self.periods is None
        return self.method + f", bandwidth {self.bandwidth}" * bool(shown)
