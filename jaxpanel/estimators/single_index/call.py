"""The data-frame call for the partially linear single-index panel model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxpanel.data.roles import Roles
from jaxpanel.errors import DataError, Notes, check_choice, strict
from jaxpanel.estimators.empirical_likelihood.profile import METHODS, IntervalMethod
from jaxpanel.estimators.single_index.arrays import (
    MATRICES,
    Algorithm,
    SingleIndex,
    Working,
    solve_index,
)
from jaxpanel.estimators.single_index.design import read_design
from jaxpanel.estimators.single_index.report import label
from jaxpanel.estimators.single_index.result import SingleIndexResult

_MOST_KNOTS = 100


@strict
def single_index(
    formula: str,
    data: Any,
    *,
    index: Sequence[str],
    entity: str | None = None,
    time: str | None = None,
    working: Working = "independent",
    penalty: Literal["scad"] | None = None,
    knots: Literal["bic"] | int = "bic",
    intervals: IntervalMethod = "adjusted",
    algorithm: Algorithm = "profile",
    seed: int = 0,
) -> SingleIndexResult:
    """Fit y = x'β + η(z'θ) + unit effect + error, where the link η is smooth and unknown.

    The errors may be correlated in any way within a unit. The method is that of Ding (2019), with
    the link profiled out of the empirical likelihood.

    Parameters
    ----------
    formula : str
        The outcome and the linear part, as "y ~ x1 + x2"; "y ~ 1" has none.
    data : data frame
    index : list of str
        The columns z, or terms such as "np.log(z)". θ has unit length, and its first non-zero
        entry is positive.
    entity, time : str
        Columns or index levels. `time` is needed for the "ar1" and "mixed" structures.
    working : {"independent", "exchangeable", "ar1", "mixed"}
        The working correlation of the errors, which affects efficiency but not validity. The
        first two coincide once the unit effects are removed.
    penalty : {None, "scad"}
        The SCAD penalty sets some coefficients to exactly zero. BIC chooses its strength.
    knots : "bic" or int
        The number of equally spaced interior knots of the cubic spline link.
    intervals : {"adjusted", "ratio", "wald"}
        The default tests and intervals: adjusted or plain empirical likelihood ratio, or Wald.
    algorithm : {"profile", "alternating", "gee"}
        Empirical likelihood with the link profiled out; the paper's own alternation between the
        coefficients and the link; or its comparator, generalised estimating equations.
    seed : int
        For the random starting directions.

    Returns
    -------
    SingleIndexResult

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame(rng.uniform(-2, 2, (500, 4)), columns=["x", "z1", "z2", "z3"])
    >>> df["id"] = np.arange(500) // 5
    >>> df["y"] = df.x + np.sin(0.6 * df.z1 + 0.8 * df.z2) + df.id % 3 + rng.normal(0, 0.1, 500)
    >>> fit = jp.single_index("y ~ x", df, entity="id", index=["z1", "z2", "z3"])
    >>> fit.params.abs().round(1).to_dict()
    {'x': 1.0, 'z1': 0.6, 'z2': 0.8, 'z3': 0.0}
    """
    check_choice("intervals", intervals, METHODS)
    model = SingleIndex(
        1, working=working, penalty=penalty, algorithm=algorithm, knots=knots, seed=seed
    )
    notes, ordered = Notes(), f"working={working!r}" if MATRICES[working] > 1 else None
    design, sample = read_design(formula, data, index, Roles(entity, time), ordered, notes)
    model = dataclasses.replace(model, index=sample.Z.shape[1])
    room = int(sample.units.differences) - len(design.terms.labels) - 3
    if not isinstance(knots, str) and knots > min(room, _MOST_KNOTS):
        raise DataError(f"knots={knots} is too many; this sample allows {min(room, _MOST_KNOTS)}.")
    with np.errstate(all="ignore"):
        solution = solve_index(model, sample)
    return label(model, design, solution, intervals, notes)
