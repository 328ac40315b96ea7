"""The result of a likelihood fit to a panel."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.design.estimable import Estimable
from jaxpanel.design.moves import Mover
from jaxpanel.design.mundlak import WithMeans
from jaxpanel.design.regression import Design
from jaxpanel.design.sample import Roles, Rows, read_rows
from jaxpanel.errors import Notes, OptionError, check_choice
from jaxpanel.families.base import Family
from jaxpanel.models.blocks import Maximum
from jaxpanel.models.coordinates import Coordinates
from jaxpanel.models.panel import Panel
from jaxpanel.numerics.backend import group_sums
from jaxpanel.results.base import Result
from jaxpanel.results.hypothesis import HypothesisTest, wald_test
from jaxpanel.results.margins import (
    At,
    Margins,
    Names,
    Step,
    blank_inestimable,
    delta_averaging,
    linear_index,
)
from jaxpanel.results.plots import plot_margins
from jaxpanel.results.response import Prediction, Response, Row
from jaxpanel.results.simulation import Simulator
from jaxpanel.results.summary import Fact
from jaxpanel.tables import fixed


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelResult(Result):
    """A fitted panel model; `effects` says what happened to the unit effect."""

    effects: str
    _facts: tuple[Fact, ...]
    _design: Design
    _basis: np.ndarray
    _maximum: Maximum
    _boundary_test: HypothesisTest | None = None

    @property
    def family(self) -> Family:
        return self._maximum.likelihood.family

    def predict(
        self, data: Any = None, *, kind: str = "mean", effect: str | None = None
    ) -> pd.Series:
        """Predictions on the index of `data`, by default the data of the fit.

        A row with missing values gets NaN. So does one that the data say nothing about, such as
        an empty or perfectly predicted cell.

        Parameters
        ----------
        kind : str
            "mean", or "linear" for the index. Tobit also has "latent", "censored" (its mean),
            "truncated" and "uncensored" (the probability of lying between the limits).
        effect : str, optional
            What to do with the unit effect. Random effects: "integrated" (default), "zero" or
            "posterior". Fixed effects: "estimated" (default) or "zero". After a conditional fit
            the effect is unknown, so "zero" must be asked for by name.
        """
        effect = self._choose(kind, effect)
        design = self._design
        rows = design.sample if data is None else self._read(data, effect)
        X = design.X if data is None else design.terms.matrix(rows.frame)
        eta, shift = (
            linear_index(X, np.flatnonzero(design.kept), self._slopes) + rows.offset,
            self._shift(rows, effect),
        )
        time = self._time(rows, effect)
        values = self._response(kind, effect).values(Row(eta[None], time, shift), self._ancillary)
        estimable, units = design.estimable, np.zeros(len(rows), int)
        if design.absorbs and effect == "zero":
            # What the effects absorb is set to zero with them.
            estimable = Estimable.of(design.X, design.terms.names, None, design.used)
        elif design.absorbs:
            units = design.sample.units_of(rows)
        broken = (
            estimable.broken(X, units, time) & (np.isfinite(shift) & ~design.decided(X))[:, None]
        )
        values = blank_inestimable(values, broken, estimable, announce=data is not None)
        values[design.decided(X)] = np.nan
        return rows.spread(values, self._label(kind, effect))

    def margins(
        self,
        variables: Names = None,
        *,
        at: At = None,
        by: Names = None,
        step: Step = None,
        kind: str = "mean",
        effect: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average partial effects on `predict(kind=, effect=)`, with delta-method errors.

        There is a row for each variable: a derivative through every term that uses it, or the
        change between its two values. A factor has a row for each level after its first. An effect
        that the data do not determine is NaN, with a warning that says why.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all of the formula's that the unit effects do not absorb.
        at : dict or "mean", optional
            Set these variables in every row before averaging. A list of values, as in
            `{"age": [30, 50]}`, adds a level to the index. "mean" sets each number to its mean.
        by : str or list of str, optional
            Columns of the data. Average within each of their levels, which join the index.
        step : float or dict, optional
            Report the change from x to x + step in place of each derivative, or of those named.
        """
        effect = self._choose(kind, effect)
        table = self._margins(kind, effect).table(variables, at, by, step, level)
        return table.rename_axis(columns=self._label(kind, effect))

    def plot_margins(self, variables: Names = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw `margins(variables, **options)`, against the `at` variable if one has a list."""
        return plot_margins(self.margins(variables, **options), ax)

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(slope): odds ratios for logit, incidence-rate ratios for counts."""
        if self.family.ratio_name is None:
            raise OptionError("exp(slope) has no meaning in this model. Use margins().")
        table = self.tidy(level).loc[self._coefficients.slopes]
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
        design, maximum, sample = self._design, self._maximum, self._design.sample
        scores = design.layout().by_unit([units.scores for units in maximum.units])
        weights = np.ones(scores.shape[1])
        weights[design.units] = sample.weights
        scores = (scores / weights).T
        if design.by_row:
            scores = group_sums(scores, sample.units, len(sample.unit_labels))
        grouped = sample.roles.entity is not None
        index = sample.unit_labels if grouped else sample.index[sample.positions]
        return pd.DataFrame(scores @ (self._jacobian @ maximum.inverse).T, index, self._terms)

    def simulate(self, seed: int = 0, *, params: Mapping[str, float] | None = None) -> pd.Series:
        """New outcomes for the rows of the fit, with fresh random effects, on the data's index.

        `params` replaces some of the estimates, as a power analysis needs.
        """
        return self._simulator(params).outcomes(seed)

    def simulator(self, *, params: Mapping[str, float] | None = None) -> Callable[[Any], Panel]:
        """`simulate` as a pure function from a key to a `Panel`, for `monte_carlo`.

        A row or unit with a frequency weight appears that many times, each with its own draw.
        """
        return self._simulator(params).as_function()

    @property
    def _means(self) -> list[str]:
        """The names of the Mundlak means that were not dropped."""
        terms = self._design.terms
        added = terms.means.columns if isinstance(terms, WithMeans) else ()
        return [name for name in added if name in self._coefficients.names]

    @property
    def _slopes(self) -> np.ndarray:
        return self._coefficients.values[: len(self._basis)]

    @property
    def _ancillary(self) -> np.ndarray:
        return self._coefficients.values[len(self._basis) :]

    @property
    def _jacobian(self) -> np.ndarray:
        maximum = self._maximum
        return Coordinates(self._basis, maximum.likelihood.ancillary).natural(maximum.raw)[1]

    @property
    def _information_cov(self) -> pd.DataFrame:
        """The inverse observed information, whatever `cov` is."""
        cov = self._jacobian @ self._maximum.inverse @ self._jacobian.T
        return pd.DataFrame(cov, self._terms, self._terms)

    def _margins(self, kind: str, effect: str | None) -> Margins:
        design, fitted, response = self._design, self._coefficients, self._response(kind, effect)
        sample, columns = design.sample, [np.flatnonzero(design.kept)]
        shift = self._shift(sample, effect)
        return Margins(
            Mover(sample, design.terms, self._timed(effect)),
            sample.weights * design.used,
            delta_averaging(response, columns, fitted.values, fitted.cov, shift),
            design.estimable,
            response.linear,
            design.absorbs > 0,
        )

    def _timed(self, effect: str | None) -> bool:
        return self._design.time is not None and effect != "zero"

    def _time(self, rows: Rows, effect: str | None) -> np.ndarray:
        timed = self._timed(effect)
        return self._design.sample.periods_of(rows) if timed else np.zeros(len(rows))

    # Subclasses with a unit effect shape predictions through the next four methods.

    @property
    def _effect_choices(self) -> tuple[str | None, ...]:
        """What `effect=` can be; the default comes first."""
        return ("zero",) if self.effects == "conditional" else (None,)

    def _shift(self, rows: Rows, effect: str | None) -> np.ndarray:
        """What the unit effect adds to each row's index."""
        return np.zeros(len(rows))

    def _response(self, kind: str, effect: str | None) -> Prediction:
        return Response(self.family, kind, tuple(self._maximum.likelihood.ancillary))

    def _simulator(self, params: Mapping[str, float] | None) -> Simulator:
        if self.effects == "conditional":
            raise OptionError(
                "A conditional fit does not estimate the unit effects, so it cannot simulate. "
                "Use effects='random' or 'fixed'."
            )
        return Simulator.of(self._design, self._maximum.likelihood, self.params, params)

    def _check_consistent(self, notes: Notes) -> None:
        """Refuse, or note a doubt about, this fit as the consistent one in Hausman's test."""

    def _choose(self, kind: str, effect: str | None) -> str | None:
        check_choice("kind", kind, ["linear", *self.family.predictions()])
        self._warn_if_failed()
        choices = self._effect_choices
        if effect is None and self.effects == "conditional" and kind != "linear":
            raise OptionError(
                "A conditional fit does not estimate the unit effects, on which this depends. Pass "
                "effect='zero' to set them to zero, or fit effects='fixed' or 'random'."
            )
        if effect is not None and choices == (None,):
            raise OptionError(f"A pooled fit has no unit effect; leave out effect={effect!r}.")
        check_choice("effect", effect or choices[0], choices)
        return effect or choices[0]

    def _read(self, data: Any, effect: str | None) -> Rows:
        design, roles = self._design, self._design.sample.roles
        own = effect in ("posterior", "estimated")
        needed = Roles(
            entity=roles.entity if own or isinstance(design.terms, WithMeans) else None,
            time=roles.time if self._timed(effect) else None,
            offset=roles.offset,
            exposure=roles.exposure,
        )
        return read_rows(data, design.terms.variables.values(), needed)

    def _label(self, kind: str, effect: str | None) -> str:
        return kind if effect is None else f"{kind}, effect {effect}"

    def _model_facts(self) -> list[Fact]:
        name = "Log likelihood" if self._design.frequencies else "Log pseudolikelihood"
        return [*self._facts, (name, fixed(self.loglik, 3))]

    def _sample_facts(self) -> list[Fact]:
        facts, design = super()._sample_facts(), self._design
        copies = design.used * (design.sample.weights if design.frequencies else 1)
        for label, flags in self.family.kinds_of_outcome(design.outcome.y).items():
            facts.insert(
                len(facts) - (self.ngroups is not None), (label, f"{copies[flags].sum():,.0f}")
            )
        if self.ngroups is not None:
            rows = np.bincount(design.sample.units[design.used])
            rows = rows[rows > 0]
            facts.append(("Obs per group: min", f"{rows.min():,}"))
            facts += [(f"{'avg':>18}", f"{rows.mean():,.1f}"), (f"{'max':>18}", f"{rows.max():,}")]
        if slopes := [name for name in self._coefficients.slopes if name != "Intercept"]:
            test = self.wald_test(slopes)
            facts.append((f"Wald chi2({test.df})", fixed(test.statistic, 2)))
            facts.append(("Prob > chi2", fixed(test.pvalue, 4)))
        return facts

    def _footer(self) -> list[str]:
        tests = [] if self._boundary_test is None else [self._boundary_test]
        if self._means:
            tests.append(self.mundlak_test())
        return [str(test) for test in tests]
