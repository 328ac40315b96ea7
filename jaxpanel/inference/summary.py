"""The printed summary of a fit."""

import dataclasses
import html
import itertools
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxpanel.tables import Table, fixed, number, pad, width

Fact = tuple[str, str]


def coefficient_table(outcome: str, sections: Sequence[pd.DataFrame], level: float) -> Table:
    """Frames with the columns of `tidy()`, one under the other."""

    def row(term: str, line: pd.Series) -> list[str]:
        tested = pd.notna(line["statistic"])
        test = [fixed(line["statistic"], 2), fixed(line["p_value"], 3)] if tested else ["", ""]
        numbers = [
            number(line[key], 5) for key in ("estimate", "std_error", "conf_low", "conf_high")
        ]
        return [str(term), *numbers[:2], *test, *numbers[2:]]

    header = [outcome, "Coefficient", "Std. err.", "z", "P>|z|", f"[{level:.0%} conf.", "interval]"]
    return Table([header], [[row(*item) for item in frame.iterrows()] for frame in sections])


class Summary(str):
    """A fit's summary as text. A notebook shows it as HTML; `to_html` and `to_latex` convert it."""

    _page: "Page"

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        return self._page.to_html()

    def to_latex(self) -> str:
        """The tables as `tabular` environments; they need the booktabs package."""
        return self._page.to_latex()

    _repr_html_ = to_html


class Page(NamedTuple):
    """What a summary holds: facts about the model and the sample, tables, and closing lines."""

    title: str
    model: Sequence[Fact]
    sample: Sequence[Fact]
    tables: Sequence[Table]
    footer: Sequence[str]

    def summary(self) -> Summary:
        summary = Summary(self.to_text())
        summary._page = self
        return summary

    def to_text(self) -> str:
        tables = "\n".join(map(str, self.tables))
        left = [f"{label}: {value}" for label, value in self.model]
        labels = max((width(label) for label, _ in self.sample), default=0)
        values = max((width(value) for _, value in self.sample), default=0)
        right = [f"{pad(k, labels)} = {pad(v, values, left=False)}" for k, v in self.sample]
        size = max(map(width, tables.splitlines()))
        column = max(size - labels - values - 3, *(width(line) + 3 for line in left), 0)
        facts = [
            (pad(first, column) + second).rstrip()
            for first, second in itertools.zip_longest(left, right, fillvalue="")
        ]
        footer = [
            textwrap.fill(line, max(size, 79), subsequent_indent="  ") for line in self.footer
        ]
        return "\n".join([self.title, "", *facts, "", tables, *footer])

    def to_html(self) -> str:
        pairs = itertools.zip_longest(self.model, self.sample, fillvalue=("", ""))
        facts = Table([], [[[*left, *right] for left, right in pairs]], stubs=3, title=self.title)
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self.footer)
        return "".join(table.to_html() for table in (facts, *self.tables)) + footer

    def to_latex(self) -> str:
        facts = [f"{label}: {value}" for label, value in (*self.model, *self.sample)]
        notes = [
            part for line in ("; ".join(facts), *self.footer) for part in textwrap.wrap(line, 90)
        ]
        tables = [*self.tables[:-1], dataclasses.replace(self.tables[-1], notes=notes)]
        return "\n\n".join(table.to_latex() for table in tables)
