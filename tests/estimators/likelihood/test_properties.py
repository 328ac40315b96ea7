"""Invariances that hold for every likelihood model, and behaviour on degenerate samples."""

import warnings

import numpy as np
import pandas as pd
import pytest
from panels import make_frame, same_fit
from scipy import optimize

import jaxpanel as jp

MODELS = {
    "pooled logit": (jp.logit, "y", {}),
    "random logit": (jp.logit, "y", {"effects": "random", "cov": "robust"}),
    "conditional logit": (jp.logit, "y", {"effects": "conditional"}),
    "random probit": (jp.probit, "y", {"effects": "random", "mundlak": True}),
    "random poisson": (jp.poisson, "count", {"effects": "random"}),
    "gamma poisson": (jp.poisson, "count", {"effects": "random", "distribution": "gamma"}),
    "conditional poisson": (jp.poisson, "count", {"effects": "conditional"}),
    "pooled negbin": (jp.negbin, "count", {}),
    "random negbin": (jp.negbin, "count", {"effects": "random"}),
    "beta negbin": (jp.negbin, "count", {"effects": "random", "distribution": "beta"}),
    "conditional negbin": (jp.negbin, "count", {"effects": "conditional"}),
    "pooled tobit": (jp.tobit, "censored", {}),
    "random tobit": (jp.tobit, "censored", {"effects": "random"}),
    "frontier": (jp.frontier, "output", {"time_decay": True}),
}
FURTHER_OUTCOMES = {
    "pooled oprobit": (jp.oprobit, "grade", {}),
    "random ologit": (jp.ologit, "grade", {"effects": "random"}),
    "conditional ologit": (jp.ologit, "grade", {"effects": "conditional"}),
    "fixed ologit": (jp.ologit, "grade", {"effects": "fixed"}),
    "mlogit": (jp.mlogit, "choice", {"mundlak": True}),
    "pooled cloglog": (jp.cloglog, "y", {}),
    "random binomial": (jp.logit, "wins", {"effects": "random", "trials": "tries"}),
    "fixed fractional": (jp.probit, "share", {"effects": "fixed", "fractional": True}),
    "random gaussian": (jp.gaussian, "output", {"effects": "random"}),
    "pooled gamma": (jp.gamma, "amount", {}),
    "inflated poisson": (jp.poisson, "visits", {"inflate": "z"}),
    "hurdle negbin": (jp.negbin, "visits", {"hurdle": "z + x"}),
}


def fit(name, data, **more):
    call, outcome, options = (MODELS | FURTHER_OUTCOMES)[name]
    return call(f"{outcome} ~ x + d", data, entity="id", time="t", **options, **more)


@pytest.mark.filterwarnings("ignore:The conditional negative binomial removes")
@pytest.mark.parametrize("name", MODELS | FURTHER_OUTCOMES)
def test_invariances_on_an_unbalanced_panel(name):
    rng = np.random.default_rng(5)
    df = make_frame(seed=5)[rng.random(500) < 0.85]
    base = fit(name, df)

    shuffled = df.assign(id=rng.permutation(100)[df["id"]].astype(str)).sample(
        frac=1, random_state=5
    )
    same_fit(fit(name, shuffled), base)
    same_fit(fit(name, pd.concat([df, df.assign(x=np.nan, t=df["t"] - 10)])), base)

    scaled = fit(name, df.assign(x=1e6 * df["x"]))
    assert scaled.loglik == pytest.approx(base.loglik, abs=1e-7)
    np.testing.assert_allclose(
        scaled.params / scaled.std_errors, base.params / base.std_errors, rtol=1e-5
    )

    twice = df["id"] < 10
    doubled = fit(name, df.assign(w=1 + twice), weights="w")
    copied = fit(name, pd.concat([df, df[twice].assign(id=df["id"] + 100)]))
    same_fit(doubled, copied)
    assert (doubled.nobs, doubled.ngroups) == (copied.nobs, copied.ngroups)


def degenerate_frame(rng):
    df = make_frame(rng.integers(1, 7), 5, rng.choice([0, 1, 5]), rng.integers(1000))
    df = df[(rng.random(len(df)) < rng.choice([0.3, 0.7, 1])) | (df.index < 5)]
    spoilers = [
        {"x": 1.0},
        {"x": df["d"]},
        {"x": df["id"]},
        {"x": df["x"] * 1e12},
        {"x": df["x"].mask(df.index == 0, 1e6)},
        {"d": df["y"]},
        {"output": df["x"], "censored": np.maximum(df["x"], 0), "y": df["x"] > 0},
        {"count": df["count"] * 10**6},
        {"count": 1 * (df.index == 2), "censored": 1.0 * (df.index == 2)},
        {},
    ]
    return df.assign(**spoilers[rng.integers(len(spoilers))])


def rank(columns):
    columns = np.asarray(columns, float)
    return np.linalg.matrix_rank(columns / np.maximum(np.abs(columns).max(axis=0), 1))


