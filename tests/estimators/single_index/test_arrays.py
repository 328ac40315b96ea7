"""The array model, and its long-form algebra against dense matrices built unit by unit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, optimize
from single_index_data import INDEX, THETA, fit_frame, panel_frame, with_gaps

import jaxpanel as jp
from jaxpanel.estimators.single_index.link import LinkSpline
from jaxpanel.estimators.single_index.sample import UnitRows
from jaxpanel.estimators.single_index.selection import PENALTIES, scad_path, scad_threshold

MODEL = jp.SingleIndex(3, working="ar1")


def as_panel(frame):
    """The frame as a masked panel, with NaN in the missing cells and a constant in X."""
    cells = frame.reindex(range(500)).assign(one=1.0)
    y, X = cells["y"].to_numpy().reshape(100, 5), cells[["one", "x", *INDEX]].to_numpy()
    return jp.Panel(y, X.reshape(100, 5, 5), np.isfinite(y))


def scipy_splines(low, high, count):
    grid = np.r_[[low] * 3, np.linspace(low, high, count + 2), [high] * 3]
    return interpolate.BSpline(grid, np.eye(count + 4)[:, 1:], 3)


def dense_moments(frame, psi, pivot, splines, matrices):
    """g and G, straight from the formulas of the manual."""
    star = psi[1:]
    theta = np.insert(star, pivot, np.sqrt(1 - star @ star))
    jacobian = np.insert(np.eye(2), pivot, -star / theta[pivot], axis=0)
    units = []
    for _, rows in frame.groupby("id"):
        L, Z = np.diff(np.eye(len(rows)), axis=0), rows[INDEX].to_numpy()
        M = [np.linalg.inv(L @ L.T), np.eye(len(L)), np.ones((len(L), len(L)))][:matrices]
        units.append((L, M, Z, L @ rows.x, L @ splines(Z @ theta), L @ (rows.y - psi[0] * rows.x)))
    L, M, Z, x, B, left = zip(*units, strict=True)

    def total(s, first, second):
        return sum(a.T @ m[s] @ b for a, m, b in zip(first, M, second, strict=True))

    gamma = np.linalg.solve(total(0, B, B), total(0, B, left))
    each = range(len(units))
    slopes = [splines(Z[i] @ theta, 1) @ gamma for i in each]
    D = [np.column_stack([x[i], L[i] @ (slopes[i][:, None] * Z[i]) @ jacobian]) for i in each]
    g, G = [], []
    for s in range(matrices):
        P = np.linalg.solve(total(s, B, B), total(s, B, D))
        A = [M[i][s] @ (D[i] - B[i] @ P) for i in each]
        g.append([A[i].T @ (left[i] - B[i] @ gamma) for i in each])
        G.append(-sum(A[i].T @ D[i] for i in each))
    return np.hstack(g), np.vstack(G), jacobian


def dense_statistic(g):
    g = g / g.std(axis=0)
    root = optimize.root(lambda tau: g.T @ (1 / (1 + g @ tau)), np.zeros(g.shape[1]), tol=1e-13)
    return 2 * np.log1p(g @ root.x).sum()


@pytest.mark.parametrize(("working", "matrices"), [("independent", 1), ("ar1", 2), ("mixed", 3)])
def test_an_unbalanced_fit_minimises_the_dense_statistic(working, matrices):
    frame = with_gaps(panel_frame())
    frame[INDEX] = (frame[INDEX] - frame[INDEX].mean()) / frame[INDEX].std(ddof=0)
    fit = fit_frame(frame, working=working)
    spline = fit._solution.criterion.spline
    splines = scipy_splines(
        spline.low, spline.low + spline.width * (spline.count + 1), spline.count
    )
    psi = fit.params.to_numpy()[:3]
    g, G, jacobian = dense_moments(frame, psi, 2, splines, matrices)

    statistic = dense_statistic(g)
    assert statistic == pytest.approx(getattr(fit.overidentification, "statistic", 0), abs=1e-7)
    V = np.linalg.inv(G.T @ np.linalg.solve(g.T @ g, G))
    np.testing.assert_allclose(fit.cov.iloc[:3, :3], V, rtol=1e-6)
    np.testing.assert_allclose(fit.cov.iloc[1:, 1:], jacobian @ V[1:, 1:] @ jacobian.T, rtol=1e-6)
    for step in (0.01 * np.linalg.cholesky(V)).T:
        for moved in (psi + step, psi - step):
            assert dense_statistic(dense_moments(frame, moved, 2, splines, matrices)[0]) > statistic

    null = psi + np.array([0.01, 0.01, -0.02])
    values = dict(zip(fit.params.index, [*null, np.sqrt(1 - null[1:] @ null[1:])], strict=True))
    expected = dense_statistic(dense_moments(frame, null, 2, splines, matrices)[0]) - statistic
    test = fit.ratio_test(values, method="ratio")
    assert (test.statistic, test.df) == (pytest.approx(expected, abs=1e-6), 3)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_the_splines_match_scipy_beyond_their_range_too(count):
    spline = LinkSpline.over(np.array([-1.0, 9.0, 2.0]), np.array([True, False, True]), count, 5)
    at, gamma, peer = np.linspace(-2, 3, 31), np.sin(np.arange(8)), scipy_splines(-1, 2, count)
    np.testing.assert_allclose(
        spline.basis(at), np.pad(peer(at), [(0, 0), (0, 5 - count)]), atol=1e-10
    )
    np.testing.assert_allclose(
        spline.slope(at, gamma), peer(at, 1) @ gamma[: count + 3], atol=1e-10
    )


def test_the_gee_weights_are_those_of_the_differenced_errors_across_gaps():
    time = np.array([0, 1, 4, 6])
    units = UnitRows.of(np.zeros(4, int), np.ones(4, bool), time, 1)
    root, L = units.within(np.eye(4), np.asarray(-0.6)), np.diff(np.eye(4), axis=0)
    cov = (-0.6) ** np.abs(np.subtract.outer(time, time))
    np.testing.assert_allclose(root.T @ root, L.T @ np.linalg.solve(L @ cov @ L.T, L), atol=1e-12)


@pytest.mark.parametrize("curvature", [1.0, 2.5])
def test_the_scad_threshold_minimises_its_objective(curvature):
    u = np.linspace(0, 8, 80_001)
    penalty = np.cumsum(np.clip((3.7 - u) / 2.7, 0, 1)) * 1e-4
    for pull in np.linspace(0, 7, 15) * curvature:
        best = u[np.argmin(curvature * u**2 / 2 - pull * u + penalty)]
        assert scad_threshold(-pull, curvature, 1.0) == pytest.approx(-best, abs=2e-4)


def test_the_scad_path_thresholds_uncorrelated_t_statistics():
    estimate, errors = np.array([0.1, -2.0, 30.0, 0.01]), np.array([1.0, 0.5, 1.0, 1.0])
    path = scad_path(estimate, np.diag(errors**2), np.array([True, True, True, False]))
    expected = scad_threshold(estimate / errors, 1.0, PENALTIES[:, None]) * errors
    np.testing.assert_allclose(path, np.where([True, True, True, False], expected, estimate))


@pytest.mark.slow
def test_the_traced_fit_equals_the_data_frame_fit():
    frame = with_gaps(panel_frame())
    fit, expected = MODEL.fit(as_panel(frame)), fit_frame(frame)
    estimate = fit.estimate()
    assert estimate.converged
    assert estimate.identified.tolist() == [False, True, True, True, True]
    assert np.isnan(estimate.params[0])
    np.testing.assert_allclose(estimate.params[1:], expected.params, rtol=1e-6)
    np.testing.assert_allclose(estimate.cov[1:, 1:], expected.cov, rtol=1e-5)
    np.testing.assert_allclose(fit.link([-1, 0.5]), expected.link([-1, 0.5])["estimate"], rtol=1e-6)
    np.testing.assert_allclose(
        fit.conf_int(method="wald")[1:], expected.conf_int(method="wald"), 1e-5
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.assign(x=np.where(frame.index == 3, np.nan, frame.x)),
        lambda frame: frame.assign(z2=1.0),
        lambda frame: frame.assign(z2=frame.z1),
        lambda frame: frame.assign(z2=frame.effect),
        lambda frame: frame.assign(y=0.0),
        lambda frame: frame[frame.t == 0],
        lambda frame: frame[frame.id < 2],
    ],
)
@pytest.mark.slow
def test_degenerate_panels_fail_with_a_status(change):
    assert MODEL.fit(as_panel(change(panel_frame()))).status != jp.Status.CONVERGED


@pytest.mark.parametrize("algorithm", ["profile", "alternating", "gee"])
def test_it_lowers_for_cuda(algorithm):
    model = dataclasses.replace(MODEL, penalty="scad", algorithm=algorithm)
    estimate = jax.jit(lambda y, X: model.estimate(jp.Panel(y, X), conf_int="adjusted").conf_int)
    exported = jax.export.export(estimate, platforms=["cuda"])(np.ones((9, 3)), np.ones((9, 3, 4)))
    assert exported.out_avals[0].shape == (4, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: jp.SingleIndex(0), "index must be"),
        (lambda panel: jp.SingleIndex(6).estimate(panel), "only 5 columns"),
        (lambda panel: MODEL.estimate((panel.y, panel.X)), "jp.Panel"),
        (lambda panel: MODEL.estimate(jp.Panel(panel.y, panel.X, weights=2)), "no weights"),
        (lambda panel: MODEL.estimate(panel, conf_int="profile"), "conf_int="),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(as_panel(panel_frame()))


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_batched_selection_tests_and_intervals_equal_those_of_the_data_frame():
    frames = [with_gaps(panel_frame(seed, theta=np.array([0.6, 0, 0.8]))) for seed in range(3)]
    panels = jax.tree.map(lambda *leaves: np.stack(leaves), *map(as_panel, frames))

    def outputs(panel):
        fit = dataclasses.replace(MODEL, penalty="scad").fit(panel)
        return fit.params, fit.conf_int(), fit.statistic([np.nan, np.nan, 0.55, np.nan, np.nan])

    for frame, params, ends, statistic in zip(
        frames, *jax.jit(jax.vmap(outputs))(panels), strict=True
    ):
        expected = fit_frame(frame, penalty="scad")
        np.testing.assert_allclose(params[1:], expected.params, rtol=1e-6)
        np.testing.assert_allclose(ends[1:], expected.conf_int().fillna(0), rtol=1e-5)
        assert statistic == pytest.approx(expected.ratio_test({"z1": 0.55}).statistic, rel=1e-4)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_fit_is_differentiable_in_the_data():
    panel, rng = as_panel(panel_frame()), np.random.default_rng(2)
    directions = rng.normal(size=panel.y.shape), rng.normal(size=panel.X.shape) * [0, 1, 1, 1, 1]

    @jax.jit
    @jax.value_and_grad
    def output(step):
        fit = MODEL.fit(jp.Panel(panel.y + step * directions[0], panel.X + step * directions[1]))
        return (
            fit.params[1] + fit.params[2:] @ THETA[::-1] + jnp.sqrt(fit.cov[2, 2]) + fit.link(0.5)
        )

    numeric = (output(1e-4)[0] - output(-1e-4)[0]) / 2e-4
    assert output(0.0)[1] == pytest.approx(float(numeric), rel=1e-3)
