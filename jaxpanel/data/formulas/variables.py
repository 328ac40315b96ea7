"""The variables behind a design: their types, and the values that they may be given."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.frame import is_long, numeric, plain
from jaxpanel.errors import DataError, FormulaError, listing


@dataclasses.dataclass(frozen=True)
class Variable:
    """A column as the estimation sample had it.

    `levels` are the values of a factor or of a two-valued number, and None for a continuous one.
    """

    name: str
    dtype: Any
    levels: tuple[Any, ...] | None
    is_factor: bool
    low: float = np.nan
    high: float = np.nan
    #: A term in which each row's value depends on the other rows, if the variable is in one.
    pooled_in: str | None = None

    @classmethod
    def of(cls, values: pd.Series, is_factor: bool) -> "Variable":
        name, dtype = values.name, values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return cls(name, dtype, tuple(dtype.categories), True)
        if is_factor or dtype.kind == "b":
            return cls(name, dtype, tuple(np.unique(values).tolist()), is_factor)
        if dtype.kind not in "iuf":
            return cls(name, dtype, None, False)
        array = values.to_numpy()
        low, high = array.min().item(), array.max().item()
        two = low < high and all(np.all((a == low) | (a == high)) for a in (array[:50], array))
        return cls(name, dtype, (low, high) if two else None, False, low, high)

    @property
    def is_number(self) -> bool:
        return self.dtype.kind in "biuf" and not self.is_factor

    def check_movable(self) -> None:
        """Refuse to evaluate the design at other values, if that would change its meaning."""
        if self.pooled_in is not None:
            raise FormulaError(
                f"The term {self.pooled_in} uses a statistic of the whole sample, which would "
                f"change with {self.name!r}. Use center() or scale(), which keep theirs, or make "
                "the column before the fit."
            )

    def read(self, values: pd.Series) -> pd.Series:
        """New values in plain form; `conform` finishes once the missing ones are gone."""
        if self.dtype.kind not in "biuf":
            return plain(values, self.is_factor)
        exact = self.dtype.kind in "iu" and is_long(codes := plain(values))
        return codes if exact else numeric(values, "The variable")

    def conform(self, values: pd.Series) -> pd.Series:
        """Complete new values in the sample's type. A level that it did not have is refused."""
        if not self.is_factor:
            flags = self.dtype.kind == "b" and values.isin([0, 1]).all()
            return values.astype(self.dtype) if flags or values.dtype.kind != "f" else values
        values = values.astype(object)
        unseen = values[~values.isin(self.levels)].unique()
        if len(unseen):
            raise DataError(
                f"{self.name!r} has the level {listing(unseen)}, which the fit did not see. "
                f"Its levels are {listing(self.levels or (), 10)}."
            )
        return values.astype(self.dtype)

    def constant(self, value: Any, rows: int) -> pd.Series:
        """A column of one value."""
        single = self.read(pd.Series([value], name=self.name))
        if single.isna().any():
            raise DataError(f"{self.name!r} cannot be set to the missing value {value!r}.")
        return pd.Series(self.conform(single).array.take(np.zeros(rows, int)), name=self.name)


def merged(*parts: Mapping[str, Variable]) -> dict[str, Variable]:
    """The variables of several parts of a model. A factor, or `pooled_in`, in any part counts."""
    variables: dict[str, Variable] = {}
    for name, variable in (item for part in parts for item in part.items()):
        both = variables.get(name, variable), variable
        pooled_in = both[0].pooled_in or both[1].pooled_in
        stricter = max(both, key=lambda each: each.is_factor)
        variables[name] = dataclasses.replace(stricter, pooled_in=pooled_in)
    return variables


def settle(values: pd.Series, is_factor: bool) -> pd.Series:
    """A complete column in the type that formulas should see."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype.kind == "b":
        return values.astype(bool)
    if values.dtype.kind not in "iuf":
        return values
    if is_long(values):
        return values.astype(np.int64 if values.max() < 2**63 else np.uint64)
    # Narrow integers overflow in arithmetic. Whole levels stay whole, for the names' sake.
    whole = is_factor and bool(np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0))
    return values.astype(np.int64 if whole else float)
