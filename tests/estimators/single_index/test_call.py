import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate
from single_index_data import INDEX, THETA, fit_frame, panel_frame, with_gaps

import jaxpanel as jp
from jaxpanel.estimators.single_index import pilot

TRUTH = np.r_[0.8, THETA]


@pytest.fixture(scope="module")
def frame():
    return panel_frame()


@pytest.fixture(scope="module")
def fit(frame):
    return fit_frame(frame)


def assert_same(ours, theirs):
    # The searches stop within 1e-5 standard errors of their solutions.
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-5)


def test_it_recovers_the_coefficients_the_link_and_the_effects(fit, frame):
    assert fit.params.index.tolist() == ["x", *INDEX]
    assert (fit.converged, fit.nobs, fit.ngroups, fit.nmoments, fit.notes) == (
        True,
        500,
        100,
        6,
        (),
    )
    assert np.all(np.abs(fit.params - TRUTH) < 3 * fit.std_errors)
    assert np.linalg.norm(fit.params[INDEX]) == pytest.approx(1)
    at = np.linspace(-1.5, 1.5, 7)
    np.testing.assert_allclose(fit.link(at)["estimate"], np.cos(at), atol=0.15)
    effects = fit.unit_effects()["estimate"]
    assert effects.sum() == pytest.approx(0, abs=1e-10)
    assert np.corrcoef(effects, frame.effect[::5])[0, 1] > 0.9


def test_one_basis_matrix_is_within_least_squares(frame):
    fit = fit_frame(frame, working="independent", time=None, knots=2)
    assert_same(fit, fit_frame(frame, working="exchangeable", knots=2))
    assert_same(fit, fit_frame(frame, working="independent", algorithm="gee", knots=2))
    assert fit.overidentification is None
    index = fit.predict(kind="index")
    grid = np.r_[[index.min()] * 4, fit.knots, [index.max()] * 4]
    splines = interpolate.BSpline.design_matrix(index, grid, 3).toarray()[:, 1:]
    X = np.column_stack([frame.x, splines, np.eye(100)[frame.id]])
    coefficients = np.linalg.lstsq(X, frame.y)[0]
    assert fit.params["x"] == pytest.approx(coefficients[0], rel=1e-7)
    np.testing.assert_allclose(fit.predict(), X @ coefficients, atol=1e-6)


def test_bic_adds_knots_for_a_wavy_link():
    fit = fit_frame(panel_frame(link=lambda u: np.sin(3 * u)))
    assert len(fit.knots) >= 3
    np.testing.assert_allclose(fit.params, TRUTH, atol=0.04)


def test_the_sign_rule_reflects_the_link(fit, frame):
    flipped = fit_frame(frame.assign(z1=-frame.z1))
    np.testing.assert_allclose(flipped.params, fit.params * [1, 1, -1, -1], rtol=1e-6)
    np.testing.assert_allclose(flipped.link([-1, 0.5]), fit.link([1, -0.5]), rtol=1e-5)
    ends = flipped.conf_int().loc["z2"]
    np.testing.assert_allclose(-ends[::-1], fit.conf_int().loc["z2"], rtol=1e-5)


def test_row_order_labels_and_dates_change_nothing(fit, frame):
    other = frame.assign(
        id="u" + (99 - frame.id).astype(str), t=pd.to_datetime((2000 + frame.t).astype(str))
    )
    other = other.sample(frac=1, random_state=0).set_index("id")
    before = other.copy()
    refit = fit_frame(other)
    assert_same(refit, fit)
    assert refit.predict().index.equals(other.index)
    np.testing.assert_allclose(np.sort(refit.predict()), np.sort(fit.predict()), atol=1e-6)
    pd.testing.assert_frame_equal(other, before)


