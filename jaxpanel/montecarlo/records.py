"""What is kept of each replication: one row of numbers, and a layout that names its parts."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.estimate import Estimate
from jaxpanel.errors import OptionError
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.status import Status

#: Marks the fields that hold an estimator's extras.
EXTRA = "extras."
#: The status of a replication that raised an error at run time, as `equinox.error_if` does.
RAISED = -1

#: The estimator, name and shape of each field, in the order of the row.
Layout = tuple[tuple[str, str, tuple[int, ...]], ...]


class Records(NamedTuple):
    """Some replications of one cell, a row of `values` for each."""

    layout: Layout
    values: np.ndarray

    def of(self, estimator: str) -> dict[str, np.ndarray]:
        """One estimator's fields, as views with the replication on the first axis."""
        return {
            name: self.values[:, columns].reshape(len(self.values), *shape)
            for (owner, name, shape), columns in zip(self.layout, spans(self.layout), strict=True)
            if owner == estimator
        }


def spans(layout: Layout) -> Iterator[slice]:
    """The columns of each field."""
    start = 0
    for _, _, shape in layout:
        yield slice(start, start := start + math.prod(shape))


def as_estimate(estimator: str, returned: Any) -> Estimate:
    """What an estimator returned; a bare array is its `params`."""
    if isinstance(returned, Estimate):
        return returned
    scalars = isinstance(returned, list | tuple) and all(_is_scalar(item) for item in returned)
    if scalars or isinstance(returned, jax.Array | np.ndarray | np.number | float | int):
        return Estimate(returned)
    raise OptionError(
        f"The estimator {estimator!r} returned a {type(returned).__name__}. Return "
        "jp.Estimate(params, cov), or an array of parameters."
    )


def fields(estimator: str, estimate: Estimate) -> dict[str, Array]:
    """The parts of an estimate that a study keeps."""
    _check_shapes(estimator, estimate)
    unexplained = (estimate.status == Status.CONVERGED) & ~estimate.converged
    kept = {
        "status": jnp.where(unexplained, Status.FAILED, estimate.status),
        "params": estimate.params,
        "std_errors": estimate.std_errors,
        "identified": estimate.identified,
        "integration_error": estimate.integration_error,
    }
    if estimate.conf_int is not None:
        kept["conf_int"] = estimate.conf_int
    for name in sorted(estimate.extras, key=str):
        try:
            kept[f"{EXTRA}{name}"] = jnp.asarray(estimate.extras[name], float)
        except (TypeError, ValueError):
            raise OptionError(
                f"The extra {name!r} of the estimator {estimator!r} must be a number or an array, "
                f"not a {type(estimate.extras[name]).__name__}."
            ) from None
    return kept


def _check_shapes(estimator: str, estimate: Estimate) -> None:
    count = estimate.params.size
    wanted: dict[str, tuple[int, ...]] = {
        "params": (count,),
        "cov": (count, count),
        "conf_int": (count, 2),
    }
    wanted |= dict.fromkeys(("status", "converged", "integration_error"), ())
    for name, shape in wanted.items():
        value = getattr(estimate, name)
        if value is not None and jnp.shape(value) != shape:
            raise OptionError(
                f"The estimator {estimator!r} returned {name} of shape {jnp.shape(value)}, where "
                f"an estimate of {count} parameters has {shape}."
            )


def _is_scalar(value: Any) -> bool:
    return isinstance(value, float | int) or getattr(value, "shape", None) == ()
