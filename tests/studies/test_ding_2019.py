"""The single-index estimator in simulation, against the figures of an independent implementation.

With R replications here, R0 there and h = √(1/R + 1/R0), a mean may differ by 3·SD·h, a standard
deviation by a factor 1 ± 3h, AMSE by a factor 1 ± 3.5h, and a proportion by 3·h·√(p(1 − p)) or
0.03, whichever is more.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpanel as jp
from jaxpanel.studies import ding_2019

REPS = 300
PARAMETERS = ["β", "θ1", "θ2", "θ3"]
TRUTH = {"A": [0.8, 0.5, 0.3, 0.66**0.5], "B": [1, 2**-0.5, 3**-0.5, 6**-0.5]}
# The four standard deviations, AMSE, and the coverage of the Wald, plain and adjusted regions.
REFERENCE = {
    ("A", "independent", 30): (0.049, 0.254, 0.245, 0.221, 0.104, 0.54, 0.84, 0.94),
    ("A", "independent", 50): (0.034, 0.162, 0.142, 0.111, 0.051, 0.76, 0.90, 0.96),
    ("A", "independent", 100): (0.026, 0.095, 0.098, 0.067, 0.023, 0.87, 0.93, 0.95),
    ("A", "ar1", 30): (0.025, 0.101, 0.098, 0.079, 0.051, 0.69, 0.76, 0.93),
    ("A", "ar1", 50): (0.019, 0.068, 0.066, 0.050, 0.027, 0.78, 0.83, 0.92),
    ("A", "ar1", 100): (0.012, 0.044, 0.040, 0.030, 0.012, 0.91, 0.92, 0.94),
    ("A", "exchangeable", 30): (0.021, 0.078, 0.068, 0.055, 0.041, 0.82, 0.87, 0.95),
    ("A", "exchangeable", 50): (0.016, 0.057, 0.064, 0.044, 0.024, 0.85, 0.89, 0.93),
    ("A", "exchangeable", 100): (0.011, 0.040, 0.037, 0.029, 0.014, 0.92, 0.94, 0.96),
    ("B", "independent", 100): (0.025, 0.079, 0.087, 0.084, 0.023, 0.87, 0.91, 0.93),
    ("B", "ar1", 100): (0.021, 0.054, 0.061, 0.062, 0.018, 0.86, 0.89, 0.92),
    ("B", "exchangeable", 100): (0.018, 0.052, 0.055, 0.058, 0.016, 0.92, 0.93, 0.95),
}


def slow(test):
    return pytest.mark.slow(pytest.mark.timeout(3600)(test))


def width(theirs, ours=REPS):
    return np.sqrt(1 / ours + 1 / theirs)


def assert_proportions(ours, theirs, h):
    theirs = np.asarray(theirs)
    allowed = np.maximum(3 * h * np.sqrt(theirs * (1 - theirs)), 0.03)
    assert np.all(np.abs(np.asarray(ours) - theirs) <= allowed), (list(ours), theirs)


def converged(fits, least=0.98):
    assert fits["converged"].mean() >= least
    return fits[fits["converged"]]


def working(errors):
    return "ar1" if errors == "ar1" else "independent"


def run(cases, reps, index=3, **options):
    model = jp.SingleIndex(index, working=working(cases[0][1]), **options)
    return ding_2019.run(cases, reps, model=model, progress=False)


@pytest.fixture(scope="module")
def replication(tmp_path_factory):
    """The study's tables, and the replications behind them."""
    runs, original = [], ding_2019.run

    def recording(*args, **options):
        runs.append(original(*args, **options))
        return runs[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ding_2019, "run", recording)
        folder = tmp_path_factory.mktemp("ding") / "checkpoint"
        return jp.studies.replicate("ding-2019", REPS, checkpoint=folder, progress=False), runs


def test_the_designs_have_their_stated_laws():
    cases = [("A", "ar1", 4000), ("B", "exchangeable", 4000), ("C", "independent", 2000)]
    draw = jax.device_get(jax.jit(lambda key: ding_2019.simulate(key, cases))(jax.random.key(0)))
    x, z = draw.panel.X[..., 0], draw.panel.X[..., 1:]
    index = np.einsum("cntd,cd->cnt", z, draw.truth[:, 1:])
    a, b = 3**0.5 / 2 + np.array([-1, 1]) * 1.645 / 12**0.5
    np.testing.assert_allclose(draw.link[0], np.cos(index[0]), atol=1e-12)
    np.testing.assert_allclose(draw.link[1], np.sin(np.pi * (index[1] - a) / (b - a)), atol=1e-12)
    assert draw.panel.mask.sum(axis=(1, 2)).tolist() == [20_000, 20_000, 10_000]
    assert (x[0].mean(), x[0].var()) == pytest.approx((2, 4), rel=0.05)
    # Differences remove the effect, and have the variance 2(1 − correlation).
    errors = draw.panel.y - draw.truth[:, :1, None] * x - draw.link
    two_apart = np.var(errors[..., 2:] - errors[..., :-2], axis=(1, 2))
    np.testing.assert_allclose(two_apart, [2 * (1 - 0.64), 2 * (1 - 0.5), 2], rtol=0.05)
    assert np.corrcoef(x[2].ravel(), draw.link[2].ravel())[0, 1] > 0.3


