"""Tests that compare two fits."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from jaxpanel.data.design import RANDOM, REGRESSORS, Design
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Sample
from jaxpanel.data.used_rows import nested
from jaxpanel.errors import DataError, Notes, OptionError, strict
from jaxpanel.estimators.iv.diagnostics import endogeneity_test
from jaxpanel.estimators.iv.result import IVResult
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.families.parameters import Declared, entries
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.inference.hypothesis import HypothesisTest, boundary_test, chi2_test, quadratic_form
from jaxpanel.inference.result import Result
from jaxpanel.numerics.backend import group_sums
from jaxpanel.numerics.linalg import vanishes
from jaxpanel.numerics.projection import Projection, rounding_size

Keys = tuple[np.ndarray, np.ndarray]
_SAME_INDEX = "If the fits share few columns, give their rows the same order or the same index."


@strict
def hausman(
    consistent: PanelResult | IVResult, efficient: PanelResult | IVResult
) -> HypothesisTest:
    """Hausman's test that the regressors are unrelated to the unit effects, or to the error.

    It compares the slopes that a conditional (or corrected fixed-effects) fit shares with a
    random-effects or pooled fit. The second must be efficient under the null, so the test uses
    observed-information covariances; `mundlak_test` is the alternative that allows clustering.

    Given a 2SLS fit of `jp.iv` and then the same model without instruments, it is the
    Durbin-Wu-Hausman test, which is classical, robust or clustered as the first fit is.

    >>> df = jp.datasets.load("wagepan")
    >>> within = jp.logit("union ~ lwage + married", df, entity="nr", effects="conditional")
    >>> random = jp.logit("union ~ lwage + married", df, entity="nr", effects="random")
    >>> jp.hausman(within, random).df
    2
    """
    if isinstance(consistent, IVResult) or isinstance(efficient, IVResult):
        return _durbin_wu_hausman(consistent, efficient)
    _check_comparable("Hausman's test", consistent, efficient)
    within = ("conditional", "fixed")
    if consistent.effects not in within or efficient.effects in within:
        raise OptionError(
            "hausman takes a conditional or fixed-effects fit first, and a random-effects or "
            f"pooled fit second; got {consistent.effects} and {efficient.effects}."
        )
    if consistent.family != efficient.family:
        raise OptionError(
            f"The slopes of a {consistent.family.name} and a {efficient.family.name} model are not "
            "comparable. Fit the same family twice."
        )
    first, second = (_rows_of(fit, used=False) for fit in (consistent, efficient))
    keys = _row_keys("Hausman's test", first, second)
    if not np.allclose(_paired(first.offset, keys), second.offset):
        raise OptionError("Hausman's test needs the same offset or exposure in both fits.")
    notes = Notes()
    consistent._check_consistent(notes)
    notes.append("The test uses the oim covariances, as it assumes the second fit to be efficient.")
    shared = set(efficient._coefficients.regressors)
    names = [name for name in consistent._coefficients.slopes if name in shared]
    if not names:
        raise OptionError("The two fits have no slope in common.")
    wide, narrow = (
        fit._information_cov.loc[names, names].to_numpy() for fit in (consistent, efficient)
    )
    gap = (consistent.params[names] - efficient.params[names]).to_numpy()
    statistic, rank, definite = quadratic_form(gap, wide - narrow, np.sqrt(np.diagonal(wide)))
    if not definite:
        notes.caution(
            "The difference of the covariances is not positive semi-definite, so the statistic may "
            "not be chi-squared. Use the Mundlak test."
        )
    return chi2_test("Hausman test", statistic, rank, notes)


def _durbin_wu_hausman(instrumented: Result, plain: Result) -> HypothesisTest:
    if not (isinstance(instrumented, IVResult) and isinstance(plain, IVResult)):
        raise OptionError("hausman compares a fit of jp.iv only with another fit of jp.iv.")
    if {instrumented.method, plain.method} != {"2sls"}:
        raise OptionError(
            "The Durbin-Wu-Hausman test holds only for least squares. Fit both models with "
            "method='2sls', or pass the least_squares of a robust fit."
        )
    first, second = instrumented._design, plain._design
    if second.endogenous or not first.endogenous:
        raise OptionError(
            "hausman takes the fit with instruments first, and the same model with none second."
        )
    keys = _row_keys("Hausman's test", first.sample, second.sample)
    X, other = (design.sample.matrices[REGRESSORS][:, design.columns] for design in (first, second))
    if X.shape != other.shape or not _spans(other, X, keys):
        raise OptionError(
            "Hausman's test needs the same regressors in both fits. In the second, write the "
            f"endogenous ones without the bracket, and leave out the instruments. {_SAME_INDEX}"
        )
    cov = instrumented.cov_type
    assumes = ", and so assumes independent errors of one variance" * (cov == "classical")
    notes = Notes([f"The test uses the first fit's kind of covariance ({cov}){assumes}."])
    return endogeneity_test(first.arrays, cov, notes)


@strict
def lr_test(restricted: PanelResult, full: PanelResult) -> HypothesisTest:
    """The likelihood-ratio test of two nested fits on the same rows, given in either order.

    If the smaller model puts a variance at zero, the p-value allows for that boundary. If it puts
    several random effects there, the test is conservative.
    """
    _check_comparable("A likelihood-ratio test", restricted, full)
    restricted, full = sorted((restricted, full), key=lambda fit: fit._parameter_count)
    rows = (_rows_of(fit, used=True) for fit in (restricted, full))
    keys = _row_keys("A likelihood-ratio test", *rows)
    df = full._parameter_count - restricted._parameter_count
    if df == 0 or not _nests(restricted, full, keys):
        raise OptionError(
            "Neither fit is a restriction of the other, so their likelihood ratio is not "
            f"chi-squared. Compare their aic or bic. {_SAME_INDEX}"
        )
    statistic = 2 * (full.loglik - restricted.loglik)
    small, large = (fit._fit.likelihood for fit in (restricted, full))
    variances = _variances(large.ancillary) - _variances(small.ancillary)
    if variances > 0:
        is_mixed = large.effects.covariance is not None
        return boundary_test("LR test", statistic, df, variances if is_mixed else 1)
    notes = Notes()
    if {restricted.cov_type, full.cov_type} != {"oim"}:
        notes.append("The test assumes that the likelihood is right; wald_test allows clustering.")
    return chi2_test("LR test", max(statistic, 0.0), df, notes)


def _variances(declared: Declared) -> int:
    return sum(kind.bounded for kind in entries(declared).values())


def _check_comparable(test: str, *fits: PanelResult) -> None:
    if not all(isinstance(fit, PanelResult) for fit in fits):
        raise OptionError(f"{test} compares two likelihood fits, such as those of jp.logit.")
    if not all(fit.converged for fit in fits):
        raise OptionError(f"{test} needs two fits that converged.")
    if not all(fit._design.frequencies for fit in fits):
        raise OptionError(f"{test} is not valid under sampling weights. Use a Wald test.")
    if any(fit._is_quasi for fit in fits):
        raise OptionError(f"{test} is not valid for a quasi-likelihood. Use a Wald test.")
    if any(fit._design.outcome.fractional for fit in fits):
        raise OptionError(f"{test} is not valid for outcomes with fractions. Use a Wald test.")


def _rows_of(fit: PanelResult, used: bool) -> Sample:
    """The fit's sample, or the part of it that was `used`, with the outcome as it was fitted."""
    design = fit._design
    sample, rows = design.sample, design.used | (not used)
    frame, y = sample.frame[rows].reset_index(drop=True), pd.Series(design.outcome.y[rows])
    return dataclasses.replace(sample, frame=frame, positions=sample.positions[rows], outcome=y)


