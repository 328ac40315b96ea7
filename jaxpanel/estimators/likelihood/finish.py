"""From a maximum in working coordinates to a labelled result that says what is wrong with it."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.start import starting_values
from jaxpanel.errors import Notes
from jaxpanel.estimators.likelihood.covariance import BatchRefit
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.families.parameters import Correlation, entries, unflatten
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.status import Status

Labelled = TypeVar("Labelled", bound=PanelResult)


def finish(
    kind: type[Labelled],
    problem: Problem,
    design: Design,
    batches: BatchedPanel,
    maximum: Fit,
    title: str,
    facts: Sequence[Fact] = (),
    refit: BatchRefit | None = None,
    **fields: Any,
) -> Labelled:
    """Diagnose the maximum, estimate its covariance, and label it as a result of class `kind`."""
    notes, slopes, covariance = problem.notes, design.names, problem.covariance()
    with np.errstate(all="ignore"):
        reasons = [why for why, holds in maximum.degeneracies(design.outcome.y).items() if holds]
    if reasons:
        maximum = maximum.replace(status=Status.DIVERGING)
        notes.caution(f"The fit did not converge: {reasons[0]}. Do not rely on the estimates.")
    else:
        _note_failure(design, batches, maximum, notes)
    maximum = settle_boundaries(maximum, notes)
    with np.errstate(all="ignore"):
        cov, described = covariance.estimate(design, batches, maximum, notes, refit)
        params, cov = maximum.params, maximum.blanking((cov + cov.T) / 2)
    declared = entries(maximum.likelihood.ancillary)
    ancillary = {f"/{name}" if name in slopes else name: own for name, own in declared.items()}
    positive = [name for name, own in ancillary.items() if own.bounded]
    correlations = [name for name, own in ancillary.items() if isinstance(own, Correlation)]
    roles, event = design.sample.roles, design.outcome.event
    given = [
        ("Event", None if event is None else f"{design.sample.outcome.name} = {event}"),
        *problem.family.facts(),
        ("Trials", roles.trials),
        ("Group variable", roles.entity),
        *facts,
        ("Offset", roles.offset),
        ("Exposure", roles.exposure),
        (f"{'Frequency' if design.frequencies else 'Sampling'} weights", roles.weights),
        ("Std. errors", described),
    ]
    return kind(
        effects=problem.options.effects,
        nobs=design.nobs,
        ngroups=design.ngroups,
        loglik=float(maximum.value) * design.weight_scale,
        converged=bool(maximum.converged),
        notes=tuple(notes),
        cov_type=covariance.kind,
        _title=title,
        _outcome=str(design.sample.outcome.name),
        _coefficients=Coefficients(
            (*slopes, *ancillary), params, cov, len(ancillary), positive, correlations
        ),
        _facts=tuple((label, str(value)) for label, value in given if value is not None),
        _design=design,
        _fit=maximum.replace(units=jax.tree.map(np.asarray, maximum.units)),
        **fields,
    )


def _note_failure(design: Design, batches: BatchedPanel, maximum: Fit, notes: Notes) -> None:
    """Say why a fit did not converge, and name the parameters that were still moving."""
    if maximum.converged:
        return
    message = f"The fit did not converge: {Status(int(maximum.status)).message}."
    if collapsed := _collapsed(batches, maximum):
        message = (
            f"The fit did not converge: {' and '.join(collapsed)} is running to zero, where the "
            "likelihood has no regular maximum. Simplify the model."
        )
    elif maximum.status in (Status.DIVERGING, Status.SINGULAR) and (
        moving := _moving(design, maximum)
    ):
        message += f" Look at {', '.join(moving)}"
        slopes = set(moving) <= set(design.names) and maximum.status == Status.DIVERGING
        message += ", which may predict some outcomes perfectly." if slopes else "."
    notes.caution(f"{message} Do not rely on the estimates.")


def _collapsed(batches: BatchedPanel, maximum: Fit) -> list[str]:
    """The parameters that were running to a boundary which they cannot reach."""
    declared, width = entries(maximum.likelihood.ancillary), maximum.width
    starts = starting_values(maximum.likelihood, batches.local)[width:]
    each_one = zip(declared.items(), maximum.raw[width:], starts, strict=True)
    return [name for (name, kind), raw, start in each_one if kind.collapsed(raw, start)]


def _moving(design: Design, maximum: Fit) -> list[str]:
    """The parameters that the next Newton step would move by more than a trace."""
    width = maximum.width
    spread = design.X[design.used][:, design.kept].std(axis=0)
    slopes = maximum.basis @ maximum.step[:width] * np.where(spread > 0, spread, 1.0)
    sizes = np.nan_to_num(np.abs(np.concatenate([slopes, maximum.step[width:]])))
    names = [*design.names, *entries(maximum.likelihood.ancillary)]
    return [name for name, size in zip(names, sizes, strict=True) if size > 1e-3 * sizes.max()]


def settle_boundaries(maximum: Fit, notes: Notes) -> Fit:
    """`maximum.settled()`, with a caution for each parameter on its boundary."""
    coordinates = maximum.coordinates
    declared, settled = coordinates.declared, maximum.settled()
    held = coordinates.vanished(maximum.raw, maximum.inverse)[coordinates.width :]
    if maximum.converged and held.any():
        flags, values = unflatten(declared, held), settled.ancillary
        for name, kind in declared.items():
            for message in kind.boundaries(name, flags[name], values[name]):
                notes.caution(message)
    return settled
