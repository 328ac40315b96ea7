"""The labelled call for empirical likelihood on any moment conditions."""

import contextlib
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.data.frame import as_frame, plain
from jaxpanel.errors import (
    DataError,
    Notes,
    OptionError,
    check_count,
    counted,
    finite_numbers,
    listed,
    listing,
    strict,
)
from jaxpanel.estimators.empirical_likelihood.arrays import EmpiricalLikelihood, bind, check_order
from jaxpanel.estimators.empirical_likelihood.conditions import Conditions, Moments, linearized
from jaxpanel.estimators.empirical_likelihood.result import EmpiricalLikelihoodResult, fit_moments
from jaxpanel.numerics.backend import Array, PyTree


@strict
def empirical_likelihood(
    moments: Moments,
    start: Any,
    data: PyTree,
    *,
    names: Sequence[str] | None = None,
    max_iterations: int = 100,
) -> EmpiricalLikelihoodResult:
    """Estimate the parameters at which the moments have mean zero, by empirical likelihood.

    Parameters
    ----------
    moments : callable
        `moments(params, data)` is a smooth JAX function that returns an (n, m) array: a row for
        each independent observation, and at least as many columns as there are parameters. For
        clustered data, return the sum within each cluster.
    start : array, Series or dict
        Starting values. `params` is a vector, or a dict of numbers if `start` is one.
    data : pytree
        Any nest of arrays. A data frame arrives as a dict of its numeric columns.
    names : list of str, optional
        Labels for the parameters, if `start` has none.
    max_iterations : int
        The most Newton steps to take.
    Returns
    -------
    EmpiricalLikelihoodResult

    Examples
    --------
    The mean of a count whose variance equals its mean:

    >>> def poisson(params, y):
    ...     gap = y - params["mean"]
    ...     return jnp.column_stack([gap, gap**2 - params["mean"]])
    >>> y = np.repeat([0, 1, 2, 3, 4], [109, 65, 22, 3, 1])
    >>> fit = jp.empirical_likelihood(poisson, {"mean": 1.0}, y)
    >>> fit.conf_int(method="ratio").round(3)  # doctest: +NORMALIZE_WHITESPACE
          conf_low  conf_high
    term
    mean     0.508      0.725
    """
    check_count("max_iterations", max_iterations)
    moments = EmpiricalLikelihood(moments).moments
    values, labels = _read_start(start, names)
    if isinstance(start, Mapping):
        moments = _ByName(moments, tuple(start))
    try:
        conditions, values = bind(moments, values, _arrays(data))
    except jax.errors.JAXTypeError as error:
        raise OptionError(
            "moments must be a JAX function: use jax.numpy in place of numpy, and jnp.where in "
            f"place of if. {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        raise DataError(
            f"moments asked for {error}, which is not there. Check its spelling, in start and in "
            "data; of a data frame, only the numeric columns are passed on."
        ) from error
    _check_bounds(conditions, values)
    check_order(conditions, values)
    return fit_moments(_checked(conditions, values), values, labels, Notes(), max_iterations)


class _ByName(eqx.Module):
    """A moment function that takes its parameters as a dict."""

    moments: Moments
    names: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, params: Array, data: PyTree) -> Array:
        return self.moments(dict(zip(self.names, params, strict=True)), data)


def _read_start(start: Any, names: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    if isinstance(start, Mapping | pd.Series):
        if names is not None:
            raise OptionError("start already names the parameters, so leave out names.")
        names, start = list(start.keys()), [value for _, value in start.items()]
    values = finite_numbers(start, "biufOU")
    if values is None or values.ndim > 1 or not values.size:
        raise OptionError(
            f"start must hold one finite number for each parameter, not {start!r}. The arguments "
            "are moments, start and data, in that order."
        )
    values = np.atleast_1d(values)
    if names is None:
        return values, [f"theta{j}" for j in range(len(values))]
    labels = [str(name) for name in listed(names)]
    if not len(labels) == len(set(labels)) == len(values):
        raise OptionError(
            f"There must be one distinct name for each of the {len(values)} starting values, not "
            f"{listing(labels, 10)}."
        )
    return values, labels


def _arrays(data: PyTree) -> PyTree:
    """A copy of `data` in wide types, with frames as dicts and columns as arrays."""

    def is_vector(node: Any) -> bool:
        return type(node) is list and bool(node) and all(isinstance(v, numbers.Real) for v in node)

    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "columns"):
            frame = as_frame(leaf)
            columns = {name: _column(frame[name]) for name in frame.columns}
            return {name: values for name, values in columns.items() if values is not None}
        if hasattr(leaf, "to_numpy"):
            if (values := _column(pd.Series(leaf))) is None:
                raise DataError(f"data holds a column that is not numeric: {listing(leaf)}.")
            return values
        return _widened(np.asarray(leaf)) if eqx.is_array(leaf) or is_vector(leaf) else leaf

    return jax.tree.map(convert, data, is_leaf=is_vector)


def _column(values: pd.Series) -> np.ndarray | None:
    try:
        values = plain(values.reset_index(drop=True))
    except DataError:  # text that is partly numbers: the moments may well not use it
        return None
    if values.dtype.kind not in "biuf":
        return None
    exact = isinstance(values.dtype, np.dtype)
    return _widened(values.to_numpy() if exact else values.to_numpy(float, na_value=np.nan))


def _widened(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise DataError(f"data holds an array that is not numeric: {listing(values.ravel())}.")
    return values.astype({"b": bool, "f": float}.get(values.dtype.kind, np.int64))


def _check_bounds(conditions: Conditions, start: np.ndarray) -> None:
    """Refuse moments that index past the end of an array, which JAX allows and NumPy does not."""
    try:
        # The function may use what only JAX's arrays have, and then cannot be checked.
        with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            conditions(start.copy())
    except IndexError as error:
        raise DataError(
            f"moments reads past the end of an array: {error}. Check that start, which has "
            f"{counted(len(start), 'value')}, has one for each parameter."
        ) from error


def _checked(conditions: Conditions, start: np.ndarray) -> Conditions:
    """Refuse moments that are not finite, and do not reuse a program that is out of date."""
    g = np.asarray(conditions(jnp.asarray(start)))
    bad = ~np.isfinite(g).all(axis=1)
    if bad.any():
        raise DataError(
            f"The moments are not finite at start in {counted(bad.sum(), 'row')} (positions "
            f"{listing(np.flatnonzero(bad))}). Drop rows with missing values, or change start."
        )
    # JAX compiles in the globals that a function reads, and does not notice when they change.
    compiled = np.asarray(linearized(conditions, start)[0])
    if compiled.shape == g.shape and np.all(np.abs(compiled - g) <= 1e-9 * np.abs(g).max(axis=0)):
        return conditions
    return Conditions(functools.partial(conditions.moments), conditions.data, conditions.count)
