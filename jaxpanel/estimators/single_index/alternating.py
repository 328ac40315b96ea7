"""The published algorithm: each block of parameters in turn, with the other treated as known."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.estimators.single_index.criterion import Criterion, contrast
from jaxpanel.estimators.single_index.search import SearchResult, descend, search
from jaxpanel.estimators.single_index.selection import PENALTIES, scad_slope
from jaxpanel.numerics.backend import Array, for_loop, namespace, select, while_loop
from jaxpanel.numerics.status import Status

_MOST_SWEEPS = 300
_TOLERANCE = 1e-8
# The quadratic approximation only approaches zero, so a t statistic below this is set to it.
_NEGLIGIBLE = 0.01


class _SplineBlock(eqx.Module):
    """The moments for the spline coefficients at a fixed point."""

    criterion: Criterion
    basis: Array
    left: Array
    matrices: Array  # which basis matrices are in use

    @property
    def count(self) -> Array:
        return self.criterion.count

    def point(self, x: Array) -> Array:
        return x

    def moments(self, gamma: Array) -> tuple[Array, Array]:
        xp = namespace(gamma)
        terms, jacobians = [], []
        for s, partner in enumerate([None, *self.criterion.partners]):
            basis = contrast(self.basis, partner) * self.matrices[s]
            terms.append(basis * contrast(self.left - self.basis @ gamma, partner)[:, None])
            jacobians.append(-basis.T @ basis)
        units = self.criterion.sample.units
        return units.sums(xp.concatenate(terms, axis=1)), xp.concatenate(jacobians)


class _State(NamedTuple):
    """Where the sweeps stand. `simplified` marks the blocks left with one basis matrix."""

    minimum: Minimum
    gamma: Array
    active: Array
    simplified: Array
    bic: Array
    moving: Array

    def criterion(self, criterion: Criterion) -> Criterion:
        """The first block's criterion."""
        kept = criterion.kept & self.matrices(criterion, 0)[:, None]
        return dataclasses.replace(criterion, gamma=self.gamma, kept=kept)

    def matrices(self, criterion: Criterion, block: int) -> Array:
        return (np.arange(len(criterion.kept)) == 0) | ~self.simplified[block]


def alternate(criterion: Criterion, pilot: Array, penalized: bool) -> SearchResult:
    """Sweep from the pilot to a fixed point; if `penalized`, for several penalties, by BIC."""
    xp = namespace(pilot)
    fit, identified = criterion.linearized(pilot), criterion.sample.identified
    no = xp.zeros(2, bool)
    start = _State(Minimum.blank(pilot), fit.gamma, identified, no, xp.zeros(()), ~no[0])
    cov, _ = start.criterion(criterion).covariance(fit, identified)
    errors = xp.sqrt(xp.diagonal(cov)[: len(pilot)])
    errors = xp.where(identified & fit.axes.any(axis=0), errors, np.inf)
    variance = fit.residuals @ fit.residuals / criterion.sample.units.differences
    penalties = xp.asarray(np.append(0.0, PENALTIES[2::3] if penalized else []))

    def run(row: Array, best: _State) -> _State:
        found = while_loop(
            xp,
            lambda state: state.moving,
            lambda state: _sweep(criterion, state, penalties[row], errors, variance),
            start,
        )
        better = (found.minimum.status == Status.CONVERGED) & (found.bic < best.bic)
        return select((row == 0) | better, found, best)

    best = for_loop(xp, len(penalties), run, start)
    return SearchResult(best.criterion(criterion), best.minimum, best.active, best.simplified.any())


def _sweep(
    criterion: Criterion, state: _State, penalty: Array, errors: Array, variance: Array
) -> _State:
    """Minimise over the point and then over the spline coefficients, once each."""
    xp, sample = namespace(errors), criterion.sample
    options = {"rescue": False, "tolerance": _TOLERANCE}
    size = xp.abs(state.minimum.x) / errors
    active = state.active & ((size > _NEGLIGIBLE) | (errors == np.inf) | (penalty == 0))
    stiffness = xp.diag(_quadratic(size, penalty) / errors**2)
    first = search(
        state.criterion(criterion), state.minimum.x * active, active, stiffness, **options
    )
    point = criterion.point(first.x)

    slopes, direction = sample.split(point)
    basis = criterion.spline.basis(sample.Z @ direction) * sample.units.used[:, None]
    # The norm of the link, on the scale of a t statistic like the other penalised sizes.
    metric = basis.T @ basis / sample.units.used.sum() * criterion.count / variance
    rigidity = _quadratic(xp.sqrt(state.gamma @ metric @ state.gamma), penalty) * metric
    left, matrices = sample.y - sample.X @ slopes, state.matrices(criterion, 1)
    block = _SplineBlock(criterion, sample.within(basis), left, matrices)
    second = descend(block, state.gamma, basis.any(axis=0), rigidity, **options)

    outside = xp.stack([first.status, second.status]) == Status.OUTSIDE_HULL
    retry = (outside & ~state.simplified).any()
    status = xp.where(first.status == Status.CONVERGED, second.status, first.status)
    unsettled = retry | ((status == Status.CONVERGED) & (first.iterations + second.iterations > 0))
    sweeps = state.minimum.iterations + 1
    cost = first.x @ stiffness @ first.x
    minimum = Minimum(
        point,
        xp.maximum(first.statistic - cost, 0.0),
        xp.maximum(first.adjusted - cost, 0.0),
        xp.where(unsettled, int(Status.ITERATION_LIMIT), status),
        sweeps,
    )
    misfit = minimum.statistic + second.statistic - second.x @ rigidity @ second.x
    bic = misfit + active.sum() * xp.log(criterion.count)
    moving = unsettled & (sweeps < _MOST_SWEEPS)
    return _State(minimum, second.x, active, state.simplified | outside, bic, moving)


def _quadratic(size: Array, penalty: Array) -> Array:
    """The curvature of the local quadratic approximation to the SCAD penalty."""
    return scad_slope(size, penalty) / namespace(size).maximum(size, _NEGLIGIBLE)
