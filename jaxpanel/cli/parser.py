"""The grammar of the command line."""

import argparse
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxpanel
from jaxpanel import studies
from jaxpanel.cli import describe, fit, replicate
from jaxpanel.cli.flags import add_keywords, items
from jaxpanel.data.files.request import DATES, DECIMALS, delimiter_of, tidy_name
from jaxpanel.errors import OptionError, suggestion
from jaxpanel.progress import is_watched

_EXAMPLE = """example:
  jaxpanel fit logit "union ~ educ + exper + married" wagepan --entity nr --effects random"""
_DATA = "a CSV, Stata, Parquet or Excel file; - for standard input; or jtrain, mroz or wagepan"


class _Parser(argparse.ArgumentParser):
    """Raises where argparse would print its usage and exit, and refuses unknown flags itself."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)
        # argparse would take the values in --left -1e3 and --bounds -1,1 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message[0].upper()}{message[1:].rstrip('.')}. See {self.prog} --help.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in unknown if re.match("--?[a-z]", word)]:
            known = re.findall(r"--[\w-]+", self.format_help())
            hint = suggestion(flags[0], known) or f" See {self.prog} --help."
            raise OptionError(f"{self.prog.split()[-1]} has no option {flags[0]}.{hint}")
        if unknown:
            raise OptionError(
                f"Did not expect {' '.join(unknown)!r}. Put quotes round a formula, and round a "
                "name or a path with spaces."
            )
        return parsed, unknown


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments; `run` among them is the function that carries the command out."""
    words = [_hyphenated(word) for word in argv]
    parser = _Parser(prog="jaxpanel", description="Nonlinear panel econometrics.", epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"jaxpanel {jaxpanel.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    fitting = commands.add_parser("fit", help="fit a model to a file", epilog=_EXAMPLE)
    models = fitting.add_subparsers(metavar="MODEL", required=True)
    if words[:1] == ["fit"] and len(words) > 1:
        words[1] = words[1].replace("_", "-")
    for name, about in fit.MODELS.items():
        usage = "%(prog)s FORMULA DATA [options]"
        model = models.add_parser(name, help=about, description=about, usage=usage)
        # The other estimators are not even imported.
        if words[1:2] == [name]:
            _add_fit(model, name)
    _add_describe(commands.add_parser("describe", help="show how a file's columns are read"))
    _add_replicate(commands.add_parser("replicate", help="rerun a published simulation study"))
    return parser.parse_args(words or ["--help"])


def _hyphenated(word: str) -> str:
    """A flag spelled as its keyword, --time_decay, is taken too."""
    return re.sub(r"^--[\w-]+", lambda match: match[0].replace("_", "-"), word)


def _add_fit(parser: argparse.ArgumentParser, model: str) -> None:
    estimator = getattr(jaxpanel, model.replace("-", "_"))
    parser.set_defaults(run=fit.run, estimator=estimator, model=model)
    parser.add_argument(
        "formula", metavar="FORMULA", type=_composed, help='such as "y ~ x + C(year)", in quotes'
    )
    parser.add_argument("data", metavar="DATA", help=_DATA)
    add_keywords(parser.add_argument_group("the model"), estimator)

    add = parser.add_argument_group("further tables").add_argument
    add("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")
    add("--margins", nargs="*", metavar="VARIABLE", help="average partial effects (default: all)")
    at = "margins at the means (mean), or at values such as age=30,50"
    add("--at", nargs="+", action="extend", metavar="SETTING", help=at)
    add("--by", type=tidy_name, metavar="COLUMN", help="margins within each level of a column")
    add("--step", type=float, metavar="SIZE", help="margins as the change from x to x + SIZE")
    if model not in ("iv", "single-index"):
        add("--margins-kind", metavar="KIND", help="what margins are of, such as mean or linear")
        add("--margins-effect", metavar="EFFECT", help="the unit effect in margins, such as zero")
    if model in ("varying-coefficient", "single-index"):
        add("--curves", action="store_true", help="the estimated functions, on a grid")
    if model == "frontier":
        add("--efficiency", action="store_true", help="the efficiency of each row")
    _add_reading(parser)
    _add_output(parser, compiles=True)


def _add_describe(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=describe.run)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    _add_reading(parser)
    _add_output(parser, compiles=False)


def _add_replicate(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=replicate.run)
    add = parser.add_argument
    add("name", metavar="NAME", help=", ".join(studies.names()))
    add("--reps", type=int, metavar="N", help="replications per cell (default: the study's own)")
    add("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    add("--checkpoint", metavar="FOLDER", help="save the work here as it goes, and resume from it")
    add("--figure", metavar="FILE", help="save the study's figure, as .png, .pdf or .svg")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=is_watched(),
        help="show a progress bar (default: on a terminal)",
    )
    _add_output(parser, compiles=True)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (seldom needed)").add_argument
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252 or gb18030")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, tab or space")
    add("--decimal", type=_mark, metavar="point|comma", help="the decimal mark")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="values that mean missing")
    add("--dates", choices=DATES, help="the order of day, month and year; serial for day numbers")
    add("--header-row", type=_row, metavar="N", help="the row with the column names, from 1")
    add("--drop-rows", type=_rows, action="extend", metavar="ROWS", help="rows to skip, as 2,90-95")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    add(
        "--value-labels",
        choices=["numbers", "factors"],
        help="how to read Stata's labelled variables",
    )


def _add_output(parser: argparse.ArgumentParser, compiles: bool) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["text", "csv", "json"], help="by default, from the file's extension")
    add("-o", "--output", metavar="FILE", help="write the tables here, and print the text as well")
    add("--traceback", action="store_true", help="show where an error arose")
    if compiles:
        add("--no-cache", dest="cache", action="store_false", help="keep no compiled programs")


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _mark(text: str) -> str:
    if text not in DECIMALS:
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return DECIMALS[text]


def _delimiter(text: str) -> str:
    try:
        return delimiter_of(text)
    except OptionError as error:  # argparse would replace the message of a ValueError
        raise argparse.ArgumentTypeError(str(error)) from None


def _row(text: str) -> int:
    if not re.fullmatch("[1-9][0-9]{0,7}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row number; the first row is 1")
    return int(text)


def _rows(text: str) -> list[int]:
    spans = [[_row(end) for end in span.split("-", 1)] for span in items([text])]
    return [row for span in spans for row in range(min(span), max(span) + 1)]
