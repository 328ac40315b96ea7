"""Sums and integrals over all the outcomes of one observation."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxpanel.errors import listing

_NODES = 16
_MOST_PANELS, _MOST_REFINEMENTS = 4000, 45
_COUNTS_AT_ONCE, _MOST_COUNTS = 4096, 2**20
#: Outcomes with less probability than this are left out of expectations.
_NEGLIGIBLE = 1e-18

LogDensity = Callable[[np.ndarray], np.ndarray]


class Distribution(NamedTuple):
    """Outcomes in increasing order, and weights that turn sums into expectations."""

    y: np.ndarray
    mass: np.ndarray

    def quantiles(self, shares: list[float]) -> np.ndarray:
        cumulative = np.cumsum(self.mass)
        return self.y[np.searchsorted(cumulative[:-1], np.multiply(shares, cumulative[-1]))]


@dataclasses.dataclass(frozen=True)
class Space:
    """Where an outcome lies: at `points`, in `interval`, or at the counts from `first_count`."""

    points: tuple[float, ...] = ()
    interval: tuple[float, float] | None = None
    first_count: int | None = None

    def __str__(self) -> str:
        parts = [f"the values {listing(self.points)}"] if self.points else []
        if self.interval is not None:
            parts.append("the interval ({:g}, {:g})".format(*self.interval))
        if self.first_count is not None:
            parts.append(f"the counts from {self.first_count}")
        return " and ".join(parts)

    def resolves(self, outcomes: Distribution) -> bool:
        """False if a pole at an end of the interval has mass closer to it than floats can come."""
        ends = [end for end in self.interval or () if math.isfinite(end) and end]
        gaps = (np.abs(outcomes.y / end - 1) for end in ends)
        return all(outcomes.mass[(gap > 0) & (gap < 1e-12)].sum() < 1e-10 for gap in gaps)

    def distribution(self, log_density: LogDensity) -> Distribution:
        """The density on this space. Where it is NaN it has no mass, which its total will show."""
        points = np.array(self.points, float)
        parts = [(points, log_density(points))] if self.points else []
        if self.interval is not None:
            parts.append(_integrate(log_density, *self.interval))
        if self.first_count is not None:
            parts.append(_count(log_density, self.first_count))
        y, log_mass = map(np.concatenate, zip(*parts, strict=True))
        kept = np.flatnonzero(log_mass > math.log(_NEGLIGIBLE))
        kept = kept[np.argsort(y[kept])]
        return Distribution(y[kept], np.exp(log_mass[kept]))


#: The spaces that are tried for a family that declares none. The earlier one wins a tie.
USUAL = (
    Space((0, 1)),
    Space(first_count=0),
    Space(first_count=1),
    Space(interval=(0, 1)),
    Space(interval=(0, math.inf)),
    Space(interval=(-math.inf, math.inf)),
    Space((0,), (0, math.inf)),
)


def _count(log_density: LogDensity, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts until their probabilities have died away, or clearly add up to more than one."""
    y, logs, total = np.arange(first, first + _MOST_COUNTS, dtype=float), [], 0.0
    for chunk in y.reshape(-1, _COUNTS_AT_ONCE):
        logs.append(last := log_density(chunk))
        total += np.nansum(np.exp(last))
        if total > 2 or not (last[-1] > math.log(_NEGLIGIBLE) or last[-1] > last[-2]):
            break
    return y[: len(logs) * _COUNTS_AT_ONCE], np.concatenate(logs)


def _integrate(log_density: LogDensity, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre panels, halved until a polynomial describes the density on each."""
    nodes, weights = legendre.leggauss(_NODES)
    highest_terms = legendre.legvander(nodes, _NODES - 1)[:, -2:] * weights[:, None]
    edges = np.r_[np.arange(-300.0, -40, 10), np.arange(-40, 40, 0.5), np.arange(40.0, 301, 10)]
    for _ in range(_MOST_REFINEMENTS):
        half = np.diff(edges)[:, None] / 2
        y, log_slope = _stretch(edges[:-1, None] + half * (1 + nodes), low, high)
        logs = log_density(y.ravel()).reshape(y.shape) + log_slope
        # A node that rounds onto an end would pick up the point mass or the pole there.
        logs = np.where((low < y) & (y < high) & ~np.isnan(logs), logs, -np.inf)
        coarse = np.abs(half * np.exp(logs) @ highest_terms).sum(axis=1) > 1e-12
        # A narrow peak can hide between nodes, but the log-density still points to it.
        top = int(logs.max(axis=1).argmax())
        if np.ptp(logs[top]) > 20:
            coarse[max(top - 1, 0) : top + 2] = True
        if not coarse.any() or len(edges) > _MOST_PANELS:
            break
        edges = np.union1d(edges, (edges[:-1] + half[:, 0])[coarse])
    return y.ravel(), (logs + np.log(half * weights)).ravel()


def _stretch(t: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """A map from the line onto the interval that tames poles and long tails, and its log slope."""
    if math.isinf(low) and math.isinf(high):
        return np.sinh(t), np.log(np.cosh(t))
    if math.isinf(low) or math.isinf(high):
        return (low + np.exp(t) if math.isinf(high) else high - np.exp(t)), t
    log_slope = math.log(high - low) - np.logaddexp(0, t) - np.logaddexp(0, -t)
    return low + (high - low) / (1 + np.exp(-t)), log_slope
