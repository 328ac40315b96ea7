"""From a formula with a bracket to the problem of the second step."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data.absorbed import NONE_ABSORBED, Absorbed
from jaxpanel.data.design import REGRESSORS
from jaxpanel.data.formulas.parsing import parse, split_formula
from jaxpanel.data.frame import as_frame, column_names
from jaxpanel.data.indices import JoinedTerms, OneIndex, further_parts
from jaxpanel.data.instruments import INSTRUMENTS, Sides, check_order, columns_of, functions_of
from jaxpanel.data.mundlak import with_means
from jaxpanel.data.roles import role_key
from jaxpanel.data.sample import Sample
from jaxpanel.errors import FormulaError, counted
from jaxpanel.estimators.control.first_stage import FirstStage, WithResiduals
from jaxpanel.estimators.likelihood.options import Options
from jaxpanel.estimators.likelihood.problem import Problem, read_terms, with_all_indices
from jaxpanel.families.base import Family

_ENDOGENOUS, _EXOGENOUS, _EXCLUDED, _VARYING = "endogenous", "exogenous", "excluded", "varying"
_FEW_VALUES = 5


class Controls(NamedTuple):
    """The first step's columns, each (columns, rows), and its fit.

    `Z` starts with a one, and ends with the excluded instruments. `instruments` names those that
    add to its rank. `only_first` are the variables that the second step does not have.
    """

    Z: np.ndarray
    W: np.ndarray
    absorbed: Absorbed
    fit: FirstStage
    endogenous: list[str]
    instruments: list[str]
    only_first: frozenset[str]
    indices: tuple[str, ...]

    def refitted(self, weights: np.ndarray) -> "Controls":
        return self._replace(fit=FirstStage.of(self.Z, self.W, weights, self.absorbed))

    @property
    def columns(self) -> np.ndarray:
        """The second step's residuals, (E, rows). They still hold any first-step effects."""
        return self.W - self.fit.slopes.T @ self.Z

    def places(self, names: Sequence[str], label: str = "resid({})") -> np.ndarray:
        """Which of a design's columns hold each residual, in any of the `indices`; (E, columns)."""
        prefixes = [f"{index}:" if index else "" for index in self.indices]
        wanted = ([prefix + label.format(own) for prefix in prefixes] for own in self.endogenous)
        return np.array([np.isin(names, own) for own in wanted])


def read_controls(
    family: Family, formula: str, sides: Sides, data: Any, options: Options, indices: Any
) -> tuple[Problem, Controls]:
    formula = f"{split_formula(formula)[0]} ~ {sides.regressors}"
    problem = read_terms(family, formula, data, options, indices, {INSTRUMENTS: sides.exogenous})
    further = further_parts(problem.family, indices or {})
    sample = _sorted_columns(problem, sides, further, set(column_names(as_frame(data))))
    own = {name for part in (REGRESSORS, *further) for name in sample.terms[part].variables}
    if options.mundlak:
        sample = _joined(sample, _VARYING, (_EXOGENOUS, _EXCLUDED))
        sample = _joined(sample, INSTRUMENTS, (_EXOGENOUS, _EXCLUDED, _ENDOGENOUS))
        sample = with_means(with_means(sample, _EXOGENOUS, _VARYING), REGRESSORS, INSTRUMENTS)
    sample = _joined(sample, INSTRUMENTS, (_EXOGENOUS, _EXCLUDED))
    exogenous, endogenous = sample.terms[INSTRUMENTS], sample.terms[_ENDOGENOUS]

    Z = np.vstack([np.ones(len(sample)), sample.matrices[INSTRUMENTS].T])
    W = sample.matrices[_ENDOGENOUS].T
    absorbed = problem.absorbed if options.effects == "fixed" else NONE_ABSORBED
    fit = FirstStage.of(Z, W, sample.weights / sample.weights.mean(), absorbed)
    names = ["Intercept", *exogenous.names]
    excluded = fit.note_lost(names, len(sample.terms[_EXCLUDED].names), problem.notes)
    check_order(sides, endogenous.names, excluded)
    for name, values in zip(endogenous.names, W, strict=True):
        if (count := len(np.unique(values))) <= _FEW_VALUES:
            problem.notes.caution(
                f"The endogenous regressor {name} takes only {counted(count, 'value')}. A control "
                "function needs it to be continuous, and is otherwise only an approximation."
            )
    only_first = frozenset(exogenous.variables) - own
    labels = list(endogenous.names), excluded, only_first, problem.family.index_names
    controls = Controls(Z, W, absorbed, fit, *labels)

    terms = WithResiduals(sample.terms[REGRESSORS], endogenous, exogenous, fit.slopes)
    kept = dict(zip(map(role_key, terms.added), controls.columns, strict=True))
    X = np.vstack([sample.matrices[REGRESSORS].T, controls.columns]).T
    sample = dataclasses.replace(sample, frame=sample.frame.assign(**kept))
    problem = dataclasses.replace(problem, sample=sample.with_part(REGRESSORS, terms, X))
    return with_all_indices(problem), controls


def _sorted_columns(
    problem: Problem, sides: Sides, further: dict[str, str], available: set[Any]
) -> Sample:
    """The sample with parts for the endogenous, the exogenous and the excluded columns.

    A term that is made from an endogenous one is in none of them.
    """
    sample, inside = problem.sample, parse(f"0 + {sides.endog}", available)
    intercept = " + 1" * problem.family.has_cuts
    texts = {REGRESSORS: sides.regressors + intercept, INSTRUMENTS: sides.exogenous, **further}
    whole = {part: parse(text, available) for part, text in texts.items()}
    outside = parse(sides.exog + intercept, available)
    derived = functions_of(inside, whole[INSTRUMENTS])
    for term in (term for term in derived if not outside.has(term)):
        raise FormulaError(
            f"The instrument {':'.join(term)} is a function of the endogenous {derived[term]}. "
            "Leave it out."
        )

    def chosen(part: str, test: Any) -> OneIndex:
        columns = np.flatnonzero(columns_of(sample, part, whole[part], test))
        return OneIndex("", sample.terms[part], columns.tolist())

    found = {
        _ENDOGENOUS: [chosen(REGRESSORS, lambda term: not outside.has(term))],
        _EXOGENOUS: [chosen(INSTRUMENTS, lambda term: outside.has(term) and term not in derived)],
        _EXCLUDED: [chosen(INSTRUMENTS, lambda term: not outside.has(term))],
    }
    # A further index's own variables are exogenous too, unless they serve as instruments.
    taken = inside.columns.keys() | parse(f"0 + {sides.instruments}", available).columns.keys()
    for part in further:
        own = np.flatnonzero(~sample.terms[part].using(taken))  # type: ignore[attr-defined]
        found[_EXOGENOUS].append(OneIndex("", sample.terms[part], own.tolist()))
    parts = {id(terms): sample.matrices[part] for part, terms in sample.terms.items()}
    for part, pieces in found.items():
        matrix = np.vstack([parts[id(own.terms)].T[own.columns] for own in pieces]).T
        sample = sample.with_part(part, JoinedTerms(pieces), matrix)
    return sample


def _joined(sample: Sample, part: str, parts: tuple[str, ...]) -> Sample:
    terms = JoinedTerms.of([sample.terms[own] for own in parts])
    return sample.with_part(part, terms, np.vstack([sample.matrices[own].T for own in parts]).T)
