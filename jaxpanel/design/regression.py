"""The rows and columns on which a likelihood has a maximum, laid out in blocks."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpanel.design.estimable import Estimable
from jaxpanel.design.outcome import Outcome
from jaxpanel.design.rank import note_collinear
from jaxpanel.design.sample import Sample
from jaxpanel.design.separation import Predictor, perfect_predictor
from jaxpanel.design.terms import Terms
from jaxpanel.errors import DataError, Notes, counted
from jaxpanel.families.unit import Outcomes
from jaxpanel.models.blocks import Blocks
from jaxpanel.models.coordinates import remove_effects
from jaxpanel.models.layout import Layout, Slots, padded_width
from jaxpanel.models.likelihood import Likelihood
from jaxpanel.models.panel import Block
from jaxpanel.numerics.linalg import host_product, vanishes, whitening

#: The part of a sample that holds the regressors.
REGRESSORS = "regressors"


@dataclasses.dataclass(frozen=True)
class Design:
    """A sample of complete rows, of which a fit uses the rows `used` and the columns `kept`.

    With `by_row` each row is its own unit in the likelihood, as in a pooled fit. `absorbs` is the
    likelihood's, and `time` holds period numbers if their order matters.
    """

    sample: Sample
    outcome: Outcome
    by_row: bool
    absorbs: int
    time: np.ndarray | None
    frequencies: bool
    used: np.ndarray
    kept: np.ndarray
    predictors: tuple[Predictor, ...] = ()
    scale: float = 1.0  # see `Likelihood.scale`
    width: int = 0  # the blocks are padded to at least this many columns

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

    @property
    def weight_scale(self) -> float:
        """Sampling weights are fitted at a mean of one, so that tolerances keep their meaning."""
        return 1.0 if self.frequencies else float(self.sample.weights[self.used].mean())

    @property
    def nobs(self) -> int:
        return int(self.sample.weights[self.used].sum() if self.frequencies else self.used.sum())

    @property
    def ngroups(self) -> int | None:
        return (
            None if self.sample.roles.entity is None else int(self.copies(self.sample.units).sum())
        )

    def copies(self, groups: np.ndarray) -> np.ndarray:
        """How many groups each group number stands for: none if it is unused, and else one.

        A frequency weight that is constant within every unit makes that many separate units.
        """
        sample, used = self.sample, self.used
        copies = np.zeros(groups.max() + 1)
        copies[groups[used]] = 1.0
        if self.frequencies and sample.roles.weights is not None:
            single = self.by_row and len(copies) == len(groups)
            is_unit = single or (nested(groups, sample.units) and nested(sample.units, groups))
            if is_unit and nested(groups[used], sample.weights[used]):
                copies[groups[used]] = sample.weights[used]
        return copies

    @functools.cached_property
    def estimable(self) -> Estimable:
        """What the rows used can say about other rows, with the effects estimated."""
        units, time = self.units, self.periods
        return Estimable.of(
            self.X, self.terms.names, self.kept, self.used, self.absorbs, units, time
        )

    def decided(self, X: np.ndarray) -> np.ndarray:
        """The rows of a design matrix that a dropped perfect predictor decides."""
        return np.any([np.zeros(len(X), bool), *(p.decides(X) for p in self.predictors)], axis=0)

    def outcomes(self, slots: Slots) -> Outcomes:
        time = np.zeros(slots.mask.shape) if self.time is None else self.time[slots.rows]
        return Outcomes(self.outcome.y[slots.rows], slots.mask, time)

    def layout(self) -> Layout:
        return Layout(self.units, self.used, self.time)

    def blocks(self) -> Blocks:
        """The blocks of the fit, built again."""
        return _to_blocks(self, self.layout()).blocks


def nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether `outer` is constant within each group of `inner`."""
    last = np.empty(inner.max() + 1, outer.dtype)
    last[inner] = outer
    return bool(np.all(last[inner] == outer))


def prepare(
    sample: Sample,
    outcome: Outcome,
    likelihood: Likelihood,
    notes: Notes,
    *,
    by_row: bool = False,
    time: np.ndarray | None = None,
    frequencies: bool = True,
) -> tuple[Design, Blocks]:
    """Drop uninformative units, perfect predictors and collinear columns, and say so in `notes`."""
    rows, columns = np.ones(len(sample), bool), np.ones(len(sample.terms[REGRESSORS].names), bool)
    design = Design(sample, outcome, by_row, likelihood.absorbs, time, frequencies, rows, columns)
    _check_roles(design)
    design, layout = _informative(design, likelihood, notes)
    extremes = likelihood.family.extremes(outcome.y)
    has_level = likelihood.absorbs > 0 or "Intercept" in design.terms.names
    while extremes.any() and (
        found := perfect_predictor(
            design.X,
            design.terms.names,
            extremes,
            np.flatnonzero(design.used),
            design.kept,
            has_level,
        )
    ):
        design, layout = _informative(_without(design, found, notes), likelihood, notes)
    design = dataclasses.replace(design, scale=float(likelihood.scale(outcome.y)))
    built = _to_blocks(design, layout)
    _note_columns(design, built.kept, built.absorbed, notes)
    design = dataclasses.replace(design, kept=built.kept)
    if not design.kept.any() and list(design.terms.names) != ["Intercept"]:
        raise DataError(f"No regressor is left to estimate. {' '.join(notes)}".strip())
    return design, built.blocks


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


