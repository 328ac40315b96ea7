"""Several absorbed effects on data frames, against fits with dummies and plain NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import StudentT, make_frame, same_fit
from scipy import stats

import jaxpanel as jp
from jaxpanel.numerics import normal_equations, sparse

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The bias correction may be|With .* periods a jack|With only):jaxpanel.JaxpanelWarning"
)
PANEL = {"entity": "id", "time": "t"}
DF = make_frame(100, 10).assign(firm=lambda f: (f["id"] + (f["t"] > 2004) * (f["id"] % 3)) // 4)
DF = DF.assign(w=1 + DF.index % 3, region=DF["id"] % 11, e=np.exp(DF["z"] / 3))
GAPS = DF.sample(frac=0.9, random_state=0)


def noted(fit, text):
    return any(text in note for note in fit.notes)


def dummies(df, effects):
    """The matrix of the effects, with its redundant columns."""
    blocks = []
    for term in effects.split(" + "):
        names, _, slope = term.removesuffix("]").partition("[")
        levels = pd.get_dummies(df.groupby(names.split("^")).ngroup()).to_numpy(float)
        blocks += (
            [levels, levels * (df[[slope]] - df[slope].mean()).to_numpy()] if slope else [levels]
        )
    return blocks


def basis(df, effects):
    vectors, values, _ = np.linalg.svd(np.hstack(dummies(df, effects)), full_matrices=False)
    return vectors[:, values > 1e-8]


def kept(fit, df):
    return df[fit.simulate().notna()]


@pytest.mark.parametrize(
    "effects", ["id + t", "id + firm + t", "id + region^t", "id[t] + firm", "id + g[z]", "id[z]"]
)
@pytest.mark.parametrize(("call", "outcome"), [(jp.logit, "y"), (jp.poisson, "count")])
def test_a_fit_equals_the_one_with_dummies(call, outcome, effects):
    fit = call(f"{outcome} ~ x + d | {effects}", GAPS, offset="e", cov="hetero")
    rows, law = kept(fit, GAPS), sm.families.Binomial() if outcome == "y" else sm.families.Poisson()
    X = np.column_stack([rows[["x", "d"]], basis(rows, effects)])
    peer = sm.GLM(rows[outcome].to_numpy(), X, law, offset=rows["e"].to_numpy()).fit(
        tol=1e-12, cov_type="HC0"
    )
    assert fit.converged and fit.nobs == len(rows)
    np.testing.assert_allclose(fit.params, peer.params[:2], rtol=1e-6)
    np.testing.assert_allclose(
        fit.std_errors, peer.bse[:2] * np.sqrt(len(rows) / (len(rows) - 1)), rtol=1e-5
    )
    np.testing.assert_allclose([fit.loglik, fit.aic], [peer.llf, peer.aic], rtol=1e-9)
    means = fit.predict()
    np.testing.assert_allclose(means[rows.index], peer.fittedvalues, atol=1e-5)
    # A dropped row is fitted exactly, also when it comes as new data.
    np.testing.assert_allclose(means.drop(rows.index), GAPS[outcome].drop(rows.index), atol=1e-5)
    np.testing.assert_allclose(fit.predict(GAPS[::-1])[::-1], means)


def test_one_term_is_the_one_way_fit_and_spanned_terms_change_nothing():
    options = {"bias_correction": "analytical", "cov": "cluster", **PANEL}
    plain = jp.logit("y ~ x + d", GAPS, effects="fixed", **options)
    for fit in (
        jp.logit("y ~ x + d | region + id", GAPS, **options),
        jp.logit("y ~ x + d | region", GAPS, effects="fixed", **options),
    ):
        same_fit(fit, plain)
        np.testing.assert_allclose(fit.margins(), plain.margins(), rtol=1e-6)
        pd.testing.assert_frame_equal(fit.unit_effects(), plain.unit_effects())
        assert noted(fit, "The effects of id include those of region.")


def test_the_effects_add_up_to_the_index_and_say_which_can_be_compared():
    data = DF.assign(t=DF["t"] + 100 * (DF["id"] >= 50))
    fit = jp.poisson("count ~ x | id + t + g[z]", data)
    units, periods, groups = fit.fixed_effects().values()
    total = data["id"].map(units["estimate"]) + data["t"].map(periods["estimate"])
    total += data["g"].map(groups["estimate"]) + data["z"] * data["g"].map(groups["slope"])
    np.testing.assert_allclose(
        total + fit.params["x"] * data["x"], fit.predict(kind="linear"), atol=1e-8
    )
    assert periods["set"].tolist() == [0] * 10 + [1] * 10
    assert periods["estimate"][[2000, 2100]].tolist() == [0, 0]
    new = data.iloc[[0, 0]].assign(t=[2005, 2105])
    with pytest.warns(jp.JaxpanelWarning, match="NaN in 1 row: the fit does not identify"):
        assert pickle.loads(pickle.dumps(fit)).predict(new).isna().tolist() == [False, True]
    with pytest.raises(jp.DataError, match="no effect for t 1999"):
        fit.predict(new.assign(t=1999))


def test_a_new_pair_of_known_values_has_no_prediction():
    fit = jp.poisson("count ~ x | id + g^t", DF.query("g != 'a' or t != 2003"))
    assert fit.fixed_effects()["g^t"].index.names == ["g", "t"]
    with pytest.warns(jp.JaxpanelWarning, match="does not identify"):
        assert fit.predict(DF).isna().equals((DF["g"] == "a") & (DF["t"] == 2003))


def test_the_effects_alone():
    fit = jp.poisson("count ~ 1 | id + t", DF)
    units, periods = (DF.groupby(name)["count"].transform("sum") for name in ("id", "t"))
    np.testing.assert_allclose(fit.predict(), units * periods / DF["count"].sum(), rtol=1e-7)
    assert fit.params.empty and "Absorbed: t, 10 levels" in fit.summary()


def test_columns_that_the_effects_absorb_are_dropped_by_name():
    age = DF["t"] - 1960 - DF["id"] / 7
    data = DF.assign(
        age=age, stored=age.astype(np.float32), sum=DF["x"] + DF["firm"] + DF["t"] ** 2
    )
    with pytest.warns(jp.JaxpanelWarning, match="Dropped"):
        fit = jp.logit("y ~ age + x + stored + sum | id + t + firm", data)
    assert noted(fit, "Dropped age, stored: a sum of the effects") and noted(
        fit, "Dropped sum: collinear"
    )
    same_fit(fit, jp.logit("y ~ x | id + t + firm", data))


@pytest.mark.parametrize("effects", ["id", "id + t"])
def test_multiway_clusters_are_a_signed_sum(effects):
    def meat(cluster, count):
        return jp.logit(f"y ~ x + d | {effects}", DF, cluster=cluster).cov * (count - 1) / count

    both = jp.logit(f"y ~ x + d | {effects}", DF, cluster=["region", "t"])
    expected = (meat("region", 11) + meat("t", 10) - meat("region^t", 110)) * 10 / 9
    np.testing.assert_allclose(both.cov, expected, rtol=1e-8)
    assert "11 clusters in region, 10 clusters in t" in both.summary()


def test_pooled_and_one_way_fits_take_every_covariance():
    same_fit(jp.logit("y ~ x", DF, entity="id", cov="hetero"), jp.logit("y ~ x", DF, cov="robust"))
    fit = jp.poisson("count ~ x", DF, cluster=["region", "t"])
    groups = DF[["region", "t"]].to_numpy()
    peer = sm.GLM(DF["count"], sm.add_constant(DF["x"]), sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    np.testing.assert_allclose(fit.cov, peer.cov_params() * 10 / 9, rtol=1e-6)
    for options in ({"cov": "hetero"}, {"cluster": "t"}):
        absorbed = jp.poisson("count ~ x", DF, entity="id", effects="fixed", **options)
        explicit = jp.poisson("count ~ x + C(id)", DF, **options)
        assert absorbed.std_errors["x"] == pytest.approx(explicit.std_errors["x"], rel=1e-6)


@pytest.mark.parametrize("effects", ["id", "id + t"])
@pytest.mark.parametrize(
    "options", [{"cov": "hetero"}, {"cluster": ["id", "t"]}, {"bias_correction": "analytical"}]
)
def test_frequency_weights_repeat_rows(effects, options):
    data = GAPS.query("id > 4 or t == 2001")
    weighted = jp.poisson(f"count ~ x + d | {effects}", data, weights="w", **options)
    repeated = jp.poisson(
        f"count ~ x + d | {effects}", data.loc[data.index.repeat(data["w"])], **options
    )
    same_fit(weighted, repeated)
    assert (weighted.nobs, weighted.aic) == (repeated.nobs, pytest.approx(repeated.aic))
    np.testing.assert_allclose(
        weighted.margins()["estimate"], repeated.margins()["estimate"], rtol=1e-6
    )


def test_an_entitys_frequency_weight_repeats_the_entity():
    data, options = (
        DF.assign(w=1 + DF["id"] % 2),
        {"bias_correction": "analytical", "cluster": ["id", "t"], **PANEL},
    )
    doubled = pd.concat([data, data.query("w == 2").assign(id=lambda f: -f["id"])])
    weighted, other = (
        jp.logit("y ~ lag(y) + x | id + t", data, weights="w", **options),
        jp.logit("y ~ lag(y) + x | id + t", doubled, **options),
    )
    same_fit(weighted, other)
    np.testing.assert_allclose(weighted.margins(), other.margins(), rtol=1e-5, atol=1e-9)
    assert weighted.aic == pytest.approx(other.aic)


def probit_bias(fit, data, columns, effects, bandwidth, weights):
    """The formulas of the manual at the fit's own index, with every matrix written out."""
    index = fit.predict(kind="linear")
    rows = data[np.isfinite(index)]
    z, v, sign = (
        index[rows.index].to_numpy(),
        weights[rows.index].to_numpy(),
        2 * rows["y"].to_numpy() - 1,
    )
    omega = stats.norm.pdf(z) ** 2 / stats.norm.cdf(z) / stats.norm.sf(z)
    score = sign * stats.norm.pdf(z) / stats.norm.cdf(sign * z)
    # For a probit, E[ℓ₁ℓ₂] = ω²(2Φ − 1)/φ − zω, and κ = zω/2.
    product = omega**2 * (2 * stats.norm.cdf(z) - 1) / stats.norm.pdf(z) - z * omega
    apart = np.subtract.outer(*[rows["t"].to_numpy()] * 2)
    length = rows.groupby("id")["t"].transform("size").to_numpy()[:, None]
    lags = np.equal.outer(*[rows["id"].to_numpy()] * 2) * (apart > 0) * (apart <= bandwidth)
    lags = lags * length / np.maximum(length - apart, 1)
    q = spread = s = 0.0
    for term in effects.split(" + "):
        A = np.hstack(dummies(rows, term))
        hat = A @ np.linalg.pinv(A.T * (v * omega) @ A) @ A.T
        q, spread, s = (
            q + np.diagonal(hat),
            spread + hat**2 @ (v**2 * omega),
            s + (lags * hat) @ (v * score),
        )
    A, X = basis(rows, effects), rows[columns].to_numpy()
    X = X - A @ np.linalg.solve(A.T * (v * omega) @ A, A.T * (v * omega) @ X)
    b = v * (v * product * q + (z * omega / 2 - product) * spread - omega * s)
    return np.linalg.solve(X.T * (v * omega) @ X, X.T @ b)


