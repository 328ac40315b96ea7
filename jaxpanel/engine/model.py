"""The base of the array models: maximum likelihood as one pure function."""

import abc
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.coordinates import orthonormal_batch
from jaxpanel.engine.driver import Settings, fit_likelihood, integration_error, solve
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import Panel, UnitBatch, are_even, check_panel, further_regressors
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, OptionError, Strict, check_choice, check_count
from jaxpanel.families.parameters import entries, unflatten
from jaxpanel.numerics.backend import Array, group_sums, is_traced
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.sandwich import sandwich
from jaxpanel.numerics.status import Status

ArrayCovariance = Literal["oim", "robust", "cluster", "hetero"]


class Model(Strict, eqx.Module):
    """The base of the likelihood models on arrays: a family, and a treatment of the unit effect."""

    @property
    @abc.abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """The names of the entries of `params` that follow the slopes."""
        return tuple(entries(self._likelihood.ancillary))

    def loglik(self, params: Array, panel: Panel) -> Array:
        """The log-likelihood, constants included, at the slopes and ancillary values `params`.

        A slope of NaN, which marks a column that is not identified, counts as zero.
        """
        self._check(panel)
        return _loglik(self, _checked(self, params, panel), panel)

    def estimate(
        self,
        panel: Panel,
        *,
        cov: ArrayCovariance = "oim",
        start: Array | None = None,
        max_iterations: int = 100,
        optimizer: Any = None,
        fallback: bool = False,
    ) -> Estimate:
        """Fit by maximum likelihood. Works under `jit`, `vmap` and `grad`; failure is a status.

        Parameters
        ----------
        panel : Panel
        cov : {"oim", "cluster", "hetero", "robust"}
            The inverse observed information, or the sandwich by unit or, in a pooled or
            fixed-effects model, by row. "robust" is by unit too.
        start : array, optional
            Starting `params`.
        max_iterations : int
            The most Newton steps.
        optimizer : optax.GradientTransformation, optional
            Runs first, and Newton steps then confirm the maximum.
        fallback : bool
            Retry with L-BFGS where Newton's method stalls. It is compiled whether or not it is
            needed, so it is off by default here.
        """
        check_covariance(self._likelihood, cov)
        check_count("max_iterations", max_iterations)
        self._check(panel)
        start = None if start is None else _checked(self, start, panel)
        return _estimate(self, panel, cov, start, Settings(max_iterations, optimizer, fallback))

    def _check(self, panel: Panel) -> None:
        check_weights(self._likelihood, panel)

    def _value(self, params: Array, whole: UnitBatch) -> Array:
        likelihood, count = self._likelihood, len(whole.X)
        batch, slopes = whole.keeping(likelihood.informative(whole.data)), params[:count]
        eta = likelihood.effects.remove(batch.data, batch.index(slopes))
        ancillary = unflatten(likelihood.ancillary, params[count:]) | batch.further_indices(slopes)
        total = likelihood.unit_logliks(batch, eta, ancillary).sum()
        return jnp.where(likelihood.by_row | batch.evenly_weighted, total, jnp.nan)

    def _batch(self, panel: Panel) -> UnitBatch:
        return UnitBatch.of(panel, self._likelihood.family, self._likelihood.effects)

    def _maximize(self, batches: BatchedPanel, start: Array | None, settings: Settings) -> Fit:
        likelihood = self._likelihood.suited_to(batches.items[0])
        if start is None:
            return fit_likelihood(likelihood, batches, settings)
        raw = batches.coordinates(likelihood).raw(stop_gradient(start))
        return solve(likelihood, batches, raw, settings)

    def _fit(self, whole: UnitBatch, cov: str, start: Array | None, settings: Settings) -> Estimate:
        """A model that does more than maximise, such as correct a bias, overrides this."""
        batches = batch_panel(self._likelihood, whole)
        return to_estimate(self._maximize(batches, start, settings), batches, whole, cov)


def batch_panel(likelihood: Likelihood, whole: UnitBatch) -> BatchedPanel:
    """The informative units of a traced batch, in working coordinates."""
    informative = whole.keeping(likelihood.informative(whole.data))
    batch, basis, centre = orthonormal_batch(informative, likelihood.effects, likelihood.is_centred)
    weight = jnp.mean(batch.weights, where=batch.data.mask)
    scale = likelihood.scale(batch.data.y, jnp.where(weight > 0, weight, 1.0))
    return BatchedPanel([batch], basis, stop_gradient(scale), centre=centre)


