"""Large, sparse, positive semi-definite equations, on the host. SciPy is imported on first use."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpanel.numerics.status import Status

Operator = Callable[[np.ndarray], np.ndarray]
#: The most rows of a dense matrix that is worth factorising.
MOST_DENSE = 3_000
# With the first share of each diagonal entry added, a pivot below the second marks a dependence.
_RIDGE, _DEPENDENT = 1e-12, 1e-5
# The most operations to spend on a factorisation.
_MOST_WORK = 3e8


def pattern(cells: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Each of a flattened table's `cells` among those that occur, then their compressed rows."""
    # Neighbouring rows often share a cell, and only the first of them needs to be sorted.
    new = np.flatnonzero(np.diff(cells, prepend=-1))
    distinct, places = np.unique(cells[new], return_inverse=True)
    places = np.repeat(places, np.diff(new, append=len(cells)))
    rows, columns = np.divmod(distinct, shape[1])
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
    return places, columns, starts


def table(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, shape: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array((values, columns, starts), shape)


def weighted_sums(values: np.ndarray, weights: np.ndarray, levels: np.ndarray, size: int) -> Any:
    """The sums of `values` (m, rows) times `weights` in each of `size` levels."""
    starts = np.arange(len(levels) + 1)
    return (table(weights, levels, starts, (len(levels), size)).T @ values.T).T


def scaled_rows(matrix: Any, factors: np.ndarray) -> Any:
    """A dense or sparse table with each row multiplied by its factor."""
    if not hasattr(matrix, "indptr"):
        return matrix * factors[:, None]
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return table(values, matrix.indices, matrix.indptr, matrix.shape)


def product_size(tables: Sequence[Any]) -> float:
    """The multiplications in T'T, where T is the sparse ones of the `tables`, side by side."""
    filled = sum(np.diff(own.indptr) for own in tables if hasattr(own, "indptr"))
    return float(np.sum(np.square(filled, dtype=float)))


def can_hold(entries: float, rows: int) -> bool:
    """Whether so many entries still leave memory in proportion to the rows of the data."""
    return entries <= 20 * rows + MOST_DENSE**2


def components(first: np.ndarray, second: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """The connected set of each level of two groupings, which rows with these levels join."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first), bool), (first, second + sizes[0])), (sum(sizes),) * 2)
    return np.split(connected_components(graph, directed=False)[1], sizes[:1])


def semidefinite_rank(matrix: np.ndarray, size: np.ndarray, negligible: float) -> int:
    """The rank by pivoted Cholesky, ignoring pivots that are a `negligible` share of `size`."""
    from scipy.linalg.lapack import dpstrf

    scale = 1 / np.sqrt(np.where(size > 0, size, 1.0))
    unit = matrix * scale * scale[:, None]
    return int(dpstrf(unit, tol=negligible)[2]) if unit.diagonal().max() > negligible else 0


def preconditioner(blocks: list[list[Any]], diagonal: np.ndarray, scale: np.ndarray) -> Operator:
    """An approximate inverse of `blocks` plus `diagonal`, better than its diagonal's, `scale`.

    It is exact if the factors stay sparse, as they do along a chain. Else the most strongly tied
    effects are merged until they do, which gives the slowly varying part of the solution.
    """
    from scipy.sparse import block_array, csr_array, diags_array, eye_array

    kept = scale[:, 0] > 0
    matrix = block_array([[csr_array(block) for block in row] for row in blocks], format="csr")
    matrix = matrix + diags_array((1 + _RIDGE) * diagonal)
    merge = eye_array(len(kept), format="csr")[kept]
    kinds = np.repeat(np.arange(len(blocks)), [row[0].shape[0] for row in blocks])[kept]
    while True:
        coarse = csr_array(merge @ matrix @ merge.T)
        order, work = _banded_order(coarse)
        if work <= _MOST_WORK:
            break
        groups = _merged(coarse, kinds)
        joined = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        if joined.shape[0] > 0.9 * len(groups):
            return lambda right: scale * right
        merge, kinds = joined @ merge, kinds[np.unique(groups, return_index=True)[1]]
    merge, rest = merge[order], scale * (len(order) < kept.sum())
    try:
        solve = _factorised(coarse[order][:, order], merge @ diagonal)
    except RuntimeError:  # a pivot of zero, which weights of both signs can give
        return lambda right: scale * right
    return lambda right: merge.T @ solve(merge @ right) + rest * right


def _factorised(matrix: Any, size: np.ndarray) -> Any:
    """Solves a nearly singular system. One effect of each dependent set is held near zero."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    def factors(matrix: Any) -> Any:
        return splu(matrix.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})

    first = factors(matrix)
    dependent = first.U.diagonal()[first.perm_c] < _DEPENDENT * size
    return factors(matrix + diags_array(size * dependent)).solve


def _banded_order(matrix: Any) -> tuple[np.ndarray, float]:
    """An order that keeps the entries near the diagonal, and the work of factorising in it."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # An effect that meets most others, as a year's does, would hide the band. It goes last.
    meets_most = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])
    thin = np.flatnonzero(~meets_most)
    thin = thin[reverse_cuthill_mckee(matrix[thin][:, thin], True)] if len(thin) else thin
    order = np.concatenate([thin, np.flatnonzero(meets_most)])
    places = np.argsort(order)
    first = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
    heights = np.cumsum(np.bincount(first, minlength=len(order)) - 1.0)
    return order, float(heights @ heights)


def _merged(matrix: Any, kinds: np.ndarray) -> np.ndarray:
    """Groups that join each effect to the one of its own kind that it is most strongly tied to."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    entries, size = matrix.tocoo(), np.sqrt(np.abs(matrix.diagonal()))
    rows, columns = entries.coords
    ties = np.where(kinds[rows] == kinds[columns], -entries.data / size[columns], 0.0)
    strongest = (ties > 0) & (ties == np.maximum.reduceat(ties, matrix.indptr[:-1])[rows])
    rows, first = np.unique(rows[strongest], return_index=True)
    graph = csr_array((np.ones(len(rows)), (rows, columns[strongest][first])), matrix.shape)
    return connected_components(graph, directed=False)[1]


def conjugate_gradients(
    product: Operator,
    scale: np.ndarray,
    enough: np.ndarray,
    start: np.ndarray,
    residual: np.ndarray,
    precondition: Operator | None,
    limit: int,
) -> tuple[np.ndarray, Status]:
    """Improve each column of `start`, until Σ `scale`·`residual`² is small `enough`.

    `scale` is also the default preconditioner. Along a direction with no positive
    curvature the iteration stops, and what it has found by then still points uphill.
    """
    found, residual, status = start.copy(), residual.copy(), Status.CONVERGED
    direction = np.zeros_like(start)
    last, running = np.ones(len(enough)), np.ones(len(enough), bool)
    for step in range(limit + 1):
        scaled = scale * residual
        running &= _dot(scaled, residual) > enough
        if not running.any():
            return found, status
        scaled = scaled if precondition is None else precondition(residual)
        current = np.where(running, _dot(scaled, residual), 1.0)
        direction = (scaled + current / last * direction) * running
        bent, last = product(direction), current
        curvature = _dot(direction, bent)
        if (flat := running & ~(curvature > 0)).any():
            found += direction * (flat & (step == 0))
            running, status = running & ~flat, Status.SINGULAR
        length = current * running / np.where(running, curvature, 1.0)
        found += length * direction
        residual -= length * bent
    return found, Status.UNSOLVED


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)
