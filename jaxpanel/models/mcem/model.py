"""Monte Carlo EM as an array model."""

import dataclasses
import operator
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError, Strict, check_choice, check_count
from jaxpanel.families.base import Family
from jaxpanel.models.coordinates import Coordinates
from jaxpanel.models.estimate import Estimate
from jaxpanel.models.likelihood import Independent
from jaxpanel.models.mcem import run
from jaxpanel.models.mcem.step import DRAWS, Method
from jaxpanel.models.model import Fitted, check_weights, fit_block
from jaxpanel.models.normal_effect import NormalEffect
from jaxpanel.models.panel import Block, Panel
from jaxpanel.models.random_effects import RandomEffects
from jaxpanel.models.start import starting_values
from jaxpanel.numerics.backend import Array, PyTree, select
from jaxpanel.numerics.implicit import computed, frozen, implicit_root
from jaxpanel.numerics.newton import Expansion
from jaxpanel.numerics.status import Status

#: What ends the pooled fit in one of these ways would do so under any effect.
_HOPELESS = (Status.NOT_FINITE, Status.DIVERGING, Status.NO_INFORMATION)


class MonteCarloEM(Strict, eqx.Module):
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

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """The names of the entries of `params` that follow the slopes."""
        return self._exact().ancillary_names

    def loglik(self, params: Array, panel: Panel) -> Array:
        """The log-likelihood at `params`, by quadrature."""
        return self._exact().loglik(params, panel)

    def estimate(
        self,
        panel: Panel,
        *,
        key: Array,
        cov: Literal["oim", "robust"] = "oim",
        max_iterations: int = run.MAX_ITERATIONS,
    ) -> Estimate:
        """Fit with the random `key`. Works under `jit` and `vmap`; failure is a status.

        The derivatives in the data are those of the maximum that the estimate approximates.
        `extras` holds `acceptance` and `least_acceptance`, the mean and the worst unit's rate, and
        `monte_carlo_error`, the largest distance to that maximum in standard errors.
        """
        check_choice("cov", cov, ("oim", "robust"))
        check_count("max_iterations", max_iterations)
        if not hasattr(key, "shape"):
            raise OptionError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
        check_weights(self._exact()._likelihood, panel)
        return _estimate(self._method(), panel, key, cov, np.asarray(max_iterations))

    def _exact(self) -> RandomEffects:
        return RandomEffects(self.family, self.nodes, self.rule)

    def _method(self) -> Method:
        likelihood = self._exact()._likelihood
        assert isinstance(likelihood, NormalEffect)
        return Method(likelihood, self.sampler, self.draws, self.m_step)


@eqx.filter_jit
def _estimate(method: Method, panel: Panel, key: Array, cov: str, limit: Array) -> Estimate:
    likelihood = method.likelihood
    # EM could not tell a separated sample from a slow one.
    pooled = fit_block(Independent(likelihood.family), Block.of(panel))
    block, basis = pooled.block, pooled.basis
    hopeless = jnp.isin(pooled.status, np.array(_HOPELESS))
    done = _iterate(
        frozen(method), frozen(block), frozen(basis), jnp.where(hopeless, 1, limit), key
    )

    coordinates = Coordinates(basis, likelihood.ancillary)
    raw, point = _evaluated(likelihood, block, done.average, coordinates)
    inverse, definite = run.inverse_information(point.hessian, coordinates)
    status = jnp.where(definite | (done.status != Status.CONVERGED), done.status, Status.SINGULAR)
    status = jnp.where(hopeless, pooled.status, status)
    status = jnp.where(block.evenly_weighted, status, Status.UNEVEN_WEIGHTS)
    found = Fitted(likelihood, block, basis, raw, point, inverse, status, done.iterations)
    estimate = found.estimate(cov)

    present = block.unit_weights > 0
    jacobian = coordinates.natural(raw)[1]
    spread = jacobian @ inverse
    extras = {
        "acceptance": jnp.mean(done.acceptance[0], where=present),
        "least_acceptance": jnp.min(done.acceptance[0], where=present, initial=1.0),
        "monte_carlo_error": run.largest_gap(spread @ point.gradient, spread @ jacobian.T),
    }
    return dataclasses.replace(estimate, extras=frozen(extras))


def _iterate(method: Method, block: Block, basis: Array, limit: Array, key: Array) -> run.Run:
    start = run.begin([block], starting_values(method.likelihood, [block]), key)
    return jax.lax.while_loop(
        lambda state: state.running,
        lambda state: run.advance(method, [block], basis, limit, state),
        start,
    )


def _evaluated(
    likelihood: NormalEffect, block: Block, raw: Array, coordinates: Coordinates
) -> tuple[Array, Expansion]:
    """The estimate, at sigma_u = 0 if EM was heading there, and the expansion by quadrature."""

    def expand(args: PyTree) -> Expansion:
        raw, (likelihood, block) = args
        return likelihood.expand(raw, block, likelihood.initial_state(block.units))

    args, zeroed = (likelihood, block), raw.at[coordinates.width].set(0.0)
    both = jax.lax.map(lambda raw: expand((raw, frozen(args))), jnp.stack([raw, zeroed]))
    stopped, at_zero = (jax.tree.map(operator.itemgetter(j), both) for j in range(2))
    vanished = run.has_vanished(stopped, at_zero, coordinates.width)
    raw, point = select(vanished, (zeroed, at_zero), (raw, stopped))
    raw = implicit_root(lambda *args: expand(args).gradient, raw, args, coordinates.free)
    return raw, computed(expand, point, (raw, args))
