"""Named estimates with their covariance, and Wald inference on them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import check_level
from jaxpanel.numerics.distributions import normal_quantile, normal_tails


def critical_value(level: float) -> float:
    """The two-sided normal critical value at confidence `level`."""
    check_level(level)
    return normal_quantile((1 + float(level)) / 2)


def inference(estimates: Any, variances: Any, index: Any, level: float = 0.95) -> pd.DataFrame:
    """Estimates with their standard errors, z tests and normal intervals."""
    return pd.DataFrame(_columns(estimates, variances, level), index=index)


def _columns(estimates: Any, variances: Any, level: float) -> dict[str, np.ndarray]:
    estimates, variances = np.array(estimates, float), np.asarray(variances, float)
    with np.errstate(all="ignore"):
        errors = np.sqrt(variances)
        statistics = estimates / errors
    reach = critical_value(level) * errors
    return {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": normal_tails(statistics),
        "conf_low": estimates - reach,
        "conf_high": estimates + reach,
    }


def delta_variances(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The diagonal of J V J'. A parameter with a NaN variance, as on a boundary, is held fixed."""
    known = ~np.isnan(np.diagonal(cov))
    if not known.any():
        return np.full(len(jacobian), np.nan)
    jacobian = jacobian[:, known]
    return np.einsum("ij,ij->i", jacobian @ cov[np.ix_(known, known)], jacobian)


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients:
    """Slopes, then `ancillary` further parameters, of which those in `positive` cannot be below 0.

    A positive parameter gets no z test, and its interval is formed in logs, as in Stata. That of
    one of the `correlations` is formed on Fisher's scale.
    """

    names: Sequence[str]
    values: np.ndarray
    cov: np.ndarray
    ancillary: int = 0
    positive: Sequence[str] = ()
    correlations: Sequence[str] = ()

    @property
    def slopes(self) -> list[str]:
        return list(self.names[: len(self.names) - self.ancillary])

    @property
    def regressors(self) -> list[str]:
        """The slopes, less the intercept of each index."""
        return [name for name in self.slopes if name.rpartition(":")[2] != "Intercept"]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        values, table = self.values, _columns(self.values, np.diagonal(self.cov), level)
        positive = np.array([name in self.positive for name in self.names], bool)
        with np.errstate(all="ignore"):
            factor = np.exp(table["conf_high"] / values - 1)
            logs = {"conf_low": values / factor, "conf_high": values * factor}
            changes = {"statistic": np.nan, "p_value": np.nan, **logs}
            table |= {name: np.where(positive, new, table[name]) for name, new in changes.items()}
            for j in map(self.names.index, self.correlations):
                for end in (table["conf_low"], table["conf_high"]):
                    reach = (end[j] - values[j]) / (1 - values[j] ** 2)
                    end[j] = np.tanh(np.arctanh(values[j]) + reach)
        return pd.DataFrame(table, index=pd.Index(list(self.names), name="term"))
