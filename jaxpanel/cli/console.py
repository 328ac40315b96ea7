"""Writing to a console that may not be able to show every name."""

import re
import sys
from typing import TextIO

from jaxpanel.cli.flags import KEYWORDS, flag

# A label in a file must not be able to move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_KEYWORD = re.compile(
    r"\w\([^()]*\)"  # a call, such as bs(x, degree=3), is part of a formula
    r"|(?<=raise )(?P<bare>max_iterations)"
    rf"|(?<![\w'-])(?P<name>{'|'.join(KEYWORDS)}|at|by|step|level|checkpoint|effect|kind)="
    r"(?:'(?P<text>[^']*)'|(?P<other>-?\w+(?:\.\d+)?)|\.\.\.)?"
)


def write(text: str, exact: bool = False) -> None:
    """Write to standard output; if it must be `exact` and goes to a file or a pipe, in UTF-8."""
    if exact and hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
    else:
        _show(text, sys.stdout)


def complain(message: str) -> None:
    """Write one line to standard error."""
    _show(f"jaxpanel: {' '.join(message.split())}\n", sys.stderr)


def with_flags(message: str) -> str:
    """A message from the library, with its keywords written as flags."""

    def rewrite(match: re.Match[str]) -> str:
        name, value = match["name"] or match["bare"], match["text"] or match["other"]
        if name is None:
            return match[0]
        name = f"margins_{name}" if name in ("effect", "kind") else name
        if value in (None, "True", "False"):
            return flag(f"no_{name}" if value == "False" else name)
        return f"{flag(name)} {value}"

    # An ellipsis that ends the message is its full stop too.
    return _KEYWORD.sub(rewrite, message + "." * message.endswith("=..."))


def _show(text: str, stream: TextIO | None) -> None:
    if stream is not None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
