"""The rows and columns that a likelihood fit uses, laid out in batches."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxpanel.data.absorbed import NONE_ABSORBED, Absorbed
from jaxpanel.data.columns import Columns, single_precision
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.indices import indices_of
from jaxpanel.data.net import NetColumns
from jaxpanel.data.outcome import Outcome
from jaxpanel.data.separation import PerfectPredictor
from jaxpanel.data.used_rows import UsedRows, nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.row_map import BatchRows, RowMap, padded_width
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes

#: The parts of a sample that hold the regressors, and the columns of any random slopes.
REGRESSORS, RANDOM = "regressors", "random"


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
        return np.arange(len(self.sample)) if self.by_row else self.sample.innermost

    @property
    def groups(self) -> np.ndarray | None:
        """Each row's outer group, if the `units` are nested."""
        return None if self.sample.roles.inner is None else self.sample.units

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
        """For each absorbed term, the rows' weights if they do not add rows to its levels.

        That is so of a sampling weight, and of a frequency weight that stands for several entities
        with levels of their own. The entry is None where a weight repeats its row within its level,
        and where there are no weights.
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

    def random_arrays(self, cells: BatchRows) -> tuple[np.ndarray | None, np.ndarray | None]:
        """A batch's `Z` and `groups`. The units that only pad it form a group of their own."""
        Z, groups = self.sample.matrices.get(RANDOM), self.groups
        if groups is not None:
            groups = np.unique(np.where(cells.mask[0], groups[cells.rows[0]], -1), False, True)[1]
        return None if Z is None else Z.T.take(cells.rows, axis=1), groups

    def row_map(self) -> RowMap:
        is_light = self.absorbed.is_crossed
        return RowMap(self.units, self.used, self.time, light=is_light, groups=self.groups)

    def batches(self) -> BatchedPanel:
        """The batches of the fit, built again."""
        return laid_out(self, self.row_map())[1]()

    @property
    def repeats(self) -> list[np.ndarray | None]:
        """For each absorbed term, how many rows of its level each row stands for, if not one."""
        weights = None if self.sample.roles.weights is None else self.sample.weights
        return [weights if own is None else None for own in self.copies_by_term]

    @property
    def columns(self) -> np.ndarray:
        """The columns of `X` that are kept, as (k, rows)."""
        kept = np.flatnonzero(self.kept)
        together = len(kept) and np.all(np.diff(kept) == 1)
        return self.X.T[kept[0] : kept[-1] + 1] if together else self.X.T[kept]


def laid_out(
    design: Design, row_map: RowMap, net: NetColumns | None = None
) -> tuple[Columns, Callable[[], BatchedPanel]]:
    """The kept columns, and a function that builds their batches.

    With crossed effects, `net` must hold the columns less those effects.
    """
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
    arguments = offset, weights, design.scale, width, design.random_arrays
    return found, functools.partial(found.batches, *arguments)
