"""The likelihood with several normal effects: random slopes, or one for each level of a choice."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.assembly import RowInputs, UnitLikelihood
from jaxpanel.engine.likelihood import Likelihood, UnitScores
from jaxpanel.engine.louis import NodeColumns, assemble_over_nodes
from jaxpanel.engine.panel import COLUMNS, UnitBatch
from jaxpanel.families.base import Family, ResidualScales
from jaxpanel.families.covariance import COVARIANCE, EffectCovariance
from jaxpanel.families.effects import Effects
from jaxpanel.families.parameters import Ancillary, to_raw
from jaxpanel.families.vectorized import log_probs, samples
from jaxpanel.numerics import cubature, special
from jaxpanel.numerics.backend import Array, namespace, total_of
from jaxpanel.numerics.cubature import Ascent, PointSet, ProductRule, VectorPeak
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import gram, semidefinite_root
from jaxpanel.numerics.newton import Expansion


class GivenEffects(NamedTuple):
    """A batch's rows as a function of its units' standardised effects v, which are (d, nodes, N).

    `loadings` (indices, d, T, N) are what v multiplies in each index that has effects.
    """

    family: Family
    batch: UnitBatch
    eta: Array
    ancillary: Ancillary
    loadings: Array

    def terms(self, v: Array, eta: Array, ancillary: Ancillary) -> Array:
        """The rows' log-densities (nodes, T, N), at these indices and parameters."""
        shifts = [total_of(list(own[:, None] * v[:, :, None])) for own in self.loadings]
        return log_probs(
            self.family,
            self.batch.data.y,
            *shifted(self.family, eta, self.batch.data.beside(ancillary), shifts),
        )

    def __call__(self, v: Array) -> Array:
        """Each unit's log-density, (nodes, N)."""
        return self.batch.data.sum(self.terms(v, self.eta, self.ancillary))

    def log_posterior(self, v: Array) -> Array:
        """Up to a constant, at one v (d, N)."""
        return self(v[:, None])[0] - jnp.sum(v**2, axis=0) / 2


def shifted(
    family: Family, eta: Array, ancillary: Ancillary, shifts: list[Array]
) -> tuple[Array, Ancillary]:
    """The family's arguments, with the effects added to its first few indices."""
    further = zip(family.further_indices, shifts[1:], strict=False)
    moved = {name: ancillary[name] + shift for name, shift in further}
    return family.clip_to_finite(eta + shifts[0]), {**ancillary, **moved}


class Piece(NamedTuple):
    """Some `nodes` (d, M, N) of a rule.

    `parts` takes the units' log-densities there to the logarithms of what the piece adds to each
    unit's integral, which are (parts, N).
    """

    nodes: Array
    parts: Callable[[Array], Array]


