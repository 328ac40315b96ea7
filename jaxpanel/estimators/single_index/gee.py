"""The AR(1) working correlation of the GEE comparator."""

import jax.numpy as jnp

from jaxpanel.engine.programs import compiled
from jaxpanel.estimators.single_index.sample import UnitRows
from jaxpanel.numerics.backend import Array, like, namespace
from jaxpanel.numerics.newton import Expansion, by_autodiff, maximize

# A random walk has its maximum at one, where the weights do not exist.
_LARGEST = 0.999


def autocorrelation(units: UnitRows, residuals: Array) -> Array:
    """The correlation that maximises the Gaussian likelihood of the differenced residuals."""
    xp = namespace(residuals)
    solution = maximize(
        lambda x, _: like(x, _expand(units, residuals, x)), xp.full(1, 0.1, float), max_step=0.5
    )
    return _LARGEST * xp.tanh(solution.x[0])


@compiled
def _expand(units: UnitRows, residuals: Array, x: Array) -> Expansion:
    def loglik(x: Array) -> Array:
        correlation = _LARGEST * jnp.tanh(x[0])
        decay, stretch = units.autoregression(correlation)
        squares = (units.within(residuals[:, None], correlation) ** 2).sum()
        # The determinant of the differences' covariance is that of the errors' times 1'Σ⁻¹1.
        precision = jnp.where(units.sizes > 0, units.sums((stretch * (1 - decay)) ** 2), 1.0)
        log_determinant = jnp.log1p(-(decay**2)).sum() + jnp.log(precision).sum()
        return -(units.differences * jnp.log(squares) + log_determinant) / 2

    return by_autodiff(loglik)(x, None)
