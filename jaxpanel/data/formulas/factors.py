"""The Python code in a formula: what it learns from the sample, its values and its derivatives."""

import contextlib
import dataclasses
import importlib
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_eval

from jaxpanel.data.formulas.differences import checked_slopes
from jaxpanel.data.formulas.dual import Dual
from jaxpanel.data.formulas.transforms import FUNCTIONS, as_matrix
from jaxpanel.data.formulas.variables import Variable
from jaxpanel.errors import FormulaError, Notes

_PROBE_ROWS = 20
_MOST_COPIES = 2_000_000


class _Module(NamedTuple):
    """A module by its name, since modules cannot be pickled."""

    name: str


@dataclasses.dataclass(frozen=True)
class Code:
    """A factor such as `np.log(x)`.

    `columns` maps the names in `source` to columns of the data, and `context` holds the caller's
    own functions and constants. If it is `exact`, it tells long integers apart digit by digit.
    """

    label: str
    source: str
    columns: dict[str, str]
    context: dict[str, Any]
    exact: bool
    #: The centres and knots that its transforms learnt.
    state: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: Its values in the sample, kept if each row's depends on the other rows.
    pooled: Any = None

    def learn(
        self, frame: pd.DataFrame, counts: np.ndarray | None, notes: Notes
    ) -> tuple[Self, Any]:
        """The factor as fitted to rows that each stand for `counts` rows, and its values there."""
        context = {
            name: _Module(value.__name__) if isinstance(value, types.ModuleType) else value
            for name, value in self.context.items()
        }
        code = dataclasses.replace(self, context=context, state={})
        values = code.values(frame)
        pools = code._pools(frame, values)
        if counts is not None and (pools or code.state):
            if counts.sum() > max(_MOST_COPIES, len(counts)):
                counts = np.maximum(np.rint(counts * _MOST_COPIES / counts.sum()), 1)
                notes.append(
                    f"The weights are so large that {self.label} follows them only roughly."
                )
            counts, code = counts.astype(int), dataclasses.replace(code, state={})
            copies = frame[list(dict.fromkeys(self.columns.values()))]
            copies = copies.take(np.repeat(np.arange(len(frame)), counts)).reset_index(drop=True)
            values = _take(code.values(copies), np.cumsum(counts) - 1)
        return dataclasses.replace(code, pooled=values if pools else None), values

    def values(self, frame: pd.DataFrame) -> Any:
        """Its values in `frame`. If it is `pooled`, that must hold the rows of the sample."""
        if self.pooled is not None:
            return self.pooled
        try:
            return self._run(frame, {})
        except Exception as error:  # a formula runs arbitrary code
            reason = f"{type(error).__name__}: {error}".replace("_column_", "")
            raise FormulaError(f"Cannot evaluate the formula's {self.label}. {reason}") from error

    def slopes(self, frame: pd.DataFrame, variable: Variable, values: Any) -> np.ndarray | None:
        """The derivatives of `values` in `variable`; None for categories, flags and counts."""
        if not _is_continuous(values):
            return None
        x = frame[variable.name].to_numpy(float)
        with contextlib.suppress(Exception):  # whatever a function does with a type that it lacks
            traced = self._run(frame, {variable.name: Dual(x, 1.0)})
            parts = traced.values() if isinstance(traced, Mapping) else [traced]
            return np.hstack(
                [as_matrix(p.slope) if isinstance(p, Dual) else 0 * as_matrix(p) for p in parts]
            )

        def moved(x: np.ndarray) -> np.ndarray:
            return as_matrix(self.values(frame.assign(**{variable.name: x})))

        with np.errstate(all="ignore"):
            return checked_slopes(moved, x, variable.low, variable.high)

    def _run(self, frame: pd.DataFrame, replaced: Mapping[str, Dual]) -> Any:
        scope = dict(FUNCTIONS)
        for name, value in self.context.items():
            scope[name] = importlib.import_module(value.name) if type(value) is _Module else value
        for alias, name in self.columns.items():
            values = frame[name]
            # Only codes are held as long integers, and arithmetic on them would overflow.
            widen = values.dtype.kind in "iu" and not self.exact
            scope[alias] = replaced.get(name, values.astype(float) if widen else values)
        with np.errstate(all="ignore"):
            return stateful_eval(self.source, scope, None, self.state, None)

    def _pools(self, frame: pd.DataFrame, values: Any) -> bool:
        """Whether some rows get other values when they are evaluated without the rest."""
        for rows in _probes(frame, set(self.columns.values())):
            try:
                if not _same(self._run(frame.take(rows), {}), _take(values, rows)):
                    return True
            except Exception:  # as when one row is cut into quartiles
                return True
        return False


def with_numbers(values: Any, matrix: np.ndarray) -> Any:
    """A numeric factor with the columns of `matrix` in place of its own."""
    if isinstance(values, Mapping | pd.DataFrame):
        return _like(values, dict(zip(values.keys(), matrix.T, strict=True)))
    return _like(values, matrix.reshape(np.shape(values)))


def _like(values: Any, content: Any) -> Any:
    metadata = getattr(values, "__formulaic_metadata__", None)
    return content if metadata is None else FactorValues(content, metadata=metadata)


def _map_columns(function: Callable[[Any], Any], values: Any) -> Any:
    if isinstance(values, Mapping):
        return {key: _map_columns(function, column) for key, column in values.items()}
    return function(getattr(values, "__wrapped__", values))


def _take(values: Any, rows: np.ndarray) -> Any:
    def take(column: Any) -> Any:
        if hasattr(column, "iloc"):
            return column.iloc[rows].reset_index(drop=True)
        return column[rows] if isinstance(column, pd.Categorical) else np.asarray(column)[rows]

    return _like(values, _map_columns(take, values))


def _is_continuous(values: Any) -> bool:
    metadata = getattr(values, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind.value == "categorical":
        return False
    if isinstance(values, Mapping | pd.DataFrame):
        return True
    return (values if hasattr(values, "dtype") else np.asarray(values)).dtype.kind == "f"


def _same(first: Any, second: Any) -> bool:
    if not _is_continuous(second):
        return np.array_equal(np.asarray(first, object), np.asarray(second, object))
    first, second = as_matrix(first), as_matrix(second)
    size = np.abs(second).max(where=np.isfinite(second), initial=0.0)
    return np.allclose(first, second, 1e-9, 1e-12 * size, equal_nan=True)


def _probes(frame: pd.DataFrame, names: set[str]) -> Iterator[np.ndarray]:
    """Small sets of rows in which any statistic of these columns is unlike the sample's."""
    yield np.array([len(frame) // 2])
    yield np.arange(len(frame))[:: -max(len(frame) // _PROBE_ROWS, 1)]
    for name in names:
        values = frame[name]
        keys = values.cat.codes if isinstance(values.dtype, pd.CategoricalDtype) else values
        if keys.dtype.kind not in "biufMm":
            continue
        ends = min(_PROBE_ROWS, len(frame))
        order = np.argpartition(keys.to_numpy(), [0, ends - 1, -ends, -1])
        yield from (order[:1], order[-1:])
        yield from (np.append(order[:ends], order[-1]), np.append(order[-ends:], order[0]))
