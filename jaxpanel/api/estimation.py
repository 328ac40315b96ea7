"""The steps that every likelihood fit shares, and the pooled and conditional fits."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxpanel.api.options import Options
from jaxpanel.design.dynamics import caution_lags
from jaxpanel.design.formula import split_formula
from jaxpanel.design.mundlak import with_means
from jaxpanel.design.outcome import Outcome, read_outcome, require_whole
from jaxpanel.design.regression import REGRESSORS, Design, prepare
from jaxpanel.design.sample import Sample, read_sample
from jaxpanel.errors import FormulaError, Notes
from jaxpanel.families import NegativeBinomial, Poisson
from jaxpanel.families.base import Family
from jaxpanel.families.unit import UnitDensity
from jaxpanel.models.blocks import ROUGH, Blocks, Maximum, Settings, expand, rehearse, solve
from jaxpanel.models.conditional import conditional_density
from jaxpanel.models.likelihood import ClosedForm, Independent, Likelihood
from jaxpanel.models.start import starting_values
from jaxpanel.results.covariance import Covariance, Refit
from jaxpanel.results.diagnosis import note_failure, settle_boundaries
from jaxpanel.results.hypothesis import HypothesisTest, boundary_test
from jaxpanel.results.labelling import labelled
from jaxpanel.results.panel import PanelResult
from jaxpanel.results.summary import Fact

Labelled = TypeVar("Labelled", bound=PanelResult)
_BOOTSTRAP_REPS = 200


@dataclasses.dataclass(frozen=True)
class Problem:
    """A family, the sample that it is fitted to, and the options. `notes` grows during the fit."""

    family: Family
    sample: Sample
    outcome: Outcome
    options: Options
    notes: Notes

    @property
    def fractional(self) -> bool:
        return self.outcome.fractional

    def prepare(
        self, likelihood: Likelihood, time: np.ndarray | None = None
    ) -> tuple[Design, Blocks]:
        design, blocks = prepare(
            self.sample,
            self.outcome,
            likelihood,
            self.notes,
            by_row=self.options.effects == "pooled",
            time=time,
            frequencies=self.options.frequencies,
        )
        if not design.by_row:
            kind = "corrected" if self.options.bias_correction else self.options.effects
            caution_lags(self.sample, self.outcome.y, design.used, kind, self.notes)
        return design, blocks

    def covariance(self) -> Covariance:
        options = self.options
        within = options.effects in ("conditional", "fixed") and isinstance(self.family, Poisson)
        kind = options.cov_type(options.effects == "pooled" or within, self.fractional)
        return Covariance(kind, options.reps or _BOOTSTRAP_REPS, options.seed)

    def as_poisson(self, reason: str, **changes: Any) -> "Problem":
        self.notes.caution(
            f"The counts show no overdispersion {reason}, so this is the Poisson fit."
        )
        options = dataclasses.replace(self.options, **changes)
        return dataclasses.replace(self, family=Poisson(), options=options)


def read_problem(family: Family, formula: str, data: Any, options: Options) -> Problem:
    notes, (left, right) = Notes(), split_formula(formula)
    sample = read_sample(data, left, {REGRESSORS: right}, options.roles, notes, options.frequencies)
    if not sample.terms[REGRESSORS].names:
        raise FormulaError("No regressor is left in the formula. For an intercept alone, write 1.")
    if options.mundlak:
        sample = with_means(sample, REGRESSORS, REGRESSORS)
    problem = Problem(family, sample, read_outcome(sample.outcome, family, notes), options, notes)
    if problem.fractional:
        if family.counts and (not isinstance(family, Poisson) or options.effects == "random"):
            require_whole(sample.outcome, problem.outcome.y)
        remark = f"{left} is not a whole number in every row, so this is a quasi-likelihood fit"
        if options.cov == "oim":
            notes.caution(f"{remark}, for which cov='oim' is not valid. Use cov='robust'.")
        else:
            notes.append(f"{remark} with robust errors.")
    return problem


def maximize_from_scratch(likelihood: Likelihood, blocks: Blocks, settings: Settings) -> Maximum:
    """`solve` from the family's own start, or from the best of a few guesses at its link."""
    on_host = blocks.on_host()
    starts = [starting_values(likelihood, on_host)]
    family = likelihood.family
    if family.support is None and family.rough_index(on_host[0].data.y) is None:
        links = (lambda y: y, lambda y: np.log(np.abs(y) + 0.5))
        starts += [starting_values(likelihood, on_host, link) for link in links]
        values = [expand(likelihood, blocks, start).value for start in starts]
        starts = [starts[int(np.argmax(np.nan_to_num(values, nan=-np.inf)))]]
    return solve(likelihood, blocks, rehearse(likelihood, blocks, starts[0]), settings)


