"""Predictions and margins, for any estimator that can say what it predicts from its indices."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.absorbed import NONE_ABSORBED, Absorbed
from jaxpanel.data.estimable import NO_ABSORBER, Estimable
from jaxpanel.data.formulas.terms import Terms
from jaxpanel.data.indices import indices_of
from jaxpanel.data.moves import Inputs, Move, Mover
from jaxpanel.data.mundlak import means_in
from jaxpanel.data.roles import Roles
from jaxpanel.data.sample import Rows
from jaxpanel.data.used_rows import UsedRows
from jaxpanel.engine.prediction import Prediction, Row
from jaxpanel.inference.coefficients import delta_variances
from jaxpanel.inference.margins import At, Margins, Names, Step
from jaxpanel.inference.plots import plot_margins
from jaxpanel.inference.result import Result


class Generated(NamedTuple):
    """Regressors that an earlier step estimated, E of them with m coefficients each.

    Those of regressor e move a row's indices by `loadings` (indices, E) times its column of `Z`
    (m, rows). `cov` and the rows' `influences` are those of the fit's parameters and then of these.
    """

    loadings: np.ndarray
    Z: np.ndarray
    cov: np.ndarray
    influences: np.ndarray

    def gradient(self, by_index: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """A sum's gradient in the earlier step's coefficients, from that in the `rows`' indices."""
        return np.ravel(self.loadings.T @ (by_index @ self.Z[:, rows].T))


