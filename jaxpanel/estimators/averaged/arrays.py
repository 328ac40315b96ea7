"""The population-averaged model on arrays."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.driver import Settings
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.likelihood import Independent
from jaxpanel.engine.model import batch_panel, check_weights, to_estimate
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import Strict, check_choice, check_count
from jaxpanel.estimators.averaged.equations import QuasiScore, fit_averaged
from jaxpanel.estimators.averaged.working import WORKING, Unstructured, Working
from jaxpanel.families.base import Family
from jaxpanel.families.requirements import check_effects, check_family_type, check_moments
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.status import Status


class Averaged(Strict, eqx.Module):
    """A population-averaged model, fitted by generalised estimating equations.

    Parameters
    ----------
    family : Family
        Only its mean and its variance are used.
    working : {"exchangeable", "independent", "ar1", "unstructured"}
        The working correlation of a unit's rows. For the last two a unit's `time` must be distinct
        whole numbers, and for "unstructured" the panel may have no more periods than columns.

    Examples
    --------
    >>> poisson = jp.families.Poisson()
    >>> simulate = jp.simulators.averaged(poisson, {"Intercept": 0.0, "x": 0.5})
    >>> list(jax.eval_shape(jp.Averaged(poisson).estimate, simulate(jax.random.key(0))).extras)
    ['correlation', 'dispersion']
    """

    family: Family
    working: str = eqx.field(static=True, default="exchangeable")

    def __check_init__(self) -> None:
        check_family_type(self.family)
        check_effects(self.family, "averaged")
        check_choice("working", self.working, tuple(WORKING))
        with jax.ensure_compile_time_eval():
            check_moments(self.family)

    def estimate(
        self, panel: Panel, *, cov: str = "cluster", max_iterations: int = 100
    ) -> Estimate:
        """Estimate the slopes. Works under `jit`, `vmap` and `grad`; failure is a status.

        `cov` is the sandwich by unit ("cluster" or "robust"), or the model-based "oim". `extras`
        has the `dispersion` and the working `correlation`, which for "unstructured" is a matrix.
        """
        check_choice("cov", cov, ("cluster", "robust", "oim"))
        check_count("max_iterations", max_iterations)
        check_weights(QuasiScore(self.family, Working(), {}), panel)
        return _estimate(self, panel, cov, max_iterations)


@compiled
def _estimate(model: Averaged, panel: Panel, cov: str, limit: int) -> Estimate:
    whole, working, is_timed = UnitBatch.of(panel, model.family), WORKING[model.working](), True
    if working.needs_time:
        whole, working, is_timed = _in_time_order(whole, working)
    batches = batch_panel(Independent(model.family), whole)
    fit, found = fit_averaged(model.family, working, batches, Settings(limit, fallback=False))
    status = jnp.where(
        working.needs_time & ~jnp.any(found.pairs > 0), Status.NO_INFORMATION, fit.status
    )
    fit = fit.replace(status=jnp.where(is_timed, status, Status.NOT_FINITE))
    correlation = found.correlation
    if correlation.ndim:
        correlation = jnp.where(np.eye(len(correlation)), 1.0, correlation)
    extras = {"correlation": correlation, "dispersion": found.dispersion}
    return dataclasses.replace(to_estimate(fit, batches, whole, cov), extras=extras)


def _in_time_order(whole: UnitBatch, working: Working) -> tuple[UnitBatch, Working, Array]:
    """Sort each unit's observed rows by time. The last result is whether the periods are valid."""
    order = jnp.argsort(jnp.where(whole.data.mask, whole.data.time, np.inf), axis=0)
    whole = jax.tree.map(lambda values: values[..., order, np.arange(whole.units)], whole)
    mask, time = whole.data.mask, jax.lax.stop_gradient(whole.data.time)
    suits = jnp.all((jnp.diff(time, axis=0) > 0) | ~mask[1:]) & jnp.all((time % 1 == 0) | ~mask)
    if isinstance(working, Unstructured):
        working, seen = Unstructured(len(time)), jnp.where(mask, time, np.inf)
        periods = jnp.unique(seen, size=len(time), fill_value=np.inf)
        time = 1.0 * mask * jnp.searchsorted(periods, seen)
        suits &= jnp.all(time < len(time))
    return whole.with_data(time=time), working, suits
