"""The fixed-effects model on arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.driver import Settings
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.model import ArrayCovariance, Model, check_covariance, to_estimate
from jaxpanel.engine.panel import Panel, UnitBatch, check_panel
from jaxpanel.engine.prediction import Response
from jaxpanel.engine.programs import compiled
from jaxpanel.engine.row_map import flat
from jaxpanel.errors import OptionError, check_choice, check_count, check_flags
from jaxpanel.estimators.fixed.bias import Bias
from jaxpanel.estimators.fixed.corrections import (
    CORRECTIONS,
    CorrectionFlags,
    check_correctable,
    correct,
)
from jaxpanel.estimators.fixed.grid import Grid, check_columns_are_periods
from jaxpanel.estimators.fixed.jackknife import Jackknife, jackknife
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.maximum import EffectValues, fit_panel, profile_value, rows_at
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.partial_effects import (
    VARIANCES,
    Average,
    CellMove,
    PartialEffects,
    responses,
)
from jaxpanel.families.base import Family
from jaxpanel.families.effects import Effects
from jaxpanel.families.requirements import check_effects, check_family_type, check_one_index
from jaxpanel.numerics.backend import Array, select
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.status import Status

#: A value of `bias_correction`, alone or with a bandwidth.
_Named = str | tuple[str, int] | None
_ONE_WAY = "uncorrected unit effects, or random effects"


class FixedEffects(Model):
    """Estimates an intercept for each unit, and optionally unit trends and period effects.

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
    time_effects : bool
        Give each column of the panel an effect too. The corrections then also remove the bias of
        order 1/N, and the split panel also halves the units; the jackknife does not apply.
    bandwidth : int
        The lags that the analytical corrections allow for, in periods of the panel's `time`. Use 1
        or 2 if a column of X is a lag of the outcome.

    References
    ----------
    Han and Li (2012), extending Hahn and Newey (2004) and Fernández-Val (2009) to unit trends;
    Fernández-Val and Weidner (2016).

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
    time_effects: bool = eqx.field(static=True, default=False, kw_only=True)
    bandwidth: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        check_family_type(self.family)
        check_effects(self.family, "fixed")
        check_flags(time_effects=self.time_effects)
        if self.bias_correction is not None or self.time_effects:
            what = "A two-way model" if self.time_effects else "A bias correction"
            check_one_index(self.family, what, _ONE_WAY)
        check_choice("trend", self.trend, (False, True, np.False_, np.True_))
        self._check_correction("bias_correction", self.bias_correction, self.bandwidth)

    def estimate_with_margins(
        self,
        panel: Panel,
        *,
        binary: Sequence[int] = (),
        corrections: Sequence[_Named] | None = None,
        variance: Literal["population", "sample"] = "population",
        cov: ArrayCovariance = "oim",
        max_iterations: int = 100,
    ) -> tuple[Estimate, Estimate]:
        """`estimate`, and from the same fit each column's average partial effect on the mean.

        The average is over all observed cells, and is corrected as the estimates are. For an
        ordered outcome the mean is that of y, and for a binomial one that of the share.

        Parameters
        ----------
        binary : list of int
            The columns of X that move from 0 to 1. The others get a derivative.
        corrections : list, optional
            Values of `bias_correction` to apply to one maximum, in one compiled program. Both
            results then have a leading axis with an entry for each. One such as ("analytical", 2)
            has a bandwidth of its own.
        variance : {"population", "sample"}
            Whether the covariance refers to the average effect in the population, or in the sample.
        """
        check_one_index(self.family, "estimate_with_margins", "estimate()")
        check_choice("variance", variance, VARIANCES)
        check_covariance(self._likelihood, cov)
        check_count("max_iterations", max_iterations)
        self._check(panel)
        columns = range(panel.X.shape[-1])
        listed = np.ndim(binary) == 1 and np.asarray(binary).dtype != bool
        if not listed or not np.isin(binary, columns).all():
            raise OptionError(f"binary must list column numbers in {columns}; got {binary!r}.")
        flags, method = np.isin(columns, binary), self._methods(corrections)
        widest = int(np.max(method.bandwidth))
        return _with_margins(self, panel, method, widest, flags, variance, cov, max_iterations)

    @property
    def _likelihood(self) -> Concentrated:
        return Concentrated(self.family, Effects.fixed(self.trend))

    def _methods(self, corrections: Sequence[_Named] | None) -> CorrectionFlags:
        if corrections is None:
            if self.bandwidth and self.bias_correction is None:
                raise OptionError("A bandwidth needs a bias_correction, such as 'analytical'.")
            return CorrectionFlags.named(self.bias_correction, self.bandwidth)
        if self.bias_correction is not None:
            raise OptionError("Give either the model's bias_correction or corrections=, not both.")
        if not isinstance(corrections, list | tuple) or not corrections:
            raise OptionError("corrections must be a list, such as [None, 'analytical'].")
        pairs = [
            own if isinstance(own, tuple) and len(own) == 2 else (own, self.bandwidth)
            for own in corrections
        ]
        for name, bandwidth in pairs:
            self._check_correction("corrections", name, bandwidth)
        flags = [CorrectionFlags.named(*pair) for pair in pairs]
        return jax.tree.map(lambda *own: np.array(own), *flags)

    def _check_correction(self, option: str, name: Any, bandwidth: int) -> None:
        check_count("bandwidth", bandwidth, 0)
        check_choice(option, name, (None, *CORRECTIONS))
        check_correctable(self.family, name)
        if name == "jackknife" and (self.time_effects or bandwidth):
            raise OptionError(
                "The jackknife allows for neither time effects nor lags. Use 'analytical' or "
                "'split-panel'."
            )
        if name == "split-panel" and self.time_effects and self.trend:
            raise OptionError("The split panel takes trends or time effects. Use 'analytical'.")

    def _check(self, panel: Panel) -> None:
        check_panel(panel)
        if self.time_effects:
            check_columns_are_periods(panel)

    def _grid(self, whole: UnitBatch, cov: str = "oim", bandwidth: int = 0) -> Grid:
        if cov == "hetero":
            check_one_index(self.family, "cov='hetero' with fixed effects", "cov='cluster'")
        return Grid.of(self._likelihood, whole, self.time_effects, bandwidth, cov)

    def _value(self, params: Array, whole: UnitBatch) -> Array:
        if not self.time_effects:
            return super()._value(params, whole)
        grid = self._grid(whole)
        value = profile_value(self._likelihood, grid.near(grid.informative, params), params)
        return jnp.where(grid.is_sound, value, np.nan)

    def _fit(self, whole: UnitBatch, cov: str, start: Array | None, settings: Settings) -> Estimate:
        if self.time_effects and (settings.optimizer is not None or settings.fallback):
            raise OptionError(
                "With time effects only Newton's method applies. Leave out optimizer and fallback."
            )
        method, grid = self._methods(None), self._grid(whole, cov, self.bandwidth)
        panel = grid.working()
        if start is not None:
            coordinates = panel.batches.coordinates(self._likelihood)
            start = coordinates.raw(stop_gradient(start))
        maximum = fit_panel(self._likelihood, panel, settings, start)
        return _corrected(maximum, grid, panel, settings, method)[0]