def test_scales_and_origins_change_only_the_units(fit, frame):
    scale = np.array([1e6, 1.0, 1e-3])
    moved = frame.assign(x=frame.x * 1e6, y=frame.y + 10 * frame.id)
    moved[INDEX] = frame[INDEX] * scale + [0, 2000, 0]
    refit, theta = fit_frame(moved), fit.params[INDEX] / scale
    np.testing.assert_allclose(refit.params[INDEX], theta / np.linalg.norm(theta), rtol=1e-6)
    np.testing.assert_allclose(refit.predict() - 10 * frame.id, fit.predict(), atol=1e-6)
    np.testing.assert_allclose(refit.tidy()["statistic"], fit.tidy()["statistic"], rtol=1e-3)
    np.testing.assert_allclose(refit.conf_int().loc["x"] * 1e6, fit.conf_int().loc["x"], rtol=1e-6)
    for end in refit.conf_int().loc["z3"]:
        assert refit.ratio_test({"z3": end}).pvalue == pytest.approx(0.05, abs=1e-4)


def test_missing_values_and_single_rows_are_dropped(frame):
    kept = with_gaps(frame).query("id != 0")
    holed = frame.assign(z2=frame.z2.where(frame.index.isin(kept.index) | (frame.index == 0)))
    fit = fit_frame(holed)
    assert_same(fit, fit_frame(kept))
    assert (fit.nobs, fit.ngroups) == (len(kept), 99)
    assert "1 unit with only one row" in " ".join(fit.notes)
    assert fit.predict().dropna().index.equals(kept.index)
    assert fit.unit_effects()["estimate"].sum() == pytest.approx(0, abs=1e-10)


def test_one_long_unit_does_not_pad_the_others(frame):
    merged = frame.assign(id=frame.id.clip(upper=96), t=np.arange(500))
    assert fit_frame(merged)._solution.criterion.sample.y.shape == (512,)


@pytest.mark.parametrize("method", ["adjusted", "ratio"])
def test_intervals_invert_the_tests(fit, method):
    for name, ends in fit.conf_int(method=method).iterrows():
        for end in ends:
            assert fit.ratio_test({name: end}, method=method).pvalue == pytest.approx(
                0.05, abs=1e-5
            )


def test_the_default_intervals_are_adjusted_and_wald_is_on_request(fit, frame):
    pd.testing.assert_frame_equal(fit.conf_int(), fit.conf_int(method="adjusted"))
    pd.testing.assert_series_equal(fit.pvalues, fit.tidy()["p_value"])
    wald = fit_frame(frame, intervals="wald").conf_int()
    np.testing.assert_allclose(wald["conf_high"], fit.params + 1.959964 * fit.std_errors)
    pd.testing.assert_frame_equal(wald, fit.conf_int(method="wald"))


def test_the_worst_direction_is_rejected_although_it_is_stationary(frame):
    monotone = panel_frame(theta=np.array([1.0, 0, 0]), link=np.tanh)
    fit = fit_frame(monotone, working="independent")
    assert fit.pvalues["z1"] < 1e-4 < fit.pvalues["z2"]
    assert "Unbounded within its range: 'z1'" in fit.summary()


def test_the_whole_index_is_tested_as_a_direction(fit):
    tests = [fit.ratio_test(dict(zip(INDEX, c * THETA, strict=True))) for c in (1, -3)]
    assert tests[0].df == 2
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-6)


def test_predictions_add_up(fit, frame):
    index = frame[INDEX] @ fit.params[INDEX]
    mean = fit.params["x"] * frame.x + fit.link(index)["estimate"].to_numpy()
    np.testing.assert_allclose(fit.predict(frame.drop(columns=["y", "id"]), effect="zero"), mean)
    np.testing.assert_allclose((frame.y - fit.predict()).groupby(frame.id).mean(), 0, atol=1e-10)
    np.testing.assert_allclose(fit.predict(frame.iloc[[7]]), fit.predict().iloc[[7]])
    assert fit.link(index, centered=True)["estimate"].mean() == pytest.approx(0, abs=1e-10)
    with pytest.warns(jp.JaxpanelWarning, match="extrapolated"):
        fit.predict(frame.assign(z3=9.0))


