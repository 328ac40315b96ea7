"""The varying-coefficient model with a normal random effect, on arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, OptionError, Strict, check_choice, check_count
from jaxpanel.families.base import Family
from jaxpanel.models import knots as knot_rules
from jaxpanel.models.estimate import Estimate
from jaxpanel.models.model import check_weights
from jaxpanel.models.panel import Block, Panel
from jaxpanel.models.random_effects import RandomEffects
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.implicit import frozen
from jaxpanel.numerics.splines import spline_basis
from jaxpanel.numerics.status import Status

# The trapezoid rule on these nodes averages a probability over the effect, for GCV.
_EFFECTS = np.linspace(-6, 6, 49)


class VaryingCoefficient(Strict, eqx.Module):
    """Random effects in which the coefficients of some columns are B-splines in an index.

    Parameters
    ----------
    family : Family
    varying : sequence of int
        The columns of X whose coefficients vary. Include the column of ones for the intercept.
    degree : int
    knots : {"bic", "aic", "gcv"} or int
        Each curve's number of interior knots, or how to choose it from 0 to `max_knots`.
        "gcv" is for a 0/1 outcome.
    max_knots : int
    placement : {"quantile", "uniform"}
    bounds : (low, high), optional
        Where the curves are defined; by default, the range of the index.
    nodes, rule
        As in `RandomEffects`.
    """

    family: Family
    varying: tuple[int, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    knots: str | int = eqx.field(static=True)
    max_knots: int = eqx.field(static=True)
    placement: str = eqx.field(static=True)
    bounds: tuple[float, float] | None = eqx.field(static=True)
    _exact: RandomEffects

    def __init__(
        self,
        family: Family,
        varying: Sequence[int],
        *,
        degree: int = 2,
        knots: str | int = "bic",
        max_knots: int | None = None,
        placement: str = "quantile",
        bounds: Sequence[float] | None = None,
        nodes: int = 25,
        rule: str = "gauss-hermite",
    ) -> None:
        self._exact = RandomEffects(family, nodes, rule)
        if np.ndim(varying) != 1 or not 0 < len(set(np.asarray(varying))) == len(varying):
            raise OptionError(f"varying must list distinct column numbers of X, not {varying!r}.")
        for column in varying:
            check_count("A column number in varying", column, 0)
        check_choice("placement", placement, knot_rules.PLACEMENTS)
        knot_rules.check_size("degree", degree)
        if isinstance(knots, str):
            check_choice("knots", knots, knot_rules.CRITERIA)
            if knots == "gcv" and set(family.support or ()) != {0, 1}:
                raise OptionError("knots='gcv' is defined for a 0/1 outcome. Use 'bic' or 'aic'.")
            max_knots = knot_rules.MAX_KNOTS if max_knots is None else max_knots
            knot_rules.check_size("max_knots", max_knots)
        elif max_knots is None:
            knot_rules.check_size("knots", knots)
            max_knots = knots
        else:
            raise OptionError("max_knots limits a search. Leave it out, or pass knots='bic'.")
        self.family, self.varying, self.degree = family, tuple(map(int, varying)), degree
        self.knots, self.max_knots, self.placement = knots, max_knots, placement
        self.bounds = knot_rules.read_bounds(bounds)

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """The names of the entries of `params` that follow the slopes."""
        return self._exact.ancillary_names

    def estimate(
        self,
        panel: Panel,
        index: Array,
        *,
        at: Array = (),
        cov: Literal["oim", "robust"] = "oim",
    ) -> Estimate:
        """Fit by maximum likelihood, given the `index` (N, T). Works under `jit` and `vmap`.

        A varying column's slot in `params` holds its curve's mean over the sample. `extras` has
        `knots`, their number, and `curves` and `curve_std_errors`, with a row for each of `varying`
        and a column for each point of `at`; these are NaN beyond the bounds.

        Examples
        --------
        >>> logit = jp.families.Logit()
        >>> panel = jp.simulators.panel(logit, {"Intercept": 0.0, "z": 1.0})(jax.random.key(0))
        >>> u = np.random.default_rng(0).uniform(size=panel.y.shape)
        >>> estimate = jp.VaryingCoefficient(logit, [0, 1], knots=0).estimate(panel, u, at=[0.5])
        >>> estimate.extras["curves"].shape
        (2, 1)
        """
        check_choice("cov", cov, ("oim", "robust"))
        if not isinstance(panel, Panel) or np.shape(index) != panel.y.shape:
            raise DataError("Pass a jp.Panel(y, X), then an index with the shape of y.")
        if max(self.varying) >= panel.X.shape[-1]:
            raise DataError(f"varying={self.varying}, but X has {panel.X.shape[-1]} columns.")
        check_weights(self._exact._likelihood, panel)
        return _estimate(
            self, panel, jnp.asarray(index, float), jnp.asarray(at, float).ravel(), cov
        )


class _Rows(NamedTuple):
    """A panel's cells, each (N, T) and harmless where unobserved, and the curves' bounds."""

    y: Array
    X: Array
    offset: Array
    weights: Array
    u: Array
    bounds: tuple[Array, Array]


@eqx.filter_jit
def _estimate(model: VaryingCoefficient, panel: Panel, u: Array, at: Array, cov: str) -> Estimate:
    rows = _rows(panel, u, model.bounds)

    def candidate(count: Array) -> tuple[Estimate, Array]:
        return _candidate(model, panel, rows, count, at, cov)

    if isinstance(model.knots, str):
        # Every candidate is padded to one width, so the fit is compiled once.
        estimates, scores = jax.lax.map(candidate, np.arange(model.max_knots + 1))
        best = jnp.argmin(jnp.where(estimates.converged, frozen(scores), np.inf))
        estimate = jax.tree.map(lambda values: values[best], estimates)
    else:
        estimate = candidate(np.asarray(model.knots))[0]
    inside = jnp.all((rows.u >= rows.bounds[0]) & (rows.u <= rows.bounds[1]))
    status = jnp.where(inside, estimate.status, Status.NOT_FINITE)
    return dataclasses.replace(estimate, status=status, converged=status == Status.CONVERGED)


def _rows(panel: Panel, u: Array, bounds: tuple[Array, Array] | None) -> _Rows:
    block = Block.of(panel)
    weights = jnp.where(block.data.mask, block.weights, 0.0).T
    used = weights > 0
    bounds = bounds or (jnp.where(used, u, np.inf).min(), jnp.where(used, u, -np.inf).max())
    u = jnp.where(used, u, bounds[0])
    return _Rows(block.data.y.T, block.X.T, block.offset.T, weights, u, bounds)


def _candidate(
    model: VaryingCoefficient, panel: Panel, rows: _Rows, count: Array, at: Array, cov: Any
) -> tuple[Estimate, Array]:
    """The fit with `count` knots, and its criterion."""
    knots, curves = _knots(model, rows, count), len(model.varying)
    basis = spline_basis(rows.u, knots, model.degree)
    constant = [j for j in range(rows.X.shape[-1]) if j not in model.varying]
    blocks = [rows.X[..., [j]] * basis for j in model.varying]
    X = jnp.concatenate([*blocks, rows.X[..., np.array(constant, int)]], axis=-1)
    fit = model._exact.estimate(dataclasses.replace(panel, X=X), cov=cov)

    interior, width = jnp.sum(knots[1:] < knots[-1]), curves * basis.shape[-1]
    whole = fit.identified[:width].sum() == curves * (interior + model.degree + 1)
    mean = jnp.tensordot(rows.weights, basis, 2) / rows.weights.sum()
    report = jnp.concatenate([_on_curves(fit, curves, mean[None]), np.eye(len(fit.params))[width:]])
    slots = [*model.varying, *constant, *range(rows.X.shape[-1], len(report))]
    params, covariance = _combined(fit, report[np.argsort(slots)])
    estimate = dataclasses.replace(
        fit,
        params=params,
        cov=covariance,
        identified=~jnp.isnan(params),
        status=jnp.where(whole | ~fit.converged, fit.status, Status.SINGULAR),
        converged=fit.converged & whole,
        extras={"knots": interior, **_curves(model, fit, knots, at)},
    )
    return estimate, _criterion(model, rows, X, fit)


def _on_curves(fit: Estimate, curves: int, basis: Array) -> Array:
    """The weights on the fit's parameters that give every curve at these rows of its basis."""
    blocks = jnp.kron(np.eye(curves), basis)
    return jnp.pad(blocks, ((0, 0), (0, len(fit.params) - blocks.shape[1])))