def to_estimate(fit: Fit, batches: BatchedPanel, whole: UnitBatch, cov: str) -> Estimate:
    """What the user of an array model gets. Bad values in the `whole` batch are a status."""
    error, fit, likelihood = integration_error(fit, batches), fit.settled(), fit.likelihood
    is_slope = np.arange(len(fit.raw)) < fit.width
    matrix, identified = fit.cov, fit.coordinates.free | ~is_slope
    if cov != "oim":
        matrix = _sandwich(fit, batches.items[0], cov)
    sound = jnp.isfinite(whole.X.sum() + whole.data.y.sum()) & jnp.all(whole.weights >= 0)
    sound &= jnp.all(likelihood.family.outcome_rule(whole.data.y).allowed)
    status = jnp.where(likelihood.by_row | whole.evenly_weighted, fit.status, Status.UNEVEN_WEIGHTS)
    for holds in fit.degeneracies(whole.data.y).values():
        status = jnp.where(holds, Status.DIVERGING, status)
    status = jnp.where(sound, status, Status.NOT_FINITE)
    if whole.Z is not None:
        status = jnp.where(jnp.isfinite(whole.Z.sum()), status, Status.NOT_FINITE)
    # The correlation with an effect that has no variance is NaN.
    identified &= ~(fit.converged & jnp.isnan(fit.params))
    params = jnp.where(identified, fit.params, jnp.nan)
    facts = {"identified": identified, "iterations": fit.iterations, "integration_error": error}
    return Estimate(params, fit.blanking(matrix), fit.value, status=status, **facts)


def _sandwich(fit: Fit, batch: UnitBatch, cov: str) -> Array:
    scores = fit.units[0].scores
    if cov == "hetero" and scores.ndim == 2:  # a pooled fit, in which each row can be a unit
        scores = fit.likelihood.expand(fit.raw, batch.rows_as_units(), None).aux.scores
    return batch_sandwich(fit.bread, scores, batch, cov)


def batch_sandwich(bread: Array, scores: Array, batch: UnitBatch, cov: str) -> Array:
    """The covariance of this kind from the `scores` of the batch's rows, or of its units."""
    if cov == "hetero":
        copies = jnp.ravel(batch.weights * batch.data.mask)
        return sandwich(bread, scores.reshape(len(scores), -1).T, copies)
    # A weight repeats its whole unit, unless weights vary within units.
    weights, scores = batch.unit_weights, scores.reshape(len(scores), -1, batch.units).sum(1).T
    copies = jnp.where(batch.evenly_weighted | (cov == "robust"), weights, weights > 0)
    if batch.groups is not None:
        scores = group_sums(scores, batch.groups, batch.units)
        copies = jnp.zeros_like(copies).at[batch.groups].max(copies)
    return sandwich(bread, scores, copies)


def check_covariance(likelihood: Likelihood, cov: str) -> None:
    check_choice("cov", cov, get_args(ArrayCovariance))
    if cov == "oim" and likelihood.is_quasi:
        raise OptionError(
            f"This {likelihood.family.name} model is a quasi-likelihood, for which cov='oim' is "
            "not valid. Pass cov='cluster'."
        )
    if cov == "hetero" and not likelihood.by_row:
        raise OptionError(
            "cov='hetero' is by row, but in this model only whole units have scores. Use "
            "cov='cluster'."
        )


def check_weights(likelihood: Likelihood, panel: Panel) -> None:
    """Refuse weights that vary within a unit. Under a transformation, that is a status instead."""
    check_panel(panel)
    if likelihood.by_row or panel.weights is None or is_traced((panel.weights, panel.mask)):
        return
    mask = np.ones(panel.y.shape, bool) if panel.mask is None else np.asarray(panel.mask, bool)
    if not are_even(np.asarray(panel.weights).T, mask.T):
        raise DataError(f"The panel cannot be fitted: {Status.UNEVEN_WEIGHTS.message}.")


def _checked(model: Model, params: Array, panel: Panel) -> Array:
    params = jnp.asarray(params, float)
    count = sum(
        X.shape[-1] for X in (panel.X, *further_regressors(panel, model._likelihood.family))
    )
    if params.shape != (count + len(model.ancillary_names),):
        raise DataError(
            f"params has shape {params.shape}, but the model needs {count} slopes followed by "
            f"{list(model.ancillary_names)}."
        )
    return params


@compiled
def _loglik(model: Model, params: Array, panel: Panel) -> Array:
    whole = model._batch(panel)
    unknown = jnp.isnan(params) & (np.arange(len(params)) < len(whole.X))
    return model._value(jnp.where(unknown, 0.0, params), whole)


@compiled
def _estimate(
    model: Model, panel: Panel, cov: str, start: Array | None, settings: Settings
) -> Estimate:
    return model._fit(model._batch(panel), cov, start, settings)
