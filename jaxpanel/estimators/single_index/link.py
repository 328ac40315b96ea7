"""The cubic spline link, and least squares on its basis."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.splines import spline_basis

# Keeps a spline that no row reaches, or an unused slot, from making the equations singular.
_RIDGE = 1e-13


class LinkSpline(NamedTuple):
    """Cubic B-splines on equally spaced knots, but the first, whose differences the others span.

    They are held as a cubic for each interval, which compiles and runs much faster than the
    recursion. `table` is indexed by power, interval and spline; unused slots are zero.
    """

    low: Array
    width: Array
    count: Array
    table: Array

    @classmethod
    def over(cls, index: Array, used: Array, count: Array, slots: int) -> "LinkSpline":
        """`count` interior knots across the range of `index`, with room for `slots` of them."""
        xp = namespace(index, count)
        low, high = xp.where(used, index, np.inf).min(), xp.where(used, index, -np.inf).max()
        return cls(low, (high - low) / (count + 1), count, xp.asarray(_tables(slots))[count])

    def basis(self, index: Array) -> Array:
        """The splines at `index`. Beyond the range they continue as the end polynomials."""
        # The rows are the last axis until the end, since loops over the few splines are slow.
        interval, t = self._locate(index)
        values = self.table[3].T.take(interval, axis=1, mode="clip")
        for terms in self.table[2::-1]:
            values *= t
            values += terms.T.take(interval, axis=1, mode="clip")
        return namespace(values).moveaxis(values, 0, -1)

    def slope(self, index: Array, gamma: Array) -> Array:
        """The derivative of `basis(index) @ gamma`."""
        interval, t = self._locate(index)
        b, c, d = (self.table @ gamma)[1:].take(interval, axis=1, mode="clip")
        return (b + t * (2 * c + 3 * t * d)) / self.width

    def _locate(self, index: Array) -> tuple[Array, Array]:
        xp = namespace(self, index)
        position = (index - self.low) / self.width
        interval = xp.fmin(xp.fmax(xp.floor(position), 0), self.count)
        return interval.astype(int), position - interval


@functools.cache
def _tables(slots: int) -> np.ndarray:
    """The `table` of a `LinkSpline` for each number of knots up to `slots`."""
    offsets = np.array([0.0, 0.25, 0.5, 0.75])
    to_powers = np.linalg.inv(np.vander(offsets, increasing=True))
    tables = np.zeros((slots + 1, 4, slots + 1, slots + 3))
    for count, table in enumerate(tables):
        knots = np.arange(count + 2.0)
        values = spline_basis(offsets[:, None] + knots[:-1], knots, 3)[..., 1:]
        table[:, : count + 1, : count + 3] = np.tensordot(to_powers, values, 1)
    return tables


class LinkRegression(NamedTuple):
    """Least squares on `columns`, which must be of similar size."""

    columns: Array
    gram: Array
    inverse: Array

    @classmethod
    def on(cls, columns: Array) -> "LinkRegression":
        gram = columns.T @ columns
        gram = gram + _RIDGE * gram.trace() * np.eye(len(gram))
        return cls(columns, gram, definite_inverse(stop_gradient(gram))[0])

    def coefficients(self, targets: Array) -> Array:
        products = self.columns.T @ targets
        if namespace(products) is np:
            return self.inverse @ products
        return jax.lax.custom_linear_solve(
            lambda x: jnp.matmul(self.gram, x),
            products,
            lambda _, b: self.inverse @ b,
            symmetric=True,
        )

    def residuals(self, targets: Array) -> Array:
        return targets - (self.coefficients(targets).T @ self.columns.T).T
