"""Run the benchmarks on whatever device JAX finds: `python benchmarks/run.py [NAME ...]`."""

import argparse
import compileall
import importlib.util
import os
import platform
import tempfile
from pathlib import Path

import harness
import jax

NAMES = [
    "likelihoods",
    "fixed_effects",
    "absorbed",
    "ordered",
    "mixed",
    "averaged",
    "varying_coefficient",
    "monte_carlo",
    "study_memory",
    "han_li",
    "iv",
    "empirical_likelihood",
    "first_fit",
    "scaling",
]


def draw(path: Path) -> None:
    """For each fit, a bar for the first call in a later process, and one for the calls after it."""
    import matplotlib.pyplot as plt

    rows = harness.ROWS[::-1]
    _, ax = plt.subplots(figsize=(8, 1.2 + 0.55 * len(rows)), layout="constrained")
    for shift, key, label in (
        (0.2, "first", "First call of a process"),
        (-0.2, "warm", "Later calls"),
    ):
        places = [j + shift for j in range(len(rows))]
        bars = ax.barh(places, [row[key] - 1 for row in rows], 0.38, left=1, label=label)
        ax.bar_label(bars, [f"{row[key]:.1f}×" for row in rows], padding=3, fontsize=8)
    ax.set_yticks(range(len(rows)), [f"{row['work']}\nagainst {row['peer']}" for row in rows])
    ax.set(xscale="log", xlim=(0.1, 50), xlabel="The peer's time over jaxpanel's")
    ax.set_xticks([0.2, 0.5, 1, 2, 5, 10, 20], ["0.2", "0.5", "1", "2", "5", "10", "20"])
    ax.axvline(1, color="black", linewidth=0.8)
    ax.legend(loc="lower right", frameon=False)
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
    parser.add_argument("--chart", type=Path, help="save the ratios as an image")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    # Some benchmarks start processes of their own, which need a share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0].device_kind
    print(
        f"Python {platform.python_version()}, jax {jax.__version__}, {device}, "
        f"{os.cpu_count()} cores"
    )
    # pip has done this for the peers. An editable install may lack bytecode, and be slow to import.
    compileall.compile_dir(Path(importlib.util.find_spec("jaxpanel").origin).parent, quiet=1)
    # The store starts empty, so that a first call includes compiling unless it says otherwise.
    with tempfile.TemporaryDirectory() as os.environ["JAXPANEL_STORE"]:
        for name in arguments.names or NAMES:
            print(f"\n{name}", flush=True)
            importlib.import_module(name).main()
    if arguments.chart:
        draw(arguments.chart)


if __name__ == "__main__":
    main()
