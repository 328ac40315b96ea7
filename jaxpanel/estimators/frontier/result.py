"""The result of a stochastic frontier fit."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd

from jaxpanel.engine.likelihood import ClosedForm
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Prediction, Row
from jaxpanel.errors import check_choice
from jaxpanel.estimators.frontier.density import FrontierDensity
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.families.parameters import unflatten
from jaxpanel.inference.predictor import Predictor
from jaxpanel.numerics.backend import Array


class _Shortfall(Prediction):
    """The frontier less the inefficiency: its mean, or else the row's own."""

    density: FrontierDensity
    mean: bool = eqx.field(static=True)
    last_period: Array

    def __call__(self, row: Row, ancillary: Array) -> Array:
        named = unflatten(self.density.ancillary, ancillary)
        level = self.density.mean_inefficiency(named) if self.mean else row.effect
        decay = self.density.decay(row.time - self.last_period, named)
        return row.indices[0] - self.density.sign * level * decay


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrontierResult(PanelResult):
    """A fitted frontier.

    `predict()` is the expected outcome, inefficiency included; `predict(effect="zero")` is the
    frontier itself, and `effect="posterior"` uses each unit's own expected inefficiency.
    """

    _last_period: float
    _effect_choices = ("integrated", "zero", "posterior")

    def efficiency(self) -> pd.Series:
        """E[exp(−h·u) | the unit's residuals], between 0 and 1, on the data's index."""
        return self._design.sample.spread(self._posterior()[0], "efficiency")

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's E[u | its residuals]; under time decay, that of the last period."""
        return pd.DataFrame({"estimate": self._posterior()[1]}, self._design.sample.unit_labels)

    def _posterior(self) -> tuple[Array, Array]:
        if self._ancillary["sigma_u"] == 0:
            return 1.0, 0.0
        fit, batches = self._fit, self._design.batches()
        rows, units = zip(*batches.map(_posterior, (fit.likelihood, fit.raw)), strict=True)
        return batches.frame_rows.by_row(rows), batches.frame_rows.by_unit(units)

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        check_choice("kind", kind, ("mean", "linear"))
        return super()._predictor(kind, "zero" if kind == "linear" and effect is None else effect)

    def _function(self, kind: str, effect: str | None) -> Prediction:
        if effect == "zero" or self._ancillary["sigma_u"] == 0:
            return Prediction()
        likelihood = self._fit.likelihood
        assert isinstance(likelihood, ClosedForm)
        assert isinstance(likelihood.density, FrontierDensity)
        return _Shortfall(likelihood.density, effect != "posterior", np.asarray(self._last_period))


def _posterior(shared: tuple[ClosedForm, Array], batch: UnitBatch) -> tuple[Array, Array]:
    likelihood, raw = shared
    assert isinstance(likelihood.density, FrontierDensity)
    return likelihood.density.inefficiency(batch.data, *likelihood.unpack(raw, batch))
