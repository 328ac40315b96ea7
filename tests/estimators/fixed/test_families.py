"""Fixed-effects fits of counts and censored outcomes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from panels import Cloglog, StudentT, make_frame, same_fit
from scipy import optimize, stats

import jaxpanel as jp

pytestmark = pytest.mark.filterwarnings("ignore:The bias correction may:jaxpanel.JaxpanelWarning")
FIXED = {"entity": "id", "time": "t", "effects": "fixed"}


def test_poisson_is_the_conditional_fit_and_needs_no_correction():
    data = make_frame(100, 10, sigma=4.0).assign(e=lambda f: 1 + f["z"] ** 2)
    # Unit 0 keeps one row, which its effect fits exactly.
    data = data.drop(index=range(1, 10)).assign(count=lambda f: f["count"] + 3 * (f["id"] == 0))
    options = {"entity": "id", "exposure": "e"}
    result = jp.poisson("count ~ x + d", data, effects="fixed", **options)
    conditional = jp.poisson("count ~ x + d", data, effects="conditional", **options)
    corrected = jp.poisson(
        "count ~ x + d", data, effects="fixed", bias_correction="analytical", **options
    )
    np.testing.assert_allclose(result.tidy(), conditional.tidy(), atol=1e-6)
    same_fit(corrected, result)
    assert "only row" in " ".join(result.notes) and "all zero" in " ".join(result.notes)
    totals = data.assign(mean=result.predict()).groupby("id")[["count", "mean"]].sum()
    np.testing.assert_allclose(totals["mean"], totals["count"], rtol=1e-6)
    for fit in (result, corrected):
        effect = fit.margins("x")["estimate"].item()
        assert effect == pytest.approx(result.params["x"] * data["count"].mean(), rel=1e-6)
    np.testing.assert_allclose(result.margins(kind="linear")["estimate"], result.params)


def test_poisson_trends_drop_a_lone_count_at_either_end():
    data = make_frame(100, 10)
    for unit, period in enumerate([0, 9, 4]):
        data.loc[data["id"] == unit, "count"] = 2 * (np.arange(10) == period)
    result = jp.poisson("count ~ x + d", data, trend=True, **FIXED)
    assert result.unit_effects()["trend"][:2].tolist() == [-np.inf, np.inf]
    assert np.isfinite(result.unit_effects()["trend"][2])
    np.testing.assert_allclose(result.predict()[:20], data["count"][:20], rtol=1e-6)
    with pytest.raises(jp.OptionError, match="relies on the Poisson variance"):
        jp.poisson("censored ~ x", data, trend=True, bias_correction="analytical", **FIXED)


@pytest.mark.parametrize("scale", [1.0, 1e7])
def test_the_linear_model_has_its_closed_forms(scale):
    data = make_frame(100, 10).assign(output=lambda f: scale * f["output"])
    result = jp.tobit("output ~ x + d", data, left=None, bias_correction="analytical", **FIXED)
    values = data[["output", "x", "d"]].to_numpy().reshape(100, 10, 3)
    within = (values - values.mean(axis=1, keepdims=True)).reshape(-1, 3)
    slopes, squares, *_ = np.linalg.lstsq(within[:, 1:], within[:, 0])
    sigma = np.sqrt(squares[0] / 1000)
    np.testing.assert_allclose(result.uncorrected, [*slopes, sigma], rtol=1e-7)
    # The effects shrink sigma by 1/(2T), to first order.
    np.testing.assert_allclose(result.params, [*slopes, 1.05 * sigma], rtol=1e-7)


def test_tobit_maximises_the_likelihood_with_dummies():
    data = make_frame(30, 10, sigma=2.0)
    result = jp.tobit("censored ~ x + d", data, **FIXED)
    effects = result.unit_effects()["estimate"]
    kept = data[np.isfinite(data["id"].map(effects))]
    units, y = pd.factorize(kept["id"])[0], kept["censored"].to_numpy()

    def loss(values):
        index, sigma = kept[["x", "d"]].to_numpy() @ values[:2] + values[3:][units], values[2]
        rows = np.where(
            y > 0, stats.norm.logpdf(y, index, sigma), stats.norm.logcdf(-index / sigma)
        )
        return -rows.sum()

    ours = np.concatenate([result.params, effects[np.isfinite(effects)]])
    assert -loss(ours) == pytest.approx(result.loglik, abs=1e-8)
    np.testing.assert_allclose(optimize.approx_fprime(ours, loss, 1e-7), 0, atol=1e-4)
    assert len(kept) < len(data) and (result.predict().drop(kept.index) == 0).all()


def with_noise(draw, units=2_000):
    rng = np.random.default_rng(0)
    effect = np.repeat(rng.normal(size=units), 10) / 2
    x = effect + rng.normal(size=10 * units)
    frame = {"id": np.repeat(np.arange(units), 10), "t": np.tile(np.arange(10), units), "x": x}
    return pd.DataFrame({**frame, "y": draw(rng, 0.5 + x / 2 + effect)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw", "truth"),
    [
        (jp.families.Tobit(), lambda rng, index: np.maximum(rng.normal(index), 0), 1.0),
        (
            jp.families.NegativeBinomial(),
            lambda rng, index: rng.poisson(np.exp(1 + index) * rng.gamma(2, 0.5, len(index))),
            0.5,
        ),
        pytest.param(
            StudentT(),
            lambda rng, index: index + rng.standard_t(4, len(index)),
            1.0,
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.parametrize("method", ["analytical", "iterated", "jackknife"])
@pytest.mark.filterwarnings("ignore:With 10 periods:jaxpanel.JaxpanelWarning")
def test_corrections_remove_most_of_the_bias_of_a_scale(family, draw, truth, method):
    result = jp.fit(family, "y ~ x", with_noise(draw), bias_correction=method, **FIXED)
    before, after = (values.iloc[-1] - truth for values in (result.uncorrected, result.params))
    assert result.converged and before < -7 * result.std_errors.iloc[-1]
    assert abs(after) < abs(before) / 3
    assert abs(result.params["x"] - 0.5) < 3 * result.std_errors["x"]


@pytest.mark.parametrize("method", [None, "analytical"])
@pytest.mark.slow
def test_negative_binomial_without_overdispersion_is_flagged(method):
    data = with_noise(lambda rng, index: rng.binomial(6, 1 / (1 + np.exp(-index))), 100)
    with pytest.warns(jp.JaxpanelWarning, match="alpha = 0, on the boundary"):
        result = jp.negbin("y ~ x", data, bias_correction=method, **FIXED)
    poisson = jp.poisson("y ~ x", data, cov="oim", **FIXED)
    assert result.converged and result.params["alpha"] == 0
    np.testing.assert_allclose(result.tidy()[:1], poisson.tidy(), rtol=1e-5, atol=1e-9)


class OrderedLogit(jp.Family):
    support = (0, 1, 2)
    ancillary = {"cut": jp.Positive(start=1.0)}

    def log_prob(self, y, eta, ancillary):
        cut, log_expit = ancillary["cut"], jax.nn.log_sigmoid
        middle = log_expit(eta) + log_expit(cut - eta) + jnp.log1p(-jnp.exp(-cut))
        return jnp.select([y == 0, y == 1], [log_expit(-eta), middle], log_expit(eta - cut))


class DeclaredCloglog(Cloglog):
    support = (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw", "truth"),
    [
        (
            DeclaredCloglog(),
            lambda rng, index: 1 * (index - 1 + rng.gumbel(size=len(index)) > 0),
            [0.5],
        ),
        (Cloglog(), lambda rng, index: 1 * (index - 1 + rng.gumbel(size=len(index)) > 0), [0.5]),
        (OrderedLogit(), lambda rng, index: np.digitize(rng.logistic(index), [0, 1.5]), [0.5, 1.5]),
    ],
)
@pytest.mark.parametrize("trend", [False, True])
def test_a_users_discrete_family_is_corrected(family, draw, truth, trend):
    data = with_noise(draw)
    result = jp.fit(family, "y ~ x", data, bias_correction="analytical", trend=trend, **FIXED)
    before, after = (values - truth for values in (result.uncorrected, result.params))
    assert result.converged and (before > 5 * result.std_errors).any()
    assert (abs(after) < before / 3 + result.std_errors).all()
