"""A sample with absorbed effects, both as batches of units and as one long list of their cells.

The units are the levels of the first term. Compiled programs find their effects batch by batch, and
everything that involves the other, crossed, terms is least squares on the cells.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import flat
from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.devices import on_cpu, to_device
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import host_product
from jaxpanel.numerics.separation import KEPT, omitted_rows


class LagPairs(NamedTuple):
    """For each cell, some `earlier` cells of its `entity`, both (L, n).

    Each is `distance` periods earlier; a distance of zero means that there is no such cell.
    """

    entity: Grouping
    earlier: Array
    distance: Array

    @classmethod
    def within(
        cls, bandwidth: int, entity: Grouping, periods: Array, present: Array, longest: int
    ) -> "LagPairs":
        """Pairs of `present` cells within the `bandwidth`. No entity has over `longest` cells."""
        xp = namespace(entity, periods, present)
        order = xp.lexsort((periods, entity.levels, ~present))
        places = xp.argsort(order) - np.arange(1, min(bandwidth, longest) + 1)[:, None]
        earlier = order[xp.maximum(places, 0)]
        distance = periods - periods[earlier]
        paired = (places >= 0) & present & (entity.levels[earlier] == entity.levels)
        return cls(entity, earlier, xp.where(paired & (distance <= bandwidth), distance, 0.0))


class AbsorbedPanel(NamedTuple):
    """`X` (k, n), `offset` and `weights` are the batches', cell by cell. Masked cells weigh 0.

    For each term, `copies` is the part of a cell's weight that adds nothing to what is known of its
    level, or None. `sampling` weights may vary within a level. The fit reports its scores `by_row`
    or by unit, and it `drops_rows` one by one or only as whole units.
    """

    batches: BatchedPanel
    absorber: Absorber
    X: Array
    offset: Array
    weights: Array
    copies: tuple[Array | None, ...]
    pairs: LagPairs | None = None
    sampling: bool = False
    by_row: bool = False
    drops_rows: bool = False
    #: `X` with each cell's values side by side, so that one pass sums them all by level.
    interleaved: Array = None

    @classmethod
    def of(cls, batches: BatchedPanel, absorber: Absorber, **fields: Any) -> "AbsorbedPanel":
        local = batches.local
        X, offset = flat([batch.X for batch in local]), flat([batch.offset for batch in local])
        if batches.xp is np and len(absorber.groupings) > 1:
            fields["interleaved"] = np.asfortranarray(X)
        return cls(batches, absorber, X, offset, _weights(local), **fields)

    @property
    def xp(self) -> Any:
        return self.batches.xp

    @property
    def is_crossed(self) -> bool:
        return len(self.absorber.groupings) > 1

    def compacted(self) -> "AbsorbedPanel":
        """With batches whose columns are views of `X`, so that the host holds only one copy."""
        if self.interleaved is None or not on_cpu():
            return self
        parts = zip(
            self.batches.items, self.by_batch(self.X), self.by_batch(self.offset), strict=True
        )
        items = [UnitBatch(batch.data, X, offset, batch.weights) for batch, X, offset in parts]
        return self._replace(batches=self.batches._replace(items=items))

    def with_columns(self, X: Array) -> "AbsorbedPanel":
        return self._replace(X=X, interleaved=None)

    def eta(self, slopes: Array) -> Array:
        product = host_product(slopes[None], self.X)[0] if self.xp is np else slopes @ self.X
        product += self.offset
        return product

    def by_batch(self, values: Array) -> list[Array]:
        """(..., n) as a (..., T, N) array for each batch."""
        shapes = [batch.offset.shape for batch in self.batches.items]
        edges = itertools.pairwise(itertools.accumulate((t * n for t, n in shapes), initial=0))
        pairs = zip(edges, shapes, strict=True)
        return [values[..., a:b].reshape(*values.shape[:-1], *shape) for (a, b), shape in pairs]

    def map(
        self, function: Callable[..., Any], shared: PyTree, eta: Array, *each: Any
    ) -> list[Any]:
        """`BatchedPanel.map` over batches that have `eta` for their offset, and no regressors."""
        parts = self.by_batch(eta) if self.xp is not np else to_device(self.by_batch(eta))
        items = [
            UnitBatch(batch.data, np.zeros((0, *part.shape)), part, batch.weights)
            for batch, part in zip(self.batches.items, parts, strict=True)
        ]
        found = self.batches._replace(items=items).map(function, shared, *each)
        return found if self.xp is not np or on_cpu() else jax.device_get(found)

    def narrowed(self, bandwidth: Array) -> "AbsorbedPanel":
        """With only the pairs that lie within this `bandwidth`."""
        if (pairs := self.pairs) is None:
            return self
        return self._replace(
            pairs=pairs._replace(distance=pairs.distance * (pairs.distance <= bandwidth))
        )

    def reported(self, scores: Array) -> list[Array]:
        """Each batch's share of the cells' `scores`, by row or by unit."""
        return [own if self.by_row else own.sum(axis=-2) for own in self.by_batch(scores)]

    def keeping(self, cells: Array, likelihood: Likelihood | None) -> "AbsorbedPanel":
        """Only these cells, less any that then carry no information for a `likelihood`."""
        if self.drops_rows and likelihood is not None:
            cells = cells & (self.weights > 0)
            y = flat([batch.data.y for batch in self.batches.local])
            side, safe = likelihood.family.limit_outcomes(y), self.xp.where(cells, self.weights, 1)
            repeats = [
                safe if own is None else safe / self.xp.where(cells, own, 1) for own in self.copies
            ]
            absorber, side, still, repeats = stop_gradient((self.absorber, side, cells, repeats))
            kinds, _ = omitted_rows(
                absorber, side, still, repeats, None, not likelihood.family.keeps_singletons
            )
            cells = cells & (kinds == KEPT)
        batches = self.batches.keeping(
            self.by_batch(cells), None if self.drops_rows else likelihood
        )
        return self._replace(batches=batches, weights=_weights(batches.local))

    def reweighted(self, factors: np.ndarray, copied: Sequence[bool]) -> "AbsorbedPanel":
        """Each row's weight times its factor. For a `copied` term, each copy is a new level."""
        batches = self.batches.reweighted(factors)
        cells = factors[batches.frame_rows.cell_rows]
        copies = tuple(
            cells * (1.0 if own is None else own) if flag else own
            for own, flag in zip(self.copies, copied, strict=True)
        )
        return self._replace(batches=batches, weights=self.weights * cells, copies=copies)


def _weights(batches: Sequence[UnitBatch]) -> Array:
    return flat([batch.weights * batch.data.mask for batch in batches])
