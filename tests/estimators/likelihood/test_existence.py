"""Samples in which the maximum is missing, on a boundary, or hard to reach."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import make_frame, same_fit
from scipy import special

import jaxpanel as jp

DF = make_frame()
RARE = DF.index % 23 == 0


def warns(message):
    return pytest.warns(jp.JaxpanelWarning, match=message)


@pytest.mark.parametrize("effects", ["pooled", "random", "conditional"])
@pytest.mark.parametrize("coding", [RARE, ~RARE, 1 + RARE], ids=["ones", "zeros", "twos"])
def test_a_dummy_that_predicts_perfectly_is_dropped_with_its_rows(effects, coding):
    df = DF.assign(rare=1 * coding, y=DF["y"].mask(RARE, 1))
    with warns("rare != . predicts the outcome perfectly"):
        found = jp.logit("y ~ x + rare", df, entity="id", effects=effects)
    same_fit(found, jp.logit("y ~ x", df[~RARE], entity="id", effects=effects))
    assert found.predict(kind="linear").isna().to_list() == RARE.tolist()


@pytest.mark.parametrize("label", ["a", "z"])
def test_it_does_not_matter_which_level_predicts_perfectly(label):
    df = DF.assign(k=np.where(RARE, label, DF["d"].map({0: "m", 1: "n"})), y=DF["y"].mask(RARE, 1))
    with warns("predicts the outcome perfectly"):
        found = jp.logit("y ~ x + k", df)
    same_fit(found, jp.logit("y ~ x + k", df[~RARE]))


@pytest.mark.parametrize(("call", "outcome"), [(jp.poisson, "count"), (jp.tobit, "censored")])
def test_a_dummy_that_forces_a_zero_is_dropped_with_its_rows(call, outcome):
    df = DF.assign(rare=1 * RARE, out=DF[outcome].mask(RARE, 0))
    with warns("dropped it and 22 rows"):
        found = call("out ~ x + rare", df)
    same_fit(found, call("out ~ x", df[~RARE]))


@pytest.mark.parametrize(
    ("call", "outcome", "effects"),
    [
        (jp.logit, "y", "pooled"),
        (jp.probit, "y", "random"),
        (jp.logit, "y", "conditional"),
        (jp.poisson, "count", "pooled"),
    ],
)
def test_separation_by_a_combination_is_named_and_does_not_converge(call, outcome, effects):
    df = DF.assign(other=DF["z"] + RARE, out=DF[outcome].mask(RARE, 0))
    with warns("infinity.*Look at z, other"):
        found = call("out ~ x + z + other", df, entity="id", effects=effects)
    assert not found.converged and "NOT CONVERGED" in found.summary()


def test_complete_separation_does_not_converge():
    with warns("did not converge"):
        assert not jp.logit("I(x > 0.3) ~ x", DF).converged


def test_the_later_collinear_column_is_dropped():
    with warns("Dropped both: collinear"):
        found = jp.logit("y ~ x + d + both", DF.assign(both=DF["x"] - 2 * DF["d"]))
    same_fit(found, jp.logit("y ~ x + d", DF))
    with warns("without the collinear both"):
        assert list(found.margins().index) == ["x", "d"]


@pytest.mark.parametrize("storage", ["float64", "float32"])
def test_rank_is_judged_after_removing_the_effects(storage):
    df = DF.assign(born=0.1 * DF["id"], age=(DF["t"] - 1970 - 0.1 * DF["id"]).astype(storage))
    with warns("Dropped born: constant within"), warns("Dropped age: collinear"):
        found = jp.logit("y ~ x + born + C(t) + age", df, entity="id", effects="conditional")
    same_fit(found, jp.logit("y ~ x + C(t)", df, entity="id", effects="conditional"))


def test_no_variance_between_units_gives_the_flagged_pooled_fit():
    df = DF.assign(y=DF["t"] % 2)
    with warns("sigma_u = 0"):
        found = jp.logit("y ~ x", df, entity="id", effects="random")
    pooled = jp.logit("y ~ x", df, cov="oim")
    assert found.converged and found.params["sigma_u"] == found.rho == 0
    assert found.conf_int().loc["sigma_u"].isna().all() and found.boundary_test().pvalue == 1
    pd.testing.assert_frame_equal(found.tidy()[:2], pooled.tidy(), rtol=1e-5)
    np.testing.assert_allclose(found.margins(), pooled.margins(), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "poisson_options"),
    [
        ({}, {}),
        ({"effects": "conditional", "cov": "oim"}, {}),
        ({"effects": "random", "distribution": "beta"}, {"distribution": "gamma"}),
    ],
)
@pytest.mark.slow
def test_underdispersed_counts_give_the_flagged_poisson_fit(options, poisson_options):
    rng = np.random.default_rng(0)
    level = rng.normal(size=100)[DF["id"]] * bool(options)
    df = DF.assign(
        n=rng.binomial(np.rint(12 * np.exp(level / 2)).astype(int), special.expit(1 + DF["x"] / 4))
    )
    with warns("this is the Poisson fit"):
        found = jp.negbin("n ~ x", df, entity="id", **options)
    poisson = jp.poisson("n ~ x", df, entity="id", **{**options, **poisson_options})
    assert found.converged and found.loglik == pytest.approx(poisson.loglik)
    pd.testing.assert_frame_equal(found.tidy().loc[["x"]], poisson.tidy().loc[["x"]], rtol=1e-5)


def test_a_frontier_with_the_wrong_skew_suggests_the_other_form():
    with warns("cost=True"):
        jp.frontier("I(-output) ~ x + d", DF, entity="id")
    mirrored = jp.frontier("I(-output) ~ x + d", DF, entity="id", cost=True)
    plain = jp.frontier("output ~ x + d", DF, entity="id")
    np.testing.assert_allclose(mirrored.efficiency(), plain.efficiency(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The units' mean residuals")
def test_a_frontier_with_no_variance_between_units_is_flagged():
    noise = DF["z"] - DF.groupby("id")["z"].transform("mean")
    df = DF.assign(output=DF["x"] + noise)
    with warns("sigma_u = 0"):
        found = jp.frontier("output ~ x", df, entity="id")
    assert found.converged and found.params["sigma_u"] == 0 and (found.efficiency() == 1).all()
    assert found.loglik == pytest.approx(sm.OLS(df["output"], sm.add_constant(df["x"])).fit().llf)


def test_outcomes_outside_the_support():
    with pytest.raises(jp.DataError, match="must be a count, but is -9"):
        jp.poisson("count ~ x", DF.assign(count=DF["count"].mask(RARE, -9)))
    with warns(r"Censored \d+ outcomes below the limit 0.5"):
        found = jp.tobit("censored ~ x", DF, left=0.5)
    same_fit(found, jp.tobit("np.maximum(censored, 0.5) ~ x", DF, left=0.5))


def test_fractional_counts_are_for_poisson_with_robust_errors_only():
    assert jp.poisson("censored ~ x", DF).cov_type == "robust"
    assert jp.poisson("censored ~ x", DF, entity="id", effects="conditional").cov_type == "cluster"
    with warns("not valid"):
        jp.poisson("censored ~ x", DF, cov="oim")
    for call, effects in ((jp.poisson, "random"), (jp.negbin, "pooled")):
        with pytest.raises(jp.DataError, match="whole numbers"):
            call("censored ~ x", DF, entity="id", effects=effects)


def test_a_raw_year_and_its_square():
    raw = jp.logit("y ~ x + t + I(t**2)", DF, entity="id", effects="random")
    centred = jp.logit("y ~ x + I(t - 2002) + I((t - 2002)**2)", DF, entity="id", effects="random")
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-7)
    np.testing.assert_allclose(
        *(f.tidy()["statistic"].iloc[[1, 3]] for f in (raw, centred)), rtol=1e-6
    )
    assert raw.wald_test(["t", "I(t ** 2)"]).statistic == pytest.approx(
        centred.wald_test(list(centred.params.index[2:4])).statistic, rel=1e-4
    )


@pytest.mark.parametrize("effects", ["pooled", "random", "conditional"])
def test_poisson_with_large_regressors_and_counts(effects):
    rng = np.random.default_rng(0)
    x, level = 50_000 + 5_000 * DF["x"], 0.3 * rng.normal(size=100)[DF["id"]]
    df = DF.assign(x=x, n=rng.poisson(1000 * np.exp(1e-4 * (x - 50_000) + level)))
    found = jp.poisson("n ~ x", df, entity="id", effects=effects)
    assert found.converged and abs(found.params["x"] - 1e-4) < 3 * found.std_errors["x"]


def counts_of_size(level, sigma, seed=0):
    rng = np.random.default_rng(seed)
    return DF.assign(
        n=rng.poisson(np.exp(level + DF["x"] / 2 + sigma * rng.normal(size=100)[DF["id"]]))
    )


@pytest.mark.parametrize("level", [9, 16, 22])
def test_huge_counts_reveal_the_effects_and_give_the_normal_samples_errors(level):
    found = jp.poisson("n ~ x", counts_of_size(level, 1.5), entity="id", effects="random")
    expected = found.params["sigma_u"] / np.sqrt([100, 200])
    np.testing.assert_allclose(found.std_errors[["Intercept", "sigma_u"]], expected, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_counts_from_zero_to_huge(seed):
    df = counts_of_size(0, 4, seed)
    found = jp.poisson("n ~ x", df, entity="id", effects="random")
    same_fit(found, jp.poisson("n ~ x", df, entity="id", effects="random", nodes=200), 1e-3)


def test_fixed_effects_poisson_on_outcomes_in_the_trillions():
    fits = [
        jp.poisson(f"I({s} * count) ~ x", DF, entity="id", effects="fixed") for s in (1, 1.5e12)
    ]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-5)


def test_a_beta_effect_with_no_variance_gives_the_flagged_pooled_fit():
    df = DF.assign(n=np.tile([0, 9, 1, 5, 2], 100))
    with warns("this is the pooled fit"):
        found = jp.negbin("n ~ x", df, entity="id", effects="random", distribution="beta")
    assert found.converged and found.effects == "pooled" and found.params["delta"] > 0


def dense_loglik(df, params):
    v = np.linspace(-8, 8, 4001)
    eta = (params["Intercept"] + params["x"] * df["x"]).to_numpy()[:, None] + params["sigma_u"] * v
    rows = special.log_expit((2 * df["y"].to_numpy()[:, None] - 1) * eta)
    joint = rows.reshape(df["id"].nunique(), -1, len(v)).sum(axis=1) - v**2 / 2
    return np.sum(special.logsumexp(joint, axis=1) + np.log((v[1] - v[0]) / np.sqrt(2 * np.pi)))


@pytest.mark.parametrize(
    ("units", "periods", "sigma"),
    [pytest.param(10, 2000, 1, marks=pytest.mark.slow), (60, 50, 7.9), (300, 5, 10)],
)
def test_automatic_nodes_agree_with_dense_integration(units, periods, sigma):
    df = make_frame(units, periods, sigma)
    found = jp.logit("y ~ x", df, entity="id", effects="random")
    assert found.converged and found.loglik == pytest.approx(
        dense_loglik(df, found.params), abs=1e-3
    )
    move = 0.05 * found.std_errors * [0, 0, 1]
    rise = dense_loglik(df, found.params + move) - dense_loglik(df, found.params - move)
    assert abs(rise / 0.1) < 2e-3


def test_too_few_nodes_warn():
    with warns("not accurate.*nodes='auto'"):
        found = jp.logit("y ~ x", make_frame(sigma=5), entity="id", effects="random", nodes=7)
    assert found.converged and "Gauss-Hermite, 7 nodes" in found.summary()


def test_conditional_logit_with_two_very_long_units():
    df = make_frame(2, 2000, sigma=0.1)
    found = jp.logit("y ~ x + d", df, entity="id", effects="conditional")
    dummies = jp.logit("y ~ x + d + C(id)", df)
    np.testing.assert_allclose(found.params, dummies.params[["x", "d"]], rtol=2e-3)


def test_conditional_logit_at_two_periods_is_a_logit_on_differences():
    df = make_frame(200, 2)
    changes = df.groupby("id")[["y", "x"]].diff().dropna().query("y != 0")
    same_fit(
        jp.logit("y ~ x", df, entity="id", effects="conditional"),
        jp.logit("I(y > 0) ~ 0 + x", changes),
    )


@pytest.mark.parametrize("effects", ["pooled", "random", "conditional"])
def test_the_iteration_limit_is_reported(effects):
    with warns("iteration limit"):
        found = jp.logit("y ~ x", DF, entity="id", effects=effects, max_iterations=1)
    assert not found.converged
