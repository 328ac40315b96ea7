"""The stochastic frontier."""

from typing import Any, Literal, Unpack

import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.errors import DataError, OptionError, check_flags
from jaxpanel.estimators.frontier.arrays import Frontier, fit_frontier
from jaxpanel.estimators.frontier.result import FrontierResult
from jaxpanel.estimators.likelihood.finish import finish
from jaxpanel.estimators.likelihood.options import CommonOptions, Options, spelled_out
from jaxpanel.estimators.likelihood.problem import Problem, boundary_ratio, read_problem
from jaxpanel.families.parameters import to_natural

_FAR_TAIL = 6


@spelled_out(CommonOptions)
def frontier(
    formula: str,
    data: Any,
    *,
    inefficiency: Literal["half-normal", "truncated-normal"] = "half-normal",
    time_decay: bool = False,
    cost: bool = False,
    **options: Unpack[CommonOptions],
) -> FrontierResult:
    """A panel stochastic frontier, as Stata's `xtfrontier`. `fit` describes the other options.

    The model is y = x'β + v − h·u for production and y = x'β + v + h·u for cost, with normal
    noise v (`sigma_v`) and a unit's inefficiency u ≥ 0 (Pitt and Lee 1981; Battese and Coelli
    1988, 1992). The outcome is usually a logarithm.

    Parameters
    ----------
    inefficiency : {"half-normal", "truncated-normal"}
        u is N(`mu`, `sigma_u`²) truncated at zero; the half-normal has mu = 0.
    time_decay : bool
        Let h = exp(−`eta`·(t − T)), where T is the sample's last period. Otherwise h = 1.
    cost : bool
        Fit a cost frontier.

    Examples
    --------
    >>> df = jp.datasets.load("wagepan")
    >>> fit = jp.frontier("lwage ~ educ + exper", df, entity="nr")
    >>> print(f"{fit.efficiency().mean():.2f}")
    0.63
    """
    check_flags(time_decay=time_decay, cost=cost)
    if options.get("entity") is None:
        raise OptionError("A frontier needs entity=, the column that identifies the units.")
    likelihood = Frontier(inefficiency, bool(time_decay), bool(cost))._likelihood
    chosen = Options.of(options, CommonOptions, effects="random")
    problem = read_problem(likelihood.family, formula, data, chosen)
    time = problem.sample.periods("time_decay=True") if time_decay else None
    last = 0.0 if time is None else time.max()
    design, batches = problem.prepare(likelihood, None if time is None else time - last)
    if len(problem.sample.unit_labels) < 2 or (time is not None and np.ptp(time) == 0):
        raise DataError("A frontier needs several units, and time_decay needs several periods.")

    maximum, regression = fit_frontier(likelihood, batches, problem.options.settings)
    _check_skew(problem, batches, regression, cost)
    _check_location(problem, maximum)
    test = boundary_ratio("LR test of sigma_u = 0", maximum, regression, design)
    facts = [("Inefficiency", f"{inefficiency}, {'decaying' if time_decay else 'time-invariant'}")]
    title = f"Stochastic {'cost' if cost else 'production'} frontier"
    fields = {"_last_period": last, "_boundary_test": test}
    return finish(FrontierResult, problem, design, batches, maximum, title, facts, None, **fields)


def _check_location(problem: Problem, maximum: Fit) -> None:
    named = to_natural(maximum.likelihood.ancillary, maximum.raw[maximum.width :])
    if named.get("mu", 0.0) < -_FAR_TAIL * named["sigma_u"]:
        problem.notes.caution(
            "mu is heading for −∞, where the inefficiency becomes exponential and mu and sigma_u "
            "cannot be told apart. Use inefficiency='half-normal'."
        )


def _check_skew(problem: Problem, batches: BatchedPanel, regression: Fit, cost: bool) -> None:
    slopes, local = regression.raw[: regression.width], batches.local
    sums = [b.data.sum(b.data.y - b.index(slopes)) / np.maximum(b.data.rows, 1) for b in local]
    means = batches.frame_rows.by_unit(sums)
    weights = batches.frame_rows.by_unit([batch.weights[0] for batch in local])
    centred = means - np.average(means, weights=weights)
    skew = (-1 if cost else 1) * np.average(centred**3, weights=weights)
    if skew > 1e-9 * np.exp(3 * regression.raw[-1]):
        this, other = ("cost", "production") if cost else ("production", "cost")
        problem.notes.caution(
            f"The units' mean residuals are skewed the wrong way for a {this} frontier. If this is "
            f"a {other} function, pass cost={not cost}."
        )
