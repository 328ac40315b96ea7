"""The groups and the columns of a formula's random effects, and whether they are identified."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpanel.data.columns import adds_rank
from jaxpanel.data.design import RANDOM, Design
from jaxpanel.data.frame import as_frame, column, identifiers
from jaxpanel.data.indices import JoinedTerms
from jaxpanel.data.sample import Sample
from jaxpanel.data.used_rows import nested
from jaxpanel.errors import DataError, Notes, listing
from jaxpanel.families.base import Family
from jaxpanel.families.covariance import EffectCovariance
from jaxpanel.families.random_terms import (
    INTERCEPT,
    Bar,
    RandomTerms,
    grouping_factors,
    random_terms,
)
from jaxpanel.numerics.backend import group_sums

_FEW_GROUPS = 10
# A column whose spread is below this share of its mean is nearly a constant.
_OFF_CENTRE = 0.02


def outer_first(bars: Sequence[Bar], data: Any) -> tuple[str, ...]:
    """The grouping factors, outer first. Unless the formula says which, it has the fewer groups."""
    factors, is_ordered = grouping_factors(bars)
    labels = {name: column(as_frame(data), name, "The formula") for name in factors}
    if len(factors) == 1 or is_ordered:
        return factors
    complete = np.all([identifiers(own).notna() for own in labels.values()], axis=0)
    return tuple(sorted(factors, key=lambda name: identifiers(labels[name])[complete].nunique()))


def random_parts(bars: Sequence[Bar]) -> dict[str, str]:
    """The right-hand side of each of the `bars`, by its part of the sample."""
    return {f"{RANDOM} {j}": bar.terms for j, bar in enumerate(bars)}


def with_random_terms(sample: Sample, bars: Sequence[Bar]) -> tuple[Sample, RandomTerms]:
    """The sample with the columns of any random slopes side by side, and the effects."""
    roles, parts = sample.roles, random_parts(bars)
    if not bars:
        return sample, RandomTerms((str(roles.entity),))
    factors = tuple(name for name in (roles.entity, roles.inner) if name is not None)
    found = random_terms(factors, bars, [sample.terms[part].names for part in parts])
    if roles.inner is not None:
        _check_nesting(sample, roles.inner, grouping_factors(bars)[1])
    if found.has_slopes:
        joined = JoinedTerms.of(sample.terms[part] for part in parts)
        Z = np.vstack([sample.matrices[part].T for part in parts]).T
        sample = sample.with_part(RANDOM, joined, Z)
    return sample, found


def _check_nesting(sample: Sample, inner: str, is_ordered: bool) -> None:
    outer = sample.roles.entity
    if not (is_ordered or nested(sample.numbered(inner)[0], sample.units)):
        raise DataError(
            f"{outer!r} and {inner!r} are crossed: neither lies within the other, and only nested "
            f"random effects can be integrated. Keep (1 | {inner}) and add C({outer}), or absorb "
            "both after '|'. If one does lie within the other, and its labels only repeat, put the "
            f"outer one first: (1 | {inner}/{outer}) or (1 | {outer}/{inner})."
        )


def check_groups(design: Design, family: Family) -> None:
    """Refuse a sample in which the variance of a random effect is not identified."""
    roles, units = design.sample.roles, design.units[design.used]
    if np.ptp(design.sample.units[design.used]) == 0:
        raise DataError(f"A random effect needs several units, but {roles.entity!r} has only one.")
    rows, name = np.bincount(units), roles.entity if roles.inner is None else roles.inner
    if roles.inner is not None and nested(design.sample.units[design.used], units):
        raise DataError(
            f"{roles.entity!r} and {roles.inner!r} make the same groups in the rows used, so their "
            f"variances cannot be told apart. Keep (1 | {roles.entity})."
        )
    if rows.max() == 1 and _has_own_error(design, family):
        fix = "Check entity=, or use effects='pooled'"
        raise DataError(
            f"Every unit of {name!r} has one row, so its effect cannot be told from the error. "
            f"{fix if roles.inner is None else f'Keep (1 | {roles.entity})'}."
        )
    extremes = np.bincount(units, family.extremes(design.outcome.y[design.used]))
    if np.array_equal(np.abs(extremes), rows):
        raise DataError(
            f"The outcome never changes within a unit of {name!r}, so the effect's variance is "
            "infinite. Use effects='pooled', or one row for each unit."
        )


def _has_own_error(design: Design, family: Family) -> bool:
    """Whether an effect for each row would be confounded with the outcome's own variation."""
    trials = design.outcome.trials
    return not family.counts and (trials is None or trials.max() == 1)


