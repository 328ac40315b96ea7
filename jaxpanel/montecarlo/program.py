"""One cell's simulator and estimators as one compiled program.

The *width* of a call is the number of replications that `vmap` computes together, and each place
among them is a *lane*.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.programs import load_or_compile, store_key
from jaxpanel.errors import OptionError
from jaxpanel.montecarlo import cpu, widths
from jaxpanel.montecarlo.plan import Cell, Experiment, Function, arguments, within
from jaxpanel.montecarlo.records import RAISED, Layout, Records, as_estimate, fields
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.compiler import Run

#: The most numbers that one call returns.
_MOST_VALUES = 2**20
#: A call that raises loses all its lanes. So the width of a program that can raise is at most this
#: share of the replications so far.
_AT_RISK = 0.05
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Tracing runs the user's Python, which need not be thread-safe.
_TRACING = threading.RLock()


class Batch(NamedTuple):
    """Finished replications and their seconds, apart from compiling.

    `width` is that of the `vmap`. If they were `accelerated`, it is the most that would fit.
    """

    records: Records
    seconds: float
    width: int
    accelerated: bool = False


class _Executable(NamedTuple):
    call: Any
    capacity: int
    width: int
    turn: contextlib.AbstractContextManager[Any]
    can_raise: bool


class Program:
    """Runs replications of one cell. It compiles on first use, and any thread may call it.

    `width` replications share each `vmap`. By default a CPU takes them one at a time, because
    under `vmap` every fit iterates as long as the slowest. For an accelerator it is an upper limit.
    """

    def __init__(self, experiment: Experiment, cell: Cell, width: int | None = None) -> None:
        self._experiment, self._cell, self._width = experiment, cell, width
        self._keyed = [name for name, f in experiment.estimators.items() if _takes_key(f)]
        self._layout: Layout = ()
        # Jitted so that the user's functions are traced once, whatever uses them afterwards.
        self._row = jax.jit(self._pack)
        self._whole = eqx.filter_jit(self._replicate)
        self._locks: dict[Any, threading.Lock] = {}
        self._executables: dict[Any, dict[int, _Executable]] = {}
        self._widest: dict[Any, int] = {}
        self._finished = 0
        self._alone: dict[str, Program] = {}

    def run(self, reps: Sequence[int], device: Any) -> Batch:
        executable = self._choose(len(reps), device)
        start, accelerated = time.perf_counter(), device.platform != "cpu"
        size = executable.width if accelerated and executable.can_raise else executable.capacity
        try:
            parts = [
                self._guarded(reps[first : first + size], executable, device)
                for first in range(0, len(reps), size)
            ]
        except jax.errors.JaxRuntimeError as error:
            self._halve(error, executable.width, device)
            return self.run(reps, device)
        self._finished += len(reps)
        records = Records(self._layout, np.concatenate(parts))
        width = self._widest[device] if accelerated else executable.width
        return Batch(records, time.perf_counter() - start, width, accelerated)

    def replay(self, rep: int) -> tuple[PyTree, dict[str, Estimate]]:
        """One replication's data and whole estimates."""
        with _pinned_draws():
            return self._whole(self.keys([rep])[0])

    def keys(self, reps: Sequence[int]) -> np.ndarray:
        """Key data (reps, streams, 2): the simulator's, then each random estimator's."""
        streams = [self._experiment.keys(self._cell, reps, name) for name in (None, *self._keyed)]
        return np.stack(streams, axis=1)

    def loop(self, keys: Array, count: Array, width: int) -> Array:
        """The rows of the first `count` keys, computed `width` at a time.

        `count` is data, so the same machine code, with the same rounding, serves any batch size.
        """

        def advance(step: Array, rows: Array) -> Array:
            some = jax.lax.dynamic_slice_in_dim(keys, step * width, width)
            new = self._row(some[0])[None] if width == 1 else jax.vmap(self._row)(some)
            return jax.lax.dynamic_update_slice_in_dim(rows, new, step * width, 0)

        rows = jnp.zeros((len(keys), self._columns()))
        return jax.lax.fori_loop(0, (count + width - 1) // width, advance, rows)

    def _replicate(self, keys: Array) -> tuple[PyTree, dict[str, Estimate]]:
        own = (jax.random.wrap_key_data(data, impl="threefry2x32") for data in keys)
        with self._blaming("simulate"):
            data = self._experiment.simulate(next(own), **self._cell)
        estimates = {}
        for name, estimator in self._experiment.estimators.items():
            options = {"key": next(own)} if name in self._keyed else {}
            with self._blaming(f"the estimator {name!r}"):
                estimates[name] = as_estimate(name, estimator(_copied(data), **options))
        return data, estimates

    def _pack(self, keys: Array) -> Array:
        estimates = self._replicate(keys)[1]
        parts = [
            (name, field, value)
            for name in sorted(estimates)
            for field, value in fields(name, estimates[name]).items()
        ]
        self._layout = tuple((name, field, jnp.shape(value)) for name, field, value in parts)
        return jnp.concatenate([jnp.ravel(value).astype(float) for _, _, value in parts])

    def _columns(self) -> int:
        return self._row.eval_shape(jax.ShapeDtypeStruct((1 + len(self._keyed), 2), np.uint32)).size

    def _choose(self, count: int, device: Any) -> _Executable:
        """An accelerator starts with one lane, and then takes as many as fit and are needed."""
        if device.platform == "cpu":
            return self._at(self._width or 1, device)
        single = self._at(1, device)
        allowed = min(self._width or widths.WIDEST, widths.affordable(device, single.call, 1))
        widest = self._widest.setdefault(device, allowed)
        if single.can_raise:
            widest = min(widest, max(int(_AT_RISK * (self._finished + count)), 1))
        width = widths.even_width(count, widest, list(self._executables[device]))
        try:
            executable = self._at(width, device)
        except jax.errors.JaxRuntimeError as error:
            self._halve(error, width, device)
        else:
            if (allowed := widths.affordable(device, executable.call, width)) >= width:
                return executable
            self._widest[device] = min(allowed, self._widest[device])
        return self._choose(count, device)

    def _halve(self, error: Exception, width: int, device: Any) -> None:
        """Answer a lack of memory with half the width. Any other error is raised again."""
        if device.platform == "cpu" or width == 1 or not widths.is_out_of_memory(error):
            raise error
        self._widest[device] = min(width // 2, self._widest[device])

    def _at(self, width: int, device: Any) -> _Executable:
        with self._locks.setdefault(device, threading.Lock()):
            ready = self._executables.setdefault(device, {})
            if width not in ready:
                ready[width] = self._compile(width, device)
            return ready[width]

    def _compile(self, width: int, device: Any) -> _Executable:
        def examples() -> Any:
            steps = max(min(widths.WIDEST, _MOST_VALUES // self._columns()) // width, 1)
            keys = np.zeros((steps * width, 1 + len(self._keyed), 2), np.uint32)
            return jax.device_put((keys, np.int32(0)), device)

        def run(keys: Array, count: Array) -> tuple[Array, Layout]:
            return self.loop(keys, count, width), self._layout

        on_cpu, own = device.platform == "cpu", self._experiment
        storable = on_cpu and device == jax.local_devices()[0]
        key = store_key(own.simulate, own.estimators, self._cell, width) if storable else b""
        tuning: Run | None = "study" if on_cpu else None
        call, result, calls_out = load_or_compile("loop", key, tuning, run, examples, _tracing)
        rows, self._layout = result.outline
        turn = cpu.turn(calls_out) if on_cpu else widths.turn(device)
        return _Executable(call, rows.shape[0], width, turn, "callback" in calls_out)

    def _call(self, reps: Sequence[int], executable: _Executable) -> np.ndarray:
        # Spare lanes repeat a real replication, so they cannot be the slowest.
        spare = executable.capacity - len(reps)
        keys = np.pad(self.keys(reps), [(0, spare), (0, 0), (0, 0)], mode="edge")
        with executable.turn:
            return np.asarray(executable.call(keys, np.int32(len(reps)))[0])[: len(reps)]

    def _guarded(self, reps: Sequence[int], executable: _Executable, device: Any) -> np.ndarray:
        """`_call`, with an error from a host callback charged to the fits that raise it."""
        try:
            return self._call(reps, executable)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "callback" not in str(error).lower():
                raise
        if len(reps) > 1:
            single = self._at(1, device)
            return np.concatenate([self._guarded([rep], single, device) for rep in reps])
        names = sorted(self._experiment.estimators)
        if len(names) > 1:
            return np.hstack([self._only(name).run(reps, device).records.values for name in names])
        row = np.full((1, sum(math.prod(shape) for _, _, shape in self._layout)), np.nan)
        Records(self._layout, row).of(names[0])["status"][:] = RAISED
        return row

    def _only(self, name: str) -> "Program":
        full = self._experiment
        experiment = Experiment(full.simulate, {name: full.estimators[name]}, full.seed)
        return self._alone.setdefault(name, Program(experiment, self._cell, 1))

    @contextlib.contextmanager
    def _blaming(self, culprit: str) -> Iterator[None]:
        try:
            yield
        except _UNTRACEABLE as error:
            raise OptionError(
                f"A study compiles its functions, and {culprit} cannot be compiled"
                f"{within(self._cell)}. Write it with jax.numpy and jax.random, with no Python "
                "branch on the data; for a built-in model pass model.estimate, not jp.fit. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        except Exception as error:
            error.add_note(f"Raised by {culprit}{within(self._cell)}.")
            raise


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    with _TRACING, _pinned_draws():
        yield


def _pinned_draws() -> contextlib.AbstractContextManager[Any]:
    """Fixes the one setting that changes what JAX draws from a threefry key, while it exists."""
    setting = getattr(jax, "threefry_partitionable", None)
    return contextlib.nullcontext() if setting is None else setting(True)


def _takes_key(estimator: Function) -> bool:
    """Whether it declares `key`, after the data, and the caller has not bound one already."""
    declared = arguments(estimator)
    if "key" not in list(declared)[1:]:
        return False
    return not isinstance(declared["key"].default, jax.Array)


def _copied(data: PyTree) -> PyTree:
    """Fresh dicts and lists, so that an estimator that edits them does not affect the next."""
    if type(data) is dict:
        return {name: _copied(value) for name, value in data.items()}
    return [_copied(item) for item in data] if type(data) is list else data
