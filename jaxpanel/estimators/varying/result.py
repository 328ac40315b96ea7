"""The result of a varying-coefficient fit."""

import dataclasses
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpanel.data.mundlak import WithMeans
from jaxpanel.errors import OptionError, check_choice, counted, finite_numbers, listing
from jaxpanel.estimators.likelihood.covariance import Covariance
from jaxpanel.estimators.random.result import RandomEffectsResult
from jaxpanel.estimators.varying import design as curves
from jaxpanel.estimators.varying import shapes
from jaxpanel.estimators.varying.design import INDEX, CurveTerms, Splines
from jaxpanel.estimators.varying.placement import find_curve
from jaxpanel.inference import plots
from jaxpanel.inference.coefficients import delta_variances, inference
from jaxpanel.inference.hypothesis import HypothesisTest
from jaxpanel.inference.summary import Fact

_GRID = 101
_SHOWN_QUANTILES = (0.1, 0.5, 0.9)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VaryingCoefficientResult(RandomEffectsResult):
    """A random-effects fit with coefficient curves.

    `params` begins with each curve's B-spline coefficients, such as `z[1]`; `curve` evaluates them.
    """

    _in_advance: Splines  # for shape tests: splines whose knots were not chosen from the data
    _search: pd.DataFrame | None
    _covariance: Covariance

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each curve's interior knots."""
        return {name: list(spline.interior) for name, spline in self._curves.splines.items()}

    def knot_search(self) -> pd.DataFrame:
        """The fits that the search compared, by each searched curve's number of knots."""
        if self._search is None:
            raise OptionError("The knots were given, not chosen. Fit with knots='bic'.")
        return self._search.copy()

    def curve(
        self, name: str = "Intercept", at: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient as a function of the index, with its pointwise band.

        The band ignores the spline's bias and the choice of knots.

        Parameters
        ----------
        name : str
            "Intercept", or one of `varying`.
        at : number or list of numbers, optional
            Values of the index within the bounds; by default, an even grid over the sample.
        """
        self._warn_if_failed("curves")
        u = np.linspace(self._u.min(), self._u.max(), _GRID) if at is None else finite_numbers(at)
        if u is None or u.ndim > 1:
            raise OptionError(f"at must be a finite number or a list of them, not {at!r}.")
        self._curves.check_inside(np.atleast_1d(u))
        return self._curve(self._find(name), np.atleast_1d(u), level)

    def plot(self, name: str | None = None, *, ax: Any = None, level: float = 0.95) -> Any:
        """Draw a curve with its band and return the axes; without a name, a row of all of them."""
        if name is not None:
            return self._draw(self._find(name), ax, level)
        names = list(self._curves.splines)
        if ax is None:
            ax = plots.panels(len(names), len(names), (1 + 3.6 * len(names), 3.4))
        if np.size(ax) != len(names):
            raise OptionError(f"Pass one axes for each of {listing(names)}, or name one curve.")
        for curve, each in zip(names, np.ravel(ax), strict=True):
            self._draw(curve, each, level)
        return np.ravel(ax)

    def shape_test(
        self, name: str, null: Literal["constant", "linear"] = "constant"
    ) -> HypothesisTest:
        """Test that a curve is constant, or linear so that an interaction term would do.

        The test is by likelihood ratio, or by Wald with the fit's covariance if that is not "oim".
        Knots chosen from the data would make it reject too often, so each curve whose knots were
        chosen is refitted with one. With a few hundred rows the test has little power.
        """
        check_choice("null", null, tuple(shapes.DEGREES))
        return shapes.shape_test(self, self._find(name), null, self._in_advance, self._covariance)

    def mundlak_test(self) -> HypothesisTest:
        """Test that the unit means are jointly zero: by likelihood ratio under cov="oim"."""
        terms = self._design.terms
        if self.cov_type != "oim" or not isinstance(terms, WithMeans):
            return super().mundlak_test()
        kept = self._design.kept.copy()
        kept[-len(terms.columns) :] = False
        without = dataclasses.replace(self._design, kept=kept)
        return shapes.ratio_test("Mundlak LR test", self, self._design, without)

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The odds ratios of the constant slopes."""
        return super().ratios(level).iloc[self._curves.width :]

    def plot_coefficients(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the constant slopes with their intervals, and return the matplotlib axes."""
        slopes = self._coefficients.slopes[self._curves.width :]
        if not slopes:
            raise OptionError("Every coefficient of this fit is a curve. Use plot().")
        label = f"Coefficient, with {level:.0%} interval"
        return plots.plot_intervals(self.tidy(level).loc[slopes], label, ax)

    @property
    def _curves(self) -> CurveTerms:
        return curves.curve_terms(self._design)

    @property
    def _u(self) -> np.ndarray:
        return self._design.sample.matrices[INDEX][self._design.used, 0]

    def _find(self, name: str) -> str:
        return find_curve(name, list(self._curves.splines))

    def _curve(self, name: str, u: np.ndarray, level: float) -> pd.DataFrame:
        terms, fitted = self._curves, self._coefficients
        basis, own = terms.splines[name].basis(u), terms.columns(name)
        variances = delta_variances(basis, fitted.cov[own, own])
        index = pd.Index(u, name=terms.index.names[0])
        return inference(basis @ fitted.values[own], variances, index, level)

    def _draw(self, name: str, ax: Any, level: float) -> Any:
        table = self.curve(name, level=level)
        ax = plots.plot_band(table.index, table, ax)
        if name != "Intercept":
            ax.axhline(0, color="0.7", linewidth=1, zorder=0)
        # The rug shows where the data are; a few hundred quantiles stand for any sample.
        rug = np.unique(np.quantile(self._u, np.linspace(0, 1, 201), method="nearest"))
        ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.4", linewidth=0.5)
        label = name if name == "Intercept" else f"Coefficient of {name}"
        ax.set(xlabel=plots.literal(table.index.name), ylabel=plots.literal(label))
        return ax

    def _model_facts(self) -> list[Fact]:
        terms, (low, high) = self._curves, self._curves.bounds
        how = "given" if self._search is None else f"by {self._search.columns[2].upper()}"
        return [
            ("Index", f"{terms.index.names[0]}, from {low:g} to {high:g}"),
            ("Curves", f"degree {terms.splines['Intercept'].degree}, knots {how}"),
            *super()._model_facts(),
        ]

    def _sample_facts(self) -> list[Fact]:
        # The usual test of all slopes would count the level of the intercept among them.
        return [fact for fact in super()._sample_facts() if "chi2" not in fact[0]]

    def _sections(self, level: float) -> list[pd.DataFrame]:
        terms, (slopes, *others) = self._curves, super()._sections(level)
        u = np.unique(np.quantile(self._u, _SHOWN_QUANTILES, method="nearest"))
        sections = [
            self._curve(name, u, level).set_axis([f"{name} at {value:.5g}" for value in u])
            for name in terms.splines
        ]
        return [*sections, slopes[terms.width :], *others]

    def _footer(self) -> list[str]:
        knots = [
            f"{name} has {counted(len(at), 'knot')}"
            + (f" ({', '.join(f'{value:.5g}' for value in at)})" if at else "")
            for name, at in self.knots.items()
        ]
        shown = "Curves are shown at the 10th, 50th and 90th percentiles of the index"
        return [f"{shown}; {', '.join(knots)}.", *super()._footer()]
