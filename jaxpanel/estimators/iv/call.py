"""The data-frame call for linear regression with instruments."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxpanel.errors import DataError, Notes, OptionError, check_choice, counted, strict
from jaxpanel.estimators.empirical_likelihood.conditions import Conditions
from jaxpanel.estimators.empirical_likelihood.result import fit_moments
from jaxpanel.estimators.iv import diagnostics
from jaxpanel.estimators.iv.arrays import IV, IVCovariance, read_covariance
from jaxpanel.estimators.iv.design import InstrumentDesign, read_design
from jaxpanel.estimators.iv.inference import Inference
from jaxpanel.estimators.iv.result import EmpiricalLikelihoodIVResult, IVResult
from jaxpanel.estimators.iv.reweighting import padded
from jaxpanel.estimators.iv.stages import Stages
from jaxpanel.estimators.likelihood.options import Options
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.status import Status

_TITLES = {
    "2sls": "least squares",
    "mm": "MM-estimation",
    "esl": "the exponential squared loss",
    "el": "empirical likelihood",
}
_MOST_COPIES = 5_000_000


@strict
def iv(
    formula: str,
    data: Any,
    *,
    method: Literal["2sls", "mm", "esl", "el"] = "2sls",
    entity: str | None = None,
    time: str | None = None,
    cov: IVCovariance | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] = "frequency",
    first_stage: Literal["ls", "mm"] = "ls",
    h: Literal["auto", "published"] | float = "auto",
    subsets: int = 500,
    seed: int = 0,
    max_iterations: int = 500,
) -> IVResult:
    """Linear regression with instruments, by least squares or by a loss that survives outliers.

    Parameters
    ----------
    formula : str
        As in "y ~ x + [w1 + w2 ~ z1 + z2]": the bracket holds the endogenous regressors and the
        excluded instruments. Without a bracket, the same loss is used with no instruments.
    data : DataFrame or dict of arrays
    method : {"2sls", "mm", "esl", "el"}
        Two-stage least squares; a second stage by Yohai's MM-estimator or by the exponential
        squared loss of Zhang and Yang (2022); or empirical likelihood. The two robust fits need
        errors that are symmetric given the instruments, or independent of them, and so are
        inconsistent for a binary endogenous regressor.
    entity : str, optional
        The column that identifies the units. The fit stays pooled: it has no unit effects.
    time : str, optional
        The column of periods, which `lag`, `lead`, `diff` and `initial` need.
    cov : {"robust", "hetero", "classical", "cluster"}
        By default "robust", or "cluster" if `cluster` or `entity` is given. Both allow for the
        first stage. "hetero" is another name for "robust", and "classical" is for 2SLS.
    cluster : str, optional
        The column that identifies the clusters; by default the entity.
    weights : str, optional
        The column of weights.
    weight_type : {"frequency", "sampling"}
        Frequency weights are whole numbers that repeat a row or, if they are constant within
        every unit, a unit. Sampling weights are inverse selection probabilities, on any scale.
    first_stage : {"ls", "mm"}
        "mm" lets a robust fit withstand outliers in continuous endogenous regressors and
        instruments too.
    h : "auto", "published" or float
        The width in the loss 1 − exp(−r²/h). "auto" minimises the estimated variance, and
        "published" is the paper's rule. A number is in the squared units of y.
    subsets : int
        How many exact fits to random rows the search for a robust start tries.
    seed : int
        The seed from which those rows are drawn.
    max_iterations : int
        The limit for each run of reweighted least squares, or for empirical likelihood.
    Returns
    -------
    IVResult

    Examples
    --------
    >>> df = jp.datasets.load("mroz")
    >>> fit = jp.iv("lwage ~ exper + [educ ~ motheduc + fatheduc]", df, method="esl")
    >>> print(f"{fit.params['educ']:.3f} beside {fit.least_squares.params['educ']:.3f} by 2SLS")
    0.105 beside 0.066 by 2SLS
    """
    check_choice("method", method, tuple(_TITLES))
    search = {"subsets": subsets, "seed": seed, "max_iterations": max_iterations}
    model = IV("2sls" if method == "el" else method, first_stage=first_stage, h=h, **search)
    weighting: dict[str, Any] = {"weights": weights, "weight_type": weight_type}
    rows = Options(entity=entity, time=time, cluster=cluster, **weighting)
    if len(rows.roles.cluster) > 1:
        raise OptionError("jp.iv clusters on one column, and the likelihood models on several.")
    cov = read_covariance(
        method, cov, cluster is not None, "cluster= or entity=", entity is not None
    )
    if weight_type == "sampling" and cov == "classical":
        raise OptionError("weight_type='sampling' needs a sandwich; leave out cov='classical'.")
    notes, robust = Notes(), model.method != "2sls"
    kinds = {"frequencies": rows.frequencies, "clustered": cov == "cluster"}
    stages_robust = first_stage == "mm", robust
    design = read_design(formula, data, rows.roles, notes, robust=stages_robust, **kinds)
    arrays = design.arrays
    model._check_columns(*(columns.shape[1] for columns in arrays[1:4]))
    remarks = list(notes)

    stages, inference = model._fit(arrays, cov)
    diagnostics.check_estimable(design, stages)
    diagnostics.caution_failure(Status(int(inference.status)), notes)
    plain = IV()._fit(arrays, cov) if robust else (stages, inference)
    diagnostics.caution_exact(design, plain[0], notes)
    diagnostics.caution_copies(design, stages, notes)
    strength = diagnostics.first_stage_table(design, plain[0], stages, inference.first_cov)
    diagnostics.caution_weak(strength, cov, first_stage, notes)
    if robust:
        diagnostics.caution_unsuitable(design, stages, inference, notes)
        baseline = _least_squares(design, *plain, cov, remarks)
        return _robust(baseline, model, stages, inference, strength, notes)
    fit = _least_squares(design, stages, inference, cov, notes)
    return _empirical(fit, stages, max_iterations, notes) if method == "el" else fit


def _title(method: str, design: InstrumentDesign) -> str:
    if method == "2sls":
        return "Two-stage least squares" if design.endogenous else "Ordinary least squares"
    kind = "Instrumental-variable regression" if design.endogenous else "Regression"
    return f"{kind} by {_TITLES[method]}"


def _least_squares(
    design: InstrumentDesign, stages: Stages, inference: Inference, cov: str, notes: list[str]
) -> IVResult:
    # Beside a robust fit, wild rows can make least squares lose a column.
    params = np.where(stages.regressors.kept.all(), stages.params, np.nan)
    return IVResult(
        method="2sls",
        nobs=design.rows.nobs,
        ngroups=design.rows.ngroups,
        converged=bool(inference.status == Status.CONVERGED and stages.regressors.kept.all()),
        notes=tuple(notes),
        cov_type=f"robust{design.rows.clusters(None).label}" if cov == "cluster" else cov,
        overidentification=diagnostics.overidentification_test(design.arrays, stages, cov),
        _title=_title("2sls", design),
        _outcome=str(design.sample.outcome.name),
        _coefficients=Coefficients(design.names, params, inference.cov),
        _design=design,
        _first_stage=diagnostics.first_stage_table(design, stages, stages, inference.first_cov),
        _weights=np.ones(len(design.sample)),
        _residuals=stages.second.residuals,
    )


def _robust(
    baseline: IVResult,
    model: IV,
    stages: Stages,
    inference: Inference,
    strength: pd.DataFrame,
    notes: Notes,
) -> IVResult:
    design, first, second = baseline._design, stages.first, stages.second
    return dataclasses.replace(
        baseline,
        method=model.method,
        converged=bool(inference.status == Status.CONVERGED),
        notes=tuple(notes),
        scale=float(second.scale),
        h=float(stages.h) if model.method == "esl" else None,
        least_squares=baseline,
        overidentification=None,
        _title=_title(model.method, design),
        _coefficients=Coefficients(design.names, stages.params, inference.cov),
        _first_stage=strength,
        _weights=second.loss.weight(second.residuals),
        _residuals=second.residuals,
        _first_weights=first.loss.weight(first.residuals) if model.first_stage == "mm" else None,
    )


def _moments(params: Array, data: PyTree) -> Array:
    (y, X, Z, groups), (sources, present) = data
    sums = jax.ops.segment_sum(Z * (y - X @ params)[:, None], groups, len(y))
    return sums[sources] * present[:, None]


def _empirical(baseline: IVResult, stages: Stages, max_iterations: int, notes: Notes) -> IVResult:
    """Empirical likelihood on E z(y − x'β) = 0, from 2SLS. A cluster is one observation."""
    design = baseline._design
    y, exog, endog, _, mass, copies, clusters = design.arrays
    groups = np.arange(len(y)) if clusters is None else clusters
    X, count, start = np.hstack([exog, endog]), int(copies.sum()), baseline.params.to_numpy()
    # Only the span of the instruments matters, and their orthonormal form keeps all of it.
    Z = (stages.instruments if design.endogenous else stages.regressors).X
    if count <= Z.shape[1]:
        raise DataError(
            f"Empirical likelihood needs more clusters than moments, but there are {count} for "
            f"{counted(Z.shape[1], 'moment')}. Use method='2sls', or fewer columns."
        )
    if count - len(copies) > _MOST_COPIES:
        raise DataError(
            f"Empirical likelihood holds each repeat in memory, and the frequency weights make "
            f"{count:,}. Use method='2sls', or weight_type='sampling' if they are survey weights."
        )
    # Each copy of a row or a cluster is an observation, with its share of the mass.
    sources = np.repeat(np.arange(len(copies)), copies.astype(int))
    Z = Z * (mass / copies[groups])[:, None]
    data = padded((y, X, Z, groups)), padded((sources, np.ones(count)))
    conditions = Conditions(_moments, data, np.asarray(float(count)))
    fit = fit_moments(conditions, start, design.names, notes, max_iterations)
    own: dict[str, Any] = {
        **{name: getattr(baseline, name) for name in ("nobs", "ngroups", "cov_type", "_outcome")},
        "method": "el",
        "_title": _title("el", design),
        "_weights": count * fit.probabilities[np.searchsorted(sources, groups)],
        "_residuals": y - X @ fit.params.to_numpy(),
    }
    return EmpiricalLikelihoodIVResult(**vars(baseline) | vars(fit) | own)
