"""One estimator's replications in one cell."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxpanel.montecarlo import statistics
from jaxpanel.montecarlo.plan import Cell
from jaxpanel.montecarlo.records import EXTRA, RAISED
from jaxpanel.numerics.status import Status

#: A fit whose log-likelihood has a larger quadrature error than this is counted as inaccurate.
INTEGRATION_TOLERANCE = 1e-3
_REASONS = {
    **{int(status): status.name.lower() for status in Status},
    int(Status.FAILED): "unexplained",  # "failed" is the total over all reasons.
    RAISED: "raised_error",
}
_PVALUE = re.compile(r"p_?val(ue)?s?(_|\[|$)", re.IGNORECASE)


def reason(status: int) -> str:
    return _REASONS.get(status, f"status_{status}")


@dataclasses.dataclass(frozen=True)
class Replications:
    """The stored `fields` of one estimator in one cell. `truth` names its leading parameters."""

    cell: Cell
    estimator: str
    truth: Mapping[str, float]
    fields: Mapping[str, np.ndarray]

    @property
    def label(self) -> tuple[Any, ...]:
        return (*self.cell.values(), self.estimator)

    @functools.cached_property
    def status(self) -> np.ndarray:
        """The estimator's own status, but NOT_FINITE if a converged estimate is not finite."""
        named = np.s_[:, : len(self.truth)]
        broken = ~np.isfinite(self.fields["params"][named]) & (self.fields["identified"][named] > 0)
        status = self.fields["status"].astype(int)
        return np.where((status == 0) & broken.any(axis=1), int(Status.NOT_FINITE), status)

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> int:
        return int((~self.converged).sum())

    @property
    def inaccurate(self) -> np.ndarray:
        return self.converged & (np.abs(self.fields["integration_error"]) > INTEGRATION_TOLERANCE)

    @property
    def constant(self) -> bool:
        """Whether several replications converged, and all to the very same numbers."""
        return self.converged.sum() > 1 and all(
            np.array_equal(values[1:], values[:-1], equal_nan=True)
            for values in self.fields.values()
        )

    def failures(self) -> dict[str, int]:
        codes, counts = np.unique(self.status[~self.converged], return_counts=True)
        return {reason(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def used(self, column: int) -> np.ndarray:
        """The replications that enter a parameter's statistics."""
        return self.converged & (self.fields["identified"][:, column] > 0)

    def incomplete(self) -> int:
        """How many converged fits lack a parameter, or an interval for it, that others have."""
        lacking = np.zeros_like(self.converged)
        for column in range(len(self.truth)):
            used = self.used(column)
            for has in (used, used & ~np.isnan(self.intervals(column, 0.95)).any(axis=1)):
                lacking |= self.converged & ~has & has.any()
        return int(lacking.sum())

    def intervals(self, column: int, level: float) -> np.ndarray:
        """(reps, 2): the estimator's own, or else Wald's."""
        if "conf_int" in self.fields:
            return self.fields["conf_int"][:, column]
        reach = ndtri(0.5 + level / 2) * self.fields["std_errors"][:, column, None]
        with np.errstate(invalid="ignore"):
            return self.fields["params"][:, column, None] + reach * [-1, 1]

    def extras(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each extra statistic; an array gives one for each entry, as 'curve[3]'."""
        for field, values in self.fields.items():
            if field.startswith(EXTRA):
                for entry in np.ndindex(values.shape[1:]):
                    suffix = f"[{','.join(map(str, entry))}]" if entry else ""
                    yield field.removeprefix(EXTRA) + suffix, values[:, *entry]

    def scalar_extras(self) -> dict[str, statistics.Measured]:
        return {
            field.removeprefix(EXTRA): statistics.mean(self.present(values))
            for field, values in self.fields.items()
            if field.startswith(EXTRA) and values.ndim == 1
        }

    def present(self, extra: np.ndarray) -> np.ndarray:
        """The values of an extra statistic in the converged fits that have one."""
        return extra[self.converged & ~np.isnan(extra)]

    def summary(self, column: int, level: float, null: float) -> dict[str, float]:
        """A parameter's row of the summary."""
        used, truth = self.used(column), list(self.truth.values())[column]
        intervals = self.intervals(column, level)[used]
        estimates, std_errors = (self.fields[f][used, column] for f in ("params", "std_errors"))
        measured = statistics.performance(estimates, std_errors, intervals, truth, null)
        return {"truth": truth} | _row(
            measured,
            reps=len(used),
            used=int(used.sum()),
            failed=self.failed,
            inaccurate=int(self.inaccurate.sum()),
            no_interval=int(np.isnan(intervals).any(axis=1).sum()),
        )

    def extra_summary(self, name: str, extra: np.ndarray, level: float) -> dict[str, float]:
        """An extra statistic's row of its summary."""
        values = self.present(extra)
        tested = values if _PVALUE.search(name) else values[:0]
        measured = {
            "mean": statistics.mean(values),
            "sd": statistics.deviation(values),
            "median": statistics.median(values),
            "rejection": statistics.rate(tested < round(1 - level, 12)),
        }
        return _row(measured, used=len(values), failed=self.failed)


def _row(measured: Mapping[str, statistics.Measured], **counts: int) -> dict[str, float]:
    """The statistics, then the `counts`, then the statistics' Monte Carlo standard errors."""
    values = {name: value for name, (value, _) in measured.items()}
    return {**values, **counts, **{f"{name}_mcse": mcse for name, (_, mcse) in measured.items()}}
