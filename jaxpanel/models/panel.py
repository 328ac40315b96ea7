"""The arrays that a model is fitted to."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, Strict
from jaxpanel.families.unit import Outcomes
from jaxpanel.numerics.backend import Array, namespace


class Panel(Strict, eqx.Module):
    """N units observed in up to T periods. It is a pytree, so `jax.vmap` maps over a stack.

    Parameters
    ----------
    y : (N, T) array
    X : (N, T, k) array
        Include a column of ones for an intercept.
    mask : (N, T) array of bool, optional
        Which cells are observed. The others may hold anything, even NaN.
    time : (N, T) array, optional
        The period of each cell; by default its column number.
    offset : (N, T) array, optional
        Added to the index.
    weights : (N, T) array, optional
        Frequency weights. Only a pooled model lets them vary within a unit.

    The optional arrays may have any shape that broadcasts to (N, T).
    """

    y: Array
    X: Array
    mask: Array | None
    time: Array | None
    offset: Array | None
    weights: Array | None

    def __init__(
        self,
        y: Array,
        X: Array,
        mask: Array | None = None,
        time: Array | None = None,
        offset: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        self.y, self.X = _array(y), _array(X)
        shape = self.y.shape
        if len(shape) < 2 or self.X.shape[:-1] != shape:
            raise DataError(
                f"y must be (units, periods) and X (units, periods, regressors); got {shape} and "
                f"{self.X.shape}. For a single regressor pass X[..., None]."
            )
        self.mask = _cells("mask", mask, shape)
        self.time = _cells("time", time, shape)
        self.offset = _cells("offset", offset, shape)
        self.weights = _cells("weights", weights, shape)


class Block(eqx.Module):
    """The working form of a panel: X is (k, T, N), and the other arrays are (T, N).

    Every field is present, and the cells outside the mask hold harmless values.
    """

    data: Outcomes
    X: Array
    offset: Array
    weights: Array

    @classmethod
    def of(cls, panel: Panel) -> "Block":
        if not isinstance(panel, Panel):
            raise DataError(f"Expected a jp.Panel(y, X), not {type(panel).__name__}.")
        if panel.y.ndim != 2:
            raise DataError(f"y has shape {panel.y.shape}. To fit a stack of panels, use jax.vmap.")
        shape = panel.y.shape[::-1]
        mask = jnp.ones(shape, bool) if panel.mask is None else jnp.asarray(panel.mask, bool).T

        def filled(values: Array | None, default: Array) -> Array:
            if values is None:
                return jnp.broadcast_to(jnp.asarray(default, float), shape)
            values = jnp.asarray(values, float).T
            return values if panel.mask is None else jnp.where(mask, values, default)

        # An observed outcome is the one value sure to lie in any family's support.
        y = filled(panel.y, jnp.ravel(panel.y.T)[jnp.argmax(mask)])
        time = filled(panel.time, np.arange(shape[0])[:, None])
        X, offset = filled(panel.X, 0.0), filled(panel.offset, 0.0)
        return cls(Outcomes(y, mask, time), X, offset, filled(panel.weights, 1.0))

    @property
    def units(self) -> int:
        return self.X.shape[-1]

    @property
    def unit_weights(self) -> Array:
        return self.data.sum(self.weights) / jnp.maximum(self.data.rows, 1)

    @property
    def evenly_weighted(self) -> Array:
        return are_even(self.weights, self.data.mask)

    def index(self, slopes: Array) -> Array:
        return namespace(slopes, self.X).tensordot(slopes, self.X, 1) + self.offset

    def keeping(self, cells: Array) -> "Block":
        """The block with only these cells, or these units, still observed."""
        data = self.data._replace(mask=self.data.mask & cells)
        return Block(data, self.X, self.offset, self.weights)

    def with_regressors(self, X: Array) -> "Block":
        return Block(self.data, X, self.offset, self.weights)


def are_even(weights: Array, mask: Array) -> Array:
    """Whether the weights (T, N) of each unit's observed cells are equal, but for rounding."""
    xp = namespace(weights, mask)
    low, high = xp.where(mask, weights, np.inf).min(axis=0), xp.where(mask, weights, 0).max(axis=0)
    return ~xp.any(high > low + 1e-6 * xp.abs(low))


def _array(values: Array) -> Array:
    return values if isinstance(values, jax.Array) else np.asarray(values)


def _cells(name: str, values: Array | None, shape: tuple[int, ...]) -> Array | None:
    if values is None:
        return None
    values = _array(values)
    try:
        return namespace(values).broadcast_to(values, shape)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} has shape {values.shape}, which does not broadcast to that of y, {shape}. "
            f"For one value per unit pass {name}[:, None]."
        ) from None
