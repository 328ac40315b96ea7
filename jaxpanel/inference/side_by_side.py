"""Several fits in one table."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from jaxpanel.errors import OptionError, check_count, strict
from jaxpanel.inference.result import Result
from jaxpanel.tables import Table, fixed

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"))


@strict
def compare(fits: Sequence[Result] | Mapping[str, Result], *, decimals: int = 3) -> Table:
    """Several fits side by side: `print` the table, or call `to_html` or `to_latex`.

    `fits` is a list, or a dict by column heading. For more control, pass the same fits to the
    maketables package's `ETable`.
    """
    check_count("decimals", decimals, 0)
    fits = fits if isinstance(fits, Iterable) else [fits]
    named = (
        dict(fits) if isinstance(fits, Mapping) else {f"({j})": f for j, f in enumerate(fits, 1)}
    )
    results = list(named.values())
    if not results or not all(isinstance(fit, Result) for fit in results):
        raise OptionError("compare takes a list or a dict of jaxpanel results.")
    tables = [fit.tidy() for fit in results]

    def lines(term: str) -> list[list[str]]:
        cells = [_cells(t.loc[term], decimals) if term in t.index else ("", "") for t in tables]
        return [[term, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]

    slopes = dict.fromkeys(name for fit in results for name in fit._coefficients.slopes)
    others = dict.fromkeys(name for table in tables for name in table.index if name not in slopes)
    effects = [
        [f"Fixed effects: {name}", *("yes" * (name in fit._fixed_effects) for fit in results)]
        for name in dict.fromkeys(name for fit in results for name in fit._fixed_effects)
    ]
    statistics = [
        *effects,
        ["Observations", *(f"{fit.nobs:,}" for fit in results)],
        ["Groups", *("" if fit.ngroups is None else f"{fit.ngroups:,}" for fit in results)],
        ["Log likelihood", *(fixed(fit.loglik, 2) for fit in results)],
        ["Std. errors", *(fit.cov_type for fit in results)],
    ]
    statistics = [row for row in statistics if any(row[1:])]
    if not all(fit.converged for fit in results):
        statistics.append(["Converged", *("yes" if fit.converged else "NO" for fit in results)])
    header = [["", *map(str, named)], ["", *(fit._outcome for fit in results)]]
    sections = [[line for term in terms for line in lines(term)] for terms in (slopes, others)]
    legend = ", ".join(f"{stars} p < {size}" for size, stars in reversed(_STARS))
    return Table(
        header, [*sections, statistics], notes=[f"Standard errors in parentheses; {legend}"]
    )


def _cells(row: pd.Series, decimals: int) -> tuple[str, str]:
    stars = next((stars for size, stars in _STARS if row["p_value"] < size), "")
    return (
        f"{fixed(row['estimate'], decimals)}{stars:<3}",
        f"({fixed(row['std_error'], decimals)})  ",
    )
