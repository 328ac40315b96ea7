"""Bias corrections for a dynamic probit with unit and period effects.

With c = α + η, where α ~ N(0, 0.5²) and η ~ N(0, 0.25²): x = c/2 + N(0, 1) and
y = 1{lag(y)/2 + x/2 + c − 1/4 + u > 0}, from an outcome of zero twenty periods before the first.
"""

from typing import Any

from scipy import stats

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.studies import Replication
from jaxpanel.studies._two_way import EFFECT_VARIANCE, PROBIT, TwoWayStudy

METHODS = {
    "MLE": None,
    **{f"bandwidth {lags}": ("analytical", lags) for lags in range(3)},
    "split-panel": ("split-panel", 1),
}


def true_effect() -> float:
    """The population's average partial effect of lag(y). The rest of the index is normal."""
    return float(2 * stats.norm.cdf(0.25 / (1.25**2 * EFFECT_VARIANCE + 1.25) ** 0.5) - 1)


@strict
def replicate(
    reps: int | None = None, *, seed: int = 0, checkpoint: Any = None, progress: bool | None = None
) -> Replication:
    """Both slopes and the lag's average partial effect under each correction; 500 replications."""
    simulate = jp.simulators.two_way(PROBIT, {"lag(y)": 0.5, "x": 0.5, "Intercept": -0.25})
    study = TwoWayStudy(simulate, METHODS, True, true_effect())
    return study.run(reps, seed=seed, checkpoint=checkpoint, progress=progress)
