"""Least squares on absorbed effects, and the search for separated rows, against dense algebra."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxpanel.numerics import groupings, normal_equations, projection, separation, sparse
from jaxpanel.numerics.groupings import Absorber, Grouping
from jaxpanel.numerics.projection import Projection
from jaxpanel.numerics.status import Status


def random_absorber(rng, rows, sizes, slopes=()):
    return Absorber.on_host(
        [
            Grouping(
                rng.integers(0, size, rows),
                size,
                rng.integers(0, 5, rows) * 1.0 if j in slopes else None,
            )
            for j, size in enumerate(sizes)
        ]
    )


def dense(absorber):
    blocks = []
    for own in absorber.groupings:
        dummies = np.eye(own.size)[own.levels]
        blocks += [dummies] if own.slope is None else [dummies, dummies * own.slope[:, None]]
    return np.hstack(blocks)


def chain(firms, movers=4):
    """Each worker has one row at a firm and one at the next, so the levels form a chain."""
    first = np.repeat(np.arange(firms - 1), movers)
    workers, levels = np.repeat(np.arange(len(first)), 2), (first[:, None] + [0, 1]).ravel()
    return Absorber.on_host([Grouping(workers, len(first)), Grouping(levels, firms)])


@pytest.mark.parametrize("threshold", [groupings.MANY_ROWS, 100])
@pytest.mark.parametrize(
    ("sizes", "slopes"),
    [([40], [0]), ([60, 7], []), ([60, 7], [0, 1]), ([400, 250, 5], []), ([150, 90, 5], [0, 1])],
)
def test_residuals_and_rank_equal_those_of_the_dummies(sizes, slopes, threshold, monkeypatch):
    for module in (groupings, projection):
        monkeypatch.setattr(module, "MANY_ROWS", threshold)
    rng = np.random.default_rng(0)
    absorber, values = random_absorber(rng, 1200, sizes, slopes), rng.normal(size=(3, 1200))
    weights = rng.lognormal(size=1200) * (rng.random(1200) > 0.1)
    roots, fitted = np.sqrt(weights), Projection(absorber, weights)
    matrix = dense(absorber) * roots[:, None]
    expected = values * roots - (matrix @ np.linalg.lstsq(matrix, (values * roots).T)[0]).T
    for layout in (values, np.asfortranarray(values)):
        left, status = fitted.residuals(layout)
        assert status == Status.CONVERGED
        np.testing.assert_allclose(left * roots, expected, atol=1e-6)
    assert fitted.equations.rank() == np.linalg.matrix_rank(matrix)


def test_a_trace_agrees_with_the_host():
    rng = np.random.default_rng(1)
    absorber, values = random_absorber(rng, 200, [20, 6], [0]), rng.normal(size=(2, 200))
    weights = rng.random(200)
    traced = jax.jit(lambda a, w, v: Projection(Absorber(a), w).residuals(v)[0])
    expected = Projection(absorber, weights).residuals(values)[0]
    np.testing.assert_allclose(traced(absorber.groupings, weights, values), expected, atol=1e-10)


@pytest.mark.parametrize("work", [sparse._MOST_WORK, 2e3])
def test_a_chain_is_solved_whether_or_not_its_factors_are_affordable(work, monkeypatch):
    monkeypatch.setattr(sparse, "_MOST_WORK", work)
    rng = np.random.default_rng(0)
    absorber = chain(3000)
    truth = absorber.spread(np.cumsum(rng.normal(size=(1, absorber.size)), axis=1))
    left, status = Projection(absorber, rng.lognormal(size=absorber.rows)).residuals(truth)
    assert status == Status.CONVERGED and absorber.memory.badly_connected
    assert np.abs(left).max() < 1e-6


def test_a_solve_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(normal_equations, "_MOST_STEPS", 3)
    monkeypatch.setattr(sparse, "can_hold", lambda *_: False)
    absorber, rng = chain(500), np.random.default_rng(0)
    with pytest.warns(UserWarning, match="could not be solved"):
        found = Projection(absorber, np.ones(absorber.rows)).fit(
            rng.normal(size=(1, absorber.rows))
        )
    assert found.status == Status.UNSOLVED


def separated_by_linear_programming(matrix, side):
    """Maximise Σ min(side·c, 1), where side·c ≥ 0, and c = 0 where the side is."""
    limit, count = side != 0, np.count_nonzero(side)
    found = optimize.linprog(
        np.r_[np.zeros(matrix.shape[1]), -np.ones(count)],
        np.hstack([-(side[:, None] * matrix)[limit], np.eye(count)]),
        np.zeros(count),
        np.hstack([matrix[~limit], np.zeros((len(side) - count, count))]),
        np.zeros(len(side) - count),
        bounds=[(None, None)] * matrix.shape[1] + [(0, 1)] * count,
    )
    rows = np.zeros(len(side), bool)
    rows[limit] = found.x[matrix.shape[1] :] > 0.5
    return rows


@pytest.mark.parametrize("sides", [(-1, 1), (-1, 0), (-1, 0, 1)])
@pytest.mark.parametrize(
    ("sizes", "slopes", "columns"),
    [([12, 9], [], 0), ([9, 8, 7], [], 0), ([9, 5], [0], 0), ([10, 8], [], 3), ([12], [0], 2)],
)
def test_the_rows_dropped_are_those_that_linear_programming_separates(
    sides, sizes, slopes, columns
):
    rng, beyond_levels = np.random.default_rng(0), 0
    for _ in range(25):
        rows = rng.integers(35, 75)
        absorber, side = random_absorber(rng, rows, sizes, slopes), rng.choice(sides, rows)
        X = rng.integers(1, 4, (columns, rows)) * (rng.random((columns, rows)) < 0.06) * 1.0
        matrix, every = np.hstack([dense(absorber), X.T]), np.ones(rows, bool)
        kinds, status = separation.omitted_rows(
            absorber, side, every, [None] * 3, X if columns else None
        )
        assert status == Status.CONVERGED
        # What is dropped but has no side is a singleton.
        expected = separated_by_linear_programming(matrix, side)
        assert ((kinds != separation.KEPT) & (side != 0)).tolist() == expected.tolist()
        beyond_levels += np.isin(kinds, [separation.BY_EFFECTS, separation.BY_REGRESSORS]).any()
    assert beyond_levels or 0 in sides


def test_a_table_in_which_every_level_varies_can_still_be_separated():
    y = np.array([[1, 0, 1, 1], [0, 1, 1, 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    absorber = Absorber.on_host([Grouping(own.ravel(), 4) for own in np.indices((4, 4))])
    kinds, _ = separation.omitted_rows(absorber, 2 * y.ravel() - 1, np.ones(16, bool), [None] * 2)
    assert (kinds.reshape(4, 4) == separation.BY_EFFECTS).tolist() == (
        1 - np.kron(np.eye(2), np.ones((2, 2)))
    ).tolist()
