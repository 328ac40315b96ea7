"""The base of the array models: maximum likelihood as one pure function."""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, Strict, check_choice, check_count
from jaxpanel.families.base import possible
from jaxpanel.models.coordinates import Coordinates, condition, remove_effects
from jaxpanel.models.estimate import Estimate
from jaxpanel.models.likelihood import Likelihood, Units
from jaxpanel.models.panel import Block, Panel, are_even
from jaxpanel.models.start import starting_values
from jaxpanel.numerics.backend import Array, PyTree, select
from jaxpanel.numerics.descent import climb
from jaxpanel.numerics.implicit import computed, frozen, implicit_root
from jaxpanel.numerics.linalg import definite_inverse
from jaxpanel.numerics.newton import Expansion, Solution, maximize
from jaxpanel.numerics.sandwich import sandwich
from jaxpanel.numerics.status import Status

#: The statuses after which L-BFGS may succeed where Newton's method did not.
RECOVERABLE = (Status.STALLED, Status.SINGULAR, Status.NOT_FINITE)
#: A first-order optimiser gets this many steps for each Newton iteration allowed.
STEPS_PER_ITERATION = 20


class Model(Strict, eqx.Module):
    """A family, and what happens to the unit effect."""

    @property
    @abc.abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """The names of the entries of `params` that follow the slopes."""
        return tuple(self._likelihood.ancillary)

    def loglik(self, params: Array, panel: Panel) -> Array:
        """The log-likelihood, constants included, at the slopes and ancillary values `params`.

        A slope of NaN, which marks a column that is not identified, counts as zero.
        """
        check_weights(self._likelihood, panel)
        return _loglik(self, _checked(self, params, panel), panel)

    def estimate(
        self,
        panel: Panel,
        *,
        cov: Literal["oim", "robust"] = "oim",
        start: Array | None = None,
        max_iterations: int = 100,
        optimizer: Any = None,
        fallback: bool = False,
    ) -> Estimate:
        """Fit by maximum likelihood. Works under `jit`, `vmap` and `grad`; failure is a status.

        Parameters
        ----------
        panel : Panel
        cov : {"oim", "robust"}
            The inverse observed information, or the sandwich that clusters by unit.
        start : array, optional
            Starting `params`.
        max_iterations : int
        optimizer : optax.GradientTransformation, optional
            Does the climbing; Newton steps then confirm the maximum.
        fallback : bool
            Retry with L-BFGS where Newton's method stalls. It is compiled whether or not it is
            needed, so it is off by default here.
        """
        check_choice("cov", cov, ("oim", "robust"))
        check_count("max_iterations", max_iterations)
        start = None if start is None else _checked(self, start, panel)
        check_weights(self._likelihood, panel)
        return _estimate(self, panel, cov, start, max_iterations, optimizer, fallback)

    def _block(self, panel: Panel) -> Block:
        return Block.of(panel)

    def _fit(self, block: Block, cov: str, start: Array | None, **options: Any) -> Estimate:
        """`estimate` on a block; a model that does more than maximise replaces this."""
        return fit_block(self._likelihood, block, start, **options).estimate(cov)


class Fitted(eqx.Module):
    """A maximum in working coordinates, with `raw` and `point` differentiable in the data."""

    likelihood: Likelihood
    block: Block
    basis: Array
    raw: Array
    point: Expansion
    inverse: Array
    status: Array
    iterations: Array

    def estimate(self, cov: str) -> Estimate:
        coordinates = Coordinates(self.basis, self.likelihood.ancillary)
        inverse, identified = self.inverse, coordinates.free
        if cov == "robust":
            inverse = sandwich(inverse, self.point.aux.scores.T, self.block.unit_weights)
        params, jacobian = coordinates.natural(self.raw)
        vanished = coordinates.vanished(self.raw, self.inverse) & (self.status == Status.CONVERGED)
        known = identified & ~vanished & (jnp.diagonal(self.inverse) != 0)
        return Estimate(
            jnp.where(identified, jnp.where(vanished, 0.0, params), jnp.nan),
            jnp.where(known[:, None] & known, jacobian @ inverse @ jacobian.T, jnp.nan),
            self.point.value,
            status=self.status,
            identified=identified,
            iterations=self.iterations,
            integration_error=frozen(self.likelihood).integration_error(
                *frozen((self.raw, self.block, self.point))
            ),
        )


