"""Which corrections apply to which effects, and when their results need care."""

import itertools

import numpy as np

from jaxpanel.data.absorbed import Absorbed, AbsorbedTerm
from jaxpanel.data.design import Design
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.fit import Fit
from jaxpanel.errors import Notes, OptionError
from jaxpanel.estimators.fixed.corrections import JACKKNIVES, check_correctable
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.record import Correction
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.families.base import Family

_LARGE_SHARE = 0.3
_FEW_ROWS = 10
_FEW_ROWS_FOR_MARGINS = 12
_FEW_PERIODS_TO_JACKKNIFE = 20


def is_unbiased(design: Design, family: Family) -> bool:
    """Whether estimating the effects leaves no leading bias, as in a static Poisson model."""
    exact = family.has_exact_fixed_effects() and not _has_slopes(design.absorbed)
    return exact and not design.is_dynamic and (design.frequencies or design.evenly_weighted)


def has_unbiased_slopes(design: Design, family: Family) -> bool:
    """Whether the model is linear and static, so that the effects bias only its variance."""
    return family.is_least_squares() and not design.is_dynamic


def check_options(problem: Problem) -> None:
    method, absorbed = problem.options.bias_correction, problem.absorbed
    check_correctable(problem.family, method)
    if absorbed.is_crossed and problem.options.optimizer is not None:
        raise OptionError("Several absorbed effects need Newton's method. Leave out optimizer=.")
    if method in JACKKNIVES:
        _check_jackknife(problem)
    if method not in ("analytical", "iterated"):
        return
    if problem.outcome.fractional and problem.family.counts and _has_slopes(absorbed):
        raise OptionError(
            f"With unit trends, bias_correction={method!r} relies on the Poisson variance, which "
            "means nothing for an outcome with fractions. Use bias_correction='jackknife'."
        )
    for first, second in itertools.combinations(absorbed.terms, 2):
        if _has_levels(first, second.levels):
            raise OptionError(
                f"The correction allows a level one slope, but {first.spec.label} and "
                f"{second.spec.label} give it two. Leave out one of them, or bias_correction."
            )


def _check_jackknife(problem: Problem) -> None:
    method, sample, terms = problem.options.bias_correction, problem.sample, problem.absorbed.terms
    if sample.roles.entity is None:
        raise OptionError(f"bias_correction={method!r} needs entity= and time=.")
    periods = np.unique(sample.periods(f"bias_correction={method!r}"), return_inverse=True)[1]
    by_unit = [term for term in terms if _has_levels(term, sample.units)]
    plain = not _has_slopes(problem.absorbed)
    two_way = len(terms) == 2 and plain and any(_has_levels(term, periods) for term in terms)
    if not by_unit or not (len(terms) == 1 or (two_way and method == "split-panel")):
        also = ", alone or with the periods'" if method == "split-panel" else ""
        raise OptionError(
            f"bias_correction={method!r} is for the entity's effects{also}, not for "
            f"{' + '.join(term.spec.label for term in terms)}. Use bias_correction='analytical'."
        )


def _has_slopes(absorbed: Absorbed) -> bool:
    return any(term.slope is not None for term in absorbed.terms)


def _has_levels(term: AbsorbedTerm, levels: np.ndarray) -> bool:
    return nested(term.levels, levels) and nested(levels, term.levels)


def note_bias(design: Design, family: Family, cov: str, notes: Notes) -> None:
    if family.has_exact_fixed_effects() and not _has_slopes(design.absorbed):
        return
    if family.dispersion_name is not None:
        _note_degrees_of_freedom(design, family.dispersion_name, cov, notes)
    if has_unbiased_slopes(design, family):
        return
    several = design.absorbed.is_crossed
    what, order = (
        ("effects", "one over the rows in a level") if several else ("unit effects", "1/T")
    )
    notes.append(
        f"Estimating the {what} biases these estimates by a term of order {order}. "
        f"bias_correction={'split-panel' if family.is_quasi else 'analytical'!r} reduces it."
    )


def _note_degrees_of_freedom(design: Design, name: str, cov: str, notes: Notes) -> None:
    used, taken = design.used, 0.0
    for term, repeats in zip(design.absorbed.terms, design.repeats, strict=True):
        rows = np.count_nonzero(used) if repeats is None else repeats[used].sum()
        taken += term.grouping.width * np.count_nonzero(np.bincount(term.levels[used])) / rows
    if (share := 1 - max(1 - taken, 0.0) ** 0.5) < 0.01:
        return
    remark = (
        f"{name} makes no allowance for the effects, so the error's spread is about {share:.0%}"
    )
    if cov in ("oim", "hetero"):
        notes.caution(f"{remark} too small, and so are the standard errors. Use cov='cluster'.")
    else:
        notes.append(f"{remark} too small.")


