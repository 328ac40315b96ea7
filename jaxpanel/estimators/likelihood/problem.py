"""A family, a sample and options: the steps from a call to the batches that it fits."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpanel.data.absorbed import Absorbed
from jaxpanel.data.design import REGRESSORS, Design
from jaxpanel.data.dynamics import caution_lags, has_lagged_outcome
from jaxpanel.data.formulas.parsing import split_formula
from jaxpanel.data.indices import further_parts, with_indices
from jaxpanel.data.levels import read_levels, without_empty_levels
from jaxpanel.data.mundlak import with_means
from jaxpanel.data.outcome import Outcome, read_outcome, read_trials, require_whole
from jaxpanel.data.random_effects import random_parts, with_random_terms
from jaxpanel.data.sample import Sample, read_sample
from jaxpanel.data.settle import settle_design
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import ROUGH, Settings, fit_likelihood
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.errors import FormulaError, Notes, OptionError
from jaxpanel.estimators.likelihood.covariance import Covariance
from jaxpanel.estimators.likelihood.options import Options
from jaxpanel.families.base import Family
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.families.requirements import check_usable
from jaxpanel.inference.hypothesis import HypothesisTest, boundary_test

_BOOTSTRAP_REPS = 200
Fitted = TypeVar("Fitted")


class FewerLevels(Exception):
    """A level of the outcome occurs only in dropped rows. The argument is the problem without it.

    Which rows are dropped depends on the likelihood, and that on the levels, so the fit restarts.
    """


@dataclasses.dataclass(frozen=True)
class Problem:
    """A family, the sample that it is fitted to, and the options. `notes` grows during the fit.

    `random` has the formula's random effects, or else the entity's intercept.
    """

    family: Family
    sample: Sample
    outcome: Outcome
    options: Options
    notes: Notes
    random: RandomTerms = dataclasses.field(default_factory=RandomTerms)

    def prepare(
        self, likelihood: Likelihood, time: np.ndarray | None = None
    ) -> tuple[Design, BatchedPanel]:
        design, build = self.select(likelihood, time)
        return design, build()

    def select(
        self, likelihood: Likelihood, time: np.ndarray | None = None
    ) -> tuple[Design, Callable[[], BatchedPanel]]:
        """The rows and columns to fit, and a function that builds their batches."""
        sample, options, effects = self.sample, self.options, likelihood.effects
        # Only a bootstrap draw has rows of no weight.
        rows, columns = sample.weights > 0, np.ones(sample.matrices[REGRESSORS].shape[1], bool)
        by_row, frequencies = options.effects == "pooled", options.frequencies
        design = Design(sample, rows, frequencies, self.outcome, by_row, effects, time, columns)
        further, centred = self.family.further_indices, likelihood.is_centred
        design = dataclasses.replace(design, further=further, centred=centred)
        noted = len(self.notes)
        if effects.absorbed:
            estimated = options.effects == "fixed"
            design = dataclasses.replace(design, absorbed=self.absorbed, estimated=estimated)
        design, build = settle_design(design, likelihood, self.notes)
        if (family := self.family.as_polytomous()) is not None and not design.used.all():
            notes, name = Notes(self.notes[:noted]), sample.outcome.name
            fewer, outcome = without_empty_levels(name, family, self.outcome, design.used, notes)
            if fewer.levels != family.levels:
                raise FewerLevels(
                    dataclasses.replace(self, family=fewer, outcome=outcome, notes=notes)
                )
        return dataclasses.replace(design, is_dynamic=self._caution_lags(design)), build

    def _caution_lags(self, design: Design) -> bool:
        """Whether the model is dynamic, with a caution if this estimator does not allow for it."""
        options, splits = self.options, self.options.bias_correction == "split-panel"
        is_pooled = options.effects == "pooled" or options.working == "independent"
        if is_pooled and self.family.instead_of("random"):
            return has_lagged_outcome(self.sample)  # there is no remedy to name
        units = design.units if options.entity is None else self.sample.units
        if options.absorbed and not any(nested(t.levels, units) for t in self.absorbed.terms):
            kind = "pooled"  # no effect is the entity's own
        elif is_pooled:
            kind = "pooled"
        elif splits or self.bandwidth:
            kind = "dynamic"
        else:
            kind = "corrected" if options.bias_correction else options.effects
        reach = 0 if splits else self.bandwidth
        return caution_lags(
            self.sample, self.outcome.y, design.used, kind, self.notes, units, reach
        )

    @functools.cached_property
    def absorbed(self) -> Absorbed:
        """The formula's effects, or else the entity's."""
        if self.options.absorbed:
            return Absorbed.of(self.sample, self.options.absorbed, self.notes)
        if self.options.trend:
            self.sample.periods("trend=True")
        return Absorbed.of_units(self.sample, self.options.trend)

    @property
    def bandwidth(self) -> int:
        """The lags that the analytical correction allows for. The split panel uses them too."""
        if self.options.bias_correction in (None, "jackknife"):
            return 0
        given = self.options.bandwidth
        return int(has_lagged_outcome(self.sample)) if given is None else given

    @property
    def is_quasi(self) -> bool:
        density = self.family.conditional(False) if self.options.effects == "conditional" else None
        return self.family.is_quasi or (density is not None and density.is_quasi)

    def covariance(self) -> Covariance:
        options = self.options
        # A count model that is consistent without its variance does not rely on it by default.
        quasi = self.family.counts and self.family.takes_fractions()
        clustered = options.effects in ("pooled", "averaged") or (
            options.effects != "random" and quasi
        )
        kind = options.cov_type(
            clustered or self.is_quasi, self.outcome.fractional or self.is_quasi
        )
        settings = Settings(options.max_iterations, fallback=False)
        return Covariance(kind, options.reps or _BOOTSTRAP_REPS, options.seed, settings)

    def without_dispersion(self, family: Family, **changes: Any) -> "Problem":
        """The problem for the simpler `family` that a fit ran to, with a caution that says so."""
        self.notes.caution(
            f"The counts show no overdispersion within units, so this is the {family.name} fit."
        )
        options = dataclasses.replace(self.options, **changes)
        return dataclasses.replace(self, family=family, options=options)


def read_problem(
    family: Family, formula: str, data: Any, options: Options, indices: Any = None
) -> Problem:
    """`indices` has the right-hand side of each of the family's further indices."""
    problem = read_terms(family, formula, data, options, indices, {})
    if options.mundlak:
        problem = dataclasses.replace(
            problem, sample=with_means(problem.sample, REGRESSORS, REGRESSORS)
        )
    return with_all_indices(problem)


