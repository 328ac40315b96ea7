"""Fitting any moment conditions: GMM for a start, then Newton's method on the exact Hessian.

A NumPy `start` is steered from the host, which compiles two small programs; a JAX one is traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.empirical_likelihood.dual import (
    lagrangian,
    orthonormal_basis,
    solve_dual,
    with_extra_point,
)
from jaxpanel.estimators.empirical_likelihood.profile import Minimum, minimize
from jaxpanel.numerics.backend import Array, PyTree, for_loop, like, namespace
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.status import Status

Moments = Callable[[Array, PyTree], Array]

_GMM_ROUNDS = 3


class Conditions(eqx.Module):
    """A moment function with its data. `count` is the number of rows that are not padding."""

    moments: Moments
    data: PyTree
    count: Array

    def __call__(self, params: Array) -> Array:
        g = jnp.asarray(self.moments(params, self.data), float)
        return g[:, None] if g.ndim == 1 else g


class MomentFit(NamedTuple):
    """The estimate is `minimum.x`, its covariance `root @ root.T`; `rank` counts the moments."""

    minimum: Minimum
    root: Array
    rank: Array


def fit_conditions(conditions: Conditions, start: Array, max_iterations: int = 100) -> MomentFit:
    """Maximise the empirical likelihood."""
    start = _gmm(conditions, start)
    root, identified, _ = covariance_root(conditions, start)
    found = minimize_along(conditions, start, root, identified, max_iterations)
    root, still_identified, rank = covariance_root(conditions, found.x)
    found = found.failing(~(identified & still_identified).all(), Status.SINGULAR)
    return MomentFit(found.solving(rank == len(start)), root, rank)


def minimize_along(
    conditions: Conditions, origin: Array, axes: Array, free: Array, max_iterations: int = 100
) -> Minimum:
    """Minimise the statistic over `origin` plus multiples of the `free` columns of `axes`.

    Axes that are a root of the covariance make the search blind to scale and collinearity.
    """
    found = minimize(
        lambda x, _, adjusted: like(x, _expand(conditions, origin, axes, x, adjusted)[0]),
        namespace(origin).zeros(len(origin)),
        free=free,
        max_iterations=max_iterations,
    )
    return found._replace(x=origin + axes @ found.x)


def covariance_root(conditions: Conditions, params: Array) -> tuple[Array, Array, Array]:
    """A root of (G'C⁻¹G)⁻¹, which parameters are identified, and the rank of the moments."""
    g, jacobian = like(params, linearized(conditions, params))
    basis, kept = orthonormal_basis(g)
    return *orthonormal_basis(basis.T @ jacobian), kept.sum()


def probabilities_at(conditions: Conditions, params: np.ndarray) -> np.ndarray:
    """The implied probabilities on the host, from the program that the fit has compiled."""
    still = np.eye(len(params)), np.zeros(len(params))
    return np.asarray(_expand(conditions, params, *still, np.asarray(False))[1])[:-1]


@compiled
def linearized(conditions: Conditions, params: Array) -> tuple[Array, Array]:
    """The moments, and the Jacobian of their sum."""
    g, push = jax.linearize(conditions, params)
    # One direction at a time, so that memory does not grow with the number of parameters.
    return g, jax.lax.map(lambda axis: push(axis).sum(axis=0), jnp.eye(len(params))).T


def _gmm(conditions: Conditions, start: Array) -> Array:
    """Iterated GMM, which unlike empirical likelihood finds its way from far off."""
    xp = namespace(start)

    def one_round(index: Array, start: Array) -> Array:
        g, _ = like(start, linearized(conditions, start))
        size = xp.sqrt((g**2).sum(axis=0))
        # Far off, the moments are nearly collinear, and full weights make a narrow valley.
        diagonal = xp.diag(1 / xp.where(size > 0, size, 1.0))
        weight = xp.where(index == 0, diagonal, orthonormal_basis(g)[0])

        def expand(params: Array, _: None) -> Expansion:
            g, jacobian = like(params, linearized(conditions, params))
            total, slopes = g.sum(axis=0) @ weight, weight.T @ jacobian
            return Expansion(-total @ total / 2, -total @ slopes, -slopes.T @ slopes)

        return maximize(expand, start, tolerance=1e-6).x

    with np.errstate(all="ignore"):
        return for_loop(xp, _GMM_ROUNDS, one_round, start)


@compiled
def _expand(
    conditions: Conditions, origin: Array, axes: Array, x: Array, adjusted: Array
) -> tuple[Expansion, Array]:
    """Minus half the statistic, and the implied probabilities.

    The Hessian allows for the multiplier's response to `x`.
    """

    def moments(x: Array) -> tuple[Array, Array]:
        return with_extra_point(conditions(origin + axes @ x), conditions.count, adjusted)

    g, count = moments(x)
    dual = solve_dual(g, count)

    def saddle(x: Array, root: Array) -> Array:
        return lagrangian(moments(x)[0], dual.basis @ root, count)

    (value, (gradient, _)), push = jax.linearize(
        lambda x: jax.value_and_grad(saddle, argnums=(0, 1))(x, dual.root), x
    )
    direct, cross = jax.lax.map(lambda axis: push(axis)[1], jnp.eye(len(x)))
    hessian = direct + cross @ dual.inverse @ cross.T
    return Expansion(-dual.bounded(value, g), -gradient, -hessian), dual.probabilities(g, count)
