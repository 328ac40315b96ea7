import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from panels import lowers_for_cuda, make_frame, make_panel, numerical_jacobian
from trend_panel import KNOWN, margin_errors, trend_frame, trend_panel

import jaxpanel as jp

METHODS = [None, "analytical", "iterated", "jackknife", "split-panel"]
LOGIT = jp.families.Logit()
PANEL = trend_panel()
every_method = functools.partial(
    jp.FixedEffects(LOGIT, trend=True).estimate_with_margins, binary=[2], corrections=METHODS
)


def changed(**arrays):
    return jp.Panel(**{**vars(PANEL), **arrays})


@pytest.mark.slow
def test_known_figures():
    slopes, margins = every_method(PANEL)
    found = [slopes.params[0], slopes.params[1], slopes.std_errors[1]]
    found += [margins.params[1], margins.std_errors[1]]
    expected = [
        *KNOWN["logit"][:4],
        margin_errors("logit", slopes.params[1, 1:], slopes.cov[1, 1:, 1:])[1],
    ]
    np.testing.assert_allclose(np.array(found)[:, 1:], expected, atol=1e-5)
    assert slopes.converged.all() and np.isnan(np.array(found)[:, 0]).all()
    assert slopes.identified.tolist() == [[False, True, True]] * 5
    np.testing.assert_allclose(slopes.extras["dropped"], 3 / 40)
    np.testing.assert_allclose(slopes.extras["uncorrected"][3], slopes.params[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_arrays_equal_data_frames_with_gaps_weights_and_more_periods_than_columns():
    data = trend_frame().assign(w=lambda f: 1 + f["id"] % 2, o=lambda f: np.cos(f.index))
    data = data.assign(t=data["t"] + (data["id"] % 2), seen=data.index % 13 > 0)
    cells = {name: data[name].to_numpy().reshape(40, 10) for name in ("seen", "t", "o", "w")}
    X = np.where(cells["seen"][..., None], PANEL.X, np.nan)
    panel = jp.Panel(PANEL.y, X, cells["seen"], 1.0 * cells["t"], cells["o"], 1.0 * cells["w"])
    options = {"entity": "id", "time": "t", "weights": "w", "offset": "o", "trend": True}
    arrays = every_method(panel)
    for j, method in enumerate(METHODS):
        fit = jp.logit(
            "y ~ x + d", data[data["seen"]], effects="fixed", bias_correction=method, **options
        )
        for found, table in zip(arrays, (fit.tidy(), fit.margins()), strict=True):
            np.testing.assert_allclose(found.params[j, 1:], table["estimate"], atol=1e-5)
            np.testing.assert_allclose(found.std_errors[j, 1:], table["std_error"], rtol=1e-5)


def test_failure_is_a_status():
    constant, _ = every_method(changed(y=0 * PANEL.y))
    assert constant.status.tolist() == [jp.Status.NO_INFORMATION] * 5
    broken, _ = every_method(changed(X=PANEL.X * np.where(PANEL.time == 3, np.nan, 1)[..., None]))
    assert broken.status.tolist() == [jp.Status.NOT_FINITE] * 5
    separated, _ = every_method(changed(X=PANEL.X + np.multiply.outer(9 * PANEL.y, [0, 1, 0])))
    assert not separated.converged.any()
    spike = np.concatenate([PANEL.X[..., :2], PANEL.time[..., None] == 4], axis=-1)
    slopes, margins = every_method(changed(X=spike))
    assert slopes.converged.tolist() == [True, True, True, False, False]
    assert np.isnan(slopes.params[3:]).all() and np.isnan(margins.params[3:]).all()


def test_the_profile_likelihood_has_the_estimates_score_and_information():
    model, (slopes, _) = jp.FixedEffects(LOGIT, trend=True), every_method(PANEL)
    profile = jax.jit(jax.value_and_grad(lambda params: model.loglik(params, PANEL)))
    params = np.nan_to_num(slopes.params[0])
    value, gradient = profile(params)
    np.testing.assert_allclose(value, slopes.loglik[0], rtol=1e-10)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)
    hessian = numerical_jacobian(lambda params: profile(params)[1], params, 1e-2)[1:, 1:]
    np.testing.assert_allclose(np.linalg.inv(-hessian), slopes.cov[0, 1:, 1:], rtol=1e-4)


def test_bad_options_are_refused():
    with pytest.raises(jp.OptionError, match="Did you mean 'analytical'"):
        jp.FixedEffects(LOGIT, bias_correction="analytic")
    with pytest.raises(jp.OptionError, match="trend"):
        jp.FixedEffects(LOGIT, trend="yes")
    with pytest.raises(jp.OptionError, match="column numbers"):
        jp.FixedEffects(LOGIT).estimate_with_margins(PANEL, binary=[3])
    with pytest.raises(jp.OptionError, match="not both"):
        jp.FixedEffects(LOGIT, False, "iterated").estimate_with_margins(PANEL, corrections=[None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [jp.FixedEffects(LOGIT, True, "jackknife"), jp.Conditional(LOGIT, trend=True)]
)
def test_lowers_for_cuda(model):
    assert lowers_for_cuda(model.estimate, make_panel(units=20, periods=12))


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (jp.FixedEffects(jp.families.Tobit(), False, "analytical"), "censored"),
        (jp.FixedEffects(LOGIT, True, "jackknife"), "y"),
    ],
)
def test_the_estimates_are_differentiable_in_the_data(model, outcome):
    panel = make_panel(outcome, 40, 10)
    direction = np.random.default_rng(0).normal(size=panel.X.shape) * [0, 1, 1]

    def statistic(step):
        estimate = model.estimate(eqx.tree_at(lambda p: p.X, panel, panel.X + step * direction))
        return estimate.params[1] + estimate.params[-1] + jnp.log(estimate.cov[1, 1])

    both = jax.jit(jax.value_and_grad(statistic))
    expected = numerical_jacobian(lambda step: both(step[0])[0], [0.0], 1e-2)
    np.testing.assert_allclose(both(np.float64(0))[1], expected[0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_a_batch_equals_a_loop():
    model = jp.FixedEffects(LOGIT, True, "jackknife")
    panels = [PANEL, changed(mask=PANEL.time != 2), changed(y=0 * PANEL.y)]
    batch = jax.vmap(model.estimate)(jax.tree.map(lambda *a: np.stack(a), *panels))
    singles = [every_method(panel)[0] for panel in panels]
    np.testing.assert_allclose(batch.params, [one.params[3] for one in singles], atol=1e-7)
    assert batch.status.tolist() == [one.status[3] for one in singles]


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_tobit_arrays_equal_data_frames_with_units_that_are_fitted_exactly():
    data = make_frame(100, 10, sigma=2.0)
    seen = (data["id"] >= 10) | (data["t"] <= 2000 + data["id"] % 3)
    panel = make_panel("censored", 100, 10, sigma=2.0)
    panel = jp.Panel(panel.y, panel.X, seen.to_numpy().reshape(100, 10))
    model = jp.FixedEffects(jp.families.Tobit(), True, "analytical")
    arrays = model.estimate_with_margins(panel, binary=[2], cov="robust", variance="sample")
    options = {"entity": "id", "time": "t", "effects": "fixed", "trend": True, "cov": "robust"}
    fit = jp.tobit("censored ~ x + d", data[seen], bias_correction="analytical", **options)
    assert "exactly" in " ".join(fit.notes)
    for found, table in zip(arrays, (fit.tidy(), fit.margins(variance="sample")), strict=True):
        np.testing.assert_allclose(found.params[1:], table["estimate"], rtol=1e-5)
        np.testing.assert_allclose(found.std_errors[1:], table["std_error"], rtol=1e-5)


@pytest.mark.slow
def test_a_corrected_partial_effect_of_zero_is_rejected_at_the_nominal_rate():
    probit, truth = jp.families.Probit(), {"x": 0.5, "null": 0.0}
    model = jp.FixedEffects(probit, True, "iterated")
    simulate = jp.simulators.panel(probit, truth, N=300, T=10, sigma_u=0.5)
    study = jp.monte_carlo(simulate, lambda p: model.estimate_with_margins(p)[1], truth, reps=2000)
    row = study.summary().loc["estimator", "null"]
    print(row)
    assert row["used"] == 2000 and abs(row["rejection"] - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 2000)
