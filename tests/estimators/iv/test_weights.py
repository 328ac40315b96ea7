"""Weights and units in `jp.iv`, against repeated rows, closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxpanel as jp

MODEL = "y ~ x + [w ~ z1 + z2]"
METHODS = [
    {"method": "2sls"},
    {"method": "el"},
    {"method": "mm"},
    {"method": "esl", "first_stage": "mm"},
    {"method": "esl", "h": "published"},
]


def draw(n=160):
    """Units of four rows. `k` varies within them, `m` does not, and `p` is not whole."""
    random = np.random.default_rng(0)
    x, z1, z2, e, u = random.normal(size=(5, n))
    w, unit = z1 + 0.5 * z2 + 0.4 * e, np.arange(n) // 4
    y = 1 + 5 * x + 2 * w + 0.4 * (e + u) + 8 * (np.arange(n) % 17 == 0)
    weights = {"k": random.integers(0, 4, n), "m": random.integers(1, 4, n)[unit]}
    columns = {"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "id": unit, "g": unit // 2}
    return pd.DataFrame(columns | weights | {"p": random.uniform(0.3, 3, n)})


def repeated(data, weights):
    rows = data.loc[data.index.repeat(data[weights])]
    return rows.assign(id=10 * rows.id + rows.groupby(level=0).cumcount() * (weights == "m"))


def assert_same(fit, other):
    for name in ("nobs", "ngroups", "cov_type"):
        assert getattr(fit, name) == getattr(other, name)
    for name in ("params", "cov", "first_stage", "loglik", "scale", "h"):
        if getattr(other, name) is not None:
            assert_allclose(getattr(fit, name), getattr(other, name), rtol=1e-5)
    tests = ((f.least_squares or f).overidentification for f in (fit, other))
    assert_allclose(*(test.statistic for test in tests), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("weights", "options"),
    [("k", {}), ("k", {"entity": "id"}), ("m", {"entity": "id"}), ("m", {"cluster": "g"})],
)
def test_frequency_weights_equal_repeated_rows_and_units(method, weights, options):
    data = draw()
    fit = jp.iv(MODEL, data, weights=weights, **method, **options)
    long = jp.iv(MODEL, repeated(data, weights), **method, **options)
    assert_same(fit, long)
    assert_allclose(fit.weights.dropna(), long.weights.groupby(level=0).first(), atol=1e-6)
    assert fit.first_stage_weights.shape == (len(data), 1)
    assert fit._sample_facts() == long._sample_facts()


def test_classical_errors_and_ratio_tests_count_the_repeats():
    data, long = draw(), repeated(draw(), "k")
    assert_same(
        jp.iv(MODEL, data, weights="k", cov="classical"), jp.iv(MODEL, long, cov="classical")
    )
    fits = jp.iv(MODEL, data, weights="k", method="el"), jp.iv(MODEL, long, method="el")
    assert_allclose(*(fit.ratio_test({"w": 2}, method="adjusted").pvalue for fit in fits))


def test_a_table_of_counts_needs_no_more_rows_than_cells():
    cells = pd.DataFrame({"y": [0, 1, 0, 1], "x": [0, 0, 1, 1], "n": [3e9, 1e9, 1e9, 4e9]})
    fit = jp.iv("y ~ x", cells, weights="n")
    assert fit.nobs == 9 * 10**9
    assert_allclose(fit.params, [0.25, 0.55])
    assert fit.std_errors["x"] == pytest.approx(np.sqrt(0.25 * 0.75 / 4e9 + 0.8 * 0.2 / 5e9))


def test_a_long_sample_is_screened_by_weight():
    data = draw(3000)
    # Most rows are wrong, but they hold little of the weight.
    wrong = data.index % 5 < 3
    data = data.assign(y=data.y - 20 * data.x * wrong, k=np.where(wrong, 1, 6))
    options = {"method": "esl", "subsets": 100}
    fit = jp.iv(MODEL, data, weights="k", **options)
    assert_same(fit, jp.iv(MODEL, repeated(data, "k"), **options))
    assert_allclose(fit.params, [1, 5, 2], atol=0.1)


@pytest.mark.parametrize("entity", [None, "id"])
def test_sampling_weights_match_statsmodels_and_the_closed_form(entity):
    data, options = draw(), {"weights": "p", "weight_type": "sampling", "entity": entity}
    cov = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.id}} if entity else {"cov_type": "HC1"}
    )
    wls = smf.wls("y ~ x + w", data, weights=data.p).fit(**cov)
    plain = jp.iv("y ~ x + w", data, **options)
    assert_allclose(plain.params, wls.params)
    assert_allclose(plain.cov, wls.cov_params())

    fit, first = jp.iv(MODEL, data, **options), smf.wls("w ~ x + z1 + z2", data, weights=data.p)
    assert (fit.nobs, fit.ngroups) == (160, 40 if entity else None)
    expected = first.fit(**cov).f_test("z1 = 0, z2 = 0").fvalue
    assert fit.first_stage.loc["w", "robust_F"] == pytest.approx(expected)
    # Weighted 2SLS is plain 2SLS on the rows times the root of their weight.
    scaled = data[["y", "x", "w", "z1", "z2"]].assign(one=1).mul(np.sqrt(data.p), axis=0)
    other = jp.iv("y ~ 0 + one + x + [w ~ z1 + z2]", scaled.assign(id=data.id), entity=entity)
    for name in ("params", "cov", "first_stage"):
        assert_allclose(getattr(fit, name), getattr(other, name))
    assert fit.overidentification.statistic == pytest.approx(other.overidentification.statistic)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_the_scale_of_sampling_weights_does_not_matter(method):
    data, options = draw(), {"weights": "p", "weight_type": "sampling", **method}
    assert_same(*(jp.iv(MODEL, data.assign(p=data.p * s), **options) for s in (1e-9, 1e9)))
    assert_same(jp.iv(MODEL, data.assign(p=0.3), **options), jp.iv(MODEL, data, **method))


def test_a_robust_fit_solves_the_weighted_equations_and_has_their_sandwich():
    data = draw()
    fit = jp.iv("y ~ x + w", data, method="esl", weights="p", weight_type="sampling")
    X, p = np.column_stack([np.ones(160), data.x, data.w]), data.p.to_numpy()
    r = (data.y - fit.predict()).to_numpy()
    weights = p * np.exp(-(r**2) / fit.h)
    scores = X * (weights * r)[:, None]
    bread = np.linalg.inv((X.T * weights * (1 - 2 * r**2 / fit.h)) @ X)
    assert_allclose(scores.mean(axis=0), 0, atol=1e-7)
    assert_allclose(fit.cov, 160 / 157 * bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_empirical_likelihood_makes_the_weighted_moments_hold():
    data = draw()
    fit = jp.iv(MODEL, data, method="el", weights="p", weight_type="sampling")
    moments = (fit.weights * data.p * (data.y - fit.predict())) @ data[["x", "z1", "z2"]]
    assert_allclose(moments, 0, atol=1e-6)


def test_an_entity_is_the_default_cluster():
    data = draw()
    fit = jp.iv(MODEL, data.set_index("id"), entity="id")
    assert (fit.ngroups, fit.cov_type) == (40, "robust, 40 clusters in id")
    assert_allclose(fit.cov, jp.iv(MODEL, data, cluster="id").cov)
    for options in ({"cov": "robust"}, {"cov": "classical"}, {"cluster": "g"}):
        fit = jp.iv(MODEL, data, entity="id", **options)
        assert fit.ngroups == 40
        assert_allclose(fit.cov, jp.iv(MODEL, data, **options).cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "p"}, "whole numbers"),
        ({"weights": "x"}, "positive"),
        ({"weight_type": "sampling"}, "needs weights="),
        ({"weights": "p", "weight_type": "analytic"}, "not one of"),
        ({"weights": "p", "weight_type": "sampling", "cov": "classical"}, "needs a sandwich"),
        ({"weights": "huge", "method": "el"}, "each repeat in memory"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.iv(MODEL, draw().assign(huge=10**6), **options)
