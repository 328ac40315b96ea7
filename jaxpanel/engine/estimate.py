"""What an estimator on arrays returns."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp

from jaxpanel.errors import Strict
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.status import Status


class Estimate(Strict, eqx.Module):
    """The outcome of one fit, as a pytree. Your own estimator needs to give only `params`.

    Attributes
    ----------
    params : (p,) array
        The slopes, then the ancillary parameters on their natural scale.
    cov : (p, p) array
    loglik : scalar
    converged : bool scalar
    status : int scalar
        A `Status`, which says why a fit failed.
    identified : (p,) array of bool
        False for a column that is collinear or absorbed by the effects. Its entry in `params` is
        NaN, and that is not a failure.
    iterations : int scalar
    integration_error : scalar
        The estimated quadrature error in `loglik`; above 0.001, use more nodes.
    conf_int : (p, 2) array or None
        The estimator's own intervals, which a study uses in place of Wald intervals.
    extras : dict of arrays
        Further statistics for a study to summarise.
    """

    params: Array
    cov: Array
    loglik: Array
    converged: Array
    status: Array
    identified: Array
    iterations: Array
    integration_error: Array
    conf_int: Array | None
    extras: dict[str, Array]

    def __init__(
        self,
        params: Array,
        cov: Array | None = None,
        loglik: Array = float("nan"),
        converged: Array | None = None,
        status: Array | None = None,
        *,
        identified: Array = True,
        iterations: Array = 0,
        integration_error: Array = 0.0,
        conf_int: Array | None = None,
        extras: Mapping[str, Array] | None = None,
    ) -> None:
        self.params = jnp.atleast_1d(jnp.asarray(params, float))
        square = (*self.params.shape, self.params.shape[-1])
        self.cov = jnp.full(square, jnp.nan) if cov is None else jnp.atleast_2d(cov)
        self.loglik = jnp.asarray(loglik, float)
        if status is None:
            status = jnp.where(converged is None or converged, Status.CONVERGED, Status.FAILED)
        self.status = jnp.asarray(status, int)
        self.converged = jnp.asarray(self.status == 0 if converged is None else converged, bool)
        self.identified = jnp.broadcast_to(jnp.asarray(identified, bool), self.params.shape)
        self.iterations = jnp.asarray(iterations, int)
        self.integration_error = jnp.asarray(integration_error, float)
        self.conf_int = None if conf_int is None else jnp.atleast_2d(jnp.asarray(conf_int, float))
        self.extras = dict(extras or {})

    @property
    def std_errors(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))
