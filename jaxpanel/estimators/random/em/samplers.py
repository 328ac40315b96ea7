"""The E-step: numpyro kernels that draw every unit's standardised effect from its posterior.

The kernels are driven by `lax.scan`, because `MCMC.run` would compile again at every EM iteration.
Loading this module imports numpyro, so it is itself imported only when a chain is run.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.quadrature import Peak

with warnings.catch_warnings():
    # In a notebook numpyro's progress bars, which are not used here, ask for widgets.
    warnings.filterwarnings("ignore", "IProgress not found")
    from numpyro.infer import NUTS
    from numpyro.infer.mcmc import MCMCKernel

#: The draws that each E-step discards.
BURN_IN = 10
# In posterior deviations, three such leapfrog steps reach the U-turn of a normal posterior.
_STEP_SIZE = 0.9
# Mapped trees all take as long as the deepest, and one dimension needs no more.
_TREE_DEPTH = 2

#: Maps effects (N,) to the units' log-likelihoods given them.
LogLikelihood = Callable[[Array], Array]


class Draws(NamedTuple):
    """The kept effects (draws, N), and each unit's acceptance rate (N,)."""

    effects: Array
    acceptance: Array


class MetropolisState(NamedTuple):
    """The fields have the meanings that they have in numpyro's `HMCState`."""

    z: Array
    log_likelihood: Array
    accept_prob: Array
    rng_key: Array


class PriorMetropolis(MCMCKernel):
    """Metropolis-Hastings for all units at once, proposing from the standard normal prior.

    The prior then cancels from the acceptance ratio, which leaves the likelihood ratio.
    """

    sample_field = "z"

    def __init__(self, log_likelihood: LogLikelihood) -> None:
        self._log_likelihood = log_likelihood

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Array,
        model_args: Any,
        model_kwargs: Any,
    ) -> MetropolisState:
        value = self._log_likelihood(init_params)
        return MetropolisState(init_params, value, jnp.zeros_like(value), rng_key)

    def sample(self, state: MetropolisState, model_args: Any, model_kwargs: Any) -> MetropolisState:
        key, draw_key = jax.random.split(state.rng_key)
        # Each call of the generator is costly, so Φ of a second normal serves as the uniform.
        proposal, chance = jax.random.normal(draw_key, (2, *state.z.shape))
        value = self._log_likelihood(proposal)
        accepted = special.log_ndtr(chance) < value - state.log_likelihood
        return MetropolisState(
            jnp.where(accepted, proposal, state.z),
            jnp.where(accepted, value, state.log_likelihood),
            accepted.astype(float),
            key,
        )


def by_metropolis(key: Array, log_likelihood: LogLikelihood, start: Array, count: int) -> Draws:
    """`count` draws for each unit by `PriorMetropolis`, continuing from `start`."""
    return _chain(PriorMetropolis(log_likelihood), key, start, count)


def by_nuts(
    key: Array, target: Callable[[PyTree], LogLikelihood], data: PyTree, peak: Peak, count: int
) -> Draws:
    """`count` draws for each unit by its own one-dimensional NUTS.

    `data` has the units on its last axes, and `target(data)` is their log-likelihood. The width of
    each posterior's `peak` sets the mass, so nothing needs adapting. Chains start at the mode: one
    that a change of parameters had left on a steep slope would reject every move.
    """

    def one_unit(key: Array, data: PyTree, peak: Peak) -> Draws:
        log_likelihood = target(jax.tree.map(lambda values: values[..., None], data))
        kernel = NUTS(
            potential_fn=lambda v: v**2 / 2 - log_likelihood(v[None])[0],
            step_size=_STEP_SIZE,
            inverse_mass_matrix=peak.width[None] ** 2,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=_TREE_DEPTH,
        )
        return _chain(kernel, key, peak.mode, count)

    keys = jax.random.split(key, len(peak.mode))
    return jax.vmap(one_unit, (0, -1, 0), -1)(keys, data, peak)


def _chain(kernel: MCMCKernel, key: Array, start: Array, count: int) -> Draws:
    def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.accept_prob)

    state = kernel.init(key, 0, start, (), {})
    _, (effects, accepted) = jax.lax.scan(advance, state, length=BURN_IN + count)
    return Draws(effects[BURN_IN:], accepted[BURN_IN:].mean(axis=0))
