"""What to tell the user about a maximum that is missing, or that lies on a boundary."""

import dataclasses

import numpy as np

from jaxpanel.design.regression import Design
from jaxpanel.errors import Notes
from jaxpanel.families.parameters import Positive
from jaxpanel.models.blocks import Blocks, Maximum
from jaxpanel.models.start import starting_values
from jaxpanel.numerics.status import Status

_COLLAPSE = np.log(1000)
_AT_ZERO = {
    "sigma_u": "the units show no variance of their own, and this is the pooled fit",
    "alpha": "the counts show no overdispersion, and this is the Poisson fit",
}


def note_failure(design: Design, blocks: Blocks, maximum: Maximum, notes: Notes) -> None:
    """Say why a fit did not converge, and name the parameters that were still moving."""
    if maximum.converged:
        return
    message = f"The fit did not converge: {maximum.status.message}."
    if collapsed := _collapsed(blocks, maximum):
        message = (
            f"The fit did not converge: {' and '.join(collapsed)} is running to zero, where the "
            "likelihood has no regular maximum. Simplify the model."
        )
    elif maximum.status in (Status.DIVERGING, Status.SINGULAR) and (
        moving := _moving(design, blocks, maximum)
    ):
        message += f" Look at {', '.join(moving)}"
        slopes = set(moving) <= set(design.names) and maximum.status == Status.DIVERGING
        message += ", which may predict some outcomes perfectly." if slopes else "."
    notes.caution(f"{message} Do not rely on the estimates.")


def _collapsed(blocks: Blocks, maximum: Maximum) -> list[str]:
    """The parameters, estimated in logs, that have fallen far below their starting values."""
    likelihood, width = maximum.likelihood, blocks.basis.shape[1]
    fallen = maximum.raw[width:] < starting_values(likelihood, blocks.on_host())[width:] - _COLLAPSE
    pairs = zip(likelihood.ancillary.items(), fallen, strict=True)
    return [name for (name, kind), low in pairs if low and isinstance(kind, Positive)]


def _moving(design: Design, blocks: Blocks, maximum: Maximum) -> list[str]:
    width = blocks.basis.shape[1]
    spread = design.X[design.used][:, design.kept].std(axis=0)
    slopes = blocks.basis @ maximum.step[:width] * np.where(spread > 0, spread, 1.0)
    sizes = np.nan_to_num(np.abs(np.concatenate([slopes, maximum.step[width:]])))
    names = [*design.names, *maximum.likelihood.ancillary]
    return [name for name, size in zip(names, sizes, strict=True) if size > 1e-3 * sizes.max()]


def settle_boundaries(blocks: Blocks, maximum: Maximum, notes: Notes) -> Maximum:
    """Put a variance that has converged to zero exactly there, with no variance of its own."""
    raw, inverse = maximum.raw.copy(), maximum.inverse.copy()
    declared = maximum.likelihood.ancillary
    at_zero = blocks.coordinates(maximum.likelihood).vanished(raw, inverse)
    for j, (name, kind) in enumerate(declared.items(), blocks.basis.shape[1]):
        vanished = at_zero[j]
        if maximum.converged and (vanished or (isinstance(kind, Positive) and raw[j] == -np.inf)):
            raw[j], inverse[j], inverse[:, j] = 0.0 if vanished else raw[j], 0.0, 0.0
            gamma = name == "alpha" and name not in maximum.likelihood.family.ancillary
            meaning = _AT_ZERO.get("sigma_u" if gamma else name, "it has no standard error")
            notes.caution(f"{name} = 0, on the boundary: {meaning}.")
    return dataclasses.replace(maximum, raw=raw, inverse=inverse)
