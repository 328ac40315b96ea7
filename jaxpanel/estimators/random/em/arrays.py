"""Monte Carlo EM as an array model."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import ROUGH, fit_likelihood
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Independent, Likelihood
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
from jaxpanel.errors import OptionError, check_choice, check_count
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
    sampler : {"metropolis", "nuts"} or a numpyro kernel class
        The numpyro kernel of the E-step. Metropolis-Hastings proposes from the prior, which is
        cheap, but seldom accepted when a unit's rows determine its effect closely.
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
    sampler: Any = eqx.field(static=True, default="metropolis")
    draws: int = eqx.field(static=True, default=DRAWS)
    m_step: str = eqx.field(static=True, default="expanded")
    nodes: int = eqx.field(static=True, default=25)
    rule: str = eqx.field(static=True, default="gauss-hermite")

    def __check_init__(self) -> None:
        _ = self._likelihood, self._method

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
        return estimate_by_em(self._method, self._likelihood, panel, key, cov, max_iterations)

    @property
    def _likelihood(self) -> Likelihood:
        return RandomEffects(self.family, self.nodes, self.rule)._likelihood

    @property
    def _method(self) -> EMSettings:
        return EMSettings(self.sampler, self.draws, self.m_step)


def em_method(
    method: str, sampler: Any, draws: int | None, m_step: str | None
) -> EMSettings | None:
    """The checked settings, if the `method` is Monte Carlo EM. None asks for a default."""
    check_choice("method", method, ("quadrature", "mcem"))
    given = {"sampler": sampler, "draws": draws, "m_step": m_step}
    given = {name: value for name, value in given.items() if value is not None}
    if given and method != "mcem":
        raise OptionError(f"{min(given)}={given[min(given)]!r} needs method='mcem'.")
    return EMSettings(**given) if method == "mcem" else None


def check_key(key: Any) -> None:
    if not hasattr(key, "shape"):
        raise OptionError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")


def estimate_by_em(
    method: EMSettings,
    likelihood: Likelihood,
    panel: Panel,
    key: Array,
    cov: ArrayCovariance = "oim",
    max_iterations: int = run.MAX_ITERATIONS,
) -> Estimate:
    check_covariance(likelihood, cov)
    check_count("max_iterations", max_iterations)
    check_key(key)
    check_weights(likelihood, panel)
    return _estimate(method, likelihood, panel, key, cov, np.asarray(max_iterations))


def fit_by_em(
    method: EMSettings,
    likelihood: Likelihood,
    batches: BatchedPanel,
    key: Array,
    limit: Array = run.MAX_ITERATIONS,
) -> tuple[Fit, dict[str, Array]]:
    """The fit to a traced panel, and the extras that describe the run."""
    likelihood = likelihood.suited_to(batches.items[0])
    pooled = fit_likelihood(Independent(likelihood.family), stop_gradient(batches), ROUGH)
    start = starting_values(likelihood, batches.items)
    done = run.run_em(method, likelihood, batches, start, pooled.status, limit, key)
    fit, present = run.evaluate(likelihood, batches, done), batches.items[0].unit_weights > 0
    extras = {
        "acceptance": jnp.mean(done.acceptance[0], where=present),
        "least_acceptance": jnp.min(done.acceptance[0], where=present, initial=1.0),
        "monte_carlo_error": run.largest_gap(fit.jacobian @ fit.step, fit.cov),
    }
    return fit, stop_gradient(extras)


@compiled
def _estimate(
    method: EMSettings, likelihood: Likelihood, panel: Panel, key: Array, cov: str, limit: Array
) -> Estimate:
    whole = UnitBatch.of(panel, likelihood.family, likelihood.effects)
    batches = batch_panel(likelihood, whole)
    fit, extras = fit_by_em(method, likelihood, batches, key, limit)
    return dataclasses.replace(to_estimate(fit, batches, whole, cov), extras=extras)
