"""Empirical likelihood as pure functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, OptionError, Strict, check_count, counted
from jaxpanel.estimators.empirical_likelihood.conditions import (
    Conditions,
    Moments,
    covariance_root,
    fit_conditions,
)
from jaxpanel.estimators.empirical_likelihood.dual import ratio_statistic, solve_dual
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.implicit import computed, implicit_root, stop_gradient
from jaxpanel.numerics.status import Status


class EmpiricalLikelihood(Strict, eqx.Module):
    """Empirical likelihood for the moment conditions E g(params) = 0 (Qin and Lawless 1994).

    Every method works under `jit`, `vmap` and `grad`. For labelled results, ratio tests and
    intervals, see `empirical_likelihood`.

    Parameters
    ----------
    moments : callable
        `moments(params, data)` is a JAX function that returns an (n, m) array, with a row for
        each independent observation. `params` is a vector and `data` any pytree.

    Examples
    --------
    >>> model = jp.EmpiricalLikelihood(lambda mean, x: x - mean)
    >>> x = np.array([1.0, 2.0, 4.0, 9.0])
    >>> print(f"{model.statistic(3.0, x):.4f}", model.statistic(10.0, x))
    0.5248 inf
    """

    moments: Moments

    def __check_init__(self) -> None:
        if not callable(self.moments):
            raise OptionError(
                f"moments must be a function of (params, data), not {type(self.moments).__name__}."
            )

    def statistic(self, params: Array, data: PyTree, *, adjusted: bool = False) -> Array:
        """Minus twice the log likelihood ratio at `params`.

        It is infinite where zero lies outside the convex hull of the moments. The `adjusted`
        statistic adds a point that keeps zero inside, and so is always finite.
        """
        return _statistic(*bind(self.moments, params, data), np.asarray(adjusted, bool))

    def probabilities(self, params: Array, data: PyTree) -> Array:
        """The probability of each row that makes the moments hold; NaN outside the hull."""
        return _probabilities(*bind(self.moments, params, data))

    def estimate(self, start: Array, data: PyTree, *, max_iterations: int = 100) -> Estimate:
        """Maximise the empirical likelihood from `start`. Failure is a status.

        `loglik` is the sum of the log probabilities, and `extras["overidentification"]` the
        ratio statistic at the estimate.
        """
        check_count("max_iterations", max_iterations)
        conditions, start = bind(self.moments, start, data)
        check_order(conditions, start)
        return _estimate(conditions, start, max_iterations)


def bind(moments: Moments, params: Array, data: PyTree) -> tuple[Conditions, Array]:
    """The moments with their data, and `params` as a vector, after checking the shapes."""
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(params))
    xp = jnp if traced else np
    params = xp.atleast_1d(xp.asarray(params, float))
    if params.ndim != 1 or not params.size:
        raise DataError(f"The parameters must be a vector; they have shape {params.shape}.")
    shape = getattr(eqx.filter_eval_shape(_call, moments, params, data), "shape", None)
    if shape is None or len(shape) not in (1, 2) or 0 in shape:
        found = "something else" if shape is None else f"shape {shape}"
        raise DataError(
            f"moments must return one array, with a row for each observation and a column for "
            f"each moment; it returned {found}. Do not average; use jnp.column_stack to join."
        )
    return Conditions(moments, data, np.asarray(shape[0], float)), params


def check_order(conditions: Conditions, params: Array) -> None:
    """Refuse fewer moments than parameters, and no more rows than moments."""
    rows, width = eqx.filter_eval_shape(_call, Conditions.__call__, conditions, params).shape
    if width < len(params):
        raise DataError(
            f"{counted(width, 'moment')} cannot identify {len(params)} parameters. Add moments."
        )
    if rows <= width:
        raise DataError(
            f"moments returned {counted(rows, 'row')} and {counted(width, 'column')}. It must have "
            f"a row for each observation, and more observations than moments."
        )


def _call(function: Moments, first: PyTree, second: PyTree) -> PyTree:
    return function(first, second)


@compiled
def _statistic(conditions: Conditions, params: Array, adjusted: Array = False) -> Array:
    return ratio_statistic(conditions(params), conditions.count, adjusted)


@compiled
def _probabilities(conditions: Conditions, params: Array) -> Array:
    g = conditions(params)
    return solve_dual(g, conditions.count).probabilities(g, conditions.count)


@compiled
def _estimate(conditions: Conditions, start: Array, max_iterations: int) -> Estimate:
    found, root, _ = fit_conditions(stop_gradient(conditions), stop_gradient(start), max_iterations)

    def score(params: Array, conditions: Conditions) -> Array:
        return jax.grad(lambda params: _statistic(conditions, params))(params)

    def at_minimum(args: tuple[Conditions, Array]) -> tuple[Array, Array]:
        return _statistic(*args), covariance_root(*args)[0]

    params = implicit_root(score, found.x, conditions)
    statistic, root = computed(at_minimum, (found.statistic, root), (conditions, params))
    count = conditions.count
    return Estimate(
        params,
        jnp.where(found.status == Status.CONVERGED, root @ root.T, jnp.nan),
        -statistic / 2 - count * jnp.log(count),
        status=found.status,
        iterations=found.iterations,
        extras={"overidentification": statistic},
    )
