"""Ding (2019): empirical likelihood for the partially linear single-index panel model.

Designs A and B are the paper's examples 4 and 5. Design C makes x depend on the index and on the
unit effect, and design S adds four irrelevant columns to A. Every panel has five periods.
"""

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp
from jaxpanel.errors import strict
from jaxpanel.estimators.empirical_likelihood.profile import ratio_cutoff
from jaxpanel.studies import Replication

#: A design, the correlation of its errors, and the number of units.
Case = tuple[str, str, int]

_PERIODS = 5
_ERRORS = {"independent": "independent", "ar1": "AR(1)", "exchangeable": "exchangeable"}
_COLUMNS = ["β", "θ1", "θ2", "θ3", "AMSE"]

#: The published standard deviations of the four coefficients, and the link's mean squared error.
PUBLISHED: dict[Case, tuple[float, ...]] = {
    ("A", "independent", 30): (0.055, 0.185, 0.219, 0.231, 0.265),
    ("A", "independent", 50): (0.035, 0.116, 0.124, 0.103, 0.127),
    ("A", "independent", 100): (0.029, 0.087, 0.091, 0.071, 0.097),
    ("A", "ar1", 30): (0.027, 0.114, 0.099, 0.086, 0.168),
    ("A", "ar1", 50): (0.016, 0.073, 0.074, 0.050, 0.076),
    ("A", "ar1", 100): (0.014, 0.043, 0.042, 0.033, 0.049),
    ("A", "exchangeable", 30): (0.018, 0.090, 0.088, 0.071, 0.112),
    ("A", "exchangeable", 50): (0.018, 0.052, 0.061, 0.040, 0.067),
    ("A", "exchangeable", 100): (0.013, 0.038, 0.039, 0.027, 0.046),
    ("B", "independent", 100): (0.026, 0.066, 0.075, 0.084, 0.094),
    ("B", "ar1", 100): (0.019, 0.056, 0.062, 0.063, 0.084),
    ("B", "exchangeable", 100): (0.016, 0.043, 0.058, 0.054, 0.098),
}
_PUBLISHED_GEE = {
    "independent": (0.028, 0.102, 0.182, 0.136, 0.414),
    "ar1": (0.017, 0.076, 0.124, 0.103, 0.432),
    "exchangeable": (0.016, 0.050, 0.063, 0.080, 0.154),
}
_NOTES = (
    "AMSE is the mean squared error of the fitted link. The next three columns give the coverage",
    "of 95% regions for all the coefficients: Wald, plain and adjusted empirical likelihood.",
    "The correlation in A (0.8), N in B (100) and the distribution of the unit effects are ours.",
    "With independent or exchangeable errors, GEE is the same estimator as empirical likelihood.",
)


class _Setting(NamedTuple):
    """z is uniform on (low, high) and the link is cos(frequency · (index − peak))."""

    beta: Any
    theta: Any
    low: float
    high: float
    frequency: float
    peak: float
    correlation: float
    confounded: bool = False


_A = _Setting(np.array([0.8]), np.array([0.5, 0.3, 0.66**0.5]), -np.pi / 2, np.pi / 2, 1, 0, 0.8)
_DESIGNS = {
    "A": _A,
    "B": _Setting(
        np.ones(1), np.sqrt([1 / 2, 1 / 3, 1 / 6]), 0, 1, np.pi * 3**0.5 / 1.645, 3**0.5 / 2, 0.5
    ),
    "C": _A._replace(confounded=True),
    "S": _A._replace(beta=np.pad(_A.beta, (0, 2)), theta=np.pad(_A.theta, (0, 2))),
}


class Draw(NamedTuple):
    """A simulated panel, the true coefficients, and the true link in each cell."""

    panel: jp.Panel
    truth: jax.Array
    link: jax.Array


