"""Reading a formula. A plain sum of columns is read here, since formulaic is slow to import."""

import re
from collections.abc import Collection, Hashable

from jaxpanel.data.formulas.expression import Expression

_NAME = r"[A-Za-z]\w*"
_SUM = rf"{_NAME}(?: *\+ *{_NAME})*"


def split_formula(formula: str) -> tuple[str, str]:
    """The two sides of `outcome ~ regressors`."""
    plain = type(formula) is str and re.fullmatch(rf" *({_NAME}) *~ *({_SUM}) *", formula, re.ASCII)
    if plain:
        return plain[1], plain[2]
    from jaxpanel.data.formulas import grammar

    return grammar.split_sides(formula)


def parse(text: str, available: Collection[Hashable]) -> Expression:
    """Parse one side of a formula whose data have the columns `available`."""
    if plain := re.fullmatch(rf"(0 \+ )?({_SUM})", text, re.ASCII):
        columns = {name: [name] for name in re.findall(_NAME, plain[2])}
        if all(name in available for name in columns):
            intercept = [] if plain[1] else [("1",)]
            return Expression(text, [*intercept, *((name,) for name in columns)], columns)
    from jaxpanel.data.formulas import grammar

    return grammar.parse_side(text, available)


def as_term(text: str, columns: Collection[Hashable]) -> str:
    """An option that names one of the `columns` or spells a term, as a formula would write it."""
    return f"`{text}`" if text in columns else text
