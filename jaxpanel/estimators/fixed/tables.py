"""The estimated effects as tables, and how many of them the data identify."""

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.data.frame import combined
from jaxpanel.errors import warn
from jaxpanel.estimators.fixed.bias import Bias
from jaxpanel.estimators.fixed.fitted import DETERMINED, FittedEffects, infinity_towards
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.normal_equations import NormalEquations
from jaxpanel.numerics.sparse import components


def term_tables(fitted: FittedEffects) -> dict[str, pd.DataFrame]:
    """For each term: its intercepts where any slope variable is zero, slopes, and sets."""
    design, tables = fitted.design, {}
    values, open_sums = _normalised(fitted), design.absorbed.absorber.split(fitted.open_sums)
    for place, term in design.absorbed.in_order:
        start = np.full(term.size, -term.origin)
        table = {"estimate": _intercepts(fitted, place, values[place], start)}
        probes = open_sums[place][0]
        if term.slope is not None:
            table["slope"] = _slopes(fitted, place, values[place][1])
            probes = probes + start * open_sums[place][1]
        sets = np.where(np.isfinite(table["estimate"]), combined(*map(_alike, probes)), np.nan)
        numbers = pd.Series(pd.factorize(sets)[0], dtype="Int64").mask(np.isnan(sets)).array
        tables[term.spec.label] = pd.DataFrame(
            {**table, "set": numbers}, term.labels(design.sample)
        )
    return tables


def unit_table(fitted: FittedEffects, place: int) -> pd.DataFrame:
    """One term's effects at the least value of any slope variable, with their standard errors."""
    design, term = fitted.design, fitted.design.absorbed.terms[place]
    values, zero = _normalised(fitted)[place], np.zeros(term.size)
    bias = Bias(fitted.panel, fitted.rows)
    has_both = _rows(fitted, place) >= len(values)

    def std_error(intercept: float) -> np.ndarray:
        own = Grouping(np.arange(term.size), term.size, zero + 1 - intercept, intercept)
        return np.where(has_both, np.sqrt(bias.level_variance(place, own)), np.nan)

    table = {"estimate": _intercepts(fitted, place, values, zero), "std_error": std_error(1.0)}
    if term.slope is not None:
        table |= {"trend": _slopes(fitted, place, values[1]), "trend_std_error": std_error(0.0)}
    return pd.DataFrame(table, term.labels(design.sample))


def count_effects(design: Design) -> int:
    """The number of absorbed effects that the rows used identify. It warns if that is a bound."""
    absorber, terms = design.absorbed.absorber.take(design.used), design.absorbed.terms
    present = [own.sum(np.ones(len(own.levels))) > 0 for own in absorber.groupings]
    rank = NormalEquations(absorber, np.ones(design.used.sum())).rank()
    if rank is None:
        rank = sum(
            own.width * flags.sum() for own, flags in zip(absorber.groupings, present, strict=True)
        )
        for k, later in enumerate(absorber.groupings[1:], 1):
            sets = (_connected(own, later)[1][present[k]] for own in absorber.groupings[:k])
            rank -= max(len(np.unique(own)) for own in sets)
        if len(terms) > 2 or any(term.slope is not None for term in terms):
            warn(
                "With so many effects their number is only an upper bound, and so are aic and bic."
            )
    # An entity whose frequency weight stands for several has as many sets of effects.
    for term, copies in zip(terms, design.copies_by_term, strict=True):
        if copies is not None and design.frequencies:
            own = np.zeros(term.size)
            own[term.levels[design.used]] = copies[design.used] - 1
            rank += term.grouping.width * own.sum()
    return int(rank)


def _connected(first: Grouping, second: Grouping) -> list[np.ndarray]:
    return components(first.levels, second.levels, [first.size, second.size])


def _normalised(fitted: FittedEffects) -> list[list[np.ndarray]]:
    """The effects, with each crossed term's first level at zero in each connected set."""
    absorber: Absorber = fitted.design.absorbed.absorber.take(fitted.finite)
    values = absorber.split(fitted.values.copy())
    for own, (intercepts, *_) in zip(absorber.groupings[1:], values[1:], strict=True):
        units, levels = _connected(absorber.groupings[0], own)
        sets, first = np.unique(levels, return_index=True)
        base = np.zeros(len(units) + len(levels))
        base[sets] = intercepts[first]
        values[0][0] += base[units]
        intercepts -= base[levels]
    return values


def _rows(fitted: FittedEffects, place: int) -> np.ndarray:
    return fitted.design.absorbed.absorber.groupings[place].sum(1.0 * fitted.finite)


def _intercepts(
    fitted: FittedEffects, place: int, values: list[np.ndarray], at: np.ndarray
) -> np.ndarray:
    """Each level's effect `at` a value of its slope variable; ±inf or NaN if it was dropped."""
    own, rows = fitted.design.absorbed.absorber.groupings[place], _rows(fitted, place)
    if own.slope is None:
        known, finite, at = rows > 0, values[0], 0 * at
    else:
        known = (rows > 1) | ((rows == 1) & (own.sum(own.slope * fitted.finite) == at))
        finite = values[0] + at * values[1]
    return np.where(known, finite, infinity_towards(fitted.spans[place].direction(at)))


def _slopes(fitted: FittedEffects, place: int, values: np.ndarray) -> np.ndarray:
    spans = fitted.spans[place]
    return np.where(
        _rows(fitted, place) > 1, values, infinity_towards(1.0 * spans.rising - spans.falling)
    )


def _alike(values: np.ndarray) -> np.ndarray:
    """A number for each group of values that are equal but for rounding."""
    order, groups = np.argsort(values), np.empty(len(values), int)
    groups[order] = np.cumsum(np.diff(values[order], prepend=values.min()) > DETERMINED)
    return groups
