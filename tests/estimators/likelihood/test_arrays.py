import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from panels import Cloglog, StudentT, lowers_for_cuda, make_panel, numerical_jacobian
from scipy import special

import jaxpanel as jp
from jaxpanel.engine.panel import UnitBatch
from jaxpanel.families import Logit, NegativeBinomial, Poisson, Probit, Tobit

MODELS = {
    "pooled probit": (jp.Pooled(Probit()), "y"),
    "pooled negbin": (jp.Pooled(NegativeBinomial()), "count"),
    "random logit": (jp.RandomEffects(Logit()), "y"),
    "random probit": (jp.RandomEffects(Probit(), 40, "trapezoid"), "y"),
    "random tobit": (jp.RandomEffects(Tobit(), 40), "censored"),
    "random poisson": (jp.RandomEffects(Poisson()), "count"),
    "laplace logit": (jp.RandomEffects(Logit(), nodes=1), "y"),
    "gamma poisson": (jp.RandomEffects(Poisson(), distribution="gamma"), "count"),
    "beta negbin": (jp.RandomEffects(NegativeBinomial(), distribution="beta"), "count"),
    "conditional logit": (jp.Conditional(Logit()), "y"),
    "conditional poisson": (jp.Conditional(Poisson()), "count"),
    "conditional negbin": (jp.Conditional(NegativeBinomial()), "count"),
    "frontier": (jp.Frontier("truncated-normal", time_decay=True), "output"),
}
RANDOM_LOGIT, POOLED_LOGIT = MODELS["random logit"][0], jp.Pooled(Logit())


@pytest.mark.parametrize("name", MODELS)
def test_scores_and_hessians_match_finite_differences(name):
    model, outcome = MODELS[name]
    likelihood, block = model._likelihood, UnitBatch.of(make_panel(outcome, units=12))
    block = block.keeping(likelihood.informative(block.data))
    expand = jax.jit(lambda raw: likelihood.expand(raw, block, likelihood.initial_state(12))[:3])
    raw = np.array([0.1, 0.5, -0.3, 0.7, 0.4, 0.2, 0.1])[: 3 + len(model.ancillary_names)]
    _, gradient, hessian = expand(raw)
    np.testing.assert_allclose(gradient, numerical_jacobian(lambda r: expand(r)[0], raw), atol=1e-6)
    np.testing.assert_allclose(hessian, numerical_jacobian(lambda r: expand(r)[1], raw), atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("logit" not in name)) for name in MODELS],
)
def test_lowers_for_cuda(name):
    model, outcome = MODELS[name]
    assert lowers_for_cuda(model.estimate, make_panel(outcome, units=12))


def test_estimate_maximises_loglik_and_inverts_its_hessian():
    panel = make_panel()
    estimate = RANDOM_LOGIT.estimate(panel)
    gradient = jax.jit(jax.grad(RANDOM_LOGIT.loglik))
    assert estimate.converged and estimate.integration_error < 1e-8
    np.testing.assert_allclose(gradient(estimate.params, panel), 0, atol=1e-7)
    hessian = numerical_jacobian(lambda params: gradient(params, panel), estimate.params)
    np.testing.assert_allclose(estimate.cov, np.linalg.inv(-hessian), rtol=1e-5)


def test_loglik_differentiates_through_the_nodes():
    model, panel, params = (
        jp.RandomEffects(Logit(), 3),
        make_panel(sigma=3),
        np.array([0, 1, 0, 3.0]),
    )
    numerical = numerical_jacobian(lambda params: model.loglik(params, panel), params)
    np.testing.assert_allclose(jax.grad(model.loglik)(params, panel), numerical, atol=1e-7)


def test_few_nodes_converge_with_a_large_effect_and_report_their_error():
    df = jp.datasets.load("wagepan").assign(one=1.0)
    X = df[["one", "educ", "black", "hisp", "exper", "married"]].to_numpy().reshape(545, 8, 6)
    panel = jp.Panel(df["union"].to_numpy().reshape(545, 8), X)
    estimate = jp.RandomEffects(Logit(), 7).estimate(panel)
    exact = jp.RandomEffects(Logit(), 64, "trapezoid").loglik(estimate.params, panel)
    assert estimate.converged
    assert abs(estimate.integration_error - abs(estimate.loglik - exact)) < 0.2


