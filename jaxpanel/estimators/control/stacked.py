"""A data frame's two steps as stacked equations: the rows' influences and the first-stage F."""

import itertools

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.likelihood import Independent
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import RowMap, padded_width
from jaxpanel.estimators.control.design import Controls
from jaxpanel.estimators.control.equations import FirstRows, TwoSteps, solve_steps
from jaxpanel.estimators.iv.diagnostics import FirstStageFit, strength_table
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.numerics.devices import to_device
from jaxpanel.numerics.projection import Projection


def row_influences(second: PanelResult, controls: Controls) -> np.ndarray:
    """What each row adds to the parameters, and then to the first step's coefficients."""
    fit, count = second._fit, len(controls.fit.Z)
    kept = np.arange(padded_width(count)) < count
    steps = _stacked(second, controls, len(kept))
    with np.errstate(all="ignore"):
        root = solve_steps(steps, fit.raw, fit.estimated, kept)
    first, later = np.split(root.bread, [len(controls.W) * len(kept)])
    bread = np.vstack([fit.jacobian @ later, first[np.tile(kept, len(controls.W))]])
    return bread @ steps.batches.frame_rows.by_unit(root.aux)


def _stacked(second: PanelResult, controls: Controls, width: int) -> TwoSteps:
    """Both steps on all the first one's rows, whose columns are padded to this `width`."""
    design, fit = second._design, second._fit
    sample, first, count = design.sample, controls.fit, len(design.sample)
    weights, offset = sample.weights / design.weight_scale, sample.offset
    X = fit.basis.T @ design.columns - (0.0 if fit.centre is None else fit.centre[:, None])
    if design.absorbed:
        index = np.where(design.used, second._own_effects(sample) + fit.raw @ X + offset, 0.0)
        curvatures = weights * design.used * np.exp(index)
        X = Projection(design.absorbed.absorber, curvatures).residuals(X)[0]
        offset = index - fit.raw @ X
    Z = np.pad(first.Z, ((0, width - len(first.Z)), (0, 0)))
    starts = itertools.accumulate(map(len, design.index_columns))
    further = tuple(zip(design.further, starts, strict=False))
    row_map, items, rows = RowMap(np.arange(count), np.ones(count, bool)), [], []
    for cells in row_map.batches:
        own, mask = cells.rows[0], cells.mask & design.used[cells.rows]
        data, shares = design.outcomes(cells)._replace(mask=mask), weights[own] * cells.mask
        items.append(UnitBatch(data, X[:, None, own] * mask, offset[own] * mask, shares, further))
        rows.append(FirstRows(Z[:, own], first.residuals[:, own], shares[0]))
    batches = BatchedPanel(to_device(items), fit.basis, design.scale, row_map)
    directions = controls.places(design.names) @ fit.basis
    return TwoSteps(Independent(second.family), batches, to_device(rows), directions)


def first_stage_strength(every: Design, controls: Controls, cov: np.ndarray) -> pd.DataFrame:
    """The table of `IVResult.first_stage`. The classical F allows for any absorbed effects."""
    fit, weights, count = controls.fit, every.sample.weights, every.nobs
    effects = [own.width * own.size for own in controls.absorbed.absorber.groupings]
    freedom, scale = count - len(fit.Z), np.sqrt(count / len(weights))
    # The sandwich has the coefficients of one endogenous column after another.
    order = np.arange(len(cov)).reshape(len(controls.W), -1).T.ravel()
    own = FirstStageFit(
        fit.coefficients * scale,
        fit.residuals.T,
        weights / weights.mean() * scale**2,
        max(freedom - sum(effects) + max(len(effects) - 1, 0), 1),
        len(fit.Z) - len(controls.instruments),
    )
    cov = cov[np.ix_(order, order)] * (count - 1) / freedom
    return strength_table(controls.endogenous, own, fit.coefficients, cov)