def simulate(key: jax.Array, cases: Sequence[Case]) -> Draw:
    """A stack with one draw for each case, padded to the same number of units."""
    designs = [_DESIGNS[name] for name, _, _ in cases]
    roots = [_error_root(case[1], d.correlation) for case, d in zip(cases, designs, strict=True)]
    units = np.array([units for _, _, units in cases])
    return jax.vmap(_draw)(
        jax.random.split(key, len(cases)),
        _Setting._make(map(np.array, zip(*designs, strict=True))),
        jnp.array(roots),
        jnp.arange(units.max()) < units[:, None],
    )


def _error_root(errors: str, correlation: float) -> np.ndarray:
    lag = np.abs(np.subtract.outer(np.arange(_PERIODS), np.arange(_PERIODS)))
    power = {"ar1": lag, "exchangeable": lag > 0, "independent": np.where(lag, np.inf, 0)}[errors]
    return np.linalg.cholesky(correlation**power)


def _draw(key: jax.Array, design: _Setting, root: jax.Array, present: jax.Array) -> Draw:
    width, shape = len(design.beta), (len(present), _PERIODS)
    first, second = jax.random.split(key)
    uniform = jax.random.uniform(first, (*shape, width + len(design.theta) + 1))
    noise, innovation = jax.random.normal(second, (2, *shape))
    effect = 3 * uniform[:, :1, -1] - 1
    effect = effect - effect.mean(where=present[:, None])

    z = design.low + (design.high - design.low) * uniform[..., width:-1]
    mixed = z.at[..., 1].set(0.6 * z[..., 0] + 0.8 * z[..., 1])
    z = jnp.where(design.confounded, mixed, z)
    index = z @ design.theta
    link = jnp.cos(design.frequency * (index - design.peak))
    exponential = -2 * jnp.log1p(-uniform[..., :width])
    x = jnp.where(design.confounded, (noise + 2 * link + index + effect)[..., None], exponential)
    y = x @ design.beta + link + effect + innovation @ root.T
    panel = jp.Panel(y, jnp.concatenate([x, z], axis=-1), mask=present[:, None])
    return Draw(panel, jnp.concatenate([design.beta, design.theta]), link)


def _assess(model: Any, draw: Draw) -> dict[str, jax.Array]:
    """Fit one panel, and measure it against the truth."""
    fit, truth, size = model.fit(draw.panel), draw.truth, len(draw.truth)
    position, width = np.arange(size), size - model.index
    in_index = position >= width
    theta = fit.params[width:]
    sign = jnp.where(in_index & (theta @ truth[width:] < 0), -1.0, 1.0)
    misfit = fit.link(draw.panel.X[..., width:] @ theta) - draw.link
    error = fit.params - sign * truth
    record = {
        "params": sign * fit.params,
        "converged": fit.status == jp.Status.CONVERGED,
        "amse": jnp.mean(misfit**2, where=draw.panel.mask),
    }
    if model.penalty is not None:
        return record

    # The largest index coefficient follows from the others, so the Wald region leaves it out.
    free = position != width + jnp.argmax(jnp.abs(theta))
    cov = jnp.where(free[:, None] & free, fit.cov, jnp.eye(size))
    tested = np.stack([position >= 0, position == 0, position == width])
    ratios = jax.lax.map(
        lambda values: fit.statistic(values, adjusted=[False, True]),
        jnp.where(tested, sign * truth, jnp.nan),
    )
    return record | {
        "wald": (free * error) @ jnp.linalg.solve(cov, free * error),
        "ratio": ratios[0, 0],
        "adjusted": ratios[0, 1],
        "wald_beta": error[0] ** 2 / fit.cov[0, 0],
        "adjusted_beta": ratios[1, 1],
        "adjusted_theta": ratios[2, 1],
    }


def _estimator(draws: Draw, model: Any) -> jp.Estimate:
    records = jax.lax.map(functools.partial(_assess, model), draws)
    return jp.Estimate(jnp.zeros(1), extras={k: v.ravel() * 1.0 for k, v in records.items()})


