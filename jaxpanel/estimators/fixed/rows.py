"""Each row's derivatives at its unit's effects, and the profile likelihood that they add up to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.row_map import flat
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.search import find_effects
from jaxpanel.families.parameters import Ancillary, to_natural, unflatten
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import gram
from jaxpanel.numerics.projection import EXACT, Projection

_LAST_STEP = 3e-4


class RowTerms(NamedTuple):
    """The weighted derivatives of each row's log-density ℓ; `value` and `own_hessian` are summed.

    A prime is the derivative in the index z, and then in each ancillary parameter, as (1 + a, n).
    Only `expected` terms have `index`, `product` and `third`. All but `first` are then expectations
    under the model, and the ancillary parameters are on their natural scale, not the unconstrained.
    """

    effects: list[Array]
    value: Array
    own_hessian: Array  # in the ancillary parameters
    index: Array
    first: Array  # ℓ'
    second: Array  # ℓ_z'
    product: Array = None  # ℓ_z·ℓ_z'
    third: Array = None  # ℓ_zz'/2

    @classmethod
    def at(
        cls,
        likelihood: Concentrated,
        panel: AbsorbedPanel,
        eta: Array,
        ancillary: Array,
        start: list[Array],
        expected: bool = False,
    ) -> "RowTerms":
        """With each unit's effects refitted from `start`, given the rest of the index, `eta`."""
        found = panel.map(_batch_terms, (likelihood, ancillary, expected), eta, start)
        effects, values, hessians, indices, slopes = zip(*found, strict=True)
        totals, xp = map(panel.batches.total, (values, hessians)), panel.xp
        index = flat(indices, xp) if expected else None
        return cls(list(effects), *totals, index, *flat(slopes, xp))  # type: ignore[call-arg]


def _batch_terms(
    shared: tuple[Concentrated, Array, bool], batch: UnitBatch, start: Array
) -> tuple[Array, ...]:
    likelihood, own, expected = shared
    family, y, mask = likelihood.family, batch.data.y, batch.data.mask

    def named(own: Array) -> Ancillary:
        return batch.data.beside((unflatten if expected else to_natural)(family.ancillary, own))

    # With what the effects absorb taken out of the index, a change in it keeps their warm start.
    eta = likelihood.effects.remove(batch.data, batch.offset)
    units = likelihood.problems(batch, eta, named(own))
    effects = find_effects(units, start, _LAST_STEP)
    index, outcomes, chances = units.index_at(effects), y[None], np.ones((1, 1, 1))
    if expected:
        outcomes, chances = family.outcome_law(y, index, units.ancillary)

    def cells(index: Array, own: Array) -> Array:
        """ℓ, then what has the other terms as its derivatives."""
        value, first, *more = derivatives(
            lambda z: log_probs(family, outcomes, z, named(own)), index, 1 + expected
        )
        if not expected:
            observed = value[0]
        elif family.support is None:
            observed = log_probs(family, y, index, named(own))
        else:
            observed = sum(jnp.where(outcomes == y, value, 0.0))
        parts = [first, *([first**2 / 2, more[0] / 2] if expected else [])]
        values = jnp.stack([observed, *(mean(chances, part) for part in parts)])
        return jnp.where(mask, batch.weights * values, 0.0)

    def total(own: Array) -> Array:
        values = mean(chances, log_probs(family, outcomes, index, named(own)))
        return batch.data.sum(batch.weights * values).sum()

    values, by_index = jax.jvp(lambda z: cells(z, own), (index,), (jnp.ones_like(index),))
    slopes, hessian = by_index[:, None], jnp.zeros((0, 0))
    if family.ancillary:
        by_own = jnp.moveaxis(jax.jacfwd(cells, 1)(index, own), -1, 1)
        slopes, hessian = jnp.hstack([slopes, by_own]), jax.jacfwd(jax.jacfwd(total))(own)
    return effects, values[0].sum(), hessian, index if expected else None, slopes


def mean(chances: Array, values: Array) -> Array:
    """Σ chances × values, less the outcomes that cannot occur, whose values may have overflowed."""
    return sum(jnp.where(chances > 0, chances * values, 0.0))


class EffectProfile(NamedTuple):
    """The likelihood in the slopes and the ancillary parameters, as all the effects follow them.

    They do so by `jacobian` (p, effects). `direct` is the gradient while they stay fixed,
    `gradient` the one in the effects, and `step` is Newton's for them alone.
    """

    projection: Projection
    hessian: Array
    jacobian: Array
    direct: Array
    gradient: Array
    step: Array
    status: Array

    @classmethod
    def of(
        cls, panel: AbsorbedPanel, rows: RowTerms, start: Array = None, tolerance: float = EXACT
    ) -> "EffectProfile":
        """`start` is a `jacobian` nearby."""
        xp, absorber, X = panel.xp, panel.absorber, panel.X
        second, first = rows.second, rows.first
        projection = Projection(absorber, -second[0])
        by_slopes, square, by_own, gradient, size, slopes = projection.meanwhile(
            lambda: absorber.totals(
                X if panel.interleaved is None else panel.interleaved, second[0]
            ),
            lambda: gram(X, X, second[0]),
            lambda: absorber.totals(second[1:]),
            lambda: absorber.totals(first[0]),
            lambda: projection.size_of(first[0]),
            lambda: _direct(X, first),
        )
        totals, cross = xp.vstack([by_slopes, by_own, gradient]), gram(X, second[1:])
        held = xp.block([[square, cross], [cross.T, rows.own_hessian]])
        start = None if start is None else xp.vstack([start, 0 * gradient])
        sizes = xp.append(xp.diagonal(held), size)
        effects, status = projection.solve(totals, sizes, start, tolerance)
        hessian = held + gram(effects[:-1], totals[:-1])
        symmetric = (hessian + hessian.T) / 2
        return cls(projection, symmetric, effects[:-1], slopes, gradient, effects[-1], status)


def along_profile(panel: AbsorbedPanel, jacobian: Array, partials: Array) -> Array:
    """Each cell's derivative in the parameters, (p, n), from those in z and the ancillary ones."""
    xp, count = panel.xp, len(panel.X)
    # In place on the host, as these are the largest arrays of a fit.
    moves = panel.absorber.add_to(xp.pad(panel.X, ((0, len(partials) - 1), (0, 0))), jacobian)
    moves *= partials[0]
    if len(partials) > 1:
        moves += xp.pad(partials[1:], ((count, 0), (0, 0)))
    return moves


def total_along_profile(panel: AbsorbedPanel, jacobian: Array, partials: Array) -> Array:
    """The sum of `along_profile` over the cells."""
    return _direct(panel.X, partials) + gram(jacobian, panel.absorber.totals(partials[:1]))[:, 0]


def _direct(X: Array, partials: Array) -> Array:
    """The same sum if the effects stay fixed."""
    return namespace(X, partials).concatenate(
        [gram(X, partials[:1])[:, 0], partials[1:].sum(axis=1)]
    )
