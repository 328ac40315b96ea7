import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpanel as jp
from jaxpanel.studies import Replication

INDEX = pd.MultiIndex.from_tuples([(50, "ours"), (50, "published")], names=["N", ""])
TABLES = {
    "Table 1": pd.DataFrame({("x", "mean"): [0.5, np.nan], ("x", "sd"): [np.inf, 2.0]}, INDEX),
    "Table 2": pd.DataFrame({"failed": [3]}, pd.Index(["a"], name="failed")),
}


@pytest.fixture
def study(monkeypatch):
    """Stands in for a study; the test may set its `plot`, and read the `call`."""
    state = {"plot": None}

    def replicate(*arguments, **options):
        state["call"] = arguments, options
        warnings.warn("Many fits failed.", jp.JaxpanelWarning, stacklevel=1)
        return Replication(TABLES, ("A remark.",), state["plot"])

    monkeypatch.setattr("jaxpanel.studies.replicate", replicate)
    return state


def test_options_reach_the_study(command, study):
    status, out, err = command("replicate a_b --reps 7 --seed 3 --checkpoint work")
    assert study["call"] == (("a-b", 7), {"seed": 3, "checkpoint": "work", "progress": False})
    assert (status, err) == (0, "")
    assert out == f"{Replication(TABLES, ('A remark.',))}\nNote: Many fits failed.\n"


def test_tables_as_json_and_csv(command, study):
    whole = json.loads(command("replicate a --format json").out)
    assert whole["tables"]["Table 1"][0] == {"N": 50, "row": "ours", "x mean": 0.5, "x sd": None}
    assert whole["notes"] == ["A remark.", "Many fits failed."]
    table = pd.read_csv(io.StringIO(command("replicate a --format csv").out), dtype=str)
    assert list(table) == ["table", "N", "row", "failed_1", "x mean", "x sd", "failed"]
    assert table.iloc[2].dropna().tolist() == ["Table 2", "a", "3"]


def test_figure(command, study):
    assert "has no figure" in command("replicate a --figure f.png").out
    study["plot"] = lambda: Figure().add_subplot().figure
    assert command("replicate a --figure f.png").status == 0
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    ["--figure f.doc", "--figure no/f.png", "--reps 0", "-o no/t.csv", f"-o {'t' * 300}.csv"],
)
def test_a_bad_flag_is_refused_before_the_work(command, study, flags):
    assert command(f"replicate a {flags}").status == 2 and "call" not in study


def test_unknown_study(command):
    status, _, err = command("replicate ding")
    assert status == 2 and "'ding-2019'" in err


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_a_real_study_resumes_from_its_checkpoint(command):
    line = "replicate zhang-yang-2022 --reps 2 --checkpoint work --format json"
    first = command(line)
    assert first.status == 0 and len(json.loads(first.out)["tables"]) == 4
    assert any(Path("work").iterdir()) and command(line) == first
