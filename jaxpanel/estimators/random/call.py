"""Random-effects fits: normal effects for any family, or a conjugate one for counts."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.random_effects import caution_effects, check_columns, check_groups
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import (
    ROUGH,
    Settings,
    fit_likelihood,
    is_curved_maximum,
    restart_from,
    solve,
)
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import ClosedForm, Independent
from jaxpanel.engine.start import starting_values
from jaxpanel.estimators.likelihood.finish import finish
from jaxpanel.estimators.likelihood.limits import limit_of, plain_model
from jaxpanel.estimators.likelihood.options import Options
from jaxpanel.estimators.likelihood.problem import Problem, boundary_ratio, heads_for
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.pooled.call import fit_pooled
from jaxpanel.estimators.random.arrays import RandomEffects, conjugate_density
from jaxpanel.estimators.random.em.arrays import em_method
from jaxpanel.estimators.random.em.call import by_mcem
from jaxpanel.estimators.random.mixed_result import MixedEffectsResult
from jaxpanel.estimators.random.ordering import on_design
from jaxpanel.estimators.random.refinement import TOLERANCE, Integrated, Refinement
from jaxpanel.estimators.random.result import RandomEffectsResult
from jaxpanel.estimators.random.rules import HERMITE, NormalModel
from jaxpanel.families.base import Family
from jaxpanel.families.unit_density import Conjugate
from jaxpanel.numerics.status import Status
from jaxpanel.progress import is_watched, progress_bar

# A fit that takes less than so many seconds shows no progress, unless that is asked for.
_PATIENCE = 2.0
# A fit that has failed with a deviation this many times its start was on its way to infinity.
_RUNAWAY = 20


def check_random(family: Family, options: Options) -> None:
    """Refuse a model that does not exist, as far as that is known without the data."""
    if options.distribution != "normal" or not family.shares_regressors:
        RandomEffects(family, distribution=options.distribution)
    em_method(options.method, options.sampler, options.draws, options.m_step)


def fit_random(problem: Problem) -> PanelResult:
    family, options, terms = problem.family, problem.options, problem.random
    design, batches = problem.prepare(Independent(family))
    check_groups(design, family)
    if options.distribution != "normal":
        return _fit_conjugate(problem, design, batches)
    is_lone = _model(problem).covariance is None
    if terms.has_slopes:
        check_columns(design, family, terms)
    if options.bars:
        caution_effects(design, terms, problem.notes)
    found, pooled = integrate(problem, design, batches)
    if (plain := plain_model(problem, design, batches)) is not None:
        simpler = integrate(plain[0], design, plain[1])[0]
        limit = limit_of(problem, design, batches, found.maximum, simpler.maximum)
        if limit is not None:
            found = simpler._replace(maximum=limit)
    kind = RandomEffectsResult if is_lone else MixedEffectsResult
    return finish_normal(kind, problem, design, batches, (found, pooled))


def integrate(problem: Problem, design: Design, batches: BatchedPanel) -> tuple[Integrated, Fit]:
    """The maximum with normal effects by quadrature, and the pooled maximum."""
    model, options = _model(problem), problem.options
    if model.covariance is not None:
        model = model._replace(covariance=on_design(model.covariance, design))
    pooled = fit_likelihood(Independent(model.family), batches, ROUGH)
    start = _start(model, batches, pooled)
    no_effects = np.zeros(len(start) - len(pooled.raw))
    with _with_progress(options) as settings:
        refinement = Refinement(model, design, batches, start, settings)
        if pooled.status == Status.DIVERGING:
            # Regressors that predict some outcomes perfectly do so under any effect and any rule.
            # But a further index may have run off only for want of the effects: rare excess zeros
            # are lost in the dispersion that stands in for them.
            nodes, may_stop = model.first_rule, bool(model.family.further_indices)
            likelihood = model.likelihood(nodes, True, batches.frame_rows.small)
            brief = Settings(20 if may_stop else 10, fallback=False)
            maximum = solve(likelihood, batches, start, brief)
            if not (may_stop and is_curved_maximum(maximum.settled(), batches)):
                step = _with_effects(pooled, pooled.step, no_effects)
                maximum = maximum.replace(status=pooled.status, step=step)
                return Integrated(maximum, nodes, np.inf), pooled
        if isinstance(options.nodes, str):
            found = refinement.automatic()
        else:
            found = refinement.with_count(model.chosen(HERMITE, options.nodes))
    maximum = found.maximum
    if pooled.converged and maximum.converged and pooled.value > maximum.value + TOLERANCE:
        # The likelihood can have a second, higher maximum at no effect.
        start = _with_effects(pooled, pooled.raw, no_effects)
        settings = Settings(settings.max_iterations, fallback=False)
        maximum = solve(maximum.likelihood, batches, start, settings)
    return found._replace(maximum=maximum), pooled


def finish_normal(
    kind: type[RandomEffectsResult],
    problem: Problem,
    design: Design,
    batches: BatchedPanel,
    integrated: tuple[Integrated, Fit],
    **fields: Any,
) -> RandomEffectsResult:
    """Label what `integrate` found, after a run of Monte Carlo EM if that was asked for."""
    found, pooled = integrated
    maximum, nodes, error = found
    if maximum.converged and not found.is_accurate:
        fix = "Treat the estimates as approximate."
        problem.notes.caution(
            f"The quadrature ({nodes}) is not accurate: another rule moves the log-likelihood or "
            f"the estimates by {error:.2g}. "
            + (fix if problem.options.nodes == "auto" else "Use nodes='auto'.")
        )
    model = NormalModel(problem.family, maximum.likelihood.effects.covariance)
    if not (maximum.converged and found.is_accurate) and _diverges(model, batches, maximum, pooled):
        problem.notes.caution(
            "The variance of the random effects is running to infinity: a group's own effects can "
            "predict nearly all of its outcomes. Fit fewer effects."
        )
    if problem.options.method == "mcem":
        start = _start(model, batches, pooled)
        maximum, fields["_mcem"] = by_mcem(problem, batches, maximum, start)
    null = "of sigma_u = 0" if model.covariance is None else "against the pooled model"
    test = boundary_ratio(f"LR test {null}", maximum, pooled, design)
    title = fields.pop("title", f"Random-effects {problem.family.name} regression")
    fields |= {"_boundary_test": test, "_nodes": nodes}
    return finish(kind, problem, design, batches, maximum, title, model.facts(nodes), **fields)


def _diverges(model: NormalModel, batches: BatchedPanel, maximum: Fit, pooled: Fit) -> bool:
    own = slice(batches.width, batches.width + model.dimension)
    has_run = np.abs(maximum.raw[own]).max() > _RUNAWAY * _start(model, batches, pooled)[own].max()
    return bool(has_run and pooled.converged)


def _model(problem: Problem) -> NormalModel:
    family, options = problem.family, problem.options
    return NormalModel.of(family, problem.random.for_family(family), options.method)


@contextlib.contextmanager
def _with_progress(options: Options) -> Iterator[Settings]:
    """The settings for Newton's method, with a progress bar of its passes if one is wanted."""
    if not (is_watched() if options.progress is None else options.progress):
        yield options.settings
        return
    delay = 0.0 if options.progress else _PATIENCE
    with progress_bar(True, desc="Quadrature", unit=" passes", delay=delay) as bar:
        yield options.settings._replace(observe=bar.update)


