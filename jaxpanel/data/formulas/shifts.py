"""Finding `lag`, `lead`, `diff` and `initial` in a formula. Each call becomes a variable."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxpanel.data.formulas.text import blank_quotes, is_callers_function, split_outside
from jaxpanel.errors import FormulaError

_CALL = re.compile(r"(?<![\w.])(lag|lead|diff|initial)\s*\(")
# A function of the caller's own with one of the other names comes first.
_RESERVED = ("lag", "diff")


class Shift(NamedTuple):
    """A call as it is written, its function, the text of its argument, and how many periods."""

    name: str
    function: str
    argument: str
    periods: int


def find_shifts(text: str) -> Iterator[tuple[slice, Shift]]:
    """The outermost calls in `text`, each with its place."""
    bare, end = blank_quotes(text), 0
    for call in _CALL.finditer(bare):
        if call.start() < end or (call[1] not in _RESERVED and is_callers_function(call[1])):
            continue
        depth = 0
        for end, sign in enumerate(bare[call.end() - 1 :], call.end()):  # noqa: B007
            if not (depth := depth + (sign == "(") - (sign == ")")):
                break
        else:
            raise FormulaError(f"Cannot read the formula {text!r}: {call[0]} is never closed.")
        place = slice(call.start(), end)
        yield place, _read(text[place], call[1], split_outside(text[call.end() : end - 1], ","))


def _read(name: str, function: str, arguments: list[str]) -> Shift:
    argument, *more = arguments
    counts = function != "initial"
    if not argument or len(more) > counts or not all(re.fullmatch(r"[1-9]\d*", k) for k in more):
        form = f"{function}(x)" + f", or {function}(x, 2) for two periods" * counts
        other = " For a later period, use lead." * (function == "lag" and "-" in "".join(more))
        raise FormulaError(f"Cannot read {name}. Write {form}.{other}")
    return Shift(name, function, argument, int(more[0]) if more else 1)
