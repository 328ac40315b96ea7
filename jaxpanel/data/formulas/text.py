"""Reading the text of a formula around its quotes and brackets."""

import re
from collections.abc import Iterator

from jaxpanel.errors import caller

#: The pattern of a Python string in single or double quotes.
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTED = re.compile(rf"`[^`]*`|{STRING}")


def blank_quotes(text: str) -> str:
    """`text` with each quoted part replaced by as many underscores."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outer_signs(text: str, signs: str) -> Iterator[int]:
    """The positions of those `signs` that belong to the formula, not to quotes or Python code."""
    bare, depth = blank_quotes(text), 0
    for j, sign in enumerate(bare):
        indexing = sign == "[" and re.search(r"[\w)]$", bare[:j]) is not None
        if sign in "({" or (sign == "[" and (depth or indexing)):
            depth += 1
        elif sign in ")}]" and depth:
            depth -= 1
        elif sign in signs and not depth:
            yield j


def split_outside(text: str, sign: str) -> list[str]:
    """The parts of `text` between its `outer_signs`."""
    cuts = list(outer_signs(text, sign))
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def is_callers_function(name: str) -> bool:
    """Whether the code that called jaxpanel has a function of this name."""
    frame, _ = caller()
    return callable(frame.f_locals.get(name, frame.f_globals.get(name)))
