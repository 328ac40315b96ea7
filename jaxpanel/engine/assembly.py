"""Exact scores and Hessians, with autodiff on scalars and the regressors in matrix products.

A unit's log-likelihood is `combine(Σ_t terms(eta_t))`: some sums over its rows, then a function of
those. With one sum for each quadrature node, the chain rule below is Louis' identity.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.parameters import (
    Ancillary,
    Bracket,
    Cuts,
    Declared,
    Parameter,
    around,
    to_natural,
)
from jaxpanel.numerics.backend import Array, total_of
from jaxpanel.numerics.derivatives import partials, stacked_partials
from jaxpanel.numerics.linalg import gram, is_unrolled, unit_products, unrolled

# With more inputs than this, a derivative for each pair of them takes too long to compile.
_FEW_INPUTS = 4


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


class _Input(NamedTuple):
    """An index or an ancillary value that the rows' terms depend on.

    `columns` are its derivatives in the parameters `raw[span]`, shaped (parameters, T, N). They are
    None if the input is itself one parameter.
    """

    value: Array
    span: slice
    columns: Array = None


class RowInputs(NamedTuple):
    """What the terms of a batch's rows depend on: its indices, then the ancillary parameters.

    `named` takes values of the `inputs` to the arguments of the terms.
    """

    inputs: list[_Input]
    named: Callable[..., tuple[Array, Ancillary]]
    mask: Array

    @classmethod
    def of(cls, declared: Declared, raw: Array, batch: UnitBatch, start: int) -> "RowInputs":
        """The `declared` parameters are those of `raw` from `start` on."""
        further = batch.further_indices(raw)
        by_name = _ancillary_inputs(declared, raw, batch, start)
        indices = zip([batch.index(raw), *further.values()], batch.spans, strict=True)
        inputs = [_Input(index, own, batch.X[own]) for index, own in indices]

        def named(eta: Array, *values: Array) -> tuple[Array, Ancillary]:
            rest = iter(values)
            found = {name: next(rest) for name in further}
            for name, kind in declared.items():
                own = [next(rest) for _ in by_name[name]]
                if _is_paired(kind):
                    found[name] = Bracket(*own)
                else:
                    found[name] = kind.natural(jnp.stack(own) if kind.size else own[0])
            return eta, found

        return cls([*inputs, *itertools.chain(*by_name.values())], named, batch.data.mask)

    @property
    def are_few(self) -> bool:
        return len(self.inputs) <= _FEW_INPUTS

    def differentiate(self, terms: Callable[[Array, Ancillary], Array]) -> tuple[Any, ...]:
        """The `terms`, and their first and second derivatives in the inputs; zero off the mask."""
        return (partials if self.are_few else stacked_partials)(
            lambda *values: jnp.where(self.mask, terms(*self.named(*values)), 0.0),
            [own.value for own in self.inputs],
        )


def assemble(
    parts: UnitLikelihood, declared: Declared, raw: Array, batch: UnitBatch
) -> tuple[Array, Array, Array]:
    """The batch's log-likelihood, its units' scores (p, N) and its Hessian (p, p) at `raw`."""
    (terms, combine, uses_ancillary), free = parts, list(raw[len(batch.X) :])
    rows = RowInputs.of({} if terms is None else declared, raw, batch, len(batch.X))
    inputs, further = rows.inputs, [name for name, _ in batch.further]

    def of_sums(sums: Array, free: Array) -> Array:
        if terms is not None:
            return combine(sums, to_natural(declared, free) if uses_ancillary else {})
        eta, *others = jnp.split(sums, len(inputs))
        return combine(eta, dict(zip(further, others, strict=True)) | to_natural(declared, free))

    if terms is None:
        pads = [((own.span.start, len(raw) - own.span.stop), (0, 0), (0, 0)) for own in inputs]
        jacobian = jnp.hstack(
            [jnp.pad(a.columns, pad) for a, pad in zip(inputs, pads, strict=True)]
        )
        sums = jnp.concatenate([own.value for own in inputs])
        value, _, scores, hessian = through_sums(of_sums, sums, free, jacobian, len(raw))
        return value, scores, hessian

    values, firsts, seconds = rows.differentiate(terms)
    through = [
        first.sum(axis=1)[None] if own.columns is None else unit_products(own.columns, first)
        for own, first in zip(inputs, firsts, strict=True)
    ]
    value, slopes, scores, hessian = through_sums(
        of_sums, values.sum(axis=1), free * uses_ancillary, _by_parameter(inputs, through), 8
    )
    bends = (_within_rows if rows.are_few else _stacked_within_rows)(inputs, slopes, seconds)
    edges = np.cumsum([own.span.stop - own.span.start for own in inputs])[:-1]
    for _ in range(2):  # its rows, and then its columns
        bends = _by_parameter(inputs, jnp.split(bends, edges)).T
    hessian += bends
    return value, scores, hessian


def _is_paired(kind: Parameter) -> bool:
    return isinstance(kind, Cuts) and kind.paired


def _ancillary_inputs(
    declared: Declared, raw: Array, batch: UnitBatch, start: int
) -> dict[str, list[_Input]]:
    """An input for each entry of each parameter. Paired cuts give only the two around a row."""
    found = {}
    for name, kind in declared.items():
        span = slice(start, start := start + (kind.size or 1))
        found[name] = [_Input(raw[j], slice(j, j + 1)) for j in range(span.start, span.stop)]
        if _is_paired(kind):
            values = around(batch.data.y, kind.natural(raw[span]))
            entries = around(batch.data.y, np.arange(kind.size or 0.0))
            places = np.arange(kind.size or 0.0)[:, None, None]
            found[name] = [
                _Input(values.low, span, 1.0 * (entries.low == places)),
                _Input(values.high, span, 1.0 * (entries.high == places)),
            ]
    return found


def _by_parameter(inputs: Sequence[_Input], parts: Sequence[Array]) -> Array:
    """An array for each input, stacked. Those of inputs with the same parameters are added."""
    groups = itertools.groupby(zip(inputs, parts, strict=True), lambda pair: pair[0].span)
    return jnp.concatenate([total_of([part for _, part in group]) for _, group in groups])


def _weighted_sum(weights: Array, values: Array) -> Array:
    """Σ weights (M, N) × values (M, T, N). A node of no weight may lie where they overflow."""

    def weighted(weights: Array, values: Array) -> Array:
        return jnp.where(weights == 0, 0.0, weights * values)

    if is_unrolled(len(values)):
        return unrolled(map(weighted, jax.lax.optimization_barrier(weights), values))
    return weighted(weights[:, None], values).sum(axis=0)


def through_sums(
    combine: Callable[[Array, Array], Array],
    sums: Array,
    free: Sequence[Array],
    jacobian: Array,
    few: int,
) -> tuple[Array, Array, Array, Array]:
    """Value, slopes in the sums, scores and Hessian, if the sums were linear in the parameters.

    `free` are the raw ancillary values that `combine` reads, and `jacobian` (p, M, N) has the
    derivatives of the `sums`. With at most `few` sums and free values, the Hessian is taken in
    those, and each unit's value must then depend on its own sums alone.
    """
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
    inputs: Sequence[_Input], slopes: Array, seconds: dict[tuple[int, int], Array]
) -> Array:
    """Σ over rows of the second derivatives in each pair of inputs, carried to their parameters."""

    def block(first: Array, second: Array, cell: Array) -> Array:
        if first is None:
            return cell.sum()[None, None] if second is None else gram(cell[None], second)
        return gram(first, cell[None] if second is None else second * cell)

    upper = {
        (i, j): block(inputs[i].columns, inputs[j].columns, _weighted_sum(slopes, second))
        for (i, j), second in seconds.items()
    }
    every = range(len(inputs))
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in every] for i in every])


def _stacked_within_rows(inputs: Sequence[_Input], slopes: Array, seconds: Array) -> Array:
    """`_within_rows` from `stacked_partials`, with one product for each input."""
    cells = jnp.where(slopes[:, None] == 0, 0.0, slopes[:, None] * seconds).sum(axis=2)
    ones = jnp.ones((1, *cells.shape[2:]))
    columns = [ones if own.columns is None else own.columns for own in inputs]
    every, owners = jnp.concatenate(columns), np.repeat(range(len(inputs)), list(map(len, columns)))
    pairs = zip(columns, cells, strict=True)
    return jnp.concatenate([gram(own, every * cell[owners]) for own, cell in pairs])
