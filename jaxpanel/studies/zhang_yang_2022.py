"""Tables 1-4 of Zhang and Yang (2022): instrumental variables under heavy tails and outliers.

y = 5 x1 + 2 x2 + e + u and x2 = z + e, with x1 ~ N(0, 1), z ~ N(1, 1) and e ~ N(0, 0.4²).
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.studies import Replication
from jaxpanel.studies._shared import (
    beside_published,
    failure_note,
    stacked_estimate,
)

TITLES = {
    1: "Table 1. Normal errors",
    2: "Table 2. Errors 0.2 t(2)",
    3: "Table 3. Errors 0.2 Cauchy",
    4: "Table 4. x1 overwritten by 3 in 15% of rows",
}
SIZES = (100, 150, 200)
TRUTH = {"beta1": 5.0, "beta2": 2.0}
#: The paper's name for each loss, and the protocol and prefix of each way of using it.
LOSSES = {"2sls": "LS", "mm": "M", "esl": "ESL"}
VARIANTS = (("paper", "n"), ("paper", "IV"), ("defaults", "IV"))

#: By table and estimator, at n = 100: the mean and standard deviation of beta1, then of beta2.
PUBLISHED = {
    (1, "nLS"): (5.002, 0.057, 2.137, 0.052),
    (1, "nM"): (5.002, 0.061, 2.138, 0.055),
    (1, "nESL"): (5.002, 0.057, 2.073, 0.038),
    (1, "IVLS"): (4.995, 0.125, 1.997, 0.100),
    (1, "IVM"): (4.996, 0.136, 2.004, 0.109),
    (1, "IVESL"): (5.000, 0.133, 1.998, 0.044),
    (2, "nLS"): (5.002, 0.116, 2.137, 0.070),
    (2, "nM"): (5.000, 0.053, 2.138, 0.048),
    (2, "nESL"): (5.000, 0.054, 2.074, 0.036),
    (2, "IVLS"): (4.969, 0.132, 2.003, 0.145),
    (2, "IVM"): (4.969, 0.123, 2.010, 0.096),
    (2, "IVESL"): (4.958, 0.116, 2.001, 0.039),
    (3, "nLS"): (4.81, 5.1, 2.13, 3.5),
    (3, "nM"): (4.999, 0.064, 2.138, 0.060),
    (3, "nESL"): (5.001, 0.063, 2.073, 0.045),
    (3, "IVLS"): (4.47, 2.4, 1.99, 1.4),
    (3, "IVM"): (5.003, 0.147, 1.994, 0.122),
    (3, "IVESL"): (4.996, 0.140, 2.001, 0.074),
    (4, "nLS"): (2.006, 0.385, 1.644, 0.428),
    (4, "nM"): (5.001, 0.062, 2.073, 0.053),
    (4, "nESL"): (4.996, 0.061, 2.072, 0.042),
    (4, "IVLS"): (2.010, 0.323, 1.543, 0.269),
    (4, "IVM"): (5.011, 0.163, 2.003, 0.062),
    (4, "IVESL"): (4.990, 0.158, 2.001, 0.066),
}

NOTES = (
    "y = 5 x1 + 2 x2 + e + u, where x2 = z + e is endogenous. A prefix n ignores that; IV uses z.",
    "paper: the first stage is x2 on z alone, and there is no intercept for ESL or in Table 4.",
    "defaults: jp.iv with an intercept and x1 in the first stage; coverage is of 95% intervals.",
    "M is the MM-estimator, and h is chosen by the default rule under both protocols.",
    "Published figures are shown for n = 100 only. Least squares has no moments in Table 3.",
)


class Draw(NamedTuple):
    """One sample, in the first rows of arrays as long as the longest."""

    y: jax.Array
    x1: jax.Array
    x2: jax.Array
    z: jax.Array
    mask: jax.Array
    table: jax.Array


def draw(key: jax.Array, table: jax.Array, n: jax.Array) -> Draw:
    """A sample of `n` rows from the design of a table."""
    rows = jnp.arange(max(SIZES))
    normal_key, uniform_key = jax.random.split(key)
    x1, z, e, u = jax.random.normal(normal_key, (4, len(rows)))
    z, e = z + 1, 0.4 * e
    # Both heavy tails have a closed-form quantile function.
    v = jax.random.uniform(uniform_key, rows.shape, minval=-1 + 1e-12, maxval=1)
    student, cauchy = v * jnp.sqrt(2 / (1 - v**2)), jnp.tan(jnp.pi / 2 * v)
    u = jnp.select([table == 2, table == 3], [0.2 * student, 0.2 * cauchy], 0.4 * u)
    y = TRUTH["beta1"] * x1 + TRUTH["beta2"] * (z + e) + e + u
    x1 = jnp.where((table == 4) & (100 * rows < 15 * n), 3.0, x1)
    return Draw(y, x1, z + e, z, rows < n, table)


CELLS = tuple(itertools.product(TITLES, SIZES))


def simulate(key: jax.Array) -> Draw:
    """A sample for every table and size, stacked, so that one compiled program serves them all."""
    return jax.vmap(draw)(jax.random.split(key, len(CELLS)), *np.transpose(CELLS))


def _arguments(method: str, sample: Draw) -> Sequence[jax.Array]:
    """What each of the `VARIANTS` passes to the estimator, stacked.

    A column that is its own instrument is exogenous, and a column of zeros is no intercept.
    """
    y, x1, x2, z, mask, table = sample
    predicted = z * ((z * mask) @ x2) / ((z * mask) @ z)
    ones = jnp.ones_like(y)
    paper = jnp.column_stack([ones * (table != 4) * (method != "esl"), x1])
    variants = [
        (y, paper, x2, x2, mask),
        (y, paper, predicted, predicted, mask),
        (y, jnp.column_stack([ones, x1]), x2, z, mask),
    ]
    return [jnp.stack(arrays) for arrays in zip(*variants, strict=True)]


def estimate(method: Any, samples: Draw) -> jp.Estimate:
    """Both slopes for each cell and variant. One that failed is marked as not identified."""
    stacked = jax.vmap(functools.partial(_arguments, method))(samples)
    fits = jax.lax.map(
        lambda data: jp.IV(method).estimate(*data[:4], mask=data[4]),
        [array.reshape(-1, *array.shape[2:]) for array in stacked],
    )
    return stacked_estimate(fits.params[:, 1:], fits.std_errors[:, 1:], fits.converged)


@strict
def replicate(
    reps: int | None = None, *, seed: int = 0, checkpoint: Any = None, progress: bool | None = None
) -> Replication:
    """Tables 1-4 under the paper's protocol and under the defaults; 1,000 replications."""
    slots = {str(slot): slot for slot in itertools.product(CELLS, VARIANTS, TRUTH)}
    study = jp.monte_carlo(
        simulate,
        {method: functools.partial(estimate, method) for method in LOSSES},
        {name: TRUTH[slot[-1]] for name, slot in slots.items()},
        reps=1000 if reps is None else reps,
        seed=seed,
        checkpoint=checkpoint,
        progress=progress,
    )
    summary = study.summary()
    rows: dict[int, dict[Any, Any]] = {table: {} for table in TITLES}
    for (table, n), (protocol, prefix), method in itertools.product(CELLS, VARIANTS, LOSSES):
        name = prefix + LOSSES[method]
        ours = {s: summary.loc[method, str(((table, n), (protocol, prefix), s))] for s in TRUTH}
        published = PUBLISHED[table, name] if protocol == "paper" and n == 100 else None
        row = rows[table][n, protocol, name] = beside_published(ours, published)
        if protocol == "paper":
            row |= {(slope, "coverage"): np.nan for slope in TRUTH}
    tables = {
        title: pd.DataFrame.from_dict(rows[table], orient="index").rename_axis(
            ["n", "protocol", "estimator"]
        )
        for table, title in TITLES.items()
    }
    used = summary["used"].iloc[:: len(TRUTH)]
    return Replication(tables, (*NOTES, failure_note(study.reps, used)))