def _informative(design: Design, likelihood: Likelihood, notes: Notes) -> tuple[Design, Layout]:
    layout = design.layout()
    if not likelihood.uninformative:
        return design, layout
    found = [likelihood.omissions(design.outcomes(slots)) for slots in layout.slots]
    kinds = {why: layout.by_unit([flags[why] for flags in found]) > 0 for why in found[0]}
    lost = design.used & np.any(list(kinds.values()), axis=0)[design.units]
    if not lost.any():
        return design, layout
    if np.array_equal(lost, design.used):
        raise DataError(
            f"No unit carries information: this model cannot use units whose "
            f"{likelihood.uninformative}. Use effects='pooled' or 'random'."
        )
    rows = np.bincount(design.units[lost], minlength=layout.unit_count)
    for why, units in kinds.items():
        if units.any():
            size = f"{counted(units.sum(), 'unit')} ({counted(rows[units].sum(), 'row')})"
            notes.append(f"Dropped {size} whose {why}.")
    design = dataclasses.replace(design, used=design.used & ~lost)
    return design, design.layout()


def _without(design: Design, predictor: Predictor, notes: Notes) -> Design:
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


class _Built(NamedTuple):
    blocks: Blocks
    kept: np.ndarray
    absorbed: np.ndarray


def _to_blocks(design: Design, layout: Layout) -> _Built:
    columns = design.X.T if design.kept.all() else design.X.T[design.kept]
    outcomes = [design.outcomes(slots) for slots in layout.slots]
    chunks = [
        remove_effects(data, columns.take(slots.rows, axis=1), design.absorbs).reshape(
            len(columns), -1
        )
        for data, slots in zip(outcomes, layout.slots, strict=True)
    ]
    size, absorbed = None, np.zeros(len(design.kept), bool)
    if design.absorbs:
        size = np.sqrt(np.einsum("kn,kn->k", columns, columns))
        left = np.sqrt(sum(np.einsum("kn,kn->k", chunk, chunk) for chunk in chunks))
        absorbed[design.kept] = vanishes(left, size)
    square = whitening(chunks, int(design.used.sum()), size, _single_precision(columns))
    independent, kept = np.diagonal(square) != 0, design.kept.copy()
    kept[design.kept] = independent
    count = int(independent.sum())
    spare = padded_width(max(count, design.width)) - count
    basis = np.pad(square[:, independent], ((0, 0), (0, spare)))

    offset, weights = design.sample.offset, design.sample.weights / design.weight_scale
    items = []
    for data, slots in zip(outcomes, layout.slots, strict=True):
        X = host_product(basis.T, chunks.pop(0)).reshape(-1, *slots.mask.shape)
        shift = remove_effects(data, offset[slots.rows], design.absorbs)
        items.append(jax.device_put(Block(data, X, shift, weights[slots.rows])))
    return _Built(Blocks(layout, items, basis[independent], design.scale), kept, absorbed)


def _single_precision(columns: np.ndarray) -> np.ndarray:
    """Which columns show the rounding of Stata's default storage type."""
    few = columns[:, :: max(columns.shape[1] // 100, 1)].clip(-1e38, 1e38)
    return np.all(few == few.astype(np.float32), axis=1) & np.any(few * 1024 % 1, axis=1)


def _note_columns(design: Design, kept: np.ndarray, absorbed: np.ndarray, notes: Notes) -> None:
    def named(flags: np.ndarray) -> Sequence[str]:
        return list(itertools.compress(design.terms.names, flags))

    if lost := [name for name in named(absorbed) if name != "Intercept"]:
        how = "constant" if design.absorbs == 1 else "constant or linear in time"
        notes.caution(
            f"Dropped {', '.join(lost)}: {how} within every unit, so the effects absorb it."
        )
    reason = "earlier columns" + " and the unit effects" * (design.absorbs > 0)
    note_collinear(named(design.kept & ~kept & ~absorbed), notes, reason)