def test_margins_are_differences_of_predictions():
    frame = panel_frame(link=np.tanh)
    frame = frame.assign(z1=1.0 * (frame.z1 > 0), z2=np.exp(frame.z2))
    fit = fit_frame(frame, index=["z1", "np.log(z2)", "z3"])
    margins = fit.margins()
    assert margins.index.tolist() == ["x", *INDEX]
    np.testing.assert_allclose(margins.loc["x"][:2], [fit.params["x"], fit.std_errors["x"]])

    def change(name, low, high):
        return (
            fit.predict(frame.assign(**{name: high})) - fit.predict(frame.assign(**{name: low}))
        ).mean()

    with warnings.catch_warnings(action="ignore"):
        assert margins.loc["z1", "estimate"] == pytest.approx(change("z1", 0, 1))
    slope = change("z2", frame.z2 - 1e-6, frame.z2 + 1e-6) / 2e-6
    assert margins.loc["z2", "estimate"] == pytest.approx(slope, rel=1e-5)


def test_the_errors_of_the_link_and_the_margins_match_their_spread():
    at, rows = np.array([-1.0, 0.0, 1.0]), []
    for seed in range(60):
        frame = panel_frame(seed, link=lambda u: u + np.cos(u))
        shifted = frame.assign(z1=frame.z1 + 2)
        fit, mean = fit_frame(shifted, working="independent"), 2 * THETA[0]
        index = frame[INDEX] @ THETA
        link = fit.link(at + mean, centered=True)[["estimate", "std_error"]].to_numpy().copy()
        link[:, 0] -= at + np.cos(at) - (index + np.cos(index)).mean()
        margin = fit.margins("z3")[["estimate", "std_error"]].to_numpy().copy()
        margin[:, 0] -= THETA[2] * (1 - np.sin(index)).mean()
        rows.append(np.divide(*np.vstack([link, margin]).T))
    # The root mean square of 60 standard normals has a standard deviation of 0.09.
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(rows), axis=0)), 1, atol=0.3)


def test_scad_gives_exact_zeros_and_keeps_the_moments():
    frame = panel_frame(theta=np.array([0, -0.6, 0.8]))
    fit = fit_frame(frame.assign(y=frame.y - 0.8 * frame.x), penalty="scad")
    assert fit.params[["x", "z1"]].tolist() == [0, 0]
    np.testing.assert_allclose(fit.params[["z2", "z3"]], [0.6, -0.8], atol=0.05)
    assert fit.overidentification.df == 5
    assert fit.conf_int().isna().all(axis=1).tolist() == [True, True, False, False]
    assert "SCAD set x, z1 to zero" in fit.summary()
    with pytest.raises(jp.OptionError, match="without penalty"):
        fit.ratio_test("z1")


def test_gee_estimates_the_autocorrelation(frame):
    fit = fit_frame(with_gaps(frame), algorithm="gee")
    assert fit._solution.criterion.sample.correlation == pytest.approx(0.8, abs=0.1)
    assert np.all(np.abs(fit.params - TRUTH) < 3 * fit.std_errors)
    assert np.all(fit.std_errors < fit_frame(with_gaps(frame), working="independent").std_errors)


@pytest.mark.slow
def test_the_alternating_algorithm_is_close_when_x_is_unrelated_to_the_index(fit, frame):
    other = fit_frame(frame, algorithm="alternating")
    assert other.converged
    assert np.all(np.abs(other.params - fit.params) < 0.5 * fit.std_errors)
    assert "treat the link as known" in other.notes[0]
    sparse = fit_frame(
        panel_frame(theta=np.array([0.6, 0, 0.8])), algorithm="alternating", penalty="scad"
    )
    assert (sparse.params == 0).tolist() == [False, False, True, False]


def test_moments_that_others_imply_are_dropped(frame):
    trend = fit_frame(frame, "y ~ t")
    assert trend.nmoments == 6
    dummy = fit_frame(frame.assign(x=1.0 * (frame.t == 2)), working="mixed")
    assert dummy.nmoments == 8
    assert "long-difference moments of x" in dummy.notes[0]


