"""A sample as batches of units, which is all that an algorithm here ever sums over.

A data frame gives many batches of fixed size, and NumPy steers the algorithm from the host. Only
the work on one batch is compiled, so the program is small and serves any number of units. A `Panel`
gives one batch, and the same algorithm is traced whole.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import RowMap
from jaxpanel.numerics.backend import Array, PyTree, total_of
from jaxpanel.numerics.compiler import cpu_options

# With fewer cells than this, even dozens of fits take less time than compiling once.
_SHORT_RUN = 8_000


class BatchedPanel(NamedTuple):
    """Batches on the device, their regressors multiplied by `basis` (k, width).

    `scale` is the likelihood's. A traced panel has no `row_map` back to the rows of a frame.
    """

    items: Sequence[UnitBatch]
    basis: Array
    scale: Array = 1.0
    row_map: RowMap | None = None

    @property
    def xp(self) -> Any:
        """The array library that steers."""
        return jnp if self.row_map is None else np

    @property
    def local(self) -> list[UnitBatch]:
        """The batches as arrays of `xp`."""
        return list(self.items) if self.xp is jnp else jax.tree.map(np.asarray, list(self.items))

    @property
    def rows(self) -> Array:
        return sum(self.xp.asarray(batch.data.mask).sum() for batch in self.items)

    @property
    def frame_rows(self) -> RowMap:
        assert self.row_map is not None
        return self.row_map

    def map(self, function: Callable[..., Any], shared: PyTree, *each: Sequence[Any]) -> list[Any]:
        """`function(shared, batch, *one of each)` for every batch.

        `function` must be defined at module level, since it is the key of the compiled program.
        """
        if self.row_map is None:
            return [function(shared, *args) for args in zip(self.items, *each, strict=True)]
        arrays, rest = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        static, call = (tuple(leaves), structure), _compiled_call(self.row_map.cells < _SHORT_RUN)
        each = tuple(map(_on_device, each))
        return [call(function, static, arrays, *own) for own in zip(self.items, *each, strict=True)]

    def total(self, values: Sequence[Array]) -> Array:
        """The sum of one array for each batch."""
        return total_of([self.xp.asarray(value) for value in values])

    def keeping(self, cells: Sequence[Array], likelihood: Likelihood) -> "BatchedPanel":
        """Only these cells of each batch, less the units that are then uninformative."""
        items = []
        for batch, local, kept in zip(self.items, self.local, cells, strict=True):
            data = local.data._replace(mask=local.data.mask & kept)
            (mask,) = _on_device([data.mask & likelihood.informative(data)])
            items.append(dataclasses.replace(batch, data=batch.data._replace(mask=mask)))
        return self._replace(items=items)

    def reweighted(self, factors: np.ndarray) -> "BatchedPanel":
        """Each row's weight multiplied by its entry of `factors`."""
        pairs = zip(self.items, self.frame_rows.in_cells(factors), strict=True)
        items = [dataclasses.replace(b, weights=np.asarray(b.weights) * own) for b, own in pairs]
        return self._replace(items=jax.device_put(items))


def _on_device(values: Sequence[PyTree]) -> Sequence[PyTree]:
    """Host and device arrays compile separately, so whatever varies by batch is moved."""
    on_host = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(values[0]))
    return jax.device_put(values) if on_host else values


def _call(function: Callable[..., Any], static: tuple[Any, Any], arrays: PyTree, *args: Any) -> Any:
    leaves, structure = static
    return function(eqx.combine(arrays, jax.tree.unflatten(structure, leaves)), *args)


@functools.cache
def _compiled_call(short_run: bool) -> Callable[..., Any]:
    return jax.jit(_call, static_argnums=(0, 1), compiler_options=cpu_options(short_run))