def run(cases: Sequence[Case], reps: int, *, model: Any, **options: Any) -> pd.DataFrame:
    """Apply a `SingleIndex` model to each case, and return a row for every replication.

    The cases share one compiled program. The columns are the coefficients, signed to agree with
    the truth, `converged`, `amse`, and whether each kind of 95% region or interval covered.
    `options` go to `monte_carlo`.
    """
    study = jp.monte_carlo(
        functools.partial(simulate, cases=tuple(cases)),
        {"single_index": functools.partial(_estimator, model=model)},
        reps=reps,
        **options,
    )
    wide = study.extras().filter(like="[")
    stems = np.array([str(name).split("[")[0] for name in wide.columns])
    values = {
        stem: wide.loc[:, stems == stem].to_numpy(float).reshape(len(wide) * len(cases), -1)
        for stem in dict.fromkeys(stems)
    }
    params, names = values.pop("params"), ["design", "errors", "N"]
    labels = [f"β{j + 1}" for j in range(params.shape[1] - model.index)]
    labels = (["β"] if len(labels) == 1 else labels) + [f"θ{j + 1}" for j in range(model.index)]
    index = pd.MultiIndex.from_tuples(list(cases) * len(wide), names=names)
    frame = pd.DataFrame(params, index, labels)
    frame["converged"], frame["amse"] = values.pop("converged") == 1, values.pop("amse")
    units = index.get_level_values("N").to_numpy()
    for name, statistics in values.items():
        df = 1 if "_" in name else len(labels) - 1
        frame[name] = statistics[:, 0] <= ratio_cutoff(0.95, units, name.startswith("adjusted"), df)
    return frame.sort_index(kind="stable")


def _rows(every: pd.DataFrame, case: Case, published: Sequence[float]) -> pd.DataFrame:
    """One case's published figures, and ours over the fits that converged."""
    fits = every[every.index.isin([case])]
    used = fits[fits["converged"]]
    coverage = used[["wald", "ratio", "adjusted"]].mean().set_axis(["Wald", "plain", "adjusted"])
    spread = pd.concat([used[_COLUMNS[:4]].std(), pd.Series({"AMSE": used["amse"].mean()})])
    rows = {
        "SD, published": pd.Series(published, _COLUMNS),
        "SD, ours": pd.concat([spread, coverage, pd.Series({"failed": 1 - len(used) / len(fits)})]),
        "mean, ours": used[_COLUMNS[:4]].mean(),
    }
    return pd.DataFrame(list(rows.values()), list(rows))


@strict
def replicate(
    reps: int | None = None,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Replication:
    """Tables 1-4 of the paper beside ours, with 300 replications per cell by default."""

    def fits(name: str, cases: list[Case], **model: Any) -> pd.DataFrame:
        folder = None if checkpoint is None else os.path.join(checkpoint, name)
        options = {"seed": seed, "checkpoint": folder, "progress": progress}
        return run(
            cases, 300 if reps is None else reps, model=jp.SingleIndex(3, **model), **options
        )

    within = fits("within", [case for case in PUBLISHED if case[1] != "ar1"])
    serial = fits("ar1", [case for case in PUBLISHED if case[1] == "ar1"], working="ar1")
    gee = fits("gee", [("B", "ar1", 100)], working="ar1", algorithm="gee")
    ours = pd.concat([within, serial])

    tables, last = {}, {}
    for number, (errors, label) in enumerate(_ERRORS.items(), 1):
        cases = [case for case in PUBLISHED if case[:2] == ("A", errors)]
        blocks = {case[2]: _rows(ours, case, PUBLISHED[case]) for case in cases}
        tables[f"Table {number}. Design A, {label} errors"] = pd.concat(blocks, names=["N", ""])
        case = ("B", errors, 100)
        last[label, "EL"] = _rows(ours, case, PUBLISHED[case])
        last[label, "GEE"] = _rows(gee if errors == "ar1" else ours, case, _PUBLISHED_GEE[errors])
    tables["Table 4. Design B, against GEE"] = pd.concat(last, names=["errors", "method", ""])
    return Replication(tables, _NOTES)
