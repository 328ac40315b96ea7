import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp

N = 120
EVERY = np.ones(N, bool)


def draw(seed=0):
    """y, exog, endog and two instruments; a tenth of y is wrong."""
    random = np.random.default_rng(seed)
    x, e, u = random.normal(size=(3, N))
    z = random.normal(size=(N, 2))
    w = z.sum(axis=1) + 0.5 * x + e
    y = 1 + x + 2 * w + e + u + 30 * (np.arange(N) % 10 == 0)
    return y, np.column_stack([np.ones(N), x]), w, z


def esl(*data, mask=EVERY):
    """Most tests share this one compiled program."""
    return jp.IV("esl").estimate(*data, mask=mask)


def on_host(y, exog, w, z, **options):
    data = pd.DataFrame({"y": y, "x": exog[:, 1], "w": w, "z1": z[:, 0], "z2": z[:, 1], "g": 0})
    data["g"] = np.arange(len(y)) // 4
    return jp.iv("y ~ x + [w ~ z1 + z2]", data, **options)


def test_the_program_agrees_with_the_data_frame_interface():
    estimate, fit = esl(*draw()), on_host(*draw(), method="esl")
    assert estimate.converged
    assert_allclose(estimate.params, fit.params, rtol=1e-6)
    assert_allclose(estimate.cov, fit.cov, rtol=1e-6)
    assert_allclose([estimate.extras["h"], estimate.extras["scale"]], [fit.h, fit.scale], rtol=1e-6)


def test_masked_rows_may_hold_anything():
    mask = np.arange(N) % 4 > 0
    spoilt = [np.where(mask, a.T, np.nan).T for a in draw()]
    estimate, fit = esl(*spoilt, mask=mask), on_host(*(a[mask] for a in draw()), method="esl")
    assert_allclose(estimate.params, fit.params, rtol=1e-6)
    assert_allclose(estimate.cov, fit.cov, rtol=1e-6)


def test_cluster_labels_are_any_numbers():
    estimate = jp.IV().estimate(*draw(), clusters=1000 - 7 * (np.arange(N) // 4))
    assert_allclose(estimate.cov, on_host(*draw(), cluster="g").cov, rtol=1e-9)


def test_a_collinear_column_is_not_identified_and_not_a_failure():
    y, exog, w, z = draw()
    estimate = esl(y, exog[:, [0, 0]], w, z)
    assert estimate.converged
    assert estimate.identified.tolist() == [True, False, True]
    assert np.isnan(estimate.params[1])
    assert np.isfinite(estimate.std_errors[::2]).all()


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda y, X, w, z: (np.where(np.arange(N) < 70, X[:, 1], y), X, w, z), "ZERO_SCALE"),
        (lambda y, X, w, z: (0 * y, X, w, z), "ZERO_SCALE"),
        (lambda y, X, w, z: (y, X, w, X[:, [1, 0]]), "SINGULAR"),
        (lambda y, X, w, z: (np.append(y[1:], np.inf), X, w, z), "NOT_FINITE"),
        (lambda y, X, w, z: (y, X, w, z * np.nan), "NOT_FINITE"),
    ],
)
def test_failure_is_a_status(spoil, status):
    estimate = esl(*spoil(*draw()))
    assert jp.Status(int(estimate.status)).name == status
    assert not estimate.converged
    assert np.isnan(estimate.cov).all()


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_too_few_rows_are_a_status(rows):
    assert esl(*draw(), mask=np.arange(N) < rows).status == jp.Status.NO_INFORMATION


@pytest.mark.slow
def test_batched_equals_looped():
    samples = [draw(seed) for seed in range(3)]
    batch = jax.vmap(esl)(*(np.stack(arrays) for arrays in zip(*samples, strict=True)))
    assert_allclose(batch.params, [esl(*sample).params for sample in samples], rtol=1e-7)
    assert_allclose(batch.cov, [esl(*sample).cov for sample in samples], rtol=1e-6)


