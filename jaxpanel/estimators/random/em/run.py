"""Iterating EM until the averages of successive stages agree, and the information at the end."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.driver import expand, with_derivatives
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.random.em.step import Chain, EMSettings, em_step
from jaxpanel.numerics.backend import Array, PyTree, each, namespace, select, while_loop
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

#: Stages end after 20, 40, 80, ... iterations.
FIRST_STAGE = 20
MAX_ITERATIONS = 640
# How close two averages must be, in complete-data standard errors.
_AGREEMENT = 0.2
# EM has reached a maximum on the boundary once its log-likelihood is this close.
_AT_BOUNDARY = 0.05
_RUNNING = -1
#: What ends any fit in one of these ways would end EM so too.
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
    xp, (method, batches, start) = batches.xp, stop_gradient((method, batches, start))
    hopeless, (rows, width) = xp.isin(status, _HOPELESS), batches.basis.shape
    limit = xp.where(hopeless, xp.minimum(limit, FIRST_STAGE), limit)
    basis = xp.pad(batches.basis, ((0, width - rows), (0, 0)))
    zeros, zero = [np.zeros(batch.units) for batch in batches.items], np.asarray(0)
    unknown = np.full(len(start), np.inf)
    run = Run(Chain(start, zeros), key, zero, zero, start, unknown, zeros, np.asarray(_RUNNING))

    def iterate(run: Run) -> Run:
        run = _advance(method, batches.items, basis, limit, run)
        observe(run)
        return run

    run = while_loop(xp, lambda r: xp.asarray(r.status) == _RUNNING, iterate, jax.device_put(run))
    run = jax.tree.map(xp.asarray, run._replace(key=None))
    return run._replace(status=xp.where(hopeless, status, run.status))


@compiled
def _advance(
    method: EMSettings, batches: Sequence[UnitBatch], basis: Array, limit: Array, run: Run
) -> Run:
    """One more iteration, of at most `limit`, and the stopping rule."""
    key, step_key = jax.random.split(run.key)
    chain, info = em_step(method, batches, basis, run.chain, step_key)
    iterations = run.iterations + 1
    average, acceptance = jax.tree.map(
        lambda mean, new: mean + (new - mean) / (iterations - run.first),
        (run.average, run.acceptance),
        (chain.raw, info.acceptance),
    )
    ended = iterations == jnp.maximum(2 * run.first, FIRST_STAGE)
    # The rule is about the reported parameters, not the working ones.
    _, jacobian = Coordinates(basis, method.likelihood.ancillary).natural(average)
    errors = jnp.sqrt(jnp.sum(jacobian @ info.inverse * jacobian, axis=1))
    agreed = jnp.all(jnp.abs(jacobian @ (average - run.previous)) <= _AGREEMENT * errors)
    status = jnp.select(
        [~(info.finite & jnp.isfinite(average).all()), ended & agreed, iterations >= limit],
        [int(Status.NOT_FINITE), int(Status.CONVERGED), int(Status.ITERATION_LIMIT)],
        _RUNNING,
    )
    first, previous = select(ended, (iterations, average), (run.first, run.previous))
    return Run(chain, key, iterations, first, average, previous, acceptance, status)


def evaluate(
    likelihood: Likelihood, batches: BatchedPanel, run: Run, states: Sequence[PyTree] | None = None
) -> Fit:
    """The run's last average as a fit of `likelihood`, with a variance at zero if EM headed there.

    The likelihood is so flat there that noise keeps EM wandering, and it never arrives.
    """
    xp, coordinates = batches.xp, batches.coordinates(likelihood)
    choices = [(False, True) if kind.reaches_zero else (False,) for kind in coordinates.kinds]
    zeroed = np.array(list(itertools.product(*choices)))
    raws, (still, data) = xp.where(zeroed, 0.0, run.average), stop_gradient((likelihood, batches))
    points = each(xp, lambda raw: expand(still, data, raw, states), raws)
    gain, curvature = points.value - points.value[0], xp.diagonal(points.hessian, 0, 1, 2)
    maxima = xp.all(~zeroed | (curvature < 0), axis=1) & (gain > -1e-3) & (gain < _AT_BOUNDARY)
    best = xp.argmax(maxima * np.arange(len(zeroed)))
    raw, point = jax.tree.map(lambda values: values[best], (raws, points))

    # Just below a small sigma_u the likelihood is convex in it, and it is then held fixed.
    others = coordinates.free & (np.arange(len(raw)) != coordinates.width)
    (whole, definite), (rest, regular) = (
        definite_inverse(-point.hessian, free) for free in (coordinates.free, others)
    )
    inverse = xp.where(definite, whole, rest)
    status = xp.where((run.status == Status.CONVERGED) & ~regular, Status.SINGULAR, run.status)
    found = point.value, inverse, inverse @ point.gradient, status, run.iterations, point.aux
    return with_derivatives(
        Fit(likelihood, batches.basis, raw, *found, centre=batches.centre), batches
    )


def largest_gap(gaps: Array, cov: Array) -> Array:
    """The largest of the parameters' `gaps` in standard errors, among those that have one."""
    xp = namespace(gaps, cov)
    variances = xp.diagonal(cov)
    return xp.max(xp.abs(gaps) / xp.sqrt(xp.where(variances > 0, variances, np.inf)))
