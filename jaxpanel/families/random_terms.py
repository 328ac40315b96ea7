"""Which normal effects a model has: lme4's terms with a bar, and the names of their parameters."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxpanel.errors import FormulaError, OptionError, listing

if TYPE_CHECKING:
    from jaxpanel.families.base import Family

INTERCEPT = "Intercept"
_NAME = r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*"
_BAR = r"\s*\(([^()|]*)(\|\|?)([^()|]*)\)\s*"


class Bar(NamedTuple):
    """A term `(terms | factor)`. If it is written with `||`, its effects are not `correlated`."""

    terms: str
    correlated: bool
    factor: str


class OneEffect(NamedTuple):
    """An effect of each `group`. It multiplies a `column` of Z, and is added to the `target` index.

    Only effects of the same `block` are correlated.
    """

    group: str
    name: str
    target: int
    column: int
    block: int

    @property
    def label(self) -> str:
        return f"{self.group}:{self.name}" if self.group else self.name


@dataclasses.dataclass(frozen=True)
class RandomTerms:
    """The `columns` of Z, each in one of the `blocks`, that have an effect in each of `indices`.

    `factors` has the column that groups the rows, or the outer and the inner one. By default
    there is a lone intercept for each unit.
    """

    factors: tuple[str, ...] = ("",)
    columns: tuple[str, ...] = (INTERCEPT,)
    blocks: tuple[int, ...] = (0,)
    indices: tuple[str, ...] = ("",)
    #: The columns whose effects in different indices are uncorrelated too.
    apart: tuple[int, ...] = ()

    @property
    def is_nested(self) -> bool:
        return len(self.factors) > 1

    @property
    def has_slopes(self) -> bool:
        return self.columns != (INTERCEPT,)

    @property
    def is_lone_intercept(self) -> bool:
        return not (self.is_nested or self.has_slopes or any(self.indices))

    @property
    def effects(self) -> list[OneEffect]:
        if self.is_nested:
            return [OneEffect(own, INTERCEPT, 0, 0, j) for j, own in enumerate(self.factors)]
        return [
            OneEffect(
                self.factors[0],
                f"{index}:{term}" if index else term,
                j,
                k,
                self.blocks[k] + j * len(self.columns) * (k in self.apart),
            )
            for j, index in enumerate(self.indices)
            for k, term in enumerate(self.columns)
        ]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that are correlated."""
        return correlated_pairs(self.effects)

    @property
    def names(self) -> list[str]:
        """The names of the standard deviations, and then of the correlations."""
        effects, indices = self.effects, self.indices
        if self.is_nested or self.has_slopes:
            pairs = (f"corr({effects[j].label},{effects[k].name})" for j, k in self.pairs)
            return [*(f"sd({own.label})" for own in effects), *pairs]
        pairs = (f"corr({indices[j]}, {indices[k]})" for j, k in self.pairs)
        return [*(f"{index}:sigma_u" if index else "sigma_u" for index in indices), *pairs]

    def for_family(self, family: "Family") -> "RandomTerms":
        """The effects enter the first index, or every level's if the levels share regressors."""
        if not family.shares_regressors:
            return self
        if self.is_nested and family.further_indices:
            raise OptionError(
                f"A {family.name} model has several effects at each level, so it takes no nested "
                f"ones. Keep (1 | {self.factors[1]}), and pass cluster={self.factors[0]!r}."
            )
        return dataclasses.replace(self, indices=family.index_names)


def correlated_pairs(effects: Sequence[OneEffect]) -> list[tuple[int, int]]:
    pairs = itertools.combinations(range(len(effects)), 2)
    return [(j, k) for j, k in pairs if effects[j].block == effects[k].block]


