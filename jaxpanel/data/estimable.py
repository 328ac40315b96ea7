"""Which rows of a design matrix still have a prediction once a fit has dropped some columns.

In the rows used, a dropped column is a fixed combination of the kept ones and the absorbed effects.
A row that breaks this relation has a prediction that depends on which column was dropped.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxpanel.data.columns import adds_rank
from jaxpanel.errors import counted, warn
from jaxpanel.numerics.groupings import Absorber
from jaxpanel.numerics.projection import Projection

# This share of a column's size is rounding, also for data once stored in single precision.
_ROUNDING = 1e-6
NO_ABSORBER = Absorber(())


@dataclasses.dataclass(frozen=True)
class Estimable:
    """For each of the dropped columns `names`, a column of `relations` that the rows used satisfy.

    X @ relations is within `tolerance` of what `effects`, with a row for each, add to a row. A
    column is `redundant` if its whole variable only repeats others, as a second dummy for sex does.
    The fit is then the ordinary one without that variable.
    """

    names: Sequence[str]
    relations: np.ndarray
    effects: np.ndarray
    tolerance: np.ndarray
    redundant: np.ndarray

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        names: Sequence[str],
        kept: np.ndarray | None,
        used: np.ndarray,
        absorber: Absorber = NO_ABSORBER,
    ) -> "Estimable":
        """The relations in the `used` rows of `X`, beside the effects of an `absorber`.

        If `kept` is None, the columns that earlier ones do not span count as kept.
        """
        if kept is None:
            kept = adds_rank(X[used].T)
        slopes = np.array(names, object) != "Intercept"
        dropped = np.flatnonzero(~kept & (slopes | (not absorber.groupings)))
        relations = np.eye(len(kept))[:, dropped]
        if not len(dropped):
            return cls((), relations, relations.T, *np.zeros((2, 0), bool))
        effects = _fitted_effects(absorber, X.T, used)
        within = (X.T - absorber.spread(effects)).T[used]
        size = np.sqrt(np.mean(within**2, axis=0))
        scale = np.where(size[kept] > 0, size[kept], 1.0)[:, None]
        shares = np.linalg.lstsq(within[:, kept] / scale.T, within[:, dropped])[0]
        own = X[used][:, dropped]
        whole, spread = np.abs(own).max(axis=0), own.std(axis=0)
        noise = np.max([_ROUNDING * size[dropped], 1e-12 * whole, 1e-9 * spread], axis=0)
        relations[kept] = -np.where(np.abs(shares) > noise, shares, 0.0) / scale
        tolerance = 10 * np.abs(within @ relations).max(axis=0) + 1e-12 * whole + 1e-9 * spread
        lost, effects = [names[j] for j in dropped.tolist()], relations.T @ effects
        for term, (_, *trends) in zip(absorber.groupings, absorber.split(effects), strict=True):
            for trend in trends:
                trend[np.abs(trend) * np.ptp(term.slope) <= tolerance[:, None]] = 0.0
        tied = np.ptp((absorber.spread(effects) + 0 * X[:, dropped].T)[:, used], axis=1) > tolerance
        factors = {_factor(part) for name in np.array(names)[kept] for part in name.split(":")}
        gone = np.array([":" not in name and _factor(name) not in factors for name in lost])
        redundant = gone & ~tied & relations[kept & slopes].any(axis=0)
        return cls(lost, relations, effects, tolerance, redundant)

    @classmethod
    def joined(cls, parts: Sequence["Estimable"]) -> "Estimable":
        """The relations of several indices that lie side by side and have no absorbed effects."""
        if len(parts) == 1:
            return parts[0]
        relations, row, column = np.zeros(np.sum([p.relations.shape for p in parts], axis=0)), 0, 0
        for part in parts:
            rows, columns = part.relations.shape
            relations[row : row + rows, column : column + columns] = part.relations
            row, column = row + rows, column + columns
        names = [name for part in parts for name in part.names]
        tolerance = np.concatenate([part.tolerance for part in parts])
        redundant = np.concatenate([part.redundant for part in parts])
        return cls(names, relations, np.zeros((column, 0)), tolerance, redundant)

    def lacks(self, variable: str) -> bool:
        """Whether this variable was dropped as redundant."""
        gone = map(_factor, itertools.compress(self.names, self.redundant))
        return any(factor in (variable, f"C({variable})") for factor in gone)

    def broken(self, X: np.ndarray, absorber: Absorber) -> np.ndarray:
        """Which relations each row of `X` breaks, with those effects, as (rows, relations)."""
        if not self.names:
            return np.zeros((len(X), 0), bool)
        own = np.transpose(absorber.spread(self.effects))
        rounding = 1e-12 * np.abs(X) @ np.abs(self.relations)
        return np.abs(X @ self.relations - own) > self.tolerance + rounding

    def strained(
        self, change: np.ndarray, absorber: Absorber, shares: np.ndarray | None
    ) -> np.ndarray:
        """Which relations a `change` in the rows breaks. `absorber` is the change in their effects.

        With `shares`, only the average change counts, as it does for a linear prediction.
        """
        if not self.names:
            return np.zeros(0, bool)
        own = np.transpose(absorber.spread(self.effects))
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
        names = list(dict.fromkeys(itertools.compress(self.names, broken)))
        return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _fitted_effects(absorber: Absorber, columns: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The effects that fit the `columns` in the `used` rows.

    A level that has no such row gets the effects that fit its other rows.
    """
    if not absorber.groupings:
        return np.zeros((len(columns), 0))
    effects = Projection(absorber, 1.0 * used).fit(columns).effects
    for own, parts in zip(absorber.groupings, absorber.split(effects), strict=True):
        if (unused := own.spread(own.sum(1.0 * used)) == 0).any():
            alone = Absorber((own,))
            found = Projection(alone, 1.0 * unused).fit(columns - absorber.spread(effects)).effects
            for part, more in zip(parts, alone.split(found)[0], strict=True):
                part += more
    return effects


def _factor(column: str) -> str:
    return column.split("[")[0]
