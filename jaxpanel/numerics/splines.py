"""The B-spline basis, and the derivatives of any piecewise polynomial."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev

from jaxpanel.numerics.backend import Array, namespace


def spline_basis(u: Array, knots: Array, degree: int) -> Array:
    """Clamped B-splines at `u`, with shape `u.shape + (len(knots) + degree − 1,)`.

    `knots` is increasing and includes both boundaries. The functions sum to one, and continue as
    the end polynomials beyond the boundaries. Repeating the upper boundary only appends zero
    columns, so bases with different numbers of knots can share one shape. Takes NumPy or JAX
    arrays, and is differentiable in `u`.
    """
    xp = namespace(u, knots)
    grid = xp.concatenate([xp.repeat(knots[:1], degree), knots, xp.repeat(knots[-1:], degree)])
    u = u[..., None]
    last = xp.sum(grid < grid[-1]) - 1
    interval = xp.clip(xp.sum(u >= grid, axis=-1, keepdims=True) - 1, degree, last)
    basis = xp.where(np.arange(len(grid) - 1) == interval, 1.0, 0.0)
    for order in range(1, degree + 1):
        span = grid[order:] - grid[:-order]
        rising = (u - grid[:-order]) / xp.where(span > 0, span, 1.0) * basis
        basis = rising[..., :-1] + (basis - rising)[..., 1:]
    return basis


def piecewise_slopes(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, breaks: Array, degree: int
) -> np.ndarray:
    """The derivatives (n, m) at `x` of m functions that are polynomials between `breaks`.

    Interpolation recovers each piece exactly. At a break, the two sides' slopes are averaged.
    """
    edges = np.unique(breaks)
    reach = 1e-3 * np.ptp(edges)
    below = [x.min() - reach] * bool(x.min() < edges[0])
    edges = np.concatenate([below, edges, [x.max() + reach] * bool(x.max() > edges[-1])])
    half, nodes = np.diff(edges) / 2, chebyshev.chebpts1(degree + 1)
    middle = edges[:-1] + half
    values = function(np.ravel(middle + half * nodes[:, None]))
    series = chebyshev.chebfit(nodes, values.reshape(len(nodes), -1), degree)
    series = chebyshev.chebder(series).reshape(degree, len(half), -1) / half[:, None]

    def from_side(side: Literal["left", "right"]) -> Array:
        piece = np.clip(np.searchsorted(edges, x, side) - 1, 0, len(half) - 1)
        powers = chebyshev.chebvander((x - middle[piece]) / half[piece], degree - 1)
        return sum(
            power[:, None] * terms[piece] for power, terms in zip(powers.T, series, strict=True)
        )

    return (from_side("left") + from_side("right")) / 2
