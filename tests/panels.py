"""Seeded panels and comparisons that many tests share. One shape keeps compiling rare."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpanel as jp


def make_frame(units=100, periods=5, sigma=1.0, seed=0):
    """A long frame with a binary `y`, and an outcome for each of the other families."""
    rng = np.random.default_rng(seed)
    rows = units * periods
    effect = np.repeat(rng.normal(size=units), periods)
    x, z, d = rng.normal(size=rows), rng.normal(size=rows), rng.integers(0, 2, rows)
    index = 0.8 * x - 0.4 * d + sigma * effect
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(units), periods),
            "t": np.tile(np.arange(periods), units) + 2000,
            "x": x,
            "z": z,
            "d": d,
            "g": rng.choice(["a", "b", "c"], rows),
            "y": (index + rng.logistic(size=rows) > 0).astype(int),
            "count": rng.poisson(np.exp(0.5 + index / 2) * rng.gamma(2, 0.5, rows)),
            "censored": np.maximum(0.5 + index + rng.normal(size=rows), 0),
            "output": 1 + 0.8 * x - 0.4 * d - np.abs(effect) + 0.3 * rng.normal(size=rows),
        }
    )
    trials, utilities = (
        rng.integers(1, 7, rows),
        np.c_[0 * x, index, -x] + rng.gumbel(size=(rows, 3)),
    )
    successes = rng.binomial(trials, 1 / (1 + np.exp(-index)))
    return frame.assign(
        grade=np.digitize(index + rng.logistic(size=rows), [-1.5, 0, 1.5]),
        choice=utilities.argmax(axis=1),
        tries=trials,
        wins=successes,
        share=successes / trials,
        visits=rng.poisson(np.exp(1 + index / 2)) * (z + rng.logistic(size=rows) < 1),
        amount=np.exp(index / 2) * rng.gamma(3, 1 / 3, rows),
    )


def make_panel(outcome="y", units=100, periods=5, **options):
    """The same data as arrays, with the columns 1, x and d."""
    frame = make_frame(units, periods, **options)
    X = np.column_stack([np.ones(len(frame)), frame["x"], frame["d"]])
    y = frame[outcome].to_numpy(float)
    return jp.Panel(y.reshape(units, periods), X.reshape(units, periods, 3))


def same_fit(first, second, tolerance=1e-6):
    """Equal estimates (in standard errors), standard errors and log-likelihood."""
    assert first.converged and second.converged
    scale = first.std_errors.fillna(1.0).to_numpy()
    gap = (first.params.to_numpy() - second.params.to_numpy()) / scale
    np.testing.assert_allclose(gap, 0, atol=tolerance)
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=10 * tolerance)
    np.testing.assert_allclose(first.loglik, second.loglik, rtol=0, atol=tolerance)


def numerical_jacobian(function, x, step=1e-4):
    """Fourth-order central differences; the last axis runs over `x`."""
    x = np.asarray(x, float)

    def central(move):
        return np.asarray(function(x + move)) - np.asarray(function(x - move))

    moves = step * np.eye(len(x))
    return np.stack([(8 * central(m) - central(2 * m)) / (12 * step) for m in moves], axis=-1)


def lowers_for_cuda(function, *args):
    """Exporting refuses host callbacks, so this also shows that there are none."""
    flat = jax.jit(lambda: jax.tree.leaves(function(*args)))
    return jax.export.export(flat, platforms=["cuda"])().platforms == ("cuda",)


@contextlib.contextmanager
def compilations():
    """A list that collects the programs lowered inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Cloglog(jp.Family):
    def log_prob(self, y, eta, ancillary):
        return jnp.where(y == 1, jnp.log(-jnp.expm1(-jnp.exp(eta))), -jnp.exp(eta))


class StudentT(jp.Family):
    """Four degrees of freedom: not log-concave."""

    ancillary = {"scale": jp.Positive(start=1.0)}

    def log_prob(self, y, eta, ancillary):
        z = (y - eta) / ancillary["scale"]
        return np.log(3 / 8) - jnp.log(ancillary["scale"]) - 2.5 * jnp.log1p(z**2 / 4)
