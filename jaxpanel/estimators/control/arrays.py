"""The control function on arrays."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.coordinates import orthonormal_batch
from jaxpanel.engine.driver import Settings, fit_likelihood
from jaxpanel.engine.estimate import Estimate
from jaxpanel.engine.likelihood import ClosedForm, Independent, Likelihood
from jaxpanel.engine.model import batch_panel, batch_sandwich, check_weights, to_estimate
from jaxpanel.engine.panel import Panel, UnitBatch
from jaxpanel.engine.programs import compiled
from jaxpanel.errors import DataError, OptionError, Strict, check_choice, check_count, listed
from jaxpanel.estimators.conditional.arrays import conditional_density
from jaxpanel.estimators.control.equations import FirstRows, TwoSteps, solve_steps
from jaxpanel.families.base import Family
from jaxpanel.families.parameters import entries
from jaxpanel.families.requirements import check_family_type
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.linalg import definite_inverse, gram
from jaxpanel.numerics.status import Status


class ControlFunction(Strict, eqx.Module):
    """A model with endogenous regressors, whose excluded instruments are `Panel(instruments=)`.

    Parameters
    ----------
    family : Family
    endogenous : int or sequence of int
        Columns of X. Each is regressed on a constant, the other columns and the instruments.
    effects : {"pooled", "fixed"}
        Unit effects in both steps need the Poisson family.
    derived : sequence of int
        Columns that are made from the endogenous ones, such as a square or a unit mean. They stay
        out of the first step.

    Examples
    --------
    >>> probit = jp.families.Probit()
    >>> simulate = jp.simulators.endogenous(probit, {"Intercept": 0.0, "w": 1.0})
    >>> simulate.truth()
    {'Intercept': 0.0, 'w': 1.0, 'resid(w)': 1.0}
    >>> model = jp.ControlFunction(probit, endogenous=1)
    >>> jax.eval_shape(model.estimate, simulate(jax.random.key(0))).params.shape
    (3,)
    """

    family: Family
    endogenous: Sequence[int] = eqx.field(static=True, converter=lambda own: tuple(listed(own)))
    _: dataclasses.KW_ONLY
    effects: str = eqx.field(static=True, default="pooled")
    derived: Sequence[int] = eqx.field(
        static=True, default=(), converter=lambda own: tuple(listed(own))
    )

    def __check_init__(self) -> None:
        check_family_type(self.family)
        check_choice("effects", self.effects, ("pooled", "fixed"))
        columns = *self.endogenous, *self.derived
        for column in columns:
            check_count("A column number in endogenous or derived", column, 0)
        if not self.endogenous or len(set(columns)) < len(columns):
            raise OptionError("endogenous must list one or more columns of X, and none twice.")
        if self.effects == "fixed" and not self.family.has_exact_fixed_effects():
            raise OptionError(
                f"With fixed effects a control function needs the Poisson family, not the "
                f"{self.family.name}. Use effects='pooled', with unit means among the columns."
            )

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """The names of the entries of `params` that follow the slopes."""
        return tuple(entries(self.family.ancillary))

    def estimate(
        self, panel: Panel, *, cov: str = "cluster", max_iterations: int = 100
    ) -> Estimate:
        """Fit both steps. Works under `jit`, `vmap` and `grad`; failure is a status.

        In `params` the residuals' slopes follow those of X. The covariance covers both steps, by
        unit ("cluster" or "robust") or by row ("hetero"). `extras` has `first_stage_F`, the robust
        F of the excluded instruments for each endogenous column.
        """
        check_choice("cov", cov, ("cluster", "robust", "hetero"))
        check_count("max_iterations", max_iterations)
        check_weights(self._likelihood, panel)
        if max(*self.endogenous, *self.derived, 0) >= panel.X.shape[-1]:
            raise DataError(
                f"endogenous and derived must be among X's {panel.X.shape[-1]} columns."
            )
        if panel.instruments is None or panel.instruments.shape[-1] < len(self.endogenous):
            raise DataError(
                "Each endogenous column needs an excluded instrument. Pass them as "
                "jp.Panel(instruments=), in the shape (units, periods, instruments)."
            )
        return _estimate(self, panel, cov, max_iterations)

    @property
    def _likelihood(self) -> Likelihood:
        if self.effects == "pooled":
            return Independent(self.family)
        return ClosedForm(self.family, conditional_density(self.family, False))


@compiled
def _estimate(model: ControlFunction, panel: Panel, cov: str, limit: int) -> Estimate:
    likelihood, own = model._likelihood, np.array(model.endogenous)
    first, slopes, kept = _first_step(model, panel)
    residuals = first.residuals.reshape(len(own), *panel.y.shape[::-1]).T
    X = jnp.concatenate([jnp.asarray(panel.X, float), residuals], axis=-1)
    whole = UnitBatch.of(eqx.tree_at(lambda p: p.X, panel, X), model.family)
    batches = batch_panel(likelihood, whole)
    fit = fit_likelihood(likelihood, batches, Settings(limit, fallback=False))
    found, fit = to_estimate(fit, batches, whole, "oim"), fit.settled()

    places = np.zeros((len(own), len(whole.X)))
    for span in whole.spans[: None if model.family.shares_regressors else 1]:
        places[:, span.stop - len(own) : span.stop] = np.eye(len(own))
    (second,) = batches.items
    second = _given_effects(second, fit.raw) if likelihood.effects.absorbed else second
    batches = batches._replace(items=[second.rows_as_units()])
    steps = TwoSteps(Independent(model.family), batches, [first], places @ fit.basis)
    root = solve_steps(steps, fit.raw, fit.estimated, kept)
    scores = root.aux[0].reshape(len(root.x), *whole.weights.shape)
    joint, split = batch_sandwich(root.bread, scores, whole, cov), slopes.size

    excluded = jnp.asarray(panel.instruments).shape[-1]
    is_excluded = kept & (np.arange(len(kept)) >= len(kept) - excluded)
    blocks = joint[:split, :split].reshape(2 * slopes.T.shape)
    inverses = [definite_inverse(blocks[j, :, j], is_excluded)[0] for j in range(len(own))]
    walds = jnp.einsum("mj,jmn,nj->j", slopes, jnp.stack(inverses), slopes)
    rows = first.weights.sum()
    strength = walds / is_excluded.sum() * (rows - kept.sum()) / (rows - 1)

    needed = np.r_[own, np.flatnonzero(places.any(axis=0))]
    is_identified = found.identified[needed].all() & (is_excluded.sum() >= len(own))
    status = jnp.where(is_identified | ~found.converged, found.status, Status.SINGULAR)
    status = jnp.where(jnp.isfinite(first.Z.sum()), status, Status.NOT_FINITE)
    jacobian = fit.jacobian
    return Estimate(
        found.params,
        fit.blanking(jacobian @ joint[split:, split:] @ jacobian.T),
        status=status,
        identified=found.identified,
        iterations=found.iterations,
        extras={"first_stage_F": strength},
    )


def _first_step(model: ControlFunction, panel: Panel) -> tuple[FirstRows, Array, Array]:
    """The first step's rows, its coefficients (m, E) on orthonormal columns, and those kept."""
    rows, effects = UnitBatch.of(panel, model.family), model._likelihood.effects
    mask, weights = rows.data.mask, jnp.ravel(rows.weights * rows.data.mask)
    count = panel.X.shape[-1] if model.family.shares_regressors else len(rows.X)
    exogenous = np.setdiff1d(np.arange(count), [*model.endogenous, *model.derived])
    excluded = jnp.where(mask, jnp.asarray(panel.instruments, float).T, 0.0)
    columns = jnp.concatenate([1.0 * mask[None], rows.X[exogenous], excluded])
    first, basis, _ = orthonormal_batch(dataclasses.replace(rows, X=columns, further=()), effects)
    W = effects.remove(rows.data, rows.X[np.array(model.endogenous)])
    Z, W = (own.reshape(len(own), -1) for own in (first.X, W))
    kept = jnp.diagonal(basis) != 0
    slopes = definite_inverse(gram(Z, Z, weights), kept)[0] @ gram(Z, W, weights)
    return FirstRows(Z, W - slopes.T @ Z, weights), slopes, kept


def _given_effects(batch: UnitBatch, slopes: Array) -> UnitBatch:
    """A Poisson batch with its fitted unit effects in the offset, and X net of them."""
    data, index = batch.data, batch.index(slopes)
    top = jnp.max(index, axis=0, where=data.mask, initial=-1e300)
    shares = jnp.exp(jnp.where(data.mask, index - top, -np.inf))
    total = jnp.where(data.rows > 0, shares.sum(axis=0), 1.0)
    index += jnp.log(jnp.where(data.rows > 0, data.total, 1.0) / total) - top
    X = (batch.X - jnp.sum(batch.X * shares / total, axis=1, keepdims=True)) * data.mask
    offset = jnp.where(data.mask, index - jnp.tensordot(slopes, X, 1), 0.0)
    return dataclasses.replace(batch, X=X, offset=offset)
