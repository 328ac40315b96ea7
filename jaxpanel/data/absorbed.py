"""The effects that a fit absorbs: their levels in the sample, and in new rows."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.formulas.absorbed import EffectSpec
from jaxpanel.data.frame import combined
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Rows, Sample
from jaxpanel.data.used_rows import nested
from jaxpanel.errors import Notes
from jaxpanel.numerics.groupings import Absorber, Grouping


@dataclasses.dataclass(frozen=True)
class AbsorbedTerm:
    """One absorbed effect in the sample: each row's number among the `size` levels of the `spec`.

    If the effect has a slope, `slope` holds that variable, which is read in the role `role` and
    measured from its least value, the `origin`.
    """

    spec: EffectSpec
    levels: np.ndarray
    size: int
    slope: np.ndarray | None = None
    role: str | None = None
    origin: float = 0.0

    @classmethod
    def of(cls, sample: Sample, spec: EffectSpec) -> "AbsorbedTerm":
        levels = combined(*(sample.numbered(name)[0] for name in spec.factors))
        if spec.slope is None:
            return cls(spec, levels, int(levels.max()) + 1)
        role = sample.roles.of_slope(spec.slope)
        slope = sample.periods("A trend") if role == "time" else sample.frame[role_key(role)]
        return cls(spec, levels, int(levels.max()) + 1, np.asarray(slope), role, float(slope.min()))

    @property
    def grouping(self) -> Grouping:
        slope = None if self.slope is None else self.slope - self.origin
        return Grouping(self.levels, self.size, slope)

    def labels(self, sample: Sample) -> pd.Index:
        if len(self.spec.factors) == 1:
            return sample.numbered(self.spec.factors[0])[1]
        labels = [sample.numbered(name)[1] for name in self.spec.factors]
        return pd.MultiIndex(labels, self._combinations(sample), names=self.spec.factors)

    def levels_of(self, sample: Sample, rows: Rows) -> np.ndarray:
        """The level of each of some other rows, with −1 for a new combination of known values."""
        found = [sample.numbers_of(rows, name) for name in self.spec.factors]
        if len(found) == 1:
            return found[0]
        known = pd.MultiIndex.from_arrays(self._combinations(sample))
        return known.get_indexer(pd.MultiIndex.from_arrays(found))

    def spans(self, other: "AbsorbedTerm") -> bool:
        """Whether the `other` term's effects are a special case of these, and so add nothing."""
        if other.size > self.size or not nested(self.levels, other.levels):
            return False
        shared = other.slope is None or other.spec.slope == self.spec.slope
        return shared or nested(self.levels, np.asarray(other.slope))

    def _combinations(self, sample: Sample) -> list[np.ndarray]:
        example = np.empty(self.size, int)
        example[self.levels] = np.arange(len(self.levels))
        return [sample.numbered(name)[0][example] for name in self.spec.factors]


@dataclasses.dataclass(frozen=True)
class Absorbed:
    """The effects that a fit absorbs.

    `written` has every term in the order of the formula. `terms` leaves out any that another spans,
    and has the largest first.
    """

    terms: tuple[AbsorbedTerm, ...] = ()
    written: tuple[AbsorbedTerm, ...] = ()

    @classmethod
    def of(cls, sample: Sample, specs: Sequence[EffectSpec], notes: Notes) -> "Absorbed":
        written = tuple(AbsorbedTerm.of(sample, spec) for spec in specs)
        terms = list(written)
        for term in reversed(written):
            others = [other for other in terms if other is not term]
            if wider := next((other for other in others if other.spans(term)), None):
                notes.append(
                    f"The effects of {wider.spec.label} include those of {term.spec.label}."
                )
                terms = others
        largest = max(terms, key=lambda term: term.size * (1 + (term.slope is not None)))
        return cls((largest, *(term for term in terms if term is not largest)), written)

    @classmethod
    def of_units(cls, sample: Sample, trend: bool = False) -> "Absorbed":
        """An effect for each entity, and perhaps a trend."""
        entity, time = sample.roles.entity, sample.roles.time
        assert entity is not None
        return cls.of(sample, [EffectSpec((entity,), time if trend else None)], Notes())

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def is_crossed(self) -> bool:
        return len(self.terms) > 1

    @property
    def in_order(self) -> list[tuple[int, AbsorbedTerm]]:
        """The terms as they were written, each with its place in `terms`."""
        specs = [term.spec for term in self.written]
        return sorted(enumerate(self.terms), key=lambda pair: specs.index(pair[1].spec))

    @functools.cached_property
    def absorber(self) -> Absorber:
        return Absorber.on_host([term.grouping for term in self.terms])

    def slopes(self, frame: pd.DataFrame, time: np.ndarray) -> np.ndarray:
        """Each term's slope variable in these rows, (rows, terms); zero if it has none."""
        values = np.zeros((len(frame), len(self.terms)), order="F")
        for j, term in enumerate(self.terms):
            if term.role is not None:
                values[:, j] = time if term.role == "time" else frame[role_key(term.role)]
        return values

    def at(self, slopes: np.ndarray, is_change: bool = False) -> Absorber:
        """The absorber of the sample's rows at other `slopes`, or its change if `is_change`."""
        origins = np.array([0.0 if is_change else term.origin for term in self.terms])
        return self.absorber.moved((slopes - origins).T, 1.0 - is_change)

    def on(self, sample: Sample, rows: Rows) -> tuple[Absorber, np.ndarray]:
        """The absorber of some rows, and which of the rows have a level that the sample lacks."""
        if rows is sample:
            return self.absorber, np.zeros(len(rows), bool)
        timed = any(term.role == "time" for term in self.terms)
        slopes = self.slopes(rows.frame, sample.periods_of(rows) if timed else np.zeros(0)).T
        levels = [term.levels_of(sample, rows) for term in self.terms]
        groupings = (
            Grouping(np.maximum(own, 0), term.size, slope - term.origin if term.role else None)
            for term, own, slope in zip(self.terms, levels, slopes, strict=True)
        )
        return Absorber(tuple(groupings)), np.min(levels, axis=0) < 0


NONE_ABSORBED = Absorbed()
