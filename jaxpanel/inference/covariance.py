"""The covariance of any estimator that has a bread and scores, or that can be refitted."""

from collections.abc import Callable

import numpy as np

from jaxpanel.data.used_rows import Clusters
from jaxpanel.errors import Notes
from jaxpanel.numerics.sandwich import sandwich

#: The estimates with each row's weight multiplied by a factor, or None if that fit fails.
Refit = Callable[[np.ndarray], np.ndarray | None]


def robust_covariance(
    bread: np.ndarray, scores: np.ndarray, clusters: Clusters, units: np.ndarray
) -> np.ndarray:
    """The sandwich of weighted `scores`, which have a row for each unit.

    `units` gives the unit of each row of the data. `bread` turns a score into the change that it
    makes in the parameters.
    """
    groups = np.zeros(len(scores), int)
    groups[units] = clusters.groups
    return sandwich(bread, scores, clusters.copies, groups)


def bootstrap_draws(
    refit: Refit, clusters: Clusters, reps: int, seed: int, notes: Notes
) -> list[np.ndarray]:
    """A cluster drawn twice gets twice the weight: two separate units, and no new program."""
    (groups, copies, _), generator, draws = clusters, np.random.default_rng(seed), []
    for _ in range(reps):
        factors = generator.multinomial(int(copies.sum()), copies / copies.sum())
        if (params := refit((factors / np.maximum(copies, 1))[groups])) is not None:
            draws.append(params)
    if failed := reps - len(draws):
        note = notes.caution if failed > 0.05 * reps else notes.append
        note(f"{failed} of {reps} bootstrap draws had no estimate and were left out.")
    return draws
