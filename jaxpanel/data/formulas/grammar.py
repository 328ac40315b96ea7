"""Parsing formulas, and finding the variables that they use before anything is evaluated.

formulaic expands the operators and codes the factors (its word for the operands of a term). It is
shown neither the user's names nor the Python code, since it would confuse names that differ only
in their symbols.
"""

import ast
import builtins
import re
import unicodedata
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from jaxpanel.data.formulas import hints
from jaxpanel.data.formulas.expression import Expression
from jaxpanel.data.formulas.factors import Code
from jaxpanel.data.formulas.shifts import Shift, find_shifts
from jaxpanel.data.formulas.text import STRING, is_callers_function
from jaxpanel.data.formulas.transforms import DUMMIES, FUNCTIONS
from jaxpanel.errors import FormulaError, caller

_ROW_ORDER = {"lag", "shift", "diff", "cumsum", "pct_change"}
_QUOTED = re.compile(
    rf"`(?P<name>[^`]+)`|\bQ\(\s*(?P<q>{STRING})\s*\)|(?P<text>{STRING})|[^\W\d]\w*"
)
_MASK = re.compile(r"_quoted_\d+_")


def split_sides(formula: str) -> tuple[str, str]:
    """The two sides of `outcome ~ regressors`."""
    sides = None
    if type(formula) is str:
        hints.check_signs(_Masks().hide(formula))
        sides = re.fullmatch(r"((?:`[^`]*`|[^`~])+)~(.+)", formula, re.S)
    if sides is None or not all(side.strip() for side in sides.groups()):
        shown = repr(formula) if isinstance(formula, str) else f"a {type(formula).__name__}"
        raise FormulaError(f"The formula must be text such as 'y ~ x1 + x2', not {shown}.")
    left, right = sides[1].strip(), sides[2].strip()
    if any(token.kind is Token.Kind.OPERATOR for token in _Masks().tokens(left)[1]):
        raise FormulaError(f"The left of '~' must be one outcome. For arithmetic, write I({left}).")
    return left, right


class _Masks:
    """Plain stand-ins for quoted names and text, lags, and names that Python would respell."""

    def __init__(self) -> None:
        self.spellings: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        self.shifts: dict[str, Shift] = {}

    def hide(self, text: str) -> str:
        for place, shift in reversed(list(find_shifts(text))):
            self.columns[mask := self.add(shift.name)], self.shifts[shift.name] = shift.name, shift
            text = text[: place.start] + mask + text[place.stop :]
        return _QUOTED.sub(self._mask, text)

    def show(self, text: str) -> str:
        return _MASK.sub(lambda mask: self.spellings.get(mask[0], mask[0]), text)

    def tokens(self, text: str) -> tuple[str, list[Token]]:
        hidden = self.hide(text)
        try:
            return hidden, list(tokenize(hidden))
        except FormulaicError as error:
            raise self.unreadable(text, error) from None

    def code(self, hidden: str) -> str:
        """Python code in its standard spelling, with only the names of columns still masked."""
        code = _MASK.sub(lambda m: m[0] if m[0] in self.columns else self.show(m[0]), hidden)
        return ast.unparse(ast.parse(code.strip(), mode="eval"))

    def unreadable(self, text: str, error: Exception) -> FormulaError:
        reason = self.show(str(error).splitlines()[0])
        return FormulaError(f"Cannot read the formula {text!r}: {reason}")

    def add(self, spelling: str) -> str:
        known = [mask for mask, other in self.spellings.items() if other == spelling]
        self.spellings[mask := known[0] if known else f"_quoted_{len(self.spellings)}_"] = spelling
        return mask

    def _mask(self, match: re.Match[str]) -> str:
        if match.lastgroup is None and unicodedata.is_normalized("NFKC", match[0]):
            return match[0]
        name = ast.literal_eval(match["q"]) if match["q"] else match["name"] or match[0]
        mask = self.add(f"Q({name!r})" if match["q"] else match[0])
        if not match["text"]:
            self.columns[mask] = name
        return mask


def parse_side(text: str, available: Collection[Hashable]) -> Expression:
    """Parse one side of a formula whose data have the columns `available`."""
    masks = _Masks()
    hidden, tokens = masks.tokens(text)
    available = {*available, *masks.shifts}
    hints.check_signs(hidden)
    _check_operators([(token.kind.value, masks.show(token.token)) for token in tokens])
    codes: dict[str, str] = {}
    try:
        for token in reversed(tokens):
            if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
                continue
            label, end = masks.show(token.token), token.source_end + 1
            if token.kind is Token.Kind.PYTHON or label.startswith("Q("):
                source = masks.code(token.token)
                codes[label := masks.show(source)] = source
                end += hidden[token.source_start] == "{"
            else:
                label = masks.columns.get(token.token, label)
            hidden = f"{hidden[: token.source_start]} {masks.add(label)} {hidden[end:]}"
        formula = Formula(hidden)
    except (FormulaicError, SyntaxError) as error:
        raise masks.unreadable(text, error) from None
    if not isinstance(formula, SimpleFormula):
        raise FormulaError(f"Cannot read {text!r}: a formula has one '~' and no '|' or '[...]'.")

    def labelled(factor: Factor) -> Factor:
        return Factor(masks.show(factor.expr), eval_method=factor.eval_method)

    formula = SimpleFormula([Term(map(labelled, term.factors)) for term in formula])
    expression = Expression(formula, [tuple(f.expr for f in term.factors) for term in formula])
    factors = (f for term in formula for f in term.factors)
    for label in dict.fromkeys(f.expr for f in factors if f.eval_method.value == "lookup"):
        names = [label]
        if label in codes:
            code = _scan(label, codes[label], masks, available, expression)
            expression.codes[label], names = code, list(dict.fromkeys(code.columns.values()))
        for name in names:
            if name not in available:
                raise hints.unknown_column(name, available)
            expression.columns.setdefault(name, []).append(label)
    expression.shifts.update({n: s for n, s in masks.shifts.items() if n in expression.columns})
    return expression


