"""The covariance of any estimator that has a bread and scores, or that can be refitted."""

from collections.abc import Callable

import numpy as np

from jaxpanel.data.used_rows import Clusters
from jaxpanel.errors import Notes
from jaxpanel.numerics.sandwich import multiway_products

#: The estimates with each row's weight multiplied by a factor, or None if that fit fails.
Refit = Callable[[np.ndarray], np.ndarray | None]


def robust_covariance(
    bread: np.ndarray, scores: np.ndarray, rows: np.ndarray, clusters: Clusters, notes: Notes
) -> np.ndarray:
    """The sandwich of weighted `scores` (p, n), each of which lies in the clusters of its `rows`.

    `bread` turns a score into the change that it makes in the parameters.
    """
    ways, count = [way._replace(groups=way.groups[rows]) for way in clusters.ways], clusters.fewest
    cov = count / (count - 1) * bread @ multiway_products(scores.T, ways) @ bread.T
    if len(ways) == 1 or not cov.size or not np.isfinite(cov).all():
        return cov
    size = np.sqrt(np.abs(np.diagonal(cov))) + 1e-150
    if np.linalg.eigvalsh(cov / size / size[:, None])[0] > -1e-10:
        return cov
    notes.append(
        "The multiway covariance had negative eigenvalues, which were set to zero. That repair "
        "depends on the units of the regressors."
    )
    values, vectors = np.linalg.eigh(cov)
    return cov - vectors * np.minimum(values, 0.0) @ vectors.T


def bootstrap_draws(
    refit: Refit, clusters: Clusters, reps: int, seed: int, notes: Notes
) -> list[np.ndarray]:
    """The estimates from `reps` resamples of the clusters, less those that failed.

    A cluster that is drawn twice gets twice the weight, so no new program is compiled.
    """
    ((groups, copies, _),), generator, draws = clusters.ways, np.random.default_rng(seed), []
    for _ in range(reps):
        factors = generator.multinomial(int(copies.sum()), copies / copies.sum())
        if (params := refit((factors / np.maximum(copies, 1))[groups])) is not None:
            draws.append(params)
    if failed := reps - len(draws):
        note = notes.caution if failed > 0.05 * reps else notes.append
        note(f"{failed} of {reps} bootstrap draws had no estimate and were left out.")
    return draws
