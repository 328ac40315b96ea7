"""The rows of a panel in long form, and the contrasts that remove the unit effects.

With L the first-difference matrix, each basis matrix M enters only through L'ML = W'W, and W has
a simple form whatever the length of the unit: deviations from the unit's mean for (LL')⁻¹, first
differences for I, and the last row less the first for the matrix of ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import Panel
from jaxpanel.estimators.empirical_likelihood.dual import orthonormal_basis
from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.linalg import orthonormalize

# A sum of squares this small, relative to the one it came from, is rounding error.
_ROUNDING = 1e-24


class UnitRows(NamedTuple):
    """Which rows belong together. A unit's used rows are adjacent and in time order."""

    unit: Array  # of each row
    used: Array  # false for padding, and for the only row of a unit
    sizes: Array  # the used rows of each unit
    previous: Array  # the row before in the same unit, or the row itself
    first: Array  # for a unit's last row its first, and otherwise the row itself
    gap: Array  # the periods since the previous row

    @classmethod
    def of(cls, unit: Array, observed: Array, time: Array, count: int) -> "UnitRows":
        xp = namespace(unit, observed, time)
        sizes = group_sums(observed * 1.0, unit, count)
        sizes = xp.where(sizes > 1, sizes, 0.0)
        used = observed & (sizes[unit] > 0)
        row = np.arange(len(unit))
        follows = used & xp.roll(used, 1) & (unit == xp.roll(unit, 1)) & (row > 0)
        last = used & ~xp.roll(follows, -1)
        first = xp.where(last, row + 1 - sizes[unit].astype(int), row)
        gap = xp.where(follows, xp.round(time - xp.roll(time, 1)), 1)
        return cls(unit, used, sizes, row - follows, first, xp.maximum(gap, 1).astype(int))

    @property
    def count(self) -> Array:
        return (self.sizes > 0).sum() * 1.0

    @property
    def differences(self) -> Array:
        """The number of rows used, less one for each unit."""
        return self.sizes.sum() - self.count

    @property
    def shares(self) -> Array:
        """The weight of each row in the mean of the unit means."""
        return self.used / namespace(self).maximum(self.sizes[self.unit] * self.count, 1)

    def sums(self, columns: Array) -> Array:
        return group_sums(columns, self.unit, len(self.sizes))

    def within(self, columns: Array, correlation: Array | None = None) -> Array:
        """Deviations from the unit means, or their GLS form for AR(1) errors."""
        xp = namespace(self, columns)
        if correlation is None:
            constant = self.used[:, None] * 1.0
            columns = constant * columns
            means = self.sums(columns) / xp.maximum(self.sizes, 1.0)[:, None]
        else:
            decay, stretch = self.autoregression(correlation)
            constant = (stretch * (1 - decay))[:, None]
            squares = self.sums(constant**2)
            columns = stretch[:, None] * (columns - decay[:, None] * columns[self.previous])
            means = self.sums(constant * columns) / xp.where(squares > 0, squares, 1.0)
        # In place on the host, where new arrays cost more than the arithmetic.
        fitted = means.T.take(self.unit, axis=1, mode="clip").T
        fitted *= constant
        columns -= fitted
        return columns

    def autoregression(self, correlation: Array) -> tuple[Array, Array]:
        """Each error's slope on the previous one, and one over the spread of its innovation."""
        xp = namespace(self, correlation)
        decay = xp.where(self.previous == np.arange(len(self.unit)), 0.0, correlation**self.gap)
        return decay, self.used / xp.sqrt(1 - decay**2)


