"""`fit`, and its forms for the built-in families."""

from typing import Any, Unpack

from jaxpanel import families
from jaxpanel.data.formulas.absorbed import split_absorbed
from jaxpanel.errors import OptionError
from jaxpanel.estimators.conditional.arrays import Conditional
from jaxpanel.estimators.conditional.call import fit_conditional
from jaxpanel.estimators.fixed.call import fit_fixed
from jaxpanel.estimators.likelihood.options import FitOptions, Options, spelled_out
from jaxpanel.estimators.likelihood.problem import read_problem
from jaxpanel.estimators.likelihood.result import PanelResult
from jaxpanel.estimators.pooled.call import fit_pooled
from jaxpanel.estimators.random.arrays import RandomEffects
from jaxpanel.estimators.random.call import fit_random
from jaxpanel.estimators.random.em.call import em_settings
from jaxpanel.families.base import Family, check_family_type, check_one_index
from jaxpanel.families.trials import check_traceable


@spelled_out(FitOptions)
def fit(family: Family, formula: str, data: Any, **options: Unpack[FitOptions]) -> PanelResult:
    """Fit any family to a panel by maximum likelihood.

    Parameters
    ----------
    family : Family
        One of `jp.families`, or your own.
    formula : str
        Such as "y ~ x + I(x**2) + C(year)". Effects after a bar are absorbed, as in
        "y ~ x | firm + origin^year + firm[t]". `lag`, `lead`, `diff` and `initial` follow `entity`
        and `time`. It runs as Python code, so never take one from an untrusted source.
    data : DataFrame
        Or a Polars frame, or a dict of arrays. It is never changed.

    Other Parameters
    ----------------
    entity, time : str
        Columns or index levels. `time` is needed only where order matters.
    effects : {"pooled", "random", "conditional", "fixed"}
        Ignore the unit effect, integrate it out, condition it away, or estimate it. With absorbed
        effects, "fixed" adds the entity to them.
    distribution : {"normal", "gamma", "beta"}
        Of a random effect; "gamma" is for Poisson, "beta" for the negative binomial.
    method : {"quadrature", "mcem"}
        For a normal random effect. Monte Carlo EM also takes `sampler="metropolis"` or `"nuts"`,
        `draws`, `m_step="expanded"` or `"plain"`, and `progress`.
    nodes : "auto" or int
        "auto" refines the rule until the answer stops moving; a count is of adaptive
        Gauss-Hermite nodes.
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
        "hetero" is by row. So is "robust" in a pooled fit, and else it is by unit. The default is
        "cluster" for a pooled fit with an entity and for conditional or fixed Poisson, else "oim".
    cluster : str or list of str
        Columns, or combinations such as "a^b". By default the entity, or the first absorbed term.
    weights, offset, exposure : str
        Columns. `exposure` enters as its logarithm.
    weight_type : {"frequency", "sampling"}
        Frequency weights are whole numbers that repeat a row or a unit. Sampling weights imply a
        sandwich covariance. Weights may vary within a unit in a pooled or fixed-effects fit.
    reps : int
        Bootstrap draws, 200 by default.
    seed : int
        For anything random.
    max_iterations : int
    optimizer : optax.GradientTransformation
        Climbs before Newton's method, which then confirms the maximum.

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
    check_family_type(family)
    check_one_index(family, "A data-frame call")
    if not family.finite_tails:
        check_traceable(family)
    formula, absorbed = split_absorbed(formula)
    chosen = Options.absorbing(options, absorbed)
    if chosen.exposure is not None and not family.takes_exposure:
        raise OptionError(f"exposure scales a count. In a {family.name} model, use offset=.")
    # A combination that does not exist is refused before the data are read.
    if chosen.effects == "conditional":
        Conditional(family, chosen.trend)
    if chosen.effects == "random":
        RandomEffects(family, distribution=chosen.distribution)
        em_settings(family, chosen)
    problem = read_problem(family, formula, data, chosen)
    fitters = {"random": fit_random, "conditional": fit_conditional, "fixed": fit_fixed}
    return fitters.get(chosen.effects, fit_pooled)(problem)


@spelled_out(FitOptions)
def logit(formula: str, data: Any, **options: Unpack[FitOptions]) -> PanelResult:
    """Logit for a binary outcome, as Stata's `xtlogit`. `fit` describes the options.

    The outcome may be 0/1, True/False, or text or a categorical with two levels.

    >>> df = jp.datasets.load("wagepan")
    >>> formula = "union ~ educ + black + hisp + exper + married"
    >>> fit = jp.logit(formula, df, entity="nr", effects="random")
    >>> print(f"{fit.loglik:.3f} {fit.params['sigma_u']:.4f}")
    -1660.738 3.0218
    """
    return fit(families.Logit(), formula, data, **options)


@spelled_out(FitOptions)
def probit(formula: str, data: Any, **options: Unpack[FitOptions]) -> PanelResult:
    """Probit for a binary outcome, as Stata's `xtprobit`. `fit` describes the options."""
    return fit(families.Probit(), formula, data, **options)


@spelled_out(FitOptions)
def poisson(formula: str, data: Any, **options: Unpack[FitOptions]) -> PanelResult:
    """Poisson for counts, as Stata's `xtpoisson`. `fit` describes the options.

    Pooled, conditional and fixed-effects fits take any outcome that is not negative. A random
    effect is normal unless `distribution="gamma"`, which is Stata's default.
    """
    return fit(families.Poisson(), formula, data, **options)


@spelled_out(FitOptions)
def negbin(formula: str, data: Any, **options: Unpack[FitOptions]) -> PanelResult:
    """Negative binomial for overdispersed counts. `fit` describes the options.

    Pooled and normal random-effects fits are NB2, with variance λ + alpha·λ². Stata's `xtnbreg`
    models are `effects="random", distribution="beta"` and `effects="conditional"`.
    """
    return fit(families.NegativeBinomial(), formula, data, **options)


@spelled_out(FitOptions)
def tobit(
    formula: str,
    data: Any,
    *,
    left: float | None = 0,
    right: float | None = None,
    **options: Unpack[FitOptions],
) -> PanelResult:
    """Tobit for a censored outcome, as Stata's `xttobit`. `fit` describes the other options.

    `left` and `right` are the censoring limits; None means no limit on that side.
    """
    return fit(families.Tobit(left, right), formula, data, **options)
