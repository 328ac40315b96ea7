"""The fixed-effects model on arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, OptionError, check_choice, check_count
from jaxpanel.families.base import Family, check_family_type
from jaxpanel.models.estimate import Estimate
from jaxpanel.models.fixed_effects.corrections import CORRECTIONS
from jaxpanel.models.fixed_effects.likelihood import Concentrated
from jaxpanel.models.fixed_effects.partial_effects import (
    VARIANCES,
    column_averages,
    sample_covariance,
)
from jaxpanel.models.fixed_effects.traced import Corrected, Method, correct
from jaxpanel.models.model import Fitted, Model, check_weights, fit_block
from jaxpanel.models.panel import Block, Panel
from jaxpanel.numerics.backend import Array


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
        check_choice("variance", variance, VARIANCES)
        check_choice("cov", cov, ("oim", "robust"))
        check_count("max_iterations", max_iterations)
        if not isinstance(panel, Panel):
            raise DataError(f"Expected a jp.Panel(y, X), not {type(panel).__name__}.")
        columns = range(panel.X.shape[-1])
        listed = np.ndim(binary) == 1 and np.asarray(binary).dtype != bool
        if not listed or not np.isin(binary, columns).all():
            raise OptionError(f"binary must list column numbers in {columns}; got {binary!r}.")
        check_weights(self._likelihood, panel)
        flags, method = np.isin(columns, binary), self._methods(corrections)
        return _with_margins(self, panel, method, flags, variance, cov, max_iterations)

    @property
    def _likelihood(self) -> Concentrated:
        return Concentrated(self.family, bool(self.trend))

    def _methods(self, corrections: Sequence[str | None] | None) -> Method:
        if corrections is None:
            return Method.named(self.bias_correction)
        if self.bias_correction is not None:
            raise OptionError("Give either the model's bias_correction or corrections=, not both.")
        if not isinstance(corrections, list | tuple) or not corrections:
            raise OptionError("corrections must be a list, such as [None, 'analytical'].")
        for name in corrections:
            check_choice("corrections", name, (None, *CORRECTIONS))
        return Method(*np.array([Method.named(name) for name in corrections]).T)

    def _fit(self, block: Block, cov: str, start: Array | None, **options: Any) -> Estimate:
        fitted = fit_block(self._likelihood, block, start, **options)
        corrected = correct(fitted, block, Method.named(self.bias_correction), None, options)
        return _estimate(fitted, corrected, block, cov)


def _estimate(maximum: Fitted, corrected: Corrected, block: Block, cov: str) -> Estimate:
    kept, present = (jnp.sum(data.rows > 0) for data in (maximum.block.data, block.data))
    extras = {"dropped": (present - kept) / (1.0 * present)}
    if corrected.fitted is not maximum:
        extras["uncorrected"] = maximum.estimate(cov).params
    return dataclasses.replace(corrected.fitted.estimate(cov), extras=extras)


@eqx.filter_jit
def _with_margins(
    model: FixedEffects,
    panel: Panel,
    methods: Method,
    binary: Array,
    variance: str,
    cov: str,
    max_iterations: int,
) -> tuple[Estimate, Estimate]:
    block, likelihood = Block.of(panel), model._likelihood
    fitted, weights = fit_block(likelihood, block, None, max_iterations), block.unit_weights

    def apply(method: Method) -> tuple[Estimate, Estimate]:
        corrected = correct(fitted, block, method, binary, {"max_iterations": max_iterations})
        estimate = _estimate(fitted, corrected, block, cov)
        averages, effects = column_averages(
            likelihood, block, corrected.anchor, binary, method.corrects
        )
        values = averages.value
        if corrected.averages is not None:
            values = jnp.where(method.jackknifes, corrected.averages, values)
        varies = ~jnp.isnan(jnp.diagonal(estimate.cov))
        both = varies[:, None] & varies
        own = effects.cov if cov == "oim" else effects.sandwich
        matrix = sample_covariance(averages, jnp.where(both, estimate.cov, 0.0), own, weights)
        if variance == "population":
            each = averages.deviations / jnp.where(weights > 0, weights, 1.0)
            matrix += averages.deviations @ each.T
        known = estimate.identified[: len(binary)]
        values = jnp.where(known, values, np.nan)
        matrix = jnp.where(known[:, None] & known & varies.any(), matrix, np.nan)
        return estimate, Estimate(values, matrix, status=estimate.status, identified=known)

    return jax.lax.map(apply, methods) if np.ndim(methods.corrects) else apply(methods)