def _corrected(
    maximum: Fit,
    grid: Grid,
    panel: AbsorbedPanel,
    settings: Settings,
    method: CorrectionFlags,
    statistic: Any = None,
) -> tuple[Estimate, Fit, Array, Any]:
    """The estimate, its fit, the parameters at which its variance holds, and the statistic."""
    maximum, limit, jackknifed, value = maximum.settled(), settings.max_iterations, None, None
    whole = stop_gradient(grid.whole)
    if method.jackknifes is not False:
        plan, times, _ = Jackknife.of(
            method.splits, [whole.data], [whole.unit_weights], panel.is_crossed
        )
        places, wanted = (flat(times), grid.halves), method.jackknifes
        jackknifed, value = jackknife(maximum, panel, plan, places, limit, statistic, wanted)
    fit, anchor = correct(maximum, panel.narrowed(method.bandwidth), method, limit, jackknifed)
    fit = fit.replace(status=jnp.where(grid.is_sound, fit.status, Status.NOT_FINITE))
    estimate = to_estimate(
        fit, panel.batches, grid.whole, "cluster" if grid.cov == "robust" else grid.cov
    )
    kept, present = (jnp.sum(batch.data.rows > 0) for batch in (panel.batches.items[0], whole))
    extras = {"dropped": (present - kept) / (1.0 * present)}
    if method.corrects is not False:
        extras["uncorrected"] = jnp.where(estimate.identified, maximum.params, np.nan)
    return dataclasses.replace(estimate, extras=extras), fit, anchor, value


