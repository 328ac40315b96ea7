"""From a data frame's design and its batches to the panel that the fixed-effects code works on."""

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.periods import whole_periods
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.estimators.fixed.panel import AbsorbedPanel, LagPairs
from jaxpanel.numerics.groupings import Grouping


def absorbed_panel(
    design: Design, batches: BatchedPanel, bandwidth: int, by_row: bool
) -> AbsorbedPanel:
    sample, rows = design.sample, batches.frame_rows.cell_rows
    panel = AbsorbedPanel.of(
        batches,
        design.absorbed.absorber.handed_over(rows),
        copies=tuple(None if own is None else own[rows] for own in design.copies_by_term),
        sampling=not design.frequencies,
        by_row=by_row,
        drops_rows=design.drops_rows,
    )
    if not bandwidth:
        return panel
    entity = Grouping(sample.units[rows], len(sample.unit_labels))
    periods = whole_periods(sample.periods("A bandwidth"), sample.roles.time)[rows]
    longest = int(np.bincount(sample.units).max())
    pairs = LagPairs.within(bandwidth, entity, periods, panel.weights > 0, longest)
    return panel._replace(pairs=pairs)


def within_clusters(design: Design, kind: str) -> list[bool]:
    """Whether each term's levels lie within clusters, under this `kind` of covariance."""
    terms = design.absorbed.terms
    if kind in ("oim", "hetero"):
        return [kind == "oim"] * len(terms)
    columns = design.cluster_columns.values()
    return [any(nested(term.levels, clusters) for clusters in columns) for term in terms]


def needs_row_scores(design: Design, kind: str) -> bool:
    """Whether the units' scores would not do for the covariance, or for `influence`."""
    if design.absorbed.is_crossed or kind == "hetero" or not design.evenly_weighted:
        return True
    sample = design.sample
    own = [sample.units] * (sample.roles.entity is not None)
    if own and not nested(sample.units, design.units):
        return True
    groups = [*own, *sample.clusters]
    return not all(other is design.units or nested(design.units, other) for other in groups)
