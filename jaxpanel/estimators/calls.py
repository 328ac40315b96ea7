"""`fit`, which fits any family to a data frame."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from jaxpanel import families
from jaxpanel.data.formulas.absorbed import split_absorbed
from jaxpanel.data.formulas.bars import split_bars
from jaxpanel.data.formulas.parsing import split_formula
from jaxpanel.data.instruments import Sides, split_bracket
from jaxpanel.data.random_effects import outer_first
from jaxpanel.errors import FormulaError, OptionError
from jaxpanel.estimators.averaged.call import fit_population
from jaxpanel.estimators.conditional.arrays import Conditional
from jaxpanel.estimators.conditional.call import fit_conditional
from jaxpanel.estimators.fixed.call import fit_fixed
from jaxpanel.estimators.likelihood.options import FitOptions, Options, spelled_out
from jaxpanel.estimators.likelihood.problem import Problem, read_problem, with_levels_left
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.pooled.call import fit_pooled
from jaxpanel.estimators.random.call import check_random, fit_random
from jaxpanel.families.base import Family
from jaxpanel.families.requirements import (
    check_effects,
    check_is_family,
    check_moments,
    check_one_index,
    check_usable,
)

_FITTERS: dict[str, Callable[[Problem], PanelResult]] = {
    "pooled": fit_pooled,
    "random": fit_random,
    "conditional": fit_conditional,
    "fixed": fit_fixed,
    "averaged": fit_population,
}


@spelled_out(FitOptions)
def fit(
    family: Family,
    formula: str,
    data: Any,
    *,
    indices: Mapping[str, str] | None = None,
    **options: Unpack[FitOptions],
) -> PanelResult:
    """Fit any family to a panel by maximum likelihood.

    Parameters
    ----------
    family : Family
        One of `jp.families`, or your own.
    formula : str
        Such as "y ~ x + I(x**2) + C(year)". Effects after a bar are absorbed, as in
        "y ~ x | firm + origin^year + firm[t]". Random effects are written as in lme4:
        "(1 + x | id)", "(1 + x || id)" or "(1 | school/class)". An endogenous regressor and its
        instruments are "[w ~ z1 + z2]". `lag`, `lead`, `diff` and `initial`
        follow `entity` and `time`. It runs as Python code, so never take one from an untrusted
        source.
    data : DataFrame
        Or a Polars frame, or a dict of arrays. It is never changed.
    indices : dict, optional
        The right-hand side of each of the family's `further_indices`, as in {"scale": "z1 + z2"}.
        One that is left out has an intercept alone.

    Other Parameters
    ----------------
    entity, time : str
        Columns or index levels. `time` is needed only where order matters.
    effects : {"pooled", "random", "conditional", "fixed", "averaged"}
        Ignore the unit effect, integrate it out, condition it away, or estimate it; or fit the
        population's mean by estimating equations. With absorbed effects, "fixed" adds the entity.
    working : {"exchangeable", "independent", "ar1", "unstructured"}
        The working correlation of an averaged fit. The last two need `time`.
    distribution : {"normal", "gamma", "beta"}
        Of a random effect; "gamma" is for Poisson, "beta" for the negative binomial.
    method : {"quadrature", "mcem"}
        For normal random effects: up to four by quadrature, and ten by Monte Carlo EM. That also
        takes `sampler` ("metropolis", "nuts" or a numpyro kernel class), `draws`, and
        `m_step="expanded"` or `"plain"`.
    progress : bool
        For normal random effects. By default a long fit shows it on a terminal or in a notebook.
    nodes : "auto" or int
        "auto" refines the rule until the answer stops moving; a count is of adaptive
        Gauss-Hermite nodes for each effect.
    mundlak : bool
        Add the unit means of the regressors that vary within units.
    trend : bool
        Give each unit its own linear trend (fixed effects, conditional logit).
    bias_correction : {None, "analytical", "iterated", "jackknife", "split-panel"}
        For fixed effects.
    bandwidth : int
        The lags that the analytical corrections allow for, where regressors depend on earlier
        outcomes. The default is 1 if the formula has a `lag` of the outcome, else 0.
    cov : {"oim", "robust", "hetero", "cluster", "bootstrap"}
        "oim" is the inverse observed information. "hetero" is the sandwich by row. "robust" is by
        row in a pooled fit, and by unit in any other. The default is "cluster" for a pooled fit
        with an entity, for conditional or fixed Poisson and for a quasi-likelihood, else "oim".
    cluster : str or list of str
        Columns, or combinations such as "a^b". By default the entity, or the first absorbed term.
    weights, offset, exposure : str
        Columns. `exposure` enters as its logarithm.
    trials : str
        For a binary link: the column of trials, of which the outcome counts the successes.
    fractional : bool
        For a binary link: the outcome is a share, and only its mean is modelled.
    inflate, hurdle : str
        For a count: the right-hand side of a logit for an excess zero, or for any zero.
    weight_type : {"frequency", "sampling"}
        Frequency weights are whole numbers that repeat a row or a unit. Sampling weights imply a
        sandwich covariance. Weights may vary within a unit in a pooled or fixed-effects fit.
    reps : int
        Bootstrap draws, 200 by default.
    seed : int
        For anything random.
    max_iterations : int
        The most Newton steps, or the most iterations of Monte Carlo EM.
    optimizer : optax.GradientTransformation
        Runs before Newton's method, which then confirms the maximum.

    Returns
    -------
    PanelResult

    Examples
    --------
    >>> df = jp.datasets.load("wagepan")
    >>> fit = jp.fit(jp.families.Logit(), "union ~ educ + married", df, entity="nr")
    >>> fit.params.round(3).to_dict()
    {'Intercept': -1.111, 'educ': -0.009, 'married': 0.196}
    """
    check_is_family(family)
    formula, chosen = _read_effects(formula, data, options)
    family, indices = _extended(family, chosen, indices)
    sides = _read_bracket(formula)
    # A combination that does not exist is refused before the data are read, where it can be.
    if sides is not None:
        # Imported here, as it brings SciPy along.
        from jaxpanel.estimators.control.call import check_control, fit_control

        chosen = check_control(family, chosen)
    check_effects(family, chosen.effects)
    if family.as_polytomous() is None:
        check_usable(family)
        _check_model(family, chosen)
    _check_options(family, chosen)
    if sides is not None:
        return fit_control(family, formula, sides, data, chosen, indices)
    problem = read_problem(family, formula, data, chosen, indices)
    if family.as_polytomous() is not None:
        _check_model(problem.family, chosen)
    return with_levels_left(_FITTERS[chosen.effects], problem)


def _read_effects(formula: str, data: Any, given: Mapping[str, Any]) -> tuple[str, Options]:
    """The formula without its absorbed or random effects, and the options that then hold them."""
    formula, absorbed = split_absorbed(formula)
    formula, bars = split_bars(formula)
    if not bars:
        return formula, Options.absorbing(given, absorbed)
    if absorbed:
        raise FormulaError(
            "Random effects cannot be combined with absorbed ones. Move those before the '|' as "
            f"dummies, such as C({absorbed[0].factors[0]})."
        )
    return formula, Options.with_bars(given, bars, outer_first(bars, data))


def _read_bracket(formula: str) -> Sides | None:
    """The parts of the right-hand side, if it has an endogenous regressor."""
    sides = split_bracket(split_formula(formula)[1]) if str(formula).count("~") > 1 else None
    return None if sides is None or sides.endog is None else sides


def _extended(family: Family, options: Options, indices: Any) -> tuple[Family, Any]:
    """The family that the options make of this one, and the formulas of its further indices."""
    if options.trials is not None and not family.has_trials:
        family = families.Binomial(family)
    if options.fractional and not family.is_quasi:
        family = families.Fractional(family)
    for name, kind in (("inflate", families.ZeroInflated), ("hurdle", families.Hurdle)):
        if (text := getattr(options, name)) is not None:
            if indices is not None:
                raise OptionError(f"Give {name}= or indices=, not both.")
            has_part = family.counts and name in family.further_indices
            family, indices = family if has_part else kind(family), {name: text}
    if family.has_trials and options.trials is None:
        raise OptionError(f"The {family.name} model needs trials=, the column of trials.")
    return family, indices


def _check_options(family: Family, options: Options) -> None:
    if options.exposure is not None and not family.takes_exposure:
        raise OptionError(f"exposure scales a count. In a {family.name} model, use offset=.")
    if options.offset is not None and family.shares_regressors:
        raise OptionError(
            f"No one index of a {family.name} model could take offset=. Leave it out."
        )


def _check_model(family: Family, options: Options) -> None:
    if options.effects == "averaged":
        check_moments(family)
    if options.effects == "conditional":
        Conditional(family, options.trend)
    if options.effects == "fixed":
        check_one_index(family, "A fixed-effects fit", "effects='random' with mundlak=True")
    if options.effects == "random":
        check_random(family, options)