@pytest.mark.parametrize(
    ("effects", "bandwidth", "sampling"),
    [
        ("id + t", 0, False),
        ("id + t", 2, True),
        ("id[t] + t", 1, False),
        ("id + region^t", 1, True),
        ("id", 2, True),
    ],
)
def test_the_analytical_correction_is_its_formula(effects, bandwidth, sampling):
    options = {"weights": "e", "weight_type": "sampling"} if sampling else {}
    formula, weights = f"y ~ x + d | {effects}", GAPS["e"] ** sampling
    plain = jp.probit(formula, GAPS, **PANEL, **options)
    fit = jp.probit(
        formula, GAPS, bias_correction="analytical", bandwidth=bandwidth, **PANEL, **options
    )
    bias = probit_bias(plain, GAPS, ["x", "d"], effects, bandwidth, weights)
    np.testing.assert_allclose(fit.params, plain.params - bias, rtol=1e-5)


def test_the_two_way_split_panel_combines_five_fits():
    data = DF.assign(id="u" + DF["id"].astype(str)).query("t > 2001").sample(frac=1, random_state=0)
    half = pd.factorize(data["id"], sort=True)[0] % 2
    parts = [data["t"] < 2006, data["t"] >= 2006, half == 1, half == 0]
    fit = jp.logit("y ~ x | t + id", data, bias_correction="split-panel", **PANEL)
    whole, *others = (jp.logit("y ~ x | t + id", data[rows]) for rows in (half >= 0, *parts))
    for get in (lambda r: r.params, lambda r: r.margins()["estimate"]):
        np.testing.assert_allclose(get(fit), 3 * get(whole) - sum(map(get, others)) / 2, rtol=1e-6)
    table = fit.subsamples()
    np.testing.assert_allclose(table["estimate"], [part.params for part in others], rtol=1e-6)
    assert table["dropped"].sum(axis=1).tolist() == [
        rows.sum() - part.nobs for rows, part in zip(parts, others, strict=True)
    ]


