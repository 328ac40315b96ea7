"""Fixed-effects fits, and their bias corrections."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.sample import role_key
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, fit_likelihood, restart_from, solve
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.row_map import RowMap
from jaxpanel.errors import DataError, Notes, OptionError
from jaxpanel.estimators.fixed.corrections import JACKKNIVES, CorrectionFlags, correct
from jaxpanel.estimators.fixed.jackknife import Jackknife, jackknife
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.result import Correction, FixedEffectsResult, JackknifeRows
from jaxpanel.estimators.likelihood.finish import finish, settle_boundaries
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.status import Status

_LARGE_SHARE = 0.3
_FEW_ROWS = 10
_FEW_ROWS_FOR_MARGINS = 12
_FEW_PERIODS_TO_JACKKNIFE = 20


def fit_fixed(problem: Problem) -> FixedEffectsResult:
    family, options, notes = problem.family, problem.options, problem.notes
    likelihood, method = Concentrated(family, Effects.fixed(options.trend)), options.bias_correction
    has_fractions = problem.outcome.fractional and family.counts
    if has_fractions and options.trend and method in ("analytical", "iterated"):
        raise OptionError(
            f"With unit trends, bias_correction={method!r} relies on the Poisson variance, which "
            "means nothing for an outcome with fractions. Use bias_correction='jackknife'."
        )
    time = problem.sample.periods("trend=True") if options.trend else None
    periods = _periods(problem, likelihood.effects.absorbed) if method in JACKKNIVES else None
    design, batches = problem.prepare(likelihood, time)
    maximum = fit_likelihood(likelihood, batches, options.settings)
    correction = refit = None
    if method is None:
        _note_bias(likelihood, notes)
    elif not maximum.converged:
        notes.append("There is no maximum to correct, so the estimates are uncorrected.")
    else:
        maximum = settle_boundaries(maximum, notes)
        corrected = functools.partial(_corrected, design, method, periods, options.max_iterations)
        refit = functools.partial(_refit, corrected, maximum, options.max_iterations)
        maximum, correction = corrected(maximum, batches)
        _note_correction(design, maximum, correction, notes)
    title = f"Fixed-effects {family.name} regression" + " with unit trends" * options.trend
    facts = [("Bias correction", "none" if correction is None else correction.method)]
    fields: dict[str, Any] = {"refit": refit, "_correction": correction}
    return finish(FixedEffectsResult, problem, design, batches, maximum, title, facts, **fields)


def _periods(problem: Problem, absorbed: int) -> JackknifeRows:
    method, sample = problem.options.bias_correction, problem.sample
    time = sample.periods(f"bias_correction={method!r}")
    distinct, first = np.unique(time, return_index=True)
    split = method == "split-panel"
    if len(distinct) < (least := 2 * (absorbed + 1) if split else absorbed + 2):
        raise DataError(
            f"bias_correction={method!r} needs {absorbed + 1} periods in each subsample, so "
            f"{least} in all, but {sample.roles.time!r} has {len(distinct)}. Use another "
            "correction, or effects='conditional'."
        )
    row_map = RowMap(sample.units, np.ones(len(sample), bool), time)
    parts = [Outcomes(None, cells.mask, time[cells.rows]) for cells in row_map.batches]
    weights = [sample.weights[cells.rows[0]] * cells.mask[0] for cells in row_map.batches]
    plan, times, own = Jackknife.of(split, parts, weights)
    labels = sample.frame[role_key("time")].iloc[first].astype(str).tolist()
    if own:
        problem.notes.append(
            "Units cover different periods, so the split panel halves each one's rows."
        )
        labels = ["first half", *["middle row"] * (plan.count - 2), "second half"]
    plan = plan._replace(periods=plan.periods[: plan.count])
    return JackknifeRows(plan, row_map.by_row(times), labels)


def _corrected(
    design: Design,
    method: str,
    periods: JackknifeRows | None,
    limit: int,
    maximum: Fit,
    batches: BatchedPanel,
) -> tuple[Fit, Correction]:
    """`correct`, with a refusal in place of each failure."""
    subsamples, jackknifed = [], None

    def visit(j: int, fit: Fit, lost: np.ndarray) -> None:
        if not fit.converged:
            assert periods is not None
            names = ", ".join(itertools.compress(design.names, lost))
            why = f"{names} cannot be estimated there" if names else Status(int(fit.status)).message
            raise DataError(
                f"The {method} correction failed in the subsample without "
                f"{design.sample.roles.time} {periods.label(j)}: {why}. Use "
                "bias_correction='analytical'."
            )
        subsamples.append(fit.params)

    with np.errstate(all="ignore"):
        if periods is not None:
            plan, times = periods.jackknife, batches.frame_rows.in_cells(periods.time)
            jackknifed, _ = jackknife(maximum, batches, plan, times, limit, visit=visit)
        fit, anchor = correct(maximum, batches, CorrectionFlags.named(method), limit, jackknifed)
    if fit.status == Status.NOT_FINITE or not np.isfinite(fit.raw).all():
        other = "analytical" if method in JACKKNIVES else "jackknife"
        raise DataError(
            f"bias_correction={method!r} leads to parameters at which the model is not defined or "
            f"has no information, as it can when units have few rows. Try "
            f"bias_correction={other!r}, or effects='random' with mundlak=True."
        )
    return fit, Correction(method, maximum.params, anchor, periods, subsamples)


def _refit(corrected: Callable[..., Any], first: Fit, limit: int, batches: BatchedPanel) -> Fit:
    """The corrected fit to a bootstrap draw."""
    settings = Settings(limit, fallback=False)
    maximum = solve(first.likelihood, batches, restart_from(first, batches), settings, first.states)
    try:
        return corrected(maximum.settled(), batches)[0] if maximum.converged else maximum
    except DataError:
        return maximum.replace(status=Status.FAILED)


def _note_bias(likelihood: Concentrated, notes: Notes) -> None:
    if not likelihood.consistent:
        notes.append(
            "Estimating the unit effects biases these estimates by a term of order 1/T. "
            "bias_correction='analytical' reduces it."
        )


def _note_correction(design: Design, maximum: Fit, correction: Correction, notes: Notes) -> None:
    likelihood, method = maximum.likelihood, correction.method
    assert isinstance(likelihood, Concentrated)
    if likelihood.consistent:
        notes.append("Fixed-effects Poisson estimates have no incidental-parameter bias to remove.")
        return
    if likelihood.family.has_exact_fixed_effects() and method not in JACKKNIVES:
        notes.append("The correction assumes the Poisson variance; the jackknife does not.")
    rows = np.bincount(design.units[design.used])
    average, share = rows[rows > 0].mean(), _share(maximum, correction.uncorrected)
    doubts = [
        *[f"it is {share:.0%} of the uncorrected estimate"] * (share > _LARGE_SHARE),
        *[f"the units used average only {average:.1f} rows"] * bool(average < _FEW_ROWS),
    ]
    if doubts:
        others = ["bias_correction='iterated'"] * (method != "iterated")
        if likelihood.family.support is not None and len(likelihood.family.support) == 2:
            others.append("the conditional logit (effects='conditional')")
        advice = " or ".join(others) or "effects='random' with mundlak=True"
        notes.caution(
            f"The bias correction may be inaccurate: {', and '.join(doubts)}. Compare {advice}."
        )
    if method == "analytical" and average <= _FEW_ROWS_FOR_MARGINS and likelihood.family.support:
        notes.append(
            "With so few rows, margins() is more accurate under bias_correction='iterated'."
        )
    if correction.periods is not None and average < _FEW_PERIODS_TO_JACKKNIFE:
        notes.caution(
            f"With {average:.3g} periods a jackknife tends to overcorrect; "
            f"below {_FEW_PERIODS_TO_JACKKNIFE}, prefer bias_correction='analytical' or 'iterated'."
        )


def _share(fit: Fit, before: np.ndarray) -> float:
    """The largest correction as a share of its estimate, among estimates that are clearly not zero.

    The share of one that is close to zero is large by accident.
    """
    clear = before**2 > 4 * np.diagonal(fit.cov)
    return float(np.max(np.abs(fit.params[clear] / before[clear] - 1), initial=0.0))
