"""The four bias corrections, written once for the host and for a traced program.

They act on `theta`: the working slopes, then the ancillary parameters on their natural scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpanel.families.parameters import Declared, to_raw
from jaxpanel.families.unit import Outcomes
from jaxpanel.models.coordinates import Coordinates
from jaxpanel.models.fixed_effects.bias import BiasTerms
from jaxpanel.numerics.backend import Array, PyTree, namespace, select, while_loop
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.status import Status

JACKKNIVES = ("jackknife", "split-panel")
CORRECTIONS = ("analytical", "iterated", *JACKKNIVES)
#: The iteration stops when its squared step, in standard errors, is below this.
_TOLERANCE = 1e-13


class Uncorrected(NamedTuple):
    """The maximum as `theta`. A variance on its boundary is not `free`, and stays there."""

    theta: Array
    free: Array

    @classmethod
    def of(cls, coordinates: Coordinates, raw: Array, inverse: Array) -> "Uncorrected":
        xp, declared = namespace(raw), coordinates.declared
        held = coordinates.vanished(raw, inverse)
        theta = _working(coordinates.width, declared).natural(raw)[0]
        return cls(xp.where(held, 0.0, theta), coordinates.free & ~held)

    def less_bias(self, terms: BiasTerms) -> Array:
        """θ̂ − B, with B from `terms`; NaN if their information is not positive definite."""
        inverse, definite = definite_inverse(terms.information, self.free)
        return namespace(inverse).where(definite, self.theta - inverse @ terms.score_bias, np.nan)

    def restart(self, declared: Declared) -> Array:
        """A start for a subsample. A variance that started at zero would never leave it."""
        starts = [0.0] * (len(self.theta) - len(declared)) + [k.start for k in declared.values()]
        return namespace(self.theta).where(self.free, self.theta, np.array(starts))


class Analytical(NamedTuple):
    """A corrected estimate, and the bias terms there."""

    theta: Array
    terms: BiasTerms
    status: Array


class _Round(NamedTuple):
    theta: Array
    terms: PyTree
    target: Array
    distance: Array
    number: Array


def analytical(
    evaluate: Callable[[Array, PyTree], BiasTerms],
    mle: Uncorrected,
    blank: BiasTerms | None,
    rounds: Array = 0,
) -> Analytical:
    """θ̂ − B(θ̂); then, for at most `rounds` more, damped steps to the root of θ = θ̂ − B(θ).

    `evaluate(theta, last)` may start from the effects in `last`, which at first is `blank`.
    """
    xp = namespace(mle.theta)

    def proceed(last: _Round) -> Array:
        return (last.number < 2) | ((last.number < 2 + rounds) & (last.distance > _TOLERANCE))

    def advance(last: _Round) -> _Round:
        # Full steps can cycle when T is small.
        theta = xp.where(last.number < 2, last.target, (last.theta + last.target) / 2)
        terms = evaluate(theta, last.terms)
        target = mle.less_bias(terms)
        distance = (target - theta) @ terms.information @ (target - theta)
        return _Round(theta, terms, target, distance, last.number + 1)

    last = while_loop(xp, proceed, advance, _Round(mle.theta, blank, mle.theta, xp.zeros(()), 0))
    unfinished = (last.distance > _TOLERANCE) & (rounds > 0)
    status = xp.where(unfinished, Status.ITERATION_LIMIT, Status.CONVERGED)
    status = xp.where(xp.isfinite(last.distance), status, Status.NOT_FINITE)
    return Analytical(last.theta, last.terms, status)


class Jackknife(NamedTuple):
    """The subsamples of a panel whose distinct periods are the first `count` of `periods`."""

    split: Array
    periods: Array
    count: Array

    @property
    def size(self) -> Array:
        """The number of subsamples. An odd number of periods can be halved in two ways."""
        return select(self.split, 2 + 2 * (self.count % 2), self.count)

    def omitted(self, j: Array) -> tuple[Array, Array]:
        """The first and the last of the periods that subsample `j` leaves out."""
        cut, second = self.count // 2 + j // 2, j % 2
        half = (1 - second) * cut, second * cut + (1 - second) * self.count
        first, end = select(self.split, half, (j, j + 1))
        return self.periods[first], self.periods[end - 1]

    def keeps(self, j: Array, time: Array) -> Array:
        first, last = self.omitted(j)
        return (time < first) | (time > last)

    def combine(self, whole: Array, total: Array) -> Array:
        """The corrected value, from the whole sample's and the `total` over the subsamples."""
        factor = select(self.split, 2, self.count)
        return factor * whole - (factor - 1) * total / self.size


def halves(data: Outcomes) -> Array:
    """For each cell: 0 in the first half of its unit's rows, 2 in the second, 1 for a middle row.

    As the time of a `Jackknife`, this splits each unit at its own middle.
    """
    xp = namespace(data)
    order = xp.argsort(xp.where(data.mask, data.time, np.inf), axis=0)
    return 1.0 + xp.sign(2 * xp.argsort(order, axis=0) + 1 - data.rows)


def lopsided(data: Outcomes, jackknife: Jackknife) -> Array:
    """Which units have under a quarter of their rows on one side of the calendar's middle."""
    first = data.sum(1.0 * jackknife.keeps(0, data.time))
    return (4 * namespace(data).minimum(first, data.rows - first) < data.rows) & (data.rows > 1)


def are_staggered(lopsided: Array, units: Array) -> Array:
    """Whether so many units are `lopsided` that halving the calendar would leave much bias."""
    return 10 * lopsided > units


def restated(
    declared: Declared,
    theta: Array,
    free: Array,
    found: Analytical,
    maximum: tuple[Array, Array, Array],
    weights: Array,
) -> tuple[Array, Array, Array]:
    """`theta` as a `raw` vector, with the inverse information and units' scores that go with it.

    They come from `found`, or where that failed from `maximum`, which holds the same three things.
    `raw` is NaN for a value outside its range. The scores are centred by the units' `weights`.
    """
    xp, width = namespace(theta), len(theta) - len(declared)

    def rates(raw: Array) -> Array:
        slopes = _working(width, declared).natural(raw)[1].diagonal()
        return xp.where(free, slopes, 1.0)

    raw, inverse, scores = maximum
    before = rates(raw)
    inverse, scores = select(
        found.status == Status.CONVERGED,
        (definite_inverse(found.terms.information, free)[0], found.terms.scores),
        (inverse * xp.outer(before * free, before * free), scores / before[:, None]),
    )
    scores = scores - xp.outer(scores.sum(axis=1), weights / weights.sum())
    raw = as_raw(declared, theta)
    after = rates(raw)
    return raw, inverse / xp.outer(after, after), scores * after[:, None]


def as_raw(declared: Declared, theta: Array) -> Array:
    width = len(theta) - len(declared)
    ancillary = to_raw(declared, dict(zip(declared, theta[width:], strict=True)))
    return namespace(theta).concatenate([theta[:width], ancillary])


def _working(width: int, declared: Declared) -> Coordinates:
    return Coordinates(np.eye(width), declared)
