import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.emplike.descriptive import DescStat

import jaxpanel as jp
from jaxpanel.estimators.empirical_likelihood.dual import pseudo_log
from jaxpanel.numerics.derivatives import derivatives

X = np.random.default_rng(0).exponential(size=40)
MEAN = jp.EmpiricalLikelihood(lambda mean, x: x - mean)


def exponential_moments(params, x):
    return jnp.column_stack([x - params[0], x**2 - 2 * params[0] ** 2])


EXPONENTIAL = jp.EmpiricalLikelihood(exponential_moments)


@pytest.mark.parametrize("mean", [0.6, 0.9, 1.3, 2.0])
def test_the_test_of_a_mean_matches_statsmodels(mean):
    statistic, _, weights = DescStat(X).test_mean(mean, return_weights=True)
    assert MEAN.statistic(mean, X) == pytest.approx(statistic, abs=1e-8)
    np.testing.assert_allclose(MEAN.probabilities(mean, X), weights, atol=1e-8)


def test_a_binary_mean_gives_the_binomial_ratio():
    x = np.repeat([0.0, 1.0], [30, 10])
    expected = 2 * (10 * np.log(0.25 / 0.4) + 30 * np.log(0.75 / 0.6))
    assert MEAN.statistic(0.4, x) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("mean", [X.max(), X.min(), X.max() + 1e-9, -1.0, 1e12])
def test_on_and_outside_the_hull_the_statistic_is_infinite(mean):
    assert MEAN.statistic(mean, X) == np.inf
    assert np.isnan(MEAN.probabilities(mean, X)).all()
    assert np.isfinite(MEAN.statistic(mean, X, adjusted=True))


def test_just_inside_the_hull_the_statistic_is_finite():
    assert 1000 < MEAN.statistic(X.max() - 1e-9, X) < np.inf


def test_the_adjusted_statistic_is_the_plain_one_with_an_extra_point():
    extra = 1.5 - np.log(len(X)) / 2 * (X.mean() - 1.5)
    expected = DescStat(np.append(X, extra)).test_mean(1.5, return_weights=True)[0]
    assert MEAN.statistic(1.5, X, adjusted=True) == pytest.approx(expected, abs=1e-8)


def test_missing_data_give_no_statistic():
    assert np.isnan(MEAN.statistic(1.0, np.where(X > 2, np.nan, X)))


def test_the_pseudo_logarithm_joins_with_two_derivatives():
    around = 1 / 40 - 1 + np.array([-1e-10, 1e-10])
    for below, above in derivatives(lambda tilt: pseudo_log(tilt, 40.0), around, 2):
        assert below == pytest.approx(float(above), rel=1e-7)


def test_the_statistic_has_implicit_second_derivatives():
    # At the sample mean the statistic is n (mean − x̄)² / variance to second order.
    curvature = jax.hessian(MEAN.statistic)(X.mean(), X)
    assert curvature == pytest.approx(2 * len(X) / X.var(), rel=1e-9)


def test_batched_fits_equal_the_labelled_one_and_fail_one_by_one():
    samples = np.stack([X, X[::-1] * 3, np.full(40, np.nan), 1 + X / 100])
    batch = jax.vmap(lambda x: EXPONENTIAL.estimate(5.0, x))(samples)
    single = jp.empirical_likelihood(exponential_moments, 5.0, X)
    np.testing.assert_allclose(
        batch.params[:2, 0], single.params.item() * np.array([1, 3]), rtol=1e-9
    )
    np.testing.assert_allclose(batch.cov[0], single.cov, rtol=1e-6)
    assert batch.status.tolist() == [0, 0, jp.Status.NOT_FINITE, jp.Status.OUTSIDE_HULL]
    assert batch.extras["overidentification"][3] == np.inf
    assert np.isnan(batch.cov[2:]).all()


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_estimate_is_differentiable_in_the_data():
    def outputs(x):
        fit = EXPONENTIAL.estimate(5.0, x)
        return fit.params[0] + fit.loglik + fit.std_errors[0]

    direction = np.random.default_rng(1).normal(size=len(X))
    numeric = (outputs(X + 1e-4 * direction) - outputs(X - 1e-4 * direction)) / 2e-4
    assert jax.jit(jax.grad(outputs))(X) @ direction == pytest.approx(float(numeric), rel=1e-4)


def test_it_lowers_for_cuda():
    estimate = jax.jit(lambda x: EXPONENTIAL.estimate(5.0, x).params)
    assert jax.export.export(estimate, platforms=["cuda"])(X).platforms == ("cuda",)
