import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from panels import compilations
from scipy import special

import jaxpanel as jp
from jaxpanel.engine import programs, store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")

Y, X = np.array([[0.0, 1.0, 1.0]]), np.array([[[0.5], [1.0], [-2.0]]])
EXPECTED = special.log_expit((2 * Y - 1) * X[..., 0]).sum()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPANEL_STORE", str(tmp_path / "store"))
    yield tmp_path / "store"
    forget()


def forget():
    for remembered in (programs._executable, programs._key, store._machine):
        remembered.cache_clear()


def later(family=None, expected=EXPECTED):
    """A small program as a later process would run it. Returns whether it had to be compiled."""
    forget()
    with compilations() as seen:
        value = jp.Pooled(family or jp.families.Logit()).loglik(jnp.ones(1), jp.Panel(Y, X))
    assert value == pytest.approx(expected, rel=1e-12)
    return any("loglik" in name for name in seen)


def in_new_process(code, *paths):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [*paths, *sys.path]))}
    command = [sys.executable, "-P", "-c", f"import jaxpanel as jp\n{code}"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_program_is_compiled_once_and_kept_privately(folder):
    assert later() and not later()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


def test_the_default_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPANEL_STORE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert later() and len(list(tmp_path.glob("jaxpanel/programs/*"))) == 1


def test_a_later_process_compiles_nothing_and_imports_little():
    code = """
import jax, sys
df, seen = jp.datasets.load("wagepan"), []
listen = lambda event, *_, **__: seen.extend([event] * ("mlir" in event))
jax.monitoring.register_event_duration_secs_listener(listen)
fit = jp.logit("union ~ educ + married", df, entity="nr", effects="random")
print(fit.summary(), fit.margins(), fit.predict().sum())
unneeded = {"formulaic", "scipy.special", "jaxpanel.montecarlo", "jaxpanel.estimators.iv"}
print(len(seen), sorted(unneeded & set(sys.modules)))
"""
    (*first, cold), (*second, warm) = (in_new_process(code).splitlines() for _ in range(2))
    assert first == second and not cold.startswith("0") and warm == "0 []"


def test_an_edited_package_gets_its_own_programs(tmp_path):
    copy = shutil.copytree(Path(jp.__file__).parent, tmp_path / "source" / "jaxpanel")
    fit = "print(jp.Pooled(jp.families.Logit()).loglik([1.0], jp.Panel([[1.0]], [[[1.0]]])))"
    # The edit keeps the file's size and date, so that only its content shows it.
    file = copy / "families" / "logit.py"
    status, before = file.stat(), float(in_new_process(fit, copy.parent))
    file.write_text(file.read_text("utf-8").replace("(2.0 * y - 1)", "(3.0 * y - 1)"), "utf-8")
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.rmtree(file.parent / "__pycache__", ignore_errors=True)
    after = float(in_new_process(fit, copy.parent))
    assert [before, after] == pytest.approx(special.log_expit([1.0, 2.0]))


def test_a_process_whose_source_changes_under_it_leaves_the_store_alone(folder, monkeypatch):
    later()
    monkeypatch.setattr(store, "_AT_IMPORT", store._AT_IMPORT | {"new.py": (0, 0)})
    assert later() and later(jp.families.Probit(), special.log_ndtr((2 * Y - 1) * X[..., 0]).sum())
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("base", [jp.Family, jp.families.Logit])
def test_a_users_family_is_never_stored(folder, monkeypatch, base):
    for factor in (1.0, 2.0):

        class Edited(base):
            def log_prob(self, y, eta, ancillary, factor=factor):
                return factor * jax.nn.log_sigmoid((2 * y - 1) * eta)

        # As in a script, where it could be pickled by its name.
        Edited.__module__, Edited.__qualname__ = "__main__", "Edited"
        monkeypatch.setattr(sys.modules["__main__"], "Edited", Edited, raising=False)
        assert later(Edited(), factor * EXPECTED)
    assert not folder.exists()


def test_a_built_in_family_with_a_replaced_method_is_not_ours(monkeypatch):
    form = programs.Form.split((jp.families.Logit(),))[0]
    assert programs._key(programs.debugging, form)
    forget()
    monkeypatch.setattr(jp.families.Logit, "log_prob", lambda self, y, eta, ancillary: -(eta**2))
    assert not programs._key(programs.debugging, form)


@pytest.mark.parametrize("wrap", [lambda f: f, functools.cache, jax.jit, functools.partial])
def test_a_users_function_is_not_ours_however_it_is_wrapped(monkeypatch, wrap):
    def moments(x):
        return x

    moments.__module__, moments.__qualname__ = "__main__", "moments"
    monkeypatch.setattr(sys.modules["__main__"], "moments", wrap(moments), raising=False)
    form = programs.Form.split((sys.modules["__main__"].moments,))[0]
    assert not programs._key(programs.debugging, form)


def test_options_of_a_family_have_their_own_programs():
    panel = jp.Panel(Y, X)
    values = []
    for left in (0.0, None, 0.0):
        forget()
        values.append(float(jp.Pooled(jp.families.Tobit(left=left)).loglik([1.0, 1.0], panel)))
    assert values[0] == values[2] != values[1]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "99.0"),
        lambda patch: patch.setattr(store, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_another_version_processor_or_flag_compiles_again(monkeypatch, change):
    later()
    change(monkeypatch)
    assert later() and not later()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    later()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert later() and not later()


def test_another_programs_entry_is_not_run(folder):
    later()
    (logit,) = folder.iterdir()
    later(jp.families.Probit(), special.log_ndtr((2 * Y - 1) * X[..., 0]).sum())
    (probit,) = set(folder.iterdir()) - {logit}
    probit.replace(logit)
    assert later()


def test_an_entry_that_jax_cannot_load_costs_a_compilation(monkeypatch):
    later()
    monkeypatch.setattr(programs.serialize_executable, "deserialize_and_load", None)
    assert later()


def test_a_folder_of_others_is_neither_read_nor_written(folder, monkeypatch):
    later()
    folder.chmod(0o777)
    assert later()
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert later()


def test_a_store_that_cannot_be_written_costs_a_compilation(folder, monkeypatch):
    folder.touch()
    assert later() and later()
    folder.unlink()

    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert later() and not any(folder.iterdir())


def test_the_off_switch(folder, monkeypatch):
    later()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXPANEL_STORE", "off")
    assert later() and len(list(folder.iterdir())) == 1


def test_the_entries_used_longest_ago_go_first(folder, monkeypatch):
    rng = np.random.default_rng(0)
    folder.mkdir()
    monkeypatch.setattr(store, "MOST_BYTES", 3_500)
    for j, key in enumerate((b"a", b"b", b"c")):
        store.save(folder, key, rng.bytes(1000))
        os.utime(store._path(folder, key), (j, j))
    (folder / "notes.txt").write_bytes(bytes(9000))
    store.load(folder, b"a")
    store.save(folder, b"d", rng.bytes(1000))
    kept = [store.load(folder, key) is not None for key in (b"a", b"b", b"c", b"d")]
    assert kept == [True, False, True, True] and (folder / "notes.txt").exists()


def test_writers_and_readers_at_once_see_whole_entries_or_none(folder, monkeypatch):
    folder.mkdir()
    monkeypatch.setattr(store, "MOST_BYTES", 250_000)
    entries = {bytes([j]): np.random.default_rng(j).bytes(100_000) for j in range(4)}

    def use(key):
        store.save(folder, key, entries[key])
        return store.load(folder, key)

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(use, keys := list(entries) * 15))
    assert any(found) and all(f in (None, entries[k]) for f, k in zip(found, keys, strict=True))


