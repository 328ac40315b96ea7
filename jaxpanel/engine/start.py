"""Starting values, from a least-squares fit to the family's rough index."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.base import ResidualScales, Tilted
from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics.backend import Array, namespace, total_of
from jaxpanel.numerics.linalg import gram

RoughIndex = Callable[[Array], Array | None]


def starting_values(
    likelihood: Likelihood, batches: Sequence[UnitBatch], rough_index: RoughIndex | None = None
) -> Array:
    """The first of `each_start`."""
    return next(each_start(likelihood, batches, rough_index))


def each_start(
    likelihood: Likelihood, batches: Sequence[UnitBatch], rough_index: RoughIndex | None = None
) -> Iterator[Array]:
    """A `raw` vector for each of the family's starts for its further indices; most have one.

    The batches' columns must be orthogonal with mean square one, or zero, so that least squares is
    a matrix product. `rough_index` replaces the family's own.
    """
    xp, family, first = namespace(batches), likelihood.family, batches[0]
    rows = xp.maximum(sum(batch.data.mask.sum() for batch in batches), 1)

    def fitted(columns: slice, values: Sequence[Array]) -> Array:
        masked = (xp.where(b.data.mask, v, 0.0) for b, v in zip(batches, values, strict=True))
        pairs = zip(batches, masked, strict=True)
        return sum(gram(batch.X[columns], own[None])[:, 0] for batch, own in pairs) / rows

    def further_slopes(columns: slice, values: Sequence[Array]) -> Array:
        if not isinstance(tilt := values[0], Tilted):
            return fitted(columns, values)
        ones = fitted(columns, [1.0] * len(values))
        slopes = fitted(columns, [own.values for own in values])
        slopes = slopes - ones * (ones @ slopes)
        return tilt.mean * ones + tilt.spread * slopes / (xp.linalg.norm(slopes) + 1e-6)

    roughs = [(rough_index or family.rough_index)(batch.data.y) for batch in batches]
    targets = [(0.0 if r is None else r) - b.offset for r, b in zip(roughs, batches, strict=True)]
    leading = fitted(first.spans[0], targets)
    if roughs[0] is None or not likelihood.ancillary:
        guess = _from_shares(likelihood, batches)
    else:
        guess = likelihood.guess(_residual_scales(batches, targets, leading, rows))
    for starts in zip(*(family.rough_further(batch.data.y) for batch in batches), strict=True):
        further = (
            further_slopes(columns, [start.get(name, 0.0) for start in starts])
            for (name, _), columns in zip(first.further, first.spans[1:], strict=True)
        )
        yield xp.concatenate([leading, *further, likelihood.raw_start(guess)])


def _residual_scales(
    batches: Sequence[UnitBatch], targets: Sequence[Array], slopes: Array, rows: Array
) -> ResidualScales:
    xp, squares, between = namespace(batches), 0.0, 0.0
    for target, batch in zip(targets, batches, strict=True):
        fitted = xp.einsum("k,ktn->tn", slopes, batch.X[batch.spans[0]])
        residual = xp.where(batch.data.mask, target - fitted, 0.0)
        squares += xp.sum(residual**2)
        between += xp.sum(residual.sum(axis=0) ** 2 / xp.maximum(batch.data.rows, 1))
    squares = xp.where(squares > 0, squares, 1.0)
    # The floors keep a deviation away from zero, which is a stationary point.
    parts = (xp.maximum(part, squares / 25) for part in (squares, between, squares - between))
    return ResidualScales(*(xp.sqrt(part / rows) for part in parts))


def _from_shares(likelihood: Likelihood, batches: Sequence[UnitBatch]) -> Ancillary:
    """Ancillary values from the share of each outcome. Cuts are shifted by the mean offset."""
    xp, family = namespace(batches), likelihood.family
    if family.support is None or not likelihood.ancillary:
        return {}
    values = np.array(family.support)[:, None, None]
    counts = total_of([xp.sum((b.data.y == values) & b.data.mask, axis=(1, 2)) for b in batches])
    rows = xp.maximum(counts.sum(), 1)
    offset = sum(batch.data.sum(batch.offset).sum() for batch in batches) / rows
    guess = family.guess_from_shares(counts / rows)
    return {name: v + offset * family.ancillary[name].is_location for name, v in guess.items()}
