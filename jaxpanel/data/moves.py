"""How the inputs of a prediction respond when one variable moves in every row."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.absorbed import Absorbed
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.formulas.variables import Variable, settle
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Rows, Sample
from jaxpanel.errors import DataError, OptionError, listing, suggestion


class Inputs(NamedTuple):
    """What the variables give a prediction in each row. `X` includes the dropped columns.

    `slopes` has a column for each absorbed term, with the variable that it has a slope in.
    """

    X: np.ndarray
    offset: np.ndarray
    time: np.ndarray
    slopes: np.ndarray

    def take(self, rows: np.ndarray) -> "Inputs":
        return self if rows.all() else Inputs(*(values[rows] for values in self))


class Move(NamedTuple):
    """The inputs at the `start`, and their `change` if `discrete` or else their derivative."""

    label: str
    start: Inputs
    change: Inputs
    discrete: bool

    def take(self, rows: np.ndarray) -> "Move":
        return self._replace(start=self.start.take(rows), change=self.change.take(rows))


@dataclasses.dataclass(frozen=True)
class Mover:
    """Sets or shifts the variables of a `sample`, and gives the `Inputs` that result.

    If it is `timed`, predictions depend on the `periods`. A variable that is also the offset, the
    exposure or the time moves in both of its parts. So does one in which the `absorbed` effects
    have slopes, if the prediction `uses_effects`. The variables that are `held`, such as
    instruments, are never moved.
    """

    sample: Sample
    terms: Terms
    periods: np.ndarray | None
    timed: bool
    absorbed: Absorbed
    uses_effects: bool
    held: Collection[str] = ()

    @property
    def regressors(self) -> dict[str, Variable]:
        return {name: own for name, own in self.terms.variables.items() if name not in self.held}

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        """Those of the formula, and any that only play a role."""
        played = {name: self.sample.frame[role_key(role)] for role, name in self._roles.items()}
        others = {n: Variable.of(settle(v, False).rename(n), False) for n, v in played.items()}
        return {**others, **self.regressors}

    def find(self, name: Any) -> Variable:
        if not isinstance(name, str) or name not in self.variables:
            hint = suggestion(name, self.variables) or f" They are {listing(self.variables, 10)}."
            raise OptionError(f"{name!r} is not one of the model's variables.{hint}")
        return self.variables[name]

    def frame_at(
        self, values: Mapping[str, Any], frame: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """`frame`, by default the sample's, with these variables at one value in every row."""
        frame = self.sample.frame if frame is None else frame
        for name, value in values.items():
            frame = self._assign(frame, name, self.find(name).constant(value, len(frame)))
        return frame

    def values(self, frame: pd.DataFrame, name: str) -> pd.Series:
        keys = [name, *(role_key(role) for role, own in self._roles.items() if own == name)]
        return frame[next(key for key in keys if key in frame)]

    def inputs(self, frame: pd.DataFrame) -> Inputs:
        rows = Rows(frame, self.sample.positions, self.sample.index)
        time = np.zeros(len(frame)) if self.periods is None else self.periods
        time = self.sample.periods_of(rows) if self.timed else time
        return Inputs(
            self.terms.matrix(frame), rows.offset, time, self.absorbed.slopes(frame, time)
        )

    def moves(
        self, frame: pd.DataFrame, here: Inputs, name: str, step: float | None
    ) -> Iterator[Move]:
        """A step, a derivative, or a contrast for each further level. `here` belongs to `frame`."""
        variable = self.find(name)
        if step is not None:
            there = self._assign(frame, name, self.values(frame, name).astype(float) + step)
            yield _contrast(name, here, self.inputs(there))
        elif variable.levels is not None:
            base, *others = variable.levels
            start = self.inputs(self.frame_at({name: base}, frame))
            for level in others:
                label = name if len(others) == 1 else f"{name}[T.{level}]"
                yield _contrast(label, start, self.inputs(self.frame_at({name: level}, frame)))
        elif variable.is_number:
            variable.check_movable()
            yield Move(name, here, self._slopes(frame, here, variable), False)

    @property
    def _roles(self) -> dict[str, str]:
        """The columns that enter a prediction from outside the formula."""
        roles, wanted = self.sample.roles._asdict(), ["offset", "exposure", *["time"] * self.timed]
        terms = [term for term in self.absorbed.terms if term.role and self.uses_effects]
        slopes = {str(term.role): str(term.spec.slope) for term in terms}
        return slopes | {role: roles[role] for role in wanted if roles[role] is not None}

    def _assign(self, frame: pd.DataFrame, name: str, values: pd.Series) -> pd.DataFrame:
        self.find(name).check_movable()
        columns = {name: values}
        for role in (role for role, own in self._roles.items() if own == name):
            columns[role_key(role)] = values if role == "time" else values.astype(float)
            if role == "exposure" and not np.all(values.astype(float) > 0):
                raise DataError(f"{name!r} is the exposure, so it must stay positive.")
        return frame.assign(**columns)

    def _slopes(self, frame: pd.DataFrame, here: Inputs, variable: Variable) -> Inputs:
        x = self.values(frame, variable.name).to_numpy(float)
        plays = {role for role, own in self._roles.items() if own == variable.name}
        offset, time = np.full(len(x), 1.0 * ("offset" in plays)), np.zeros(len(x))
        if "exposure" in plays:
            offset += 1 / x
        if "time" in plays:
            # A code such as 201912 is no measure of time, so nothing is per unit of it.
            time += 1.0 if np.allclose(here.time, x, rtol=1e-12) else np.nan
        slopes = np.zeros_like(here.slopes)
        for j, term in enumerate(self.absorbed.terms):
            slopes[:, j] = time if term.role == "time" else term.role in plays
        return Inputs(self.terms.slopes(frame, variable), offset, time, slopes)


def _contrast(label: str, start: Inputs, end: Inputs) -> Move:
    return Move(label, start, Inputs(*(b - a for a, b in zip(start, end, strict=True))), True)
