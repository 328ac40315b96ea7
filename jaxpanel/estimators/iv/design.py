"""From 'y ~ x + [w ~ z]' to the exogenous, endogenous and instrument columns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.columns import note_collinear
from jaxpanel.data.design import REGRESSORS
from jaxpanel.data.formulas.expression import Expression
from jaxpanel.data.formulas.parsing import parse, split_formula
from jaxpanel.data.formulas.text import blank_quotes, outer_signs
from jaxpanel.data.frame import as_frame, column_names
from jaxpanel.data.outcome import check_varies, numeric_outcome
from jaxpanel.data.roles import Roles
from jaxpanel.data.sample import Sample, read_sample
from jaxpanel.data.used_rows import UsedRows
from jaxpanel.errors import DataError, FormulaError, Notes, counted, listing
from jaxpanel.estimators.iv.reweighting import condition
from jaxpanel.estimators.iv.stages import IVRows

_INSTRUMENTS = "instruments"
_EXAMPLE = "'y ~ x + [w ~ z1 + z2]'"


class Sides(NamedTuple):
    """The parts of the right-hand side; the last two are None without brackets."""

    exog: str
    endog: str | None = None
    instruments: str | None = None


@dataclasses.dataclass(frozen=True)
class InstrumentDesign:
    """The `arrays` of a fit, whose rows are the sample's `rows` taken in `order`.

    `columns` are the positions, in the regressors' design matrix, of the exogenous columns that
    are kept and then of the endogenous ones. `counts` says how many observations each row of
    the arrays is, which is one unless there are frequency weights.
    """

    rows: UsedRows
    arrays: IVRows
    order: np.ndarray
    columns: list[int]
    instruments: list[str]
    counts: np.ndarray

    @property
    def sample(self) -> Sample:
        return self.rows.sample

    @property
    def names(self) -> list[str]:
        return [self.sample.terms[REGRESSORS].names[j] for j in self.columns]

    @property
    def endogenous(self) -> list[str]:
        return self.names[self.arrays.exog.shape[1] :]

    @property
    def has_intercept(self) -> bool:
        """Whether the exogenous columns span a constant, as a full set of dummies does."""
        exog, mass = self.arrays.exog, self.arrays.mass
        return not _independent(np.column_stack([exog, np.ones(len(exog))]), mass, True)[-1]


def split_sides(right: str) -> Sides:
    """Take the bracket out of a right-hand side."""
    bare, marks = blank_quotes(right), list(outer_signs(right, "[]~|"))
    signs = "".join(bare[j] for j in marks)
    # Stata's "(w ~ z)" has a sign between two operands, where Python's "~" has only one.
    if not signs and not re.search(r"[\w)]\s*~", bare):
        return Sides(right)
    if signs == "[~]":
        start, tilde, end = marks
        before, after = right[:start].strip(), right[end + 1 :].strip()
        inside = right[start + 1 : tilde].strip(), right[tilde + 1 : end].strip()
        if all(inside) and before[-1:] in ("", "+") and after[:1] in ("", "+", "-"):
            return Sides(f"{before.removesuffix('+') or 1} {after}", *inside)
    raise FormulaError(
        f"Cannot read {right!r}. Add one bracket that holds all the endogenous regressors, then "
        f"'~', then the excluded instruments, as in {_EXAMPLE}."
    )


def read_design(
    formula: str,
    data: Any,
    roles: Roles,
    notes: Notes,
    *,
    frequencies: bool,
    clustered: bool,
    robust: tuple[bool, bool],
) -> InstrumentDesign:
    """Read, check and name the columns. `robust` says which of the two stages discount outliers."""
    outcome, right = split_formula(formula)
    sides, frame = split_sides(right), as_frame(data)
    # Each matrix is built whole, so that factors are coded against the exogenous terms.
    parts = {REGRESSORS: sides.exog}
    if sides.endog is not None:
        parts[REGRESSORS] += f" + ({sides.endog})"
        parts[_INSTRUMENTS] = f"{sides.exog} + ({sides.instruments})"
    available = set(column_names(frame))
    expressions = {part: parse(text, available) for part, text in parts.items()}
    exogenous = parse(sides.exog, available)
    if sides.endog is not None:
        _check_terms(parse(f"0 + {sides.endog}", available), expressions[_INSTRUMENTS], notes)
    sample = read_sample(frame, outcome, parts, roles, notes, frequencies)
    y = numeric_outcome(sample.outcome)
    rows = UsedRows.every(sample, frequencies)
    mass = sample.weights / rows.weight_scale
    _check_size(sample, y, rows.nobs)

    X, names = sample.matrices[REGRESSORS], sample.terms[REGRESSORS].names
    inside = _bracketed(sample, REGRESSORS, expressions[REGRESSORS], exogenous)
    columns = np.argsort(inside, kind="stable")
    kept = _independent(X[:, columns], mass, robust[1])
    note_collinear([names[j] for j in columns[~kept]], notes)
    columns = columns[kept]
    exog, endog = X[:, columns[~inside[columns]]], X[:, columns[inside[columns]]]
    if not len(columns):
        raise DataError("The model has no regressors. Add one, or keep the intercept.")

    instruments = X[:, :0]
    excluded: list[str] = []
    if sides.endog is not None:
        outside = _bracketed(sample, _INSTRUMENTS, expressions[_INSTRUMENTS], exogenous)
        instruments, excluded = _excluded(sample, outside, exog, mass, robust[0], notes)
        _check_order(sides, [names[j] for j in columns[inside[columns]]], excluded)
    # The random subsets of a robust fit are drawn by position, so the rows are put in an order
    # of their own. The outcome and the weights only break ties.
    order = np.arange(len(y))
    if robust[1]:
        order = np.lexsort([mass, y, *instruments.T, *endog.T, *exog.T])
    clusters, copies = None, rows.copies(np.arange(len(y)))[order]
    if clustered:
        (way,) = rows.clusters(notes).ways
        clusters, copies = way.groups[order], way.copies
    arrays = IVRows(
        y[order], exog[order], endog[order], instruments[order], mass[order], copies, clusters
    )
    counts = arrays.mass if frequencies else np.ones(len(y))
    return InstrumentDesign(rows, arrays, order, columns.tolist(), excluded, counts)


def _check_terms(endogenous: Expression, exogenous: Expression, notes: Notes) -> None:
    def variables(term: Sequence[str], expression: Expression) -> set[str]:
        return {name for name, users in expression.columns.items() if set(term) & set(users)}

    for term in endogenous.terms:
        label = ":".join(term)
        if exogenous.has(term):
            raise FormulaError(
                f"{label} is endogenous, so it cannot also be an exogenous regressor or an "
                f"instrument. Keep it in one place, as w is in {_EXAMPLE}."
            )
        for other in exogenous.terms:
            if set() < variables(term, endogenous) <= variables(other, exogenous):
                notes.caution(
                    f"{':'.join(other)} is treated as exogenous, but is a function of the "
                    f"endogenous {label}. If it is a regressor, move it into the bracket and give "
                    "it an instrument."
                )


def _check_size(sample: Sample, y: np.ndarray, nobs: int) -> None:
    width = max(matrix.shape[1] for matrix in sample.matrices.values())
    if nobs <= width:
        raise DataError(
            f"The model needs more rows than columns, but has {counted(nobs, 'row')} and "
            f"{counted(width, 'column')} of regressors or instruments. Use fewer terms."
        )
    check_varies(sample.outcome, y)


def _bracketed(sample: Sample, part: str, whole: Expression, exogenous: Expression) -> Any:
    """Which columns of a design matrix come from terms that are not `exogenous` regressors."""
    spec = getattr(sample.terms[part], "spec", None)
    if spec is None:  # each term is one column
        return np.array([not exogenous.has(term) for term in whole.terms], bool)
    inside = np.zeros(sample.matrices[part].shape[1], bool)
    for term, columns in spec.term_indices.items():
        inside[columns] = not exogenous.has(factor.expr for factor in term.factors)
    return inside


def _excluded(
    sample: Sample,
    chosen: np.ndarray,
    exog: np.ndarray,
    mass: np.ndarray,
    robust: bool,
    notes: Notes,
) -> tuple[np.ndarray, list[str]]:
    """The excluded instruments that add to the rank, and their names."""
    Z = sample.matrices[_INSTRUMENTS][:, chosen]
    names = np.array(sample.terms[_INSTRUMENTS].names, object)[chosen]
    kept = _independent(np.hstack([exog, Z]), mass, robust)[exog.shape[1] :]
    note_collinear(list(names[~kept]), notes, "the exogenous regressors and earlier instruments")
    return Z[:, kept], list(names[kept])


def _check_order(sides: Sides, endogenous: Sequence[str], excluded: Sequence[str]) -> None:
    if not endogenous:
        raise DataError(
            f"No endogenous regressor is left: {sides.endog} is collinear with the exogenous ones. "
            "Remove the terms that determine it."
        )
    if len(excluded) < len(endogenous):
        raise DataError(
            f"The model is not identified: it has {counted(len(endogenous), 'endogenous column')} "
            f"({listing(endogenous)}) but {counted(len(excluded), 'excluded instrument')} "
            f"({listing(excluded) or 'none'}). Give at least one instrument for each, apart from "
            "the exogenous regressors."
        )


def _independent(columns: np.ndarray, mass: np.ndarray, robust: bool) -> np.ndarray:
    """Which columns add to the rank, judged as the fit will judge them."""
    with np.errstate(all="ignore"):
        return condition(columns, mass, robust, columns).kept
