"""Binary fixed-effects fits on data frames."""

import functools
import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from panels import make_frame, same_fit
from scipy import optimize
from trend_panel import KNOWN, margin_errors, trend_frame

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings(
    "ignore:(The bias correction may be|With .* periods a jackknife):jaxpanel.JaxpanelWarning"
)
METHODS = ("analytical", "iterated", "jackknife", "split-panel")
FRAME = trend_frame()


def fit(data=FRAME, correction=None, formula="y ~ x + d", call=jp.logit, **options):
    options = {"entity": "id", "time": "t", "effects": "fixed", "trend": True, **options}
    return call(formula, data, bias_correction=correction, **options)


def noted(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize("link", KNOWN)
def test_known_figures(link):
    result = fit(correction="analytical", call=getattr(jp, link))
    margins = result.margins()
    found = [
        result.uncorrected,
        result.params,
        result.std_errors,
        margins["estimate"],
        result.margins(variance="sample")["std_error"],
        margins["std_error"],
    ]
    errors = functools.partial(margin_errors, link, result.params.to_numpy(), result.cov.to_numpy())
    np.testing.assert_allclose(errors(first_order=True), KNOWN[link][4:], atol=1e-5)
    np.testing.assert_allclose(found, [*KNOWN[link][:4], *errors()], atol=1e-5)
    assert (FRAME["y"].sum(), result.nobs, result.ngroups) == (184, 370, 37)
    assert "Uncorrected" in result.summary()
    assert f"{KNOWN[link][0][0]:.4f}" in result.summary()


def test_wagepan_equals_bife():
    data = jp.datasets.load("wagepan")
    formula = "union ~ married + lwage + rur + exper"
    with pytest.warns(jp.JaxpanelWarning, match="only 8.0 rows"):
        result = jp.probit(
            formula, data, entity="nr", effects="fixed", bias_correction="analytical"
        )
    expected = [
        [0.127552464301, 0.383003618002, 0.1000053308, -0.0483357752527],
        [0.106102268568, 0.100758223425, 0.175378910035, 0.0164937006773],
        [0.0185795557751, 0.0555298505127, 0.0146030317095, -0.00700797122551],
    ]
    found = [result.params, result.std_errors, result.margins()["estimate"]]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert noted(result, "Dropped 299 units (2,392 rows) whose outcome never changes")


@pytest.mark.parametrize("cov", ["oim", "cluster"])
def test_an_unbalanced_fit_equals_the_fit_with_dummies(cov):
    sm = pytest.importorskip("statsmodels.api")
    data = FRAME.sample(frac=0.9, random_state=0).assign(o=lambda f: np.cos(f["t"] * f["id"]))
    result = fit(data, offset="o", cov=cov)
    effects = result.unit_effects()
    effects = effects[np.isfinite(effects["trend"])]
    kept = data[data["id"].isin(effects.index)]
    dummies = pd.get_dummies(kept["id"]).to_numpy(float)
    X = np.column_stack([kept[["x", "d"]], dummies, dummies * (kept[["t"]].to_numpy() - 1)])
    model = sm.GLM(kept["y"].to_numpy(), X, sm.families.Binomial(), offset=kept["o"].to_numpy())
    clustered = {"groups": kept["id"].to_numpy(), "use_correction": False}
    peer = model.fit(tol=1e-13, **{"cov_type": cov, "cov_kwds": clustered} if cov != "oim" else {})
    scale = np.sqrt(len(effects) / (len(effects) - 1)) if cov == "cluster" else 1
    ours = np.concatenate([result.params, effects["estimate"], effects["trend"]])
    np.testing.assert_allclose(ours, peer.params, atol=1e-6)
    np.testing.assert_allclose(result.std_errors, scale * peer.bse[:2], rtol=1e-5)
    np.testing.assert_allclose([result.loglik, result.aic], [peer.llf, peer.aic], rtol=1e-10)
    np.testing.assert_allclose(result.predict()[kept.index], peer.fittedvalues, atol=1e-7)


def test_the_units_dropped_are_those_that_a_line_separates():
    dates = np.array([0, 1, 3, 4, 8, 9, 15])
    sequences = np.array(list(itertools.product((0, 1), repeat=7)))
    data = pd.DataFrame({"id": np.repeat(np.arange(128), 7), "t": np.tile(dates, 128)})
    data = data.assign(y=sequences.ravel(), x=np.random.default_rng(0).normal(size=len(data)))
    # One long unit gives the blocks the shape that the other tests have compiled.
    result = fit(pd.concat([data, FRAME[:10].assign(id=128)]), formula="y ~ x")

    def separated(y):
        margins = (2 * y - 1)[:, None] * np.column_stack([np.ones(7), dates])
        return optimize.linprog([0, 0], -margins, -np.ones(7), bounds=(None, None)).success

    dropped = ~np.isfinite(result.unit_effects()["trend"][:128])
    assert dropped.tolist() == [separated(y) for y in sequences]
    assert noted(result, "Dropped 2 units (14 rows) whose outcome never changes")
    assert noted(result, "Dropped 12 units (84 rows) whose outcome changes only once")
    limits = data["id"].map(dropped).to_numpy()
    np.testing.assert_array_equal(result.predict()[: len(data)][limits], data["y"][limits])


@pytest.mark.parametrize(
    ("method", "periods", "factor", "omitted"),
    [
        ("jackknife", 10, 10, [[t] for t in range(10)]),
        ("split-panel", 11, 2, [range(5, 11), range(5), range(6, 11), range(6)]),
    ],
)
def test_a_jackknife_combines_separate_fits(method, periods, factor, omitted):
    # With 11 periods the panel is unbalanced: each unit is seen in ten of them.
    data = make_frame(100, 10).assign(t=lambda f: f["t"] - 2000 + f["id"] % (periods - 9))
    result, whole = fit(data, method), fit(data)
    parts = [fit(data[~data["t"].isin(out)]) for out in omitted]
    for get in (lambda r: r.params, lambda r: r.margins()["estimate"]):
        expected = factor * get(whole) - (factor - 1) * np.mean([get(p) for p in parts], axis=0)
        np.testing.assert_allclose(get(result), expected, atol=1e-6)
    table = result.subsamples()
    np.testing.assert_allclose(table["estimate"], [part.params for part in parts], atol=1e-7)
    dropped = [len(part.unit_effects()) - part.ngroups for part in parts]
    assert table["dropped"].sum(axis=1).tolist() == dropped
    np.testing.assert_allclose(result.std_errors, fit(data, "analytical").std_errors)


def test_a_failed_subsample_is_named():
    with pytest.raises(jp.DataError, match="without t 4: spike cannot be estimated"):
        fit(FRAME.assign(spike=1.0 * (FRAME["t"] == 4)), "jackknife", "y ~ x + spike")
    with pytest.raises(jp.DataError, match="3 periods in each subsample, so 6 in all"):
        fit(FRAME.query("t <= 5"), "split-panel")
    with pytest.raises(jp.OptionError, match="Pass time="):
        fit(correction="jackknife", trend=False, time=None)
    with pytest.raises(jp.OptionError, match="no subsamples"):
        fit().subsamples()


def test_the_iterated_estimate_is_a_fixed_point():
    result = fit(correction="iterated")
    data = FRAME.assign(p=result.predict()).query("0 < p < 1")
    information, bias = np.zeros((2, 2)), np.zeros(2)
    for _, unit in data.groupby("id"):
        p, X = unit["p"].to_numpy(), unit[["x", "d"]].to_numpy()
        w, omega = np.column_stack([np.ones(10), unit["t"]]), p * (1 - p)
        hat = w @ np.linalg.solve(w.T * omega @ w, w.T)
        X = X - hat * omega @ X
        information += X.T * omega @ X
        bias += X.T @ (omega * (p - 0.5) * np.diagonal(hat))
    expected = result.uncorrected - np.linalg.solve(information, bias)
    np.testing.assert_allclose(result.params, expected, atol=1e-6)
    with pytest.warns(jp.JaxpanelWarning, match="iteration limit"):
        assert not fit(correction="iterated", max_iterations=8).converged


@pytest.mark.parametrize("method", [None, *METHODS])
def test_order_labels_scales_and_weights_change_nothing(method):
    data = FRAME.assign(w=1 + FRAME["id"] % 2)
    weighted = fit(data, method, weights="w", cov="cluster")
    doubled = pd.concat([data, data.query("w == 2").assign(id=lambda f: -f["id"])])
    doubled = doubled.assign(id="u" + doubled["id"].astype(str), x=1e6 * doubled["x"] + 3e7)
    doubled = doubled.assign(t=pd.to_datetime((2000 + doubled["t"]).astype(str), format="%Y"))
    other = fit(doubled.sample(frac=1, random_state=0), method, cov="cluster")
    for get in (lambda r: r.tidy(), lambda r: r.margins()):
        ours, theirs = (get(r)[["estimate", "std_error"]] for r in (weighted, other))
        np.testing.assert_allclose(ours, theirs.mul([1e6, 1], axis=0), rtol=1e-5)


def test_sampling_weights_have_no_scale():
    data = FRAME.assign(w=1 + FRAME["id"] % 3, v=0.01 * (1 + FRAME["id"] % 3))
    first, second = (fit(data, "analytical", weights=w, weight_type="sampling") for w in "wv")
    np.testing.assert_allclose(first.margins(), second.margins(), rtol=1e-6)
    np.testing.assert_allclose(first.params, fit(data, "analytical", weights="w").params)


def test_the_bootstrap_corrects_every_draw():
    result = fit(correction="analytical", cov="bootstrap", reps=3, seed=1)
    kept = np.isfinite(result.unit_effects()["trend"]).to_numpy()
    generator, draws = np.random.default_rng(1), []
    for _ in range(3):
        counts = generator.multinomial(37, kept / 37)
        draws.append(fit(FRAME.assign(w=np.repeat(counts, 10)), "analytical", weights="w").params)
    np.testing.assert_allclose(result.std_errors, np.std(draws, axis=0, ddof=1), rtol=1e-4)


def test_influence_is_the_derivative_in_a_units_weight():
    def weighted(step):
        data = FRAME.assign(w=1 + step * (FRAME["id"] == 2))
        return fit(data, weights="w", weight_type="sampling").params

    slope = (weighted(1e-3) - weighted(-1e-3)) / 2e-3
    np.testing.assert_allclose(fit().influence().loc[2], slope, rtol=1e-4)
    np.testing.assert_allclose(fit(correction="analytical").influence().sum(), 0, atol=1e-12)


def test_absorbed_columns_are_dropped_by_name():
    data = FRAME.assign(
        sex=FRAME["id"] % 2, age=FRAME["t"] + FRAME["id"], z=FRAME["x"] + FRAME["t"]
    )
    with pytest.warns(jp.JaxpanelWarning, match="Dropped"):
        result = fit(data, formula="y ~ sex + x + age + d + z")
    assert noted(result, "Dropped sex, age: constant or linear in time")
    assert noted(result, "Dropped z: collinear")
    same_fit(result, fit())


def test_separation_by_the_regressors_is_not_convergence():
    data = FRAME.assign(z=FRAME["y"] + FRAME["x"] + FRAME["id"])
    with pytest.warns(jp.JaxpanelWarning, match="did not converge"):
        result = fit(data, "analytical", "y ~ x + z")
    assert not result.converged and noted(result, "no maximum to correct")
    with pytest.raises(jp.DataError, match="No unit carries information"):
        fit(FRAME.assign(y=FRAME["t"] > 5))


def test_notes_and_warnings():
    assert noted(fit(), "bias_correction='analytical'")
    assert not noted(fit(correction="analytical"), "may be inaccurate")
    with pytest.warns(jp.JaxpanelWarning) as caught:
        fit(correction="jackknife")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "% of the uncorrected estimate" in messages and "tends to overcorrect" in messages


def test_margins_are_differences_of_predictions():
    result = fit(formula="y ~ x + I(x**2) + x:d")

    def mean(**values):
        return result.predict(FRAME.assign(**values)).mean()

    slope = (mean(x=FRAME["x"] + 1e-5) - mean(x=FRAME["x"] - 1e-5)) / 2e-5
    expected = [slope, mean(d=1.0) - mean(d=0.0)]
    np.testing.assert_allclose(result.margins()["estimate"], expected, rtol=1e-6)
    at = result.margins("d", at={"x": 0.5})["estimate"]
    np.testing.assert_allclose(at, mean(x=0.5, d=1.0) - mean(x=0.5, d=0.0))


def test_predictions_survive_pickling_and_refuse_new_units():
    result = fit(correction="jackknife")
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.predict(FRAME[::-7]), result.predict()[::-7])
    np.testing.assert_array_equal(copy.margins(), result.margins())
    later = result.predict(FRAME[:1].assign(t=13), kind="linear").item()
    effect = result.unit_effects().loc[1]
    slopes = FRAME.loc[0, ["x", "d"]] @ result.params
    assert later == pytest.approx(slopes + effect["estimate"] + 12 * effect["trend"])
    with pytest.raises(jp.DataError, match="no effect for id 99"):
        result.predict(FRAME[:1].assign(id=99))
    assert result.predict(FRAME[["x", "d"]][:1], kind="linear", effect="zero").item() == (
        pytest.approx(slopes)
    )


def test_simulation_keeps_the_estimated_effects():
    result = fit()
    draws = pd.concat([result.simulate(seed) for seed in range(50)], axis=1).mean(axis=1).dropna()
    chances = result.predict()[draws.index]
    assert len(draws) == 370
    assert np.mean((draws - chances) ** 2) < 1.3 * np.mean(chances * (1 - chances)) / 50


def test_hausman_needs_a_correction():
    pooled = jp.logit("y ~ x + d", FRAME, entity="id")
    with pytest.raises(jp.OptionError, match="inconsistent under the null"):
        jp.hausman(fit(), pooled)
    with pytest.warns(jp.JaxpanelWarning, match="consistent only as T grows"):
        assert jp.hausman(fit(correction="analytical"), pooled).df == 2


class OwnLogit(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return y * eta - jnp.log1p(jnp.exp(eta))


def test_a_binary_family_needs_only_its_density():
    def call(formula, data, **options):
        return jp.fit(OwnLogit(), formula, data, **options)

    own = fit(correction="analytical", call=call)
    same_fit(own, fit(correction="analytical"))
    assert own.ngroups == 37
