"""Every unit's fixed effects at given parameters, on the scale of the data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpanel.design.regression import Design
from jaxpanel.models.blocks import Blocks
from jaxpanel.models.fixed_effects.bias import Effects, bias_terms
from jaxpanel.models.fixed_effects.effects import along, time_scale
from jaxpanel.models.fixed_effects.likelihood import Concentrated
from jaxpanel.models.fixed_effects.separation import Omitted, Spans, extremes
from jaxpanel.models.layout import Layout, Slots, padded_width
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import PyTree


@dataclasses.dataclass(frozen=True)
class UnitEffects:
    """The effects of the units of a sample, fitted to its `rows`. Each array ends in the unit.

    The effects are those of `basis`. A unit that was dropped has them only for the rows that it
    fits exactly; elsewhere its index is infinite, or not determined.
    """

    likelihood: Concentrated
    rows: np.ndarray
    layout: Layout
    theta: np.ndarray  # the parameters, padded as the blocks are
    effects: Effects
    centre: np.ndarray
    half_range: np.ndarray
    fitted_rows: np.ndarray
    spans: Spans

    @classmethod
    def of(
        cls, design: Design, likelihood: Concentrated, params: np.ndarray, rows: np.ndarray
    ) -> "UnitEffects":
        design = dataclasses.replace(design, used=rows)
        layout, count = design.layout(), len(design.names)
        # In the shapes of the fit, so that a corrected fit has compiled this already.
        spare = padded_width(count) - count
        theta, found = np.insert(params, [count] * spare, 0.0), []
        for slots, block in finite_blocks(design, likelihood, layout):
            data, start = design.outcomes(slots), likelihood.initial_state(block.units)
            effects = run(layout, bias_terms, (likelihood, theta), block, start).effects
            spans = Spans.of(data, extremes(likelihood.family, data.y))
            found.append((effects, *time_scale(block.data), block.data.rows, spans))
        by_unit = jax.tree.map(lambda *parts: layout.by_unit(parts), *found)
        return cls(likelihood, rows, layout, theta, *by_unit)

    def basis(self, units: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What multiplies the effects in rows of these units and times, (d, ...)."""
        scaled = (time - self.centre[units]) / self.half_range[units]
        return np.stack([np.ones(scaled.shape), scaled][: self.likelihood.absorbs])

    def shift(self, units: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What the effects add to the index of those rows: a number, ±inf, or NaN if unknown."""
        fitted, absorbs = self.fitted_rows[units], self.likelihood.absorbs
        spans = Spans(*(end[units] for end in self.spans))
        known = (fitted >= absorbs) | ((fitted == 1) & (time == self.centre[units]))
        direction = np.where(known, 0.0, spans.direction(time))
        limit = np.where(direction == 0, np.nan, np.copysign(np.inf, direction))
        finite = along(self.basis(units, time), self.effects.values[:, units])
        return np.where(known, finite, limit)


def in_cells(X: np.ndarray, kept: np.ndarray, slots: Slots) -> np.ndarray:
    """The `kept` columns of `X` as a block holds them, (padded width, T, N)."""
    spare = padded_width(int(kept.sum())) - kept.sum()
    return np.pad(np.moveaxis(X[slots.rows], -1, 0)[kept], ((0, spare), (0, 0), (0, 0)))


def finite_blocks(
    design: Design, likelihood: Concentrated, layout: Layout
) -> Iterator[tuple[Slots, Block]]:
    """The blocks on the scale of the data, with only the rows whose fitted index is finite."""
    offset = design.sample.offset
    for slots in layout.slots:
        data, X = design.outcomes(slots), in_cells(design.X, design.kept, slots)
        finite = data._replace(mask=likelihood.finite_rows(data))
        yield slots, Block(finite, X, offset[slots.rows], np.ones(slots.mask.shape))


def run(layout: Layout, function: Any, shared: PyTree, block: Block, *more: PyTree) -> PyTree:
    """`function` of one block, by the program that a fit with this layout would use."""
    block, *more = jax.device_put((block, *more))
    return Blocks(layout, [block], np.zeros(0)).map(function, shared, *([m] for m in more))[0]


def omitted(design: Design, likelihood: Concentrated, rows: np.ndarray) -> Omitted:
    """Which units a fit to `rows` leaves out, by kind."""
    design = dataclasses.replace(design, used=rows)
    layout, family = design.layout(), likelihood.family
    found = [Omitted.of(family, design.outcomes(slots), likelihood.trend) for slots in layout.slots]
    return jax.tree.map(lambda *parts: layout.by_unit(parts) > 0, *found)
