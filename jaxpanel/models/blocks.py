"""Maximum likelihood over a list of blocks, steered from the host.

Only one block's expansion is compiled. That program is small, and serves any number of units.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.parameters import Deviation, Variance
from jaxpanel.models.coordinates import Coordinates
from jaxpanel.models.layout import Layout
from jaxpanel.models.likelihood import Likelihood, Units
from jaxpanel.models.model import RECOVERABLE, STEPS_PER_ITERATION
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.compiler import cpu_options
from jaxpanel.numerics.descent import climb
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.status import Status

# With fewer cells than this, even dozens of fits take less time than compiling once.
_SHORT_RUN = 8_000


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A sample on the device, its regressors multiplied by `basis` (k, width)."""

    layout: Layout
    items: Sequence[Block]
    basis: np.ndarray
    scale: float = 1.0  # see `Likelihood.scale`

    def map(self, function: Callable[..., Any], shared: PyTree, *each: Sequence[Any]) -> list[Any]:
        """`function(shared, block, *one of each)` for every block, compiled once per shape.

        `function` must be defined at module level, since it is the key of the compiled program.
        """
        arrays, rest = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        static, call = (tuple(leaves), structure), _compiled_call(self.layout.cells < _SHORT_RUN)
        return [
            call(function, static, arrays, *args) for args in zip(self.items, *each, strict=True)
        ]

    def reweighted(self, factors: np.ndarray) -> "Blocks":
        """The same blocks with each row's weight multiplied by its entry of `factors`."""
        items = [
            dataclasses.replace(block, weights=np.asarray(block.weights) * factors[slots.rows])
            for block, slots in zip(self.items, self.layout.slots, strict=True)
        ]
        return dataclasses.replace(self, items=jax.device_put(items))

    def on_host(self) -> list[Block]:
        return jax.tree.map(np.asarray, list(self.items))

    def coordinates(self, likelihood: Likelihood) -> Coordinates:
        return Coordinates(self.basis, likelihood.ancillary)


def _call(function: Callable[..., Any], static: tuple[Any, Any], arrays: PyTree, *args: Any) -> Any:
    leaves, structure = static
    return function(eqx.combine(arrays, jax.tree.unflatten(structure, leaves)), *args)


@functools.cache
def _compiled_call(short_run: bool) -> Callable[..., Any]:
    return jax.jit(_call, static_argnums=(0, 1), compiler_options=cpu_options(short_run))


class Settings(NamedTuple):
    """How to maximise. `optimizer` is an optax optimiser that climbs before Newton's method.

    A `rough` maximum has accurate estimates and log-likelihood, but no accurate covariance.
    """

    max_iterations: int = 100
    optimizer: Any = None
    fallback: bool = True
    rough: bool = False


#: For a model that is fitted only to be compared with another.
ROUGH = Settings(fallback=False, rough=True)


@dataclasses.dataclass(frozen=True)
class Maximum:
    """Where a maximisation stopped, in working coordinates; `units` has an entry per block."""

    likelihood: Likelihood
    raw: np.ndarray
    value: float
    inverse: np.ndarray
    step: np.ndarray
    status: Status
    iterations: int
    units: Sequence[Units]

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def states(self) -> list[PyTree]:
        return [units.state for units in self.units]


def _expand(shared: tuple[Likelihood, Array], block: Block, state: PyTree) -> Expansion:
    likelihood, raw = shared
    return likelihood.expand(raw, block, state)


def expand(
    likelihood: Likelihood, blocks: Blocks, raw: np.ndarray, states: Sequence[PyTree] | None = None
) -> Expansion:
    """The whole sample's expansion at `raw`; `aux` is a list with each block's `Units`."""
    if states is None:
        states = [likelihood.initial_state(block.units) for block in blocks.items]
    # Host and device arrays compile separately, so the first states must be on the device too.
    points = blocks.map(_expand, (likelihood, raw), _on_device(states))
    value, gradient, hessian = (sum(np.asarray(point[j]) for point in points) for j in range(3))
    return Expansion(value, gradient, hessian, [point.aux for point in points])


