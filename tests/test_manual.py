"""The README, the manual and the tutorials show what the code really prints."""

import re

import examples
import nbformat
import numpy as np
import pytest
import reference
from refresh import PAGES, REFERENCE, ROOT, TUTORIALS, executed

STALE = "This is out of date. Run: python tools/refresh.py {}"


def read(page):
    return page.read_text(encoding="utf-8")


def quick_part(page):
    return read(page).partition(examples.SLOW)[0]


def check(page, text):
    names = {}
    changed = examples.changed_lines(text, examples.with_outputs(text, names))
    assert not changed, STALE.format(page.relative_to(ROOT))
    return names


def printed(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return "\n".join(output.get("text") or output["data"]["text/plain"] for output in outputs)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in quick_part(page) and page.stem != "architecture"],
    ids=lambda page: page.stem,
)
def test_the_quick_examples_of_a_page_show_their_real_output(page):
    check(page, quick_part(page))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples.SLOW in read(page)], ids=lambda page: page.stem
)
def test_all_the_examples_of_a_page_show_their_real_output(page):
    check(page, read(page))


@pytest.mark.slow
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_shows_its_real_output(path):
    shown = printed(nbformat.read(path, as_version=4))
    changed = examples.changed_lines(shown, printed(executed(path)))
    assert shown and not changed, STALE.format(path.relative_to(ROOT))


def test_the_api_reference_is_that_of_the_docstrings():
    assert read(REFERENCE) == reference.page(), STALE.format("docs/reference.md")


@pytest.mark.parametrize(
    ("shown", "is_stale"),
    [
        ("slope 0.250\n", False),
        ("slope  0.251\n", False),
        ("slope 0.252\n", True),
        ("slope -0.250\n", True),
        ("Slope 0.250\n", True),
        ("slope 0.250\nA note.\n", True),
        ("", True),
    ],
)
def test_only_rounding_may_differ_from_the_real_output(shown, is_stale):
    text = f"```python\nprint('slope 0.250')\n```\n\n```text\n{shown}```\n\nMore text.\n"
    assert bool(examples.changed_lines(text, examples.with_outputs(text, {}))) == is_stale


def test_the_estimator_that_the_architecture_adds_is_the_within_regression():
    page = ROOT / "docs" / "architecture.md"
    names = check(page, read(page))
    columns = names["df"][["lwage", "union", "married", "expersq"]].astype(float)
    y, *X = (columns - columns.groupby(names["df"]["nr"]).transform("mean")).to_numpy().T
    slopes, (squares,), *_ = np.linalg.lstsq(np.transpose(X), y)
    expected = [*slopes, np.sqrt(squares / (545 * 7))]
    cells = columns.to_numpy().reshape(545, 8, 4)
    on_arrays = names["Within"]().estimate(names["jp"].Panel(cells[..., 0], cells[..., 1:]))
    np.testing.assert_allclose([names["fit"].params, on_arrays.params], [expected] * 2, rtol=1e-6)


@pytest.mark.parametrize("page", [*PAGES, *TUTORIALS], ids=lambda page: page.stem)
def test_every_link_has_a_target(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", read(page)):
        other = page.parent / target if target else page
        assert other.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(other), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
