"""The choice of h, the width of the exponential squared loss."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.models.iv.losses import ExponentialSquared, Loss
from jaxpanel.models.iv.regression import Regression
from jaxpanel.models.iv.reweighting import padded
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.implicit import frozen

# Multiples of the squared robust scale, and of the residual variance.
_GRID = np.geomspace(2, 50, 25)
_PUBLISHED_GRID = 0.5 * 1.02 ** np.arange(1, 101)


def choose_h(rule: str, start: Regression, first: Regression, slopes: Array, mass: Array) -> Array:
    """The point of a grid at which the estimator's variance is least, judged at the MM `start`.

    `slopes` are the start's coefficients on the endogenous columns. The "published" rule leaves
    the `first` stage out of the variance, and its grid is not robust.
    """
    xp, residuals = namespace(start.residuals), start.residuals
    if rule == "published":
        centred = residuals - mass @ residuals / mass.sum()
        grid = _PUBLISHED_GRID * (mass @ centred**2) / (mass.sum() - 1)
        slopes = xp.zeros_like(slopes)
    else:
        grid = _GRID * start.scale**2
    rows = padded((residuals, first.residuals, mass))
    return grid[xp.argmin(xp.asarray(_variances(*frozen((grid, first.loss, slopes, *rows)))))]


@jax.jit
def _variances(
    grid: Array, first_loss: Loss, slopes: Array, residuals: Array, errors: Array, mass: Array
) -> Array:
    """V(h) = mean (ψ(r)/F − d)², where F is the mean of ψ'(r) and d the first stage's part."""
    share = mass / mass.sum()
    score, slope = derivatives(first_loss.score, errors, 1)
    influence = (score / (share @ slope)) @ slopes

    def variance(h: Array) -> Array:
        score, slope = derivatives(ExponentialSquared(h).score, residuals, 1)
        curvature = share @ slope
        return jnp.where(curvature > 0, share @ (score / curvature - influence) ** 2, jnp.inf)

    return jax.lax.map(variance, grid)
