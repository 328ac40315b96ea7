"""A fitted single-index model on arrays."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, check_choice
from jaxpanel.estimators.empirical_likelihood.profile import METHODS, IntervalMethod, ratio_cutoff
from jaxpanel.estimators.single_index.solution import IndexSolution
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.implicit import stop_gradient


class SingleIndexFit(eqx.Module):
    """What `SingleIndex.fit` returns: a pytree whose methods work under `jit` and `vmap`.

    Ratio statistics and intervals are constants to `grad`.
    """

    _solution: IndexSolution

    @property
    def params(self) -> Array:
        """The slopes, then the index: a unit vector whose first non-zero entry is positive."""
        return self._solution.params

    @property
    def cov(self) -> Array:
        return self._solution.cov

    @property
    def status(self) -> Array:
        """A `Status`, as an integer."""
        return self._solution.status

    def link(self, index: Array) -> Array:
        """The link at these values of z'θ. Its level makes the unit effects sum to zero."""
        return self._solution.link(jnp.asarray(index, float))

    def statistic(self, values: Array, *, adjusted: Array = True) -> Array:
        """The likelihood-ratio statistic for `params` = `values`; a NaN leaves an entry free.

        Values for the whole index are a direction, whose length and sign do not matter.
        `adjusted=[False, True]` gives the plain and the adjusted statistic from one search.
        """
        values = jnp.asarray(values, float)
        if values.shape != self.params.shape:
            raise DataError(f"values has shape {values.shape}, and params {self.params.shape}.")
        solution, values = stop_gradient((self._solution, values))
        return _statistic(solution, values, jnp.asarray(adjusted, bool))

    def conf_int(self, level: float = 0.95, *, method: IntervalMethod = "adjusted") -> Array:
        """A (p, 2) array of intervals: "adjusted" or plain ("ratio") likelihood-ratio, or "wald".

        An end that the ratio statistic never reaches is infinite for a slope and ±1 in the index.
        One whose search fails is NaN.
        """
        check_choice("method", method, METHODS)
        return _conf_int(stop_gradient(self._solution), level, method)

    def estimate(self, conf_int: IntervalMethod | None = None) -> Estimate:
        """The fit as an `Estimate`, with 95% intervals of the kind `conf_int` if one is named."""
        solution = self._solution
        return Estimate(
            self.params,
            self.cov,
            status=self.status,
            identified=solution.criterion.sample.identified,
            iterations=solution.minimum.iterations,
            conf_int=None if conf_int is None else self.conf_int(method=conf_int),
            extras={
                "knots": solution.criterion.spline.count,
                "moments": solution.criterion.kept.sum(axis=(-2, -1)),
                "overidentification": solution.minimum.statistic,
            },
        )


@compiled
def _statistic(solution: IndexSolution, values: Array, adjusted: Array) -> Array:
    return solution.profile.restricted(values).statistic[adjusted.astype(int)]


@compiled
def _conf_int(solution: IndexSolution, level: float, method: IntervalMethod) -> Array:
    # The number of units in use is traced, so there is a cut-off for each that it could be.
    units = solution.criterion.sample.units
    cutoffs = ratio_cutoff(level, np.arange(len(units.sizes) + 1), method == "adjusted")
    cutoff, params = jnp.asarray(cutoffs)[units.count.astype(int)], solution.params
    if method == "wald":
        margin = jnp.sqrt(cutoff * jnp.diagonal(solution.cov))
        return jnp.column_stack([params - margin, params + margin])
    ends, trusted = solution.profile.intervals(cutoff, method == "adjusted")
    return jnp.where(trusted & jnp.isfinite(jnp.diagonal(solution.cov))[:, None], ends, jnp.nan)
