import numpy as np
import pytest
from panels import lowers_for_cuda, make_frame

import jaxpanel as jp
from jaxpanel.estimators.varying.knots import place_knots

LOGIT = jp.families.Logit()
MODEL = jp.VaryingCoefficient(LOGIT, [2, 0], knots="gcv", max_knots=2)
FRAME = make_frame().assign(u=lambda d: np.tanh(d["z"]), seen=lambda d: d.index % 7 > 0)
AT = [-0.5, 0.5, 2.0]


def arrays(frame=FRAME):
    """The columns 1, d and x, and the index; unobserved cells hold NaN."""
    cells = frame.assign(one=1.0)[["y", "u", "one", "d", "x"]].where(frame["seen"], axis=0)
    cells = cells.to_numpy(float).reshape(100, 5, -1)
    return jp.Panel(cells[..., 0], cells[..., 2:], frame["seen"].to_numpy().reshape(100, 5)), cells[
        ..., 1
    ]


@pytest.mark.slow
def test_agrees_with_the_data_frame_fit():
    # A bump in the intercept makes the search choose some knots.
    frame = FRAME.assign(
        y=np.where((FRAME["u"].abs() < 0.3) & (FRAME.index % 3 > 0), 1, FRAME["y"])
    )
    estimate, seen = MODEL.estimate(*arrays(frame), at=AT), frame[frame["seen"]]
    fit = jp.varying_coefficient(
        "y ~ d", seen, entity="id", index="u", varying="x", knots="gcv", max_knots=2
    )
    assert estimate.converged and estimate.extras["knots"] == len(fit.knots["x"]) > 0
    assert estimate.loglik == pytest.approx(fit.loglik, abs=1e-6)
    means = [fit.curve(name, seen["u"])["estimate"].mean() for name in ("Intercept", "x")]
    expected = [means[0], fit.params["d"], means[1], fit.params["sigma_u"]]
    np.testing.assert_allclose(estimate.params, expected, atol=1e-6)
    np.testing.assert_allclose(estimate.std_errors[1::2], fit.std_errors[["d", "sigma_u"]], 1e-5)
    for j, name in enumerate(["x", "Intercept"]):
        curve = fit.curve(name, AT[:2])
        np.testing.assert_allclose(estimate.extras["curves"][j, :2], curve["estimate"], atol=1e-6)
        np.testing.assert_allclose(
            estimate.extras["curve_std_errors"][j, :2], curve["std_error"], 1e-5
        )
    assert np.isnan(estimate.extras["curves"][:, 2]).all()


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"u": 1.0 * (FRAME["u"] > 0)}, jp.Status.SINGULAR),
        ({"u": FRAME["u"].where(FRAME.index != 1)}, jp.Status.NOT_FINITE),
    ],
)
def test_failure_is_a_status(changes, status):
    estimate = MODEL.estimate(*arrays(FRAME.assign(**changes)), at=AT)
    assert not estimate.converged and estimate.status == status


def test_a_constant_slope_inside_a_curve_is_not_identified():
    estimate = MODEL.estimate(*arrays(FRAME.assign(d=FRAME["u"])), at=AT)
    assert estimate.converged and estimate.identified.tolist() == [True, False, True, True]


def test_lowers_for_cuda():
    assert lowers_for_cuda(lambda *args: MODEL.estimate(*args, at=AT), *arrays())


def test_quantile_knots_repeat_each_row_by_its_count():
    rng, shares = np.random.default_rng(0), np.arange(1, 8) / 8
    u, counts = rng.normal(size=30), rng.integers(0, 4, 30)
    expected = np.quantile(np.repeat(u, counts), shares)
    np.testing.assert_allclose(place_knots(shares, "quantile", (0, 1), u, counts), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.VaryingCoefficient(LOGIT, []), "distinct column"),
        (lambda: jp.VaryingCoefficient(LOGIT, [0, 0]), "distinct column"),
        (lambda: jp.VaryingCoefficient(LOGIT, ["z"]), "whole number"),
        (lambda: jp.VaryingCoefficient(LOGIT, [0], knots=1, max_knots=3), "max_knots"),
        (lambda: jp.VaryingCoefficient(jp.families.Poisson(), [0], knots="gcv"), "0/1"),
        (lambda: jp.VaryingCoefficient(LOGIT, [3]).estimate(*arrays()), "3 columns"),
        (lambda: MODEL.estimate(arrays()[0], np.zeros(5)), "shape of y"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call()