def _row_keys(test: str, first: Sample, second: Sample) -> Keys:
    """A number for each row of two samples, which is equal for rows that cannot be told apart.

    Rows are matched by their contents, so their order does not matter. Labels only break ties.
    """
    frames, count = (first.frame, second.frame), len(first)
    shared = [name for name in frames[0] if name in frames[1]]
    own = ([frame[name] for name in frame if name not in shared] for frame in frames)
    free = {role_key(own.role) for own in first.roles.columns() if own.role != "entity"}
    numbers = {name for name in shared if all(frame[name].dtype == float for frame in frames)}
    # The unit of one fit may be the inner group of the other.
    is_nested = first.roles.inner is not None or second.roles.inner is not None
    entity = {role_key("entity")}
    must_match = (numbers - entity if is_nested else numbers | entity) - free
    required = [(first.outcome, second.outcome), (first.weights, second.weights)]
    required += [(frames[0][name], frames[1][name]) for name in shared if name in must_match]
    optional = [(frames[0][name], frames[1][name]) for name in shared if name not in must_match]
    optional.append(tuple(rows.index[rows.positions].to_flat_index() for rows in (first, second)))
    # One column may go by two names.
    optional += itertools.product(*own)

    keys = np.zeros(count + len(second), int)
    for position, pair in enumerate(required + optional):
        if position >= len(required) and keys.max() + 1 == count:
            break
        codes = pd.factorize(pd.concat(map(pd.Series, pair)), use_na_sentinel=False)[0]
        finer = pd.factorize(keys * len(keys) + codes)[0]
        if np.array_equal(np.bincount(finer[:count]), np.bincount(finer[count:])):
            keys = finer
        elif position < len(required):
            raise DataError(
                f"{test} needs both fits on the same rows, but these differ ({count:,} and "
                f"{len(second):,} rows). Drop the rows that either fit drops, and fit both again."
            )
    return keys[:count], keys[count:]


