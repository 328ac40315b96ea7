"""Stata files, whose numbers may carry value labels."""

import collections
import io
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpanel.data.files.grid import Cells
from jaxpanel.data.files.request import Format, Wanted
from jaxpanel.data.files.values import read_values
from jaxpanel.errors import DataError, Notes, listing

_EPOCH = np.datetime64("1960-01-01", "ms")


def read_stata(data: bytes, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    format.allow("a Stata file", "value_labels", "decimal", "missing", "dates")
    # Left to itself, pandas refuses repeated labels and mixes labels with unlabelled numbers.
    with pd.read_stata(
        io.BytesIO(data), iterator=True, convert_categoricals=False, convert_dates=False
    ) as reader:
        stored, sets = reader.read(), reader.value_labels()  # type: ignore[attr-defined]
        # No public attribute says which set of labels a variable has; often it shares its name.
        attached = getattr(reader, "_lbllist", stored.columns)
    cells = Cells.of(stored, wanted, notes)
    originals = dict(zip(cells.header, stored.columns, strict=True))
    time = set(wanted.time) & set(cells.frame.select_dtypes("number")) - set(wanted.regressors)
    dated = {name: _dated(cells.frame[name], data, originals[name]) for name in time}
    frame = read_values(cells._replace(frame=cells.frame.assign(**dated)), wanted, format, notes)
    for name, labels in zip(cells.header, attached, strict=True):
        if name in cells.frame and labels in sets and frame[name].dtype.kind in "iuf":
            frame[name] = _labelled(frame[name], sets[labels], wanted, format.value_labels, notes)
    return frame


def _labelled(
    codes: pd.Series, labels: Mapping[float, str], wanted: Wanted, choice: str | None, notes: Notes
) -> pd.Series:
    """A labelled column as its numbers, as Stata sees it, or as a factor where one is meant."""
    name, values = codes.name, np.unique(codes.dropna())
    known = {value: labels[value] for value in values.tolist() if labels.get(value)}
    if not known or (wanted.names and name not in wanted.variables):
        return codes
    complete, indicator = len(known) == len(values), set(values) <= {0, 1}
    distinct = complete and len(set(known.values())) == len(known)
    shown = listing([f"{value:g} = {label}" for value, label in known.items()], 4)
    if name in wanted.outcome:
        if wanted.binary and indicator and 1 in known:
            notes.append(f"The event is {name} = 1, labelled {known[1]!r}.")
        if wanted.binary and distinct and len(values) == 2 and not indicator:
            return codes if choice == "numbers" else _factor(codes, values, known)
    elif name not in wanted.regressors and wanted.names:
        return codes if choice == "numbers" else _factor(codes, values, known)
    elif choice == "factors" and complete:
        return _factor(codes, values, known)
    elif choice is None and distinct and len(values) > 2 and wanted.names:
        raise DataError(
            f"Every value of {name!r} has a label ({shown}), so it could be a number or a factor. "
            f"Write C({name}) for a factor, or pass --value-labels numbers or factors."
        )
    if not indicator and choice != "numbers":
        notes.append(
            f"{name!r} was read as numbers, without its labels ({shown}). Use --missing for codes "
            "that stand for no answer."
        )
    return codes


def _factor(codes: pd.Series, values: np.ndarray, known: Mapping[float, str]) -> pd.Series:
    """A level for each code, in the order of the codes. Codes that share a label stay apart."""
    labels = [known.get(value, f"{value:.10g}") for value in values.tolist()]
    uses = collections.Counter(labels)
    levels = [
        label if uses[label] == 1 else f"{label} ({value:.10g})"
        for label, value in zip(labels, values, strict=True)
    ]
    positions = pd.Index(values).get_indexer(codes)
    return pd.Series(pd.Categorical.from_codes(positions, pd.Index(levels), True), codes.index)


def _dated(numbers: pd.Series, data: bytes, column: str) -> pd.Series:
    """Days and clock times as dates. Years, quarters and the like are period numbers already."""
    dates = pd.read_stata(io.BytesIO(data), columns=[column], convert_categoricals=False)[column]
    if dates.dtype.kind != "M":
        return numbers
    elapsed, known = dates.to_numpy("M8[ms]") - _EPOCH, numbers.notna().to_numpy()
    for unit in (np.timedelta64(1, "D"), np.timedelta64(1, "ms")):
        if np.all(np.abs(elapsed / unit - numbers.to_numpy())[known] < 1):
            return dates.set_axis(numbers.index).where(known)
    return numbers
