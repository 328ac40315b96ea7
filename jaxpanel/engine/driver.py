"""Maximum likelihood over batches of units, for the host and for a traced program alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood, UnitScores
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.engine.start import each_start, starting_values
from jaxpanel.families.base import links_to_try
from jaxpanel.numerics.backend import Array, PyTree, branch, each, select
from jaxpanel.numerics.descent import climb
from jaxpanel.numerics.implicit import computed, implicit_root, stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.newton import Expansion, Solution, maximize
from jaxpanel.numerics.status import Status

#: The statuses after which L-BFGS may succeed where Newton's method did not.
_RECOVERABLE = np.array([Status.STALLED, Status.SINGULAR, Status.NOT_FINITE])
#: A first-order optimiser gets this many steps for each Newton iteration allowed.
_STEPS_PER_ITERATION = 20
#: A slope on an orthonormal column that has this variance is not determined.
_FLAT_VARIANCE = 1e5
_TENTH = slice(None, None, 10)


class Settings(NamedTuple):
    """How to maximise. `optimizer` is an optax optimiser that runs before Newton's method.

    With `fallback`, L-BFGS takes over where Newton's method fails. A `rough` maximum has accurate
    estimates and log-likelihood, but no accurate covariance. `enough` replaces the default
    `last_step`. On the host, `observe` is called before each pass over the data.
    """

    max_iterations: int = 100
    optimizer: Any = None
    fallback: bool = True
    rough: bool = False
    enough: float | None = None
    observe: Callable[[], Any] | None = None

    def last_step(self, xp: Any, rows: Array) -> Array:
        """The longest Newton step at which the iteration may stop, in squared standard errors."""
        # From a distance of d standard errors, the last step lands within about d²/√rows of the
        # maximum, and the Hessian is off by d/√rows.
        if self.rough:
            return self.enough or xp.minimum(1e-9 * rows, 1e-4) ** 0.5
        return self.enough or xp.minimum(1e-13 * rows, 1e-7)


#: For a model that is fitted only to be compared with another.
ROUGH = Settings(fallback=False, rough=True)


def expand(
    likelihood: Likelihood,
    batches: BatchedPanel,
    raw: Array,
    states: Sequence[PyTree] | None = None,
) -> Expansion:
    """The whole sample's expansion at `raw`; `aux` is a list with each batch's `UnitScores`."""
    return _total(batches, _expansions(likelihood, batches, raw, states))


def fit_likelihood(likelihood: Likelihood, batches: BatchedPanel, settings: Settings) -> Fit:
    """`solve` from the `first_guess`, which in a large sample is first improved on a subsample."""
    still, data = stop_gradient((likelihood, batches))
    start, states = start_from_subsample(still, data, first_guess(still, data), settings.rough)
    return solve(likelihood, batches, start, settings, states)


def first_guess(likelihood: Likelihood, batches: BatchedPanel) -> Array:
    """The best of the family's own starts, or of a few guesses at its link if it has none."""
    local, xp = batches.local, batches.xp
    start, *others = each_start(likelihood, local)
    if others:
        return _highest_maximum(likelihood, batches, xp.stack([start, *others]))
    links = links_to_try(likelihood.family, local[0].data.y)
    guesses = [starting_values(likelihood, local, link) for link in links]
    return best_start(likelihood, batches, xp.stack([start, *guesses])) if guesses else start


def _highest_maximum(likelihood: Likelihood, batches: BatchedPanel, starts: Array) -> Array:
    """The highest maximum that the `starts` lead to, or the first start if none leads to one."""

    def climbed(start: Array) -> tuple[Array, Array]:
        found = solve(likelihood, batches, start, Settings(fallback=False)).settled()
        is_maximum = is_curved_maximum(found, batches)
        # A maximum with a variance at zero is a bad start, since the variance would stay there.
        is_regular = is_maximum & (found.estimated == found.coordinates.free).all()
        return xp.where(is_maximum, found.value, -np.inf), xp.where(is_regular, found.raw, start)

    xp = batches.xp
    values, ends = each(xp, climbed, starts)
    return ends[xp.argmax(values)]


def is_curved_maximum(settled: Fit, batches: BatchedPanel) -> Array:
    """Whether a fit converged, and not merely in a flat tail of one of its further indices."""
    spans = batches.items[0].spans
    variances = settled.inverse.diagonal()[spans[0].stop : spans[-1].stop]
    return settled.converged & batches.xp.all(variances < _FLAT_VARIANCE)