def test_a_program_from_jaxs_own_cache_can_be_stored(tmp_path, folder):
    fit = "print(jp.Pooled(jp.families.Logit()).loglik([1.0], jp.Panel([[1.0]], [[[1.0]]])))"
    code = f"""
import os
from jaxpanel.engine import programs
jp.enable_cache({str(tmp_path / "cache")!r})
for folder in ("off", {str(folder)!r}):
    os.environ["JAXPANEL_STORE"] = folder
    programs._executable.cache_clear()
    {fit}
"""
    values = in_new_process(code).split() + in_new_process(fit).split()
    assert list(map(float, values)) == pytest.approx([special.log_expit(1.0)] * 3)


def study(estimator, slope=1.0):
    """A study's estimates, and whether it had to be compiled."""
    simulate = jp.simulators.panel(jp.families.Logit(), {"x": slope}, N=20, T=2)
    with compilations() as seen:
        found = jp.monte_carlo(simulate, estimator, simulate.coefficients, reps=3, progress=False)
    return found.tidy()["estimate"].tolist(), any("loop" in name for name in seen)


def test_a_study_of_the_packages_own_parts_is_stored():
    def estimator(iterations):
        return functools.partial(jp.Pooled(jp.families.Logit()).estimate, max_iterations=iterations)

    first, compiled = study(estimator(50))
    assert compiled and study(estimator(50)) == (first, False)
    other, compiled = study(estimator(50), slope=-1.0)
    assert compiled and other != first


def test_a_study_with_a_users_function_is_never_stored(folder):
    def first_cell(panel, factor):
        return factor * panel.X[0, 0]

    (once, _), (twice, compiled) = (study(functools.partial(first_cell, factor=k)) for k in (1, 2))
    assert compiled and twice == [2 * value for value in once]
    assert not list(folder.glob("*"))


def test_the_key_tells_apart_what_a_method_or_a_partial_holds():
    logit, probit = jp.Pooled(jp.families.Logit()), jp.Pooled(jp.families.Probit())
    robust = functools.partial(logit.estimate, cov="robust")
    keys = [programs.store_key(f) for f in (logit.estimate, logit.loglik, probit.estimate, robust)]
    assert all(keys) and len(set(keys)) == 4
