"""`jaxpanel fit`."""

import argparse
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxpanel.cli import console
from jaxpanel.cli.describe import load
from jaxpanel.cli.flags import items, read_keywords, scalar
from jaxpanel.cli.report import Printout, format_of
from jaxpanel.data.files.request import Wanted, names_in, tidy_name
from jaxpanel.data.formulas.absorbed import split_absorbed
from jaxpanel.data.formulas.bars import split_bars
from jaxpanel.data.formulas.parsing import split_formula
from jaxpanel.data.roles import factors_of
from jaxpanel.errors import Notes, OptionError, check_level, listed
from jaxpanel.families.random_terms import grouping_factors
from jaxpanel.tables import Table, number

MODELS = {
    "logit": "logit for a binary outcome",
    "probit": "probit for a binary outcome",
    "cloglog": "complementary log-log for a binary outcome",
    "ologit": "ordered logit",
    "oprobit": "ordered probit",
    "mlogit": "multinomial logit",
    "poisson": "Poisson for counts",
    "negbin": "negative binomial for overdispersed counts",
    "tobit": "Tobit for a censored outcome",
    "gaussian": "linear regression, with random or fixed effects",
    "gamma": "gamma regression for a positive outcome",
    "frontier": "stochastic frontier",
    "varying-coefficient": "binary outcome whose coefficients are curves",
    "single-index": "partially linear single-index model",
    "iv": "linear regression with instruments, by least squares or robustly",
}
_BINARY = ("logit", "probit", "cloglog", "varying-coefficient")
_FACTS = ("nobs", "ngroups", "loglik", "aic", "bic", "converged", "cov_type")


def run(args: argparse.Namespace) -> Printout:
    check_level(args.level)
    keywords, margins = read_keywords(args, args.estimator), _margins_keywords(args)
    notes = Notes()
    frame = load(args, _wanted(args, keywords), notes)
    if "cluster" in args and all(tidy_name(word) in frame for word in args.cluster):
        keywords["cluster"] = list(map(tidy_name, args.cluster))  # a name may hold a comma
    result = args.estimator(args.formula, frame, **keywords)
    result = dataclasses.replace(result, notes=(*notes, *map(console.with_flags, result.notes)))
    summary = str(result.summary(args.level))
    if not result.converged:
        reasons = (note for note in result.notes if "not converge" in note)
        return Printout(summary, {}, {}, failure=next(reasons, "The fit did not converge."))

    further = dict(_further_tables(result, frame, args, margins))
    # A long table that goes to a file is not printed too: it would scroll the summary away.
    shown = [name for name in further if name == "margins" or format_of(args) == "text"]
    text = "\n\n".join([summary, *(_show(name, further[name]) for name in shown)])
    facts = {"model": args.model, "formula": args.formula, "level": args.level}
    facts |= {name: getattr(result, name) for name in _FACTS}
    details = itertools.groupby(result._model_facts(), key=lambda fact: fact[0])
    facts["details"] = {label: "; ".join(text for _, text in own) for label, own in details}
    return Printout(text, {"coefficients": result.tidy(args.level), **further}, facts, result.notes)


def _wanted(args: argparse.Namespace, keywords: Mapping[str, Any]) -> Wanted:
    def columns(*roles: str) -> set[str]:
        return {name for role in roles for name in listed(keywords.get(role))}

    formula, absorbed = split_absorbed(args.formula) if args.model != "iv" else (args.formula, ())
    formula, bars = split_bars(formula)
    left, right = split_formula(formula)
    right = " + ".join([right, *(bar.terms for bar in bars)])
    groups = columns("entity", "cluster").union(*(spec.factors for spec in absorbed))
    groups |= {part for name in columns("cluster") for part in factors_of(name, ())}
    groups |= set(grouping_factors(bars)[0] if bars else ())
    groups |= set(map(tidy_name, getattr(args, "cluster", ())))
    terms = [*listed(keywords.get("index")), *listed(keywords.get("varying"))]
    regressors, factors = names_in(" + ".join([right, *terms, *columns("inflate", "hurdle")]))
    return Wanted(
        outcome=set().union(*names_in(left)),
        regressors=regressors | set(terms),  # a name here needs no backticks
        factors=factors | ({args.by} - {None}),
        groups=groups,
        time=columns("time"),
        numbers=columns("weights", "offset", "exposure", "trials")
        | {s.slope for s in absorbed if s.slope} - columns("time"),
        binary=args.model in _BINARY and not (keywords.get("trials") or keywords.get("fractional")),
        levels=args.model in ("ologit", "oprobit", "mlogit") and _names_levels(left, keywords),
    )


