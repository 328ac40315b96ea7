"""The covariance of several normal effects, as one vector of parameters."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar

import jax
import numpy as np

from jaxpanel.errors import OptionError, listing
from jaxpanel.families.parameters import Correlation, Declared, Deviation, Parameter
from jaxpanel.families.random_terms import OneEffect, RandomTerms, correlated_pairs
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient
from jaxpanel.numerics.linalg import orthonormalize, semidefinite_root

#: Where the ancillary parameters hold it. No family's parameter can have this name.
COVARIANCE = "<covariance>"
_ROUNDING = 1e-13


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["basis"],
    meta_fields=["start", "size", "at_zero", "terms", "order"],
)
@dataclasses.dataclass(frozen=True, kw_only=True)
class EffectCovariance(Parameter):
    """Reported as standard deviations and correlations, and estimated as a triangular factor.

    The effects are `basis` @ factor @ v for a standard normal v. The basis takes them in some
    `order` and makes their columns of Z orthonormal, so a fit does not depend on the scale of Z.
    The raw vector is the factor's diagonal, then the entries below it. These are unconstrained,
    which makes a singular covariance an ordinary maximum.
    """

    terms: RandomTerms
    order: tuple[int, ...]
    basis: Array = dataclasses.field(default=None, compare=False)
    bounded: ClassVar[bool] = False

    @classmethod
    def of(cls, terms: RandomTerms) -> "EffectCovariance":
        return cls(size=len(terms.names), terms=terms, order=tuple(range(len(terms.effects))))

    def on_columns(self, Z: Array, order: tuple[int, ...] | None = None) -> "EffectCovariance":
        """With the basis that suits Z (columns, rows). A row that is not used must be zero."""
        xp, ordered = namespace(Z), dataclasses.replace(self, order=order or self.order)
        basis, working = xp.zeros((self.dimension,) * 2), ordered.working
        for key in dict.fromkeys((own.target, own.block) for own in working):
            places = [j for j, own in enumerate(working) if (own.target, own.block) == key]
            columns = Z[np.array([working[j].column for j in places])]
            size = xp.linalg.norm(columns, axis=1)
            root = orthonormalize(columns.T, 0 * size, size)[0]
            picks = np.eye(self.dimension)[places]
            basis += picks[:, np.argsort(ordered.order)].T @ root @ picks
        rows = xp.maximum(xp.count_nonzero(xp.any(Z != 0, axis=0)), 1)
        return dataclasses.replace(ordered, basis=basis * xp.sqrt(1.0 * rows))

    @property
    def dimension(self) -> int:
        return len(self.order)

    @property
    def working(self) -> list[OneEffect]:
        """The effects in the order of the factor's rows."""
        return [self.terms.effects[j] for j in self.order]

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The row and column of the factor that each raw entry fills."""
        below = [(k, j) for j, k in correlated_pairs(self.working)]
        return [*((j, j) for j in range(self.dimension)), *below]

    def span(self, slopes: int) -> slice:
        """Where its entries lie in a model's `raw`, which starts with so many `slopes`."""
        return slice(slopes, slopes + len(self.cells))

    @property
    def initial(self) -> Array:
        return self.start * (np.arange(self.size or 1) < self.dimension)

    def raw_start(self, deviation: Array) -> Array:
        """Independent effects: the first of each index with this `deviation`, the rest smaller."""
        shares = [1.0 if own.column == 0 else 0.5 for own in self.terms.effects]
        return deviation * np.pad(shares, (0, len(self.terms.pairs)))

    def entries(self, name: str) -> Declared:
        kinds = [Deviation()] * self.dimension + [Correlation()] * len(self.terms.pairs)
        return dict(zip(self.terms.names, kinds, strict=True))

    def factor(self, raw: Array) -> Array:
        return namespace(raw).tensordot(raw, self._places(self.cells), 1)

    def from_factor(self, factor: Array) -> Array:
        return factor[tuple(np.transpose(self.cells))]

    def root(self, raw: Array) -> Array:
        """What turns standard normal draws into the effects."""
        return self.factor(raw) if self.basis is None else self.basis @ self.factor(raw)

    def matrix(self, natural: Array) -> Array:
        """The covariance itself. The correlation with an absent effect, NaN, does not enter."""
        xp, count = namespace(natural), self.dimension
        deviations, correlations = natural[:count], natural[count:]
        correlations = xp.where(xp.isnan(correlations), 0.0, correlations)
        upper = xp.tensordot(correlations, self._places(self.terms.pairs), 1)
        return deviations[:, None] * (np.eye(count) + upper + upper.T) * deviations

    def loadings(self, z: Array) -> Array:
        """What each effect multiplies in each index, (indices, effects, ...), given columns z."""
        effects = self.terms.effects
        targets = np.eye(len(self.terms.indices))[:, [own.target for own in effects]]
        return (
            targets.reshape(*targets.shape, *[1] * (z.ndim - 1))
            * z[np.array([own.column for own in effects])]
        )

    def natural(self, raw: Array) -> Array:
        root = self.root(raw)
        xp, variances = namespace(root), (root**2).sum(axis=1)
        absent = variances == 0
        deviations = xp.sqrt(xp.where(absent, 1.0, variances))
        j, k = np.reshape(self.terms.pairs, (-1, 2)).T.astype(int)
        correlations = (root[j] * root[k]).sum(axis=1) / deviations[j] / deviations[k]
        # A constant has no derivative, and so no standard error.
        is_perfect = abs(correlations) > 1 - _ROUNDING
        correlations = xp.where(is_perfect, xp.sign(stop_gradient(correlations)), correlations)
        correlations = xp.where(absent[j] | absent[k], np.nan, correlations)
        return xp.concatenate([xp.where(absent, 0.0, deviations), correlations])

    def raw(self, natural: Array) -> Array:
        return self.from_root(semidefinite_root(self.matrix(natural)))

    def from_root(self, root: Array) -> Array:
        """The raw vector of the covariance `root` @ `root`'."""
        if self.basis is not None:
            root = namespace(root, self.basis).linalg.solve(self.basis, root)
        return self.from_factor(semidefinite_root(root @ root.T))

    def vanished(self, raw: Array, variance: Array) -> Array:
        """An entry below the diagonal is held only with its column's diagonal, or its whole row."""
        is_zero, (rows, columns) = raw**2 <= 1e-6 * variance, np.transpose(self.cells)
        is_absent = (is_zero | (rows[:, None] != rows)).all(axis=1)
        return is_zero & (is_absent | is_zero[columns])

    def boundaries(self, name: str, held: Array, natural: Array) -> Iterator[str]:
        if not held.any():
            return
        names, count = self.terms.names, self.dimension
        found = dict(zip(names, natural, strict=True))
        causes = [f"{own} = 0" for own in names[:count] if found[own] == 0]
        causes += [f"{own} = {found[own]:g}" for own in names[count:] if abs(found[own]) == 1]
        if not natural[:count].any():
            outcome = "The groups show no variance of their own, and this is the pooled fit."
        elif causes:
            outcome = "That has no standard error, and the others are those of the reduced model."
        else:
            causes = [f"its rank is {count - int(held[:count].sum())}, for {count} effects"]
            outcome = "The standard errors are those of the reduced model."
        yield (
            f"The covariance of the random effects is singular, on the boundary: "
            f"{' and '.join(causes)}. {outcome}"
        )

    def check(self, name: str, natural: Array) -> None:
        count = self.dimension
        correlations = self.matrix(np.concatenate([1.0 * (natural[:count] != 0), natural[count:]]))
        if np.any(abs(natural[count:]) > 1) or np.linalg.eigvalsh(correlations)[0] < -1e-8:
            raise OptionError(
                f"No effects can have the correlations {listing(natural[count:], 12)}. They must "
                "lie between -1 and 1, and form a positive semi-definite matrix."
            )

    def _places(self, cells: list[tuple[int, int]]) -> np.ndarray:
        """For each cell, a matrix with a one there."""
        places = np.zeros((len(cells), self.dimension, self.dimension))
        for place, cell in zip(places, cells, strict=True):
            place[cell] = 1.0
        return places
