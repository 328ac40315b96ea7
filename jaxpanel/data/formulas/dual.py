"""Forward-mode differentiation of the NumPy code in a formula.

NumPy computes each value, as it did in the fit, and JAX differentiates its own function of the same
name. A result that is not a float, such as that of a comparison, is a constant.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

# JAX gives |x| a slope of one at zero. Every other corner gets the mean of its two sides.
_STAND_INS = {"absolute": lambda x: jnp.maximum(x, -x), "fabs": lambda x: jnp.maximum(x, -x)}


class Dual(np.lib.mixins.NDArrayOperatorsMixin):
    """A column's `value` with its `slope` in one variable. What cannot carry a slope raises."""

    __pandas_priority__ = 10_000

    def __init__(self, value: Any, slope: Any) -> None:
        self.value = np.asarray(value)
        self.slope = np.broadcast_to(slope, self.value.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        return _apply(ufunc, args, options) if method == "__call__" else NotImplemented

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _apply(function, args, options)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A plain array would lose the derivative.")

    def __len__(self) -> int:
        return len(self.value)

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        return np.clip(self, lower, upper)


def _apply(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten((tuple(args), options))
    leaves = [leaf.to_numpy() if isinstance(leaf, pd.Series) else leaf for leaf in leaves]
    duals = [leaf for leaf in leaves if isinstance(leaf, Dual)]

    def call(function: Callable[..., Any], *values: Any) -> Any:
        supply = iter(values)
        filled = [next(supply) if isinstance(leaf, Dual) else leaf for leaf in leaves]
        args, options = jax.tree.unflatten(structure, filled)
        return function(*args, **options)

    values, slopes = [dual.value for dual in duals], [dual.slope for dual in duals]
    value = call(function, *values)
    if np.asarray(value).dtype.kind != "f":
        return value
    name = function.__name__
    twin = _STAND_INS.get(name) or getattr(jnp, name, None) or getattr(jax.scipy.special, name)
    slope = jax.jvp(lambda *values: call(twin, *values), values, slopes)[1]
    if isinstance(function, np.ufunc):
        # A row that does not move has no slope, even at the root of zero.
        slope = np.where(sum(moved != 0 for moved in slopes), slope, 0.0)
    return Dual(value, slope)