def boundary_ratio(
    name: str, maximum: Maximum, null: Maximum, design: Design
) -> HypothesisTest | None:
    """The likelihood-ratio test that a variance is zero, where it is valid."""
    if not (maximum.converged and design.frequencies and np.isfinite(null.value)):
        return None
    statistic = 2 * (maximum.value - null.value)
    df = len(maximum.likelihood.ancillary) - len(null.likelihood.ancillary)
    # The null fit's last digits must not turn p = 1, on the boundary, into p = 0.5.
    return boundary_test(name, statistic if statistic > 1e-4 else 0.0, df)


def finish(
    kind: type[Labelled],
    problem: Problem,
    design: Design,
    blocks: Blocks,
    maximum: Maximum,
    title: str,
    facts: Sequence[Fact] = (),
    refit: Refit | None = None,
    **fields: Any,
) -> Labelled:
    """Diagnose the maximum, estimate its covariance, and label it as a result of class `kind`."""
    notes, settings = problem.notes, Settings(problem.options.max_iterations, fallback=False)
    note_failure(design, blocks, maximum, notes)
    maximum = settle_boundaries(blocks, maximum, notes)
    common = labelled(design, blocks, maximum, problem.covariance(), settings, notes, facts, refit)
    return kind(**{**common, "effects": problem.options.effects, "_title": title, **fields})


def fit_pooled(problem: Problem) -> PanelResult:
    family, settings = problem.family, problem.options.settings
    design, blocks = problem.prepare(Independent(family))
    maximum, test = maximize_from_scratch(Independent(family), blocks, settings), None
    if isinstance(family, NegativeBinomial):
        null = maximize_from_scratch(Independent(Poisson()), blocks, ROUGH)
        test = boundary_ratio("LR test of alpha = 0", maximum, null, design)
    title = f"Pooled {family.name} regression"
    return finish(PanelResult, problem, design, blocks, maximum, title, _boundary_test=test)


def fit_conditional(problem: Problem) -> PanelResult:
    family, options = problem.family, problem.options
    density, time = conditional_density(family, options.trend), None
    if options.trend:
        time = problem.sample.periods("trend=True")
        density = density.sized_for(problem.sample.units, time)
    likelihood = ClosedForm(family, density)
    design, blocks = problem.prepare(likelihood, time)
    maximum = maximize_from_scratch(likelihood, blocks, options.settings)
    if isinstance(family, NegativeBinomial):
        if poisson_is_the_limit(maximum, conditional_density(Poisson(), False), blocks):
            return fit_conditional(problem.as_poisson("within units"))
        problem.notes.caution(
            "The conditional negative binomial removes an effect on the dispersion, not on the "
            "mean, so it does not control for fixed traits. The conditional Poisson with clustered "
            "errors does."
        )
    title = (
        f"Conditional fixed-effects {family.name} regression" + " with unit trends" * options.trend
    )
    return finish(PanelResult, problem, design, blocks, maximum, title)


def poisson_is_the_limit(maximum: Maximum, density: UnitDensity, blocks: Blocks) -> bool:
    """Whether a negative binomial fit that found no maximum was heading for this Poisson model."""
    if maximum.converged:
        return False
    poisson = maximize_from_scratch(ClosedForm(Poisson(), density), blocks, ROUGH)
    return abs(poisson.value - maximum.value) < 1e-3
