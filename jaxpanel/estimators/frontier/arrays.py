"""The stochastic frontier model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, best_start, fit_likelihood, solve, with_derivatives
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import ClosedForm, Independent
from jaxpanel.engine.model import Model
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.errors import check_choice
from jaxpanel.estimators.frontier.density import FrontierDensity
from jaxpanel.families import Tobit
from jaxpanel.families.parameters import to_raw
from jaxpanel.numerics.backend import Array, each, namespace, select
from jaxpanel.numerics.implicit import stop_gradient

_SHARES = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)


class Frontier(Model):
    """A panel stochastic frontier on arrays; `jaxpanel.frontier` describes the arguments.

    The ancillary parameters are `sigma_u` and `sigma_v`, then `mu` and `eta` where they apply. If
    the likelihood is highest at sigma_u = 0, that is the estimate, and it has no standard error.
    """

    inefficiency: str = eqx.field(static=True, default="half-normal")
    time_decay: bool = eqx.field(static=True, default=False)
    cost: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_choice("inefficiency", self.inefficiency, ("half-normal", "truncated-normal"))

    @property
    def _likelihood(self) -> ClosedForm:
        truncated = self.inefficiency == "truncated-normal"
        return ClosedForm(Tobit(None, None), FrontierDensity(truncated, self.time_decay, self.cost))

    def _batch(self, panel: Panel) -> UnitBatch:
        batch = super()._batch(panel)
        mask, time = batch.data.mask, batch.data.time
        time = jnp.where(mask, time - jnp.max(time, where=mask, initial=-jnp.inf), 0.0)
        return batch.with_data(time=time)

    def _maximize(self, batches: BatchedPanel, start: Array | None, settings: Settings) -> Fit:
        if start is not None:
            return super()._maximize(batches, start, settings)
        return fit_frontier(self._likelihood, batches, settings)[0]


def fit_frontier(
    likelihood: ClosedForm, batches: BatchedPanel, settings: Settings
) -> tuple[Fit, Fit]:
    """The frontier's maximum, and that of the regression without inefficiency.

    The start is the best of a grid over inefficiency's share of the regression's variance.
    """
    density, xp, width = likelihood.density, batches.xp, batches.width
    assert isinstance(density, FrontierDensity)
    regression = fit_likelihood(Independent(likelihood.family), batches, Settings(fallback=False))
    raw, still = stop_gradient((regression.raw, batches))
    # The columns are orthonormal, so these slopes raise the whole frontier by one.
    level = sum(xp.tensordot(b.X, 1.0 * b.data.mask, 2) for b in still.local) / still.rows

    def start(share: float, location: Array) -> Array:
        sigma_u = xp.exp(raw[width]) * math.sqrt(share / (1 - 2 / math.pi))
        mean = sigma_u * xp.maximum(location, math.sqrt(2 / math.pi))
        values = {"sigma_u": sigma_u, "sigma_v": xp.exp(raw[width]) * math.sqrt(1 - share)}
        ancillary = to_raw(density.ancillary, {**values, "mu": location * sigma_u})
        return xp.concatenate([raw[:width] + density.sign * mean * level, ancillary])

    def climb_from(location: Array) -> Fit:
        starts = xp.stack([start(share, location) for share in _SHARES])
        best = best_start(likelihood, still, starts)
        return solve(likelihood, still, best, settings._replace(fallback=False))

    # A truncated normal can have one maximum on each side of mu = 0.
    found = each(xp, climb_from, np.array([0.0, 2.0][: 1 + density.truncated]))
    best = xp.argmax(xp.nan_to_num(found.value, nan=-np.inf) + 1e-6 * found.converged)
    fit = jax.tree.map(lambda values: values[best], found).replace(basis=batches.basis)
    no_gain = regression.converged & (fit.value < regression.value + 1e-6)
    plain = _without_inefficiency(likelihood, regression)
    return select(no_gain, plain, with_derivatives(fit, batches)), regression


def _without_inefficiency(likelihood: ClosedForm, regression: Fit) -> Fit:
    """The normal `regression` as the frontier's maximum at sigma_u = 0."""
    width, xp = regression.width, namespace(regression.raw)
    # The regression's sigma is the frontier's sigma_v, which follows sigma_u.
    fit = regression.embedded(likelihood, regression.basis, [*range(width), width + 1])
    return fit.replace(raw=xp.where(np.arange(len(fit.raw)) == width, -np.inf, fit.raw))
