"""Published simulation designs, each in a module with a function `replicate`.

`replicate(reps=None, *, seed=0, checkpoint=None, progress=None)` returns a `Replication`.
"""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxpanel.errors import check_choice
from jaxpanel.tables import Printable, Table

__all__ = ["Replication", "names", "replicate"]


@dataclasses.dataclass(frozen=True, repr=False)
class Replication(Printable):
    """A study's tables by title, with the published figures beside ours where there are any.

    `plot`, if the study has a figure, draws it and returns the matplotlib figure.
    """

    tables: Mapping[str, pd.DataFrame]
    notes: tuple[str, ...] = ()
    plot: Callable[[], Any] | None = None

    def _rendered(self) -> list[Table]:
        last = len(self.tables) - 1
        return [
            Table.of(frame, title=title, notes=self.notes if j == last else ())
            for j, (title, frame) in enumerate(self.tables.items())
        ]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._rendered()))

    def to_html(self) -> str:
        return "".join(table.to_html() for table in self._rendered())


def names() -> list[str]:
    """The studies that `replicate` knows."""
    modules = (module.name for module in pkgutil.iter_modules(__path__))
    return sorted(name.replace("_", "-") for name in modules if not name.startswith("_"))


def replicate(name: str, reps: int | None = None, **options: Any) -> Replication:
    """Run the study `name` with `reps` replications per cell (by default, the study's own).

    `names()` lists the studies. The `options` are `seed`, `checkpoint` and `progress`, as in
    `monte_carlo`.
    """
    check_choice("name", name, names())
    study = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    return study.replicate(reps, **options)
