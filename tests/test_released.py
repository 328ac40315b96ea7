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

RELEASED = json.loads((Path(__file__).parent / "surface-0.1.0.json").read_text(encoding="utf-8"))
PATHS = [key for key in RELEASED if key.startswith("jaxpanel.")]
COMMANDS = [key for key in RELEASED if key not in (*PATHS, "names", "statuses")]
# A progress bar is no longer written into logs unless it is asked for.
RELEASED["jaxpanel.montecarlo.study.monte_carlo"][""].remove("*progress=True")


@pytest.mark.parametrize("path", PATHS)
def test_a_documented_path_keeps_its_members_and_arguments(path):
    now = describe(path)
    for member, before in RELEASED[path].items():
        assert member in now
        if before is None:
            assert now[member] is None
            continue
        positional = [argument for argument in before if not argument.startswith("*")]
        assert now[member][: len(positional)] == positional, member
        assert {a.lstrip("*") for a in before} <= {a.lstrip("*") for a in now[member]}, member
        assert all("=" in new or "**" in new for new in set(now[member]) - set(before)), member


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_flags(command):
    assert set(RELEASED[command]) <= set(flags(command))


def test_the_names_and_the_numbers_of_the_statuses_stay():
    assert set(RELEASED["names"]) <= set(jp.__all__)
    assert RELEASED["statuses"].items() <= {status.name: status for status in jp.Status}.items()


def test_a_former_path_gives_the_same_object_by_every_kind_of_access():
    from jaxpanel.api.fit import logit
    from jaxpanel.models.mcem import MonteCarloEM

    assert (logit, MonteCarloEM) == (jp.logit, jp.MonteCarloEM)
    assert pickle.loads(b"cjaxpanel.models.panel\nPanel\n.") is jp.Panel
    for path in PATHS:
        found = functools.reduce(getattr, path.split(".")[1:], jp)
        assert found.__name__ == path.rpartition(".")[2]
    with pytest.raises(ImportError):
        from jaxpanel.api.fit import no_such_name  # noqa: F401
    assert not hasattr(jp, "no_such_name")


def test_a_former_path_can_be_the_first_import():
    code = "from jaxpanel.results.comparison import compare, hausman; import jaxpanel.cache"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
