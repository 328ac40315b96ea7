"""What is asked of a file: the columns that a model names, and the options for reading it."""

import dataclasses
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from jaxpanel.errors import DataError, Notes, OptionError, listing

DATES = ("dmy", "mdy", "ymd", "serial")
DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_TOKEN = re.compile(
    r"""(?P<factor>\b[Ci]\(\s*)?
    (?: `(?P<ticked>[^`]+)`
      | \bQ\(\s*['"](?P<quoted>.+?)['"]\s*\)
      | '[^']*' | "[^"]*"
      | (?<![\w.]) (?P<bare>[^\W\d][\w.]*+) (?P<call>\s*\()?
    )""",
    re.X,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format:
    """The options that say how a file is written. None leaves the matter to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] | None = None
    dates: str | None = None
    header_row: int | None = None
    drop_rows: Collection[int] | None = None
    sheet: str | None = None
    value_labels: str | None = None

    def option(self, name: str, value: object = None) -> str:
        """An option as the caller would write it, for a message."""
        return f"{name}={'' if value is None else repr(value)}"

    def allow(self, kind: str, *names: str) -> None:
        """Refuse every option but `names`, as meaning nothing for this `kind` of data."""
        for name, value in vars(self).items():
            if value is not None and name not in names:
                raise OptionError(f"{self.option(name)} does not apply to {kind}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wanted:
    """The names that a model uses, by their part in it. With no names, every column is wanted.

    Only these columns are read, so a fault in another one stops nothing.
    """

    outcome: Collection[str] = ()
    regressors: Collection[str] = ()
    factors: Collection[str] = ()
    groups: Collection[str] = ()
    time: Collection[str] = ()
    numbers: Collection[str] = ()
    binary: bool = False  # the outcome is 0 or 1
    levels: bool = False  # the outcome is ordered or multinomial
    #: Where there is no model, the columns that may hold a spreadsheet's day numbers.
    serials: Collection[str] = ()

    @property
    def names(self) -> set[str]:
        return {*self.variables, *self.groups, *self.time, *self.numbers}

    @property
    def variables(self) -> set[str]:
        """The columns whose values, if they are text, name coefficients or the event."""
        return {*self.outcome, *self.regressors, *self.factors}

    def only_labels(self, name: str) -> bool:
        """Whether the column does no more than tell rows apart."""
        valued = {*self.outcome, *self.regressors, *self.time, *self.numbers}
        return name in self.names and name not in valued

    def covers(self, name: str, part: Collection[str]) -> bool:
        """Whether the column plays this `part`. With no model, every column counts as doing so."""
        return name in part or not self.names

    def doubt(self, error: DataError, notes: Notes) -> None:
        """Raise the `error` about a column if a model uses it. With no model, only caution."""
        if self.names:
            raise error
        notes.caution(str(error))

    def found_in(self, cells: Iterable[str]) -> int:
        return len({name.casefold() for name in self.names} & {cell.casefold() for cell in cells})

    def locate(self, header: Sequence[str], notes: Notes) -> list[str]:
        """The header in the model's spelling, where the two differ only in letter case."""
        spelled = list(header)
        taken = []
        for name in sorted(self.names - set(header)):
            alike = [j for j, cell in enumerate(spelled) if cell.casefold() == name.casefold()]
            if len(alike) == 1 and spelled[alike[0]] not in self.names:
                taken.append(header[alike[0]])
                spelled[alike[0]] = name
        if taken:
            notes.append(f"Ignored letter case to find {listing(taken)} in the data.")
        return spelled

    def positions(self, header: Sequence[str]) -> list[int]:
        names = self.names
        return [j for j, name in enumerate(header) if name and (name in names or not names)]


def delimiter_of(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise OptionError(f"The delimiter {text!r} is not one character, tab or space.")
    return delimiter


def names_in(text: str) -> tuple[set[str], set[str]]:
    """The names in part of a formula that may be columns: those outside C(), and those inside."""
    plain: set[str] = set()
    factors: set[str] = set()
    for token in _TOKEN.finditer(text):
        name = token["ticked"] or token["quoted"] or token["bare"]
        if token["call"]:  # a function, or a column's method as in x.abs()
            name = "" if name.startswith("np.") else name.rpartition(".")[0]
        if name:
            (factors if token["factor"] else plain).add(name)
    return plain, factors


def tidy_name(cell: object) -> str:
    """A column's name as one would type it: composed accents, and single spaces within."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\ufeff", "").split())
