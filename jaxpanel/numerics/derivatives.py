"""Autodiff of functions that act on each element separately."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpanel.numerics.backend import Array, PyTree


def derivatives(function: Callable[[Array], Array], x: Array, order: int) -> tuple[Array, ...]:
    """The value and first `order` derivatives of an elementwise function, by nested `jvp`."""
    if order == 0:
        return (function(x),)
    lower, higher = jax.jvp(
        lambda x: derivatives(function, x, order - 1), (x,), (jnp.ones_like(x),)
    )
    return (*lower, higher[-1])


def response_to(
    function: Callable[[PyTree], Array], start: PyTree, change: PyTree, discrete: Array
) -> Array:
    """How `function` responds to `change`: its difference if `discrete`, else its derivative."""
    here, slope = jax.jvp(function, (start,), (jax.tree.map(lambda c: c * ~discrete, change),))
    there = function(jax.tree.map(lambda s, c: s + c * discrete, start, change))
    return jnp.where(discrete, there - here, slope)
