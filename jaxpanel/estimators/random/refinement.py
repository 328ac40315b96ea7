"""Fitting a normal random effect with a quadrature rule that is checked, or chosen, as it goes."""

from typing import NamedTuple

import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, integration_error, solve, start_from_subsample
from jaxpanel.engine.fit import Fit
from jaxpanel.estimators.random.likelihood import NormalEffect
from jaxpanel.families.base import Family
from jaxpanel.numerics.quadrature import make_rule
from jaxpanel.numerics.status import Status

#: How far a finer rule may move the log-likelihood, or an estimate in standard errors.
TOLERANCE = 1e-3
# A small sample pads its rules to this size, so that one compiled program runs them all.
_SHARED_SIZE = 64
_COARSE_STEPS = 25
# A fit that fails with this many nodes has not failed for want of them.
_TRUSTED = 128
# With an error above this, a few more Gauss-Hermite nodes will not help.
_HOPELESS = 0.5


class Nodes(NamedTuple):
    rule: str
    size: int

    def __str__(self) -> str:
        name = "Gauss-Hermite" if self.rule == "gauss-hermite" else self.rule
        return f"adaptive {name}, {self.size} node{'s' * (self.size > 1)}"


_HERMITE = [Nodes("gauss-hermite", size) for size in (10, 14, 20, 28)]
_TRAPEZOID = [Nodes("trapezoid", size) for size in (44, 64, 128, 256, 512)]


class Integrated(NamedTuple):
    """A maximum, its rule, and how far a finer rule moves the log-likelihood or the estimates."""

    maximum: Fit
    nodes: Nodes
    error: float


def with_rule(family: Family, batches: BatchedPanel, nodes: Nodes) -> NormalEffect:
    size = _SHARED_SIZE if batches.frame_rows.small else 0
    return NormalEffect(family, make_rule(*nodes, size))


def refine(
    family: Family, batches: BatchedPanel, start: np.ndarray, settings: Settings
) -> Integrated:
    """Climb a ladder of ever finer rules until two in a row give the same answer."""
    # Gauss-Hermite nodes could miss a second mode altogether.
    ladder = _HERMITE * family.log_concave + _TRAPEZOID
    if family.log_concave and (batches.frame_rows.small or family.hoisted()):
        ladder = ladder[2:]  # nodes cost little here
    start, states = start_from_subsample(
        with_rule(family, batches, ladder[0]), batches, start, True
    )
    coarse: Fit | None = None
    error = np.inf
    for nodes in ladder:
        if nodes in _HERMITE and _HOPELESS < error < np.inf:
            continue
        # A rule that is too coarse may never settle; a finer one takes over.
        trusted = nodes.size >= _TRUSTED
        limit = settings.max_iterations if trusted else min(settings.max_iterations, _COARSE_STEPS)
        likelihood, plain = with_rule(family, batches, nodes), Settings(limit, fallback=False)
        if coarse is None:
            rough = settings._replace(max_iterations=limit, rough=True)
            fine = solve(likelihood, batches, start, rough, states)
        else:
            origin = start if coarse.status == Status.DIVERGING else coarse.raw
            fine = solve(likelihood, batches, origin, plain, coarse.states)
            error = _distance(coarse, fine)
        exhausted = fine.status == Status.ITERATION_LIMIT and limit == settings.max_iterations
        failed_twice = trusted and coarse is not None and not (coarse.converged or fine.converged)
        if exhausted or failed_twice or fine.status == Status.NOT_FINITE or error < TOLERANCE:
            break
        coarse = fine
    return Integrated(fine, nodes, error)


def with_count(
    family: Family, batches: BatchedPanel, start: np.ndarray, settings: Settings, nodes: Nodes
) -> Integrated:
    """Maximise the likelihood as this one rule approximates it, and measure the rule's error."""
    likelihood = NormalEffect.checked(family, *nodes)
    start, _ = start_from_subsample(likelihood, batches, start)
    found = solve(likelihood, batches, start, settings._replace(fallback=likelihood.moving))
    error = float(integration_error(found, batches))
    settled = found.converged and error < TOLERANCE
    if not (settled or likelihood.moving or found.status == Status.DIVERGING):
        # Derivatives that hold an inaccurate rule's nodes still do not lead to its maximum.
        moving = NormalEffect(family, likelihood.rule, moving=True)
        found = solve(moving, batches, found.raw, settings._replace(optimizer=None))
    return Integrated(found, nodes, error)


def _distance(coarse: Fit, fine: Fit) -> float:
    """The change in the log-likelihood, or in an estimate in standard errors if that is larger."""
    gain = abs(fine.value - coarse.value)
    if not fine.converged:
        return np.inf
    free = np.diagonal(fine.inverse) > 0
    shift = (fine.raw - coarse.raw)[free]
    squared = shift @ np.linalg.solve(fine.inverse[np.ix_(free, free)], shift)
    return float(np.max([gain, np.sqrt(abs(squared))]))
