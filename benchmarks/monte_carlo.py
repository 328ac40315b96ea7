"""A study of the random-effects logit against loops over glmm and glmer."""

import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from harness import Timing, agree, in_new_process, report, run_r

REPS, UNITS, PERIODS, NODES = 4000, 200, 5, 11
COEFFICIENTS = {"Intercept": 0.2, "x1": 1.0, "x2": -0.5}
FORMULA = "y ~ x1 + x2 + (1 | unit)"
#: A loop's time is proportional to its length, so the peers fit this many samples and are scaled.
GLMM_REPS, GLMER_REPS = 600, 10
WORK = f"{REPS:,} random-effects logits, {UNITS} x {PERIODS} x 3, compiling included"

Sample = dict[str, np.ndarray]


def run_study(reps: int, units: int = UNITS) -> tuple[Any, float]:
    """The study and its seconds, with no compilation cache. The peers' processes need no JAX."""
    import jax

    import jaxpanel as jp

    jax.config.update("jax_enable_compilation_cache", False)
    start = time.perf_counter()
    family = jp.families.Logit()
    simulate = jp.simulators.panel(family, COEFFICIENTS, N=units, T=PERIODS, sigma_u=1.0)
    model = jp.RandomEffects(family, nodes=NODES)
    study = jp.monte_carlo(simulate, model.estimate, simulate.truth, reps=reps, progress=False)
    study.summary()
    return study, time.perf_counter() - start


def time_study() -> None:
    """Runs in a new process. Prints the results, and some samples for the peers."""
    study, seconds = run_study(REPS)
    summary = study.summary()
    panels = [study.replay(rep).data for rep in range(GLMM_REPS)]
    columns = [np.c_[np.ravel(p.y), np.reshape(p.X, (-1, 3))[:, 1:]].T for p in panels]
    raw = study.tidy().query(f"rep < {GLMM_REPS} and parameter != 'sigma_u'")
    measured = {
        "seconds": seconds,
        "coverage": summary["coverage"].tolist(),
        "failed": int(summary["failed"].max()),
        "estimates": raw["estimate"].to_numpy().reshape(-1, GLMM_REPS).T.tolist(),
        "std_errors": raw["std_error"].to_numpy().reshape(-1, GLMM_REPS).T.tolist(),
        "samples": np.array(columns).tolist(),
    }
    print(json.dumps(measured))


def fit_glmm(samples: list[Sample]) -> list[np.ndarray]:
    import glmm

    return [glmm.fit(sample, FORMULA, "binomial", nagq=NODES).beta for sample in samples]


def time_glmm(samples: list[Sample], processes: int) -> tuple[Any, float]:
    """The estimates, and the seconds for `REPS` fits. Start-up and simulation are left out."""
    shares = [samples[j : j + 25] for j in range(0, len(samples), 25)]
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(fit_glmm, shares[: 2 * processes]))
        start = time.perf_counter()
        estimates = np.concatenate(list(pool.map(fit_glmm, shares)))
        return estimates, (time.perf_counter() - start) * REPS / len(samples)


def time_glmer(samples: list[Sample]) -> Any:
    data = pd.concat(pd.DataFrame(sample).assign(rep=j) for j, sample in enumerate(samples))
    code = f"""
        fit <- function(s) unname(fixef(glmer({FORMULA}, s, binomial, nAGQ = {NODES})))
        samples <- split(d, d$rep); fit(samples[[1]])
        seconds <- system.time(estimates <- t(sapply(samples, fit)))[["elapsed"]]
        list(estimates = unname(estimates), seconds = seconds * {REPS / len(samples)})
    """
    return run_r(["lme4"], code, data)


def main() -> None:
    study = in_new_process("import monte_carlo; monte_carlo.time_study()")
    low, high = min(study["coverage"]), max(study["coverage"])
    print(f"Coverage from {low:.3f} to {high:.3f}; {study['failed']} of {REPS:,} fits failed")
    if study["failed"] or not 0.93 <= low <= high <= 0.97:
        raise SystemExit("Coverage must be within 0.93 to 0.97, and no fit may fail.")

    stored = in_new_process(f"import monte_carlo; print(monte_carlo.run_study({REPS})[1])")
    ours = Timing(None, study["seconds"], study["seconds"])
    unit = np.repeat(np.arange(UNITS), PERIODS).astype(str)
    samples = [
        {"y": y, "x1": x1, "x2": x2, "unit": unit} for y, x1, x2 in np.array(study["samples"])
    ]

    def gap(theirs: Any) -> float:
        return agree(study["estimates"][: len(theirs)], theirs, study["std_errors"][: len(theirs)])

    for peer, processes, target in [("a loop over glmm", 1, 12), ("glmm on two processes", 2, 0)]:
        estimates, seconds = time_glmm(samples, processes)
        report(WORK, ours, peer, seconds, gap(estimates), target)
        if processes == 1:
            print(f"  stored, in a later process: {stored:.3g} s; ratio {seconds / stored:.1f}")
    if (glmer := time_glmer(samples[:GLMER_REPS])) is not None:
        report(WORK, ours, "a loop over glmer", glmer["seconds"], gap(glmer["estimates"]))
    print(f"  glmm was timed on {GLMM_REPS} of the samples and glmer on {GLMER_REPS}, then scaled")


if __name__ == "__main__":
    main()
