"""A data frame's absorbed effects at given parameters, on the scale of the data."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.data.sample import Rows
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.errors import counted, warn
from jaxpanel.estimators.fixed.bias import Bias
from jaxpanel.estimators.fixed.layout import absorbed_panel
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.maximum import EffectValues, rows_at
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.rows import RowTerms
from jaxpanel.estimators.fixed.separation import Omitted, Spans
from jaxpanel.families.base import rough_or_zero
from jaxpanel.numerics.devices import to_device
from jaxpanel.numerics.groupings import Absorber
from jaxpanel.numerics.projection import Projection
from jaxpanel.numerics.separation import BY_EFFECTS, KEPT, omitted_rows

#: A random sum of effects that the data leave open is of order one, and rounding is far below this.
DETERMINED = 1e-6


@dataclasses.dataclass(frozen=True)
class FittedEffects:
    """The effects that go with `params` in the rows that `design` uses, dropped or not.

    Only the `finite` rows have a finite index. `values` are the effects as the design's absorber
    has them; those that the rows leave open are arbitrary.
    """

    design: Design
    likelihood: Concentrated
    params: np.ndarray
    finite: np.ndarray
    panel: AbsorbedPanel
    rows: RowTerms
    values: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        likelihood: Concentrated,
        params: np.ndarray,
        kept: np.ndarray,
        bandwidth: int,
    ) -> "FittedEffects":
        """`kept` are the rows that a fit keeps. Any other is fitted exactly."""
        family, y, count = likelihood.family, design.outcome.y, len(design.names)
        finite = design.used & (kept | (family.limit_outcomes(y) == 0))
        projection = Projection(design.absorbed.absorber, 1.0 * finite)
        start = eta = design.X[:, design.kept] @ params[:count] + design.sample.offset
        if design.absorbed.is_crossed:
            target = rough_or_zero(family, y)
            start = target - projection.residuals((target - eta)[None])[0][0]
        row_map, weights = design.row_map(), design.sample.weights / design.weight_scale
        items = [
            UnitBatch(
                design.outcomes(cells)._replace(mask=cells.mask & finite[cells.rows]),
                np.zeros((0, *cells.rows.shape)),
                start[cells.rows],
                weights[cells.rows],
            )
            for cells in row_map.batches
        ]
        batches = BatchedPanel(to_device(items), np.zeros((0, 0)), design.scale, row_map)
        panel = absorbed_panel(design, batches, bandwidth, by_row=True)
        rows, _ = rows_at(
            likelihood, panel, params[count:], EffectValues.unknown(likelihood, panel)
        )
        index = row_map.by_row(panel.by_batch(rows.index))
        values, _ = projection.fit(np.where(finite, index - eta, 0.0)[None])
        return cls(design, likelihood, params, finite, panel, rows, values[0])

    @functools.cached_property
    def open_sums(self) -> np.ndarray:
        """Arbitrary effects that add nothing to a row exactly if its sum of them is identified."""
        return Projection(self.design.absorbed.absorber, 1.0 * self.finite).undetermined()

    @functools.cached_property
    def spans(self) -> list[Spans]:
        design = self.design
        signs = self.likelihood.family.limit_outcomes(design.outcome.y)
        return [
            Spans.of_levels(own, signs, design.used) for own in design.absorbed.absorber.groupings
        ]

    def bias(self) -> Bias:
        """The effects' `Bias`, with the regressors on the scale of the data."""
        X = self.design.X.T[self.design.kept].take(self.panel.batches.frame_rows.cell_rows, axis=1)
        return Bias(self.panel.with_columns(X), self.rows)

    def shift(self, absorber: Absorber) -> np.ndarray:
        """What the effects add to the index of these rows: a number, ±inf, or NaN if unknown."""
        known = np.all(np.abs(absorber.spread(self.open_sums)) < DETERMINED, axis=0)
        signs = [
            Spans(*map(own.spread, spans)).direction(0.0 if own.slope is None else own.slope)
            for own, spans in zip(absorber.groupings, self.spans, strict=True)
        ]
        pull = np.max(signs, axis=0).clip(0) + np.min(signs, axis=0).clip(None, 0)
        return np.where(known, absorber.spread(self.values), infinity_towards(pull))

    def of_rows(self, rows: Rows) -> np.ndarray:
        """`shift` for rows of a frame. One that is like a separated row has the same limit."""
        design, sample = self.design, self.design.sample
        limits = np.copysign(np.inf, self.likelihood.family.limit_outcomes(design.outcome.y))
        absorber, new = design.absorbed.on(sample, rows)
        shift, infinite = np.where(new, np.nan, self.shift(absorber)), design.used & ~self.finite
        if rows is sample:
            return np.where(infinite, limits, shift)
        separated = np.zeros_like(infinite) if design.separated is None else design.separated
        for own, uses_regressors in ((infinite & ~separated, False), (separated, True)):
            if own.any():
                X = (
                    [design.X[own], design.terms.matrix(rows.frame)]
                    if uses_regressors
                    else [None] * 2
                )
                keys = pd.Series(limits[own], _keys(design.absorbed.absorber.take(own), X[0]))
                found = keys[~keys.index.duplicated()].reindex(_keys(absorber, X[1])).to_numpy()
                shift = np.where(np.isinf(found) & ~new, found, shift)
        if (lost := int(np.isnan(shift).sum())) and design.drops_rows:
            warn(
                f"The prediction is NaN in {counted(lost, 'row')}: the fit does not identify the "
                "sum of the effects there, as its levels are new together or are not connected."
            )
        return shift


def infinity_towards(direction: np.ndarray) -> np.ndarray:
    """±inf, or NaN where there is no direction."""
    return np.where(direction == 0, np.nan, np.copysign(np.inf, direction))


def _keys(absorber: Absorber, X: np.ndarray | None) -> np.ndarray:
    """A number for each row that is equal where the levels, the slopes and `X` are."""
    columns = [v for own in absorber.groupings for v in (own.levels, own.slope) if v is not None]
    columns += [] if X is None else list(X.T.astype(np.float32) + 0.0)
    return pd.util.hash_pandas_object(
        pd.DataFrame(dict(enumerate(columns))), index=False
    ).to_numpy()


def omitted(design: Design, likelihood: Concentrated) -> tuple[np.ndarray, dict[str, Any]]:
    """Those of the design's rows that a fit keeps, and the units or rows it drops, by kind."""
    if not design.drops_rows:
        row_map, family = design.row_map(), likelihood.family
        found = [
            Omitted.of(family, design.outcomes(own), design.effects) for own in row_map.batches
        ]
        units = Omitted(*(row_map.by_unit(parts) > 0 for parts in zip(*found, strict=True)))
        counts = {kind: flags.sum() for kind, flags in units._asdict().items()}
        return design.used & ~units.any[design.units], counts
    rows = design.used if design.separated is None else design.used & ~design.separated
    side = likelihood.family.limit_outcomes(design.outcome.y)
    kinds, _ = omitted_rows(
        design.absorbed.absorber,
        side,
        rows,
        design.repeats,
        singletons=not likelihood.family.keeps_singletons,
    )
    by_level = kinds[kinds > BY_EFFECTS]
    counts = {"constant": np.sum(by_level % 2 == 1), "separated": np.sum(kinds == BY_EFFECTS)}
    return rows & (kinds == KEPT), counts | {"singleton": np.sum(by_level % 2 == 0)}
