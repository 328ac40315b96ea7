"""Labelling a single-index solution: what to say about it, and its ratio tests."""

import dataclasses

import numpy as np
from scipy import special

from jaxpanel.errors import DataError, Notes, OptionError, counted, listing
from jaxpanel.estimators.empirical_likelihood.profile import IntervalMethod
from jaxpanel.estimators.empirical_likelihood.ratio import Restricted, overidentification
from jaxpanel.estimators.single_index.arrays import SingleIndex
from jaxpanel.estimators.single_index.design import IndexDesign
from jaxpanel.estimators.single_index.inference import Profile
from jaxpanel.estimators.single_index.pilot import STARTS
from jaxpanel.estimators.single_index.result import SingleIndexResult
from jaxpanel.estimators.single_index.solution import IndexSolution
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.inference.hypothesis import quadratic_form
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.status import Status

_ALGORITHMS = {
    "profile": "empirical likelihood",
    "alternating": "alternating empirical likelihood",
    "gee": "generalised estimating equations",
}
_INTERVALS = {"adjusted": "adjusted likelihood ratio", "ratio": "likelihood ratio", "wald": "Wald"}
_MATRICES = ("within", "first-difference", "long-difference")
_UNITS_PER_MOMENT = 10
# The search for θ makes a flat link look curved, so the usual 5% would often miss one.
_FLAT_LEVEL = 1e-4
_WEAK_DEGREES = 20


@dataclasses.dataclass(frozen=True)
class _IndexRatios:
    profile: Profile
    names: list[str]

    @property
    def count(self) -> int:
        return int(self.profile.criterion.count)

    def restricted(self, matrix: np.ndarray, values: np.ndarray) -> Restricted:
        rows, columns = np.nonzero(matrix)
        if not np.array_equal(rows, np.arange(len(matrix))) or len(set(columns)) < len(columns):
            raise OptionError(
                "Each restriction must give one coefficient a value, and name it once. For a "
                "combination of coefficients, use wald_test."
            )
        active, in_index = self.profile.active, self.profile.in_index
        if dropped := [self.names[j] for j in columns if not active[j]]:
            raise OptionError(f"Selection set {listing(dropped)} to zero. Test it without penalty.")
        fixed = np.full(len(active), np.nan)
        fixed[columns] = values / matrix[rows, columns]
        theta = fixed[in_index & active]
        whole, squares = not np.isnan(theta).any(), np.nansum(theta**2)
        if (squares == 0) if whole else (squares > 1 + 1e-12):
            raise OptionError("The index coefficients have unit length, which these values cannot.")
        # Unit length makes one restriction on the whole index redundant.
        in_theta = len(theta) - 1 if whole or squares >= 1 else np.isfinite(theta).sum()
        df = int(np.isfinite(fixed[~in_index]).sum() + in_theta)
        if df == 0:
            raise OptionError("An index of one column has the coefficient 1; there is no test.")
        with np.errstate(all="ignore"):
            return Restricted(self.profile.restricted(fixed), df)

    def intervals(self, cutoff: float, adjusted: bool) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return self.profile.intervals(cutoff, adjusted)


def label(
    model: SingleIndex,
    design: IndexDesign,
    solution: IndexSolution,
    method: IntervalMethod,
    notes: Notes,
) -> SingleIndexResult:
    names, active, criterion = design.terms.labels, solution.active, solution.criterion
    status, moments = Status(int(solution.status)), int(criterion.kept.sum())
    converged = status == Status.CONVERGED
    _note_moments(solution, names, notes)
    _note_method(model, solution, names, notes)
    if converged:
        _note_identification(solution, notes)
        _note_scales(solution, names, notes)
    else:
        notes.caution(f"The fit did not converge: {status.message}.")
    known = active[:, None] & active & converged
    surplus = moments - (int(active.sum()) - 1)  # unit length fixes one coefficient
    return SingleIndexResult(
        nobs=int(design.used.sum()),
        ngroups=int(criterion.count),
        converged=converged,
        notes=tuple(notes),
        cov_type="cluster",
        overidentification=overidentification(solution.minimum.statistic, surplus, status),
        nmoments=moments,
        _title=f"Single-index model with fixed effects, by {_ALGORITHMS[model.algorithm]}",
        _outcome=str(design.sample.outcome.name),
        _coefficients=Coefficients(
            names, solution.params, np.where(known, solution.cov, np.nan), model.index
        ),
        _ratios=_IndexRatios(solution.profile, names),
        _method=method,
        _facts=_facts(model, solution, names, method),
        _design=design,
        _solution=solution,
    )


