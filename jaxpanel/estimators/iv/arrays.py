"""Linear regression with instruments, on arrays."""

import numbers
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, OptionError, Strict, check_choice, check_count
from jaxpanel.estimators.iv.inference import Inference, infer
from jaxpanel.estimators.iv.s_estimate import SubsetSearch
from jaxpanel.estimators.iv.stages import IVRows, Stages, fit_stages, with_esl
from jaxpanel.estimators.iv.tuning import choose_h
from jaxpanel.numerics.backend import Array, group_sums

IVCovariance = Literal["robust", "hetero", "classical", "cluster"]
_SUBSETS = 500


class IV(Strict, eqx.Module):
    """Linear regression with or without instruments, by least squares or a robust loss.

    `method` is "2sls", "mm" or "esl". `jaxpanel.iv` describes the arguments, and what the robust
    fits assume. `max_iterations` limits each run of reweighted least squares.

    Examples
    --------
    >>> z, e, u = np.random.default_rng(0).normal(size=(3, 200))
    >>> x = z + e
    >>> y = 1 + 2 * x + e + u + 50 * (np.arange(200) < 20)  # a tenth of the rows are wrong
    >>> estimate = jp.IV("esl").estimate(y, np.ones(200), x, z)
    >>> print(np.round(estimate.params))
    [1. 2.]
    """

    method: Literal["2sls", "mm", "esl"] = eqx.field(static=True, default="2sls")
    first_stage: Literal["ls", "mm"] = eqx.field(static=True, default="ls", kw_only=True)
    h: Literal["auto", "published"] | float = eqx.field(static=True, default="auto", kw_only=True)
    subsets: int = eqx.field(static=True, default=_SUBSETS, kw_only=True)
    seed: int = eqx.field(static=True, default=0, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=500, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("method", self.method, ("2sls", "mm", "esl"))
        check_choice("first_stage", self.first_stage, ("ls", "mm"))
        check_count("subsets", self.subsets)
        check_count("seed", self.seed, 0)
        check_count("max_iterations", self.max_iterations)
        if isinstance(self.h, str):
            check_choice("h", self.h, ("auto", "published"))
        elif isinstance(self.h, bool) or not (isinstance(self.h, numbers.Real) and self.h > 0):
            raise OptionError(
                f"h must be a positive number, 'auto' or 'published', not {self.h!r}."
            )
        if self.h != "auto" and self.method != "esl":
            raise OptionError("h tunes the exponential squared loss; set method='esl' or omit h.")
        if self.first_stage == "mm" and self.method == "2sls":
            raise OptionError(
                "first_stage='mm' needs method='mm' or 'esl': least squares would be thrown by "
                "the rows that the first stage discounts."
            )
        if self.method == "2sls" and self.subsets != _SUBSETS:
            raise OptionError(
                "subsets applies only to a robust fit; omit it, or set method='mm' or 'esl'."
            )

    def estimate(
        self,
        y: Array,
        exog: Array | None,
        endog: Array | None = None,
        instruments: Array | None = None,
        *,
        cov: IVCovariance | None = None,
        clusters: Array | None = None,
        mask: Array | None = None,
    ) -> Estimate:
        """Fit the model. Works under `jit`, `vmap` and `grad`; failure is a status.

        Parameters
        ----------
        y : (n,) array
        exog, endog, instruments : (n, columns) or (n,) arrays, or None
            The exogenous regressors, with a column of ones for an intercept; the endogenous
            ones; and the excluded instruments.
        cov : {"robust", "classical", "cluster"}
            By default "robust", or "cluster" if there are `clusters`. "classical" is for 2SLS.
        clusters : (n,) array of numbers, optional
        mask : (n,) array of bool, optional
            Which rows to use. The others may hold anything, even NaN.

        Returns
        -------
        Estimate
            `params` has the exogenous coefficients, then the endogenous. The `extras` of a robust
            fit hold the residuals' `scale`, and for "esl" also `h`.
        """
        cov = read_covariance(self.method, cov, clusters is not None, "clusters=")
        if np.ndim(y) != 1 or not len(y):
            raise DataError(f"y must be (n,), not {np.shape(y)}. For many samples use jax.vmap.")
        blocks = {"exog": exog, "endog": endog, "instruments": instruments}
        exog, endog, instruments = (_columns(name, a, len(y)) for name, a in blocks.items())
        for name, values in (("clusters", clusters), ("mask", mask)):
            if values is not None and np.shape(values) != np.shape(y):
                raise DataError(f"{name} has shape {np.shape(values)}, but y has {np.shape(y)}.")
        self._check_columns(exog.shape[1], endog.shape[1], instruments.shape[1])
        mask, clusters = (None if a is None else jnp.asarray(a) for a in (mask, clusters))
        return _estimate(self, (jnp.asarray(y), exog, endog, instruments), mask, clusters, cov)

    def _check_columns(self, exog: int, endog: int, instruments: int) -> None:
        if not exog + endog:
            raise DataError("There are no regressors. Pass a column of ones to fit an intercept.")
        if instruments < endog:
            raise DataError(
                f"There are fewer instruments ({instruments}) than endogenous regressors "
                f"({endog}). Give at least one excluded instrument for each."
            )
        if instruments and not endog:
            raise DataError("There are instruments but no endogenous regressor; pass endog.")
        if self.first_stage == "mm" and not endog:
            raise OptionError("Without an endogenous regressor there is no first_stage; omit it.")

    def _fit(self, arrays: IVRows, cov: str) -> tuple[Stages, Inference]:
        """The fit itself: on the host for NumPy arrays, traced for JAX arrays."""
        limit = self.max_iterations
        search = SubsetSearch(self.subsets, self.seed, limit)
        with np.errstate(all="ignore"):
            stages = fit_stages(arrays, self.method != "2sls", self.first_stage, search)
            if self.method == "esl":
                h = choose_h(self.h, arrays, stages, cov, limit)
                stages = with_esl(arrays.y, stages, h, limit)
            return stages, infer(arrays, stages, cov)


def read_covariance(
    method: str, cov: IVCovariance | None, clustered: bool, option: str, grouped: bool = False
) -> IVCovariance:
    """The covariance asked for, else the default. `option` is the one that gives the clusters.

    Rows that are `grouped` into units are clustered by them unless `cov` says otherwise.
    """
    if cov is None:
        return "cluster" if clustered or grouped else "robust"
    check_choice("cov", cov, ("robust", "hetero", "classical", "cluster"))
    if cov == "classical" and method != "2sls":
        raise OptionError("cov='classical' is for method='2sls'; use 'robust' or 'cluster'.")
    if cov == "cluster" and not (clustered or grouped):
        raise OptionError(f"cov='cluster' needs {option}.")
    if cov != "cluster" and clustered:
        raise OptionError(f"cov={cov!r} would ignore the clusters; use cov='cluster'.")
    return "robust" if cov == "hetero" else cov


def _columns(name: str, values: Array | None, rows: int) -> Array:
    values = np.zeros((rows, 0)) if values is None else jnp.asarray(values)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise DataError(f"{name} has shape {values.shape}, but needs a row for each of y's {rows}.")
    return values[:, None] if values.ndim == 1 else values


@compiled
def _estimate(
    model: IV, data: tuple[Array, ...], mask: Array, clusters: Array, cov: str
) -> Estimate:
    count = len(data[0])
    mask = jnp.ones(count, bool) if mask is None else mask.astype(bool)
    y, exog, endog, instruments = (jnp.where(mask, a.T.astype(float), 0.0).T for a in data)
    mass = copies = mask.astype(float)
    if clusters is not None:
        # A program cannot know how many clusters there are, only that there are at most n.
        clusters = jnp.unique(clusters, return_inverse=True, size=count)[1]
        copies = jnp.minimum(group_sums(mass, clusters, count), 1.0)
    stages, inference = model._fit(IVRows(y, exog, endog, instruments, mass, copies, clusters), cov)

    kept = stages.regressors.kept
    extras = {"2sls": (), "mm": ("scale",), "esl": ("scale", "h")}[model.method]
    values = {"scale": stages.second.scale, "h": stages.h}
    return Estimate(
        jnp.where(kept, stages.params, jnp.nan),
        jnp.where(kept[:, None] & kept, inference.cov, jnp.nan),
        status=inference.status,
        identified=kept,
        iterations=stages.second.iterations,
        extras={name: values[name] for name in extras},
    )
