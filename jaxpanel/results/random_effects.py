"""The result of a random-effects fit."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxpanel.design.sample import Rows
from jaxpanel.errors import OptionError, check_count, warn
from jaxpanel.families.base import Family
from jaxpanel.families.unit import Conjugate
from jaxpanel.models.blocks import Settings
from jaxpanel.models.likelihood import ClosedForm
from jaxpanel.models.normal_effect import NormalEffect
from jaxpanel.models.panel import Block
from jaxpanel.models.refinement import Nodes, with_count
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.results.coefficients import delta_variances, inference
from jaxpanel.results.panel import PanelResult
from jaxpanel.results.response import Response, normal_grid
from jaxpanel.results.summary import Fact, coefficient_table
from jaxpanel.tables import Table, fixed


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

    @property
    def rho(self) -> float:
        """The effect's share of the latent variance; NaN for a family with no latent error."""
        return float(self._rho(0.95)["estimate"].get("rho", np.nan))

    @property
    def rho_std_error(self) -> float:
        return float(self._rho(0.95)["std_error"].get("rho", np.nan))

    def unit_effects(self) -> pd.DataFrame:
        """Each unit's effect on the scale of the index, given its own rows.

        For a normal effect these are the posterior mean and standard deviation. For a gamma or
        beta effect, `estimate` is the logarithm of the posterior mean of the factor on the mean.
        """
        maximum, blocks = self._maximum, self._design.blocks()
        found = blocks.map(_posterior, (maximum.likelihood, maximum.raw), maximum.states)
        values = blocks.layout.by_unit(found, np.nan).T
        columns = ["estimate", "std_error"][: values.shape[1]]
        return pd.DataFrame(values, self._design.sample.unit_labels, columns)

    def quadrature_check(self, nodes: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Refit with fewer and with more nodes, as Stata's `quadchk` does.

        Relative changes below 1e-4 are fine. One above 1e-2 is suspect, and warns.
        """
        if self._nodes is None:
            raise OptionError(
                "This likelihood has a closed form, so there is no quadrature to check."
            )
        rule, size = self._nodes
        counts = sorted({max(2 * size // 3, 1), size + max(size // 3, 2)} - {size})
        if nodes is not None:
            counts = np.ravel(nodes).tolist()
        blocks, maximum = self._design.blocks(), self._maximum
        coordinates = blocks.coordinates(maximum.likelihood)
        fitted = np.append(self.loglik, self._coefficients.values)
        table = pd.DataFrame({"fitted": fitted}, ["loglik", *self._terms])
        for count in counts:
            check_count("nodes", count, 7 if rule == "trapezoid" else 1)
            found = with_count(
                self.family, blocks, maximum.raw, Settings(), Nodes(rule, count)
            ).maximum
            loglik = found.value * self._design.weight_scale
            refit = (
                np.append(loglik, coordinates.natural(found.raw)[0]) if found.converged else np.nan
            )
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
        """After Monte Carlo EM, each unit's acceptance rate in the last batch of iterations."""
        rates, units = self._em_record("acceptance").acceptance, self._design.sample.unit_labels
        return pd.Series(rates, units, name="acceptance", copy=True)

    def monte_carlo_error(self) -> float:
        """After Monte Carlo EM, the largest distance from the exact fit, in its "oim" errors."""
        return self._em_record("monte_carlo_error").error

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

    @property
    def _effect_choices(self) -> tuple[str | None, ...]:
        return "integrated", "zero", "posterior"

    def _shift(self, rows: Rows, effect: str | None) -> np.ndarray:
        if effect != "posterior":
            return np.zeros(len(rows))
        return self.unit_effects()["estimate"].to_numpy()[self._design.sample.units_of(rows)]

    def _response(self, kind: str, effect: str | None) -> Response:
        likelihood = self._maximum.likelihood
        response = Response(self.family, kind, tuple(likelihood.ancillary))
        if effect != "integrated":
            return response
        named = dict(zip(likelihood.ancillary, self._ancillary, strict=True))
        if isinstance(likelihood, ClosedForm):
            if named.get("r", np.inf) <= 1 and kind != "linear":
                raise OptionError(
                    "With r ≤ 1 the beta effect has no mean. Pass effect='posterior'."
                )
            assert isinstance(likelihood.density, Conjugate)
            return dataclasses.replace(response, effect=likelihood.density)
        return dataclasses.replace(response, effect=normal_grid(named["sigma_u"]))

    def _tables(self, level: float) -> Sequence[Table]:
        table, slopes = self.tidy(level), len(self._coefficients.slopes)
        sections = [table[:slopes], table[slopes:], self._rho(level)]
        return [coefficient_table(self._outcome, sections, level)]

    def _rho(self, level: float) -> pd.DataFrame:
        """rho as a frame of one row, or of none. Its interval is formed on the logit scale."""
        names, count = tuple(self._maximum.likelihood.ancillary), len(self._ancillary)
        named = dict(zip(names, self._ancillary, strict=True))
        if self._nodes is None or self.family.latent_variance(named) is None:
            return inference([], [], [])
        rho, gradient = map(np.asarray, _rho(self.family, names, self._ancillary))
        variance = delta_variances(gradient[None], self._coefficients.cov[-count:, -count:])
        table = inference([rho], variance if 0 < rho < 1 else [np.nan], ["rho"], level)
        with np.errstate(all="ignore"):
            for end in ("conf_low", "conf_high"):
                table[end] = special.expit(
                    special.logit(rho) + (table[end] - rho) / (rho * (1 - rho))
                )
        return table.assign(statistic=np.nan, p_value=np.nan)


@eqx.filter_jit
def _rho(family: Family, names: tuple[str, ...], ancillary: Array) -> tuple[Array, Array]:
    def share(ancillary: Array) -> Array:
        named = dict(zip(names, ancillary, strict=True))
        return named["sigma_u"] ** 2 / (named["sigma_u"] ** 2 + family.latent_variance(named))

    return jax.value_and_grad(share)(ancillary)


def _posterior(
    shared: tuple[NormalEffect | ClosedForm, Array], block: Block, state: PyTree
) -> Array:
    likelihood, raw = shared
    if isinstance(likelihood, NormalEffect):
        return jnp.stack(likelihood.posterior(raw, block, state))
    assert isinstance(likelihood.density, Conjugate)
    eta, ancillary = likelihood.unpack(raw, block)
    expected = block.data.sum(jnp.exp(eta))
    return likelihood.density.log_mean_effect(ancillary, block.data.total, expected)[None]
