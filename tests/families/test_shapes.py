"""Families with a vector of parameters, or with more than one index."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from panels import make_frame, numerical_jacobian
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxpanel as jp

FRAME = make_frame().assign(level=lambda f: np.digitize(f["censored"], [0.01, 1.5]))
X = FRAME[["x", "d"]].to_numpy(float)


class Ordered(jp.Family):
    ancillary = {"cut": jp.Increasing(-1.0, size=2)}
    support = (0, 1, 2)

    def log_prob(self, y, eta, ancillary):
        below = jax.nn.sigmoid(ancillary["cut"] - eta)
        return jnp.log(jnp.diff(below, prepend=0.0, append=1.0) @ (y == jnp.arange(3)))


class Heteroskedastic(jp.Family):
    further_indices = ("log_scale",)

    def log_prob(self, y, eta, ancillary):
        return jax.scipy.stats.norm.logpdf(y, eta, jnp.exp(ancillary["log_scale"]))


def test_a_vector_parameter_gives_the_ordered_logit_of_statsmodels():
    peer = OrderedModel(FRAME["level"], X, distr="logit").fit(method="newton", disp=False)
    fit = jp.fit(Ordered(), "level ~ 0 + x + d", FRAME)
    assert list(fit.params.index) == ["x", "d", "cut1", "cut2"]
    cuts = peer.model.transform_threshold_params(peer.params)[1:-1]
    np.testing.assert_allclose(fit.params, [*peer.params[:2], *cuts], atol=1e-5)
    np.testing.assert_allclose(fit.std_errors[:3], peer.bse[:3], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(), peer.predict() @ np.arange(3), atol=1e-5)


def test_a_vector_parameter_is_checked_and_simulated_entry_by_entry():
    assert jp.check_family(Ordered(), tails=10).ok
    simulate = jp.simulators.panel(Ordered(), {"x": 0.0}, N=4000, sigma_u=0, cut2=1.5)
    assert simulate.truth() == {"x": 0.0, "sigma_u": 0.0, "cut1": -1.0, "cut2": 1.5}
    y = simulate(jax.random.key(0)).y
    np.testing.assert_allclose(
        [np.mean(y <= j) for j in (0, 1)], stats.logistic.cdf([-1, 1.5]), atol=0.015
    )


def two_indices():
    columns = np.column_stack([np.ones(500), X]), np.column_stack([np.ones(500), FRAME["z"]])
    mean, scale = (values.reshape(100, 5, -1) for values in columns)
    y = FRAME["output"].to_numpy() * np.exp(0.3 * FRAME["z"].to_numpy())
    return jp.Panel(y.reshape(100, 5), mean, indices={"log_scale": scale}), y, *columns


def test_a_second_index_has_its_own_regressors():
    panel, y, mean, scale = two_indices()

    def loglik(params):
        return stats.norm.logpdf(y, mean @ params[:3], np.exp(scale @ params[3:])).sum()

    estimate = jp.Pooled(Heteroskedastic()).estimate(panel)
    best = optimize.minimize(lambda params: -loglik(params), np.zeros(5)).x
    np.testing.assert_allclose(estimate.params, best, atol=1e-5)
    hessian = numerical_jacobian(lambda p: numerical_jacobian(loglik, p), best, 1e-3)
    np.testing.assert_allclose(estimate.cov, np.linalg.inv(-hessian), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jp.RandomEffects, jp.FixedEffects])
def test_a_second_index_beside_unit_effects(kind):
    model, panel = kind(Heteroskedastic()), two_indices()[0]
    estimate = model.estimate(panel)
    params, kept = np.nan_to_num(estimate.params), np.asarray(estimate.identified)
    gradient = jax.jit(jax.grad(lambda params: model.loglik(params, panel)))
    assert estimate.converged and np.abs(gradient(params) * estimate.std_errors)[kept].max() < 1e-3
    hessian = numerical_jacobian(gradient, params, 1e-3)[np.ix_(kept, kept)]
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(estimate.std_errors[kept], errors, rtol=1e-3)


def test_a_second_index_is_refused_where_it_has_no_regressors():
    panel = two_indices()[0]
    with pytest.raises(jp.DataError, match=r"needs \['log_scale'\]"):
        jp.Pooled(Heteroskedastic()).estimate(jp.Panel(panel.y, panel.X))
    with pytest.raises(jp.OptionError, match="one index.*mundlak"):
        jp.fit(Heteroskedastic(), "output ~ x | id", FRAME)
    with pytest.raises(jp.OptionError, match="Did you mean 'log_scale'"):
        jp.fit(Heteroskedastic(), "output ~ x", FRAME, indices={"logscale": "z"})


def test_a_frame_gives_a_second_index_its_formula():
    panel, y, *_ = two_indices()
    fit = jp.fit(Heteroskedastic(), "v ~ x + d", FRAME.assign(v=y), indices={"log_scale": "z"})
    assert list(fit.params.index[3:]) == ["log_scale:Intercept", "log_scale:z"]
    estimate = jp.Pooled(Heteroskedastic()).estimate(panel)
    np.testing.assert_allclose(fit.params, estimate.params, atol=1e-7)
    np.testing.assert_allclose(fit.cov, estimate.cov, atol=1e-9)


class ScaledProbit(jp.Family):
    support = (0, 1)
    further_indices = no_intercept = ("scale",)

    def log_prob(self, y, eta, ancillary):
        return jax.scipy.special.log_ndtr((2 * y - 1) * eta * jnp.exp(-ancillary["scale"]))


def test_an_index_with_no_intercept_is_coded_as_if_it_had_one():
    fit = jp.fit(ScaledProbit(), "y ~ x", FRAME, indices={"scale": "0 + g + x"})
    assert fit.converged and list(fit.params.index[2:]) == [
        "scale:g[T.b]",
        "scale:g[T.c]",
        "scale:x",
    ]
    up, down = (fit.predict(FRAME.assign(x=FRAME["x"] + h)).mean() for h in (1e-5, -1e-5))
    assert fit.margins("x")["estimate"].item() == pytest.approx((up - down) / 2e-5, rel=1e-6)
    with pytest.raises(jp.FormulaError, match="'scale' has no regressor"):
        jp.fit(ScaledProbit(), "y ~ x", FRAME)


def test_check_family_differentiates_in_a_further_index():
    class Unscaled(Heteroskedastic):
        def log_prob(self, y, eta, ancillary):
            return super().log_prob(y, eta, ancillary) + ancillary["log_scale"]

    assert jp.check_family(ScaledProbit()).ok
    report = jp.check_family(Unscaled(), ancillary={"log_scale": 0.0}, interval=(-np.inf, np.inf))
    assert "mean score" in report.failed and "total probability" not in report.failed


class Logistic(jp.families.Ordered):
    def log_between(self, low, high, eta, end):
        below, above = jax.nn.sigmoid(low - eta), jax.nn.sigmoid(high - eta)
        return jnp.log(jnp.where(end > 0, 1.0, above) - jnp.where(end < 0, 0.0, below))


class Shares(jp.families.Polytomous):
    """Each level has a free constant, and the index scores the levels 0, 1, 2 and so on."""

    @property
    def ancillary(self):
        return {"constant": jp.Real(size=len(self.levels) - 1)}

    def log_prob(self, y, eta, ancillary):
        levels = jnp.arange(len(self.levels))
        logs = jax.nn.log_softmax(jnp.r_[0.0, ancillary["constant"]] + levels * eta)
        return logs @ (levels == y)


def test_own_families_take_their_sizes_from_the_data():
    own, built_in = jp.fit(Logistic(), "grade ~ x", FRAME), jp.ologit("grade ~ x", FRAME)
    pd.testing.assert_frame_equal(own.margins(), built_in.margins(), rtol=1e-6)

    frame = FRAME.assign(six=pd.qcut(FRAME["output"], 6, labels=False))
    fit, counts = jp.fit(Shares(), "six ~ 0 + x", frame), np.bincount(frame["six"])
    assert list(fit.params.index) == ["x", *(f"constant{j}" for j in range(1, 6))]
    np.testing.assert_allclose(fit.predict().sum(), counts, rtol=1e-7)

    def loglik(params):
        logs = special.log_softmax(
            np.r_[0, params[1:]] + np.outer(frame["x"] * params[0], range(6)), 1
        )
        return logs[frame.index, frame["six"]].sum()

    hessian = numerical_jacobian(lambda p: numerical_jacobian(loglik, p), fit.params, 1e-3)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(-hessian), atol=1e-6)
