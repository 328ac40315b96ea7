"""`i(f, x, ref=)`: a dummy for each level of a factor, alone or times a number, as in fixest."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import stateful_transform

from jaxpanel.data.formulas.dual import Dual
from jaxpanel.errors import listed, listing

_MOST_LEVELS = 2_000


class Dummies(NamedTuple):
    """The `factor`'s levels in order, and each one's column; a reference level has None."""

    factor: str
    levels: list[Any]
    columns: list[str | None]


@stateful_transform
def dummies(
    factor: Any, times: Any = None, ref: Any = None, *, names: tuple[str, ...], _state: Any
) -> Any:
    """`names` are the first two arguments as the formula has them."""
    factor = pd.Series(getattr(factor, "value", factor))
    if "dummies" not in _state:
        _state["dummies"] = _learn(factor, names, ref, times is None)
    _, levels, columns = _state["dummies"]
    codes = pd.Index(levels).get_indexer(factor)
    if np.any(codes < 0):
        raise ValueError(f"The fit did not see the level {listing(factor[codes < 0].unique())}.")
    times = 1.0 if times is None else times if isinstance(times, Dual) else np.asarray(times, float)
    values = {name: times * (1.0 * (codes == j)) for j, name in enumerate(columns) if name}
    return FactorValues(values, kind="numerical", format="{field}")


def _learn(factor: pd.Series, names: tuple[str, ...], ref: Any, alone: bool) -> Dummies:
    found = pd.factorize(factor, sort=True)[1].tolist()
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found]
    if len(levels) > _MOST_LEVELS:
        raise ValueError(f"It has {len(levels):,} levels. Absorb them after '|', or merge some.")
    spelled = [str(level).removesuffix(" 00:00:00") for level in levels]
    left_out = set() if ref is not None or not alone else {0}
    for value in listed(ref):
        if not (found := [j for j, v in enumerate(levels) if v == value or spelled[j] == value]):
            raise ValueError(f"ref={value!r} is not among the levels {listing(levels, 10)}.")
        left_out.update(found)
    if len(left_out) == len(levels):
        raise ValueError("Every level is a reference level, so no column is left.")
    columns = [":".join([f"{names[0]}::{level}", *names[1:]]) for level in spelled]
    return Dummies(names[0], levels, [None if j in left_out else c for j, c in enumerate(columns)])
