"""The result of a fit with a control function."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.estimators.control.design import Controls
from jaxpanel.estimators.fixed.result import FixedEffectsResult
from jaxpanel.estimators.iv.result import strength_rows
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.inference.hypothesis import HypothesisTest, wald_test
from jaxpanel.inference.predictor import Generated, Predictor
from jaxpanel.tables import Table


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlFunctionResult(PanelResult):
    """A model with endogenous regressors, whose standard errors cover both steps.

    The coefficients are conditional on the residuals. Margins hold each row's residuals fixed, so
    they are those of the average structural function.
    """

    _controls: Controls
    _strength: pd.DataFrame
    # Both cover the parameters, followed by the first step's coefficients.
    _joint_cov: np.ndarray
    _influences: np.ndarray

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments, as in `IVResult.first_stage`."""
        return self._strength.copy()

    def exogeneity_test(self) -> HypothesisTest:
        """The Wald test that the residuals' coefficients are zero, as they are under exogeneity."""
        names = self._design.names
        chosen = np.array(names, object)[self._controls.places(names).any(axis=0)]
        return wald_test(self._coefficients, list(chosen), "Test of exogeneity")

    @property
    def _is_quasi(self) -> bool:
        return True

    def _row_influences(self) -> np.ndarray:
        return self._influences[: len(self._terms)]

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        own, design, controls = super()._predictor(kind, effect), self._design, self._controls
        slopes = controls.places(design.names) * own.params[: len(design.names)]
        by_index = np.split(slopes, np.cumsum(list(map(len, own.columns)))[:-1], axis=1)
        loadings = -np.array([part.sum(axis=1) for part in by_index])
        # At the estimated effects, a change in the first step's effects is absorbed by them.
        Z = controls.fit.Z if effect != "zero" else controls.fit.basis.T @ controls.Z
        generated = Generated(loadings, Z, self._joint_cov, self._influences)
        return dataclasses.replace(own, generated=generated, held=controls.only_first)

    def _tables(self, level: float) -> Sequence[Table]:
        return [*super()._tables(level), strength_rows(self._strength)]

    def _footer(self) -> list[str]:
        return [
            f"Endogenous: {', '.join(self._controls.endogenous)}",
            f"Excluded instruments: {', '.join(self._controls.instruments)}",
            *str(self.exogeneity_test()).splitlines(),
            *super()._footer(),
        ]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FixedControlResult(ControlFunctionResult, FixedEffectsResult):
    """A Poisson model with fixed effects and a control function.

    Its effects include the first step's, times the residuals' coefficients.
    """

    _effect_choices = FixedEffectsResult._effect_choices
