"""Periods and dates that text spells in only one way: 2019q3, Sep 2019, 2019年9月30日."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

CLOCK = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|\d{{1,2}}[- ]?{MONTH}[- ]?\d{{4}}"
    rf"|{MONTH}(?: \d{{1,2}},)?[- ]?\d{{4}}|\d{{4}}[- ]?{MONTH}){CLOCK}",
    re.I,
)
_YEAR, _PART = r"(?P<year>\d{4})", r"(?P<part>\d{1,2})"
# By the number of parts in a year. A month after a point is told from a decimal by its "10".
_PERIODS = [
    *(
        (parts, re.compile(pattern, re.I))
        for parts, letter in {2: "[hs]", 4: "q", 12: "m", 53: "w"}.items()
        for pattern in (
            rf"{_YEAR}[-_ :/.]?{letter}{_PART}",
            rf"{_YEAR}[-_ ]{_PART}{letter}",
            rf"{letter}{_PART}[-_ /.]{_YEAR}",
            rf"{_PART}{letter}[-_ ]?{_YEAR}",
        )
    ),
    (12, re.compile(rf"{_YEAR}[-/_]{_PART}")),
    (12, re.compile(rf"{_PART}[-/]{_YEAR}")),
    (1, re.compile(rf"{_YEAR}y(?P<part>1)")),
]
_DOTTED_MONTH = re.compile(rf"{_YEAR}\.(?P<part>[1-9]|1[0-2])")
_DIGITS = str.maketrans("〇零一二三四五六七八九", "00123456789")
# Chinese, Japanese and Korean units, as the letters above.
_UNITS = {
    r"(\d?)十(\d?)": lambda tens: f"{tens[1] or 1}{tens[2] or 0}",
    r"^(\d{4}) ?(?:年度?|년) ?第? ?": r"\1y",
    r"y(\d+) ?[月월] ?(\d+) ?[日号號일]": r"-\1-\2 ",
    r" +(\d+) ?[时時点시] ?(?:(\d+) ?[分분])? ?(?:(\d+) ?[秒초])?": lambda clock: (
        " " + ":".join(f"{int(part):02}" for part in clock.groups("0"))
    ),
    r"y(\d+) ?(?:月份?|월)$": r"m\1",
    r"y(\d) ?(?:季度?|4半期|분기)$": r"q\1",
    r"y(\d+) ?[周週주]$": r"W\1",
    r"y(?:上半[年期]|上期|상반기)$": "h1",
    r"y(?:下半[年期]|下期|하반기)$": "h2",
    r"(?<=^\d{4})y(?=\d?[QqHh])": " ",
    r"(?<=^\d{4})y$": "y1",
}


class Periods(NamedTuple):
    """Years, and the parts of them from 1. With 53 `per_year`, a year has 52 weeks or 53."""

    years: np.ndarray
    parts: np.ndarray
    per_year: int


def spelled_periods(labels: Sequence[str]) -> Periods | None:
    """The half-years, quarters, months or weeks that all the `labels` spell, if they do."""
    forms = _PERIODS
    if any(label.endswith(".10") for label in labels):
        forms = [*forms, (12, _DOTTED_MONTH)]
    found = []
    for label in map(_latin, labels):
        matches = ((count, form.fullmatch(label)) for count, form in forms)
        count, match = next((pair for pair in matches if pair[1]), (0, None))
        if match is None or not 1 <= int(match["part"]) <= count:
            return None
        found.append((int(match["year"]), int(match["part"]), count))
    if len({count for *_, count in found}) != 1:
        return None
    years, parts, counts = np.array(found).T
    # Stata writes 2020w52, and has no week 53.
    stata = counts[0] == 53 and parts.max() < 53 and all("w" in label for label in labels)
    return Periods(years, parts, 52 if stata else int(counts[0]))


def spelled_dates(labels: Iterable[str]) -> pd.DatetimeIndex | None:
    """The dates, if each label has a full year, and puts it first or names its month."""
    plain = []
    for label in map(_latin, labels):
        if not _DATE.fullmatch(label):
            return None
        plain.append(label)
    dates = pd.to_datetime(plain, format="mixed", errors="coerce")
    return None if dates.hasnans else dates


def in_time_order(text: pd.Series) -> pd.Series | None:
    """Labels of periods as a factor whose levels run in time; None for any other text."""
    labels = list(text.dropna().unique())
    if (periods := spelled_periods(labels)) is None:
        return None
    levels = [labels[j] for j in np.lexsort((periods.parts, periods.years))]
    return text.astype(pd.CategoricalDtype(levels, ordered=True))


def _latin(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label).translate(_DIGITS)
        for pattern, replacement in _UNITS.items():
            label = re.sub(pattern, replacement, label)  # type: ignore[call-overload]
    return " ".join(label.split())
