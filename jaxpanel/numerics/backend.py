"""Lets one algorithm run on NumPy arrays on the host and on JAX arrays inside a program.

The data-frame interface runs its iterations on the host, so that only the per-batch
derivatives are compiled. The array interface traces the same code into `lax.while_loop`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

#: A NumPy or a JAX array.
Array: TypeAlias = Any
PyTree: TypeAlias = Any
State = TypeVar("State")
_ON_HOST = (np.ndarray, np.generic)  # much quicker to test for than `jax.Array`


def namespace(*arrays: PyTree) -> Any:
    """`jax.numpy` if any of the arrays is a JAX array, else `numpy`."""
    leaves = (leaf for leaf in jax.tree.leaves(arrays) if not isinstance(leaf, _ON_HOST))
    return jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np


def while_loop(
    xp: Any, proceed: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return jax.lax.while_loop(proceed, body, state)
    # Trial points may overflow; the algorithms test for that themselves.
    with np.errstate(all="ignore"):
        while proceed(state):
            state = body(state)
    return state


def for_loop(xp: Any, count: int, body: Callable[[Any, State], State], state: State) -> State:
    if xp is jnp:
        return jax.lax.fori_loop(0, count, body, state) if count else state
    for index in range(count):
        state = body(index, state)
    return state


def select(condition: Array, chosen: State, other: State) -> State:
    """`chosen if condition else other`, for whole pytrees."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)
    return chosen if condition else other


def branch(condition: Array, chosen: Callable[[], State], other: State) -> State:
    """`select`, but `chosen` is computed only if it is needed."""
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, chosen, lambda: other)
    return chosen() if condition else other


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def group_sums(values: Array, groups: Array, count: int) -> Array:
    """Sum the rows of a vector or matrix within `count` groups numbered from zero."""
    if namespace(values, groups) is jnp:
        return jax.ops.segment_sum(values, groups, count)
    if values.ndim == 1:
        return np.bincount(groups, values, count)
    sums = np.empty((values.shape[1], count))
    for total, column in zip(sums, values.T, strict=True):
        total[:] = np.bincount(groups, column, count)
    return sums.T


def each(xp: Any, function: Callable[[Array], PyTree], items: Array) -> PyTree:
    """`function` of one item after another, stacked."""
    if xp is jnp:
        return jax.lax.map(function, items)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, items))


def like(example: Array, values: PyTree) -> PyTree:
    """A program's results as NumPy arrays, if `example` is a NumPy array too."""
    return values if namespace(example) is jnp else jax.device_get(values)


def total_of(trees: Sequence[PyTree]) -> PyTree:
    """The sum of pytrees of one structure."""
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)
