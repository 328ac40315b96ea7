"""The jackknife over periods and the split panel, on the host or in a traced program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, restart_from, solve
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.backend import Array, PyTree, branch, namespace, select
from jaxpanel.numerics.implicit import stop_gradient, summed
from jaxpanel.numerics.linalg import definite_inverse, gram
from jaxpanel.numerics.status import Status

# A subsample that multiplies a variance by this much has only rounding error left.
_LOST = 1e8


class Jackknife(NamedTuple):
    """The subsamples of a panel whose distinct periods are the first `count` of `periods`."""

    split: Array
    periods: Array
    count: Array

    @classmethod
    def of(
        cls, split: Array, parts: Sequence[Outcomes], weights: Sequence[Array]
    ) -> tuple["Jackknife", list[Array], Array]:
        """The plan for batches of units with these `weights`, and each cell's period in it.

        If units enter or leave at very different dates, a split panel halves each unit's own rows,
        and the periods are 0, 1 for a middle row, and 2. The last result says whether it does.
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
        odd = sum((data.rows % 2).sum() for data in parts) > 0
        thirds = xp.resize(xp.where(odd, np.arange(3.0), np.array([0.0, 2, 2])), periods.shape)
        halved = cls(split, thirds, 2 + odd), [_halves(data) for data in parts]
        return *select(own, halved, (calendar, times)), own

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
    batches: BatchedPanel,
    plan: Jackknife,
    times: Sequence[Array],
    max_iterations: int,
    statistic: Callable[[list[Array], Array], Array] | None = None,
    wanted: Array = True,
    visit: Callable[[int, Fit, Array], None] = lambda j, fit, lost: None,
) -> tuple[tuple[Array, Array], Array | None]:
    """The jackknifed theta with the commonest failure of a subsample, and a jackknifed statistic.

    `statistic` is a pytree, called with a subsample's cells and estimates. On the host, `visit`
    sees each subsample's fit and the slopes that it has lost. Nothing is fitted unless `wanted`.
    """
    xp, settings = batches.xp, Settings(max_iterations, fallback=False)

    def term(j: Array, args: PyTree) -> PyTree:
        # The whole sample comes last, so that the statistic is compiled once.
        maximum, start, batches, plan, times, statistic = args
        likelihood, whole = maximum.likelihood, j == plan.size
        cells = [whole | plan.keeps(j, time) for time in times]
        some = batches.keeping(cells, likelihood)
        fit = solve(likelihood, some, start, settings, maximum.states).settled()
        inflated = xp.any(fit.inverse.diagonal() > _LOST * maximum.inverse.diagonal())
        suspect = (inflated | ~fit.converged) & (some.rows > 0)
        lost = branch(suspect, lambda: _lost(likelihood, some), np.zeros(len(some.basis), bool))
        fit = fit.replace(status=xp.where(lost.any(), Status.SINGULAR, fit.status))
        visit(j, fit, lost)
        share = plan.combine(1.0 * whole, 1.0 - whole)
        value = None if statistic is None else share * statistic(cells, fit.params)
        return (1.0 - whole) * fit.theta, 1.0 * (fit.status == np.arange(len(Status))), value

    count = (wanted & maximum.converged) * (plan.size + (statistic is not None))
    start = restart_from(*stop_gradient((maximum, batches)))
    total, outcomes, value = summed(term, count, (maximum, start, batches, plan, times, statistic))
    status = xp.argmax(outcomes * (np.arange(len(Status)) != Status.CONVERGED))
    theta = xp.where(maximum.estimated, plan.combine(maximum.theta, total), 0.0)
    theta, value = jax.tree.map(lambda v: xp.where(status == 0, v, np.nan), (theta, value))
    return (theta, status), value


def _lost(likelihood: Likelihood, batches: BatchedPanel) -> Array:
    """The slopes that a subsample does not identify, whatever its outcomes are."""
    basis, local = stop_gradient((batches.basis, batches.local))
    columns = [likelihood.effects.remove(batch.data, batch.X) for batch in local]
    moments = sum(gram(X, X) for X in columns) / batches.rows
    inverse = definite_inverse(moments + 1e-14 * np.eye(len(moments)))[0]
    return (basis @ inverse * basis).sum(axis=1) > _LOST * (basis**2).sum(axis=1)
