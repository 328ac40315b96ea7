"""The well-conditioned coordinates that a fit works in, and the way back from them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.families.parameters import Declared, Deviation, Parameter, Variance, to_raw
from jaxpanel.families.unit import Outcomes
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.implicit import frozen
from jaxpanel.numerics.linalg import orthonormalize


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The map from a `raw` vector to the reported parameters: slopes = basis @ raw[:width].

    `basis` is (k, width) and upper triangular. A zero column stands for a regressor that is not
    identified, or for padding.
    """

    basis: Array
    declared: Declared

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def free(self) -> Array:
        xp = namespace(self.basis)
        return xp.concatenate([(self.basis != 0).any(axis=0), np.ones(len(self.declared), bool)])

    @property
    def max_step(self) -> np.ndarray:
        return np.array([np.inf] * self.width + [kind.max_step for kind in self.declared.values()])

    def vanished(self, raw: Array, inverse: Array) -> Array:
        """Which parameters are variances that have converged to their boundary at zero."""
        even = [isinstance(kind, Deviation | Variance) for kind in self.declared.values()]
        return np.array([False] * self.width + even, bool) & (raw**2 <= 1e-7 * inverse.diagonal())

    def natural(self, raw: Array) -> tuple[Array, Array]:
        """The reported parameters, and their Jacobian in `raw`."""
        xp, width, count = namespace(raw, self.basis), self.width, len(self.declared)
        values, slopes = np.zeros((2, 0))
        if count:
            values, slopes = map(xp.asarray, _constrain(tuple(self.declared.values()), raw[width:]))
        jacobian = xp.concatenate(
            [
                xp.pad(self.basis, ((0, 0), (0, count))),
                xp.pad(xp.diag(slopes), ((0, 0), (width, 0))),
            ]
        )
        return xp.concatenate([self.basis @ raw[:width], values]), jacobian

    def raw(self, params: Array) -> Array:
        """The inverse of `natural`. Slopes that are not identified are ignored."""
        xp, count = namespace(params, self.basis), len(self.basis)
        square = self.basis[:, :count]
        kept = xp.diagonal(square) != 0
        slopes = xp.linalg.solve(square + xp.diag(1.0 * ~kept), xp.where(kept, params[:count], 0.0))
        ancillary = to_raw(self.declared, dict(zip(self.declared, params[count:], strict=True)))
        return xp.concatenate([slopes, xp.zeros(self.width - count), ancillary])


@jax.jit(static_argnums=0)
def _constrain(kinds: tuple[Parameter, ...], raw: Array) -> tuple[Array, ...]:
    return derivatives(lambda x: jnp.stack([k.natural(x[j]) for j, k in enumerate(kinds)]), raw, 1)


def remove_effects(data: Outcomes, values: Array, absorbs: int) -> Array:
    """`values` (..., T, N) less each unit's own mean (`absorbs` = 1) or linear trend (2).

    Cells outside the mask, which must be finite, become zero.
    """
    xp = namespace(data, values)

    def residual(values: Array, regressor: Array) -> Array:
        square = xp.sum(regressor**2, axis=0)
        slope = xp.einsum("...tn,tn->...n", values, regressor) / xp.where(square > 0, square, 1.0)
        return values - slope[..., None, :] * regressor

    ones = 1.0 * data.mask
    if xp is jnp or not data.mask.all():
        values = values * ones
    if absorbs >= 1:
        values = residual(values, ones)
    if absorbs >= 2:
        values = residual(values, residual(data.time * ones, ones))
    return values


def condition(block: Block, absorbs: int) -> tuple[Block, Array]:
    """The block with the effects' share of X removed and the rest made orthonormal; the basis."""
    X = remove_effects(block.data, block.X, absorbs)
    used = jnp.ravel(block.data.mask & (block.weights != 0))
    rows = jnp.maximum(used.sum(), 1)
    original, columns = (
        jnp.where(used, frozen(values).reshape(len(X), len(used)), 0.0) for values in (block.X, X)
    )
    centred = jnp.where(used, columns - columns.sum(axis=1, keepdims=True) / rows, 0.0)
    spread, size = jnp.linalg.norm(centred, axis=1), jnp.linalg.norm(original, axis=1)
    basis = orthonormalize(columns.T, spread, size)[0] * jnp.sqrt(1.0 * rows)
    return block.with_regressors(jnp.tensordot(basis.T, X, 1)), basis
