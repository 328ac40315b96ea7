"""Every unit's fixed effects on the scale of the data, and average partial effects at them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.moves import Move
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Response
from jaxpanel.engine.row_map import BatchRows, RowMap, padded_width
from jaxpanel.errors import counted, warn
from jaxpanel.estimators.fixed.bias import EffectEstimates, bias_terms
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.partial_effects import (
    Average,
    CellMove,
    IndexInputs,
    Totals,
    unit_totals,
)
from jaxpanel.estimators.fixed.search import along
from jaxpanel.estimators.fixed.separation import Omitted, Spans
from jaxpanel.numerics.backend import PyTree


@dataclasses.dataclass(frozen=True)
class FittedEffects:
    """The effects of the units of a sample, fitted to its `rows`. Each array ends in the unit.

    The effects are those of `basis`. A unit that was dropped has them only for the rows that it
    fits exactly; elsewhere its index is infinite, or not determined.
    """

    likelihood: Concentrated
    rows: np.ndarray
    row_map: RowMap
    theta: np.ndarray  # the parameters, padded as the batches are
    effects: EffectEstimates
    centre: np.ndarray
    half_range: np.ndarray
    fitted_rows: np.ndarray
    spans: Spans

    @classmethod
    def of(
        cls, design: Design, likelihood: Concentrated, params: np.ndarray, rows: np.ndarray
    ) -> "FittedEffects":
        design = dataclasses.replace(design, used=rows)
        row_map, count = design.row_map(), len(design.names)
        # In the shapes of the fit, so that a corrected fit has compiled this already.
        spare = padded_width(count) - count
        theta, found = np.insert(params, [count] * spare, 0.0), []
        for cells, batch in finite_batches(design, likelihood, row_map):
            data, start = design.outcomes(cells), likelihood.initial_state(batch.units)
            effects = run(row_map, bias_terms, (likelihood, theta), batch, start).effects
            spans = Spans.of(data, likelihood.family.limit_outcomes(data.y))
            found.append((effects, *batch.data.time_scale, batch.data.rows, spans))
        by_unit = jax.tree.map(lambda *parts: row_map.by_unit(parts), *found)
        return cls(likelihood, rows, row_map, theta, *by_unit)

    def basis(self, units: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What multiplies the effects in rows of these units and times, (d, ...)."""
        return self.likelihood.effects.basis(time, self.centre[units], self.half_range[units])

    def shift(self, units: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What the effects add to the index of those rows: a number, ±inf, or NaN if unknown."""
        fitted, absorbed = self.fitted_rows[units], self.likelihood.effects.absorbed
        spans = Spans(*(end[units] for end in self.spans))
        known = (fitted >= absorbed) | ((fitted == 1) & (time == self.centre[units]))
        direction = np.where(known, 0.0, spans.direction(time))
        limit = np.where(direction == 0, np.nan, np.copysign(np.inf, direction))
        finite = along(self.basis(units, time), self.effects.values[:, units])
        return np.where(known, finite, limit)


def padded_columns(X: np.ndarray, kept: np.ndarray, cells: BatchRows) -> np.ndarray:
    """The `kept` columns of `X` as a batch holds them, (padded width, T, N)."""
    spare = padded_width(int(kept.sum())) - kept.sum()
    return np.pad(np.moveaxis(X[cells.rows], -1, 0)[kept], ((0, spare), (0, 0), (0, 0)))


def finite_batches(
    design: Design, likelihood: Concentrated, row_map: RowMap
) -> Iterator[tuple[BatchRows, UnitBatch]]:
    """The batches on the scale of the data, with only the rows whose fitted index is finite."""
    offset = design.sample.offset
    for cells in row_map.batches:
        data, X = design.outcomes(cells), padded_columns(design.X, design.kept, cells)
        finite = data._replace(mask=likelihood.finite_rows(data))
        yield cells, UnitBatch(finite, X, offset[cells.rows], np.ones(cells.mask.shape))


def run(row_map: RowMap, function: Any, shared: PyTree, batch: UnitBatch, *more: PyTree) -> PyTree:
    """`function` of one batch, by the program that a fit with these batches would use."""
    alone = BatchedPanel([batch], np.zeros(0), row_map=row_map)
    return alone.map(function, shared, *([own] for own in more))[0]


def omitted(design: Design, likelihood: Concentrated, rows: np.ndarray) -> Omitted:
    """Which units a fit to `rows` leaves out, by kind."""
    design = dataclasses.replace(design, used=rows)
    row_map, family = design.row_map(), likelihood.family
    found = [Omitted.of(family, design.outcomes(one), design.effects) for one in row_map.batches]
    return jax.tree.map(lambda *parts: row_map.by_unit(parts) > 0, *found)


@dataclasses.dataclass(frozen=True)
class Averager:
    """Averages over the rows that `design` uses, which include those of the dropped units."""

    design: Design
    response: Response

    def determined(self, move: Move, rows: np.ndarray, fitted: FittedEffects) -> np.ndarray:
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
        self, move: Move, rows: np.ndarray, fitted: FittedEffects, corrects: bool = False
    ) -> Average:
        """The average over those of `rows` that the effects were `fitted` to."""
        design, row_map, weights = self.design, fitted.row_map, self._weights
        units, rows = design.sample.units, rows & fitted.rows
        # At an infinite index a prediction has stopped moving, unless it is the index itself.
        moving = rows & (np.isfinite(fitted.shift(units, move.start.time)) | self.response.linear)
        basis = fitted.basis(units, move.start.time)
        turn = fitted.basis(units, move.start.time + move.change.time) - basis
        shared, found = (fitted.likelihood, self.response.at_index, fitted.theta, corrects), []
        for place, batch in finite_batches(design, fitted.likelihood, row_map):
            cells, own = place.rows, units[place.rows[0]]
            start, change = (
                IndexInputs(
                    np.nan_to_num(padded_columns(X, design.kept, place)),
                    offset[cells],
                    effect[:, cells],
                )
                for (X, offset, _), effect in ((move.start, basis), (move.change, turn))
            )
            part = CellMove(
                start, change, np.asarray(move.discrete), moving[cells] & place.mask, weights[own]
            )
            effects = jax.tree.map(lambda values, own=own: values[..., own], fitted.effects)
            found.append(run(row_map, unit_totals, shared, batch, effects, part))
        values, by_effects, by_theta = zip(*found, strict=True)
        padding = np.s_[design.kept.sum() : len(batch.X)]
        gradient = np.delete(np.sum(by_theta, axis=0), padding)
        totals = Totals(row_map.by_unit(values), row_map.by_unit(by_effects), gradient)
        with np.errstate(invalid="ignore"):  # a jackknife subsample may have none of these rows
            return Average.of(totals, weights, np.bincount(units, rows, len(weights)))

    def variance(self, found: Average, cov: np.ndarray, own: np.ndarray, population: bool) -> float:
        design, weights, clusters = self.design, self._weights, self.design.sample.clusters
        of_unit = np.zeros(len(weights), int)
        of_unit[design.units] = clusters
        stacked = jax.tree.map(lambda part: np.asarray(part)[None], found)
        groups = (of_unit, design.copies(clusters)) if population else None
        scale = weights if design.frequencies else weights**2
        return stacked.covariance(cov, own, scale, groups).item()

    @property
    def _weights(self) -> np.ndarray:
        sample = self.design.sample
        weights = np.zeros(len(sample.unit_labels))
        weights[sample.units] = sample.weights
        return weights
