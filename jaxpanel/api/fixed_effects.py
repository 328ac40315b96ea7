"""Fixed-effects fits, and their bias corrections."""

import dataclasses

import numpy as np

from jaxpanel.api.estimation import Problem, finish, maximize_from_scratch
from jaxpanel.design.regression import Design
from jaxpanel.design.sample import role_key
from jaxpanel.errors import DataError, Notes, OptionError
from jaxpanel.families.unit import Outcomes
from jaxpanel.models.blocks import Blocks, Maximum, Settings, solve
from jaxpanel.models.fixed_effects.corrections import (
    JACKKNIVES,
    Jackknife,
    are_staggered,
    halves,
    lopsided,
)
from jaxpanel.models.fixed_effects.host import Corrector, Subsample
from jaxpanel.models.fixed_effects.likelihood import Concentrated, is_poisson
from jaxpanel.models.layout import Layout
from jaxpanel.numerics.status import Status
from jaxpanel.results.diagnosis import settle_boundaries
from jaxpanel.results.fixed_effects import Correction, FixedEffectsResult, Periods

_LARGE_SHARE = 0.3
_FEW_ROWS = 10
_FEW_ROWS_FOR_MARGINS = 12
_FEW_PERIODS_TO_JACKKNIFE = 20


def fit_fixed(problem: Problem) -> FixedEffectsResult:
    family, options, notes = problem.family, problem.options, problem.notes
    likelihood, method = Concentrated(family, bool(options.trend)), options.bias_correction
    if problem.fractional and options.trend and method in ("analytical", "iterated"):
        raise OptionError(
            f"With unit trends, bias_correction={method!r} relies on the Poisson variance, which "
            "means nothing for an outcome with fractions. Use bias_correction='jackknife'."
        )
    time = problem.sample.periods("trend=True") if options.trend else None
    periods = _periods(problem, likelihood.absorbs) if method in JACKKNIVES else None
    design, blocks = problem.prepare(likelihood, time)
    maximum = maximize_from_scratch(likelihood, blocks, options.settings)
    correction = refit = None
    if method is None:
        _note_bias(likelihood, notes)
    elif not maximum.converged:
        notes.append("There is no maximum to correct, so the estimates are uncorrected.")
    else:
        maximum = settle_boundaries(blocks, maximum, notes)
        settings = Settings(options.max_iterations, fallback=False)
        plan = _Plan(design, maximum, method, periods, settings)
        maximum, correction = plan.apply(blocks, maximum)
        refit = plan.refit
        _note_correction(design, blocks, maximum, correction, notes)
    title = f"Fixed-effects {family.name} regression" + " with unit trends" * likelihood.trend
    facts = [("Bias correction", "none" if correction is None else correction.method)]
    return finish(
        FixedEffectsResult,
        problem,
        design,
        blocks,
        maximum,
        title,
        facts,
        refit,
        _correction=correction,
    )


def _periods(problem: Problem, absorbs: int) -> Periods:
    method, sample = problem.options.bias_correction, problem.sample
    time = sample.periods(f"bias_correction={method!r}")
    distinct, first = np.unique(time, return_index=True)
    split = method == "split-panel"
    if len(distinct) < (least := 2 * (absorbs + 1) if split else absorbs + 2):
        raise DataError(
            f"bias_correction={method!r} needs {absorbs + 1} periods in each subsample, so {least} "
            f"in all, but {sample.roles.time!r} has {len(distinct)}. Use another correction, or "
            "effects='conditional'."
        )
    labels = sample.frame[role_key("time")].iloc[first].astype(str).tolist()
    periods = Periods(Jackknife(split, distinct, len(distinct)), time, labels)
    return _own_halves(problem, periods) if split else periods