def _with_effects(pooled: Fit, values: np.ndarray, effects: Any) -> np.ndarray:
    """A vector of the `pooled` fit, with entries for the effects' parameters."""
    return np.insert(values, pooled.width, effects)


def _start(model: NormalModel, batches: BatchedPanel, pooled: Fit) -> np.ndarray:
    family, local = model.family, batches.local
    if family.further_indices and pooled.converged:
        raw, deviation = restart_from(pooled.settled(), batches), 0.5
    elif family.rough_index(local[0].data.y) is not None or family.has_cuts:
        return starting_values(model.likelihood(model.first_rule), local)
    else:
        # The pooled curvature gives the scale of the index.
        rows = sum(batch.data.sum(batch.weights).sum() for batch in local)
        variance = rows * np.mean(np.diagonal(pooled.inverse)[: len(batches.basis)])
        raw, deviation = pooled.raw, 0.5 * np.sqrt(variance) if pooled.converged else 1.0
    own = deviation if model.covariance is None else model.covariance.raw_start(deviation)
    return _with_effects(pooled, raw, own)


def _fit_conjugate(problem: Problem, design: Design, batches: BatchedPanel) -> PanelResult:
    family, options = problem.family, problem.options
    density = conjugate_density(family, options.distribution)
    assert isinstance(density, Conjugate)
    maximum = fit_likelihood(ClosedForm(family, density), batches, options.settings)
    if (simpler := family.without_dispersion()) is not None:
        for name, own in simpler.conjugates().items():
            if heads_for(ClosedForm(simpler, own), maximum, batches):
                problem = problem.without_dispersion(simpler, distribution=name)
                return _fit_conjugate(problem, design, batches)
    pooled = fit_likelihood(Independent(density.pooled()), batches, ROUGH)
    if not maximum.converged and abs(pooled.value - maximum.value) < 1e-3:
        problem.notes.caution("The units show no variance of their own, so this is the pooled fit.")
        limit = dataclasses.replace(options, effects="pooled", distribution="normal")
        return fit_pooled(dataclasses.replace(problem, family=density.pooled(), options=limit))
    name = f"LR test against the pooled {density.pooled().name}"
    test = boundary_ratio(name, maximum, pooled, design)
    title = f"Random-effects {family.name} regression"
    facts = [("Random effect", options.distribution)]
    return finish(
        RandomEffectsResult, problem, design, batches, maximum, title, facts, _boundary_test=test
    )
