import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from panels import lowers_for_cuda

import jaxpanel as jp
from jaxpanel.estimators.random.em.samplers import PriorMetropolis
from jaxpanel.studies import sun_2015

LOGIT = jp.families.Logit()
MODEL = jp.MonteCarloEM(LOGIT)
SIMULATE = jp.simulators.panel(LOGIT, {"Intercept": 0.0, "x": 1.0})
KEY = jax.random.key(1)


@pytest.fixture(scope="module")
def panel():
    return SIMULATE(jax.random.key(0))


@pytest.mark.slow
def test_reaches_the_exact_fit(panel):
    estimate, exact = MODEL.estimate(panel, key=KEY), jp.RandomEffects(LOGIT).estimate(panel)
    gap = np.max(np.abs(estimate.params - exact.params) / exact.std_errors)
    assert estimate.converged and 0 < gap < 0.15
    np.testing.assert_allclose(estimate.extras["monte_carlo_error"], gap, rtol=0.1)
    assert exact.loglik - 0.02 < estimate.loglik < exact.loglik
    np.testing.assert_allclose(estimate.std_errors, exact.std_errors, rtol=0.03)
    assert 0 < estimate.extras["least_acceptance"] < estimate.extras["acceptance"] < 1


@pytest.mark.slow
def test_the_key_decides_the_result(panel):
    first, again, other = (MODEL.estimate(panel, key=jax.random.key(k)).params for k in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_failure_is_a_status(panel):
    def status(max_iterations=640, **changes):
        changed = dataclasses.replace(panel, **changes)
        return MODEL.estimate(changed, key=KEY, max_iterations=max_iterations).status

    assert status(max_iterations=5) == jp.Status.ITERATION_LIMIT
    assert status(X=panel.X.at[0, 0, 1].set(np.nan)) == jp.Status.NOT_FINITE
    assert status(y=(panel.X[..., 1] > 0).astype(float)) == jp.Status.DIVERGING


def test_no_variance_between_units(panel):
    alternating = dataclasses.replace(panel, y=jnp.zeros_like(panel.y).at[:, ::2].set(1.0))
    estimate = MODEL.estimate(alternating, key=KEY)
    assert estimate.converged and estimate.params[-1] == 0


def test_a_collinear_column_is_not_identified(panel):
    estimate = MODEL.estimate(dataclasses.replace(panel, X=panel.X.at[..., 1].set(2.0)), key=KEY)
    assert estimate.converged and estimate.identified.tolist() == [True, False, True]


@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
def test_lowers_for_cuda(panel, sampler):
    model = jp.MonteCarloEM(LOGIT, sampler=sampler)
    assert lowers_for_cuda(lambda: model.estimate(panel, key=KEY))


def test_the_kernel_samples_a_known_posterior_under_numpyro():
    # One observation y with variance 1/3 gives the posterior N(3y/4, 1/4).
    y = np.array([-1.0, 0.0, 2.0])
    kernel = PriorMetropolis(lambda v: -1.5 * (y - v[0]) ** 2)
    mcmc = MCMC(kernel, num_warmup=10, num_samples=40_000, progress_bar=False)
    mcmc.run(KEY, init_params=jnp.zeros((1, 3)))
    draws = np.asarray(mcmc.get_samples())[:, 0]
    np.testing.assert_allclose(draws.mean(axis=0), 0.75 * y, atol=0.03)
    np.testing.assert_allclose(draws.std(axis=0), 0.5, atol=0.03)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jp.MonteCarloEM(LOGIT, sampler="gibbs"),
        lambda: jp.MonteCarloEM(LOGIT, draws=1),
        lambda: jp.MonteCarloEM(jp.families.Logit),
        lambda: MODEL.estimate(None, key=0),
    ],
)
def test_refusals(call):
    with pytest.raises(jp.OptionError):
        call()


@pytest.mark.slow
def test_derivatives_are_those_of_the_maximum(panel):
    def slope(scale):
        return MODEL.estimate(dataclasses.replace(panel, X=scale * panel.X), key=KEY).params[1]

    value, derivative = jax.value_and_grad(slope)(1.0)
    np.testing.assert_allclose(derivative, -value, rtol=0.01)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("link", sun_2015.FAMILIES)
def test_in_a_study_of_the_published_design(link):
    def simulate(key):
        panel, u = sun_2015.draw(key, link, 50)
        curves = [panel.X[..., 2:] * u[..., None] ** power for power in (1, 2)]
        return jp.Panel(panel.y, jnp.concatenate([panel.X, *curves], axis=-1))

    family = sun_2015.FAMILIES[link]

    def gaps(panel, key):
        em = jp.MonteCarloEM(family).estimate(panel, key=key)
        exact = jp.RandomEffects(family).estimate(panel)
        gap = jnp.abs(em.params - exact.params)
        # A sigma_u of zero has no standard error, and is judged by its own gap.
        found = [jnp.nanmax(gap / exact.std_errors), gap[-1], exact.loglik - em.loglik]
        return jp.Estimate(jnp.array(found), converged=em.converged)

    truth = dict.fromkeys(["errors", "sigma_u", "loglik"], 0.0)
    fits = jp.monte_carlo(simulate, {"gaps": gaps}, truth, reps=40, progress=False).tidy()
    found = fits.reset_index().pivot(index="rep", columns="parameter", values="estimate")
    assert (fits["status"] == "converged").mean() >= 0.95
    assert found["errors"].max() < 0.15 and found["loglik"].max() < 0.02
    # Near zero the likelihood can be so flat that 0.1 in sigma_u is a small part of its error.
    assert (found["sigma_u"] < 0.10).mean() >= 0.95
