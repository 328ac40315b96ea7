"""The further outcomes on arrays and in studies."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from panels import lowers_for_cuda

import jaxpanel as jp
from jaxpanel import families as F

SLOPES, LINE = {"x": 0.6, "z": -0.3}, {"Intercept": 0.4, "x": 0.6}
CHOICES = {"1:Intercept": 0.2, "1:x": 0.6, "2:Intercept": -0.2, "2:x": -0.6}
#: The model, its simulator's arguments, and the options of the matching data-frame call.
CASES = {
    "pooled oprobit": (jp.Pooled(F.OrderedProbit(4)), SLOPES, {"sigma_u": 0}, {}),
    "mlogit": (jp.Pooled(F.MultinomialLogit(3)), CHOICES, {"1:sigma_u": 0, "2:sigma_u": 0}, {}),
    "inflated": (
        jp.Pooled(F.ZeroInflated(F.Poisson())),
        {**LINE, "Intercept": 1.0, "inflate:Intercept": -0.5, "inflate:x": -0.5},
        {"sigma_u": 0},
        {"inflate": "x"},
    ),
    "random ologit": (jp.RandomEffects(F.OrderedLogit(5), 15), SLOPES, {}, {}),
    "conditional ologit": (jp.Conditional(F.OrderedLogit(4)), SLOPES, {}, {}),
    "random binomial": (
        jp.RandomEffects(F.Binomial(F.Probit()), 15),
        LINE,
        {"trials": 4, "sigma_u": 0.5},
        {"trials": "n"},
    ),
    "fractional": (jp.Pooled(F.Fractional(F.Logit())), LINE, {}, {}),
    "random cloglog": (jp.RandomEffects(F.Cloglog(), 15), LINE, {"sigma_u": 0.7}, {}),
    "random gamma": (jp.RandomEffects(F.Gamma(), 11), LINE, {"shape": 2}, {}),
    "random gaussian": (jp.RandomEffects(F.Gaussian(), 7), LINE, {}, {}),
    "random hurdle": (
        jp.RandomEffects(F.Hurdle(F.Poisson()), 15),
        {**LINE, "hurdle:Intercept": -0.5, "hurdle:x": -0.5},
        {"sigma_u": 0.5},
        {"hurdle": "x"},
    ),
}


def parts(name, **size):
    model, coefficients, settings, options = CASES[name]
    estimate = functools.partial(model.estimate, cov="cluster")
    return estimate, jp.simulators.panel(model.family, coefficients, **settings, **size), options


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_arrays_agree_with_the_frame(name):
    (estimate, simulate, options), model = parts(name, missing=0.1), CASES[name][0]
    panel = simulate(jax.random.key(0))
    units, periods = np.nonzero(panel.mask)
    columns = ["x", "z"] if model.family.has_cuts else ["one", "x"]
    frame = pd.DataFrame(np.asarray(panel.X)[units, periods], columns=columns)
    frame = frame.assign(y=np.asarray(panel.y)[units, periods], id=units, n=4)
    effects = {jp.Pooled: "pooled", jp.RandomEffects: "random", jp.Conditional: "conditional"}
    formula = "y ~ x + z" if model.family.has_cuts else "y ~ x"
    fit = jp.fit(
        model.family,
        formula,
        frame,
        entity="id",
        effects=effects[type(model)],
        cov="cluster",
        **options,
    )
    found = estimate(panel)
    assert found.converged and lowers_for_cuda(estimate, panel)
    np.testing.assert_allclose(
        (found.params - fit.params.to_numpy()) / found.std_errors, 0, atol=1e-3
    )
    np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=1e-3)
    assert model.loglik(found.params, panel) == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled oprobit", "mlogit", "inflated", "random ologit"])
def test_estimates_are_differentiable_in_the_data(name):
    estimate, simulate, _ = parts(name)
    panel = simulate(jax.random.key(0))

    def total(shift):
        moved = jp.Panel(panel.y, panel.X.at[:30, :, -1].add(shift), indices=panel.indices)
        return estimate(moved).params.sum()

    up, down = jax.vmap(total)(np.array([1e-4, -1e-4]))
    np.testing.assert_allclose(jax.grad(total)(0.0), (up - down) / 2e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover(name):
    estimate, simulate, _ = parts(name, N=300)
    table = jp.monte_carlo(
        simulate, {name: estimate}, reps=1000, truth=simulate.coefficients
    ).summary()
    assert table["coverage"].dropna().between(0.925, 0.975).all() and table["coverage"].count() >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "settings"),
    [(F.OrderedProbit(4), {"cut1": 0, "cut2": 1, "cut3": 2}), (F.Gamma(), {"shape": 2})],
)
def test_the_correction_removes_most_of_the_two_way_bias(family, settings):
    simulate = jp.simulators.two_way(family, {"x": 0.5}, N=60, T=12, **settings)
    model = jp.FixedEffects(family, bias_correction="analytical", time_effects=True)

    def errors(key):
        found = model.estimate(simulate(key))
        return found.params, found.extras["uncorrected"], found.converged

    corrected, plain, converged = jax.lax.map(errors, jax.random.split(jax.random.key(0), 300))
    truth = np.array(list(simulate.truth().values()))
    left, whole = (np.abs(own.mean(axis=0) - truth) for own in (corrected, plain))
    assert converged.all() and whole[-1] > 0.1 and left.sum() < whole.sum() / 3


def test_arrays_say_what_they_lack():
    panel = jp.Panel(np.zeros((3, 2)), np.ones((3, 2, 1)))
    for refused, message in (
        (lambda: jp.Pooled(F.OrderedLogit()), r"OrderedLogit\(levels=5\)"),
        (lambda: jp.Pooled(F.Binomial(F.Logit())).estimate(panel), r"Panel\(trials=\)"),
        (lambda: jp.Conditional(F.OrderedLogit(3)).estimate(panel), "cov='cluster'"),
        (lambda: jp.FixedEffects(F.Hurdle(F.Poisson())), "no fixed-effects"),
        (lambda: jp.simulators.panel(F.OrderedLogit(3), LINE), "no intercept"),
        (lambda: jp.simulators.panel(F.OrderedLogit(3), SLOPES, cut1=5), "must increase"),
        (lambda: jp.simulators.panel(F.Hurdle(F.Poisson()), LINE), "'hurdle:x'"),
    ):
        with pytest.raises(jp.JaxpanelError, match=message):
            refused()
