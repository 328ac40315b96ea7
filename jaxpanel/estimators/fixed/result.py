"""The result of a fixed-effects fit."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.data.moves import Move
from jaxpanel.data.sample import Rows
from jaxpanel.errors import JaxpanelWarning, Notes, OptionError, check_choice
from jaxpanel.estimators.fixed.advice import has_unbiased_slopes, is_unbiased
from jaxpanel.estimators.fixed.fitted import FittedEffects, omitted
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.margins import Averager, PlugIn
from jaxpanel.estimators.fixed.partial_effects import VARIANCES
from jaxpanel.estimators.fixed.record import Correction
from jaxpanel.estimators.fixed.tables import count_effects, term_tables, unit_table
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.likelihood.simulation import FittedSampler
from jaxpanel.inference.margins import At, Averaging, Names, Step
from jaxpanel.inference.predictor import Predictor
from jaxpanel.inference.summary import Fact
from jaxpanel.tables import Table, fixed, number


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedEffectsResult(PanelResult):
    """A panel model whose effects were estimated.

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
        """Each unit's effect, with a standard error that treats the reported slopes as known.

        With trends, `estimate` is the effect in the sample's first period and `trend` its change
        per period. A dropped unit has ±inf, or NaN where the data leave the value open. With
        several terms, this is the entity's, as `fixed_effects` normalises it.
        """
        terms, entity = self._design.absorbed.terms, self._design.sample.roles.entity
        own = [
            j for j, term in enumerate(terms) if len(terms) == 1 or term.spec.factors == (entity,)
        ]
        if not own:
            raise OptionError("None of the absorbed terms is the entity. Use fixed_effects().")
        self._warn_if_failed("effects")
        return unit_table(self._fitted, own[0])

    def fixed_effects(self) -> dict[str, pd.DataFrame]:
        """For each absorbed term, its levels' effects at the reported slopes.

        A row's index adds up `estimate`, and `slope` times the variable if the term has one. Only
        such sums are identified: in each connected set, the first level of every term but the
        largest is put at zero. Two levels of a term can be compared if they have the same `set`.
        A dropped level has ±inf, or NaN where the data leave the value open.
        """
        self._warn_if_failed("effects")
        return term_tables(self._fitted)

    def subsamples(self) -> pd.DataFrame:
        """The jackknife's fits: a row for each subsample, labelled by the periods it leaves out.

        Under "estimate" are its parameters. Under "dropped" are the numbers of units left out:
        `constant` (the outcome never changes), `switching` (a trend predicts it) and `short` (too
        few rows). If the formula absorbs effects, they count rows instead: `constant`, `separated`
        and `singleton`.
        """
        correction = self._correction
        if correction is None or (periods := correction.periods) is None:
            raise OptionError(
                "This fit has no subsamples. Pass bias_correction='jackknife' or 'split-panel'."
            )
        labels = [periods.label(j) for j in range(periods.jackknife.size)]
        index = pd.Index(labels, name="without")
        counts = [omitted(self._within(rows), self._likelihood)[1] for rows in periods.rows]
        frames = {
            "estimate": pd.DataFrame(np.array(correction.subsamples), index, self._terms),
            "dropped": pd.DataFrame(counts, index),
        }
        return pd.concat(frames, axis=1)

    def predict(
        self, data: Any = None, *, kind: str = "mean", effect: str | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predictions, by default at the estimated effects; see `RegressionResult.predict`.

        A dropped unit gets the limit of its fit, such as a probability of 0 or 1.
        """
        with np.errstate(invalid="ignore"):
            values = super().predict(data, kind=kind, effect=effect)
        if kind not in ("mean", "censored") or values.ndim > 1 or not values.isna().any():
            return values
        # A formula for the mean need not hold at infinity, where the outcome is certain.
        with warnings.catch_warnings(action="ignore", category=JaxpanelWarning):  # said once
            index = super().predict(data, kind="linear", effect=effect).to_numpy()
        y = self._design.outcome.y
        signs = self.family.limit_outcomes(y)
        for sign in np.unique(signs[signs != 0]) if not self.family.has_trials else ():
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
        predictor = self._predictor(kind, effect)
        margins = predictor.margins()
        self._warn_if_failed()
        if effect != "zero":
            weights = self._design.sample.weights * self._whole.used
            averages = self._averages(predictor, variance != "sample")
            margins = dataclasses.replace(margins, weights=weights, averages=averages)
        return margins.table(variables, at, by, step, level)

    def _averages(self, predictor: Predictor, population: bool) -> dict[Any, Averaging]:
        correction, fitted, parts = self._correction, self._fitted, []
        if correction is not None and correction.periods is not None:
            fitted, plan = self._refitted(correction.anchor), correction.periods.jackknife
            fits = [*map(self._refitted, correction.subsamples, correction.periods.rows)]
            fits.append(self._refitted(correction.uncorrected))
            parts = [(plan.share(j), part) for j, part in enumerate(fits)]
        factors = predictor.factors(self._design.sample)
        averager = functools.partial(
            Averager,
            fitted,
            factors=factors,
            bias=functools.cache(fitted.bias),
            corrects=correction is not None,
            population=population,
            kind=self.cov_type,
            cov=self._coefficients.cov,
            influences=self._row_influences,
            scored=self._design,
            generated=predictor.generated,
        )

        def average(averager: Averager, move: Move, weights: np.ndarray) -> tuple[float, float]:
            rows = averager.determined(move, weights > 0)
            if not rows.any():
                return np.nan, np.nan
            value, variance = averager.estimate(move, rows)
            if parts:
                plug_ins = (
                    (share, PlugIn(part, averager.response, factors)) for share, part in parts
                )
                value = sum(share * own.value(move, rows) for share, own in plug_ins)
            return value, variance

        responses: Any = predictor.function.by_level().items()
        return {level: functools.partial(average, averager(own)) for level, own in responses}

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
        return self._refitted(self._coefficients.values)

    def _refitted(self, params: np.ndarray, rows: np.ndarray | None = None) -> FittedEffects:
        """The effects at these parameters, in the whole sample or in some `rows`."""
        design = self._whole if rows is None else self._within(rows)
        kept = self._design.used if rows is None else omitted(design, self._likelihood)[0]
        bandwidth = 0 if self._correction is None else self._correction.bandwidth
        return FittedEffects.of(design, self._likelihood, params, kept, bandwidth * (rows is None))

    def _within(self, rows: np.ndarray) -> Design:
        return dataclasses.replace(self._whole, used=self._whole.used & rows)

    def _own_effects(self, rows: Rows) -> np.ndarray:
        return self._fitted.of_rows(rows)

    def _sampler(self, params: Mapping[str, float] | None) -> FittedSampler:
        """The units that the fit used keep their estimated effects."""
        sampler, design = super()._sampler(params), self._design
        shift = np.where(design.used, self._own_effects(design.sample), 0.0)
        return dataclasses.replace(sampler, eta=sampler.eta + shift)

    def _check_consistent(self, notes: Notes) -> None:
        if has_unbiased_slopes(self._design, self.family) or is_unbiased(self._design, self.family):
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
        return super()._parameter_count + self._effect_count

    @property
    def _information_cov(self) -> pd.DataFrame:
        cov = super()._information_cov
        if not self.family.is_least_squares() or self._correction is not None:
            return cov
        return cov * self.nobs / (self.nobs - self._effect_count - len(self._design.names))

    @functools.cached_property
    def _effect_count(self) -> int:
        return count_effects(self._design)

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
