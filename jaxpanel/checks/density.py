"""A family's functions of theta = (eta, other parameters...), compiled for one length of array."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary, Declared, Real, unflatten
from jaxpanel.families.trials import typical
from jaxpanel.families.vectorized import samples
from jaxpanel.numerics.backend import Array

_CHUNK = 4096
DRAWS = 50_000


def parameters_of(family: Family) -> Declared:
    """What theta holds after eta."""
    return {**family.ancillary, **dict.fromkeys(family.further_indices, Real(0.1))}


def log_densities(family: Family, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return _in_chunks(_log_densities, family, y, theta)


def expansions(family: Family, y: np.ndarray, theta: np.ndarray) -> Any:
    """The log-densities (n,), scores (n, p) and Hessians (n, p, p)."""
    return _in_chunks(_expansions, family, y, theta)


def mean(family: Family, theta: np.ndarray) -> float:
    return np.asarray(_mean(family, theta), float).item()


def draws(family: Family, theta: np.ndarray, seed: int) -> np.ndarray:
    return np.asarray(_draws(family, theta, np.array(seed)))


def _in_chunks(function: Callable[..., Any], family: Family, y: np.ndarray, theta: Array) -> Any:
    padded = np.pad(y, (0, -len(y) % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    parts = [function(family, chunk, theta) for chunk in padded]
    return jax.tree.map(lambda *chunks: np.concatenate(chunks)[: len(y)], *parts)


def _unpack(family: Family, theta: Array) -> tuple[Array, Ancillary]:
    return theta[0], {**typical(family), **unflatten(parameters_of(family), theta[1:])}


def _log_density(family: Family, y: Array, theta: Array) -> Array:
    return jnp.asarray(family.log_prob(y, *_unpack(family, theta)), float)


@eqx.filter_jit
def _log_densities(family: Family, y: Array, theta: Array) -> Array:
    return jax.vmap(lambda y: _log_density(family, y, theta))(y)


@eqx.filter_jit
def _expansions(family: Family, y: Array, theta: Array) -> tuple[Array, Array, Array]:
    # The models use both modes, and only reverse mode leaks a NaN from the unused side of a where.
    def expand(y: Array) -> tuple[Array, Array, Array]:
        value = functools.partial(_log_density, family, y)
        return *jax.value_and_grad(value)(theta), jax.jacfwd(jax.jacfwd(value))(theta)

    return jax.vmap(expand)(y)


@eqx.filter_jit
def _mean(family: Family, theta: Array) -> Array:
    return family.mean(*_unpack(family, theta))


@eqx.filter_jit
def _draws(family: Family, theta: Array, seed: Array) -> Array:
    eta, ancillary = _unpack(family, theta)
    return samples(family, jax.random.key(seed), jnp.full(DRAWS, eta), ancillary)