def _names_levels(left: str, keywords: Mapping[str, Any]) -> bool:
    """Whether labels may replace the outcome's codes: no formula or flag relies on the codes."""
    given = [*listed(keywords.get("levels")), *listed(keywords.get("base"))]
    return "(" not in left and all(isinstance(scalar(level), str) for level in given)


def _margins_keywords(args: argparse.Namespace) -> dict[str, Any] | None:
    """The keywords for `margins`, which any of its flags asks for; else None."""
    given = {
        "variables": items(args.margins) if args.margins else None,
        "at": args.at and _settings(args.at),
        "by": args.by,
        "step": args.step,
        "kind": getattr(args, "margins_kind", None),
        "effect": getattr(args, "margins_effect", None),
    }
    keywords = {name: value for name, value in given.items() if value is not None}
    return keywords if keywords or args.margins is not None else None


def _settings(words: Sequence[str]) -> str | dict[str, list[str]]:
    if list(words) == ["mean"]:
        return "mean"
    settings: dict[str, list[str]] = {}
    for word in words:
        name, _, values = word.partition("=")
        if not name or not items([values]):
            raise OptionError(f"--at takes mean, or settings such as age=30,50; not {word!r}.")
        settings.setdefault(name, []).extend(items([values]))
    return settings


def _like(frame: pd.DataFrame, name: str, text: str) -> Any:
    """A value from the command line, in the type of its column."""
    if name not in frame or frame[name].dtype.kind in "iuf":
        return scalar(text)
    if frame[name].dtype.kind == "b":
        return {"true": True, "false": False}.get(text.lower(), text)
    levels = {str(level): level for level in frame[name].dropna().unique()}
    # A date is given without its time of day.
    return levels.get(text, levels.get(f"{text} 00:00:00", text))


def _further_tables(
    result: Any, frame: pd.DataFrame, args: argparse.Namespace, margins: dict[str, Any] | None
) -> Iterator[tuple[str, pd.DataFrame]]:
    if margins is not None:
        if isinstance(at := margins.get("at"), dict):
            margins["at"] = {name: [_like(frame, name, v) for v in at[name]] for name in at}
        yield "margins", result.margins(**margins, level=args.level)
    if getattr(args, "curves", False) and args.model == "single-index":
        yield "link", result.link(level=args.level)
    elif getattr(args, "curves", False):
        curves = {name: result.curve(name, level=args.level) for name in result.knots}
        yield "curves", pd.concat(curves, names=["curve"])
    if getattr(args, "efficiency", False):
        keys = [tidy_name(getattr(args, role)) for role in ("entity", "time") if role in args]
        table = frame[keys].assign(efficiency=result.efficiency()).dropna()
        yield "efficiency", table.rename_axis("row").set_index(keys, append=True)


def _show(name: str, table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    title = "Average partial effects" if name == "margins" else name.capitalize()
    title += f" on the {table.columns.name}" if name == "margins" and table.columns.name else ""
    header = [*map(str, table.index.names), *table.columns]
    rows = [
        [*map(cell, key if isinstance(key, tuple) else [key]), *(number(v, 6) for v in values)]
        for key, *values in table.itertuples()
    ]
    return str(Table([header], [rows], table.index.nlevels, title))
