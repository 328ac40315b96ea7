"""What to suggest when a formula uses Stata's or R's syntax, or signs that are not ASCII."""

import re
import unicodedata
from collections.abc import Collection, Hashable

import numpy as np

from jaxpanel.data.wide import wide_hint
from jaxpanel.errors import FormulaError, suggestion

MAKE_LAG = "Write lag(x), lead(x) or diff(x), and pass entity= and time=."
_FUNCTIONS = {
    "offset": "Pass offset= or exposure= with the name of a column.",
    "factor": "For a factor, write C(...).",
    "as": "For a factor, write C(...).",
    "relevel": "To choose the first level, write C(name, Treatment(level)).",
    "ifelse": "Write np.where(condition, if_true, if_false).",
    "cond": "Write np.where(condition, if_true, if_false).",
    "ln": "Write np.log(...).",
    "ns": "For a natural spline, write cr(...).",
    "pmin": "Write np.minimum(...).",
    "pmax": "Write np.maximum(...).",
    **dict.fromkeys(("L", "F", "D", "l", "f", "d"), MAKE_LAG),
}


def unknown_column(name: str, known: Collection[Hashable]) -> FormulaError:
    prefix, _, rest = name.rpartition(".")
    if re.fullmatch(r"(?i)([LFDS]\d*\.?)+", prefix) and rest in known:
        hint = f" Stata's operator {prefix}. would run across units. {MAKE_LAG}"
    elif re.fullmatch(r"i|i?b\w+", prefix) and rest in known:
        hint = f" For a factor, write C({rest})."
    elif prefix == "c" and rest in known:
        hint = f" A number needs no prefix: write {rest}."
    else:
        hint = _spelling_hint(name, known)
    return FormulaError(f"The formula uses {name!r}, which is not in the data.{hint}")


def _spelling_hint(name: str, known: Collection[Hashable]) -> str:
    advice = " Put a name with spaces or symbols in `backticks`"
    if longer := [other for other in known if name in re.split(r"[^\w.]+", str(other))]:
        return f"{advice}, as in `{longer[0]}`."
    return wide_hint(name, known) or suggestion(name, known) or f"{advice}."


def unknown_function(name: str, known: Collection[Hashable]) -> FormulaError:
    hint = f"Write np.{name}(...)." if hasattr(np, name) else suggestion(name, known).strip()
    hint = _FUNCTIONS.get(name, hint) or "Define it before the fit, or make the column first."
    return FormulaError(f"The formula calls {name!r}, which is not a known function. {hint}")


def check_signs(bare: str) -> None:
    """Refuse signs that only look like a formula's. `bare` has had its quoted parts removed."""
    for sign in re.findall(r"[^\w\s\x00-\x7f]", bare):
        plain = {"〜": "~", "∼": "~", "˜": "~", "−": "-", "–": "-", "×": "*"}.get(sign)
        if plain is None and unicodedata.east_asian_width(sign) == "F":
            plain = unicodedata.normalize("NFKC", sign)
        if plain is not None:
            raise FormulaError(
                f"The formula has {sign!r}, a full-width or typeset sign. Write {plain!r} in its "
                "place, or put a name that contains it in `backticks`."
            )
    if "#" in bare:
        raise FormulaError("For Stata's a#b write a:b, and for a##b write a * b.")
