"""Average partial effects after a fixed-effects fit."""

import dataclasses

import jax
import numpy as np

from jaxpanel.design.moves import Move
from jaxpanel.design.regression import Design
from jaxpanel.errors import counted, warn
from jaxpanel.models.fixed_effects.partial_effects import (
    Average,
    CellMove,
    Cells,
    Totals,
    sample_covariance,
    unit_totals,
)
from jaxpanel.results.response import Response
from jaxpanel.results.unit_effects import UnitEffects, finite_blocks, in_cells, run


@dataclasses.dataclass(frozen=True)
class Averager:
    """Averages over the rows that `design` uses, which include those of the dropped units."""

    design: Design
    response: Response

    def determined(self, move: Move, rows: np.ndarray, fitted: UnitEffects) -> np.ndarray:
        """Those of `rows` whose partial effect is known, though the move may change the period."""
        if np.array_equal(move.start.time, self.design.periods) and not move.change.time.any():
            return rows
        units, start = self.design.sample.units, move.start.time
        pace = move.change.time * (1.0 if move.discrete else 1e-6)
        before, after = fitted.shift(units, start), fitted.shift(units, start + pace)
        stays = (before == after) & (not self.response.linear)
        known = stays | (np.isfinite(before) & np.isfinite(after))
        if lost := int(np.sum(rows & ~known)):
            warn(
                f"The margin of {move.label} leaves out {counted(lost, 'row')} of dropped units, "
                "whose trends say nothing about another period."
            )
        return rows & known

    def at(
        self, move: Move, rows: np.ndarray, fitted: UnitEffects, corrects: bool = False
    ) -> Average:
        """The average over those of `rows` that the effects were `fitted` to."""
        design, layout, weights = self.design, fitted.layout, self._weights
        units, rows = design.sample.units, rows & fitted.rows
        # At an infinite index a prediction has stopped moving, unless it is the index itself.
        moving = rows & (np.isfinite(fitted.shift(units, move.start.time)) | self.response.linear)
        basis = fitted.basis(units, move.start.time)
        turn = fitted.basis(units, move.start.time + move.change.time) - basis
        shared, found = (fitted.likelihood, self.response.at_index, fitted.theta, corrects), []
        for slots, block in finite_blocks(design, fitted.likelihood, layout):
            cells, own = slots.rows, units[slots.rows[0]]
            start, change = (
                Cells(
                    np.nan_to_num(in_cells(X, design.kept, slots)), offset[cells], effect[:, cells]
                )
                for (X, offset, _), effect in ((move.start, basis), (move.change, turn))
            )
            part = CellMove(
                start, change, np.asarray(move.discrete), moving[cells] & slots.mask, weights[own]
            )
            effects = jax.tree.map(lambda values, own=own: values[..., own], fitted.effects)
            found.append(run(layout, unit_totals, shared, block, effects, part))
        values, by_effects, by_theta = zip(*found, strict=True)
        padding = np.s_[design.kept.sum() : len(block.X)]
        gradient = np.delete(np.sum(by_theta, axis=0), padding)
        totals = Totals(layout.by_unit(values), layout.by_unit(by_effects), gradient)
        with np.errstate(invalid="ignore"):  # a jackknife subsample may have none of these rows
            return Average.of(totals, weights, np.bincount(units, rows, len(weights)))

    def variance(self, found: Average, cov: np.ndarray, own: np.ndarray, population: bool) -> float:
        """A parameter on its boundary has no variance, and is held fixed."""
        design, weights = self.design, self._weights
        if len(cov) and np.isnan(np.diagonal(cov)).all():
            return np.nan
        stacked = jax.tree.map(lambda part: np.asarray(part)[None], found)
        scale = weights if design.frequencies else weights**2
        variance = sample_covariance(stacked, np.nan_to_num(cov), own, scale).item()
        if not population:
            return variance
        clusters, of_unit = design.sample.clusters, np.zeros(len(weights), int)
        of_unit[design.units] = clusters
        totals = np.bincount(of_unit, found.deviations)
        return variance + np.sum(totals**2 / np.maximum(design.copies(clusters), 1))

    @property
    def _weights(self) -> np.ndarray:
        sample = self.design.sample
        weights = np.zeros(len(sample.unit_labels))
        weights[sample.units] = sample.weights
        return weights
