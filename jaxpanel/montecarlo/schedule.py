"""Cuts the work that is left into batches, and keeps every worker supplied."""

import concurrent.futures
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

import numpy as np

from jaxpanel.montecarlo.program import Batch
from jaxpanel.montecarlo.records import Records
from jaxpanel.montecarlo.workers import Workers

#: A batch is sized to last this share of the time that the study has run, within these limits.
#: Short batches balance the load; long ones keep a long study's checkpoint to few files.
_SHARE, _SHORTEST, _LONGEST = 0.02, 0.1, 20.0
#: A batch is at most this many times all that its cell has finished, in case those were quick.
_GROWTH = 8
_LARGEST = 16_384
#: The seconds that handing out one batch may cost, which adds up on a large cluster.
_OVERHEAD = 0.005
#: The most cells that compile at once.
_COMPILING = 4


@dataclasses.dataclass
class _Queue:
    """One cell's replications that are not yet sent, and the pace of those that are back."""

    index: int
    waiting: np.ndarray
    running: int = 0
    finished: int = 0
    seconds: float = 0.0
    width: int = 1
    accelerated: bool = False

    @property
    def compiling(self) -> bool:
        return self.running > 0 and self.finished == 0

    def take(self, size: int) -> np.ndarray:
        reps, self.waiting = self.waiting[:size], self.waiting[size:]
        self.running += 1
        return reps

    def receive(self, batch: Batch, devices: int) -> None:
        self.running -= 1
        self.finished += len(batch.records.values)
        self.seconds += batch.seconds
        if not batch.accelerated:
            self.width = batch.width
        elif len(self.waiting) and (not self.accelerated or batch.width < self.width):
            # Equal steps, and as many for each device, leave hardly any lane spare.
            steps = devices * math.ceil(len(self.waiting) / (devices * batch.width))
            self.width, self.accelerated = math.ceil(len(self.waiting) / steps), True

    def size(self, seconds: float, slots: int) -> int:
        paced = seconds * self.finished / max(self.seconds, 1e-9)
        # Batches shrink towards the end, so that the workers finish together.
        fair = max(len(self.waiting) / slots, 0 if self.accelerated else paced / 8)
        size = min(paced, fair, _GROWTH * self.finished, _LARGEST)
        return self.width * max(int(size // self.width), 1)


def _next(queues: Sequence[_Queue]) -> _Queue | None:
    """The first cell with work left. Rather than wait for its program, compile the next one."""
    compiling: list[_Queue] = []
    for queue in queues:
        if len(queue.waiting) and queue.compiling:
            compiling.append(queue)
        elif len(queue.waiting) and (queue.finished or len(compiling) < _COMPILING):
            return queue
    return min(compiling, key=lambda queue: queue.running, default=None)


def run_batches(
    workers: Workers, wanted: Sequence[np.ndarray], batch_size: int | None
) -> Iterator[tuple[int, np.ndarray, Records]]:
    """Compute the replications `wanted` of each cell. Yields (cell number, reps, records)."""
    queues = [_Queue(index, reps) for index, reps in enumerate(wanted) if len(reps)]
    running: dict[Future[Batch], tuple[_Queue, np.ndarray]] = {}
    start = time.perf_counter()

    def supply() -> None:
        slots, elapsed = workers.slots(), time.perf_counter() - start
        seconds = min(max(_SHARE * elapsed, _OVERHEAD * slots, _SHORTEST), _LONGEST)
        while len(running) < slots and (queue := _next(queues)):
            reps = queue.take(batch_size or queue.size(seconds, slots))
            running[workers.submit(queue.index, reps)] = queue, reps

    supply()
    while running:
        # The timeout lets in Ctrl-C on every platform, and workers that join a cluster late.
        done = concurrent.futures.wait(running, 1.0, concurrent.futures.FIRST_COMPLETED).done
        results = []
        for future in done:
            (queue, reps), batch = running.pop(future), future.result()
            queue.receive(batch, workers.devices())
            results.append((queue.index, reps, batch.records))
        supply()
        yield from results
