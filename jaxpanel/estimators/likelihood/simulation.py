"""Drawing new outcomes from a fitted model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxpanel.data.design import RANDOM, Design
from jaxpanel.data.dynamics import has_lagged_outcome
from jaxpanel.data.used_rows import nested
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import COLUMNS, GROUPS, Panel
from jaxpanel.engine.programs import compiled
from jaxpanel.engine.row_map import RowMap
from jaxpanel.errors import OptionError, check_count, suggestion, warn
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import Ancillary, entries, unflatten
from jaxpanel.families.vectorized import as_recorded
from jaxpanel.numerics.backend import Array

_MOST_ROWS = 20_000_000


@dataclasses.dataclass(frozen=True)
class FittedSampler:
    """The used rows of `design`, each with its index `eta`, to be drawn from `likelihood`."""

    design: Design
    likelihood: Likelihood
    eta: np.ndarray
    ancillary: Ancillary
    by_row: Mapping[str, np.ndarray]  # the family's `row_values`, and what random effects need

    @classmethod
    def of(
        cls,
        design: Design,
        likelihood: Likelihood,
        estimates: pd.Series,
        replaced: Mapping[str, float] | None,
    ) -> "FittedSampler":
        if has_lagged_outcome(design.sample):
            warn(
                "The draws keep the outcome's lags at their observed values, so they do not form a "
                "dynamic panel. For that, use jp.simulators.two_way."
            )
        params, count = estimates.to_dict(), len(design.names)
        for name, value in dict({} if replaced is None else replaced).items():
            if name not in params:
                raise OptionError(
                    f"{name!r} is not a parameter of this fit.{suggestion(name, params)}"
                )
            params[name] = value
        values = np.array(list(params.values()), float)
        for (name, kind), value in zip(
            entries(likelihood.ancillary).items(), values[count:], strict=True
        ):
            if kind.bounded and not value >= 0:
                raise OptionError(f"{name} cannot be negative; got {value}.")
        ancillary = jax.tree.map(np.asarray, unflatten(likelihood.ancillary, values[count:]))
        for name, declared in likelihood.ancillary.items():
            declared.check(name, ancillary[name])
        slopes = np.split(values, np.cumsum([len(own) for own in design.index_columns]))
        eta, *further = (
            design.X[:, j] @ b for j, b in zip(design.index_columns, slopes, strict=False)
        )
        by_row = dict(zip(design.further, further, strict=True))
        if design.outcome.trials is not None:
            by_row[TRIALS] = design.outcome.trials
        random = {COLUMNS: design.sample.matrices.get(RANDOM), GROUPS: design.groups}
        by_row |= {name: values for name, values in random.items() if values is not None}
        return cls(design, likelihood, eta + design.sample.offset, ancillary, by_row)

    def _at(self, rows: np.ndarray) -> Ancillary:
        return {**self.ancillary, **{name: values[rows] for name, values in self.by_row.items()}}

    def outcomes(self, seed: int) -> pd.Series:
        check_count("seed", seed, 0)
        design, time = self.design, self.design.periods
        if design.frequencies and np.any(design.sample.weights[design.used] > 1):
            warn(
                "Each row gets one draw, but its frequency weight stands for several, so a "
                "weighted fit to the draws has standard errors that are too small. Use simulator() "
                "instead."
            )
        # Each batch has a key, so the draws follow the layout.
        row_map = RowMap(
            design.sample.innermost, design.used, design.time, anywhere=True, groups=design.groups
        )
        keys = jax.random.split(jax.random.key(seed), len(row_map.batches))
        draws = [
            _draw(self.likelihood, key, self.eta[rows.T], time[rows.T], self._at(rows.T)).T
            for key, (rows, _, _) in zip(keys, row_map.batches, strict=True)
        ]
        values = design.sample.spread(row_map.by_row(draws), design.sample.outcome.name)
        if (family := self.likelihood.family.as_polytomous()) is None:
            return values
        labels = pd.Categorical.from_codes(
            values.fillna(-1).astype(int), family.levels, family.ordered
        )
        is_text = isinstance(design.sample.outcome.dtype, pd.CategoricalDtype)
        return pd.Series(
            labels if is_text else labels.astype(float), values.index, name=values.name
        )

    def _copies(self) -> tuple[np.ndarray, ...]:
        """The rows used, as often as their frequency weights say, with their units and groups."""
        design, sample = self.design, self.design.sample
        used = np.flatnonzero(design.used)
        counts: Array = sample.weights[used] if design.frequencies else np.ones(len(used))
        if counts.sum() > max(_MOST_ROWS, len(used)):
            raise OptionError(
                f"The frequency weights stand for {counts.sum():,.0f} rows, too many to simulate. "
                "Fit with smaller weights."
            )
        counts = counts.astype(int)
        rows = np.repeat(used, counts)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        whole_units = nested(sample.units[used], counts)
        copied = (
            own[rows] * counts.max() + copy * whole_units
            for own in (sample.innermost, sample.units)
        )
        return rows, *(np.unique(own, return_inverse=True)[1] for own in copied)

    def as_function(self) -> Callable[[Array], Panel]:
        design, sample = self.design, self.design.sample
        used, units, outer = self._copies()
        periods = pd.Series(design.periods[used]).groupby(units).rank("first").to_numpy(int) - 1
        if design.absorbed.is_crossed:
            # On arrays, each column is a period with an effect of its own.
            periods = np.unique(
                sample.periods("A panel with several effects")[used], return_inverse=True
            )[1]
        rows = np.full((units.max() + 1, periods.max() + 1), -1)
        rows[units, periods] = used
        mask, rows = rows >= 0, np.where(rows >= 0, rows, used[0])
        time = None if design.time is None else design.time[rows]
        X, *further = (design.X[:, own][rows] for own in design.index_columns)
        offset, own, groups = sample.offset[rows], dict(self._at(rows)), None
        if GROUPS in own:
            groups = outer[np.unique(units, return_index=True)[1]]
            own[GROUPS] = groups[:, None]
        weights = np.ones(rows.shape)
        if not design.frequencies:
            weights = sample.weights[rows]
            warn(
                "Models on arrays take these sampling weights for frequency weights, so their "
                "estimates are right but their standard errors are not."
            )
        indices = dict(zip(design.further, further, strict=True))
        rest = indices, own.get(TRIALS), own.get(COLUMNS), groups
        template = Panel(self.eta[rows], X, mask, time, offset, weights, *rest)
        periods = design.periods[rows]
        return functools.partial(_panel, self.likelihood, template, periods, own)


@compiled
def _draw(
    likelihood: Likelihood, key: Array, eta: Array, time: Array, ancillary: Ancillary
) -> Array:
    return as_recorded(likelihood.family, likelihood.sample(key, eta, time, ancillary), ancillary)


def _panel(
    likelihood: Likelihood, template: Panel, time: Array, ancillary: Ancillary, key: Array
) -> Panel:
    """`template` carries the index in place of the outcome."""
    return eqx.tree_at(lambda p: p.y, template, _draw(likelihood, key, template.y, time, ancillary))