def test_two_periods_leave_one_basis_matrix():
    frame = panel_frame(units=110, periods=2)
    fit = fit_frame(frame)
    assert (fit.nmoments, fit.overidentification) == (3, None)
    assert np.all(np.abs(fit.params - TRUTH) < 3 * fit.std_errors)


def test_one_index_column_and_no_regressor(frame):
    alone = frame.assign(u=frame[INDEX] @ THETA, y=frame.y - 0.8 * frame.x)
    fit = fit_frame(alone, "y ~ 1", index="u", working="independent")
    assert fit.params.to_dict() == {"u": 1.0}
    assert fit.link(0)["estimate"].item() == pytest.approx(1, abs=0.1)
    assert "Index" in fit.summary()


def test_a_column_may_be_in_both_parts(frame):
    with warnings.catch_warnings(action="ignore"):
        fit = fit_frame(frame.assign(y=frame.y - 0.8 * frame.x + frame.z1), "y ~ z1")
    assert fit.params.index.tolist() == ["z1", "/z1", "z2", "z3"]
    np.testing.assert_allclose(fit.params, [1, *THETA], atol=0.1)


def test_absorbed_and_collinear_regressors_are_dropped_by_name(fit, frame):
    with pytest.warns(jp.JaxpanelWarning) as caught:
        other = fit_frame(frame.assign(twice=2 * frame.x + frame.id), "y ~ effect + x + twice")
    assert [str(w.message).split(":")[0] for w in caught] == ["Dropped effect", "Dropped twice"]
    assert_same(other, fit)
    np.testing.assert_allclose(other.predict(), fit.predict(), atol=1e-6)


def test_outside_the_hull_the_fit_falls_back_on_one_basis_matrix(frame):
    # Differences and deviations from the mean then disagree about the slope in every unit.
    x = np.array([-2.0, 0.0, -1.0, 2.0, 1.0])[frame.t]
    wrong = frame.assign(x=x, y=frame.y - 0.8 * frame.x + 5 * frame.t)
    with pytest.warns(jp.JaxpanelWarning, match="fell back"):
        fit = fit_frame(wrong.assign(y=wrong.y + 20 * np.cos(wrong[INDEX] @ THETA)))
    assert (fit.converged, fit.nmoments) == (True, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: panel_frame(link=np.zeros_like), "may be flat"),
        (
            lambda: panel_frame(theta=np.array([0.6, 0.8, 0])).eval("z3 = z3 / 1000"),
            "'z3' has a small",
        ),
        (lambda: panel_frame().round(dict.fromkeys(INDEX, 0)), "No index column is continuous"),
    ],
)
def test_doubtful_identification_is_flagged(make, message):
    with pytest.warns(jp.JaxpanelWarning, match=message):
        fit_frame(make())


def test_few_units_for_the_moments_are_flagged_and_too_few_refused(frame):
    with pytest.warns(jp.JaxpanelWarning, match="100 units are few for 12 moments"):
        fit_frame(frame, "y ~ x + I(x**2)", working="mixed")
    with pytest.raises(jp.DataError, match="more units than moments"):
        fit_frame(frame[frame.id < 3])


@pytest.mark.slow
def test_awkward_samples_give_a_result_that_is_finite_or_flagged(frame):
    rng = np.random.default_rng(3)
    samples = [
        frame.assign(z3=np.exp(4 * frame.z3)),
        frame.assign(z1=frame.z1.where(frame.index != 9, 1e6)),
        frame.assign(x=1.0 * (frame.index == 9)),
        frame.assign(y=frame.x + frame[INDEX] @ THETA),
        frame.assign(y=frame.x),
        frame.assign(y=rng.standard_cauchy(500)),
        frame.assign(y=1.0 * (frame.index == 9)),
        frame.assign(x=frame.z1**2, y=frame.z1**3 + rng.normal(0, 0.1, 500)),
    ]
    for sample in samples:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.JaxpanelWarning)
            fit = fit_frame(sample, intervals="wald")
            finite = np.isfinite(fit.tidy()[["estimate", "std_error"]]).all(axis=None)
        assert finite if fit.converged else "did not converge" in fit.summary()


