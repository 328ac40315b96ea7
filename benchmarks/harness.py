"""Timing, memory and reporting, shared by the benchmarks."""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

#: The like-for-like comparisons that this process has made, for the chart.
ROWS: list[dict[str, Any]] = []


class Timing(NamedTuple):
    """The first call includes compiling; `seconds` is the median of the later ones."""

    result: Any
    first: float
    seconds: float


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return Timing(result, times[0], float(np.median(times[1:] or times)))


def in_turns(
    ours: Callable[[], Any], peer: Callable[[], Any], turns: int, repeats: int = 3
) -> tuple[Timing, Timing]:
    """Time two calls in turn, so that a drift in the machine's speed hits both."""
    rounds = [(timed(ours, repeats), timed(peer, 0)) for _ in range(turns + 1)]
    first, second = (
        own[0]._replace(seconds=float(np.median([timing.seconds for timing in own[1:]])))
        for own in zip(*rounds, strict=True)
    )
    return first, second


def run_r(packages: list[str], code: str, data: pd.DataFrame, limit: float = 120) -> Any:
    """Run R `code` on the frame `d` and return its last value; None if R cannot, or is too slow."""
    if shutil.which("Rscript") is None:
        print(f"  {packages[0]}: skipped, R is not installed")
        return None
    if subprocess.run(
        ["Rscript", "-e", f"find.package('{packages[0]}')"], capture_output=True
    ).returncode:
        print(f"  {packages[0]}: skipped, it is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "d.csv"), index=False)
        loads = "".join(f"suppressMessages(library({name}));" for name in packages)
        script = f"{loads} d <- read.csv('d.csv'); cat(jsonlite::toJSON({{ {code} }}, "
        Path(folder, "run.R").write_text(script + "digits = NA, auto_unbox = TRUE))")
        try:
            done = subprocess.run(
                ["Rscript", "run.R"], cwd=folder, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            print(f"  {packages[0]}: stopped after {limit:.0f} s")
            return None
    if done.returncode:
        print(f"  {packages[0]}: skipped, {' '.join(done.stderr.split())[:200]}")
        return None
    return json.loads(done.stdout.splitlines()[-1])


def by_fixest(call: str, data: pd.DataFrame) -> Any:
    """The median seconds of three fixest fits on every core, and the coefficients; or None."""
    seconds = f"sapply(1:3, function(j) system.time(m <<- summary({call}))[[3]])"
    code = f"setFixest_nthreads(0); list(median({seconds}), unname(coef(m)))"
    return run_r(["fixest"], code, data)


def in_new_process(code: str) -> Any:
    """Run Python `code` in this folder, in a new process, and return the JSON it prints last."""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    # On Linux getrusage would report the parent's peak if that was higher.
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return int(text.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    scale = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale / 1e9


def agree(ours: Any, theirs: Any, std_errors: Any, limit: float = 0.02) -> float:
    """The largest gap between two answers in standard errors. Stops if it is above `limit`."""
    gap = float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs)) / np.asarray(std_errors)))
    if not gap <= limit:
        raise SystemExit(f"The answers differ by {gap:.3g} standard errors.")
    return gap


def report(
    work: str, ours: Timing, peer: str, seconds: float, gap: float, target: float = 0
) -> None:
    """Print one comparison."""
    ratio = seconds / ours.seconds
    print(
        f"{work}: {ours.seconds:.3g} s (first call {ours.first:.3g} s); {peer} {seconds:.3g} s; "
        f"ratio {ratio:.1f}{verdict(target, ratio >= target)}; answers within {gap:.1g} SE",
        flush=True,
    )


def verdict(target: float, met: bool) -> str:
    return f" (target {target:g}: {'met' if met else 'MISSED'})" if target else ""
