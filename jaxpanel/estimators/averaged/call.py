"""The population-averaged fit of a data frame."""

from typing import Any

import numpy as np

from jaxpanel.data.design import Design
from jaxpanel.data.periods import whole_periods
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Independent
from jaxpanel.errors import DataError, counted
from jaxpanel.estimators.averaged.equations import WorkingCovariance, fit_averaged
from jaxpanel.estimators.averaged.result import AveragedResult
from jaxpanel.estimators.averaged.working import WORKING, Unstructured, Working
from jaxpanel.estimators.likelihood.finish import finish
from jaxpanel.estimators.likelihood.problem import Problem
from jaxpanel.tables import fixed, number

_MOST_PERIODS, _FEW_UNITS = 100, 10


def fit_population(problem: Problem) -> AveragedResult:
    family, settings = problem.family, problem.options.settings
    working, time = _working(problem)
    design, batches = problem.prepare(Independent(family), time)
    _check_pairs(problem, design, working)
    with np.errstate(all="ignore"):
        fit, found = fit_averaged(family, working, batches, settings)

    def refit(factors: np.ndarray) -> Fit:
        return fit_averaged(family, working, batches.reweighted(factors), settings, fit.raw)[0]

    for name, value in fit.likelihood.held.items():  # type: ignore[attr-defined]
        if name != family.dispersion_name:
            shown = ", ".join(number(own, 4) for own in np.ravel(value))
            problem.notes.append(f"{name} is held at its pooled estimate, {shown}.")
    title = f"Population-averaged {family.name} regression"
    fields: dict[str, Any] = {"refit": refit, "_working": working, "_found": found}
    return finish(
        AveragedResult, problem, design, batches, fit, title, _facts(working, found), **fields
    )


def _working(problem: Problem) -> tuple[Working, np.ndarray | None]:
    """The working correlation, and each row's period, numbered as that correlation needs."""
    name, sample = problem.options.working, problem.sample
    working = WORKING[name]()
    if not working.needs_time:
        return working, None
    periods = sample.periods(f"working={name!r}")
    if not isinstance(working, Unstructured):
        return working, whole_periods(periods, sample.roles.time)
    distinct, positions = np.unique(periods, return_inverse=True)
    if len(distinct) > _MOST_PERIODS:
        raise DataError(
            f"working='unstructured' takes at most {_MOST_PERIODS} periods, but "
            f"{sample.roles.time!r} has {len(distinct):,}. Use working='ar1' or 'exchangeable'."
        )
    return Unstructured(len(distinct)), 1.0 * positions


def _check_pairs(problem: Problem, design: Design, working: Working) -> None:
    """Refuse a correlation that no pair of rows measures, and caution where few do."""
    units, time = design.units[design.used], design.periods[design.used]
    entity = problem.options.entity
    if working.name != "independent" and np.bincount(units).max() == 1:
        raise DataError(
            f"Every unit of {entity!r} has one row, so there is no correlation to estimate. Check "
            "entity=, or use effects='pooled'."
        )
    if isinstance(working, Unstructured):
        copies = design.copies(design.units)
        seen = np.zeros((working.count, len(copies)))
        seen[time.astype(int), units] = 1.0
        pairs = np.triu(seen * copies @ seen.T, 1)
        if few := int(np.sum((pairs > 0) & (pairs < _FEW_UNITS))):
            problem.notes.caution(
                f"The working correlation of {counted(few, 'pair')} of periods rests on fewer than "
                f"{_FEW_UNITS} units. Use working='ar1' or 'exchangeable'."
            )
    elif working.needs_time:
        order = np.lexsort([time, units])
        if not np.any((np.diff(time[order]) == 1) & (np.diff(units[order]) == 0)):
            raise DataError(
                f"working='ar1' needs rows one period apart, but no unit has any in "
                f"{problem.options.time!r}. Number the waves 1, 2, 3, or change working=."
            )


def _facts(working: Working, found: WorkingCovariance) -> list[tuple[str, str]]:
    text = working.name
    if isinstance(working, Unstructured):
        own = found.correlation[np.triu(found.pairs, 1) > 0]
        text += f", {fixed(own.min(), 3)} to {fixed(own.max(), 3)}"
    elif working.name != "independent":
        text += f", {fixed(float(found.correlation), 3)}"
    return [("Working correlation", text), ("Dispersion", number(float(found.dispersion), 4))]
