"""The result of a likelihood fit to a panel."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxpanel.data.design import Design
from jaxpanel.data.indices import indices_of
from jaxpanel.data.mundlak import means_in
from jaxpanel.data.sample import Rows
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.panel import Panel
from jaxpanel.engine.prediction import Prediction, Response
from jaxpanel.errors import Notes, OptionError, check_choice, listing, warn
from jaxpanel.estimators.likelihood.simulation import FittedSampler
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import Ancillary, unflatten
from jaxpanel.inference.hypothesis import HypothesisTest, wald_test
from jaxpanel.inference.plots import plot_along
from jaxpanel.inference.predictor import Predictor, RegressionResult
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.backend import group_sums
from jaxpanel.tables import fixed


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(RegressionResult):
    """A fitted panel model. `effects` is its treatment of the unit effect, such as "random"."""

    effects: str
    _facts: tuple[Fact, ...]
    _design: Design
    _fit: Fit
    _boundary_test: HypothesisTest | None = None
    #: What `effect=` can be; the default comes first.
    _effect_choices: ClassVar[tuple[str | None, ...]] = (None,)

    @property
    def family(self) -> Family:
        """The family that was fitted."""
        return self._fit.likelihood.family

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(slope): odds ratios for a logit, incidence-rate ratios for a count, and the like."""
        if self.family.ratio_name is None:
            raise OptionError("exp(slope) has no meaning in this model. Use margins().")
        own = len(
            self._design.names if self.family.shares_regressors else self._design.index_columns[0]
        )
        table = self.tidy(level)[:own]
        ratios = {name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")}
        table = table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])
        return table.rename_axis(columns=self.family.ratio_name)

    def boundary_test(self) -> HypothesisTest:
        """The likelihood-ratio test that the effect, or the overdispersion, has no variance."""
        if self._boundary_test is None:
            raise OptionError(
                "This fit has no boundary test. It needs a converged random-effects, frontier or "
                "negative binomial fit without sampling weights."
            )
        return self._boundary_test

    def mundlak_test(self) -> HypothesisTest:
        """The Wald test that the unit means are jointly zero. Unlike Hausman's, it can cluster."""
        if not self._means:
            raise OptionError("The Mundlak test needs the unit means. Fit with mundlak=True.")
        return wald_test(self._coefficients, self._means, "Mundlak test")

    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each unit's weight; without an entity, each row's.

        Leaving out a unit of weight one changes the estimates by about minus its row.
        """
        design, maximum, sample = self._design, self._fit, self._design.sample
        units, index = sample.units, sample.unit_labels
        if design.absorbed and maximum.units[0].scores.ndim == 2:
            units, index = design.units, design.absorbed.terms[0].labels(sample)
        elif sample.roles.entity is None:
            index = sample.index[sample.positions]
        changes = group_sums((self._row_influences() / sample.weights).T, units, len(index))
        return pd.DataFrame(changes, index, self._terms)

    def plot_event_study(
        self, term: str | None = None, *, ax: Any = None, level: float = 0.95
    ) -> Any:
        """Draw the coefficients of an `i()` term along its levels, with the reference at zero.

        `term` is its factor, or the term as it is written; by default, the formula's first.
        """
        known = self._design.sample.dummies
        if self.family.shares_regressors:
            raise OptionError("Each level has coefficients of its own. Use plot_coefficients().")
        bare = None if term is None else str(term).replace(" ", "")
        found = [d for name, d in known.items() if bare in (None, name.replace(" ", ""), d.factor)]
        if not found:
            raise OptionError(
                f"The formula has no such i() term; it has {listing(known) or 'none'}. Write one "
                "as in 'y ~ i(year, treated, ref=2004) | id + year'."
            )
        self._warn_if_failed("coefficients")
        factor, levels, columns = found[0]
        if lost := [name for name in columns if name and name not in self.params]:
            warn(
                f"The fit dropped {', '.join(lost)}. If that was for collinearity, the "
                "coefficients are measured against it, and not against the reference."
            )
        table = self.tidy(level).reindex(columns).set_axis(pd.Index(levels, name=factor))
        table.loc[[name is None for name in columns], "estimate"] = 0.0
        return plot_along(table, f"Coefficient, with {level:.0%} interval", ax)

    def simulate(self, seed: int = 0, *, params: Mapping[str, float] | None = None) -> pd.Series:
        """New outcomes for the rows of the fit, with fresh random effects, on the data's index.

        `params` replaces some of the estimates, as a power analysis needs.
        """
        return self._sampler(params).outcomes(seed)

    def simulator(self, *, params: Mapping[str, float] | None = None) -> Callable[[Any], Panel]:
        """`simulate` as a pure function from a key to a `Panel`, for `monte_carlo`.

        A row or unit with a frequency weight appears that many times, each with its own draw.
        """
        return self._sampler(params).as_function()

    def _row_influences(self) -> np.ndarray:
        """What each weighted row adds to the estimates. A unit's first row may stand for it."""
        design, fit = self._design, self._fit
        scores, rows = design.row_map().with_rows([units.scores for units in fit.units])
        return group_sums((fit.bread @ scores).T, rows, len(design.sample)).T

    @property
    def _fixed_effects(self) -> list[str]:
        return [term.spec.label for term in self._design.absorbed.written]

    @property
    def _is_quasi(self) -> bool:
        """Whether the fit has no true likelihood to test, compare or draw from."""
        return self._fit.likelihood.is_quasi

    @property
    def _means(self) -> list[str]:
        """The names of the Mundlak means that were not dropped."""
        indices = indices_of(self._design.terms).values()
        added = [
            f"{own.name}:" * bool(own.name) + n for own in indices for n in means_in(own.terms)
        ]
        return [name for name in added if name in self._coefficients.names]

    @property
    def _tested(self) -> list[str]:
        """The regressors in the summary's Wald test, which leaves out any that are held."""
        held = self._terms[np.diagonal(self._fit.cov) == 0]
        return [name for name in self._coefficients.regressors if name not in held]

    @property
    def _parameter_count(self) -> int:
        kinds = self._fit.likelihood.ancillary.values()
        return super()._parameter_count - sum(int(np.sum(~kind.free)) for kind in kinds)

    @property
    def _criterion(self) -> float:
        return np.nan if self._is_quasi else self.loglik

    @property
    def _ancillary(self) -> Ancillary:
        fit = self._fit
        return unflatten(fit.likelihood.ancillary, self._coefficients.values[len(fit.basis) :])

    @property
    def _information_cov(self) -> pd.DataFrame:
        """The inverse observed information, whatever `cov` is."""
        return pd.DataFrame(self._fit.cov, self._terms, self._terms)

    @property
    def _kinds(self) -> list[str]:
        return [*self.family.predictions(), *self.family.level_predictions()]

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        check_choice("kind", kind, list(dict.fromkeys(["linear", *self._kinds])))
        if effect is not None and self._effect_choices == (None,):
            raise OptionError(f"This fit has no unit effect; leave out effect={effect!r}.")
        effect = effect or self._effect_choices[0]
        check_choice("effect", effect, self._effect_choices)
        design, fitted = self._design, self._coefficients
        label = "probability" if kind == "mean" and self.family.level_predictions() else kind
        return Predictor(
            design,
            design.terms,
            design.X,
            self._function(kind, effect),
            design.index_columns,
            fitted.values,
            fitted.cov,
            label=label if effect is None else f"{label}, effect {effect}",
            absorbed=design.absorbed,
            periods=design.time,
            timed=design.time is not None and effect != "zero",
            effect_of=self._own_effects if effect in ("posterior", "estimated") else None,
            decided=design.decided,
            has_cuts=design.centred,
            per_trial=self.family.has_trials and kind == "mean",
        )

    def _function(self, kind: str, effect: str | None) -> Prediction:
        return Response.of(self._fit.likelihood, kind)

    def _own_effects(self, rows: Rows) -> np.ndarray:
        """What its own unit's effect adds to each row's index."""
        effects = self.unit_effects()  # type: ignore[attr-defined]
        return effects["estimate"].to_numpy()[self._design.sample.units_of(rows)]

    def _sampler(self, params: Mapping[str, float] | None) -> FittedSampler:
        if self._is_quasi:
            raise OptionError(
                "A quasi-likelihood, population-averaged or control-function fit does not model "
                "the whole distribution of the data, so there is none to draw from. For a study, "
                "use jp.simulators."
            )
        return FittedSampler.of(self._design, self._fit.likelihood, self.params, params)

    def _check_consistent(self, notes: Notes) -> None:
        """Refuse, or note a doubt about, this fit as the consistent one in Hausman's test."""

    def _model_facts(self) -> list[Fact]:
        is_true = self._design.frequencies and not self._is_quasi
        name = "Log likelihood" if is_true else "Log pseudolikelihood"
        return [*self._facts, (name, fixed(self.loglik, 3))]

    def _sample_facts(self) -> list[Fact]:
        facts, design = super()._sample_facts(), self._design
        copies = design.used * (design.sample.weights if design.frequencies else 1)
        for label, flags in self.family.kinds_of_outcome(design.outcome.y).items():
            before_groups = len(facts) - (self.ngroups is not None)
            facts.insert(before_groups, (label, f"{copies[flags].sum():,.0f}"))
        if self.ngroups is not None:
            rows = np.bincount(design.sample.units[design.used])
            rows = rows[rows > 0]
            facts.append(("Obs per group: min", f"{rows.min():,}"))
            facts += [(f"{'avg':>18}", f"{rows.mean():,.1f}"), (f"{'max':>18}", f"{rows.max():,}")]
        if slopes := self._tested:
            test = self.wald_test(slopes)
            facts.append((f"Wald chi2({test.df})", fixed(test.statistic, 2)))
            facts.append(("Prob > chi2", fixed(test.pvalue, 4)))
        return facts

    def _sections(self, level: float) -> list[pd.DataFrame]:
        slopes, ancillary = super()._sections(level)
        edges = np.cumsum([0, *map(len, self._design.index_columns)])
        return [*(slopes[start:end] for start, end in itertools.pairwise(edges)), ancillary]

    def _footer(self) -> list[str]:
        tests = [] if self._boundary_test is None else [self._boundary_test]
        if self._means:
            tests.append(self.mundlak_test())
        return [line for test in tests for line in str(test).splitlines()]