def _moves(panel: AbsorbedPanel, index: Array, params: Array, binary: Array) -> CellMove:
    """For each column of X, its move from 0 to 1 if it is `binary`, and else its derivative."""
    slopes, X = params[: len(binary), None], panel.X
    weights = jnp.broadcast_to(panel.weights, X.shape)
    start = index - binary[:, None] * X * slopes
    return CellMove(start, jnp.broadcast_to(slopes, X.shape), binary, weights, ())


def _plug_in(grid: Grid, binary: Array, cells: Array, params: Array) -> Array:
    """Each column's uncorrected average partial effect in some `cells`, for the jackknife."""
    likelihood, panel = grid.likelihood, grid.finite(cells, params)
    rows, _ = rows_at(likelihood, panel, params, EffectValues.unknown(likelihood, panel))
    predict, ancillary = Response.of(likelihood).at_index, params[len(binary) :]

    def total(move: CellMove) -> Array:
        move = move._replace(absorbers=(panel.absorber,))
        return move.weights @ responses(panel, predict, ancillary, move)[0]

    return jax.vmap(total)(_moves(panel, rows.index, params, binary)) / (grid.cells.weights @ cells)


def _averages(
    grid: Grid,
    fit: Fit,
    params: Array,
    binary: Array,
    method: CorrectionFlags,
    cov: Array,
    variance: str,
) -> tuple[Array, Array]:
    """Each column's average partial effect at `params`, and their covariance."""
    likelihood, panel = grid.likelihood, grid.finite(True, params).narrowed(method.bandwidth)
    rows, _ = rows_at(likelihood, panel, params, EffectValues.unknown(likelihood, panel))
    predict, ancillary = Response.of(likelihood).at_index, params[len(binary) :]
    effects = PartialEffects(
        likelihood, Bias(panel, rows), predict, ancillary, method.corrects, grid.inside
    )

    def average(move: CellMove, column: Array) -> Average:
        totals = effects.totals(move._replace(absorbers=(panel.absorber,)))
        own = totals.by_change.sum() - move.discrete * (column @ panel.X @ totals.by_start)
        return Average.of(totals, panel.X @ totals.by_start + column * own, grid.cells.weights)

    averages = jax.vmap(average)(_moves(panel, rows.index, params, binary), jnp.eye(len(binary)))
    sandwich = None
    if not all(grid.inside):
        influence = fit.bread @ flat([fit.units[0].scores])
        sandwich = rows.first[0], influence, grid.clusters
    population = grid.population if variance == "population" else None
    noise = effects.noise(grid.cov != "oim")
    return averages.value, averages.covariance(cov, noise, sandwich, population)


@compiled
def _with_margins(
    model: FixedEffects,
    data: Panel,
    methods: CorrectionFlags,
    widest: int,
    binary: Array,
    variance: str,
    cov: str,
    max_iterations: int,
) -> tuple[Estimate, Estimate]:
    grid = model._grid(model._batch(data), cov, widest)
    settings = Settings(max_iterations, fallback=False)
    panel = grid.working()
    maximum = fit_panel(model._likelihood, panel, settings)
    plug_in = jax.tree_util.Partial(_plug_in, grid, binary)

    def apply(method: CorrectionFlags) -> tuple[Estimate, Estimate]:
        estimate, fit, anchor, jackknifed = _corrected(
            maximum, grid, panel, settings, method, plug_in
        )
        values, matrix = _averages(grid, fit, anchor, binary, method, estimate.cov, variance)
        known = estimate.identified[: len(binary)]
        values = jnp.where(known, select(method.jackknifes, jackknifed, values), np.nan)
        matrix = jnp.where(known[:, None] & known, matrix, np.nan)
        return estimate, Estimate(values, matrix, status=estimate.status, identified=known)

    return jax.lax.map(apply, methods) if np.ndim(methods.corrects) else apply(methods)