@dataclasses.dataclass(frozen=True)
class Predictor:
    """A `function` of indices, each of which is some `columns` of the `terms` times their slopes.

    `X` is the terms' matrix in the sample. `params`, with covariance `cov`, has the slopes of each
    index in turn and then the function's ancillary parameters.
    """

    rows: UsedRows
    terms: Terms
    X: np.ndarray
    function: Prediction
    columns: Sequence[np.ndarray]
    params: np.ndarray
    cov: np.ndarray
    label: str = "mean"
    #: What the fit absorbed, and the sample's periods if it used them.
    absorbed: Absorbed = NONE_ABSORBED
    periods: np.ndarray | None = None
    #: Whether the function depends on the period.
    timed: bool = False
    #: What the effects add to each of some rows, if that is not zero.
    effect_of: Callable[[Rows], np.ndarray] | None = None
    #: Which rows of a matrix the fit dropped as perfectly predicted, and has already reported.
    decided: Callable[[np.ndarray], np.ndarray] | None = None
    #: Whether cuts have taken the place of the intercept.
    has_cuts: bool = False
    #: Whether the function is to be multiplied by each row's trials.
    per_trial: bool = False
    #: Columns that the function is given as they are, after the indices.
    carried: Sequence[int] = ()
    generated: Generated | None = None
    #: Variables that have no margin, as instruments have none.
    held: Collection[str] = ()

    def predict(self, data: Any) -> pd.Series | pd.DataFrame:
        sample = self.rows.sample
        rows = sample if data is None else self._read(data)
        X = self.X if data is None else self.terms.matrix(rows.frame)
        time = sample.periods_of(rows) if self.timed else np.zeros(len(rows))
        effect, absorber = self._effect(rows), NO_ABSORBER
        row = self._row(Inputs(X, rows.offset, time, X[:, :0]), effect)
        if not self.absorbed:
            estimable = self._estimable
        elif self.effect_of is None:  # what the effects absorb is set to zero with them
            estimable = Estimable.of(self.X, self.terms.names, None, self.rows.used)
        else:
            estimable, absorber = self._estimable, self.absorbed.on(sample, rows)[0]
        decided = np.zeros(len(rows), bool) if self.decided is None else self.decided(X)
        broken = estimable.broken(X, absorber) & (np.isfinite(effect) & ~decided)[:, None]
        lost = decided | estimable.lost(broken, announce=data is not None)
        factors = np.where(lost, np.nan, self.factors(rows))
        found = {
            level: rows.spread(factors * function.values(row, self._split[-1]), self.label)
            for level, function in self.function.by_level().items()
        }
        if None in found:
            return found[None]
        columns = pd.Index(list(found), name=sample.outcome.name)
        return pd.DataFrame(np.column_stack(list(found.values())), rows.index, columns)

    def factors(self, rows: Rows) -> np.ndarray:
        """What multiplies the function in each row."""
        return rows.trials if self.per_trial and rows.trials is not None else np.ones(len(rows))

    def margins(self) -> Margins:
        """Averages over the rows used, with each one's unit effect held fixed."""
        sample, effect = self.rows.sample, self._effect(self.rows.sample)
        uses_effects = self.effect_of is not None
        mover = Mover(
            sample, self.terms, self.periods, self.timed, self.absorbed, uses_effects, self.held
        )
        weights, functions = sample.weights * self.rows.used, self.function.by_level().items()
        averages = {key: functools.partial(self._average, own, effect) for key, own in functions}
        checked, linear = np.isfinite(effect), self.function.linear
        return Margins(mover, weights, averages, self._estimable, linear, checked, self.label)

    @property
    def _split(self) -> list[np.ndarray]:
        return np.split(self.params, np.cumsum([len(own) for own in self.columns]))

    @property
    def _estimable(self) -> Estimable:
        kept = np.isin(np.arange(self.X.shape[1]), [*np.concatenate(self.columns), *self.carried])
        kept |= self.has_cuts & (np.array(self.terms.names, object) == "Intercept")
        used, absorber = self.rows.used, self.absorbed.absorber
        parts = [
            Estimable.of(self.X[:, own.start : own.stop], index.names, kept[own], used, absorber)
            for own, index in indices_of(self.terms).items()
        ]
        return Estimable.joined(parts)

    def _effect(self, rows: Rows) -> np.ndarray:
        return np.zeros(len(rows)) if self.effect_of is None else self.effect_of(rows)

    def _read(self, data: Any) -> Rows:
        """The complete rows of new data, which need only the columns that the prediction uses."""
        sample, roles = self.rows.sample, self.rows.sample.roles
        has_effects = self.effect_of is not None
        specs = tuple(term.spec for term in self.absorbed.terms if has_effects)
        if specs:
            by_unit = any(roles.entity in spec.factors for spec in specs)
        else:
            leading, *_ = indices_of(self.terms).values()
            by_unit = has_effects or bool(means_in(leading.terms))
        needed = Roles(
            entity=roles.entity if by_unit else None,
            time=roles.time if self.timed else None,
            offset=roles.offset,
            exposure=roles.exposure,
            absorbed=specs,
            trials=roles.trials if self.per_trial else None,
            inner=roles.inner if has_effects else None,
        )
        return sample.read(data, self.terms.variables, needed)

    def _row(self, inputs: Inputs, effect: np.ndarray) -> Row:
        # Column by column, a row's rounding does not depend on its position, as it does in BLAS.
        indices = np.zeros((len(self.columns), len(effect)))
        for index, columns, slopes in zip(indices, self.columns, self._split, strict=False):
            for column, slope in zip(columns, slopes, strict=True):
                index += inputs.X[:, column] * slope
        indices[0] += inputs.offset
        return Row(np.vstack([indices, inputs.X.T[list(self.carried)]]), inputs.time, effect)

    def _average(
        self, function: Prediction, effect: np.ndarray, move: Move, weights: np.ndarray
    ) -> tuple[float, float]:
        rows = weights > 0
        (_, start, change, discrete), effect = move.take(rows), effect[rows]
        value, by_start, by_change, by_ancillary = function.average_response(
            self._row(start, effect),
            self._row(change, 0 * effect),
            discrete,
            (weights * self.factors(self.rows.sample))[rows] / weights.sum(),
            self._split[-1],
        )
        by_slopes = by_start @ start.X + by_change @ change.X
        gradient = [*(by[j] for by, j in zip(by_slopes, self.columns, strict=False)), by_ancillary]
        cov = self.cov
        if self.generated is not None:
            gradient, cov = [*gradient, self.generated.gradient(by_start, rows)], self.generated.cov
        return value, max(delta_variances(np.concatenate(gradient)[None], cov)[0], 0.0)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegressionResult(Result):
    """A result that has `predict`, `margins` and `plot_margins`."""

    def predict(
        self, data: Any = None, *, kind: str = "mean", effect: str | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predictions on the index of `data`, by default the data of the fit.

        A row with missing values gets NaN. So does one that the data say nothing about, such as
        an empty or perfectly predicted cell. An ordered or multinomial fit gives a frame, with the
        probability of each level.

        Parameters
        ----------
        data : DataFrame, optional
        kind : str
            "mean", or "linear" for the index. Tobit also has "latent", "censored" (its mean),
            "truncated" and "uncensored" (the probability of lying between the limits). With
            `trials`, "probability" is that of one success. With `inflate` or `hurdle`, "zero" is
            P(y = 0), "rate" is exp(index), and "inflate" is the chance of an excess zero. A
            single-index fit has "mean" and "index". After `jp.iv`, new data need no instruments.
        effect : str, optional
            What to do with the unit effect. Random effects: "integrated" (default), "zero" or
            "posterior". Fixed effects and the single index: "estimated" (default) or "zero". After
            a conditional fit the effect is unknown, so "zero" must be asked for by name.
        """
        predictor = self._predictor(kind, effect)
        self._warn_if_failed()
        return predictor.predict(data)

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
        """Average partial effects on `predict`, with delta-method standard errors.

        There is a row for each variable: a derivative through every term that uses it, or the
        change between its two values. A factor has a row for each level after its first. An effect
        that the data do not determine is NaN, with a warning that says why. For an ordered or
        multinomial outcome, each of its levels has such rows.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all of the formula's that the fit has not dropped.
        at : dict or "mean", optional
            Set these variables in every row before averaging. A list of values, as in
            `{"age": [30, 50]}`, adds a level to the index. "mean" sets each number to its mean.
        by : str or list of str, optional
            Columns of the data. Average within each of their levels, which join the index.
        step : float or dict, optional
            Report the change from x to x + step in place of each derivative, or of those named.
        kind, effect : str
            Which prediction the effects are on, as in `predict`.
        level : float
            The confidence level of the intervals.
        """
        predictor = self._predictor(kind, effect)
        self._warn_if_failed()
        return predictor.margins().table(variables, at, by, step, level)

    def plot_margins(self, variables: Names = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw `margins(variables, **options)`, against the `at` variable if one has a list."""
        table = self.margins(variables, **options)
        function = self._predictor(options.get("kind", "mean"), options.get("effect")).function
        return plot_margins(table, ax, None not in function.by_level())

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        """What a subclass must supply."""
        raise NotImplementedError
