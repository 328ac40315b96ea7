"""Design matrices: built once from the sample, and again in the same way for new rows."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.expression import Expression
from jaxpanel.data.formulas.variables import Variable
from jaxpanel.errors import DataError, FormulaError, Notes, counted, listing

# formulaic is imported only for a design that is more than plain columns.
if TYPE_CHECKING:
    from formulaic import ModelSpec

    from jaxpanel.data.formulas.dummies import Dummies
    from jaxpanel.data.formulas.factors import Code

_MOST_COLUMNS = 2_000
_MOST_CELLS = 10**9


class Terms(Protocol):
    """A recipe for the columns of a design. Predictions and margins need nothing more."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def variables(self) -> Mapping[str, Variable]: ...

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The (rows, columns) design of a complete frame of the variables."""
        ...

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        """The derivative of `matrix` in one variable, with every comparison held fixed."""
        ...


@dataclasses.dataclass(frozen=True)
class FormulaTerms:
    """The columns of one side of a formula. `spec` is None if each is a column of the data."""

    names: tuple[str, ...]
    variables: dict[str, Variable]
    spec: "ModelSpec | None"
    codes: dict[str, "Code"]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        if self.spec is None:
            return _finite(_stack(self.names, self.variables, frame), self.names)
        return _finite(_encode(self.spec, self._factors(frame), len(frame))[1], self.names)

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        total, name = np.zeros((len(frame), len(self.names)), order="F"), variable.name
        if name not in self.variables:
            return total
        if self.spec is None:
            total[:, self.names.index(name)] = 1.0
            return total
        from jaxpanel.data.formulas.factors import with_numbers

        spec, factors = self.spec, self._factors(frame)
        slopes: dict[str, np.ndarray | None] = {name: np.ones((len(frame), 1))}
        for label, code in self.codes.items():
            if name in code.columns.values():
                slopes[label] = code.slopes(frame, variable, factors[label])

        def replacing(label: str, matrix: np.ndarray) -> np.ndarray:
            changed = {**factors, label: with_numbers(factors[label], matrix)}
            return _encode(spec, changed, len(frame))[1]

        # A term is a product of its factors, so the product rule replaces one at a time.
        for label, slope in slopes.items():
            terms = spec.term_indices.items()
            columns = [j for term, own in terms if label in term.factors for j in own]
            if slope is None or not columns:
                continue
            finite = np.isfinite(slope)
            part = replacing(label, np.where(finite, slope, 0.0))
            if not finite.all():
                part[replacing(label, 1.0 * ~finite) != 0] = np.nan
            total[:, columns] += part[:, columns]
        return total

    @property
    def dummies(self) -> dict[str, "Dummies"]:
        """The `i()` factors, by their labels."""
        states = ((label, own) for label, code in self.codes.items() for own in code.state.values())
        return {label: state["dummies"] for label, state in states if "dummies" in state}

    def using(self, names: Collection[str]) -> np.ndarray:
        """Which columns depend on any of these variables."""
        if self.spec is None:
            return np.array([name in names for name in self.names], bool)
        coded = (label for label, code in self.codes.items() if {*code.columns.values()} & {*names})
        labels, flags = {*names, *coded}, np.zeros(len(self.names), bool)
        for term, columns in self.spec.term_indices.items():
            flags[columns] = any(factor.expr in labels for factor in term.factors)
        return flags

    def _factors(self, frame: pd.DataFrame) -> dict[str, Any]:
        computed = {label: code.values(frame) for label, code in self.codes.items()}
        return {**_columns(self.variables, frame), **computed}


def fit_terms(
    expression: Expression, frame: pd.DataFrame, counts: np.ndarray | None, notes: Notes
) -> tuple[FormulaTerms, np.ndarray]:
    """Learn levels, knots and centres from `frame`; return the recipe and its matrix.

    `counts` are frequency weights, which the centres and knots follow.
    """
    categorical = expression.factor_columns
    variables = {name: Variable.of(frame[name], name in categorical) for name in expression.columns}
    for name, variable in variables.items():
        dated = not variable.is_number and not variable.is_factor
        if dated and name in expression.columns[name]:
            raise DataError(
                f"{name!r} holds dates or periods. Write C({name}) for a dummy for each, or "
                "convert it to a number."
            )
    codes, factors = {}, _columns(variables, frame)
    for label, code in expression.codes.items():
        codes[label], factors[label] = code.learn(frame, counts, notes)
        for name in code.columns.values() if codes[label].pooled is not None else ():
            variables[name] = dataclasses.replace(variables[name], pooled_in=label)
    _check_size(expression, factors, len(frame))
    terms = expression.terms
    if "Intercept" in variables and ("1",) in terms:
        raise FormulaError("Two columns of the design have the same name. Rename the variable.")
    numbers = [(name,) for name, variable in variables.items() if not variable.is_factor]
    if all(term == ("1",) or term in numbers for term in terms):
        # Plain columns are the common case, and copying them is several times as fast.
        names = tuple("Intercept" if term == ("1",) else term[0] for term in terms)
        direct = FormulaTerms(names, variables, None, {})
        return direct, direct.matrix(frame)
    from formulaic import ModelSpec

    blank = ModelSpec(formula=expression.formula, na_action="ignore", output="numpy")
    spec, matrix = _encode(blank, factors, len(frame))
    names = tuple(spec.column_names)
    return FormulaTerms(names, variables, spec, codes), _finite(matrix, names)


def _columns(variables: Mapping[str, Variable], frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The variables as factors, with integers as floats, since their products could overflow."""
    columns = {name: frame[name] for name in variables}
    return {name: v.astype(float) if v.dtype.kind in "iu" else v for name, v in columns.items()}


