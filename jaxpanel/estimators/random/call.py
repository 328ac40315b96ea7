"""Random-effects fits: a normal effect for any family, or a conjugate one for counts."""

import dataclasses
from typing import Any

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import ROUGH, Settings, fit_likelihood, restart_from, solve
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import ClosedForm, Independent
from jaxpanel.engine.start import starting_values
from jaxpanel.errors import DataError
from jaxpanel.estimators.likelihood.finish import finish
from jaxpanel.estimators.likelihood.limits import limit_of
from jaxpanel.estimators.likelihood.problem import Problem, boundary_ratio, heads_for
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.pooled.call import fit_pooled
from jaxpanel.estimators.random.arrays import conjugate_density
from jaxpanel.estimators.random.em.call import by_mcem
from jaxpanel.estimators.random.likelihood import NormalEffect
from jaxpanel.estimators.random.refinement import (
    TOLERANCE,
    Integrated,
    Nodes,
    refine,
    with_count,
    with_rule,
)
from jaxpanel.estimators.random.result import RandomEffectsResult
from jaxpanel.families.base import Family
from jaxpanel.families.unit_density import Conjugate
from jaxpanel.numerics.quadrature import make_rule
from jaxpanel.numerics.status import Status

_TOKEN_RULE = Nodes("gauss-hermite", 20)


def fit_random(problem: Problem) -> PanelResult:
    design, batches = problem.prepare(Independent(problem.family))
    check_groups(problem, design)
    if problem.options.distribution == "normal":
        integrated = _at_any_limit(problem, design, batches, integrate(problem, batches))
        return finish_normal(RandomEffectsResult, problem, design, batches, integrated)
    return _fit_conjugate(problem, design, batches)


def _at_any_limit(
    problem: Problem, design: Design, batches: BatchedPanel, integrated: tuple[Integrated, Fit]
) -> tuple[Integrated, Fit]:
    """What `integrate` found, or the same for the plain family if that is as good."""
    plain = []

    def maximize(family: Family, batches: BatchedPanel) -> Fit:
        plain.append(integrate(dataclasses.replace(problem, family=family), batches)[0])
        return plain[0].maximum

    limit = limit_of(problem, design, batches, integrated[0].maximum, maximize)
    return integrated if limit is None else (plain[0]._replace(maximum=limit), integrated[1])


def check_groups(problem: Problem, design: Design) -> None:
    """Refuse a sample in which the effect's variance is not identified."""
    units, entity = design.units[design.used], problem.options.entity
    rows = np.bincount(units)
    if np.count_nonzero(rows) < 2:
        raise DataError(f"A random effect needs several units, but {entity!r} has only one.")
    trials = design.outcome.trials
    if rows.max() == 1 and not problem.family.counts and (trials is None or trials.max() == 1):
        raise DataError(
            f"Every unit of {entity!r} has one row, so its effect cannot be told from the error. "
            "Check entity=, or use effects='pooled'."
        )
    extremes = np.bincount(units, problem.family.extremes(design.outcome.y[design.used]))
    if np.array_equal(np.abs(extremes), rows):
        raise DataError(
            "The outcome never changes within a unit, so the effect's variance is infinite. "
            "Use effects='pooled', or one row for each unit."
        )


def integrate(problem: Problem, batches: BatchedPanel) -> tuple[Integrated, Fit]:
    """The maximum with a normal effect by quadrature, and the pooled maximum."""
    family, options = problem.family, problem.options
    pooled = fit_likelihood(Independent(family), batches, ROUGH)
    start, settings = _start(batches, pooled), options.settings
    if pooled.status == Status.DIVERGING:
        # What separates the rows does so under any effect, and no rule will cure it.
        likelihood = with_rule(family, batches, _TOKEN_RULE)
        maximum = solve(likelihood, batches, start, Settings(10, fallback=False))
        found = Integrated(maximum, _TOKEN_RULE, np.inf)
    elif isinstance(options.nodes, str):
        found = refine(family, batches, start, settings)
    else:
        found = with_count(family, batches, start, settings, Nodes("gauss-hermite", options.nodes))
    maximum, width = found.maximum, batches.basis.shape[1]
    if pooled.status == Status.DIVERGING:
        step = np.insert(pooled.step, width, 0.0)
        maximum = maximum.replace(status=pooled.status, step=step)
    elif pooled.converged and maximum.converged and pooled.value > maximum.value + TOLERANCE:
        # The likelihood can have a second, higher maximum at no effect.
        maximum = solve(maximum.likelihood, batches, np.insert(pooled.raw, width, 0.0), settings)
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
    (maximum, nodes, error), pooled = integrated
    if maximum.converged and not error < TOLERANCE:
        fix = "Treat the estimates as approximate."
        problem.notes.caution(
            f"The quadrature ({nodes}) is not accurate: another rule moves the log-likelihood or "
            f"the estimates by {error:.2g}. "
            + (fix if problem.options.nodes == "auto" else "Use nodes='auto'.")
        )
    facts = [("Random effect", "normal"), ("Integration", str(nodes))]
    if problem.options.method == "mcem":
        maximum, fields["_mcem"] = by_mcem(problem, batches, maximum, _start(batches, pooled))
    test = boundary_ratio("LR test of sigma_u = 0", maximum, pooled, design)
    title = fields.pop("title", f"Random-effects {problem.family.name} regression")
    fields |= {"_boundary_test": test, "_nodes": nodes}
    return finish(kind, problem, design, batches, maximum, title, facts, **fields)


def _start(batches: BatchedPanel, pooled: Fit) -> np.ndarray:
    family, width = pooled.likelihood.family, batches.basis.shape[1]
    local = batches.local
    if family.further_indices and pooled.converged:
        return np.insert(restart_from(pooled.settled(), batches), width, 0.5)
    if family.rough_index(local[0].data.y) is not None or family.has_cuts:
        return starting_values(NormalEffect(family, make_rule("gauss-hermite", 1)), local)
    # The pooled curvature gives the scale of the index.
    rows = sum(batch.data.sum(batch.weights).sum() for batch in local)
    variance = rows * np.mean(np.diagonal(pooled.inverse)[: len(batches.basis)])
    return np.insert(pooled.raw, width, 0.5 * np.sqrt(variance) if pooled.converged else 1.0)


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