def note_correction(
    design: Design, panel: AbsorbedPanel, maximum: Fit, correction: Correction, notes: Notes
) -> None:
    family, method, terms = maximum.likelihood.family, correction.method, design.absorbed.terms
    if panel.pairs is not None and not panel.pairs.distance.any():
        notes.caution(
            f"No unit has two rows within {correction.bandwidth} of each other in time, so the "
            "correction allows for no lag. Raise bandwidth to the gap between waves."
        )
    if family.has_exact_fixed_effects() and len(terms) > 2:
        notes.caution(
            "With three terms and few periods, Poisson estimates have a further bias that this "
            "correction leaves (Weidner and Zylkin 2021)."
        )
    if is_unbiased(design, family) and not correction.bandwidth:
        if len(terms) < 3:
            notes.append(
                "Fixed-effects Poisson estimates have no incidental-parameter bias to remove."
            )
        return
    if has_unbiased_slopes(design, family):
        notes.append("The slopes of a linear model have no bias to remove; sigma_e has.")
    if family.has_exact_fixed_effects() and method not in JACKKNIVES:
        notes.append("The correction assumes the Poisson variance; the jackknife does not.")
    sizes = [np.bincount(term.levels[design.used]) for term in terms]
    average, place = min((rows[rows > 0].mean(), j) for j, rows in enumerate(sizes))
    levels = f"levels of {terms[place].spec.label}" if design.sample.roles.absorbed else "units"
    # A lag's coefficient is expected to move far.
    share = 0.0 if correction.bandwidth else _share(maximum, correction.uncorrected)
    doubts = [
        *[f"it is {share:.0%} of the uncorrected estimate"] * (share > _LARGE_SHARE),
        *[f"the {levels} used average only {average:.1f} rows"] * bool(average < _FEW_ROWS),
    ]
    if doubts:
        others = ["bias_correction='iterated'"] * (method != "iterated" and not family.is_quasi)
        if family.support is not None and len(family.support) == 2 and not correction.bandwidth:
            others += ["the conditional logit (effects='conditional')"] * (len(terms) == 1)
        pooled = "pooled" if family.is_quasi else "random"
        advice = " or ".join(others) or f"effects={pooled!r} with mundlak=True"
        notes.caution(
            f"The bias correction may be inaccurate: {', and '.join(doubts)}. Compare {advice}."
        )
    if (lonely := _share_alone(design)) > 0.5:
        notes.caution(
            f"The bias correction needs well-connected effects, but {lonely:.0%} of the levels of "
            f"{terms[0].spec.label} meet only one level of another term."
        )
    if method == "analytical" and average <= _FEW_ROWS_FOR_MARGINS and family.support:
        notes.append(
            "With so few rows, margins() is more accurate under bias_correction='iterated'."
        )
    if correction.periods is not None and average < _FEW_PERIODS_TO_JACKKNIFE:
        remark = f"With {average:.3g} periods a jackknife tends to overcorrect"
        other = (
            f"below {_FEW_PERIODS_TO_JACKKNIFE}, prefer bias_correction='analytical' or 'iterated'"
        )
        notes.caution(f"{remark}." if family.is_quasi else f"{remark}; {other}.")


def _share_alone(design: Design) -> float:
    """The largest share of units that never leave one level of a crossed term with no slope."""
    units, *crossed = design.absorbed.absorber.take(design.used).groupings
    present, shares = units.sum(np.ones(len(units.levels))) > 0, [0.0]
    for own in (own for own in crossed if own.slope is None):
        last = np.zeros(units.size, int)
        last[units.levels] = own.levels
        shares.append(np.mean(units.sum(1.0 * (units.spread(last) != own.levels))[present] == 0))
    return float(max(shares))


def _share(fit: Fit, before: np.ndarray) -> float:
    """The largest correction as a share of its estimate, among estimates that are clearly not zero.

    The share of one that is close to zero is large by accident.
    """
    clear = before**2 > 4 * np.diagonal(fit.cov)
    return float(np.max(np.abs(fit.params[clear] / before[clear] - 1), initial=0.0))
