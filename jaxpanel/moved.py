"""Keeps the dotted paths that an earlier release documented, such as `jaxpanel.api.fit.logit`."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each former module, and the modules that now hold its names.
MOVED = {
    "api.empirical_likelihood": "estimators.empirical_likelihood.call",
    "api.fit": "estimators.calls estimators.shortcuts",
    "api.frontier": "estimators.frontier.call",
    "api.iv": "estimators.iv.call",
    "api.single_index": "estimators.single_index.call",
    "api.varying_coefficient": "estimators.varying.call",
    "cache": "engine.cache",
    "models.conditional": "estimators.conditional.arrays",
    "models.empirical_likelihood.model": "estimators.empirical_likelihood.arrays",
    "models.estimate": "engine.estimate",
    "models.fixed_effects.model": "estimators.fixed.arrays",
    "models.frontier": "estimators.frontier.arrays",
    "models.iv.estimator": "estimators.iv.arrays",
    "models.mcem.model": "estimators.random.em.arrays",
    "models.model": "engine.model",
    "models.panel": "engine.panel",
    "models.pooled": "estimators.pooled.arrays",
    "models.random_effects": "estimators.random.arrays",
    "models.single_index.fit": "estimators.single_index.fit",
    "models.single_index.model": "estimators.single_index.arrays",
    "models.varying_coefficient": "estimators.varying.arrays",
    "results.base": "inference.result",
    "results.comparison": "estimators.comparison inference.side_by_side",
    "results.empirical_likelihood": "estimators.empirical_likelihood.result",
    "results.fixed_effects": "estimators.fixed.result",
    "results.frontier": "estimators.frontier.result",
    "results.hypothesis": "inference.hypothesis",
    "results.iv": "estimators.iv.result",
    "results.panel": "estimators.likelihood.result",
    "results.random_effects": "estimators.random.result",
    "results.ratio": "estimators.empirical_likelihood.ratio",
    "results.single_index": "estimators.single_index.result",
    "results.summary": "inference.summary",
    "results.varying_coefficient": "estimators.varying.result",
}


def former_member(module: str, name: str) -> Any:
    """What `module.name` used to be: a former submodule, or a name that has moved."""
    if _Importer().find_spec(f"{module}.{name}"):
        return importlib.import_module(f"{module}.{name}")
    own = module.removeprefix("jaxpanel.")
    # A former package also offered the names of its modules.
    homes = [new for old, new in MOVED.items() if own in (old, old.rpartition(".")[0])]
    for home in " ".join(homes).split() * (not name.startswith("__")):
        if name in (members := vars(importlib.import_module(f"jaxpanel.{home}"))):
            return members[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = name != "jaxpanel" and any(
            f"jaxpanel.{old}.".startswith(f"{name}.") for old in MOVED
        )
        return ModuleSpec(name, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: former_member(module.__name__, name)


sys.meta_path.insert(0, _Importer())
