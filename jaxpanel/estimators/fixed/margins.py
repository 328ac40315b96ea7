"""A data frame's average partial effects at its estimated effects."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.moves import Inputs, Move
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.prediction import Response
from jaxpanel.engine.row_map import flat
from jaxpanel.errors import counted, warn
from jaxpanel.estimators.fixed.bias import Bias
from jaxpanel.estimators.fixed.fitted import FittedEffects
from jaxpanel.estimators.fixed.layout import within_clusters
from jaxpanel.estimators.fixed.partial_effects import (
    Average,
    CellMove,
    PartialEffects,
    Totals,
    responses,
)
from jaxpanel.inference.predictor import Generated
from jaxpanel.numerics.groupings import Absorber
from jaxpanel.numerics.sandwich import Clustering


@dataclasses.dataclass(frozen=True)
class PlugIn:
    """Averages at the `fitted` effects, over rows that include the dropped ones.

    In each row the `response` is multiplied by its entry of `factors`.
    """

    fitted: FittedEffects
    response: Response
    factors: np.ndarray

    def determined(self, move: Move, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` whose partial effect is identified when the `move` is made."""
        if len(absorbers := self._absorbers(move)) == 1 and absorbers[0] is self._own:
            return rows
        absorbed, start = self.fitted.design.absorbed, move.start.slopes
        # A derivative is known if the effects are known a little way off, where rounding is not.
        ranges = [0.0 if term.slope is None else np.ptp(term.slope) for term in absorbed.terms]
        end = start + move.change.slopes * (1.0 if move.discrete else 1e-4 * np.array(ranges))
        before, after = (self.fitted.shift(absorbed.at(slopes)) for slopes in (start, end))
        stays = (before == after) & (not self.response.linear)
        known = stays | (np.isfinite(before) & np.isfinite(after))
        if np.mean(~known[rows]) > 0.5 and self.fitted.design.absorbed.is_crossed:
            warn(f"The margin of {move.label} is NaN: the other effects take up its own slopes.")
            return np.zeros_like(rows)
        if lost := int(np.sum(rows & ~known)):
            warn(
                f"The margin of {move.label} leaves out {counted(lost, 'row')} of dropped units, "
                "whose trends say nothing about another period."
            )
        return rows & known

    def value(self, move: Move, rows: np.ndarray) -> float:
        fitted, weights = self.fitted, self.weights(rows)
        cells = self.in_cells(move, rows)
        values = responses(fitted.panel, self.response.at_index, self.ancillary, cells)[0]
        with np.errstate(invalid="ignore"):  # a jackknife subsample may have none of these rows
            return float(np.sum(cells.weights * values) / weights.sum())

    def weights(self, rows: np.ndarray) -> np.ndarray:
        design = self.fitted.design
        return design.sample.weights / design.weight_scale * (rows & design.used)

    def in_cells(self, move: Move, rows: np.ndarray) -> CellMove:
        fitted, absorbers = self.fitted, self._absorbers(move)
        design, cells = fitted.design, fitted.panel.batches.frame_rows.cell_rows
        slopes = fitted.params[: len(design.names)]

        def index(inputs: Inputs, *absorber: Absorber) -> np.ndarray:
            effects = sum(own.spread(fitted.values) for own in absorber)
            known = np.nan_to_num(inputs.X[:, design.kept]) @ slopes + inputs.offset
            return (known + effects)[cells]

        finite = fitted.finite
        if absorbers[0] is not self._own:
            finite = np.isfinite(fitted.shift(absorbers[0]))
            finite = finite if design.separated is None else finite & ~design.separated
        # At an infinite index a prediction has stopped moving, unless it is the index itself.
        weights = (self.weights(rows) * self.factors * (finite | self.response.linear))[cells]
        weights *= flat([own.mask for own in fitted.panel.batches.frame_rows.batches])
        start, change = index(move.start, absorbers[0]), index(move.change, *absorbers[1:])
        taken = (
            fitted.panel.absorber if own is self._own else own.take(cells) for own in absorbers
        )
        return CellMove(start, change, move.discrete, weights, tuple(taken))

    @property
    def ancillary(self) -> np.ndarray:
        return self.fitted.params[len(self.fitted.design.names) :]

    @property
    def _own(self) -> Absorber:
        return self.fitted.design.absorbed.absorber

    def _absorbers(self, move: Move) -> list[Absorber]:
        """The effects at the start and, if it moves the variable of a slope, in the change."""
        absorbed, start = self.fitted.design.absorbed, move.start.slopes
        pairs = zip(absorbed.terms, start.T, strict=True)
        stays = all(term.slope is None or np.array_equal(term.slope, own) for term, own in pairs)
        change = [absorbed.at(move.change.slopes, is_change=True)] * bool(move.change.slopes.any())
        return [self._own if stays else absorbed.at(start), *change]


