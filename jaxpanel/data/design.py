"""The rows and columns on which a likelihood has a maximum, laid out in batches."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.outcome import Outcome
from jaxpanel.data.separation import PerfectPredictor, perfect_predictor
from jaxpanel.data.used_rows import UsedRows, nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import BatchRows, RowMap, padded_width
from jaxpanel.errors import DataError, Notes, counted
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.devices import to_device
from jaxpanel.numerics.linalg import host_product, vanishes, whitening
from jaxpanel.numerics.threads import in_parallel

#: The part of a sample that holds the regressors.
REGRESSORS = "regressors"


@dataclasses.dataclass(frozen=True)
class Design(UsedRows):
    """The rows that a likelihood fit uses, and the columns that it has `kept`.

    With `by_row` each row is its own unit in the likelihood, as in a pooled fit. `effects` are the
    likelihood's, and `time` holds period numbers if their order matters.
    """

    outcome: Outcome
    by_row: bool
    effects: Effects
    time: np.ndarray | None
    kept: np.ndarray
    predictors: tuple[PerfectPredictor, ...] = ()
    scale: float = 1.0  # see `Likelihood.scale`
    width: int = 0  # the batches are padded to at least this many columns

    @property
    def terms(self) -> Terms:
        return self.sample.terms[REGRESSORS]

    @property
    def X(self) -> np.ndarray:
        return self.sample.matrices[REGRESSORS]

    @property
    def names(self) -> list[str]:
        return [name for name, kept in zip(self.terms.names, self.kept, strict=True) if kept]

    @property
    def units(self) -> np.ndarray:
        return np.arange(len(self.sample)) if self.by_row else self.sample.units

    @property
    def periods(self) -> np.ndarray:
        """`time`, or zeros if the order does not matter."""
        return np.zeros(len(self.sample)) if self.time is None else self.time

    def decided(self, X: np.ndarray) -> np.ndarray:
        """The rows of a design matrix that a dropped perfect predictor decides."""
        return np.any([np.zeros(len(X), bool), *(p.decides(X) for p in self.predictors)], axis=0)

    def outcomes(self, cells: BatchRows) -> Outcomes:
        time = np.zeros(cells.mask.shape) if self.time is None else self.time[cells.rows]
        return Outcomes(self.outcome.y[cells.rows], cells.mask, time)

    def row_map(self) -> RowMap:
        return RowMap(self.units, self.used, self.time)

    def batches(self) -> BatchedPanel:
        """The batches of the fit, built again."""
        return _Columns(self, self.row_map()).batches()


def settle_design(
    design: Design, likelihood: Likelihood, notes: Notes
) -> tuple[Design, Callable[[], BatchedPanel]]:
    """Drop uninformative units, perfect predictors and collinear columns, and say so in `notes`.

    The function that is returned builds the batches, once, from the work already done.
    """
    _check_roles(design)
    design, row_map = _informative(design, likelihood, notes)
    extremes = likelihood.family.extremes(design.outcome.y)
    has_level = likelihood.effects.absorbed > 0 or "Intercept" in design.terms.names
    while extremes.any():
        rows, names = np.flatnonzero(design.used), design.terms.names
        found = perfect_predictor(design.X, names, extremes, rows, design.kept, has_level)
        if found is None:
            break
        design, row_map = _informative(_without(design, found, notes), likelihood, notes)
    design = dataclasses.replace(design, scale=float(likelihood.scale(design.outcome.y)))
    built = _Columns(design, row_map)
    collinear = design.kept & ~built.kept & ~built.absorbed
    note_lost_columns(design.terms.names, design.effects, built.absorbed, collinear, notes)
    design = dataclasses.replace(design, kept=built.kept)
    if not design.kept.any() and list(design.terms.names) != ["Intercept"]:
        raise DataError(f"No regressor is left to estimate. {' '.join(notes)}".strip())
    return design, built.batches


def _check_roles(design: Design) -> None:
    sample, roles = design.sample, design.sample.roles
    if design.by_row:
        return
    if roles.weights is not None and not nested(sample.units, sample.weights):
        raise DataError(
            f"The weights {roles.weights!r} vary within a unit, which only a pooled fit allows. "
            "Give each unit one weight, such as its first."
        )
    if roles.cluster is not None and not nested(sample.units, sample.clusters):
        raise DataError(
            f"Each unit of {roles.entity!r} must lie within one cluster, but some span several "
            f"values of {roles.cluster!r}. Cluster on a column that is constant within units."
        )


def _informative(design: Design, likelihood: Likelihood, notes: Notes) -> tuple[Design, RowMap]:
    row_map = design.row_map()
    if not likelihood.uninformative:
        return design, row_map
    found = [likelihood.omissions(design.outcomes(cells)) for cells in row_map.batches]
    kinds = {why: row_map.by_unit([flags[why] for flags in found]) > 0 for why in found[0]}
    lost = design.used & np.any(list(kinds.values()), axis=0)[design.units]
    if not lost.any():
        return design, row_map
    if np.array_equal(lost, design.used):
        raise DataError(
            f"No unit carries information: this model cannot use units whose "
            f"{likelihood.uninformative}. Use effects='pooled' or 'random'."
        )
    rows = np.bincount(design.units[lost], minlength=row_map.unit_count)
    for why, units in kinds.items():
        if units.any():
            size = f"{counted(units.sum(), 'unit')} ({counted(rows[units].sum(), 'row')})"
            notes.append(f"Dropped {size} whose {why}.")
    design = dataclasses.replace(design, used=design.used & ~lost)
    return design, design.row_map()


def _without(design: Design, predictor: PerfectPredictor, notes: Notes) -> Design:
    """The design less the rows decided, and a column: for a first level, the second takes over."""
    lost = design.used & predictor.decides(design.X)
    used, kept, first = design.used & ~lost, design.kept.copy(), predictor.columns[0]
    kept[first] = False
    if np.ptp(design.outcome.y[used]) == 0:
        name = design.terms.names[first]
        raise DataError(f"{name} predicts the outcome perfectly in every row. Remove it.")
    notes.caution(
        f"{predictor.label} predicts the outcome perfectly; dropped it and "
        f"{counted(lost.sum(), 'row')}."
    )
    predictors = (*design.predictors, predictor)
    return dataclasses.replace(design, used=used, kept=kept, predictors=predictors)


class _Columns:
    """A design's columns in batches, net of the effects, and which of them add to the rank."""

    def __init__(self, design: Design, row_map: RowMap) -> None:
        columns = design.X.T if design.kept.all() else design.X.T[design.kept]
        self.design, self.row_map = design, row_map
        self.outcomes = [design.outcomes(cells) for cells in row_map.batches]

        def net(data: Outcomes, cells: BatchRows) -> np.ndarray:
            values = design.effects.remove(data, columns.take(cells.rows, axis=1))
            return values.reshape(-1, cells.rows.size)

        self.chunks = in_parallel(net, self.outcomes, row_map.batches)
        size, self.absorbed = None, np.zeros(len(design.kept), bool)
        if design.effects.absorbed:
            size = np.sqrt(np.einsum("kn,kn->k", columns, columns))
            left = np.sqrt(sum(np.einsum("kn,kn->k", chunk, chunk) for chunk in self.chunks))
            self.absorbed[design.kept] = vanishes(left, size)
        self.root = whitening(self.chunks, int(design.used.sum()), size, _single_precision(columns))
        self.kept = design.kept.copy()
        self.kept[design.kept] = np.diagonal(self.root) != 0

    def batches(self) -> BatchedPanel:
        design, independent, count = self.design, np.diagonal(self.root) != 0, int(self.kept.sum())
        spare = padded_width(max(count, design.width)) - count
        basis = np.pad(self.root[:, independent], ((0, 0), (0, spare)))
        offset, weights = design.sample.offset, design.sample.weights / design.weight_scale

        def build(j: int, data: Outcomes, cells: BatchRows) -> UnitBatch:
            X = host_product(basis.T, self.chunks[j]).reshape(-1, *cells.mask.shape)
            self.chunks[j] = None  # so that a large sample is not held twice
            shift = offset[cells.rows]
            shift = design.effects.remove(data, shift) if shift.any() else shift
            return UnitBatch(data, X, shift, weights[cells.rows])

        items = in_parallel(build, range(len(self.chunks)), self.outcomes, self.row_map.batches)
        return BatchedPanel(to_device(items), basis[independent], design.scale, self.row_map)


def _single_precision(columns: np.ndarray) -> np.ndarray:
    """Which columns show the rounding of Stata's default storage type."""
    few = columns[:, :: max(columns.shape[1] // 100, 1)].clip(-1e38, 1e38)
    return np.all(few == few.astype(np.float32), axis=1) & np.any(few * 1024 % 1, axis=1)


def note_lost_columns(
    names: Sequence[str], effects: Effects, absorbed: Array, collinear: Array, notes: Notes
) -> None:
    if lost := [name for name in itertools.compress(names, absorbed) if name != "Intercept"]:
        how = "constant or linear in time" if effects.trend else "constant"
        notes.caution(
            f"Dropped {', '.join(lost)}: {how} within every unit, so the effects absorb it."
        )
    reason = "earlier columns" + " and the unit effects" * (effects.absorbed > 0)
    note_collinear(list(itertools.compress(names, collinear)), notes, reason)


def note_collinear(names: Sequence[str], notes: Notes, reason: str = "earlier columns") -> None:
    if names:
        notes.caution(f"Dropped {', '.join(names)}: collinear with {reason}.")
