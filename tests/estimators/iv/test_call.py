"""Agreement with outside figures and closed forms, invariances, and resistance to outliers."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

WAGES = "lwage ~ exper + I(exper**2) + [educ ~ motheduc + fatheduc + huseduc]"
MODEL = "y ~ x + [w ~ z1 + z2]"
TRUTH = [1.0, 5.0, 2.0]
ROBUST = ["mm", "esl"]


@pytest.fixture(scope="module")
def mroz():
    return jp.datasets.load("mroz").dropna(subset="lwage")


def draw(n=200, seed=0):
    random = np.random.default_rng(seed)
    x, z1, z2, e, u = random.normal(size=(5, n))
    w = z1 + 0.5 * z2 + 0.4 * e
    y = 1 + 5 * x + 2 * w + 0.4 * (e + u)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "g": np.arange(n) // 5})


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def project(Z, X):
    return Z @ np.linalg.lstsq(Z, X)[0]


def test_2sls_matches_ivreg(mroz):
    fit = jp.iv(WAGES, mroz, cov="classical")
    expected = [-0.186857223249, 0.0430973210753, -0.000862796509411, 0.0803917590554]
    assert_allclose(fit.params, expected, rtol=1e-6)
    errors = [0.285395893857, 0.0132648732724, 0.000396187980795, 0.0217739705652]
    assert_allclose(fit.std_errors, errors, rtol=1e-6)


def test_empirical_likelihood_matches_gel(mroz):
    fit = pickle.loads(pickle.dumps(jp.iv(WAGES, mroz, method="el")))
    expected = [-0.178871416818, 0.0440183832195, -0.000895039347488, 0.0795508740116]
    assert_allclose(fit.params, expected, rtol=1e-5)
    errors = [0.297698901216, 0.0151428923816, 0.000416602818188, 0.0212697922156]
    assert_allclose(fit.std_errors, errors, rtol=1e-5)
    assert fit.overidentification.df == 2
    assert fit.ratio_test("educ").pvalue < 0.01
    # Under the implied weights every instrument is uncorrelated with the error.
    assert abs((fit.weights * mroz.huseduc * (mroz.lwage - fit.predict())).mean()) < 1e-8


def test_empirical_likelihood_counts_a_cluster_as_one_observation():
    data = draw(100).assign(g=np.arange(100))
    once = jp.iv(MODEL, data, method="el")
    twice = jp.iv(MODEL, pd.concat([data, data]), method="el", cluster="g")
    assert twice.nobs == 200
    assert_allclose(twice.params, once.params, rtol=1e-8)
    assert_allclose(twice.cov, once.cov, rtol=1e-6)


def test_mm_matches_rlm(mroz):
    fit = jp.iv("lwage ~ exper + educ", mroz, method="mm")
    # MASS::rlm rounds the cutoff 1.5476 to 1.548.
    assert_allclose([*fit.params, fit.scale], [-0.445233, 0.0146238, 0.117889, 0.509202], rtol=1e-3)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_2sls_sandwich_has_its_closed_form(cluster):
    data = draw()
    fit, X = jp.iv(MODEL, data, cluster=cluster), columns(data, "x", "w")
    fitted = project(columns(data, "x", "z1", "z2"), X)
    scores = pd.DataFrame(fitted * (data.y - X @ fit.params).to_numpy()[:, None])
    scores = scores.groupby(data.index if cluster is None else data.g).sum().to_numpy()
    bread, factor = np.linalg.inv(fitted.T @ fitted), len(scores) / (len(scores) - 1) * 199 / 197
    assert_allclose(fit.cov, factor * bread @ scores.T @ scores @ bread, rtol=1e-9)


@pytest.mark.parametrize("first_stage", ["ls", "mm"])
def test_esl_solves_its_equations_and_has_the_two_step_sandwich(first_stage):
    data = draw().assign(v=lambda d: d.z2 - d.z1**2 + np.sin(d.index), z3=lambda d: d.z1**2)
    fit = jp.iv("y ~ x + [w + v ~ z1 + z2 + z3]", data, method="esl", first_stage=first_stage)
    Z, X = columns(data, "x", "z1", "z2", "z3"), columns(data, "x", "w", "v")
    stages = []
    for k, name in enumerate(["w", "v"], 2):
        weights = fit.first_stage_weights[name].to_numpy()
        X[:, k] = Z @ np.linalg.solve((Z.T * weights) @ Z, (Z.T * weights) @ X[:, k])
        t = 1 - np.sqrt(weights)
        stages.append((weights * (data[name].to_numpy() - X[:, k]), (1 - t) * (1 - 5 * t)))
    r = data.y.to_numpy() - X @ fit.params.to_numpy()
    weights = np.exp(-(r**2) / fit.h)
    assert_allclose(fit.weights, weights, atol=1e-6)
    scores, slope = X * (r * weights)[:, None], (1 - 2 * r**2 / fit.h) * weights
    assert_allclose(scores.mean(axis=0), 0, atol=1e-7)
    for beta, (score, first_slope) in zip(fit.params.iloc[2:], stages, strict=True):
        passed = np.linalg.solve((Z.T * first_slope) @ Z, (Z.T * slope) @ X)
        scores = scores - beta * (Z * score[:, None]) @ passed
    bread = np.linalg.inv((X.T * slope) @ X)
    assert_allclose(fit.cov, 200 / 196 * bread @ scores.T @ scores @ bread, rtol=1e-5)


@pytest.mark.parametrize("rule", ["auto", "published"])
def test_h_minimises_its_criterion(rule):
    data = draw().assign(y=lambda d: d.y + 4 * (d.index % 10 == 0))
    start, X = jp.iv(MODEL, data, method="mm"), columns(data, "x", "w")
    fitted = project(columns(data, "x", "z1", "z2"), X)
    r, d = (data.y - fitted @ start.params).to_numpy(), (X - fitted) @ start.params.to_numpy()
    grid = np.geomspace(2, 50, 25)[:, None] * start.scale**2
    if rule == "published":
        grid, d = 0.5 * r.var(ddof=1) * 1.02 ** np.arange(1, 101)[:, None], 0
    weights = np.exp(-(r**2) / grid)
    slope = ((1 - 2 * r**2 / grid) * weights).mean(axis=1, keepdims=True)
    best = np.argmin(((r * weights / slope - d) ** 2).mean(axis=1))
    assert jp.iv(MODEL, data, method="esl", h=rule).h == pytest.approx(grid[best, 0])


@pytest.mark.parametrize("h", [1e14, np.inf])
def test_an_infinite_h_gives_2sls(h):
    fit = jp.iv(MODEL, draw(), method="esl", h=h)
    assert_allclose(fit.params, fit.least_squares.params, rtol=1e-9)
    assert_allclose(fit.cov, jp.iv(MODEL, draw()).cov, rtol=1e-9)


@pytest.mark.parametrize("method", ["2sls", *ROBUST])
def test_equivariance(method):
    data = draw().assign(y=lambda d: d.y + 9 * (d.index % 7 == 0))
    fit = jp.iv(MODEL, data, method=method)
    for changed, factor, shift in [
        (data.assign(y=data.y * 1e-6), 1e-6, 0),
        (data.assign(y=data.y * -1e6), -1e6, 0),
        (data.assign(y=data.y + 1e4 + 300 * data.x), 1, [1e4, 300, 0]),
        (data.assign(x=data.x * 1e6, w=data.w * -1e-6, z1=data.z1 + 2000), [1, 1e-6, -1e6], 0),
    ]:
        other = jp.iv(MODEL, changed, method=method)
        assert_allclose((other.params - shift) / factor, fit.params, rtol=1e-7)
        assert_allclose(other.std_errors / np.abs(factor), fit.std_errors, rtol=1e-6)


def test_row_order_changes_nothing_even_with_few_subsets():
    data = draw().assign(y=lambda d: d.y + 3 * (d.index % 5 < 2))
    shuffled = data.sample(frac=1, random_state=0)
    fit, other = (jp.iv(MODEL, d, method="esl", subsets=2) for d in (data, shuffled))
    assert other.params.equals(fit.params)
    assert other.weights.equals(fit.weights[shuffled.index])


def test_a_raw_year_and_its_square():
    data = draw().assign(year=lambda d: 1990 + d.index % 20)
    raw, centred = (
        jp.iv("y ~ x + year + I(year**2) + [w ~ z1]", d, method="esl").tidy().iloc[-2:]
        for d in (data, data.assign(year=data.year - 2000))
    )
    assert_allclose(raw, centred, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("size", [30, 1e12, 1e100])
@pytest.mark.parametrize("spoilt", ["y", "x"])
def test_the_size_of_the_outliers_does_not_matter(method, size, spoilt):
    data = draw()
    bad = data.index % 10 < 3
    data.loc[bad, spoilt] += size
    fit = jp.iv(MODEL, data, method=method, subsets=50)
    assert fit.converged
    assert_allclose(fit.params, TRUTH, atol=0.25)
    assert fit.weights[bad].max() < 1e-3 < fit.weights[~bad].min()


def test_an_mm_first_stage_survives_rows_that_are_wrong_throughout():
    data = draw()
    data.loc[data.index % 20 == 0, ["y", "x", "w", "z1", "z2"]] = 999_999_999.0
    data.loc[data.index % 20 == 1, "z1"] = 8
    fit = jp.iv(MODEL, data, method="esl", first_stage="mm")
    assert_allclose(fit.params, TRUTH, atol=0.15)
    assert (fit.first_stage_weights.w[data.index % 20 < 2] == 0).all()
    assert "NOT CONVERGED" not in fit.summary()


@pytest.mark.parametrize(("n", "groups"), [(500, 40), (2500, 12)])
def test_rare_dummies_some_of_which_hold_an_outlier(n, groups):
    data = draw(n).assign(group=lambda d: np.minimum(d.index // 3, groups))
    data["y"] += 100 * data.group + 1e6 * (data.index % 10 == 0)
    fit = jp.iv("y ~ x + C(group) + [w ~ z1]", data, method="esl", subsets=50)
    assert fit.converged
    assert_allclose(fit.params.filter(like="group"), 100 * np.arange(1, groups + 1), atol=4)
    assert_allclose(fit.params[["x", "w"]], TRUTH[1:], atol=0.15)


def test_first_stage_statistics_match_auxiliary_regressions(mroz):
    import statsmodels.formula.api as smf

    model = smf.ols("educ ~ exper + I(exper**2) + motheduc + fatheduc + huseduc", mroz)
    null = "motheduc = 0, fatheduc = 0, huseduc = 0"
    figures = jp.iv(WAGES, mroz).first_stage.loc["educ"]
    assert figures["F"] == pytest.approx(model.fit().f_test(null).fvalue)
    assert figures["robust_F"] == pytest.approx(model.fit(cov_type="HC1").f_test(null).fvalue)
    short = smf.ols("educ ~ exper + I(exper**2)", mroz).fit()
    assert figures["partial_r2"] == pytest.approx(1 - model.fit().ssr / short.ssr)


def test_the_conditional_f_finds_instruments_that_cannot_tell_two_regressors_apart():
    data = draw().assign(v=lambda d: d.w + np.sin(d.index))
    with pytest.warns(jp.JaxpanelWarning, match="conditional F"):
        table = jp.iv("y ~ x + [w + v ~ z1 + z2]", data).first_stage
    assert (table["F"] > 100).all()
    left = (data.v - jp.iv("v ~ x + [w ~ z1 + z2]", data).predict()).to_numpy()
    explained = project(columns(data, "x", "z1", "z2"), left)
    expected = explained @ explained / np.sum((left - explained) ** 2) * 196
    assert table.loc["v", "conditional_F"] == pytest.approx(expected)


def test_overidentification(mroz):
    formula = "lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]"
    hansen = jp.iv(formula, mroz).overidentification
    assert (hansen.statistic, hansen.df) == (pytest.approx(0.9619753, rel=1e-4), 2)  # gmm::specTest
    fit = jp.iv(formula, mroz, cov="classical")
    errors = (mroz.lwage - fit.predict()).to_numpy()
    explained = project(columns(mroz, "exper", "motheduc", "fatheduc", "huseduc"), errors)
    assert fit.overidentification.statistic == pytest.approx(explained @ explained / errors.var())
    assert jp.iv("lwage ~ [educ ~ motheduc]", mroz).overidentification is None


def test_predictions_and_margins_after_pickling(mroz):
    formula = "lwage ~ bs(age, df=4) + C(kidslt6) + [educ + I(educ**2) ~ C(motheduc) + huseduc]"
    with pytest.warns(jp.JaxpanelWarning, match="weak"):
        fit = pickle.loads(pickle.dumps(jp.iv(formula, mroz, method="mm", subsets=20)))
    one = mroz.iloc[[7]][["age", "kidslt6", "educ"]]
    assert fit.predict(one).item() == pytest.approx(fit.predict().iloc[7])
    up, down = (fit.predict(mroz.assign(educ=mroz.educ + step)).mean() for step in (0.5, -0.5))
    assert fit.margins().loc["educ", "estimate"] == pytest.approx(up - down)
    at_zero = fit.margins("educ", at={"educ": 0})
    assert at_zero["std_error"].item() == pytest.approx(fit.std_errors["educ"])


def test_the_summary_and_the_plot_show_what_was_discounted():
    data = draw().rename(columns={"w": "<b>w$_1$"}, index=lambda row: f"row {row}")
    data.loc[["row 3", "row 9"], "y"] = 1e4
    fit = jp.iv("y ~ x + [`<b>w$_1$` ~ z1 + z2]", data, method="esl")
    summary = fit.summary()
    for text in ("Robust scale", " s²", "2SLS", "Robust F", "Hansen", "z1, z2"):
        assert text in summary
    assert "<b>" not in summary.to_html()
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.texts} == {"row 3", "row 9"}
    plt.close(ax.figure)


def test_a_dropped_variable_has_no_margin():
    with pytest.warns(jp.JaxpanelWarning, match="Dropped twice"):
        fit = jp.iv("y ~ x + twice + [w ~ z1 + z2]", draw().eval("twice = 2 * x"))
    with pytest.warns(jp.JaxpanelWarning, match="without the collinear twice"):
        assert fit.margins().index.tolist() == ["x", "w"]


def test_an_exact_fit_is_flagged():
    with pytest.warns(jp.JaxpanelWarning, match="fit y exactly"):
        fit = jp.iv(MODEL, draw().eval("y = 1 + 5 * x + 2 * w"))
    assert_allclose(fit.params, TRUTH)


def test_empirical_likelihood_keeps_an_instrument_that_is_far_from_zero():
    data = draw()
    fit, moved = (jp.iv(MODEL, d, method="el") for d in (data, data.eval("z1 = 1e8 + z1")))
    assert moved.nmoments == 4
    assert_allclose(moved.params, fit.params, rtol=1e-6)
    assert_allclose(moved.std_errors, fit.std_errors, rtol=1e-6)


def test_empirical_likelihood_needs_more_clusters_than_moments():
    with (
        pytest.warns(jp.JaxpanelWarning, match="only 4 clusters"),
        pytest.raises(jp.DataError, match="more clusters than moments"),
    ):
        jp.iv(MODEL, draw().eval("g = g % 4"), method="el", cluster="g")
