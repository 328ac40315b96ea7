"""What a program can rely on. `PYTHONPATH=tools python tests/surface.py` prints it."""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re

import jaxpanel as jp
from jaxpanel.cli import main
from jaxpanel.cli.fit import MODELS

COMMANDS = ["describe", "replicate", *(f"fit {model}" for model in MODELS)]


def arguments(function):
    """Each argument as text, such as 'level=0.95'. One that is keyword-only starts with '*'."""

    def spelled(argument):
        star = {argument.VAR_KEYWORD: "**", argument.KEYWORD_ONLY: "*"}.get(argument.kind, "")
        return (
            star
            + argument.name
            + f"={argument.default!r}" * (argument.default is not argument.empty)
        )

    found = inspect.signature(function).parameters.values()
    return [spelled(argument) for argument in found if not argument.name.startswith("_")]


def describe(path):
    """The arguments of a function, or of a class and each public member. An attribute has None."""
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        return {"": arguments(thing)}
    if issubclass(thing, BaseException):
        return {base.__name__: None for base in thing.__mro__}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    members = (
        {"": arguments(thing.__init__)} if thing.__name__ in dir(jp) + dir(jp.families) else {}
    )
    for name in sorted({*dir(thing), *fields} - {*dir(str), *dir(int)}):
        member = inspect.getattr_static(thing, name, None)
        member = getattr(member, "method", member)  # equinox wraps a module's methods
        if not name.startswith("_"):
            members[name] = arguments(member) if inspect.isfunction(member) else None
    return members


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([*command.split(), "--help"])
    return sorted(set(re.findall(r"(?:^ +|, )(--[a-z][\w-]*)", text.getvalue(), re.M)))


if __name__ == "__main__":
    from reference import PATHS

    surface = {path: describe(path) for path in PATHS}
    surface |= {command: flags(command) for command in COMMANDS}
    surface |= {"names": jp.__all__, "statuses": {status.name: status for status in jp.Status}}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface.items())
    print("{\n" + ",\n".join(lines) + "\n}")
