"""Noticing data that have a column for each period, where a row for each is needed."""

import collections
import re
from collections.abc import Hashable, Iterable

from jaxpanel.errors import listing, suggestion

_YEAR = r"(?:19|20)\d\d(?:[-_]?[qm]?\d\d?)?"
_PERIOD = rf"(?:(?<![a-z])(?:t|w|wave|yr?|year))?(?:{_YEAR}|\d\d?)"
_FORMS = [
    re.compile(
        rf"(?P<stub>(?:.*?\D)??)(?P<sep>[-_. ]?)(?P<period>{_YEAR})(?:年| \[YR\d+\])?", re.I
    ),
    re.compile(rf"(?P<stub>.*?[^\W\d_])(?P<sep>[-_. ]?)(?P<period>{_PERIOD})", re.I),
    re.compile(rf"(?P<period>{_YEAR})(?P<sep>[-_. 年])(?P<stub>\D.*)"),
]


def wide_hint(name: Hashable, columns: Iterable[Hashable]) -> str:
    """' The data look wide...' if that is why they have no column `name`, else nothing."""
    names = [str(column) for column in columns]
    groups: dict[str, list[re.Match[str]]] = collections.defaultdict(list)
    for column in names:
        if match := next(filter(None, (form.fullmatch(column) for form in _FORMS)), None):
            groups[match["stub"]].append(match)
    periods = {stub: {match["period"] for match in group} for stub, group in groups.items()}

    def is_wide(stub: str) -> bool:
        own = periods[stub]
        # x1 and x2 are more often two regressors, unless another variable is numbered alike.
        evident = len(own) > 2 or list(periods.values()).count(own) > 1
        shared = evident and own == periods.get(str(name))
        return len(own) > 1 and (shared or all(re.fullmatch(_YEAR, p, re.I) for p in own))

    stubs = [stub for stub in groups if is_wide(stub)]
    if not stubs or (name not in stubs and suggestion(name, names)):
        return ""
    group = groups[str(name) if name in stubs else stubs[0]]
    call, first = "pd.melt()", group[0]
    if first["stub"] and first.string.endswith(first["period"]):
        options = f", sep={first['sep']!r}" * bool(first["sep"])
        options += ", suffix='.+'" * (not first["period"].isdigit())
        call = f"pd.wide_to_long(df, {stubs}, i='id', j='period'{options})"
    shown = listing([match.string for match in group], 3)
    return (
        f" The data look wide, with a column for each period ({shown}). "
        f"Reshape them to one row for each unit and period: {call} in Python, reshape long in "
        "Stata, or pivot_longer() in R."
    )
