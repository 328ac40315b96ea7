import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.emplike.descriptive import DescStat

import jaxpanel as jp

NAMES = ["Intercept", "exper", "expersq", "educ"]
X = np.random.default_rng(0).exponential(size=40)


def wage_moments(params, data):
    common = [jnp.ones_like(data["lwage"]), data["exper"], data["exper"] ** 2]
    Z = jnp.column_stack([*common, data["motheduc"], data["fatheduc"], data["huseduc"]])
    return Z * (data["lwage"] - jnp.column_stack([*common, data["educ"]]) @ params)[:, None]


def mean_and_variance(params, x):
    gap = x - params["mean"]
    return jnp.column_stack([gap, gap**2 - params["variance"]])


@pytest.fixture(scope="module")
def women():
    columns = ["lwage", "exper", "educ", "motheduc", "fatheduc", "huseduc"]
    return jp.datasets.load("mroz")[columns].dropna().astype(float)


@pytest.fixture(scope="module")
def wages(women):
    return jp.empirical_likelihood(wage_moments, np.zeros(4), women, names=NAMES)


@pytest.fixture(scope="module")
def spread():
    return jp.empirical_likelihood(mean_and_variance, {"variance": 1.0, "mean": 0.0}, X)


def test_mroz_matches_r_gmm(wages):
    params = [-0.178871416818, 0.0440183832195, -0.000895039347488, 0.0795508740116]
    errors = [0.297698901216, 0.0151428923816, 0.000416602818188, 0.0212697922156]
    np.testing.assert_allclose(wages.params, params, rtol=1e-6)
    np.testing.assert_allclose(wages.std_errors, errors, rtol=1e-6)
    assert (wages.converged, wages.nobs, wages.nmoments, wages.notes) == (True, 428, 6, ())
    assert "Over-identification: chi2(2)" in wages.summary()


def test_the_probabilities_make_the_moments_hold(wages, women):
    data = {name: values.to_numpy() for name, values in women.items()}
    p = wages.probabilities
    assert p.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(p @ wage_moments(wages.params.to_numpy(), data), 0, atol=1e-10)
    assert wages.loglik == pytest.approx(np.log(p).sum())
    assert wages.overidentification.statistic == pytest.approx(-2 * np.log(428 * p).sum())


def test_a_start_far_outside_the_hull_does_no_harm(wages, women):
    far = jp.empirical_likelihood(wage_moments, pd.Series(1e4, NAMES), women)
    pd.testing.assert_series_equal(far.params, wages.params, rtol=1e-8)


def test_row_order_and_badly_scaled_columns_change_nothing(wages, women):
    moved = women.sample(frac=1, random_state=0)
    moved = moved.assign(exper=moved.exper + 2000, educ=moved.educ * 1e6)
    fit = jp.empirical_likelihood(wage_moments, np.zeros(4), moved, names=NAMES)
    assert fit.loglik == pytest.approx(wages.loglik, abs=1e-6)
    ours, theirs = (f.tidy(method="ratio").loc[["expersq", "educ"]] for f in (fit, wages))
    np.testing.assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5)
    np.testing.assert_allclose(ours["std_error"] * [1, 1e6], theirs["std_error"], rtol=1e-5)


@pytest.mark.parametrize("method", ["ratio", "adjusted"])
def test_intervals_invert_the_test(wages, method):
    for end in wages.conf_int(0.9, method=method).loc["educ"]:
        assert wages.ratio_test({"educ": end}, method=method).pvalue == pytest.approx(0.1, abs=1e-6)


def test_the_adjusted_test_uses_the_f_distribution(wages):
    test = wages.ratio_test(["exper", "expersq"], method="adjusted")
    assert test.statistic < wages.ratio_test(["exper", "expersq"]).statistic
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic * 426 / (2 * 427), 2, 426))


def test_a_linear_restriction_is_the_least_of_its_special_cases(wages):
    best = optimize.minimize_scalar(
        lambda c: wages.ratio_test({"exper": c, "educ": c}).statistic, (0.04, 0.08), tol=1e-6
    )
    test = wages.ratio_test(["exper = educ", "2 * educ = 2 * exper"])
    assert (test.statistic, test.df) == (pytest.approx(best.fun, abs=1e-8), 1)


def test_exact_identification_gives_the_sample_moments(spread):
    assert spread.params.to_dict() == pytest.approx({"variance": X.var(), "mean": X.mean()})
    assert spread.overidentification is None
    np.testing.assert_allclose(spread.probabilities, 1 / 40)


def test_profile_intervals_match_statsmodels(spread):
    ends, peer = spread.conf_int(method="ratio"), DescStat(X)
    assert spread.ratio_test({"mean": 0.9}).statistic == pytest.approx(
        peer.test_mean(0.9, return_weights=True)[0], abs=1e-8
    )
    np.testing.assert_allclose(ends.loc["mean"], peer.ci_mean(), rtol=1e-6)
    for end in ends.loc["variance"]:
        assert peer.test_var(end, return_weights=True)[1] == pytest.approx(0.05, abs=1e-6)


def test_data_far_from_the_start_are_found():
    fit = jp.empirical_likelihood(mean_and_variance, {"variance": 1.0, "mean": 0.0}, X + 5e4)
    np.testing.assert_allclose(fit.params, [X.var(), X.mean() + 5e4], rtol=1e-8)


