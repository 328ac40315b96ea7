"""A data frame and the same numbers as arrays give the same estimates, errors and statuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from panels import StudentT, make_frame, make_panel

import jaxpanel as jp
from jaxpanel.families import Logit, NegativeBinomial, Poisson, Probit, Tobit

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
FRAME = make_frame()


def slow(*values, id):
    """A case whose array program no other quick test compiles."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def assert_same(estimate, fit, status=jp.Status.CONVERGED, tolerance=1e-5):
    """Estimates are compared in standard errors, and the errors as ratios."""
    assert estimate.status == status and fit.converged == (status == jp.Status.CONVERGED)
    kept = np.asarray(estimate.identified)
    gaps = (estimate.params[kept] - fit.params.to_numpy()) / fit.std_errors.fillna(1.0).to_numpy()
    np.testing.assert_allclose(gaps, 0, atol=tolerance)
    np.testing.assert_allclose(estimate.std_errors[kept], fit.std_errors, rtol=10 * tolerance)
    np.testing.assert_allclose(estimate.loglik, fit.loglik, rtol=0, atol=10 * tolerance)


def fit_frame(model, outcome, frame=FRAME, **options):
    """The data-frame call that stands for an array model."""
    formula, options = f"{outcome} ~ x + d", {"entity": "id", "time": "t", "cov": "oim", **options}
    if isinstance(model, jp.Frontier):
        return jp.frontier(formula, frame, **vars(model), **options)
    if isinstance(model, jp.RandomEffects):
        own = {"nodes": model.nodes} if model.distribution == "normal" else {}
        options |= {"effects": "random", "distribution": model.distribution, **own}
    elif not isinstance(model, jp.Pooled):
        options |= {name: own for name, own in vars(model).items() if name != "family" and own}
        options["effects"] = "conditional" if isinstance(model, jp.Conditional) else "fixed"
    return jp.fit(model.family, formula, frame, **options)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        pytest.param(jp.Pooled(Logit()), "y", id="pooled logit"),
        pytest.param(jp.RandomEffects(Logit()), "y", id="random logit"),
        pytest.param(jp.Conditional(Poisson()), "count", id="conditional Poisson"),
        pytest.param(jp.FixedEffects(Probit(), False, "analytical"), "y", id="corrected probit"),
        pytest.param(jp.Frontier(), "output", id="frontier"),
        slow(jp.Pooled(Tobit()), "censored", id="pooled Tobit"),
        slow(jp.Pooled(NegativeBinomial()), "count", id="pooled negbin"),
        slow(jp.Pooled(StudentT()), "output", id="pooled own family"),
        slow(jp.RandomEffects(Probit(), 1), "y", id="Laplace probit"),
        slow(jp.RandomEffects(Tobit()), "censored", id="random Tobit"),
        slow(jp.RandomEffects(Poisson()), "count", id="random Poisson"),
        slow(jp.RandomEffects(Poisson(), distribution="gamma"), "count", id="gamma Poisson"),
        slow(jp.RandomEffects(NegativeBinomial(), distribution="beta"), "count", id="beta negbin"),
        slow(jp.Conditional(Logit()), "y", id="conditional logit"),
        slow(jp.Conditional(Logit(), True), "y", id="conditional logit with trends"),
        slow(jp.Conditional(NegativeBinomial()), "count", id="conditional negbin"),
        slow(jp.FixedEffects(Poisson(), True), "count", id="fixed Poisson with trends"),
        slow(jp.FixedEffects(Tobit(), False, "iterated"), "censored", id="iterated Tobit"),
        slow(jp.FixedEffects(Tobit(), False, "jackknife"), "censored", id="jackknife Tobit"),
        slow(jp.FixedEffects(Poisson(), False, "split-panel"), "count", id="split Poisson"),
        slow(jp.Frontier("truncated-normal", True), "output", id="decaying frontier"),
    ],
)
def test_a_likelihood_model(model, outcome):
    assert_same(model.estimate(make_panel(outcome)), fit_frame(model, outcome))


@pytest.mark.parametrize(
    "model",
    [
        jp.Pooled(Logit()),
        jp.RandomEffects(Logit()),
        jp.FixedEffects(Probit(), False, "analytical"),
        slow(jp.Conditional(Logit()), id="conditional"),
    ],
)
def test_a_likelihood_with_no_maximum_has_one_status(model):
    panel, x = make_panel(), FRAME["x"] + 20 * FRAME["y"]
    X = np.dstack([panel.X[..., 0], x.to_numpy().reshape(100, 5), panel.X[..., 2]])
    estimate, fit = model.estimate(jp.Panel(panel.y, X)), fit_frame(model, "y", FRAME.assign(x=x))
    assert estimate.status == fit._fit.status == jp.Status.DIVERGING and not fit.converged