def _stack(names: Sequence[str], variables: Mapping[str, Any], frame: pd.DataFrame) -> np.ndarray:
    matrix = np.empty((len(frame), len(names)), order="F")
    for j, name in enumerate(names):
        matrix[:, j] = frame[name].to_numpy() if name in variables else 1.0
    return matrix


def _encode(
    spec: "ModelSpec", factors: Mapping[str, Any], rows: int
) -> tuple["ModelSpec", np.ndarray]:
    """Code the categories among the evaluated `factors`, and multiply out the terms."""
    from formulaic.errors import DataMismatchWarning

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=factors)
            return built.model_spec, np.asfortranarray(built, dtype=float)
        except DataMismatchWarning as warning:
            reason = str(warning).split("They are being")[0]
            raise DataError(f"A factor has a level that the fit did not see. {reason}") from None
        except Exception as error:  # a factor may be any object
            raise FormulaError(f"Cannot evaluate the formula: {error}") from error


def _finite(matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(np.einsum("ij,ij->j", matrix, matrix)))
    if len(suspects):
        j = int(suspects[0])
        bad = matrix[:, j][~(np.abs(matrix[:, j]) < 1e140)]
        raise DataError(
            f"The term {names[j]} is infinite, undefined or too large in "
            f"{counted(len(bad), 'row')} ({listing(np.unique(bad))}). Remove those rows, or "
            "change the term."
        )
    return matrix


def _check_size(expression: Expression, factors: Mapping[str, Any], rows: int) -> None:
    """Refuse a design that is too large before building it."""
    levels = {}
    for label, values in factors.items():
        if label in expression.categories or getattr(values, "dtype", np.dtype(float)).kind == "O":
            levels[label] = pd.Series(getattr(values, "__wrapped__", values)).nunique()
    sizes = {
        ":".join(own): math.prod(levels.get(label, 1) for label in own) for own in expression.terms
    }
    total = sum(sizes.values())
    if total > _MOST_COLUMNS or total * rows > _MOST_CELLS:
        largest = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The term {largest} has {sizes[largest]:,} levels, which makes the model too large "
            f"to hold ({total:,} columns by {rows:,} rows). If it identifies units, absorb it "
            "after '|' or pass it as entity=... with effects='fixed'; otherwise merge levels, or "
            "convert it to a number."
        )
