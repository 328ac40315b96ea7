import dataclasses
import functools
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from panels import make_frame, numerical_jacobian
from scipy import integrate, special, stats

import jaxpanel as jp

DF = make_frame()
RIGHT = " ~ x + I(x**2) + x:d + g"
FITS = {
    "logit": lambda: jp.logit("y" + RIGHT, DF, entity="id", effects="random"),
    "probit": lambda: jp.probit("y" + RIGHT, DF, entity="id", effects="random"),
    "tobit": lambda: jp.tobit("censored" + RIGHT, DF, entity="id", effects="random"),
    "gamma": lambda: jp.poisson(
        "count" + RIGHT, DF, entity="id", effects="random", distribution="gamma"
    ),
    "poisson": lambda: jp.poisson("count" + RIGHT, DF, entity="id", effects="random"),
    "pooled": lambda: jp.poisson("count" + RIGHT, DF.assign(e=DF["t"] - 1999), exposure="e"),
    "conditional": lambda: jp.logit("y" + RIGHT, DF, entity="id", effects="conditional"),
    "frontier": lambda: jp.frontier("output" + RIGHT, DF, entity="id", time="t", time_decay=True),
}


@functools.cache
def fitted(name):
    return FITS[name]()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("logit", {}),
        ("logit", {"effect": "posterior"}),
        ("probit", {}),
        ("tobit", {}),
        ("tobit", {"kind": "truncated"}),
        ("gamma", {}),
        ("pooled", {}),
        ("frontier", {}),
    ],
)
def test_margins_are_finite_differences_of_predict(name, options):
    fit, df = fitted(name), DF.assign(e=DF["t"] - 1999)

    def average(**changes):
        return fit.predict(df.assign(**changes), **options).mean()

    expected = {
        "x": (average(x=df["x"] + 1e-5) - average(x=df["x"] - 1e-5)) / 2e-5,
        "g[T.b]": average(g="b") - average(g="a"),
        "g[T.c]": average(g="c") - average(g="a"),
        "d": average(d=1) - average(d=0),
    }
    assert fit.margins(**options)["estimate"].to_dict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["logit", "tobit"])
def test_margins_errors_follow_the_delta_method(name):
    fit = fitted(name)

    def margins(params):
        moved = dataclasses.replace(fit._coefficients, values=params)
        return dataclasses.replace(fit, _coefficients=moved).margins(["x", "d"])["estimate"]

    jacobian = numerical_jacobian(margins, fit.params)
    expected = np.sqrt(np.diagonal(jacobian @ fit.cov.to_numpy() @ jacobian.T))
    np.testing.assert_allclose(fit.margins(["x", "d"])["std_error"], expected, rtol=1e-6)


def test_margins_at_given_values():
    fit = fitted("logit")
    table = fit.margins("d", at={"x": [-1, 2], "g": "b"})
    df = DF.assign(x=2, g="b")
    expected = (fit.predict(df.assign(d=1)) - fit.predict(df.assign(d=0))).mean()
    assert table.loc[("d", 2), "estimate"] == pytest.approx(expected)
    at_means = fit.margins("x", at={"x": DF["x"].mean(), "d": DF["d"].mean()})
    pd.testing.assert_frame_equal(fit.margins("x", at="mean"), at_means)
    assert len(fit.plot_margins("d", at={"x": [-1, 0, 1]}).collections) == 1
    assert [t.get_text() for t in fit.plot_margins(["x", "d"]).get_yticklabels()] == ["x", "d"]


def test_margins_through_logs_splines_and_steps():
    df = DF.assign(p=np.exp(3 * DF["z"]), k=np.rint(3 * DF["x"]))
    fit = jp.poisson("count ~ np.log(p) + k + I(k > 0) + bs(x, df=4)", df)
    margins, mean = fit.margins()["estimate"], fit.predict()
    assert margins["p"] == pytest.approx(
        (mean * fit.params["np.log(p)"] / df["p"]).mean(), rel=1e-6
    )
    assert margins["k"] == pytest.approx(mean.mean() * fit.params["k"], rel=1e-6)
    assert np.isfinite(margins["x"])


def test_margins_of_a_skewed_variable_with_zeros():
    df = DF.assign(p=np.exp(3 * DF["z"] + 8) * DF["d"], k=DF["t"] - 2000)
    fit = jp.poisson("count ~ np.log1p(p) + I(p > 0) + I(k >= 2)", df)
    with pytest.warns(jp.JaxpanelWarning, match="'k' enters only through steps"):
        margins = fit.margins()["estimate"]
    expected = (fit.predict() * fit.params["np.log1p(p)"] / (1 + df["p"])).mean()
    assert margins.to_dict() == {"p": pytest.approx(expected, rel=1e-5)}


def test_a_variable_that_the_effects_absorb_has_no_margin():
    with pytest.warns(jp.JaxpanelWarning, match="absorb"):
        fit = jp.poisson(
            "count ~ x * size", DF.assign(size=DF["id"] / 9), entity="id", effects="fixed"
        )
    assert list(fit.margins().index) == ["x"]