def separated(X, directions):
    """The rows that some slopes send off in their `directions`, moving none that has none."""
    X = X / np.maximum(np.median(np.abs(X), axis=0), 1)
    open_, slack = directions != 0, np.eye(len(X))
    found = optimize.linprog(
        np.r_[np.zeros(X.shape[1]), -np.ones(len(X))],
        A_ub=np.hstack([-directions[:, None] * X, slack]),
        b_ub=np.zeros(len(X)),
        A_eq=np.hstack([X, 0 * slack])[~open_],
        b_eq=np.zeros((~open_).sum()),
        bounds=[(None, None)] * X.shape[1] + [(0, 1)] * len(X),
    )
    return found.x[X.shape[1] :] > 0.5


def defects(name, df):
    """What is wrong with a sample, found without jaxpanel and keyed by the words of its refusal."""
    _, outcome, options = MODELS[name]
    df = df.assign(v=df[outcome] * 1.0, one=1.0)
    by_unit, conditional = df.groupby("id"), options.get("effects") == "conditional"
    X, means = df[["one", "x", "d"]], by_unit[["x", "d"]].transform("mean")
    extra = pd.get_dummies(df["id"]) if conditional else means if "mundlak" in options else X
    directions = {"y": 2 * df["v"] - 1, "output": 0 * df["v"]}.get(outcome, -1.0 * (df["v"] == 0))
    decided = separated(np.column_stack([X, extra]).astype(float), directions.to_numpy())
    # A conditional model leaves out the units that their own effect decides, with only a note.
    idle = conditional & (directions.groupby(df["id"]).transform("mean").abs() == 1)
    left = df[~decided]
    if conditional:
        left = left[left.duplicated("id", keep=False)]
    units = left.groupby("id")
    return {
        "does not vary": df["v"].nunique() == 1,
        "Every outcome is censored": (df["v"] == 0).all(),
        "several units": units.ngroups < 2,
        "two clusters": units.ngroups < 2,
        "No unit carries information": left.empty,
        "has one row": not left["id"].duplicated().any(),
        "never changes within a unit": (units["v"].nunique() == 1).all(),
        "No regressor is left": (units[["x", "d"]].nunique() == 1).all(axis=None),
        "nothing to add": rank(np.column_stack([X, means])) == rank(X),
        "perfectly in every row": decided.any() and left["v"].nunique() < 2,
    }, (decided & ~idle).any()


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("name", MODELS)
def test_many_degenerate_panels(name):
    test_a_degenerate_panel_gives_a_result_a_flag_or_a_refusal(name, 80)


@pytest.mark.parametrize("name", ["pooled logit", "conditional poisson", "pooled tobit"])
def test_a_degenerate_panel_gives_a_result_a_flag_or_a_refusal(name, samples=25):
    rng, converged = np.random.default_rng(0), 0
    for number in range(samples):
        df = degenerate_frame(rng)
        grounds, has_separation = defects(name, df)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = fit(name, df)
            except jp.JaxpanelError as error:
                justified = any(words in str(error) and holds for words, holds in grounds.items())
                assert justified, f"sample {number} was refused without grounds: {error}"
                continue
            assert str(found.summary())
        assert {warning.category for warning in caught} <= {jp.JaxpanelWarning}
        assert caught or (found.converged and not has_separation), f"sample {number} is not flagged"
        if found.converged:
            converged += 1
            assert np.isfinite([*found.params, found.loglik]).all()
            assert caught or (found.std_errors > 0).all()
    # Nor may every sample be flagged as a failure.
    assert converged >= samples / 4


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("name", FURTHER_OUTCOMES)
def test_degenerate_panels_of_further_outcomes(name):
    rng, converged = np.random.default_rng(0), 0
    for number in range(60):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = fit(name, degenerate_frame(rng))
            except jp.DataError:
                continue
            assert str(found.summary())
        assert {warning.category for warning in caught} <= {jp.JaxpanelWarning}, number
        assert caught or found.converged, f"sample {number} is not flagged"
        if found.converged:
            converged += 1
            assert np.isfinite([*found.params, found.loglik]).all(), number
    assert converged >= 10


@pytest.mark.parametrize("name", MODELS)
def test_an_ordinary_panel_has_no_grounds_for_a_refusal(name):
    grounds, has_separation = defects(name, make_frame(20))
    assert not any(grounds.values()) and not has_separation


@pytest.mark.parametrize("words", ["does not vary", "two clusters", "for no reason"])
def test_refusing_every_panel_would_be_noticed(monkeypatch, words):
    def refuse(*_, **__):
        raise jp.DataError(words)

    monkeypatch.setitem(MODELS, "pooled logit", (refuse, "y", {}))
    with pytest.raises(AssertionError, match="without grounds"):
        test_a_degenerate_panel_gives_a_result_a_flag_or_a_refusal("pooled logit")
