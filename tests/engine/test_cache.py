import os
import stat
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.cli.report import Printout
from jaxpanel.engine import store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")

SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_enable_compilation_cache",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A home folder of the test's own; afterwards JAX's settings are put back."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAXPANEL_STORE")
    before = {name: getattr(jax.config, name) for name in SETTINGS}
    yield tmp_path.resolve()
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def compile_something():
    """The same small program each time, in a function that is new to this process."""
    return float(jax.jit(lambda x: 3 * x + 1)(np.float64(2)))


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    ("platform", "variables", "expected"),
    [
        ("linux", {}, ".cache/jaxpanel"),
        ("darwin", {}, "Library/Caches/jaxpanel"),
        ("linux", {"XDG_CACHE_HOME": "{}/xdg"}, "xdg/jaxpanel"),
        ("linux", {"XDG_CACHE_HOME": "relative"}, ".cache/jaxpanel"),
        ("linux", {"JAX_COMPILATION_CACHE_DIR": "{}/own"}, "own"),
    ],
)
def test_the_default_folder_is_private(home, monkeypatch, platform, variables, expected):
    monkeypatch.setattr("sys.platform", platform)
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(home))
    folder = jp.enable_cache()
    assert folder == home / expected and mode(folder) == mode(folder.parent) == 0o700


def test_small_programs_are_kept_even_after_compiling_has_begun(home):
    compile_something()
    for name in ("first", "second"):
        folder = jp.enable_cache(home / name)
        compile_something()
        assert len(list(folder.glob("jit*"))) == 1


@pytest.mark.parametrize("permissions", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_refused(home, permissions):
    (home / "open").mkdir()
    (home / "open").chmod(permissions)
    (home / "link").symlink_to(home / "open")
    before = jax.config.jax_compilation_cache_dir
    for name in ("open", "link"):
        with pytest.raises(jp.OptionError, match="can be written by other users"):
            jp.enable_cache(home / name)
    assert jax.config.jax_compilation_cache_dir == before


def test_a_folder_that_others_can_replace_is_refused(home):
    (home / "open").mkdir()
    (home / "open").chmod(0o777)
    with pytest.raises(jp.OptionError, match="replaced by anyone"):
        jp.enable_cache(home / "open" / "cache")
    (home / "open").chmod(0o1777)
    assert jp.enable_cache(home / "open" / "cache").is_dir()


def test_the_folder_of_another_user_is_refused(home, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    with pytest.raises(jp.OptionError, match="another user"):
        jp.enable_cache(home)


@pytest.mark.parametrize("folder", ["~/file", "~/file/below", "", True])
def test_what_cannot_be_a_folder_is_refused(home, folder):
    (home / "file").touch()
    with pytest.raises(jp.OptionError, match="folder"):
        jp.enable_cache(folder)


@pytest.fixture
def command(home, monkeypatch, capsys):
    """A command that compiles one program; returns its standard error."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    monkeypatch.setattr(
        "jaxpanel.cli.fit.run", lambda args: Printout(str(compile_something()), {}, {})
    )

    def run(*flags):
        assert main(["fit", "logit", "y ~ x", "data", *flags]) == 0
        out, err = capsys.readouterr()
        assert out == "7.0\n"
        return err

    return run


def test_the_command_writes_and_reads_the_cache(home, command):
    assert command() == command() == ""
    (entry,) = (home / "jaxpanel").glob("jit*")
    entry.write_bytes(b"cut short")
    assert "damaged entry" in command()


def test_the_command_can_do_without(home, command):
    folder = jp.enable_cache()
    assert command("--no-cache") == ""
    assert store.usable_folder() is None
    folder.chmod(0o777)
    assert "Ran without the compilation cache" in command()
    assert not any(folder.iterdir())
