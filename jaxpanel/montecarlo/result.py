"""A finished study."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.engine.estimate import Estimate
from jaxpanel.errors import (
    OptionError,
    Strict,
    check_choice,
    check_count,
    check_flags,
    check_level,
    counted,
    listed,
    listing,
    warn,
)
from jaxpanel.montecarlo import frames, plots, tabulate
from jaxpanel.montecarlo.plan import Experiment, canonical, find_cell
from jaxpanel.montecarlo.program import Program
from jaxpanel.montecarlo.replications import Replications
from jaxpanel.numerics.backend import PyTree
from jaxpanel.tables import Printable, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.95
_SHOWN = ("truth", "bias", "sd", "rmse", "mean_se", "coverage", "failed")


class Replay(NamedTuple):
    """One replication: what the simulator returned, and each estimator's whole `Estimate`."""

    data: PyTree
    estimates: dict[str, Estimate]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Strict, Printable):
    """The result of `monte_carlo`. Printing it shows its `table()`.

    Attributes
    ----------
    reps : int
        The number of replications in each cell.
    seed : int
    notes : tuple of str
        Which replications failed or are inaccurate, and why.
    """

    reps: int
    seed: int
    notes: tuple[str, ...]
    _samples: tuple[Replications, ...]
    _experiment: Experiment | None
    _programs: dict[str, Program] = dataclasses.field(default_factory=dict)

    def summary(
        self, *, level: float = _LEVEL, null: float | Mapping[str, float] = 0.0
    ) -> pd.DataFrame:
        """A row for each cell, estimator and parameter, which together are the index.

        Parameters
        ----------
        level : float
            The confidence level of the Wald intervals.
        null : float or dict
            `rejection` is the share of intervals that exclude this value; a dict gives one for
            each parameter that it names, and leaves the others at zero.

        Returns
        -------
        DataFrame
            `truth`, then `mean`, `bias`, `sd`, `rmse`, `median_error`, `median_abs_error`,
            `mean_se`, `coverage`, `rejection` and the mean of each scalar extra, each with its
            Monte Carlo standard error in a column ending `_mcse`. Of the `reps` replications,
            `failed` did not converge and `used` enter the statistics; among these `inaccurate`
            have a large quadrature error and `no_interval` lack an interval.
        """
        self._check_level(level)
        return frames.summary(self._samples, level, self._nulls(null))

    def extras_summary(self, *, level: float = _LEVEL) -> pd.DataFrame:
        """The `mean`, `sd` and `median` of each extra statistic, over the converged fits.

        An array has a row for each entry, as `curve[3]`. A statistic with `pvalue` in its name
        also gets its `rejection` rate in a test of size 1 − `level`.
        """
        check_level(level)
        with np.errstate(over="ignore", invalid="ignore"):
            rows = {
                (*sample.label, name): sample.extra_summary(name, values, level)
                for sample in self._samples
                for name, values in sample.extras()
            }
        return frames.indexed(rows, [*self._dimensions, "estimator", "statistic"])

    def failures(self) -> pd.DataFrame:
        """For each cell and estimator, the number that `failed`, and a column for each reason."""
        rows = {s.label: {"failed": s.failed, **s.failures()} for s in self._samples}
        return frames.indexed(rows, [*self._dimensions, "estimator"]).fillna(0).astype(int)

    def tidy(self, *, level: float = _LEVEL) -> pd.DataFrame:
        """The raw estimates: a row for each cell, estimator, parameter and `rep`.

        Failed replications are included, with the reason in `status`.
        """
        self._check_level(level)
        return frames.estimates(self._samples, level)

    def extras(self) -> pd.DataFrame:
        """The raw extra statistics: a row for each cell, estimator and `rep`, a column for each."""
        return frames.extras(self._samples)

    def table(
        self,
        statistics: Sequence[str] = _SHOWN,
        *,
        parameters: Sequence[str] | None = None,
        across: str | None = None,
        mcse: bool = True,
        decimals: int = 3,
        title: str = "",
        level: float = _LEVEL,
        null: float | Mapping[str, float] = 0.0,
    ) -> Table:
        """The summary laid out for a paper. Print it, or call its `to_latex()` or `to_html()`.

        Parameters
        ----------
        statistics : list of str
            Columns of `summary()`. Failures are reported in the notes whichever are chosen.
        parameters : list of str, optional
            By default, all.
        across : str, optional
            "estimator", "parameter" or a dimension of the grid, to spread over the columns.
        mcse : bool
            Show Monte Carlo standard errors, in parentheses below their figures.
        """
        summary = self.summary(level=level, null=null)
        if summary.empty:
            summary = self.extras_summary(level=level) if self._has_extras else self.failures()
            if statistics is _SHOWN:
                statistics = [name for name in summary.columns if not name.endswith("_mcse")]
        if parameters is not None:
            chosen = [self._parameter(name) for name in _listed("parameters", parameters)]
            summary = summary[summary.index.isin(chosen, level="parameter")]
        check_flags(mcse=mcse)
        check_count("decimals", decimals, 0)
        notes = [f"{counted(self.reps, 'replication')}{' per cell' * bool(self._dimensions)}."]
        if mcse:
            notes[0] += " Monte Carlo standard errors in parentheses."
        layout = tabulate.TableOptions(_listed("statistics", statistics), across, mcse, decimals)
        return tabulate.table(summary, len(self._dimensions), layout, title, [*notes, *self.notes])

    def plot_distributions(self, parameter: str | None = None) -> "Figure":
        """Histograms of the estimates of one parameter (by default the first), a panel per cell."""
        return plots.distributions(self._samples, self._parameter(parameter))

    def plot_coverage(self, parameter: str | None = None, *, level: float = _LEVEL) -> "Figure":
        """Coverage of one parameter by cell and estimator, with 95% Monte Carlo error bars."""
        self._check_level(level)
        return plots.coverage(self._samples, self._parameter(parameter), level)

    def replay(self, rep: int, **cell: Any) -> Replay:
        """Run replication number `rep` of one cell again, alone, and return its data and fits."""
        if self._experiment is None:
            raise OptionError(
                "A pickled study does not keep its simulator and estimators. Call monte_carlo "
                "again with the same seed, and replay from that."
            )
        check_count("rep", rep, 0)
        if rep >= self.reps:
            raise OptionError(f"rep={rep} is not in the study, which has 0 to {self.reps - 1}.")
        found = find_cell([sample.cell for sample in self._samples], cell)
        program = self._programs.setdefault(canonical(found), Program(self._experiment, found))
        data, estimates = program.replay(int(rep))
        return Replay(data, {name: estimates[name] for name in self._experiment.estimators})

    def to_html(self) -> str:
        return self.table().to_html()

    def __str__(self) -> str:
        return str(self.table())

    def __getstate__(self) -> dict[str, Any]:
        # Simulators and estimators are often closures, which do not pickle.
        return {**self.__dict__, "_experiment": None, "_programs": {}}

    @property
    def _dimensions(self) -> list[str]:
        return list(self._samples[0].cell)

    @property
    def _parameters(self) -> list[str]:
        return list(dict.fromkeys(name for sample in self._samples for name in sample.truth))

    @property
    def _has_extras(self) -> bool:
        return any(next(sample.extras(), None) for sample in self._samples)

    def _nulls(self, null: Any) -> dict[str, float]:
        known = self._parameters
        given = null if isinstance(null, Mapping) else dict.fromkeys(known, null)
        for name, value in given.items():
            self._parameter(name)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise OptionError(f"null must be a number, or a dict of numbers; got {null!r}.")
        return {name: float(given.get(name, 0.0)) for name in known}

    def _parameter(self, name: str | None) -> str:
        if not (known := self._parameters):
            raise OptionError("The study reports no parameter. Name at least one in truth.")
        check_choice("parameter", name, [*known, None] if name is None else known)
        return known[0] if name is None else name

    def _check_level(self, level: float) -> None:
        check_level(level)
        own = dict.fromkeys(s.estimator for s in self._samples if "conf_int" in s.fields)
        if own and level != _LEVEL:
            warn(
                f"level={level} applies to Wald intervals only. The intervals that {listing(own)} "
                "returned keep the level they were computed at."
            )


def _listed(option: str, names: Sequence[str]) -> list[str]:
    if not (names := listed(names)):
        raise OptionError(f"{option} must name at least one.")
    return list(names)
