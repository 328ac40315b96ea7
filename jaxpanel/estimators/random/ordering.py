"""The order in which the factor of a covariance takes the effects.

Where an early diagonal entry nearly vanishes, the entries after it are hardly identified. Newton's
method then crawls, and the standard errors of a singular fit are wrong.
"""

import dataclasses

import numpy as np

from jaxpanel.data.design import RANDOM, Design
from jaxpanel.engine.fit import Fit
from jaxpanel.families.covariance import EffectCovariance

# An effect gives way to a later one that has this many times as much variance left.
_OUTWEIGHED = 100


def on_design(
    covariance: EffectCovariance, design: Design, order: tuple[int, ...] | None = None
) -> EffectCovariance:
    """The covariance in the coordinates that suit the design, with its effects in this `order`."""
    Z = design.sample.matrices.get(RANDOM)
    return covariance.on_columns(np.ones((1, 1)) if Z is None else Z[design.used].T, order)


def reordered(fit: Fit, design: Design) -> tuple[EffectCovariance, np.ndarray] | None:
    """A covariance in a better order, and the fit's `raw` for it; None if the order will do."""
    covariance, fit = fit.likelihood.effects.covariance, fit.settled()
    assert covariance is not None
    own = covariance.span(fit.width)
    if not (covariance.terms.pairs and np.isfinite(fit.raw).all()):
        return None
    if fit.converged and fit.estimated[own].all():
        return None
    places = _pivots(covariance, covariance.factor(fit.raw[own]))
    if places != sorted(places):
        order = tuple(covariance.order[j] for j in places)
        better = dataclasses.replace(covariance, order=order, basis=covariance.basis[:, places])
    elif fit.converged and (absent := _absent(fit, covariance)) is not None:
        better = on_design(
            covariance, design, (*(j for j in covariance.order if j != absent), absent)
        )
    else:
        return None
    raw = fit.raw.copy()
    raw[own] = better.from_root(covariance.root(raw[own]))
    return better, raw


def _pivots(covariance: EffectCovariance, factor: np.ndarray) -> list[int]:
    """The factor's rows in the order of a Cholesky factorisation that pivots when it must."""
    matrix, blocks = factor @ factor.T, [own.block for own in covariance.working]
    left, places = list(range(len(matrix))), []
    while left:
        variances = np.diagonal(matrix)
        best = max((j for j in left if blocks[j] == blocks[left[0]]), key=variances.__getitem__)
        least = _OUTWEIGHED * variances[left[0]] + 1e-12 * np.sum(factor**2)
        places.append(j := best if variances[best] > least else left[0])
        left.remove(j)
        matrix = matrix - np.outer(matrix[j], matrix[j]) / (variances[j] or 1.0)
    return places


def _absent(fit: Fit, covariance: EffectCovariance) -> int | None:
    """An effect whose deviation is zero but for rounding. Only the last can be held there."""
    own = slice(len(fit.basis), len(fit.basis) + covariance.dimension)
    deviations = fit.params[own]
    is_zero = (deviations > 0) & (deviations**2 < 1e-6 * np.diagonal(fit.cov)[own])
    return next((j for j in np.flatnonzero(is_zero).tolist() if j != covariance.order[-1]), None)
