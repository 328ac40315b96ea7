"""Checking the outcome against what its family allows."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.design.frame import numeric
from jaxpanel.errors import DataError, Notes, counted, listing
from jaxpanel.families.base import Family, is_binary, is_built_in, log_probs, typical
from jaxpanel.families.tobit import Tobit
from jaxpanel.numerics.backend import Array

_PROBES = 256
_SINGLE = 1e-6
# A heap has this many times the rows of any of the values next to it.
_HEAP, _NEIGHBOURS = 5, 20
# Where text has an evident event, it wins over alphabetical order.
_NEGATIVE = {"no", "n", "false", "f", "fail", "failure", "absent", "none", "off", "否", "无"}
_POSITIVE = {"yes", "y", "true", "t", "success", "present", "on", "是", "有"}


class Outcome(NamedTuple):
    """The outcome as floats; `event` is the label that a binary one's 1 stands for, if any.

    A `fractional` count or share leaves only a quasi-likelihood.
    """

    y: np.ndarray
    event: str | None = None
    fractional: bool = False


def numeric_outcome(values: pd.Series) -> np.ndarray:
    y = numeric(values, "The outcome").to_numpy()
    _refuse(values, y, ~(np.abs(y) < 1e140), "be finite", "Remove those rows.")
    return y


def read_outcome(values: pd.Series, family: Family, notes: Notes) -> Outcome:
    if not _takes_zero_or_one(family):
        y = numeric_outcome(values)
        outcome = Outcome(y, fractional=family.counts and bool(np.any(y != np.rint(y))))
    elif family.support is None and _is_share(values) and _is_linear(family):
        outcome = Outcome(numeric_outcome(values), fractional=True)
    else:
        outcome = _binary(values)
    y = outcome.y
    if family.support is not None:
        allowed = f"take only the values {listing(family.support, 10)}"
        _refuse(values, y, ~np.isin(y, family.support), allowed, "Recode it.")
    if family.counts:
        _refuse(values, y, y < 0, "be a count", "Recode missing-value codes as NaN.")
    if isinstance(family, Tobit):
        outcome = Outcome(_censor(y, family, notes))
    if not is_built_in(family):
        few = np.quantile(np.unique(y), np.linspace(0, 1, _PROBES), method="nearest")
        impossible = few[~np.asarray(_has_density(family, few))]
        fix = "Check the outcome, and log_prob with jp.check_family."
        _refuse(values, y, np.isin(y, impossible), f"have a finite {family.name} log_prob", fix)
    if np.ptp(outcome.y) == 0:
        raise DataError(
            f"The outcome {values.name!r} does not vary: it is {outcome.y[0]:g} in every row used."
        )
    return outcome


def require_whole(values: pd.Series, y: np.ndarray) -> None:
    fix = "Round it, or use a pooled, conditional or fixed-effects Poisson model."
    _refuse(values, y, y != np.rint(y), "hold whole numbers in this model", fix)


def _takes_zero_or_one(family: Family) -> bool:
    if family.support is not None or is_built_in(family):
        return set(family.support or ()) == {0, 1}
    return bool(is_binary(family))


def _is_share(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and values.between(0, 1).all() and (values % 1).any()


@eqx.filter_jit
def _is_linear(family: Family) -> Array:
    """Whether a binary `log_prob` is linear in the outcome, which makes it valid for a share."""
    y, eta = jnp.array([[0.0], [0.3], [1.0]]), jnp.array([-0.7, 0.3])
    zero, share, one = log_probs(family, y, eta, typical(family))
    return jnp.allclose(share, 0.7 * zero + 0.3 * one, 1e-9)


@eqx.filter_jit
def _has_density(family: Family, y: Array) -> Array:
    """Whether each outcome has a finite log-density at any of a few plausible indices."""
    indices = jnp.stack([jnp.zeros_like(y), jnp.ones_like(y), y, y - 1, jnp.log(jnp.abs(y) + 0.5)])
    return jnp.isfinite(log_probs(family, y, indices, typical(family))).any(axis=0)


def _binary(values: pd.Series) -> Outcome:
    if (
        not isinstance(values.dtype, pd.CategoricalDtype)
        or values.cat.categories.dtype.kind in "biuf"
    ):
        y = numeric_outcome(values)
        fix = f"Say which is the event, as in I({values.name} == {y.max():g})."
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


def _censor(y: np.ndarray, family: Tobit, notes: Notes) -> np.ndarray:
    left, right = family.limits
    y = y.copy()
    for limit in filter(np.isfinite, family.limits):
        # A limit such as log(7.1) is not exact in a column stored in single precision.
        near = np.abs(y - limit) <= _SINGLE * max(abs(limit), np.median(np.abs(y)))
        rounded, counts = np.unique(y[near], return_counts=True)
        y[np.isin(y, rounded[(counts > 1) | (np.abs(rounded - limit) <= _SINGLE * abs(limit))])] = (
            limit
        )
    for beyond, side, limit in ((y < left, "below", left), (y > right, "above", right)):
        if beyond.any():
            notes.caution(
                f"Censored {counted(beyond.sum(), 'outcome')} {side} the limit {limit:g} at that "
                "limit."
            )
    y = np.clip(y, left, right)
    if np.all(family.extremes(y) != 0):
        raise DataError(
            "Every outcome is censored, so its scale is not identified. Check left= and right=, "
            "or fit a probit."
        )
    _caution_uncensored(y, family, notes)
    return y


def _caution_uncensored(y: np.ndarray, family: Tobit, notes: Notes) -> None:
    """Caution if the limits miss a heap of outcomes at either end, or censor nothing."""
    censored = family.extremes(y) != 0
    values, counts = np.unique(y[~censored], return_counts=True)
    for side, way in (("left", 1), ("right", -1)):
        value, (count, *others) = float(values[::way][0]), counts[::way][:_NEIGHBOURS]
        if others and count >= _HEAP * max(others):
            notes.caution(
                f"{counted(count, 'outcome')} pile up at {value!r}, but are not censored with "
                f"{side}={getattr(family, side)!r}. If that is a limit, pass {side}={value!r}."
            )
    if not censored.any() and np.isfinite(family.limits).any():
        notes.caution(
            f"No outcome is censored, since they run from {values[0]:.10g} to {values[-1]:.10g}, "
            "so this is a linear regression. Check left= and right=."
        )


def _refuse(values: pd.Series, y: np.ndarray, bad: np.ndarray, need: str, fix: str) -> None:
    if bad.any():
        raise DataError(
            f"The outcome {values.name!r} must {need}, but is {listing(np.unique(y[bad]))} in "
            f"{counted(bad.sum(), 'row')}. {fix}"
        )
