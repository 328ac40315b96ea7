"""The rules of docs/architecture.md that can be read off the source."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import jaxpanel as jp

ROOT = Path(jp.__file__).parent
#: From the bottom up. A package imports only from those before it.
LAYERS = [
    *("errors", "tables", "progress", "moved", "numerics", "families", "engine", "datasets"),
    *("data", "inference", "estimators", "montecarlo", "simulators", "checks", "studies", "cli"),
]
ABOVE_ARRAYS = ("pandas", "formulaic", "jaxpanel.data", "jaxpanel.inference")


def name_of(path):
    return ".".join(("jaxpanel", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    )


TREES = {name_of(path): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def imported(node):
    """The modules that run when `node` does, at once or later. Those for type hints do not."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        inner = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in TREES else node.module for name in inner}
    return set().union(*map(imported, ast.iter_child_nodes(node)))


IMPORTS = {name: imported(tree) for name, tree in TREES.items() if name != "jaxpanel"}


def reached(name):
    seen, waiting = set(), [name]
    while waiting:
        new = IMPORTS.get(waiting.pop(), set()) - seen
        seen |= new
        waiting += new
    return seen


def test_imports_point_down_the_layers():
    for name, others in IMPORTS.items():
        if (layer := name.split(".")[1]) == "__main__":
            continue
        for other in (other for other in others if other.startswith("jaxpanel.")):
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(layer), (name, other)
        assert "jaxpanel" not in others or layer in ("studies", "cli"), name


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) >= len(IMPORTS)


def test_no_estimators_import_each_other():
    folders = collections.defaultdict(set)
    for name, others in IMPORTS.items():
        if name.startswith("jaxpanel.estimators."):
            own = name.split(".")[2]
            used = {o.split(".")[2] for o in others if o.startswith("jaxpanel.estimators.")}
            folders[own] |= used - {own}
    assert "iv" in list(graphlib.TopologicalSorter(folders).static_order())


@pytest.mark.parametrize(
    "name", [n for n in IMPORTS if n.endswith(".arrays") or n.split(".")[1] in LAYERS[4:7]]
)
def test_array_code_knows_no_data_frames(name):
    assert not [other for other in reached(name) if other.startswith(ABOVE_ARRAYS)]


def test_no_code_asks_which_family_it_has():
    families = set(jp.families.__all__)
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in (
                "isinstance",
                "issubclass",
            ):
                asked = {getattr(part, "id", getattr(part, "attr", "")) for part in ast.walk(node)}
                assert not asked & families, name


def test_a_class_name_has_one_meaning():
    classes = [
        node.name
        for name, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and ".studies." not in name and node.name[0] != "_"
    ]
    assert [name for name, count in collections.Counter(classes).items() if count > 1] == []