@slow
@pytest.mark.parametrize("case", REFERENCE, ids=str)
def test_designs_a_and_b(replication, case):
    design, errors, units = case
    fits = converged(replication[1][errors == "ar1"].loc[case])
    spread, amse, coverage = np.split(np.array(REFERENCE[case]), [4, 5])
    h = width(400 if (design, units) == ("A", 100) else 300)
    assert_proportions(fits[["wald", "ratio", "adjusted"]].mean(), coverage, h)
    # With few units and independent errors the index has heavy tails, so only β is compared.
    count = 1 if errors == "independent" and units <= 50 else 4
    np.testing.assert_allclose(fits[PARAMETERS].std()[:count], spread[:count], rtol=3 * h)
    if count == 4:
        assert fits["amse"].mean() == pytest.approx(amse[0], rel=3.5 * h)
    assert fits["amse"].mean() < ding_2019.PUBLISHED[case][4]
    if units == 100:
        # The reference means lie within these distances of the truth.
        allowed = np.array([0.002, 0.014, 0.014, 0.014]) + 3 * spread * h
        assert np.all(np.abs(fits[PARAMETERS].mean() - TRUTH[design]) <= allowed)


@slow
@pytest.mark.parametrize(
    ("errors", "theirs"), [("independent", (0.95, 0.96)), ("ar1", (0.95, 0.93))]
)
def test_single_intervals_cover(replication, errors, theirs):
    fits = converged(replication[1][errors == "ar1"].loc["A", errors, 100])
    assert_proportions(fits[["adjusted_beta", "adjusted_theta"]].mean(), theirs, width(300))


@slow
def test_gee_is_as_good_as_empirical_likelihood(replication):
    fits, h = converged(replication[1][2]), width(300)
    np.testing.assert_allclose(fits[PARAMETERS].std(), [0.020, 0.052, 0.059, 0.058], rtol=3 * h)
    assert fits["amse"].mean() == pytest.approx(0.016, rel=3.5 * h)


@slow
def test_the_tables_set_the_published_figures_beside_ours(replication):
    result, (within, _, gee) = replication
    print(result)
    first, *_, last = result.tables.values()
    assert len(result.tables) == 4
    assert first.loc[(30, "SD, published"), "θ3"] == 0.231
    ours = converged(within.loc["A", "independent", 50])["β"].std()
    assert first.loc[(50, "SD, ours"), "β"] == pytest.approx(ours)
    last = last.sort_index()
    assert last.loc[("AR(1)", "GEE", "SD, ours"), "θ1"] == pytest.approx(converged(gee)["θ1"].std())


# The reference's coverage of the Wald region, the plain region and the Wald interval for β.
DESIGN_C = {
    ("independent", "profile"): (0.87, 0.94, 0.93),
    ("ar1", "profile"): (0.92, 0.96, 0.95),
    ("independent", "alternating"): (0.71, 0.76, 0.76),
    ("ar1", "alternating"): (0.77, 0.79, 0.73),
}
NOT_REPRODUCED = pytest.mark.xfail(
    reason="The band around 0.96 starts at 0.9145; six moments in 100 units give about 0.915",
    raises=AssertionError,
    strict=True,
)


@functools.cache
def design_c(errors, algorithm):
    return converged(run([("C", errors, 100)], 1000, algorithm=algorithm, knots=1))


@slow
@pytest.mark.parametrize(
    ("errors", "algorithm", "region", "theirs"),
    [
        pytest.param(
            *case,
            region,
            theirs,
            marks=[NOT_REPRODUCED] * ((*case, region) == ("ar1", "profile", "ratio")),
        )
        for case, figures in DESIGN_C.items()
        for region, theirs in zip(["wald", "ratio", "wald_beta"], figures, strict=True)
    ],
)
def test_design_c_needs_the_link_profiled_out(errors, algorithm, region, theirs):
    coverage = design_c(errors, algorithm)[region].mean()
    print(errors, algorithm, region, coverage)
    assert_proportions([coverage], [theirs], width(200 if errors == "ar1" else 300, 1000))


