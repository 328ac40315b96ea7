"""A study's results as data frames."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.montecarlo.replications import Replications, reason

_RAW_LABELS = ("estimator", "rep", "status", "inaccurate")


def summary(
    samples: Sequence[Replications], level: float, nulls: Mapping[str, float]
) -> pd.DataFrame:
    names, rows = [*samples[0].cell, "estimator", "parameter"], {}
    # Estimates with no moments may overflow a square; the statistic is then rightly infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        for sample in samples:
            means = sample.scalar_extras()
            for column, parameter in enumerate(sample.truth):
                row = sample.summary(column, level, nulls[parameter])
                for extra, (value, mcse) in means.items():
                    name = _unclashed(extra, [*names, *row])
                    row |= {name: value, f"{name}_mcse": mcse}
                rows[*sample.label, parameter] = row
    return indexed(rows, names)


def estimates(samples: Sequence[Replications], level: float) -> pd.DataFrame:
    parts = []
    for sample in samples:
        for column, (parameter, truth) in enumerate(sample.truth.items()):
            low, high = sample.intervals(column, level).T
            columns = {
                "truth": truth,
                "estimate": sample.fields["params"][:, column],
                "std_error": sample.fields["std_errors"][:, column],
                "conf_low": low,
                "conf_high": high,
            }
            parts.append(_raw(sample, {"parameter": parameter}, columns))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def extras(samples: Sequence[Replications]) -> pd.DataFrame:
    taken = [*samples[0].cell, *_RAW_LABELS]
    parts = [
        _raw(sample, {}, {_unclashed(name, taken): values for name, values in sample.extras()})
        for sample in samples
    ]
    return pd.concat(parts, ignore_index=True)


def indexed(rows: Mapping[tuple[Any, ...], Mapping[str, Any]], names: list[str]) -> pd.DataFrame:
    """`rows` as a frame whose index has the levels `names`."""
    if len(names) == 1:
        return pd.DataFrame(list(rows.values()), pd.Index([key for (key,) in rows], name=names[0]))
    # Levels in the study's own order keep the index sorted, as pandas wants for look-ups.
    levels = [list(dict.fromkeys(key[j] for key in rows)) for j in range(len(names))]
    codes = [[level.index(key[j]) for key in rows] for j, level in enumerate(levels)]
    labels: list[Any] = [_labels(level) for level in levels]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex(labels, codes, names=names))


def _labels(values: list[Any]) -> pd.Index:
    """pandas would take None for a missing label, and drop its rows from groups and pivots."""
    return pd.Index(["None" if value is None else value for value in values], tupleize_cols=False)


def _raw(sample: Replications, inner: dict[str, str], columns: dict[str, Any]) -> pd.DataFrame:
    labels, reps = {**sample.cell, "estimator": sample.estimator, **inner}, len(sample.status)
    codes, positions = np.unique(sample.status, return_inverse=True)
    return pd.DataFrame(
        {
            **{name: _labels([value]).repeat(reps) for name, value in labels.items()},
            "rep": np.arange(reps),
            **columns,
            "status": _labels([reason(code) for code in codes])[positions],
            "inaccurate": sample.inaccurate,
        }
    )


def _unclashed(extra: str, taken: Container[str]) -> str:
    return f"extras.{extra}" if extra in taken else extra
