"""A flag for each keyword of the estimators. Defaults and checks are left to the library."""

import argparse
import inspect
import re
import shlex
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from jaxpanel.data.files.request import Format, tidy_name
from jaxpanel.errors import OptionError, suggestion


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


class FileFlags(Format):
    """How a file is written, for messages that name flags."""

    def option(self, name: str, value: object = None) -> str:
        if value is None:
            return flag(name)
        if value in (".", ","):  # unquoted, these would read as the sentence's punctuation
            return f"{flag(name)} {value!r}"
        word = shlex.quote(str(value[0] if isinstance(value, list) else value))
        # Without the sign, a value that starts with a dash would pass for a flag.
        return flag(name) + ("=" if word[0] in "-'" else " ") + word


def scalar(text: str) -> int | float | str | None:
    """A whole number, another number, None for "none", or else the text itself."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return None if text.lower() == "none" else text


def items(words: Sequence[str]) -> list[str]:
    """The items of a list that has spaces or commas between them; f(a, b) and `a, b` are one."""
    item = r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^,])+"
    return [tidy_name(found) for word in words for found in re.findall(item, word)]


def _numbers(words: Sequence[str]) -> tuple[Any, ...]:
    return tuple(map(scalar, items(words)))


def _columns(words: Sequence[str]) -> str | list[str]:
    names = [name.strip("`") for name in items(words)]
    return names[0] if len(names) == 1 else names


def _levels(words: Sequence[str]) -> list[str]:
    """Commas separate them only in a single word, since a label may have one."""
    return items(words) if len(words) == 1 else list(words)


def _knots(words: Sequence[str]) -> Any:
    """A criterion, a count, positions, or one CURVE=... for each curve."""
    if all("=" in word for word in words):
        pairs = (word.rpartition("=") for word in words)
        return {curve: _knots([value]) for curve, _, value in pairs}
    values = _numbers(words)
    alone = len(values) == 1 and not isinstance(values[0], float)
    return values[0] if alone else list(values)


def _optimizer(text: str) -> Any:
    import optax

    name, _, rate = text.partition(":")
    if not hasattr(optax, name):
        raise OptionError(f"optax has no optimiser {name!r}.{suggestion(name, optax.__all__)}")
    try:
        return getattr(optax, name)(*[float(rate)] if rate else [])
    except (TypeError, ValueError):
        raise OptionError(
            f"Cannot make an optimiser of {text!r}. Give a name and, where it needs one, a "
            "learning rate: lbfgs, or adam:0.05."
        ) from None


class Flag(NamedTuple):
    """`read` turns the flag's text, or its list of words if it takes `many`, into the value.

    One that `repeats` takes one word each time that it is given.
    """

    help: str
    metavar: str = ""
    read: Callable[[Any], Any] = scalar
    many: bool = False
    repeats: bool = False


def _column(help: str) -> Flag:
    return Flag(help, "COLUMN", tidy_name)


def _switch(help: str) -> Flag:
    return Flag(help, read=bool)


KEYWORDS = {
    "entity": _column("the column that identifies the units"),
    "time": _column("the periods or dates, where order matters"),
    "effects": Flag("how to treat the unit effect"),
    "distribution": Flag("the distribution of a random effect"),
    "method": Flag("how to estimate"),
    "nodes": Flag("the number of quadrature nodes", "N"),
    "sampler": Flag("the sampler for the E-step of Monte Carlo EM"),
    "draws": Flag("the draws for each unit in Monte Carlo EM", "N"),
    "m_step": Flag("the kind of M-step in Monte Carlo EM"),
    "progress": _switch("show the progress of quadrature and Monte Carlo EM"),
    "mundlak": _switch("add the unit means of the regressors that vary within units"),
    "trend": _switch("give each unit its own linear trend"),
    "bias_correction": Flag("the correction for the bias of fixed effects"),
    "bandwidth": Flag("the lags that an analytical correction allows for", "N"),
    "cov": Flag("the kind of standard errors"),
    "cluster": Flag(
        "the columns that identify the clusters", "COLUMN[,COLUMN]", _columns, repeats=True
    ),
    "weights": _column("the column of weights"),
    "weight_type": Flag("what the weights stand for"),
    "offset": _column("a column added to the index with coefficient one"),
    "exposure": _column("an offset that enters as its logarithm"),
    "trials": _column("the trials, of which the outcome counts the successes"),
    "fractional": _switch("the outcome is a share between 0 and 1"),
    "inflate": Flag("the regressors of a logit for excess zeros; 1 for none", "TERMS", str),
    "hurdle": Flag("the regressors of a logit for a zero; 1 for none", "TERMS", str),
    "levels": Flag("the outcome's values from lowest to highest", "LEVEL", _levels, many=True),
    "base": Flag("the level that the others are measured against", "LEVEL", str),
    "reps": Flag("the number of bootstrap draws", "N"),
    "seed": Flag("the seed of any random draws", "N"),
    "max_iterations": Flag("the most steps to take", "N"),
    "optimizer": Flag("an optax optimiser, such as lbfgs or adam:0.05", "NAME[:RATE]", _optimizer),
    "left": Flag("the lower censoring limit, or none", "LIMIT"),
    "right": Flag("the upper censoring limit, or none", "LIMIT"),
    "inefficiency": Flag("the distribution of inefficiency"),
    "time_decay": _switch("let inefficiency change exponentially over time"),
    "cost": _switch("fit a cost frontier"),
    "index": Flag("the variables of the single index", "TERM", items, many=True),
    "varying": Flag("the regressors whose coefficients vary", "TERM", items, many=True),
    "link": Flag("the link function of the binary outcome"),
    "degree": Flag("the degree of the splines", "N"),
    "knots": Flag(
        "a criterion or a count; for varying coefficients also positions, such as 0.5 or 2,4, or "
        "CURVE=... for each curve",
        "KNOTS",
        _knots,
        many=True,
    ),
    "max_knots": Flag("the most knots that a criterion considers", "N"),
    "per_curve": _switch("choose a number of knots for each curve"),
    "placement": Flag("where a given number of knots is placed"),
    "bounds": Flag("the two ends of the splines", "END", _numbers, many=True),
    "working": Flag("the working correlation of a unit's rows"),
    "penalty": Flag("a penalty that selects variables"),
    "intervals": Flag("the kind of tests and intervals"),
    "algorithm": Flag("the fitting algorithm"),
    "first_stage": Flag("least squares, or MM to withstand outliers there too"),
    "h": Flag("the width of the exponential squared loss", "WIDTH"),
    "subsets": Flag("the random subsets tried in the search for a robust start", "N"),
}
_EXCEPTIONS = {("varying_coefficient", "index"): Flag("the curves' argument", "TERM", tidy_name)}


def flags_of(estimator: Callable[..., Any]) -> Iterator[tuple[inspect.Parameter, Flag]]:
    for name, parameter in inspect.signature(estimator).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name in KEYWORDS:
            yield parameter, _EXCEPTIONS.get((estimator.__name__, name), KEYWORDS[name])


def add_keywords(group: Any, estimator: Callable[..., Any]) -> None:
    """Add the estimator's keywords to a group of arguments. One not given stays out of the call."""
    hints = typing.get_type_hints(estimator)
    for unpacked in typing.get_args(hints.get("options")):
        hints |= typing.get_type_hints(unpacked)
    for parameter, spec in flags_of(estimator):
        name, default = parameter.name, parameter.default
        settings: dict[str, Any] = {"help": spec.help, "default": argparse.SUPPRESS}
        if spec.read is bool:
            settings["action"] = argparse.BooleanOptionalAction
        else:
            choices = [*_literals(hints.get(name)), *filter(None, [spec.metavar])]
            settings["metavar"] = spec.metavar if spec.many else "|".join(choices) or name.upper()
            settings["required"] = default is parameter.empty
            if isinstance(default, str | int | float):
                settings["help"] += f" (default: {default})"
        if spec.repeats:
            settings["action"] = "append"
        if spec.many:
            settings |= {"nargs": "+", "action": "extend"}
        group.add_argument(flag(name), **settings)


def read_keywords(args: argparse.Namespace, estimator: Callable[..., Any]) -> dict[str, Any]:
    given = ((parameter.name, spec) for parameter, spec in flags_of(estimator))
    return {name: spec.read(getattr(args, name)) for name, spec in given if name in args}


def _literals(hint: Any) -> list[str]:
    if typing.get_origin(hint) is Literal:
        return [str(value) for value in typing.get_args(hint)]
    return [value for part in typing.get_args(hint) for value in _literals(part)]
