"""Autodiff of functions that act on each element separately."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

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


def partials(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, Sequence[Array], Any]:
    """An elementwise function's value, and its first and second partial derivatives."""

    def along(inner: Callable[..., Array], j: int) -> Callable[..., tuple[Array, Array]]:
        return lambda *a: jax.jvp(
            lambda x: inner(*a[:j], x, *a[j + 1 :]), (a[j],), (jnp.ones_like(a[j]),)
        )

    firsts, seconds = {}, {}
    for i, j in itertools.combinations_with_replacement(range(len(args)), 2):
        (value, firsts[i]), (_, seconds[i, j]) = along(along(function, i), j)(*args)
    return value, list(firsts.values()), seconds


def stacked_partials(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, Sequence[Array], Any]:
    """`partials` with the directions on leading axes, so that the function is traced once."""

    def along(inner: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def push(steps: Array, direction: Array) -> Any:
            return jax.jvp(inner, (steps,), (direction,))

        return lambda steps: jax.vmap(push, (None, 0), (None, 0))(steps, jnp.eye(len(args)))

    def moved(steps: Array) -> Array:
        return function(*(value + step for value, step in zip(args, steps, strict=True)))

    (value, firsts), (_, seconds) = along(along(moved))(jnp.zeros(len(args)))
    return value, firsts, seconds


def response_to(
    function: Callable[[PyTree], Array], start: PyTree, change: PyTree, discrete: Array
) -> Array:
    """How `function` responds to `change`: its difference if `discrete`, else its derivative."""
    here, slope = jax.jvp(function, (start,), (jax.tree.map(lambda c: c * ~discrete, change),))
    there = function(jax.tree.map(lambda s, c: s + c * discrete, start, change))
    return jnp.where(discrete, there - here, slope)