def with_all_indices(problem: Problem) -> Problem:
    """The problem whose regressors are those of all the family's indices, side by side."""
    if not any(problem.family.index_names):
        return problem
    return dataclasses.replace(
        problem, sample=with_indices(problem.sample, REGRESSORS, problem.family)
    )


def with_levels_left(fitter: Callable[[Problem], Fitted], problem: Problem) -> Fitted:
    """`fitter(problem)`, started again after each `FewerLevels`."""
    while True:
        try:
            return fitter(problem)
        except FewerLevels as fewer:
            (problem,) = fewer.args


def read_terms(
    family: Family, formula: str, data: Any, options: Options, indices: Any, more: dict[str, str]
) -> Problem:
    """The problem whose sample has a separate part for each index, and for each of `more`."""
    notes, (left, right), roles = Notes(), split_formula(formula), options.roles
    parts = {REGRESSORS: right, **further_parts(family, {} if indices is None else indices)}
    parts |= random_parts(options.bars) | more
    sample = read_sample(data, left, parts, roles, notes, options.frequencies)
    sample, random = with_random_terms(sample, options.bars)
    if (unsized := family.as_polytomous()) is not None:
        family, outcome = read_levels(sample, unsized, notes)
        check_usable(family)
    else:
        outcome = read_outcome(sample.outcome, family, notes, read_trials(sample))
    if family.has_cuts and "Intercept" not in sample.terms[REGRESSORS].names:
        # Factors are coded as if the intercept that the cuts replace were there.
        return read_terms(family, f"{left} ~ {right} + 1", data, options, indices, more)
    if not sample.terms[REGRESSORS].names:
        raise FormulaError("No regressor is left in the formula. For an intercept alone, write 1.")
    problem = Problem(family, sample, outcome, options, notes, random)
    if problem.is_quasi and options.cov == "oim" and options.effects == "averaged":
        notes.caution("cov='oim' assumes that a share has the variance of a 0 or 1. Leave it out.")
    elif problem.is_quasi and options.cov == "oim":
        raise OptionError(
            f"This {family.name} fit is a quasi-likelihood, for which cov='oim' is not valid. "
            "Leave it out, for robust standard errors."
        )
    if problem.outcome.fractional:
        if family.counts and (not family.takes_fractions() or options.effects == "random"):
            require_whole(sample.outcome, problem.outcome.y)
        remark = f"{left} is not a whole number in every row, so this is a quasi-likelihood fit"
        if options.cov == "oim":
            notes.caution(f"{remark}, for which cov='oim' is not valid. Use cov='robust'.")
        else:
            notes.append(f"{remark} with robust standard errors.")
    return problem


def boundary_ratio(name: str, maximum: Fit, null: Fit, design: Design) -> HypothesisTest | None:
    """The likelihood-ratio test that a variance is zero, where it is valid."""
    if not (maximum.converged and design.frequencies and np.isfinite(null.value)):
        return None
    df = len(maximum.raw) - len(null.raw)
    variances = df if maximum.likelihood.effects.covariance else 1
    return boundary_test(name, 2 * (maximum.value - null.value), df, variances)


def heads_for(limit: Likelihood, maximum: Fit, batches: BatchedPanel) -> bool:
    """Whether a fit that found no maximum was on its way to this simpler model."""
    if maximum.converged:
        return False
    return abs(fit_likelihood(limit, batches, ROUGH).value - maximum.value) < 1e-3
