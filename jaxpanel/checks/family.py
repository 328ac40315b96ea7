"""Checks that a family is a density, and that its derivatives can be trusted."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.checks import density
from jaxpanel.checks.outcomes import USUAL, Distribution, Space
from jaxpanel.checks.report import Finding, Report, check_positive
from jaxpanel.errors import OptionError, check_choice, strict
from jaxpanel.families.base import Family, overrides
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import Ancillary, entries, flatten
from jaxpanel.families.requirements import check_family_type, check_is_family
from jaxpanel.families.trials import check_traceable, typical

#: The log of the odds against a correct sampler failing any one comparison.
_LOG_ODDS = 20.0
_LEVELS = 4


class _Case(NamedTuple):
    """The family at one value of theta = (eta, ancillary..., further indices...)."""

    family: Family
    theta: np.ndarray
    outcomes: Distribution

    @property
    def total(self) -> float:
        return float(self.outcomes.mass.sum())

    @property
    def normalized(self) -> Distribution:
        """The outcomes with a total of one, so that a wrong constant fails only its own check."""
        return Distribution(self.outcomes.y, self.outcomes.mass / self.total)

    @property
    def names(self) -> list[str]:
        return ["eta", *entries(density.parameters_of(self.family))]

    @property
    def place(self) -> str:
        return ", ".join(f"{n}={v:.4g}" for n, v in zip(self.names, self.theta, strict=True))


@strict
def check_family(
    family: Family,
    *,
    eta: float | Sequence[float] = (-1.5, 0.3, 2.0),
    ancillary: Mapping[str, float] | None = None,
    points: Sequence[float] | None = None,
    interval: tuple[float, float] | None = None,
    tails: float = 40.0,
    tolerance: float = 1e-6,
) -> Report:
    """Test a family against the identities that every regular density satisfies.

    The density must sum or integrate to one, its score must have mean zero, the variance of the
    score must equal minus the mean Hessian, and the log-density and two derivatives must stay
    finite in the tails. If the family has its own `mean` or `sample`, they must agree with the
    density. Expectations are sums or quadrature; only the test of `sample` is random, and seeded.

    Parameters
    ----------
    family : Family
        One whose levels come from the data is checked with four.
    eta : float or list of float
        The values of the index to check at.
    ancillary : dict, optional
        Values of the ancillary parameters and further indices. One that is left out is checked at
        its starting value, and on either side of that.
    points, interval : optional
        Where the outcome lies: values with positive probability, a `(low, high)` over which it
        has a density, or both for a censored outcome. By default they come from the family's
        `support` or `counts`, or failing that from whichever usual range has total probability one.
    tails : float
        Derivatives must be finite for `eta` as far as this on each side of zero.
    tolerance : float
        The relative error allowed in each identity.

    Returns
    -------
    Report
        Print it, or read `.ok`, `.failed`, `.worst` and `.tidy()`.

    Examples
    --------
    >>> class Careless(jp.Family):
    ...     counts = True
    ...     def log_prob(self, y, eta, ancillary):
    ...         return y * eta - jnp.exp(eta) - jax.scipy.special.gammaln(y + 2)
    >>> jp.check_family(Careless()).failed
    ('total probability', 'mean score', 'information equality')
    """
    check_is_family(family)
    if (own := family.as_polytomous()) is not None and not own.levels:
        family = own.with_levels(range(_LEVELS))
    check_family_type(family)
    check_traceable(family)
    check_positive("tails", tails)
    check_positive("tolerance", tolerance)
    thetas, spaces = _thetas(family, eta, ancillary), _spaces(family, points, interval)
    if family.is_quasi:
        raise OptionError(f"The {family.name} model is not a density. Check its link instead.")
    with np.errstate(all="ignore"):
        space, cases = _best_space(family, spaces, thetas)
        cases = [case for case in cases if space.resolves(case.outcomes)] or cases
        skipped = len(thetas) - len(cases)
        findings = [Finding("total probability", c.place, c.total, 1.0, tolerance) for c in cases]
        cases = [case for case in cases if 0 < case.total < math.inf]
        for seed, case in enumerate(cases):
            findings += _score_identities(case, tolerance)
            if overrides(family, "mean"):
                findings.append(_mean(case, tolerance))
            if overrides(family, "sample"):
                findings += _sampler(case, seed)
        if cases:
            findings += _tails(cases[len(cases) // 2], space, tails)
    guessed = " To choose others, pass points= or interval=." if len(spaces) > 1 else ""
    notes = [f"Outcomes: {space}.{guessed}"]
    if skipped:
        notes.append(
            f"Left out {skipped} of the {len(thetas)} sets of parameter values, at which some "
            "outcomes lie too close to an end of the interval to be told from it."
        )
    return Report(f"Family {family.name}", tuple(findings), tuple(notes))


def _thetas(family: Family, eta: Any, ancillary: Any) -> list[np.ndarray]:
    if not isinstance(ancillary, Mapping | None):
        raise OptionError(f"ancillary must be a dict of values by name, not {ancillary!r}.")
    given, declared = dict(ancillary or {}), density.parameters_of(family)
    for name, value in given.items():
        check_choice("ancillary", name, list(declared))
        option, kind = f"ancillary[{name!r}]", declared[name]
        given[name] = _numbers(option, value)
        if len(given[name]) != (kind.size or 1):
            raise OptionError(f"{option} must be {kind.size or 'one'} number, not {value!r}.")
        if kind.bounded:
            check_positive(option, min(given[name]))

    def values_at(shift: float) -> Ancillary:
        # A start of 0 or 1 can hide a slip, and so can two parameters that are equal.
        kinds = enumerate(declared.items(), 1)
        moved = {name: k.natural(k.raw(k.initial) + shift / j) for j, (name, k) in kinds}
        return moved | given

    settings = dict.fromkeys(tuple(flatten(values_at(shift))) for shift in (-0.2, 0.0, 0.2))
    return [np.array([index, *rest]) for index in _numbers("eta", eta) for rest in settings]


def _numbers(option: str, values: Any, infinite: bool = False) -> list[float]:
    try:
        array = np.ravel(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if not array.size or np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise OptionError(
            f"{option} must hold {'' if infinite else 'finite '}numbers, not {values!r}."
        )
    return array.tolist()


def _spaces(family: Family, points: Any, interval: Any) -> Sequence[Space]:
    if interval is not None:
        ends = _numbers("interval", interval, infinite=True)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise OptionError(f"interval must be (low, high) with low < high, not {interval!r}.")
        interval = tuple(ends)
    if points is not None or interval is not None:
        atoms = [] if points is None else sorted(set(_numbers("points", points)))
        return [Space(tuple(atoms), interval)]
    if family.support is not None:
        return [Space(tuple(family.support))]
    if family.has_trials:
        return [Space(tuple(np.linspace(0, 1, int(typical(family)[TRIALS]) + 1)))]
    if (limits := family.ends_with_mass()) is not None:
        return [Space(tuple(filter(math.isfinite, limits)), limits)]
    return [s for s in USUAL if s.first_count is not None] if family.counts else USUAL


def _best_space(
    family: Family, spaces: Sequence[Space], thetas: Sequence[np.ndarray]
) -> tuple[Space, list[_Case]]:
    """The space on which the total probability comes closest to one."""

    def case(space: Space, theta: np.ndarray) -> _Case:
        log_density = functools.partial(density.log_densities, family, theta=theta)
        return _Case(family, theta, space.distribution(log_density))

    def distance(space: Space) -> float:
        ends = [case(space, theta) for theta in (thetas[0], thetas[-1])]
        # Mass that floats cannot reach is not missing.
        totals = [c.total if space.resolves(c.outcomes) else max(c.total, 1.0) for c in ends]
        return max(np.abs(np.log(totals)).max(), 1e-9)  # Rounding must not decide a tie.

    space = spaces[0] if len(spaces) == 1 else min(spaces, key=distance)
    return space, [case(space, theta) for theta in thetas]


def _score_identities(case: _Case, tolerance: float) -> Iterator[Finding]:
    y, mass = case.normalized
    _, scores, hessians = density.expansions(case.family, y, case.theta)
    means, outer = mass @ scores, (mass * scores.T) @ scores
    information = -np.tensordot(mass, hessians, 1)
    spread = np.sqrt(np.fmax(np.diag(outer), np.abs(np.diag(information))))
    # The outcomes that were too rare to keep may hold all the information, as far out in a probit.
    spread = np.maximum(spread, 1e-4)
    for name, value, scale in zip(case.names, means, spread, strict=True):
        yield Finding("mean score", f"{name} at {case.place}", value, 0.0, tolerance * scale)
    for i, j in itertools.combinations_with_replacement(range(len(means)), 2):
        entry = f"{case.names[i]}, {case.names[j]} at {case.place}"
        allowed = tolerance * spread[i] * spread[j]
        yield Finding("information equality", entry, information[i, j], outer[i, j], allowed)


def _mean(case: _Case, tolerance: float) -> Finding:
    y, mass = case.normalized
    claimed, allowed = density.mean(case.family, case.theta), tolerance * (mass @ np.abs(y) + 1e-8)
    return Finding("mean", case.place, claimed, mass @ y, allowed)


def _sampler(case: _Case, seed: int) -> Iterator[Finding]:
    """Compares smoothed distribution functions, within Bernstein's bound on the sampling error."""
    y, mass = case.normalized
    draws = density.draws(case.family, case.theta, seed)
    cuts = np.unique(case.outcomes.quantiles([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]))
    width = np.ptp(cuts) / 8 or 0.5
    for cut in cuts:
        exact, drawn = (0.5 + np.tanh((cut - values) / width) / 2 for values in (y, draws))
        expected, share = mass @ exact, _LOG_ODDS / len(draws)
        allowed = math.sqrt(2 * share * (mass @ (exact - expected) ** 2)) + share
        yield Finding(
            "sample", f"y near {cut:.3g} at {case.place}", drawn.mean(), expected, allowed
        )


def _tails(case: _Case, space: Space, reach: float) -> Iterator[Finding]:
    """Ordinary outcomes under an extreme index, as an optimiser or a far node will meet them."""
    y = np.union1d(
        case.outcomes.quantiles([0.001, 0.5, 0.999]), space.points[:1] + space.points[-1:]
    )
    for eta in reach * np.array([-0.25, 0.25, -0.5, 0.5, -0.75, 0.75, -1, 1]):
        far = case._replace(theta=np.r_[eta, case.theta[1:]])
        parts = density.expansions(case.family, y, far.theta)
        for kind, values in zip(("log-density", "score", "Hessian"), parts, strict=True):
            broken = ~np.isfinite(values.reshape(len(y), -1)).all(axis=1)
            # The finding counts the outcomes at which something is not finite.
            first = f"y={y[broken.argmax()]:.3g}, " if broken.any() else ""
            yield Finding(
                "finite tails", f"{kind} at {first}{far.place}", float(broken.sum()), 0, 0
            )
