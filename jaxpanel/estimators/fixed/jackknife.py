"""The jackknife over periods and the split panel, on the host or in a traced program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.driver import Settings, restart_from
from jaxpanel.engine.fit import Fit
from jaxpanel.estimators.fixed.maximum import EffectValues, refit
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.backend import Array, PyTree, branch, namespace, select
from jaxpanel.numerics.implicit import stop_gradient, summed
from jaxpanel.numerics.linalg import definite_inverse, gram
from jaxpanel.numerics.projection import Projection
from jaxpanel.numerics.status import Status

# A subsample that multiplies a variance by this much has only rounding error left.
_LOST = 1e8


class Jackknife(NamedTuple):
    """The subsamples of a panel whose distinct periods are the first `count` of `periods`.

    If it is `two_way`, the last two subsamples are the halves of the entities.
    """

    split: Array
    periods: Array
    count: Array
    two_way: bool = False

    @classmethod
    def of(
        cls, split: Array, parts: Sequence[Outcomes], weights: Sequence[Array], two_way: bool
    ) -> tuple["Jackknife", list[Array], Array]:
        """The plan for batches of units with these `weights`, and each cell's period in it.

        If units enter or leave at very different dates, a split panel halves each unit's own rows,
        and the periods are 0, 1 for a middle row, and 2. The last result says whether they do. With
        period effects, it keeps to the calendar all the same.
        """
        xp, times = namespace(parts), [data.time for data in parts]
        seen = xp.concatenate([xp.where(data.mask, data.time, np.inf).ravel() for data in parts])
        padding = {"size": seen.size, "fill_value": np.inf} if xp is jnp else {}
        periods = xp.unique(seen, **padding)
        calendar = cls(split, periods, xp.isfinite(periods).sum())
        if split is False:
            return calendar, times, False
        lopsided = sum(w @ calendar._lopsided(d) for w, d in zip(weights, parts, strict=True))
        own = split & (10 * lopsided > sum(w.sum() for w in weights))
        if two_way:
            return calendar._replace(two_way=True), times, own
        odd = sum((data.rows % 2).sum() for data in parts) > 0
        thirds = xp.resize(xp.where(odd, np.arange(3.0), np.array([0.0, 2, 2])), periods.shape)
        halved, halves = cls(split, thirds, 2 + odd), [_halves(data) for data in parts]
        arrays, times = select(own, (halved[:3], halves), (calendar[:3], times))
        return cls(*arrays), times, own

    @property
    def size(self) -> Array:
        return self.over_time + 2 * self.two_way

    @property
    def over_time(self) -> Array:
        """The number of subsamples of periods. An odd number of them can be halved in two ways."""
        return select(self.split, 2 + 2 * (self.count % 2), self.count)

    def omitted(self, j: Array) -> tuple[Array, Array]:
        """The first and the last of the periods that subsample `j` leaves out."""
        cut, second = self.count // 2 + j // 2, j % 2
        half = (1 - second) * cut, second * cut + (1 - second) * self.count
        first, end = select(self.split, half, (j, j + 1))
        return self.periods[first], self.periods[end - 1]

    def keeps(self, j: Array, time: Array, half: Array = 0) -> Array:
        """Whether subsample `j` has the rows of this `time`, and of this `half` of the entities."""
        xp = namespace(j, self.count)
        first, last = self.omitted(xp.minimum(j, self.over_time - 1))
        kept = (time < first) | (time > last)
        return (
            xp.where(j < self.over_time, kept, half != j - self.over_time) if self.two_way else kept
        )

    def share(self, j: Array) -> Array:
        """The weight of subsample `j` in the corrected value. The whole sample comes last."""
        xp, factor = namespace(j, self.count), select(self.split, 2, self.count)
        part = xp.where(j < self.over_time, (1 - factor) / self.over_time, -0.5)
        return xp.where(j == self.size, factor + self.two_way, part)

    def _lopsided(self, data: Outcomes) -> Array:
        """Which units have under a quarter of their rows on one side of the calendar's middle."""
        first = data.sum(1.0 * self.keeps(0, data.time))
        return (4 * namespace(data).minimum(first, data.rows - first) < data.rows) & (data.rows > 1)


def _halves(data: Outcomes) -> Array:
    xp = namespace(data)
    order = xp.argsort(xp.where(data.mask, data.time, np.inf), axis=0)
    return 1.0 + xp.sign(2 * xp.argsort(order, axis=0) + 1 - data.rows)


def jackknife(
    maximum: Fit,
    panel: AbsorbedPanel,
    plan: Jackknife,
    places: tuple[Array, Array],
    max_iterations: int,
    statistic: Callable[[Array, Array], Array] | None = None,
    wanted: Array = True,
    visit: Callable[[int, Fit, Array], None] = lambda j, fit, lost: None,
) -> tuple[tuple[Array, Array], Array | None]:
    """The jackknifed theta with the commonest failure of a subsample, and a jackknifed statistic.

    `places` are each cell's period and its half of the entities. `statistic` is a pytree, called
    with a subsample's cells and estimates. On the host, `visit` sees each subsample's fit and the
    slopes that it has lost. Nothing is fitted unless `wanted`.
    """
    xp, settings = panel.xp, Settings(max_iterations, fallback=False)

    def term(j: Array, args: PyTree) -> PyTree:
        # The whole sample comes last, so that the statistic is compiled once.
        maximum, start, panel, plan, places, statistic = args
        likelihood, whole = maximum.likelihood, j == plan.size
        cells = whole | plan.keeps(j, *places)
        some = panel.keeping(cells, likelihood)
        fit = refit(likelihood, some, start, EffectValues.of(maximum), settings).settled()
        inflated = xp.any(fit.inverse.diagonal() > _LOST * maximum.inverse.diagonal())
        suspect = (inflated | ~fit.converged) & (some.batches.rows > 0)
        lost = branch(suspect, lambda: _lost(some), np.zeros(len(fit.basis), bool))
        fit = fit.replace(status=xp.where(lost.any(), Status.SINGULAR, fit.status))
        visit(j, fit, lost)
        share = plan.share(j)
        value = None if statistic is None else share * statistic(cells, fit.params)
        return (
            (1.0 - whole) * share * fit.theta,
            1.0 * (fit.status == np.arange(len(Status))),
            value,
        )

    count = (wanted & maximum.converged) * (plan.size + (statistic is not None))
    start = restart_from(*stop_gradient((maximum, panel.batches)))
    total, outcomes, value = summed(term, count, (maximum, start, panel, plan, places, statistic))
    status = xp.argmax(outcomes * (np.arange(len(Status)) != Status.CONVERGED))
    theta = xp.where(maximum.estimated, plan.share(plan.size) * maximum.theta + total, 0.0)
    theta, value = jax.tree.map(lambda v: xp.where(status == 0, v, np.nan), (theta, value))
    return (theta, status), value


def _lost(panel: AbsorbedPanel) -> Array:
    """The slopes that a subsample does not identify, whatever its outcomes are."""
    panel = stop_gradient(panel)
    basis, kept = panel.batches.basis, 1.0 * (panel.weights > 0)
    columns, _ = Projection(panel.absorber, kept).residuals(panel.X)
    moments = gram(columns, columns, kept) / kept.sum()
    inverse = definite_inverse(moments + 1e-14 * np.eye(len(moments)))[0]
    return (basis @ inverse * basis).sum(axis=1) > _LOST * (basis**2).sum(axis=1)
