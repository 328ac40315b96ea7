"""Where the knots of a coefficient curve go, and the criteria that choose their number."""

import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.batches import BatchedPanel
from jaxpanel.engine.fit import Fit
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Response, normal_grid
from jaxpanel.errors import OptionError, check_count, finite_numbers
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import host_product

PLACEMENTS = ("quantile", "uniform")
MAX_KNOTS = 5
_LARGEST = 100
CRITERIA = ("bic", "aic", "gcv")
# With a standard error this large in the index, a probability could be anything.
_WILD_ERROR = 25.0


def place_knots(
    shares: Array, placement: str, bounds: tuple[Array, Array], u: Array, counts: Array
) -> Array:
    """Knots at these `shares`, each below one, of the bounds or of the sample.

    Quantiles are those of `numpy.quantile` on the vector `u` with each entry repeated `counts`
    times. Takes NumPy or JAX arrays.
    """
    if placement == "uniform":
        return bounds[0] + shares * (bounds[1] - bounds[0])
    xp = namespace(shares, u, counts)
    order = xp.argsort(u)
    ranks = xp.cumsum(counts[order])
    position = shares * (ranks[-1] - 1)
    whole = xp.floor(position)
    below, above = (
        u[order[xp.minimum(xp.searchsorted(ranks, rank, side="right"), len(u) - 1)]]
        for rank in (whole, whole + 1)
    )
    return below + (position - whole) * (above - below)


def distinct_knots(
    count: Array, most: int, placement: str, bounds: tuple[Array, Array], u: Array, counts: Array
) -> Array:
    """`count` knots less those that are tied, padded with the upper bound to a length of `most`."""
    xp, (low, high) = namespace(count, u, counts), bounds
    if placement == "quantile":
        low, high = xp.where(counts > 0, u, high).min(), xp.where(counts > 0, u, low).max()
    shares = xp.arange(1, most + 1) / (count + 1)
    knots = place_knots(shares, placement, bounds, u, counts)
    new = (shares < 1) & (xp.diff(knots, prepend=low) > 0) & (knots < high)
    return xp.sort(xp.where(new, knots, bounds[1]))


def check_size(option: str, value: object) -> None:
    """Refuse a degree or a number of knots that is negative, or far beyond any use."""
    check_count(option, value, 0)
    if np.greater(value, _LARGEST):  # type: ignore[call-overload]
        raise OptionError(f"{option} can be at most {_LARGEST}, not {value}.")


def read_bounds(bounds: object) -> tuple[float, float] | None:
    """The option `bounds` as two increasing numbers, if it was given."""
    if bounds is None:
        return None
    values = finite_numbers(bounds)
    if values is None or values.shape != (2,) or not values[0] < values[1]:
        raise OptionError(f"bounds must be two increasing numbers, (low, high); got {bounds!r}.")
    return float(values[0]), float(values[1])


def criterion(name: str, fit: Fit, batches: BatchedPanel, rows: Array) -> Array:
    """BIC, AIC, or Sun's GCV: the mean squared Pearson residual over (1 − k/n)²."""
    fit, batches, rows = stop_gradient((fit, batches, rows))
    columns = fit.coordinates.free[: fit.coordinates.width].sum()
    if name != "gcv":
        return -2 * fit.value + (batches.xp.log(rows) if name == "bic" else 2.0) * (columns + 1)
    response = Response.of(fit.likelihood, "mean", normal_grid(4.0))
    total = batches.total(batches.map(_pearson, (response, fit.theta)))
    return total / rows / (1 - columns / rows) ** 2


def _pearson(shared: tuple[Response, Array], batch: UnitBatch) -> Array:
    response, theta = shared
    predict = jnp.vectorize(lambda eta: response.at_index(eta, theta[len(batch.X) :]))
    mean = predict(batch.index(theta))
    # (y − μ)² / (μ(1 − μ)) is the odds against the outcome, which has no 0/0 at a certain one.
    chance = jnp.maximum(jnp.where(batch.data.y == 1, mean, 1 - mean), 1e-16)
    return batch.data.sum(batch.weights * (1 - chance) / chance).sum()


def nearly_singular(columns: Array, used: Array, cov: Array) -> Array:
    """Whether the data leave the curves all but free somewhere, as just short of separation.

    `columns` is (k, rows), and belongs to the first k parameters of `cov`.
    """
    xp, own = namespace(columns, cov), cov[: len(columns), : len(columns)]
    # The level of the curves depends on where the other regressors have their zero.
    centred = (columns - columns.mean(axis=1, where=used, keepdims=True)) * used
    product = host_product(own, centred) if xp is np else own @ centred
    return xp.max(xp.sum(product * centred, axis=0)) > _WILD_ERROR**2
