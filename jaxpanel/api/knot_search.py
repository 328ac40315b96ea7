"""Choosing the number of knots, by exact fits that share one compiled program."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.api.estimation import Problem
from jaxpanel.api.random_effects import integrate
from jaxpanel.design.curves import Spline, Splines, curve_terms, unidentified, with_splines
from jaxpanel.design.regression import Design
from jaxpanel.models.knots import cross_validation, information_criterion
from jaxpanel.numerics.linalg import host_product
from jaxpanel.results.response import Response, Row, normal_grid

#: The numbers of knots of the curves that are being searched.
Counts = tuple[int, ...]
USABLE = "converged"
# With a standard error this large in the index, a probability could be anything.
_WILD_ERROR = 25.0


class Candidate(NamedTuple):
    loglik: float
    columns: int
    score: float
    status: str


@dataclasses.dataclass(frozen=True)
class Search:
    """Fits `design` with the `given` splines, and `ladder[count]` for each of the `open` curves."""

    problem: Problem
    design: Design
    given: Splines
    open: Sequence[str]
    ladder: Sequence[Spline]
    criterion: str
    tried: dict[Counts, Candidate] = dataclasses.field(default_factory=dict)

    def splines(self, counts: Counts) -> Splines:
        chosen = {name: self.ladder[count] for name, count in zip(self.open, counts, strict=True)}
        return {name: {**self.given, **chosen}[name] for name in curve_terms(self.design).splines}

    def best(self, per_curve: bool) -> Counts:
        """The best common count or, curve by curve, a set that no one change would improve.

        Two curves change together, so that their search is exhaustive.
        """
        curves, counts = len(self.open), range(len(self.ladder))
        best, last = min(((count,) * curves for count in counts), key=self._rank), None
        groups = [(0, 1)] if curves == 2 else [(j,) for j in range(curves)]
        while per_curve and best != last:
            last = best
            for group in groups:
                choices = (counts if j in group else [best[j]] for j in range(curves))
                best = min(itertools.product(*choices), key=self._rank)
        return best

    def table(self) -> pd.DataFrame:
        rows = [(*counts, *self.tried[counts]) for counts in sorted(self.tried)]
        table = pd.DataFrame(rows)
        table = table.set_index(list(range(len(self.open)))).rename_axis(list(self.open))
        return table.set_axis(["loglik", "columns", self.criterion, "status"], axis=1)

    def _rank(self, counts: Counts) -> tuple[float, int]:
        """Lower is better. Among failures, and among ties, the fewest knots win."""
        if counts not in self.tried:
            self.tried[counts] = self._fit(self.splines(counts))
        candidate = self.tried[counts]
        return candidate.score if candidate.status == USABLE else np.inf, sum(counts)

    def _fit(self, splines: Splines) -> Candidate:
        design = with_splines(self.design, splines)
        columns = int(design.kept.sum())
        if unidentified(design):
            return Candidate(np.nan, columns, np.nan, "not identified")
        blocks = design.blocks()
        maximum = integrate(self.problem, blocks)[0].maximum
        loglik = maximum.value * design.weight_scale
        if not maximum.converged:
            return Candidate(loglik, columns, np.nan, maximum.status.name.lower().replace("_", " "))
        params, jacobian = blocks.coordinates(maximum.likelihood).natural(maximum.raw)
        if nearly_singular(design, jacobian @ maximum.inverse @ jacobian.T):
            return Candidate(loglik, columns, np.nan, "nearly singular")
        if self.criterion == "gcv":
            return Candidate(loglik, columns, self._gcv(design, params), USABLE)
        score = information_criterion(self.criterion, maximum.value, columns, design.nobs)
        return Candidate(loglik, columns, float(score), USABLE)

    def _gcv(self, design: Design, params: np.ndarray) -> float:
        sample, used, slopes = design.sample, design.used, params[:-1]
        eta = design.X[:, design.kept] @ slopes + sample.offset
        response = Response(self.problem.family, "mean", ("sigma_u",), normal_grid(params[-1]))
        rows = Row(eta[None, used], *np.zeros((2, used.sum())))
        mean, weights = response.values(rows, params[-1:]), sample.weights[used]
        y = design.outcome.y[used]
        return float(cross_validation(y, mean, weights / design.weight_scale, len(slopes)))


def nearly_singular(design: Design, cov: np.ndarray) -> bool:
    """Whether the data leave the curves all but free somewhere, as just short of separation."""
    width = curve_terms(design).width
    columns = design.X[design.used, :width]
    # The level of the curves depends on where the other regressors have their zero.
    centred = (columns - columns.mean(axis=0)).T
    variances = np.sum(host_product(cov[:width, :width], centred) * centred, axis=0)
    return bool(variances.max() > _WILD_ERROR**2)
