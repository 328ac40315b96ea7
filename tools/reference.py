"""The API reference, written from the docstrings as Markdown that needs no site to be read."""

import functools
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import jaxpanel

#: The paths that the reference documents, below `jaxpanel`.
SECTIONS = {
    "Reading a file": [
        "read",
    ],
    "Fitting a data frame": [
        "fit",
        "logit",
        "probit",
        "poisson",
        "negbin",
        "tobit",
        "cloglog",
        "ologit",
        "oprobit",
        "mlogit",
        "gaussian",
        "gamma",
        "frontier",
        "varying_coefficient",
        "single_index",
        "iv",
        "empirical_likelihood",
    ],
    "Results": [
        "inference.result.Result",
        "inference.predictor.RegressionResult",
        "estimators.likelihood.result.PanelResult",
        "estimators.random.result.RandomEffectsResult",
        "estimators.random.mixed_result.MixedEffectsResult",
        "estimators.fixed.result.FixedEffectsResult",
        "estimators.averaged.result.AveragedResult",
        "estimators.control.result.ControlFunctionResult",
        "estimators.frontier.result.FrontierResult",
        "estimators.varying.result.VaryingCoefficientResult",
        "estimators.iv.result.IVResult",
        "estimators.empirical_likelihood.ratio.RatioResult",
        "estimators.empirical_likelihood.result.EmpiricalLikelihoodResult",
        "estimators.single_index.result.SingleIndexResult",
        "inference.summary.Summary",
        "inference.hypothesis.HypothesisTest",
        "hausman",
        "lr_test",
        "compare",
    ],
    "Families": [
        "Family",
        "Positive",
        "Real",
        "Increasing",
        "families.Logit",
        "families.Probit",
        "families.Poisson",
        "families.NegativeBinomial",
        "families.Tobit",
        "families.Cloglog",
        "families.Gaussian",
        "families.Gamma",
        "families.OrderedLogit",
        "families.OrderedProbit",
        "families.MultinomialLogit",
        "families.Binomial",
        "families.Fractional",
        "families.ZeroInflated",
        "families.Hurdle",
        "families.Polytomous",
        "families.Ordered",
    ],
    "Models on arrays": [
        "Panel",
        "Estimate",
        "Status",
        "engine.model.Model",
        "Pooled",
        "RandomEffects",
        "MixedEffects",
        "Conditional",
        "FixedEffects",
        "Averaged",
        "ControlFunction",
        "Frontier",
        "MonteCarloEM",
        "VaryingCoefficient",
        "SingleIndex",
        "estimators.single_index.fit.SingleIndexFit",
        "IV",
        "EmpiricalLikelihood",
    ],
    "Studies and checks": [
        "monte_carlo",
        "montecarlo.result.Study",
        "simulators.panel",
        "simulators.two_way",
        "simulators.averaged",
        "simulators.endogenous",
        "simulators.frontier",
        "simulators.Simulator",
        "studies.replicate",
        "studies.Replication",
        "check_derivatives",
        "check_family",
        "checks.report.Report",
    ],
    "Utilities and errors": [
        "datasets.load",
        "enable_cache",
        "JaxpanelError",
        "DataError",
        "FormulaError",
        "OptionError",
        "JaxpanelWarning",
    ],
}
PATHS = [f"jaxpanel.{path}" for paths in SECTIONS.values() for path in paths]

_OPENING = """\
# API reference

<!-- Written by tools/refresh.py from the docstrings. Edit those, not this page. -->

`jp` stands for `jaxpanel`, and the examples also use `jax`, `jnp`, `np` and `pd`. `help(jp.fit)`
shows the same text. A class lists only what it adds to those that it extends.
"""
_TABLES = ("Parameters", "Other Parameters", "Attributes", "Returns", "Raises")


def page() -> str:
    parts = [_OPENING]
    for title, paths in SECTIONS.items():
        parts.append(f"## {title}")
        for path in paths:
            parts += _entry(path, pkgutil.resolve_name(f"jaxpanel.{path}"))
    return "\n\n".join(part.strip("\n") for part in parts if part.strip()) + "\n"


