"""Ordered and multinomial outcomes."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import make_frame, numerical_jacobian, same_fit
from scipy import special

import jaxpanel as jp

LABELS = ["poor", "fair", "good", "great"]
DF = make_frame()
DF["health"] = pd.Categorical.from_codes(DF["grade"], LABELS, ordered=True)
DF["mode"] = np.array(["bus", "car", "train"])[DF["choice"]]
PANEL = {"entity": "id", "time": "t"}


def test_two_levels_are_the_binary_model():
    ordered, binary = jp.oprobit("y ~ x + g", DF), jp.probit("y ~ x + g", DF)
    assert ordered.params["cut1"] == pytest.approx(-binary.params["Intercept"])
    np.testing.assert_allclose(ordered.std_errors, np.roll(binary.std_errors, -1))
    np.testing.assert_allclose(ordered.margins().xs(1, level="level"), binary.margins(), rtol=1e-6)


def test_every_coding_of_the_levels_gives_one_fit():
    base, text = jp.oprobit("grade ~ x + g", DF), DF["health"].astype(str)
    for frame in (DF["health"], DF["grade"] ** 3 / 2 - 7, DF["grade"].astype("Int8")):
        same_fit(jp.oprobit("v ~ x + g", DF.assign(v=frame)), base)
    same_fit(jp.oprobit("v ~ x + g", DF.assign(v=text), levels=LABELS), base)
    same_fit(jp.oprobit("grade ~ 0 + x + g", DF), base)
    assert "Levels: poor < fair < good < great" in jp.oprobit("health ~ x", DF).summary()
    for unordered in (text, text.astype("category")):
        with pytest.raises(jp.DataError, match="no order.*lowest to highest in levels="):
            jp.oprobit("v ~ x", DF.assign(v=unordered))
    with pytest.raises(jp.DataError, match="'great', which are not among the levels"):
        jp.oprobit("health ~ x", DF, levels=LABELS[:3])


def test_the_cuts_are_the_intercept_for_conditioning_and_collinearity():
    raw = jp.oprobit("grade ~ x + t + I(t**2)", DF.assign(shift=500), offset="shift")
    centred = jp.oprobit("grade ~ x + I(t - 2002) + I((t - 2002)**2)", DF)
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-7)
    np.testing.assert_allclose(raw.predict(), centred.predict(), atol=1e-7)
    with pytest.warns(jp.JaxpanelWarning, match="Dropped other: collinear"):
        fit = jp.oprobit("grade ~ d + other", DF.assign(other=1 - DF["d"]))
    np.testing.assert_allclose(fit.predict(), jp.oprobit("grade ~ d", DF).predict())


def test_a_level_with_no_rows_is_left_out():
    declared = DF["health"].cat.set_categories(["awful", *LABELS])
    fit = jp.oprobit("v ~ x", DF.assign(v=declared))
    assert fit.notes == ("Left out the level 'awful' of v, with no rows.",)
    with pytest.warns(jp.JaxpanelWarning, match="top != 0 predicts"):
        fit = jp.oprobit("health ~ x + top", DF.assign(top=DF["grade"] == 3))
    same_fit(fit, jp.oprobit("health ~ x", DF[DF["grade"] < 3]))
    assert list(fit.predict()) == LABELS[:3] and "level 'great'" in fit.notes[0]
    with pytest.raises(jp.OptionError, match="base='awful' is not a level"):
        jp.mlogit("v ~ x", DF.assign(v=declared), base="awful")
    with pytest.raises(jp.DataError, match="does not vary"):
        jp.oprobit("health ~ x", DF[DF["grade"] == 1])


@pytest.mark.parametrize(
    "column", [DF["grade"] >= 2, DF["grade"] + DF["d"], DF["grade"] + DF["t"] % 2 / 2]
)
def test_ordered_separation_is_named(column):
    with pytest.warns(jp.JaxpanelWarning, match="running off.*culprit"):
        assert not jp.oprobit("grade ~ x + culprit", DF.assign(culprit=column)).converged


def test_a_level_that_a_dummy_rules_out_is_named():
    frame = DF.assign(poor=(DF["mode"] != "car") & (DF["t"] == 2000))
    with pytest.warns(jp.JaxpanelWarning, match="Look at car:poor, which"):
        fit = jp.mlogit("mode ~ x + poor", frame)
    assert not fit.converged and fit.nobs == 500


def test_mlogit_matches_statsmodels_whatever_the_base():
    peer = sm.MNLogit(DF["choice"], sm.add_constant(DF[["x", "z"]])).fit(disp=False)
    fit, other = jp.mlogit("mode ~ x + z", DF), jp.mlogit("mode ~ x + z", DF, base="train")
    np.testing.assert_allclose(fit.params, peer.params.T.to_numpy().ravel(), atol=1e-7)
    margins = peer.get_margeff()
    for own in (fit, other):
        np.testing.assert_allclose(own.predict(), peer.predict(), atol=1e-8)
        np.testing.assert_allclose(own.margins()["estimate"], margins.margeff.ravel(), atol=1e-8)
        np.testing.assert_allclose(own.margins()["std_error"], margins.margeff_se.ravel(), 1e-5)
    assert (other.predict(kind="linear")["train"] == 0).all()
    assert fit.wald_test("car:x = train:x").pvalue == pytest.approx(other.pvalues["car:x"])


def test_many_levels_take_the_same_derivatives():
    frame = DF.assign(v=pd.qcut(DF["output"], 7, labels=False))
    peer = sm.MNLogit(frame["v"], sm.add_constant(frame[["x"]])).fit(disp=False)
    np.testing.assert_allclose(jp.mlogit("v ~ x", frame).std_errors, peer.bse.T.to_numpy().ravel())


def test_random_effects_integrate_the_probabilities():
    fit = jp.ologit("health ~ x + d", DF, effects="random", **PANEL)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def chances(params, x):
        index = (params[0] * x + params[1] * DF["d"]).to_numpy()[:, None] + params[2] * nodes
        below = special.expit(params[3:, None, None] - index) @ weights / weights.sum()
        return np.diff(below.T, prepend=0, append=1)

    def margin(params):
        return (chances(params, DF["x"] + 1e-4) - chances(params, DF["x"] - 1e-4)).mean(0) / 2e-4

    params, table = fit.params.to_numpy(), fit.margins("x").loc["x"]
    jacobian = numerical_jacobian(margin, params, 1e-3)
    assert list(fit.predict()) == list(table.index) == LABELS
    np.testing.assert_allclose(fit.predict(), chances(params, DF["x"]), atol=1e-9)
    np.testing.assert_allclose(table["estimate"], margin(params), atol=1e-8)
    np.testing.assert_allclose(
        table["std_error"] ** 2, np.diag(jacobian @ fit.cov.to_numpy() @ jacobian.T), 1e-4
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict(DF[:3]), fit.predict()[:3]
    )
    draws = pd.concat([fit.simulate(seed) for seed in range(20)])
    assert draws.dtype == DF["health"].dtype
    np.testing.assert_allclose(draws.value_counts(True, False), fit.predict().mean(), atol=0.02)
    with pytest.raises(jp.OptionError, match="must increase"):
        fit.simulate(params={"cut1": 9})


@pytest.mark.parametrize("terms", ["id", "id + t"])
@pytest.mark.slow
def test_fixed_effects_equal_dummies_and_keep_a_single_row(terms):
    frame = DF[(DF["id"] < 30) & ((DF["id"] > 5) | (DF["t"] == 2000))]
    grades = frame.groupby("id")["grade"].transform("mean")
    fit, inside = jp.ologit(f"grade ~ x | {terms}", frame), frame[(grades > 0) & (grades < 3)]
    dummies = jp.ologit(f"grade ~ x + C({terms.replace(' + ', ') + C(')})", inside)
    assert fit.nobs == len(inside) and inside["id"].value_counts().min() == 1
    assert (fit.loglik, fit.aic) == pytest.approx((dummies.loglik, dummies.aic))
    assert fit.params["cut1"] == 0 and np.isnan(fit.std_errors["cut1"])
    gap = dummies.delta_method("cut3 - cut1").iloc[0]
    assert (fit.params["cut3"], fit.std_errors["cut3"]) == pytest.approx(tuple(gap[:2]), 1e-5)
    np.testing.assert_allclose(fit.predict().loc[inside.index], dummies.predict(), atol=1e-6)
    assert (fit.predict().loc[grades == 0, 0] == 1).all() and (grades == 0).any()
    own, other = fit.margins(variance="sample"), dummies.margins("x")
    np.testing.assert_allclose(own["estimate"], other["estimate"] * len(inside) / len(frame), 1e-5)


def test_blow_up_and_cluster_is_the_conditional_logit_of_the_copies():
    fit = jp.ologit("grade ~ x + d", DF, effects="conditional", **PANEL)
    copies = pd.concat(DF.assign(above=DF["grade"] > j, copy=3 * DF["id"] + j) for j in range(3))
    same_fit(
        fit, jp.logit("above ~ x + d", copies, entity="copy", effects="conditional", cluster="id")
    )
    assert np.isnan([fit.aic, fit.bic]).all() and "pseudolikelihood" in fit.summary()
    for refused, message in (
        (lambda: fit.predict(effect="zero"), "no probabilities"),
        (lambda: jp.lr_test(fit, fit), "quasi-likelihood"),
        (
            lambda: jp.ologit("grade ~ x", DF, effects="conditional", cov="oim", **PANEL),
            "not valid",
        ),
    ):
        with pytest.raises(jp.OptionError, match=message):
            refused()


@pytest.mark.parametrize("call", [jp.oprobit, jp.mlogit])
def test_likelihood_ratios_know_what_is_nested(call):
    fits = {right: call(f"grade ~ {right}", DF) for right in ("1", "I(x + 3)", "x + d", "z")}
    for small, large in itertools.pairwise(["1", "I(x + 3)", "x + d"]):
        test = jp.lr_test(fits[small], fits[large])
        assert test.statistic == pytest.approx(2 * (fits[large].loglik - fits[small].loglik))
    with pytest.raises(jp.OptionError, match="Neither fit"):
        jp.lr_test(fits["z"], fits["x + d"])


def test_another_density_does_not_inherit_the_conditional_fit():
    class Other(jp.families.OrderedLogit):
        log_between = jp.families.OrderedProbit.log_between

    with pytest.raises(jp.OptionError, match="no conditional"):
        jp.fit(Other(), "grade ~ x", DF, effects="conditional", **PANEL)


def test_margins_are_drawn_along_the_levels_or_along_a_variable():
    fit = jp.oprobit("health ~ x + d", DF)
    ax = fit.plot_margins()
    assert [label.get_text() for label in ax.get_xticklabels()] == LABELS
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.margins("x")["estimate"])
    ax = jp.oprobit("grade ~ x + d", DF).plot_margins("d", at={"x": [-1, 0, 1]})
    assert ax.get_xlabel() == "x" and len(ax.get_legend().get_texts()) == 4


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (jp.oprobit, {"effects": "conditional"}, "conditional ordered logit"),
        (jp.mlogit, {"effects": "fixed"}, "no fixed-effects multinomial.*mundlak"),
        (jp.mlogit, {"offset": "z"}, "offset"),
        (jp.mlogit, {"inflate": "z"}, "plain count model"),
        (jp.ologit, {"trials": "tries"}, "binary link"),
        (jp.ologit, {"levels": "abc"}, "two or more distinct"),
    ],
)
def test_refusals(call, options, message):
    with pytest.raises(jp.OptionError, match=message):
        call("grade ~ x", DF, **PANEL, **options)
