"""The wait for a first summary, beside the time that importing jax and pandas takes."""

import numpy as np
from harness import in_new_process, timed, verdict
from likelihoods import by_glmm
from panels import make_frame

PROCESS = """
import json, os, time
os.environ.update({setting})
times = [time.perf_counter()]
import jax, pandas
jax.config.update("jax_compilation_cache_dir", None)
times.append(time.perf_counter())
import jaxpanel as jp
df, formula = jp.datasets.load("wagepan"), "union ~ educ + black + hisp + exper + married"
fit = jp.logit(formula, df, entity="nr", effects="random")
str(fit.summary())
times.append(time.perf_counter())
fit.margins(), fit.predict()
times.append(time.perf_counter())
import panels
large = panels.make_frame()
times.append(time.perf_counter())
panels.fit(large, "logit", "random")
times.append(time.perf_counter())
str(jp.logit(formula + " + C(south)", df, entity="nr", effects="random").summary())
times.append(time.perf_counter())
print(json.dumps(times))
"""


def show(label: str, processes: int, setting: dict[str, str]) -> np.ndarray:
    runs = [np.diff(in_new_process(PROCESS.format(setting=setting))) for _ in range(processes)]
    imports, first, margins, _, large, coded = times = np.median(runs, axis=0)
    print(
        f"{label}: importing jax and pandas {imports:.2f} s; then the first summary {first:.2f} s, "
        f"margins and predictions {margins:.2f} s, the large logit {large:.2f} s, and the first "
        f"formula with a factor {coded:.2f} s"
    )
    return times


def main() -> None:
    show("Compiling", 1, {"JAXPANEL_STORE": "off"})
    in_new_process(PROCESS.format(setting={}))
    imports, first, _, _, large, _ = show("A later process", 5, {})
    print(
        f"First summary over the imports: {first / imports:.2f}{verdict(0.5, first <= imports / 2)}"
    )
    df = make_frame()
    ratio = timed(lambda: by_glmm(df, "logit"), 2).seconds / large
    print(f"glmm over the first large logit: {ratio:.1f}{verdict(4, ratio >= 4)}")


if __name__ == "__main__":
    main()
