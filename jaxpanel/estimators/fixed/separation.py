"""Units that their own effect predicts perfectly, whatever the slopes are.

Such a unit's effect is infinite. The functions here take NumPy or JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from jaxpanel.families.base import Family
from jaxpanel.families.effects import Effects
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.groupings import Grouping


class Spans(NamedTuple):
    """The first and last periods in which each unit has a low outcome, and a high one.

    A binary 0 is low and a 1 is high. An outcome that is not extreme counts as both. The unit is
    separated if a line in time can be negative on the low rows and positive on the high ones.
    """

    first_low: Array
    last_low: Array
    first_high: Array
    last_high: Array

    @classmethod
    def of(cls, data: Outcomes, signs: Array) -> "Spans":
        """`signs` are the rows' `extremes`."""
        xp = namespace(data, signs)
        ends = []
        for rows in (data.mask & (signs <= 0), data.mask & (signs >= 0)):
            ends.append(xp.where(rows, data.time, np.inf).min(axis=0))
            ends.append(xp.where(rows, data.time, -np.inf).max(axis=0))
        return cls(*ends)

    @classmethod
    def of_levels(cls, grouping: Grouping, signs: np.ndarray, rows: np.ndarray) -> "Spans":
        """The same for the levels of some `rows` of a frame, along their slope variable."""
        time, ends = np.zeros(len(rows)) if grouping.slope is None else grouping.slope, []
        for own in (rows & (signs <= 0), rows & (signs >= 0)):
            for extreme, start in ((np.minimum, np.inf), (np.maximum, -np.inf)):
                ends.append(np.full(grouping.size, start))
                extreme.at(ends[-1], grouping.levels[own], time[own])
        return cls(*ends)

    @property
    def rising(self) -> Array:
        return self.last_low <= self.first_high

    @property
    def falling(self) -> Array:
        return self.last_high <= self.first_low

    def direction(self, time: Array) -> Array:
        """+1 or −1 where a separating line takes the index at `time` to that infinity, else 0."""

        def side(end: Array, start: Array) -> Array:
            after, before = (time > end) & (time >= start), (time < start) & (time <= end)
            return (end <= start) * (1.0 * after - before)

        pull = side(self.last_low, self.first_high) - side(self.last_high, self.first_low)
        return namespace(pull).sign(pull)


class Omitted(NamedTuple):
    """The units that say nothing about the slopes, each under one kind."""

    constant: Array
    switching: Array
    short: Array

    @classmethod
    def of(cls, family: Family, data: Outcomes, effects: Effects) -> "Omitted":
        signs, rows = family.limit_outcomes(data.y) * data.mask, data.rows
        constant = abs(signs.sum(axis=0)) == rows
        switching = namespace(constant).zeros_like(constant)
        if effects.trend:
            spans = Spans.of(data, signs)
            switching = (spans.rising | spans.falling) & signs.any(axis=0) & ~constant
        short = (rows <= effects.absorbed) & (not family.keeps_singletons)
        return cls(constant, switching, short & ~constant & ~switching)

    @property
    def any(self) -> Array:
        return self.constant | self.switching | self.short


def reasons(family: Family, trend: bool) -> tuple[str, str, str]:
    """For each kind of `Omitted`, the end of the phrase "units whose ..."."""
    short = "trend fits their one or two rows exactly" if trend else "effect fits their only row"
    switching = "trend predicts the outcome perfectly"
    if family.counts:
        switching = "only positive count is their first or last"
    elif family.support is not None and len(family.support) == 2:
        switching = "outcome changes only once, as a trend predicts"
    return family.at_one_limit, switching, short
