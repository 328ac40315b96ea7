"""Each row's derivatives at its unit's effects, and the profile likelihood that they add up to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.panel import UnitBatch
from jaxpanel.estimators.fixed.likelihood import Concentrated
from jaxpanel.estimators.fixed.panel import AbsorbedPanel, flat
from jaxpanel.estimators.fixed.search import find_effects
from jaxpanel.families.parameters import to_natural, unflatten
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives
from jaxpanel.numerics.linalg import gram
from jaxpanel.numerics.projection import EXACT, Projection

_LAST_STEP = 3e-4


class RowTerms(NamedTuple):
    """Derivatives of the log-density ℓ. Each of the last four is in the index z, and then in each
    ancillary parameter, as (1 + a, n). Only `value` and `own_hessian` are weighted and summed.

    If they are `expected`, all but `first` are expectations under the model, the ancillary
    parameters are on their natural scale, and the last two and `index` are there. Otherwise the
    parameters are on their unconstrained scales.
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
    family, (y, mask, _) = likelihood.family, batch.data

    def named(own: Array) -> dict[str, Array]:
        return (unflatten if expected else to_natural)(family.ancillary, own)

    units = likelihood.problems(batch, batch.offset, named(own))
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
        return jnp.where(mask, jnp.stack([observed, *(mean(chances, p) for p in parts)]), 0.0)

    def total(own: Array) -> Array:
        values = mean(chances, log_probs(family, outcomes, index, named(own)))
        return batch.data.sum(batch.weights * values).sum()

    values, by_index = jax.jvp(lambda z: cells(z, own), (index,), (jnp.ones_like(index),))
    slopes, hessian = by_index[:, None], jnp.zeros((0, 0))
    if family.ancillary:
        by_own = jnp.moveaxis(jax.jacfwd(cells, 1)(index, own), -1, 1)
        slopes, hessian = jnp.hstack([slopes, by_own]), jax.jacfwd(jax.jacfwd(total))(own)
    return effects, jnp.sum(batch.weights * values[0]), hessian, index if expected else None, slopes


def mean(chances: Array, values: Array) -> Array:
    """An outcome that cannot occur may lie where the derivatives overflow."""
    return sum(jnp.where(chances > 0, chances * values, 0.0))


class Profile(NamedTuple):
    """The likelihood in the slopes and the ancillary parameters, as all the effects follow them.

    They do so by `jacobian` (p, effects). `gradient` is the one in the effects, and `step` is
    Newton's for them alone.
    """

    projection: Projection
    hessian: Array
    jacobian: Array
    gradient: Array
    step: Array
    status: Array

    @classmethod
    def of(
        cls, panel: AbsorbedPanel, rows: RowTerms, start: Array = None, tolerance: float = EXACT
    ) -> "Profile":
        """`start` is a `jacobian` nearby."""
        xp, absorber, X = panel.xp, panel.absorber, panel.X
        second, first = panel.weights * rows.second, panel.weights * rows.first[0]
        projection = Projection(absorber, -second[0])
        totals = [absorber.totals(X, second[0]), absorber.totals(xp.vstack([second[1:], first]))]
        totals, cross = xp.concatenate(totals), gram(X, second[1:])
        start = None if start is None else xp.vstack([start, 0 * totals[-1]])
        direct = xp.block([[gram(X, X, second[0]), cross], [cross.T, rows.own_hessian]])
        sizes = xp.append(xp.diagonal(direct), projection.size_of(first))
        effects, status = projection.solve(totals, sizes, start, tolerance)
        hessian = direct + gram(effects[:-1], totals[:-1])
        symmetric = (hessian + hessian.T) / 2
        return cls(projection, symmetric, effects[:-1], totals[-1], effects[-1], status)


def along_profile(panel: AbsorbedPanel, jacobian: Array, partials: Array) -> Array:
    """Each cell's derivative in the parameters, (p, n), from those in z and the ancillary ones."""
    moves, count = panel.absorber.spread(jacobian), len(panel.X)
    if panel.xp is not np:
        moves += jnp.pad(panel.X, ((0, len(partials) - 1), (0, 0)))
        return moves * partials[0] + jnp.pad(partials[1:], ((count, 0), (0, 0)))
    # In place, as these are the largest arrays of a fit.
    moves[:count] += panel.X
    moves *= partials[0]
    moves[count:] += partials[1:]
    return moves


def total_along_profile(panel: AbsorbedPanel, jacobian: Array, partials: Array) -> Array:
    """The sum of `along_profile` over the cells."""
    direct = panel.xp.concatenate([gram(panel.X, partials[:1])[:, 0], partials[1:].sum(axis=1)])
    return direct + gram(jacobian, panel.absorber.totals(partials[:1]))[:, 0]
