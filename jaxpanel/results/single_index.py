"""The labelled result of a single-index fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpanel.design.estimable import Estimable
from jaxpanel.design.moves import Mover
from jaxpanel.design.sample import Roles, read_rows
from jaxpanel.design.single_index import IndexDesign
from jaxpanel.errors import OptionError, check_choice, check_flags, counted, listing, warn
from jaxpanel.models.single_index.link import Spline
from jaxpanel.models.single_index.solution import Solution
from jaxpanel.numerics.backend import Array
from jaxpanel.results.coefficients import delta_variances, inference
from jaxpanel.results.margins import At, Margins, Names, Step, blank_inestimable, delta_averaging
from jaxpanel.results.plots import axes, literal, plot_band
from jaxpanel.results.ratio import RatioResult
from jaxpanel.results.response import Prediction, Row
from jaxpanel.results.summary import Fact, coefficient_table
from jaxpanel.tables import Table

_GRID = 101
_MOST_POINTS = 2_000
# Beyond the sample by more than this share of its range, the link is flagged as extrapolated.
_MARGIN = 0.05


class _Mean(Prediction):
    """The linear part and the link. The ancillary parameters are the index's mean, and γ."""

    spline: Spline

    def __call__(self, row: Row, ancillary: Array) -> Array:
        return row.indices[0] + self.spline.basis(row.indices[1] - ancillary[0]) @ ancillary[1:]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingleIndexResult(RatioResult):
    """A fitted single-index model. `params` holds the slopes, then the index coefficients.

    Attributes
    ----------
    nmoments : int
        The number of moments used.
    """

    nmoments: int
    _facts: tuple[Fact, ...]
    _design: IndexDesign
    _solution: Solution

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
        errors and pointwise bands are those of its shape: the link less its sample mean, which
        `centered=True` reports.
        """
        check_flags(centered=centered)
        solution, fitted = self._solution, self._index(self._X)
        at = np.linspace(fitted.min(), fitted.max(), _GRID) if at is None else _points(at)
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
        self,
        data: Any = None,
        *,
        kind: Literal["mean", "index"] = "mean",
        effect: Literal["estimated", "zero"] | None = None,
    ) -> pd.Series:
        """Predictions on the index of `data`, by default the data of the fit.

        Parameters
        ----------
        kind : {"mean", "index"}
            x'β + η(z'θ) + the unit effect, or z'θ alone.
        effect : {"estimated", "zero"}, optional
            By default the unit's own effect. Zero is that of the average unit, and suits new ones.
        """
        check_choice("kind", kind, ("mean", "index"))
        check_choice("effect", effect, (None, "estimated", "zero"))
        if kind == "index" and effect is not None:
            raise OptionError(f"The index has no unit effect; leave out effect={effect!r}.")
        design, own = self._design, kind == "mean" and effect != "zero"
        roles = Roles(entity=design.sample.roles.entity if own else None)
        variables = design.terms.variables.values()
        rows = design.sample if data is None else read_rows(data, variables, roles)
        whole = design.matrix if data is None else design.terms.matrix(rows.frame)
        X = whole[:, design.terms.kept]
        if kind == "index":
            return rows.spread(self._index(X), kind)
        self._warn_about(self._index(X) if data is not None else np.empty(0))
        units, estimable = np.zeros(len(X), int), self._estimable
        if own:
            units = design.sample.units_of(rows)
        else:
            estimable = Estimable.of(design.matrix, design.terms.all_names, None, design.used)
        values = self._mean(X) + (self._effects[units] if own else 0.0)
        broken = estimable.broken(whole, units, np.zeros(len(X)))
        return rows.spread(blank_inestimable(values, broken, estimable, data is not None), kind)

    def margins(
        self,
        variables: Names = None,
        *,
        at: At = None,
        by: Names = None,
        step: Step = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average partial effects on the mean; see `PanelResult.margins`.

        That of an index column is θ times the average slope of the link.
        """
        self._warn_if_failed()
        design, solution, width = self._design, self._solution, self._width
        standard, size = solution.criterion.sample, len(self._terms)
        # From the parameters of `Solution.joint` to slopes of the columns as the data have them.
        scales = np.concatenate([np.ones(width), standard.scale, np.ones(len(solution.gamma))])
        jacobian = np.diag(1 / scales)
        jacobian = np.insert(jacobian, size, standard.center @ jacobian[width:size], axis=0)
        point = np.concatenate([self.params[:width], solution.minimum.x[width:], solution.gamma])
        cov = jacobian @ solution.joint @ jacobian.T * (1.0 if self.converged else np.nan)
        columns = np.split(np.flatnonzero(design.terms.kept), [width])
        mean, effects = _Mean(solution.criterion.spline), np.zeros(len(design.y))
        average = delta_averaging(mean, columns, jacobian @ point, cov, effects)
        mover = Mover(design.sample, design.terms)
        # Only regressors are ever dropped, and the mean is linear in those.
        margins = Margins(mover, 1.0 * design.used, average, self._estimable, True, True)
        return margins.table(variables, at, by, step, level)

    @functools.cached_property
    def _estimable(self) -> Estimable:
        design, terms = self._design, self._design.terms
        return Estimable.of(
            design.matrix, terms.all_names, terms.kept, design.used, 1, design.sample.units
        )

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
        """The derivatives of the link at rows `Z`, in the parameters of `Solution.joint`."""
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
        self._warn_if_failed("link and predictions")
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
        counts = {"Number of moments": self.nmoments, "Interior knots": len(self.knots)}
        return [*super()._sample_facts(), *((name, str(n)) for name, n in counts.items())]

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
    try:
        points = np.array(at, float, ndmin=1)
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if points.ndim != 1 or not np.isfinite(points).all():
        raise OptionError(
            "at must be a finite value of the index z'θ, or a list of them. For the index of each "
            "row, use predict(kind='index')."
        )
    return points