def half_ratio(g):
    """Half the empirical likelihood ratio for E g = 0, by damped Newton steps."""
    multiplier = np.zeros(g.shape[1])
    for _ in range(100):
        tilted = g / (1 + g @ multiplier)[:, None]
        step = np.linalg.solve(tilted.T @ tilted, tilted.sum(axis=0))
        decrement = tilted.sum(axis=0) @ step
        if decrement < 1e-13:
            return np.log1p(g @ multiplier).sum()
        multiplier += step / (1 + np.sqrt(decrement))
    return np.inf


def ratio_with_a_known_link(rng, units):
    """Design C's plain statistic at the truth, for the six AR(1) moments, in NumPy alone.

    The link is known and the model linearised, so no spline, pilot or knot plays a part.
    """
    theta, L = np.array(TRUTH["A"][1:]), np.diff(np.eye(5), axis=0)
    z = rng.uniform(-np.pi / 2, np.pi / 2, (units, 5, 3))
    z[..., 1] = 0.6 * z[..., 0] + 0.8 * z[..., 1]
    index, lag = z @ theta, np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    x = rng.normal(size=(units, 5)) + 2 * np.cos(index) + index
    errors = rng.normal(size=(units, 5)) @ (L @ np.linalg.cholesky(0.8**lag)).T
    turns = -np.sin(index)[..., None] * z @ np.vstack([np.eye(2), -theta[:2] / theta[2]])
    D = L @ np.dstack([x, turns]) / np.sqrt(10 * units)
    instruments = np.dstack([np.linalg.solve(L @ L.T, D), D])

    def half(shift):
        return half_ratio((instruments * (errors - D @ shift)[..., None]).sum(axis=1))

    least = optimize.minimize(half, np.zeros(3), options={"gtol": 1e-3, "eps": 1e-5})
    return 2 * (half(np.zeros(3)) - least.fun)


@slow
def test_design_c_covers_as_empirical_likelihood_does_with_a_known_link():
    rng, reps = np.random.default_rng(0), 2000
    few, many = (
        np.mean(
            [ratio_with_a_known_link(rng, units) for _ in range(reps)] <= stats.chi2.ppf(0.95, 3)
        )
        for units in (100, 400)
    )
    ours = design_c("ar1", "profile")[["ratio", "adjusted"]].mean()
    print("known link", few, many, "ours", ours.tolist())
    error = np.sqrt(0.95 * 0.05 / reps)
    assert few < 0.95 - 3 * error < many
    assert_proportions([ours["ratio"]], [few], width(reps, 1000))


@slow
@pytest.mark.parametrize(
    ("theirs", "their_reps"),
    [
        ({"exchangeable": (0.97, 0.0, 0.90), "independent": (0.96, 0.08, 0.65)}, 200),
        ({"ar1": (0.93, 0.0, 0.74)}, 100),
    ],
)
def test_design_s_selects_the_true_model(theirs, their_reps):
    every = run([("S", errors, 100) for errors in theirs], 200, index=5, penalty="scad")
    for errors, expected in theirs.items():
        fits = converged(every.loc["S", errors, 100])
        zero = fits[["β2", "β3", "θ4", "θ5"]] == 0
        lost = fits[["β1", "θ1", "θ2", "θ3"]] == 0
        exact = zero.all(axis=1) & ~lost.any(axis=1)
        rates = zero.to_numpy().mean(), lost.to_numpy().mean(), exact.mean()
        print(errors, len(fits), rates)
        assert_proportions(rates, expected, width(their_reps, 200))


@slow
@pytest.mark.parametrize(("missing", "scale"), [(0.25, 1.0), (0.0, 1e3)])
def test_intervals_cover_with_gaps_and_with_scales_far_apart(missing, scale):
    scales = np.array([1, scale, 1, 1 / scale])

    def simulate(key):
        first, second = jax.random.split(key)
        panel = ding_2019.simulate(first, [("A", "ar1", 100)]).panel
        mask = jax.random.uniform(second, (100, 5)) >= missing
        return jp.Panel(jnp.where(mask, panel.y[0], jnp.nan), panel.X[0] * scales, mask)

    truth = np.array(TRUTH["A"]) / scales
    truth[1:] /= np.linalg.norm(truth[1:])
    estimator = functools.partial(jp.SingleIndex(3, working="ar1").estimate, conf_int="adjusted")
    named = dict(zip(PARAMETERS, truth, strict=True))
    summary = jp.monte_carlo(simulate, estimator, named, reps=REPS, progress=False).summary()
    print(summary[["truth", "bias", "sd", "coverage", "failed", "no_interval"]].to_string())
    assert summary[["failed", "no_interval"]].max(axis=None) <= 0.02 * REPS
    assert np.all(summary["median_error"].abs() < 0.25 * summary["sd"])
    # The balanced design's intervals cover 0.93 to 0.95 of the time.
    assert_proportions(summary["coverage"], [0.94] * 4, width(300))
