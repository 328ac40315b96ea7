"""Margins are exact derivatives of predictions, or say why they do not exist."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from panels import make_frame
from scipy import interpolate, special  # noqa: F401  (a formula uses it)

import jaxpanel as jp

RNG = np.random.default_rng(3)
DF = make_frame().assign(
    k=RNG.integers(-2, 3, 500),
    v=RNG.poisson(2, 500),
    p=np.exp(2 * RNG.normal(size=500)),
    h=RNG.choice(["p", "q"], 500),
    sex=RNG.integers(1, 3, 500),
)
FIXED = {"entity": "id", "time": "t", "effects": "fixed"}


def dropping(call, *args, **options):
    with pytest.warns(jp.JaxpanelWarning, match="(?i)dropped"):
        return call(*args, **options)


def untraceable(values):
    values = np.asarray(values)
    return np.where(values >= 1, np.log(np.abs(values) + 1) + 5, 0.5 * values)


def winsor(values):
    return np.clip(values, *np.quantile(values, [0.05, 0.95]))


@pytest.mark.parametrize(
    ("term", "name", "slope"),
    [
        ("np.sign(k)", "k", lambda f: 0.0),
        ("np.floor(k / 2)", "k", lambda f: 0.0),
        ("I(k >= 1):p", "k", lambda f: 0.0),
        ("I(k * (k >= 1))", "k", lambda f: f.k >= 1),
        ("np.abs(k)", "k", lambda f: np.sign(f.k)),
        ("np.maximum(k - 1, 0)", "k", lambda f: np.heaviside(f.k - 1, 0.5)),
        ("I(k.clip(upper=0.5))", "k", lambda f: f.k < 0.5),
        ("np.where(v > 0, np.log(v), 0)", "v", lambda f: (f.v > 0) / f.v.clip(1)),
        ("np.log(p)", "p", lambda f: 1 / f.p),
        ("I(z / p)", "p", lambda f: -f.z / f.p**2),
        ("np.sqrt(p * d)", "p", lambda f: f.d / (2 * np.sqrt(f.p))),
        ("I((t + x)**3)", "t", lambda f: 3 * (f.t + f.x) ** 2),
        (
            "special.expit(scale(x))",
            "x",
            lambda f: 0.25 / np.cosh((f.x - f.x.mean()) / f.x.std() / 2) ** 2 / f.x.std(),
        ),
        ("I(center(x)**2)", "x", lambda f: 2 * (f.x - f.x.mean())),
        ("exp10(x)", "x", lambda f: np.log(10) * 10**f.x),
        ("untraceable(k)", "k", lambda f: np.where(f.k >= 1, 1 / (1 + abs(f.k)), 0.5)),
        ("np.log(np.asarray(p))", "p", lambda f: 1 / f.p),
        ("np.sign(np.asarray(k))", "k", lambda f: 0.0),
    ],
)
def test_a_term_has_its_closed_form_derivative(term, name, slope):
    fit = jp.logit(f"y ~ {name} + {term}", DF)
    chance, (_, own, other) = fit.predict(), fit.params
    expected = np.mean(chance * (1 - chance) * (own + other * slope(DF)))
    tolerance = 1e-5 if "asarray" in term or "untraceable" in term else 1e-10
    assert fit.margins(name)["estimate"].item() == pytest.approx(expected, rel=tolerance)


def test_a_spline_has_the_derivative_that_scipy_gives():
    fit = jp.poisson("count ~ bs(x, knots=[-0.5, 1])", DF)
    knots = [*[DF["x"].min()] * 4, -0.5, 1, *[DF["x"].max()] * 4]
    spline = interpolate.BSpline(knots, [0, *fit.params[1:]], 3)
    expected = np.mean(fit.predict() * spline(DF["x"], nu=1))
    assert fit.margins()["estimate"].item() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("term", ["np.sqrt(v)", "I(v**0.3):x", "np.sqrt(np.asarray(v))"])
def test_an_infinite_derivative_is_nan_and_a_step_is_not(term):
    fit = jp.logit(f"y ~ x + {term}", DF)
    with pytest.warns(jp.JaxpanelWarning, match="infinite or undefined in .* rows"):
        assert fit.margins()["estimate"].isna().tolist() == [False, True]
    expected = np.mean(fit.predict(DF.assign(v=DF["v"] + 1)) - fit.predict())
    assert fit.margins("v", step=1)["estimate"].item() == pytest.approx(expected)


def test_any_two_valued_variable_gets_the_change_between_its_values():
    fit = jp.logit("y ~ x + sex", DF)
    expected = np.mean(fit.predict(DF.assign(sex=2)) - fit.predict(DF.assign(sex=1)))
    assert fit.margins(step=3).loc["sex", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("order", ["abc", "cba"])
@pytest.mark.parametrize("options", [{}, FIXED])
def test_an_empty_cell_is_not_estimable(order, options):
    df = DF[(DF["g"] != "a") | (DF["h"] != "q")]
    df = df.assign(g=pd.Categorical(df["g"], list(order)))
    fit = dropping(jp.poisson, "count ~ x + g * h", df, **options)
    with pytest.warns(jp.JaxpanelWarning, match="not estimable"):
        assert fit.margins(["x", "h"])["estimate"].isna().tolist() == [False, True]
    with pytest.warns(jp.JaxpanelWarning, match="not estimable"):
        missing = fit.margins("h", by="g")["estimate"].isna()
    assert missing["h"].to_dict() == {"a": True, "b": False, "c": False}
    with pytest.warns(jp.JaxpanelWarning, match="prediction is NaN"):
        predicted = fit.predict(df.assign(h="q"))
    finite = np.isfinite(fit.predict(kind="linear"))
    assert predicted.isna()[finite].equals((df["g"] == "a")[finite])


def test_a_perfectly_predicted_level_is_not_estimable():
    fit = dropping(jp.logit, "y ~ x + g", DF.assign(y=DF["y"].mask(DF["g"] == "c", 1)))
    with pytest.warns(jp.JaxpanelWarning, match=r"g\[T.c\] is NaN"):
        assert fit.margins()["estimate"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("right", ["x + age + C(t)", "x + C(t) + age"])
@pytest.mark.parametrize(
    "call",
    [
        functools.partial(jp.poisson, **FIXED),
        functools.partial(jp.single_index, entity="id", index=["z"], knots=1),
    ],
)
def test_age_beside_unit_and_year_effects_is_not_estimable(call, right):
    df = DF.assign(age=20 + DF["id"] % 30 + DF["t"] - 2000)
    fit = dropping(call, f"count ~ {right}", df)
    with pytest.warns(jp.JaxpanelWarning, match="not estimable"):
        margins = fit.margins(["x", "age", "t"])["estimate"]
    assert margins.notna().tolist() == [True] + [False] * 5
    with pytest.warns(jp.JaxpanelWarning, match="not estimable"):
        assert not np.any(fit.predict(df.assign(age=df["age"] + 1)) > 0)
    pd.testing.assert_series_equal(fit.predict(df), fit.predict())


def test_a_variable_that_the_effects_absorb_is_nan_if_it_is_named():
    fit = dropping(jp.poisson, "count ~ x * size", DF.assign(size=DF["id"] / 9), **FIXED)
    with pytest.warns(jp.JaxpanelWarning, match="size is NaN"):
        assert fit.margins("size")["estimate"].isna().all()


@pytest.mark.parametrize("call", [jp.iv, jp.poisson, functools.partial(jp.poisson, **FIXED)])
def test_a_redundant_variable_leaves_the_fit_without_it_and_says_so(call):
    df = DF.assign(other=1 - DF["d"])
    fit = dropping(call, "count ~ x + d + other", df)
    with pytest.warns(jp.JaxpanelWarning, match="without the collinear other"):
        np.testing.assert_allclose(fit.margins(), call("count ~ x + d", df).margins(), 1e-6)
    with pytest.warns(jp.JaxpanelWarning, match="not estimable"):
        assert fit.margins("other")["estimate"].isna().all()
    with pytest.warns(jp.JaxpanelWarning, match="ignore other"):
        assert fit.predict(df.assign(other=1)).notna().all()


def test_the_exposure_moves_with_its_variable():
    plain, exposed = (jp.poisson("count ~ x + np.log(p)", DF, **o) for o in ({}, {"exposure": "p"}))
    for options in ({}, {"at": {"p": [1, 2]}}, {"step": 0.5}):
        np.testing.assert_allclose(exposed.margins(**options), plain.margins(**options), 1e-6)
    rates = jp.poisson("count ~ x", DF, exposure="p")
    expected = rates.params["x"] * rates.predict(DF.assign(p=1)).mean()
    assert rates.margins(at={"p": 1})["estimate"].item() == pytest.approx(expected)


def test_by_takes_any_column_and_its_groups_average_to_the_whole():
    df = DF.assign(w=1 + DF["id"] % 3)
    fit = jp.logit("y ~ x * g", df, weights="w", entity="id")
    table = fit.margins("x", by=["h", "t"])
    shares = df.groupby(["h", "t"])["w"].sum() / df["w"].sum()
    assert table["estimate"]["x"] @ shares == pytest.approx(fit.margins("x")["estimate"].item())
    assert len(fit.plot_margins("x", by=["h", "t"]).collections) == 2
    assert fit.plot_margins("x", by="h").get_yticklabels()[0].get_text() == "x, h = p"
    assert len(pickle.loads(pickle.dumps(fit)).margins("x", by="g")) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "hh"}, "Did you mean 'h'"),
        ({"by": DF["h"]}, "not in the data|name of a column"),
        ({"step": 0}, "other than zero"),
        ({"step": "1"}, "other than zero"),
        ({"step": {"g": 1}}, "cannot move 'g'"),
        ({"variables": "g", "step": 1}, "cannot move 'g'"),
        ({"steps": 1}, "Did you mean 'step'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.logit("y ~ x + g", DF).margins(**options)


@pytest.mark.parametrize(
    "term",
    ["winsor(x)", "I(x < np.nanmedian(x))", "I(x == x.max())", "I(x.rolling(2, 1).sum())",
     "C(pd.cut(x, 3))", "I(x - x.groupby(id).transform(np.mean))"],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:.*predicts the outcome perfectly")
def test_a_statistic_of_the_sample_is_held_and_never_recomputed(term):
    fit = jp.poisson(f"count ~ z + {term}", DF, **FIXED)
    with pytest.raises(jp.FormulaError, match="statistic of the whole sample"):
        fit.predict(DF.nlargest(100, "x"))
    expected = fit.params["z"] * fit.predict().mean()
    assert fit.margins("z")["estimate"].item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*(inaccurate|overcorrect)")
@pytest.mark.parametrize("correction", ["analytical", "iterated"])
def test_the_corrected_effect_of_an_idle_regressor_has_the_z_of_its_slope(correction):
    df = make_frame(300, 10, sigma=0.5)
    fit = jp.probit("y ~ x + z", df, trend=True, bias_correction=correction, **FIXED)
    ratio = fit.margins().loc["z", "statistic"] / fit.tidy().loc["z", "statistic"]
    assert ratio == pytest.approx(1, abs=0.03)


# Random formulas, under every estimator.

SMOOTH = [
    "x", "I(x**2)", "np.tanh(x)", "poly(x, 2)", "cr(x, df=3, constraints='center')", "x:g", "x:d",
    "bs(x, df=4, extrapolation='extend')", "scale(x):z", "I((x > 0.25) * x)", "np.log(p)",
    "I(x > 1)", "I(z / (1 + p))", "np.hypot(x, z)", "g:d", "t:x",
    "cc(z, df=3, constraints='center')",
]  # fmt: skip
ROLES = {"entity": "id", "time": "t"}
RANDOM = {**ROLES, "effects": "random"}
ESTIMATORS = {
    "pooled": (jp.poisson, "count", {"exposure": "p"}, {}),
    "random": (jp.logit, "y", RANDOM, {}),
    "posterior": (jp.probit, "y", {**RANDOM, "mundlak": True}, {"effect": "posterior"}),
    "gamma": (jp.poisson, "count", {**RANDOM, "distribution": "gamma", "offset": "z"}, {}),
    "tobit": (jp.tobit, "censored", RANDOM, {"kind": "truncated"}),
    "fixed": (jp.logit, "y", FIXED, {}),
    "trends": (jp.tobit, "output", {**FIXED, "trend": True, "left": None}, {}),
    "conditional": (jp.logit, "y", {**ROLES, "effects": "conditional"}, {"kind": "linear"}),
    "frontier": (jp.frontier, "output", {**ROLES, "time_decay": True}, {}),
    "curves": (jp.varying_coefficient, "y", {**ROLES, "index": "u", "varying": "w", "knots": 1,
                                              "bounds": (-1, 2)}, {}),
    "single index": (jp.single_index, "output", {**ROLES, "index": ["u", "w"], "knots": 1}, {}),
    "iv": (jp.iv, "output", {"method": "mm"}, {}),
}  # fmt: skip


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 9))]
)
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("pooled", "random", "fixed")))
        for name in ESTIMATORS
    ],
)
def test_margins_agree_with_predict_in_any_order_of_levels_and_rows(name, seed):
    call, outcome, options, how = ESTIMATORS[name]
    rng = np.random.default_rng([seed, *name.encode()])
    df = DF.assign(
        u=rng.uniform(size=500), w=rng.normal(size=500), p=DF["p"] ** 0.3, t=DF["t"] - 2000
    )
    if name == "single index":
        df["output"] += np.sin(2 * df["u"] + df["w"])
    formula = f"{outcome} ~ " + " + ".join(["g", "d", "z", "t:z", *rng.choice(SMOOTH, 3, False)])
    shuffled = df.assign(g=pd.Categorical(df["g"], ["a", "c", "b"])).sample(
        frac=1, random_state=seed
    )
    with warnings.catch_warnings(action="ignore", category=jp.JaxpanelWarning):
        fit, again = (call(formula, data, **options) for data in (df, shuffled))
        margins, reordered = fit.margins(**how), again.margins(**how)
        stepped = fit.margins("z", step=0.5, by="g", **how)["estimate"]["z"]
    rows = df["y"].groupby(df["id"]).transform("nunique") > (name == "conditional")

    def change(name, low, high):
        with warnings.catch_warnings(action="ignore", category=jp.JaxpanelWarning):
            low, high = (fit.predict(df.assign(**{name: v}), **how) for v in (low, high))
        return (high - low)[rows]

    expected = {"d": change("d", 0, 1).mean()}
    expected |= {f"g[T.{level}]": change("g", "a", level).mean() for level in "bc"}
    for variable in margins.index.difference(list(expected)):
        expected[variable] = (
            change(variable, df[variable] - 1e-6, df[variable] + 1e-6).mean() / 2e-6
        )
    assert fit.converged and margins.notna().all(axis=None), formula
    assert margins["estimate"].to_dict() == pytest.approx(expected, rel=1e-6, abs=1e-8), formula
    by_group = change("z", df["z"], df["z"] + 0.5).groupby(df["g"]).mean()
    np.testing.assert_allclose(stepped, by_group, rtol=1e-8, atol=1e-12, err_msg=formula)
    gaps = (reordered - margins)[["estimate", "std_error"]].div(margins["std_error"], axis=0)
    assert gaps.abs().max(axis=None) < 1e-3, formula
