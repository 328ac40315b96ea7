"""Table 1 and the curves of Sun (2015): a varying-coefficient logit and probit with group effects.

The index is a0(u) + z·a1(u) − 2x − w + 0.5v. Each row has u ~ U(0, 1) and x ~ N(1, 0.5²); each
group of four rows has z ~ N(0.5, 0.6²), w ~ Bernoulli(0.4) and v ~ N(0, 1).
"""

import functools
import itertools
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.inference.plots import panels
from jaxpanel.studies import Replication
from jaxpanel.studies._shared import (
    beside_published,
    failure_note,
    stacked_estimate,
)

FAMILIES = {"logit": jp.families.Logit(), "probit": jp.families.Probit()}
GROUPS = (50, 100)
ROWS_PER_GROUP = 4
CRITERIA = ("gcv", "bic")
TRUTH = {"beta1": -2.0, "beta2": -1.0, "sigma_u": 0.5}
CURVES = ("a0", "a1")
#: The midpoints of 50 cells of [0, 1], over which the curves' squared errors are integrated.
GRID = (np.arange(50) + 0.5) / 50
SLOPES_TITLE = "Table 1. Constant slopes"
CURVES_TITLE = "Curves and the group effect"

#: By link and groups: the mean and standard deviation of beta1, then of beta2.
PUBLISHED = {
    ("logit", 50): (-2.153, 0.422, -1.057, 0.447),
    ("logit", 100): (-2.021, 0.287, -1.016, 0.313),
    ("probit", 50): (-1.928, 0.351, -0.970, 0.304),
    ("probit", 100): (-1.940, 0.251, -1.034, 0.230),
}

NOTES = (
    "beta1 = -2, beta2 = -1, sigma_u = 0.5. Quadratic splines with 0 to 3 uniform knots.",
    "The paper chooses knots by GCV and fits 100 samples by Monte Carlo EM; these fits are exact.",
    "Its probit means of beta1 lie nearer zero than those of the maximum likelihood estimator.",
    "With 50 groups a rare probit estimate is far out, so its standard deviation settles slowly.",
    "ISE is the integrated squared error. Coverage is of 95% intervals, for a curve pointwise.",
)


class Draw(NamedTuple):
    """A panel with the columns x, w, 1 and z, and its index."""

    panel: jp.Panel
    u: jax.Array


def true_curves(u: Any) -> jax.Array:
    """a0(u) and a1(u), stacked."""
    return jnp.stack([1 + 2 * u * (1 - u), 0.1 * jnp.exp(3 * u - 0.5)])


def draw(key: jax.Array, link: str, groups: int) -> Draw:
    """One sample of the design."""
    normal_key, uniform_key = jax.random.split(key)
    shape = 3, groups, ROWS_PER_GROUP
    x, z, v = jax.random.normal(normal_key, shape)
    u, w, chance = jax.random.uniform(uniform_key, shape)
    x, z, w, v = 1 + 0.5 * x, 0.5 + 0.6 * z[:, :1], 1.0 * (w[:, :1] < 0.4), v[:, :1]
    a0, a1 = true_curves(u)
    index = a0 + z * a1 + TRUTH["beta1"] * x + TRUTH["beta2"] * w + TRUTH["sigma_u"] * v
    y = chance < FAMILIES[link].mean(index, {})
    return Draw(jp.Panel(1.0 * y, jnp.stack(jnp.broadcast_arrays(x, w, 1.0, z), axis=-1)), u)


def simulate(key: jax.Array, link: str) -> Draw:
    """A sample for each number of groups, stacked and masked, so that one program fits both."""
    samples = jax.vmap(lambda key: draw(key, link, max(GROUPS)))(jax.random.split(key, len(GROUPS)))
    mask = np.arange(max(GROUPS))[:, None] < np.reshape(GROUPS, (-1, 1, 1))
    return Draw(jp.Panel(samples.panel.y, samples.panel.X, mask), samples.u)


