"""The likelihood with each unit's effects concentrated out."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.assembly import UnitLikelihood
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.estimators.fixed.search import UnitProblems, find_effects, inverse_information, times
from jaxpanel.estimators.fixed.separation import Omitted, reasons
from jaxpanel.families.base import Family, ResidualScales
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives

# The second-order term in `parts` squares the search's error once more, so it can stop early.
_LAST_STEP = 0.01


class Concentrated(Likelihood):
    """max over δ_i of Σ_t log f(y_it | eta_it + w_it'δ_i), where w is 1, or 1 and time.

    The warm start is the effects δ, shaped (d, N), on the `batch_basis` of `effects`.
    """

    family: Family
    effects: Effects = eqx.field(static=True, default=Effects.fixed())
    by_row = True

    def informative(self, data: Outcomes) -> Array:
        return ~Omitted.of(self.family, data, self.effects).any

    @property
    def uninformative(self) -> str:
        constant, switching, short = reasons(self.family, self.effects.trend)
        shorts = [short] * (not self.family.keeps_singletons)
        return ", or whose ".join([constant, *[switching] * self.effects.trend, *shorts])

    def omissions(self, data: Outcomes) -> dict[str, Array]:
        kinds = Omitted.of(self.family, data, self.effects)
        return dict(zip(reasons(self.family, self.effects.trend), kinds, strict=True))

    def guess(self, scales: ResidualScales) -> Ancillary:
        return self.family.guess(scales.within)

    def initial_state(self, units: int) -> Array:
        return np.full((self.effects.absorbed, units), np.nan)

    def problems(self, batch: UnitBatch, eta: Array, ancillary: Ancillary) -> UnitProblems:
        basis, weights = self.effects.batch_basis(batch.data), batch.unit_weights
        shares = (batch.weights + (weights == 0)) * (1 / jnp.where(weights == 0, 1.0, weights))
        return UnitProblems(self.family, batch.data, basis, eta, ancillary, shares)

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: Array
    ) -> tuple[UnitLikelihood, Array]:
        """Σℓ + ½ g'H⁻¹g: the likelihood at the effects, and what a Newton step in them would gain.

        That matches the concentrated likelihood to second order, so its Hessian is the one with
        each unit's effects eliminated.
        """
        units = self.problems(batch, eta, ancillary)
        effects = find_effects(units, state, _LAST_STEP)
        second = derivatives(units.rows, units.index_at(effects), 2)[2]
        inverse, weights = inverse_information(units.basis, -second), batch.unit_weights

        def terms(eta: Array, ancillary: Ancillary) -> Array:
            moved = units._replace(eta=eta, ancillary=ancillary)
            value, first = derivatives(moved.rows, moved.index_at(effects), 1)
            return jnp.stack([value, *(first * column for column in units.basis)])

        def combine(sums: Array, ancillary: Ancillary) -> Array:
            return weights * (sums[0] + times(times(inverse, sums[1:]), sums[1:]) / 2)

        return UnitLikelihood(terms, combine), effects
