"""Likelihood-ratio tests and intervals, for coefficients in the data's own units."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpanel.estimators.empirical_likelihood.curve import Reading, Route, cutoff_pair, read_curve
from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.estimators.single_index.criterion import Criterion
from jaxpanel.estimators.single_index.pilot import unit_vector
from jaxpanel.estimators.single_index.sample import IndexRows
from jaxpanel.estimators.single_index.search import search
from jaxpanel.numerics.backend import Array, namespace, while_loop
from jaxpanel.numerics.linalg import definite_inverse

# The index turns in units of its standard error, or of this many radians if that is less.
_LONGEST_UNIT = 0.2
# Only the value of a restricted minimum is wanted, so it is found to these loose tolerances.
_TOLERANCES = {"tolerance": 1e-8, "negligible": 1e-6}
_INTERPOLATION = 1e-7


def reported(sample: IndexRows, point: Array) -> tuple[Array, Array]:
    """A point in the data's own units and under the sign rule, and the Jacobian of that map."""
    xp = namespace(point)
    slopes, direction = sample.split(point)
    stretched = direction / sample.scale
    factor = _sign(direction) / xp.sqrt(stretched @ stretched)
    theta = xp.concatenate([np.zeros(len(slopes)), factor * stretched])
    identity, in_index = np.eye(len(point)), sample.in_index
    # 1 − θ² as the sum of the other squares, which keeps its digits when scales are far apart.
    diagonal = xp.where(in_index, (1 - identity) @ theta**2, 1.0)
    projection = xp.where(identity == 1, diagonal, -theta[:, None] * theta)
    stretch = xp.concatenate([np.ones(len(slopes)), factor / sample.scale])
    # Adding zero turns a negative zero into a plain one.
    return xp.where(in_index, theta, point) + 0.0, projection * stretch