def _facts(
    model: SingleIndex, solution: IndexSolution, names: list[str], method: IntervalMethod
) -> tuple[Fact, ...]:
    correlation = solution.criterion.sample.correlation
    working = model.working + ("" if correlation is None else f" (rho = {correlation:.3f})")
    return (
        ("Working correlation", working),
        ("Intervals", _INTERVALS[method]),
        ("Pivot", names[-model.index :][np.argmax(solution.criterion.pivot)]),
        ("Starts that agree", f"{solution.history.pilot.agreeing} of {STARTS}"),
    )


def _note_moments(solution: IndexSolution, names: list[str], notes: Notes) -> None:
    criterion, distinct = solution.criterion, solution.history.distinct
    units, fewer = int(criterion.count), "working='independent'" if distinct[1:].any() else None
    if distinct.sum() >= units:
        raise DataError(
            f"There are {distinct.sum()} moments and {counted(units, 'unit')}, but empirical "
            f"likelihood needs more units than moments. Use {fewer or 'fewer columns'}."
        )
    for matrix, row in zip(_MATRICES[1:], distinct[1:], strict=False):
        if lost := [names[j] for j in np.flatnonzero(distinct[0] & ~row)]:
            notes.append(f"Dropped the {matrix} moments of {', '.join(lost)}: others imply them.")
    if solution.history.simplified:
        notes.caution(
            "Zero was outside the convex hull of the moments, so the fit fell back on those of "
            "working='independent'."
        )
    elif units < _UNITS_PER_MOMENT * distinct.sum():
        notes.caution(
            f"{counted(units, 'unit')} are few for {counted(distinct.sum(), 'moment')}, so "
            "intervals may cover too seldom." + (f" Consider {fewer}." if fewer else "")
        )


def _note_method(
    model: SingleIndex, solution: IndexSolution, names: list[str], notes: Notes
) -> None:
    if model.algorithm == "alternating":
        notes.append(
            "The standard errors and intervals treat the link as known, and are too small if the "
            "regressors depend on the index. algorithm='profile' allows for its estimation."
        )
    if model.penalty is not None:
        zeros = ", ".join(names[j] for j in np.flatnonzero(~solution.active)) or "no coefficient"
        notes.append(
            f"SCAD set {zeros} to zero. Standard errors and intervals ignore the selection."
        )


def _note_identification(solution: IndexSolution, notes: Notes) -> None:
    if not solution.history.pilot.determined:
        notes.caution(
            "The data leave part of the link undetermined. The index may be skewed or have "
            "outliers, or a regressor may be a function of it; transform it, or use fewer knots."
        )
    size, width = len(solution.params), solution.criterion.sample.X.shape[1]
    turns = int(solution.active[width:].sum()) - 1
    if not turns:
        return
    count = int(solution.criterion.spline.count) + 3
    cov = solution.joint[size : size + count, size : size + count]
    statistic, df, _ = quadratic_form(solution.gamma[:count], cov)
    degrees = np.degrees(np.sqrt(np.trace(solution.joint[width:size, width:size])))
    if special.chdtrc(df + turns, statistic) > _FLAT_LEVEL:
        notes.caution(
            "The link may be flat, in which case the index is not identified and its coefficients "
            "mean nothing."
        )
    elif degrees > _WEAK_DEGREES:
        notes.caution(
            f"The index is weakly identified: its direction has a standard error of {degrees:.0f} "
            "degrees. Rely on the likelihood-ratio intervals."
        )


def _note_scales(solution: IndexSolution, names: list[str], notes: Notes) -> None:
    """Flag a column whose coefficient is mostly noise, and large only because of its units."""
    sample = solution.criterion.sample
    direction = np.abs(sample.split(solution.minimum.x)[1])
    noise = 3 * np.sqrt(sample.split(np.diagonal(solution.joint)[: len(names)])[1])
    pivot = np.argmax(direction)
    size = sample.scale / sample.scale[pivot]
    swamping = (direction < noise) & (noise > size * direction[pivot]) & (size < 0.25)
    if swamping.any():
        notes.caution(
            f"{listing(np.array(names[-len(direction) :])[swamping])} has a small scale and an "
            "imprecise coefficient, which dominates the unit length of the index. The other index "
            "coefficients and their intervals mean little; give the columns similar scales."
        )