def test_a_result_pickles_plots_and_keeps_names_as_text(frame):
    name = "<b>$z_1 & 5%"
    fit = fit_frame(frame.rename(columns={"z1": name}), index=[name, "z2", "z3"], intervals="wald")
    loaded = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(loaded.predict(), fit.predict())
    assert loaded.ratio_test({name: 0.5}) == fit.ratio_test({name: 0.5})
    assert "<b>" not in fit.summary().to_html()
    ax = fit.plot()
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.link()["estimate"])
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": ["z1", "effect"]}, "'effect' never varies"),
        ({"index": ["z1", "z2", "I(z1 - z2)"]}, "'I\\(z1 - z2\\)' is collinear"),
        ({"index": ["z1", "zz2"]}, "Did you mean 'z2'"),
        ({"index": ["z1", "z1"]}, "more than once"),
        ({"index": []}, "list of column names"),
        ({"index": ["y", "z1"]}, "outcome"),
        ({"index": ["I(1 * (z1 > 0))"]}, "fewer than 5 values"),
        ({"formula": "y ~ z1 + z2 + z3"}, "span every index column"),
        ({"formula": "effect ~ x"}, "does not vary within any unit"),
        ({"entity": None}, "entity="),
        ({"entity": "z1"}, "one row"),
        ({"time": None}, "working='ar1' depends on the order"),
        ({"working": "ar(1)"}, "Did you mean 'ar1'"),
        ({"working": "mixed", "algorithm": "gee"}, "one correlation matrix"),
        ({"penalty": "lasso"}, "penalty="),
        ({"knots": 0}, "at least 1"),
        ({"knots": 1000}, "too many"),
        ({"intervals": "profile"}, "intervals="),
    ],
)
def test_bad_input_is_refused(frame, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        fit_frame(frame, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.ratio_test("z1 = z2"), "wald_test"),
        (lambda fit: fit.ratio_test({"z1": 1.5}), "unit length"),
        (lambda fit: fit.ratio_test(INDEX), "unit length"),
        (lambda fit: fit.link("middle"), "value of the index"),
        (lambda fit: fit.predict(panel_frame().assign(id=-1)), "no effect for id -1"),
        (lambda fit: fit.predict(kind="index", effect="zero"), "no unit effect"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(fit)


def test_an_absorbed_variable_has_no_margin(fit, frame):
    with pytest.warns(jp.JaxpanelWarning, match="Dropped effect"):
        wider = fit_frame(frame, "y ~ effect + x")
    pd.testing.assert_frame_equal(wider.margins(), fit.margins(), rtol=1e-5)
    pd.testing.assert_series_equal(wider.predict(frame), fit.predict(), rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("x = x * (index < 5)", "x varies within only 1 unit"),
        ("z1 = z1 + 1e9 * (index == 0)", "z1 runs from"),
    ],
)
def test_a_coefficient_that_rests_on_a_few_rows_is_flagged(frame, change, message):
    with pytest.warns(jp.JaxpanelWarning):
        fit = fit_frame(frame.eval(change))
    assert any(message in note for note in fit.notes)


def test_a_large_sample_finds_the_same_peak_from_a_part_of_itself(frame, fit, monkeypatch):
    parts, peaks = [], pilot._peaks
    monkeypatch.setattr(pilot, "_LARGE", 60)
    monkeypatch.setattr(pilot, "_peaks", lambda *args: parts.append(args) or peaks(*args))
    assert_same(fit_frame(frame), fit)
    assert parts


def test_a_table_says_that_it_has_unit_effects(fit):
    assert ["Fixed", "effects:", "id", "yes"] in map(str.split, str(jp.compare([fit])).split("\n"))
