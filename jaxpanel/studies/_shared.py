"""What several studies need, to report their fits and to lay out their tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp

#: The columns of a table that compares bias corrections.
BIAS_COLUMNS = ["bias, %", "sd", "coverage"]


def stacked_estimate(
    params: jax.Array, std_errors: jax.Array, converged: jax.Array, **fields: Any
) -> jp.Estimate:
    """Several fits, whose parameters lie along the last axis, as one estimate.

    The parameters of a fit that failed are marked as not identified, so only they are left out.
    """
    usable = jnp.repeat(converged.ravel(), params.shape[-1])
    variances = jnp.diag(std_errors.ravel() ** 2)
    return jp.Estimate(params.ravel(), variances, identified=usable, **fields)


def with_relative_bias(summary: pd.DataFrame) -> pd.DataFrame:
    return summary.assign(**{"bias, %": 100 * summary["bias"] / summary["truth"]})


def beside_published(
    ours: Mapping[str, pd.Series], published: Sequence[float] | None
) -> dict[tuple[str, str], float]:
    """A table's row, from each slope's row of a summary and its published mean and deviation."""
    figures = np.reshape(published or [np.nan] * 2 * len(ours), (-1, 2))
    row = {}
    for (name, own), (mean, sd) in zip(ours.items(), figures, strict=True):
        row[name, "published"], row[name, "published sd"] = mean, sd
        row |= {(name, column): own[column] for column in ("mean", "sd", "coverage")}
    return row


def failure_note(reps: int, used: Sequence[int] | pd.Series) -> str:
    """The count of failures, from how many of its `reps` replications each kind of fit `used`."""
    fits = reps * len(used)
    return f"{reps:,} replications; {fits - sum(used):,} of {fits:,} fits failed and are left out."
