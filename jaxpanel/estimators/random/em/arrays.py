"""Monte Carlo EM as an array model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.driver import ROUGH, fit_likelihood
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.likelihood import Independent
from jaxpanel.engine.model import (
    ArrayCovariance,
    Model,
    batch_panel,
    check_covariance,
    check_weights,
    to_estimate,
)
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.engine.start import starting_values
from jaxpanel.errors import OptionError, check_count
from jaxpanel.estimators.random.arrays import RandomEffects
from jaxpanel.estimators.random.em import run
from jaxpanel.estimators.random.em.step import DRAWS, EMSettings
from jaxpanel.families.base import Family
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.implicit import stop_gradient


class MonteCarloEM(Model):
    """The model of `RandomEffects` with a normal effect, fitted by Monte Carlo EM.

    Parameters
    ----------
    family : Family
    sampler : {"metropolis", "nuts"}
        The numpyro kernel of the E-step. Metropolis-Hastings proposes from the prior, which is
        cheap, but seldom accepted when a unit's rows pin its effect down.
    draws : int
        The draws of each effect in each iteration.
    m_step : {"expanded", "plain"}
        The plain step of Sun (2015) has the same fixed point, and reaches it far more slowly.
    nodes, rule
        The quadrature, as in `RandomEffects`, that gives the log-likelihood and the covariance.

    Examples
    --------
    >>> logit = jp.families.Logit()
    >>> panel = jp.simulators.panel(logit, {"Intercept": 0.0, "x": 1.0})(jax.random.key(0))
    >>> estimate = jp.MonteCarloEM(logit).estimate(panel, key=jax.random.key(1))
    >>> bool(estimate.converged & (estimate.extras["monte_carlo_error"] < 0.15))
    True
    """

    family: Family
    _: dataclasses.KW_ONLY
    sampler: str = eqx.field(static=True, default="metropolis")
    draws: int = eqx.field(static=True, default=DRAWS)
    m_step: str = eqx.field(static=True, default="expanded")
    nodes: int = eqx.field(static=True, default=25)
    rule: str = eqx.field(static=True, default="gauss-hermite")

    def __check_init__(self) -> None:
        self._method()

    def estimate(  # type: ignore[override]
        self,
        panel: Panel,
        *,
        key: Array,
        cov: ArrayCovariance = "oim",
        max_iterations: int = run.MAX_ITERATIONS,
    ) -> Estimate:
        """Fit with the random `key`. Works under `jit` and `vmap`; failure is a status.

        The derivatives in the data are those of the maximum that the estimate approximates.
        `extras` holds `acceptance` and `least_acceptance`, the mean and the worst unit's rate, and
        `monte_carlo_error`, the largest distance to that maximum in standard errors.
        """
        check_covariance(self._likelihood, cov)
        check_count("max_iterations", max_iterations)
        if not hasattr(key, "shape"):
            raise OptionError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
        check_weights(self._likelihood, panel)
        return _estimate(self._method(), panel, key, cov, np.asarray(max_iterations))

    @property
    def _likelihood(self) -> Any:
        return RandomEffects(self.family, self.nodes, self.rule)._likelihood

    def _method(self) -> EMSettings:
        return EMSettings(self._likelihood, self.sampler, self.draws, self.m_step)


@compiled
def _estimate(method: EMSettings, panel: Panel, key: Array, cov: str, limit: Array) -> Estimate:
    likelihood, whole = method.likelihood, UnitBatch.of(panel, method.likelihood.family)
    batches = batch_panel(likelihood, whole)
    pooled = fit_likelihood(Independent(likelihood.family), stop_gradient(batches), ROUGH)
    start = starting_values(likelihood, batches.items)
    done = run.run_em(method, batches, start, pooled.status, limit, key)
    fit, present = run.evaluate(likelihood, batches, done), whole.unit_weights > 0
    jacobian = fit.coordinates.natural(fit.raw)[1]
    extras = {
        "acceptance": jnp.mean(done.acceptance[0], where=present),
        "least_acceptance": jnp.min(done.acceptance[0], where=present, initial=1.0),
        "monte_carlo_error": run.largest_gap(jacobian @ fit.step, fit.cov),
    }
    return dataclasses.replace(to_estimate(fit, batches, whole, cov), extras=stop_gradient(extras))
