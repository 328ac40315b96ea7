"""The moments of the single-index model at given knots.

A *point* holds the slopes and then the unit direction of the standardised index.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxpanel.estimators.empirical_likelihood.dual import orthonormal_basis
from jaxpanel.estimators.single_index.link import LinkRegression, LinkSpline
from jaxpanel.estimators.single_index.pilot import unit_vector
from jaxpanel.estimators.single_index.sample import IndexRows
from jaxpanel.numerics.backend import Array, group_sums, namespace
from jaxpanel.numerics.linalg import orthonormalize
from jaxpanel.numerics.sandwich import outer_products


class Linearized(NamedTuple):
    """The fit at a point, with the unit effects removed.

    `derivatives` are those of the fitted values along the columns of `axes`, at fixed `gamma`.
    """

    splines: LinkRegression
    gamma: Array
    residuals: Array
    derivatives: Array
    axes: Array


class Criterion(eqx.Module):
    """Everything that the ratio statistic depends on, but the point.

    Attributes
    ----------
    pivot : bool array
        Marks the index coefficient that the others determine.
    kept : bool array
        The moments in use: a row for each basis matrix and a column for each entry of a point.
    angles : bool array
        The index coefficients that the search holds as angles; see `point`.
    gamma : array or None
        Spline coefficients to treat as known. If None they are profiled out.
    """

    sample: IndexRows
    spline: LinkSpline
    pivot: Array
    kept: Array
    angles: Array
    gamma: Array | None = None

    @property
    def count(self) -> Array:
        return self.sample.units.count

    @property
    def partners(self) -> list[Array]:
        """For each basis matrix after the first, the row that is subtracted from each row."""
        return [self.sample.units.previous, self.sample.units.first][: len(self.kept) - 1]

    def point(self, x: Array) -> Array:
        """The point that the coordinates `x` of a search stand for.

        The index part may have any length. An entry marked in `angles` is instead the arcsine of
        a coefficient in the data's own units, so that holding it still restricts that coefficient.
        """
        xp = namespace(self, x)
        slopes, index = self.sample.split(x)
        rest = xp.where(self.angles, 0.0, index / self.sample.scale)
        tied = xp.tan(xp.where(self.angles, index, 0.0)) * xp.sqrt(rest @ rest)
        return xp.concatenate([slopes, unit_vector((rest + tied) * self.sample.scale)])

    def axes(self, point: Array) -> Array:
        """Orthonormal directions in which a point can move; the pivot's column is zero.

        They span the same space as ∂θ/∂θ*, which is all that matters to empirical likelihood,
        and stay finite where the pivot is zero.
        """
        xp = namespace(self, point)
        pivot = xp.concatenate([np.zeros(self.sample.X.shape[1]), self.pivot])
        mirror = xp.where(self.sample.in_index, point, 0.0) + pivot
        return (np.eye(len(point)) - mirror[:, None] * mirror / (mirror @ pivot)) * (1 - pivot)

    def linearized(self, point: Array) -> Linearized:
        sample, axes = self.sample, self.axes(point)
        slopes, direction = sample.split(point)
        index = sample.Z @ direction
        splines = LinkRegression.on(sample.within(self.spline.basis(index)))
        left = sample.y - sample.X @ slopes
        gamma = splines.coefficients(left) if self.gamma is None else self.gamma
        turns = sample.Z @ axes[len(slopes) :, len(slopes) :]
        moves = sample.within(self.spline.slope(index, gamma)[:, None] * turns)
        derivatives = namespace(moves).column_stack([sample.X, moves])
        return Linearized(splines, gamma, left - splines.columns @ gamma, derivatives, axes)

    def moments(self, point: Array) -> tuple[Array, Array]:
        """The moments of each unit, and the expected Jacobian of their sum."""
        return self.moments_of(self.linearized(point))

    def moments_of(self, fit: Linearized) -> tuple[Array, Array]:
        xp = namespace(fit)
        terms, jacobians = [], []
        for partner in [None, *self.partners]:
            instruments = derivatives = contrast(fit.derivatives, partner)
            if self.gamma is None:
                # Projecting off the splines makes the moments insensitive to their coefficients.
                splines = contrast(fit.splines.columns, partner)
                regression = fit.splines if partner is None else LinkRegression.on(splines)
                instruments = regression.residuals(derivatives)
            terms.append(instruments * contrast(fit.residuals, partner)[:, None])
            jacobians.append(-instruments.T @ derivatives)
        kept = self.kept.ravel()
        g = self.sample.units.sums(xp.concatenate(terms, axis=1)) * kept
        return g, kept[:, None] * xp.concatenate(jacobians) @ fit.axes.T

    def distinct(self, derivatives: Array) -> Array:
        """Which moments are not zero or implied by earlier ones, as a value for `kept`.

        This looks at the instruments before their projection, which would blur a dependence.
        """
        xp = namespace(derivatives)
        blocks = [derivatives]
        for partner in self.partners:
            change = contrast(derivatives, partner)
            blocks.append(change - group_sums(change, partner, len(change)))
        columns = xp.concatenate(blocks, axis=1)
        spread, size = (xp.sqrt((v**2).sum(axis=0)) for v in (columns, derivatives))
        _, kept = orthonormalize(columns, spread, xp.tile(size, len(blocks)))
        return kept.reshape(len(blocks), -1)

    def covariance(self, fit: Linearized, active: Array) -> tuple[Array, Array]:
        """The covariance of the point and the spline coefficients, and whether it is identified.

        It comes from each unit's influence, and for the point is (G'C⁻¹G)⁻¹ over those `active`.
        """
        xp = namespace(fit)
        g, jacobian = self.moments_of(fit)
        weight, _ = orthonormal_basis(g)
        moving = active & fit.axes.any(axis=0)
        slopes = weight.T @ jacobian @ fit.axes * moving
        root, identified = orthonormal_basis(slopes)
        along = -(g @ weight) @ (slopes @ root) @ root.T
        scores = self.sample.units.sums(fit.splines.columns * fit.residuals[:, None])
        gamma = scores @ fit.splines.inverse - along @ fit.splines.coefficients(fit.derivatives).T
        influences = xp.column_stack([along @ fit.axes.T, gamma])
        return outer_products(influences), xp.all(identified == moving)


def contrast(values: Array, partner: Array | None) -> Array:
    """Each row less its `partner`, or the rows themselves for the first basis matrix."""
    return values if partner is None else values - values[partner]
