"""Average partial effects, one for each variable, with delta-method standard errors."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.estimable import Estimable
from jaxpanel.data.frame import codes
from jaxpanel.data.moves import Move, Mover
from jaxpanel.data.used_rows import nested
from jaxpanel.errors import Notes, OptionError, counted, listed, listing
from jaxpanel.inference.coefficients import inference

At = Mapping[str, Any] | str | None
Names = str | Sequence[str] | None
Step = float | Mapping[str, float] | None
#: From a move and each row's weight in the average, to the effect and its variance.
Averaging = Callable[[Move, np.ndarray], tuple[float, float]]
_MOST_GROUPS = 1_000


@dataclasses.dataclass(frozen=True)
class Margins:
    """The partial effects of a fit, averaged over the rows of its sample by their `weights`.

    If the prediction is not `linear`, it must be estimable itself in the `checked` rows. A
    variable that is constant within the levels of an absorbed term has a row only if it is named.
    There are `averages` for each level of the outcome, or one under the label None.
    """

    mover: Mover
    weights: np.ndarray
    averages: Mapping[Any, Averaging]
    estimable: Estimable
    linear: bool
    checked: np.ndarray
    label: str

    def table(self, variables: Names, at: At, by: Names, step: Step, level: float) -> pd.DataFrame:
        """A row for each variable, combination of `at` values, group, and level of the outcome."""
        mover, notes = self.mover, Notes()
        names = list(dict.fromkeys(mover.find(name).name for name in listed(variables)))
        if variables is None:
            names = [name for name in mover.regressors if not self._left_out(name)]
            if mover.regressors and not names:
                notes.caution(
                    "Every variable is constant within the levels of an effect, so none has a "
                    "margin by default. Name those that you want."
                )
        steps, grid, groups = self._steps(names, step), self._grid(at), self._groups(listed(by))
        varied = [name for name, values in grid.items() if len(values) > 1]
        keys, found = [], []
        for setting, move in self._moves(names, steps, grid, notes):
            for group, rows in groups.items():
                weights = self.weights * rows
                is_known = self._is_known(move, weights, notes)
                for own, average in self.averages.items():
                    outcome = [own] * (own is not None)
                    keys.append((move.label, *(setting[n] for n in varied), *group, *outcome))
                    found.append(average(move, weights) if is_known else (np.nan, np.nan))
        levels = ["variable", *varied, *listed(by), *["level"] * (None not in self.averages)]
        index = pd.Index([key[0] for key in keys], name="variable")
        if len(levels) > 1:
            index = pd.MultiIndex.from_tuples(keys, names=levels)
        effects, variances = np.reshape(found, (-1, 2)).T
        return inference(effects, variances, index, level).rename_axis(columns=self.label)

    def _moves(
        self, names: list[str], steps: Mapping[str, float], grid: dict[str, list[Any]], notes: Notes
    ) -> Iterator[tuple[dict[str, Any], Move]]:
        for values in itertools.product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            frame = self.mover.frame_at(setting)
            here = self.mover.inputs(frame)
            for name in names:
                for move in self.mover.moves(frame, here, name, steps.get(name)):
                    moved = move.discrete or any(part.any() for part in move.change)
                    if moved or self._moves_in_sample(name):
                        yield setting, move
                    else:
                        notes.caution(
                            f"{name!r} enters only through steps, so it has no derivative and no "
                            "row. For the change from x to x + step, pass step=."
                        )

    def _moves_in_sample(self, name: str) -> bool:
        return bool(self.mover.terms.slopes(self.mover.sample.frame, self.mover.find(name)).any())

    def _is_known(self, move: Move, weights: np.ndarray, notes: Notes) -> bool:
        rows = weights > 0
        change = move.change.take(rows)
        if bad := int(np.sum(~np.isfinite(change.X.sum(axis=1) + change.offset + change.time))):
            notes.caution(
                f"The margin of {move.label} is NaN: the derivative is infinite or undefined in "
                f"{counted(bad, 'row')}. For the change from x to x + step, pass step=."
            )
            return False
        estimable, broken = self.estimable, self._broken(move, weights)
        if np.any(broken & ~estimable.redundant) or estimable.lacks(move.label.split("[T.")[0]):
            notes.caution(
                f"The margin of {move.label} is NaN: it is not estimable, as it depends on the "
                f"dropped {estimable.dropped(broken)}. With by= or at=, some groups may have one."
            )
            return False
        if broken.any():
            notes.caution(
                f"The margins are those of the model without the collinear "
                f"{estimable.dropped(estimable.redundant)}, whose effect they include. To choose "
                "what is left out, remove it from the formula."
            )
        return True

    def _broken(self, move: Move, weights: np.ndarray) -> np.ndarray:
        if not self.estimable.names:
            return np.zeros(0, bool)
        rows = (weights > 0) & (self.linear | self.checked)
        (_, start, change, _), absorbed = move.take(rows), self.mover.absorbed
        shares = weights[rows] if self.linear else None
        moving = absorbed.at(move.change.slopes, is_change=True).take(rows)
        broken = self.estimable.strained(change.X, moving, shares)
        if self.linear:
            return broken
        there = absorbed.at(move.start.slopes).take(rows)
        return broken | self.estimable.broken(start.X, there).any(axis=0)

    def _left_out(self, name: str) -> bool:
        """Whether a variable was dropped as redundant, or is constant within absorbed levels."""
        sample, rows = self.mover.sample, self.weights > 0
        return self.estimable.lacks(name) or any(
            nested(term.levels[rows], pd.factorize(sample.frame[name])[0][rows])
            for term in self.mover.absorbed.terms
        )

    def _steps(self, names: list[str], step: Step) -> Mapping[str, float]:
        if step is None:
            return {}
        movable = [name for name in names if self.mover.find(name).is_number]
        if not isinstance(step, Mapping):
            # Beside other numbers, a two-valued one keeps the change between its values.
            continuous = [name for name in movable if self.mover.find(name).levels is None]
            step = dict.fromkeys(continuous or movable or names, step)
        for name, size in step.items():
            if name not in movable:
                raise OptionError(
                    f"step= cannot move {name!r}. It takes the numbers among the variables that "
                    f"are asked for, which are {listing(movable, 10) or 'none'}."
                )
            real = isinstance(size, numbers.Real) and not isinstance(size, bool)
            if not real or not np.isfinite(size) or size == 0:
                raise OptionError(
                    f"step must be a number other than zero, or a dict of them; got {size!r}."
                )
        return step

    def _grid(self, at: At) -> dict[str, list[Any]]:
        if at is None:
            return {}
        if isinstance(at, Mapping) and all(np.size(values) for values in at.values()):
            return {name: listed(values) or [values] for name, values in at.items()}
        if not isinstance(at, str) or at != "mean":
            raise OptionError(
                f"at must be 'mean' or a dict such as {{'age': [30, 50]}}, not {at!r}."
            )
        variables, frame = self.mover.regressors, self.mover.sample.frame
        numeric = (n for n, v in variables.items() if v.is_number and not self._left_out(n))
        return {name: [np.average(frame[name], weights=self.weights)] for name in numeric}

    def _groups(self, by: list[str]) -> dict[tuple[Any, ...], Any]:
        """The rows of each combination of levels that occurs. A missing level is in none."""
        if not by:
            return {(): True}
        numbered, labels = zip(*(codes(self.mover.sample.column(n, "by")) for n in by), strict=True)
        cells = np.column_stack(numbered)
        present = np.unique(cells[(self.weights > 0) & (cells >= 0).all(axis=1)], axis=0)
        if not 0 < len(present) <= _MOST_GROUPS:
            raise OptionError(
                f"by={listing(by)} makes {counted(len(present), 'group')}, but must make 1 to "
                f"{_MOST_GROUPS:,}. Group the values first, as pd.cut does."
            )
        return {
            tuple(own[j] for own, j in zip(labels, cell, strict=True)): (cells == cell).all(axis=1)
            for cell in present
        }