def best_start(likelihood: Likelihood, batches: BatchedPanel, starts: Array) -> Array:
    """The one of the `starts` that has the highest log-likelihood."""
    xp = batches.xp
    values = each(xp, lambda start: expand(likelihood, batches, start).value, starts)
    return starts[xp.argmax(xp.nan_to_num(values, nan=-np.inf))]


def start_from_subsample(
    likelihood: Likelihood, batches: BatchedPanel, start: Array, rough: bool = False
) -> tuple[Array, list[PyTree] | None]:
    """A better start for a sample of many batches, from the maximum in about a tenth of them.

    For a `rough` fit it takes the first step as well, which leaves a warm start for each batch.
    """
    # A family with several starts has several maxima, and a subsample could lead to a lower one.
    if len(batches.items) < 8 or len(likelihood.family.rough_further(np.zeros(1))) > 1:
        return start, None
    some = batches._replace(items=batches.items[_TENTH])
    found = solve(likelihood, some, start, Settings(10, fallback=False, enough=4.0))
    if not found.converged:
        return start, None
    # A variance that reaches zero here could not leave it in the whole sample.
    stationary = found.coordinates.reaches_zero
    raw = np.where(stationary, np.maximum(np.abs(found.raw), start / 4), found.raw)
    return _third_order_step(found.replace(raw=raw), some, batches) if rough else (raw, None)


def _third_order_step(
    fit: Fit, some: BatchedPanel, batches: BatchedPanel
) -> tuple[Array, list[PyTree] | None]:
    """Newton's step in the whole sample, corrected for the score's curvature in `some` of it.

    That leaves about a tenth of Newton's error, and so saves a pass.
    """
    likelihood, raw, coordinates = fit.likelihood, fit.raw, fit.coordinates
    parts = _expansions(likelihood, batches, raw, None)
    whole, here = _total(batches, parts), _total(some, parts[_TENTH])
    with np.errstate(all="ignore"):
        inverse, definite = definite_inverse(-whole.hessian, coordinates.free)
        step = inverse @ whole.gradient
        there = expand(likelihood, some, raw + step, fit.states)
        bend = (there.gradient - here.gradient - here.hessian @ step) * batches.rows / some.rows
        is_small = bend @ inverse @ bend < 0.1 * whole.gradient @ step
    if not (definite and is_small and np.all(np.abs(step) < coordinates.max_step)):
        return raw, None
    return raw + step + inverse @ bend, [units.state for units in whole.aux]


def solve(
    likelihood: Likelihood,
    batches: BatchedPanel,
    start: Array,
    settings: Settings,
    states: Sequence[PyTree] | None = None,
) -> Fit:
    """Maximise by Newton's method, and by L-BFGS if that stalls. The fit is differentiable."""
    still, data, start, states = stop_gradient((likelihood, batches, start, states))
    xp, coordinates = data.xp, data.coordinates(likelihood)
    blank = blank_scores(data, len(start), states or data.initial_states(still))

    def one_pass(raw: Array, last: Sequence[UnitScores]) -> Expansion:
        if settings.observe is not None:
            settings.observe()
        return expand(still, data, raw, [units.state for units in last])

    def newton(start: Array) -> Solution:
        return maximize(
            one_pass,
            xp.asarray(start),
            blank,
            free=coordinates.free,
            max_step=coordinates.max_step,
            max_iterations=settings.max_iterations,
            enough=settings.last_step(xp, data.rows),
            scale=data.scale,
        )

    def climbed(optimizer: Any, steps: int) -> Array:
        shapes: dict[tuple[int, ...], list[UnitBatch]] = {}
        for batch in data.local:
            shapes.setdefault(batch.X.shape, []).append(batch)
        stacks = [jax.tree.map(lambda *a: xp.stack(a), *group) for group in shapes.values()]
        return _climb(still, stacks, start, optimizer, np.asarray(steps))

    def retry() -> Solution:
        second = newton(climbed(None, settings.max_iterations))
        return select(second.status == Status.CONVERGED, second, found)

    steps = _STEPS_PER_ITERATION * settings.max_iterations
    found = newton(start if settings.optimizer is None else climbed(settings.optimizer, steps))
    # For a log-concave family the fault lies in the data, and another optimiser would not mend it.
    if settings.fallback and not likelihood.family.log_concave:
        curable = xp.isin(found.status, _RECOVERABLE) & xp.isfinite(found.point.value)
        found = branch(curable, retry, found)
    return with_derivatives(to_fit(likelihood, batches, found, found.point.aux), batches)


