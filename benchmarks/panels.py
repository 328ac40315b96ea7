"""The simulated panel that the likelihood benchmarks fit."""

import numpy as np
import pandas as pd
from harness import timed

import jaxpanel as jp

REGRESSORS = [f"x{j}" for j in range(10)]
RIGHT = " + ".join(REGRESSORS)


def make_frame(units: int = 10_000, periods: int = 10) -> pd.DataFrame:
    """Ten standard normal regressors, a standard normal effect, and an outcome for each family."""
    rng, rows = np.random.default_rng(0), units * periods
    columns = {name: rng.normal(size=rows) for name in REGRESSORS}
    index = np.repeat(rng.normal(size=units), periods)
    for slope, values in zip(np.linspace(-0.3, 0.3, 10), columns.values(), strict=True):
        index += slope * values
    outcomes = {
        "id": np.repeat(np.arange(units), periods),
        "logit": (index + rng.logistic(size=rows) > 0).astype(int),
        "probit": (index + rng.normal(size=rows) > 0).astype(int),
        "poisson": rng.poisson(np.exp(index)),
    }
    return pd.DataFrame({**columns, **outcomes}, copy=False)


def fit(df: pd.DataFrame, family: str, effects: str) -> pd.DataFrame:
    return getattr(jp, family)(f"{family} ~ {RIGHT}", df, entity="id", effects=effects).tidy()


def first_call(family: str, effects: str) -> None:
    """Runs in a new process. Imports are left out, as they are for the peers."""
    df, _ = make_frame(), jp.fit
    print(timed(lambda: fit(df, family, effects), 0).first)
