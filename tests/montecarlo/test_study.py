import functools
import pickle
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import toy_study as toy
from scipy import stats

import jaxpanel as jp
from jaxpanel.montecarlo.plan import Experiment
from jaxpanel.montecarlo.program import Program

same = functools.partial(pd.testing.assert_frame_equal, check_exact=True)


@pytest.fixture(scope="module")
def study():
    return toy.run(grid={"n": [8]}, reps=5000)


def first(study, reps):
    return study.tidy().query(f"rep < {reps}").reset_index(drop=True)


def test_the_summary_matches_the_known_sampling_distribution(study):
    row, sd = study.summary().loc[8, "mean", "mu"], np.sqrt(1 / 96)
    known = {"bias": 0, "sd": sd, "rmse": sd, "median_error": 0, "coverage": 0.95, "first": 0.5}
    for name, value in known.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"], name
    assert row["bias_mcse"] == pytest.approx(sd / np.sqrt(5000), rel=0.05)
    assert row["mean_se"] == pytest.approx(sd)


def test_replications_are_independent_and_an_estimator_has_its_own_key(study):
    draws = study.extras().query("estimator == 'mean'")["first"].to_numpy()
    means = study.tidy().pivot(index="rep", columns="estimator", values="estimate")
    noise = means["noisy"] - means["mean"] + 0.5
    assert min(stats.kstest(values, "uniform").pvalue for values in (draws, noise)) > 0.01
    assert np.abs(np.corrcoef([draws[1:], draws[:-1], noise[1:]])[0, 1:]).max() < 0.05


def test_batches_threads_and_the_number_of_replications_change_no_bit(study):
    same(toy.run(grid={"n": [8]}, batch_size=7, threads=3).tidy(), first(study, 40))


def test_vmap_changes_only_the_rounding(study):
    wide = toy.run(grid={"n": [8]}, vmap_width=6, batch_size=16).tidy()
    pd.testing.assert_frame_equal(wide, first(study, 40), rtol=1e-13)


def test_other_cells_and_estimators_change_no_draw(study):
    larger = toy.run({"extra": toy.noisy, "noisy": toy.noisy}, grid={"n": [3, np.int32(8)]}).tidy()
    kept = "n == 8 and estimator == 'noisy'"
    np.testing.assert_allclose(
        larger.query(kept)["estimate"], first(study, 40).query(kept)["estimate"], rtol=1e-13
    )
    assert larger["estimate"].is_unique


def test_a_key_depends_on_the_values_of_seed_and_cell_alone():
    def keys(seed, **cell):
        return Experiment(toy.simulate, {}, seed).keys(cell, [0, 11]).tolist()

    assert keys(1, a=4, b="x") == keys(1, b="x", a=4.0)
    others = [keys(2, a=4, b="x"), keys(1, a="4", b="x"), keys(1, a=4.5, b="x"), keys(1, a=4)]
    assert len({str(key) for pair in [keys(1, a=4, b="x"), *others] for key in pair}) == 10


def test_a_replication_is_replayed_alone_whatever_the_random_settings(study):
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        data, estimates = study.replay(4321, n=8)
    stored = study.tidy().query("rep == 4321")["estimate"]
    assert data.shape == (8,)
    np.testing.assert_allclose([e.params[0] for e in estimates.values()], stored, rtol=1e-13)
    for rep, cell, message in [(5000, {}, "0 to 4999"), (0, {"n": 9}, "No cell matches")]:
        with pytest.raises(jp.OptionError, match=message):
            study.replay(rep, **cell)


def test_a_study_pickles_without_its_functions(study):
    loaded = pickle.loads(pickle.dumps(study))
    same(loaded.summary(), study.summary())
    with pytest.raises(jp.OptionError, match="pickled"):
        loaded.replay(0)


def test_a_cell_is_static_and_traced_once_and_shows_progress(capsys):
    seen = []

    def simulate(key, **cell):
        seen.append(cell)
        return {"y": jnp.full(cell["n"], cell["shift"]), "key": key}

    def greedy(data):
        return [data.pop("y").mean(), jax.random.key_data(data["key"])[0]]

    cells = [
        {"n": 2, "kind": "a", "shift": 0.5, "lags": (1, 2)},
        {"kind": None, "n": 3, "shift": 1.5, "lags": ()},
    ]
    study = toy.run(
        {"a": greedy, "b": greedy},
        simulate,
        grid=cells,
        truth=lambda shift: {"mu": shift},
        batch_size=3,
        progress=True,
    )
    assert sorted(seen, key=lambda cell: cell["n"]) == cells
    assert study.summary()["bias"].tolist() == [0] * 4
    assert study.tidy().groupby(["kind", "lags"]).size().tolist() == [80, 80]
    assert "/80" in capsys.readouterr().err


def test_a_slow_replication_does_not_hold_up_the_others():
    others_finished, calls, waited = threading.Event(), iter(range(1000)), []

    def visit(y):
        if (call := next(calls)) == 0:
            waited.append(others_finished.wait(60))
        elif call == 39:
            others_finished.set()
        return y

    def estimator(y):
        return jax.pure_callback(visit, jax.ShapeDtypeStruct((), float), y[0])

    toy.run({"slow": estimator}, threads=2)
    assert waited == [True]


def test_large_batched_inverses_do_not_deadlock_the_threads():
    def inverting(y):
        noise = jnp.sin(y[0] * jnp.arange(200_000.0)).reshape(2000, 10, 10)
        return jnp.linalg.inv(3 * jnp.eye(10) + noise / 10).mean()

    assert toy.run(inverting, reps=100).summary()["used"].item() == 100


