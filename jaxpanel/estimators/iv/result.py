"""The result of a linear regression with instruments."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.design import REGRESSORS
from jaxpanel.engine.prediction import Prediction
from jaxpanel.errors import check_choice, counted
from jaxpanel.estimators.empirical_likelihood.result import EmpiricalLikelihoodResult
from jaxpanel.estimators.iv.design import InstrumentDesign
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.inference.plots import axes, literal
from jaxpanel.inference.predictor import Predictor, RegressionResult
from jaxpanel.inference.summary import Fact
from jaxpanel.tables import Table, fixed, number

#: A row counts as discounted below this weight, which normal errors all but never reach.
_DISCOUNTED = 0.1
_MOST_LABELS = 5


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IVResult(RegressionResult):
    """A linear regression fitted by `jaxpanel.iv`.

    Attributes
    ----------
    method : str
    scale : float or None
        The robust scale of the second-stage residuals, for "mm" and "esl".
    h : float or None
        The width of the exponential squared loss.
    least_squares : IVResult or None
        Beside a robust fit, the same model by 2SLS (by OLS if it has no instruments).
    overidentification : HypothesisTest or None
        Hansen's J for 2SLS, or Sargan's test if `cov` is classical; the likelihood ratio for
        "el". None if the model is exactly identified. After a robust fit, see `least_squares`.
    """

    method: str
    scale: float | None = None
    h: float | None = None
    least_squares: "IVResult | None" = None
    overidentification: HypothesisTest | None = None
    _design: InstrumentDesign
    _first_stage: pd.DataFrame
    # These follow the rows of the design's arrays. Only an MM first stage has weights.
    _weights: np.ndarray
    _residuals: np.ndarray
    _first_weights: np.ndarray | None = None

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments, with a row for each endogenous column.

        `partial_r2` and the classical `F` are those of least squares. `robust_F` uses the fit's
        own first stage and its sandwich, clustered if the fit is. With several endogenous columns,
        `conditional_F` is Sanderson and Windmeijer's.
        """
        return self._first_stage.copy()

    @property
    def weights(self) -> pd.Series:
        """The weight that each row has in the end, on the data's index; NaN if it was dropped.

        A robust fit's weights fall from 1 to 0 as the residual grows. Under "el" they are the
        implied probabilities, relative to equal ones. They multiply any `weights=` of the fit.
        """
        return self._by_row(self._weights, "weight")

    @property
    def first_stage_weights(self) -> pd.DataFrame:
        """Each row's weight in the first stage of each endogenous column."""
        names = self._design.endogenous
        weights = self._first_weights
        weights = np.ones((len(self._weights), len(names))) if weights is None else weights
        columns = {n: self._by_row(w, n).to_numpy() for n, w in zip(names, weights.T, strict=True)}
        return pd.DataFrame(columns, index=self._design.sample.index)

    def plot(self, ax: Any = None) -> Any:
        """Draw the second-stage residuals, coloured by weight, and return the matplotlib axes.

        The discounted rows are ringed, and the worst are labelled with their index.
        """
        ax, design, residuals = axes(ax), self._design, self._residuals
        fitted, discounted = design.arrays.y - residuals, self._weights < _DISCOUNTED
        ax.axhline(0, color="0.7", linewidth=1, zorder=0)
        limits = {"vmin": 0, "vmax": max(1.0, self._weights.max())}
        points = ax.scatter(fitted, residuals, 14, self._weights, cmap="viridis", **limits)
        ax.figure.colorbar(points, ax=ax, label="Weight")
        if discounted.any():
            label = f"Weight below {_DISCOUNTED}: {counted(discounted.sum(), 'row')}"
            ring = {"facecolors": "none", "edgecolors": "C3", "label": label}
            ax.scatter(fitted[discounted], residuals[discounted], 60, **ring)
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderpad=0)
        labels = design.sample.index[design.sample.positions[design.order]]
        worst = np.argsort(-np.abs(residuals))[: min(_MOST_LABELS, discounted.sum())]
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 8}
        # Neighbours' labels go on opposite sides.
        for turn, row in enumerate(worst[np.argsort(fitted[worst])]):
            point, offset = (fitted[row], residuals[row]), (0, 10 * (-1) ** turn)
            ax.annotate(literal(labels[row]), point, offset, **style)
        ax.margins(y=0.08)
        # On a linear axis one wild row would flatten all the others.
        if self.scale is not None and np.abs(residuals).max() > 50 * self.scale:
            ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * self.scale)))
        ax.set(xlabel=f"Fitted {literal(self._outcome)}", ylabel="Second-stage residual")
        return ax

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        """x'β at the regressors' own values, so new data need no instruments."""
        check_choice("kind", kind, ("mean", "linear"))
        check_choice("effect", effect, (None,))
        design, fitted = self._design, self._coefficients
        terms, X = design.sample.terms[REGRESSORS], design.sample.matrices[REGRESSORS]
        columns = [np.array(design.columns)]
        return Predictor(design.rows, terms, X, Prediction(), columns, fitted.values, fitted.cov)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return self._design.sample.spread(values[np.argsort(self._design.order)], name)

    def _model_facts(self) -> list[Fact]:
        facts = super()._model_facts()
        if self._first_weights is not None:
            facts.append(("First stage", "MM"))
        if self.scale is not None:
            facts.append(("Robust scale s", number(self.scale, 4)))
            if self.h is not None:
                facts.append(("h", f"{number(self.h, 4)} = {number(self.h / self.scale**2, 3)} s²"))
        return facts

    def _sample_facts(self) -> list[Fact]:
        facts = super()._sample_facts()
        if self.scale is not None:
            count = self._design.counts @ (self._weights < _DISCOUNTED)
            facts.append((f"Weights below {_DISCOUNTED}", f"{count:,.0f}"))
        return facts

    def _tables(self, level: float) -> Sequence[Table]:
        tables = list(super()._tables(level))
        if self.least_squares is not None:
            tables.append(_side_by_side(self, self.least_squares))
        if len(self._first_stage):
            tables.append(strength_rows(self._first_stage))
        return tables

    def _footer(self) -> list[str]:
        design, plain = self._design, self.least_squares
        lines = []
        if design.endogenous:
            lines.append(f"Endogenous: {', '.join(design.endogenous)}")
            lines.append(f"Excluded instruments: {', '.join(design.instruments)}")
        if self.overidentification is not None:
            lines.append(str(self.overidentification))
        if plain is not None and plain.overidentification is not None:
            lines.append(f"For 2SLS, {plain.overidentification}")
        if plain is not None:
            lines.append("A gap between the two fits can mean outliers, or skewed errors.")
        return lines


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EmpiricalLikelihoodIVResult(IVResult, EmpiricalLikelihoodResult):  # type: ignore[misc]
    """`jaxpanel.iv(method="el")`: an `IVResult` with likelihood-ratio tests and intervals."""


def _side_by_side(robust: IVResult, plain: IVResult) -> Table:
    name = "2SLS" if robust._design.endogenous else "OLS"
    figures = pd.concat([robust.params, robust.std_errors, plain.params, plain.std_errors], axis=1)
    rows = [[term, *(number(v, 5) for v in values)] for term, *values in figures.itertuples()]
    return Table([["", robust.method.upper(), "Std. err.", name, "Std. err."]], [rows])


def strength_rows(table: pd.DataFrame) -> Table:
    header = ["First stage", "Partial R²", "F", "Robust F", "Conditional F"][: table.shape[1] + 1]
    rows = [
        [term, fixed(share, 3), *(number(value, 4) for value in statistics)]
        for term, share, *statistics in table.itertuples()
    ]
    return Table([header], [rows])
