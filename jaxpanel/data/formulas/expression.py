"""A parsed formula."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxpanel.data.formulas.shifts import Shift

if TYPE_CHECKING:
    from jaxpanel.data.formulas.factors import Code


@dataclasses.dataclass(frozen=True)
class Expression:
    """One side of a formula.

    `formula` is what formulaic takes, and `terms` lists the factors of each of its terms. `columns`
    maps each column used to the factors that use it, and `codes` has the factors that are more than
    a column. `categories` maps each `C(...)` factor to the column inside it, if it holds nothing
    else.
    """

    formula: Any
    terms: list[tuple[str, ...]]
    columns: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    codes: dict[str, "Code"] = dataclasses.field(default_factory=dict)
    categories: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    #: The columns in arithmetic, where True + True must be 2.
    summed: set[str] = dataclasses.field(default_factory=set)
    #: The columns that are compared with text, and so must stay text.
    labels: set[str] = dataclasses.field(default_factory=set)
    #: The columns that must first be made from other periods.
    shifts: dict[str, Shift] = dataclasses.field(default_factory=dict)

    @property
    def factor_columns(self) -> set[str]:
        return self.labels.union(*self.categories.values())

    def has(self, factors: Iterable[str]) -> bool:
        """Whether one of the terms is the product of these factors."""
        return set(factors) in map(set, self.terms)
