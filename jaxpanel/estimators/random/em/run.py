"""Iterating EM until the averages of successive stages agree, and the information at the end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.driver import blank_scores, expand, with_derivatives
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.random.em.step import Chain, EMSettings, em_step
from jaxpanel.estimators.random.several import SeveralEffects
from jaxpanel.families.covariance import EffectCovariance
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.numerics.backend import Array, PyTree, for_loop, namespace, select, while_loop
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.newton import Expansion
from jaxpanel.numerics.status import RUNNING, Status

#: Stages end after 20, 40, 80, ... iterations.
FIRST_STAGE = 20
MAX_ITERATIONS = 640
# How close two averages must be, in complete-data standard errors.
_AGREEMENT = 0.2
# EM has reached a maximum on the boundary once its log-likelihood is this close.
_AT_BOUNDARY = 0.05
#: If another fit of the sample ends with one of these, EM cannot do better.
_HOPELESS = np.array([Status.NOT_FINITE, Status.DIVERGING, Status.NO_INFORMATION])


class Run(NamedTuple):
    """The state between iterations.

    `average` and `acceptance` are means over the stage so far, which began after iteration `first`.
    `previous` is the average of the stage before it.
    """

    chain: Chain
    key: Array
    iterations: Array
    first: Array
    average: Array
    previous: Array
    acceptance: list[Array]
    status: Array


def run_em(
    method: EMSettings,
    likelihood: Likelihood,
    batches: BatchedPanel,
    start: Array,
    status: Array,
    limit: Array,
    key: Array,
    observe: Callable[[Run], None] = lambda run: None,
) -> Run:
    """Iterate from `start`, with every effect at zero. `observe` sees each iteration on the host.

    EM cannot tell a sample with no maximum from a slow one, so it takes another fit's `status`.
    """
    # EM uses no rule, which keeps its program the same whichever one the fit has chosen.
    covariance = likelihood.effects.covariance or EffectCovariance.of(RandomTerms())
    model = SeveralEffects(likelihood.family, covariance, None)  # type: ignore[arg-type]
    xp, (model, batches, start) = batches.xp, stop_gradient((model, batches, start))
    hopeless, (rows, width) = xp.isin(status, _HOPELESS), batches.basis.shape
    limit = xp.where(hopeless, xp.minimum(limit, FIRST_STAGE), limit)
    basis = xp.pad(batches.basis, ((0, width - rows), (0, 0)))
    zeros, zero = [np.zeros(batch.units) for batch in batches.items], np.asarray(0)
    unknown = np.full(len(start), np.inf)
    effects = [model.initial_state(batch.units).mode for batch in batches.items]
    run = Run(Chain(start, effects), key, zero, zero, start, unknown, zeros, np.asarray(RUNNING))

    def iterate(run: Run) -> Run:
        run = _advance(method, model, batches.items, basis, limit, run)
        observe(run)
        return run

    run = while_loop(xp, lambda r: xp.asarray(r.status) == RUNNING, iterate, jax.device_put(run))
    run = jax.tree.map(xp.asarray, run._replace(key=None))
    return run._replace(status=xp.where(hopeless, status, run.status))


@compiled
def _advance(
    method: EMSettings,
    model: SeveralEffects,
    batches: Sequence[UnitBatch],
    basis: Array,
    limit: Array,
    run: Run,
) -> Run:
    """One more iteration, of at most `limit`, and the stopping rule."""
    key, step_key = jax.random.split(run.key)
    chain, info = em_step(method, model, batches, basis, run.chain, step_key)
    iterations = run.iterations + 1
    average, acceptance = jax.tree.map(
        lambda mean, new: mean + (new - mean) / (iterations - run.first),
        (run.average, run.acceptance),
        (chain.raw, info.acceptance),
    )
    ended = iterations == jnp.maximum(2 * run.first, FIRST_STAGE)
    # The rule is about the reported parameters, not the working ones.
    _, jacobian = Coordinates(basis, model.ancillary).natural(average)
    errors = jnp.sqrt(jnp.sum(jacobian @ info.inverse * jacobian, axis=1))
    agreed = jnp.all(jnp.abs(jacobian @ (average - run.previous)) <= _AGREEMENT * errors)
    status = jnp.select(
        [~(info.finite & jnp.isfinite(average).all()), ended & agreed, iterations >= limit],
        [int(Status.NOT_FINITE), int(Status.CONVERGED), int(Status.ITERATION_LIMIT)],
        RUNNING,
    )
    first, previous = select(ended, (iterations, average), (run.first, run.previous))
    # A weakly typed status would make the second iteration another program.
    return Run(chain, key, iterations, first, average, previous, acceptance, status.astype(int))


def evaluate(
    likelihood: Likelihood, batches: BatchedPanel, run: Run, states: Sequence[PyTree] | None = None
) -> Fit:
    """The run's last average as a fit of `likelihood`, with a variance at zero if EM headed there.

    The likelihood is so flat there that noise keeps EM wandering, and it never arrives.
    """
    xp, coordinates = batches.xp, batches.coordinates(likelihood)
    still, data = stop_gradient((likelihood, batches))
    own, zeroed = _zeroable(likelihood, coordinates)

    def attempt(j: Array, best: tuple[Array, Expansion]) -> tuple[Array, Expansion]:
        entries = xp.asarray(zeroed)[j]
        raw = xp.where(entries, 0.0, best[0])
        point = expand(still, data, raw, states)
        gain = point.value - best[1].value
        is_peak = xp.all(~entries | (point.hessian.diagonal() < 0))
        is_taken = (j == 0) | (is_peak & (gain > -1e-3) & (gain < _AT_BOUNDARY))
        return select(is_taken, (raw, point), best)

    count = len(run.average)
    units = blank_scores(data, count, data.initial_states(still))
    blank = Expansion(np.zeros(()), np.zeros(count), np.zeros((count, count)), units)
    raw, point = for_loop(xp, len(zeroed), attempt, (run.average, blank))

    # Just below a small deviation the likelihood is convex in it, and it is then held fixed.
    others = coordinates.free & ~own
    (whole, definite), (rest, regular) = (
        definite_inverse(-point.hessian, free) for free in (coordinates.free, others)
    )
    inverse = xp.where(definite, whole, rest)
    status = xp.where((run.status == Status.CONVERGED) & ~regular, Status.SINGULAR, run.status)
    found = point.value, inverse, inverse @ point.gradient, status, run.iterations, point.aux
    return with_derivatives(
        Fit(likelihood, batches.basis, raw, *found, centre=batches.centre), batches
    )


def _zeroable(likelihood: Likelihood, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The entries of `raw` that belong to the effects, and the sets of entries to try at zero.

    The first set is empty. A variance goes with the rest of its column of the effects' factor.
    """
    reaches_zero, covariance = coordinates.reaches_zero, likelihood.effects.covariance
    columns = [0] if covariance is None else [column for _, column in covariance.cells]
    leaders = np.arange(len(reaches_zero))
    own = (leaders >= coordinates.width) & (leaders < coordinates.width + len(columns))
    leaders[own] = coordinates.width + np.array(columns)
    return own, leaders == np.array([-1, *np.flatnonzero(reaches_zero)[::-1]])[:, None]


def largest_gap(gaps: Array, cov: Array) -> Array:
    """The largest of the parameters' `gaps` in standard errors, among those that have one."""
    xp = namespace(gaps, cov)
    variances = xp.diagonal(cov)
    known = variances > 0
    return xp.max(xp.where(known, xp.abs(gaps), 0.0) / xp.sqrt(xp.where(known, variances, 1.0)))