@pytest.mark.parametrize(
    ("name", "mean"), [("logit", special.expit), ("probit", special.ndtr), ("poisson", np.exp)]
)
def test_predictions_and_unit_effects_match_numerical_integration(name, mean):
    fit = fitted(name)
    eta, sigma = fit.predict(kind="linear")[:5].to_numpy(), fit.params["sigma_u"]

    def expectation(function):
        return integrate.quad(lambda u: function(u) * stats.norm.pdf(u, 0, sigma), -12, 12)[0]

    def likelihood(u):
        if name == "poisson":
            return stats.poisson.pmf(DF["count"][:5], mean(eta + u)).prod()
        return stats.bernoulli.pmf(DF["y"][:5], mean(eta + u)).prod()

    posterior = expectation(lambda u: u * likelihood(u)) / expectation(likelihood)
    assert fit.predict()[0] == pytest.approx(expectation(lambda u: mean(eta[0] + u)), rel=1e-8)
    assert fit.predict(effect="zero")[0] == pytest.approx(mean(eta[0]))
    assert fit.unit_effects().loc[0, "estimate"] == pytest.approx(posterior, abs=1e-5)
    assert fit.predict(effect="posterior")[0] == pytest.approx(mean(eta[0] + posterior), rel=1e-5)


def test_the_gamma_posterior_has_its_closed_form():
    fit = fitted("gamma")
    shape, means = 1 / fit.params["alpha"], fit.predict(effect="zero")[:5]
    expected = means * (shape + DF["count"][:5].sum()) / (shape + means.sum())
    np.testing.assert_allclose(fit.predict(effect="posterior")[:5], expected)


def test_frontier_predictions_are_ordered_and_use_time():
    fit = fitted("frontier")
    shortfall = fit.predict(effect="zero") - fit.predict(effect="posterior")
    assert np.all(np.exp(-shortfall) <= fit.efficiency()) and np.all(fit.efficiency() < 1)
    assert fit.predict(DF.iloc[[7]]).item() == pytest.approx(fit.predict()[7])


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("conditional", lambda fit: fit.margins(), "effect='zero'"),
        ("conditional", lambda fit: fit.simulate(), "cannot simulate"),
        ("pooled", lambda fit: fit.predict(effect="zero"), "no unit effect"),
        ("pooled", lambda fit: fit.predict(DF), "'e'"),
        ("logit", lambda fit: fit.predict(kind="truncated"), "'linear', 'mean'"),
        (
            "logit",
            lambda fit: fit.predict(DF.assign(id=-1), effect="posterior"),
            "no effect for id -1",
        ),
        ("logit", lambda fit: fit.margins(at={"xx": 1}), "Did you mean 'x'"),
        ("logit", lambda fit: fit.mundlak_test(), "mundlak=True"),
        ("logit", lambda fit: fit.conf_int(0.05), "coverage"),
        ("logit", lambda fit: fit.simulate(params={"sigma_u": -1}), "negative"),
        ("probit", lambda fit: fit.ratios(), "margins"),
        ("gamma", lambda fit: fit.quadrature_check(), "closed form"),
    ],
)
def test_what_has_no_meaning_is_refused(name, call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(fitted(name))


def test_a_conditional_fit_predicts_at_effect_zero_by_name():
    fit = fitted("conditional")
    np.testing.assert_allclose(
        fit.predict(effect="zero"), special.expit(fit.predict(kind="linear"))
    )


def test_a_pickled_fit_predicts_the_same_in_a_new_process(tmp_path):
    fit = jp.logit("y ~ g + bs(x, df=4) + np.exp(z)", DF, entity="id", effects="random")
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(vars(fit._fit)))
    (tmp_path / "fit").write_bytes(pickle.dumps((fit, DF)))
    code = "import pickle, sys; f, d = pickle.load(sys.stdin.buffer); print(f.predict(d).tolist())"
    with (tmp_path / "fit").open("rb") as file:
        printed = subprocess.check_output([sys.executable, "-c", code], stdin=file, text=True)
    assert printed.strip() == str(fit.predict().tolist())


@pytest.mark.parametrize("effects", ["pooled", "random", "conditional"])
def test_influence_matches_refitting(effects):
    def refit(change):
        df = DF.assign(w=1 + change[0] * (DF["id"] == 3))
        return jp.logit(
            "y ~ x", df, entity="id", effects=effects, weights="w", weight_type="sampling"
        ).params

    influence = jp.logit("y ~ x", DF, entity="id", effects=effects).influence()
    np.testing.assert_allclose(
        influence.loc[3], numerical_jacobian(refit, [0.0], 0.02)[:, 0], rtol=1e-5
    )


@pytest.mark.parametrize(("name", "outcome"), [("logit", "y"), ("frontier", "output")])
def test_simulated_outcomes_follow_the_fit(name, outcome):
    fit = fitted(name)
    pd.testing.assert_series_equal(fit.simulate(1), fit.simulate(1))
    draws = pd.concat([fit.simulate(seed) for seed in range(200)], axis=1)
    errors = (draws.mean(axis=1) - fit.predict()) / draws.sem(axis=1)
    assert draws.columns[0] == outcome and abs(errors.mean()) < 0.25 and 0.8 < errors.std() < 1.25


def test_a_simulator_feeds_a_power_analysis():
    fit = jp.logit("y ~ x + z", DF[3:], entity="id")
    simulate, model = fit.simulator(params={"z": 0.0}), jp.Pooled(fit.family)
    truth = {**fit.params, "z": 0.0}
    summary = jp.monte_carlo(
        simulate, {"ml": model.estimate}, truth, reps=300, progress=False
    ).summary()
    assert summary["rejection"].iloc[1] == 1 and 0.02 < summary["rejection"].iloc[2] < 0.09