def test_a_restriction_outside_the_hull_is_infinite_and_explained(spread):
    test = spread.ratio_test({"mean": 100.0})
    assert (test.statistic, test.pvalue) == (np.inf, 0)
    assert "convex hull" in test.notes[0]


def test_a_cutoff_that_the_adjusted_statistic_never_reaches_gives_no_end(spread):
    ends = spread.conf_int(1 - 1e-9, method="adjusted").loc["mean"]
    assert ends.tolist() == [-np.inf, np.inf]


def two_means(params, data):
    return data["x"] - data["slope"] * params[0]


def fit_two(first, second, slope=1.0):
    data = {"x": np.column_stack([first, second]), "slope": np.asarray(slope)}
    return jp.empirical_likelihood(two_means, 1.0, data)


def test_contradictory_moments_are_never_a_finite_statistic():
    with pytest.warns(jp.JaxpanelWarning, match="outside the convex hull"):
        fit = fit_two(X, X[::-1] + 50)
    assert not fit.converged
    assert (fit.overidentification.statistic, fit.loglik) == (np.inf, -np.inf)
    assert fit.tidy(method="ratio").drop(columns="estimate").isna().all(axis=None)


def test_a_redundant_moment_is_left_out():
    with pytest.warns(jp.JaxpanelWarning, match="Left out 1 moment"):
        fit = fit_two(X, X)
    assert fit.overidentification is None
    assert fit.std_errors.item() == pytest.approx(X.std() / np.sqrt(40))


def test_a_parameter_that_does_not_enter_is_flagged():
    with pytest.warns(jp.JaxpanelWarning, match="do not identify"):
        assert not fit_two(X - 1, X[::-1] - 1, slope=0.0).converged


def test_the_iteration_limit_is_flagged(women):
    with pytest.warns(jp.JaxpanelWarning, match="iteration limit"):
        fit = jp.empirical_likelihood(wage_moments, np.zeros(4), women, max_iterations=1)
    assert not fit.converged


def test_a_changed_global_is_noticed_and_a_local_function_need_not_pickle():
    shift = 0.0

    def moments(params, x):
        return x + shift - params[0]

    first = jp.empirical_likelihood(moments, 0.0, list(X))
    shift = 1.0
    second = jp.empirical_likelihood(moments, 0.0, pd.Series(X))
    assert second.params.item() == pytest.approx(first.params.item() + 1)
    loaded = pickle.loads(pickle.dumps(second))
    assert str(loaded) == str(second)
    with pytest.raises(jp.JaxpanelError, match="pickling"):
        loaded.ratio_test("theta0")


def test_a_pickled_result_still_tests_and_ignores_later_changes_to_the_data():
    x = X.copy()
    fit = jp.empirical_likelihood(mean_and_variance, {"variance": 1.0, "mean": 0.0}, x)
    before = fit.ratio_test({"mean": 1.0})
    x[:] = 0
    assert pickle.loads(pickle.dumps(fit)).ratio_test({"mean": 1.0}) == before


@pytest.mark.parametrize(
    ("moments", "start", "data", "message"),
    [
        ("x - mean", 0.0, X, "must be a function"),
        (lambda p, x: x - p[0], [0.0, np.nan], X, "one finite number"),
        (lambda p, x: x - p[0], [0.0, 1.0], X, "1 moment cannot identify 2"),
        (lambda p, x: (x - p[0]).mean(), 0.0, X, "Do not average"),
        (lambda p, x: [x - p[0], x], 0.0, X, "column_stack"),
        (lambda p, x: jnp.stack([x - p[0], x]), 0.0, X, "2 rows and 40 columns"),
        (lambda p, x: np.exp(x - p[0]), 0.0, X, "jax.numpy"),
        (lambda p, x: x - p[0], 0.0, np.where(np.arange(40) == 7, np.nan, X), "positions 7"),
        (lambda p, x: x - p[0], 0.0, pd.Series(["a", "b"]), "not numeric"),
    ],
)
def test_bad_input_is_refused(moments, start, data, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.empirical_likelihood(moments, start, data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.ratio_test({"edcu": 0}), "Did you mean 'educ'"),
        (lambda fit: fit.ratio_test({"educ": "high"}), "must be numbers"),
        (lambda fit: fit.ratio_test(["educ = 0", "educ = 1"]), "contradict"),
        (lambda fit: fit.ratio_test(lambda p: p["educ"]), "wald_test"),
        (lambda fit: fit.ratio_test("educ", method="wald"), "method="),
        (lambda fit: fit.conf_int(95, method="ratio"), "level"),
        (lambda fit: fit.predict(), "no outcome"),
        (lambda fit: fit.margins(), "delta_method"),
    ],
)
def test_bad_requests_are_refused(wages, call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(wages)


def test_moments_may_not_read_what_is_not_there():
    data = pd.DataFrame({"y": np.arange(9.0), "label": list("abcdefghi")})

    def two(params, data):
        return jnp.column_stack([data["y"] - params[0], data["y"] ** 2 - params[1]])

    with pytest.raises(jp.DataError, match="start, which has 1 value"):
        jp.empirical_likelihood(two, [0.0], data)
    with pytest.raises(jp.DataError, match=r"'label'.*numeric columns"):
        jp.empirical_likelihood(lambda params, data: data["label"] - params, [0.0], data)


def test_moments_may_use_what_only_jax_arrays_have():
    fit = jp.empirical_likelihood(lambda mean, y: y - mean.at[0].add(1), [0.0], np.arange(9.0))
    assert fit.params.iloc[0] == pytest.approx(3)