@pytest.mark.parametrize(("sigma", "nodes", "bound"), [(3.0, 49, 1e-7), (10.0, 97, 1e-7)])
def test_trapezoid_rule_is_accurate_for_large_effects(sigma, nodes, bound):
    panel, v = make_panel(sigma=sigma), np.linspace(-9, 9, 3001)
    params = np.array([0, 0.8, -0.4, sigma])
    eta = (panel.X @ params[:3])[..., None] + sigma * v
    joint = special.log_expit((2 * panel.y - 1)[..., None] * eta).sum(axis=1) - v**2 / 2
    dense = np.sum(special.logsumexp(joint, axis=1) + np.log((v[1] - v[0]) / np.sqrt(2 * np.pi)))
    assert abs(jp.RandomEffects(Logit(), nodes, "trapezoid").loglik(params, panel) - dense) < bound


@pytest.mark.parametrize("name", ["random logit", "conditional poisson"])
@pytest.mark.slow
def test_gradient_through_a_fit_matches_refitting(name):
    model, outcome = MODELS[name]
    panel = make_panel(outcome)
    direction = np.random.default_rng(1).normal(size=panel.X.shape) * [0, 1, 1]

    def summary(X):
        estimate = model.estimate(jp.Panel(panel.y, X))
        return estimate.params[1] + 10 * estimate.cov[1, 1] + estimate.loglik / 100

    numerical = numerical_jacobian(lambda step: summary(panel.X + step * direction), [0.0], 1e-2)
    exact = np.sum(jax.jit(jax.grad(summary))(panel.X) * direction)
    np.testing.assert_allclose(exact, numerical[0], rtol=1e-5)


def test_batched_equals_looped_and_one_failure_spoils_nothing():
    panels = [make_panel(seed=seed) for seed in range(3)]
    panels.append(jp.Panel(panels[0].y, panels[0].X * [1, np.nan, 1]))
    batched = jax.vmap(RANDOM_LOGIT.estimate)(jax.tree.map(lambda *a: np.stack(a), *panels))
    assert batched.status.tolist() == [0, 0, 0, jp.Status.NOT_FINITE]
    for j in range(3):
        np.testing.assert_allclose(
            batched.params[j], RANDOM_LOGIT.estimate(panels[j]).params, atol=1e-9
        )