def test_the_linear_model_has_its_closed_forms():
    fit = jp.tobit("output ~ x + d | id + t", DF, left=None, bias_correction="analytical")
    A, values = basis(DF, "id + t"), DF[["output", "x", "d"]].to_numpy()
    within = values - A @ (A.T @ values)
    slopes, squares, *_ = np.linalg.lstsq(within[:, 1:], within[:, 0])
    sigma = np.sqrt(squares[0] / 1000)
    np.testing.assert_allclose(fit.params, [*slopes, (1 + 1 / 20 + 1 / 200) * sigma], rtol=1e-6)


def test_margins_are_differences_of_predictions_also_in_a_slopes_variable():
    fit = jp.logit("y ~ x + x:z + d | id + g[z]", GAPS)

    def slope(name):
        up, down = (
            fit.predict(GAPS.assign(**{name: GAPS[name] + h})).mean() for h in (1e-5, -1e-5)
        )
        return (up - down) / 2e-5

    contrast = fit.predict(GAPS.assign(d=1)).mean() - fit.predict(GAPS.assign(d=0)).mean()
    np.testing.assert_allclose(
        fit.margins(["x", "z", "d"])["estimate"], [slope("x"), slope("z"), contrast], rtol=1e-5
    )
    with pytest.warns(jp.JaxpanelWarning, match="take up its own slopes"):
        assert jp.logit("y ~ x | id[t] + t", DF).margins("t").isna().all(axis=None)


