"""The distributions that every summary needs, without the wait for importing SciPy."""

import math
import statistics

import numpy as np

normal_quantile = statistics.NormalDist().inv_cdf


def normal_tails(z: np.ndarray) -> np.ndarray:
    """P(|Z| > |z|)."""
    return np.vectorize(math.erfc, [float])(np.abs(z) * math.sqrt(0.5))


def chi2_tail(df: int, statistic: float) -> float:
    """P(χ² > statistic), which for a whole `df` is a finite sum."""
    half = statistic / 2
    if df < 1 or not 0 < half < math.inf:
        return math.nan if df < 1 or math.isnan(half) else float(half <= 0)
    powers = np.arange(df / 2 - 1, -0.25, -1)
    terms = (math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(math.fsum(terms) + df % 2 * math.erfc(math.sqrt(half)), 1.0)
