"""Derivatives of solutions by the implicit function theorem, never through the iterations.

Solve on `stop_gradient` inputs, then hand the answer to `implicit_root`. The functions passed here
are traced only if something is differentiated, and on the host all this does nothing. They must not
close over traced values: whatever they depend on goes in `args`, which may be any pytree.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer

from jaxpanel.numerics.backend import Array, PyTree, is_traced, total_of


def stop_gradient(tree: PyTree) -> PyTree:
    """`tree` with no derivatives flowing through it."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def implicit_root(
    equation: Callable[[Array, PyTree], Array], root: Array, args: PyTree, free: Array | None = None
) -> Array:
    """Return `root`, differentiable in `args` as the solution of `equation(root, args) = 0`.

    Entries that are not `free` are constants, and their equations are ignored.
    """
    if not is_traced(args):
        return root
    arrays, rest = eqx.partition(args, eqx.is_array)
    free = jnp.ones(root.shape, bool) if free is None else free
    return _root(lambda x, a: equation(x, eqx.combine(a, rest)), stop_gradient(root), arrays, free)


def computed(function: Callable[[PyTree], PyTree], value: PyTree, args: PyTree) -> PyTree:
    """Return `value`, known to equal `function(args)`, with that function's derivatives."""
    if not is_traced(args):
        return value
    arrays, rest = eqx.partition(args, eqx.is_array)
    return _computed(lambda a: function(eqx.combine(a, rest)), stop_gradient(value), arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equation: Callable[..., Array], root: Array, args: PyTree, free: Array) -> Array:
    return root


@_root.defjvp
def _root_jvp(equation: Callable[..., Array], primals: PyTree, tangents: PyTree) -> PyTree:
    _, args, free = primals
    root = _root(equation, *primals)
    jacobian = jax.jacfwd(equation)(root, args)
    jacobian = jnp.where(free[:, None] & free, jacobian, jnp.eye(len(root)))
    _, push = jax.jvp(lambda a: equation(root, a), (args,), (tangents[1],))
    return root, -jnp.linalg.inv(jacobian) @ jnp.where(free, push, 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _computed(function: Callable[[PyTree], PyTree], value: PyTree, args: PyTree) -> PyTree:
    return value


@_computed.defjvp
def _computed_jvp(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    return _computed(function, *primals), jax.jvp(function, (primals[1],), (tangents[1],))[1]


def summed(function: Callable[[Array, PyTree], PyTree], count: Array, args: PyTree) -> PyTree:
    """Σ function(j, args) over j < count, differentiable in reverse although `count` is data."""
    if not is_traced((count, args)):
        return total_of([function(j, args) for j in range(count)])
    floats, rest = eqx.partition(args, eqx.is_inexact_array)
    others, static = eqx.partition(rest, eqx.is_array)
    return _sum(lambda j, a, b: function(j, eqx.combine(a, b, static)), count, floats, others)


def _loop(function: Callable[..., PyTree], count: Array, *args: PyTree) -> PyTree:
    term = jax.jit(function)  # traced once, for its shapes and for the loop
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.zeros_like(count), *args))

    def add(j: Array, total: PyTree) -> PyTree:
        return total_of([total, term(j, *args)])

    return jax.lax.fori_loop(jnp.zeros_like(count), count, add, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum(function: Callable[..., PyTree], count: Array, floats: PyTree, others: PyTree) -> PyTree:
    return _loop(function, count, floats, others)


@_sum.defjvp
def _sum_jvp(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    def push(_: Array, jacobian: PyTree) -> Array:
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangents[1]), strict=True)
        return sum(jnp.tensordot(slope, tangent, tangent.ndim) for slope, tangent in pairs)

    total = _sum(function, *primals)
    return total, jax.tree.map(push, total, _loop(jax.jacrev(function, 1), *primals))