def check_columns(design: Design, family: Family, terms: RandomTerms) -> None:
    """Refuse random slopes whose covariance the units' columns of Z cannot determine."""
    Z, factor = design.sample.matrices[RANDOM][design.used].T, terms.factors[0]
    if (spanned := ~adds_rank(Z)).any():
        raise DataError(
            f"Among the random effects of {factor!r}, "
            f"{listing(itertools.compress(terms.columns, spanned))} is zero or collinear with the "
            "earlier ones. Leave it out."
        )
    covariance = EffectCovariance.of(RandomTerms(terms.factors, terms.columns, terms.blocks))
    covariance = covariance.on_columns(Z)
    products = _covariance_products(covariance, covariance.basis.T @ Z, design.units[design.used])
    if _is_singular(products[:-1, :-1]):
        raise DataError(
            f"The covariance of the effects of {listing(terms.columns)} is not identified, as "
            f"those columns take too few values within and across the units of {factor!r}. Leave "
            "out a slope that is constant within units, centre one that is far from zero, or write "
            "'||' for uncorrelated effects."
        )
    if _has_own_error(design, family) and _is_singular(products):
        raise DataError(
            f"The effects of {listing(terms.columns)} cannot be told from the error, as every unit "
            f"of {factor!r} has the same few rows. Leave out a slope, or write '||' for "
            "uncorrelated effects."
        )


def _covariance_products(
    covariance: EffectCovariance, Z: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The inner products of the ways in which the units' covariances Z Σ Z' + σ² I can change."""
    count, size = int(units.max()) + 1, len(Z)
    moments = np.stack([group_sums((Z * own).T, units, count) for own in Z], axis=1)
    cells = covariance.factor(np.eye(len(covariance.cells)))
    moved = (cells + cells.swapaxes(1, 2))[:, None] @ moments
    flat, flipped = (
        own.reshape(len(cells), count * size**2) for own in (moved, moved.swapaxes(2, 3))
    )
    traces = np.einsum("anii->a", moved)
    return np.block([[flat @ flipped.T, traces[:, None]], [traces, len(units)]])


def _is_singular(products: np.ndarray) -> bool:
    size = np.sqrt(np.maximum(np.diagonal(products), 1e-12 * products.max()))
    return bool(np.linalg.eigvalsh(products / size / size[:, None])[0] < 1e-10)


def caution_effects(design: Design, terms: RandomTerms, notes: Notes) -> None:
    """Remark on random effects that can be fitted, but may not be what was meant."""
    factor, used = terms.factors[0], design.used
    if (groups := design.ngroups or 0) < _FEW_GROUPS:
        notes.caution(
            f"With only {groups} groups in {factor}, the variances of the effects are poorly "
            "determined, and the standard errors are likely too small."
        )
    if not terms.has_slopes:
        return
    X = design.X.T[design.index_columns[0]][:, used]
    X = np.vstack([np.ones((int(design.centred), X.shape[1])), X])
    for name, block, z in zip(
        terms.columns, terms.blocks, design.sample.matrices[RANDOM][used].T, strict=True
    ):
        if adds_rank(np.vstack([X, z]))[-1]:
            notes.caution(
                f"{name} has a random coefficient but no fixed one, so its mean across units is "
                "held at zero. Unless you mean that, add it to the regressors."
            )
        is_apart = (
            INTERCEPT in terms.columns and block != terms.blocks[terms.columns.index(INTERCEPT)]
        )
        if is_apart and z.std() < _OFF_CENTRE * abs(z.mean()):
            notes.caution(
                f"{name} is so far from zero that its slope can hardly be told from an intercept "
                "with which it is uncorrelated. Centre it, or let the two be correlated."
            )
        if name != INTERCEPT and nested(design.units[used], z):
            notes.caution(
                f"{name} is constant within each unit of {factor}, so its random slope only lets "
                "the variance of a unit's level depend on it."
            )
