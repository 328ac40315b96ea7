"""Zero-inflated and hurdle counts."""

import numpy as np
import pandas as pd
import pytest
from panels import make_frame, numerical_jacobian
from scipy import special

import jaxpanel as jp

DF = make_frame()
PANEL = {"entity": "id", "time": "t"}


def test_a_hurdle_is_a_logit_of_the_zero_beside_the_count():
    fit, zero = jp.poisson("visits ~ x", DF, hurdle="z + g"), jp.logit("I(visits == 0) ~ z + g", DF)
    np.testing.assert_allclose(fit.tidy()[2:], zero.tidy(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(kind="zero"), zero.predict())
    assert list(fit.ratios().index) == ["Intercept", "x"] and "logit of a zero" in fit.summary()


@pytest.mark.parametrize("option", ["inflate", "hurdle"])
def test_a_variable_in_both_parts_has_one_margin_through_both(option):
    fit = jp.poisson("visits ~ x", DF, exposure="tries", **{option: "z + x"})

    def mean(b, x):
        rate, zero = (
            DF["tries"] * np.exp(b[0] + b[1] * x),
            special.expit(b[2] + b[3] * DF["z"] + b[4] * x),
        )
        return (1 - zero) * rate / (1 if option == "inflate" else -np.expm1(-rate))

    def margin(b):
        return (mean(b, DF["x"] + 1e-4) - mean(b, DF["x"] - 1e-4)).mean() / 2e-4

    params, found = fit.params.to_numpy(), fit.margins().loc["x"]
    gradient = numerical_jacobian(margin, params, 1e-3)
    np.testing.assert_allclose(fit.predict(), mean(params, DF["x"]))
    assert found["estimate"] == pytest.approx(margin(params))
    assert found["std_error"] ** 2 == pytest.approx(gradient @ fit.cov @ gradient, 1e-5)
    draws = np.array([fit.simulate(seed) for seed in range(40)])
    assert draws.mean() == pytest.approx(fit.predict().mean(), rel=0.03)
    assert np.mean(draws == 0) == pytest.approx(fit.predict(kind="zero").mean(), abs=0.01)


@pytest.mark.parametrize("effects", ["pooled", pytest.param("random", marks=pytest.mark.slow)])
def test_no_excess_zeros_give_the_plain_fit(effects):
    frame = DF.assign(v=np.maximum(DF["visits"], DF.index % 50 != 25))
    with pytest.warns(jp.JaxpanelWarning, match="no excess zeros, so this is the Poisson fit"):
        fit = jp.poisson("v ~ d", frame, inflate="1", effects=effects, **PANEL)
    plain = jp.poisson("v ~ d", frame, effects=effects, **PANEL)
    assert fit.converged and np.isnan(fit.std_errors["inflate:Intercept"])
    np.testing.assert_allclose(fit.tidy().drop("inflate:Intercept"), plain.tidy(), rtol=1e-5)
    np.testing.assert_allclose(fit.margins(), plain.margins(), rtol=1e-5)


@pytest.mark.parametrize("rows", [DF["visits"] == 0, DF["visits"] > 0])
def test_a_group_with_only_zeros_or_with_none_is_named(rows):
    frame = DF.assign(group=rows & (DF["t"] == 2000))
    with pytest.warns(jp.JaxpanelWarning, match="Look at inflate:group"):
        assert not jp.poisson("visits ~ x", frame, inflate="z + group").converged


def counts_with_effects(excess):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(300), 6)
    x, some = rng.normal(size=1800), rng.random(1800) < 0.3
    y = rng.poisson(np.exp(1.5 + 0.3 * x + rng.normal(size=300)[ids])) * (rng.random(1800) > excess)
    return pd.DataFrame({"y": y, "x": x, "id": ids, "sign_of_zero": abs(x) * (y == 0) * some})


@pytest.mark.parametrize("effects", ["pooled", "random"])
@pytest.mark.parametrize("option", ["inflate", "hurdle"])
@pytest.mark.slow
def test_a_continuous_column_that_predicts_zeros_perfectly_is_named(option, effects):
    frame, zeros = counts_with_effects(0.3), {option: "sign_of_zero"}
    with pytest.warns(jp.JaxpanelWarning) as caught:
        assert not jp.negbin("y ~ x", frame, entity="id", effects=effects, **zeros).converged
    assert any(f"Look at {option}:sign_of_zero" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_effects_uncover_rare_excess_zeros_that_the_pooled_fit_cannot_see():
    frame, options = counts_with_effects(0.02), {"inflate": "1", "entity": "id"}
    with pytest.warns(jp.JaxpanelWarning, match="no excess zeros"):
        jp.negbin("y ~ x", frame, **options)
    with pytest.warns(jp.JaxpanelWarning, match="alpha = 0"):
        fit = jp.negbin("y ~ x", frame, effects="random", **options)
    poisson = jp.poisson("y ~ x", frame, effects="random", **options)
    assert fit.converged and fit.loglik == pytest.approx(poisson.loglik, abs=1e-3)
    low, high = special.expit(fit.conf_int().loc["inflate:Intercept"])
    assert low < 0.02 < high


def test_a_hurdle_with_too_long_a_tail_says_why_it_has_no_maximum():
    frame = DF.assign(v=np.random.default_rng(0).zipf(2.0, 500) * (DF["visits"] > 0))
    with pytest.warns(jp.JaxpanelWarning, match="alpha runs to infinity and the intercept"):
        assert not jp.negbin("v ~ x + d", frame, hurdle="z + x").converged


def test_likelihood_ratios_look_at_both_parts():
    small, large = (jp.poisson("visits ~ x", DF, inflate=own) for own in ("z", "z + x"))
    assert jp.lr_test(small, large).df == 1
    for other in (jp.poisson("visits ~ x", DF), jp.poisson("visits ~ x + z", DF, inflate="x + d")):
        with pytest.raises(jp.OptionError, match="Neither fit"):
            jp.lr_test(small, other)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(visits + 1) ~ x", {"inflate": "z"}, "no zeros. Leave out inflate="),
        ("y ~ x", {"hurdle": "z"}, "never above 1.*logit"),
        ("I(visits / 2) ~ x", {"hurdle": "z"}, "whole numbers"),
        ("visits ~ x", {"hurdle": "z", "inflate": "z"}, "leave out inflate="),
        ("visits ~ x", {"inflate": True}, "right-hand side"),
        ("visits ~ x", {"inflate": "zz"}, "Did you mean 'z'"),
        ("visits ~ x | id", {"inflate": "z"}, "no fixed-effects.*mundlak"),
        ("visits ~ x", {"hurdle": "z", "effects": "conditional"}, "no conditional.*mundlak"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.poisson(formula, DF, **PANEL, **options)
