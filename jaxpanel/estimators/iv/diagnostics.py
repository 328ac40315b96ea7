"""The strength of the instruments, their validity, and whether a robust fit suits the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpanel.errors import DataError, Notes, counted, listing
from jaxpanel.estimators.iv.design import InstrumentDesign
from jaxpanel.estimators.iv.inference import Inference
from jaxpanel.estimators.iv.reweighting import typical_size
from jaxpanel.estimators.iv.selection import discounted, selection
from jaxpanel.estimators.iv.stages import IVRows, Stages
from jaxpanel.inference.hypothesis import HypothesisTest, chi2_test, quadratic_form
from jaxpanel.numerics.linalg import vanishes
from jaxpanel.numerics.sandwich import outer_products
from jaxpanel.numerics.status import Status

# The rule of thumb of Staiger and Stock (1997).
_WEAK = 10
_FEW_VALUES = 5
# The share of a column that a first stage leaves when it differs from a copy only by rounding.
_EXACT = 1e-3
# How often chance alone may make the rows that a robust fit keeps look selected.
_FALSE_ALARMS = 1e-3
_ROWS_PER_COEFFICIENT = 2.5


class FirstStageFit(NamedTuple):
    """Least squares on orthonormal columns, of which the first `exogenous` are not instruments."""

    coefficients: np.ndarray
    residuals: np.ndarray
    mass: np.ndarray
    freedom: float
    exogenous: int


def first_stage_table(
    design: InstrumentDesign, plain: Stages, used: Stages, cov: np.ndarray
) -> pd.DataFrame:
    """The strength of the instruments. `plain` is the 2SLS fit, and `cov` belongs to `used`."""
    first, arrays = plain.first, design.arrays
    sizes = arrays.mass, plain.instruments.freedom, arrays.exog.shape[1]
    fit = FirstStageFit(first.coefficients, first.residuals, *sizes)
    return strength_table(design.endogenous, fit, used.first.coefficients, cov)


def strength_table(
    names: Sequence[str], plain: FirstStageFit, used: np.ndarray, cov: np.ndarray
) -> pd.DataFrame:
    """The tests of the excluded instruments, for each endogenous column.

    The robust F is that of the coefficients `used`, whose covariance is `cov`.
    """
    (coefficients, errors, mass, freedom, exog), count = plain, len(names)
    # The basis is triangular, so its last coordinates are the instruments' net of the regressors.
    explained = coefficients[exog:]
    excluded = len(explained)

    def classical(contrast: np.ndarray, df: int) -> float:
        variance = mass @ (errors @ contrast) ** 2 / freedom
        return np.sum((explained @ contrast) ** 2) / df / variance

    def row(j: int) -> dict[str, float]:
        alone, others = np.eye(count)[j], np.arange(count) != j
        block = cov[j::count, j::count][exog:, exog:]
        wald, rank, _ = quadratic_form(used[exog:, j], block)
        statistic = classical(alone, excluded)
        figures = {
            "partial_r2": 1 / (1 + freedom / (excluded * statistic)),
            "F": statistic,
            "robust_F": wald / excluded if rank == excluded else np.nan,
        }
        if count > 1:
            # Sanderson and Windmeijer (2016): what the instruments explain of this column
            # beyond what they explain of the others.
            size = np.linalg.norm(explained[:, others], axis=0)
            alone[others] = -np.linalg.lstsq(explained[:, others] / size, explained[:, j])[0] / size
            figures["conditional_F"] = classical(alone, excluded - count + 1)
        return figures

    with np.errstate(all="ignore"):
        rows = [row(j) for j in range(count)]
    columns = ["partial_r2", "F", "robust_F"] + ["conditional_F"] * (count > 1)
    return pd.DataFrame(rows, pd.Index(names, name="term"), columns, float)


def caution_weak(table: pd.DataFrame, cov: str, first_stage: str, notes: Notes) -> None:
    """Caution for each endogenous column whose least F, of those that apply, is below 10."""
    # An MM first stage is not weakened by the outliers that sink the classical F.
    ignored = ["robust_F"] * (cov == "classical") + ["F"] * (first_stage == "mm")
    for name, figures in table.drop(columns=["partial_r2", *ignored]).iterrows():
        if figures.min() < _WEAK:
            notes.caution(
                f"The instruments are weak for {name}: the first-stage "
                f"{figures.idxmin().replace('_', ' ')} is {figures.min():.2f}, below {_WEAK}. The "
                "estimates are biased and the intervals unreliable."
            )


def overidentification_test(arrays: IVRows, plain: Stages, cov: str) -> HypothesisTest | None:
    """Sargan's test if `cov` is classical, else Hansen's J at the 2SLS residuals' weight matrix."""
    Z, X = (stage.X[:, stage.kept] for stage in (plain.instruments, plain.regressors))
    df = Z.shape[1] - X.shape[1]
    if df < 1:
        return None
    # The combinations of the moments that no choice of coefficients can move.
    spare = Z @ np.linalg.svd((arrays.mass * Z.T) @ X)[0][:, -df:]
    name = "Sargan's test" if cov == "classical" else "Hansen's J"
    return _score_test(f"{name} of over-identification", spare, _errors(arrays, plain), arrays, cov)


