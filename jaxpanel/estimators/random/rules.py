"""The rules that integrate normal effects, and the likelihood that each gives."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import OptionError, check_choice, check_count
from jaxpanel.estimators.random.likelihood import NormalEffect
from jaxpanel.estimators.random.nested import NestedEffects, NestedRule
from jaxpanel.estimators.random.several import SeveralEffects
from jaxpanel.families.base import Family
from jaxpanel.families.covariance import EffectCovariance
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.numerics.cubature import ProductRule, fifth_degree_points, spherical_points
from jaxpanel.numerics.quadrature import RULES, make_rule

HERMITE, TRAPEZOID = RULES
SPHERICAL, FIFTH_DEGREE = "spherical", "fifth degree"
#: The most effects for a unit that a product rule takes, and that Monte Carlo EM does.
MOST_BY_QUADRATURE, MOST_BY_EM = 4, 10
#: With fewer nodes, derivatives that hold the nodes fixed are too far from the true ones.
FEWEST_STILL_NODES, _FEWEST_OF_SEVERAL = 7, 5
# Rules are padded to this size, so that one compiled program runs many.
_SHARED_SIZE = 64

#: The nodes of an array model along each axis, by rule and number of effects.
_DEFAULTS = {HERMITE: (25, 11, 9, 7), TRAPEZOID: (64, 32, 20, 16)}
_SPHERICAL_POINTS = (2048, 8192, 32768)
_LADDERS = {
    1: ((10, 14, 20, 28), (44, 64, 128, 256, 512)),
    2: ((7, 9, 11, 15, 19), (24, 32, 44, 64, 90)),
    3: ((7, 9, 11, 14), (20, 24, 32)),
    4: ((5, 7, 9, 11), (16, 20, 24)),
}
#: The outer and inner nodes of nested effects. From 32 on, the rule is the trapezoid.
_NESTED = (5, 7), (7, 11), (9, 15), (11, 21), (11, 32), (15, 44), (21, 64), (32, 90), (44, 128)


class Nodes(NamedTuple):
    """A rule and its `size` along each axis. For nested effects it is the outer one."""

    rule: str
    size: int
    inner: "Nodes | None" = None

    @property
    def is_hermite(self) -> bool:
        return (self.inner or self).rule == HERMITE

    @property
    def is_product(self) -> bool:
        return self.rule in RULES

    def __str__(self) -> str:
        if self.rule == SPHERICAL:
            return f"adaptive spherical-radial, {self.size:,} nodes"
        if self.rule == FIFTH_DEGREE:
            return f"exact, {self.size:,} nodes"
        name = "Gauss-Hermite" if self.rule == HERMITE else self.rule
        text = f"adaptive {name}, {self.size} node{'s' * (self.size > 1)}"
        return text if self.inner is None else f"{text}; within those, {self.inner}"


class NormalModel(NamedTuple):
    """A family with normal effects. A lone intercept has no `covariance`."""

    family: Family
    covariance: EffectCovariance | None = None

    @classmethod
    def of(cls, family: Family, terms: RandomTerms, method: str = "quadrature") -> "NormalModel":
        count = len(terms.effects)
        if terms.is_nested and method == "mcem":
            raise OptionError("Monte Carlo EM takes no nested effects. Use method='quadrature'.")
        if count > (MOST_BY_EM if method == "mcem" else MOST_BY_QUADRATURE):
            what = "merge some levels" if len(terms.indices) > 1 else "leave out some slopes"
            other = f"Use method='mcem', or {what}" if count <= MOST_BY_EM else what.capitalize()
            raise OptionError(
                f"Each unit would have {count} random effects, but quadrature takes at most "
                f"{MOST_BY_QUADRATURE}, and Monte Carlo EM {MOST_BY_EM}. {other}."
            )
        return cls(family, None if terms.is_lone_intercept else EffectCovariance.of(terms))

    @property
    def dimension(self) -> int:
        return 1 if self.covariance is None else self.covariance.dimension

    @property
    def is_nested(self) -> bool:
        return self.covariance is not None and self.covariance.terms.is_nested

    def ladder(self) -> list[Nodes]:
        """Ever finer rules."""
        if self.dimension > MOST_BY_QUADRATURE and self.is_exact:
            return [Nodes(FIFTH_DEGREE, 2 * self.dimension + 2**self.dimension)]
        if self.dimension > MOST_BY_QUADRATURE:
            return [Nodes(SPHERICAL, size) for size in _SPHERICAL_POINTS]
        if self.is_exact:
            return [self.with_count(HERMITE, 3)]
        ladder = [
            Nodes(rule, n)
            for rule, own in zip(RULES, _LADDERS[self.dimension], strict=True)
            for n in own
        ]
        if self.is_nested:
            ladder = [Nodes(RULES[a >= 32], a, Nodes(RULES[b >= 32], b)) for a, b in _NESTED]
        if self.family.log_concave:
            return ladder
        # Gauss-Hermite nodes could miss a second mode altogether, so they serve only as a start.
        return ladder[: self.covariance is not None] + [own for own in ladder if not own.is_hermite]

    @property
    def first_rule(self) -> Nodes:
        return Nodes(HERMITE, 20) if self.covariance is None else self.ladder()[0]

    def facts(self, nodes: Nodes) -> list[tuple[str, str]]:
        """Lines for the summary."""
        if nodes.inner is not None:
            rules = ("Outer integral", nodes._replace(inner=None)), ("Inner integral", nodes.inner)
            return [("Random effects", "normal, nested"), *((a, str(b)) for a, b in rules)]
        if self.dimension == 1:
            return [("Random effect", "normal"), ("Integration", str(nodes))]
        each = " an axis" * nodes.is_product
        return [("Random effects", f"{self.dimension}, normal"), ("Integration", f"{nodes}{each}")]

    def with_count(self, rule: str, size: int) -> Nodes:
        """So many nodes for each effect."""
        return Nodes(rule, size, Nodes(rule, size) if self.is_nested else None)

    def chosen(self, rule: str, size: int | None) -> Nodes:
        """The rule that a user asks for, with the default `size` for None."""
        check_choice("rule", rule, RULES)
        if self.dimension > MOST_BY_QUADRATURE:
            if size is not None or rule != HERMITE:
                raise OptionError(
                    f"No product rule takes {self.dimension} effects. Leave out nodes= and rule=."
                )
            return self.ladder()[0]
        if size is None:
            size = 3 if self.is_exact and rule == HERMITE else _DEFAULTS[rule][self.dimension - 1]
        check_count("nodes", size, FEWEST_STILL_NODES if rule == TRAPEZOID else 1)
        return self.with_count(rule, size)

    def at_most(self, nodes: Nodes, count: int) -> Nodes:
        """The rule, or a coarser one if it has more than `count` nodes in all."""
        if not nodes.is_product:
            return nodes._replace(size=min(nodes.size, count))
        size = round(count ** (1 / self.dimension))
        if nodes.inner is not None:
            size = max(count // nodes.inner.size, FEWEST_STILL_NODES)
        rule = nodes.rule if size >= _DEFAULTS[TRAPEZOID][-1] else HERMITE
        return nodes if nodes.size <= size else nodes._replace(rule=rule, size=size)

    def likelihood(self, nodes: Nodes, shared: bool = False, small: bool = False) -> "Normal":
        """The likelihood under this rule.

        A `shared` one is padded so that one compiled program runs many rules. In a `small` sample
        it is padded further, since compiling takes longer there than the extra nodes do.
        """
        padded = _SHARED_SIZE * (shared and small)
        if self.covariance is None:
            return NormalEffect(self.family, make_rule(nodes.rule, nodes.size, padded))
        if nodes.rule == FIFTH_DEGREE:
            return SeveralEffects(self.family, self.covariance, fifth_degree_points(self.dimension))
        if nodes.rule == SPHERICAL:
            points = spherical_points(self.dimension, nodes.size)
            return SeveralEffects(self.family, self.covariance, points)
        axis = make_rule(nodes.rule, nodes.size, 8 * _SHARED_SIZE * shared)
        size = np.asarray(nodes.size) if shared else nodes.size
        if nodes.inner is None:
            return SeveralEffects(self.family, self.covariance, ProductRule(axis, size))
        padded = next((n for n in (16, 64, 128) if padded and n >= nodes.inner.size), 0)
        inner = make_rule(nodes.inner.rule, nodes.inner.size, padded)
        return NestedEffects(self.family, self.covariance, NestedRule(axis, size, inner))

    def checked(self, nodes: Nodes) -> "Normal":
        """The likelihood as this rule approximates it, with a finer one to measure its error."""
        fewest = (
            3 if self.is_exact else _FEWEST_OF_SEVERAL if self.covariance else FEWEST_STILL_NODES
        )
        finer: Any = self.likelihood(self.finer(nodes)).rule
        return dataclasses.replace(self.likelihood(nodes), moving=nodes.size < fewest, finer=finer)

    @property
    def is_exact(self) -> bool:
        """Whether the posterior is normal, so that three nodes give even the Hessian."""
        return self.covariance is not None and self.family.is_least_squares()

    def finer(self, nodes: Nodes) -> Nodes:
        if not nodes.is_product:
            return Nodes(SPHERICAL, 4 * nodes.size) if nodes.rule == SPHERICAL else nodes
        is_smooth = self.family.log_concave and nodes.rule == HERMITE
        least, size = (20 if is_smooth else 48), 2 * nodes.size
        if self.dimension > 1:
            least, size = (9 if is_smooth else 24), 4 * nodes.size // 3 + 1
        inner = nodes.inner and self.finer(nodes.inner)
        return Nodes(HERMITE if is_smooth else TRAPEZOID, max(least, size), inner)


Normal = NormalEffect | SeveralEffects
