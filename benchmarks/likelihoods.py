"""Likelihood fits beside their peers: data frame in, standard errors out."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import fereg
import glmm
import pandas as pd
import pyfixest
from harness import ROWS, Timing, agree, by_fixest, in_new_process, in_turns, report, run_r, timed
from panels import REGRESSORS, RIGHT, fit, make_frame

GLMER_LIMIT = 60


def compare(
    work: str,
    timing: Timing,
    peer: str,
    seconds: float,
    slopes: Any,
    target: float = 0,
    limit: float = 0.02,
) -> None:
    table = timing.result.loc[REGRESSORS]
    gap = agree(table["estimate"], slopes, table["std_error"], limit)
    report(work, timing, peer, seconds, gap, target)


def race(
    df: pd.DataFrame, family: str, effects: str, peer: str, call: Callable[[], Any], target: float
) -> tuple[str, Timing]:
    """Our fit against a `call` that fits the same estimator and returns its slopes."""
    work = f"{effects.capitalize()}{'-effects' * (effects != 'conditional')} {family}"
    work = work.replace("poisson", "Poisson")
    ours, theirs = in_turns(lambda: fit(df, family, effects), call, 2 if peer == "glmm" else 7)
    compare(work, ours, peer, theirs.seconds, theirs.result, target)
    stored = in_new_process(f"import panels; panels.first_call({family!r}, {effects!r})")
    print(f"  first call of a later process: {stored:.3g} s; the peer's first {theirs.first:.3g} s")
    ratios = {"first": theirs.first / stored, "warm": theirs.seconds / ours.seconds}
    ROWS.append({"work": work, "peer": peer, **ratios})
    return work, ours


def in_r(df: pd.DataFrame, package: str, call: str, slopes: str, limit: float = 120) -> Any:
    code = f"s <- system.time({{m <- {call}; vcov(m)}})[[3]]; list(s, unname(tail({slopes}, 10)))"
    return run_r([package], code, df, limit)


def by_glmm(df: pd.DataFrame, family: str) -> Any:
    law = {"family": "poisson"} if family == "poisson" else {"family": "binomial", "link": family}
    # By default glmm refits a Poisson model once per term for its likelihood-ratio tables.
    formula = f"{family} ~ {RIGHT} + (1 | id)"
    return glmm.fit(df, formula, nagq=11, anova_test="Wald", **law).beta[1:]


def absorbing(package: Any, df: pd.DataFrame, family: str) -> Any:
    """fereg and pyfixest take the same calls. The errors are of the kind that ours default to."""
    formula = f"{family} ~ {RIGHT} | id"
    if family == "poisson":
        return package.fepois(formula, df, vcov={"CRV1": "id"}).coef()[REGRESSORS]
    return package.feglm(formula, df, family=family, vcov="iid").coef()[REGRESSORS]


def random_effects(df: pd.DataFrame, family: str, target: float) -> None:
    work, timing = race(df, family, "random", "glmm", lambda: by_glmm(df, family), target)
    if family == "poisson":
        return
    model = f"{family} ~ {RIGHT} + (1 | id), d, binomial('{family}')"
    if found := in_r(df, "glmmTMB", f"glmmTMB({model})", "fixef(m)$cond"):
        # The Laplace approximation is a slightly different estimator.
        compare(work, timing, "glmmTMB (Laplace)", *found, limit=0.5)
    if found := in_r(df, "lme4", f"glmer({model}, nAGQ = 11)", "fixef(m)", GLMER_LIMIT):
        compare(work, timing, "glmer", *found)


def fixed_effects(df: pd.DataFrame, family: str, package: Any, target: float) -> None:
    call = functools.partial(absorbing, package, df, family)
    work, timing = race(df, family, "fixed", package.__name__, call, target)
    law = "poisson" if family == "poisson" else f"binomial('{family}')"
    if found := by_fixest(f"feglm({family} ~ {RIGHT} | id, d, {law})", df):
        compare(work, timing, "fixest", *found)


def conditional(df: pd.DataFrame) -> None:
    if found := in_r(df, "survival", f"clogit(logit ~ {RIGHT} + strata(id), d)", "coef(m)"):
        timing = timed(lambda: fit(df, "logit", "conditional"), 9)
        compare("Conditional logit", timing, "survival::clogit", *found, target=10)
    race(df, "poisson", "conditional", "fereg", lambda: absorbing(fereg, df, "poisson"), 0)


def main() -> None:
    warnings.filterwarnings("ignore", module="pyfixest|fereg")  # they announce what they drop
    df = make_frame()
    for family, target in (("logit", 20), ("probit", 5), ("poisson", 25)):
        random_effects(df, family, target)
    # fereg has no probit.
    for family, package, target in (
        ("poisson", fereg, 2),
        ("logit", fereg, 2),
        ("probit", pyfixest, 8),
    ):
        fixed_effects(df, family, package, target)
    conditional(df)


if __name__ == "__main__":
    main()
