"""The curve behind ratio tests and intervals, on statistics whose shape is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpanel.estimators.empirical_likelihood.curve import Route, cutoff_pair, read_curve
from jaxpanel.estimators.empirical_likelihood.profile import Minimum
from jaxpanel.numerics.status import Status


def route(statistic, limit=np.inf, status=Status.CONVERGED, xp=np):
    def refit(x):
        return Minimum(x, statistic(x[0]), statistic(x[0]), int(status), 0)

    return Route(refit, refit(xp.zeros(1)), xp.ones(1), 2.6, limit)


def end(route, cutoff):
    return read_curve(route, cutoffs=cutoff_pair(cutoff, False))


@pytest.mark.parametrize(
    ("statistic", "limit", "expected"),
    [
        (lambda t: t**2, np.inf, 2.0),
        (lambda t: np.log1p(t**2), np.inf, np.sqrt(np.expm1(4))),
        (lambda t: t**2 / (1.5 - t) if t < 1.5 else np.inf, np.inf, np.sqrt(10) - 2),
        (lambda t: t**2 / (1.5 - t) if t < 1.5 else np.nan, np.inf, np.sqrt(10) - 2),
        (lambda t: np.tanh(t) ** 2, np.inf, np.inf),
        (lambda t: t**2, 1.5, np.inf),
    ],
)
def test_an_interval_ends_at_the_cutoff_or_is_open(statistic, limit, expected):
    found = end(route(statistic, limit), 4.0)
    assert (found.distance, found.settled[0]) == (pytest.approx(expected, rel=1e-6), True)


@pytest.mark.parametrize("distance", [0.0, 0.01, 0.7, 2.6, 3.0, 41.5])
def test_a_rising_statistic_is_read_as_it_is(distance):
    found = read_curve(route(lambda t: 50 * np.log1p(t**2 / 50)), distance)
    np.testing.assert_allclose(found.statistic, 50 * np.log1p(distance**2 / 50), 1e-7, 1e-9)
    assert not found.carried.any()


def test_a_statistic_that_falls_keeps_its_peak_and_says_so():
    found = read_curve(route(lambda t: 9 * np.sin(t / 3) ** 2), 3 * np.pi)
    # The peak of 9 is seen only at the nodes, so it can be understated but never overstated.
    assert np.all((found.statistic > 8.5) & (found.statistic <= 9))
    assert found.carried.all()


def test_an_unfinished_search_is_reported():
    unfinished = route(lambda t: t**2, status=Status.ITERATION_LIMIT)
    assert not end(unfinished, 4.0).settled.any()
    assert not read_curve(unfinished, 1.3).settled.any()


@pytest.mark.parametrize("seed", range(5))
def test_tests_and_intervals_agree_however_rough_the_statistic(seed):
    rng = np.random.default_rng(seed)
    speeds, jump = np.exp(rng.uniform(0, 6, 3)), rng.uniform(1, 5)
    rough = route(lambda t: (t % jump) ** 2 * np.exp(np.sin(speeds * t).sum()) + t / 2)
    cutoffs = rng.uniform(0.1, 12, 12)
    ends = np.array([end(rough, cutoff).distance for cutoff in cutoffs])
    for distance in [*rng.uniform(0, 8, 20), *ends * (1 - 1e-9), *ends * (1 + 1e-9)]:
        rejected = read_curve(rough, distance).statistic[0] > cutoffs
        np.testing.assert_array_equal(rejected, distance > ends)


def test_the_traced_curve_is_that_of_the_host():
    def read(distance, xp):
        return read_curve(route(lambda t: t * xp.sin(t) ** 2, xp=xp), distance).statistic

    distances = np.array([0.3, 2.2, 4.4, 7.0, np.nan])
    traced = jax.vmap(lambda distance: read(distance, jnp))(distances)
    np.testing.assert_allclose(traced[:4], [read(d, np) for d in distances[:4]], rtol=1e-9)


@pytest.mark.parametrize(("reach", "settled"), [(10, False), (100, True)])
def test_a_failed_search_is_reported_unless_the_test_was_already_decided(reach, settled):
    def refit(x):
        return Minimum(x, x[0] ** 2, x[0] ** 2, int(Status.STALLED) * (x[0] > reach), 0)

    far = Route(refit, refit(np.zeros(1)), np.ones(1), 300.0)
    assert read_curve(far, 300.0).settled.tolist() == [settled] * 2
