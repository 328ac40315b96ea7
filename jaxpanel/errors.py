"""The exceptions and the warning that jaxpanel raises."""

import difflib
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from types import FrameType
from typing import Any, Self, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
PACKAGE = os.path.dirname(__file__) + os.sep


class JaxpanelError(ValueError):
    """Base class of the errors that bad input raises. The message names the cause and the fix."""


class DataError(JaxpanelError):
    """The data cannot be used as they are."""


class FormulaError(JaxpanelError):
    """The formula cannot be read or evaluated."""


class OptionError(JaxpanelError):
    """An option is invalid, or has no meaning for this model."""


class _UnknownOption(OptionError, TypeError):
    """A keyword that the call does not take, which Python itself calls a TypeError."""


class JaxpanelWarning(UserWarning):
    """A result exists but needs care. A warning from a fit is also kept in its `notes`."""


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and how many frames up it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a `JaxpanelWarning` that points at the user's own line."""
    warnings.warn(message, JaxpanelWarning, stacklevel=caller()[1] + 1)


class Notes(list[str]):
    """The remarks gathered during one fit: `append` records, `caution` also warns."""

    def caution(self, message: str) -> None:
        if message not in self:
            self.append(message)
            warn(message)


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values as text, for a message."""
    items = list(values)
    plain = (v.item() if hasattr(v, "item") else v for v in items[:limit])
    shown = ", ".join(f"{v:.10g}" if isinstance(v, float) else repr(v) for v in plain)
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def counted(count: float, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' if a known name is close to `name`, else nothing."""
    folded = {str(k).lower(): k for k in known}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_known(given: Iterable[str], known: Collection[str], call: str) -> None:
    """Refuse a keyword that is not among those `known` to the `call`."""
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f" It takes {listing(known, 30) or 'none'}."
            raise _UnknownOption(f"{call} has no option {name!r}.{hint}")


def _check_keywords(function: Callable[..., Any], given: Iterable[str], call: str) -> None:
    parameters = inspect.signature(function).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        check_known(given, [name for name in parameters if name != "self"], call)


def strict(function: Function) -> Function:
    """Make an unknown keyword an `OptionError` that names the nearest known one."""

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if options:
            _check_keywords(function, options, f"{function.__name__}()")
        return function(*args, **options)

    return cast(Function, checked)


class Strict:
    """Put first among the bases, it applies `strict` to the constructor and the public methods."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if options:
            _check_keywords(cls.__init__, options, f"{cls.__name__}()")
        return super().__new__(cls)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in vars(cls).items():
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, strict(member))


def check_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise OptionError(
            f"{option}={value!r} is not one of {listing(choices, 20)}.{suggestion(value, choices)}"
        )


def check_count(option: str, value: Any, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def finite_numbers(given: Any, kinds: str = "iuf") -> np.ndarray | None:
    """`given` as an array of floats, or None if it is anything but finite numbers of `kinds`."""
    try:
        values = np.asarray(given)
        values = values.astype(float) if values.dtype.kind in kinds else np.array(np.nan)
    except (TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None


def listed(values: Any) -> list[Any]:
    """An option that takes nothing, one value or several, as a list."""
    if values is None:
        return []
    return [values] if isinstance(values, str) or not np.iterable(values) else list(values)


def check_flags(**flags: Any) -> None:
    """Refuse any of these options that is not True or False."""
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise OptionError(f"{name} must be True or False, not {value!r}.")


def check_level(level: Any) -> None:
    """Refuse what is not a confidence level, such as 95, or the 0.05 of a test's size."""
    if not isinstance(level, float | np.floating) or not 0.25 < level < 1:
        raise OptionError(
            f"level is the coverage of the interval, between 0 and 1, such as 0.95; got {level!r}."
        )
