"""Choosing the number of knots, by exact fits that share one compiled program."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.estimators.random.call import integrate
from jaxpanel.estimators.random.refinement import Integrated
from jaxpanel.estimators.varying.design import (
    Spline,
    Splines,
    curve_terms,
    unidentified,
    with_splines,
)
from jaxpanel.estimators.varying.knots import criterion, nearly_singular
from jaxpanel.numerics.status import Status

#: The numbers of knots of the curves that are being searched.
Counts = tuple[int, ...]
USABLE = "converged"


class Candidate(NamedTuple):
    loglik: float
    columns: int
    score: float
    status: str


class CurveFit(NamedTuple):
    design: Design
    batches: BatchedPanel
    integrated: tuple[Integrated, Fit]

    @classmethod
    def of(cls, problem: Problem, design: Design) -> "CurveFit":
        batches = design.batches()
        return cls(design, batches, integrate(problem, design, batches))


@dataclasses.dataclass(frozen=True)
class KnotSearch:
    """Fits `design` with several numbers of knots, and keeps the score of each.

    The `given` curves keep their splines. Each `open` curve takes `ladder[count]`, the spline with
    `count` knots.
    """

    problem: Problem
    design: Design
    given: Splines
    open: Sequence[str]
    ladder: Sequence[Spline]
    criterion: str
    tried: dict[Counts, Candidate] = dataclasses.field(default_factory=dict)
    #: The fits of the best candidates so far, so that the winner is not fitted twice.
    leaders: dict[Counts, CurveFit] = dataclasses.field(default_factory=dict)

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
            self.tried[counts] = self._fit(counts)
            least = min(map(self._rank, self.tried))
            for beaten in [own for own in self.leaders if self._rank(own) > least]:
                del self.leaders[beaten]
        candidate = self.tried[counts]
        return candidate.score if candidate.status == USABLE else np.inf, sum(counts)

    def _fit(self, counts: Counts) -> Candidate:
        design = with_splines(self.design, self.splines(counts))
        columns = int(design.kept.sum())
        if unidentified(design):
            return Candidate(np.nan, columns, np.nan, "not identified")
        self.leaders[counts] = found = CurveFit.of(self.problem, design)
        maximum = found.integrated[0].maximum
        loglik, status = float(maximum.value) * design.weight_scale, Status(int(maximum.status))
        if not maximum.converged:
            return Candidate(loglik, columns, np.nan, status.name.lower().replace("_", " "))
        if has_wild_curves(design, maximum):
            return Candidate(loglik, columns, np.nan, "nearly singular")
        score = criterion(self.criterion, maximum, found.batches, design.nobs)
        return Candidate(loglik, columns, float(score), USABLE)


def has_wild_curves(design: Design, fit: Fit) -> bool:
    return bool(nearly_singular(design.X.T[: curve_terms(design).width], design.used, fit.cov))