def fit_block(
    likelihood: Likelihood,
    block: Block,
    start: Array | None = None,
    max_iterations: int = 100,
    optimizer: Any = None,
    fallback: bool = False,
) -> Fitted:
    """Maximise `likelihood` over the informative units of `block`, inside the program."""
    sound = jnp.isfinite(block.X.sum() + block.data.y.sum()) & jnp.all(block.weights >= 0)
    sound &= jnp.all(possible(likelihood.family, block.data.y))
    even = likelihood.by_row | block.evenly_weighted
    block, basis = condition(_informative(likelihood, block), likelihood.absorbs)
    coordinates = Coordinates(basis, likelihood.ancillary)
    still, data = frozen((likelihood, block))
    raw = starting_values(still, [data]) if start is None else coordinates.raw(frozen(start))
    solution = _maximize(still, data, raw, coordinates, max_iterations, optimizer, fallback)

    def score(raw: Array, args: PyTree) -> Array:
        likelihood, block, state = args
        return likelihood.expand(raw, block, state).gradient

    def at_maximum(args: PyTree) -> tuple[Expansion, Array]:
        raw, free, (likelihood, block, state) = args
        point = likelihood.expand(raw, block, state)
        return point, definite_inverse(-point.hessian, free)[0]

    args = likelihood, block, solution.point.aux.state
    raw = implicit_root(score, solution.x, args, coordinates.free)
    known = solution.point, solution.inverse
    point, inverse = computed(at_maximum, known, (raw, coordinates.free, args))
    status = jnp.where(block.data.mask.any(), solution.status, Status.NO_INFORMATION)
    status = jnp.where(sound, jnp.where(even, status, Status.UNEVEN_WEIGHTS), Status.NOT_FINITE)
    return Fitted(likelihood, block, basis, raw, point, inverse, status, solution.iterations)


def _maximize(
    likelihood: Likelihood,
    block: Block,
    start: Array,
    coordinates: Coordinates,
    max_iterations: int,
    optimizer: Any,
    fallback: bool,
) -> Solution:
    units, weight = block.units, jnp.mean(block.weights, where=block.data.mask)
    blank = Units(jnp.zeros((len(start), units)), likelihood.initial_state(units))

    def newton(start: Array) -> Solution:
        return maximize(
            lambda raw, aux: likelihood.expand(raw, block, aux.state),
            start,
            blank,
            free=coordinates.free,
            max_step=coordinates.max_step,
            max_iterations=max_iterations,
            scale=likelihood.scale(block.data.y, jnp.where(weight > 0, weight, 1.0)),
        )

    def objective(raw: Array) -> Array:
        total = likelihood.unit_logliks(block, *likelihood.unpack(raw, block)).sum()
        return total / jnp.maximum(block.data.mask.sum(), 1)

    steps = STEPS_PER_ITERATION * max_iterations
    solution = newton(start if optimizer is None else climb(objective, start, optimizer, steps))
    if not fallback:
        return solution

    def retry() -> Solution:
        second = newton(climb(objective, start, None, max_iterations))
        return select(second.status == Status.CONVERGED, second, solution)

    return jax.lax.cond(jnp.isin(solution.status, np.array(RECOVERABLE)), retry, lambda: solution)


def check_weights(likelihood: Likelihood, panel: Panel) -> None:
    """Refuse weights that vary within a unit. Under a transformation, that is a status instead."""
    if likelihood.by_row or getattr(panel, "weights", None) is None or panel.y.ndim != 2:
        return
    if any(isinstance(values, jax.core.Tracer) for values in (panel.weights, panel.mask)):
        return
    mask = np.ones(panel.y.shape, bool) if panel.mask is None else np.asarray(panel.mask, bool)
    if not are_even(np.asarray(panel.weights).T, mask.T):
        raise DataError(f"The panel cannot be fitted: {Status.UNEVEN_WEIGHTS.message}.")


def _informative(likelihood: Likelihood, block: Block) -> Block:
    return block.keeping(likelihood.informative(block.data))


def _checked(model: Model, params: Array, panel: Panel) -> Array:
    params, count = jnp.asarray(params, float), panel.X.shape[-1]
    if params.shape != (count + len(model.ancillary_names),):
        raise DataError(
            f"params has shape {params.shape}, but the model needs {count} slopes followed by "
            f"{list(model.ancillary_names)}."
        )
    return params


@eqx.filter_jit
def _loglik(model: Model, params: Array, panel: Panel) -> Array:
    likelihood = model._likelihood
    block, count = _informative(likelihood, model._block(panel)), panel.X.shape[-1]
    eta = block.index(jnp.where(jnp.isnan(params[:count]), 0.0, params[:count]))
    eta = remove_effects(block.data, eta, likelihood.absorbs)
    ancillary = dict(zip(likelihood.ancillary, params[count:], strict=True))
    total = likelihood.unit_logliks(block, eta, ancillary).sum()
    return jnp.where(likelihood.by_row | block.evenly_weighted, total, jnp.nan)


@eqx.filter_jit
def _estimate(
    model: Model,
    panel: Panel,
    cov: str,
    start: Array | None,
    max_iterations: int,
    optimizer: Any,
    fallback: bool,
) -> Estimate:
    options = {"max_iterations": max_iterations, "optimizer": optimizer, "fallback": fallback}
    return model._fit(model._block(panel), cov, start, **options)
