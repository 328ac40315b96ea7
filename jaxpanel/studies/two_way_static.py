"""Bias corrections for a static probit with unit and period effects.

With c = α + η, where α ~ N(0, 0.5²) and η ~ N(0, 0.25²): x = c/2 + N(0, 1),
d = 1{c/2 + N(0, 1) > 0} and y = 1{x/2 − d/2 + c + u > 0}.
"""

from typing import Any

import numpy as np
from scipy import stats

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.studies import Replication
from jaxpanel.studies._two_way import EFFECT_VARIANCE, PROBIT, TwoWayStudy

METHODS = {"MLE": None, "analytical": "analytical", "split-panel": "split-panel"}


def true_effect() -> float:
    """The population's average partial effect of x, by quadrature over c."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    c, density = nodes * EFFECT_VARIANCE**0.5, stats.norm(scale=1.25**0.5).pdf
    share = stats.norm.cdf(c / 2)
    slopes = (share * density(1.25 * c - 0.5) + (1 - share) * density(1.25 * c)) / 2
    return float(np.average(slopes, weights=weights))


@strict
def replicate(
    reps: int | None = None, *, seed: int = 0, checkpoint: Any = None, progress: bool | None = None
) -> Replication:
    """Both slopes and the average partial effect of x under each correction; 500 replications."""
    simulate = jp.simulators.two_way(PROBIT, {"x": 0.5, "d": -0.5}, binary=["d"])
    study = TwoWayStudy(simulate, METHODS, False, true_effect())
    return study.run(reps, seed=seed, checkpoint=checkpoint, progress=progress)