@pytest.mark.parametrize("options", [{"cov": "hetero"}, {"cluster": "t"}, {"cluster": "id"}])
def test_a_poisson_margin_has_the_error_of_the_slope_times_the_mean(options):
    """Its average partial effect is exactly the slope times the mean count."""
    data = DF.query("id > 9 or t == 2001").assign(
        firm=lambda f: f["firm"].mask(f.index % 97 == 0, f.index + 100)
    )
    fit = jp.poisson("count ~ x | id + t + firm", data, **options)
    table, mean = fit.margins(variance="sample"), data["count"].mean()
    assert table["estimate"].item() == pytest.approx(fit.params["x"] * mean, rel=1e-6)
    assert 0.8 < table["std_error"].item() / (fit.std_errors["x"] * mean) < 1.4


class OwnProbit(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return jnp.log(0.5 + 0.5 * jax.scipy.special.erf((2 * y - 1) * eta / 2**0.5))

    def mean(self, eta, ancillary):
        return jax.scipy.special.ndtr(eta)


def test_a_users_family_gets_corrections_and_margins():
    options = {"bias_correction": "analytical", **PANEL}
    own, fit = (
        jp.fit(OwnProbit(), "y ~ lag(y) + x | id + t", DF, **options),
        jp.probit("y ~ lag(y) + x | id + t", DF, **options),
    )
    same_fit(own, fit)
    np.testing.assert_allclose(own.margins(), fit.margins(), rtol=1e-5, atol=1e-9)
    assert "analytical, bandwidth 1" in own.summary()


@pytest.mark.slow
def test_a_family_that_is_not_concave_reaches_the_maximum_with_dummies():
    noise = np.random.default_rng(0).standard_t(4, len(DF))
    data = DF.assign(output=DF["x"] + 3 * np.sin(DF["t"]) + DF["region"] + noise)
    fit = jp.fit(StudentT(), "output ~ x | id + t", data)
    other = jp.fit(StudentT(), "output ~ x + C(t)", data, entity="id", effects="fixed")
    assert fit.converged and fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.tidy(), other.tidy().loc[fit.params.index], rtol=1e-5, atol=1e-9)


def test_a_bootstrap_across_the_effects_refits_each_draw():
    fit = jp.logit("y ~ x | id + t", DF, cluster="t", cov="bootstrap", reps=3, seed=2)
    generator, draws = np.random.default_rng(2), []
    for _ in range(3):
        counts = generator.multinomial(10, [0.1] * 10)
        draws.append(
            jp.logit("y ~ x | id + t", DF.assign(w=counts[DF["t"] - 2000]), weights="w").params
        )
    np.testing.assert_allclose(fit.std_errors, np.std(draws, axis=0, ddof=1), rtol=1e-4)


