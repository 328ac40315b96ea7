"""Two-way and dynamic models on arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from panels import lowers_for_cuda, numerical_jacobian

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
PROBIT = jp.families.Probit()
SIMULATE = jp.simulators.two_way(
    PROBIT, {"lag(y)": 0.5, "x": 0.5, "Intercept": -0.25}, N=40, T=10, missing=0.1
)
TWO_WAY = jp.FixedEffects(PROBIT, time_effects=True)


@pytest.fixture(scope="module")
def panel():
    return jax.tree.map(np.asarray, SIMULATE(jax.random.key(0)))


def as_frame(panel):
    ids, t = np.indices(panel.y.shape)
    columns = {"id": ids, "t": t, "y": panel.y, "last": panel.X[..., 0], "x": panel.X[..., 1]}
    columns["w"] = np.ones(t.shape) if panel.weights is None else panel.weights
    return pd.DataFrame({name: values[panel.mask] for name, values in columns.items()})


def assert_equal(estimate, table):
    np.testing.assert_allclose(estimate.params[:2], table["estimate"], atol=1e-5)
    np.testing.assert_allclose(estimate.std_errors[:2], table["std_error"], rtol=1e-4)


@pytest.mark.slow
def test_a_corrected_dynamic_fit_equals_the_data_frames(panel):
    estimate = jp.FixedEffects(
        PROBIT, False, "analytical", time_effects=True, bandwidth=1
    ).estimate(panel)
    options = {"entity": "id", "time": "t", "bias_correction": "analytical", "bandwidth": 1}
    assert_equal(estimate, jp.probit("y ~ last + x | id + t", as_frame(panel), **options).tidy())
    assert estimate.converged and estimate.identified.tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize(("cov", "uneven"), [("oim", False), ("cluster", False), ("hetero", True)])
@pytest.mark.parametrize("time_effects", [True, False])
def test_estimates_and_margins_equal_the_data_frames(panel, time_effects, cov, uneven):
    ids, t = np.indices(panel.y.shape)
    panel = jp.Panel(panel.y, panel.X, panel.mask, weights=1.0 + (ids + t * uneven) % 2)
    methods = [(None, 0), ("iterated", 2), ("split-panel", 0)]
    model = jp.FixedEffects(PROBIT, time_effects=time_effects)
    found = model.estimate_with_margins(panel, binary=[0], corrections=methods, cov=cov)
    for j, (method, bandwidth) in enumerate(methods):
        options = {
            "bias_correction": method,
            "bandwidth": bandwidth or None,
            "cov": cov,
            "weights": "w",
        }
        formula = "y ~ last + x | id" + " + t" * time_effects
        fit = jp.probit(formula, as_frame(panel), entity="id", time="t", **options)
        for estimate, table in zip(found, (fit.tidy(), fit.margins()), strict=True):
            assert_equal(jax.tree.map(lambda values, j=j: values[j], estimate), table)


@pytest.mark.parametrize("cov", ["hetero", "cluster"])
def test_a_pooled_sandwich_means_the_same_as_on_frames(panel, cov):
    panel = jp.Panel(panel.y, panel.X[..., :2], panel.mask, weights=1.0 + np.arange(10) % 2)
    fit = jp.probit("y ~ 0 + last + x", as_frame(panel), entity="id", weights="w", cov=cov)
    assert_equal(jp.Pooled(PROBIT).estimate(panel, cov=cov), fit.tidy())


@pytest.mark.slow
def test_a_batch_equals_a_loop_and_separated_cells_are_dropped(panel):
    ids, t = np.indices(panel.y.shape)
    # Two blocks of cells, with only ones on one side of them and only zeros on the other.
    blocks = np.where((ids < 20) == (t < 5), panel.y, 1.0 * (ids < 20))
    panels = [jp.Panel(y, panel.X, panel.mask) for y in (panel.y, blocks, 0 * panel.y)]
    batch = jax.jit(jax.vmap(TWO_WAY.estimate))(jax.tree.map(lambda *a: np.stack(a), *panels))
    assert batch.status.tolist() == [0, 0, jp.Status.NO_INFORMATION]
    for j in range(2):
        fit = jp.probit("y ~ last + x | id + t", as_frame(panels[j]))
        assert_equal(jax.tree.map(lambda values, j=j: values[j], batch), fit.tidy())
        assert TWO_WAY.loglik(batch.params[j], panels[j]) == pytest.approx(fit.loglik, abs=1e-6)
    assert "that the effects predict perfectly" in " ".join(fit.notes)


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("method", [None, "analytical"])
def test_the_estimates_are_differentiable_in_the_data(panel, method):
    model = jp.FixedEffects(PROBIT, False, method, time_effects=True, bandwidth=int(bool(method)))
    direction = np.random.default_rng(0).normal(size=panel.X.shape) * [0, 1, 0]

    def statistic(step):
        estimate = model.estimate(eqx.tree_at(lambda p: p.X, panel, panel.X + step * direction))
        return estimate.params[:2].sum() + jnp.log(estimate.cov[1, 1]) + estimate.loglik / 100

    both = jax.jit(jax.value_and_grad(statistic))
    expected = numerical_jacobian(lambda step: both(step[0])[0], [0.0], 1e-2)
    np.testing.assert_allclose(both(np.float64(0))[1], expected[0], rtol=1e-4)


@pytest.mark.slow
def test_lowers_for_cuda(panel):
    model = jp.FixedEffects(PROBIT, False, "split-panel", time_effects=True, bandwidth=1)
    assert lowers_for_cuda(model.estimate_with_margins, panel)


@pytest.mark.slow
def test_wooldridges_model_recovers_its_simulator():
    truth = {"lag(y)": 0.5, "initial(y)": 0.7, "x": 0.5, "Intercept": -0.5}
    simulate = jp.simulators.two_way(PROBIT, truth, N=5000, T=5, sigma_t=0.0, loading=0.0)
    estimate = jp.RandomEffects(PROBIT).estimate(simulate(jax.random.key(0)))
    assert np.all(np.abs(estimate.params - np.r_[[*truth.values()], 0.5]) < 3 * estimate.std_errors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jp.FixedEffects(PROBIT, False, "jackknife", time_effects=True), "neither time"),
        (lambda p: jp.FixedEffects(PROBIT, True, "split-panel", time_effects=True), "trends or"),
        (lambda p: jp.FixedEffects(PROBIT, bandwidth=1).estimate(p), "needs a bias_correction"),
        (lambda p: jp.FixedEffects(PROBIT, bandwidth=-1), "whole number"),
        (lambda p: TWO_WAY.estimate(jp.Panel(p.y, p.X, time=p.X[..., 1])), "one period"),
        (lambda p: jp.RandomEffects(PROBIT).estimate(p, cov="hetero"), "by row"),
        (lambda p: jp.simulators.two_way(PROBIT, {"x": 1}, binary=["d"]), "takes only 'x'"),
        (lambda p: jp.simulators.two_way(PROBIT, {"lag(x)": 1}), "knows 'lag.y.'"),
        (lambda p: jp.simulators.two_way(PROBIT, {"x": 1}, sigma_t=-1), "zero or more"),
    ],
)
def test_refusals(panel, call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(panel)
