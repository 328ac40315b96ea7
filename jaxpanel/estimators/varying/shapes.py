"""Tests of a coefficient curve's shape, by refitting with other curves."""

import dataclasses

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, solve
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.start import starting_values
from jaxpanel.errors import Notes, OptionError, counted
from jaxpanel.estimators.likelihood.covariance import Covariance
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.varying.design import Spline, Splines, curve_terms, with_splines
from jaxpanel.inference.hypothesis import HypothesisTest, chi2_test, quadratic_form

#: The degree of the polynomial that each null hypothesis leaves.
DEGREES = {"constant": 0, "linear": 1}
_NO_FIT = "A fit that the test needs did not converge. Use fewer knots."


def shape_test(
    fit: PanelResult, curve: str, null: str, splines: Splines, covariance: Covariance
) -> HypothesisTest:
    """Test `null` about `curve` in the model of `fit` with these `splines`."""
    spline, degree = splines[curve], DEGREES[null]
    if spline.degree < degree or spline.size <= degree + 1:
        raise OptionError(
            f"With degree {spline.degree} and {counted(len(spline.interior), 'knot')}, the curve "
            f"{curve} is no more general than a {null} one. Fit with a higher degree."
        )
    full, notes = fit._design, Notes()
    if splines != curve_terms(full).splines:
        full = with_splines(full, splines)
        notes.append(
            f"Refitted with {counted(len(spline.interior), 'knot')} for {curve}, since knots "
            "chosen from the data would distort the test."
        )
    name = f"test that the curve {curve} is {null}"
    if covariance.kind != "oim":
        return _wald_test(f"Wald {name}", fit, full, curve, degree, covariance, notes)
    restricted = with_splines(full, {**splines, curve: spline.polynomial(degree)})
    return ratio_test(f"LR {name}", fit, full, restricted, notes)


def ratio_test(
    name: str, fit: PanelResult, full: Design, restricted: Design, notes: Notes | None = None
) -> HypothesisTest:
    """The likelihood ratio of two designs, each maximised with the quadrature rule of `fit`."""
    notes, df = notes or Notes(), full.kept.sum() - restricted.kept.sum()
    large, small = (_maximize(fit, design)[1] for design in (full, restricted))
    if not (large.converged and small.converged):
        notes.caution(_NO_FIT)
        return chi2_test(name, np.nan, df, notes)
    return chi2_test(name, max(2 * (large.value - small.value), 0.0), df, notes)


def _wald_test(
    name: str,
    fit: PanelResult,
    design: Design,
    curve: str,
    degree: int,
    covariance: Covariance,
    notes: Notes,
) -> HypothesisTest:
    params, cov, converged = fit._coefficients.values, fit._coefficients.cov, fit.converged
    if design is not fit._design:
        batches, maximum = _maximize(fit, design)
        params, converged = maximum.params, maximum.converged
        cov = covariance.estimate(design, batches, maximum, notes)[0]
    terms = curve_terms(design)
    contrasts, own = _departures(terms.splines[curve], degree), terms.columns(curve)
    cov = contrasts @ cov[own, own] @ contrasts.T
    statistic, rank, _ = quadratic_form(contrasts @ params[own], cov)
    if not converged or rank < len(contrasts):
        notes.caution("There are too few clusters for this test." if converged else _NO_FIT)
        statistic = np.nan
    return chi2_test(name, statistic, len(contrasts), notes)


def _departures(spline: Spline, degree: int) -> np.ndarray:
    """Combinations of the coefficients that vanish just when the curve has this `degree`, 0 or 1.

    A line's coefficients lie on that line, at the means of each B-spline's inner knots.
    """
    differences = np.diff(np.eye(spline.size), axis=0)
    if degree == 0:
        return differences
    low, high = spline.bounds
    grid = np.array([low] * spline.degree + [*spline.interior] + [high] * spline.degree)
    spans = grid[spline.degree :] - grid[: -spline.degree]
    return np.diff(differences / spans[:, None], axis=0)


def _maximize(fit: PanelResult, design: Design) -> tuple[BatchedPanel, Fit]:
    own, batches = fit._fit, dataclasses.replace(design, width=fit._fit.basis.shape[1]).batches()
    if design is fit._design:
        # After Monte Carlo EM this is not yet the maximum.
        return batches, solve(own.likelihood, batches, own.raw, Settings(), own.states)
    start = starting_values(own.likelihood, batches.local)
    return batches, solve(own.likelihood, batches, start, Settings())
