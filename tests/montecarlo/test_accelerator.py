"""The path that a GPU takes, on a CPU that claims to be one."""

import collections
import threading
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy_study as toy

from jaxpanel.montecarlo import program, widths
from jaxpanel.montecarlo.program import Program


class StandIn:
    platform = "gpu"

    def __init__(self, memory):
        self.memory = memory

    def memory_stats(self):
        return {"bytes_limit": self.memory}


class Machine:
    """Stand-in devices, with a record of the widths compiled and the lanes that each computed."""

    def __init__(self, monkeypatch, count=1, memory=10**10, compiles_to=None, runs_to=None):
        self.devices = [StandIn(memory) for _ in range(count)]
        self.compiled, self.lanes, self.needs = [], collections.Counter(), []
        self.running, self.most_running, lock = collections.Counter(), 0, threading.Lock()
        put, compile_at = jax.device_put, Program._compile

        def compiling(owner, width, device):
            self.compiled.append(width)
            if width > (compiles_to or width):
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            executable = compile_at(owner, width, device)

            def call(keys, reps):
                if width > (runs_to or width):
                    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
                with lock:
                    self.lanes[device] += int(reps + -reps % width)
                    self.needs.append(call.memory_analysis().temp_size_in_bytes)
                    self.running[device] += 1
                    self.most_running = max(self.most_running, self.running[device])
                time.sleep(0.002)
                with lock:
                    self.running[device] -= 1
                return executable.call(keys, reps)

            call.memory_analysis = executable.call.memory_analysis
            return executable._replace(call=call)

        monkeypatch.setattr("jaxpanel.montecarlo.workers.local_devices", lambda: self.devices)
        monkeypatch.setattr(program.jax, "device_put", lambda tree, device=None: put(tree))
        monkeypatch.setattr(Program, "_compile", compiling)


@pytest.fixture(scope="module")
def expected():
    return toy.run(toy.mean, reps=1000).tidy()["estimate"].to_numpy()


def check(study, expected):
    estimates = study.tidy()["estimate"]
    np.testing.assert_allclose(estimates, expected[: len(estimates)], rtol=1e-13)


@pytest.mark.parametrize(
    ("reps", "options"),
    [
        (1000, {}),
        (10, {}),
        (1000, {"batch_size": 100}),
        (130, {"batch_size": 100}),
        (1000, {"vmap_width": 300}),
    ],
)
def test_at_most_a_tenth_of_the_lanes_is_spare(monkeypatch, expected, reps, options):
    machine = Machine(monkeypatch)
    check(toy.run(toy.mean, reps=reps, **options), expected)
    assert reps <= machine.lanes.total() <= 1.1 * reps
    assert machine.compiled[0] == 1 and len(machine.compiled) <= 3
    assert max(machine.compiled) >= min([reps, *options.values()]) / 2


def test_devices_share_the_work_evenly(monkeypatch, expected):
    machine = Machine(monkeypatch, count=4)
    check(toy.run(toy.mean, reps=1000), expected)
    assert [machine.lanes[device] for device in machine.devices] == pytest.approx([250] * 4, abs=25)


def test_a_device_runs_one_call_at_a_time_whatever_the_cell(monkeypatch):
    machine = Machine(monkeypatch)
    toy.run(toy.mean, reps=100, grid={"n": [3, 4]}, batch_size=5, threads=6)
    assert machine.most_running == 1


def test_the_width_follows_the_measured_memory(monkeypatch):
    def hungry(y):
        return jnp.sort(jnp.sin(jnp.arange(5000.0) * y[0]))[7]

    machine = Machine(monkeypatch, memory=10**7)
    toy.run(hungry, reps=1000)
    assert 0.2 * 10**7 < max(machine.needs) <= 0.4 * 10**7
    assert max(machine.compiled) <= 100


@pytest.mark.parametrize("limit", ["compiles_to", "runs_to"])
def test_a_lack_of_memory_halves_the_width(monkeypatch, expected, limit):
    machine = Machine(monkeypatch, **{limit: 150})
    check(toy.run(toy.mean, reps=1000), expected)
    assert 75 < machine.compiled[-1] <= 150 and machine.lanes.total() <= 1100


def test_a_replication_that_does_not_fit_alone_is_an_error(monkeypatch):
    Machine(monkeypatch, runs_to=0.5)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        toy.run(toy.mean)


def test_a_raised_error_wastes_few_lanes(monkeypatch, expected):
    def touchy(y):
        return eqx.error_if(y.mean(), jnp.abs(y.mean() - expected[77]) < 1e-12, "unlucky")

    machine = Machine(monkeypatch)
    study = toy.run(touchy, reps=200)
    assert study.failures()["raised_error"].item() == 1
    assert machine.lanes.total() <= 220 and max(machine.compiled) > 1


def test_any_count_has_a_width_with_little_waste():
    for count, widest, ready in np.random.default_rng(0).integers(1, 1500, (2000, 3)).tolist():
        width = widths.even_width(count, widest, [ready])
        assert min(count, widest) / 5 < width <= widest and -count % width <= count / 10