def grouping_factors(bars: Sequence[Bar]) -> tuple[tuple[str, ...], bool]:
    """The one or two factors of the `bars`, and whether the text says that the first is outer."""
    written = [own for bar in bars for own in _groupings(bar.factor)]
    distinct = sorted({frozenset(own): own for own in written}.values(), key=len)
    factors = tuple(dict.fromkeys(itertools.chain(*distinct)))
    if len(distinct) > 2:
        raise FormulaError(
            f"Random effects take at most two nested levels, but the formula has "
            f"{listing(factors)}. Leave out the outermost, and cluster on it or give it dummies."
        )
    if len(factors) != len(distinct) or len(distinct[0]) > 1:
        raise FormulaError(
            f"Cannot group by the combinations of {listing(factors)}. Make them one column before "
            "the fit, or write (1 | a/b) for b nested in a."
        )
    if len(distinct) > 1 and any(bar.terms.strip() != "1" for bar in bars):
        raise FormulaError(
            "Random slopes cannot be combined with nested effects. Keep the slopes of the inner "
            "factor and cluster on the outer one, or keep the two intercepts alone."
        )
    if len(distinct) > 1 and len(written) > 2:
        raise FormulaError(f"An intercept of {listing(factors)} is written twice. Keep one.")
    return factors, len(distinct[-1]) > 1


def random_terms(
    factors: tuple[str, ...], bars: Sequence[Bar], columns: Sequence[Sequence[str]]
) -> RandomTerms:
    """The effects of these `bars`, given the names of each one's `columns`."""
    if len(factors) > 1:
        return RandomTerms(factors)
    names = tuple(itertools.chain(*columns))
    if not all(columns):
        raise FormulaError(f"A term for {factors[0]} has no effect. Write (1 | {factors[0]}).")
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise FormulaError(
            f"{listing(repeated)} has two effects for {factors[0]}. Keep one; a term has an "
            f"intercept unless it starts with 0, as in (0 + x | {factors[0]})."
        )
    keys = [
        (j, 0 if bar.correlated else k)
        for j, (bar, own) in enumerate(zip(bars, columns, strict=True))
        for k in range(len(own))
    ]
    apart = tuple(k for k, (j, _) in enumerate(keys) if not bars[j].correlated)
    return RandomTerms(factors, names, tuple(map(keys.index, keys)), apart=apart)


def read_random(text: Any, family: "Family") -> RandomTerms:
    """The `random=` of an array model or a simulator, whose terms are sums of plain names."""
    if text is None:
        return RandomTerms().for_family(family)
    if not isinstance(text, str) or not re.fullmatch(rf"{_BAR}(\+{_BAR})*", text):
        raise OptionError(
            "random must be text such as '(1 + x | id)', '(1 + x || id)' or "
            f"'(1 | school/class)'; got {text!r}."
        )
    bars = [Bar(terms, sign == "|", factor) for terms, sign, factor in re.findall(_BAR, text)]
    factors, _ = grouping_factors(bars)
    return random_terms(factors, bars, [_plain_columns(bar) for bar in bars]).for_family(family)


def _plain_columns(bar: Bar) -> list[str]:
    words = [word.strip() for word in bar.terms.split("+")]
    if not all(re.fullmatch(rf"0|1|{_NAME}", word) for word in words):
        raise OptionError(f"On arrays a random term is a sum of names, not {bar.terms!r}.")
    names = (word.strip("`") for word in words if word not in ("0", "1"))
    return [*[INTERCEPT] * ("0" not in words), *names]


def _groupings(text: str) -> list[tuple[str, ...]]:
    """The columns of each grouping: a/b stands for a and a:b."""
    if not re.fullmatch(rf"{_NAME}(?:[/:]{_NAME})*", text):
        raise FormulaError(
            f"Cannot read the grouping {text.strip()!r}. After the bar write a column, or a/b for "
            "b nested in a. Make any other column before the fit."
        )
    found = list(re.finditer(rf"{_NAME}([/:]?)", text))
    names = [match[1] or match[2] for match in found]
    return [tuple(dict.fromkeys(names[: j + 1])) for j, m in enumerate(found) if m[3] != ":"]
