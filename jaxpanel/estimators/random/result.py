"""The result of a random-effects fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.engine.driver import Settings
from jaxpanel.engine.likelihood import ClosedForm
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Prediction, Response, normal_grid
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import OptionError, check_choice, warn
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.random.likelihood import NormalEffect
from jaxpanel.estimators.random.refinement import Refinement
from jaxpanel.estimators.random.rules import Nodes, NormalModel
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import unflatten
from jaxpanel.families.unit_density import Conjugate
from jaxpanel.inference.coefficients import delta_variances, inference
from jaxpanel.inference.plots import plot_caterpillars
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.tables import fixed


class EMRecord(NamedTuple):
    """How a run of Monte Carlo EM went."""

    sampler: str
    draws: int
    trace: np.ndarray
    acceptance: np.ndarray
    error: float


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomEffectsResult(PanelResult):
    """A panel model whose unit effect was integrated out."""

    _nodes: Nodes | None = None
    _mcem: EMRecord | None = None
    _effect_choices = ("integrated", "zero", "posterior")

    @property
    def rho(self) -> Any:
        """The effect's share of the latent variance; NaN with no latent error, or with slopes.

        Nested effects have a Series of two: the latent correlations of two rows in one outer group,
        and in one inner group.
        """
        return self._rho_column("estimate")

    @property
    def rho_std_error(self) -> Any:
        """The standard error of `rho`, by the delta method."""
        return self._rho_column("std_error")

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's effect on the scale of the index, given its own rows.

        For a normal effect these are the posterior mean and standard deviation. For a gamma or
        beta effect, `estimate` is the logarithm of the posterior mean of the factor on the mean.
        """
        maximum, batches = self._fit, self._design.batches()
        found = batches.map(_posterior, (maximum.likelihood, maximum.raw), maximum.states)
        values = batches.frame_rows.by_unit(found, np.nan).T
        columns = ["estimate", "std_error"][: values.shape[1]]
        return pd.DataFrame(values, self._design.sample.unit_labels, columns)

    def plot_unit_effects(
        self, effect: str | None = None, *, ax: Any = None, level: float = 0.95
    ) -> Any:
        """A caterpillar plot: the `unit_effects` in order, with normal posterior intervals.

        `effect` chooses one, such as "id:x". By default each has axes of its own, which `ax` may
        list. Returns the matplotlib axes.
        """
        tables = self._each_effect()
        check_choice("effect", effect, (None, *tables))
        tables = {
            name: inference(own["estimate"], own.get("std_error", np.nan) ** 2, own.index, level)
            for name, own in tables.items()
            if effect in (None, name)
        }
        if ax is not None and np.size(ax) != len(tables):
            raise OptionError(f"Pass {len(tables)} axes, or choose one effect= of {list(tables)}.")
        self._warn_if_failed("effects")
        return plot_caterpillars(tables, f"Effect, with {level:.0%} interval", ax)

    def quadrature_check(self, nodes: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Refit with fewer and with more nodes, as Stata's `quadchk` does.

        Relative changes below 1e-4 are fine. One above 1e-2 is suspect, and warns.
        """
        if self._nodes is None:
            raise OptionError(
                "This likelihood has a closed form, so there is no quadrature to check."
            )
        rule, size, _ = self._nodes.inner or self._nodes
        if not self._nodes.is_product:
            raise OptionError("No quadrature takes so many effects. See monte_carlo_error().")
        counts = sorted({max(2 * size // 3, 1), size + max(size // 3, 2)} - {size})
        if nodes is not None:
            counts = np.ravel(nodes).tolist()
        batches, maximum = self._design.batches(), self._fit
        fitted = np.append(self.loglik, self._coefficients.values)
        table = pd.DataFrame({"fitted": fitted}, ["loglik", *self._terms])
        refinement = Refinement(self._model, self._design, batches, maximum.raw, Settings())
        for count in counts:
            found = refinement.with_count(self._model.chosen(rule, count)).maximum
            loglik = found.value * self._design.weight_scale
            refit = np.append(loglik, found.params) if found.converged else np.nan
            table[f"{count} nodes"] = refit
            table[f"relative change at {count}"] = (refit - fitted) / np.where(
                fitted == 0, 1, fitted
            )
        if not np.all(np.abs(table.filter(like="relative")) <= 1e-2):
            warn("The fit changes by more than 1% with the number of nodes. Use nodes='auto'.")
        return table

    def trace(self) -> pd.DataFrame:
        """After Monte Carlo EM, the parameters at the start and after each iteration."""
        values = self._em_record("trace").trace
        index = pd.RangeIndex(len(values), name="iteration")
        return pd.DataFrame(values, index, self._terms, copy=True)

    def acceptance(self) -> pd.Series:
        """After Monte Carlo EM, each unit's acceptance rate in the last stage of iterations."""
        rates, units = self._em_record("acceptance").acceptance, self._design.sample.unit_labels
        return pd.Series(rates, units, name="acceptance", copy=True)

    def monte_carlo_error(self) -> float:
        """After Monte Carlo EM, the largest distance of an estimate from that by quadrature.

        It is measured in the latter's "oim" standard errors.
        """
        return self._em_record("monte_carlo_error").error

    @property
    def _model(self) -> NormalModel:
        return NormalModel(self.family, self._fit.likelihood.effects.covariance)

    def _each_effect(self) -> dict[str, pd.DataFrame]:
        return {f"{self._design.sample.roles.entity}:Intercept": self.unit_effects()}

    def _em_record(self, wanted: str) -> EMRecord:
        if self._mcem is None:
            raise OptionError(f"{wanted}() describes Monte Carlo EM. Fit with method='mcem'.")
        return self._mcem

    def _model_facts(self) -> list[Fact]:
        if self._mcem is None:
            return super()._model_facts()
        sampler, draws, trace, rates, error = self._mcem
        return [
            ("Monte Carlo EM", f"{len(trace) - 1} iterations of {draws:,} {sampler} draws"),
            ("Acceptance", f"mean {np.nanmean(rates):.2f}, least {np.nanmin(rates):.2f}"),
            ("Monte Carlo error", f"{fixed(error, 3)} standard errors"),
            *super()._model_facts(),
        ]

    def _function(self, kind: str, effect: str | None) -> Prediction:
        likelihood, named = self._fit.likelihood, self._ancillary
        if effect != "integrated":
            return Response.of(likelihood, kind)
        if not isinstance(likelihood, ClosedForm):
            return Response.of(likelihood, kind, normal_grid(likelihood.effects.deviation(named)))
        assert isinstance(likelihood.density, Conjugate)
        if kind != "linear" and not likelihood.density.has_mean(named):
            raise OptionError("With r ≤ 1 the beta effect has no mean. Pass effect='posterior'.")
        return Response.of(likelihood, kind, likelihood.density)

    def _sections(self, level: float) -> list[pd.DataFrame]:
        return [*super()._sections(level), self._rho(level)]

    @property
    def _rho_terms(self) -> list[str]:
        return [] if self._nodes is None else ["rho"]

    def _rho_column(self, name: str) -> Any:
        column = self._rho(0.95)[name]
        return column if len(column) > 1 else float(column.get("rho", np.nan))

    def _rho(self, level: float) -> pd.DataFrame:
        """A row for each rho, if there is any. Its interval is formed on the logit scale."""
        named, terms = self._ancillary, self._rho_terms
        if not terms or self.family.latent_variance(named) is None:
            return inference([], [], [])
        own = slice(len(self._fit.basis), None)
        rho, jacobian = jax.device_get(
            _rho(self.family, len(terms), self._coefficients.values[own])
        )
        variances = delta_variances(jacobian, self._coefficients.cov[own, own])
        variances = np.where((rho > 0) & (rho < 1), variances, np.nan)
        table = inference(rho, variances, list(terms), level)
        with np.errstate(all="ignore"):
            for end in ("conf_low", "conf_high"):
                logit_gap = (rho - table[end]) / (rho * (1 - rho))
                table[end] = rho / (rho + (1 - rho) * np.exp(logit_gap))
        return table.assign(statistic=np.nan, p_value=np.nan)


@compiled
def _rho(family: Family, count: int, ancillary: Array) -> tuple[Array, Array]:
    """The shares of the first few of `count` deviations, which lead `ancillary`; their Jacobian."""

    def shares(ancillary: Array) -> tuple[Array, Array]:
        between = jnp.cumsum(ancillary[:count] ** 2)
        error: Array = family.latent_variance(unflatten(family.ancillary, ancillary[count:]))
        return (between / (between[-1] + error),) * 2

    return jax.jacfwd(shares, has_aux=True)(ancillary)[::-1]


def _posterior(
    shared: tuple[NormalEffect | ClosedForm, Array], batch: UnitBatch, state: PyTree
) -> Array:
    likelihood, raw = shared
    if not isinstance(likelihood, ClosedForm):
        return jnp.stack(likelihood.posterior(raw, batch, state))
    assert isinstance(likelihood.density, Conjugate)
    eta, ancillary = likelihood.unpack(raw, batch)
    expected = batch.data.sum(jnp.exp(eta))
    return likelihood.density.log_mean_effect(ancillary, batch.data.total, expected)[None]