def _combined(fit: Estimate, weights: Array) -> tuple[Array, Array]:
    """`weights @ params` and its covariance; NaN where that involves an unidentified column."""
    known = jnp.abs(weights) @ ~fit.identified == 0
    values = weights @ jnp.where(fit.identified, fit.params, 0.0)
    varies = ~jnp.isnan(jnp.diagonal(fit.cov))
    cov = weights @ jnp.where(varies[:, None] & varies, fit.cov, 0.0) @ weights.T
    varies = jnp.abs(weights) @ ~varies == 0
    return jnp.where(known, values, jnp.nan), jnp.where(varies[:, None] & varies, cov, jnp.nan)


def _curves(model: VaryingCoefficient, fit: Estimate, knots: Array, at: Array) -> dict[str, Array]:
    count, inside = len(model.varying), (at >= knots[0]) & (at <= knots[-1])
    values, cov = _combined(fit, _on_curves(fit, count, spline_basis(at, knots, model.degree)))
    found = {"curves": values, "curve_std_errors": jnp.sqrt(jnp.diagonal(cov))}
    return {
        name: jnp.where(inside, flat.reshape(count, len(at)), jnp.nan)
        for name, flat in found.items()
    }


def _knots(model: VaryingCoefficient, rows: _Rows, count: Array) -> Array:
    """`count` knots between the bounds, with ties merged, padded with the upper bound."""
    low, high = rows.bounds
    shares = np.arange(1, model.max_knots + 1) / (count + 1)
    inner = knot_rules.place_knots(
        jnp.asarray(shares), model.placement, rows.bounds, rows.u.ravel(), rows.weights.ravel()
    )
    new = (shares < 1) & (jnp.diff(inner, prepend=low) > 0)
    return jnp.concatenate(
        [jnp.array([low]), jnp.sort(jnp.where(new, inner, high)), jnp.array([high])]
    )


def _criterion(model: VaryingCoefficient, rows: _Rows, X: Array, fit: Estimate) -> Array:
    width, params = X.shape[-1], jnp.where(fit.identified, fit.params, 0.0)
    columns = fit.identified[:width].sum()
    if model.knots != "gcv":
        return knot_rules.information_criterion(
            str(model.knots), fit.loglik, columns, rows.weights.sum()
        )
    own = dict(zip(model.family.ancillary, params[width + 1 :], strict=True))
    shifted = X @ params[:width] + rows.offset + params[width] * _EFFECTS[:, None, None]
    means = jnp.vectorize(lambda eta: model.family.mean(eta, own))(shifted)
    mean = jnp.tensordot(jax.nn.softmax(-(_EFFECTS**2) / 2), means, 1)
    return knot_rules.cross_validation(rows.y, mean, rows.weights, columns)