def _on_device(states: Sequence[PyTree]) -> Sequence[PyTree]:
    on_host = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(states[0]))
    return jax.device_put(states) if on_host else states


def solve(
    likelihood: Likelihood,
    blocks: Blocks,
    start: np.ndarray,
    settings: Settings,
    states: Sequence[PyTree] | None = None,
) -> Maximum:
    """Maximise by Newton's method, and by L-BFGS if that stalls."""
    coordinates = blocks.coordinates(likelihood)
    # From a distance of d standard errors, the last step lands within about d²/√rows of the
    # maximum, and the Hessian is off by d/√rows.
    rows = sum(int(slots.mask.sum()) for slots in blocks.layout.slots)
    enough = min(1e-9 * rows, 1e-4) ** 0.5 if settings.rough else min(1e-13 * rows, 1e-7)

    def evaluate(raw: np.ndarray, last: Sequence[Units] | None) -> Expansion:
        return expand(likelihood, blocks, raw, states if last is None else [u.state for u in last])

    def newton(start: np.ndarray) -> Maximum:
        x, point, inverse, step, status, iterations = maximize(
            evaluate,
            start,
            free=coordinates.free,
            max_step=coordinates.max_step,
            max_iterations=settings.max_iterations,
            enough=enough,
            scale=blocks.scale,
        )
        value, status = float(point.value), Status(int(status))
        if status == Status.CONVERGED:
            value += float(point.gradient @ step) / 2
        return Maximum(likelihood, x, value, inverse, step, status, int(iterations), point.aux)

    def climbed(optimizer: Any, steps: int) -> np.ndarray:
        shapes: dict[tuple[int, ...], list[Block]] = {}
        for block in blocks.on_host():
            shapes.setdefault(block.X.shape, []).append(block)
        stacks = [jax.tree.map(lambda *a: np.stack(a), *group) for group in shapes.values()]
        return np.asarray(_climb(likelihood, stacks, start, optimizer, np.asarray(steps)))

    steps = STEPS_PER_ITERATION * settings.max_iterations
    found = newton(start if settings.optimizer is None else climbed(settings.optimizer, steps))
    # For a log-concave family the fault lies in the data, and another optimiser would not mend it.
    curable = np.isfinite(found.value) and not likelihood.family.log_concave
    if settings.fallback and found.status in RECOVERABLE and curable:
        second = newton(climbed(None, settings.max_iterations))
        return second if second.converged else found
    return found


def rehearse(likelihood: Likelihood, blocks: Blocks, start: np.ndarray) -> np.ndarray:
    """A better start for a large sample: the maximum in about a tenth of it."""
    if len(blocks.items) < 8:
        return start
    some = dataclasses.replace(blocks, items=blocks.items[::10])
    found = solve(likelihood, some, start, ROUGH._replace(max_iterations=10))
    if not found.converged:
        return start
    # A variance that reaches zero here could not leave it in the whole sample.
    even = [isinstance(kind, Deviation | Variance) for kind in likelihood.ancillary.values()]
    even = [False] * (len(start) - len(even)) + even
    return np.where(even, np.maximum(np.abs(found.raw), start / 4), found.raw)


@eqx.filter_jit
def _climb(
    likelihood: Likelihood, stacks: Sequence[Block], start: Array, optimizer: Any, steps: Array
) -> Array:
    def objective(raw: Array) -> Array:
        @jax.checkpoint
        def total(block: Block) -> Array:
            return likelihood.unit_logliks(block, *likelihood.unpack(raw, block)).sum()

        rows = sum(stack.data.mask.sum() for stack in stacks)
        return jnp.sum(jnp.concatenate([jax.lax.map(total, stack) for stack in stacks])) / rows

    return climb(objective, start, optimizer, steps)