def _own_halves(problem: Problem, calendar: Periods) -> Periods:
    """Each unit's own halves, if units enter or leave at very different dates; else `calendar`."""
    sample = problem.sample
    layout = Layout(sample.units, np.ones(len(sample), bool), calendar.time)
    parts = [Outcomes(None, slots.mask, calendar.time[slots.rows]) for slots in layout.slots]
    weights = np.bincount(sample.units, sample.weights) / np.bincount(sample.units)
    uneven = layout.by_unit([lopsided(data, calendar.jackknife) for data in parts])
    if not are_staggered(weights @ uneven, weights.sum()):
        return calendar
    problem.notes.append(
        "Units cover different periods, so the split panel halves each one's rows."
    )
    time = layout.by_row([halves(data) for data in parts])
    distinct = np.unique(time)
    labels = [("first half", "middle row", "second half")[int(j)] for j in distinct]
    return Periods(Jackknife(True, distinct, len(distinct)), time, labels)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """One correction, for the sample and for each of its bootstrap draws."""

    design: Design
    uncorrected: Maximum
    method: str
    periods: Periods | None
    settings: Settings

    def apply(self, blocks: Blocks, maximum: Maximum) -> tuple[Maximum, Correction]:
        corrector = Corrector(blocks, maximum, self.settings)
        with np.errstate(all="ignore"):
            mle, found = corrector.mle, corrector.analytical(self.method == "iterated")
            theta, status, thetas = found.theta, Status(int(found.status)), []
            if self.periods is not None:
                thetas, status = self._subsamples(corrector, self.periods), Status.CONVERGED
                theta = mle.free * self.periods.jackknife.combine(mle.theta, sum(thetas))
            corrected = corrector.moved_to(theta, found)
        if status == Status.NOT_FINITE or not np.isfinite(corrected.raw).all():
            other = "analytical" if self.method in JACKKNIVES else "jackknife"
            raise DataError(
                f"bias_correction={self.method!r} leads to parameters at which the model is not "
                f"defined or has no information, as it can when units have few rows. Try "
                f"bias_correction={other!r}, or effects='random' with mundlak=True."
            )
        correction = Correction(
            self.method,
            corrector.params(mle.theta),
            corrector.params(found.theta if found.status == Status.CONVERGED else mle.theta),
            self.periods,
            [corrector.params(theta) for theta in thetas],
        )
        return dataclasses.replace(corrected, status=status), correction

    def refit(self, blocks: Blocks) -> np.ndarray | None:
        """The corrected `raw` estimate of a bootstrap draw."""
        first = self.uncorrected
        start = Corrector(blocks, first, self.settings).restart
        maximum = solve(first.likelihood, blocks, start, self.settings, first.states)
        if not maximum.converged:
            return None
        try:
            corrected, _ = self.apply(blocks, maximum)
        except DataError:
            return None
        return corrected.raw if corrected.converged else None

    def _subsamples(self, corrector: Corrector, periods: Periods) -> list[np.ndarray]:
        thetas = []
        for j, part in enumerate(corrector.subsamples(periods.jackknife, periods.time)):
            if part.status != Status.CONVERGED:
                raise DataError(
                    f"The {self.method} correction failed in the subsample without "
                    f"{self.design.sample.roles.time} {periods.label(j)}: {self._why(part)}. Use "
                    "bias_correction='analytical'."
                )
            thetas.append(part.theta)
        return thetas

    def _why(self, part: Subsample) -> str:
        names = [name for name, lost in zip(self.design.names, part.lost, strict=True) if lost]
        return f"{', '.join(names)} cannot be estimated there" if names else part.status.message


def _note_bias(likelihood: Concentrated, notes: Notes) -> None:
    if not likelihood.consistent:
        notes.append(
            "Estimating the unit effects biases these estimates by a term of order 1/T. "
            "bias_correction='analytical' reduces it."
        )


def _note_correction(
    design: Design, blocks: Blocks, maximum: Maximum, correction: Correction, notes: Notes
) -> None:
    likelihood, method = maximum.likelihood, correction.method
    assert isinstance(likelihood, Concentrated)
    if likelihood.consistent:
        notes.append("Fixed-effects Poisson estimates have no incidental-parameter bias to remove.")
        return
    if is_poisson(likelihood.family) and method not in JACKKNIVES:
        notes.append("The correction assumes the Poisson variance; the jackknife does not.")
    rows = np.bincount(design.units[design.used])
    average, share = rows[rows > 0].mean(), _share(blocks, maximum, correction)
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


def _share(blocks: Blocks, maximum: Maximum, correction: Correction) -> float:
    """The largest correction as a share of its estimate, among estimates that are clearly not zero.

    The share of one that is close to zero is large by accident.
    """
    params, jacobian = blocks.coordinates(maximum.likelihood).natural(maximum.raw)
    before = correction.uncorrected
    clear = before**2 > 4 * np.diagonal(jacobian @ maximum.inverse @ jacobian.T)
    return float(np.max(np.abs(params[clear] / before[clear] - 1), initial=0.0))