@pytest.mark.slow
def test_derivatives_pass_through_both_stages_and_the_scale():
    data = draw()
    random = np.random.default_rng(1)
    direction = [random.normal(size=a.shape) for a in data]

    def outputs(*data):
        estimate = esl(*data)
        return estimate.params[2] + estimate.std_errors[2] + estimate.extras["scale"]

    gradients = jax.grad(outputs, argnums=(0, 1, 2, 3))(*data)
    slope = sum(jnp.vdot(g, d) for g, d in zip(gradients, direction, strict=True))
    moved = [[a + step * d for a, d in zip(data, direction, strict=True)] for step in (1e-4, -1e-4)]
    # The iterations stop at 1e-8, which the step of 1e-4 magnifies.
    assert_allclose(slope, (outputs(*moved[0]) - outputs(*moved[1])) / 2e-4, rtol=1e-3)


def test_it_lowers_for_cuda_on_a_long_sample():
    shapes = [jax.ShapeDtypeStruct((5000, *a.shape[1:]), float) for a in draw()]
    slopes = jax.jit(lambda *data: jp.IV("esl", first_stage="mm").estimate(*data).params)
    module = jax.export.export(slopes, platforms=["cuda"])(*shapes).mlir_module()
    assert "custom_call" not in module


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones((2, N))}, "jax.vmap"),
        ({"exog": np.ones(N + 1)}, "exog has shape"),
        ({"instruments": None}, "fewer instruments"),
        ({"endog": None}, "no endogenous"),
        ({"exog": None, "endog": None, "instruments": None}, "no regressors"),
        ({"mask": np.ones(3)}, "mask has shape"),
        ({"cov": "cluster"}, "needs clusters="),
        ({"cov": "robust", "clusters": np.arange(N)}, "would ignore"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    given = dict(zip(("y", "exog", "endog", "instruments"), draw(), strict=True))
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.IV().estimate(**given | change)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_coverage_with_two_endogenous_regressors_and_heteroskedastic_heavy_tails():
    def simulate(key):
        normal_key, tail_key = jax.random.split(key)
        z1, z2, z3, e1, e2 = jax.random.normal(normal_key, (5, 300))
        endog = jnp.column_stack([z1 + 0.5 * z3 + 0.5 * e1, z2 - 0.5 * z3 + 0.5 * e2])
        noise = jax.random.t(tail_key, 3, (300,)) * jnp.sqrt(0.5 + 0.5 * z1**2)
        y = 1 + endog @ jnp.array([2.0, -1.0]) + 0.5 * (e1 + e2) + noise
        return y, jnp.ones(300), endog, jnp.column_stack([z1, z2, z3])

    estimators = {
        "ls": lambda data: jp.IV("esl").estimate(*data),
        "mm": lambda data: jp.IV("esl", first_stage="mm").estimate(*data),
    }
    truth = {"Intercept": 1.0, "w1": 2.0, "w2": -1.0}
    summary = jp.monte_carlo(simulate, estimators, truth, reps=1000, progress=False).summary()
    assert (summary["failed"] <= 2).all()
    assert summary["coverage"].between(0.92, 0.975).all()
    assert (summary["bias"].abs() < 0.15 * summary["sd"]).all()


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_a_long_masked_sample_with_rare_dummies_agrees_with_the_host():
    y, exog, w, z = map(np.concatenate, zip(*map(draw, range(25)), strict=True))
    rows = np.arange(len(y))
    exog[:, 1], mask = rows >= len(y) - 10, rows % 7 > 0
    y += 100 * exog[:, 1]
    estimate = jp.IV("esl", first_stage="mm").estimate(y, exog, w, z, mask=mask)
    fit = on_host(y[mask], exog[mask], w[mask], z[mask], method="esl", first_stage="mm")
    assert_allclose(estimate.params, fit.params, rtol=1e-6)
    assert_allclose(estimate.std_errors, fit.std_errors, rtol=1e-6)