def _nests(small: PanelResult, large: PanelResult, keys: Keys) -> bool:
    """Whether the `small` model is the `large` one under some restriction."""
    inner, outer = small._fit.likelihood, large._fit.likelihood
    simpler = large.family.without_dispersion()
    counts = isinstance(small.family, type(simpler)) and vars(small.family) == vars(simpler)
    if not (small.family == large.family or (counts and small.effects != "conditional")):
        return False
    adds_effect = (small.effects, large.effects) == ("pooled", "random")
    if inner.effects.normal and outer.effects.normal:
        if not _has_effects_of(small, large, keys):
            return False
    elif not (adds_effect or inner.form == outer.form) or inner.ancillary.keys() - outer.ancillary:
        return False
    # Names do not settle it: a line nests in a spline, and one name may hold two columns.
    first, second = small._design, large._design
    (narrow, *narrower), (wide, *wider) = (
        [design.X[design.used][:, own] for own in design.index_columns]
        for design in (first, second)
    )
    if not all(_spans(*pair, keys) for pair in zip(wider, narrower, strict=True)):
        return False
    if second.centred:
        wide = np.column_stack([np.ones(len(wide)), wide])
    gap = first.sample.offset[first.used] - _paired(second.sample.offset[second.used], keys[::-1])
    if not np.allclose(gap, 0):
        narrow = np.column_stack([narrow, gap])
    if first.absorbed:
        # The larger model's effects must be able to do whatever the smaller one's can.
        own = first.absorbed.absorber
        drawn = own.spread(np.random.default_rng(0).normal(size=own.size))[first.used, None]
        if _within(second, _paired(drawn, keys)).any():
            return False
    if first.absorbed.terms and len(first.absorbed.terms) < len(second.absorbed.terms):
        return _spans(_within(second, wide), _within(second, _paired(narrow, keys)), (keys[1],) * 2)
    return _spans(_within(second, wide), _within(first, narrow), keys)


def _has_effects_of(small: PanelResult, large: PanelResult, keys: Keys) -> bool:
    """Whether each set of the smaller fit's correlated effects lies within one of the larger's."""

    def lies_within(narrow: Keys, wide: Keys) -> bool:
        groups = _paired(narrow[0], keys)
        is_same = nested(groups, wide[0]) and nested(wide[0], groups)
        return is_same and _spans(wide[1], narrow[1], keys)

    inner, outer = _correlated_sets(small), _correlated_sets(large)
    if len(small.params.filter(like="corr(")) > len(large.params.filter(like="corr(")):
        return False
    return all(any(lies_within(narrow, wide) for wide in outer) for narrow in inner)


def _correlated_sets(fit: PanelResult) -> list[Keys]:
    """The groups and the columns of each set of correlated normal effects, in the rows used."""
    design, covariance = fit._design, fit._fit.likelihood.effects.covariance
    sample, used = design.sample, design.used
    Z = sample.matrices.get(RANDOM, np.ones((len(sample), 1)))[used]
    terms = RandomTerms() if covariance is None else covariance.terms
    if terms.is_nested:
        return [(sample.units[used], Z), (sample.innermost[used], Z)]
    return [(sample.units[used], Z[:, np.equal(terms.blocks, j)]) for j in set(terms.blocks)]


def _within(design: Design, columns: np.ndarray) -> np.ndarray:
    """`columns` of the rows used, less what the effects absorb; zero if they absorb it all."""
    if not design.absorbed:
        return columns
    ones = np.ones(len(columns))
    left, _ = Projection(design.absorbed.absorber.take(design.used), ones).residuals(columns.T)
    return left.T * ~vanishes(np.linalg.norm(left, axis=1), rounding_size(columns.T, ones))


def _spans(wide: np.ndarray, narrow: np.ndarray, keys: Keys) -> bool:
    """Whether `narrow` is a combination of `wide`, for some pairing of rows with equal keys."""
    basis, size = np.linalg.qr(wide)[0], np.abs(narrow).max(axis=0)

    def holds(paired: np.ndarray) -> bool:
        return bool(np.all(np.abs(paired - basis @ (basis.T @ paired)) <= 1e-7 * size))

    if holds(_paired(narrow, keys)):
        return True
    # Sums over equal keys need no pairing. They give the combination, which then breaks the ties.
    mixed = narrow @ (np.sqrt(np.arange(len(size)) + np.pi) / np.where(size > 0, size, 1.0))
    sums = (group_sums(a, k, k.max() + 1) for a, k in ((basis, keys[1]), (mixed, keys[0])))
    return holds(_paired(narrow, keys, (mixed, basis @ np.linalg.lstsq(*sums)[0])))


def _paired(values: np.ndarray, keys: Keys, ties: Keys | None = None) -> np.ndarray:
    """The first fit's `values` in the order of the second's rows. `ties` rank equal keys."""
    source, target = (np.lexsort(pair) for pair in zip(ties or keys, keys, strict=True))
    return values[source[np.argsort(target)]]
