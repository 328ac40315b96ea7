"""Whether a robust fit has discounted the very rows that its slopes should rest on."""

import re
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.iv.inference import Inference
from jaxpanel.estimators.iv.losses import Loss
from jaxpanel.estimators.iv.reweighting import padded, weighted_step
from jaxpanel.estimators.iv.stages import IVRows, Stages
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.sandwich import sandwich

# How often outliers that fall at random may leave some column without its rows.
_CHANCE = 0.01


def discounted(
    names: Sequence[str], columns: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> list[str]:
    """The columns whose informative rows keep under half the others' weight, and not by chance.

    Rows are counted, not measured, as one wild row can hold nearly all of a column's variance.
    """
    lost = []
    for name, rows in _carriers(names, columns):
        size, kept = counts @ rows, counts @ (weights * rows)
        usual = min((counts @ weights - kept) / max(counts @ ~rows, 1), 1.0)
        # This is the binomial chance of keeping so few.
        if kept < size * usual / 2 and (
            special.betainc(size - kept, kept + 1, 1 - usual) < _CHANCE / len(names)
        ):
            lost.append(name)
    return lost


def _carriers(names: Sequence[str], columns: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each column's informative rows: those off its commonest value, or at a first level."""
    firsts: dict[str, np.ndarray] = {}
    for name, column in zip(names, columns.T, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if counts.max() > 1:
            yield name, column != values[counts.argmax()]
        if factor := re.fullmatch(r"([^\[]*)\[T\.[^\[]*\]", name):
            firsts[factor[1]] = (column == 0) & firsts.get(factor[1], True)
    yield from firsts.items()


def selection(arrays: IVRows, stages: Stages, inference: Inference) -> tuple[Array, Array]:
    """For each endogenous column, the relative bias that the weights cause, and its standard error.

    The second stage sees v = ε + β·e, so its weights may pick rows by their first-stage error e.
    Its slope is then β times that of the column on its own fitted value among the rows kept: a
    factor of one if the fit is consistent, and of zero if it keeps only a heap at one value.
    """
    instruments, first, regressors, second, *_ = stages
    endogenous = slice(arrays.exog.shape[1], None)
    rows = padded((instruments.X, regressors.X, first.residuals, second.residuals, arrays.mass))
    model = second.loss, stages.params[endogenous], regressors.basis[endogenous]
    gaps, (by_shift, by_mass) = jax.device_get(_gaps(*model, rows))
    influences = (by_mass[:, : len(arrays.y)] * arrays.mass).T + inference.influences @ by_shift.T
    cov = sandwich(np.eye(len(gaps)), influences, arrays.copies, arrays.clusters)
    return gaps, np.sqrt(np.diagonal(cov))


@compiled
def _gaps(
    loss: Loss, slopes: Array, basis: Array, rows: tuple[Array, ...]
) -> tuple[Array, tuple[Array, Array]]:
    """The gaps, and their derivatives in both stages' coefficients and in each row's mass."""
    Z, X, errors, residuals, mass = rows
    split = Z.shape[1] * len(slopes)

    def gaps(shift: Array, mass: Array) -> Array:
        fitted = Z @ shift[:split].reshape(-1, len(slopes))
        v, e = residuals - X @ shift[split:] - fitted @ slopes, errors - fitted
        # A regressor that was recorded wrongly has a large e that never reached the outcome.
        weights = mass * loss.weight(v) * loss.weight(v - e @ slopes)
        return jnp.sum(basis * weighted_step(X + fitted @ basis, e.T, weights), axis=1)

    zero = jnp.zeros(split + X.shape[1])
    return gaps(zero, mass), jax.jacrev(gaps, (0, 1))(zero, mass)