def _check_operators(tokens: list[tuple[str, str]]) -> None:
    if any(token == "." for _, token in tokens):
        raise FormulaError(
            "A formula takes no '.'. List the regressors, as ' + '.join(names) does."
        )
    for j, (kind, token) in enumerate(tokens):
        if kind != "operator":
            continue
        if "|" in token:
            raise FormulaError(
                "This formula takes no '|' here. jp.logit and its like absorb the effects after "
                "one '|' at the end, and take random ones as (1 + x | id). Elsewhere, pass "
                "entity=... for a random effect."
            )
        if token in (":", "*") and 0 < j < len(tokens) - 1 and tokens[j - 1] == tokens[j + 1]:
            name = tokens[j - 1][1]
            raise FormulaError(
                f"In a formula {name}{token}{name} means {name} itself. Write I({name}**2)."
            )
        if token.startswith(("^", "**")) and 0 < j < len(tokens) - 1:
            base = tokens[j - 1]
            if j >= 3 and (tokens[j - 3][1], base[1]) == ("(", ")"):
                base = tokens[j - 2]
            if base[0] in ("name", "python"):
                power = tokens[j + 1][1]
                raise FormulaError(
                    f"In a formula {base[1]}{token}{power} means {base[1]} itself. For the power, "
                    f"write I({base[1]}**{power})."
                )


def _scan(
    label: str,
    source: str,
    masks: _Masks,
    available: Collection[Hashable],
    expression: Expression,
) -> Code:
    """Find what a Python factor uses; what it says about its columns goes into `expression`."""
    tree, masked = ast.parse(source, mode="eval"), masks.columns
    first = _name_dummies(tree.body, masks)
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    functions = {getattr(f, "id", getattr(f, "attr", None)) for f in called}
    sums = [(n.left, n.right) for n in nodes if isinstance(n, ast.BinOp) and type(n.op) is ast.Add]
    if any(all(isinstance(side, ast.Compare) for side in sides) for sides in sums):
        raise FormulaError(
            f"In {label}, '+' between conditions means 'or'. To count, write 1 * (...)."
        )
    if functions & _ROW_ORDER:
        raise FormulaError(f"{label} would run across units. {hints.MAKE_LAG}")
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(f"In {label}, '^' is not a power. Write {label.replace('^', '**')}.")
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    columns: dict[str, str] = {}
    context: dict[str, Any] = {}
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in local:
            continue
        name = masked.get(node.id, node.id)
        if node.id in masked or (name in available and node not in called):
            # A column may share its name with a function, as in scale(scale).
            node.id = f"_column_{node.id}"
            columns[node.id] = name
        elif name not in FUNCTIONS and not _borrow(name, context):
            if node in called:
                raise hints.unknown_function(name, FUNCTIONS)
            fields = (n.attr for n in nodes if isinstance(n, ast.Attribute) and n.value is node)
            raise hints.unknown_column(".".join([name, *fields]), available)
    for sides in ([n.left, *n.comparators] for n in nodes if isinstance(n, ast.Compare)):
        if any(isinstance(getattr(side, "value", None), str) for side in sides):
            compared = (getattr(side, "id", None) for side in sides)
            expression.labels.update(columns[name] for name in compared if name in columns)
    if sums and not any(isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert) for node in nodes):
        expression.summed.update(columns.values())
    if isinstance(tree.body, ast.Call) and getattr(tree.body.func, "id", None) == "C":
        inside = [getattr(argument, "id", None) for argument in tree.body.args[:1]]
        expression.categories[label] = [columns[name] for name in inside if name in columns]
    if isinstance(first, ast.Name) and first.id in columns:
        expression.labels.add(columns[first.id])
    on_digits = ast.Eq | ast.NotEq | ast.FloorDiv | ast.Mod
    exact = functions & {"C", DUMMIES, "isin", "astype"} or any(
        isinstance(n, on_digits) for n in nodes
    )
    return Code(label, ast.unparse(tree), columns, context, bool(exact))


def _name_dummies(call: ast.expr, masks: _Masks) -> ast.expr | None:
    """Make a call of `i` one of ours, which knows its arguments' names. Returns the first."""
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "i" or is_callers_function("i"):
        return None
    if not 1 <= len(call.args) <= 2 or any(word.arg != "ref" for word in call.keywords):
        raise FormulaError(
            f"Cannot read {masks.show(ast.unparse(call))}. Write i(f, ref=level), or "
            "i(f, x, ref=level) for the dummies times x."
        )
    texts = map(ast.unparse, call.args)
    names = [ast.Constant(masks.columns.get(text, masks.show(text))) for text in texts]
    call.func = ast.Name(DUMMIES, ast.Load())
    call.keywords.append(ast.keyword("names", ast.Tuple([*names], ast.Load())))
    return call.args[0]


def _borrow(name: str, context: dict[str, Any]) -> bool:
    """Take a function or a constant from the code that called jaxpanel."""
    frame, _ = caller()
    for scope in (frame.f_locals, frame.f_globals, vars(builtins)):
        if name in scope:
            value = scope[name]
            # A vector of data would not follow the rows that are dropped.
            if hasattr(value, "iloc") or (isinstance(value, np.ndarray) and value.size > 50):
                return False
            context[name] = value
            return True
    return False
