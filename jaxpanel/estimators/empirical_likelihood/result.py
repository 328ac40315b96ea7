"""The labelled result of empirical likelihood on any moment conditions."""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from jaxpanel.errors import JaxpanelError, Notes, OptionError, counted
from jaxpanel.estimators.empirical_likelihood.conditions import (
    Conditions,
    MomentFit,
    fit_conditions,
    linearized,
    minimize_along,
    probabilities_at,
)
from jaxpanel.estimators.empirical_likelihood.curve import Route, cutoff_pair, read_curve
from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.estimators.empirical_likelihood.ratio import (
    RatioResult,
    Restricted,
    overidentification,
)
from jaxpanel.inference.coefficients import Coefficients
from jaxpanel.numerics.status import Status

_MESSAGES = {
    Status.OUTSIDE_HULL: "zero lies outside the convex hull of the moments at every value tried, "
    "so the empirical likelihood is zero. The moments may contradict each other; use fewer of "
    "them, more data or another start",
    Status.SINGULAR: "the moments do not identify every parameter here. Check that each one "
    "enters them smoothly (an indicator has no derivative), or try another start",
    Status.STALLED: "no step improves the likelihood. Check that the moments are smooth and can "
    "hold, or try another start",
    Status.NOT_FINITE: "the moments or their derivatives are not finite; try another start",
}


@dataclasses.dataclass
class _MomentRatios:
    """Ratio tests and intervals, worked out along axes that measure standard errors."""

    conditions: Conditions | None
    fit: MomentFit
    count: int

    def restricted(self, matrix: np.ndarray, values: np.ndarray) -> Restricted:
        route, distance, df = self._route(matrix, values)
        return Restricted(read_curve(route, distance), df)

    def intervals(self, cutoff: float, adjusted: bool) -> tuple[np.ndarray, np.ndarray]:
        found = [
            [self._end(j, side, cutoff, adjusted) for side in (-1, 1)]
            for j in range(len(self.fit.root))
        ]
        ends, trusted = np.moveaxis(np.array(found), -1, 0)
        return ends, trusted == 1

    def _end(self, j: int, side: int, cutoff: float, adjusted: bool) -> tuple[float, bool]:
        estimate, error = self.fit.minimum.x[j], np.linalg.norm(self.fit.root[j])
        route, _, _ = self._route(np.eye(len(self.fit.root))[[j]], estimate + side * error)
        found = read_curve(route, cutoffs=cutoff_pair(cutoff, adjusted))
        return estimate + side * found.distance * error, found.settled[int(adjusted)]

    def _route(self, matrix: np.ndarray, values: np.ndarray) -> tuple[Route, float, int]:
        """The route to `matrix @ params = values`, its length, and the number of restrictions."""
        minimum, root = self.fit.minimum, self.fit.root
        slopes, fitted = matrix @ root, matrix @ minimum.x
        size = np.linalg.norm(slopes, axis=1)
        size = np.where(size > 0, size, 1.0)
        slopes, gaps = slopes.T / size, np.array([values - fitted, -fitted]) / size
        moves, _, rank, _ = np.linalg.lstsq(slopes.T, gaps.T, rcond=1e-12)
        if not rank or not np.allclose(moves[:, 0] @ slopes, gaps[0], rtol=1e-6, atol=1e-6):
            raise OptionError("The restrictions contradict each other, or restrict nothing.")
        # Only the first `rank` of these axes move what is restricted.
        basis = np.linalg.svd(slopes)[0]
        axes, free = root @ basis, np.arange(len(root)) >= rank
        move, to_zero = moves.T @ basis[:, :rank]
        distance = float(np.linalg.norm(move))
        heading = move / (distance or 1.0)
        # The summary tests zero, and a joint test has no interval to agree with. As nodes of the
        # curve, these need no interpolation.
        waypoint = to_zero @ heading if rank == 1 else distance
        refit = functools.partial(self._minimize, axes=axes, free=free)
        return Route(refit, minimum, axes[:, :rank] @ heading, waypoint), distance, int(rank)

    def _minimize(self, origin: np.ndarray, axes: np.ndarray, free: np.ndarray) -> Minimum:
        if self.conditions is None:
            raise JaxpanelError(
                "The moment function did not survive pickling, and ratio tests need it. Define "
                "it at the top level of a module that can be imported."
            )
        return minimize_along(self.conditions, origin, axes, free)

    # A lambda cannot be pickled, and a script's function may be unknown where the result is
    # loaded. Only the ratio tests need it, so the rest of the result survives without.

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"conditions": pickle.dumps(None)}
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            state["conditions"] = pickle.dumps(self.conditions)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, conditions=None)
        with contextlib.suppress(AttributeError, ImportError):
            self.conditions = pickle.loads(state["conditions"])


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EmpiricalLikelihoodResult(RatioResult):
    """A fit by empirical likelihood. The summary shows Wald intervals; see also `conf_int`.

    Attributes
    ----------
    loglik : float
        The sum of the logarithms of the implied probabilities.
    """

    _probabilities: np.ndarray

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each observation under which the moments hold exactly."""
        return self._probabilities.copy()

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        """Not available: moment conditions name no outcome."""
        raise JaxpanelError("Moment conditions name no outcome to predict; compute it from params.")

    def margins(self, *_: Any, **__: Any) -> NoReturn:
        """Not available: moment conditions name no regressors. See `delta_method`."""
        raise JaxpanelError(
            "Moment conditions name no regressors, so there are no margins. delta_method "
            "estimates any function of the parameters."
        )


def fit_moments(
    conditions: Conditions,
    start: np.ndarray,
    names: Sequence[str],
    notes: Notes,
    max_iterations: int = 100,
) -> EmpiricalLikelihoodResult:
    """Fit from the host and label the result."""
    with np.errstate(all="ignore"):
        fit = fit_conditions(conditions, np.asarray(start, float), max_iterations)
    found, count, rank = fit.minimum, int(conditions.count), int(fit.rank)
    status = Status(int(found.status))
    converged = status == Status.CONVERGED
    if not converged:
        notes.caution(f"The fit did not converge: {_MESSAGES.get(status, status.message)}.")
    redundant = linearized(conditions, found.x)[0].shape[1] - rank
    if redundant and converged:
        notes.caution(f"Left out {counted(redundant, 'moment')} that the others imply.")
    cov = fit.root @ fit.root.T if converged else np.full(fit.root.shape, np.nan)
    return EmpiricalLikelihoodResult(
        nobs=count,
        loglik=float(-found.statistic / 2 - count * np.log(count)),
        converged=converged,
        notes=tuple(notes),
        cov_type="robust",
        overidentification=overidentification(found.statistic, rank - len(names), status),
        nmoments=rank,
        _title="Empirical likelihood",
        _outcome="",
        _coefficients=Coefficients(tuple(names), found.x, cov),
        _ratios=_MomentRatios(conditions, fit, count),
        _method="wald",
        _probabilities=probabilities_at(conditions, found.x)[:count],
    )
