"""Stata files, whose numbers may be dates or carry value labels."""

import collections
import io
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from jaxpanel.data.files.encodings import Encoding, find_encoding
from jaxpanel.data.files.grid import Cells
from jaxpanel.data.files.request import Format, Wanted
from jaxpanel.data.files.stata_times import as_time
from jaxpanel.data.files.values import read_values
from jaxpanel.errors import DataError, Notes, listing


class _RawReader(StataReader):
    """Gives text as one character for each byte, since pandas has no option for the encoding."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def read_stata(data: bytes, wanted: Wanted, format: Format, notes: Notes) -> pd.DataFrame:
    format.allow("a Stata file", "encoding", "value_labels", "decimal", "missing", "dates")
    # Left to itself, pandas refuses repeated labels and mixes labels with unlabelled numbers.
    with _RawReader(io.BytesIO(data), convert_categoricals=False, convert_dates=False) as reader:
        stored, sets = reader.read(), reader.value_labels()
        # No public attribute has a variable's set of labels, or its display format.
        attached, displays = reader._lbllist, reader._fmtlist
        is_unicode = reader._format_version > 117
    texts = {name: column.unique() for name, column in stored.items() if column.dtype.kind == "O"}
    raw = [stored.columns, *(labels.values() for labels in sets.values()), *texts.values()]
    encoding, spelled = _decode(raw, is_unicode, wanted, format, notes)
    for name in texts:
        stored[name] = stored[name].map(spelled)
    cells = Cells.of(stored.rename(columns=spelled), wanted, notes)
    # A regressor stays Stata's own number, and so does a time that is a period number already.
    numeric = {*wanted.regressors, *wanted.outcome, *wanted.numbers}
    for name, display in zip(cells.header, displays, strict=True):
        if name in cells.frame and name not in numeric:
            time = as_time(cells.frame[name], display, wanted.covers(name, wanted.factors))
            cells = cells._replace(frame=cells.frame.assign(**{name: time}))
    frame = read_values(cells, wanted, format, notes)
    undecided: list[str] = []
    for name, key in zip(cells.header, attached, strict=True):
        if name in cells.frame and key in sets and frame[name].dtype.kind in "iuf":
            labels = {code: spelled[label] for code, label in sets[key].items()}
            frame[name] = _labelled(frame[name], labels, wanted, format, notes, undecided)
    if undecided:
        notes.caution(
            f"Every value of {listing(undecided, 20)} has a label, but was read as a number. For "
            f"factors, use C() in a formula, or pass {format.option('value_labels', 'factors')}."
        )
    encoding.check_columns(frame, wanted, format, notes)
    return frame


def _decode(
    groups: Iterable[Iterable[str]], is_unicode: bool, wanted: Wanted, format: Format, notes: Notes
) -> tuple[Encoding, dict[str, str]]:
    """The file's code page, and what each raw text spells.

    Stata has written UTF-8 since version 14, but keeps the bytes of text that it was given.
    """
    raw = {text: text.encode("latin-1") for group in groups for text in group}
    spelled = {text: bytes_.decode("utf-8", "replace") for text, bytes_ in raw.items()}
    legacy = [t for t in raw if "\ufffd" in spelled[t] or not (is_unicode or t.isascii())]
    encoding = find_encoding(b" ".join(map(raw.__getitem__, legacy)), format, wanted.names, notes)
    return encoding, spelled | {text: raw[text].decode(encoding.name, "replace") for text in legacy}


def _labelled(
    codes: pd.Series,
    labels: Mapping[float, str],
    wanted: Wanted,
    format: Format,
    notes: Notes,
    undecided: list[str],
) -> pd.Series:
    """A labelled column as its numbers, as Stata sees it, or as a factor where one is meant.

    With no model to refuse, a column that could be either is added to `undecided`.
    """
    name, values, choice = codes.name, np.unique(codes.dropna()), format.value_labels
    known = {value: labels[value] for value in values.tolist() if labels.get(value)}
    if not known or (wanted.names and name not in wanted.variables):
        return codes
    complete, indicator = len(known) == len(values), set(values) <= {0, 1}
    distinct = complete and len(set(known.values())) == len(known)
    shown = listing([f"{value:g} = {label}" for value, label in known.items()], 4)
    if name in wanted.outcome:
        if wanted.binary and indicator and 1 in known:
            notes.append(f"The event is {name} = 1, labelled {known[1]!r}.")
        if wanted.levels and values[0] < 0 and choice != "numbers":
            notes.append(
                f"Every code of {name!r} is a level ({shown}). Use {format.option('missing')} for "
                "codes that stand for no answer."
            )
        if wanted.levels or (wanted.binary and distinct and len(values) == 2 and not indicator):
            return codes if choice == "numbers" else _factor(codes, values, known)
    elif name not in wanted.regressors and wanted.names:
        return codes if choice == "numbers" else _factor(codes, values, known)
    elif choice == "factors" and complete:
        return _factor(codes, values, known)
    elif choice is None and distinct and len(values) > 2:
        if not wanted.names:
            undecided.append(str(name))
            return codes
        raise DataError(
            f"Every value of {name!r} has a label ({shown}), so it could be a number or a factor. "
            f"Write C({name}) for a factor, or pass {format.option('value_labels', 'numbers')} or "
            f"{format.option('value_labels', 'factors')}."
        )
    if not indicator and choice != "numbers":
        notes.append(
            f"{name!r} was read as numbers, without its labels ({shown}). Use "
            f"{format.option('missing')} for codes that stand for no answer."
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
