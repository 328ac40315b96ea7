"""One iteration of Monte Carlo EM, as a pure function.

The index is eta + z'Λv with a standard normal v; for a lone intercept, Λ is sigma_u. The expanded
M-step frees two things that the model fixes, and then folds them back into the parameters:

- the covariance of v, so that Λ is fitted as the coefficients of z·v;
- its location: when the slopes move by d, unit i's draws move by −L_i'd, as its posterior would.
  Otherwise the draws pin down whatever the effects can mimic, and with large units EM crawls.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.coordinates import Coordinates
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.errors import check_choice, check_count
from jaxpanel.estimators.random.several import GivenEffects, SeveralEffects
from jaxpanel.numerics.backend import Array, total_of
from jaxpanel.numerics.cubature import VectorPeak
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import definite_inverse, gram, semidefinite_root
from jaxpanel.numerics.newton import Expansion, maximize
from jaxpanel.numerics.status import Status

SAMPLERS = ("metropolis", "nuts")
M_STEPS = ("expanded", "plain")
DRAWS, FEWEST_DRAWS = 200, 10
# A Newton step shorter than this, in squared standard errors, is taken without a line search.
_SAFE_STEP = 4.0
# The M-step works through at most this many draws at a time, which bounds its memory.
_CHUNK = 25


class EMSettings(eqx.Module):
    """How to run EM. With no `sampler`, one effect takes Metropolis and several take NUTS."""

    sampler: Any = eqx.field(static=True, default=None)
    draws: int = eqx.field(static=True, default=DRAWS)
    m_step: str = eqx.field(static=True, default=M_STEPS[0])

    def __check_init__(self) -> None:
        if isinstance(self.sampler, str):
            check_choice("sampler", self.sampler, SAMPLERS)
        elif self.sampler is not None:
            from jaxpanel.estimators.random.em.samplers import check_kernel

            check_kernel(self.sampler)
        check_choice("m_step", self.m_step, M_STEPS)
        check_count("draws", self.draws, FEWEST_DRAWS)

    def sampler_for(self, dimension: int) -> Any:
        return SAMPLERS[dimension > 1] if self.sampler is None else self.sampler


class Chain(NamedTuple):
    """The parameters in working coordinates, and the last effects (d, N) drawn for each batch."""

    raw: Array
    effects: list[Array]


class StepInfo(NamedTuple):
    """An iteration's inverse complete-data information, and how often each unit's chain moved."""

    inverse: Array
    acceptance: list[Array]
    finite: Array


class _Completed(NamedTuple):
    """A batch with its drawn effects (draws, d, N), and how they follow the slopes.

    The effects move by `follows` (width, d, N), and so the index by `shifts` (width, T, N).
    """

    batch: UnitBatch
    effects: Array
    follows: Array
    shifts: Array


def em_step(
    method: EMSettings,
    model: SeveralEffects,
    batches: Sequence[UnitBatch],
    basis: Array,
    chain: Chain,
    key: Array,
) -> tuple[Chain, StepInfo]:
    """Draw the effects at `chain.raw`, then take a Newton step on the mean log-likelihood."""
    keys = jax.random.split(key, len(batches))
    completed = [
        _e_step(method, model, batch, chain.raw, start, key)
        for batch, start, key in zip(batches, chain.effects, keys, strict=True)
    ]
    coordinates, covariance = Coordinates(basis, model.ancillary), model.covariance
    own = covariance.span(coordinates.width)
    raw, inverse, finite = _m_step(method, model, completed, chain.raw, coordinates, own)

    draws = [(part.effects.swapaxes(0, 1), part.batch.unit_weights) for part in completed]
    moments = total_of([gram(v, v * weights) for v, weights in draws])
    moments /= method.draws * total_of([weights.sum() for _, weights in draws])
    is_free = covariance.factor(np.ones(len(covariance.cells))) > 0
    moments = jnp.where(is_free | is_free.T, moments, 0.0)
    # A positive diagonal keeps the factor's signs the same, so that iterations can be averaged.
    factor = covariance.factor(raw[own])
    scale = semidefinite_root(moments) * jnp.where(jnp.diagonal(factor) < 0, -1.0, 1.0)
    back, move = scale.T @ definite_inverse(moments)[0], (raw - chain.raw)[: own.start]
    effects = [
        back @ (part.effects[-1] - jnp.tensordot(move, part.follows, 1)) for part in completed
    ]
    moved = [jnp.any(jnp.diff(part.effects, axis=0) != 0, axis=1) for part in completed]
    info = StepInfo(inverse, [jnp.mean(1.0 * flags, axis=0) for flags in moved], finite)
    return Chain(raw.at[own].set(covariance.from_factor(factor @ scale)), effects), info


def _e_step(
    method: EMSettings,
    model: SeveralEffects,
    batch: UnitBatch,
    raw: Array,
    start: Array,
    key: Array,
) -> _Completed:
    from jaxpanel.estimators.random.em.samplers import draw_effects

    given = model.given(raw, batch)
    peak = model.peaks(given, VectorPeak(start, None))
    effects = draw_effects(key, method.sampler_for(len(start)), given, peak, start, method.draws)
    follows = jnp.zeros((len(batch.X), *start.shape))
    if method.m_step == "expanded" and len(given.loadings) == 1:
        follows = follows.at[batch.spans[0]].set(_following(given, peak))
    return _Completed(
        batch, effects, follows, jnp.sum(follows[:, :, None] * given.loadings[0], axis=1)
    )


def _following(given: GivenEffects, peak: VectorPeak) -> Array:
    """Minus the derivative of each unit's posterior mode in the slopes of the first index.

    Any such matrix leaves the maximum where it is, provided that it does not depend on the draws.
    """
    batch, mode = given.batch, peak.mode[:, None]
    curvature = derivatives(lambda eta: given.terms(mode, eta, given.ancillary)[0], given.eta, 2)[2]
    pulls = jnp.maximum(-curvature, 0.0) * given.loadings[0]
    pulls = batch.data.sum(batch.X[batch.spans[0], None] * pulls)
    return jnp.einsum("ijn,kjn,wkn->win", peak.root, peak.root, pulls)


def _m_step(
    method: EMSettings,
    model: SeveralEffects,
    completed: Sequence[_Completed],
    raw: Array,
    coordinates: Coordinates,
    factor: slice,
) -> tuple[Array, Array, Array]:
    """The parameters after a Newton step, the inverse information, and whether all was finite."""

    def expand(trial: Array, aux: None) -> Expansion:
        return total_of([_surrogate(model, part, raw, trial) for part in completed])

    plain = method.m_step == "plain"
    held = plain & np.isin(np.arange(len(raw)), np.r_[factor])
    limits = {"free": coordinates.free & ~held, "max_step": coordinates.max_step}
    found = maximize(expand, raw, max_iterations=1, tolerance=_SAFE_STEP, **limits)
    # Where the Hessian is not definite the short step is still uphill, but has not been taken.
    raw = jnp.where(found.status == Status.SINGULAR, found.x + found.step, found.x)
    inverse = (
        definite_inverse(-found.point.hessian, coordinates.free)[0] if plain else found.inverse
    )
    return raw, inverse, found.status != Status.NOT_FINITE


def _surrogate(
    model: SeveralEffects, completed: _Completed, drawn_at: Array, raw: Array
) -> Expansion:
    """The complete-data log-likelihood at `raw`, averaged over the draws, and its derivatives."""
    batch, effects, follows, shifts = completed
    width, count, weights = len(follows), len(effects), batch.unit_weights
    offset = batch.offset + jnp.tensordot(drawn_at[:width], shifts, 1)
    moved = dataclasses.replace(batch, X=batch.X - shifts, offset=offset)
    size = max(size for size in range(1, _CHUNK + 1) if count % size == 0)
    chunks = effects.reshape(-1, size, *effects.shape[1:]).swapaxes(1, 2)

    def piece(number: Array) -> tuple[Array, Callable[[Array], Array]]:
        return chunks[number], lambda sums: weights * sums.sum(axis=0) / count

    value, scores, hessian = model.assemble(raw, model.given(raw, moved), piece, len(chunks))

    # The normal prior of the moved draws is quadratic in the slopes.
    follows = jnp.pad(follows, ((0, len(raw) - width), (0, 0), (0, 0)))
    means = effects.mean(axis=0) - jnp.tensordot(raw - drawn_at, follows, 1)
    return Expansion(
        value - jnp.sum(weights * means**2) / 2,
        scores.sum(axis=1) + jnp.tensordot(follows, weights * means, 2),
        hessian - gram(follows, follows * weights),
    )
