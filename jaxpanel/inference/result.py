"""What every labelled result has."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxpanel.errors import Strict, warn
from jaxpanel.inference.coefficients import Coefficients, delta_variances, inference
from jaxpanel.inference.hypothesis import HypothesisTest, Restriction, linearize, wald_test
from jaxpanel.inference.plots import plot_intervals
from jaxpanel.inference.summary import Fact, Page, Summary, coefficient_table
from jaxpanel.tables import Table


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Strict):
    """A fitted model. It is immutable: every Series or frame that it gives you is a copy.

    Attributes
    ----------
    nobs, ngroups : int
        The rows and units used; frequency weights count. Without units, `ngroups` is None.
    loglik : float
        The log-likelihood with all its constants; NaN for an estimator that has none.
    converged : bool
    notes : tuple of str
        What was dropped and why, and any reason to doubt the results.
    cov_type : str
        The kind of covariance in `cov`.
    """

    nobs: int
    ngroups: int | None = None
    loglik: float = math.nan
    converged: bool
    notes: tuple[str, ...]
    cov_type: str
    _title: str
    _outcome: str
    _coefficients: Coefficients

    @property
    def params(self) -> pd.Series:
        """The slopes, then the ancillary parameters on their natural scale."""
        return pd.Series(self._coefficients.values, self._terms, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._coefficients.cov, self._terms, self._terms, copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._coefficients.tidy()["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of two-sided tests of zero; NaN for a parameter that cannot be negative."""
        return self.tidy()["p_value"]

    @property
    def aic(self) -> float:
        """Akaike's information criterion; NaN for an estimator that has no likelihood."""
        return -2 * self._criterion + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the size of the sample."""
        return -2 * self._criterion + math.log(self.nobs) * self._parameter_count

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, statistic, p_value, conf_low, conf_high."""
        return self._coefficients.tidy(level)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals of `tidy()`, in the columns conf_low and conf_high."""
        return self.tidy(level)[["conf_low", "conf_high"]]

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficient table with the sample, the tests and the notes."""
        footer = [*self._footer(), *(f"Note: {note}" for note in self.notes)]
        title = self._title + ("" if self.converged else " (NOT CONVERGED)")
        facts = self._model_facts(), self._sample_facts()
        return Page(title, *facts, self._tables(level), footer).summary()

    def wald_test(self, restriction: Restriction) -> HypothesisTest:
        """Test restrictions on the parameters, with the fit's own covariance.

        `restriction` is a name or a list of names (all zero), linear equations such as
        "educ = 2 * exper", or a JAX function of the dict of parameters that is zero under the null.
        """
        return wald_test(self._coefficients, restriction)

    def delta_method(self, function: Restriction, level: float = 0.95) -> pd.DataFrame:
        """A function of the parameters, given as for `wald_test`, with its standard error."""
        values, jacobian = linearize(self._coefficients, function)
        return inference(values, delta_variances(jacobian, self._coefficients.cov), None, level)

    def plot_coefficients(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the slopes with their intervals, and return the matplotlib axes."""
        label = f"Coefficient, with {level:.0%} interval"
        return plot_intervals(self.tidy(level).loc[self._coefficients.regressors], label, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _warn_if_failed(self, what: str = "predictions") -> None:
        if not self.converged:
            warn(f"The fit did not converge, so its {what} cannot be trusted.")

    # Subclasses shape the summary through the next five methods.

    def _model_facts(self) -> list[Fact]:
        return [("Std. errors", self.cov_type)]

    def _sample_facts(self) -> list[Fact]:
        counts = {"Number of obs": self.nobs, "Number of groups": self.ngroups}
        return [(label, f"{count:,}") for label, count in counts.items() if count is not None]

    def _tables(self, level: float) -> Sequence[Table]:
        return [coefficient_table(self._outcome, self._sections(level), level)]

    def _sections(self, level: float) -> list[pd.DataFrame]:
        table, slopes = self.tidy(level), len(self._coefficients.slopes)
        return [table[:slopes], table[slopes:]]

    def _footer(self) -> list[str]:
        return []

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(list(self._coefficients.names), name="term")

    @property
    def _fixed_effects(self) -> list[str]:
        """The names of the effects that were estimated or conditioned away."""
        return []

    @property
    def _criterion(self) -> float:
        """The log-likelihood, if information criteria can rest on it."""
        return self.loglik

    @property
    def _parameter_count(self) -> int:
        return len(self._coefficients.names)

    # The protocol that the maketables package reads.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = self.tidy().rename(columns={**names, "conf_low": "ci95l", "conf_high": "ci95u"})
        return table.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._fixed_effects) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "n_groups", "ll") if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"N": "Observations", "n_groups": "Groups", "ll": "Log likelihood"}

    def __maketables_stat__(self, key: str) -> Any:
        stats: dict[str, Any] = {"N": self.nobs, "n_groups": self.ngroups, "se_type": self.cov_type}
        criteria = {"ll": self.loglik, "aic": self.aic, "bic": self.bic}
        stats |= {name: value for name, value in criteria.items() if not math.isnan(value)}
        return stats.get(key)
