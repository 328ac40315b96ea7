"""The conditional fit of a data frame."""

from jaxpanel.engine.driver import fit_likelihood
from jaxpanel.engine.likelihood import ClosedForm
from jaxpanel.estimators.conditional.arrays import conditional_density
from jaxpanel.estimators.conditional.result import ConditionalResult
from jaxpanel.estimators.likelihood.finish import finish
from jaxpanel.estimators.likelihood.problem import Problem, heads_for


def fit_conditional(problem: Problem) -> ConditionalResult:
    family, options = problem.family, problem.options
    density, time = conditional_density(family, options.trend), None
    if options.trend:
        time = problem.sample.periods("trend=True")
        density = density.sized_for(problem.sample.units, time)
    likelihood = ClosedForm(family, density)
    design, batches = problem.prepare(likelihood, time)
    maximum = fit_likelihood(likelihood, batches, options.settings)
    if (simpler := family.without_dispersion()) is not None:
        limit = ClosedForm(simpler, conditional_density(simpler, options.trend))
        if heads_for(limit, maximum, batches):
            return fit_conditional(problem.without_dispersion(simpler))
    if density.caveat:
        problem.notes.caution(density.caveat)
    title = f"Conditional fixed-effects {family.name} regression"
    title += " with unit trends" * options.trend
    facts = [("Method", density.method)] * bool(density.method)
    return finish(ConditionalResult, problem, design, batches, maximum, title, facts)
