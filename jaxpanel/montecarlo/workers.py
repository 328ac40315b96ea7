"""Where batches run: on threads over the local devices, or on a Dask cluster."""

import functools
import pickle
import threading
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.montecarlo.plan import Cell, Experiment
from jaxpanel.montecarlo.program import Batch, Program
from jaxpanel.numerics.devices import local_devices
from jaxpanel.numerics.threads import cores


class Workers(Protocol):
    def slots(self) -> int:
        """How many batches to keep in flight."""

    def devices(self) -> int:
        """How many accelerators share the work, if the workers have any."""

    def submit(self, cell: int, reps: np.ndarray) -> Future[Batch]:
        """Start these replications of the cell with this number."""

    def release(self, cell: int) -> None:
        """Forget a finished cell's program."""

    def close(self) -> None:
        """Stop, without waiting for the batches that are running."""


class _Dispatcher:
    """Gives each batch to the device that has had the fewest replications."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.devices, self._lock = devices, threading.Lock()
        self._given = np.zeros(len(devices), int)

    def run(self, program: Program, reps: np.ndarray) -> Batch:
        with self._lock:
            self._given[turn := int(self._given.argmin())] += len(reps)
        return program.run(reps.tolist(), self.devices[turn])


class Threads:
    """Compiled programs release the interpreter lock, so threads fill every core and device."""

    def __init__(
        self, experiment: Experiment, cells: Sequence[Cell], width: int | None, count: int | None
    ) -> None:
        devices = local_devices()
        # An accelerator's second thread prepares a batch while the first one's runs.
        usual = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
        self._count, self._dispatcher = count or usual, _Dispatcher(devices)
        self._programs = {j: Program(experiment, cell, width) for j, cell in enumerate(cells)}
        self._pool = ThreadPoolExecutor(self._count, "jaxpanel")

    def slots(self) -> int:
        return self._count

    def devices(self) -> int:
        return len(self._dispatcher.devices)

    def submit(self, cell: int, reps: np.ndarray) -> Future[Batch]:
        return self._pool.submit(self._dispatcher.run, self._programs[cell], reps)

    def release(self, cell: int) -> None:
        self._programs.pop(cell, None)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Cluster:
    """Each batch is a Dask task, so the scheduler reruns those of a worker that dies."""

    def __init__(
        self, client: Any, experiment: Experiment, cells: Sequence[Cell], width: int | None
    ) -> None:
        if not hasattr(client, "get_executor") or getattr(client, "asynchronous", False):
            raise OptionError(
                f"client must be a synchronous distributed.Client, not {client!r}. For a cluster "
                "object, pass distributed.Client(cluster)."
            )
        self._client, self._token = client, uuid.uuid4().hex
        # Sent as a task, since scattered data would be lost with the worker that held it.
        self._study = client.submit(bytes, _serialized((experiment, cells, width)), pure=False)
        self._executor = client.get_executor(pure=False)
        self._threads: list[int] = []
        self._counted = -np.inf

    def slots(self) -> int:
        if time.monotonic() > self._counted + 1:
            self._threads, self._counted = list(self._client.nthreads().values()), time.monotonic()
        # A spare batch for each thread hides the trip to the scheduler.
        return 2 * max(sum(self._threads), 1)

    def devices(self) -> int:
        return max(len(self._threads), 1)

    def submit(self, cell: int, reps: np.ndarray) -> Future[Batch]:
        return self._executor.submit(_replicate, self._token, self._study, cell, reps)

    def release(self, cell: int) -> None:
        """A worker keeps only its latest programs, and need not be told."""

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._study.release()


def _serialized(study: Any) -> bytes:
    import cloudpickle  # type: ignore[import-untyped]

    try:
        return cloudpickle.dumps(study)
    except (TypeError, pickle.PicklingError) as error:
        raise OptionError(
            f"The simulator and estimators cannot be sent to the cluster ({error}). They must not "
            "refer to open files, locks or the client."
        ) from error


_WORKER_LOCK = threading.Lock()


def _replicate(token: str, study: bytes, cell: int, reps: np.ndarray) -> Batch:
    """A Dask task: one batch, on a program that the worker's threads share."""
    with _WORKER_LOCK:
        slot, dispatcher = _worker_slot(token, cell), _worker_dispatcher()
        if not slot:
            experiment, cells, width = pickle.loads(study)
            slot.append(Program(experiment, cells[cell], width))
    return dispatcher.run(slot[0], reps)


@functools.lru_cache(maxsize=8)
def _worker_slot(token: str, cell: int) -> list[Program]:
    return []


@functools.cache
def _worker_dispatcher() -> _Dispatcher:
    return _Dispatcher(local_devices())
