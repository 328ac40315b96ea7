"""Fits with several absorbed effects, from the data frame to clustered standard errors."""

import functools
import itertools
import json
import warnings
from typing import Any

import fereg
import numpy as np
import pandas as pd
from harness import (
    agree,
    by_fixest,
    in_new_process,
    in_turns,
    peak_gigabytes,
    report,
    timed,
    verdict,
)

import jaxpanel as jp

REGRESSORS = [f"x{j}" for j in range(5)]
JOBS, GRAVITY = "worker + firm + year", "origin^year + destination^year + origin^destination"


def with_outcomes(groups: dict[str, np.ndarray], effect: np.ndarray) -> pd.DataFrame:
    """Five regressors that are correlated with the effects, a count and a binary outcome."""
    rng, index, columns = np.random.default_rng(1), effect.copy(), {}
    for name, slope in zip(REGRESSORS, np.linspace(-0.3, 0.3, 5), strict=True):
        columns[name] = rng.normal(size=len(effect)) + effect / 4
        index += slope * columns[name]
    columns["poisson"] = rng.poisson(np.exp(index))
    columns["logit"] = (index + rng.logistic(size=len(index)) > 0).astype(int)
    return pd.DataFrame(groups | columns, copy=False)


def jobs(workers: int = 100_000, neighbours: bool = False) -> pd.DataFrame:
    """Ten years, and a firm for each 20 workers. A tenth move each year, perhaps only next door."""
    rng, count = np.random.default_rng(0), workers // 20
    firms = [rng.integers(0, count, workers)]
    for _ in range(9):
        next_door = np.clip(firms[-1] + rng.choice([-1, 1], workers), 0, count - 1)
        new = next_door if neighbours else rng.integers(0, count, workers)
        firms.append(np.where(rng.random(workers) < 0.1, new, firms[-1]))
    worker, year = np.divmod(np.arange(10 * workers), 10)
    groups = {"worker": worker, "firm": np.transpose(firms).ravel(), "year": year}
    return with_outcomes(groups, _effects(rng, *groups.values()))


def gravity(countries: int = 150, years: int = 20) -> pd.DataFrame:
    origin, destination, year = np.indices((countries, countries, years)).reshape(3, -1)
    levels = origin * years + year, destination * years + year, origin * countries + destination
    groups = {"origin": origin, "destination": destination, "year": year, "pair": levels[2]}
    df = with_outcomes(groups, _effects(np.random.default_rng(0), *levels))
    return df[origin != destination]


def _effects(rng: np.random.Generator, *levels: np.ndarray) -> np.ndarray:
    return sum(rng.normal(0, 0.5, own.max() + 1)[own] for own in levels)


def formula(family: str, effects: str) -> str:
    return f"{family} ~ {' + '.join(REGRESSORS)} | {effects}"


def ours(df: pd.DataFrame, family: str, effects: str, cluster: str) -> pd.DataFrame:
    fit = getattr(jp, family)(formula(family, effects), df, cluster=cluster)
    if not fit.converged:
        raise SystemExit(f"The fit of {len(df):,} rows did not converge.")
    return fit.tidy()


def by_fereg(df: pd.DataFrame, family: str, effects: str, cluster: str) -> Any:
    call = fereg.fepois if family == "poisson" else functools.partial(fereg.feglm, family=family)
    fit = call(formula(family, effects), df, vcov={"CRV1": cluster})
    return fit.coef()[REGRESSORS], fit.se()[REGRESSORS]


def race(
    work: str, df: pd.DataFrame, model: tuple[str, str, str], turns: int, target: float = 0
) -> None:
    timing, peer = in_turns(lambda: ours(df, *model), lambda: by_fereg(df, *model), turns, 1)
    estimates, errors = timing.result["estimate"], timing.result["std_error"]
    agree(errors, peer.result[1], errors, 0.05)  # fereg has a factor for the degrees of freedom
    report(work, timing, "fereg", peer.seconds, agree(estimates, peer.result[0], errors), target)
    family, effects, cluster = model
    law = "poisson" if family == "poisson" else "binomial"
    call = f"feglm({formula(family, effects)}, d, {law}, cluster = ~{cluster})"
    if found := by_fixest(call, df):
        report(work, timing, "fixest", found[0], agree(estimates, found[1], errors))


def grow() -> None:
    """Runs in a new process. Prints the seconds at each of three sizes, and the memory."""
    seconds = []
    for workers, repeats in ((10_000, 9), (100_000, 5), (1_000_000, 1)):
        fit = functools.partial(ours, jobs(workers), "poisson", JOBS, "worker")
        seconds.append(timed(fit, repeats).seconds)
    print(json.dumps([seconds, peak_gigabytes()]))


def main() -> None:
    warnings.filterwarnings("ignore", module="fereg")  # it announces what it drops
    df = jobs()
    race("Poisson, workers and firms", df, ("poisson", JOBS, "worker"), 5, target=1.2)
    race("Logit, workers and firms", df, ("logit", JOBS, "worker"), 3)
    race("Poisson, gravity", gravity(), ("poisson", GRAVITY, "pair"), 3)
    race("Poisson, moves next door", jobs(neighbours=True), ("poisson", JOBS, "worker"), 1)
    seconds, memory = in_new_process("import absorbed; absorbed.grow()")
    for rows, (tenth, whole) in zip((10**6, 10**7), itertools.pairwise(seconds), strict=True):
        growth = f"{whole / tenth:.1f} times a tenth of them{verdict(12, whole <= 12 * tenth)}"
        print(f"{rows:,} rows: {whole:.3g} s, {growth}")
    print(f"Peak memory {memory:.2f} GB{verdict(6, memory <= 6)}")


if __name__ == "__main__":
    main()
