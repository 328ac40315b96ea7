import pickle

import numpy as np
import pandas as pd
import pytest
from panels import StudentT, compilations, make_frame

import jaxpanel as jp

FRAME = make_frame()
RANDOM = {"entity": "id", "effects": "random"}
EM = {"method": "mcem", "progress": False}


def logit(data=FRAME, **options):
    return jp.logit("y ~ x + d", data, **RANDOM | EM | options)


def assert_near(em, exact):
    """Within the Monte Carlo error that the method promises."""
    assert em.converged and exact.converged
    gap = ((em.params - exact.params).abs() / exact.std_errors).max()
    assert 0 < gap < 0.15 and em.monte_carlo_error() == pytest.approx(gap, abs=1e-4)
    assert exact.loglik - 0.02 < em.loglik < exact.loglik
    np.testing.assert_allclose(em.std_errors, exact.std_errors, rtol=0.05)


@pytest.fixture(scope="module")
def fit():
    return logit()


@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
def test_logit_reaches_the_exact_fit(sampler):
    assert_near(logit(sampler=sampler), logit(method="quadrature"))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["metropolis", "nuts"])
@pytest.mark.parametrize(
    ("family", "outcome"),
    [
        (jp.families.Probit(), "y"),
        (jp.families.Poisson(), "count"),
        (jp.families.Tobit(), "censored"),
    ],
)
def test_other_families_reach_the_exact_fit(family, outcome, sampler):
    for seed in range(3):
        given = family, f"{outcome} ~ x + d", make_frame(seed=seed)
        em = jp.fit(*given, **RANDOM, **EM, sampler=sampler, seed=seed)
        assert_near(em, jp.fit(*given, **RANDOM))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "outcome"), [(jp.families.NegativeBinomial(), "count"), (StudentT(), "output")]
)
def test_any_family_with_ancillary_parameters(family, outcome):
    given = family, f"{outcome} ~ x + d", FRAME
    assert_near(jp.fit(*given, **RANDOM, **EM), jp.fit(*given, **RANDOM))


@pytest.mark.slow
def test_large_groups_need_nuts():
    data = make_frame(24, 200, sigma=2.0)
    with pytest.warns(jp.JaxpanelWarning, match="accepted only.*sampler='nuts'"):
        logit(data)
    fit = logit(data, sampler="nuts")
    assert_near(fit, logit(data, method="quadrature"))
    assert len(fit.trace()) <= 81 and fit.acceptance().min() > 0.8


@pytest.mark.slow
def test_groups_of_very_different_sizes():
    long = make_frame(2, 400, seed=1).assign(id=lambda d: -1 - d["id"])
    data = pd.concat([make_frame(200), long], ignore_index=True)
    fit = logit(data)
    assert_near(fit, logit(data, method="quadrature"))
    assert set(fit.acceptance().nsmallest(20).index) >= {-1, -2}


@pytest.mark.slow
def test_the_plain_step_is_slower_to_the_same_place(fit):
    plain, exact = logit(m_step="plain"), logit(method="quadrature")
    assert_near(plain, exact)
    early = [abs(f.trace()["sigma_u"][10] - exact.params["sigma_u"]) for f in (fit, plain)]
    assert 3 * early[0] < early[1]


def test_varying_coefficients():
    options = {"entity": "id", "index": "z", "varying": "x", "knots": 0}
    em = jp.varying_coefficient("y ~ d", FRAME, **options, **EM)
    exact = jp.varying_coefficient("y ~ d", FRAME, **options)
    assert_near(em, exact)
    assert em.shape_test("x").statistic == pytest.approx(exact.shape_test("x").statistic, abs=1e-6)


def test_weights_and_offsets():
    data = FRAME.assign(w=1 + 4 * (FRAME.groupby("id")["y"].transform("sum") < 2))
    options = {"weights": "w", "offset": "z"}
    assert_near(logit(data, **options), logit(data, method="quadrature", **options))


@pytest.mark.slow
def test_the_seed_decides_the_result_and_nothing_compiles_again(fit):
    with compilations() as seen:
        again, other = logit(), logit(seed=1)
        jp.logit("y ~ x + d + z", FRAME[:-10], **RANDOM, **EM)
    assert again.params.equals(fit.params) and not other.params.equals(fit.params)
    assert seen == []


def test_the_estimate_is_the_mean_of_the_last_batch(fit):
    trace = fit.trace()
    iterations = trace.index[-1]
    assert iterations in (40, 80, 160, 320, 640)
    np.testing.assert_allclose(trace.loc[iterations // 2 + 1 :].mean(), fit.params)


def test_acceptance_is_lowest_where_the_rows_say_most(fit):
    rates, effects = fit.acceptance(), fit.unit_effects()["estimate"]
    assert rates.index.equals(effects.index) and rates.between(0.1, 1).all()
    assert rates.corr(effects.abs()) < -0.9
    assert f"Acceptance: mean {rates.mean():.2f}" in pickle.loads(pickle.dumps(fit)).summary()


def test_progress_goes_to_a_log_only_if_asked_for(capsys):
    logit(progress=None)
    assert capsys.readouterr().err == ""
    logit(progress=True)
    assert "Monte Carlo EM" in capsys.readouterr().err


def test_the_iteration_limit():
    with pytest.warns(jp.JaxpanelWarning, match="iteration limit"):
        fit = logit(max_iterations=3)
    assert not fit.converged and len(fit.trace()) == 4


def test_no_group_variance():
    data = FRAME.assign(y=FRAME.index % 2)
    with pytest.warns(jp.JaxpanelWarning, match="sigma_u = 0"):
        fit = logit(data)
    assert fit.converged and fit.params["sigma_u"] == 0 and np.isnan(fit.std_errors["sigma_u"])
    np.testing.assert_allclose(fit.params[:-1], jp.logit("y ~ x + d", data).params, atol=1e-3)


def test_separation():
    with pytest.warns(jp.JaxpanelWarning, match="running off to infinity"):
        assert not logit(FRAME.assign(y=FRAME["x"] > FRAME["d"])).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 5}, "at least 10"),
        ({"m_step": "px"}, "'expanded', 'plain'"),
        ({"progress": "yes"}, "True or False"),
        ({"method": "quadrature", "draws": 100}, "needs method='mcem'"),
        ({"method": "quadrature", "m_step": "plain"}, "needs method='mcem'"),
        ({"method": "quadrature", "effects": "pooled", "progress": True}, "needs effects="),
        ({"effects": "pooled"}, "needs effects='random'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.OptionError, match=message):
        logit(**options)


def test_a_quadrature_fit_has_no_trace():
    with pytest.raises(jp.OptionError, match="method='mcem'"):
        logit(method="quadrature").trace()
