"""Options, covariances, weights and a user's own family."""

import inspect
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from panels import Cloglog, StudentT, compilations, make_frame, same_fit
from scipy import special, stats

import jaxpanel as jp

DF = make_frame()


def test_robust_errors_match_statsmodels():
    theirs = smf.poisson("count ~ x + d", DF, offset=DF["z"] / 3).fit(cov_type="HC0", disp=False)
    ours = jp.poisson("count ~ x + d", DF.assign(o=DF["z"] / 3), offset="o", cov="robust")
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(ours.std_errors, theirs.bse * np.sqrt(500 / 499), rtol=1e-6)
    assert (ours.aic, ours.bic) == pytest.approx((theirs.aic, theirs.bic))


def test_a_random_effects_sandwich_is_built_from_the_units_influence():
    df = DF.assign(state=DF["id"] // 4)
    fit = jp.logit("y ~ x", df, entity="id", effects="random", cluster="state")
    sums = fit.influence().groupby(lambda unit: unit // 4).sum()
    np.testing.assert_allclose(fit.cov, 25 / 24 * sums.T @ sums, rtol=1e-9)
    assert "25 clusters in state" in fit.summary()


@pytest.mark.parametrize("cov", ["oim", "robust", "cluster"])
def test_frequency_weights_repeat_rows_in_a_pooled_fit(cov):
    df = DF.assign(w=np.random.default_rng(0).integers(0, 4, len(DF)))
    weighted = jp.logit("y ~ x", df, entity="id", weights="w", cov=cov)
    repeated = jp.logit("y ~ x", df.loc[df.index.repeat(df["w"])], entity="id", cov=cov)
    same_fit(weighted, repeated)
    assert (weighted.nobs, weighted.ngroups) == (repeated.nobs, repeated.ngroups)


def test_sampling_weights_imply_a_sandwich_and_have_no_scale():
    df = DF.assign(w=np.random.default_rng(0).uniform(0.5, 2, 100)[DF["id"]])
    options = {"entity": "id", "effects": "random", "weights": "w", "weight_type": "sampling"}
    small, large = (
        jp.logit("y ~ x", df, **options),
        jp.logit("y ~ x", df.assign(w=1e6 * df["w"]), **options),
    )
    assert (small.cov_type, small.nobs) == ("robust", 500)
    pd.testing.assert_frame_equal(small.tidy(), large.tidy())
    assert large.loglik == pytest.approx(1e6 * small.loglik)


def test_mundlak_adds_the_means_that_vary_and_tests_them():
    df = DF.assign(fixed=DF["id"] % 3, xbar=DF.groupby("id")["x"].transform("mean"))
    options = {"entity": "id", "effects": "random"}
    found = jp.logit("y ~ x + fixed + t", df, mundlak=True, **options)
    by_hand = jp.logit("y ~ x + fixed + t + xbar", df, **options)
    same_fit(found, by_hand)
    assert found.params.index[-2] == "mean(x)"
    assert found.mundlak_test().pvalue == pytest.approx(by_hand.pvalues["xbar"])
    pd.testing.assert_frame_equal(found.margins(), by_hand.margins()[:3])
    np.testing.assert_allclose(found.predict(df.assign(id=df["id"] + 1000)), found.predict())


def test_the_bootstrap_compiles_nothing_and_counts_copies_as_separate_units():
    options = {"entity": "id", "effects": "random"}
    jp.logit("y ~ x", DF, **options)
    with compilations() as seen:
        found = jp.logit("y ~ x", DF, cov="bootstrap", reps=4, seed=3, **options)
    assert seen == []
    rng, draws = np.random.default_rng(3), []
    for _ in range(4):
        drawn = np.repeat(np.arange(100), rng.multinomial(100, np.full(100, 0.01)))
        copies = pd.concat([DF[DF["id"] == unit].assign(id=j) for j, unit in enumerate(drawn)])
        draws.append(jp.logit("y ~ x", copies, **options).params)
    np.testing.assert_allclose(found.cov, pd.DataFrame(draws).cov(), rtol=1e-5)


def test_few_clusters_warn():
    with pytest.warns(jp.JaxpanelWarning, match="only 3 clusters"):
        fit = jp.logit("y ~ x + z + d", DF, cluster="g")
    assert np.isnan(fit.wald_test(["x", "z", "d"]).statistic)


def test_another_regressor_or_a_smaller_sample_compiles_nothing():
    str(jp.logit("y ~ x", DF, entity="id", effects="random").summary())
    with compilations() as seen:
        str(jp.logit("y ~ x + d", DF[13:], entity="id", effects="random").summary())
    assert seen == []


def test_a_fit_imports_no_optional_library():
    code = (
        "import sys, jaxpanel as jp;"
        "str(jp.logit('union ~ educ', jp.datasets.load('wagepan')).summary());"
        "print(*{'optax', 'numpyro', 'matplotlib', 'dask', 'scipy.stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_users_binary_family_matches_statsmodels():
    link = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = smf.glm("y ~ x + d", DF, family=link).fit(method="newton", tol=1e-12)
    ours = jp.fit(Cloglog(), "y ~ x + d", DF)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors, theirs.bse, rtol=1e-5)
    with pytest.raises(jp.OptionError, match="does not define mean"):
        ours.margins()


class Normal(jp.Family):
    ancillary = {"x": jp.Positive(start=1.0)}

    def log_prob(self, y, eta, ancillary):
        return -0.5 * ((y - eta) / ancillary["x"]) ** 2 - jnp.log(
            ancillary["x"] * np.sqrt(2 * np.pi)
        )


def test_a_users_normal_family_is_the_linear_mixed_model_at_any_scale():
    theirs = smf.mixedlm("output ~ x", DF, groups="id").fit(reml=False, gtol=1e-10)
    ours = jp.fit(Normal(), "I(1e4 * output) ~ x", DF, entity="id", effects="random")
    assert list(ours.params.index) == ["Intercept", "x", "sigma_u", "/x"]
    expected = [*theirs.fe_params, np.sqrt(theirs.cov_re.iloc[0, 0]), np.sqrt(theirs.scale)]
    np.testing.assert_allclose(ours.params / 1e4, expected, rtol=1e-4)
    assert ours.loglik == pytest.approx(theirs.llf - 500 * np.log(1e4), abs=1e-5)


def test_a_family_that_is_not_log_concave_agrees_with_dense_integration():
    rng = np.random.default_rng(0)
    df = DF.assign(y=DF["x"] + 2 * rng.normal(size=100)[DF["id"]] + 0.5 * rng.standard_t(1.5, 500))
    fit = jp.fit(StudentT(), "y ~ x", df, entity="id", effects="random", cov="robust")
    b, v = fit.params, np.linspace(-8, 8, 4001)
    errors = (df["y"] - b["Intercept"] - b["x"] * df["x"]).to_numpy().reshape(100, 5, 1)
    joint = stats.t.logpdf(errors, 4, b["sigma_u"] * v, b["scale"]).sum(axis=1) + stats.norm.logpdf(
        v
    )
    dense = np.sum(special.logsumexp(joint, axis=1) + np.log(v[1] - v[0]))
    assert fit.converged and fit.loglik == pytest.approx(dense, abs=1e-3)


def test_an_optax_optimiser_reaches_the_same_fit():
    same_fit(jp.logit("y ~ x", DF, optimizer=optax.adam(0.05)), jp.logit("y ~ x", DF))


def test_right_censoring_mirrors_left_censoring():
    left = jp.tobit("censored ~ x", DF)
    right = jp.tobit("I(-censored) ~ x", DF, left=None, right=0)
    np.testing.assert_allclose(right.params * [-1, -1, 1], left.params, rtol=1e-9)


def test_the_signature_lists_the_options():
    parameters = inspect.signature(jp.tobit).parameters
    assert (parameters["left"].default, parameters["nodes"].default) == (0, "auto")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "randon"}, "Did you mean 'random'"),
        ({"efects": "random"}, "Did you mean 'effects'"),
        ({"effects": "random", "entity": None}, "entity="),
        ({"effects": "conditional"}, "no conditional probit"),
        ({"effects": "random", "distribution": "gamma"}, "only for Poisson"),
        ({"nodes": 12}, "needs effects='random'"),
        ({"effects": "random", "nodes": 2.5}, "whole number"),
        ({"trend": True}, "needs effects='fixed'"),
        ({"bias_correction": "analytical"}, "needs effects='fixed'"),
        ({"effects": "fixed", "mundlak": True}, "absorb the means"),
        ({"mundlak": "yes"}, "True or False"),
        ({"cluster": "g", "cov": "oim"}, "needs cov='cluster'"),
        ({"cov": "cluster", "entity": None}, "cluster= or entity="),
        ({"reps": 50}, "bootstrap"),
        ({"weight_type": "sampling"}, "weights="),
        ({"weight_type": "sampling", "weights": "t", "cov": "oim"}, "sandwich"),
        ({"exposure": "t"}, "offset="),
    ],
)
def test_an_option_is_honoured_or_refused(options, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.probit("y ~ x", DF, **{"entity": "id", **options})


@pytest.mark.parametrize(
    ("log_prob", "message"),
    [
        (lambda self, y, eta, ancillary: y * eta - np.exp(eta), "jax.numpy"),
        (lambda self, y, eta, ancillary: -((y - eta) ** 2) / ancillary["s"], "Declare it"),
        (lambda self, y, eta, ancillary: jnp.stack([y, eta]), "one number"),
    ],
)
def test_a_family_that_cannot_work_is_refused(log_prob, message):
    with pytest.raises(jp.OptionError, match=message):
        jp.fit(type("Mine", (jp.Family,), {"log_prob": log_prob})(), "y ~ x", DF)


class Exponential(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return jnp.where(y > 0, -eta - y * jnp.exp(-eta), -jnp.inf)


def test_an_outcome_outside_a_users_support_is_refused():
    with pytest.raises(jp.DataError, match="finite Exponential log_prob, but is 0"):
        jp.fit(Exponential(), "censored ~ x", DF)
    with pytest.raises(jp.DataError, match="must be 0 or 1"):
        jp.fit(Cloglog(), "I(y + 1) ~ x", DF)


class TextbookLogit(jp.Family):
    def log_prob(self, y, eta, ancillary):
        chance = 1 / (1 + jnp.exp(-eta))
        return y * jnp.log(chance) + (1 - y) * jnp.log(1 - chance)


def test_a_binary_density_that_fails_in_its_tails_still_integrates():
    df, options = make_frame(sigma=6), {"entity": "id", "effects": "random"}
    same_fit(
        jp.fit(TextbookLogit(), "y ~ x", df, **options), jp.logit("y ~ x", df, **options), 1e-3
    )
