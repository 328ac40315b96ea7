"""The examples in the README, the manual and the notebooks run as written."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_examples(page):
    names = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), names)
    plt.close("all")
    return names


def test_the_readme_runs_and_shows_the_real_summary():
    readme = ROOT / "README.md"
    assert str(run_examples(readme)["fit"].summary()) in readme.read_text(encoding="utf-8")


def test_the_estimator_that_the_architecture_adds_is_the_within_regression():
    names = run_examples(ROOT / "docs" / "architecture.md")
    columns = names["df"][["lwage", "union", "married", "expersq"]].astype(float)
    y, *X = (columns - columns.groupby(names["df"]["nr"]).transform("mean")).to_numpy().T
    slopes, (squares,), *_ = np.linalg.lstsq(np.transpose(X), y)
    expected = [*slopes, np.sqrt(squares / (545 * 7))]
    cells = columns.to_numpy().reshape(545, 8, 4)
    on_arrays = names["Within"]().estimate(names["jp"].Panel(cells[..., 0], cells[..., 1:]))
    np.testing.assert_allclose([names["fit"].params, on_arrays.params], [expected] * 2, rtol=1e-6)


def test_every_link_in_the_manual_has_a_target():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "page", [*filter(examples, sorted(ROOT.glob("docs/*.md")))], ids=lambda p: p.stem
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "jp" in run_examples(page)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path))
