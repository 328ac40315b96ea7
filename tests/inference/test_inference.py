import functools

import maketables
import numpy as np
import pandas as pd
import pytest
from panels import make_frame
from scipy import stats

import jaxpanel as jp

DF = make_frame()


@functools.cache
def fit(formula="y ~ x + d", effects="random", **options):
    return jp.logit(formula, DF, entity="id", effects=effects, **options)


def test_the_summary_has_what_stata_shows():
    df = jp.datasets.load("wagepan")
    found = jp.logit(
        "union ~ educ + black + hisp + exper + married", df, entity="nr", effects="random"
    )
    text = " ".join(str(found.summary()).split())
    for part in ("Log likelihood: -1660.738", "Number of groups = 545", "sigma_u 3.0218 0.1784"):
        assert part in text
    assert "LR test of sigma_u = 0: chibar2(01) = 1453.10" in text and "trapezoid" in text
    sigma, error = 3.0217937, 0.1783742
    total = sigma**2 + np.pi**2 / 3
    assert found.rho == pytest.approx(sigma**2 / total, rel=1e-5)
    assert found.rho_std_error == pytest.approx(
        2 * sigma * error * np.pi**2 / 3 / total**2, rel=1e-4
    )


def test_the_boundary_test_halves_the_p_value():
    test = fit().boundary_test()
    assert test.statistic == pytest.approx(2 * (fit().loglik - fit(effects="pooled").loglik))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert jp.lr_test(fit(), fit(effects="pooled")).pvalue == pytest.approx(test.pvalue)


