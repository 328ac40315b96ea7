"""The densities of the ordered, multinomial, binomial, zero-heavy and continuous outcomes."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import jaxpanel as jp
from jaxpanel import families as F
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.derivatives import derivatives

ETA, CUTS = np.array([-3.0, -0.5, 0.2, 2.0]), np.array([-1.0, 0.5, 0.6])
COUNTS, MEAN, ZERO = np.array([0.0, 1, 0, 30]), np.exp(ETA), special.expit(0.4)
EDGES = np.r_[-np.inf, CUTS, np.inf]
NB = stats.nbinom(2, 2 / (2 + MEAN))


@pytest.mark.parametrize(
    ("family", "y", "ancillary", "chances"),
    [
        (
            F.OrderedLogit(4),
            range(4),
            {"cut": CUTS},
            special.expit(EDGES[1:] - ETA) - special.expit(EDGES[:-1] - ETA),
        ),
        (
            F.OrderedProbit(4),
            range(4),
            {"cut": CUTS},
            special.ndtr(EDGES[1:] - ETA) - special.ndtr(EDGES[:-1] - ETA),
        ),
        (
            F.MultinomialLogit(3, base=1),
            [0, 1, 2, 0],
            {"2": 0.4},
            np.array([MEAN[0], 1, np.exp(0.4), MEAN[3]]) / (1 + MEAN + np.exp(0.4)),
        ),
        (F.Cloglog(), [0, 1, 0, 1], {}, stats.bernoulli.pmf([0, 1, 0, 1], 1 - np.exp(-MEAN))),
        (
            F.Binomial(F.Cloglog()),
            [0, 0.2, 0.6, 1],
            {"trials": 5.0},
            stats.binom.pmf([0, 1, 3, 5], 5, 1 - np.exp(-MEAN)),
        ),
        (F.Gaussian(), COUNTS, {"sigma_e": 2.0}, stats.norm.pdf(COUNTS, ETA, 2)),
        (
            F.Gamma(),
            COUNTS + 0.1,
            {"shape": 0.7},
            stats.gamma.pdf(COUNTS + 0.1, 0.7, 0, MEAN / 0.7),
        ),
        (
            F.ZeroInflated(F.NegativeBinomial()),
            COUNTS,
            {"alpha": 0.5, "inflate": 0.4},
            ZERO * (COUNTS == 0) + (1 - ZERO) * NB.pmf(COUNTS),
        ),
        (
            F.Hurdle(F.NegativeBinomial()),
            COUNTS,
            {"alpha": 0.5, "hurdle": 0.4},
            np.where(COUNTS == 0, ZERO, (1 - ZERO) * NB.pmf(COUNTS) / NB.sf(0)),
        ),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_densities_match_scipy(family, y, ancillary, chances):
    found = jax.jit(lambda y: log_probs(family, y, ETA, ancillary))(np.array(y, float))
    np.testing.assert_allclose(found, np.log(chances), rtol=1e-11)


def between(cdf):
    # Both distributions are symmetric, and the mirror image keeps the difference exact.
    return lambda z: mpmath.log(cdf(0.5 - z) - cdf(-1 - z) if z > 0 else cdf(z + 1) - cdf(z - 0.5))


def positive(z):
    return mpmath.log(-mpmath.expm1(-mpmath.exp(z)))


TAILS = {
    "ologit": (F.OrderedLogit(4), 1, {"cut": CUTS}, between(mpmath.sigmoid)),
    "oprobit": (F.OrderedProbit(4), 1, {"cut": CUTS}, between(mpmath.ncdf)),
    "top oprobit": (
        F.OrderedProbit(4),
        3,
        {"cut": CUTS},
        lambda z: mpmath.log(mpmath.ncdf(z - 0.6)),
    ),
    "mlogit": (F.MultinomialLogit(3), 2, {"2": 0.0}, lambda z: -mpmath.log(2 + mpmath.exp(z))),
    "cloglog": (F.Cloglog(), 1, {}, positive),
    "fraction": (
        F.Fractional(F.Cloglog()),
        0.25,
        {},
        lambda z: (positive(z) - 3 * mpmath.exp(z)) / 4,
    ),
    "gamma": (F.Gamma(), 1, {"shape": 1.0}, lambda z: -z - mpmath.exp(-z)),
    "inflated": (
        F.ZeroInflated(F.Poisson()),
        0,
        {"inflate": 0.0},
        lambda z: mpmath.log((1 + mpmath.exp(-mpmath.exp(min(z, 50)))) / 2),
    ),
    "hurdle": (
        F.Hurdle(F.Poisson()),
        2,
        {"hurdle": 0.0},
        lambda z: 2 * z - mpmath.exp(z) - positive(z) - mpmath.log(4),
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_derivatives_match_finite_differences_far_into_the_tails(name):
    family, y, ancillary, exact = TAILS[name]
    etas = np.array([-300, -40, -30.01, -25, -19.9, -8, -0.25, 0.0, 3, 6.9, 8, 40, 300.0])

    def density(eta):
        return log_probs(family, np.array(1.0 * y), eta, ancillary)

    forward = jax.jit(lambda eta: jnp.stack(derivatives(density, eta, 2)))(etas)
    with mpmath.workdps(60):
        expected = [
            [float(mpmath.diff(exact, mpmath.mpf(eta), order, h=1e-15)) for eta in etas]
            for order in range(3)
        ]
    np.testing.assert_allclose(forward, expected, rtol=1e-7, atol=1e-11)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(density)))(etas), forward[1], 1e-9, 1e-11)


@pytest.mark.parametrize(
    "family",
    [
        F.OrderedProbit(),
        F.Binomial(F.Cloglog()),
        F.Hurdle(F.Poisson()),
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in (
                F.OrderedLogit(11),
                F.MultinomialLogit(),
                F.Cloglog(),
                F.Gaussian(),
                F.Gamma(),
                F.Hurdle(F.NegativeBinomial()),
                F.ZeroInflated(F.Poisson()),
                F.ZeroInflated(F.NegativeBinomial()),
            )
        ),
    ],
    ids=lambda family: family.name,
)
def test_each_passes_check_family(family):
    report = jp.check_family(family)
    assert report.ok, report


@pytest.mark.parametrize(
    ("family", "ancillary", "mean", "variance"),
    [
        (F.Gaussian(), {"sigma_e": 2.0}, 0.3, 4.0),
        (F.Gamma(), {"shape": 0.4}, np.exp(0.3), np.exp(0.6) / 0.4),
        (
            F.Binomial(F.Probit()),
            {"trials": 7.0},
            special.ndtr(0.3),
            np.prod(special.ndtr([0.3, -0.3])) / 7,
        ),
    ],
)
def test_the_two_points_of_a_bias_term_have_the_mean_and_variance(
    family, ancillary, mean, variance
):
    y, chances = family.outcome_law(np.ones((1, 1)), np.full((1, 1), 0.3), ancillary)
    assert family.outcome_rule(y).allowed.all()
    moments = [np.sum(chances * (y - mean) ** power) for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, variance], atol=1e-14)


def test_the_program_does_not_grow_with_the_square_of_the_levels():
    def size(model, levels):
        panel = jp.Panel(np.zeros((20, 3)), np.ones((20, 3, 2)))
        return len(jax.jit(model(levels).estimate).lower(panel).as_text().splitlines())

    ordered, unordered = (
        (lambda n: jp.Pooled(F.OrderedLogit(n))),
        (lambda n: jp.Pooled(F.MultinomialLogit(n))),
    )
    assert size(ordered, 21) < 1.3 * size(ordered, 5)
    assert size(unordered, 21) < 2 * size(unordered, 11)
