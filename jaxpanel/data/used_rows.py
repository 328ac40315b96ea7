"""The rows that a fit uses, and how many observations, units and clusters they stand for."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.data.frame import combined
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, Notes
from jaxpanel.numerics.sandwich import Clustering

_FEW_CLUSTERS = 10


class Clusters(NamedTuple):
    """The terms of a multiway sandwich, the fewest clusters in a column, and a summary's label."""

    ways: list[Clustering]
    fewest: int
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

    @property
    def cluster_columns(self) -> dict[str | None, np.ndarray]:
        """Each row's cluster in each column that is clustered on, by default its unit."""
        sample = self.sample
        named: dict[str | None, np.ndarray] = dict(
            zip(sample.roles.cluster, sample.clusters, strict=True)
        )
        return named or {sample.roles.entity: sample.units}

    def clusters(self, notes: Notes | None, by_row: bool = False) -> Clusters:
        """The `cluster_columns` together. Too few clusters draw a caution."""
        columns = {None: np.arange(len(self.sample))} if by_row else self.cluster_columns
        ways = self.ways(list(columns.values()))
        counts = {name: int(way.copies.sum()) for name, way in zip(columns, ways, strict=False)}
        if (fewest := min(counts.values())) < 2:
            raise DataError(
                "Clustered standard errors need two clusters or more. Leave out cluster=, or "
                "choose another cov."
            )
        if notes is not None and fewest < _FEW_CLUSTERS:
            notes.caution(f"With only {fewest} clusters, the standard errors are likely too small.")
        named = [f", {n:,} clusters in {name}" for name, n in counts.items() if name is not None]
        return Clusters(ways, fewest, "".join(named))

    def ways(self, columns: Sequence[np.ndarray]) -> list[Clustering]:
        """The clusters of each of these columns, then those of their intersections."""
        ways = singles = [Clustering(groups, self.copies(groups)) for groups in columns]
        for size in range(2, len(columns) + 1):
            for some in itertools.combinations(singles, size):
                groups = combined(*(way.groups for way in some))
                # A unit that stands for several is in as many separate cells.
                copies = np.zeros(groups.max() + 1)
                copies[groups] = np.max([way.copies[way.groups] for way in some], axis=0)
                ways = [*ways, Clustering(groups, copies, -((-1) ** size))]
        return ways


def nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether `outer` is constant within each group of `inner`."""
    last = np.empty(inner.max() + 1, outer.dtype)
    # The first rows settle nearly every case in which it is not.
    for rows in (slice(1_000), slice(None)):
        last[inner[rows]] = outer[rows]
        if not np.all(last[inner[rows]] == outer[rows]):
            return False
    return True
