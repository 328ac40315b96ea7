"""Dropping the rows and columns on which a likelihood has no maximum."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from jaxpanel.data.columns import note_lost_columns
from jaxpanel.data.design import Design, laid_out
from jaxpanel.data.estimable import Estimable
from jaxpanel.data.net import NetColumns
from jaxpanel.data.omissions import note_omissions
from jaxpanel.data.separation import PerfectPredictor, perfect_predictor
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.row_map import RowMap
from jaxpanel.errors import DataError, Notes, counted
from jaxpanel.families.base import Family
from jaxpanel.numerics.projection import UNSOLVED
from jaxpanel.numerics.separation import BY_REGRESSORS, KEPT, by_level, omitted_rows
from jaxpanel.numerics.status import Status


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
        if net is None or net.is_clear:
            break
        if (rest := _unseparated(design, likelihood.family, notes)) is None:
            break
        design = rest
    design = dataclasses.replace(design, scale=float(likelihood.scale(design.outcome.y)))
    columns, build = laid_out(design, row_map, net if design.absorbed.is_crossed else None)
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
    """The columns less the absorbed effects; None if a look at each level finds all separation."""
    absorber, y = design.absorbed.absorber, design.outcome.y
    wider = _searches_regressors(design, family)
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
    """The design less the units or levels that say nothing about the slopes, and its row map."""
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
    """The design less the rows that the `predictor` decides, and less its column.

    For the first level of a factor that is the column of the second, which becomes the reference.
    """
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


def _note_lost_columns(
    design: Design, kept: np.ndarray, absorbed: np.ndarray, notes: Notes
) -> None:
    names, lost = design.terms.names, design.kept & ~kept & ~absorbed
    by_unit = not design.sample.roles.absorbed
    note_lost_columns(names, design.effects, absorbed, lost, notes, by_unit)
    collinear = list(itertools.compress(names, lost))
    dummies = {name for own in design.sample.dummies.values() for name in own.columns}
    # Separation and a lost reference level both change what the other coefficients mean.
    matters = design.separated is not None or dummies.intersection(collinear)
    if collinear and matters and not design.further:
        spanning, absorber = kept | (absorbed & design.centred), design.absorbed.absorber
        relations = Estimable.of(design.X, names, spanning, design.used, absorber).relations
        if tied := list(itertools.compress(names, kept & relations.any(axis=1))):
            notes.caution(
                f"In the rows used, {', '.join(tied)} cannot be told from {', '.join(collinear)}, "
                "so their coefficients are measured against what was dropped."
            )
