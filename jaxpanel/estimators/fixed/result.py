"""The result of a fixed-effects fit."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.data.moves import Move
from jaxpanel.data.sample import Rows
from jaxpanel.engine.prediction import Response
from jaxpanel.errors import JaxpanelWarning, Notes, OptionError, check_choice
from jaxpanel.estimators.fixed.jackknife import Jackknife
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.partial_effects import VARIANCES
from jaxpanel.estimators.fixed.unit_effects import Averager, FittedEffects, omitted
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.likelihood.simulation import FittedSampler
from jaxpanel.inference.margins import At, Averaging, Names, Step
from jaxpanel.inference.summary import Fact
from jaxpanel.tables import Table, fixed, number


class JackknifeRows(NamedTuple):
    """A jackknife, with each row's period and a label for each distinct one."""

    jackknife: Jackknife
    time: np.ndarray
    labels: Sequence[str]

    def label(self, j: int) -> str:
        """The periods that subsample `j` leaves out."""
        ends = np.searchsorted(self.jackknife.periods, self.jackknife.omitted(j))
        return " to ".join(dict.fromkeys(self.labels[end] for end in ends))


class Correction(NamedTuple):
    """The parameters at the maximum, where the variance was evaluated, and in each subsample."""

    method: str
    uncorrected: np.ndarray
    anchor: np.ndarray
    periods: JackknifeRows | None
    subsamples: Sequence[np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedEffectsResult(PanelResult):
    """A panel model whose unit effects were estimated.

    After a bias correction, `params`, the effects, predictions and margins are the corrected ones,
    and `loglik` is still the maximum. `aic` and `bic` count the effects as parameters.
    """

    _correction: Correction | None = None
    _effect_choices = ("estimated", "zero")

    @property
    def uncorrected(self) -> pd.Series:
        """The maximum-likelihood estimates, before any bias correction."""
        values = self.params if self._correction is None else self._correction.uncorrected
        return pd.Series(values, self._terms, name="uncorrected", copy=True)

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's effect at the reported slopes, and its standard error if they were known.

        With trends, `estimate` is the effect in the sample's first period and `trend` its change
        per period. A dropped unit has ±inf, or NaN where the data leave the value open.
        """
        fitted, sample = self._fitted, self._design.sample
        units = np.arange(len(sample.unit_labels))
        time = np.full(len(units), self._design.periods.min())
        values, cov = fitted.effects.values, fitted.effects.cov
        basis, finite = fitted.basis(units, time), fitted.fitted_rows >= len(values)
        variance = np.where(finite, np.einsum("in,ijn,jn->n", basis, cov, basis), np.nan)
        table = {"estimate": fitted.shift(units, time), "std_error": np.sqrt(variance)}
        if self._design.effects.trend:
            turn = 1.0 * fitted.spans.rising - fitted.spans.falling
            limit = np.where(turn == 0, np.nan, np.copysign(np.inf, turn))
            table["trend"] = np.where(finite, values[1] / fitted.half_range, limit)
            table["trend_std_error"] = (
                np.where(finite, cov[1, 1], np.nan) ** 0.5 / fitted.half_range
            )
        present = np.bincount(sample.units[fitted.rows], minlength=len(units)) > 0
        return pd.DataFrame(table, sample.unit_labels)[present].reindex(sample.unit_labels)

    def subsamples(self) -> pd.DataFrame:
        """The jackknife's fits: a row for each subsample, labelled by the periods it leaves out.

        Under "estimate" are its parameters. Under "dropped" are the numbers of units whose outcome
        is `constant` there, is `switching` as a trend predicts, or that are too `short`.
        """
        correction = self._correction
        if correction is None or (periods := correction.periods) is None:
            raise OptionError(
                "This fit has no subsamples. Pass bias_correction='jackknife' or 'split-panel'."
            )
        labels = [periods.label(j) for j in range(periods.jackknife.size)]
        index = pd.Index(labels, name="without")
        kinds = [omitted(self._design, self._likelihood, rows) for rows in self._subsample_rows]
        counts = [{name: flags.sum() for name, flags in k._asdict().items()} for k in kinds]
        frames = {
            "estimate": pd.DataFrame(np.array(correction.subsamples), index, self._terms),
            "dropped": pd.DataFrame(counts, index),
        }
        return pd.concat(frames, axis=1)

    def predict(
        self, data: Any = None, *, kind: str = "mean", effect: str | None = None
    ) -> pd.Series:
        """Predictions, by default at the estimated effects; see `RegressionResult.predict`.

        A dropped unit gets the limit of its fit, such as a probability of 0 or 1.
        """
        with np.errstate(invalid="ignore"):
            values = super().predict(data, kind=kind, effect=effect)
        if kind not in ("mean", "censored") or not values.isna().any():
            return values
        # A formula for the mean need not hold at infinity, where the outcome is certain.
        with warnings.catch_warnings(action="ignore", category=JaxpanelWarning):  # said once
            index = super().predict(data, kind="linear", effect=effect).to_numpy()
        y = self._design.outcome.y
        signs = self.family.limit_outcomes(y)
        for sign in np.unique(signs[signs != 0]):
            values = values.mask(index == sign * np.inf, y[signs == sign][0])
        return values

    def margins(
        self,
        variables: Names = None,
        *,
        at: At = None,
        by: Names = None,
        step: Step = None,
        kind: str = "mean",
        effect: str | None = None,
        level: float = 0.95,
        variance: Literal["population", "sample"] | None = None,
    ) -> pd.DataFrame:
        """Average partial effects, with the fit's bias correction; see `RegressionResult.margins`.

        At the estimated effects the average is over all complete rows. Units that were dropped
        as perfectly predicted stay in it, with an effect of zero.

        Parameters
        ----------
        variance : {"population", "sample"}
            The standard errors refer to the average effect in the population that the units were
            drawn from (default), or in these units alone.
        """
        check_choice("variance", variance, (None, *VARIANCES))
        if effect == "zero" and variance is not None:
            raise OptionError("variance= applies at the estimated effects, not effect='zero'.")
        margins = self._predictor(kind, effect).margins()
        self._warn_if_failed()
        if effect != "zero":
            weights = self._design.sample.weights * self._whole.used
            average = self._averaging(kind, variance != "sample")
            margins = dataclasses.replace(margins, weights=weights, average=average)
        return margins.table(variables, at, by, step, level)

    def _averaging(self, kind: str, population: bool) -> Averaging:
        design, correction, fitted = self._whole, self._correction, self._fitted
        averager = Averager(design, Response.of(self._likelihood, kind))
        plug_ins = []
        if correction is not None and correction.periods is not None:
            fitted = self._refitted(correction.anchor, design.used)
            estimates = correction.uncorrected, *correction.subsamples
            pairs = zip(estimates, (design.used, *self._subsample_rows), strict=True)
            plug_ins = [self._refitted(values, rows) for values, rows in pairs]

        own = fitted.effects.cov if self.cov_type == "oim" else fitted.effects.sandwich

        def average(move: Move, weights: np.ndarray) -> tuple[float, float]:
            rows = averager.determined(move, weights > 0, fitted)
            found = averager.at(move, rows, fitted, corrects=correction is not None)
            value = found.value
            if correction is not None and correction.periods is not None:
                whole, *parts = (averager.at(move, rows, part).value for part in plug_ins)
                value = correction.periods.jackknife.combine(whole, sum(parts))
            return value, averager.variance(found, self._coefficients.cov, own, population)

        return average

    @property
    def _likelihood(self) -> Concentrated:
        assert isinstance(self._fit.likelihood, Concentrated)
        return self._fit.likelihood

    @functools.cached_property
    def _whole(self) -> Design:
        """The design with the dropped units back in it."""
        design = self._design
        return dataclasses.replace(design, used=~design.decided(design.X))

    @functools.cached_property
    def _fitted(self) -> FittedEffects:
        return self._refitted(self._coefficients.values, self._whole.used)

    def _refitted(self, params: np.ndarray, rows: np.ndarray) -> FittedEffects:
        return FittedEffects.of(self._design, self._likelihood, params, rows)

    @property
    def _subsample_rows(self) -> list[np.ndarray]:
        assert self._correction is not None and self._correction.periods is not None
        jackknife, time, _ = self._correction.periods
        return [self._whole.used & jackknife.keeps(j, time) for j in range(jackknife.size)]

    def _own_effects(self, rows: Rows) -> np.ndarray:
        design, sample = self._design, self._design.sample
        time = np.zeros(len(rows)) if design.time is None else sample.periods_of(rows)
        return self._fitted.shift(sample.units_of(rows), time)

    def _sampler(self, params: Mapping[str, float] | None) -> FittedSampler:
        """The units that the fit used keep their estimated effects."""
        sampler, design = super()._sampler(params), self._design
        shift = np.where(design.used, self._own_effects(design.sample), 0.0)
        return dataclasses.replace(sampler, eta=sampler.eta + shift)

    def _check_consistent(self, notes: Notes) -> None:
        if self._likelihood.consistent:
            return
        if self._correction is None:
            raise OptionError(
                f"An uncorrected fixed-effects {self.family.name} fit is inconsistent under the "
                "null too, so Hausman's test would be invalid. Use effects='conditional', a "
                "bias_correction, or the Mundlak test."
            )
        notes.caution(
            "A bias-corrected fit is consistent only as T grows, so in a short panel the test "
            "rejects too often. The Mundlak test does not."
        )

    @property
    def _parameter_count(self) -> int:
        return super()._parameter_count + self._design.effects.absorbed * (self.ngroups or 0)

    def _model_facts(self) -> list[Fact]:
        facts = super()._model_facts()
        if self._correction is None:
            return facts
        # Corrected estimates are not at a maximum, and take the information that the bias uses.
        return [(k, v.replace("observed information", "inverse information")) for k, v in facts]

    def _tables(self, level: float) -> Sequence[Table]:
        if self._correction is None:
            return super()._tables(level)
        with np.errstate(all="ignore"):
            change = 100 * (self.params / self.uncorrected - 1)
        rows = [
            [str(term), number(before, 5), number(after, 5), fixed(percent, 1)]
            for term, before, after, percent in zip(
                self._terms, self.uncorrected, self.params, change, strict=True
            )
        ]
        header = [self._outcome, "Uncorrected", "Corrected", "Change, %"]
        return [*super()._tables(level), Table([header], [rows])]
