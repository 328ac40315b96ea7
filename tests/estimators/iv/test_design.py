"""Formulas with instruments, and what bad input to `jp.iv` gets."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

MODEL = "y ~ x + [w ~ z]"


@pytest.fixture
def data():
    x, z, q, e, u = np.random.default_rng(0).normal(size=(5, 150))
    w = z + q + 0.5 * e
    columns = {"y": 1 + x + 2 * w + e + u, "x": x, "w": w, "z": z, "q": q, "g": np.arange(150) % 3}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [w ~ z] + x",
        "y~x+[w~z]",
        "y ~ 1 + x + [w ~ 1 + x + z]",
        "y ~ x + [w ~ 0 + z]",
        "y ~ x + [w ~ `z [~]`]",
        "y ~ x + [w ~ I(z * [2, 3][0])]",
    ],
)
def test_spellings_of_one_model(data, formula):
    fit = jp.iv(formula, data.assign(**{"z [~]": data.z}))
    assert list(fit.params.index) == ["Intercept", "x", "w"]
    assert_allclose(fit.params, jp.iv(MODEL, data).params)


def test_factors_are_coded_against_the_exogenous_terms(data):
    data = data.assign(level=np.digitize(data.z, [-0.5, 0.5]), group=data.g.map("abc".__getitem__))
    fit = jp.iv("y ~ 0 + group + [w + w:x ~ C(level) + z:x] + x", data)
    assert list(fit.params.index) == ["group[a]", "group[b]", "group[c]", "x", "w", "w:x"]
    data = data.assign(mid=data.level == 1, top=data.level == 2, wx=data.w * data.x)
    by_hand = jp.iv("y ~ group + x + [w + wx ~ mid + top + I(z * x)]", data)
    assert_allclose(fit.params[-3:], by_hand.params[-3:])


def test_missing_values_and_repeated_labels(data):
    clean = jp.iv(MODEL, data[3:], method="mm", subsets=20)
    data.loc[0, "y"] = data.loc[1, "w"] = data.loc[2, "z"] = np.nan
    data.index = data.index % 10
    before = data.copy()
    fit = jp.iv(MODEL, data, method="mm", subsets=20)
    assert fit.notes == ("Dropped 3 rows with missing values: y (1), w (1), z (1).",)
    assert fit.weights.index.equals(data.index)
    assert_allclose(fit.weights, np.append([np.nan] * 3, clean.weights))
    assert fit.first_stage_weights.shape == (150, 1)
    assert data.equals(before)


@pytest.mark.parametrize(
    ("formula", "dropped"),
    [("y ~ x + I(2 * x) + [w ~ z]", r"I\(2 \* x\)"), ("y ~ x + [w ~ z + I(z - x)]", r"I\(z - x\)")],
)
def test_a_collinear_column_is_dropped_by_name(data, formula, dropped):
    with pytest.warns(jp.JaxpanelWarning, match=f"Dropped {dropped}"):
        fit = jp.iv(formula, data)
    assert_allclose(fit.cov, jp.iv(MODEL, data).cov)
    assert fit.overidentification is None


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + [w ~ g]", {}, "weak for w"),
        ("y ~ x + [I(w > 0) ~ z]", {"method": "esl"}, "is binary.*inconsistent"),
        ("y ~ x + [I(np.round(w).clip(-1, 1)) ~ z]", {"method": "mm"}, "only 3 values"),
        ("y ~ 0 + x + [w ~ z]", {"method": "mm"}, "Without an intercept"),
        ("y ~ I(w**2) + [w ~ z]", {}, "function of the endogenous w"),
        (MODEL, {"cluster": "g"}, "only 3 clusters"),
    ],
)
def test_cautions(data, formula, options, message):
    with pytest.warns(jp.JaxpanelWarning, match=message) as caught:
        fit = jp.iv(formula, data, **options)
    assert str(caught[0].message) in fit.notes


def test_no_caution_where_none_is_due(data):
    assert jp.iv("y ~ x + [I(w > 0) ~ z]", data).notes == ()
    assert jp.iv("y ~ 0 + C(g) + [w ~ z]", data, method="mm", subsets=20).notes == ()
    assert jp.iv("y ~ 0 + x + w", data, method="mm", subsets=20).notes == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_iterations": 2}, "iteration limit"), ({"h": 1e-12}, "not positive definite")],
)
def test_a_failed_fit_says_so(data, options, message):
    with pytest.warns(jp.JaxpanelWarning, match=message):
        fit = jp.iv(MODEL, data, method="esl", **options)
    assert not fit.converged and any("did not converge" in note for note in fit.notes)
    with pytest.warns(jp.JaxpanelWarning, match="did not converge"):
        fit.predict()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + [w]", {}, "Add one bracket"),
        ("y ~ x + [w ~ ]", {}, "Add one bracket"),
        ("y ~ x + [w ~ z", {}, "Add one bracket"),
        ("y ~ x:[w ~ z]", {}, "Add one bracket"),
        ("y ~ x | w ~ z", {}, "Add one bracket"),
        ("y ~ x + (w ~ z)", {}, "Add one bracket"),
        ("y ~ [x ~ q] + [w ~ z]", {}, "Add one bracket"),
        ("y ~ w + [w ~ z]", {}, "w is endogenous"),
        ("y ~ [w ~ w + z]", {}, "w is endogenous"),
        ("y ~ [w ~ y]", {}, "outcome"),
        ("y ~ [w ~ zz]", {}, "Did you mean 'z'"),
        ("y ~ [w ~ z^2]", {}, r"I\(z\*\*2\)"),
        ("y ~ [w ~ np.log(g)]", {}, r"np.log\(g\) is infinite"),
        ("y ~ 0", {}, "no regressors"),
        ("y ~ [w + x ~ z]", {}, "2 endogenous columns.*1 excluded instrument"),
        ("y ~ x + [w ~ x]", {}, "0 excluded instruments"),
        ("I(0 * y) ~ x", {}, "does not vary"),
        ("I(y > 3) ~ x + [w ~ z]", {"method": "mm"}, "robust scale is zero"),
        (
            "y ~ [I(z + w * (g == 0)) ~ z]",
            {"method": "mm", "first_stage": "mm"},
            "first_stage='ls'",
        ),
        (MODEL, {"method": "liml"}, "not one of"),
        (MODEL, {"method": "esl", "h": 0}, "positive"),
        (MODEL, {"method": "esl", "h": np.nan}, "positive"),
        (MODEL, {"method": "mm", "h": 1.0}, "method='esl'"),
        (MODEL, {"first_stage": "mm"}, "needs method"),
        ("y ~ x", {"method": "mm", "first_stage": "mm"}, "no first_stage"),
        (MODEL, {"subsets": 50}, "robust fit"),
        (MODEL, {"method": "esl", "cov": "classical"}, "is for method='2sls'"),
        (MODEL, {"method": "el", "cov": "classical"}, "is for method='2sls'"),
        (MODEL, {"cov": "cluster"}, "needs cluster="),
        (MODEL, {"cov": "robust", "cluster": "g"}, "would ignore"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.iv(formula, data, **options)


def test_too_few_rows(data):
    with pytest.raises(jp.DataError, match="4 rows and 4 columns"):
        jp.iv("y ~ x + [w ~ z + q]", data[:4])


@pytest.mark.parametrize("method", ["2sls", "esl"])
def test_an_instrument_with_no_bearing_at_all(data, method):
    data = pd.concat([data.assign(z=1), data.assign(z=-1)])
    with pytest.raises(jp.DataError, match="predict of 'w' is collinear"):
        jp.iv(MODEL, data, method=method)


@pytest.mark.slow
def test_degenerate_samples_give_a_result_a_flag_or_a_refusal():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(150):
        n = random.integers(1, 14)
        kinds = [random.normal(size=n), random.integers(0, 2, n), random.standard_cauchy(n) ** 5]
        kinds += [random.normal(size=n) for _ in range(5)] + [np.ones(n), np.arange(n)]
        data = {name: kinds[random.integers(len(kinds))] for name in "yxwzq"}
        method, first_stage = [("2sls", "ls"), ("mm", "mm"), ("esl", "ls")][random.integers(3)]
        options = {"subsets": 20} if method != "2sls" else {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jp.JaxpanelWarning)
                fit = jp.iv(
                    "y ~ x + [w ~ z + q]", data, method=method, first_stage=first_stage, **options
                )
        except jp.JaxpanelError:
            outcomes.add("refused")
            continue
        outcomes.add("fitted")
        assert "Number of obs" in fit.summary()
        assert np.isfinite([fit.params, fit.std_errors]).all() if fit.converged else fit.notes
    assert outcomes == {"refused", "fitted"}
