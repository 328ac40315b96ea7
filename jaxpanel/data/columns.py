"""A design's columns in batches: net of the effects, and orthonormal."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import BatchRows, RowMap
from jaxpanel.errors import Notes
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.devices import to_device
from jaxpanel.numerics.linalg import host_product, vanishes, whitening
from jaxpanel.numerics.threads import in_parallel


class Columns:
    """The `columns` (k, rows) less the units' `effects`, and which of them add to the rank.

    `size` is their norm before any other effects were removed, if some were, and `single` marks
    those that were stored in single precision. `further` has the name and the first column of each
    index after the first; the rank of each index is judged alone. If `centred`, the first index's
    columns are taken about their means.
    """

    def __init__(
        self,
        columns: np.ndarray,
        outcomes: Sequence[Outcomes],
        effects: Effects,
        row_map: RowMap,
        single: np.ndarray,
        size: np.ndarray | None = None,
        further: Sequence[tuple[str, int]] = (),
        centred: bool = False,
    ) -> None:
        self.outcomes, self.effects, self.row_map = outcomes, effects, row_map

        def net(data: Outcomes, rows: np.ndarray) -> np.ndarray:
            return effects.remove(data, columns.take(rows, axis=1)).reshape(-1, rows.size)

        self.chunks = in_parallel(net, outcomes, [cells.rows for cells in row_map.batches])
        self.absorbed = np.zeros(len(columns), bool)
        if effects.absorbed:
            size = np.sqrt(np.einsum("kn,kn->k", columns, columns)) if size is None else size
            left = np.sqrt(sum(np.einsum("kn,kn->k", chunk, chunk) for chunk in self.chunks))
            self.absorbed = vanishes(left, size)
        rows = sum(np.count_nonzero(data.mask) for data in outcomes)
        edges = [0, *(start for _, start in further), len(columns)]
        self.means: Array = None
        if centred:
            size = np.sqrt(sum(np.einsum("kn,kn->k", chunk, chunk) for chunk in self.chunks))
            self.means = np.sum([chunk.sum(axis=1) for chunk in self.chunks], axis=0) / rows
            self.means[edges[1] :] = 0.0
            for chunk, data in zip(self.chunks, outcomes, strict=True):
                chunk -= self.means[:, None] * data.mask.ravel()
        self.root = np.zeros((len(columns), len(columns)))
        for own in itertools.starmap(slice, itertools.pairwise(edges)):
            norms = None if size is None else size[own]
            chunks = [chunk[own] for chunk in self.chunks]
            self.root[own, own] = whitening(chunks, int(rows), norms, single[own])
        self.independent = np.diagonal(self.root) != 0
        self.further = tuple((name, int(self.independent[:j].sum())) for name, j in further)

    def batches(
        self,
        offset: np.ndarray,
        weights: np.ndarray,
        scale: float,
        width: int,
        random_arrays: Callable[[BatchRows], tuple[Array, Array]],
    ) -> BatchedPanel:
        """The batches, padded to `width` columns. It frees the columns, so call it only once."""
        count = int(self.independent.sum())
        basis = np.pad(self.root[:, self.independent], ((0, 0), (0, width - count)))

        def build(j: int, data: Outcomes, cells: BatchRows) -> UnitBatch:
            rows = cells.rows
            X = host_product(basis.T, self.chunks[j]).reshape(-1, *rows.shape)
            self.chunks[j] = None  # so that a large sample is not held twice
            shift = offset[rows]
            shift = self.effects.remove(data, shift) if shift.any() else shift
            return UnitBatch(data, X, shift, weights[rows], self.further, *random_arrays(cells))

        items = in_parallel(build, range(len(self.outcomes)), self.outcomes, self.row_map.batches)
        centre = None if self.means is None else self.means @ basis
        return BatchedPanel(to_device(items), basis[self.independent], scale, self.row_map, centre)


def adds_rank(columns: np.ndarray) -> np.ndarray:
    """Which of the `columns` (k, rows) are neither zero nor collinear with the earlier ones."""
    return np.diagonal(whitening([columns], columns.shape[1])) != 0


def single_precision(columns: np.ndarray) -> np.ndarray:
    """Which columns were stored in single precision, as Stata stores numbers by default."""
    few = columns[:, :: max(columns.shape[1] // 100, 1)].clip(-1e38, 1e38)
    return np.all(few == few.astype(np.float32), axis=1) & np.any(few * 1024 % 1, axis=1)


def note_lost_columns(
    names: Sequence[str],
    effects: Effects,
    absorbed: np.ndarray,
    collinear: np.ndarray,
    notes: Notes,
    by_unit: bool = True,
) -> None:
    """Name the dropped columns. `by_unit` is false if the effects are those after a '|'."""
    if lost := [name for name in itertools.compress(names, absorbed) if name != "Intercept"]:
        how = "constant or linear in time" if effects.trend else "constant"
        how = f"{how} within every unit" if by_unit else "a sum of the effects in the rows used"
        them = "it" if len(lost) == 1 else "them"
        notes.caution(f"Dropped {', '.join(lost)}: {how}, so the effects absorb {them}.")
    reason = "earlier columns" + f" and the {'unit ' * by_unit}effects" * (effects.absorbed > 0)
    note_collinear(list(itertools.compress(names, collinear)), notes, reason)


def note_collinear(names: Sequence[str], notes: Notes, reason: str = "earlier columns") -> None:
    if names:
        notes.caution(f"Dropped {', '.join(names)}: collinear with {reason}.")