def test_nested_likelihood_ratio():
    test = jp.lr_test(fit("y ~ x"), fit("y ~ x + g"))
    statistic = 2 * (fit("y ~ x + g").loglik - fit("y ~ x").loglik)
    assert (test.df, test.pvalue) == (2, pytest.approx(stats.chi2.sf(statistic, 2)))
    shuffled = jp.logit(
        "y ~ x + g", DF.sample(frac=1, random_state=0), entity="id", effects="random"
    )
    assert jp.lr_test(fit("y ~ x"), shuffled).pvalue == pytest.approx(test.pvalue)
    assert shuffled.wald_test("g").df == 2
    assert jp.lr_test(fit("y ~ x"), fit("y ~ bs(x, df=4)")).df == 3


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: jp.logit("y ~ x", DF[1:], entity="id", effects="random"), "same rows"),
        (lambda: jp.logit("y ~ x", make_frame(seed=1), entity="id", effects="random"), "same rows"),
        (lambda: fit("y ~ z"), "restriction"),
        (lambda: jp.probit("y ~ x", DF, entity="id"), "restriction"),
    ],
)
def test_likelihood_ratios_that_mean_nothing_are_refused(other, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.lr_test(other(), fit())


def test_different_distributions_of_the_effect_do_not_nest():
    options = {"entity": "id", "effects": "random"}
    gamma = jp.poisson("count ~ x", DF, distribution="gamma", **options)
    with pytest.raises(jp.OptionError, match="restriction"):
        jp.lr_test(gamma, jp.negbin("count ~ x", DF, **options))


def test_hausman_follows_its_formula_whatever_the_covariance_option():
    within, names = fit(effects="conditional"), ["x", "d"]
    gap = within.params - fit().params[names]
    expected = gap @ np.linalg.solve(within.cov - fit().cov.loc[names, names], gap)
    test = jp.hausman(fit(effects="conditional", cov="robust"), fit(cov="robust"))
    assert (test.statistic, test.df) == (pytest.approx(expected), 2) and "oim" in str(test)
    with pytest.raises(jp.OptionError, match="conditional or fixed-effects fit first"):
        jp.hausman(fit(), within)


def test_hausman_flags_a_difference_that_is_not_definite():
    df, formula = jp.datasets.load("wagepan"), "union ~ lwage + married + C(year)"
    fits = [jp.logit(formula, df, entity="nr", effects=e) for e in ("conditional", "random")]
    with pytest.warns(jp.JaxpanelWarning, match="not positive semi-definite"):
        assert jp.hausman(*fits).df == 9


def test_wald_tests_of_names_equations_and_functions():
    found = fit()
    b, cov = found.params, found.cov
    assert found.wald_test("x").pvalue == pytest.approx(found.pvalues["x"])
    expected = (b["x"] + 2 * b["d"] - 1) ** 2 / (cov.x.x + 4 * cov.d.d + 4 * cov.x.d)
    assert found.wald_test("x + 2 * d = 1").statistic == pytest.approx(expected)
    gradient = np.array([0, 1 / b["d"], -b["x"] / b["d"] ** 2, 0])
    ratio = found.delta_method(lambda p: p["x"] / p["d"]).iloc[0]
    assert ratio["std_error"] == pytest.approx(np.sqrt(gradient @ cov @ gradient))
    assert found.wald_test(lambda p: p["x"] / p["d"]).pvalue == pytest.approx(ratio["p_value"])
    assert found.wald_test(["x", "d", "x = d"]).df == 2
    for unknown in ("xx", lambda p: p["xx"]):
        with pytest.raises(jp.OptionError, match="Did you mean 'x'"):
            found.wald_test(unknown)


def test_odds_ratios():
    ratios = fit().ratios()
    assert ratios.columns.name == "odds ratio"
    np.testing.assert_allclose(ratios[["conf_low", "conf_high"]], np.exp(fit().conf_int()[:3]))


def test_quadrature_check():
    table = fit().quadrature_check(nodes=[12])
    assert 0 < table["relative change at 12"].abs().max() < 1e-4
    with pytest.warns(jp.JaxpanelWarning, match="more than 1%"):
        fit().quadrature_check(nodes=[1])


def test_side_by_side_tables():
    fits = {"Pooled": fit(effects="pooled"), "Random": fit()}
    lines = [line.split() for line in str(jp.compare(fits)).splitlines()]
    assert ["x", *(f"{f.params['x']:.3f}***" for f in fits.values())] in lines
    assert ["sigma_u", f"{fit().params['sigma_u']:.3f}"] in lines
    assert f"{fit().params['x']:.3f}" in maketables.ETable(list(fits.values())).make(type="tex")


def test_a_table_names_the_fixed_effects_and_has_no_empty_rows():
    fits = [fit(), fit(effects="conditional"), jp.logit("y ~ x | id + t", DF)]
    rows = [
        [cell.strip() for cell in row.split("&")] for row in jp.compare(fits).to_latex().split("\n")
    ]
    assert ["Fixed effects: id", "", "yes", r"yes \\"] in rows
    assert ["Fixed effects: t", "", "", r"yes \\"] in rows
    assert [f.__maketables_fixef_string__ for f in fits] == [None, "id", "id+t"]
    assert "Groups" not in str(jp.compare([jp.logit("y ~ x", DF)]))


def test_a_users_text_stays_text():
    name = "<b>x_1 & 5%$"
    found = jp.logit(f"y ~ `{name}`", DF.rename(columns={"x": name}))
    for shown in (found.summary(), jp.compare([found])):
        assert "&lt;b&gt;x_1 &amp; 5%" in shown.to_html() and "<b>" not in shown.to_html()
        assert r"\textless{}b\textgreater{}x\_1 \& 5\%\$" in shown.to_latex()
    assert found.plot_coefficients().get_yticklabels()[0].get_text() == r"<b>x_1 & 5%\$"


def test_a_result_cannot_be_changed():
    with pytest.raises(AttributeError):
        fit().loglik = 0.0
    assert isinstance(fit().params, pd.Series) and isinstance(fit().notes, tuple)


# Fixed before the first run, with the band of three Monte Carlo errors. A miss is marked as a
# strict expected failure, and is no reason to change them.
UNITS, SEEDS = 400, range(1_000_000, 1_001_500)


@functools.cache
def sizes():
    """How often each test rejects a true null at the 5% level."""
    pvalues = []
    for seed in SEEDS:
        df, options = make_frame(UNITS, seed=seed), {"entity": "id", "effects": "random"}
        within = jp.logit("y ~ x + d", df, entity="id", effects="conditional")
        flat = jp.logit("y ~ x + d", make_frame(UNITS, sigma=0, seed=seed), **options)
        tests = {
            "hausman": jp.hausman(within, jp.logit("y ~ x + d", df, **options)),
            "mundlak": jp.logit("y ~ x + d", df, mundlak=True, **options).mundlak_test(),
            "boundary": flat.boundary_test(),
        }
        pvalues.append({name: test.pvalue for name, test in tests.items()})
    # A missing p-value must not pass for an acceptance.
    return pd.DataFrame(pvalues).pipe(lambda p: (p < 0.05).where(p.notna()).mean(skipna=False))


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize("test", ["hausman", "mundlak", "boundary"])
def test_a_true_null_is_rejected_at_the_nominal_rate(test):
    size = sizes()[test]
    print(f"{test}: {size:.4f} in {len(SEEDS)} samples")
    assert abs(size - 0.05) <= 3 * np.sqrt(0.05 * 0.95 / len(SEEDS))