class IndexRows(NamedTuple):
    """The data of a fit: `y` and `X` without their unit means, and `Z` standardised.

    `X @ x_basis` is orthonormal, and `means` holds the mean of the unit means of y, then X.
    """

    y: Array
    X: Array
    Z: Array
    units: UnitRows
    x_basis: Array
    means: Array
    center: Array
    scale: Array
    correlation: Array | None = None

    @classmethod
    def of(cls, y: Array, X: Array, Z: Array, units: UnitRows) -> "IndexRows":
        xp = namespace(y, X, Z, units)
        used = units.used[:, None]
        linear, Z = xp.where(used, xp.column_stack([y, X]), 0.0), xp.where(used, Z, 0.0)
        rows = xp.maximum(used.sum(), 1)
        center = Z.sum(axis=0) / rows
        Z = used * (Z - center)
        variance = (Z**2).sum(axis=0) / rows
        scale = xp.sqrt(xp.where(variance > _ROUNDING * center**2, variance, 1.0))
        within = units.within(linear)
        spread, size = (xp.sqrt((v[:, 1:] ** 2).sum(axis=0)) for v in (within, linear))
        x_basis, kept = orthonormalize(within[:, 1:], spread, size)
        means = units.shares @ linear
        Z = (Z.T / scale[:, None]).copy().T  # stored by column, as the passes over it need
        return cls(within[:, 0], within[:, 1:] * kept, Z, units, x_basis, means, center, scale)

    @classmethod
    def of_panel(cls, panel: Panel, index: int) -> "IndexRows":
        """The sample in which the last `index` columns of X form the index."""
        count, periods = shape = panel.y.shape
        y, X = jnp.asarray(panel.y, float), jnp.asarray(panel.X, float)
        y = y if panel.offset is None else y - panel.offset
        mask = jnp.ones(shape, bool) if panel.mask is None else jnp.asarray(panel.mask, bool)
        time = jnp.broadcast_to(jnp.arange(periods) if panel.time is None else panel.time, shape)
        if panel.mask is not None or panel.time is not None:
            order = np.arange(count)[:, None], jnp.argsort(jnp.where(mask, time, jnp.inf), axis=1)
            y, X, mask, time = y[order], X[order], mask[order], time[order]
        unit = jnp.repeat(np.arange(count), periods)
        units = UnitRows.of(unit, mask.ravel(), time.ravel(), count)
        X = X.reshape(count * periods, -1)
        return cls.of(y.ravel(), X[:, :-index], X[:, -index:], units)

    def every(self, step: int) -> "IndexRows":
        """One unit in `step`, with the index on the same scale. It needs NumPy arrays."""
        rows = self.units.used & (self.units.unit % step == 0)
        unit, time = self.units.unit[rows] // step, np.cumsum(self.units.gap)[rows]
        units = UnitRows.of(unit, rows[rows], time, len(self.units.sizes) // step + 1)
        return self.of(self.y[rows], self.X[rows], self.Z[rows], units)._replace(Z=self.Z[rows])

    @property
    def identified(self) -> Array:
        """Which of the slopes and the index coefficients are not absorbed or collinear."""
        xp = namespace(self)
        return xp.concatenate([xp.diagonal(self.x_basis) != 0, np.ones(self.Z.shape[1], bool)])

    @property
    def in_index(self) -> np.ndarray:
        """Which entries of a point are index coefficients, and not slopes."""
        return np.arange(self.X.shape[1] + self.Z.shape[1]) >= self.X.shape[1]

    @property
    def index_varies(self) -> Array:
        """Whether the index columns have full rank within units, and are not all spanned by X."""
        xp, Z = namespace(self), self.within(self.Z)
        varying = (Z**2).sum(axis=0) > _ROUNDING * (self.Z**2).sum(axis=0)
        beyond = orthonormal_basis(xp.column_stack([self.X, Z]))[1][self.X.shape[1] :]
        return (varying & orthonormal_basis(Z)[1]).all() & beyond.any()

    def within(self, columns: Array) -> Array:
        return self.units.within(columns, self.correlation)

    def split(self, values: Array) -> tuple[Array, Array]:
        """The entries for the slopes, and those for the index."""
        return values[: self.X.shape[1]], values[self.X.shape[1] :]

    def decorrelated(self, correlation: Array) -> "IndexRows":
        """The sample on which least squares is GLS for AR(1) errors with this correlation."""
        within = self.units.within(namespace(self).column_stack([self.y, self.X]), correlation)
        return self._replace(y=within[:, 0], X=within[:, 1:], correlation=correlation)
