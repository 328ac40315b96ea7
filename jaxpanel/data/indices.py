"""The regressors of a family with several indices, side by side in one design."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.formulas.variables import Variable, merged
from jaxpanel.data.sample import Sample
from jaxpanel.errors import FormulaError, OptionError, listing, suggestion
from jaxpanel.families.base import Family


class OneIndex(NamedTuple):
    """Some `columns` of `terms`, whose names are reported after the index's `name`, if any."""

    name: str
    terms: Terms
    columns: list[int]

    @property
    def names(self) -> list[str]:
        return [self.terms.names[j] for j in self.columns]


@dataclasses.dataclass(frozen=True)
class JoinedTerms:
    """The terms of each index in turn."""

    indices: Sequence[OneIndex]

    @classmethod
    def of(cls, parts: Iterable[Terms]) -> "JoinedTerms":
        return cls([own for terms in parts for own in indices_of(terms).values()])

    def using(self, names: Collection[str]) -> np.ndarray:
        """Which columns depend on any of these variables. Each index's terms must have `using`."""
        return np.concatenate([own.terms.using(names)[own.columns] for own in self.indices])  # type: ignore[attr-defined]

    @property
    def names(self) -> Sequence[str]:
        return [f"{own.name}:" * bool(own.name) + n for own in self.indices for n in own.names]

    @property
    def variables(self) -> Mapping[str, Variable]:
        return merged(*(own.terms.variables for own in self.indices))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return self._joined(lambda terms: terms.matrix(frame))

    def slopes(self, frame: pd.DataFrame, variable: Variable) -> np.ndarray:
        return self._joined(lambda terms: terms.slopes(frame, variable))

    def _joined(self, evaluate: Callable[[Terms], np.ndarray]) -> np.ndarray:
        distinct = {id(own.terms): own.terms for own in self.indices}
        found = {key: evaluate(terms).T for key, terms in distinct.items()}
        return np.vstack([found[id(own.terms)][own.columns] for own in self.indices]).T


def indices_of(terms: Terms) -> dict[range, OneIndex]:
    """Each index's terms, by their columns in the design."""
    whole = OneIndex("", terms, list(range(len(terms.names))))
    indices = terms.indices if isinstance(terms, JoinedTerms) else [whole]
    edges = itertools.accumulate((len(own.columns) for own in indices), initial=0)
    return {range(*ends): own for ends, own in zip(itertools.pairwise(edges), indices, strict=True)}


def further_parts(family: Family, given: Any) -> dict[str, str]:
    """The right-hand side of each further index, by its part of the sample."""
    names = () if family.shares_regressors else family.further_indices
    if not isinstance(given, Mapping):
        raise OptionError(f"indices must be a dict, such as {{'scale': 'z1 + z2'}}; got {given!r}.")
    for name, text in given.items():
        if name not in names:
            hint = suggestion(name, names) or f" It takes {listing(names) or 'none'}."
            raise OptionError(f"The {family.name} family has no further index {name!r}.{hint}")
        if not isinstance(text, str) or not text.strip() or "~" in text or "|" in text:
            raise FormulaError(
                f"The {name} part takes the right-hand side of a formula with no absorbed effects, "
                f"such as 'z1 + z2', or '1' for an intercept alone; got {text!r}."
            )
    # Factors are coded as if an intercept that is left out were there.
    return {_part(n): given.get(n, "1") + " + 1" * (n in family.no_intercept) for n in names}


def with_indices(sample: Sample, part: str, family: Family) -> Sample:
    """The sample whose `part` holds the regressors of all the family's indices."""
    indices, blocks = [], []
    for j, name in enumerate(family.index_names):
        key = part if j == 0 or family.shares_regressors else _part(name)
        terms, dropped = sample.terms[key], ["Intercept"] * (name in family.no_intercept)
        columns = [j for j, term in enumerate(terms.names) if term not in dropped]
        if not columns:
            raise FormulaError(
                f"The index {name!r} has no regressor. Give it some, as in "
                f"indices={{{name!r}: 'z1 + z2'}}."
            )
        indices.append(OneIndex(name, terms, columns))
        blocks.append(sample.matrices[key].T[columns])
    joined = JoinedTerms(indices)
    if len(set(joined.names)) < len(joined.names):
        raise FormulaError(
            f"A column is called as an index is, one of {listing(family.index_names)}, so two "
            "terms have the same name. Rename the column."
        )
    return sample.with_part(part, joined, np.vstack(blocks).T)


def _part(name: str) -> str:
    return f"index {name}"
