"""The leading incidental-parameter bias (Fernández-Val and Weidner 2016; Han and Li 2012).

Let ω = −E[ℓ_zz]. A level's effects have the information H = Σ ω w w', and q = w'H⁻¹w, summed over
the terms, is the variance of a row's fitted effects. Estimating them moves the mean of the row's
score by b = q·E[ℓ_z·ℓ_zz + ℓ_zzz/2] − ω·s, where s is what earlier outcomes add to those effects.
"""

import functools
import itertools

from jaxpanel.estimators.fixed.panel import AbsorbedPanel
from jaxpanel.estimators.fixed.rows import (
    EffectProfile,
    RowTerms,
    along_profile,
    total_along_profile,
)
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.groupings import Grouping
from jaxpanel.numerics.normal_equations import reciprocal

#: Each term's orthonormal columns on some rows.
Loadings = list[list[Array]]
_Products = list[tuple[Array, Loadings, Loadings]]


class Bias:
    """The bias and variance of the estimated effects, and the bias that they give the parameters.

    `rows` must hold the expected terms.
    """

    def __init__(self, panel: AbsorbedPanel, rows: RowTerms) -> None:
        self.panel, self.rows, self.profile = panel, rows, EffectProfile.of(panel, rows)
        self.projection = self.profile.projection
        self._copies = [1.0 if own is None else own for own in panel.copies]

    @functools.cached_property
    def loadings(self) -> Loadings:
        return self.projection.orthonormal()

    def covariance(self, left: Loadings, right: Loadings) -> Array:
        """The covariance of each row's effects under two loadings, if a level's weights agree."""
        terms = zip(self._copies, left, right, strict=True)
        return sum(own * a * b for own, *pair in terms for a, b in zip(*pair, strict=True))

    @property
    def leverages(self) -> list[Array]:
        """Each term's q. Times ω, it is how far a row's outcome moves its own fit."""
        return [
            c * sum(w**2 for w in own) for c, own in zip(self._copies, self.loadings, strict=True)
        ]

    @functools.cached_property
    def leverage(self) -> Array:
        return sum(self.leverages)

    @functools.cached_property
    def variance(self) -> Array:
        """The variance of each row's fitted effects. It differs from q under sampling weights."""
        own = self.loadings
        return (
            self.form([(self.projection.weights, own, own)])
            if self.panel.sampling
            else self.leverage
        )

    def level_variance(self, place: int, at: Grouping) -> Array:
        """The variance of one term's effects in the rows `at`, if all else were known."""
        columns = self.projection.columns_at(place, at)
        return self._form(
            place, [(self.projection.weights, self.loadings, self.loadings)], at, columns
        )

    def form(self, parts: _Products) -> Array:
        """Each row's w'H⁻¹ (Σ c·a b') H⁻¹w, summed over the terms, for the `parts` (c, a, b)."""
        terms = enumerate(zip(self.panel.absorber.groupings, self.loadings, strict=True))
        return sum(self._form(place, parts, *own) for place, own in terms)

    def _form(self, place: int, parts: _Products, at: Grouping, columns: list[Array]) -> Array:
        own, total = self.panel.absorber.groupings[place], 0.0
        for (i, first), (j, second) in itertools.product(enumerate(columns), repeat=2):
            inner = sum(c * a[place][i] * b[place][j] for c, a, b in parts)
            total += first * second * at.spread(own.sum(self._copies[place] * inner))
        return total

    @functools.cached_property
    def feedback(self) -> Array:
        """s, from the scores of the entity's earlier rows that share a level with each row."""
        xp, pairs, total = self.panel.xp, self.panel.pairs, 0.0
        if pairs is None:
            return total
        length = pairs.entity.spread(pairs.entity.sum(1.0 * (self.panel.weights > 0)))
        terms = zip(self.panel.absorber.groupings, self._copies, self.loadings, strict=True)
        for own, copies, columns in terms:
            scores = copies * self.rows.first[0] * reciprocal(self.panel.weights)
            shared = (pairs.distance > 0) & (own.levels[pairs.earlier] == own.levels)
            factors = shared * length / xp.maximum(length - pairs.distance, 1.0)
            total += sum(w * (factors * (scores * w)[pairs.earlier]).sum(axis=0) for w in columns)
        return total

    @functools.cached_property
    def of_scores(self) -> Array:
        """b for the index, and its like for each ancillary parameter, weighted; (1 + a, n)."""
        rows = self.rows
        moved = rows.product * self.leverage + rows.third * self.variance
        return moved + rows.second * self.feedback

    @functools.cached_property
    def of_effects(self) -> Array:
        """The bias of the effects at the true parameters."""
        return self.projection.response(self.of_scores[0])

    @property
    def total(self) -> Array:
        """The bias of the profile score. Times the inverse information, it is the maximum's."""
        return total_along_profile(self.panel, self.profile.jacobian, self.of_scores)

    @property
    def scores(self) -> Array:
        """The rows' profile scores, each less its own bias; (p, n)."""
        partials = self.rows.first - self.of_scores
        return along_profile(self.panel, self.profile.jacobian, partials)
