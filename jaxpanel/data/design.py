"""The rows and columns on which a likelihood has a maximum, laid out in batches."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxpanel.data.absorbed import NONE_ABSORBED, Absorbed
from jaxpanel.data.columns import Columns, note_lost_columns, single_precision
from jaxpanel.data.estimable import Estimable
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.indices import indices_of
from jaxpanel.data.net import NetColumns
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
from jaxpanel.numerics.projection import UNSOLVED
from jaxpanel.numerics.separation import BY_REGRESSORS, KEPT, by_level, omitted_rows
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
    absorbed: Absorbed = NONE_ABSORBED
    estimated: bool = False
    separated: np.ndarray | None = None
    is_dynamic: bool = False  # a regressor is made from the outcome of another period
    predictors: tuple[PerfectPredictor, ...] = ()
    scale: float = 1.0  # see `Likelihood.scale`
    further: tuple[str, ...] = ()  # the family's further indices, whose columns come last
    centred: bool = False  # see `Likelihood.is_centred`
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
    def index_columns(self) -> list[np.ndarray]:
        """The kept columns of each index."""
        return [np.array(own, int)[self.kept[own]] for own in indices_of(self.terms)]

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
        trials = None if self.outcome.trials is None else self.outcome.trials[cells.rows]
        return Outcomes(self.outcome.y[cells.rows], cells.mask, time, trials)

    def row_map(self) -> RowMap:
        return RowMap(self.units, self.used, self.time, light=self.absorbed.is_crossed)

    def batches(self) -> BatchedPanel:
        """The batches of the fit, built again."""
        return _laid_out(self, self.row_map())[1]()

    @property
    def repeats(self) -> list[np.ndarray | None]:
        """For each absorbed term, how many rows of its level each row stands for, if not one."""
        weights = None if self.sample.roles.weights is None else self.sample.weights
        return [weights if own is None else None for own in self.copies_by_term]

    @property
    def columns(self) -> np.ndarray:
        """Those that are kept, (k, rows)."""
        kept = np.flatnonzero(self.kept)
        together = len(kept) and np.all(np.diff(kept) == 1)
        return self.X.T[kept[0] : kept[-1] + 1] if together else self.X.T[kept]


def settle_design(
    design: Design, likelihood: Likelihood, notes: Notes
) -> tuple[Design, Callable[[], BatchedPanel]]:
    """Drop uninformative units, perfect predictors and collinear columns, and say so in `notes`.

    The function that is returned builds the batches, once, from the work already done.
    """
    _check_roles(design)
    if design.absorbed and list(design.terms.names) != ["Intercept"]:
        slopes = np.array(design.terms.names, object) != "Intercept"
        design = dataclasses.replace(design, kept=design.kept & slopes)
    while True:
        design, row_map = _informative(design, likelihood, notes)
        if (predictor := _perfect_predictor(design, likelihood.family)) is not None:
            design = _without(design, predictor, notes)
            continue
        net = _net_columns(design, likelihood.family, notes)
        if (
            net is None
            or net.is_clear
            or (rest := _unseparated(design, likelihood.family, notes)) is None
        ):
            break
        design = rest
    design = dataclasses.replace(design, scale=float(likelihood.scale(design.outcome.y)))
    columns, build = _laid_out(design, row_map, net if design.absorbed.is_crossed else None)
    kept, absorbed = design.kept.copy(), np.zeros_like(design.kept)
    kept[design.kept], absorbed[design.kept] = columns.independent, columns.absorbed
    if design.centred:
        absorbed = np.array(design.terms.names, object) == "Intercept"
    _note_lost_columns(design, kept, absorbed, notes)
    design = dataclasses.replace(design, kept=kept)
    if not design.kept.any() and list(design.terms.names) != ["Intercept"]:
        raise DataError(f"No regressor is left to estimate. {' '.join(notes)}".strip())
    for name, columns_left in zip(design.further, design.index_columns[1:], strict=True):
        if not len(columns_left):
            raise DataError(f"No regressor is left in the index {name!r}. {' '.join(notes)}")
    return design, build


def _note_unsolved(status: int, notes: Notes) -> None:
    if status == Status.UNSOLVED and UNSOLVED not in notes:
        notes.append(UNSOLVED)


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
    """Whether the rows that any combination of the regressors separates are to be found."""
    return bool(family.counts and design.sample.roles.absorbed and design.kept.any())


def _perfect_predictor(design: Design, family: Family) -> PerfectPredictor | None:
    extremes, names = family.extremes(design.outcome.y), design.terms.names
    if not extremes.any() or _searches_regressors(design, family):
        return None
    has_level, rows = bool(design.absorbed) or "Intercept" in names, np.flatnonzero(design.used)
    leading = np.isin(np.arange(len(names)), design.index_columns[0])
    return perfect_predictor(design.X, names, extremes, rows, leading, has_level)


def _net_columns(design: Design, family: Family, notes: Notes) -> NetColumns | None:
    """None if there is one intercept for each unit, and no regressor needs to be looked at."""
    absorber, y, wider = (
        design.absorbed.absorber,
        design.outcome.y,
        _searches_regressors(design, family),
    )
    if not design.drops_rows or not (wider or sum(own.width for own in absorber.groupings) > 1):
        return None
    data = design.used, design.columns, design.sample.offset
    net = NetColumns.of(absorber, *data, family.rough_index(y), family.limit_outcomes(y), wider)
    _note_unsolved(net.status, notes)
    return net


def _unseparated(design: Design, family: Family, notes: Notes) -> Design | None:
    """The design less its separated rows, or None if it has none."""
    X = design.columns if _searches_regressors(design, family) else None
    side = family.limit_outcomes(design.outcome.y)
    data = design.absorbed.absorber, side, design.used, design.repeats
    kinds, status = omitted_rows(*data, X, not family.keeps_singletons)
    _note_unsolved(status, notes)
    return _less(design, kinds, family, notes) if kinds.any() else None


def _less(design: Design, kinds: np.ndarray, family: Family, notes: Notes) -> Design:
    """The design less the rows that are omitted, which are of these `kinds`."""
    note_omissions(design.absorbed, family, kinds, notes)
    used, separated = design.used & (kinds == KEPT), kinds == BY_REGRESSORS
    if not used.any():
        raise DataError(f"No row carries information. {' '.join(notes)} Absorb fewer effects.")
    return dataclasses.replace(
        design, used=used, separated=separated if separated.any() else design.separated
    )


def _informative(design: Design, likelihood: Likelihood, notes: Notes) -> tuple[Design, RowMap]:
    if design.drops_rows:
        side = likelihood.family.limit_outcomes(design.outcome.y)
        data = design.absorbed.absorber, side, design.used, design.repeats
        kinds = by_level(*data, not likelihood.family.keeps_singletons)
        design = _less(design, kinds, likelihood.family, notes)
    row_map = design.row_map()
    if design.drops_rows or not likelihood.uninformative:
        return design, row_map
    found = [likelihood.omissions(design.outcomes(cells)) for cells in row_map.batches]
    reasons = {why: row_map.by_unit([flags[why] for flags in found]) > 0 for why in found[0]}
    lost = design.used & np.any(list(reasons.values()), axis=0)[design.units]
    if not lost.any():
        return design, row_map
    if np.array_equal(lost, design.used):
        raise DataError(
            f"No unit carries information: this model cannot use units whose "
            f"{likelihood.uninformative}. Use effects='pooled' or 'random'."
        )
    rows = np.bincount(design.units[lost], minlength=row_map.unit_count)
    for why, units in reasons.items():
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
    if design.sample.roles.absorbed:
        separated = lost if design.separated is None else lost | design.separated
        return dataclasses.replace(design, used=used, kept=kept, separated=separated)
    predictors = (*design.predictors, predictor)
    return dataclasses.replace(design, used=used, kept=kept, predictors=predictors)


def _laid_out(
    design: Design, row_map: RowMap, net: NetColumns | None = None
) -> tuple[Columns, Callable[[], BatchedPanel]]:
    """The kept columns, and what builds their batches. Crossed effects need them `net`."""
    columns = design.columns
    single = single_precision(columns)
    columns, size, offset = (columns, None, design.sample.offset) if net is None else net[:3]
    outcomes = [design.outcomes(cells) for cells in row_map.batches]
    starts = itertools.accumulate(map(len, design.index_columns))
    further = list(zip(design.further, starts, strict=False))
    found = Columns(
        columns, outcomes, design.effects, row_map, single, size, further, design.centred
    )
    count = max(int(found.independent.sum()), design.width)
    # With crossed effects no compiled program sees the regressors, so they need no padding. With
    # further indices, each program is for its own numbers of columns in any case.
    width = max(count, 1) if design.absorbed.is_crossed or further else padded_width(count)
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
    collinear = list(itertools.compress(names, lost))
    dummies = {name for own in design.sample.dummies.values() for name in own.columns}
    # Separation and a lost reference level both change what the other coefficients mean.
    if (
        collinear
        and not design.further
        and (design.separated is not None or dummies.intersection(collinear))
    ):
        relations = Estimable.of(
            design.X,
            names,
            kept | (absorbed & design.centred),
            design.used,
            design.absorbed.absorber,
        ).relations
        if tied := list(itertools.compress(names, kept & relations.any(axis=1))):
            notes.caution(
                f"In the rows used, {', '.join(tied)} cannot be told from {', '.join(collinear)}, "
                "so their coefficients are measured against what was dropped."
            )
