"""The well-conditioned coordinates that a fit works in, and the way back from them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.families.effects import NO_EFFECTS, Effects
from jaxpanel.families.parameters import (
    Declared,
    Parameter,
    Real,
    entries,
    flatten,
    to_natural,
    to_raw,
    unflatten,
)
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import orthonormalize


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The map from a `raw` vector to the reported parameters: slopes = basis @ raw[:width].

    `basis` is (k, width) and upper triangular. A zero column stands for a regressor that is not
    identified, or for padding. If cuts take the place of the intercept, the working columns have
    had their `centre` taken off, and the reported cuts make up for that.
    """

    basis: Array
    declared: Declared
    centre: Array = None

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def kinds(self) -> list[Parameter]:
        """The declaration of each entry of `raw`."""
        return [*[Real()] * self.width, *entries(self.declared).values()]

    @property
    def free(self) -> Array:
        """Which entries of `raw` are estimated."""
        ancillary = (kind.free for kind in self.declared.values())
        return namespace(self.basis).concatenate([(self.basis != 0).any(axis=0), *ancillary])

    @property
    def max_step(self) -> np.ndarray:
        return np.array([kind.max_step for kind in self.kinds])

    @property
    def reaches_zero(self) -> np.ndarray:
        """The entries that are stationary at zero, so that a fit must not start them there."""
        return np.array([kind.reaches_zero for kind in self.kinds], bool)

    def vanished(self, raw: Array, inverse: Array) -> Array:
        """Which entries lie on their boundary, given their covariance `inverse`."""
        xp, both = namespace(raw), (raw, inverse.diagonal())
        values, variances = (unflatten(self.declared, own[self.width :]) for own in both)
        flags = [kind.vanished(values[n], variances[n]) for n, kind in self.declared.items()]
        return xp.concatenate([np.zeros(self.width, bool), *map(xp.ravel, flags)])

    def natural(self, raw: Array) -> tuple[Array, Array]:
        """The reported parameters, and their Jacobian in `raw`."""
        xp, width = namespace(raw, self.basis), self.width
        values, slopes = np.zeros(0), np.zeros((0, 0))
        if self.declared:
            slopes, values = map(xp.asarray, _constrain(tuple(self.declared.items()), raw[width:]))
        shifts = self._shifts
        values, slopes = values + shifts @ raw[:width], xp.hstack([shifts, slopes])
        blocks = xp.pad(self.basis, ((0, 0), (0, len(values)))), slopes
        return xp.concatenate([self.basis @ raw[:width], values]), xp.concatenate(blocks)

    def raw(self, params: Array) -> Array:
        """The inverse of `natural`. Slopes that are not identified are ignored."""
        xp, count = namespace(params, self.basis), len(self.basis)
        square = self.basis[:, :count]
        kept = xp.diagonal(square) != 0
        slopes = xp.linalg.solve(square + xp.diag(1.0 * ~kept), xp.where(kept, params[:count], 0.0))
        slopes = xp.concatenate([slopes, xp.zeros(self.width - count)])
        values = params[count:] - self._shifts @ slopes
        return xp.concatenate([slopes, to_raw(self.declared, unflatten(self.declared, values))])

    @property
    def _shifts(self) -> Array:
        """What each working slope adds to each ancillary parameter."""
        located = np.array([kind.is_location for kind in self.kinds[self.width :]], float)
        return located[:, None] * (np.zeros(self.width) if self.centre is None else self.centre)


@compiled
def _constrain(declared: tuple[tuple[str, Parameter], ...], raw: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (flatten(to_natural(dict(declared), x)),) * 2, has_aux=True)(raw)


def orthonormal_batch(
    batch: UnitBatch, effects: Effects, has_cuts: bool = False
) -> tuple[UnitBatch, Array, Array]:
    """The batch with the effects' share of X removed and the rest made orthonormal.

    Also returns the `basis` and the `centre` of the `Coordinates`.
    """
    used = jnp.ravel(batch.data.mask & (batch.weights != 0))
    rows, parts, bases, means = jnp.maximum(used.sum(), 1), list[Array](), [], []
    for own in batch.spans:
        # The effects and any cuts enter the first index alone.
        X = (NO_EFFECTS if parts else effects).remove(batch.data, batch.X[own])
        original = jnp.where(used, stop_gradient(batch.X[own]).reshape(len(X), len(used)), 0.0)
        columns = jnp.where(used, stop_gradient(X).reshape(len(X), len(used)), 0.0)
        mean = columns.sum(axis=1) / rows
        centred = jnp.where(used, columns - mean[:, None], 0.0)
        spread, size = jnp.linalg.norm(centred, axis=1), jnp.linalg.norm(original, axis=1)
        if is_centred := has_cuts and not parts:
            X, columns = (X - mean[:, None, None]) * batch.data.mask, centred
        bases.append(orthonormalize(columns.T, spread, size)[0] * jnp.sqrt(1.0 * rows))
        parts.append(jnp.tensordot(bases[-1].T, X, 1))
        means.append(is_centred * mean @ bases[-1])
    basis = jax.scipy.linalg.block_diag(*bases)
    centre = jnp.concatenate(means) if has_cuts else None
    return dataclasses.replace(batch, X=jnp.concatenate(parts)), basis, centre
