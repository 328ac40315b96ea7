"""Make the manual's outputs and pictures: `python tools/refresh.py [FILE ...]`."""

import argparse
import tempfile
from pathlib import Path

import examples
import matplotlib
import nbclient
import nbformat
import reference

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "docs" / "reference.md"
PAGES = [ROOT / "README.md", *sorted({*ROOT.glob("docs/*.md")} - {REFERENCE})]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.ipynb"))

#: Runs before a tutorial, so that its outputs hold no progress bars and none of the author's paths.
_PREAMBLE = """\
import warnings, pandas, jaxpanel.progress
jaxpanel.progress.is_watched = lambda: False
pandas.set_option("display.width", 100)
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
%matplotlib inline
"""


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(_PREAMBLE))
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    del notebook.cells[0]
    notebook.metadata.pop("widgets", None)
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        for part in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            part.execution_count = count
    return notebook


def refresh(path: Path) -> None:
    if path.suffix == ".ipynb":
        nbformat.write(executed(path), path)
    elif path == REFERENCE:
        path.write_text(reference.page(), encoding="utf-8")
    else:
        text = examples.with_outputs(path.read_text(encoding="utf-8"), {}, path.parent)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="by default, the whole manual")
    matplotlib.use("Agg")
    for file in parser.parse_args().files or [REFERENCE, *PAGES, *TUTORIALS]:
        print(file.name, flush=True)
        refresh(file.resolve())
