"""The inner problem of empirical likelihood: the Lagrange multiplier for given moments.

The moments `g` have one row per independent observation. Rows of zeros change nothing, so they
may be used as padding; `count` is the number of real rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.implicit import implicit_root, stop_gradient
from jaxpanel.numerics.linalg import orthonormalize
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.status import Status

_MOST_ITERATIONS = 50


class DualSolution(NamedTuple):
    """The multiplier τ = `basis @ root`, where the columns of `g @ basis` are orthonormal.

    `inverse` is that of minus the Hessian in `root`, and `inside` says whether zero lies inside
    the convex hull of the moments. If it does not, the rest means nothing.
    """

    basis: Array
    root: Array
    inverse: Array
    inside: Array

    @property
    def multiplier(self) -> Array:
        return self.basis @ self.root

    def probabilities(self, g: Array, count: Array) -> Array:
        return jnp.where(self.inside, 1 / (count * (1 + g @ self.multiplier)), jnp.nan)

    def bounded(self, value: Array, g: Array) -> Array:
        """`value` inside the hull, infinity outside it, and NaN if `g` is not finite."""
        return jnp.where(jnp.isfinite(g).all(), jnp.where(self.inside, value, jnp.inf), jnp.nan)


def pseudo_log(tilt: Array, count: Array) -> Array:
    """Owen's log*(1 + tilt): the logarithm, continued as a parabola below 1/count."""
    low = 1 + tilt < 1 / count
    gap = count * (1 + tilt) - 1
    parabola = -jnp.log(count) + gap - gap**2 / 2
    return jnp.where(low, parabola, jnp.log1p(jnp.where(low, 0.0, tilt)))


def lagrangian(g: Array, multiplier: Array, count: Array) -> Array:
    """Σ log*(1 + τ'g), whose maximum over τ is half the ratio statistic."""
    return pseudo_log(g @ multiplier, count).sum()


def with_extra_point(g: Array, count: Array, adjusted: Array) -> tuple[Array, Array]:
    """The moments and their count with the point that adjusted empirical likelihood adds.

    Unless `adjusted`, the point is a row of zeros, so that one program serves both.
    """
    weight = jnp.where(adjusted, jnp.maximum(1.0, jnp.log(count) / 2), 0.0)
    return jnp.concatenate([g, -weight / count * g.sum(axis=0, keepdims=True)]), count + adjusted


def orthonormal_basis(columns: Array) -> tuple[Array, Array]:
    """W such that `columns @ W` is orthonormal, and which columns are not redundant."""
    size = namespace(columns).sqrt((columns**2).sum(axis=0))
    return orthonormalize(columns, size, size)


def solve_dual(g: Array, count: Array) -> DualSolution:
    """Find the multiplier by Newton's method. It is differentiable in `g`, implicitly."""
    basis, kept = orthonormal_basis(stop_gradient(g))
    white = g @ basis
    still = stop_gradient(white)

    def expand(root: Array, _: Array) -> Expansion:
        value, slope, curvature = derivatives(lambda t: pseudo_log(t, count), still @ root, 2)
        hessian = still.T @ (curvature[:, None] * still)
        return Expansion(value.sum(), slope @ still, hessian, slope.sum())

    def score(root: Array, args: PyTree) -> Array:
        return jax.grad(lagrangian, argnums=1)(args[0], root, args[1])

    start = jnp.zeros(g.shape[1])
    solution = maximize(expand, start, jnp.zeros(()), free=kept, max_iterations=_MOST_ITERATIONS)
    # At a true maximum the probabilities sum to one. On the edge of the hull, rounding can stop
    # the iteration after some of them have vanished.
    inside = (solution.status == Status.CONVERGED) & (jnp.abs(solution.point.aux - len(g)) < 0.5)
    root = implicit_root(score, solution.x, (white, count), kept)
    return DualSolution(basis, root, solution.inverse, inside)


def ratio_statistic(g: Array, count: Array, adjusted: Array = False) -> Array:
    """Minus twice the log empirical likelihood ratio for E g = 0; infinite outside the hull."""
    g, count = with_extra_point(g, count, adjusted)
    dual = solve_dual(g, count)
    return dual.bounded(2 * lagrangian(g, dual.multiplier, count), g)