class SeveralEffects(Likelihood):
    """L_i = ∫ Π_t f(y_it | eta_it + z_it'Λv) φ(v) dv, on nodes that fit each unit's posterior.

    `moving` and `finer` are as for a lone `NormalEffect`. The rule is summed in pieces: first for
    each unit's integral, and then for the derivatives, in which each node has its posterior weight.
    """

    family: Family
    covariance: EffectCovariance
    rule: ProductRule | PointSet
    moving: bool = eqx.field(static=True, default=False)
    finer: ProductRule | PointSet | None = None

    @property
    def effects(self) -> Effects:
        return Effects(normal=True, covariance=self.covariance)

    def suited_to(self, batch: UnitBatch) -> "SeveralEffects":
        if batch.Z is None:
            return self
        Z = stop_gradient(batch.Z) * (batch.data.mask & (batch.weights != 0))
        covariance = self.covariance.on_columns(Z.reshape(len(Z), -1))
        return dataclasses.replace(self, covariance=covariance)

    def guess(self, scales: ResidualScales) -> Ancillary:
        return {COVARIANCE: scales.between, **self.family.guess(scales.within)}

    def raw_start(self, guess: Ancillary) -> Array:
        parts = (
            self.covariance.raw_start(guess.get(COVARIANCE, 1.0)),
            to_raw(self.family.ancillary, guess),
        )
        return namespace(parts).concatenate(parts)

    def initial_state(self, units: int) -> VectorPeak:
        count = self.covariance.dimension
        return VectorPeak(np.zeros((count, units)), np.zeros((count, count, units)))

    def expand(self, raw: Array, batch: UnitBatch, state: VectorPeak) -> Expansion:
        given = self.given(raw, batch)
        peak = self.peaks(given, state)
        if self.moving:
            return self._expand_moving(raw, batch, peak)
        logliks, shares = self._logliks(given, peak), self._shares(batch)

        def piece(number: Array) -> tuple[Array, Callable[[Array], Array]]:
            nodes, parts = self.piece(number, batch, peak)
            return nodes, lambda sums: shares * jnp.exp(parts(sums) - logliks).sum(axis=0)

        _, scores, hessian = self.assemble(raw, given, piece, self.pieces)
        weights = batch.unit_weights
        hessian -= gram(scores, self.pooled(batch, scores) / jnp.where(weights > 0, weights, 1.0))
        return Expansion(shares @ logliks, scores.sum(axis=1), hessian, UnitScores(scores, peak))

    def unit_logliks(self, batch: UnitBatch, eta: Array, ancillary: Ancillary) -> Array:
        root = semidefinite_root(self.covariance.matrix(ancillary[COVARIANCE]))
        given = GivenEffects(self.family, batch, eta, ancillary, self._loadings(batch, root))
        peak = self.peaks(given, self.initial_state(batch.units))
        return self._shares(batch) * self._logliks(given, self._followed(given, peak))

    def finer_value(self, raw: Array, batch: UnitBatch, state: VectorPeak) -> Array:
        finer = dataclasses.replace(self, rule=self.finer or self.rule)
        return self._shares(batch) @ finer._logliks(self.given(raw, batch), state)

    def sample(self, key: Array, eta: Array, time: Array, ancillary: Ancillary) -> Array:
        effect_key, outcome_key = jax.random.split(key)
        root = semidefinite_root(self.covariance.matrix(ancillary[COVARIANCE]))
        effects = root @ self._draws(effect_key, len(eta), ancillary)
        Z = jnp.moveaxis(ancillary.get(COLUMNS, np.ones((1, 1, 1))), -1, 0)
        shifts = list(jnp.sum(self.covariance.loadings(Z) * effects[..., None], axis=1))
        return samples(self.family, outcome_key, *shifted(self.family, eta, ancillary, shifts))

    def given(self, raw: Array, batch: UnitBatch) -> GivenEffects:
        own = raw[self.covariance.span(len(batch.X))]
        loadings = self._loadings(batch, self.covariance.root(own))
        return GivenEffects(self.family, batch, *self.unpack(raw, batch), loadings)

    def peaks(self, given: GivenEffects, state: VectorPeak) -> VectorPeak:
        given, start = stop_gradient((given, state.mode))
        return cubature.find_vector_peaks(lambda v: self._ascent(given, v), start)

    @property
    def pieces(self) -> Array:
        return self.rule.pieces(self.covariance.dimension)

    def piece(self, number: Array, batch: UnitBatch, peak: VectorPeak) -> Piece:
        offsets, log_weights = self.rule.piece(number, peak, self.family.log_concave)
        nodes = cubature.placed(peak, offsets)
        log_weights += special.log(jnp.diagonal(peak.root).prod(axis=-1))
        log_weights += total_of(list(special.log_normal_density(nodes)))
        return Piece(nodes, lambda sums: sums + log_weights)

    def pooled(self, batch: UnitBatch, values: Array) -> Array:
        """For each unit, the sum of `values` (..., N) over the units that share its integral."""
        return values

    def assemble(
        self,
        raw: Array,
        given: GivenEffects,
        piece: Callable[[Array], tuple[Array, Callable[[Array], Array]]],
        count: Array,
    ) -> tuple[Array, Array, Array]:
        """The value, scores and Hessian of a sum of `count` pieces.

        `piece(number)` gives some nodes, and a function of the units' log-densities at them.
        """
        batch, covariance = given.batch, self.covariance
        first, working = len(batch.X), covariance.working
        basis = np.eye(len(working)) if covariance.basis is None else covariance.basis
        columns, grouped = self._loadings(batch, basis), dict[tuple[int, int], list[int]]()
        for j, (row, column) in enumerate(covariance.cells):
            grouped.setdefault((working[row].target, column), []).append(j)
        rows = np.array(covariance.cells)[:, 0]
        loadings = [
            NodeColumns(index, column, columns[index, rows[own]], [first + j for j in own])
            for (index, column), own in grouped.items()
        ]

        def likelihood(number: Array) -> tuple[Array, UnitLikelihood]:
            nodes, combine = piece(number)
            return nodes, UnitLikelihood(
                lambda eta, ancillary: given.terms(nodes, eta, ancillary),
                lambda sums, _: combine(sums),
            )

        inputs = RowInputs.of(self.family.ancillary, raw, batch, first + len(rows))
        return assemble_over_nodes(likelihood, count, inputs, loadings)

    def node_weights(self, raw: Array, batch: UnitBatch, state: VectorPeak) -> tuple[Array, Array]:
        """The effects at every node (d, nodes, N), and their posterior weights (nodes, N)."""
        given = self.given(raw, batch)
        peak = self.peaks(given, state)

        def one(number: Array) -> tuple[Array, Array]:
            nodes, parts = self.piece(number, batch, peak)
            sums = given(nodes)
            return nodes, parts(sums) + self._log_shares(number, peak, sums)

        nodes, joint = jax.lax.map(one, np.arange(self.pieces))
        root = self.covariance.root(raw[self.covariance.span(len(batch.X))])
        effects = jnp.einsum("kd,pdmn->kpmn", root, nodes).reshape(len(root), -1, batch.units)
        return effects, jax.nn.softmax(joint.reshape(-1, batch.units), axis=0)

    def _log_shares(self, number: Array, peak: VectorPeak, sums: Array) -> Array:
        """Each node's share of its part of a piece. Here each is a part of its own."""
        return 0.0

    def _shares(self, batch: UnitBatch) -> Array:
        """Each unit's weight, divided among the units that share its integral."""
        return batch.unit_weights / jnp.maximum(self.pooled(batch, 1.0 * (batch.data.rows > 0)), 1)

    def _draws(self, key: Array, units: int, ancillary: Ancillary) -> Array:
        return jax.random.normal(key, (self.covariance.dimension, units))

    def _ascent(self, given: GivenEffects, v: Array) -> Ascent:
        return cubature.ascent(given.log_posterior, v)

    def _followed(self, given: GivenEffects, peak: VectorPeak) -> VectorPeak:
        return cubature.follow_vector_peaks(lambda v: self._ascent(given, v), peak)

    def _loadings(self, batch: UnitBatch, root: Array) -> Array:
        Z = jnp.ones((1, *batch.offset.shape)) if batch.Z is None else batch.Z
        each = zip(self.covariance.loadings(Z).swapaxes(0, 1), root, strict=True)
        return total_of([own[:, None] * row[:, None, None] for own, row in each])

    def _logliks(self, given: GivenEffects, peak: VectorPeak) -> Array:
        """The logarithm of the integral that each unit is part of."""

        @jax.checkpoint
        def add(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (top, total), (nodes, parts) = state, self.piece(number, given.batch, peak)
            values = parts(given(nodes))
            higher = stop_gradient(jnp.maximum(top, values.max(axis=0)))
            return higher, total * jnp.exp(top - higher) + jnp.exp(values - higher).sum(axis=0)

        zeros = jnp.zeros(given.batch.units)
        top, total = jax.lax.fori_loop(0, self.pieces, add, (zeros - 1e300, zeros))
        return top + special.log(total)

    def _expand_moving(self, raw: Array, batch: UnitBatch, peak: VectorPeak) -> Expansion:
        def total(raw: Array) -> tuple[Array, Array]:
            given = self.given(raw, batch)
            logliks = self._shares(batch) * self._logliks(given, self._followed(given, peak))
            return logliks.sum(), logliks

        (_, logliks), push = jax.linearize(jax.grad(total, has_aux=True), raw)
        hessian, scores = jax.vmap(push)(jnp.eye(len(raw)))
        return Expansion(logliks.sum(), scores.sum(axis=1), hessian, UnitScores(scores, peak))
