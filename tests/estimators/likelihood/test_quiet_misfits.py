"""Fits that would quietly be another model, or miss their answer, are mended or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import Cloglog, make_frame, make_panel, same_fit
from scipy import stats

import jaxpanel as jp

DF = make_frame()
FIXED = {"entity": "id", "time": "t", "effects": "fixed"}
LOGIT = jp.families.Logit()


def test_a_tobit_limit_in_single_precision_still_censors():
    df, limits = (
        DF.assign(w=np.exp(DF["output"]).clip(upper=2.1)),
        {"left": None, "right": np.log(2.1)},
    )
    fit = jp.tobit("np.log(w) ~ x", df.astype({"w": "float32"}), **limits)
    same_fit(fit, jp.tobit("np.log(w) ~ x", df, **limits), 1e-4)
    counts = dict(
        line[-30:].replace(" ", "").split("=")
        for line in fit.summary().splitlines()
        if "ensored" in line
    )
    assert int(next(v for k, v in counts.items() if "Right" in k)) == np.sum(df["w"] == 2.1)


@pytest.mark.parametrize(
    ("outcome", "limits", "message"),
    [
        (DF["censored"].clip(upper=np.log(7.1)), {"right": 1.961}, "pile up at 1.96009"),
        (DF["censored"].clip(upper=2), {}, "right=None.*pass right=2.0"),
        (DF["censored"] + 0.001, {}, "pile up at 0.001|No outcome"),
        (DF["output"] + 9, {}, "No outcome is censored"),
    ],
)
def test_a_tobit_whose_limit_misses_the_heap_warns(outcome, limits, message):
    with pytest.warns(jp.JaxpanelWarning, match=message):
        jp.tobit("w ~ x", DF.assign(w=outcome), **limits)


@pytest.mark.parametrize(
    "options", [{}, {"effects": "conditional"}, FIXED, {**FIXED, "trend": True}]
)
@pytest.mark.parametrize("factor", [1e-40, 1e-12, 1e-6, 1e15])
def test_poisson_slopes_do_not_depend_on_the_outcomes_units(factor, options):
    options = {"entity": "id", **options}
    fit, right = (jp.poisson("c ~ x", DF.assign(c=DF["count"] * s), **options) for s in (factor, 1))
    assert fit.converged
    np.testing.assert_allclose(fit.tidy().loc["x"], right.tidy().loc["x"], rtol=1e-5)
    if options.get("effects") != "conditional":
        np.testing.assert_allclose(
            fit.margins().iloc[0, :2] / factor, right.margins().iloc[0, :2], 1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("model", [jp.Pooled, jp.Conditional, jp.FixedEffects])
def test_tiny_outcomes_and_weights_on_arrays(model):
    panel, estimate = make_panel("count"), model(jp.families.Poisson()).estimate
    for tiny in (jp.Panel(1e-15 * panel.y, panel.X), jp.Panel(panel.y, panel.X, weights=1e-15)):
        np.testing.assert_allclose(estimate(tiny).params[1:], estimate(panel).params[1:], 1e-6)


@pytest.mark.parametrize("mean", [1e4, 3e4, 3e6, 1e12])
def test_poisson_draws_are_poisson_at_any_mean(mean):
    eta, key = np.full(100_000, np.log(mean)), jax.random.key(0)
    poisson = jp.families.Poisson().sample(key, eta, {})
    mixed = jp.families.NegativeBinomial().sample(key, eta, {"alpha": 1 / mean})
    assert np.var(poisson) / mean == pytest.approx(1, abs=0.02)
    assert np.var(mixed) / mean == pytest.approx(2, abs=0.04)
    assert stats.kstest(stats.poisson.cdf(poisson, mean), "uniform").statistic < 0.01


def test_poisson_draws_at_ordinary_means_are_jaxs_own():
    eta, key = jnp.linspace(-3, np.log(1e4), 1000), jax.random.key(1)
    own = jax.random.poisson(key, jnp.exp(eta))
    np.testing.assert_array_equal(jp.families.Poisson().sample(key, eta, {}), own)


def lagged(values, periods=1):
    return values.groupby(LONG["id"]).shift(periods)


LONG = make_frame(100, 24)


@pytest.mark.parametrize(
    ("call", "outcome", "term", "values", "options"),
    [
        (jp.probit, "y", "last", lagged(LONG["y"]), {**FIXED, "bias_correction": "analytical"}),
        (jp.logit, "y", "last", lagged(LONG["y"], 2).map({0: "no", 1: "yes"}), FIXED),
        (jp.logit, "y", "last:x", lagged(LONG["y"]).fillna(0), {"effects": "conditional"}),
        (jp.logit, "y", "last", lagged(LONG["y"]), {"effects": "random"}),
        (jp.poisson, "count", "last", np.log1p(lagged(LONG["count"])), FIXED),
        (jp.tobit, "censored", "last", lagged(LONG["censored"], -1), FIXED),
    ],
)
@pytest.mark.slow
def test_a_lagged_outcome_made_by_hand_is_noticed(call, outcome, term, values, options):
    df = LONG.assign(last=values).drop(LONG.index[::17])
    df = df.sample(frac=1, random_state=0) if "time" in options else df
    with pytest.warns(jp.JaxpanelWarning, match="'last' is made from the outcome .* lag"):
        call(f"{outcome} ~ x + {term}", df, **{"entity": "id", **options})


def test_a_lag_beside_the_initial_outcome_or_of_a_regressor_is_not_flagged():
    first = LONG["y"].groupby(LONG["id"]).transform("first")
    df = LONG.assign(last=lagged(LONG["y"]), first=first, other=lagged(LONG["d"]))
    for right, effects in (("last + first", "random"), ("d + other", "fixed")):
        fit = jp.logit(f"y ~ x + {right}", df, entity="id", time="t", effects=effects)
        assert not any("lag" in note for note in fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [pytest.param(10, marks=pytest.mark.slow), 9])
@pytest.mark.parametrize("method", ["split-panel", "jackknife"])
def test_jackknives_in_a_rotating_panel(method, periods):
    aligned = make_frame(100, periods, sigma=0.5)
    df = aligned.assign(t=aligned["t"] + aligned["id"] % 30)
    with pytest.warns(jp.JaxpanelWarning, match="overcorrect|inaccurate"):
        fit, right = (
            jp.logit("y ~ x + d", d, bias_correction=method, **FIXED) for d in (df, aligned)
        )
    assert any("overcorrect" in note for note in fit.notes)
    if method == "split-panel":
        same_fit(fit, right)
        np.testing.assert_allclose(fit.margins(), right.margins(), rtol=1e-6)
        y, X = make_panel("y", 100, periods, sigma=0.5).y, df[["x", "d"]].to_numpy()
        panel = jp.Panel(y, X.reshape(100, periods, 2), time=df["t"].to_numpy().reshape(y.shape))
        found = jp.FixedEffects(LOGIT, bias_correction=method).estimate(panel)
        np.testing.assert_allclose(found.params, fit.params, rtol=1e-6)


@pytest.mark.parametrize("effects", ["fixed", "conditional"])
def test_the_null_model_has_no_regressor(effects):
    null, full = (jp.poisson(f"count ~ {r}", DF, entity="id", effects=effects) for r in "1x")
    assert null.converged and null.params.empty and "Log likelihood" in null.summary()
    assert jp.lr_test(null, full).statistic == pytest.approx(2 * (full.loglik - null.loglik))
    if effects == "fixed":
        np.testing.assert_allclose(null.predict(), DF.groupby("id")["count"].transform("mean"))
        assert null.margins().empty


def test_a_frontier_without_noise_names_the_variance():
    x, _, u, v = np.random.default_rng(0).normal(size=(4, 15))
    df = pd.DataFrame({"id": range(15), "x": x, "cost": 1 + x + abs(u) + 1e-6 * v})
    with pytest.warns(jp.JaxpanelWarning, match="sigma_v is running to zero"):
        assert not jp.frontier("cost ~ x", df, entity="id", cost=True).converged


def test_an_own_family_takes_shares_if_its_density_is_linear_in_them():
    class Fractional(jp.Family):
        def log_prob(self, y, eta, ancillary):
            return y * jax.nn.log_sigmoid(eta) + (1 - y) * jax.nn.log_sigmoid(-eta)

    df = DF.assign(share=1 / (1 + np.exp(-DF["output"])))
    right = sm.GLM(df["share"], sm.add_constant(df["x"]), sm.families.Binomial()).fit(
        cov_type="HC0"
    )
    fit = jp.fit(Fractional(), "share ~ x", df)
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, right.bse * np.sqrt(500 / 499), rtol=1e-6)
    with pytest.raises(jp.DataError, match="must be 0 or 1"):
        jp.fit(Cloglog(), "share ~ x", df)


def test_a_variance_of_zero_has_no_standard_error_on_arrays():
    panel = jp.Panel(np.tile([0, 1, 0, 1, 0], (100, 1)), make_panel().X)
    estimate = jp.RandomEffects(LOGIT).estimate(panel)
    assert estimate.converged and estimate.params[-1] == 0
    assert np.isnan(estimate.std_errors).tolist() == [False, False, False, True]


@pytest.mark.parametrize("model", [jp.RandomEffects, jp.Conditional])
def test_array_weights_must_not_vary_within_a_unit(model):
    panel = make_panel()
    weighted = jp.Panel(panel.y, panel.X, weights=np.arange(1.0, 6))
    with pytest.raises(jp.DataError, match="vary within a unit"):
        model(LOGIT).estimate(weighted)
    if model is jp.Conditional:
        assert jax.jit(model(LOGIT).estimate)(weighted).status == jp.Status.UNEVEN_WEIGHTS
