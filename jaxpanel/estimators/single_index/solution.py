"""Everything that is known about a fit once the search has ended."""

from typing import NamedTuple

import numpy as np

from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.estimators.single_index.criterion import Criterion
from jaxpanel.estimators.single_index.inference import Profile, reported
from jaxpanel.estimators.single_index.pilot import Pilot
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.status import Status


class History(NamedTuple):
    """How a fit came about."""

    pilot: Pilot
    distinct: Array  # the moments that are not redundant, whether or not they were used
    simplified: Array  # whether the convex hull left only the first basis matrix in use


class IndexSolution(NamedTuple):
    """`params` and `cov` are in the data's own units, and the rest in the standardised ones.

    `active` marks the entries that are neither absorbed nor set to zero by selection. `joint` is
    the covariance of the point and the spline coefficients `gamma`.
    """

    params: Array
    cov: Array
    status: Array
    criterion: Criterion
    minimum: Minimum
    active: Array
    gamma: Array
    level: Array
    joint: Array
    history: History

    @classmethod
    def at(
        cls, criterion: Criterion, minimum: Minimum, active: Array, history: History
    ) -> "IndexSolution":
        xp, sample, point = namespace(minimum), criterion.sample, minimum.x
        fit = criterion.linearized(point)
        joint, identified = criterion.covariance(fit, active)
        identified &= stop_gradient(sample).index_varies
        params, jacobian = reported(sample, point)
        cov = jacobian @ joint[: len(point), : len(point)] @ jacobian.T
        slopes, direction = sample.split(point)
        link = sample.units.shares @ criterion.spline.basis(sample.Z @ direction) @ fit.gamma
        status = minimum.failing(~identified, Status.SINGULAR).status
        known = sample.identified
        return cls(
            xp.where(known, params, np.nan),
            xp.where(known[:, None] & known & identified, cov, np.nan),
            xp.where(criterion.count > 0, status, int(Status.NO_INFORMATION)),
            criterion,
            minimum,
            active,
            fit.gamma,
            sample.means[0] - sample.means[1:] @ slopes - link,
            joint,
            history,
        )

    @property
    def profile(self) -> Profile:
        width = len(self.params)
        parts = self.criterion, self.minimum, self.joint[:width, :width], self.active
        return Profile(*stop_gradient(parts))

    @property
    def index_units(self) -> tuple[Array, Array]:
        """The mean of z'θ, and the change in the standardised index for a unit change in z'θ."""
        sample = self.criterion.sample
        theta, direction = sample.split(self.params)[1], sample.split(self.minimum.x)[1]
        return sample.center @ theta, theta @ (direction / sample.scale)

    def link(self, index: Array) -> Array:
        mean, stretch = self.index_units
        return self.level + self.criterion.spline.basis((index - mean) * stretch) @ self.gamma