def test_the_iteration_limit_and_the_sandwich():
    model, panel = jp.Pooled(Logit()), make_panel()
    stopped = fit_frame(model, "y", max_iterations=1)
    assert_same(model.estimate(panel, max_iterations=1), stopped, jp.Status.ITERATION_LIMIT)
    assert_same(model.estimate(panel, cov="robust"), fit_frame(model, "y", cov="cluster"))


@pytest.mark.parametrize(
    ("model", "outcome"), [(jp.RandomEffects(Logit()), "y"), (jp.Frontier(), "x")]
)
def test_a_variance_on_its_boundary(model, outcome):
    # Outcomes that balance within every unit leave less between the units than chance would.
    y = np.tile([0.0, 1, 0, 1, 1], 100) + (outcome == "x") * FRAME["x"].to_numpy()
    panel, fit = (
        jp.Panel(y.reshape(100, 5), make_panel().X),
        fit_frame(model, "v", FRAME.assign(v=y)),
    )
    assert fit.params["sigma_u"] == 0 and np.isnan(fit.std_errors["sigma_u"])
    assert_same(model.estimate(panel), fit)


@pytest.mark.slow
@pytest.mark.parametrize("knots", ["bic", "aic", "gcv", 2])
def test_varying_coefficients(knots):
    frame = make_frame(200).assign(u=lambda f: f["z"].clip(-1, 1))  # ties at both ends
    model = jp.VaryingCoefficient(Logit(), [0, 1], knots=knots)
    estimate = model.estimate(
        make_panel(units=200), frame["u"].to_numpy().reshape(200, 5), at=[0.2]
    )
    fit = jp.varying_coefficient(
        "y ~ d", frame, entity="id", index="u", varying="x", knots=knots, nodes=25
    )
    assert estimate.converged and fit.converged and estimate.extras["knots"] == len(fit.knots["x"])
    found = [estimate.extras[name][1, 0] for name in ("curves", "curve_std_errors")]
    np.testing.assert_allclose(found, fit.curve("x", 0.2).iloc[0, :2], rtol=1e-4)
    np.testing.assert_allclose(estimate.params[2:], fit.params[-2:], rtol=1e-4)
    np.testing.assert_allclose(estimate.std_errors[2:], fit.std_errors[-2:], rtol=1e-4)


@pytest.mark.slow
def test_monte_carlo_em_to_within_its_noise():
    estimate = jp.MonteCarloEM(Logit()).estimate(make_panel(), key=jax.random.key(0))
    fit = jp.logit("y ~ x + d", FRAME, entity="id", effects="random", method="mcem")
    assert estimate.converged and fit.converged
    np.testing.assert_allclose(
        (estimate.params - fit.params.to_numpy()) / estimate.std_errors, 0, atol=0.3
    )
    np.testing.assert_allclose(estimate.std_errors, fit.std_errors, rtol=0.05)


@pytest.mark.parametrize("method", ["2sls", slow("mm", id="mm"), slow("esl", id="esl")])
def test_instrumental_variables(method):
    frame = FRAME.assign(w=FRAME["x"] + FRAME["z"])
    y, d, w, x = frame[["output", "d", "w", "x"]].to_numpy(float).T
    estimate = jp.IV(method).estimate(y, np.column_stack([np.ones(500), d]), w, x)
    assert_same(estimate, jp.iv("output ~ d + [w ~ x]", frame, method=method), tolerance=1e-4)


@pytest.mark.slow
def test_the_single_index():
    frame = FRAME.assign(v=FRAME["output"] + np.sin(FRAME["z"] + FRAME["x"] / 2))
    X = frame[["d", "z", "x"]].to_numpy(float).reshape(100, 5, 3)
    estimate = jp.SingleIndex(2).estimate(jp.Panel(frame["v"].to_numpy().reshape(100, 5), X))
    assert_same(
        estimate, jp.single_index("v ~ d", frame, entity="id", index=["z", "x"]), tolerance=1e-4
    )


def test_empirical_likelihood():
    def moments(params, x):
        return jnp.column_stack([x - params[0], (x - params[0]) ** 3])

    x = FRAME["x"].to_numpy()
    estimate = jp.EmpiricalLikelihood(moments).estimate(np.zeros(1), x)
    assert_same(estimate, jp.empirical_likelihood(moments, [0.0], x))
