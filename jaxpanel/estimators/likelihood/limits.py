"""A fit whose further index runs to −∞ in every row, as inflation does with no excess zeros."""

import dataclasses

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.estimators.likelihood.problem import Problem

# A chance with these log-odds is zero to rounding.
_FAR = -40.0


def plain_model(
    problem: Problem, design: Design, batches: BatchedPanel
) -> tuple[Problem, BatchedPanel] | None:
    """The model with the first index alone, if the full one has that as a limit."""
    simpler, own = problem.family.without_further(), batches.items[0].spans[0]
    if simpler is None or _intercepts(design).sum() < len(design.further):
        return None
    items = [dataclasses.replace(b, X=b.X[own], further=()) for b in batches.local]
    plain = batches._replace(items=items, basis=batches.basis[own, own])
    return dataclasses.replace(problem, family=simpler), plain


def _intercepts(design: Design) -> np.ndarray:
    return np.isin(design.names, [f"{name}:Intercept" for name in design.further])


def limit_of(
    problem: Problem, design: Design, batches: BatchedPanel, maximum: Fit, plain: Fit
) -> Fit | None:
    """The `plain_model`'s maximum as a fit of the full model, or None if `maximum` is higher."""
    simpler = plain.likelihood.family
    # Two quadrature rules agree no better than this, and nor does a fit that is still moving.
    slack = 1e-3 * (plain.likelihood.effects.normal or not maximum.converged)
    if not plain.converged or maximum.value > plain.value + slack:
        return None
    problem.notes.caution(
        f"There are no excess zeros, so this is the {simpler.name} fit. The "
        f"{', '.join(design.further)} part is held at log-odds of {_FAR:g}, and has no standard "
        "errors."
    )
    likelihood = dataclasses.replace(plain.likelihood, family=problem.family)
    places = [*range(plain.width), *range(batches.width, len(maximum.raw))]
    limit = plain.embedded(likelihood, batches.basis, places)
    limit.raw[: batches.width] += np.linalg.solve(batches.basis, _FAR * _intercepts(design))
    return limit
