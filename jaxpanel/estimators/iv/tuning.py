"""The choice of h, the width of the exponential squared loss."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.iv.inference import infer
from jaxpanel.estimators.iv.losses import ExponentialSquared, Loss
from jaxpanel.estimators.iv.reweighting import padded
from jaxpanel.estimators.iv.stages import IVRows, Stages, with_esl
from jaxpanel.numerics.backend import Array, namespace, while_loop
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.status import Status

# Multiples of the squared robust scale, and of the residual variance.
_GRID = np.geomspace(2, 50, 25)
_PUBLISHED_GRID = 0.5 * 1.02 ** np.arange(1, 101)
# A standard error may be this many times that at the top of the grid.
_WORST_RATIO = 1.25
# A slope that moves this many standard errors from its start has left for another maximum.
_FAR = 3


def choose_h(rule: str | float, arrays: IVRows, start: Stages, cov: str, limit: int) -> Array:
    """The point of a grid at which the estimator's variance is least, judged at the MM `start`.

    The "published" rule leaves the first stage out of the variance, and its grid is not robust.
    A number is its own choice.
    """
    xp, mass = namespace(arrays), arrays.mass
    if not isinstance(rule, str):
        return xp.asarray(float(rule))
    first, regressors, residuals = start.first, start.regressors, start.second.residuals
    grid, slopes = _GRID * start.second.scale**2, start.params[arrays.exog.shape[1] :]
    leverage = regressors.crowded * regressors.kept.sum() / mass.sum()
    if rule == "published":
        centred = residuals - mass @ residuals / mass.sum()
        grid = _PUBLISHED_GRID * (mass @ centred**2) / (mass.sum() - 1)
        slopes, leverage = 0 * slopes, 0 * leverage
    rows = padded((residuals, first.residuals, mass))
    variances = xp.asarray(_variances(*stop_gradient((grid, first.loss, slopes, leverage, rows))))
    if rule == "published" or regressors.few:
        return grid[xp.argmin(variances)]
    widths = grid[xp.argsort(variances, stable=True)]
    still, rows, stages = stop_gradient((widths, arrays, start))
    return widths[_first_sound(still, rows, stages, cov, limit)]


@compiled
def _variances(
    grid: Array, first_loss: Loss, slopes: Array, leverage: Array, rows: tuple[Array, ...]
) -> Array:
    """V(h) = mean (K ψ(r)/F − d)², where F is the mean of ψ'(r) and d the first stage's part.

    K = 1 + leverage · var ψ'/F² is Huber's (1973) allowance for many coefficients, which a narrow
    loss lets follow the few rows that it favours.
    """
    residuals, errors, mass = rows
    share = mass / mass.sum()
    score, slope = derivatives(first_loss.score, errors, 1)
    influence = (score / (share @ slope)) @ slopes

    def variance(h: Array) -> Array:
        score, slope = derivatives(ExponentialSquared(h).score, residuals, 1)
        curvature = share @ slope
        factor = (1 + leverage * share @ (slope / curvature - 1) ** 2) / curvature
        return jnp.where(curvature > 0, share @ (factor * score - influence) ** 2, jnp.inf)

    return jax.lax.map(variance, grid)


def _first_sound(widths: Array, arrays: IVRows, start: Stages, cov: str, limit: int) -> Array:
    """The position of the first of `widths` whose fit is sound. It is zero unless `crowded`.

    V(h) takes the rows to be alike and independent, and the fit to stay near its start. Only the
    fit itself shows clusters, a group in which the loss has almost no curvature left, or outliers
    that have pulled a slope to another maximum.
    """
    xp, regressors = namespace(arrays), start.regressors
    # The intercept and the dummies of small groups are not what the fit is for.
    rows, total = arrays.mass @ (regressors.original != 0), arrays.mass.sum()
    judged = ~regressors.dummies | ((rows**2 >= total) & (rows < total))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The widest is fitted first, at place −1, so that a program holds one copy of the fit.
        place, bounds, _ = state
        stages = with_esl(arrays.y, start, xp.where(place < 0, widths.max(), widths[place]), limit)
        inference = infer(arrays, stages, cov)
        errors = xp.sqrt(xp.diagonal(inference.cov))
        captured = ~regressors.dummies & (xp.abs(stages.params - start.params) > _FAR * errors)
        sound = (inference.status == Status.CONVERGED) & ~captured.any()
        done = sound & (place >= 0) & ~(judged & (errors > bounds)).any()
        bounds = xp.where(sound & (place < 0), _WORST_RATIO * errors, bounds)
        return place + ~done, bounds, done

    needed = regressors.crowded & (start.status == Status.CONVERGED)
    state = xp.where(needed, -1, 0), xp.full(len(judged), np.inf, float), ~needed
    place, _, done = while_loop(xp, lambda s: ~s[2] & (s[0] < len(widths)), advance, state)
    return xp.where(done, place, 0)
