"""The log-likelihoods that Newton's method maximises, one batch of units at a time."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxpanel.engine.assembly import UnitLikelihood, assemble
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families.base import Family, ResidualScales, forwarded, typical_count
from jaxpanel.families.effects import NO_EFFECTS, Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared, to_natural, to_raw
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.families.vectorized import log_probs, samples
from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.newton import Expansion


class UnitScores(NamedTuple):
    """What an expansion leaves: the units' weighted scores (p, N), and their warm start.

    Where rows need scores of their own, those are (p, T, N).
    """

    scores: Array
    state: PyTree


class Likelihood(eqx.Module):
    """A sum over independent units.

    Its parameter vector `raw` is the slopes, then the ancillary parameters on their unconstrained
    scales. A subclass supplies `parts`, from which the derivatives follow, or else `expand` and
    `unit_logliks`.
    """

    family: eqx.AbstractVar[Family]
    #: Whether each row has a score of its own, so that weights may vary within a unit.
    by_row: ClassVar[bool] = False

    @property
    def ancillary(self) -> Declared:
        return self.effects.beside(self.family.ancillary, self.family.name)

    @property
    def effects(self) -> Effects:
        return NO_EFFECTS

    @property
    def is_quasi(self) -> bool:
        """Whether it is a quasi-likelihood, so that only a sandwich gives its covariance."""
        return self.family.is_quasi

    @property
    def is_centred(self) -> bool:
        """Whether cuts are estimated in the place of an intercept."""
        return self.family.has_cuts and not self.effects.absorbed

    @property
    def form(self) -> object:
        """What happens to the unit effect, which two nested models must have in common."""
        return type(self), self.effects

    def informative(self, data: Outcomes) -> Array:
        """Which units' likelihoods depend on the parameters. Takes NumPy or JAX arrays."""
        return data.rows > 0

    @property
    def uninformative(self) -> str:
        """Why a unit may carry no information, to complete "units whose ..."."""
        return ""

    def omissions(self, data: Outcomes) -> dict[str, Array]:
        """The units that are not `informative`, under the words for each reason."""
        return {self.uninformative: ~self.informative(data)}

    def guess(self, scales: ResidualScales) -> Ancillary:
        """Starting ancillary values."""
        return self.family.guess(scales.total)

    def raw_start(self, guess: Ancillary) -> Array:
        """The ancillary part of a starting `raw`. What the `guess` lacks takes its own start."""
        return to_raw(self.ancillary, guess)

    def suited_to(self, batch: UnitBatch) -> "Likelihood":
        """The same likelihood, with any basis of its random effects scaled to this whole panel."""
        return self

    def scale(self, y: Array, weight: Array = 1.0) -> Array:
        """1, or the size of a row's log-likelihood if tiny outcomes or weights make it less."""
        return namespace(y).minimum(weight, 1.0) * (typical_count(y) if self.family.counts else 1.0)

    def initial_state(self, units: int) -> PyTree:
        """The first warm start of any search that `parts` makes for each unit."""
        return None

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: PyTree
    ) -> tuple[UnitLikelihood, PyTree]:
        """The likelihood as sums over rows, valid near this point, and the new warm start."""
        raise NotImplementedError

    def unit_logliks(self, batch: UnitBatch, eta: Array, ancillary: Ancillary) -> Array:
        """The weighted log-likelihood of each unit, differentiable in everything."""
        parts, _ = self.parts(batch, eta, ancillary, self.initial_state(batch.units))
        return parts.evaluate(batch, eta, ancillary)

    def unpack(self, raw: Array, batch: UnitBatch) -> tuple[Array, Ancillary]:
        """The index that `raw` stands for, and the ancillary parameters and further indices."""
        ancillary = to_natural(self.ancillary, raw[len(batch.X) :])
        return batch.index(raw), ancillary | batch.further_indices(raw)

    def expand(self, raw: Array, batch: UnitBatch, state: PyTree) -> Expansion:
        """The value, gradient and Hessian at `raw`; `aux` is a `UnitScores`."""
        parts, state = self.parts(batch, *self.unpack(raw, batch), state)
        value, scores, hessian = assemble(parts, self.ancillary, raw, batch)
        return Expansion(value, scores.sum(axis=1), hessian, UnitScores(scores, state))

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        """New outcomes for the index `eta`, shaped (N, T), with a fresh effect for each unit."""
        return samples(self.family, key, eta, ancillary)

    def finer_value(self, raw: Array, batch: UnitBatch, state: PyTree) -> Array | None:
        """The log-likelihood by a more accurate rule, if it is an approximation."""
        return None


class Independent(Likelihood):
    """Every row on its own: the pooled likelihood."""

    family: Family
    by_row = True

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: None
    ) -> tuple[UnitLikelihood, None]:
        def terms(eta: Array, ancillary: Ancillary) -> Array:
            values = log_probs(self.family, batch.data.y, eta, batch.data.beside(ancillary))
            return (batch.weights * values)[None]

        return UnitLikelihood(terms, lambda sums, ancillary: sums[0], uses_ancillary=False), None


class ClosedForm(Likelihood):
    """A likelihood from which the effect was integrated or conditioned away by hand."""

    family: Family
    density: UnitDensity

    # The density answers all these for the likelihood.
    ancillary = forwarded("density.ancillary")
    effects = forwarded("density.effects")
    is_quasi = forwarded("density.is_quasi")
    form = forwarded("density.form")
    informative = forwarded("density.informative")
    uninformative = forwarded("density.uninformative")
    guess = forwarded("density.guess")
    sample = forwarded("density.sample")

    def parts(
        self, batch: UnitBatch, eta: Array, ancillary: Ancillary, state: None
    ) -> tuple[UnitLikelihood, None]:
        data, density = batch.data, self.density

        def terms(eta: Array, ancillary: Ancillary) -> Array:
            return jnp.stack(density.terms(data, eta, ancillary))

        def combine(sums: Array, ancillary: Ancillary) -> Array:
            return batch.unit_weights * density.combine(data, sums, ancillary)

        return UnitLikelihood(terms if density.additive else None, combine), None