def estimate(link: str, criterion: str, samples: Draw) -> jp.Estimate:
    """`TRUTH`'s parameters for each number of groups; a failed fit's are not identified."""
    model = jp.VaryingCoefficient(
        FAMILIES[link],
        [2, 3],
        knots=criterion,
        max_knots=3,
        placement="uniform",
        bounds=(0, 1),
        nodes=15,
    )
    fits = jax.lax.map(lambda sample: model.estimate(*sample, at=GRID), samples)
    reported = np.array([0, 1, 4])
    errors = fits.extras["curves"] - true_curves(GRID)
    extras = {
        "curves": fits.extras["curves"],
        "ise": jnp.mean(errors**2, axis=-1),
        "covered": jnp.mean(jnp.abs(errors) < 1.96 * fits.extras["curve_std_errors"], axis=-1),
        "no_knots": 1.0 * (fits.extras["knots"] == 0),
        "at_zero": 1.0 * (fits.params[:, -1] < 0.01),
    }
    # A sigma_u of zero has no interval. Its coverage is not shown, so that needs no warning.
    std_errors = jnp.where(fits.params == 0, 0.0, fits.std_errors)
    return stacked_estimate(
        fits.params[:, reported],
        std_errors[:, reported],
        fits.converged,
        extras={
            name: jnp.where(fits.converged, values.T, jnp.nan).T.ravel()
            for name, values in extras.items()
        },
    )


@strict
def replicate(
    reps: int | None = None, *, seed: int = 0, checkpoint: Any = None, progress: bool | None = None
) -> Replication:
    """Table 1 with knots by GCV and by BIC, and the estimated curves; 500 replications."""
    truth = {f"{name} {groups}": TRUTH[name] for groups, name in itertools.product(GROUPS, TRUTH)}
    slopes, others, curves, used = {}, {}, {}, []
    for link in FAMILIES:
        study = jp.monte_carlo(
            simulate,
            {criterion: functools.partial(estimate, link, criterion) for criterion in CRITERIA},
            truth,
            reps=500 if reps is None else reps,
            seed=seed,
            grid={"link": [link]},
            checkpoint=None if checkpoint is None else pathlib.Path(checkpoint, link),
            progress=progress,
        )
        summary, extras = study.summary().loc[link], study.extras()
        for (size, groups), criterion in itertools.product(enumerate(GROUPS), CRITERIA):
            ours = {name: summary.loc[criterion, f"{name} {groups}"] for name in TRUTH}
            found = functools.partial(_extra, extras[extras["estimator"] == criterion], size)
            cell = link, groups, criterion.upper()
            others[cell] = _others(ours.pop("sigma_u"), found)
            published = PUBLISHED[link, groups] if criterion == "gcv" else None
            slopes[cell] = beside_published(ours, published)
            curves[cell] = found("curves").reshape(-1, len(CURVES), len(GRID))
            used.append(int(ours["beta1"]["used"]))
    tables = {
        title: pd.DataFrame.from_dict(rows, orient="index").rename_axis(["link", "groups", "knots"])
        for title, rows in ((SLOPES_TITLE, slopes), (CURVES_TITLE, others))
    }
    notes = (*NOTES, failure_note(study.reps, used))
    return Replication(tables, notes, functools.partial(_plot, curves))


def _extra(extras: pd.DataFrame, size: int, name: str) -> np.ndarray:
    """The extra `name` for the `size`-th number of groups, with a row for each replication."""
    values = extras.filter(like=f"{name}[").to_numpy()
    return values.reshape(len(values), len(GROUPS), -1)[:, size]


def _others(sigma: pd.Series, found: Callable[[str], np.ndarray]) -> dict[Any, float]:
    row = {("knots", "none"): np.nanmean(found("no_knots"))}
    errors, covered = np.nanmedian(found("ise"), axis=0), np.nanmean(found("covered"), axis=0)
    for j, name in enumerate(CURVES):
        row[name, "median ISE"], row[name, "coverage"] = errors[j], covered[j]
    row["sigma_u", "mean"], row["sigma_u", "sd"] = sigma["mean"], sigma["sd"]
    row["sigma_u", "at zero"] = np.nanmean(found("at_zero"))
    return row


def _plot(curves: dict[tuple[str, int, str], np.ndarray]) -> Any:
    """The true curves, with the median and the middle 90% of the estimates under GCV."""
    axes = panels(4, 2, (8, 6), sharex=True, sharey="col").reshape(2, 2)
    for (row, link), (column, name) in itertools.product(enumerate(FAMILIES), enumerate(CURVES)):
        ax = axes[row, column]
        for groups in GROUPS:
            estimates = curves[link, groups, "GCV"][:, column]
            low, median, high = np.nanquantile(estimates, [0.05, 0.5, 0.95], axis=0)
            (line,) = ax.plot(GRID, median, label=f"{groups} groups")
            ax.fill_between(GRID, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.plot(GRID, true_curves(GRID)[column], "k--", label="truth")
        ax.set(title=f"{link}: {name}(u)", xlabel="u" if row else "")
    axes[0, 0].legend(frameon=False)
    figure = axes[0, 0].figure
    figure.suptitle("Median and middle 90% of the estimates, with knots by GCV")
    return figure
