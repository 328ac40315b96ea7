import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxpanel as jp
from jaxpanel.families import Logit, NegativeBinomial, Poisson, Probit, Tobit
from jaxpanel.families.negative_binomial import ConstantDispersion
from jaxpanel.families.vectorized import log_probs

ETA = np.array([-3.0, -0.5, 0.2, 2.0])
COUNTS, MEAN = np.array([0.0, 1, 4, 30]), np.exp(ETA)


@pytest.mark.parametrize(
    ("family", "y", "ancillary", "expected"),
    [
        (Logit(), [0, 1, 0, 1], {}, stats.bernoulli.logpmf([0, 1, 0, 1], special.expit(ETA))),
        (Probit(), [0, 1, 0, 1], {}, stats.bernoulli.logpmf([0, 1, 0, 1], special.ndtr(ETA))),
        (Poisson(), COUNTS, {}, stats.poisson.logpmf(COUNTS, MEAN)),
        (
            NegativeBinomial(),
            COUNTS,
            {"alpha": 0.5},
            stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + MEAN)),
        ),
        (NegativeBinomial(), COUNTS, {"alpha": 0.0}, stats.poisson.logpmf(COUNTS, MEAN)),
        (
            ConstantDispersion(),
            COUNTS,
            {"delta": 3.0},
            stats.nbinom.logpmf(COUNTS, MEAN / 3, 1 / 4),
        ),
        (
            Tobit(-1, 2),
            [-1, 0.5, 1, 2],
            {"sigma_e": 2.0},
            [stats.norm.logcdf(1), *stats.norm.logpdf([0.5, 1], ETA[1:3], 2), stats.norm.logsf(0)],
        ),
    ],
)
def test_densities_match_scipy(family, y, ancillary, expected):
    found = jax.jit(lambda y: log_probs(family, y, ETA, ancillary))(np.array(y, float))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("limits", [(0, None), (None, 1), (-1, 2), (None, None)])
def test_tobit_predictions_match_the_truncated_normal(limits):
    family, eta, sigma = Tobit(*limits), np.array([-30.0, -1.0, 0.5, 25.0]), 1.5
    low, high = ((limit - eta) / sigma for limit in family.limits)
    found = jax.jit(
        lambda eta: {k: f(eta, {"sigma_e": sigma}) for k, f in family.predictions().items()}
    )(eta)
    inside, truncated = (
        special.ndtr(high) - special.ndtr(low),
        stats.truncnorm.mean(low, high, eta, sigma),
    )
    at_limits = (limits[0] or 0) * special.ndtr(low) + (limits[1] or 0) * special.ndtr(-high)
    np.testing.assert_allclose(found["uncensored"], inside, atol=1e-14)
    np.testing.assert_allclose(found["truncated"], truncated, rtol=1e-9)
    np.testing.assert_allclose(found["censored"], inside * truncated + at_limits, atol=1e-12)


def test_tobit_limits_are_checked():
    with pytest.raises(jp.OptionError, match="left=None"):
        Tobit(right=0)
    with pytest.raises(jp.OptionError, match="must be a number"):
        Tobit(left="zero")


def test_conditional_logit_matches_enumeration():
    rng = np.random.default_rng(0)
    eta, y = 30 * rng.normal(size=(20, 7)), rng.integers(0, 2, (20, 7))
    mask = np.arange(7) < rng.integers(1, 8, (20, 1))
    expected = 0.0
    for index, outcome in ((e[m], o[m]) for e, o, m in zip(eta, y, mask, strict=True)):
        ways = itertools.combinations(index, outcome.sum())
        expected += index @ outcome - special.logsumexp([sum(way) for way in ways])
    found = jp.Conditional(Logit()).loglik(np.ones(1), jp.Panel(y, eta[..., None], mask))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("cost", [False, True])
def test_frontier_matches_numerical_integration(cost):
    y, time = np.array([0.3, -0.4, 0.9]), np.array([1.0, 2.0, 5.0])
    sigma_u, sigma_v, mu, eta = 0.7, 0.4, -0.3, 0.1
    reach = (1 if cost else -1) * np.exp(-eta * (time - 5))

    def joint(u):
        prior = stats.truncnorm.pdf(u, -mu / sigma_u, np.inf, mu, sigma_u)
        return prior * stats.norm.pdf(y, 0.2 + reach * u, sigma_v).prod()

    model = jp.Frontier("truncated-normal", time_decay=True, cost=cost)
    panel = jp.Panel(y[None], np.ones((1, 3, 1)), time=time)
    found = model.loglik([0.2, sigma_u, sigma_v, mu, eta], panel)
    np.testing.assert_allclose(found, np.log(integrate.quad(joint, 0, 8, epsabs=0)[0]), rtol=1e-9)
