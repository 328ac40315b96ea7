"""The labelled result of a single-index fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.absorbed import Absorbed
from jaxpanel.data.sample import Rows
from jaxpanel.engine.prediction import Prediction, Row
from jaxpanel.errors import (
    OptionError,
    check_choice,
    check_flags,
    counted,
    finite_numbers,
    listing,
    warn,
)
from jaxpanel.estimators.empirical_likelihood.ratio import RatioResult
from jaxpanel.estimators.single_index.design import IndexDesign
from jaxpanel.estimators.single_index.link import LinkSpline
from jaxpanel.estimators.single_index.solution import IndexSolution
from jaxpanel.inference.coefficients import delta_variances, inference
from jaxpanel.inference.plots import axes, literal, plot_band
from jaxpanel.inference.predictor import Predictor, RegressionResult
from jaxpanel.inference.summary import Fact, coefficient_table
from jaxpanel.numerics.backend import Array
from jaxpanel.tables import Table

_GRID = 101
_MOST_POINTS = 2_000
# Beyond the sample by more than this share of its range, the link is flagged as extrapolated.
_MARGIN = 0.05


class _Mean(Prediction):
    """The linear part and the link. The ancillary parameters are the index's mean, and γ."""

    spline: LinkSpline
    level: np.ndarray

    def __call__(self, row: Row, ancillary: Array) -> Array:
        link = self.spline.basis(row.indices[1] - ancillary[0]) @ ancillary[1:]
        return row.indices[0] + self.level + link + row.effect


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingleIndexResult(RatioResult, RegressionResult):
    """A fitted single-index model. `params` holds the slopes, then the index coefficients."""

    _facts: tuple[Fact, ...]
    _design: IndexDesign
    _solution: IndexSolution

    @property
    def _fixed_effects(self) -> list[str]:
        return [str(self._design.sample.roles.entity)]

    @property
    def knots(self) -> np.ndarray:
        """The interior knots of the link, as values of the index."""
        spline, (mean, stretch) = self._solution.criterion.spline, self._solution.index_units
        return np.sort(
            mean + (spline.low + spline.width * np.arange(1, spline.count + 1)) / stretch
        )

    def link(self, at: Any = None, *, level: float = 0.95, centered: bool = False) -> pd.DataFrame:
        """The link at the index values `at`, by default a grid over the sample's range.

        Its level is set by making the unit effects sum to zero, and has no standard error. The
        standard errors and pointwise bands are those of its shape: the link less its sample mean,
        which `centered=True` reports.
        """
        check_flags(centered=centered)
        solution, fitted = self._solution, self._index(self._X)
        at = np.linspace(fitted.min(), fitted.max(), _GRID) if at is None else _points(at)
        self._warn_if_failed("link and predictions")
        self._warn_about(at)
        # The row that stands for a value of z'θ is that multiple of θ, so that as θ turns on the
        # unit sphere its index stays where it is.
        rows = at[:, None] * self._coefficients.values[self._width :]
        average = self._link_gradient(self._X[:, self._width :]).mean(axis=0)
        gradient = self._link_gradient(rows) - average
        values = solution.link(at) - centered * solution.link(fitted).mean()
        table = inference(values, self._variances(gradient), pd.Index(at, name="index"), level)
        return table[["estimate", "std_error", "conf_low", "conf_high"]]

    def plot(self, ax: Any = None, *, level: float = 0.95, residuals: bool = True) -> Any:
        """Draw the link with its band, over y less the linear part and the unit effects."""
        ax, table = axes(ax), self.link(level=level)
        if residuals:
            design, index = self._design, self._index(self._X)
            effects = self._effects[design.sample.units[design.used]]
            partial = design.y[design.used] - self._linear(self._X) - effects
            step = -(-len(index) // _MOST_POINTS)
            ax.plot(index[::step], partial[::step], ".", color="0.75", markersize=3, zorder=0)
        plot_band(table.index, table, ax)
        ax.set(xlabel="Index", ylabel=literal(f"Link for {self._outcome}, with {level:.0%} band"))
        return ax

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's mean residual. They sum to zero; a unit with one row has NaN."""
        return pd.DataFrame({"estimate": self._effects}, self._design.sample.unit_labels)

    def predict(
        self, data: Any = None, *, kind: str = "mean", effect: str | None = None
    ) -> pd.Series:
        """x'β + η(z'θ) + the unit effect or, with `kind="index"`, z'θ alone.

        `effect="zero"` predicts for the average unit, and so suits new units.
        """
        if data is not None and kind == "mean":
            self._warn_about(self._predictor("index", None).predict(data).to_numpy())
        return super().predict(data, kind=kind, effect=effect)

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        check_choice("kind", kind, ("mean", "index"))
        check_choice("effect", effect, (None, "estimated", "zero"))
        design, solution, width = self._design, self._solution, self._width
        terms = design.terms
        columns, fitted = np.split(np.flatnonzero(terms.kept), [width]), self._coefficients
        if kind == "index":
            if effect is not None:
                raise OptionError(f"The index has no unit effect; leave out effect={effect!r}.")
            spread = np.eye(len(terms.names))[:, columns[1]]
            cov = spread @ np.nan_to_num(fitted.cov[width:, width:]) @ spread.T
            own = [np.arange(len(spread))], spread @ fitted.values[width:], cov
            return Predictor(design, terms, design.matrix, Prediction(), *own, kind)
        standard, size = solution.criterion.sample, len(self._terms)
        # From the parameters of `IndexSolution.joint` to slopes of the data's own columns.
        scales = np.concatenate([np.ones(width), standard.scale, np.ones(len(solution.gamma))])
        jacobian = np.diag(1 / scales)
        jacobian = np.insert(jacobian, size, standard.center @ jacobian[width:size], axis=0)
        point = np.concatenate([self.params[:width], solution.minimum.x[width:], solution.gamma])
        return Predictor(
            design,
            terms,
            design.matrix,
            _Mean(solution.criterion.spline, np.asarray(solution.level)),
            columns,
            jacobian @ point,
            jacobian @ solution.joint @ jacobian.T * (1.0 if self.converged else np.nan),
            absorbed=Absorbed.of_units(design.sample),
            effect_of=None if effect == "zero" else self._own_effects,
        )

    def _own_effects(self, rows: Rows) -> np.ndarray:
        return self._effects[self._design.sample.units_of(rows)]

    @property
    def _X(self) -> np.ndarray:
        return self._design.X[self._design.used]

    @property
    def _width(self) -> int:
        return len(self._coefficients.slopes)

    @property
    def _effects(self) -> np.ndarray:
        design = self._design
        residuals = np.where(design.used, design.y - self._mean(design.X), np.nan)
        return np.bincount(design.sample.units, residuals) / np.bincount(design.sample.units)

    def _linear(self, X: np.ndarray) -> np.ndarray:
        return X[:, : self._width] @ self._coefficients.values[: self._width]

    def _index(self, X: np.ndarray) -> np.ndarray:
        return X[:, self._width :] @ self._coefficients.values[self._width :]

    def _mean(self, X: np.ndarray) -> np.ndarray:
        return self._linear(X) + self._solution.link(self._index(X))

    def _link_gradient(self, Z: np.ndarray) -> np.ndarray:
        """The derivatives of the link at rows `Z`, in the parameters of `IndexSolution.joint`."""
        solution = self._solution
        sample, spline = solution.criterion.sample, solution.criterion.spline
        standard = (Z - sample.center) / sample.scale
        index = standard @ solution.minimum.x[self._width :]
        turning = spline.slope(index, solution.gamma)[:, None] * standard
        return np.hstack([np.zeros((len(Z), self._width)), turning, spline.basis(index)])

    def _variances(self, gradient: np.ndarray) -> np.ndarray:
        variances = delta_variances(gradient, self._solution.joint)
        return np.maximum(variances, 0.0) if self.converged else np.full(len(gradient), np.nan)

    def _warn_about(self, index: np.ndarray) -> None:
        fitted = self._index(self._X)
        low, high, margin = fitted.min(), fitted.max(), _MARGIN * np.ptp(fitted)
        if far := int(np.sum((index < low - margin) | (index > high + margin))):
            warn(
                f"The link is extrapolated as a cubic at {counted(far, 'value')} of the index, "
                f"well outside the sample's range of {low:.4g} to {high:.4g}."
            )

    def _model_facts(self) -> list[Fact]:
        return list(self._facts)

    def _sample_facts(self) -> list[Fact]:
        return [*super()._sample_facts(), ("Interior knots", str(len(self.knots)))]

    def _tables(self, level: float) -> Sequence[Table]:
        frame, width = self.tidy(level), self._width
        table = coefficient_table(self._outcome, [frame[:width], frame[width:]], level)
        slopes, index = table.sections
        heading = ["Index", *[""] * (len(index[0]) - 1)]
        reach = frame[["conf_low", "conf_high"]].abs().max(axis=1)
        limits = np.where(np.arange(len(frame)) < width, np.inf, 1.0)
        endless = frame.index[(reach == limits) & (frame["std_error"] > 0)]
        notes = [f"Unbounded within its range: {listing(endless)}."] if len(endless) else []
        return [dataclasses.replace(table, sections=[slopes, [heading, *index]], notes=notes)]

    def _footer(self) -> list[str]:
        lines = super()._footer()
        if self._method != "wald":
            lines.append("z is the signed root of the ratio statistic, which the intervals invert.")
        lines.append(
            "The index has unit length; its standard errors tend to be too small. The level of "
            "the link makes the unit effects sum to zero."
        )
        return lines


def _points(at: Any) -> np.ndarray:
    if (points := finite_numbers(at, "biufOU")) is None or points.ndim > 1:
        raise OptionError(
            "at must be a finite value of the index z'θ, or a list of them. For the index of each "
            "row, use predict(kind='index')."
        )
    return np.atleast_1d(points)
