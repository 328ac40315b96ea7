"""Which rows of a design matrix a fit can speak of, once it has dropped some columns.

In the rows used, a dropped column is a fixed combination of the kept ones and the unit effects.
A row that breaks this relation has a prediction that depends on which column was dropped.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxpanel.errors import counted, warn
from jaxpanel.families.effects import NO_EFFECTS, Effects
from jaxpanel.numerics.backend import group_sums
from jaxpanel.numerics.linalg import whitening

# This share of a column's size is rounding, also for data once stored in single precision.
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Estimable:
    """For each of the dropped columns `names`, a column of `relations` that the rows used satisfy.

    X @ relations is within `tolerance` of the unit's `level` + `trend` × (time − `centre`). A
    column is `redundant` if its whole variable only repeats others, as a second dummy for sex does.
    The fit is then the ordinary one without that variable.
    """

    names: Sequence[str]
    relations: np.ndarray
    level: np.ndarray
    trend: np.ndarray
    centre: np.ndarray
    tolerance: np.ndarray
    redundant: np.ndarray

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        names: Sequence[str],
        kept: np.ndarray | None,
        used: np.ndarray,
        effects: Effects = NO_EFFECTS,
        units: np.ndarray | None = None,
        time: np.ndarray | None = None,
    ) -> "Estimable":
        """The relations in the `used` rows of `X`, beside the `effects` of their `units`.

        If `kept` is None, the columns that earlier ones do not span count as kept.
        """
        if kept is None:
            kept = np.diagonal(whitening([X[used].T], int(used.sum()))) != 0
        dropped = np.flatnonzero(
            ~kept & ((np.array(names, object) != "Intercept") | (not effects.absorbed))
        )
        relations = np.eye(len(kept))[:, dropped]
        if not len(dropped):
            return cls((), relations, relations[:0], relations[:0], *np.zeros((3, 0), bool))
        units = np.zeros(len(X), int) if units is None or not effects.absorbed else units
        time = np.zeros(len(X)) if time is None else time
        # A unit that the fit left out still has effects of its own.
        rows = used | (np.bincount(units, used) == 0)[units]

        def mean(values: np.ndarray) -> np.ndarray:
            totals = group_sums(values * rows[:, None], units, units.max() + 1)
            return totals / np.bincount(units, rows)[:, None]

        centre = mean(time[:, None])
        spread = time[:, None] - centre[units]
        level = mean(X) * (effects.absorbed > 0)
        trend = mean(spread * X) / np.maximum(mean(spread**2), 1e-300) * effects.trend
        within = (X - level[units] - trend[units] * spread)[used]
        size = np.sqrt(np.mean(within**2, axis=0))
        scale = np.where(size[kept] > 0, size[kept], 1.0)[:, None]
        shares = np.linalg.lstsq(within[:, kept] / scale.T, within[:, dropped])[0]
        whole = np.abs(X[used][:, dropped]).max(axis=0)
        noise = np.maximum(_ROUNDING * size[dropped], 1e-12 * whole)
        relations[kept] = -np.where(np.abs(shares) > noise, shares, 0.0) / scale
        tolerance = 10 * np.abs(within @ relations).max(axis=0) + 1e-12 * whole
        lost, trend = [names[j] for j in dropped.tolist()], trend @ relations
        trend[np.abs(trend) * np.ptp(time) <= tolerance] = 0.0
        level, slopes = level @ relations, kept & (np.array(names, object) != "Intercept")
        tied = (np.ptp(level[units[used]], axis=0) > tolerance) | trend[units[used]].any(axis=0)
        factors = {_factor(part) for name in np.array(names)[kept] for part in name.split(":")}
        gone = np.array([":" not in name and _factor(name) not in factors for name in lost])
        redundant = gone & ~tied & relations[slopes].any(axis=0)
        return cls(lost, relations, level, trend, centre[:, 0], tolerance, redundant)

    def lacks(self, variable: str) -> bool:
        """Whether this variable was dropped as redundant."""
        gone = map(_factor, itertools.compress(self.names, self.redundant))
        return any(factor in (variable, f"C({variable})") for factor in gone)

    def broken(self, X: np.ndarray, units: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Which relations each row of `X` breaks, as (rows, relations)."""
        if not self.names:
            return np.zeros((len(X), 0), bool)
        units = units % len(self.centre)
        own = self.level[units] + self.trend[units] * (time - self.centre[units])[:, None]
        rounding = 1e-12 * np.abs(X) @ np.abs(self.relations)
        return np.abs(X @ self.relations - own) > self.tolerance + rounding

    def strained(
        self, change: np.ndarray, units: np.ndarray, pace: np.ndarray, shares: np.ndarray | None
    ) -> np.ndarray:
        """Which relations a `change` of the rows breaks, as time moves at `pace`.

        With `shares`, only the average change counts, as it does for a linear prediction.
        """
        if not self.names:
            return np.zeros(0, bool)
        own = self.trend[units % len(self.centre)] * pace[:, None]
        gaps, sizes = change @ self.relations - own, np.abs(change) @ np.abs(self.relations)
        if shares is not None:
            gaps, sizes = shares[None] @ gaps, shares[None] @ sizes
        return np.any(np.abs(gaps) > 100 * _ROUNDING * sizes.max(axis=0, initial=0.0), axis=0)

    def lost(self, broken: np.ndarray, announce: bool) -> np.ndarray:
        """The rows that have no prediction, given the relations that they have `broken`."""
        strict = broken & ~self.redundant
        lost = strict.any(axis=1)
        if announce and lost.any():
            warn(
                f"The prediction is NaN in {counted(lost.sum(), 'row')}: it is not estimable, as "
                f"it depends on the dropped {self.dropped(strict.any(axis=0))}."
            )
        if announce and (unlike := broken[~lost]).any():
            warn(
                f"The predictions ignore {self.dropped(unlike.any(axis=0))}, which was collinear "
                f"in the fit but is not in {counted(unlike.any(axis=1).sum(), 'row')}."
            )
        return lost

    def dropped(self, broken: np.ndarray) -> str:
        """The columns whose relations are `broken`, for a message."""
        names = list(itertools.compress(self.names, broken))
        return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _factor(column: str) -> str:
    return column.split("[")[0]
