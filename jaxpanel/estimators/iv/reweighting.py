"""Reweighted least squares, and the sort-free tools that the robust fits share.

Everything here takes NumPy or JAX arrays. A row's `mass` is the number of rows that it stands for;
rows that are left out have none, and hold zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.numerics.backend import Array, PyTree, for_loop, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import definite_inverse, orthonormalize

# Keeps a step finite where every row that bears on a coefficient has lost its weight. It damps
# the step and leaves the solution where it is.
_RIDGE = 1e-11
_FEW_COLUMNS = 5


class Regressors(NamedTuple):
    """Well-conditioned columns `X`, which are the `original` ones times the triangular `basis`.

    A redundant column is zero in both, and not `kept`.
    """

    X: Array
    basis: Array
    kept: Array
    mass: Array
    original: Array

    @property
    def freedom(self) -> Array:
        """The residual degrees of freedom."""
        return self.mass.sum() - self.kept.sum()

    @property
    def dummies(self) -> Array:
        """Which columns only code groups, as the intercept does."""
        columns = self.original
        ends = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
        return self.kept & (ends | (columns == 0)).all(axis=0)

    @property
    def few(self) -> bool:
        """Whether the shape alone rules out `crowded`, so that a program need not allow for it."""
        return len(self.kept) <= _FEW_COLUMNS

    @property
    def crowded(self) -> Array:
        """Whether there are too many coefficients for the theory of robust fits, in which p² ≪ n.

        A dummy counts twice, as its coefficient rests on its own rows alone.
        """
        count = self.kept.sum()
        return (count > _FEW_COLUMNS) & ((count + self.dummies.sum()) ** 2 > self.mass.sum())


def condition(columns: Array, mass: Array, robust: bool, reference: Array) -> Regressors:
    """Make `columns` orthonormal under `mass`; if `robust`, over the bulk of the rows only.

    Rank is judged against the size of the `reference` columns, so that a fitted value which is
    only rounding error counts as zero.
    """
    xp, (still, reference) = namespace(columns), stop_gradient((columns, reference))
    if robust:
        # One wild row would leave the others nearly collinear once it has lost its weight.
        excess = xp.abs(still) / (10 * typical_size(still.T))
        shrink = 1 / xp.max(excess, axis=1, keepdims=True, initial=1.0)
        still, reference = still * shrink, reference * shrink
    root, centred = xp.sqrt(mass)[:, None], reference - mass @ reference / mass.sum()
    spread, size = (xp.linalg.norm(root * a, axis=0) for a in (centred, reference))
    still = root * still
    # On the host the triangular factor stands in for the rows, and is far faster.
    basis, kept = orthonormalize(np.linalg.qr(still, mode="r") if xp is np else still, spread, size)
    return Regressors(columns @ basis, basis, kept, mass, columns)


def weighted_step(X: Array, residuals: Array, weights: Array) -> Array:
    """The weighted regression of `residuals` on `X`, for one fit (n,) or a batch of them (B, n)."""
    xp = namespace(X, residuals)
    width = X.shape[1]
    if weights.size > X.size:
        products = (X[:, :, None] * X[:, None]).reshape(len(X), -1)
        gram = (weights @ products).reshape(-1, width, width)
    else:
        gram = (weights[..., None, :] * X.T) @ X
    gram = gram * (1 + _RIDGE * np.eye(width)) + 1e-300 * np.eye(width)
    target = (weights * residuals) @ X
    if xp is np:
        return np.linalg.solve(gram, target[..., None])[..., 0]
    solve = jnp.vectorize(lambda a, b: definite_inverse(a)[0] @ b, signature="(p,p),(p)->(p)")
    return solve(gram, target)


def exceeded_by(sizes: Array, count: Array, mass: Array = 1.0) -> Array:
    """To within 10%, the value that `count` of the `sizes` exceed, along their last axis.

    It is found by bisecting the exponent, as sorting would take most of a robust fit's time.
    """
    xp = namespace(sizes)

    def halve(step: Array, upper: Array) -> Array:
        trial = upper * 0.5 ** (512 * 0.5**step)
        above = xp.where(sizes > trial[..., None], mass, 0.0).sum(axis=-1)
        return xp.where(above > count, upper, trial)

    return for_loop(xp, 13, halve, sizes.max(axis=-1))


def typical_size(values: Array) -> Array:
    """About the median size of the values that are not zero, along the last axis; else 1."""
    xp = namespace(values)
    size = exceeded_by(xp.abs(values), (values != 0).sum(axis=-1) / 2)
    return xp.where(size > 0, size, 1.0)


def padded(rows: PyTree) -> PyTree:
    """Host arrays lengthened with zeros to one of a few sizes, so that programs are reused."""
    if namespace(rows) is jnp:
        return rows
    count = len(jax.tree.leaves(rows)[0])
    extra = max(512, 1 << (count - 1).bit_length()) - count
    return jax.tree.map(lambda a: np.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), rows)
