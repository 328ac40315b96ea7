"""Designs in which some coefficients are B-spline curves in an index variable."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.columns import adds_rank
from jaxpanel.data.design import REGRESSORS, Design
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.formulas.variables import Variable, merged
from jaxpanel.data.mundlak import WithMeans
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, listing
from jaxpanel.numerics.splines import piecewise_slopes, spline_basis

#: The parts of a sample that hold the index, and the columns whose coefficients vary with it.
INDEX, VARYING = "index", "varying"
# A value this share of the range beyond a bound is the bound, but for rounding.
_SLACK = 1e-5


class Spline(NamedTuple):
    """A B-spline basis. Without knots, degree 0 is a constant and degree 1 a line."""

    degree: int
    interior: tuple[float, ...]
    bounds: tuple[float, float]

    @property
    def size(self) -> int:
        return len(self.interior) + self.degree + 1

    def basis(self, u: np.ndarray) -> np.ndarray:
        low, high = self.bounds
        return spline_basis(u, np.array([low, *self.interior, high]), self.degree)

    def slopes(self, u: np.ndarray) -> np.ndarray:
        if not self.degree:
            return 0 * self.basis(u)
        return piecewise_slopes(self.basis, u, [*self.bounds, *self.interior], self.degree)

    def polynomial(self, degree: int) -> "Spline":
        return Spline(degree, (), self.bounds)


#: A spline for each curve, in the order of the varying columns.
Splines = Mapping[str, Spline]


@dataclasses.dataclass(frozen=True)
class CurveTerms:
    """Each `varying` column times its basis in the `index`, then `constant` less its intercept."""

    index: Terms
    varying: Terms
    constant: Terms
    splines: Splines

    @property
    def names(self) -> Sequence[str]:
        curves = [
            name if spline.size == 1 else f"{name}[{j + 1}]"
            for name, spline in self.splines.items()
            for j in range(spline.size)
        ]
        return [*curves, *self.constant.names[1:]]

    @property
    def variables(self) -> Mapping[str, Variable]:
        return merged(self.constant.variables, self.varying.variables, self.index.variables)

    @property
    def bounds(self) -> tuple[float, float]:
        return next(iter(self.splines.values())).bounds

    @property
    def width(self) -> int:
        """The number of leading columns that belong to the curves."""
        return sum(spline.size for spline in self.splines.values())

    def columns(self, curve: str) -> slice:
        before = list(self.splines)[: list(self.splines).index(curve)]
        first = sum(self.splines[name].size for name in before)
        return slice(first, first + self.splines[curve].size)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        u = self.index.matrix(frame)[:, 0]
        self.check_inside(u)
        return self.beside(u, self.varying.matrix(frame), self.constant.matrix(frame)[:, 1:])

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        u, pace = self.index.matrix(frame)[:, 0], self.index.slopes(frame, variable)
        rest = self.constant.slopes(frame, variable)[:, 1:]
        slopes = self.beside(u, self.varying.slopes(frame, variable), rest)
        if pace.any():
            for curve, column in zip(self.splines, self.varying.matrix(frame).T, strict=True):
                along = self.splines[curve].slopes(u)
                slopes[:, self.columns(curve)] += column[:, None] * pace * along
        return slopes

    def beside(self, u: np.ndarray, varying: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The curves' columns, then `rest`."""
        bases = {spline: spline.basis(u).T for spline in set(self.splines.values())}
        pairs = zip(varying.T, self.splines.values(), strict=True)
        return np.vstack([*(column * bases[spline] for column, spline in pairs), rest.T]).T

    def check_inside(self, u: np.ndarray) -> None:
        low, high = self.bounds
        slack = _SLACK * (high - low)
        if len(outside := u[(u < low - slack) | (u > high + slack)]):
            raise DataError(
                f"The curves are defined for {self.index.names[0]} from {low:g} to {high:g}, not "
                f"at {listing(np.unique(outside))}. Stay in that range, or fit with wider bounds=."
            )


def with_constant_curves(sample: Sample, bounds: tuple[float, float]) -> Sample:
    """The sample with `CurveTerms` for its regressors, every curve as yet a constant."""
    parts, matrices = sample.terms, sample.matrices
    splines = dict.fromkeys(parts[VARYING].names, Spline(0, (), bounds))
    terms = CurveTerms(parts[INDEX], parts[VARYING], parts[REGRESSORS], splines)
    terms.check_inside(matrices[INDEX][:, 0])
    X = terms.beside(matrices[INDEX][:, 0], matrices[VARYING], matrices[REGRESSORS][:, 1:])
    return sample.with_part(REGRESSORS, terms, X)


def curve_terms(design: Design) -> CurveTerms:
    terms = design.terms.terms if isinstance(design.terms, WithMeans) else design.terms
    assert isinstance(terms, CurveTerms)
    return terms


def with_splines(design: Design, splines: Splines) -> Design:
    """The design with other curves, on the same rows.

    A slope that was dropped stays so. Any column that earlier ones now span is not kept either.
    """
    sample, old = design.sample, curve_terms(design)
    new = dataclasses.replace(old, splines=dict(splines))
    X = new.beside(sample.matrices[INDEX][:, 0], sample.matrices[VARYING], design.X[:, old.width :])
    terms: Terms = new
    if isinstance(design.terms, WithMeans):
        terms = dataclasses.replace(design.terms, terms=new)
    kept = np.concatenate([np.ones(new.width, bool), design.kept[old.width :]])
    kept[kept] = adds_rank(X.T[kept] if design.used.all() else X.T[kept][:, design.used])
    sample = sample.with_part(REGRESSORS, terms, X)
    moved = new.width - old.width
    predictors = [p._replace(columns=[j + moved for j in p.columns]) for p in design.predictors]
    return dataclasses.replace(design, sample=sample, kept=kept, predictors=tuple(predictors))


def unidentified(design: Design) -> list[str]:
    """The columns of curves that the design could not keep."""
    width = curve_terms(design).width
    return list(itertools.compress(design.terms.names, ~design.kept[:width]))