def endogeneity_test(arrays: IVRows, cov: str, notes: Notes) -> HypothesisTest:
    """The gap between 2SLS and OLS against its covariance under the null, at the OLS residuals.

    That gap is a multiple of the residuals' covariance with the first-stage errors, so no
    difference of two covariances needs inverting.
    """
    root = np.sqrt(arrays.mass)[:, None]
    y, exog, endog, instruments = (root * np.column_stack([a]) for a in arrays[:4])
    X = np.hstack([exog, endog])
    basis, exact = _unexplained(exog, endog, _net_of(np.hstack([exog, instruments]), endog))
    residuals = _net_of(X, y)
    if not basis.size or vanishes(*np.linalg.norm([residuals, y], axis=(1, 2))):
        raise DataError(
            "There is nothing to test: the instruments reproduce the regressors exactly, or the "
            "regressors the outcome, so the two fits are one. See the fit's notes."
        )
    if exact.size:
        notes.append("Each exact first stage takes away a degree of freedom.")
    columns = np.linalg.qr(_net_of(X, basis))[0] / root
    name = "Durbin-Wu-Hausman test"
    return _score_test(name, columns, (residuals / root)[:, 0], arrays, cov, notes)


def _score_test(
    name: str,
    columns: np.ndarray,
    errors: np.ndarray,
    arrays: IVRows,
    cov: str,
    notes: Sequence[str] = (),
) -> HypothesisTest:
    """The test that `errors` are uncorrelated with some orthonormal `columns`."""
    scores, df = columns * (arrays.mass * errors)[:, None], columns.shape[1]
    variance = outer_products(scores, arrays.copies, arrays.clusters)
    if cov == "classical":
        variance = np.eye(df) * np.average(errors**2, weights=arrays.mass)
    statistic, rank, _ = quadratic_form(scores.sum(axis=0), variance)
    if rank < df or arrays.copies.sum() <= df:
        return chi2_test(name, np.nan, df, ["There are too few clusters or rows for this test."])
    return chi2_test(name, statistic, df, notes)


def caution_exact(design: InstrumentDesign, plain: Stages, notes: Notes) -> None:
    """Caution if the regressors fit the outcome exactly."""
    arrays = design.arrays
    if vanishes(*np.linalg.norm([_errors(arrays, plain), arrays.y], axis=1)):
        notes.caution(
            f"The regressors fit {design.sample.outcome.name} exactly, so the standard errors and "
            "tests mean nothing. Check that the outcome is not computed from them."
        )


def caution_copies(design: InstrumentDesign, stages: Stages, notes: Notes) -> None:
    """Caution if the instruments reproduce an endogenous column, or a combination of them."""
    arrays, first, names = design.arrays, stages.first, np.array(design.endogenous)
    if not len(names):
        return
    # A row that is wild in every column would pass for an exact fit, unless it was discounted.
    root = np.sqrt(arrays.mass * first.loss.weight(first.residuals).min(axis=1))[:, None]
    _, exact = _unexplained(root * arrays.exog, root * arrays.endog, root * first.residuals)
    if exact.size:
        involved = names[(np.abs(exact) > 0.01 * np.abs(exact).max(axis=0)).any(axis=1)]
        what = "a combination of " * (len(involved) > exact.shape[1]) + ", ".join(involved)
        notes.caution(
            f"The instruments reproduce {what} exactly, so the fit treats it as exogenous and "
            "removes none of its bias. Check that no instrument is a copy of a regressor, or is "
            "computed from one."
        )


