"""Where a maximisation stopped."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.likelihood import Likelihood, UnitScores
from jaxpanel.families.parameters import entries, to_raw, unflatten
from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

_RIDGE = "the data cannot tell the variances of the random effects apart, so fit fewer of them"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """A maximum in working coordinates, in NumPy or JAX arrays; `units` has an entry per batch.

    `inverse` is that of the information, with zeros for an entry that is held fixed.
    `step` is Newton's last one. `crossed` are the effects of any absorbed terms after the first,
    whose own effects are the units' states.
    """

    likelihood: Likelihood
    basis: Array
    raw: Array
    value: Array
    inverse: Array
    step: Array
    status: Array
    iterations: Array
    units: Sequence[UnitScores]
    crossed: Array = None
    centre: Array = None  # see `Coordinates`

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def states(self) -> list[PyTree]:
        return [units.state for units in self.units]

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.basis, self.likelihood.ancillary, self.centre)

    @property
    def width(self) -> int:
        """The number of working slopes, which come first in `raw`."""
        return self.basis.shape[1]

    @property
    def params(self) -> Array:
        return self.coordinates.natural(self.raw)[0]

    @property
    def jacobian(self) -> Array:
        """The derivatives of `params` in `raw`."""
        return self.coordinates.natural(self.raw)[1]

    @property
    def ancillary(self) -> dict[str, Array]:
        """The ancillary entries of `params`, by name."""
        return unflatten(self.likelihood.ancillary, self.params[len(self.basis) :])

    @property
    def estimated(self) -> Array:
        """Which entries are neither held on a boundary nor left out."""
        return self.inverse.diagonal() != 0

    @property
    def working(self) -> Coordinates:
        """The map from `raw` to `theta`."""
        return Coordinates(np.eye(self.width), self.likelihood.ancillary)

    @property
    def theta(self) -> Array:
        """The working slopes, then the ancillary parameters on their natural scale."""
        return self.working.natural(self.raw)[0]

    @property
    def bread(self) -> Array:
        """What turns a score into the change that it makes in `params`."""
        return self.jacobian @ self.inverse

    @property
    def cov(self) -> Array:
        """The inverse observed information of `params`."""
        jacobian = self.jacobian
        return jacobian @ self.inverse @ jacobian.T

    def degeneracies(self, y: Array) -> dict[str, Array]:
        """Each reason why the estimates may not be a true maximum, and whether it applies."""
        declared, family = self.likelihood.ancillary, self.likelihood.family
        found = {} if self.likelihood.effects.covariance is None else {_RIDGE: self._is_on_ridge}
        if not family.ancillary or not declared.keys() >= family.ancillary.keys():
            return found
        return family.degeneracies(y, self.ancillary) | found

    @property
    def _is_on_ridge(self) -> Array:
        """Whether an entry of a covariance looks like zero only because another can replace it."""
        if self.likelihood.effects.covariance is None:
            return np.False_
        raw, inverse = stop_gradient((self.raw, self.inverse))
        loss = raw**2 * definite_inverse(inverse, self.estimated)[0].diagonal()
        return self.converged & (self.coordinates.vanished(raw, inverse) & (loss > 0.01)).any()

    def replace(self, **changes: Any) -> "Fit":
        return dataclasses.replace(self, **changes)

    def at_theta(self, theta: Array) -> "Fit":
        """The fit with other estimates. One outside its range is NaN."""
        declared, width = self.likelihood.ancillary, self.width
        ancillary = to_raw(declared, unflatten(declared, theta[width:]))
        return self.replace(raw=namespace(theta).concatenate([theta[:width], ancillary]))

    def embedded(self, likelihood: Likelihood, basis: Array, places: Sequence[int]) -> "Fit":
        """This maximum as a fit of a larger model, in whose `raw` its entries take these `places`.

        The other entries are held at zero.
        """
        size, xp = basis.shape[1] + len(entries(likelihood.ancillary)), namespace(self.raw)
        embed = np.eye(size)[:, places]
        return self.replace(
            likelihood=likelihood,
            basis=basis,
            raw=embed @ self.raw,
            inverse=embed @ self.inverse @ embed.T,
            step=embed @ self.step,
            units=[own._replace(scores=embed @ xp.asarray(own.scores)) for own in self.units],
        )

    def settled(self) -> "Fit":
        """The fit with each parameter that has converged to its boundary held exactly there."""
        xp = namespace(self.raw)
        held = self.coordinates.vanished(self.raw, self.inverse) & self.converged
        held &= ~self._is_on_ridge
        raw = xp.where(held & xp.isfinite(self.raw), 0.0, self.raw)
        return self.replace(raw=raw, inverse=xp.where(held[:, None] | held, 0.0, self.inverse))

    def blanking(self, cov: Array) -> Array:
        """`cov`, with NaN for the parameters that are held fixed or are not identified."""
        xp = namespace(cov, self.raw)
        held = xp.diagonal(self.cov) == 0
        return xp.where(held[:, None] | held, np.nan, cov)
