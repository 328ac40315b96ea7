"""The cost of correcting a fixed-effects probit, and memory with trends."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd
from harness import in_new_process, peak_gigabytes, timed
from panels import RIGHT, make_frame

import jaxpanel as jp


def fit(df: pd.DataFrame, **options: Any) -> Any:
    result = jp.probit(f"probit ~ {RIGHT}", df, entity="id", effects="fixed", **options)
    if not result.converged:
        raise SystemExit("The fit did not converge.")
    return result


def correction(df: pd.DataFrame) -> None:
    calls = (lambda: fit(df), lambda: fit(df, bias_correction="analytical"))
    corrected = timed(calls[1], 9)
    # The two are close, so they take turns: a drift in the machine's speed then hits both.
    plain, longer = np.transpose([[timed(call, 0).first for call in calls] for _ in range(25)])
    extra = np.median(longer / plain) - 1
    print(
        f"With the analytical correction: {corrected.seconds:.3g} s (compiling it "
        f"{corrected.first:.3g} s), {extra:.0%} more (target 50%: "
        f"{'met' if extra <= 0.5 else 'MISSED'})"
    )


def measure(units: int) -> None:
    df = make_frame(units)
    df["t"] = df.index % 10
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpanelWarning)  # ten periods are few for a trend
        timing = timed(lambda: fit(df, time="t", trend=True, bias_correction="analytical").nobs, 1)
    print(json.dumps([timing.seconds, peak_gigabytes()]))


def main() -> None:
    correction(make_frame())
    seconds, memory = in_new_process("import fixed_effects; fixed_effects.measure(100_000)")
    print(
        f"Corrected probit with trends, 1,000,000 rows: {seconds:.3g} s; peak {memory:.2f} GB "
        f"(target 1.5: {'met' if memory < 1.5 else 'MISSED'})"
    )


if __name__ == "__main__":
    main()