def test_influence_is_the_derivative_in_an_entitys_weight():
    def weighted(step):
        data = DF.assign(w=1 + step * (DF["id"] == 2))
        return jp.logit("y ~ x | id + t", data, weights="w", weight_type="sampling").params

    found = jp.logit("y ~ x | id + t", DF, entity="id").influence().loc[2]
    np.testing.assert_allclose(found, (weighted(1e-3) - weighted(-1e-3)) / 2e-3, rtol=1e-4)


def test_a_likelihood_ratio_needs_nested_effects():
    one, two, other = (
        jp.poisson(f"count ~ x | {effects}", DF) for effects in ("id", "id + t", "id + g")
    )
    test = jp.lr_test(one, two)
    assert (test.df, test.statistic) == (9, pytest.approx(2 * (two.loglik - one.loglik)))
    with pytest.raises(jp.OptionError, match="Neither fit"):
        jp.lr_test(other, two)


def test_a_solve_that_fails_and_a_rank_that_is_a_bound_say_so(monkeypatch):
    formula = "count ~ x | id + firm + t"
    exact = jp.poisson(formula, DF).aic
    monkeypatch.setattr(sparse, "MOST_DENSE", 0)
    with pytest.warns(jp.JaxpanelWarning, match="only an upper bound"):
        assert jp.poisson(formula, DF).aic >= exact - 1e-6
    first, second = (jp.poisson(formula, DF) for _ in range(2))
    for name in ("_FEW_EQUATIONS", "_PLAIN_STEPS", "_MOST_STEPS"):
        monkeypatch.setattr(normal_equations, name, 0)
    with pytest.warns(jp.JaxpanelWarning, match="could not be solved"):
        assert not jp.poisson(formula, DF).converged
    for afterwards in (first.margins, second.predict):
        with pytest.warns(jp.JaxpanelWarning, match="could not be solved"):
            afterwards()


def test_a_correction_of_thinly_connected_effects_is_cautioned():
    with pytest.warns(jp.JaxpanelWarning, match="needs well-connected effects"):
        jp.logit("y ~ x | id + firm", DF, bias_correction="analytical")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | id | t", {}, r"one '\|'"),
        ("y ~ | id", {}, "y ~ 1"),
        ("y ~ x | id * t", {}, r"a\^b"),
        ("y ~ x | id[t, z]", {}, "two slopes"),
        ("y ~ x | idd", {}, "Did you mean 'id'"),
        ("y ~ x | id[g]", {}, "must be numeric"),
        ("y ~ x | id^t", {}, "No row carries information"),
        ("y ~ x | t", {"effects": "random", "entity": "id"}, r"C\(t\)"),
        ("y ~ x | t", {"mundlak": True, "entity": "id"}, "absorb the means"),
        ("y ~ x | t", {"trend": True, **PANEL}, r"a\[t\]"),
        ("y ~ x | id + t", {"bias_correction": "jackknife", **PANEL}, "entity's effects, not"),
        ("y ~ x | id + firm", {"bias_correction": "split-panel", **PANEL}, "with the periods'"),
        ("y ~ x | id + t", {"bias_correction": "split-panel"}, "needs entity="),
        ("y ~ x | id[t] + id[z]", {"bias_correction": "analytical"}, "one slope"),
        ("y ~ x | id + t", {"bandwidth": 1, **PANEL}, "needs bias_correction"),
        ("y ~ x | id + t", {"bias_correction": "analytical", "bandwidth": 1}, "entity= and time="),
        ("y ~ x | id + t", {"cluster": ["id", "t"], "cov": "bootstrap"}, "one cluster column"),
        ("y ~ x | id + t", {"cluster": "id", "cov": "hetero"}, "needs cov='cluster'"),
        ("y ~ x | id + t", {"cluster": []}, "from 1 to"),
        ("y ~ x", {"cov": "hetero", "effects": "random", "entity": "id"}, "score for each row"),
        ("y ~ x", {"cluster": ["id", "t"], "effects": "random", "entity": "id"}, "within one"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.logit(formula, DF, **options)


def test_rows_that_a_dummy_predicts_stay_in_the_averages():
    data = DF.assign(p=DF["y"] * (DF["g"] == "a"))
    with pytest.warns(jp.JaxpanelWarning, match="p != 0 predicts the outcome perfectly"):
        fit = jp.logit("y ~ x + p | id + t", data)
    chances = fit.predict(data)
    assert (chances[data["p"] == 1] == 1).all()
    expected = fit.params["x"] * np.mean(chances * (1 - chances))
    assert fit.margins("x")["estimate"].item() == pytest.approx(expected)
