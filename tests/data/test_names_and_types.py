"""Names, codes and weights that a formula must not confuse, and the hints for foreign syntax."""

import functools

import jax
import numpy as np
import pandas as pd  # noqa: F401  (the formulas use it)
import pytest
from panels import make_frame, same_fit

import jaxpanel as jp

DF = make_frame()
LONG = 110101199003070000


@pytest.mark.parametrize(
    "names",
    [("growth ($)", "growth (%)"), ("ＧＤＰ", "GDP"), ("\u00b5g", "\u03bcg"), ("m²", "m2"),
     ("class", "e"), ("scale", "C"), ("it's (a", "a b")],
)  # fmt: skip
@pytest.mark.parametrize("spell", ["`{}`".format, "Q({!r})".format])
def test_any_name_works_inside_a_transform(names, spell):
    df, formula = DF.assign(x=500 + 100 * DF["x"]), "y ~ scale({}) + np.exp(center({}))"
    right, named = (
        jp.logit(formula.format("x", "z"), df),
        df.rename(columns=dict(zip("xz", names, strict=True))),
    )
    fit = jp.logit(formula.format(*map(spell, names)), named)
    same_fit(fit, right)
    assert fit.params.index[1] == f"scale({spell(names[0])})"
    np.testing.assert_allclose(fit.predict(named[:3]), right.predict()[:3])
    np.testing.assert_allclose(fit.margins(list(names)), right.margins(), rtol=1e-7)


def test_text_in_a_formula_may_hold_brackets():
    df = DF.assign(g=DF["g"].replace("a", "[0, 5)"))
    same_fit(
        jp.logit("y ~ I(g == '[0, 5)') + {x**2}", df), jp.logit("y ~ I(g == 'a') + I(x**2)", DF)
    )


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "int64[pyarrow]", object])
@pytest.mark.parametrize(
    ("term", "clean"),
    [("C(k)", "C(t)"), ("C(k % 2)", "C(t % 2)"), (f"I(k == {LONG + 2001})", "I(t == 2001)")],
)
def test_long_integer_codes_stay_apart(dtype, term, clean):
    df = DF.assign(k=(LONG + DF["t"]).astype(dtype))
    if not isinstance(df["k"].dtype, np.dtype) or dtype is object:
        df.loc[3, "k"] = None
    fit, right = jp.logit(f"y ~ x + {term}", df), jp.logit(f"y ~ x + {clean}", df.dropna())
    same_fit(fit, right)
    np.testing.assert_allclose(fit.predict(df[4:9]), right.predict(df[4:9]))


def test_long_integers_do_not_overflow_in_arithmetic():
    df = DF.assign(k=(1e17 * (5 + DF["x"])).astype(int))
    same_fit(*(jp.logit("y ~ k + I(k**2) + k:t", d) for d in (df, df.astype({"k": float}))))


@pytest.mark.parametrize(("base", "dtype"), [(LONG, float), (10**8, "float32")])
def test_codes_that_floats_have_rounded_draw_a_caution(base, dtype):
    with pytest.warns(jp.JaxpanelWarning, match="may have merged"):
        jp.logit("y ~ x", DF.assign(id=(base + 3 * DF["id"]).astype(dtype)), entity="id")


@pytest.mark.parametrize(
    "term",
    ["scale(x)", "poly(x, 2)", "bs(x, df=5)", "cr(x, df=3, constraints='center')",
     "I(x - x.mean())", "C(pd.qcut(x, 3, labels=False))"],
)  # fmt: skip
def test_transforms_follow_frequency_weights(term):
    df = DF.assign(w=1 + 3 * (DF["x"] > 0.5) + DF["d"])
    same_fit(*(
        jp.logit(f"y ~ {term}", data, **options)
        for data, options in ((df, {"weights": "w"}), (df.loc[df.index.repeat(df["w"])], {}))
    ))  # fmt: skip


def test_huge_frequency_weights_are_not_expanded():
    df = DF.assign(w=1 + 3 * (DF["x"] > 0.5))
    fit = jp.logit("y ~ center(x)", df.assign(w=df["w"] * 10**9), weights="w")
    np.testing.assert_allclose(fit.params, jp.logit("y ~ center(x)", df, weights="w").params, 1e-3)


@pytest.mark.parametrize(
    ("weights", "options", "shape"),
    [(1 + DF["id"] % 2, {"effects": "random"}, (150, 5)), (1 + (DF["t"] == 2000), {}, (100, 6))],
)
def test_a_simulator_draws_for_each_copy_of_a_weighted_row(weights, options, shape):
    fit = jp.logit("y ~ x", DF.assign(w=weights), entity="id", weights="w", **options)
    panel = fit.simulator()(jax.random.key(0))
    assert panel.y.shape == shape and np.all(panel.weights == 1)
    np.testing.assert_allclose(panel.X[..., 1].sum(), weights @ DF["x"])
    with pytest.warns(jp.JaxpanelWarning, match="Each row gets one draw"):
        fit.simulate()


def test_periods_as_text_are_levels_in_time_order():
    fit = jp.logit("y ~ C(m)", DF.assign(m="2019m" + (DF["t"] - 1992).astype(str)))
    assert [name[7:-1] for name in fit.params.index[1:]] == [f"2019m{m}" for m in range(9, 13)]


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ L.y", "across units"),
        ("y ~ L2.x", "across units"),
        ("y ~ np.exp(D.x)", "across units"),
        ("y ~ L(x)", "Write lag"),
        ("y ~ ib2.g", r"C\(g\)"),
        ("y ~ c.x", "no prefix"),
        ("y ~ c.x##c.z", r"a \* b"),
        ("y ~ factor(g)", r"write C\("),
        ("y ~ sqrt(x)", r"np.sqrt"),
        ("y ～ x", "full-width"),
        ("y ~ x ＋ z", "Write '\\+'"),
        ("y ~ np.exp（x）", "full-width"),
        ("y ~ wage", "as in `hourly wage`"),
        ("y ~ inc", "look wide"),
    ],
)
def test_foreign_syntax_gets_a_hint_that_fits(formula, hint):
    with pytest.raises(jp.FormulaError, match=hint):
        jp.logit(formula, DF.assign(**{"hourly wage": 1, "inc2019": 1, "inc2020": 2}))


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(jp.logit, "y ~ x", DF),
        functools.partial(jp.iv, "y ~ x", DF),
        functools.partial(jp.single_index, "y ~ x", DF),
        functools.partial(jp.read, "file.csv"),
        functools.partial(jp.studies.replicate, "sun-2015"),
        functools.partial(jp.RandomEffects, jp.families.Logit()),
        jp.Pooled(jp.families.Logit()).estimate,
        *(getattr(jp, name) for name in ("empirical_likelihood", "monte_carlo", "IV", "Panel")),
        *(getattr(jp, name) for name in ("compare", "hausman", "SingleIndex", "check_family")),
        lambda **options: jp.logit("y ~ x", DF).summary(**options),
    ],
)
def test_an_unknown_option_is_an_option_error_and_still_a_type_error(call):
    with pytest.raises(jp.OptionError, match="has no option 'vce'") as caught:
        call(vce="robust")
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("text", ["1e-3", "1.0E-03", "+.1e-2"])
def test_a_restriction_may_have_an_exponent(text):
    fit = jp.logit("y ~ x + x1e2", DF.assign(x1e2=DF["z"]))
    assert fit.wald_test(f"x + x1e2 = {text}") == fit.wald_test("x + x1e2 = 0.001")
