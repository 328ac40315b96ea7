"""What the two studies of probits with unit and period effects share."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import jaxpanel as jp
from jaxpanel.numerics import special
from jaxpanel.simulators import Simulator
from jaxpanel.studies import Replication
from jaxpanel.studies._shared import (
    BIAS_COLUMNS,
    failure_note,
    stacked_estimate,
    with_relative_bias,
)

PROBIT = jp.families.Probit()
#: The variance of the sum of the two effects, at the simulator's defaults.
EFFECT_VARIANCE = 0.5**2 + 0.25**2
_QUANTITIES = ("first", "second", "effect")
_NOTE = (
    "Probits with 100 units, 14 periods and an effect for each, corrected as in Fernández-Val and "
    "Weidner (2016). The design is our own. Coverage is of 95% intervals. For a partial effect it "
    "is of the population's average, and under 'in the sample' of the sample's own."
)


@dataclasses.dataclass(frozen=True)
class TwoWayStudy:
    """The first two columns of `simulate` are reported, and the first one's average partial effect.

    That column is `discrete` or not, and `effect` is its true value in the population.
    """

    simulate: Simulator
    methods: Mapping[str, Any]
    discrete: bool
    effect: float

    def draw(self, key: jax.Array) -> tuple[jp.Panel, jax.Array]:
        """A panel, and the true average partial effect in it."""
        panel, index = self.simulate._with_index(key, {})
        slope = next(iter(self.simulate.coefficients().values()))
        start = index - slope * panel.X[..., 0]
        contrast = special.ndtr(start + slope) - special.ndtr(start)
        derivative = slope * jnp.exp(special.log_normal_density(index))
        return panel, jnp.mean(contrast if self.discrete else derivative)

    def estimate(self, sample: tuple[jp.Panel, jax.Array], variance: Any) -> jp.Estimate:
        """The two slopes and the average partial effect under each method.

        With `variance="sample"` the target differs between samples. The estimate is then shifted by
        the gap between the two targets, so that it can be compared with the fixed `effect`.
        """
        slopes, margins = jp.FixedEffects(PROBIT, time_effects=True).estimate_with_margins(
            sample[0],
            binary=[0] * self.discrete,
            corrections=list(self.methods.values()),
            variance=variance,
        )
        effects = margins.params[:, :1] + (variance == "sample") * (self.effect - sample[1])
        params = jnp.hstack([slopes.params[:, :2], effects])
        std_errors = jnp.hstack([slopes.std_errors[:, :2], margins.std_errors[:, :1]])
        return stacked_estimate(params, std_errors, slopes.converged)

    def run(self, reps: int | None, **options: Any) -> Replication:
        names, slopes = zip(*list(self.simulate.coefficients().items())[:2], strict=True)
        values = list(zip(_QUANTITIES, (*slopes, self.effect), strict=True))
        truth = {f"{method} {name}": value for method in self.methods for name, value in values}
        kinds = {
            own: functools.partial(self.estimate, variance=own) for own in ("population", "sample")
        }
        study = jp.monte_carlo(
            self.draw, kinds, truth, reps=500 if reps is None else reps, **options
        )
        summary = with_relative_bias(study.summary())

        def table(quantity: str, kind: str = "population") -> pd.DataFrame:
            rows = summary.loc[[(kind, f"{method} {quantity}") for method in self.methods]]
            return rows.set_axis(pd.Index(list(self.methods), name="estimator"))

        first, second, effect = (table(quantity)[BIAS_COLUMNS] for quantity in _QUANTITIES)
        effect = effect.assign(**{"in the sample": table("effect", "sample")["coverage"]})
        tables = {
            "Coefficients": pd.concat([first, second], axis=1, keys=names),
            f"The average partial effect of {names[0]}": effect,
        }
        return Replication(tables, (_NOTE, failure_note(study.reps, table("first")["used"])))