def _unexplained(
    exog: np.ndarray, endog: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the first-stage `errors`, and the combinations of `endog` that fit exactly."""
    net = _net_of(exog, endog)
    size = np.linalg.norm(net, axis=0).clip(1e-300)
    whiten = np.linalg.pinv(np.linalg.qr(net / size, mode="r"))
    basis, shares, directions = np.linalg.svd(errors / size @ whiten, full_matrices=False)
    return basis[:, shares >= _EXACT], whiten @ directions[shares < _EXACT].T


def _net_of(X: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of `columns` on `X`, whatever the units of X."""
    basis = np.linalg.qr(X)[0]
    return columns - basis @ (basis.T @ columns)


def _errors(arrays: IVRows, stages: Stages) -> np.ndarray:
    """The residuals at the endogenous regressors' own values."""
    return arrays.y - np.hstack([arrays.exog, arrays.endog]) @ stages.params


def caution_unsuitable(
    design: InstrumentDesign, stages: Stages, inference: Inference, notes: Notes
) -> None:
    """Caution wherever the data do not suit a robust fit."""
    arrays, first, second = design.arrays, stages.first, stages.second
    _caution_inconsistent(design, notes)
    rows, count = design.counts.sum(), len(design.names)
    if stages.regressors.crowded and rows < _ROWS_PER_COEFFICIENT * count:
        notes.caution(
            f"With {counted(rows, 'row')} for {count} coefficients, a robust fit cannot tell which "
            "rows are the outliers, and may follow them. Use fewer columns; with two rows to a "
            "unit, fit their differences in place of the dummies."
        )
    if inference.status > Status.ITERATION_LIMIT:
        return
    names = [*design.names, *design.instruments]
    columns = np.hstack([arrays.exog, arrays.endog, arrays.instruments])
    # A row that either stage discounts is lost to the fit.
    weights = first.loss.weight(first.residuals).prod(axis=1) * second.loss.weight(second.residuals)
    if lost := discounted(names, columns, weights, design.counts):
        notes.caution(
            "The robust fit discounts most of the rows that carry the variation in "
            f"{listing(lost)}, so the estimates and their standard errors rest on the few that "
            "happen to agree. Unless those rows are wrong, use method='2sls'."
        )
    if design.endogenous:
        _caution_selection(design, stages, inference, notes)


def _caution_selection(
    design: InstrumentDesign, stages: Stages, inference: Inference, notes: Notes
) -> None:
    """Caution if the weights pick rows by their first-stage error, enough to move a slope."""
    arrays, own = design.arrays, slice(design.arrays.exog.shape[1], None)
    critical = special.stdtrit(arrays.copies.sum() - 1, 1 - _FALSE_ALARMS / 2)
    ratios = np.abs(stages.params[own]) / np.sqrt(np.diagonal(inference.cov)[own])
    gaps, errors = selection(arrays, stages, inference)
    for name, gap, error, ratio in zip(design.endogenous, gaps, errors, ratios, strict=True):
        # A slope that was shrunk to nothing gives no measure of its own bias.
        if abs(gap) > critical * error and (abs(gap) * ratio > 1 + gap or abs(gap) > 0.25):
            notes.caution(
                f"Among the rows that the robust fit keeps, the instruments move {name} "
                f"{1 + gap:.2f} times as much as in the first stage, and its slope is off by about "
                "that factor. If the regressor is heaped, censored or skewed, use method='2sls'; "
                "if it or an instrument has wrong values, first_stage='mm'."
            )


def _caution_inconsistent(design: InstrumentDesign, notes: Notes) -> None:
    """Caution where a robust fit with instruments is known to miss the true coefficients."""
    for name, values in zip(design.endogenous, design.arrays.endog.T, strict=True):
        distinct = len(np.unique(values))
        if distinct <= _FEW_VALUES:
            kind = "is binary" if distinct == 2 else f"takes only {counted(distinct, 'value')}"
            notes.caution(
                f"The endogenous regressor {name} {kind}, so its first-stage error is skewed and "
                "depends on the instruments. The robust fit is inconsistent: use method='2sls'."
            )
    if design.endogenous and not design.has_intercept:
        notes.caution(
            "Without an intercept, a robust fit with instruments is inconsistent unless the errors "
            "are symmetric. Keep the intercept."
        )


def check_estimable(design: InstrumentDesign, stages: Stages) -> None:
    """Refuse a model that the instruments do not identify, or whose robust scale is zero."""
    if stages.first.status == Status.ZERO_SCALE:
        scales = stages.first.scale / typical_size(design.arrays.endog.T)
        raise DataError(
            f"The instruments fit {design.endogenous[np.argmin(scales)]} exactly in about half of "
            "the rows or more, as happens with discrete data, so the robust scale of the first "
            "stage is zero. Use first_stage='ls'."
        )
    if not stages.regressors.kept.all():
        lost = np.array(design.names)[~stages.regressors.kept]
        raise DataError(
            f"The model is not identified: what the instruments predict of {listing(lost)} is "
            "collinear with the other regressors. Find instruments that move it separately."
        )
    if stages.status == Status.ZERO_SCALE:
        raise DataError(
            f"The model fits {design.sample.outcome.name} exactly in about half of the rows or "
            "more, as happens with a discrete or censored outcome, so the robust scale is zero and "
            "every other row would count as an outlier. Use method='2sls'."
        )


def caution_failure(status: Status, notes: Notes) -> None:
    if status == Status.SINGULAR:
        notes.caution(
            "The fit did not converge to a strict minimum: the curvature of the loss is not "
            "positive definite, so there are no standard errors. Too few rows keep any weight: "
            "raise h, or use fewer regressors."
        )
    elif status != Status.CONVERGED:
        notes.caution(f"The fit did not converge: {status.message}.")
