"""The covariance of a likelihood fit: observed information, sandwich or cluster bootstrap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.used_rows import Clusters
from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, restart_from, solve
from jaxpanel.engine.fit import Fit
from jaxpanel.errors import Notes
from jaxpanel.inference.covariance import Refit, bootstrap_draws, robust_covariance

#: The fit to a bootstrap draw, given the factor that multiplies each row's weight.
BatchRefit = Callable[[np.ndarray], Fit]


class Covariance(NamedTuple):
    """The `kind` asked for, and what a bootstrap needs."""

    kind: str
    reps: int
    seed: int
    settings: Settings

    def estimate(
        self,
        design: Design,
        batches: BatchedPanel,
        maximum: Fit,
        notes: Notes,
        refit: BatchRefit | None = None,
    ) -> tuple[np.ndarray, str]:
        """The covariance of the reported parameters, and its description."""
        if self.kind == "oim":
            return maximum.cov, "observed information"
        clusters = self.clusters(design, notes)
        if self.kind != "bootstrap":
            scores, rows = batches.frame_rows.with_rows([units.scores for units in maximum.units])
            cov = robust_covariance(maximum.bread, scores, rows, clusters, notes)
            return cov, "robust, by row" if self.kind == "hetero" else f"robust{clusters.label}"
        if not maximum.converged:
            return np.nan * maximum.cov, "bootstrap, not run"
        start = restart_from(maximum, batches)

        def draw(factors: np.ndarray) -> np.ndarray | None:
            if refit is None:
                drawn = batches.reweighted(factors)
                found = solve(maximum.likelihood, drawn, start, self.settings, maximum.states)
            else:
                found = refit(factors)
            return found.params if found.converged else None

        return self.bootstrap(draw, len(maximum.params), clusters, notes)

    def clusters(self, design: Design, notes: Notes) -> Clusters:
        by_row = self.kind == "hetero" or (design.by_row and self.kind == "robust")
        return design.clusters(notes, by_row)

    def bootstrap(
        self, draw: Refit, size: int, clusters: Clusters, notes: Notes
    ) -> tuple[np.ndarray, str]:
        """The covariance of the `size` estimates that each `draw` gives, and its description."""
        draws = bootstrap_draws(draw, clusters, self.reps, self.seed, notes)
        cov = np.cov(np.transpose(draws)) if len(draws) > 1 else np.full((size, size), np.nan)
        return np.atleast_2d(cov), f"bootstrap ({len(draws)} draws){clusters.label}"
