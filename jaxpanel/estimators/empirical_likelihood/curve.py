"""The one curve from which ratio tests and intervals are both read, so that they agree.

A profiled statistic can fall again far from the estimate, and a local search finds different
minima from different starts. So the restriction is moved away from the estimate through nodes,
each refitted from an earlier one, and the curve is the largest statistic so far. The cell between
two nodes is then halved, with each new value kept between its neighbours', until a monotone
interpolation predicts the next value.

No node depends on the value tested or on the level. The curve is therefore one non-decreasing
function of the distance: a test evaluates it and an interval inverts it, each visiting only the
nodes that it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.numerics.backend import Array, namespace, select, while_loop

#: An interval with no end within this many standard errors has none.
_HORIZON = 1e6
_MOST_HALVINGS = 14
# A step that passes over a peak is shortened, down to this share of the usual one.
_SHORTEST = 1 / 8
# A smaller fall in height is taken for noise.
_FALL = 1e-4
# Beyond a statistic of this size the p-value is zero, whatever a later search finds.
_DECISIVE = 2000.0
#: Statistics come in pairs: the plain one, then the adjusted.
_ADJUSTED = np.array([False, True])
_NEVER = np.full(2, np.inf)


class Route(NamedTuple):
    """A restriction that moves away from the unrestricted minimum `origin`.

    Distances are roughly in standard errors. The coordinates start to move by `slope` per unit of
    distance, and the restricted ones keep to that line: `refit(start)` minimises over the others.
    There is a node at `waypoint`, and the route ends at `limit`. `tolerance` is the error allowed
    in interpolating, which must be above the noise of `refit`.
    """

    refit: Callable[[Array], Minimum]
    origin: Minimum
    slope: Array
    waypoint: Array
    limit: Array = np.inf
    tolerance: float = 1e-8


class Reading(NamedTuple):
    """A point of the curve. All but `distance` are pairs: plain, then adjusted.

    `settled` is whether the searches behind a statistic ended with an answer, and `carried`
    whether it was reached nearer the estimate and has since fallen.
    """

    distance: Array
    statistic: Array
    settled: Array
    carried: Array


class _Node(NamedTuple):
    """A restricted fit at some `distance` along a route, with its coordinates `x`."""

    distance: Array
    height: Array  # of the curve
    own: Array  # the height of this node's own statistic
    settled: Array
    x: Array
    slope: Array


class _Cell(NamedTuple):
    """The stretch between two nodes in which a reading is being sought."""

    inner: _Node
    middle: _Node
    outer: _Node
    next: Array  # the distance of the next node
    expected: Array  # its height, by interpolation
    halvings: Array  # zero until the cell holds what is sought
    done: Array


def cutoff_pair(cutoff: Array, adjusted: bool) -> Array:
    """The `cutoffs` at which only one of the two statistics stops a reading."""
    return namespace(cutoff).where(adjusted == _ADJUSTED, cutoff, np.inf)


def read_curve(route: Route, distance: Array = np.inf, cutoffs: Array = _NEVER) -> Reading:
    """The curve at `distance`, for a test, or where it passes `cutoffs`, for an interval.

    An interval that is still open at the end of the route has an infinite distance.
    """
    xp, height = namespace(route.slope), _height(cutoffs)
    reach = xp.fmin(route.limit, _HORIZON)
    endless, distance = distance == np.inf, xp.fmin(distance, reach)

    def beyond(node: _Node) -> Array:
        return (node.distance >= distance) | (node.height > height).any()

    def onward(node: _Node, step: Array) -> Array:
        stop = xp.where(node.distance < route.waypoint, xp.minimum(route.waypoint, reach), reach)
        return xp.minimum(node.distance + xp.minimum(step, _stride(node.distance)), stop)

    def extend(cell: _Cell, node: _Node) -> _Cell:
        inner, step = cell.inner, node.distance - cell.inner.distance
        peaked = ((inner.own >= inner.height) & (node.own < inner.own - _FALL))[1]
        retry = peaked & (step > _SHORTEST * _stride(inner.distance))
        shorter = cell._replace(next=inner.distance + step / 2)
        passed = cell._replace(inner=node, next=onward(node, xp.maximum(2 * step, 0.5)))
        # A test that lands on a node needs no more.
        landed = (node.distance == distance) & ~(node.height > height).any()
        found = _halved(inner, node, (inner.height + node.height) / 2, cell.halvings)
        found = select(landed, found._replace(inner=node, middle=node, done=landed), found)
        return select(retry, shorter, select(beyond(node), found, passed))

    def halve(cell: _Cell, node: _Node) -> _Cell:
        node = _capped(node, cell.outer)
        predicted = (xp.abs(node.height - cell.expected) < route.tolerance).all()
        done = predicted | (cell.halvings >= _MOST_HALVINGS)
        cell, first = cell._replace(middle=node, done=done), beyond(node)
        inner, outer = select(first, (cell.inner, node), (node, cell.outer))
        expected = _interpolated(cell, xp.where(first, 0.25, 0.75))
        return select(done, cell, _halved(inner, outer, expected, cell.halvings))

    def advance(cell: _Cell) -> _Cell:
        node = _refitted(route, cell.inner, cell.next)
        return select(cell.halvings == 0, extend(cell, node), halve(cell, node))

    zero, zeros = xp.zeros(()), xp.zeros(2)
    start = _Node(zero, zeros, zeros, xp.ones(2, bool), route.origin.x, route.slope)
    cell = _Cell(
        start, start, start, onward(start, 1.0), zeros, xp.zeros((), int), xp.zeros((), bool)
    )
    cell = while_loop(xp, lambda cell: ~cell.done, advance, cell)

    inner, middle, outer = cell[:3]
    with np.errstate(all="ignore"):
        rise, width = outer.height - inner.height, outer.distance - inner.distance
        by_height = _bend((height - inner.height) / rise, 1 - _bow(cell))
        by_height = xp.where(outer.height > height, by_height, 1.0).min()
        share = xp.fmin(by_height, (distance - inner.distance) / width)
        level = _interpolated(cell, share)
        endless &= ~(outer.height > height).any()
        return Reading(
            xp.where(endless, np.inf, inner.distance + share * width),
            xp.where(xp.isfinite(route.origin.statistic), (level / (1 - level)) ** 2, np.nan),
            # An unfinished search only overstates a statistic, so it cannot remove an end.
            (inner.settled & middle.settled & outer.settled) | endless,
            middle.own < middle.height - _FALL,
        )


def _refitted(route: Route, last: _Node, distance: Array) -> _Node:
    """The node at `distance`, continued from `last` and at least as high."""
    xp, step = namespace(last), distance - last.distance
    found = route.refit(last.x + step * last.slope)
    # Where the moments are not defined, the likelihood is zero.
    own = xp.fmin(_height(found.excess(route.origin, _ADJUSTED)), 1.0)
    # Over a short step, the error of the search would swamp the slope.
    slope = xp.where(step > 0.05, (found.x - last.x) / step, last.slope)
    matters = (own > last.height) & (last.height < _height(_DECISIVE))
    settled = xp.where(matters, found.settled, last.settled)
    return _Node(distance, xp.maximum(own, last.height), own, settled, found.x, slope)


def _capped(node: _Node, outer: _Node) -> _Node:
    xp = namespace(node)
    settled = xp.where(node.height > outer.height, outer.settled, node.settled)
    return node._replace(height=xp.minimum(node.height, outer.height), settled=settled)


def _halved(inner: _Node, outer: _Node, expected: Array, halvings: Array) -> _Cell:
    middle, no = (inner.distance + outer.distance) / 2, namespace(inner).zeros((), bool)
    return _Cell(inner, inner, outer, middle, expected, halvings + 1, no)


def _stride(distance: Array) -> Array:
    """Steps of one standard error where intervals end, and then steps that double."""
    return namespace(distance).maximum(1.0, distance - 2)


def _height(statistic: Array) -> Array:
    """r / (1 + r) for the root r, which is nearly linear in the distance; 1 outside the hull."""
    return 1 - 1 / (1 + statistic**0.5)


def _interpolated(cell: _Cell, share: Array) -> Array:
    return cell.inner.height + _bend(share, _bow(cell)) * (cell.outer.height - cell.inner.height)


def _bow(cell: _Cell) -> Array:
    """How much of the cell's rise lies in its first half, kept off 0 and 1."""
    xp, low = namespace(cell), cell.inner.height
    return xp.fmin(xp.fmax((cell.middle.height - low) / (cell.outer.height - low), 1e-9), 1 - 1e-9)


def _bend(share: Array, bow: Array) -> Array:
    """The rising ratio of linear functions through (0, 0), (½, bow) and (1, 1).

    It is exact where the root of the statistic is linear, and 1 − bow gives its inverse.
    """
    return share * bow / (share * bow + (1 - share) * (1 - bow))
