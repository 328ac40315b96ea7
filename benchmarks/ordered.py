"""The ordered logit beside the binary one and R's ordinal, and compile time by the levels."""

import numpy as np
import pandas as pd
from harness import in_new_process, in_turns, run_r, timed, verdict
from likelihoods import compare
from panels import REGRESSORS, RIGHT, fit, make_frame

import jaxpanel as jp

CLMM_UNITS, CLMM_LIMIT = 200, 300


def with_levels(df: pd.DataFrame, levels: int) -> pd.DataFrame:
    """The frame with an ordered outcome, whose levels are equally common."""
    rng = np.random.default_rng(1)
    latent = df[REGRESSORS] @ np.linspace(-0.3, 0.3, 10) + rng.logistic(size=len(df))
    latent += rng.normal(size=df["id"].max() + 1)[df["id"]]
    level = pd.qcut(latent, levels, labels=False)
    return df.assign(ologit=level, mlogit=level)


def compile_time(family: str, effects: str, levels: int) -> None:
    """Runs in a new process, with no store."""
    df, _ = with_levels(make_frame(1_000), levels), jp.fit
    timing = timed(lambda: fit(df, family, effects), 1)
    print(timing.first - timing.seconds)


def main() -> None:
    for levels, target in ((5, 3), (11, 0)):
        df = with_levels(make_frame(), levels)
        ordered, binary = in_turns(
            lambda df=df: fit(df, "ologit", "random"), lambda df=df: fit(df, "logit", "random"), 7
        )
        ratio = ordered.seconds / binary.seconds
        print(
            f"Random-effects ordered logit, {levels} levels: {ordered.seconds:.3g} s (first call "
            f"{ordered.first:.3g} s), {ratio:.1f} times the binary one's {binary.seconds:.3g} s"
            f"{verdict(target, ratio <= target)}"
        )
    small = with_levels(make_frame(CLMM_UNITS), 5)
    call = f"clmm(factor(ologit) ~ {RIGHT} + (1 | id), data = d, nAGQ = 11)"
    code = f"s <- system.time(m <- {call})[[3]]; list(s, unname(m$beta))"
    if found := run_r(["ordinal"], code, small, CLMM_LIMIT):
        timing = timed(lambda: fit(small, "ologit", "random"))
        compare(f"The same with {CLMM_UNITS} units", timing, "ordinal::clmm", *found)
    for family, effects in (("ologit", "random"), ("ologit", "fixed"), ("mlogit", "pooled")):
        start = "import os; os.environ['JAXPANEL_STORE'] = 'off'; import ordered"
        times = {
            levels: in_new_process(f"{start}; ordered.compile_time{family, effects, levels}")
            for levels in (3, 5, 11, 21)
        }
        shown = ", ".join(f"{seconds:.1f} s with {levels}" for levels, seconds in times.items())
        print(f"Compiling {family}, {effects}: {shown} levels", flush=True)


if __name__ == "__main__":
    main()