class Profile(NamedTuple):
    """The ratio statistic around a minimum, over the `active` entries of a point."""

    criterion: Criterion
    minimum: Minimum
    cov: Array
    active: Array

    @property
    def in_index(self) -> Array:
        return self.criterion.sample.in_index

    @property
    def sign(self) -> Array:
        """What the sign rule multiplies each entry by."""
        direction = self.criterion.sample.split(self.minimum.x)[1]
        return namespace(direction).where(self.in_index, _sign(direction), 1.0)

    def restricted(self, values: Array) -> Reading:
        """The statistic with the reported coefficients held at those `values` that are not NaN.

        It falls again near every stationary point of the sum of squares, even the worst, so it
        matters here that the curve is the largest statistic on the way.
        """
        return self._read(values, np.full(2, np.inf))

    def intervals(self, cutoff: Array, adjusted: bool) -> tuple[Array, Array]:
        """The (p, 2) ends of the intervals, and which of them can be trusted."""
        xp = namespace(self)
        params, jacobian = reported(self.criterion.sample, self.minimum.x)
        varies = xp.diagonal(jacobian @ self.cov @ jacobian.T) > 0
        slots = np.arange(2 * len(params))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            waiting, ends, trusted = state
            slot = xp.argmax(waiting)
            end, settled = self._end(slot // 2, 2.0 * (slot % 2) - 1, cutoff, adjusted)
            here = slots == slot
            return waiting & ~here, xp.where(here, end, ends), xp.where(here, settled, trusted)

        state = xp.repeat(varies, 2), xp.repeat(params, 2), xp.ones(len(slots), bool)
        _, ends, trusted = while_loop(xp, lambda state: state[0].any(), advance, state)
        return ends.reshape(-1, 2), trusted.reshape(-1, 2)

    def _end(self, j: Array, side: Array, cutoff: Array, adjusted: bool) -> tuple[Array, Array]:
        """One end of one interval, on the route that the tests on that side take."""
        xp, point = namespace(self), self.minimum.x
        far = xp.where(self.in_index, side, point + side * xp.sqrt(xp.diagonal(self.cov)))
        values = xp.where(np.arange(len(point)) == j, far, np.nan)
        found = self._read(values, cutoff_pair(cutoff, adjusted))
        return self._route(values)[2](found.distance)[j], found.settled[int(adjusted)]

    def _read(self, values: Array, cutoffs: Array) -> Reading:
        """The curve at `values`, or with a finite cut-off, where it passes that on their side.

        The test that an index coefficient is zero must not depend on the units of the columns, but
        the route to zero does, and so does the largest statistic on it. That test therefore takes
        the route of the standardised columns, and the curve is held below its statistic before zero
        and above it after.
        """
        xp, in_index = namespace(self, values), self.in_index
        given, params = ~xp.isnan(values), reported(self.criterion.sample, self.minimum.x)[0]
        inward = given & in_index & (values != 0) & (params * (values - params) < 0)
        pinned = inward.any() & (given.sum() == 1)
        interval = (cutoffs < np.inf).any()

        # One loop takes both readings, so that a program holds one search.
        def advance(state: tuple[Array, Reading, Reading]) -> tuple[Array, Reading, Reading]:
            first = state[0] == 0
            route, distance, _ = self._route(xp.where(first, 0 * values, values))
            distance = xp.where(interval & ~first, np.inf, distance)
            found = read_curve(route, distance, xp.where(first, np.inf, cutoffs))
            return state[0] + 1, state[2], found

        blank = Reading(xp.zeros(()), xp.zeros(2), xp.zeros(2, bool), xp.zeros(2, bool))
        state = xp.where(pinned, 0, 1) + xp.zeros((), int), blank, blank
        _, zero, found = while_loop(xp, lambda state: state[0] < 2, advance, state)

        before = found.distance < zero.distance
        rejected = (zero.statistic > cutoffs).any()
        # An end that zero's test overrules lies just on the side of zero which that test asks.
        edge = zero.distance * xp.where(rejected, 1 - 1e-9, 1 + 1e-9)
        overruled = xp.where(
            interval, before != rejected, before == (zero.statistic < found.statistic)
        )
        distance = xp.where(pinned & interval & (before != rejected), edge, found.distance)
        kept = (xp.where(pinned & overruled, *p) for p in zip(zero[1:], found[1:], strict=True))
        return Reading(distance, *kept)

    def _route(self, values: Array) -> tuple[Route, Array, Callable[[Array], Array]]:
        """The route to `values`, their distance, and the value of one restriction at a distance.

        A restricted index coefficient moves by its angle from the `rest` of the index, which has
        unit length. The angle is that of the standardised columns, so that the steps suit any
        scales: its tangent is `stretch` times that of the angle in the data's own units.
        """
        xp, sample, in_index = namespace(self, values), self.criterion.sample, self.in_index
        point, fixed = self.minimum.x, ~xp.isnan(values) & sample.identified
        values = xp.where(fixed, values, 0.0) * self.sign
        theta, left = values * in_index, self.active & in_index & ~fixed
        exhausted = (theta @ theta >= 1) & ((fixed & in_index).sum() > 1)
        whole = in_index & (fixed & in_index).any() & (~left.any() | exhausted)
        angles, fixed = fixed & in_index & ~whole, fixed | whole
        rest = in_index & ~angles
        sample = sample._replace(scale=xp.where(theta.any(), sample.scale, 1.0))
        criterion = dataclasses.replace(
            self.criterion, sample=sample, angles=sample.split(angles)[1]
        )
        scale = xp.concatenate([np.ones(sample.X.shape[1]), sample.scale])

        length = xp.sqrt(point**2 @ rest)
        origin = xp.where(angles, xp.arctan2(point, length), xp.where(rest, point / length, point))
        stretch = scale * xp.sqrt((origin / scale) ** 2 @ rest)
        given = unit_vector(theta * scale)
        turned = xp.arctan2(stretch * theta, xp.sqrt(xp.maximum(1 - theta @ theta, 0.0)))
        target = xp.where(whole, xp.where(given @ point < 0, -given, given), values)
        gap = xp.where(fixed, xp.where(angles, turned, target) - origin, 0.0)

        variances = xp.diagonal(self.cov)
        turn = xp.minimum(xp.sqrt(variances @ in_index), _LONGEST_UNIT)
        unit = xp.where(in_index, turn, xp.sqrt(variances))
        # What selection set to zero has no standard error.
        unit = xp.where(unit > 0, unit, xp.where(gap == 0, 1.0, xp.abs(gap)))
        gap = gap / unit
        distance = xp.abs(gap).max()
        heading = xp.where(gap == 0, 0.0, gap / distance)
        move = heading * unit

        def refit(start: Array) -> Minimum:
            angle = xp.clip(start, -np.pi / 2, np.pi / 2)
            own = xp.where(angles, xp.arctan2(xp.sin(angle), stretch * xp.cos(angle)), start)
            # A coefficient of ±1 leaves nothing of the rest to fit.
            pole = (angles & (xp.cos(angle) < 1e-9)).any()
            free = self.active & ~fixed & ~(in_index & pole)
            found = search(criterion, own, free, **_TOLERANCES)
            x = xp.where(rest, found.x / xp.sqrt(found.x**2 @ rest), found.x)
            return found._replace(x=xp.where(fixed, start, x))

        def values_at(distance: Array) -> Array:
            x = origin + distance * move
            sine = xp.sin(xp.arctan2(xp.sin(x), stretch * xp.cos(x)))
            return self.sign * xp.where(angles, xp.where(distance < np.inf, sine, heading), x)

        # The free coordinates set off along their regression on the fixed ones.
        radial, own_radial = origin * rest, origin * rest / stretch**2
        chart = np.eye(len(point)) - xp.where(
            angles[:, None], xp.tan(origin)[:, None] * own_radial, radial[:, None] * radial
        )
        chart = chart * xp.where(angles, xp.cos(origin) ** 2, 1.0)[:, None]
        chart = chart / xp.where(in_index, length, 1.0)[:, None]
        cov = chart @ self.cov @ chart.T + turn**2 * radial[:, None] * radial
        slope = xp.where(fixed, move, cov @ definite_inverse(cov, fixed)[0] @ move)

        # A joint test has no interval to agree with, so it can be a node itself. Otherwise zero
        # is: the summary tests it, and a step across it could reach the mirror image of the index.
        single = (fixed.sum() == 1) & (distance > 0)
        zero = -(origin / unit) @ heading
        pole = xp.where(angles, (np.pi / 2 - heading * origin) / unit, np.inf).min()
        waypoint, limit = xp.where(single, zero, distance), xp.where(single, pole, np.inf)
        start = self.minimum._replace(x=origin)
        return Route(refit, start, slope, waypoint, limit, _INTERPOLATION), distance, values_at


def _sign(direction: Array) -> Array:
    xp = namespace(direction)
    return xp.sign(direction[xp.argmax(direction != 0)])