def _entry(path: str, thing: Any) -> Iterator[str]:
    is_called = path.count(".") < 2
    yield f"### {'jp.' + path if is_called else thing.__name__}"
    is_class = inspect.isclass(thing)
    if is_called and not (is_class and issubclass(thing, BaseException | int)):
        call = f"jp.{path}{_arguments(thing.__init__ if is_class else thing)}"
        yield "```py\n" + textwrap.fill(call, 88, subsequent_indent="    ") + "\n```"
    yield _docstring(thing.__doc__)
    if not is_class:
        return
    listed = [pkgutil.resolve_name(other) for other in PATHS]
    base = next((base for base in thing.__mro__[1:] if base in listed), None)
    if base is not None:
        yield f"Extends `{base.__name__}`."
    yield "\n".join(_members(thing, base))


def _arguments(function: Any) -> str:
    """The signature without annotations. A shortcut's options are those of `jp.fit`."""
    signature = inspect.signature(function)
    shown = [
        argument.replace(annotation=argument.empty)
        for name, argument in signature.parameters.items()
        if name not in ("self", "cls") and not name.startswith("_")
    ]
    if function.__module__.endswith(".shortcuts"):
        shared = inspect.signature(jaxpanel.fit).parameters
        own = [a for a in shown if a.kind != a.KEYWORD_ONLY or a.name not in shared]
        shown = [*own, inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    return str(inspect.Signature(shown))


def _members(kind: type, base: type | None) -> Iterator[str]:
    """A list item for each public method or property that `base` lacks or describes otherwise."""
    inherited = base.__mro__ if base else ()
    owners = [c for c in kind.__mro__ if c not in inherited and c.__module__.startswith("jaxpanel")]
    for name in dict.fromkeys(name for owner in owners for name in vars(owner)):
        member = inspect.getattr_static(kind, name)
        member = getattr(member, "method", member)  # equinox wraps a module's methods
        is_method = inspect.isfunction(member)
        if not (is_method or isinstance(member, property | functools.cached_property)):
            continue
        if name.startswith("_") or (not member.__doc__ and hasattr(base, name)):
            continue
        label = f"- **`{name}{_arguments(member) if is_method else ''}`**"
        text = textwrap.indent(_docstring(member.__doc__), "    ")
        yield f"{label}\n{text}\n" if text else f"{label}\n"


def _docstring(text: str | None) -> str:
    """A NumPy-style docstring as Markdown."""
    opening, *rest = re.split(r"^([A-Z][\w ]+)\n-{4,}\n", inspect.cleandoc(text or ""), flags=re.M)
    parts = [_prose(opening)]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        parts.append(_table(title, body) if title in _TABLES else _prose(body))
    return "\n\n".join(filter(None, parts))


def _prose(text: str) -> str:
    """Paragraphs, with fences around those that are examples."""
    paragraphs = text.strip().split("\n\n")
    return "\n\n".join(
        f"```pycon\n{part}\n```" if part.startswith(">>>") else _as_text(part)
        for part in paragraphs
    )


def _table(title: str, body: str) -> str:
    rows = [f"| {title.capitalize()} | |", "|---|---|"]
    for head, lines in re.findall(r"^(\S.*)\n?((?:^ .*\n?|^\n)*)", body, re.M):
        name, _, kind = head.partition(" : ")
        meaning = _as_text(" ".join([f"{kind}." if kind else "", *lines.split()]).strip())
        rows.append(f"| `{name}` | " + meaning.replace("|", r"\|") + " |")
    return "\n".join(rows)


def _as_text(text: str) -> str:
    """Keep stars and angle brackets outside code from being read as markup."""
    if text.startswith("    "):
        return text
    return re.sub(r"(`[^`]*`)|([*<])", lambda m: m[1] or {"*": r"\*", "<": "&lt;"}[m[2]], text)
