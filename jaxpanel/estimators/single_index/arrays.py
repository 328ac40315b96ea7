"""The single-index estimator, from a sample to a fit."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.panel import Panel, check_panel
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, OptionError, Strict, check_choice, check_count
from jaxpanel.estimators.empirical_likelihood.dual import ratio_statistic
from jaxpanel.estimators.empirical_likelihood.profile import METHODS, IntervalMethod, Minimum
from jaxpanel.estimators.single_index.alternating import alternate
from jaxpanel.estimators.single_index.criterion import Criterion
from jaxpanel.estimators.single_index.fit import SingleIndexFit
from jaxpanel.estimators.single_index.gee import autocorrelation
from jaxpanel.estimators.single_index.link import LinkSpline
from jaxpanel.estimators.single_index.pilot import Pilot, find_pilot, least_squares, most_knots
from jaxpanel.estimators.single_index.sample import IndexRows
from jaxpanel.estimators.single_index.search import SearchResult, search_or_simplify
from jaxpanel.estimators.single_index.selection import select_by_bic
from jaxpanel.estimators.single_index.solution import History, IndexSolution
from jaxpanel.numerics.backend import Array, PyTree, namespace
from jaxpanel.numerics.implicit import computed, implicit_root, stop_gradient

Working = Literal["independent", "exchangeable", "ar1", "mixed"]
Algorithm = Literal["profile", "alternating", "gee"]

#: How many basis matrices each working structure has.
MATRICES = {"independent": 1, "exchangeable": 1, "ar1": 2, "mixed": 3}
# On the host, every fit with this many knots or fewer uses the same program.
_SHARED_SLOTS = 4


class SingleIndex(Strict, eqx.Module):
    """y = x'β + η(z'θ) + unit effect + error, with an unknown link η, by empirical likelihood.

    Parameters
    ----------
    index : int
        How many columns of the panel's X, the last ones, form the index z.
    working, penalty, algorithm, knots, seed
        As in `jaxpanel.single_index`.

    Examples
    --------
    >>> model = jp.SingleIndex(index=3, working="ar1")
    >>> panel = jp.Panel(np.zeros((100, 5)), np.zeros((100, 5, 4)))
    >>> jax.eval_shape(model.estimate, panel).params.shape  # one slope, then the index
    (4,)
    """

    index: int = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    working: Working = eqx.field(static=True, default="independent")
    penalty: Literal["scad"] | None = eqx.field(static=True, default=None)
    algorithm: Algorithm = eqx.field(static=True, default="profile")
    knots: Literal["bic"] | int = eqx.field(static=True, default="bic")
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        check_count("index", self.index)
        check_choice("working", self.working, tuple(MATRICES))
        check_choice("penalty", self.penalty, (None, "scad"))
        check_choice("algorithm", self.algorithm, ("profile", "alternating", "gee"))
        check_count("seed", self.seed, 0)
        if not (isinstance(self.knots, str) and self.knots == "bic"):
            check_count("knots, unless it is 'bic',", self.knots)
        if self.algorithm == "gee" and self.working == "mixed":
            raise OptionError(
                "algorithm='gee' needs one correlation matrix, and working='mixed' is not one. "
                "Use working='ar1' or 'exchangeable'."
            )

    def estimate(self, panel: Panel, *, conf_int: IntervalMethod | None = None) -> Estimate:
        """Fit the model. Works under `jit`, `vmap` and `grad`; failure is a status.

        `conf_int` adds 95% intervals: "adjusted" or plain ("ratio") likelihood-ratio ones, which
        cost more than the fit, or "wald". Only the profile algorithm has derivatives, and for
        the others they are NaN.
        """
        check_choice("conf_int", conf_int, (None, *METHODS))
        return _estimate(self, self._checked(panel), conf_int)

    def fit(self, panel: Panel) -> SingleIndexFit:
        """Like `estimate`, but the result also has the link, ratio tests and intervals."""
        return _fit(self, self._checked(panel))

    def _checked(self, panel: Panel) -> Panel:
        check_panel(panel)
        if panel.X.shape[-1] < self.index:
            raise DataError(f"index={self.index}, but X has only {panel.X.shape[-1]} columns.")
        if panel.weights is not None:
            raise OptionError("The single-index model takes no weights; leave them out.")
        return panel


def solve_index(model: SingleIndex, sample: IndexRows) -> IndexSolution:
    """Fit on the host if `sample` holds NumPy arrays, and otherwise inside the program."""
    xp, still = namespace(sample), stop_gradient(sample)
    count = None if isinstance(model.knots, str) else model.knots
    slots = count or int(most_knots(len(sample.y)))
    pilot = find_pilot(still, slots, count, model.seed)
    if xp is np:
        slots = max(int(pilot.knot_count), _SHARED_SLOTS)
    full = _criterion(model, still, pilot, slots)
    algorithm = alternate if model.algorithm == "alternating" else _profile_out
    criterion, found, active, simplified = algorithm(full, pilot.point, model.penalty is not None)
    if xp is jnp and model.algorithm == "profile":
        criterion, found = _differentiable(sample, criterion, pilot, found, active)
    else:
        found = found._replace(x=computed(_undefined, found.x, (found.x, sample)))
    return IndexSolution.at(criterion, found, active, History(pilot, full.kept, simplified))


def _profile_out(full: Criterion, start: Array, penalized: bool) -> SearchResult:
    active = full.sample.identified
    criterion, found = search_or_simplify(full, start, active)
    found = found.solving(criterion.kept.sum() == active.sum() - 1)  # the pivot has no moment
    if penalized:
        found, active = select_by_bic(criterion, found._replace(x=criterion.point(found.x)))
    simplified = (criterion.kept != full.kept).any()
    return SearchResult(criterion, found._replace(x=criterion.point(found.x)), active, simplified)


def _criterion(model: SingleIndex, sample: IndexRows, pilot: Pilot, slots: int) -> Criterion:
    """Freeze the knots, the pivot and the set of moments at the pilot."""
    xp, start = namespace(sample), pilot.point
    spline = LinkSpline.over(sample.Z @ pilot.direction, sample.units.used, pilot.knot_count, slots)
    pivot = np.arange(model.index) == xp.argmax(pilot.direction)
    matrices = 1 if model.algorithm == "gee" else MATRICES[model.working]
    kept, angles = xp.ones((matrices, len(start)), bool), xp.zeros(model.index, bool)
    criterion = Criterion(sample, spline, pivot, kept, angles)
    fit = criterion.linearized(start)
    if model.algorithm == "gee" and model.working == "ar1":
        sample = sample.decorrelated(autocorrelation(sample.units, fit.residuals))
    return dataclasses.replace(criterion, sample=sample, kept=criterion.distinct(fit.derivatives))


def _differentiable(
    sample: IndexRows, criterion: Criterion, pilot: Pilot, found: Minimum, active: Array
) -> tuple[Criterion, Minimum]:
    """The same solution as a function of `sample`, through the knots as well as the moments."""
    slots = criterion.spline.table.shape[1] - 1

    def pilot_score(x: Array, args: PyTree) -> Array:
        return least_squares(args[0], x, args[1], slots).gradient

    def statistic(x: Array, criterion: Criterion) -> Array:
        return ratio_statistic(criterion.moments(criterion.point(x))[0], criterion.count)

    x = implicit_root(pilot_score, pilot.direction, (sample, pilot.knot_count), ~criterion.pivot)
    index = sample.Z @ x / jnp.sqrt(x @ x)
    spline = LinkSpline.over(index, sample.units.used, pilot.knot_count, slots)
    criterion = dataclasses.replace(criterion, sample=sample, spline=spline)
    free = active & criterion.axes(found.x).any(axis=0)
    x = implicit_root(jax.grad(statistic), found.x, criterion, free)
    value = computed(lambda args: statistic(*args), found.statistic, (x, criterion))
    return criterion, found._replace(x=criterion.point(x), statistic=value)


def _undefined(args: tuple[Array, IndexRows]) -> Array:
    point, sample = args
    return point + np.nan * (sample.y.sum() + sample.X.sum() + sample.Z.sum())


@compiled
def _fit(model: SingleIndex, panel: Panel) -> SingleIndexFit:
    return SingleIndexFit(solve_index(model, IndexRows.of_panel(panel, model.index)))


@compiled
def _estimate(model: SingleIndex, panel: Panel, conf_int: IntervalMethod | None) -> Estimate:
    return _fit(model, panel).estimate(conf_int)
