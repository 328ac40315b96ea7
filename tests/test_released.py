"""Every path, argument and flag of a release is still there, and means the same."""

import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from surface import describe, flags

import jaxpanel as jp

RELEASES = {
    file.stem.removeprefix("surface-"): json.loads(file.read_text(encoding="utf-8"))
    for file in sorted(Path(__file__).parent.glob("surface-*.json"))
}
KEYS = [(version, key) for version, surface in RELEASES.items() for key in surface]
PATHS = [(version, key) for version, key in KEYS if key.startswith("jaxpanel.")]
COMMANDS = [pair for pair in KEYS if pair not in PATHS and pair[1] not in ("names", "statuses")]
# A progress bar is no longer written into logs unless it is asked for.
RELEASES["0.1.0"]["jaxpanel.montecarlo.study.monte_carlo"][""].remove("*progress=True")


@pytest.mark.parametrize(("version", "path"), PATHS)
def test_a_documented_path_keeps_its_members_and_arguments(version, path):
    now = describe(path)
    for member, before in RELEASES[version][path].items():
        assert member in now
        if before is None:
            assert now[member] is None
            continue
        positional = [argument for argument in before if not argument.startswith("*")]
        assert now[member][: len(positional)] == positional, member
        assert {a.lstrip("*") for a in before} <= {a.lstrip("*") for a in now[member]}, member
        assert all("=" in new or "**" in new for new in set(now[member]) - set(before)), member


@pytest.mark.parametrize(("version", "command"), COMMANDS)
def test_a_command_keeps_its_flags(version, command):
    assert set(RELEASES[version][command]) <= set(flags(command))


@pytest.mark.parametrize("version", RELEASES)
def test_the_names_and_the_numbers_of_the_statuses_stay(version):
    released = RELEASES[version]
    assert set(released["names"]) <= set(jp.__all__)
    assert released["statuses"].items() <= {status.name: status for status in jp.Status}.items()


def test_a_former_path_gives_the_same_object_by_every_kind_of_access():
    from jaxpanel.api.fit import logit
    from jaxpanel.models.mcem import MonteCarloEM

    assert (logit, MonteCarloEM) == (jp.logit, jp.MonteCarloEM)
    assert pickle.loads(b"cjaxpanel.models.panel\nPanel\n.") is jp.Panel
    for _, path in PATHS:
        found = functools.reduce(getattr, path.split(".")[1:], jp)
        assert found.__name__ == path.rpartition(".")[2]
    with pytest.raises(ImportError):
        from jaxpanel.api.fit import no_such_name  # noqa: F401
    assert not hasattr(jp, "no_such_name")


def test_a_former_path_can_be_the_first_import():
    code = "from jaxpanel.results.comparison import compare, hausman; import jaxpanel.cache"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
