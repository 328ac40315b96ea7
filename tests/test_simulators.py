import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpanel as jp
from jaxpanel.families import Logit, NegativeBinomial, Poisson, Probit, Tobit
from jaxpanel.simulators import frontier, panel

KEY = jax.random.key(0)
COEFFICIENTS = {"x": 0.5, "Intercept": 0.2}


def draw(simulator, **cell):
    return jax.device_get(jax.jit(lambda key: simulator(key, N=20_000, T=2, **cell))(KEY))


def test_the_design_has_its_stated_moments_and_follows_the_cell():
    simulator = panel(Tobit(left=None), COEFFICIENTS, sigma_u=2.0, sigma_e=0.5, correlation=0.6)
    data = draw(pickle.loads(pickle.dumps(simulator)), x=-1.0, missing=0.25)
    errors, x = data.y - data.X @ np.array([-1.0, 0.2]), data.X[..., 0]
    expected = [[4.25, 4, 1.2, 1.2], [4, 4.25, 1.2, 1.2], [1.2, 1.2, 1, 0.36], [1.2, 1.2, 0.36, 1]]
    np.testing.assert_allclose(np.cov(np.c_[errors, x].T), expected, rtol=0.06)
    assert abs(errors.mean()) < 0.05
    assert np.all(data.X[..., 1] == 1)
    assert data.mask.mean() == pytest.approx(0.75, abs=0.01)
    assert simulator.truth(x=-1, T=3) == {"x": -1, "Intercept": 0.2, "sigma_u": 2, "sigma_e": 0.5}
    assert simulator.coefficients() == COEFFICIENTS


def test_a_gamma_effect_is_shared_by_the_periods():
    data = draw(panel(Poisson(), {"Intercept": np.log(2)}, distribution="gamma", alpha=0.5))
    np.testing.assert_allclose(np.cov(data.y.T), [[4, 2], [2, 4]], rtol=0.08)


def test_a_cost_frontier_lies_below_its_decaying_costs():
    options = {"inefficiency": "truncated-normal", "time_decay": True, "cost": True}
    data = draw(frontier({"Intercept": 1.0}, mu=0.5, eta=0.2, sigma_v=0.1, **options))
    shortfall = stats.truncnorm(-0.5, np.inf, loc=0.5).mean() * np.exp([0.2, 0.0])
    np.testing.assert_allclose(data.y.mean(axis=0) - 1, shortfall, rtol=0.02)


@pytest.mark.parametrize(
    ("family", "distribution"), [(NegativeBinomial(), "normal"), (NegativeBinomial(), "beta")]
)
def test_the_truth_is_ordered_as_the_model_orders_params(family, distribution):
    names = jp.RandomEffects(family, distribution=distribution).ancillary_names
    truth = panel(family, COEFFICIENTS, distribution=distribution).truth()
    assert tuple(truth) == (*COEFFICIENTS, *names)


@pytest.mark.parametrize("name", ["correlation", "sigma_u", "sigma_t"])
def test_a_coefficient_may_be_named_as_another_simulators_setting_is(name):
    named, plain = (jp.simulators.averaged(Logit(), {own: -0.5})(KEY) for own in (name, "x"))
    np.testing.assert_array_equal(named.X, plain.X)
    np.testing.assert_array_equal(named.y, plain.y)


class Unsampled(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return -((y - eta) ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panel(Unsampled(), COEFFICIENTS), "give it sample"),
        (lambda: panel(Logit(), [1.0]), "dict by column name"),
        (lambda: panel(Logit(), {"T": 1.0}), "two settings"),
        (lambda: panel(Logit(), {"x": np.nan}), "finite"),
        (lambda: panel(Logit(), COEFFICIENTS, sigma=1), "Did you mean 'sigma_u'"),
        (lambda: panel(Logit(), COEFFICIENTS, sigma_u=-1), "zero or more"),
        (lambda: panel(Tobit(), COEFFICIENTS, sigma_e=0), "positive"),
        (lambda: panel(Logit(), COEFFICIENTS, correlation=2), "between -1 and 1"),
        (lambda: panel(Logit(), COEFFICIENTS, missing=1), "below 1"),
        (lambda: panel(Logit(), COEFFICIENTS, distribution="gamma"), "only for Poisson"),
        (lambda: panel(Poisson(), COEFFICIENTS, distribution="gamma", correlation=0.5), "normal"),
        (lambda: panel(Logit(), COEFFICIENTS)(KEY, n=5), "Did you mean 'N'"),
        (lambda: panel(Logit(), COEFFICIENTS)(KEY, T=2.5), "whole number"),
        (lambda: frontier(COEFFICIENTS, mu=1.0), "no ancillary parameter 'mu'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.OptionError, match=message):
        call()


def assert_recovered(simulator, model):
    study = jp.monte_carlo(simulator, model.estimate, simulator.truth, reps=400, progress=False)
    summary = study.summary()
    assert (summary["failed"] == 0).all()
    # Four Monte Carlo errors: 0.0625 SD each for a median, and 0.011 for coverage.
    assert (summary["median_error"].abs() < 0.25 * summary["sd"]).all(), study
    assert summary["coverage"].between(0.906, 0.994).all(), study


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("family", "distribution", "ancillary"),
    [
        (Logit(), "normal", {"sigma_u": 1.0}),
        (Probit(), "normal", {"sigma_u": 0.7}),
        (Poisson(), "normal", {"sigma_u": 0.5}),
        (NegativeBinomial(), "normal", {"sigma_u": 0.5, "alpha": 0.6}),
        (Tobit(0, 2), "normal", {"sigma_u": 0.7, "sigma_e": 1.2}),
        (Poisson(), "gamma", {"alpha": 0.5}),
        (NegativeBinomial(), "beta", {"r": 5.0, "s": 8.0}),
    ],
)
def test_the_matching_model_recovers_the_truth(family, distribution, ancillary):
    simulator = panel(family, COEFFICIENTS, N=400, distribution=distribution, **ancillary)
    assert_recovered(simulator, jp.RandomEffects(family, distribution=distribution))


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("options", "ancillary"),
    [
        ({}, {}),
        (
            {"inefficiency": "truncated-normal", "time_decay": True, "cost": True},
            {"mu": 1.5, "eta": 0.1},
        ),
    ],
)
def test_the_frontier_model_recovers_the_truth(options, ancillary):
    simulator = frontier(COEFFICIENTS, N=1000, sigma_v=0.4, **options, **ancillary)
    assert_recovered(simulator, jp.Frontier(**options))
