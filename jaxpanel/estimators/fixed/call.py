"""Fixed-effects fits, and their bias corrections."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.roles import role_key
from jaxpanel.engine.driver import Settings, fit_likelihood, restart_from
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.row_map import RowMap
from jaxpanel.errors import DataError, counted
from jaxpanel.estimators.fixed import advice
from jaxpanel.estimators.fixed.corrections import JACKKNIVES, CorrectionFlags, correct
from jaxpanel.estimators.fixed.jackknife import Jackknife, jackknife
from jaxpanel.estimators.fixed.layout import (
    absorbed_panel,
    needs_row_scores,
    within_clusters,
)
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.maximum import EffectValues, fit_panel, refit
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.record import Correction, JackknifeRows
from jaxpanel.estimators.fixed.result import FixedEffectsResult
from jaxpanel.estimators.likelihood.finish import finish, settle_boundaries
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.status import Status

_EMPTY_LEVEL = "a level of the outcome has no rows there"
_Correct = Callable[[Fit, AbsorbedPanel], tuple[Fit, Correction]]


def fit_fixed(problem: Problem) -> FixedEffectsResult:
    family, options, notes = problem.family, problem.options, problem.notes
    absorbed = problem.absorbed
    method, kind = options.bias_correction, problem.covariance().kind
    advice.check_options(problem)
    likelihood = Concentrated(family, Effects.fixed(absorbed.terms[0].slope is not None))
    time = next((term.slope for term in absorbed.terms if term.role == "time"), None)
    periods = _periods(problem, likelihood.effects.absorbed) if method in JACKKNIVES else None
    design, batches = problem.prepare(likelihood, time)
    by_row = needs_row_scores(design, kind)
    correction = corrected = draw = None
    if method is None and not by_row and kind != "bootstrap":
        maximum = fit_likelihood(likelihood, batches, options.settings)
    else:
        panel = absorbed_panel(design, batches, problem.bandwidth, by_row).compacted()
        batches = panel.batches
        maximum = fit_panel(likelihood, panel, options.settings)
        if method is not None and maximum.converged:
            maximum = settle_boundaries(maximum, notes)
            corrected = functools.partial(_corrected, problem, design, periods)
        draw = functools.partial(_draw, design, panel, maximum, corrected, options.max_iterations)
    if corrected is not None:
        maximum, correction = corrected(maximum, panel)
        advice.note_correction(design, panel, maximum, correction, notes)
        if family.ancillary and kind not in ("oim", "bootstrap"):
            notes.append(
                "After correcting an ancillary parameter in a short panel, sandwich standard "
                "errors tend to be too large. cov='bootstrap' repeats the whole correction."
            )
    elif method is not None:
        notes.append("There is no maximum to correct, so the estimates are uncorrected.")
    elif len(maximum.params):
        advice.note_bias(design, family, kind, notes)
    if family.has_cuts:
        notes.append("The effects take up one cut, so the first is held at 0.")
    title = f"Fixed-effects {family.name} regression" + " with unit trends" * options.trend
    facts = [("Absorbed", text) for text in _described(design)]
    facts.append(("Bias correction", "none" if correction is None else correction.label))
    fields: dict[str, Any] = {"refit": draw, "_correction": correction}
    return finish(FixedEffectsResult, problem, design, batches, maximum, title, facts, **fields)


def _described(design: Design) -> list[str]:
    """Each term of the formula, with the number of its levels in the rows used."""
    terms = [term for _, term in design.absorbed.in_order] if design.sample.roles.absorbed else []
    counts = (int(np.count_nonzero(np.bincount(term.levels[design.used]))) for term in terms)
    return [
        f"{term.spec.label}, {counted(count, 'level')}"
        for term, count in zip(terms, counts, strict=True)
    ]


def _periods(problem: Problem, absorbed: int) -> JackknifeRows:
    """The jackknife's plan for the sample, each of whose units has `absorbed` effects."""
    method, sample = problem.options.bias_correction, problem.sample
    two_way = problem.absorbed.is_crossed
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
    plan, times, lopsided = Jackknife.of(split, parts, weights, two_way)
    labels = sample.frame[role_key("time")].iloc[first].astype(str).tolist()
    if lopsided and two_way:
        problem.notes.caution(
            "Units cover different periods, so the middle of the calendar leaves many unsplit and "
            "the split panel removes too little. Use bias_correction='analytical'."
        )
    elif lopsided:
        problem.notes.append(
            "Units cover different periods, so the split panel halves each one's rows."
        )
        labels = ["first half", *["middle row"] * (plan.count - 2), "second half"]
    plan = plan._replace(periods=plan.periods[: plan.count])
    return JackknifeRows(plan, row_map.by_row(times), sample.units % 2, labels)


def _corrected(
    problem: Problem,
    design: Design,
    periods: JackknifeRows | None,
    maximum: Fit,
    panel: AbsorbedPanel,
) -> tuple[Fit, Correction]:
    """`correct`, with a refusal in place of each failure."""
    method, limit = str(problem.options.bias_correction), problem.options.max_iterations
    subsamples, jackknifed = [], None

    def visit(j: int, fit: Fit, lost: np.ndarray) -> None:
        if not fit.converged:
            assert periods is not None
            names = ", ".join(itertools.compress(design.names, lost))
            why = f"{names} cannot be estimated there" if names else Status(int(fit.status)).message
            if problem.family.has_cuts:
                left = design.outcome.y[design.used & periods.rows[j]]
                why = why if len(np.unique(left)) > design.outcome.y.max() else _EMPTY_LEVEL
            column = f"{design.sample.roles.time} " * bool(j < periods.jackknife.over_time)
            raise DataError(
                f"The {method} correction failed in the subsample without {column}"
                f"{periods.label(j)}: {why}. Use bias_correction='analytical'."
            )
        subsamples.append(fit.params)

    with np.errstate(all="ignore"):
        if periods is not None:
            rows = panel.batches.frame_rows.cell_rows
            places = periods.time[rows], periods.half[rows]
            jackknifed, _ = jackknife(maximum, panel, periods.jackknife, places, limit, visit=visit)
        fit, anchor = correct(maximum, panel, CorrectionFlags.named(method), limit, jackknifed)
    if fit.status == Status.NOT_FINITE or not np.isfinite(fit.raw).all():
        other = "split-panel" if panel.is_crossed else "jackknife"
        raise DataError(
            f"bias_correction={method!r} leads to parameters at which the model is not defined or "
            "has no information, as it can when units have few rows. Try bias_correction="
            f"{'analytical' if method in JACKKNIVES else other!r}, or effects='random' with "
            "mundlak=True."
        )
    return fit, Correction(method, problem.bandwidth, maximum.params, anchor, periods, subsamples)


def _draw(
    design: Design,
    panel: AbsorbedPanel,
    first: Fit,
    corrected: _Correct | None,
    limit: int,
    factors: np.ndarray,
) -> Fit:
    """The fit to a bootstrap draw, corrected as the `first` was."""
    likelihood = first.likelihood
    drawn = panel.reweighted(factors, within_clusters(design, "cluster"))
    assert isinstance(likelihood, Concentrated)
    if panel.by_row:  # the draw may take away some of a level's rows
        drawn = drawn.keeping(drawn.weights > 0, likelihood)
    start, settings = restart_from(first, drawn.batches), Settings(limit, fallback=False)
    maximum = refit(likelihood, drawn, start, EffectValues.of(first), settings)
    if corrected is None or not maximum.converged:
        return maximum
    try:
        return corrected(maximum.settled(), drawn._replace(by_row=panel.is_crossed))[0]
    except DataError:
        return maximum.replace(status=Status.FAILED)
