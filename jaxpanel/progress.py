"""Progress bars. By default they appear on a terminal or in a notebook, and not in logs."""

import sys
from typing import Any


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


def progress_bar(shown: bool | None, **options: Any) -> Any:
    """A tqdm bar that is erased when it ends. With `shown=None`, `is_watched` decides."""
    from tqdm import tqdm

    return tqdm(leave=False, disable=not (is_watched() if shown is None else shown), **options)
