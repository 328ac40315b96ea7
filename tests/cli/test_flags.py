"""The flags and the estimators' signatures stay in step."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import jaxpanel as jp
from jaxpanel.cli.console import with_flags
from jaxpanel.cli.fit import MODELS
from jaxpanel.cli.flags import KEYWORDS, flag, read_keywords
from jaxpanel.cli.parser import parse


def keywords_of(model):
    parameters = inspect.signature(getattr(jp, model.replace("-", "_"))).parameters
    return set(parameters) - {"formula", "data"}


def call(line):
    model, *flags = shlex.split(line)
    args = parse(["fit", model, "y ~ x", "data", *flags])
    return read_keywords(args, args.estimator)


@pytest.mark.parametrize("model", MODELS)
def test_every_keyword_reaches_the_estimator(model):
    names = keywords_of(model)
    assert names <= set(KEYWORDS), "add the new keyword to KEYWORDS in jaxpanel/cli/flags.py"
    words = [flag(name) + ("" if KEYWORDS[name].read is bool else " lbfgs") for name in names]
    assert set(call(f"{model} {' '.join(words)}")) == names


def test_every_flag_is_a_keyword():
    assert set(KEYWORDS) == set().union(*map(keywords_of, MODELS))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("logit", {}),
        ("logit --entity 12 --nodes 12 --mundlak", {"entity": "12", "nodes": 12, "mundlak": True}),
        ("logit --nodes auto --max_iterations=5", {"nodes": "auto", "max_iterations": 5}),
        ("tobit --left none --right -0.5", {"left": None, "right": -0.5}),
        ("tobit --left -inf --right -1e3", {"left": float("-inf"), "right": -1000}),
        ("varying-coefficient --index u --bounds -1,1", {"index": "u", "bounds": (-1, 1)}),
        ("single_index --index a,b 'bs(c, df=3)'", {"index": ["a", "b", "bs(c, df=3)"]}),
        ("varying-coefficient --index u --bounds -1 1", {"index": "u", "bounds": (-1, 1)}),
        ("varying-coefficient --index u --knots 2", {"index": "u", "knots": 2}),
        ("varying-coefficient --index u --knots 2.0", {"index": "u", "knots": [2.0]}),
        (
            "varying-coefficient --index u --knots z=2,4 Intercept=aic",
            {"index": "u", "knots": {"z": [2, 4], "Intercept": "aic"}},
        ),
    ],
)
def test_values(line, expected):
    assert call(line) == expected


def test_optimizer():
    assert hasattr(call("logit --optimizer adam:0.1")["optimizer"], "update")
    with pytest.raises(jp.OptionError, match="learning rate"):
        call("logit --optimizer adam")
    with pytest.raises(jp.OptionError, match="Did you mean 'adam'"):
        call("logit --optimizer adamm")


def test_messages_name_flags_and_leave_formulas_alone():
    message = "Pass cost=False, time=... or cov='oim' with entity=, in bs(x, degree=3) or 'time=2'."
    expected = "Pass --no-cost, --time or --cov oim with --entity, in bs(x, degree=3) or 'time=2'."
    assert with_flags(message) == expected
    assert with_flags("Pass time=...") == "Pass --time."


def test_the_manual_has_valid_commands_and_every_flag(command):
    docs = Path(__file__).parents[2] / "docs"
    page = "".join((docs / name).read_text("utf-8") for name in ("command-line.md", "files.md"))
    examples = re.findall(r"^jaxpanel (.+)", page.replace("\\\n", " "), re.M)
    assert examples and all(callable(parse(shlex.split(line)).run) for line in examples)
    pages = [*(f"fit {model}" for model in MODELS), "describe", "replicate"]
    helps = "".join(command(f"{page} --help").out for page in pages)
    flags = set(re.findall(r"--(?!no-)[a-z-]+", helps)) - set(map(flag, KEYWORDS))
    assert len(flags) > 20 and flags <= set(re.findall(r"--[a-z-]+", page))
