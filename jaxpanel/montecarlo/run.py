"""Gathers a study's replications, from its checkpoint and from the workers."""

from collections.abc import Sequence

import numpy as np

from jaxpanel.montecarlo.checkpoint import Checkpoint, rows_to_replay
from jaxpanel.montecarlo.plan import Cell, Truth
from jaxpanel.montecarlo.records import Records
from jaxpanel.montecarlo.replications import Replications
from jaxpanel.montecarlo.schedule import run_batches
from jaxpanel.montecarlo.workers import Workers
from jaxpanel.progress import progress_bar


class Ledger:
    """One cell's results, as they come in. Its `samples` are views of them."""

    def __init__(self, cell: Cell, truth: Truth, reps: int) -> None:
        self.cell, self._truth = cell, truth
        self.done = np.zeros(reps, bool)
        self.count = 0
        self.records = Records((), np.empty((reps, 0)))
        self._reported: dict[str, dict[str, float]] = {}

    @property
    def complete(self) -> bool:
        return self.count == len(self.done)

    def enter(self, reps: np.ndarray, batch: Records) -> None:
        """Keep those of the `reps` that the study asks for and does not have yet."""
        if not self.records.layout:
            self._open(batch)
        new = reps < len(self.done)
        new[new] = ~self.done[reps[new]]
        self.records.values[reps[new]] = batch.values[new]
        self.done[reps[new]] = True
        self.count += int(new.sum())

    def finished(self) -> tuple[np.ndarray, Records]:
        reps = np.flatnonzero(self.done)
        return reps, self.records._replace(values=self.records.values[reps])

    def samples(self) -> list[Replications]:
        self.records.values.flags.writeable = False
        return [
            Replications(self.cell, name, truth, self.records.of(name))
            for name, truth in self._reported.items()
        ]

    def _open(self, batch: Records) -> None:
        counts = {name: shape[0] for name, field, shape in batch.layout if field == "params"}
        self._reported = self._truth.reported(counts, self.cell)
        self.records = Records(batch.layout, np.empty((len(self.done), batch.values.shape[1])))


def resume(ledgers: Sequence[Ledger], checkpoint: Checkpoint, workers: Workers) -> None:
    """Load the checkpoint, and replay a little of every cell before anything is added to it."""
    evidence: dict[int, tuple[np.ndarray, Records]] = {}
    for index, reps, records in checkpoint.read():
        checkpoint.check_layout(index, evidence.setdefault(index, (reps, records))[1], records)
        ledgers[index].enter(reps, records)
    wanted = [np.arange(0)] * len(ledgers)
    for index in evidence:
        # If every stored replication lies beyond `reps`, the first batch read serves instead.
        if ledgers[index].count:
            evidence[index] = ledgers[index].finished()
        reps, records = evidence[index]
        wanted[index] = reps[rows_to_replay(records)]
    for index, replayed, fresh in run_batches(workers, wanted, max(map(len, wanted))):
        reps, records = evidence.pop(index)
        rows = np.searchsorted(reps, replayed)
        if difference := checkpoint.difference(index, records, rows, fresh):
            checkpoint.refuse_or_warn(difference, all(ledger.complete for ledger in ledgers))
        if ledgers[index].complete:
            workers.release(index)


def complete(
    ledgers: Sequence[Ledger],
    checkpoint: Checkpoint | None,
    workers: Workers,
    batch_size: int | None,
    progress: bool | None,
) -> None:
    """Run every replication that is missing."""
    wanted = [np.flatnonzero(~ledger.done) for ledger in ledgers]
    total, initial = sum(len(x.done) for x in ledgers), sum(x.count for x in ledgers)
    if checkpoint is not None and initial < total:  # a finished study may be read from anywhere
        checkpoint.check_writable()
    with progress_bar(progress, total=total, initial=initial, unit=" reps") as bar:
        for index, reps, records in run_batches(workers, wanted, batch_size):
            ledgers[index].enter(reps, records)
            if checkpoint is not None:
                checkpoint.write(index, reps, records)
            if ledgers[index].complete:
                workers.release(index)
            bar.update(len(reps))
