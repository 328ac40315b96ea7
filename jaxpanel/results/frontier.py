"""The result of a stochastic frontier fit."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.design.sample import Rows
from jaxpanel.errors import check_choice
from jaxpanel.families.frontier import FrontierDensity
from jaxpanel.models.likelihood import ClosedForm
from jaxpanel.models.panel import Block
from jaxpanel.numerics.backend import Array
from jaxpanel.results.panel import PanelResult
from jaxpanel.results.response import Prediction, Row


class _Shortfall(Prediction):
    """The frontier less the inefficiency: its mean, or else the row's own."""

    density: FrontierDensity
    mean: bool = eqx.field(static=True)
    last_period: Array

    def __call__(self, row: Row, ancillary: Array) -> Array:
        named = dict(zip(self.density.ancillary, ancillary, strict=True))
        level = self.density.mean_inefficiency(named) if self.mean else row.effect
        decay = jnp.exp(-named.get("eta", 0.0) * (row.time - self.last_period))
        return row.indices[0] - self.density.sign * level * decay


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FrontierResult(PanelResult):
    """A fitted frontier.

    `predict()` is the expected outcome, inefficiency included; `predict(effect="zero")` is the
    frontier itself, and `effect="posterior"` uses each unit's own expected inefficiency.
    """

    _last_period: float

    def efficiency(self) -> pd.Series:
        """E[exp(−h·u) | the unit's residuals], between 0 and 1, on the data's index."""
        values = np.ones(len(self._design.sample))
        if self._ancillary[0] > 0:
            blocks = self._design.blocks()
            values = blocks.layout.by_row(blocks.map(_efficiency, self._at_maximum))
        return self._design.sample.spread(values, "efficiency")

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's E[u | its residuals]; under time decay, that of the last period."""
        labels = self._design.sample.unit_labels
        values = np.zeros(len(labels))
        if self._ancillary[0] > 0:
            blocks = self._design.blocks()
            values = blocks.layout.by_unit(blocks.map(_inefficiency, self._at_maximum))
        return pd.DataFrame({"estimate": values}, labels)

    @property
    def _at_maximum(self) -> tuple[object, np.ndarray]:
        return self._maximum.likelihood, self._maximum.raw

    @property
    def _effect_choices(self) -> tuple[str | None, ...]:
        return "integrated", "zero", "posterior"

    def _choose(self, kind: str, effect: str | None) -> str | None:
        check_choice("kind", kind, ("mean", "linear"))
        return super()._choose(kind, "zero" if kind == "linear" and effect is None else effect)

    def _response(self, kind: str, effect: str | None) -> Prediction:
        if effect == "zero" or self._ancillary[0] == 0:
            return Prediction()
        likelihood = self._maximum.likelihood
        assert isinstance(likelihood, ClosedForm)
        assert isinstance(likelihood.density, FrontierDensity)
        return _Shortfall(likelihood.density, effect != "posterior", np.asarray(self._last_period))

    def _shift(self, rows: Rows, effect: str | None) -> np.ndarray:
        if effect != "posterior":
            return np.zeros(len(rows))
        return self.unit_effects()["estimate"].to_numpy()[self._design.sample.units_of(rows)]


def _efficiency(shared: tuple[ClosedForm, Array], block: Block) -> Array:
    likelihood, raw = shared
    assert isinstance(likelihood.density, FrontierDensity)
    return likelihood.density.efficiency(block.data, *likelihood.unpack(raw, block))


def _inefficiency(shared: tuple[ClosedForm, Array], block: Block) -> Array:
    likelihood, raw = shared
    assert isinstance(likelihood.density, FrontierDensity)
    return likelihood.density.inefficiency(block.data, *likelihood.unpack(raw, block))