@dataclasses.dataclass(frozen=True)
class Averager(PlugIn):
    """`PlugIn` with a correction if it `corrects`, and with standard errors.

    The fit of the design `scored` has the covariance `cov` of this `kind`, and each of its rows has
    `influences` on the parameters. Some of its regressors may have been `generated`.
    """

    bias: Callable[[], Bias]
    corrects: bool
    population: bool
    kind: str
    cov: np.ndarray
    influences: Callable[[], np.ndarray]
    scored: Design
    generated: Generated | None

    def estimate(self, move: Move, rows: np.ndarray) -> tuple[float, float]:
        """The average over `rows`, and its variance."""
        kept, totals = self.fitted.design.kept, self._effects.totals(self.in_cells(move, rows))
        totals = Totals(*(own if own is totals.by_theta else self._by_row(own) for own in totals))
        totals = totals._replace(values=totals.values * self.factors)
        start, change = np.nan_to_num(move.start.X), np.nan_to_num(move.change.X)
        by_slopes = totals.by_start @ start + totals.by_change @ change
        cov = self.cov
        if self.generated is not None:
            # A change in a row's index moves the effects as well.
            pulled = (totals.inside + totals.across) * self._by_row(self.bias().projection.weights)
            more = self.generated.gradient((totals.by_start - pulled)[None])
            totals = totals._replace(by_theta=np.append(totals.by_theta, more))
            cov = self.generated.cov
        found = Average.of(totals, by_slopes[kept], self.weights(rows))
        stacked = Average(*(np.asarray(part)[None] for part in found))
        variance = stacked.covariance(cov, self._noise, self._sandwich, self._population)
        return found.value, variance.item()

    @functools.cached_property
    def _inside(self) -> list[bool]:
        return within_clusters(self.scored, "oim" if self.kind == "bootstrap" else self.kind)

    @functools.cached_property
    def _effects(self) -> PartialEffects:
        own = self.response.at_index, self.ancillary, self.corrects, self._inside
        return PartialEffects(self.fitted.likelihood, self.bias(), *own)

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        return self._by_row(self._effects.noise(self.kind != "oim"))

    @functools.cached_property
    def _sandwich(self) -> tuple[np.ndarray, np.ndarray, list[Clustering]] | None:
        if all(self._inside):
            return None
        influence = self.influences() if self.generated is None else self.generated.influences
        own = self._by_row(self.fitted.rows.first[0])
        return own, influence, self.fitted.design.clusters(None, self.kind == "hetero").ways

    @functools.cached_property
    def _population(self) -> list[Clustering] | None:
        """The terms are the clusters, unless the fit has wider ones."""
        if not self.population:
            return None
        design, columns = self.fitted.design, {}
        wider = [own for name, own in design.cluster_columns.items() if name is not None]
        for term in design.absorbed.terms:
            groups = next((own for own in wider if nested(term.levels, own)), term.levels)
            columns[id(groups)] = groups
        return design.ways(list(columns.values()))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        panel = self.fitted.panel
        return panel.batches.frame_rows.by_row(panel.by_batch(values), 0.0)
