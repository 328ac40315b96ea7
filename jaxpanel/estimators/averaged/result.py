"""The result of a population-averaged fit."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpanel.engine.likelihood import Independent
from jaxpanel.engine.prediction import Prediction, Response
from jaxpanel.estimators.averaged.equations import QuasiScore, WorkingCovariance
from jaxpanel.estimators.averaged.working import Unstructured, Working
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.families.parameters import flatten
from jaxpanel.inference.predictor import Predictor
from jaxpanel.inference.summary import Fact


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AveragedResult(PanelResult):
    """A model of the population's mean, fitted by estimating equations. It has no likelihood."""

    _working: Working
    _found: WorkingCovariance

    @property
    def dispersion(self) -> float:
        """The mean squared Pearson residual."""
        return float(self._found.dispersion)

    def working_correlation(self) -> pd.DataFrame:
        """The working correlation between the periods, or else between the longest unit's rows.

        Two periods in which no unit is seen together have NaN under "unstructured".
        """
        design, (_, correlation, pairs, _) = self._design, self._found
        if design.time is None:
            periods = np.arange(np.bincount(design.units[design.used]).max())
            labels = pd.Index(periods + 1, name="row")
        else:
            periods, first = np.unique(design.time, return_index=True)
            labels = pd.Index(design.sample.column(design.sample.roles.time, "time").take(first))  # type: ignore[arg-type]
        if isinstance(self._working, Unstructured):
            correlation = np.where(pairs > 0, correlation, np.nan)
        return pd.DataFrame(self._working.matrix(correlation, periods), labels, labels)

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        """The held parameters follow the slopes, with no variance."""
        assert isinstance(self._fit.likelihood, QuasiScore)
        own, held = super()._predictor(kind, effect), self._fit.likelihood.held
        values = flatten({name: held[name] for name in self.family.ancillary})
        params = np.append(own.params, values)
        cov = np.pad(own.cov, (0, len(values)), constant_values=np.nan)
        return dataclasses.replace(own, params=params, cov=cov, periods=None, timed=False)

    def _function(self, kind: str, effect: str | None) -> Prediction:
        return Response.of(Independent(self.family), kind)

    def _model_facts(self) -> list[Fact]:
        return [(k, v.replace("observed information", "model-based")) for k, v in self._facts]
