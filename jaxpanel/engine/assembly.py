"""Exact scores and Hessians, with autodiff on scalars and the regressors in matrix products.

A unit's log-likelihood is `combine(Σ_t terms(eta_t))`: some sums over its rows, then a function of
those. With one sum for each quadrature node, the chain rule below is Louis' identity.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.parameters import Ancillary, Declared, to_natural
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.linalg import gram, is_unrolled, unit_products, unrolled


class UnitLikelihood(NamedTuple):
    """The log-likelihoods of a batch of N units.

    `terms(eta, ancillary)` is (M, T, N), and each cell depends on its own indices alone.
    `combine(sums, ancillary)` maps the (M, N) sums to the weighted log-likelihoods, and is
    given the ancillary values once per unit, if it `uses_ancillary`. If `terms` is None, `combine`
    receives `eta`. Whichever receives `eta` finds any further indices in `ancillary`.
    """

    terms: Callable[[Array, Ancillary], Array] | None
    combine: Callable[[Array, Ancillary], Array]
    uses_ancillary: bool = True

    def evaluate(self, batch: UnitBatch, eta: Array, ancillary: Ancillary) -> Array:
        sums = eta if self.terms is None else batch.data.sum(self.terms(eta, ancillary))
        return self.combine(sums, ancillary)


def assemble(
    parts: UnitLikelihood, declared: Declared, raw: Array, batch: UnitBatch
) -> tuple[Array, Array, Array]:
    """The batch's log-likelihood, its units' scores (p, N) and its Hessian (p, p) at `raw`."""
    X, (terms, combine, uses_ancillary) = batch.X, parts
    further, free = batch.further_indices(raw), list(raw[len(X) :])
    indices, columns = [batch.index(raw), *further.values()], [X[own] for own in batch.spans]

    def unpacked(*values: Array) -> tuple[Array, Ancillary]:
        named = dict(zip(further, values[1:], strict=False))
        return values[0], named | to_natural(declared, values[len(indices) :])

    def of_sums(sums: Array, free: Array) -> Array:
        if terms is None:
            return combine(*unpacked(*jnp.split(sums, len(indices)), *free))
        return combine(sums, to_natural(declared, free) if uses_ancillary else {})

    seconds: dict[tuple[int, int], Array] = {}
    if terms is None:
        sums = jnp.concatenate(indices)
        pads = [((own.start, len(raw) - own.stop), (0, 0), (0, 0)) for own in batch.spans]
        jacobian = jnp.hstack([jnp.pad(Z, pad) for Z, pad in zip(columns, pads, strict=True)])
    else:
        values, firsts, seconds = _partials(
            lambda *values: jnp.where(batch.data.mask, terms(*unpacked(*values)), 0.0),
            [*indices, *free],
        )
        sums, own = values.sum(axis=1), [d.sum(axis=1)[None] for d in firsts[len(indices) :]]
        jacobian = jnp.concatenate([*map(unit_products, columns, firsts), *own])

    value, slopes, scores, hessian = _through_sums(
        of_sums, sums, free if uses_ancillary else [], jacobian, len(raw) if terms is None else 8
    )
    if seconds:
        cells = {pair: _weighted_sum(slopes, second) for pair, second in seconds.items()}
        hessian += _within_rows(columns, cells, len(free))
    return value, scores, hessian


def _partials(
    function: Callable[..., Array], args: Sequence[Array]
) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
    """An elementwise function's value, and its first and second partial derivatives."""

    def along(inner: Callable[..., Array], j: int) -> Callable[..., tuple[Array, Array]]:
        return lambda *a: jax.jvp(
            lambda x: inner(*a[:j], x, *a[j + 1 :]), (a[j],), (jnp.ones_like(a[j]),)
        )

    firsts, seconds = {}, {}
    for i, j in itertools.combinations_with_replacement(range(len(args)), 2):
        (value, firsts[i]), (_, seconds[i, j]) = along(along(function, i), j)(*args)
    return value, list(firsts.values()), seconds


def _weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weights (M, N) × values (M, T, N). A node of no weight may lie where they overflow."""

    def weighted(weights: Array, values: Array) -> Array:
        return jnp.where(weights == 0, 0.0, weights * values)

    if is_unrolled(len(values)):
        return unrolled(map(weighted, jax.lax.optimization_barrier(weights), values))
    return weighted(weights[:, None], values).sum(axis=0)


def _through_sums(
    combine: Callable[[Array, Array], Array],
    sums: Array,
    free: Sequence[Array],
    jacobian: Array,
    few: int,
) -> tuple[Array, Array, Array, Array]:
    """Value, slopes in the sums, scores and Hessian, if the sums were linear in the parameters."""
    (count, units), size = sums.shape, len(jacobian)
    # Each unit gets its own copy of the ancillary parameters, so that it has its own score.
    point = jnp.concatenate([sums, *(jnp.full((1, units), value) for value in free)])

    def gradient(point: Array) -> tuple[Array, Array]:
        value, slopes = jax.value_and_grad(lambda z: combine(z[:count], z[count:]).sum())(point)
        return slopes, value

    slopes, push, value = jax.linearize(gradient, point, has_aux=True)
    jacobian = jnp.where((slopes[:count] == 0) & ~jnp.isfinite(jacobian), 0.0, jacobian)
    if free:
        direct = jnp.eye(size)[:, size - len(free) :, None]
        jacobian = jnp.hstack([jacobian, jnp.broadcast_to(direct, (size, len(free), units))])
    # A few sums are cheaper to differentiate along than the parameters are.
    if len(point) <= few:
        directions = jnp.broadcast_to(jnp.eye(len(point))[..., None], (len(point), *point.shape))
        bent = unit_products(jacobian, jax.vmap(push)(directions))
    else:
        bent = jax.vmap(push)(jacobian)
    return value, slopes[:count], unit_products(jacobian, slopes[None])[:, 0], gram(jacobian, bent)


def _within_rows(
    columns: Sequence[Array], cells: dict[tuple[int, int], Array], count: int
) -> Array:
    """Σ over rows of the second derivatives in (indices, ancillary), carried to the parameters."""
    indices, every = len(columns), range(len(columns) + count)

    def block(i: int, j: int) -> Array:
        cell = cells[i, j]
        if i >= indices:
            return cell.sum()[None, None]
        return gram(columns[i], columns[j] * cell if j < indices else cell[None])

    upper = {pair: block(*pair) for pair in cells}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in every] for i in every])
