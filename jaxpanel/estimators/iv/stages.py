"""Both stages of a fit, on NumPy arrays on the host or on JAX arrays inside a program."""

from typing import NamedTuple

import numpy as np

from jaxpanel.estimators.iv.losses import ExponentialSquared, Squared
from jaxpanel.estimators.iv.regression import Regression, descend, least_squares, mm
from jaxpanel.estimators.iv.reweighting import Regressors, condition
from jaxpanel.estimators.iv.s_estimate import SubsetSearch
from jaxpanel.numerics.backend import Array, each, namespace
from jaxpanel.numerics.status import Status


class IVRows(NamedTuple):
    """The data. Each row counts `mass` times, and one of no mass holds zeros.

    `clusters` are numbered from zero. `copies` says how many independent clusters, or rows if
    there are none, each of them stands for.
    """

    y: Array
    exog: Array
    endog: Array
    instruments: Array
    mass: Array
    copies: Array
    clusters: Array | None = None


class Stages(NamedTuple):
    """Each stage's regressors and fit. `first` has a column per endogenous regressor."""

    instruments: Regressors
    first: Regression
    regressors: Regressors
    second: Regression
    h: Array
    status: Array

    @property
    def params(self) -> Array:
        """The coefficients, with zero for a redundant column."""
        return self.regressors.basis @ self.second.coefficients


def fit_stages(arrays: IVRows, robust: bool, first_stage: str, search: SubsetSearch) -> Stages:
    """Regress the endogenous columns on the instruments, then y on what they predict."""
    xp, (y, exog, endog, excluded, mass, *_) = namespace(arrays), arrays
    Z = xp.hstack([exog, excluded]) if endog.shape[1] else excluded
    instruments = condition(Z, mass, first_stage == "mm", Z)
    first = _first_stage(instruments, endog, first_stage, search)
    fitted = xp.hstack([exog, instruments.X @ first.coefficients])
    regressors = condition(fitted, mass, robust, xp.hstack([exog, endog]))
    second = mm(regressors, y, search) if robust else least_squares(regressors, y)

    status = second.status
    for failed, cause in (
        (first.status != Status.CONVERGED, first.status),
        (~regressors.kept[exog.shape[1] :].all(), Status.SINGULAR),
        (xp.minimum(instruments.freedom, regressors.freedom) < 1, Status.NO_INFORMATION),
        (~xp.isfinite(y.sum() + exog.sum() + endog.sum() + excluded.sum()), Status.NOT_FINITE),
    ):
        status = xp.where(failed, cause, status)
    return Stages(instruments, first, regressors, second, xp.asarray(np.nan), status)


def with_esl(y: Array, start: Stages, h: Array, limit: int) -> Stages:
    """The stages with the second refitted, from the MM `start`, by the exponential squared loss."""
    second = descend(start.regressors, y, start.second, ExponentialSquared(h), limit)
    status = namespace(y).where(start.status == Status.CONVERGED, second.status, start.status)
    return start._replace(second=second, h=h, status=status)


def _first_stage(
    instruments: Regressors, endog: Array, method: str, search: SubsetSearch
) -> Regression:
    xp = namespace(endog)
    if not endog.shape[1]:
        return Regression(xp.zeros((0, 0)), endog, Squared(), xp.zeros(0), xp.asarray(0), 0)

    def regress(column: Array) -> Regression:
        if method == "mm":
            return mm(instruments, column, search)
        return least_squares(instruments, column)

    fits = each(xp, regress, endog.T)
    return fits._replace(
        coefficients=fits.coefficients.T, residuals=fits.residuals.T, status=fits.status.max()
    )
