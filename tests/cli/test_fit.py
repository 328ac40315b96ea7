"""`jaxpanel fit` gives what the library gives."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from panels import make_frame

import jaxpanel as jp

FIT = "fit logit 'y ~ x + d' panel.csv"


@pytest.fixture(autouse=True)
def frame(tmp_path):
    frame = make_frame()
    frame.to_csv(tmp_path / "panel.csv", index=False)
    return frame


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def assert_same(records, table):
    found = pd.DataFrame(records)[list(table.columns)].astype(float)
    np.testing.assert_allclose(found, table, rtol=1e-9)


def test_the_main_job(command):
    formula = "union ~ educ + black + hisp + exper + married"
    line = f"fit logit '{formula}' wagepan --entity nr --effects random"
    status, out, err = command(line)
    assert (status, err) == (0, "")
    assert "Log likelihood: -1660.738" in out and "3.0218" in out
    whole = strict_json(command(f"{line} --format json").out)
    assert whole["loglik"] == pytest.approx(-1660.738, abs=1e-3)
    assert (whole["nobs"], whole["ngroups"], whole["converged"]) == (4360, 545, True)
    sigma = whole["tables"]["coefficients"][-1]
    assert (sigma["term"], sigma["p_value"]) == ("sigma_u", None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | id)", {}),
        ("y ~ x + d", {"entity": "id", "time": "t", "effects": "averaged", "working": "ar1"}),
        ("y ~ d + [output ~ x]", {"entity": "id"}),
    ],
)
def test_a_bar_a_bracket_and_a_working_correlation(command, frame, formula, options):
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    expected = jp.probit(formula, frame, **options).summary()
    assert command(f"fit probit '{formula}' panel.csv {flags}") == (0, f"{expected}\n", "")


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        pd.DataFrame.to_stata,
        pd.DataFrame.to_parquet,
        pd.DataFrame.to_excel,
    ],
)
def test_each_kind_of_file_gives_the_library_summary(command, frame, save):
    save(frame, "data.xlsx")  # the name does not decide the kind
    expected = jp.logit("y ~ x + g", frame, entity="id", time="t").summary()
    assert command("fit logit 'y ~ x + g' data.xlsx --entity id --time t") == (
        0,
        f"{expected}\n",
        "",
    )


def test_standard_input(command, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("panel.csv").read_bytes())))
    assert command(FIT.replace("panel.csv", "-")) == command(FIT)


@pytest.mark.parametrize(
    ("model", "formula", "flags", "keywords"),
    [
        (
            "probit",
            "y ~ x + d",
            "--entity id --effects fixed",
            {"entity": "id", "effects": "fixed"},
        ),
        ("poisson", "count ~ x + d", "--offset z --cov robust", {"offset": "z", "cov": "robust"}),
        ("negbin", "count ~ x + d", "--cluster id", {"cluster": "id"}),
        ("tobit", "censored ~ x + d", "--left none --right 2", {"left": None, "right": 2}),
        ("iv", "output ~ [x ~ count + censored]", "--cov classical", {"cov": "classical"}),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_models(command, frame, model, formula, flags, keywords):
    run = command(f"fit {model} '{formula}' panel.csv {flags} --format json --level 0.9")
    expected = getattr(jp, model)(formula, frame, **keywords).tidy(0.9)
    assert_same(strict_json(run.out)["tables"]["coefficients"], expected)


def test_frontier_with_efficiency(command, frame):
    run = command("fit frontier 'output ~ x + d' panel.csv --entity id --efficiency -o out.json")
    rows = strict_json(Path("out.json").read_text())["tables"]["efficiency"]
    assert_same(rows, jp.frontier("output ~ x + d", frame, entity="id").efficiency().to_frame())
    assert (rows[5]["row"], rows[5]["id"]) == (7, 1) and "Efficiency" not in run.out
    assert (
        "Efficiency"
        in command("fit frontier 'output ~ x + d' panel.csv --entity id --efficiency").out
    )


def test_varying_coefficient_with_curves(command, frame):
    flags = "--entity id --index z --varying d --knots 0 --curves --format json"
    tables = strict_json(command(f"fit varying_coefficient 'y ~ x' panel.csv {flags}").out)[
        "tables"
    ]
    fit = jp.varying_coefficient("y ~ x", frame, entity="id", index="z", varying=["d"], knots=0)
    assert_same([row for row in tables["curves"] if row["curve"] == "d"], fit.curve("d"))


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_single_index_with_its_link(command, frame):
    flags = "--entity id --index x,z --knots 1 --intervals wald --curves --format json"
    tables = strict_json(command(f"fit single-index 'output ~ d' panel.csv {flags}").out)["tables"]
    options = {"entity": "id", "index": ["x", "z"], "knots": 1, "intervals": "wald"}
    assert_same(tables["link"], jp.single_index("output ~ d", frame, **options).link())


def test_margins(command, frame):
    fit = jp.logit("y ~ x + g", frame)
    for flags, expected in {
        "--margins": fit.margins(),
        "--margins x --at g=a,c x=-1": fit.margins("x", at={"g": ["a", "c"], "x": -1}),
        "--at mean --margins-kind linear": fit.margins(at="mean", kind="linear"),
    }.items():
        out = command(f"fit logit 'y ~ x + g' panel.csv {flags} --format csv").out
        table = pd.read_csv(io.StringIO(out)).groupby("table")
        assert_same(table.get_group("margins"), expected)
        assert_same(table.get_group("coefficients"), fit.tidy())
    assert "Average partial effects" in command(f"{FIT} --margins").out


def test_json_says_which_label_is_the_event(command, frame):
    frame.assign(y=np.where(frame["y"], "stay", "leave")).to_csv("panel.csv")
    assert "stay" in str(strict_json(command(f"{FIT} --format json").out)["details"])


def test_output_file_is_the_tidy_table(command, frame):
    assert command(f"{FIT} -o table.csv") == command(FIT)
    expected = jp.logit("y ~ x + d", frame).tidy()
    pd.testing.assert_frame_equal(pd.read_csv("table.csv", index_col="term"), expected)


def test_a_note_appears_once_wherever_the_table_goes(command, frame):
    frame.assign(w=frame["y"] * (frame["id"] < 5)).to_csv("panel.csv")
    line = "fit logit 'y ~ x + w' panel.csv"
    (note,) = strict_json(command(f"{line} --format json").out)["notes"]
    _, out, err = command(line)
    assert " ".join(out.split()).count(note) == 1 and not err
    _, out, err = command(f"{line} --format csv")
    assert out.startswith("term,estimate") and err == f"jaxpanel: note: {note}\n"


def test_no_convergence_fails_and_writes_no_table(command):
    status, out, err = command(f"{FIT} --max-iterations 1 -o table.csv")
    assert status == 3 and "NOT CONVERGED" in out and not Path("table.csv").exists()
    assert err.count("\n") == 1 and "--max-iterations" in err
    assert command(f"{FIT} --max-iterations 1 --format csv") == (3, "", err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "MODEL"),
        ("fit logt 'y ~ x' panel.csv", "invalid choice: 'logt'"),
        ("fit logit y ~ x panel.csv", "quotes"),
        ("fit logit y panel.csv", "'y ~ x1 + x2'"),
        ("fit logit 'y ~ cuont' panel.csv", "Did you mean 'count'"),
        ("fit logit 'count ~ x' panel.csv", "must be 0 or 1"),
        ("fit logit 'y ~ x' panel.cvs", "Did you mean 'panel.csv'"),
        ("fit logit 'y ~ x' .", "Cannot read '.'"),
        ("fit logit 'union ~ educ' wagepan --decimal comma", "does not apply"),
        ("fit single-index 'y ~ x' panel.csv", "--index"),
        (f"{FIT} --entty id", "Did you mean '--entity'"),
        (f"{FIT} --entity idd", "Did you mean 'id'"),
        (f"{FIT} --left 0", "logit has no option --left"),
        (f"{FIT} --effects random", "--effects random needs --entity"),
        (f"{FIT} --seed one", "whole number"),
        (f"{FIT} --level 95", "0.95"),
        (f"{FIT} --at x", "age=30,50"),
        (f"{FIT} --margins q", "'q' is not one of"),
        (f"{FIT} --drop-rows 0", "first row is 1"),
        (f"{FIT} -o ./panel.csv", "overwrite the data"),
        (f"{FIT} -o nowhere/table.csv", "no folder"),
        (f"{FIT} -o table.xlsx", "--format"),
    ],
)
def test_bad_input_is_one_line(command, line, message):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("jaxpanel: error: ") and message in err


def test_a_term_with_too_many_levels_is_refused_by_name(command):
    pd.DataFrame({"y": np.arange(100_000) % 2}).to_csv("wide.csv", index_label="id")
    status, _, err = command("fit logit 'y ~ C(id)' wide.csv")
    assert status == 2 and "C(id) has 100,000 levels" in err and "--effects fixed" in err


def test_describe(command):
    Path("d.csv").write_text("Title\n\nid;day;wage;note\n1;31.01.2020;1,5;a\n2;01.02.2020;.;b\n")
    whole = strict_json(command("describe d.csv --format json").out)
    found = [(row["type"], row["missing"]) for row in whole["tables"]["columns"]]
    assert found == [("number", 0), ("date", 0), ("number", 1), ("text", 0)]
    assert whole["rows"] == 2 and "row 3" in whole["notes"][0]


def test_by_and_step_reach_margins(command, frame, monkeypatch):
    def margins(self, **keywords):
        calls.append(keywords)
        return self.tidy()

    calls = []
    monkeypatch.setattr(type(jp.logit("y ~ x + d", frame)), "margins", margins)
    assert command(f"{FIT} --by g --step -2").status == 0
    assert calls == [{"by": "g", "step": -2, "level": 0.95}]


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
def test_absorbed_effects_lags_and_several_clusters(command, frame):
    formula = "count ~ lag(count) + i(g, x) | id + g^t + d[z]"
    flags = "--entity id --time t --cluster id,t --bias-correction analytical --bandwidth 2"
    whole = strict_json(command(f"fit poisson '{formula}' panel.csv {flags} --format json").out)
    options = {"cluster": ["id", "t"], "bias_correction": "analytical", "bandwidth": 2}
    fit = jp.poisson(formula, frame, entity="id", time="t", **options)
    assert_same(whole["tables"]["coefficients"], fit.tidy())
    assert whole["details"]["Absorbed"].endswith("g^t, 12 levels; d[z], 2 levels")
    twice = command("fit logit 'y ~ x' panel.csv --cluster id --cluster t").out
    assert "100 clusters in id, 5 clusters in t" in twice


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("oprobit 'grade ~ x' panel.csv --levels 3,2,1,0", {"levels": [3, 2, 1, 0]}),
        ("mlogit 'choice ~ x + z' panel.csv --base 2", {"base": 2}),
        ("logit 'wins ~ x' panel.csv --trials tries", {"trials": "tries"}),
        ("logit 'share ~ x' panel.csv --fractional", {"fractional": True}),
        ("poisson 'visits ~ x' panel.csv --inflate 'z + x'", {"inflate": "z + x"}),
        ("gamma 'amount ~ x' panel.csv", {}),
    ],
)
@pytest.mark.slow
def test_further_outcomes(command, frame, line, options):
    tables = strict_json(command(f"fit {line} --margins --format json").out)["tables"]
    fit = getattr(jp, line.split()[0])(line.split("'")[1], frame, **options)
    assert_same(tables["coefficients"], fit.tidy())
    assert_same(tables["margins"], fit.margins())


def test_the_labels_of_a_stata_outcome_name_its_levels(command, frame):
    labels = {"grade": dict(enumerate(["poor", "fair", "good", "great"]))}
    frame[["grade", "x"]].to_stata("survey.dta", value_labels=labels)
    assert "Levels: poor < fair < good < great" in command("fit oprobit 'grade ~ x' survey.dta").out
    for given in ("'I(3 - grade) ~ x' survey.dta", "'grade ~ x' survey.dta --levels 3 2 1 0"):
        assert command(f"fit oprobit {given}").status == 0
