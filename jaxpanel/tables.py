"""One table, as text, HTML or LaTeX. Cells are always text, never markup."""

import dataclasses
import html
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

TextRow = Sequence[str]

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row break these would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: float, digits: int = 6) -> str:
    """`value` in about `digits` digits, or more if it is small, and '.' if it is missing."""
    if math.isnan(value):
        return "."
    if value != 0 and not 1e-4 <= abs(value) < 10 ** (digits + 1):
        return f"{value:.{max(digits - 3, 1)}e}"
    if 0 < abs(value) < 0.01:
        return f"{value:.{digits + 1}f}"
    return f"{value:.{max(digits - len(str(int(abs(value)))), 0)}f}"


def fixed(value: float, decimals: int) -> str:
    """`value` to a fixed number of decimals, and '.' if it is missing."""
    return "." if math.isnan(value) else f"{value:.{decimals}f}"


def width(text: str) -> int:
    """The number of terminal columns that `text` takes up."""
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def pad(text: str, size: int, left: bool = True) -> str:
    gap = " " * (size - width(text))
    return text + gap if left else gap + text


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


class Printable:
    """Shows its `str` at the prompt, and its `to_html` in a notebook."""

    def to_html(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        return self.to_html()


@dataclasses.dataclass(frozen=True, repr=False)
class Table(Printable):
    """Header rows, then sections of rows with a rule between them.

    The first `stubs` columns are aligned left and the others right.
    """

    header: Sequence[TextRow]
    sections: Sequence[Sequence[TextRow]]
    stubs: int = 1
    title: str = ""
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, frame: Any, decimals: int = 3, title: str = "", notes: TextRow = ()) -> "Table":
        """A data frame as a table, with a section for each value of its outer index levels."""

        def cell(value: Any) -> str:
            return fixed(value, decimals) if isinstance(value, float) else str(value)

        stubs, depth = frame.index.nlevels, frame.columns.nlevels
        header = [
            [""] * stubs + [str(label) for label in frame.columns.get_level_values(level)]
            for level in range(depth)
        ]
        header[-1][:stubs] = [str(name or "") for name in frame.index.names]
        sections: list[list[TextRow]] = []
        previous = None
        for key, *values in frame.itertuples():
            labels = [str(label) for label in (key if stubs > 1 else [key])]
            if labels[:-1] != previous:
                previous = labels[:-1]
                sections.append([])
            else:
                labels[:-1] = [""] * (stubs - 1)
            sections[-1].append(labels + [cell(value) for value in values])
        return cls(header, sections, stubs, title, notes)

    @property
    def _groups(self) -> list[Sequence[TextRow]]:
        return [rows for rows in (self.header, *self.sections) if rows]

    def __str__(self) -> str:
        columns = zip(*(row for rows in self._groups for row in rows), strict=True)
        sizes = [max(map(width, column)) for column in columns]
        rule = "-" * (sum(sizes) + 2 * (len(sizes) - 1))
        lines = [self.title, rule] if self.title else [rule]
        for rows in self._groups:
            for row in rows:
                cells = (pad(text, sizes[j], j < self.stubs) for j, text in enumerate(row))
                lines.append("  ".join(cells).rstrip())
            lines.append(rule)
        return "\n".join([*lines, *self.notes])

    def to_html(self) -> str:
        def line(row: TextRow, tag: str) -> str:
            sides = ["left"] * self.stubs + ["right"] * len(row)
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
                for text, side in zip(row, sides, strict=False)
            )
            return f"<tr>{''.join(cells)}</tr>"

        parts = [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        parts.append(f"<thead>{''.join(line(row, 'th') for row in self.header)}</thead>")
        parts += [
            f"<tbody>{''.join(line(r, 'td') for r in rows)}</tbody>" for rows in self.sections
        ]
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table>{''.join(parts)}</table>{notes}"

    def to_latex(self) -> str:
        """A `tabular` environment; it needs the booktabs package."""
        count = len(self._groups[0][0])
        body = "\n\\midrule\n".join(
            "\n".join(" & ".join(map(latex, row)) + r" \\" for row in rows) for rows in self._groups
        )
        notes = [
            rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {latex(n)}}} \\" for n in self.notes
        ]
        start = rf"\begin{{tabular}}{{{'l' * self.stubs}{'r' * (count - self.stubs)}}}"
        return "\n".join([start, r"\toprule", body, r"\bottomrule", *notes, r"\end{tabular}"])
