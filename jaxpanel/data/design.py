"""The rows and columns on which a likelihood has a maximum, laid out in batches."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxpanel.data.absorbed import Absorbed
from jaxpanel.data.columns import Columns, note_lost_columns, single_precision
from jaxpanel.data.estimable import Estimable
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.omissions import note_omissions
from jaxpanel.data.outcome import Outcome
from jaxpanel.data.separation import PerfectPredictor, perfect_predictor
from jaxpanel.data.used_rows import UsedRows, nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.row_map import BatchRows, RowMap, padded_width
from jaxpanel.errors import DataError, Notes, counted
from jaxpanel.families.base import Family
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.projection import Projection, rounding_size
from jaxpanel.numerics.separation import BY_REGRESSORS, KEPT, omitted_rows
from jaxpanel.numerics.status import Status

#: The part of a sample that holds the regressors.
REGRESSORS = "regressors"


@dataclasses.dataclass(frozen=True)
class Design(UsedRows):
    """The rows that a likelihood fit uses, and the columns that it has `kept`.

    With `by_row` each row is its own unit in the likelihood, as in a pooled fit. `effects` are the
    likelihood's, and `time` holds period numbers if their order matters. If effects are `absorbed`,
    the units are the levels of the first term, and if they are `estimated` rows may have weights
    and clusters of their own. Regressors predict the `separated` rows perfectly.
    """

    outcome: Outcome
    by_row: bool
    effects: Effects
    time: np.ndarray | None
    kept: np.ndarray
    absorbed: Absorbed = Absorbed()
    estimated: bool = False
    separated: np.ndarray | None = None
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
        if self.absorbed:
            return self.absorbed.terms[0].levels
        return np.arange(len(self.sample)) if self.by_row else self.sample.units

    @property
    def evenly_weighted(self) -> bool:
        sample = self.sample
        return sample.roles.weights is None or nested(sample.units, sample.weights)

    @property
    def drops_rows(self) -> bool:
        """Whether rows may be dropped one by one, and not only as whole units."""
        return self.estimated and (bool(self.sample.roles.absorbed) or not self.evenly_weighted)

    @property
    def cluster_columns(self) -> dict[str | None, np.ndarray]:
        roles, written = self.sample.roles, self.absorbed.written
        if written and roles.entity is None and not roles.cluster:
            return {written[0].spec._replace(slope=None).label: written[0].levels}
        return super().cluster_columns

    @property
    def copies_by_term(self) -> list[np.ndarray | None]:
        """For each absorbed term, the part of each row's weight that adds nothing to its level.

        That is a sampling weight, or a frequency weight that stands for several entities with
        levels of their own. It is None where a weight repeats its row.
        """
        sample, terms = self.sample, self.absorbed.terms
        if sample.roles.weights is None:
            return [None] * len(terms)
        weights, copied = sample.weights / self.weight_scale, self.evenly_weighted
        own = [not self.frequencies or (copied and nested(t.levels, sample.units)) for t in terms]
        return [weights if flag else None for flag in own]

    @property
    def periods(self) -> np.ndarray:
        """`time`, or zeros if the order does not matter."""
        return np.zeros(len(self.sample)) if self.time is None else self.time

    def decided(self, X: np.ndarray) -> np.ndarray:
        """The rows of a design matrix that a dropped perfect predictor decides."""
        return np.any([np.zeros(len(X), bool), *(p.decides(X) for p in self.predictors)], axis=0)

    def outcomes(self, cells: BatchRows) -> Outcomes:
        time = self.absorbed.terms[0].slope if self.estimated else self.time
        time = np.zeros(cells.mask.shape) if time is None else time[cells.rows]
        return Outcomes(self.outcome.y[cells.rows], cells.mask, time)

    def row_map(self) -> RowMap:
        return RowMap(self.units, self.used, self.time)

    def batches(self) -> BatchedPanel:
        """The batches of the fit, built again."""
        return _laid_out(self, self.row_map())[1]()

    def omitted(self, family: Family, regressors: bool = False) -> tuple[np.ndarray, int]:
        """The kind of each row used, as `omitted_rows` has it, and a status."""
        weights, y = self.sample.role("weights"), self.outcome.y
        weights = None if weights is None else weights.to_numpy()
        repeats = [weights if own is None else None for own in self.copies_by_term]
        slopes = self.kept & (np.array(self.terms.names, object) != "Intercept")
        X = self.X.T[slopes] if regressors and slopes.any() else None
        return omitted_rows(self.absorbed.absorber, family.limit_outcomes(y), self.used, repeats, X)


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
    while extremes.any() and not _searches_regressors(design, likelihood.family):
        rows, names = np.flatnonzero(design.used), design.terms.names
        found = perfect_predictor(design.X, names, extremes, rows, design.kept, has_level)
        if found is None:
            break
        design, row_map = _informative(_without(design, found, notes), likelihood, notes)
    design = dataclasses.replace(design, scale=float(likelihood.scale(design.outcome.y)))
    rough = likelihood.family.rough_index(design.outcome.y) if design.absorbed.is_crossed else None
    columns, build = _laid_out(design, row_map, rough, notes)
    kept, absorbed = design.kept.copy(), np.zeros_like(design.kept)
    kept[design.kept], absorbed[design.kept] = columns.independent, columns.absorbed
    _note_lost_columns(design, kept, absorbed, notes)
    design = dataclasses.replace(design, kept=kept)
    if not design.kept.any() and list(design.terms.names) != ["Intercept"]:
        raise DataError(f"No regressor is left to estimate. {' '.join(notes)}".strip())
    return design, build


def caution_unsolved(status: int, notes: Notes | None) -> None:
    if status == Status.UNSOLVED:
        (Notes() if notes is None else notes).caution(
            f"Do not rely on this result: {Status.UNSOLVED.message}."
        )


def _check_roles(design: Design) -> None:
    sample, roles = design.sample, design.sample.roles
    if design.by_row or design.estimated:
        return
    if not design.evenly_weighted:
        raise DataError(
            f"The weights {roles.weights!r} vary within a unit, which only a pooled or "
            "fixed-effects fit allows. Give each unit one weight, such as its first."
        )
    for name, clusters in zip(roles.cluster, sample.clusters, strict=True):
        if not nested(sample.units, clusters):
            raise DataError(
                f"Each unit of {roles.entity!r} must lie within one cluster, but some span several "
                f"values of {name!r}. Cluster on a column that is constant within units, or use "
                "effects='fixed' or 'pooled'."
            )


def _searches_regressors(design: Design, family: Family) -> bool:
    """Whether `_informative_rows` finds what any combination of the regressors separates."""
    return family.counts and bool(design.sample.roles.absorbed)


def _informative_rows(design: Design, family: Family, notes: Notes) -> Design:
    kinds, status = design.omitted(family, _searches_regressors(design, family))
    caution_unsolved(status, notes)
    note_omissions(design.absorbed, family, kinds, notes)
    used, separated = design.used & (kinds == KEPT), kinds == BY_REGRESSORS
    if not used.any():
        raise DataError(f"No row carries information. {' '.join(notes)} Absorb fewer effects.")
    return dataclasses.replace(design, used=used, separated=separated if separated.any() else None)


def _informative(design: Design, likelihood: Likelihood, notes: Notes) -> tuple[Design, RowMap]:
    if design.drops_rows:
        design = _informative_rows(design, likelihood.family, notes)
    row_map = design.row_map()
    if design.drops_rows or not likelihood.uninformative:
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


def _laid_out(
    design: Design, row_map: RowMap, rough: np.ndarray | None = None, notes: Notes | None = None
) -> tuple[Columns, Callable[[], BatchedPanel]]:
    """The kept columns, and what builds their batches. Crossed effects start out near `rough`."""
    columns = design.X.T if design.kept.all() else design.X.T[design.kept]
    offset, single, size = design.sample.offset, single_precision(columns), None
    if design.absorbed.is_crossed:
        target, used = 0.0 if rough is None else rough, 1.0 * design.used
        projection, size = Projection(design.absorbed.absorber, used), rounding_size(columns, used)
        # A sum of effects that was stored in single precision is no longer exactly one.
        size = np.maximum(size, 1e5 * single * np.sqrt(np.einsum("kn,kn->k", columns, columns)))
        left, status = projection.residuals(np.vstack([columns, target - offset]))
        columns, offset = left[:-1], target - left[-1]
        caution_unsolved(status, notes)
    outcomes = [design.outcomes(cells) for cells in row_map.batches]
    found = Columns(columns, outcomes, design.effects, row_map, single, size)
    count = max(int(found.independent.sum()), design.width)
    # With crossed effects no compiled program sees the regressors, so they need no padding.
    width = max(count, 1) if design.absorbed.is_crossed else padded_width(count)
    weights = design.sample.weights / design.weight_scale
    return found, functools.partial(found.batches, offset, weights, design.scale, width)


def _note_lost_columns(
    design: Design, kept: np.ndarray, absorbed: np.ndarray, notes: Notes
) -> None:
    names, lost, by_unit = (
        design.terms.names,
        design.kept & ~kept & ~absorbed,
        not design.sample.roles.absorbed,
    )
    note_lost_columns(names, design.effects, absorbed, lost, notes, by_unit)
    if (collinear := list(itertools.compress(names, lost))) and design.separated is not None:
        relations = Estimable.of(
            design.X, names, kept, design.used, design.absorbed.absorber
        ).relations
        if tied := list(itertools.compress(names, kept & relations.any(axis=1))):
            notes.caution(
                f"Without the separated rows {', '.join(tied)} cannot be told from "
                f"{', '.join(collinear)}, so the coefficients there include the dropped ones."
            )
