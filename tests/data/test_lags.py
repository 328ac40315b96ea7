"""`lag`, `lead`, `diff`, `initial` and `i` in formulas."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from panels import make_frame, same_fit

import jaxpanel as jp

PANEL = {"entity": "id", "time": "t"}
WHOLE = make_frame()
#: With gaps, a missing value, repeated index labels and shuffled rows.
DF = WHOLE.sample(frac=0.93, random_state=0).assign(x=lambda f: f["x"].mask(f.index % 41 == 0))
DF = DF.set_axis(np.arange(len(DF)) % 50)


def shifted(values, periods, df=DF):
    by_key = pd.Series(np.asarray(values), pd.MultiIndex.from_frame(df[["id", "t"]]))
    return by_key.reindex(pd.MultiIndex.from_arrays([df["id"], df["t"] - periods])).to_numpy()


BY_HAND = {
    "lag(x)": shifted(DF["x"], 1),
    "lag(x,2)": shifted(DF["x"], 2),
    "lead(x)": shifted(DF["x"], -1),
    "diff(x)": DF["x"] - shifted(DF["x"], 1),
    "initial(x)": DF["id"].map(DF.sort_values("t").groupby("id")["x"].first()),
    "lag(diff(x))": shifted(DF["x"], 1) - shifted(DF["x"], 2),
    "diff(np.exp(x) * d)": np.exp(DF["x"]) * DF["d"] - shifted(np.exp(DF["x"]) * DF["d"], 1),
    "np.exp(lag(x))": np.exp(shifted(DF["x"], 1)),
}


@pytest.mark.parametrize("term", BY_HAND)
def test_each_equals_the_column_made_by_hand(term):
    before = DF.copy()
    fit = jp.logit(f"y ~ z + {term}", DF, **PANEL)
    other = jp.logit("y ~ z + own", DF.assign(own=np.asarray(BY_HAND[term])), **PANEL)
    same_fit(fit, other)
    assert fit.params.index[-1] == term
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DF), other.predict())
    pd.testing.assert_frame_equal(DF, before)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: pd.to_datetime(t.astype(str), format="%Y"),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q"),
        lambda t: 1990 + (t - 2000) / 4,
        lambda t: 199911 + (t - 2000) + 88 * (t > 2001),
    ],
)
def test_a_period_is_the_evident_step(spell):
    fit = jp.logit("y ~ lag(x)", DF.assign(t=spell(DF["t"])).set_index(["id", "t"]), **PANEL)
    same_fit(fit, jp.logit("y ~ lag(x)", DF, **PANEL))


def test_a_lag_comes_from_rows_that_the_fit_drops():
    data = WHOLE.assign(y=WHOLE["y"].mask(WHOLE["t"] == 2001), w=1 * (WHOLE["t"] != 2002))
    assert jp.logit("y ~ lag(x)", data, weights="w", **PANEL).nobs == 200


def test_a_factor_keeps_its_levels_and_a_lag_is_a_variable_of_its_own():
    fit = jp.logit("y ~ x + lag(x) + lag(g)", DF, **PANEL)
    assert fit.margins().index.tolist() == ["x", "lag(x)", "lag(g)[T.b]", "lag(g)[T.c]"]
    ratios = fit.margins(["x", "lag(x)"])["estimate"] / fit.params[["x", "lag(x)"]]
    assert ratios["x"] == pytest.approx(ratios["lag(x)"])
    row = pd.DataFrame({"x": [0.0], "lag(x)": [1.0], "lag(g)": ["a"]})
    assert fit.predict(row, kind="linear").item() == pytest.approx(
        fit.params[["Intercept", "lag(x)"]].sum()
    )
    with pytest.raises(jp.DataError, match="To work out lag"):
        fit.predict(row[["x"]])


def test_instruments_may_be_lags():
    data = DF.assign(
        dy=DF["output"] - shifted(DF["output"], 1),
        w=BY_HAND["diff(x)"].to_numpy(),
        v=BY_HAND["lag(x)"],
    )
    fit, other = (
        jp.iv("diff(output) ~ [diff(x) ~ lag(x)]", DF, **PANEL),
        jp.iv("dy ~ [w ~ v]", data, entity="id"),
    )
    np.testing.assert_allclose(fit.tidy(), other.tidy())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda term, df: jp.frontier(f"output ~ {term}", df, **PANEL),
        lambda term, df: jp.varying_coefficient(
            "y ~ d", df, index=term, varying=["z"], knots=0, **PANEL
        ),
        lambda term, df: jp.single_index("output ~ d", df, index=[term, "x"], knots=1, **PANEL),
    ],
)
def test_the_other_estimators_take_lags(fit):
    ours, theirs = fit("lag(x)", DF), fit("own", DF.assign(own=BY_HAND["lag(x)"]))
    np.testing.assert_allclose(ours.params, theirs.params)
    np.testing.assert_allclose(ours.predict(DF), theirs.predict())


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ lag(x, -1)", DF, "use lead"),
        ("y ~ lag(x, 1.5)", DF, r"Write lag\(x\)"),
        ("y ~ initial(x, 2)", DF, r"Write initial\(x\)\."),
        ("y ~ lag(x", DF, "never closed"),
        ("y ~ lag(xx)", DF, "Did you mean 'x'"),
        ("y ~ lag(C(g))", DF, r"C\(lag\(f\)\)"),
        ("y ~ diff(g)", DF, "must be numeric"),
        ("y ~ x.shift()", DF, r"Write lag\(x\)"),
        ("y ~ lag(x)", DF.assign(t=2 * DF["t"]), r"write lag\(x, 2\)"),
        ("y ~ lag(x)", DF.assign(t=np.sqrt(DF["t"] - 1999.5)), "no evident step"),
        ("y ~ lag(x)", pd.concat([DF, DF[:1].assign(y=np.nan)]), "must occur once"),
        ("y ~ i(t, x, ref=1999)", DF, "not among the levels"),
        ("y ~ i(t, x, 2000)", DF, r"Write i\(f, ref=level\)"),
    ],
)
def test_refusals(formula, data, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.logit(formula, data, **PANEL)


def test_a_callers_own_names_come_first():
    def lead(x):
        return 2 * x

    i = 1
    expected = jp.logit("y ~ I(2 * z)", DF)
    same_fit(jp.logit("y ~ lead(z)", DF), expected)
    same_fit(jp.logit("y ~ I(2 * z**i)", DF), expected)
    assert len(jp.logit("y ~ i(g)", DF).params) == 2 + i == lead(1.5)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"effects": "random"}, r"Add initial\(y\)"),
        ({"effects": "conditional"}, "bandwidth=1"),
        ({"effects": "fixed"}, "bias_correction='analytical'"),
        ({"effects": "fixed", "bias_correction": "analytical", "bandwidth": 0}, "bandwidth=1 or 2"),
    ],
)
@pytest.mark.filterwarnings("ignore:The bias correction may")
def test_a_lagged_outcome_without_its_remedy_is_told_of_it(options, remedy):
    with pytest.warns(jp.JaxpanelWarning, match=f"'lag.y.' is made from.*{remedy}"):
        jp.logit("y ~ lag(y) + x", WHOLE, **PANEL, **options)


@pytest.mark.filterwarnings("ignore:sigma_u = 0")
def test_no_column_made_from_the_outcome_gets_a_mean():
    formula = "y ~ lag(y) * x + initial(y) * d + lag(z)"
    fit = jp.logit(formula, DF, effects="random", mundlak=True, **PANEL)
    means = [name for name in fit.params.index if name.startswith("mean")]
    assert means == ["mean(x)", "mean(d)", "mean(lag(z))"]
    assert any("only an approximation" in note for note in fit.notes)
    with pytest.warns(jp.JaxpanelWarning, match="holds a later outcome"):
        jp.logit("y ~ lead(y) + initial(y)", WHOLE, effects="random", **PANEL)


def test_dummies_times_a_number_and_their_plot():
    fit = jp.logit("y ~ i(t, z, ref=[2002, 2000]) + i(g, ref='b')", WHOLE)
    columns = {f"z{t}": WHOLE["z"] * (WHOLE["t"] == t) for t in (2001, 2003, 2004)}
    other = jp.logit("y ~ z2001 + z2003 + z2004 + C(g, Treatment('b'))", WHOLE.assign(**columns))
    assert fit.params.index[1:].tolist() == ["t::2001:z", "t::2003:z", "t::2004:z", "g::a", "g::c"]
    assert fit.loglik == pytest.approx(other.loglik)
    up, down = (fit.predict(WHOLE.assign(z=WHOLE["z"] + h)).mean() for h in (1e-5, -1e-5))
    assert fit.margins("z")["estimate"].item() == pytest.approx((up - down) / 2e-5, rel=1e-6)
    estimated, reference = fit.plot_event_study().lines[1:]
    np.testing.assert_allclose(estimated.get_xydata(), np.c_[[2001, 2003, 2004], fit.params[1:4]])
    np.testing.assert_allclose(reference.get_xydata(), [[2000, 0], [2002, 0]])
    assert [text.get_text() for text in fit.plot_event_study("g").get_xticklabels()] == list("abc")
    plt.close("all")
    with pytest.raises(jp.OptionError, match="no such i"):
        other.plot_event_study()


@pytest.mark.filterwarnings("ignore:The bias correction may")
def test_the_bandwidth_must_reach_the_longest_lag_of_the_outcome():
    options = {"bias_correction": "analytical", **PANEL}
    with pytest.warns(jp.JaxpanelWarning, match="Pass bandwidth=2 or more"):
        jp.logit("y ~ lag(y, 2) | id", WHOLE, **options)
    assert "bandwidth 2" in jp.logit("y ~ lag(y, 2) | id", WHOLE, bandwidth=2, **options).summary()
    # A divisor of the outcome is not the outcome.
    share = jp.poisson("I(count / w) ~ lag(w) | id", WHOLE.assign(w=np.exp(WHOLE["z"])), **options)
    assert "bandwidth" not in share.summary()


@pytest.mark.filterwarnings("ignore:The (bias )?correction")
def test_a_lag_made_by_hand_is_noticed_without_an_entity():
    data = WHOLE.assign(last=WHOLE.groupby("id")["count"].shift())
    with pytest.warns(jp.JaxpanelWarning, match="'last' is made from"):
        fit = jp.poisson("count ~ last | id + t", data, bias_correction="analytical")
    assert not any("no incidental" in note for note in fit.notes)
    assert "differ in ways that last" in jp.logit("y ~ lag(y) | t", WHOLE, **PANEL).notes[1]


def test_an_event_study_that_loses_its_reference_says_so():
    data = WHOLE.assign(treated=WHOLE["id"] % 2).query("t != 2002 or treated == 1")
    with pytest.warns(jp.JaxpanelWarning, match="Dropped|measured against") as caught:
        fit = jp.poisson("count ~ i(t, treated, ref=2002) | id + t", data)
        fit.plot_event_study()
    plt.close("all")
    assert sum("measured against" in str(own.message) for own in caught) == 2
    with pytest.warns(jp.JaxpanelWarning, match="none has a margin by default"):
        assert fit.margins().empty
