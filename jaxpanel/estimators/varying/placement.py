"""Reading the option `knots`, and placing each curve's knots in the sample."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.errors import (
    DataError,
    Notes,
    OptionError,
    check_choice,
    finite_numbers,
    listing,
    suggestion,
)
from jaxpanel.estimators.varying.design import INDEX, Spline, curve_terms
from jaxpanel.estimators.varying.knots import CRITERIA, check_size, distinct_knots

#: For one curve: a criterion, a number of knots, or their positions.
Wish = str | int | Sequence[float]


class Wishes(NamedTuple):
    """The option `knots`: those `given` for some curves, and the `criterion` for the rest."""

    given: dict[str, int | np.ndarray]
    open: list[str]
    criterion: str


def find_curve(name: Any, curves: Sequence[str]) -> str:
    """The curve called `name`; a two-level factor's may go by the factor's own name."""
    if isinstance(name, str):
        levels = [curve for curve in curves if curve.startswith((f"{name}[", f"C({name})["))]
        if name in curves or len(levels) == 1:
            return name if name in curves else levels[0]
    raise OptionError(
        f"There is no curve {name!r}, only {listing(curves, 10)}.{suggestion(name, curves)}"
    )


def read_wishes(knots: Wish | Mapping[str, Wish], curves: Sequence[str]) -> Wishes:
    """A curve that a dict leaves out has its knots chosen, by the criterion that others name."""
    if isinstance(knots, Mapping):
        wishes = {find_curve(name, curves): wish for name, wish in knots.items()}
    else:
        wishes = dict.fromkeys(curves, knots)
    criteria = sorted({wish for wish in wishes.values() if isinstance(wish, str)})
    for criterion in criteria:
        check_choice("knots", criterion, CRITERIA)
    if len(criteria) > 1:
        raise OptionError(f"One criterion must choose all the knots, not {listing(criteria)}.")
    given = {name: _given(wish) for name, wish in wishes.items() if not isinstance(wish, str)}
    return Wishes(given, [name for name in curves if name not in given], [*criteria, "bic"][0])


def _given(wish: Any) -> int | np.ndarray:
    values = finite_numbers(wish)
    if values is not None and values.ndim == 0:
        check_size("knots, unless a list of positions,", wish)
        return int(wish)
    if values is None or values.ndim > 1 or len(np.unique(values)) < len(values):
        raise OptionError(
            f"knots must be one of {listing(CRITERIA)}, a count, a list of distinct positions, or "
            f"a dict of these by curve; got {wish!r}."
        )
    check_size("The number of knots", len(values))
    return np.sort(values)


@dataclasses.dataclass(frozen=True)
class Placer:
    """Makes splines for the index `u`, whose entries each stand for `counts` rows."""

    name: str
    u: np.ndarray
    counts: np.ndarray
    bounds: tuple[float, float]
    degree: int
    placement: str

    @classmethod
    def of(cls, design: Design, degree: int, placement: str) -> "Placer":
        sample, terms = design.sample, curve_terms(design)
        u = sample.matrices[INDEX][design.used, 0]
        name, distinct = terms.index.names[0], np.unique(u)
        if len(distinct) <= degree:
            raise DataError(
                f"A curve of degree {degree} needs {degree + 1} distinct values of the index, but "
                f"{name} takes only {listing(distinct)}. Lower the degree."
            )
        counts = sample.weights[design.used] if design.frequencies else np.ones(len(u))
        return cls(name, u, counts, terms.bounds, degree, placement)

    def spline(self, wish: int | np.ndarray, notes: Notes | None = None) -> Spline:
        """The spline with this many knots, or with these. Knots that merge get a note."""
        low, high = self.bounds
        if isinstance(wish, np.ndarray):
            if len(outside := wish[(wish <= low) | (wish >= high)]):
                raise OptionError(
                    f"Knots must lie strictly between the bounds of {self.name}, {low:g} and "
                    f"{high:g}; got {listing(outside)}. For a count, pass a number, not a list."
                )
            return Spline(self.degree, tuple(wish.tolist()), self.bounds)
        knots = distinct_knots(wish, wish, self.placement, self.bounds, self.u, self.counts)
        knots = knots[knots < high]
        remark = f"Quantiles of {self.name} are tied, so {wish} knots merged into {len(knots)}."
        if notes is not None and len(knots) < wish and remark not in notes:
            notes.append(remark)
        return Spline(self.degree, tuple(knots.tolist()), self.bounds)