def blank_scores(batches: BatchedPanel, count: int, states: Sequence[PyTree]) -> list[UnitScores]:
    """Zeros in the shape of an expansion's `aux`, which a traced loop needs from the outset."""
    pairs = zip(batches.items, states, strict=True)
    return [UnitScores(np.zeros((count, batch.units)), state) for batch, state in pairs]


def to_fit(
    likelihood: Likelihood, batches: BatchedPanel, found: Solution, units: Sequence[UnitScores]
) -> Fit:
    """Newton's solution as a `Fit`. Any entries beyond the likelihood's own are crossed effects."""
    (x, point, inverse, step, status, iterations), xp = found, batches.xp
    value = point.value + xp.where(status == Status.CONVERGED, point.gradient @ step / 2, 0.0)
    family = likelihood.family
    if family.further_indices and (family.counts or family.support is not None):
        # Its indices are logarithms or log-odds, so this variance is that of a tail gone flat.
        is_flat = xp.any(inverse.diagonal()[: batches.width] > _FLAT_VARIANCE)
        status = xp.where((status == Status.CONVERGED) & is_flat, Status.DIVERGING, status)
    status, own = xp.where(batches.rows > 0, status, Status.NO_INFORMATION), len(inverse)
    fields = x[:own], value, inverse, step[:own], status, iterations, units
    crossed = x[own:] if len(x) > own else None
    return Fit(likelihood, batches.basis, *fields, crossed, batches.centre)


def with_derivatives(fit: Fit, batches: BatchedPanel) -> Fit:
    """The same maximum as a differentiable function of the data, by the implicit-function rule."""

    def score(raw: Array, args: PyTree) -> Array:
        likelihood, batches, states = args
        return expand(likelihood, batches, raw, states).gradient

    def at_maximum(everything: PyTree) -> PyTree:
        raw, estimated, (likelihood, batches, states) = everything
        point = expand(likelihood, batches, raw, states)
        return point.value, definite_inverse(-point.hessian, estimated)[0], point.aux

    args, known = (fit.likelihood, batches, fit.states), (fit.value, fit.inverse, fit.units)
    raw = implicit_root(score, fit.raw, args, fit.coordinates.free)
    value, inverse, units = computed(at_maximum, known, (raw, fit.estimated, args))
    return fit.replace(raw=raw, value=value, inverse=inverse, units=units)


def restart_from(fit: Fit, batches: BatchedPanel) -> Array:
    """A start for similar data. A variance that started at zero would never leave it."""
    if not fit.likelihood.ancillary:
        return fit.raw
    return batches.xp.where(fit.estimated, fit.raw, starting_values(fit.likelihood, batches.local))


def integration_error(fit: Fit, batches: BatchedPanel) -> Array:
    """How far a finer rule moves the log-likelihood."""
    fit, batches = stop_gradient((fit, batches))
    finer = batches.map(_finer_value, (fit.likelihood, fit.raw), fit.states)
    return 0.0 if finer[0] is None else abs(batches.total(finer) - fit.value)


def _expansions(
    likelihood: Likelihood, batches: BatchedPanel, raw: Array, states: Sequence[PyTree] | None
) -> list[Expansion]:
    return batches.map(_expand, (likelihood, raw), states or batches.initial_states(likelihood))


def _total(batches: BatchedPanel, parts: Sequence[Expansion]) -> Expansion:
    *sums, units = zip(*parts, strict=True)
    value, gradient, hessian = map(batches.total, sums)
    return Expansion(value, gradient, hessian, list(units))


def _expand(shared: tuple[Likelihood, Array], batch: UnitBatch, state: PyTree) -> Expansion:
    return shared[0].expand(shared[1], batch, state)


def _finer_value(shared: tuple[Likelihood, Array], batch: UnitBatch, state: PyTree) -> Array:
    return shared[0].finer_value(shared[1], batch, state)


@compiled
def _climb(
    likelihood: Likelihood, stacks: Sequence[UnitBatch], start: Array, optimizer: Any, steps: Array
) -> Array:
    def objective(raw: Array) -> Array:
        @jax.checkpoint
        def total(batch: UnitBatch) -> Array:
            return likelihood.unit_logliks(batch, *likelihood.unpack(raw, batch)).sum()

        rows = jnp.maximum(sum(stack.data.mask.sum() for stack in stacks), 1)
        return jnp.sum(jnp.concatenate([jax.lax.map(total, stack) for stack in stacks])) / rows

    return climb(objective, start, optimizer, steps)
