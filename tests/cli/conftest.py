import shlex
from typing import NamedTuple

import pytest

from jaxpanel.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs a command line in this process, in an empty folder, leaving JAX's cache as it is."""
    monkeypatch.setattr("jaxpanel.cli.run.enable_cache", lambda: None)
    monkeypatch.setattr("jaxpanel.cli.run.disable_cache", lambda: None)
    monkeypatch.setattr("jaxpanel.engine.store.switch_off", lambda: None)
    monkeypatch.chdir(tmp_path)
    return lambda line: Run(main(shlex.split(line)), *capsys.readouterr())
