"""Finding columns in the caller's data, and bringing them to plain types."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.spelled_times import in_time_order
from jaxpanel.data.wide import wide_hint
from jaxpanel.errors import DataError, Notes, OptionError, listing, suggestion

# Stata writes "." for a missing number, ".a" to ".z" for coded ones, and "" for missing text.
_BLANK = r"(\.[a-z]?)?"
# These mark a missing value only among numbers: as a label, "NA" may be North America.
_NOT_A_NUMBER = r"(?i)n/?a|nan|null|none|#n/a|<na>"
_EXACT = 2**53
_NUMBER_LIKE = r"[-+(]?[$€£¥]?\s?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%€)]?"


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or Polars frame, an Arrow table or a mapping of arrays."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if not isinstance(data, Mapping) and not getattr(getattr(data, "dtype", None), "names", None):
        raise DataError(
            f"data must be a data frame or a dict of arrays, not {type(data).__name__}. "
            "The formula comes first, then the data."
        )
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _vector(values) for name, values in data.items()})
        return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The columns must be vectors of one length: {error}") from None


def _vector(values: Any) -> Any:
    keep = isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list)
    return values if keep else [values] if np.ndim(values) == 0 else np.asarray(values)


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """The columns and the named index levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """A column or index level, on a fresh index so that rows are matched by position."""
    if not isinstance(name, str | numbers.Integral):
        raise OptionError(
            f"{role} must be the name of a column, not a {type(name).__name__}. "
            "Put the values in the data and pass their name."
        )
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        return values.reset_index(drop=True)
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    hint = wide_hint(str(name), frame.columns) or suggestion(name, column_names(frame))
    hint = hint or f" They have {listing(frame.columns, 10)}."
    raise DataError(f"{role} names {name!r}, which is not in the data.{hint}")


def identifiers(values: pd.Series) -> pd.Series:
    """A column that names groups. Stacked files may spell one name as 7, "7" and "7 "."""
    values = _without_blanks(values)
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    distinct = values.dropna().unique()
    spelled = {name: str(name).strip() for name in distinct}
    if len(set(spelled.values())) == len(distinct):
        return values
    return values.astype(object).map(spelled)


def _without_blanks(values: pd.Series) -> pd.Series:
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    distinct = values.dropna().unique()
    text = pd.Series([value for value in distinct if isinstance(value, str)], dtype=object)
    blank = text[text.str.strip().str.fullmatch(_BLANK).astype(bool)]
    return values.mask(values.isin(blank)) if len(blank) else values


def plain(values: pd.Series, factor: bool = False) -> pd.Series:
    """A variable as numbers, booleans or a categorical. `factor` lets any text through."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _without_blanks(values)
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            return values
        if not is_long(values):
            return values.astype("boolean") if dtype.kind == "b" else _floats(values)
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return values.astype("category") if factor else values
    if dtype.kind == "c":
        raise DataError(f"{values.name!r} holds complex numbers. Use real ones.")
    values = _without_blanks(values.astype(object))
    held = pd.api.types.infer_dtype(values.dropna())
    if held == "boolean":
        return values.astype("boolean")
    if held == "integer" and values.dropna().abs().max() >= _EXACT:
        if values.dropna().abs().max() < 2**63:
            missing = values.isna().to_numpy()
            whole = values.mask(missing, 0).to_numpy(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, missing), name=values.name)
        if factor:
            return values.astype("category")
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return _floats(values)
    if held in ("date", "datetime") and not factor:
        return pd.to_datetime(values)
    text = values.dropna().astype(str).str.strip().reindex(values.index)
    parsed = None if factor else _numbers_in(text)
    parsed = in_time_order(text) if parsed is None else parsed
    return text.astype("category") if parsed is None else parsed


def is_long(values: pd.Series) -> bool:
    """Whether a column holds integers that floats would round, as they would long codes."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8 or not values.count():
        return False
    return max(-int(values.min()), int(values.max())) >= _EXACT


def caution_rounded(values: pd.Series, notes: Notes) -> None:
    """Caution if codes are held as floats that cannot tell neighbouring ones apart."""
    if values.dtype.kind == "f" and values.count():
        single = values.dtype.itemsize == 4
        if values.abs().max() >= (2**24 if single else _EXACT):
            notes.caution(
                f"{values.name!r} holds codes as floats, which keep only {7 if single else 15} "
                "digits, so different codes may have merged. Store them as integers or text."
            )


def _floats(values: pd.Series) -> pd.Series:
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), name=values.name)


def _numbers_in(text: pd.Series) -> pd.Series | None:
    """The numbers that a text column spells, or None if it holds labels."""
    codes, distinct = pd.factorize(text)
    distinct = pd.Series(distinct, dtype=object)
    parsed = pd.to_numeric(distinct, errors="coerce")
    given = ~distinct.str.fullmatch(_NOT_A_NUMBER).astype(bool)
    stray = distinct[parsed.isna() & given]
    if stray.empty:
        return pd.Series(np.append(parsed.to_numpy(float), np.nan)[codes], name=text.name)
    number_like = parsed.notna() | distinct.str.fullmatch(_NUMBER_LIKE).astype(bool)
    if number_like[given].mean() > 0.5:
        raise DataError(
            f"{text.name!r} holds numbers as text, but {listing(stray)} cannot be read. Correct "
            f"these values or make them missing; if they are categories, write C({text.name})."
        )
    return None


def numeric(values: pd.Series, role: str) -> pd.Series:
    """A column that must hold numbers, as floats."""
    values = plain(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values.astype(object))
    if values.dtype.kind not in "biuf":
        raise DataError(
            f"{role} {values.name!r} must be numeric, but holds "
            f"{listing(values.dropna().unique())}."
        )
    return _floats(values)


def positions_in(known: pd.Index, names: pd.Series) -> np.ndarray:
    """Where each of `names` is among the `known` identifiers, or −1. "7" finds 7."""
    found = known.get_indexer(names)
    if np.any(found < 0):
        spelled = known.astype(str).str.strip().get_indexer(names.astype(str).str.strip())
        found = np.where(found < 0, spelled, found)
    return found


def codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Group numbers from zero, in the order of the labels, and the labels."""
    numbered, distinct = pd.factorize(values, sort=True)
    return numbered, pd.Index(np.asarray(distinct), name=values.name)


def combined(*numbered: np.ndarray) -> np.ndarray:
    """Numbers from zero for the combinations of group numbers that occur, in their order."""
    cells = numbered[0]
    for other in numbered[1:]:
        cells = pd.factorize(cells * (int(other.max()) + 1) + other, sort=True)[0]
    return cells
