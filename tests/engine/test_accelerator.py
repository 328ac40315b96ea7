"""Data-frame fits as they run on a GPU, on a CPU that claims to be one."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.engine import driver
from jaxpanel.engine.row_map import RowMap


@pytest.fixture
def as_gpu(monkeypatch):
    return lambda: monkeypatch.setattr("jaxpanel.numerics.devices.platform", lambda: "gpu")


def frame(units, periods=4):
    rng, rows = np.random.default_rng(0), units * periods
    x, unit = rng.normal(size=rows), np.repeat(np.arange(units), periods)
    y = x + rng.normal(size=units)[unit] + rng.logistic(size=rows) > 0
    return pd.DataFrame({"id": unit, "x": x, "y": y.astype(int)})


def test_a_seed_draws_the_same_outcomes_on_any_device(as_gpu):
    df = frame(17_000)
    fit, cells = jp.logit("y ~ x", df, entity="id"), (df["id"].to_numpy(), np.ones(len(df), bool))
    drawn, batches = fit.simulate(3), len(RowMap(*cells).batches)
    as_gpu()
    assert len(RowMap(*cells).batches) < batches
    pd.testing.assert_series_equal(fit.simulate(3), drawn)


def test_transfers_do_not_grow_with_the_batches(as_gpu, monkeypatch):
    df = frame(3_000)
    expected = jp.logit("y ~ x", df, entity="id", effects="fixed")
    as_gpu()
    fit = jp.logit("y ~ x", df, entity="id", effects="fixed")
    np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-9)

    batches, maximum, fetched, asarray = fit._design.batches(), fit._fit, [], np.asarray
    assert len(batches.items) > 3
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(batches.items))
    states = jax.device_put(maximum.states)
    driver.expand(maximum.likelihood, batches, maximum.raw, states)

    def fetching(values, *args, **options):
        fetched.extend([values] * isinstance(values, jax.Array))
        return asarray(values, *args, **options)

    monkeypatch.setattr(np, "asarray", fetching)
    with jax.transfer_guard_host_to_device("disallow"):  # which refuses only implicit transfers
        driver.expand(maximum.likelihood, batches, maximum.raw, states)
    assert len(fetched) == 3
