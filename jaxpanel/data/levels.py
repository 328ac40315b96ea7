"""The levels of an ordered or multinomial outcome, in their order."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.frame import positions_in
from jaxpanel.data.outcome import Outcome, numeric_outcome
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, Notes, counted, listing
from jaxpanel.families.polytomous import Polytomous

_MOST_LEVELS = 101


def read_levels(sample: Sample, family: Polytomous, notes: Notes) -> tuple[Polytomous, Outcome]:
    """The family with the levels that have rows, and each row's position among them."""
    values, name = _whole(sample.outcome), sample.outcome.name
    levels = list(family.levels) or _declared(sample, values, family)
    codes = positions_in(pd.Index(levels, dtype=object), values.astype(object))
    if np.any(codes < 0):
        raise DataError(
            f"The outcome {name!r} takes the values {listing(values[codes < 0].unique())}, which "
            f"are not among the levels {listing(levels, 12)}. Add them, or leave out levels=."
        )
    return _present(name, family, levels, codes, np.ones(len(codes), bool), notes, "no rows")


def without_empty_levels(
    name: Any, family: Polytomous, outcome: Outcome, used: np.ndarray, notes: Notes
) -> tuple[Polytomous, Outcome]:
    """`read_levels` among the rows `used`. Rows of a level that is left out join the next level."""
    why = "no rows but those that the fit drops, which count with the next level"
    return _present(name, family, list(family.levels), outcome.y.astype(int), used, notes, why)


def _whole(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a level is called 2 and not 2.0."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "biu":
        return values
    y = numeric_outcome(values)
    return pd.Series(
        y.astype(int) if np.all((y % 1 == 0) & (abs(y) < 2**53)) else y, name=values.name
    )


def _declared(sample: Sample, values: pd.Series, family: Polytomous) -> list[Any]:
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return np.unique(values).tolist()
    if family.ordered and not values.cat.ordered:
        levels = values.cat.categories.tolist()
        raise DataError(
            f"The outcome {values.name!r} has the levels {listing(levels, 12)}, but no order. List "
            "them from lowest to highest in levels=, or make the column a pd.Categorical(..., "
            "ordered=True)."
        )
    given = sample.source.frame.get(values.name)
    is_declared = given is not None and isinstance(given.dtype, pd.CategoricalDtype)
    return (given if is_declared else values).cat.categories.tolist()


def _present(
    name: Any,
    family: Polytomous,
    levels: list[Any],
    codes: np.ndarray,
    used: np.ndarray,
    notes: Notes,
    why: str,
) -> tuple[Polytomous, Outcome]:
    present = np.bincount(codes[used], minlength=len(levels)) > 0
    kept, lost = (list(itertools.compress(levels, flags)) for flags in (present, ~present))
    if len(kept) < 2:
        raise DataError(f"The outcome {name!r} does not vary: it is {kept[0]!r} in every row used.")
    if len(kept) > _MOST_LEVELS:
        raise DataError(
            f"The outcome {name!r} has {counted(len(kept), 'level')}, and the {family.name} model "
            f"takes {_MOST_LEVELS}. Group them, as pd.cut does, or fit a model for numbers."
        )
    if lost:
        notes.append(
            f"Left out the level{'s' * (len(lost) > 1)} {listing(lost, 12)} of {name}, with {why}."
        )
    positions = np.minimum(np.cumsum(present) - present, len(kept) - 1)
    return family.with_levels(kept), Outcome(1.0 * positions[codes])
