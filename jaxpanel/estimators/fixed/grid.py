"""A `Panel` as the fixed-effects code takes it: units in the columns, and periods in the rows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.model import batch_panel
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.engine.row_map import flat
from jaxpanel.errors import DataError
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.panel import AbsorbedPanel, LagPairs
from jaxpanel.families.base import rough_or_zero
from jaxpanel.numerics.backend import Array, is_traced, namespace
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.projection import Projection
from jaxpanel.numerics.sandwich import Clustering


class Grid(NamedTuple):
    """The `whole` batch, and all its observed `cells` on the scale of the data."""

    likelihood: Concentrated
    whole: UnitBatch
    cells: AbsorbedPanel
    cov: str

    @classmethod
    def of(
        cls,
        likelihood: Concentrated,
        whole: UnitBatch,
        time_effects: bool,
        bandwidth: int,
        cov: str,
    ) -> "Grid":
        data, (length, count) = whole.data, whole.offset.shape
        periods, units = jnp.divmod(jnp.arange(length * count), count)
        trend = (
            flat([likelihood.effects.batch_basis(data)[1]]) if likelihood.effects.trend else None
        )
        groupings = [
            Grouping(units, count, trend, stride=1),
            Grouping(periods, length, stride=count),
        ]
        # A row with no weight must not make its unit look informative.
        seen = whole.keeping((whole.weights > 0) | (whole.unit_weights == 0))
        copies = flat([jnp.where(whole.evenly_weighted, whole.weights, 1.0)])
        cells = AbsorbedPanel.of(
            BatchedPanel([seen], np.eye(len(whole.X))),
            Absorber(tuple(groupings[: 1 + time_effects])),
            copies=(copies, None)[: 1 + time_effects],
            by_row=time_effects or cov == "hetero",
            drops_rows=time_effects,
        )
        if bandwidth:
            time, present = stop_gradient((flat([data.time]), cells.weights > 0))
            cells = cells._replace(
                pairs=LagPairs.within(bandwidth, groupings[0], time, present, length)
            )
        return cls(likelihood, whole, cells, cov)

    @property
    def is_sound(self) -> Array:
        """False if the model has period effects, but a column of the panel mixes periods."""
        return not self.cells.is_crossed or _are_periods(
            self.whole.data.time.T, self.whole.data.mask.T
        )

    @property
    def informative(self) -> AbsorbedPanel:
        return self.cells.keeping(jnp.ones(len(self.cells.weights), bool), self.likelihood)

    def working(self) -> AbsorbedPanel:
        """The informative cells, with regressors that are orthonormal and net of the effects."""
        panel = self.informative
        batch = panel.batches.items[0]
        if panel.is_crossed:
            X, offset = panel.X - self._fitted(panel, panel.X), self._start(panel, panel.offset)
            kept = panel.weights > 0
            absorbed = jnp.sum(kept * X**2, axis=1) <= 1e-20 * jnp.sum(kept * panel.X**2, axis=1)
            X, offset = (panel.by_batch(own)[0] for own in (X * ~absorbed[:, None], offset))
            batch = dataclasses.replace(batch, X=X, offset=offset)
        batches = batch_panel(self.likelihood, batch)
        X, offset = (flat([own]) for own in (batches.items[0].X, batches.items[0].offset))
        return panel._replace(batches=batches, X=X, offset=offset)

    def finite(self, cells: Array, params: Array) -> AbsorbedPanel:
        """Those of some `cells` whose fitted index is finite. A dropped one is fitted exactly."""
        observed = cells & (self.cells.weights > 0)
        kept = self.cells.keeping(observed, self.likelihood).weights > 0
        exact = self.likelihood.family.limit_outcomes(flat([self.whole.data.y])) == 0
        return self.near(self.cells.keeping(observed & (kept | exact), None), params)

    def near(self, panel: AbsorbedPanel, params: Array) -> AbsorbedPanel:
        """The panel with an offset that brings the crossed effects at `params` close to zero."""
        if not panel.is_crossed:
            return panel
        eta = panel.eta(params[: len(panel.X)])
        return panel._replace(offset=panel.offset + self._start(panel, eta) - eta)

    @property
    def halves(self) -> Array:
        """Each cell's half of the units, 0 or 1. The units alternate between the halves."""
        return self.cells.absorber.groupings[0].spread(
            (jnp.cumsum(self.whole.data.rows > 0) - 1) % 2
        )

    @property
    def inside(self) -> list[bool]:
        """Whether the levels of each term lie within the clusters."""
        return [self.cov != "hetero", self.cov == "oim"][: len(self.cells.absorber.groupings)]

    @property
    def clusters(self) -> list[Clustering]:
        return (
            [Clustering(None, self.cells.weights)] if self.cov == "hetero" else self.population[:1]
        )

    @property
    def population(self) -> list[Clustering]:
        """The units and any periods as clusters, for the variance of a population's average."""
        units, *periods = self.cells.absorber.groupings
        copies = jnp.where(self.whole.evenly_weighted, self.whole.unit_weights, 1.0)
        ways = [Clustering(units.levels, copies)]
        for own in periods:
            ways += [
                Clustering(own.levels, np.ones(own.size)),
                Clustering(None, units.spread(copies), -1),
            ]
        return ways

    def _start(self, panel: AbsorbedPanel, eta: Array) -> Array:
        rough = rough_or_zero(self.likelihood.family, flat([self.whole.data.y]))
        return eta + self._fitted(panel, (rough - eta)[None])[0]

    @staticmethod
    def _fitted(panel: AbsorbedPanel, values: Array) -> Array:
        """The fit of `values` on the effects. They absorb any change in it, so it is a constant."""
        still, values = stop_gradient((panel, values))
        effects, _ = Projection(still.absorber, 1.0 * (still.weights > 0)).fit(values)
        return still.absorber.spread(effects)


def check_columns_are_periods(panel: Panel) -> None:
    """Under a transformation, the fault is a status instead."""
    if panel.time is None or is_traced((panel.time, panel.mask)):
        return
    mask = np.ones(panel.y.shape, bool) if panel.mask is None else np.asarray(panel.mask, bool)
    if not _are_periods(np.asarray(panel.time), mask):
        raise DataError(
            "With time_effects=True each column must be one period, but the panel's time varies "
            "within columns. Lay the gaps out as masked cells."
        )


def _are_periods(time: Array, mask: Array) -> Array:
    xp = namespace(time, mask)
    return ~xp.any(
        xp.where(mask, time, -np.inf).max(axis=0) > xp.where(mask, time, np.inf).min(axis=0)
    )
