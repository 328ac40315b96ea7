import itertools

import numpy as np
import pytest
from panels import make_frame, same_fit
from scipy import special
from trend_panel import trend_frame

import jaxpanel as jp
from jaxpanel.families.conditional_trend import ConditionalTrend
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.studies.han_li_2012 import draw

CONDITIONAL = {"entity": "id", "time": "t", "effects": "conditional", "trend": True}


def by_enumeration(y, eta, time):
    sequences = np.array(list(itertools.product((0, 1), repeat=len(y))))
    alike = (sequences.sum(axis=1) == y.sum()) & (sequences @ time == y @ time)
    return y @ eta - special.logsumexp(sequences[alike] @ eta)


def test_known_figures():
    result = jp.logit("y ~ x + d", trend_frame(), **CONDITIONAL)
    np.testing.assert_allclose(result.params, [0.95806, -0.46288], atol=1e-5)
    np.testing.assert_allclose(result.std_errors, [0.19245, 0.31437], atol=1e-5)
    assert result.ngroups == 35


@pytest.mark.parametrize(("rows", "span"), [(10, None), (12, 16)])
def test_the_density_equals_enumeration_with_gaps_and_extreme_indices(rows, span):
    rng = np.random.default_rng(0)
    time = np.array([1990 + 2 * rng.permutation(16)[:rows] for _ in range(21)]).T
    y, mask = rng.random((2, rows, 21)) < np.array([0.5, 0.9])[:, None, None]
    eta = rng.normal(size=y.shape) * np.geomspace(0.1, 1e3, 21)
    found = ConditionalTrend(span).combine(Outcomes(1.0 * y, mask, 1.0 * time), eta, {})
    expected = [by_enumeration(*(a[mask[:, i], i] for a in (y, eta, time))) for i in range(21)]
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize(("periods", "informative"), [(4, 2), (8, 256 - 38)])
def test_the_number_of_informative_sequences(periods, informative):
    y = np.array(list(itertools.product((0.0, 1.0), repeat=periods))).T
    time = np.broadcast_to(np.arange(1.0 * periods)[:, None], y.shape)
    assert ConditionalTrend().informative(Outcomes(y, y >= 0, time)).sum() == informative


def test_a_long_unbalanced_fit_is_blind_to_trends_and_to_the_unit_of_time():
    data = make_frame(60, 14).query("(id + t) % 7 > 0")
    result = jp.logit("y ~ x + d", data, **CONDITIONAL)
    moved = data.assign(x=data["x"] + (data["t"] - 2000) * np.sin(data["id"]), t=data["t"] / 4)
    same_fit(result, jp.logit("y ~ x + d", moved, **CONDITIONAL))
    units = [unit for _, unit in data.assign(eta=data[["x", "d"]] @ result.params).groupby("id")]
    total = sum(by_enumeration(*unit[["y", "eta", "t"]].to_numpy().T) for unit in units)
    assert result.loglik == pytest.approx(total, abs=1e-8)


def test_periods_that_the_recursion_cannot_use_are_refused():
    data = make_frame(3, 12)
    with pytest.raises(jp.DataError, match="even grid"):
        jp.logit("y ~ x", data.assign(t=np.sqrt(data["t"] - 2000)), **CONDITIONAL)
    with pytest.raises(jp.DataError, match="too large"):
        jp.logit("y ~ x", make_frame(2, 200), **CONDITIONAL)
    time = np.arange(12.0)[:, None] ** 2
    beyond = ConditionalTrend().combine(Outcomes(time % 2, time >= 0, time), 0 * time, {})
    assert np.isnan(beyond).all()


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("T", "bias", "sd"), [(8, 0.004, 0.074), (12, 0.002, 0.040)])
def test_it_is_consistent_at_fixed_T(T, bias, sd):
    """Against 200 replications by an independent implementation."""
    study = jp.monte_carlo(
        lambda key: draw(key, "logit", 500, T, T),
        {"conditional": jp.Conditional(jp.families.Logit(), trend=True).estimate},
        {"x": 1.0},
        reps=50,
        progress=False,
    )
    found, h = study.summary().iloc[0], np.sqrt(1 / 50 + 1 / 200)
    assert found["used"] == 50 and abs(found["bias"] - bias) < 3 * sd * h
    assert abs(found["sd"] / sd - 1) < 2.5 * h and abs(found["mean_se"] / sd - 1) < 0.15
