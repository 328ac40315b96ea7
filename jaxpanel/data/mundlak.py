"""Mundlak's device: the unit means of the regressors as further regressors."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.columns import adds_rank
from jaxpanel.data.formulas.terms import FormulaTerms, Terms
from jaxpanel.data.formulas.variables import Variable, merged
from jaxpanel.data.frame import positions_in
from jaxpanel.data.indices import JoinedTerms
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError
from jaxpanel.numerics.backend import group_sums


@dataclasses.dataclass(frozen=True)
class WithMeans:
    """`terms`, then the unit means of the `columns` of `source`.

    A unit of the sample keeps its own means, so margins hold them fixed; a new unit's come from
    its rows.
    """

    terms: Terms
    source: Terms
    columns: np.ndarray
    means: pd.DataFrame

    @property
    def names(self) -> Sequence[str]:
        return [*self.terms.names, *self.means.columns]

    @property
    def variables(self) -> Mapping[str, Variable]:
        return merged(self.terms.variables, self.source.variables)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        entity = frame[role_key("entity")]
        found = positions_in(self.means.index, entity)
        means = self.means.to_numpy()[found]
        if np.any(found < 0):
            own = pd.DataFrame(self.source.matrix(frame)[:, self.columns])
            means[found < 0] = own.groupby(pd.factorize(entity)[0]).transform("mean")[found < 0]
        return _beside(self.terms.matrix(frame), means)

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        return np.pad(self.terms.slopes(frame, variable), ((0, 0), (0, len(self.columns))))


def means_in(terms: Terms) -> list[str]:
    """The names of the unit means among `terms`, or among those that they add columns to."""
    if isinstance(terms, WithMeans):
        return list(terms.means.columns)
    return means_in(terms.terms) if hasattr(terms, "terms") else []


def with_means(sample: Sample, part: str, source: str) -> Sample:
    """Add to `part` the unit means of those columns of `source` that vary within units.

    A column that is made from the outcome gets none, as its mean holds the outcomes to explain.
    """
    X, values, units = sample.matrices[part], sample.matrices[source], sample.units
    count, weights = len(sample.unit_labels), sample.weights
    means = group_sums(values * weights[:, None], units, count)
    means /= group_sums(weights, units, count)[:, None]
    varies = np.abs(values - means[units]).max(axis=0) > 1e-12 * np.abs(values).max(axis=0)
    formula = sample.terms[source]
    assert isinstance(formula, FormulaTerms | JoinedTerms)
    varying = np.flatnonzero(varies & ~formula.using(sample.from_outcome))
    # The means of period dummies in a balanced panel, for one, add nothing.
    columns = varying[adds_rank(_beside(X, means[units][:, varying]).T)[X.shape[1] :]]
    if not len(columns):
        raise DataError(
            "mundlak=True has nothing to add: no regressor varies both within units and, in its "
            "mean, between them. Leave the option out."
        )
    names = [f"mean({sample.terms[source].names[j]})" for j in columns]
    table = pd.DataFrame(means[:, columns], sample.unit_labels, names)
    terms = WithMeans(sample.terms[part], sample.terms[source], columns, table)
    return sample.with_part(part, terms, _beside(X, table.to_numpy()[units]))


def _beside(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vstack([left.T, right.T]).T