@pytest.mark.parametrize("name", ["random logit", "conditional poisson"])
def test_padding_changes_nothing_and_a_weight_repeats_a_unit(name):
    model, outcome = MODELS[name]
    panel = make_panel(outcome)
    y, X = panel.y.copy(), panel.X.copy()
    y[-1], X[-1] = y[0], X[0]
    weights = np.r_[2.0, np.ones(98), np.nan, np.nan][:, None]

    def padded(values):
        return np.pad(values[:-1], [(0, 2), (1, 0), (0, 0)][: values.ndim], constant_values=np.nan)

    ragged = jp.Panel(padded(y), padded(X), ~np.isnan(padded(y)), weights=weights)
    found, expected = model.estimate(ragged), model.estimate(jp.Panel(y, X))
    np.testing.assert_allclose(found.params, expected.params, atol=1e-9)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-6)
    np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_padded_batch_equals_a_loop_in_every_model(name):
    model, outcome = MODELS[name]
    panels = [make_panel(outcome, seed=seed) for seed in (1, 2)]

    def stacked(arrays):
        widths = [(0, 0), (0, 3), (0, 1), (0, 0)][: arrays[0].ndim + 1]
        return np.pad(np.stack(arrays), widths, constant_values=np.nan)

    y, X = stacked([p.y for p in panels]), stacked([p.X for p in panels])
    batched = jax.vmap(model.estimate)(jp.Panel(y, X, ~np.isnan(y)))
    for j, panel in enumerate(panels):
        alone = model.estimate(panel)
        assert alone.converged and batched.converged[j]
        np.testing.assert_allclose(batched.params[j], alone.params, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(batched.std_errors[j], alone.std_errors, rtol=1e-5)


def test_an_absorbed_column_is_nan_and_not_a_failure():
    model, panel = MODELS["conditional poisson"][0], make_panel("count")
    estimate = model.estimate(panel)
    assert estimate.converged and estimate.identified.tolist() == [False, True, True]
    assert np.isnan(estimate.params[0]) and np.isfinite(estimate.cov[1:, 1:]).all()
    np.testing.assert_allclose(model.loglik(estimate.params, panel), estimate.loglik)
    assert model.estimate(jp.Panel(0 * panel.y, panel.X)).status == jp.Status.NO_INFORMATION


def test_scale_and_separation():
    panel = make_panel()
    plain = POOLED_LOGIT.estimate(panel)
    scaled = POOLED_LOGIT.estimate(jp.Panel(panel.y, panel.X * [1, 1e8, 1e-8]))
    np.testing.assert_allclose(scaled.params * np.array([1, 1e8, 1e-8]), plain.params, rtol=1e-9)
    assert POOLED_LOGIT.estimate(jp.Panel(panel.y + 1, panel.X)).status == jp.Status.NOT_FINITE
    separated = POOLED_LOGIT.estimate(jp.Panel(np.maximum(panel.y, panel.X[..., 2]), panel.X))
    assert separated.status == jp.Status.DIVERGING and not separated.converged


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_an_optax_optimiser_does_the_climbing(optimizer):
    panel = make_panel()
    plain = POOLED_LOGIT.estimate(panel)
    climbed = POOLED_LOGIT.estimate(panel, optimizer=optimizer, start=np.array([3.0, -3, 3]))
    assert climbed.converged and climbed.iterations <= 1 < plain.iterations
    np.testing.assert_allclose(climbed.params, plain.params, atol=1e-9)


class CuspAtTheStart(jp.Family):
    """Its second derivative is infinite at eta = 0, where Newton's method starts."""

    def log_prob(self, y, eta, ancillary):
        return -((y - eta) ** 2) - 0.1 * jnp.abs(eta) ** 1.5

    def rough_index(self, y):
        return 0 * y


def test_lbfgs_takes_over_when_newton_cannot_move():
    model, panel = jp.Pooled(CuspAtTheStart()), make_panel("censored")
    assert model.estimate(panel).status == jp.Status.NOT_FINITE
    assert model.estimate(panel, fallback=True).converged


@pytest.mark.slow
@pytest.mark.parametrize(("family", "outcome"), [(Cloglog(), "y"), (StudentT(), "output")])
def test_a_users_family_gets_random_effects(family, outcome):
    model, panel = jp.RandomEffects(family, 64, "trapezoid"), make_panel(outcome)
    estimate = model.estimate(panel)
    assert estimate.converged and estimate.integration_error < 1e-3
    gradient = numerical_jacobian(lambda params: model.loglik(params, panel), estimate.params)
    np.testing.assert_allclose(gradient * estimate.std_errors, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Conditional(Probit()), "no sufficient statistic.*mundlak"),
        (lambda: jp.Conditional(Poisson(), trend=True), "effects='fixed'"),
        (lambda: jp.RandomEffects(Logit(), distribution="gamma"), "only for Poisson"),
        (lambda: jp.RandomEffects(Poisson(), 9, distribution="gamma"), "closed form"),
        (lambda: jp.RandomEffects(Logit(), nodes=0), "at least 1"),
        (lambda: jp.Pooled(Logit), r"Logit\(\)"),
        (lambda: jp.Panel(np.ones((4, 3)), np.ones((4, 3))), "None"),
        (lambda: jp.Panel(np.ones((4, 3)), np.ones((4, 3, 1)), weights=np.ones(4)), "per unit"),
        (lambda: RANDOM_LOGIT.loglik(np.ones(3), make_panel()), "sigma_u"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        make()
