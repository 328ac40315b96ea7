"""The result of a fit with random slopes, nested effects, or an effect for each level."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpanel.data.design import RANDOM
from jaxpanel.data.frame import positions_in
from jaxpanel.data.indices import JoinedTerms
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Rows
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.engine.prediction import Prediction, Response
from jaxpanel.errors import check_choice
from jaxpanel.estimators.random.prediction import MOST_NODES, ByKnowledge, OverEffects, prior_rule
from jaxpanel.estimators.random.result import RandomEffectsResult
from jaxpanel.estimators.random.rules import Nodes
from jaxpanel.estimators.random.several import SeveralEffects
from jaxpanel.families.covariance import COVARIANCE, EffectCovariance
from jaxpanel.families.random_terms import RandomTerms
from jaxpanel.inference.predictor import Predictor
from jaxpanel.inference.summary import Fact
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.cubature import VectorPeak

# About so many nodes of all the groups' posteriors are held at once.
_MOST_KEPT = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MixedEffectsResult(RandomEffectsResult):
    """A panel model with several normal effects.

    With `effect="posterior"`, a prediction is averaged over its group's posterior, and over the
    prior of any effect that the fit has not seen.
    """

    def effect_covariance(self) -> pd.DataFrame:
        """The estimated covariance of the random effects."""
        labels = pd.Index([own.label for own in self._random.effects], name="effect")
        return pd.DataFrame(self._covariance.matrix(self._ancillary[COVARIANCE]), labels, labels)

    def unit_effects(self, group: str | None = None) -> pd.DataFrame:
        """The posterior means, standard deviations and correlations of each group's effects.

        The columns have two levels, so `["estimate"]` is a frame with a column for each effect. Of
        nested effects these are the outer factor's, unless `group` names the inner one.
        """
        terms = self._random
        check_choice("group", group, (None, *terms.factors))
        nodes, weights = self._posterior
        means = np.einsum("nq,nqk->nk", weights, nodes)
        moments = np.einsum("nq,nqj,nqk->njk", weights, *[nodes - means[:, None]] * 2)
        errors = np.sqrt(np.diagonal(moments, 0, 1, 2))
        chosen = [
            j for j, own in enumerate(terms.effects) if own.group == (group or terms.factors[0])
        ]
        names = [own.name for own in terms.effects]
        columns = {("estimate", names[j]): means[:, j] for j in chosen}
        columns |= {("std_error", names[j]): errors[:, j] for j in chosen}
        with np.errstate(invalid="ignore"):
            for j, k in zip(*np.triu_indices(len(chosen), 1), strict=True):
                pair = f"{names[j]},{names[k]}"
                columns["correlation", pair] = moments[:, j, k] / errors[:, j] / errors[:, k]
        table = pd.DataFrame(columns, self._labels)
        if terms.is_nested and chosen == [0]:
            return table.groupby(self._outer).first().set_axis(self._design.sample.unit_labels)
        return table

    def _each_effect(self) -> dict[str, pd.DataFrame]:
        tables = {factor: self.unit_effects(factor) for factor in self._random.factors}
        return {
            own.label: tables[own.group].xs(own.name, axis=1, level=1)
            for own in self._random.effects
        }

    @property
    def _covariance(self) -> EffectCovariance:
        covariance = self._fit.likelihood.effects.covariance
        assert covariance is not None
        return covariance

    @property
    def _random(self) -> RandomTerms:
        return self._covariance.terms

    @property
    def _rho_terms(self) -> list[str]:
        return [f"rho({own})" for own in self._random.factors if self._random.is_nested]

    @functools.cached_property
    def _first_rows(self) -> np.ndarray:
        """A row of each innermost group."""
        return np.unique(self._design.units, return_index=True)[1]

    @property
    def _outer(self) -> np.ndarray:
        return self._design.sample.units[self._first_rows]

    @property
    def _labels(self) -> pd.Index:
        """The labels of the innermost groups."""
        sample = self._design.sample
        if sample.roles.inner is None:
            return sample.unit_labels
        numbers, labels = sample.numbered(sample.roles.inner)
        return pd.MultiIndex.from_arrays(
            [sample.unit_labels[self._outer], labels[numbers[self._first_rows]]]
        )

    @property
    def _posterior_nodes(self) -> Nodes:
        """A rule finer than the fit's, as far as memory allows."""
        assert self._nodes is not None
        count = np.clip(_MOST_KEPT // len(self._first_rows), MOST_NODES // 8, MOST_NODES)
        return self._model.at_most(self._model.finer(self._nodes), int(count))

    @property
    def _posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects (groups, nodes, effects) and weights (groups, nodes); NaN with no rows."""
        maximum, batches = self._fit, self._design.batches()
        likelihood = self._model.likelihood(self._posterior_nodes)
        found = batches.map(_node_weights, (likelihood, maximum.raw), maximum.states)
        nodes, weights = (
            batches.frame_rows.by_unit(own, np.nan).T for own in zip(*found, strict=True)
        )
        return nodes, weights

    def _predictor(self, kind: str, effect: str | None) -> Predictor:
        predictor, sample = super()._predictor(kind, effect), self._design.sample
        if effect == "zero" or RANDOM not in sample.terms:
            return predictor
        terms = JoinedTerms.of([predictor.terms, sample.terms[RANDOM]])
        X = np.hstack([predictor.X, sample.matrices[RANDOM]])
        carried = range(predictor.X.shape[1], X.shape[1])
        return dataclasses.replace(predictor, terms=terms, X=X, carried=list(carried))

    def _function(self, kind: str, effect: str | None) -> Prediction:
        terms, family = self._random, self.family
        declared = (COVARIANCE, EffectCovariance.of(terms)), *family.ancillary.items()
        if effect == "zero":
            return Response(family, kind, declared)
        Z = self._design.sample.matrices.get(RANDOM, np.ones((1, 1)))
        loadings = self._covariance.loadings(Z.T)
        variances = np.einsum("ijn,jk,ikn->in", loadings, self.effect_covariance(), loadings)
        rule = prior_rule(np.sqrt(variances.max()), len(terms.indices))
        prior = OverEffects(family, kind, declared, rule)
        if effect == "integrated":
            return prior
        nodes, weights = self._posterior
        choices = [dataclasses.replace(prior, effect=None, known=jax.device_put((nodes, weights)))]
        if terms.is_nested:
            # Any unit of a group has the group's posterior, once its own effect is summed out.
            shape = len(weights), self._posterior_nodes.size, -1
            outer = nodes[..., :1].reshape(shape)[..., :1], weights.reshape(shape).sum(axis=2)
            choices.append(dataclasses.replace(prior, known=jax.device_put(outer)))
        starts = tuple(len(weights) * j for j in range(len(choices) + 1))
        return ByKnowledge([*choices, prior], starts)

    def _own_effects(self, rows: Rows) -> np.ndarray:
        """Each row's `effect` for `ByKnowledge`. A group whose rows were all dropped is new."""
        design, sample, count = self._design, self._design.sample, len(self._first_rows)
        seen = np.unique(design.units[design.used])
        outer = positions_in(sample.unit_labels, rows.frame[role_key("entity")])
        if (inner := sample.roles.inner) is None:
            return 1.0 * np.where(np.isin(outer, seen), outer, count)
        numbers, labels = sample.numbered(inner)
        known = pd.MultiIndex.from_arrays([self._outer[seen], numbers[self._first_rows[seen]]])
        own = positions_in(labels, rows.frame[role_key(sample.roles.of_factor(inner))])
        found = known.get_indexer(pd.MultiIndex.from_arrays([outer, own]))
        member = np.full(len(sample.unit_labels) + 1, count)
        member[self._outer[seen]] = seen
        return 1.0 * np.where(found >= 0, seen[found], count + member[outer])

    def _sample_facts(self) -> list[Fact]:
        facts, design = super()._sample_facts(), self._design
        if (inner := design.sample.roles.inner) is not None:
            copies = design.copies(design.sample.units)[self._outer]
            count = copies[np.unique(design.units[design.used])].sum()
            place = [label for label, _ in facts].index("Number of groups") + 1
            facts.insert(place, (f"Groups in {inner}", f"{count:,.0f}"))
        return facts


def _node_weights(shared: tuple[SeveralEffects, Array], batch: UnitBatch, state: VectorPeak) -> Any:
    return shared[0].node_weights(shared[1], batch, state)
