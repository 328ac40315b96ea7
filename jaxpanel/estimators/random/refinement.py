"""Fitting normal effects with a quadrature rule that is checked, or chosen, as it goes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, expand, integration_error, solve, start_from_subsample
from jaxpanel.engine.fit import Fit
from jaxpanel.estimators.random.ordering import reordered
from jaxpanel.estimators.random.rules import SPHERICAL, TRAPEZOID, Nodes, Normal, NormalModel
from jaxpanel.families.covariance import EffectCovariance
from jaxpanel.numerics.status import Status

#: How far a finer rule may move the log-likelihood, or an estimate in standard errors. With
#: several effects, a standard error may move by this share of itself.
TOLERANCE = 1e-3
# The same for points in random directions, whose error falls slowly.
_SAMPLING_TOLERANCE = 0.1
_COARSE_STEPS, _UNCHECKED_STEPS = 25, 5
# A fit that fails with this many trapezoid nodes, by dimension, has not failed for want of them.
_TRUSTED = {1: 128, 2: 44, 3: 20, 4: 16}
# With an error above this, a few more Gauss-Hermite nodes will not help: for one effect, and for
# several in every 500 groups.
_HOPELESS, _HOPELESS_FOR_SEVERAL = 0.5, 0.1


class Integrated(NamedTuple):
    """A maximum, its rule, and how far a finer rule moves the log-likelihood or the estimates."""

    maximum: Fit
    nodes: Nodes
    error: float

    @property
    def is_accurate(self) -> bool:
        return self.error < (_SAMPLING_TOLERANCE if self.nodes.rule == SPHERICAL else TOLERANCE)


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Fits a `model` with one rule after another. A fit that has run away goes back to `start`."""

    model: NormalModel
    design: Design
    batches: BatchedPanel
    start: np.ndarray
    settings: Settings

    def automatic(self) -> Integrated:
        """Climb a ladder of ever finer rules until two in a row give the same answer."""
        model, ladder = self.model, self.model.ladder()
        is_cheap = self.batches.frame_rows.small or model.family.hoisted()
        if model.covariance is None and model.family.log_concave and is_cheap:
            ladder = ladder[2:]
        found, coarse = self._first(ladder[0]), None
        if model.is_exact:
            return found._replace(error=0.0)
        for nodes in ladder[1:]:
            if self._is_final(found, coarse):
                break
            is_hopeless = self._hopeless < found.error < np.inf
            if not (is_hopeless and nodes.is_hermite and not ladder[-1].is_hermite):
                coarse, found = found.maximum, self._next(found.maximum, nodes)
        return found

    def with_count(self, nodes: Nodes) -> Integrated:
        """Maximise the likelihood as this one rule approximates it, and measure its error."""
        likelihood, batches, settings = self.model.checked(nodes), self.batches, self.settings
        start, _ = start_from_subsample(likelihood, batches, self.start)
        found = solve(likelihood, batches, start, settings._replace(fallback=likelihood.moving))
        error = float(integration_error(found, batches))
        settled = found.converged and Integrated(found, nodes, error).is_accurate
        if not (settled or likelihood.moving or found.status == Status.DIVERGING):
            # Derivatives that hold an inaccurate rule's nodes fixed do not lead to its maximum.
            moving = dataclasses.replace(likelihood, moving=True, finer=None)
            found = solve(moving, batches, found.raw, settings._replace(optimizer=None))
        return Integrated(found, nodes, error)

    def _first(self, nodes: Nodes) -> Integrated:
        settings = self._settings(nodes)._replace(optimizer=self.settings.optimizer)
        if is_lone := self.model.covariance is None:
            settings = settings._replace(rough=True, fallback=self.settings.fallback)
        # Of several effects, only a rule that is not shared has the gradient that optax needs.
        is_shared = is_lone or settings.optimizer is None
        likelihood = self.model.likelihood(nodes, is_shared, self.batches.frame_rows.small)
        start, states = start_from_subsample(likelihood, self.batches, self.start, True)
        return self._solve(likelihood, nodes, start, settings, states)

    def _next(self, coarse: Fit, nodes: Nodes) -> Integrated:
        origin = self.start if coarse.status == Status.DIVERGING else coarse.raw
        if coarse.status == Status.SINGULAR:
            origin = self._off_zero(coarse, origin)
        likelihood = self._shared(coarse.likelihood.effects.covariance, nodes)
        found = self._solve(likelihood, nodes, origin, self._settings(nodes), coarse.states)
        fine = found.maximum
        return found._replace(error=_distance(coarse, fine)) if fine.converged else found

    def _shared(self, covariance: EffectCovariance | None, nodes: Nodes) -> Normal:
        model = self.model._replace(covariance=covariance)
        return model.likelihood(nodes, True, self.batches.frame_rows.small)

    def _solve(
        self, likelihood: Normal, nodes: Nodes, raw: np.ndarray, settings: Settings, states: Any
    ) -> Integrated:
        """The maximum by one rule. Its error is infinite, unless the rule was found hopeless.

        With several effects, the rule and the order of the effects are checked every few steps,
        since Newton's method wanders at length once either has gone wrong.
        """
        covariance, steps = likelihood.effects.covariance, settings.max_iterations
        if covariance is None:
            return Integrated(solve(likelihood, self.batches, raw, settings, states), nodes, np.inf)
        is_heavy = not self.model.is_exact and (covariance.dimension > 2 or not nodes.is_hermite)
        batches, kept, changes = self.batches._replace(is_heavy=is_heavy), None, 0
        while steps > 0:
            some = settings._replace(max_iterations=min(steps, _UNCHECKED_STEPS))
            found = solve(likelihood, batches, raw, some, states)
            raw, states, steps = found.raw, found.states, steps - max(int(found.iterations), 1)
            settings = settings._replace(optimizer=None)
            is_unsettled = found.status in (Status.ITERATION_LIMIT, Status.STALLED)
            if is_unsettled and nodes.is_hermite and not self.model.is_exact:
                finer = self._shared(covariance, self.model.finer(nodes))
                gap = abs(expand(finer, batches, raw, states).value - found.value)
                if gap > self._hopeless:
                    return Integrated(found, nodes, gap)
            if found.converged and (kept is None or found.value > kept.value - TOLERANCE):
                kept = found
            if changes < covariance.dimension and (better := reordered(found, self.design)):
                covariance, raw = better[0], self._off_zero(found, better[1])
                likelihood, states, changes = self._shared(covariance, nodes), None, changes + 1
            elif found.status != Status.ITERATION_LIMIT:
                break
        return Integrated(found if kept is None else kept, nodes, np.inf)

    def _off_zero(self, fit: Fit, raw: np.ndarray) -> np.ndarray:
        """`raw` with any deviation moved away from zero, where it would otherwise stay."""
        is_stuck = fit.coordinates.reaches_zero & (np.abs(raw) < self.start / 100)
        return np.where(is_stuck, self.start / 10, raw)

    def _is_trusted(self, nodes: Nodes) -> bool:
        """Whether the rule is so fine that a failure cannot be blamed on it."""
        if self.model.is_exact or not nodes.is_product:
            return True
        own = nodes.inner or nodes
        return own.rule == TRAPEZOID and own.size >= _TRUSTED[self.model.dimension]

    def _settings(self, nodes: Nodes) -> Settings:
        # A rule that is too coarse may never settle; a finer one takes over.
        limit = self.settings.max_iterations
        limit = limit if self._is_trusted(nodes) else min(limit, _COARSE_STEPS)
        # This leaves the standard errors good to about 1e-4, so that two rules can be compared.
        enough = None if self.model.covariance is None else min(1e-9 * self.batches.rows, 1e-4)
        if self.model.is_exact:  # no further rule will improve on this Hessian
            enough = 1e-13
        return Settings(limit, fallback=False, enough=enough, observe=self.settings.observe)

    def _is_final(self, found: Integrated, coarse: Fit | None) -> bool:
        fine, limit = found.maximum, self._settings(found.nodes).max_iterations
        exhausted = fine.status == Status.ITERATION_LIMIT and limit == self.settings.max_iterations
        failed_twice = coarse is not None and not (coarse.converged or fine.converged)
        hopeless = fine.status == Status.NOT_FINITE or (
            failed_twice and self._is_trusted(found.nodes)
        )
        return bool(exhausted or hopeless or found.is_accurate)

    @property
    def _hopeless(self) -> float:
        if self.model.covariance is None:
            return _HOPELESS
        return _HOPELESS_FOR_SEVERAL * max(1.0, self.batches.frame_rows.unit_count / 500)


def _distance(coarse: Fit, fine: Fit) -> float:
    """The largest change: in the log-likelihood, or in the estimates in standard errors.

    With several effects, the relative change of a standard error counts too.
    """
    gain = abs(fine.value - coarse.value)
    if fine.likelihood.effects.covariance is None:
        free = np.diagonal(fine.inverse) > 0
        shift = (fine.raw - coarse.raw)[free]
        squared = shift @ np.linalg.solve(fine.inverse[np.ix_(free, free)], shift)
        return float(np.max([gain, np.sqrt(abs(squared))]))
    coarse, fine = coarse.settled(), fine.settled()
    before, errors = (np.sqrt(np.diagonal(own.cov)) for own in (coarse, fine))
    changes = np.abs([fine.params - coarse.params, errors - before])[:, errors > 0]
    return float(np.max(np.nan_to_num(changes / errors[errors > 0], nan=1.0), initial=gain))
