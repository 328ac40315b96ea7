"""Exact scores and Hessians of a sum over the nodes, or draws, of several random effects.

With the nodes held fixed, an index is linear in the factor of the effects' covariance: the
regressor of an entry is a column of Z times a coordinate of the node. The two parts are kept
apart, so no array is rows × nodes × parameters (Louis 1982).
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.assembly import RowInputs, UnitLikelihood, through_sums
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.linalg import gram, unit_products


class NodeColumns(NamedTuple):
    """The derivatives of one of the rows' inputs in some `parameters`.

    They are `columns` (parameters, T, N) times the nodes' `coordinate`, if there is one.
    """

    input: int
    coordinate: int | None
    columns: Array
    parameters: Sequence[int]


def assemble_over_nodes(
    piece: Callable[[Array], tuple[Array, UnitLikelihood]],
    count: Array,
    rows: RowInputs,
    loadings: Sequence[NodeColumns],
) -> tuple[Array, Array, Array]:
    """The value, the units' scores (p, N) and the Hessian of a sum of `count` pieces.

    `piece(number)` gives nodes (d, M, N), and a likelihood whose M terms are those at the nodes.
    """
    ones = jnp.ones((1, *rows.mask.shape))
    regressors = [
        NodeColumns(j, None, ones if own.columns is None else own.columns, np.r_[own.span])
        for j, own in enumerate(rows.inputs)
    ] + list(loadings)
    pairs: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for j, k in itertools.combinations_with_replacement(range(len(regressors)), 2):
        first, second = sorted((regressors[j].input, regressors[k].input))
        pairs.setdefault((first, second), []).append((j, k))

    def expand(number: Array) -> PyTree:
        nodes, (terms, combine, _) = piece(number)
        assert terms is not None
        values, firsts, seconds = rows.differentiate(terms)
        factors = [1.0 if own.coordinate is None else nodes[own.coordinate] for own in regressors]
        jacobian = jnp.concatenate(
            [
                factor * unit_products(own.columns, firsts[own.input])
                for own, factor in zip(regressors, factors, strict=True)
            ]
        )
        value, slopes, scores, hessian = through_sums(
            lambda sums, _: combine(sums, {}), values.sum(axis=1), [], jacobian, 0
        )
        cells = []
        for inputs, among in pairs.items():
            # A node of no weight may lie where the derivatives overflow.
            second = jnp.where(slopes[:, None] == 0, 0.0, seconds[inputs])
            weights = jnp.stack([slopes * factors[j] * factors[k] for j, k in among])
            cells.append(unit_products(weights, second.swapaxes(0, 1)))
        return value, scores, hessian, jnp.concatenate(cells)

    every = jnp.concatenate([own.columns for own in regressors])
    places = {pair: j for j, pair in enumerate(itertools.chain(*pairs.values()))}
    shapes = (), (len(every), every.shape[-1]), (len(every),) * 2, (len(places), *every.shape[1:])
    value, scores, hessian, cells = jax.lax.fori_loop(
        0,
        count,
        lambda number, total: jax.tree.map(jnp.add, total, expand(number)),
        tuple(map(jnp.zeros, shapes)),
    )
    owners = [k for k, own in enumerate(regressors) for _ in own.parameters]
    for_each = ([places[min(j, k), max(j, k)] for k in owners] for j in range(len(regressors)))
    hessian += jnp.concatenate(
        [
            gram(own.columns, every * cells[np.array(chosen)])
            for own, chosen in zip(regressors, for_each, strict=True)
        ]
    )
    parameters = np.concatenate([own.parameters for own in regressors])
    gather = np.eye(parameters.max() + 1)[:, parameters]
    return value, gather @ scores, gather @ hessian @ gather.T
