"""Panels with random effects."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.engine.likelihood import Likelihood
from jaxpanel.engine.panel import COLUMNS, GROUPS
from jaxpanel.errors import OptionError, check_choice, check_flags
from jaxpanel.estimators.frontier.arrays import Frontier
from jaxpanel.estimators.random.arrays import conjugate_density
from jaxpanel.estimators.random.rules import HERMITE, NormalModel
from jaxpanel.families.base import Family
from jaxpanel.families.covariance import EffectCovariance
from jaxpanel.families.effects import NO_EFFECTS, NORMAL_EFFECTS
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.random_terms import INTERCEPT, RandomTerms, read_random
from jaxpanel.families.requirements import check_effects, check_family_type
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.families.vectorized import as_recorded, samples
from jaxpanel.numerics.backend import Array
from jaxpanel.simulators.base import (
    Simulator,
    by_index,
    check_samples,
    make_simulator,
    period_numbers,
    random_arrays,
)

#: (key, index, standard normal unit effect, time, ancillary) -> outcomes
_Sampler = Callable[[Array, Array, Array, Array, Ancillary], Array]


def panel(
    family: Family,
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 5,
    distribution: str = "normal",
    correlation: float = 0.0,
    missing: float = 0.0,
    random: str | None = None,
    groups: int | None = None,
    **ancillary: float,
) -> Simulator:
    """A simulator of the model that `RandomEffects(family, distribution=...)` fits.

    With `random`, that is `MixedEffects(family, random)`. A family that has no such model gets no
    unit effect, and is fitted by `Pooled`.

    Parameters
    ----------
    family : Family
        Any family that has `sample` or a finite `support`.
    coefficients : dict
        The columns of X in order, with their coefficients. "Intercept" is a column of ones, and
        the others are standard normal. A further index's are named as in a fit, such as
        "inflate:x", or "1:x" for a multinomial level; it has the same x as the others.
    N, T : int
        The numbers of units and periods. `time` runs from 1 − T to 0.
    distribution : str
        That of the unit effect: "normal", "gamma" (Poisson) or "beta" (negative binomial).
    correlation : float
        The correlation of each regressor with a normal effect. Unless it is zero, the
        random-effects estimator is inconsistent.
    missing : float
        The chance that a cell is masked out, completely at random.
    random : str, optional
        Such as "(1 + x | id)" or "(1 | school/class)". The standard deviations are 1 and the
        correlations 0, unless they are given by name, as in `**{"sd(id:x)": 0.5}`.
    groups : int
        For nested effects: the number of outer groups, which share the N units evenly.
    **ancillary : float
        `sigma_u` and the family's own parameters; `alpha` for a gamma effect; `r` and `s` for a
        beta effect. One that is left out takes its starting value, which for `sigma_u` is 1.
        A binomial family also takes `trials`, 10 by default.

    Examples
    --------
    >>> simulate = jp.simulators.panel(jp.families.Probit(), {"Intercept": 0, "x": 1}, sigma_u=0.5)
    >>> jax.eval_shape(simulate, jax.random.key(0)).X.shape
    (100, 5, 2)
    >>> simulate.truth()
    {'Intercept': 0.0, 'x': 1.0, 'sigma_u': 0.5}
    """
    check_family_type(family)
    design = {"N": N, "T": T, "correlation": correlation, "missing": missing}
    terms = read_random(random, family)
    if terms.is_nested != (groups is not None):
        raise OptionError("groups= and a nested random=, such as '(1 | a/b)', need each other.")
    if random is not None:
        check_effects(family, "random")
        check_choice("With random=, distribution", distribution, ["normal"])
    if distribution != "normal":
        density = conjugate_density(family, distribution)
        draw = functools.partial(_one_way, None, functools.partial(_closed_form_outcome, density))
        return make_simulator(draw, coefficients, density.ancillary, ancillary, design, False)
    check_samples(family, coefficients)
    if not terms.is_lone_intercept:
        model = NormalModel(family, EffectCovariance.of(terms))
        likelihood = model.likelihood(model.with_count(HERMITE, 1))
        design |= {} if groups is None else {"groups": groups}
        draw = functools.partial(_several, likelihood, terms)
        declared = likelihood.ancillary
        return make_simulator(draw, coefficients, declared, ancillary, design, False, family, terms)
    # Where no random-effects model exists, the parameters are those of the pooled one.
    effects = NORMAL_EFFECTS if family.instead_of("random") is None else NO_EFFECTS
    declared = effects.beside(family.ancillary, family.name)
    draw = functools.partial(_one_way, family, functools.partial(_normal_outcome, family))
    return make_simulator(draw, coefficients, declared, ancillary, design, effects.normal, family)


def frontier(
    coefficients: Mapping[str, float],
    *,
    N: int = 100,
    T: int = 5,
    inefficiency: str = "half-normal",
    time_decay: bool = False,
    cost: bool = False,
    missing: float = 0.0,
    **ancillary: float,
) -> Simulator:
    """A simulator of the stochastic frontier, with the options of `jp.frontier` and of `panel`.

    The ancillary parameters are `sigma_u` and `sigma_v` (1 by default), `mu` for truncated-normal
    inefficiency and `eta` for time decay (0 by default).

    Examples
    --------
    >>> jp.simulators.frontier({"Intercept": 1, "x": 0.5}, time_decay=True, eta=0.1).truth()
    {'Intercept': 1.0, 'x': 0.5, 'sigma_u': 1.0, 'sigma_v': 1.0, 'eta': 0.1}
    """
    check_flags(time_decay=time_decay, cost=cost)
    density = Frontier(inefficiency, time_decay, cost)._likelihood.density
    design = {"N": N, "T": T, "correlation": 0.0, "missing": missing}
    draw = functools.partial(_one_way, None, functools.partial(_closed_form_outcome, density))
    return make_simulator(draw, coefficients, density.ancillary, ancillary, design, False)


def _one_way(
    family: Family | None,
    outcome: _Sampler,
    keys: Array,
    design: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    X, effect, index, further = draw_regressors(family, keys[0], design, slopes)
    time = period_numbers(design["T"])
    return outcome(keys[1], index, effect, time, {**ancillary, **further}), X, None


def _several(
    likelihood: Likelihood,
    terms: RandomTerms,
    keys: Array,
    design: Mapping[str, Any],
    slopes: Mapping[str, Any],
    ancillary: Ancillary,
) -> tuple[Array, ...]:
    X, _, index, further = draw_regressors(likelihood.family, keys[0], design, slopes)
    Z, groups = random_arrays(terms, list(slopes), X, design)
    further |= {} if Z is None else {COLUMNS: Z}
    further |= {} if groups is None else {GROUPS: groups[:, None]}
    y = likelihood.sample(keys[1], index, None, {**ancillary, **further})
    return as_recorded(likelihood.family, y, ancillary), X, None


def draw_regressors(
    family: Family | None, key: Array, design: Mapping[str, Any], slopes: Mapping[str, Any]
) -> tuple[Array, Array, Array, dict[str, Array]]:
    """X, the standard normal effect that it is correlated with, the index and any further ones."""
    units, periods, rho = design["N"], design["T"], design.get("correlation", 0.0)
    # One call draws the effect and the regressors, since each call is costly to compile.
    groups = by_index(slopes, family)
    terms = [term for own in groups.values() for term in own.values()]
    distinct = list(dict.fromkeys(terms))
    count = len(distinct) - (INTERCEPT in distinct)
    normals = jax.random.normal(key, (units, 1 + periods * count))
    effect, noise = normals[:, :1], normals[:, 1:].reshape(units, periods, count)
    X = rho * effect[..., None] + (1 - rho**2) ** 0.5 * noise
    if INTERCEPT in distinct:
        at = distinct.index(INTERCEPT)
        X = jnp.concatenate([X[..., :at], jnp.ones((units, periods, 1)), X[..., at:]], axis=-1)
    if len(groups) > 1:
        X = X[..., np.array([distinct.index(term) for term in terms])]
    index, *further = (
        X @ jnp.array([value * (name in own) for name, value in slopes.items()], float)
        for own in groups.values()
    )
    return X, effect, index, dict(zip(list(groups)[1:], further, strict=True))


def _normal_outcome(
    family: Family, key: Array, index: Array, effect: Array, time: Array, ancillary: Ancillary
) -> Array:
    if family.instead_of("random") is None:
        index += NORMAL_EFFECTS.deviation(ancillary) * effect
    return as_recorded(family, samples(family, key, index, ancillary), ancillary)


def _closed_form_outcome(
    density: UnitDensity, key: Array, index: Array, _: Array, time: Array, ancillary: Ancillary
) -> Array:
    return density.sample(key, index, jnp.broadcast_to(time, index.shape), ancillary)
