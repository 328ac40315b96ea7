"""A sample as batches of units, which is all that an algorithm here ever sums over.

A data frame gives many batches of fixed size, and the algorithm runs in NumPy on the host. Only
the work on one batch is compiled, so the program is small and serves any number of units. A `Panel`
gives one batch, and the same algorithm is traced whole.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.programs import Executable, Form, debugging, executable
from jaxpanel.engine.row_map import RowMap
from jaxpanel.numerics.backend import Array, PyTree, total_of
from jaxpanel.numerics.compiler import Run
from jaxpanel.numerics.devices import on_cpu, to_device
from jaxpanel.numerics.threads import in_parallel

# With fewer cells than this, even dozens of fits take less time than compiling once.
_SHORT_RUN = 8_000


class BatchedPanel(NamedTuple):
    """Batches on the device, their regressors multiplied by `basis` (k, width).

    `scale` is `Likelihood.scale`. A traced panel has no `row_map` back to the rows of a frame.
    Work that `is_heavy` is compiled for speed even on a small sample.
    """

    items: Sequence[UnitBatch]
    basis: Array
    scale: Array = 1.0
    row_map: RowMap | None = None
    centre: Array = None  # see `Coordinates`
    is_heavy: bool = False

    def coordinates(self, likelihood: Likelihood) -> Coordinates:
        return Coordinates(self.basis, likelihood.ancillary, self.centre)

    def initial_states(self, likelihood: Likelihood) -> list[PyTree]:
        """What each batch starts from when it has no warm start."""
        return [likelihood.initial_state(batch.units) for batch in self.items]

    @property
    def width(self) -> int:
        """The number of working columns, including any padding."""
        return self.basis.shape[1]

    @property
    def xp(self) -> Any:
        """`numpy` if the host runs the algorithm's loops, and `jax.numpy` if they are traced."""
        return jnp if self.row_map is None else np

    @property
    def local(self) -> list[UnitBatch]:
        """The batches as arrays of `xp`."""
        return list(self.items) if self.xp is jnp or on_cpu() else jax.device_get(list(self.items))

    @property
    def rows(self) -> Array:
        return sum(self.xp.count_nonzero(batch.data.mask) for batch in self.local)

    @property
    def frame_rows(self) -> RowMap:
        """The `row_map`, for code that runs only on a data frame."""
        assert self.row_map is not None
        return self.row_map

    def map(self, function: Callable[..., Any], shared: PyTree, *each: Sequence[Any]) -> list[Any]:
        """`function(shared, batch, *one of each)` for every batch.

        `function` must be defined at module level, since it is the key of the compiled program.
        """
        calls = list(zip(self.items, *each, strict=True))
        if self.row_map is None:
            return [function(shared, *own) for own in calls]
        if debugging():
            return [eqx.filter_jit(function)(shared, *jax.device_put(own)) for own in calls]
        common, arrays = Form.split((shared,))
        forms, inputs = zip(*map(Form.split, calls), strict=True)
        length: Run = "long" if self.is_heavy or self.row_map.cells >= _SHORT_RUN else "short"
        arrays, tuning = to_device(arrays), length if on_cpu() else None
        programs = [executable(function, (common, form), tuning) for form in forms]

        def run(program: Executable, own: list[Array]) -> Any:
            return program.code(*arrays, *own)

        # A CPU runs one call at a time from each thread, and a batch is too small to share out.
        if on_cpu() and not any(program.calls_out for program in programs):
            found = in_parallel(lambda *call: jax.block_until_ready(run(*call)), programs, inputs)
        else:
            found = list(map(run, programs, inputs))
        return [program.result.filled(own) for program, own in zip(programs, found, strict=True)]

    def total(self, values: Sequence[Array]) -> Array:
        """The sum of one array for each batch. An accelerator adds them, and sends back one."""
        return self.xp.asarray(total_of(list(map(self.xp.asarray, values)) if on_cpu() else values))

    def keeping(self, cells: Sequence[Array], likelihood: Likelihood | None) -> "BatchedPanel":
        """Only these cells of each batch, less any units that a `likelihood` then cannot use."""
        items = []
        for batch, local, kept in zip(self.items, self.local, cells, strict=True):
            data = local.data._replace(mask=local.data.mask & kept)
            mask = to_device(data.mask & (likelihood is None or likelihood.informative(data)))
            items.append(batch.with_data(mask=mask))
        return self._replace(items=items)

    def reweighted(self, factors: np.ndarray) -> "BatchedPanel":
        """Each row's weight multiplied by its entry of `factors`."""
        pairs = zip(self.items, self.frame_rows.in_cells(factors), strict=True)
        items = [dataclasses.replace(b, weights=np.asarray(b.weights) * own) for b, own in pairs]
        return self._replace(items=to_device(items))
