"""A data-frame fit with endogenous regressors: both steps, and the covariance of both."""

import dataclasses
import functools
import itertools
import warnings
from typing import Any

import numpy as np

from jaxpanel.data.design import REGRESSORS, Design
from jaxpanel.data.instruments import Sides
from jaxpanel.data.roles import role_key
from jaxpanel.errors import DataError, JaxpanelError, JaxpanelWarning, Notes, OptionError, listing
from jaxpanel.estimators.control.design import Controls, read_controls
from jaxpanel.estimators.control.result import ControlFunctionResult, FixedControlResult
from jaxpanel.estimators.control.stacked import first_stage_strength, row_influences
from jaxpanel.estimators.fixed.call import fit_fixed
from jaxpanel.estimators.iv.diagnostics import caution_weak
from jaxpanel.estimators.likelihood.options import Options
from jaxpanel.estimators.likelihood.problem import Problem, with_levels_left
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.pooled.call import fit_pooled
from jaxpanel.families.base import Family
from jaxpanel.inference.covariance import robust_covariance
from jaxpanel.numerics.linalg import gram

# A residual this small against its column's spread is rounding.
_EXACT = 1e-6


def check_control(family: Family, options: Options) -> Options:
    """The options of the second step. A conditional Poisson fit is the fixed-effects one."""
    is_within = options.effects in ("conditional", "fixed")
    if options.effects != "pooled" and not (is_within and family.has_exact_fixed_effects()):
        other = "effects='pooled' with entity= and mundlak=True"
        raise OptionError(
            f"An endogenous regressor needs a pooled fit, or a Poisson fit with fixed effects; "
            f"this {family.name} fit has effects={options.effects!r}. Use {other}."
        )
    if options.bias_correction is not None:
        raise OptionError("A control function takes no bias_correction. Leave it out.")
    if options.cov == "oim":
        raise OptionError(
            "cov='oim' would ignore that the residuals were estimated. Leave it out, for standard "
            "errors that cover both steps."
        )
    return dataclasses.replace(options, effects="fixed") if is_within else options


def fit_control(
    family: Family, formula: str, sides: Sides, data: Any, options: Options, indices: Any
) -> PanelResult:
    problem, controls = read_controls(family, formula, sides, data, options, indices)
    _check_residuals(controls)
    second = _second_step(problem)
    design, notes = second._design, Notes(second.notes)
    _check_identified(design, controls)

    kind, size = options.cov_type(clustered=True, robust=True), len(second.params)
    every = dataclasses.replace(design, used=np.ones_like(design.used))
    covariance = problem.covariance()._replace(kind=kind)
    clusters, influences = covariance.clusters(every, notes), row_influences(second, controls)

    def sandwich(own: np.ndarray, notes: Notes) -> np.ndarray:
        return robust_covariance(np.eye(len(own)), own, np.arange(own.shape[1]), clusters, notes)

    strength = first_stage_strength(every, controls, sandwich(influences[size:], Notes()))
    caution_weak(strength, "robust", "ls", notes)
    if kind == "bootstrap":
        refit = functools.partial(_draw, problem, second, controls)
        covariance = covariance if second.converged else covariance._replace(reps=0)
        joint, described = covariance.bootstrap(refit, len(influences), clusters, notes)
        cov = joint[:size, :size]
    else:
        # A multiway covariance may need repair, which should not spread from one block to another.
        joint, cov = sandwich(influences, Notes()), sandwich(influences[:size], notes)
        described = f"robust{clusters.label}"
    joint[:size, :size] = second._fit.blanking(joint[:size, :size])
    facts = [fact for fact in second._facts if fact[0] != "Std. errors"]
    changes = {
        "notes": tuple(notes),
        "cov_type": kind,
        "_title": f"{second._title} with a control function",
        "_facts": (*facts, ("Std. errors", f"both steps, {described}")),
        "_coefficients": dataclasses.replace(second._coefficients, cov=second._fit.blanking(cov)),
        "_boundary_test": None,
        "_controls": controls,
        "_strength": strength,
        "_joint_cov": joint,
        "_influences": influences,
    }
    fields = {field.name: getattr(second, field.name) for field in dataclasses.fields(second)}
    return (FixedControlResult if design.absorbed else ControlFunctionResult)(**fields | changes)


def _second_step(problem: Problem) -> PanelResult:
    """The ordinary fit, with the cheapest covariance, since that will be replaced."""
    options = dataclasses.replace(problem.options, cov="robust", cluster=None, reps=None)
    fitter = fit_fixed if options.effects == "fixed" else fit_pooled
    return with_levels_left(fitter, dataclasses.replace(problem, options=options))


def _check_residuals(controls: Controls) -> None:
    is_exact = controls.fit.residuals.std(axis=1) <= _EXACT * controls.W.std(axis=1)
    if exact := list(itertools.compress(controls.endogenous, is_exact)):
        raise DataError(
            f"The exogenous regressors, the instruments and any effects reproduce {listing(exact)} "
            "exactly, so there is no residual to control for. Check that it varies, and that no "
            "instrument is computed from it."
        )


def _check_identified(design: Design, controls: Controls) -> None:
    names = design.terms.names
    needed = (controls.places(names) | controls.places(names, "{}")).any(axis=0)
    if lost := list(itertools.compress(names, needed & ~design.kept)):
        raise DataError(
            f"The model is not identified: in the second step, {listing(lost)} is collinear with "
            "the other regressors. Give each endogenous regressor an instrument that moves it "
            "separately, and within units if there are unit effects."
        )


def _draw(
    problem: Problem, second: PanelResult, controls: Controls, factors: np.ndarray
) -> np.ndarray | None:
    """Both steps with the rows' weights multiplied by `factors`, as in the joint covariance."""
    sample, names = problem.sample, second._design.terms.names
    weights, shares = sample.weights * factors, sample.weights / sample.weights.mean()
    drawn, X = controls.refitted(shares * factors), sample.matrices[REGRESSORS].copy(order="F")
    for places, column in zip(controls.places(names), drawn.columns, strict=True):
        X[:, places] = column[:, None]
    frame = sample.frame.assign(**{role_key("weights"): weights})
    sample = dataclasses.replace(sample, frame=frame, roles=sample.roles._replace(weights="draw"))
    sample = sample.with_part(REGRESSORS, sample.terms[REGRESSORS], X)
    try:
        with warnings.catch_warnings(action="ignore", category=JaxpanelWarning):
            found = _second_step(dataclasses.replace(problem, sample=sample, notes=Notes()))
    except JaxpanelError:
        return None
    if not found.converged or not found.params.index.equals(second.params.index):
        return None
    # The first step's coefficients on the original sample's orthonormal columns.
    first = gram(controls.W - drawn.columns, controls.fit.Z, shares)
    return np.concatenate([found.params, first.ravel()])
