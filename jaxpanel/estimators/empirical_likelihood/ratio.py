"""Results whose tests and intervals can come from an empirical likelihood ratio."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from jaxpanel.errors import OptionError, check_choice, check_level, listing, warn
from jaxpanel.estimators.empirical_likelihood.curve import Reading
from jaxpanel.estimators.empirical_likelihood.profile import METHODS, IntervalMethod, ratio_cutoff
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.inference.hypothesis import HypothesisTest, chi2_test, linearize
from jaxpanel.inference.result import Result
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.status import Status

Hypothesis = Mapping[str, float] | str | Sequence[str]

_NAMES = {"adjusted": "Adjusted empirical likelihood ratio", "ratio": "Empirical likelihood ratio"}
_UNSETTLED = "A restricted fit did not converge, so the statistic may be too large."


class Restricted(NamedTuple):
    """The statistic for `df` independent restrictions."""

    reading: Reading
    df: int


class Ratios(Protocol):
    """A ratio statistic over `count` independent observations."""

    @property
    def count(self) -> int: ...

    def restricted(self, matrix: np.ndarray, values: np.ndarray) -> Restricted:
        """Test `matrix @ params = values`."""
        ...

    def intervals(self, cutoff: float, adjusted: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (p, 2) ends of the intervals, and which of them can be trusted."""
        ...


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RatioResult(Result):
    """A fit by empirical likelihood. Ratio tests and intervals are computed on first use.

    Attributes
    ----------
    nmoments : int
        The number of moments used, not counting redundant ones.
    overidentification : HypothesisTest or None
        The ratio test of the surplus moments, if there are any.
    """

    nmoments: int
    overidentification: HypothesisTest | None
    _ratios: Ratios
    _method: IntervalMethod
    _cache: dict[tuple[str, float | None], np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of two-sided tests of zero, of the same kind as the default intervals."""
        if self._method == "wald":
            return super().pvalues
        return pd.Series(self._tests(self._method)[:, 1], self._terms, name="p_value", copy=True)

    def tidy(self, level: float = 0.95, *, method: IntervalMethod | None = None) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, statistic, p_value, conf_low, conf_high.

        `method` is as for `conf_int`. The statistic of a ratio test is its signed square root.
        """
        table, method = super().tidy(level), self._chosen(method)
        if method != "wald":
            table[["statistic", "p_value"]] = self._tests(method).copy()
            table[["conf_low", "conf_high"]] = self.conf_int(level, method=method)
        return table

    def conf_int(
        self, level: float = 0.95, *, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns conf_low and conf_high.

        Parameters
        ----------
        level : float
        method : {"adjusted", "ratio", "wald"}, optional
            Invert the adjusted or the plain ratio test, or use the standard errors. The default is
            the kind that the summary shows. An end that the test never reaches is the limit of the
            parameter's range, which may be infinite.
        """
        check_level(level)
        columns, method = ["conf_low", "conf_high"], self._chosen(method)
        if method == "wald":
            return super().tidy(level)[columns]
        if (method, level) not in self._cache:
            self._cache[method, level] = self._intervals(level, method == "adjusted")
        return pd.DataFrame(self._cache[method, level], self._terms, columns, copy=True)

    def ratio_test(
        self, restriction: Hypothesis, *, method: IntervalMethod | None = None
    ) -> HypothesisTest:
        """Test restrictions by the empirical likelihood ratio, refitting the other parameters.

        The statistic is the largest on the way from the estimate, so a value is rejected just when
        the interval of the same method and level excludes it.

        Parameters
        ----------
        restriction : dict, str or list of str
            Values by name, such as {"educ": 0.1}; names, each to be zero; or linear equations.
        method : {"adjusted", "ratio"}, optional
            The adjusted statistic is referred to a scaled F distribution, and the plain one to χ².
            The default is the kind that the summary shows, or plain if that is Wald.
        """
        if method is None:
            method = "adjusted" if self._method == "adjusted" else "ratio"
        check_choice("method", method, tuple(_NAMES))
        matrix, values = _equations(self._coefficients, restriction)
        if not self.converged:
            return chi2_test(_NAMES[method], np.nan, len(values), ["The fit did not converge."])
        found, df = self._ratios.restricted(matrix, values)
        kind = int(method == "adjusted")
        statistic, notes = float(found.statistic[kind]), []
        if not found.settled[kind]:
            notes.append(_UNSETTLED)
        elif statistic == np.inf:
            notes.append(
                "Under the restriction, or on the way to it, zero lies outside the convex hull of "
                "the moments, so the empirical likelihood is zero. method='adjusted' gives a "
                "finite statistic."
            )
        if found.carried[kind]:
            notes.append(
                "This is the largest statistic on the way from the estimate. At the restriction "
                "itself it is smaller, so the moments may have another solution near there."
            )
        if method == "ratio":
            return chi2_test(_NAMES[method], statistic, df, notes)
        count = self._ratios.count
        pvalue = special.fdtrc(df, count - df, statistic * (count - df) / (df * (count - 1)))
        return HypothesisTest(_NAMES[method], statistic, df, float(pvalue), "T2", tuple(notes))

    def _chosen(self, method: IntervalMethod | None) -> IntervalMethod:
        check_choice("method", method, (None, *METHODS))
        return method or self._method

    def _tests(self, method: IntervalMethod) -> np.ndarray:
        """For each parameter, the signed root of the statistic for a value of zero, and its p."""
        if (method, None) not in self._cache:
            rows, doubtful = np.full((len(self._terms), 2), np.nan), []
            for j in np.flatnonzero(self.std_errors > 0).tolist():
                test = self.ratio_test({self._terms[j]: 0.0}, method=method)
                rows[j] = np.copysign(np.sqrt(test.statistic), self.params.iloc[j]), test.pvalue
                doubtful += [self._terms[j]] * (_UNSETTLED in test.notes)
            if doubtful:
                warn(
                    f"The search for the test of {listing(doubtful)} did not converge, so its "
                    "p-value may be too small."
                )
            self._cache[method, None] = rows
        return self._cache[method, None]

    def _intervals(self, level: float, adjusted: bool) -> np.ndarray:
        if not self.converged:
            return np.full((len(self._terms), 2), np.nan)
        cutoff = float(ratio_cutoff(level, self._ratios.count, adjusted))
        ends, trusted = self._ratios.intervals(cutoff, adjusted)
        if doubtful := [self._terms[j] for j, both in enumerate(trusted) if not both.all()]:
            warn(
                f"The search for the interval of {listing(doubtful)} did not converge, so it may "
                "be too short. The parameter may be weakly identified."
            )
        return np.where(self.std_errors.notna().to_numpy()[:, None], ends, np.nan)

    def _sample_facts(self) -> list[Fact]:
        return [*super()._sample_facts(), ("Number of moments", f"{self.nmoments:,}")]

    def _footer(self) -> list[str]:
        test = self.overidentification
        return [*super()._footer(), *([] if test is None else [str(test)])]


def overidentification(statistic: float, df: int, status: Status) -> HypothesisTest | None:
    """The test of `df` surplus moments. A fit that ended without an answer has no statistic."""
    known = status in (Status.CONVERGED, Status.OUTSIDE_HULL)
    return chi2_test("Over-identification", statistic if known else np.nan, df) if df > 0 else None


def _equations(
    coefficients: Coefficients, restriction: Hypothesis
) -> tuple[np.ndarray, np.ndarray]:
    """R and r of the restriction R·params = r."""
    if isinstance(restriction, pd.Series):
        restriction = restriction.to_dict()
    if not isinstance(restriction, Mapping | str | Sequence):
        raise OptionError(
            "A ratio test takes values by name, such as {'x': 1.0}, or linear equations. For a "
            "nonlinear restriction, use wald_test."
        )
    at_zero = dataclasses.replace(coefficients, values=np.zeros(len(coefficients.names)))
    gap, matrix = linearize(
        at_zero, restriction if isinstance(restriction, str) else [*restriction]
    )
    if not isinstance(restriction, Mapping):
        return matrix, -gap
    values = list(restriction.values())
    if not all(isinstance(v, numbers.Real) or getattr(v, "shape", None) == () for v in values):
        raise OptionError(f"The values of a restriction must be numbers, not {listing(values)}.")
    if not np.isfinite(np.array(values, float)).all():
        raise OptionError(f"The values of a restriction must be finite, not {listing(values)}.")
    return matrix, np.array(values, float) - gap
