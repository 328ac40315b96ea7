"""The rows that a fit uses, and how many observations, units and clusters they stand for."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, Notes

_FEW_CLUSTERS = 10


class Clusters(NamedTuple):
    """Each row's cluster, how many `copies` each cluster stands for, and words for the summary."""

    groups: np.ndarray
    copies: np.ndarray
    label: str


@dataclasses.dataclass(frozen=True)
class UsedRows:
    """The rows `used` of a `sample`, whose weights are `frequencies` or else sampling weights."""

    sample: Sample
    used: np.ndarray
    frequencies: bool

    @classmethod
    def every(cls, sample: Sample, frequencies: bool = True) -> "UsedRows":
        return cls(sample, np.ones(len(sample), bool), frequencies)

    @property
    def weight_scale(self) -> float:
        """Sampling weights are fitted at a mean of one, so that tolerances keep their meaning."""
        return 1.0 if self.frequencies else float(self.sample.weights[self.used].mean())

    @property
    def nobs(self) -> int:
        return int(self.sample.weights[self.used].sum() if self.frequencies else self.used.sum())

    @property
    def ngroups(self) -> int | None:
        grouped = self.sample.roles.entity is not None
        return int(self.copies(self.sample.units).sum()) if grouped else None

    def copies(self, groups: np.ndarray) -> np.ndarray:
        """How many groups each group number stands for: none if it is unused, and else one.

        A frequency weight that is constant within every unit makes that many separate units.
        """
        sample, used = self.sample, self.used
        copies = np.zeros(groups.max() + 1)
        copies[groups[used]] = 1.0
        if self.frequencies and sample.roles.weights is not None:
            single = len(copies) == len(groups)
            is_unit = single or (nested(groups, sample.units) and nested(sample.units, groups))
            if is_unit and nested(groups[used], sample.weights[used]):
                copies[groups[used]] = sample.weights[used]
        return copies

    def clusters(self, notes: Notes | None, by_row: bool = False) -> Clusters:
        """The sample's clusters, which by default are its units. Too few of them draw a caution."""
        sample = self.sample
        name = None if by_row else sample.roles.cluster or sample.roles.entity
        groups = np.arange(len(sample)) if by_row else sample.clusters
        copies = self.copies(groups)
        count = int(copies.sum())
        if count < 2:
            raise DataError(
                "Clustered errors need two clusters or more. Leave out cluster=, or choose another "
                "cov."
            )
        if notes is not None and count < _FEW_CLUSTERS:
            notes.caution(f"With only {count} clusters, the standard errors are likely too small.")
        return Clusters(groups, copies, "" if name is None else f", {count:,} clusters in {name}")


def nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether `outer` is constant within each group of `inner`."""
    last = np.empty(inner.max() + 1, outer.dtype)
    last[inner] = outer
    return bool(np.all(last[inner] == outer))