def test_a_simulator_that_ignores_its_key_is_pointed_out():
    with pytest.warns(jp.JaxpanelWarning, match="not with numpy.random"):
        toy.run(toy.mean, lambda key: np.random.default_rng(0).random(8))


def test_an_error_raised_at_run_time_fails_only_its_own_fit():
    def touchy(y):
        return eqx.error_if(y.mean(), y[0] > 0.7, "too large")

    with pytest.warns(jp.JaxpanelWarning, match="raised_error"):
        study = toy.run({"touchy": touchy, "mean": toy.mean}, reps=12, batch_size=6)
    large = study.extras().query("estimator == 'mean'")["first"] > 0.7
    assert study.failures()["raised_error"].to_dict() == {"touchy": large.sum(), "mean": 0}


def test_several_devices_are_all_used_and_change_no_bit(study):
    code = """
from jaxpanel.montecarlo.program import Program
used, run = set(), Program.run
Program.run = lambda self, reps, device: used.add(device.id) or run(self, reps, device)
estimates = toy.run(grid={"n": [8]}).tidy()["estimate"].tolist()
print(json.dumps([sorted(used), estimates]))
"""
    used, estimates = toy.output(toy.start(code, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"))
    assert used == [0, 1, 2]
    assert estimates == first(study, 40)["estimate"].tolist()


def test_a_checkpointed_function_in_a_small_loop_compiles():
    def looping(y):
        def total(x):
            return jax.lax.scan(jax.checkpoint(lambda x, _: (jnp.sin(x), None)), x, None, 5)[0]

        return jax.grad(total)(y[0])

    assert toy.run(looping).summary()["used"].item() == 40


def test_a_wide_batch_of_fits_lowers_for_cuda():
    simulate = jp.simulators.panel(jp.families.Logit(), {"x": 1.0}, N=10, T=3)
    model = jp.RandomEffects(jp.families.Logit(), nodes=11)
    program = Program(Experiment(simulate, {"re": model.estimate}, 0), {})
    loop = jax.jit(functools.partial(program.loop, width=64))
    exported = jax.export.export(loop, platforms=["cuda"])(program.keys(range(128)), np.int32(100))
    assert exported.out_avals[0].shape[0] == 128


def test_an_error_in_a_function_says_which_and_where():
    with pytest.raises(KeyError) as raised:
        toy.run({"bad": lambda y: {}["y"]}, grid={"n": [4]})
    assert "Raised by the estimator 'bad' in the cell n=4." in raised.value.__notes__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "reps must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"progress": "yes"}, "progress"),
        ({"client": "cluster"}, "distributed.Client"),
        ({"client": "cluster", "threads": 2}, "threads_per_worker"),
        ({"grid": {"n": 4}}, "must be a list"),
        ({"grid": {"n": []}}, "one value or more"),
        ({"grid": {"n": [4, 4.0]}}, "twice"),
        ({"grid": {"n": [np.nan]}}, "must be a number"),
        ({"grid": {"n": [jp.families.Logit()]}}, "Put a name"),
        ({"grid": {"rep": [1]}}, "Rename"),
        ({"grid": {"m": [1]}}, "does not match its arguments"),
        ({"grid": [{"n": 1}, {}]}, "Every cell"),
        ({"truth": [0.5]}, "must be a dict"),
        ({"truth": {"mu": np.ones(2)}}, "one finite number"),
        ({"truth": {"mean": {"mu": 0.5}}}, "no entry for 'noisy'"),
        ({"truth": {"means": {"mu": 0.5}}}, "Did you mean 'mean'"),
        ({"truth": lambda T: {}}, "the grid does not set"),
        ({"truth": {"mu": 0.5, "sigma": 1}}, "no estimator returns more than 1"),
        ({"estimators": [toy.mean]}, "dict of functions"),
        ({"estimators": {"m": jp.Pooled(jp.families.Logit())}}, "model.estimate"),
        ({"estimators": {"m": lambda y: {"mu": y[0]}}}, "returned a dict"),
        ({"estimators": {"m": lambda y: jp.Estimate(y[:2], y[:2])}}, "cov of shape"),
        ({"estimators": {"m": lambda y: jp.Estimate(y, extras={"a": "b"})}}, "extra 'a'"),
        ({"estimators": {"m": lambda y: np.median(y)}}, "'m' cannot be compiled"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jp.OptionError, match=message):
        toy.run(**options)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_memory_does_not_grow_with_the_replications():
    code = """
import psutil, threading, time
peak = [0]
def watch():
    while True:
        peak[0] = max(peak[0], psutil.Process().memory_info().rss)
        time.sleep(0.01)
threading.Thread(target=watch, daemon=True).start()
toy.run(grid={{"n": [5000]}}, reps={})
print(peak[0])
"""
    few, many = (toy.output(toy.start(code.format(reps))) for reps in (10_000, 100_000))
    # The extra results take 8 MB. The extra samples, if they were kept, would take 3,600.
    assert many - few < 40e6


@pytest.mark.parametrize("nested", [False, True])
def test_truth_may_be_a_series_such_as_the_params_of_a_fit(nested):
    params = pd.Series({"b": 0.5, "a": 0.25})
    truth = {"own": params} if nested else params
    study = jp.monte_carlo(
        lambda key: jax.random.uniform(key, (2,)),
        {"own": lambda u: u},
        truth,
        reps=2,
        progress=False,
    )
    assert study.summary().loc["own", "truth"].to_dict() == params.to_dict()
