"""Starting values, from a least-squares fit to the family's rough index."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.base import ResidualScales
from jaxpanel.families.parameters import to_raw
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.linalg import gram


def starting_values(
    likelihood: Likelihood,
    batches: Sequence[UnitBatch],
    rough_index: Callable[[Array], Array | None] | None = None,
) -> Array:
    """A `raw` vector for batches whose columns are orthogonal with mean square one, or zero."""
    xp = namespace(batches)
    rough_index = rough_index or likelihood.family.rough_index
    roughs = [rough_index(batch.data.y) for batch in batches]
    targets = [
        xp.where(batch.data.mask, (0.0 if rough is None else rough) - batch.offset, 0.0)
        for rough, batch in zip(roughs, batches, strict=True)
    ]
    pairs = list(zip(targets, batches, strict=True))
    rows = xp.maximum(sum(batch.data.mask.sum() for batch in batches), 1)
    slopes = sum(gram(batch.X, target[None])[:, 0] for target, batch in pairs) / rows
    slopes = slopes * (np.arange(len(slopes)) < batches[0].spans[0].stop)
    if roughs[0] is None or not likelihood.ancillary:
        return xp.concatenate([slopes, to_raw(likelihood.ancillary, {})])

    squares = between = 0.0
    for target, batch in pairs:
        residual = xp.where(batch.data.mask, target - xp.einsum("k,ktn->tn", slopes, batch.X), 0.0)
        squares += xp.sum(residual**2)
        between += xp.sum(residual.sum(axis=0) ** 2 / xp.maximum(batch.data.rows, 1))
    squares = xp.where(squares > 0, squares, 1.0)
    # The floors keep a deviation away from zero, which is a stationary point.
    parts = (xp.maximum(part, squares / 25) for part in (squares, between, squares - between))
    scales = ResidualScales(*(xp.sqrt(part / rows) for part in parts))
    return xp.concatenate([slopes, to_raw(likelihood.ancillary, likelihood.guess(scales))])
