"""Run the Python examples of a Markdown page, and put their output under them.

What an example prints goes into the `text` block that follows it. If an image link comes next, the
example's figure is that image. The quick tests stop at a page's `<!-- slow -->` line.
"""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import jaxpanel as jp

SLOW = "<!-- slow -->"
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?"
    r"(?=(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\))?)",
    re.S | re.M,
)
_NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?|-?\d+e[-+]?\d+)")


def with_outputs(text: str, names: dict[str, Any], images: Path | None = None) -> str:
    """`text` with fresh outputs. The examples run in `names`; figures are saved under `images`."""
    names.setdefault("__name__", "__main__")

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], "<example>", "exec"), names)
        if example["image"]:
            assert plt.get_fignums(), f"No figure was drawn for {example['image']}."
            if images is not None:
                plt.savefig(images / example["image"], dpi=110)
        plt.close("all")
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")
        return f"```python\n{example['code']}```\n" + (f"\n```text\n{output}\n```\n" * bool(output))

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 20),
        # A summary repeats each warning as a note.
        warnings.catch_warnings(action="ignore", category=jp.JaxpanelWarning),
    ):
        return _EXAMPLE.sub(run, text)


def changed_lines(shown: str, fresh: str) -> list[tuple[str, str]]:
    """The lines that differ by more than another processor's rounding could explain."""
    old, new = shown.splitlines(), fresh.splitlines()
    pairs = zip([*old, "(end)"], [*new, "(end)"], strict=False)
    return [(first, second) for first, second in pairs if not _is_same(first, second)]


def _is_same(first: str, second: str) -> bool:
    old, new = _NUMBER.split(first), _NUMBER.split(second)
    if [part.split() for part in old[::2]] != [part.split() for part in new[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) <= max(1.01 * _last_place(a), 1e-9)
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def _last_place(number: str) -> float:
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
