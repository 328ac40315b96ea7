"""Bias corrections for binary panels with a trend for each unit, after Han and Li (2012).

With s = (t − (T + 1)/2)/T and c = α + η·s, where α ~ N(0, 0.5²) and η ~ N(0, 1):
x = c/2 + N(0, 1), d = 1{c/2 + N(0, 1) > 0} and y = 1{β1·x + β2·d + c + u > 0}.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.studies import Replication
from jaxpanel.studies._shared import (
    BIAS_COLUMNS,
    failure_note,
    stacked_estimate,
    with_relative_bias,
)

FAMILIES = {"logit": jp.families.Logit(), "probit": jp.families.Probit()}
SLOPES = {"logit": (1.0, -0.5), "probit": (0.5, -0.5)}
SIZES = (100, 500)
LENGTHS = (8, 12, 20)
METHODS = {
    "MLE": None,
    "analytical": "analytical",
    "iterated": "iterated",
    "jackknife": "jackknife",
    "split-panel": "split-panel",
}
QUANTITIES = ("beta1", "beta2", "x", "d")
#: The entries of an estimate, in order.
SLOTS = tuple(itertools.product(LENGTHS, METHODS, QUANTITIES))

NOTES = (
    "Each unit has its own intercept and trend. Logit: beta = (1, -0.5); probit: (0.5, -0.5).",
    "Coverage is of 95% intervals; for partial effects they use the population variance.",
    "The design is our own, so it has no published figures.",
    "Han and Li quote a bias of about 40% for the logit MLE at T = 10, from Thomas (2006).",
)


@dataclasses.dataclass(frozen=True)
class Draw:
    """A panel of each length, stacked and masked, so that one compiled program serves them all."""

    panels: jp.Panel
    link: str


jax.tree_util.register_dataclass(Draw, ["panels"], ["link"])


def draw(key: jax.Array, link: str, N: int, T: Any, width: int) -> jp.Panel:
    """N units over the first T of `width` periods."""
    normal_key, error_key = jax.random.split(key)
    normals, t = jax.random.normal(normal_key, (N, 2 + 2 * width)), np.arange(1, width + 1)
    effect = 0.5 * normals[:, :1] + normals[:, 1:2] * (t - (T + 1) / 2) / T
    x, latent = (effect / 2 + noise for noise in jnp.split(normals[:, 2:], 2, axis=1))
    X = jnp.stack([x, 1.0 * (latent > 0)], axis=-1)
    y = FAMILIES[link].sample(error_key, X @ np.array(SLOPES[link]) + effect, {})
    return jp.Panel(y, X, mask=t <= T)


def simulate(key: jax.Array, link: str, N: int) -> Draw:
    def one(key: jax.Array, T: jax.Array) -> jp.Panel:
        return draw(key, link, N, T, max(LENGTHS))

    return Draw(jax.vmap(one)(jax.random.split(key, len(LENGTHS)), jnp.array(LENGTHS)), link)


def estimate(sample: Draw) -> jp.Estimate:
    """Every entry of `SLOTS`. One whose fit failed is marked as not identified."""
    model = jp.FixedEffects(FAMILIES[sample.link], trend=True)
    fit = functools.partial(
        model.estimate_with_margins, binary=[1], corrections=list(METHODS.values())
    )
    slopes, margins = jax.lax.map(fit, sample.panels)
    params = jnp.concatenate([slopes.params, margins.params], axis=-1)
    std_errors = jnp.concatenate([slopes.std_errors, margins.std_errors], axis=-1)
    return stacked_estimate(params, std_errors, slopes.converged)


def true_values(link: str, T: int) -> dict[str, float]:
    """The slopes, and the population's average partial effects by quadrature."""
    first, second = SLOPES[link]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights = np.outer(weights, weights) / (2 * np.pi * T)
    s = (np.arange(1, T + 1) - (T + 1) / 2) / T
    effect = np.sqrt(0.25 + s**2)[:, None, None] * nodes[:, None]
    index, share = first * (effect / 2 + nodes) + effect, special.ndtr(effect / 2)
    cdf = special.expit if link == "logit" else special.ndtr

    def density(z: np.ndarray) -> np.ndarray:
        return cdf(z) * cdf(-z) if link == "logit" else np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    slope = first * (share * density(index + second) + (1 - share) * density(index))
    effects = (float(np.sum(weights * m)) for m in (slope, cdf(index + second) - cdf(index)))
    return dict(zip(QUANTITIES, (first, second, *effects), strict=True))


def truth(link: str, N: int) -> dict[str, float]:
    values = {T: true_values(link, T) for T in LENGTHS}
    return {str(slot): values[slot[0]][slot[2]] for slot in SLOTS}


@strict
def replicate(
    reps: int | None = None, *, seed: int = 0, checkpoint: Any = None, progress: bool | None = None
) -> Replication:
    """The first slope and both average partial effects under each correction; 200 replications."""
    study = jp.monte_carlo(
        simulate,
        {"fixed": estimate},
        truth,
        grid={"link": list(FAMILIES), "N": list(SIZES)},
        reps=200 if reps is None else reps,
        seed=seed,
        checkpoint=checkpoint,
        progress=progress,
    )
    summary = with_relative_bias(study.summary())
    keys = list(itertools.product(FAMILIES, SIZES, LENGTHS, METHODS))
    index = pd.MultiIndex.from_tuples(keys, names=["link", "N", "T", "estimator"])

    def table(quantity: str) -> pd.DataFrame:
        rows = [(link, N, "fixed", str((T, name, quantity))) for link, N, T, name in keys]
        return summary.loc[rows].set_axis(index)

    slope, effects = table("beta1"), {name: table(name)[BIAS_COLUMNS] for name in ("x", "d")}
    tables = {
        "The coefficient of x": slope[BIAS_COLUMNS],
        "Average partial effects": pd.concat(effects, axis=1),
    }
    return Replication(tables, (*NOTES, failure_note(study.reps, slope["used"])))
