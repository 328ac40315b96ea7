"""One iteration of Monte Carlo EM, as a pure function.

The index is eta + sigma_u·v with a standard normal v. The expanded M-step frees two things that
the model fixes, and then folds them back into the parameters:

- the scale of v, so that sigma_u is fitted as the coefficient of v;
- its location: when the slopes move by d, unit i's draws move by −L_i'd, as its posterior would.
  Otherwise the draws pin down whatever is constant within units, and with large units EM crawls.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.assembly import UnitLikelihood
from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.errors import check_choice, check_count
from jaxpanel.estimators.random.likelihood import NormalEffect
from jaxpanel.families.base import Family
from jaxpanel.families.effects import NORMAL_EFFECTS
from jaxpanel.families.parameters import Ancillary, Declared, Real
from jaxpanel.families.requirements import check_one_index
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array, total_of
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.quadrature import Peak, find_peaks
from jaxpanel.numerics.status import Status

SAMPLERS = ("metropolis", "nuts")
M_STEPS = ("expanded", "plain")
DRAWS, FEWEST_DRAWS = 200, 10
# A Newton step shorter than this, in squared standard errors, is taken without a line search.
_SAFE_STEP = 4.0
# The M-step works through at most this many draws at a time, which bounds its memory.
_CHUNK = 25


class EMSettings(eqx.Module):
    """The likelihood to maximise, and how."""

    likelihood: NormalEffect
    sampler: str = eqx.field(static=True, default=SAMPLERS[0])
    draws: int = eqx.field(static=True, default=DRAWS)
    m_step: str = eqx.field(static=True, default=M_STEPS[0])

    def __check_init__(self) -> None:
        check_one_index(self.likelihood.family, "Monte Carlo EM", "method='quadrature'")
        check_choice("sampler", self.sampler, SAMPLERS)
        check_choice("m_step", self.m_step, M_STEPS)
        check_count("draws", self.draws, FEWEST_DRAWS)


class Chain(NamedTuple):
    """The parameters in working coordinates, and the last effects drawn for each batch."""

    raw: Array
    effects: list[Array]


class StepInfo(NamedTuple):
    """An iteration's inverse complete-data information, and each batch's acceptance rates."""

    inverse: Array
    acceptance: list[Array]
    finite: Array


class _Completed(NamedTuple):
    """A batch with its drawn effects (draws, N) and its loadings L (width, N)."""

    batch: UnitBatch
    effects: Array
    loadings: Array


class _GivenDraws(Likelihood):
    """The log-likelihood given the effects, summed over the draws that are its `state`."""

    family: Family

    @property
    def ancillary(self) -> Declared:
        # As a coefficient of the draws, sigma_u may change sign.
        return {**dict.fromkeys(NORMAL_EFFECTS.parameters, Real()), **self.family.ancillary}

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: Array
    ) -> tuple[UnitLikelihood, None]:
        def terms(eta: Array, ancillary: Ancillary) -> Array:
            shifted = eta + (NORMAL_EFFECTS.deviation(ancillary) * state)[:, None]
            return log_probs(self.family, batch.data.y, shifted, batch.data.beside(ancillary)).sum(
                axis=0
            )[None]

        weights = batch.unit_weights
        return UnitLikelihood(terms, lambda sums, _: weights * sums[0], uses_ancillary=False), None


def em_step(
    method: EMSettings, batches: Sequence[UnitBatch], basis: Array, chain: Chain, key: Array
) -> tuple[Chain, StepInfo]:
    """Draw the effects at `chain.raw`, then take a Newton step on the mean log-likelihood."""
    keys = jax.random.split(key, len(batches))
    drawn = [
        _e_step(method, batch, chain.raw, start, key)
        for batch, start, key in zip(batches, chain.effects, keys, strict=True)
    ]
    completed, acceptance = map(list, zip(*drawn, strict=True))
    coordinates = Coordinates(basis, method.likelihood.ancillary)
    raw, inverse, finite = _m_step(method, completed, chain.raw, coordinates)

    width = coordinates.width
    weights = jnp.concatenate([batch.unit_weights for batch in batches])
    squares = jnp.concatenate([jnp.mean(part.effects**2, axis=0) for part in completed])
    scale = jnp.where(raw[width] < 0, -1.0, 1.0) * jnp.sqrt(weights @ squares / weights.sum())
    move = (raw - chain.raw)[:width]
    effects = [(part.effects[-1] - move @ part.loadings) / scale for part in completed]
    return Chain(raw.at[width].multiply(scale), effects), StepInfo(inverse, acceptance, finite)


def _e_step(
    method: EMSettings, batch: UnitBatch, raw: Array, start: Array, key: Array
) -> tuple[_Completed, Array]:
    from jaxpanel.estimators.random.em import samplers

    likelihood = method.likelihood
    eta, ancillary = likelihood.unpack(raw, batch)

    def target(data: tuple[UnitBatch, Array]) -> samplers.LogLikelihood:
        given = likelihood.given_effect(*data, ancillary)
        return lambda v: given(v[None])[0]

    given = target((batch, eta))
    peak = find_peaks(lambda v: given(v) - v**2 / 2, start)
    if method.sampler == "nuts":
        draws = samplers.by_nuts(key, target, (batch, eta), peak, method.draws)
    else:
        draws = samplers.by_metropolis(key, given, start, method.draws)
    loadings = jnp.zeros((len(batch.X), batch.units))
    if method.m_step == "expanded":
        loadings = _loadings(likelihood.family, batch, eta, ancillary, peak)
    return _Completed(batch, draws.effects, loadings), draws.acceptance


def _loadings(
    family: Family, batch: UnitBatch, eta: Array, ancillary: Ancillary, peak: Peak
) -> Array:
    """Minus the derivative of each unit's posterior mode in the slopes.

    Any loadings leave the maximum where it is, provided that they do not depend on the draws.
    """
    sigma, ancillary = NORMAL_EFFECTS.deviation(ancillary), batch.data.beside(ancillary)
    _, _, curvature = derivatives(
        lambda eta: log_probs(family, batch.data.y, eta, ancillary), eta + sigma * peak.mode, 2
    )
    weights = jnp.maximum(-curvature, 0.0)
    return sigma * batch.data.sum(weights * batch.X) / (1 + sigma**2 * batch.data.sum(weights))


def _m_step(
    method: EMSettings, completed: Sequence[_Completed], raw: Array, coordinates: Coordinates
) -> tuple[Array, Array, Array]:
    """The parameters after a Newton step, the inverse information, and whether all was finite."""

    def expand(trial: Array, aux: None) -> Expansion:
        family = method.likelihood.family
        return total_of([_surrogate(family, part, raw, trial) for part in completed])

    plain = method.m_step == "plain"
    held = plain & (np.arange(len(raw)) == coordinates.width)
    limits = {"free": coordinates.free & ~held, "max_step": coordinates.max_step}
    found = maximize(expand, raw, max_iterations=1, tolerance=_SAFE_STEP, **limits)
    # Where the Hessian is not definite the short step is still uphill, but has not been taken.
    raw = jnp.where(found.status == Status.SINGULAR, found.x + found.step, found.x)
    inverse = (
        definite_inverse(-found.point.hessian, coordinates.free)[0] if plain else found.inverse
    )
    return raw, inverse, found.status != Status.NOT_FINITE


def _surrogate(family: Family, completed: _Completed, drawn_at: Array, raw: Array) -> Expansion:
    """The complete-data log-likelihood at `raw`, averaged over the draws, and its derivatives."""
    batch, effects, loadings = completed
    width, count = len(loadings), len(effects)
    shift = drawn_at[width] * loadings
    offset = batch.offset + drawn_at[:width] @ shift
    moved = UnitBatch(batch.data, batch.X - shift[:, None], offset, batch.weights)

    def of_chunk(effects: Array) -> Expansion:
        return _GivenDraws(family).expand(raw, moved, effects)._replace(aux=None)

    size = max(size for size in range(1, _CHUNK + 1) if count % size == 0)
    chunks = jax.lax.map(of_chunk, effects.reshape(-1, size, batch.units))
    value, gradient, hessian, _ = jax.tree.map(lambda values: values.sum(axis=0) / count, chunks)

    # The normal prior of the moved draws is quadratic in the slopes.
    loadings = jnp.pad(loadings, ((0, len(raw) - width), (0, 0)))
    means, weights = effects.mean(axis=0) - (raw - drawn_at) @ loadings, batch.unit_weights
    return Expansion(
        value - weights @ means**2 / 2,
        gradient + loadings @ (weights * means),
        hessian - (loadings * weights) @ loadings.T,
    )
