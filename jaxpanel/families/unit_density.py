"""Closed-form densities of a whole unit, which a family may supply.

Each is written as a function of a few sums over the unit's rows. That form lets autodiff work on
scalars, and leaves the regressors to matrix products (see `engine/assembly.py`).
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx

from jaxpanel.families.effects import NO_EFFECTS, Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared
from jaxpanel.numerics.backend import Array

if TYPE_CHECKING:
    from jaxpanel.families.base import Family, ResidualScales


class UnitDensity(eqx.Module):
    """The log-density of each of N units, with the unit's effect removed."""

    #: The effects on which the density does not depend.
    effects: ClassVar[Effects] = NO_EFFECTS
    #: What a user should know about any fit of it.
    caveat: ClassVar[str] = ""
    #: What the summary calls it, if it is not simply the conditional density.
    method: ClassVar[str] = ""
    #: Why a unit may carry no information, to complete "units whose ...".
    uninformative: ClassVar[str] = ""
    #: It is a sum of overlapping log-densities, so only a sandwich gives its covariance.
    is_quasi: ClassVar[bool] = False
    #: False if the density has no `terms`; `combine` then receives `eta` in place of the sums.
    additive: ClassVar[bool] = True

    @property
    def ancillary(self) -> Declared:
        return {}

    @property
    def form(self) -> object:
        """What a density shares with any other in which it is nested."""
        return type(self)

    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        """(T, N) arrays to sum over rows, each cell depending on its own `eta` alone."""
        return ()

    @abc.abstractmethod
    def combine(self, data: Outcomes, sums: Array, ancillary: Ancillary) -> Array:
        """The log-densities (N,) from the sums (M, N). Ancillary values may come per unit."""

    def informative(self, data: Outcomes) -> Array:
        """Which units' densities depend on the parameters. Takes NumPy or JAX arrays."""
        return data.rows > 0

    def sized_for(self, units: Array, time: Array) -> "UnitDensity":
        """The density for rows of these units and periods (NumPy vectors), or a refusal."""
        return self

    def guess(self, scales: "ResidualScales") -> Ancillary:
        """Starting ancillary values."""
        return {}

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        """Outcomes (N, T), with a fresh effect for each unit."""
        raise NotImplementedError


class Conjugate(UnitDensity):
    """A random-effects density whose effect multiplies the mean."""

    @abc.abstractmethod
    def pooled(self) -> "Family":
        """The family that is left when the effect does not vary."""

    def has_mean(self, ancillary: Ancillary) -> bool:
        return True

    @abc.abstractmethod
    def log_mean_effect(self, ancillary: Ancillary, total: Array, expected: Array) -> Array:
        """log E[effect] given a unit's total count and Σ exp(eta). Zeros give the prior's."""


class SufficientSums(eqx.Module):
    """A unit's density given its effect, with the sum over rows taken outside the node loop."""

    @abc.abstractmethod
    def terms(self, data: Outcomes, eta: Array, ancillary: Ancillary) -> Sequence[Array]:
        """(T, N) arrays to sum over rows, at an effect of zero."""

    @abc.abstractmethod
    def split(self, data: Outcomes, sums: Array) -> tuple[Array, Array]:
        """The part of the log-density that is free of the effect, and the level that it shifts."""

    @abc.abstractmethod
    def given(self, data: Outcomes, levels: Array) -> Array:
        """The rest of the log-density (Q, N), at levels (Q, N) that include the effect."""
