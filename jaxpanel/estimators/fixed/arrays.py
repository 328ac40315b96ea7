"""The fixed-effects model on arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.driver import Settings, fit_likelihood
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.model import Model, batch_panel, check_weights, to_estimate
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import OptionError, check_choice, check_count
from jaxpanel.estimators.fixed.corrections import CORRECTIONS, CorrectionFlags, correct
from jaxpanel.estimators.fixed.jackknife import Jackknife, jackknife
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.partial_effects import VARIANCES, column_averages
from jaxpanel.families.base import Family, check_family_type, check_one_index
from jaxpanel.families.effects import Effects
from jaxpanel.numerics.backend import Array, select
from jaxpanel.numerics.implicit import stop_gradient


class FixedEffects(Model):
    """Estimates an intercept for each unit, or an intercept and a slope in time.

    `loglik` is the profile likelihood. Units that their own effects predict perfectly are left
    out, and `extras["dropped"]` is their share of the units. A corrected `Estimate` keeps the
    maximised log-likelihood, and has the maximum itself in `extras["uncorrected"]`.

    Parameters
    ----------
    family : Family
    trend : bool
        Give each unit its own linear trend in the panel's `time`.
    bias_correction : {None, "analytical", "iterated", "jackknife", "split-panel"}
        Removes the bias of order 1/T. The jackknives leave out calendar periods, and fail if any
        subsample does. If units enter at very different dates, the split panel halves each one.

    References
    ----------
    Han and Li (2012), extending Hahn and Newey (2004) and Fernández-Val (2009) to unit trends.

    Examples
    --------
    >>> model = jp.FixedEffects(jp.families.Poisson())
    >>> panel = jp.Panel(np.array([[1, 3], [2, 6]]), np.array([[0, 1], [0, 1]])[..., None])
    >>> print(f"{model.loglik([np.log(3)], panel):.4f}")  # every count is fitted exactly
    -5.6315
    """

    family: Family
    trend: bool = eqx.field(static=True, default=False)
    bias_correction: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_family_type(self.family)
        if self.bias_correction is not None:
            check_one_index(self.family, "A bias correction")
        check_choice("trend", self.trend, (False, True, np.False_, np.True_))
        check_choice("bias_correction", self.bias_correction, (None, *CORRECTIONS))

    def estimate_with_margins(
        self,
        panel: Panel,
        *,
        binary: Sequence[int] = (),
        corrections: Sequence[str | None] | None = None,
        variance: Literal["population", "sample"] = "population",
        cov: Literal["oim", "robust"] = "oim",
        max_iterations: int = 100,
    ) -> tuple[Estimate, Estimate]:
        """`estimate`, and from the same fit each column's average partial effect on the mean.

        The average is over all observed cells, and is corrected as the estimates are.

        Parameters
        ----------
        binary : list of int
            The columns of X that move from 0 to 1. The others get a derivative.
        corrections : list, optional
            Values of `bias_correction` to apply to one maximum, in one compiled program. Both
            results then have a leading axis with an entry for each.
        variance : {"population", "sample"}
            Whose average effect the covariance refers to.
        """
        check_one_index(self.family, "estimate_with_margins")
        check_choice("variance", variance, VARIANCES)
        check_choice("cov", cov, ("oim", "robust"))
        check_count("max_iterations", max_iterations)
        check_weights(self._likelihood, panel)
        columns = range(panel.X.shape[-1])
        listed = np.ndim(binary) == 1 and np.asarray(binary).dtype != bool
        if not listed or not np.isin(binary, columns).all():
            raise OptionError(f"binary must list column numbers in {columns}; got {binary!r}.")
        flags, method = np.isin(columns, binary), self._methods(corrections)
        return _with_margins(self, panel, method, flags, variance, cov, max_iterations)

    @property
    def _likelihood(self) -> Concentrated:
        return Concentrated(self.family, Effects.fixed(self.trend))

    def _methods(self, corrections: Sequence[str | None] | None) -> CorrectionFlags:
        if corrections is None:
            return CorrectionFlags.named(self.bias_correction)
        if self.bias_correction is not None:
            raise OptionError("Give either the model's bias_correction or corrections=, not both.")
        if not isinstance(corrections, list | tuple) or not corrections:
            raise OptionError("corrections must be a list, such as [None, 'analytical'].")
        for name in corrections:
            check_choice("corrections", name, (None, *CORRECTIONS))
        return CorrectionFlags(*np.array([CorrectionFlags.named(name) for name in corrections]).T)

    def _report(
        self, fit: Fit, batches: BatchedPanel, whole: UnitBatch, cov: str, settings: Settings
    ) -> Estimate:
        method = CorrectionFlags.named(self.bias_correction)
        return _corrected(fit, batches, whole, cov, settings, method)[0]


def _corrected(
    maximum: Fit,
    batches: BatchedPanel,
    whole: UnitBatch,
    cov: str,
    settings: Settings,
    method: CorrectionFlags,
    statistic: Any = None,
) -> tuple[Estimate, Array, Any]:
    """The estimate, the parameters at which its variance holds, and a jackknifed statistic."""
    maximum, limit, jackknifed, value = maximum.settled(), settings.max_iterations, None, None
    if method.jackknifes is not False:
        still, wanted = stop_gradient(whole), method.jackknifes
        plan, times, _ = Jackknife.of(method.splits, [still.data], [still.unit_weights])
        jackknifed, value = jackknife(maximum, batches, plan, times, limit, statistic, wanted)
    fit, anchor = correct(maximum, batches, method, limit, jackknifed)
    kept, present = (jnp.sum(batch.data.rows > 0) for batch in (batches.items[0], whole))
    estimate = to_estimate(fit, batches, whole, cov)
    extras = {"dropped": (present - kept) / (1.0 * present)}
    if method.corrects is not False:
        extras["uncorrected"] = jnp.where(estimate.identified, maximum.params, np.nan)
    return dataclasses.replace(estimate, extras=extras), anchor, value


def _plug_in(
    likelihood: Concentrated, whole: UnitBatch, binary: Array, cells: list[Array], params: Array
) -> Array:
    return column_averages(likelihood, whole.keeping(cells[0]), params, binary, False)[0].value


@compiled
def _with_margins(
    model: FixedEffects,
    panel: Panel,
    methods: CorrectionFlags,
    binary: Array,
    variance: str,
    cov: str,
    max_iterations: int,
) -> tuple[Estimate, Estimate]:
    whole, likelihood = UnitBatch.of(panel), model._likelihood
    batches, settings = batch_panel(likelihood, whole), Settings(max_iterations, fallback=False)
    maximum, weights = fit_likelihood(likelihood, batches, settings), whole.unit_weights
    plug_in = jax.tree_util.Partial(_plug_in, likelihood, whole, binary)

    def apply(method: CorrectionFlags) -> tuple[Estimate, Estimate]:
        estimate, anchor, values = _corrected(
            maximum, batches, whole, cov, settings, method, plug_in
        )
        averages, effects = column_averages(likelihood, whole, anchor, binary, method.corrects)
        values = select(method.jackknifes, values, averages.value)
        own = effects.cov if cov == "oim" else effects.sandwich
        clusters = (np.arange(whole.units), weights) if variance == "population" else None
        matrix = averages.covariance(estimate.cov, own, weights, clusters)
        known = estimate.identified[: len(binary)]
        values = jnp.where(known, values, np.nan)
        matrix = jnp.where(known[:, None] & known, matrix, np.nan)
        return estimate, Estimate(values, matrix, status=estimate.status, identified=known)

    return jax.lax.map(apply, methods) if np.ndim(methods.corrects) else apply(methods)
