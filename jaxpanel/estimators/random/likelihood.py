"""The likelihood with a lone normal intercept, for any family, by adaptive quadrature.

This is the fast case of `SeveralEffects`: all the nodes fit in one piece, and a family's sufficient
sums can take the rows out of the loop over them.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.assembly import UnitLikelihood
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.base import Family, ResidualScales
from jaxpanel.families.effects import NORMAL_EFFECTS, Effects
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.vectorized import log_probs, samples
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.quadrature import Peak, Rule, find_peaks, follow_peaks

# Below this posterior deviation, the data say much more about an effect than its prior does.
_PINNED = 0.1


class NormalEffect(Likelihood):
    """L_i = ∫ Π_t f(y_it | eta_it + sigma_u·v) φ(v) dv, on nodes centred at each unit's mode.

    The derivatives hold the nodes fixed, which is exact as far as the rule is accurate. With
    `moving` they follow the nodes as well, at several times the cost. `finer` is the rule against
    which the error is measured.
    """

    family: Family
    rule: Rule
    moving: bool = eqx.field(static=True, default=False)
    finer: Rule | None = None

    @property
    def effects(self) -> Effects:
        return NORMAL_EFFECTS

    def guess(self, scales: ResidualScales) -> Ancillary:
        between = dict.fromkeys(self.effects.parameters, scales.between)
        return {**between, **self.family.guess(scales.within)}

    def initial_state(self, units: int) -> Peak:
        return Peak(np.zeros(units), np.ones(units))

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: Peak
    ) -> tuple[UnitLikelihood, Peak]:
        peak = self._peaks(batch, eta, ancillary, state)
        if not self.moving:
            return self._on_nodes(batch, self.rule, peak), peak

        def combine(eta: Array, ancillary: Ancillary) -> Array:
            moved = follow_peaks(self._log_posterior(batch, eta, ancillary), peak.mode)
            return self._on_nodes(batch, self.rule, moved).evaluate(batch, eta, ancillary)

        return UnitLikelihood(None, combine), peak

    def unit_logliks(self, batch: UnitBatch, eta: Array, ancillary: Ancillary) -> Array:
        moving = NormalEffect(self.family, self.rule, moving=True)
        return Likelihood.unit_logliks(moving, batch, eta, ancillary)

    def finer_value(self, raw: Array, batch: UnitBatch, state: Peak) -> Array:
        parts = self._on_nodes(batch, self.finer or self.rule, state)
        return parts.evaluate(batch, *self.unpack(raw, batch)).sum()

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        effect_key, outcome_key = jax.random.split(key)
        effects = self.effects.deviation(ancillary) * jax.random.normal(effect_key, (len(eta), 1))
        return samples(self.family, outcome_key, eta + effects, ancillary)

    def posterior(self, raw: Array, batch: UnitBatch, state: Peak) -> tuple[Array, Array]:
        """The mean and standard deviation of each unit's effect, given its rows."""
        eta, ancillary = self.unpack(raw, batch)
        peak = self._peaks(batch, eta, ancillary, state)
        nodes, log_weights = self.rule.place(peak, self.family.log_concave)
        joint = self.given_effect(batch, eta, ancillary)(nodes) + log_weights - nodes**2 / 2
        weights = jnp.exp(joint - special.log_sum_exp(joint))
        mean = jnp.sum(weights * nodes, axis=0)
        variance = jnp.sum(weights * (nodes - mean) ** 2, axis=0)
        sigma = self.effects.deviation(ancillary)
        return sigma * mean, sigma * jnp.sqrt(variance)

    def given_effect(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary
    ) -> Callable[[Array], Array]:
        """Each unit's log-density as a function of standardised effects v, both (Q, N)."""
        sufficient = self.family.hoisted()
        if sufficient is None:
            return lambda v: batch.data.sum(self._terms(batch, eta, ancillary, v))
        sums = batch.data.sum(self._terms(batch, eta, ancillary, None))
        rest, level = sufficient.split(batch.data, sums)
        sigma = self.effects.deviation(ancillary)
        return lambda v: rest + sufficient.given(batch.data, level + sigma * v)

    def _terms(self, batch: UnitBatch, eta: Array, ancillary: Ancillary, v: Array) -> Array:
        if (sufficient := self.family.hoisted()) is not None:
            return jnp.stack(sufficient.terms(batch.data, eta, ancillary))
        shifted = self.family.clip_to_finite(eta + (self.effects.deviation(ancillary) * v)[:, None])
        return log_probs(self.family, batch.data.y, shifted, batch.data.beside(ancillary))

    def _log_posterior(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary
    ) -> Callable[[Array], Array]:
        given = self.given_effect(batch, eta, ancillary)
        return lambda v: given(v[None])[0] - v**2 / 2

    def _peaks(self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: Peak) -> Peak:
        still, batch, eta, ancillary, state = stop_gradient((self, batch, eta, ancillary, state))
        return find_peaks(still._log_posterior(batch, eta, ancillary), state.mode)

    def _on_nodes(self, batch: UnitBatch, rule: Rule, peak: Peak) -> UnitLikelihood:
        nodes, log_weights = rule.place(peak, self.family.log_concave)
        weights, sufficient = batch.unit_weights, self.family.hoisted()

        def terms(eta: Array, ancillary: Ancillary) -> Array:
            return self._terms(batch, eta, ancillary, nodes)

        def combine(sums: Array, ancillary: Ancillary) -> Array:
            rest, v = 0.0, nodes
            if sufficient is not None:
                rest, level = sufficient.split(batch.data, sums)
                sigma = self.effects.deviation(ancillary)
                pinned = (peak.width < _PINNED) & (not self.moving)
                levels, v, log_stretch = _held(level, sigma, nodes, pinned)
                rest, sums = rest + log_stretch, sufficient.given(batch.data, levels)
            joint = sums + (log_weights + special.log_normal_density(v))
            return weights * (rest + special.log_sum_exp(joint))

        return UnitLikelihood(terms, combine, uses_ancillary=sufficient is not None)


def _held(level: Array, sigma: Array, nodes: Array, pinned: Array) -> tuple[Array, Array, Array]:
    """The levels and effects at the nodes, and the log-Jacobian that goes with them.

    For a `pinned` unit, whose data determine its level closely, the derivatives hold that level
    fixed at each node, and not the effect. The value is the same, but the Hessian is then not a
    difference of terms as large as the counts.
    """
    safe, still = jnp.where(pinned, sigma, 1.0), stop_gradient(level) + stop_gradient(sigma) * nodes
    effects = nodes * (stop_gradient(safe) / safe) + (stop_gradient(level) - level) / safe * pinned
    levels = jnp.where(pinned, still, level + sigma * nodes)
    return levels, effects, special.log(stop_gradient(safe) / safe)
