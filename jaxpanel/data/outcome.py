"""Checking the outcome against what its family allows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.frame import column, numeric
from jaxpanel.data.sample import Sample
from jaxpanel.errors import DataError, Notes, counted, listing
from jaxpanel.families.base import Family

# Where text has an evident event, it wins over alphabetical order.
_NEGATIVE = {"no", "n", "false", "f", "fail", "failure", "absent", "none", "off", "否", "无"}
_POSITIVE = {"yes", "y", "true", "t", "success", "present", "on", "是", "有"}


class Outcome(NamedTuple):
    """The outcome as floats; `event` is the label that a binary one's 1 stands for, if any.

    A `fractional` count or share leaves only a quasi-likelihood. With `trials`, y is a share.
    """

    y: np.ndarray
    event: str | None = None
    fractional: bool = False
    trials: np.ndarray | None = None


def numeric_outcome(values: pd.Series) -> np.ndarray:
    y = numeric(values, "The outcome").to_numpy()
    _refuse(values, y, ~(np.abs(y) < 1e140), "be finite", "Remove those rows.")
    return y


def read_trials(sample: Sample) -> pd.Series | None:
    """Each row's trials, if the model has any. Successes in a row with no trials are refused."""
    name, outcome, source = sample.roles.trials, sample.outcome.name, sample.source.frame
    if name is None:
        return None
    if outcome in source:
        y, n = (numeric(column(source, own, "trials"), "trials") for own in (outcome, name))
        if count := int(np.sum((n == 0) & (y > 0))):
            raise DataError(
                f"The outcome {outcome!r} has successes in {counted(count, 'row')} with no trials. "
                f"Correct {name!r}, or remove those rows."
            )
    return sample.column(name, "trials")


def read_outcome(
    values: pd.Series, family: Family, notes: Notes, trials: pd.Series | None = None
) -> Outcome:
    if trials is not None:
        outcome = _successes(values, trials)
    elif not family.has_binary_outcome():
        y = numeric_outcome(values)
        outcome = Outcome(y, fractional=family.counts and bool(np.any(y != np.rint(y))))
    elif _is_share(values) and family.takes_fractions():
        outcome = Outcome(numeric_outcome(values), fractional=True)
    else:
        outcome = _binary(values)
    y = outcome.y
    allowed, need, fix = family.outcome_rule(y)
    _refuse(values, y if trials is None else y * trials.to_numpy(), ~allowed, need, fix)
    outcome = outcome._replace(y=family.recorded_outcomes(y, notes))
    fix = "Check the outcome, and log_prob with jp.check_family."
    impossible = np.isin(y, family.impossible_outcomes(y))
    _refuse(values, y, impossible, f"have a finite {family.name} log_prob", fix)
    if trials is None or family.extremes(y).all():
        check_varies(values, outcome.y)
    if (reason := family.refusal(outcome.y)) is not None:
        raise DataError(f"The outcome {values.name!r} {reason}")
    return outcome


def check_varies(values: pd.Series, y: np.ndarray) -> None:
    if np.ptp(y) == 0:
        raise DataError(
            f"The outcome {values.name!r} does not vary: it is {y[0]:g} in every row used."
        )


def require_whole(values: pd.Series, y: np.ndarray) -> None:
    fix = "Round it, or use a pooled, conditional or fixed-effects Poisson model."
    _refuse(values, y, y != np.rint(y), "hold whole numbers in this model", fix)


def _successes(values: pd.Series, trials: pd.Series) -> Outcome:
    y, n = numeric_outcome(values), trials.to_numpy()
    if np.any(n % 1):
        raise DataError(
            f"trials {trials.name!r} must hold whole numbers, but has "
            f"{listing(np.unique(n[n % 1 > 0]))}. For a share, use fractional=True."
        )
    fix = "With trials= it is the number of successes. For a share, use fractional=True."
    _refuse(values, y, y % 1 > 0, "hold whole numbers", fix)
    return Outcome(y / n, trials=n)


def _is_share(values: pd.Series) -> bool:
    y = values.to_numpy()
    return values.dtype.kind == "f" and 0 <= y.min() <= y.max() <= 1 and (y != np.rint(y)).any()


def _binary(values: pd.Series) -> Outcome:
    if (
        not isinstance(values.dtype, pd.CategoricalDtype)
        or values.cat.categories.dtype.kind in "biuf"
    ):
        y = numeric_outcome(values)
        fix = f"Say which is the event, as in I({values.name} == {y.max():g})."
        if _is_share(values):
            fix = "For a share, pass fractional=True."
        elif y.min() == 0 and y.max() > 1:
            fix += " For successes among several trials, pass trials=."
        if np.any(y * (1 - y)):
            raise DataError(
                f"The outcome {values.name!r} must be 0 or 1, but takes the values "
                f"{listing(np.unique(y))}. {fix}"
            )
        return Outcome(y, "True" if values.dtype.kind == "b" else None)
    levels = list(values.cat.categories)
    if len(levels) > 2:
        raise DataError(
            f"The outcome {values.name!r} must have two levels, but has {listing(levels)}. "
            f"Say which is the event, as in I({values.name} == {levels[-1]!r})."
        )
    first, last = (
        str(level).lstrip("0123456789.:) ").strip().lower() for level in (levels[0], levels[-1])
    )
    hints = [first in _POSITIVE, last in _NEGATIVE]
    negated = last in {f"{prefix}{first}" for prefix in ("un", "non", "non-", "not ", "no ")}
    # An order that was declared, as Stata's codes are, gives way only to a plain yes and no.
    evident = all(hints) if values.cat.ordered else any(hints) or negated
    event = levels[0] if evident else levels[-1]
    return Outcome((values == event).to_numpy(float), str(event))


def _refuse(values: pd.Series, y: np.ndarray, bad: np.ndarray, need: str, fix: str) -> None:
    if bad.any():
        raise DataError(
            f"The outcome {values.name!r} must {need}, but is {listing(np.unique(y[bad]))} in "
            f"{counted(bad.sum(), 'row')}. {fix}"
        )
