"""Logit and probit with coefficients that are smooth functions of an index, and a random effect."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxpanel.data.columns import adds_rank, note_collinear
from jaxpanel.data.design import REGRESSORS, Design
from jaxpanel.data.formulas.parsing import as_term, split_formula
from jaxpanel.data.frame import as_frame, column_names
from jaxpanel.data.mundlak import with_means
from jaxpanel.data.outcome import read_outcome
from jaxpanel.data.random_effects import check_groups
from jaxpanel.data.sample import Sample, read_sample
from jaxpanel.engine.likelihood import Independent
from jaxpanel.errors import (
    DataError,
    FormulaError,
    Notes,
    OptionError,
    check_choice,
    check_flags,
    listing,
)
from jaxpanel.estimators.likelihood.options import NormalEffectOptions, Options, spelled_out
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.estimators.random.call import finish_normal
from jaxpanel.estimators.varying import design as curves
from jaxpanel.estimators.varying.design import INDEX, VARYING, Splines
from jaxpanel.estimators.varying.knot_search import USABLE, CurveFit, KnotSearch, has_wild_curves
from jaxpanel.estimators.varying.knots import MAX_KNOTS, PLACEMENTS, check_size, read_bounds
from jaxpanel.estimators.varying.placement import Placer, Wish, Wishes, read_wishes
from jaxpanel.estimators.varying.result import VaryingCoefficientResult
from jaxpanel.families import Logit, Probit
from jaxpanel.numerics.status import Status

_LINKS = {"logit": Logit(), "probit": Probit()}
# The part of a sample whose unit means Mundlak's device adds.
_LINEAR = "linear"


@spelled_out(NormalEffectOptions)
def varying_coefficient(
    formula: str,
    data: Any,
    *,
    index: str,
    varying: str | Sequence[str] = (),
    link: Literal["logit", "probit"] = "logit",
    degree: int = 2,
    knots: Wish | Mapping[str, Wish] = "bic",
    max_knots: int | None = None,
    per_curve: bool = False,
    placement: Literal["quantile", "uniform"] = "quantile",
    bounds: Sequence[float] | None = None,
    **options: Unpack[NormalEffectOptions],
) -> VaryingCoefficientResult:
    """Fit P(y = 1 | v) = F(a₀(u) + Σ z·a(u) + x'b + sigma_u·v), after Sun (2015).

    The curves a are B-splines in the index u, and v is a standard normal effect of the `entity`.
    `jaxpanel.fit` describes the options that are not listed here.

    Parameters
    ----------
    formula : str
        The outcome and the regressors x whose slopes are constant; "y ~ 1" if there are none.
    data : DataFrame
    index : str
        A column, or a term such as "np.log(income)".
    varying : str or list of str
        The columns or terms z. A factor gets a curve for each level after its first. The
        intercept always varies, as the curve "Intercept".
    link : {"logit", "probit"}
        The distribution function F.
    degree : int
        The degree of the splines.
    knots : {"bic", "aic", "gcv"}, int, list or dict
        A criterion that chooses the number of interior knots, that number, their positions, or
        any of these by curve. A curve that a dict leaves out has its number chosen.
    max_knots : int
        The most knots that a criterion considers, 5 by default.
    per_curve : bool
        Choose a number for each curve, not one for all.
    placement : {"quantile", "uniform"}
        Put a number of knots at quantiles of the index, or space them evenly between the bounds.
    bounds : (low, high), optional
        Where the curves are defined; by default, the range of the index.

    Returns
    -------
    VaryingCoefficientResult

    Examples
    --------
    >>> df = jp.datasets.load("wagepan")
    >>> fit = jp.varying_coefficient(
    ...     "union ~ black", df, entity="nr", index="exper", varying=["married"], knots=0
    ... )
    >>> fit.curve("married", at=[3, 9])["estimate"].round(2).tolist()
    [0.05, 0.49]
    >>> fit.shape_test("married").df
    2
    """
    check_choice("link", link, tuple(_LINKS))
    check_choice("placement", placement, PLACEMENTS)
    check_size("degree", degree)
    check_flags(per_curve=per_curve)
    if options.get("entity") is None:
        raise OptionError("The random effect needs entity=, the column that identifies the groups.")
    chosen = Options.of(options, NormalEffectOptions, effects="random")
    problem = _read_problem(formula, data, index, varying, link, read_bounds(bounds), chosen)
    wishes = read_wishes(knots, problem.sample.terms[VARYING].names)
    _check_search(wishes, max_knots, per_curve, placement)

    # The rows, and the perfect predictors, are settled once, so that all candidates compare.
    base = problem.select(Independent(problem.family))[0]
    check_groups(base, problem.family)
    _check_identified(base, "Leave it out of varying=.")
    placer = Placer.of(base, degree, placement)
    choice = _choose(problem, base, placer, wishes, max_knots, per_curve)
    _check_identified(choice.design, "Use fewer knots, a lower degree or placement='quantile'.")
    _note_dropped(base, choice.design, problem.notes)
    design, batches, integrated = choice.fit or CurveFit.of(problem, choice.design)
    fields = {"_in_advance": choice.in_advance, "_search": choice.table}
    fields["title"] = f"Varying-coefficient random-effects {link} regression"
    fields["_covariance"] = problem.covariance()
    fit = finish_normal(VaryingCoefficientResult, problem, design, batches, integrated, **fields)
    assert isinstance(fit, VaryingCoefficientResult)
    return _with_advice(fit, problem.notes)


def _read_problem(
    formula: str,
    data: Any,
    index: str,
    varying: str | Sequence[str],
    link: str,
    bounds: tuple[float, float] | None,
    options: Options,
) -> Problem:
    (left, right), frame, notes = split_formula(formula), as_frame(data), Notes()
    names = varying if isinstance(varying, list | tuple | pd.Index | np.ndarray) else [varying]
    u = _term("index", index, frame)
    z = " + ".join(["1", *(_term("varying", name, frame) for name in names)])
    parts = {REGRESSORS: right, INDEX: f"0 + {u}", VARYING: z}
    if options.mundlak:
        parts[_LINEAR] = f"{u} + {z} + {right}"
    sample = read_sample(frame, left, parts, options.roles, notes, options.frequencies)
    _check_parts(sample, index)
    values = sample.matrices[INDEX]
    sample = curves.with_constant_curves(
        sample, bounds or (float(values.min()), float(values.max()))
    )
    if options.mundlak:
        sample = with_means(sample, REGRESSORS, _LINEAR)
    family = _LINKS[link]
    return Problem(family, sample, read_outcome(sample.outcome, family, notes), options, notes)


def _term(option: str, name: Any, frame: pd.DataFrame) -> str:
    if not isinstance(name, str) or not name.strip():
        raise OptionError(f"{option} takes the names of columns, not a {type(name).__name__}.")
    return as_term(name, column_names(frame))


def _check_parts(sample: Sample, index: str) -> None:
    if any("Intercept" not in sample.terms[part].names[:1] for part in (REGRESSORS, VARYING)):
        raise FormulaError("The intercept is a curve in this model, so it cannot be removed.")
    terms, u = sample.terms[INDEX], sample.matrices[INDEX]
    if u.shape[1] != 1 or any(variable.is_factor for variable in terms.variables.values()):
        raise DataError(f"The index must be one number, but {index} gives {listing(terms.names)}.")
    if np.ptp(u) == 0:
        raise DataError(f"The index {index} does not vary: it is {u[0, 0]:g} in every row used.")
    if not (kept := adds_rank(sample.matrices[VARYING].T)).all():
        raise DataError(
            f"{sample.terms[VARYING].names[int(kept.argmin())]} is constant, or collinear with "
            "the varying columns before it, so its curve is not identified. Leave it out of "
            "varying=."
        )


def _check_search(wishes: Wishes, max_knots: int | None, per_curve: bool, placement: str) -> None:
    if max_knots is not None:
        check_size("max_knots", max_knots)
    if wishes.open:
        return
    if max_knots is not None or per_curve:
        option = "per_curve" if per_curve else "max_knots"
        raise OptionError(f"{option} shapes a search. Leave it out, or pass knots='bic'.")
    if placement != "quantile" and not any(isinstance(w, int) for w in wishes.given.values()):
        raise OptionError("The knots' positions are given, so leave out placement.")


class _Choice(NamedTuple):
    """The design to fit, the splines for shape tests, and a search's candidates and best fit."""

    design: Design
    in_advance: Splines
    table: pd.DataFrame | None = None
    fit: CurveFit | None = None


def _choose(
    problem: Problem,
    base: Design,
    placer: Placer,
    wishes: Wishes,
    max_knots: int | None,
    per_curve: bool,
) -> _Choice:
    notes, names = problem.notes, list(curves.curve_terms(base).splines)
    given = {name: placer.spline(wish, notes) for name, wish in wishes.given.items()}
    if not wishes.open:
        splines = {name: given[name] for name in names}
        return _Choice(curves.with_splines(base, splines), splines)

    most, count = MAX_KNOTS if max_knots is None else max_knots, len(wishes.open)
    ladder = [placer.spline(knots) for knots in range(most + 1)]
    widest = sum(s.size for s in given.values()) + count * max(s.size for s in ladder)
    base = dataclasses.replace(base, width=widest + int(base.kept.sum()) - len(names))
    search = KnotSearch(problem, base, given, wishes.open, ladder, wishes.criterion)
    best = search.best(per_curve)
    for knots in set(best):
        placer.spline(knots, notes)
    if failed := sum(candidate.status != USABLE for candidate in search.tried.values()):
        notes.append(f"The knot search left out {failed} of {len(search.tried)} fits that failed.")
    if most > 0 and most in best:
        notes.append(f"The search chose the most knots that it tried, {most}; see max_knots.")
    one = (min(most, 1),) * count
    in_advance = search.splines(one if search.tried[one].status == USABLE else (0,) * count)
    fit = search.leaders.get(best)
    design = curves.with_splines(base, search.splines(best)) if fit is None else fit.design
    return _Choice(design, in_advance, search.table(), fit)


def _check_identified(design: Design, fix: str) -> None:
    if lost := curves.unidentified(design):
        raise DataError(
            f"The data do not identify {listing(lost)}: too few rows bear on it, or it is "
            f"collinear with earlier columns. {fix}"
        )


def _note_dropped(base: Design, design: Design, notes: Notes) -> None:
    slopes = base.names[curves.curve_terms(base).width :]
    lost = [name for name in slopes if name not in design.names]
    note_collinear(lost, notes, "the curves and earlier columns")


def _with_advice(fit: VaryingCoefficientResult, notes: Notes) -> VaryingCoefficientResult:
    fix = "Use fewer knots or a lower degree."
    if fit._fit.status in (Status.DIVERGING, Status.SINGULAR):
        notes.append(f"A curve diverges where its rows all have one outcome. {fix}")
    elif fit.converged and has_wild_curves(fit._design, fit._fit):
        notes.caution(f"The data say almost nothing about part of a curve. {fix}")
    return dataclasses.replace(fit, notes=tuple(notes))
