"""The log-likelihoods that Newton's method maximises, one block of units at a time."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from jaxpanel.families.base import Family, Hints, log_probs, samples, typical_count
from jaxpanel.families.frontier import FrontierDensity
from jaxpanel.families.parameters import Ancillary, Declared, to_natural
from jaxpanel.families.unit import Conjugate, Outcomes, UnitDensity
from jaxpanel.models.assembly import Parts, assemble
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.newton import Expansion


class Units(NamedTuple):
    """What an expansion leaves: the units' weighted scores (p, N), and their warm start."""

    scores: Array
    state: PyTree


class Likelihood(eqx.Module):
    """A sum over independent units.

    Its parameter vector `raw` is the slopes, then the ancillary parameters on their unconstrained
    scales. A subclass supplies `parts`; the derivatives follow.
    """

    family: eqx.AbstractVar[Family]
    #: Whether each row stands alone, so that weights may vary within a unit.
    by_row: ClassVar[bool] = False

    @property
    def ancillary(self) -> Declared:
        return self.family.ancillary

    @property
    def absorbs(self) -> int:
        """How many polynomial terms in time the effects absorb: 1 an intercept, 2 also a trend."""
        return 0

    def informative(self, data: Outcomes) -> Array:
        """Which units' likelihoods depend on the parameters. Takes NumPy or JAX arrays."""
        return data.rows > 0

    @property
    def uninformative(self) -> str:
        """Why a unit may carry no information, to complete "units whose ..."."""
        return ""

    def omissions(self, data: Outcomes) -> dict[str, Array]:
        """The units that are not `informative`, by reason."""
        return {self.uninformative: ~self.informative(data)}

    def guess(self, hints: Hints) -> Ancillary:
        return self.family.guess(hints.total)

    def scale(self, y: Array, weight: Array = 1.0) -> Array:
        """1, or the size of a row's log-likelihood if tiny outcomes or weights make it less."""
        return namespace(y).minimum(weight, 1.0) * (typical_count(y) if self.family.counts else 1.0)

    def initial_state(self, units: int) -> PyTree:
        return None

    @abc.abstractmethod
    def parts(
        self, block: Block, eta: Array, ancillary: Ancillary, state: PyTree
    ) -> tuple[Parts, PyTree]:
        """The likelihood near this point, and the new warm start."""

    def unit_logliks(self, block: Block, eta: Array, ancillary: Ancillary) -> Array:
        """The weighted log-likelihood of each unit, differentiable in everything."""
        parts, _ = self.parts(block, eta, ancillary, self.initial_state(block.units))
        return parts.evaluate(block, eta, ancillary)

    def unpack(self, raw: Array, block: Block) -> tuple[Array, Ancillary]:
        """The index and the ancillary parameters that `raw` stands for."""
        width = len(block.X)
        return block.index(raw[:width]), to_natural(self.ancillary, raw[width:])

    def expand(self, raw: Array, block: Block, state: PyTree) -> Expansion:
        """The value, gradient and Hessian at `raw`; `aux` is a `Units`."""
        parts, state = self.parts(block, *self.unpack(raw, block), state)
        value, scores, hessian = assemble(parts, self.ancillary, raw, block)
        return Expansion(value, scores.sum(axis=1), hessian, Units(scores, state))

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        """New outcomes for the index `eta`, shaped (N, T), with a fresh effect for each unit."""
        return samples(self.family, key, eta, ancillary)

    def integration_error(self, raw: Array, block: Block, point: Expansion) -> Array:
        """An estimate of the numerical error in `point.value`."""
        return 0.0


class Independent(Likelihood):
    """Every row on its own: the pooled likelihood."""

    family: Family
    by_row = True

    def parts(
        self, block: Block, eta: Array, ancillary: Ancillary, state: None
    ) -> tuple[Parts, None]:
        def terms(eta: Array, ancillary: Ancillary) -> Array:
            return (block.weights * log_probs(self.family, block.data.y, eta, ancillary))[None]

        return Parts(terms, lambda sums, ancillary: sums[0], blind=True), None


class ClosedForm(Likelihood):
    """A likelihood from which the effect was integrated or conditioned away by hand."""

    family: Family
    density: UnitDensity

    @property
    def ancillary(self) -> Declared:
        return self.density.ancillary

    @property
    def absorbs(self) -> int:
        return self.density.absorbs

    def informative(self, data: Outcomes) -> Array:
        return self.density.informative(data)

    @property
    def uninformative(self) -> str:
        return self.density.uninformative

    def guess(self, hints: Hints) -> Ancillary:
        return self.density.guess(hints)

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        if isinstance(self.density, FrontierDensity):
            return self.density.sample(key, eta, time, ancillary)
        assert isinstance(self.density, Conjugate)
        return self.density.sample(key, eta, ancillary)

    def parts(
        self, block: Block, eta: Array, ancillary: Ancillary, state: None
    ) -> tuple[Parts, None]:
        data, density = block.data, self.density

        def terms(eta: Array, ancillary: Ancillary) -> Array:
            return jnp.stack(density.terms(data, eta, ancillary))

        def combine(sums: Array, ancillary: Ancillary) -> Array:
            return block.unit_weights * density.combine(data, sums, ancillary)

        return Parts(terms if density.additive else None, combine), None
