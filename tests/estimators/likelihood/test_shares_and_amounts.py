"""Binomial, fractional, Gaussian and gamma outcomes."""

import numpy as np
import pytest
import statsmodels.api as sm
from panels import make_frame
from scipy import special

import jaxpanel as jp

DF = make_frame()
PANEL = {"entity": "id", "time": "t"}


@pytest.mark.filterwarnings("ignore:The bias correction may be inaccurate")
@pytest.mark.parametrize(
    "options", [{}, {"effects": "random"}, {"effects": "fixed", "bias_correction": "analytical"}]
)
@pytest.mark.slow
def test_trials_equal_a_binary_row_for_each(options):
    rows = DF.loc[DF.index.repeat(DF["tries"])]
    rows["won"] = rows.groupby(level=0).cumcount() < rows["wins"]
    options = {"entity": "id", **options}
    fit, binary = (
        jp.logit("wins ~ x + d", DF, trials="tries", **options),
        jp.logit("won ~ x + d", rows, **options),
    )
    np.testing.assert_allclose(fit.params, binary.params, atol=1e-5)
    np.testing.assert_allclose(fit.std_errors, binary.std_errors, rtol=1e-4)
    assert fit.loglik == pytest.approx(
        binary.loglik + np.log(special.comb(DF["tries"], DF["wins"])).sum()
    )
    np.testing.assert_allclose(fit.predict(), binary.predict().groupby(level=0).sum(), atol=1e-5)
    np.testing.assert_allclose(fit.predict(DF, kind="probability") * DF["tries"], fit.predict())
    own = {"variance": "sample"} if "bias_correction" in options else {}
    counts, chances = (each.margins(**own).iloc[:, :2] for each in (fit, binary))
    np.testing.assert_allclose(counts, chances * DF["tries"].mean(), rtol=1e-4)
    draws = fit.simulate().dropna()
    assert (draws % 1 == 0).all() and (draws <= DF["tries"][draws.index]).all() and draws.max() == 6


def test_rows_with_no_trials_are_dropped_and_one_row_identifies_an_effect():
    frame = DF.assign(tries=DF["tries"] * (DF["t"] > 2000), row=DF.index)
    with pytest.raises(jp.DataError, match="successes in .* rows with no trials"):
        jp.logit("wins ~ x", frame, trials="tries")
    frame["wins"] *= frame["tries"] > 0
    fit = jp.logit("wins ~ x", frame, trials="tries", entity="row", effects="random")
    assert fit.converged and fit.notes == ("Dropped 100 rows with no trials.",)


def test_a_fractional_logit_is_the_quasi_binomial_glm():
    peer = sm.GLM(DF["share"], sm.add_constant(DF[["x", "d"]]), sm.families.Binomial())
    peer, fit = peer.fit(cov_type="HC0"), jp.logit("share ~ x + d", DF, fractional=True)
    np.testing.assert_allclose(fit.params, peer.params, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, peer.bse * (500 / 499) ** 0.5, rtol=1e-6)
    assert np.isnan(fit.aic) and fit.cov_type == "robust"
    with pytest.raises(jp.OptionError, match="none to draw from"):
        fit.simulate()


def test_fixed_effects_drop_only_shares_that_stay_at_a_limit():
    share = DF["share"].mask(DF["id"] == 0, 0.5).mask(DF["id"] == 1, 1.0)
    frame = DF.assign(share=share)[DF["id"] < 30]
    fit = jp.probit("share ~ x | id", frame, fractional=True)
    inside = frame[frame.groupby("id")["share"].transform("mean").between(0, 1, "neither")]
    dummies = jp.probit("share ~ x + C(id)", inside, fractional=True, cluster="id")
    assert fit.nobs == len(inside) and fit.cov_type == "cluster" and "split-panel" in fit.notes[-1]
    np.testing.assert_allclose(fit.tidy().loc["x"], dummies.tidy().loc["x"], rtol=1e-5)


def test_linear_fixed_effects_are_the_within_estimator():
    within = DF[["output", "x", "d"]] - DF.groupby("id")[["output", "x", "d"]].transform("mean")
    peer = sm.OLS(within["output"], within[["x", "d"]]).fit()
    with pytest.warns(jp.JaxpanelWarning, match="about 11% too small, and so are the standard"):
        fit = jp.gaussian("output ~ x + d", DF, effects="fixed", **PANEL)
    np.testing.assert_allclose(fit.params, [*peer.params, (peer.ssr / 500) ** 0.5])
    np.testing.assert_allclose(fit.margins()["estimate"], peer.params)
    with pytest.warns(jp.JaxpanelWarning, match="average only 5.0 rows"):
        corrected = jp.gaussian("output ~ x + d | id", DF, bias_correction="analytical")
    np.testing.assert_allclose(corrected.params, fit.params * [1, 1, 1 + 1 / 10])

    random = jp.gaussian("output ~ x + d", DF, effects="random", **PANEL)
    gap, wide = peer.params - random.params[["x", "d"]], peer.cov_params() * 498 / 398
    expected = gap @ np.linalg.inv(wide - random.cov.loc[["x", "d"], ["x", "d"]]) @ gap
    assert jp.hausman(fit, random).statistic == pytest.approx(expected)


def test_gamma_slopes_are_those_of_the_glm_at_any_scale():
    law = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(DF["amount"], sm.add_constant(DF[["x", "d"]]), law).fit(tol=1e-12)
    fit, large = jp.gamma("amount ~ x + d", DF), jp.gamma("I(1e9 * amount) ~ x + d", DF)
    np.testing.assert_allclose(fit.params[:3], peer.params, atol=1e-6)
    np.testing.assert_allclose(large.tidy()[1:], fit.tidy()[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "outcome"), [(jp.gaussian, "I(1 + 2 * x)"), (jp.gamma, "np.exp(x)")]
)
def test_an_exact_fit_has_no_maximum(call, outcome):
    with pytest.warns(jp.JaxpanelWarning, match="fits the outcome exactly"):
        assert not call(f"{outcome} ~ x", DF).converged


@pytest.mark.parametrize(
    ("call", "outcome", "options", "message"),
    [
        (jp.gamma, "count", {}, "must be positive, but is 0.*poisson"),
        (jp.logit, "share", {}, "fractional=True"),
        (jp.logit, "wins", {}, "trials="),
        (jp.logit, "I(100 * share)", {"fractional": True}, "percentages"),
        (jp.logit, "share", {"trials": "tries"}, "whole numbers"),
        (jp.logit, "wins", {"trials": "amount"}, "trials 'amount' must hold whole numbers"),
        (jp.logit, "I(wins + 1)", {"trials": "tries"}, "between 0 and the number of trials"),
        (jp.logit, "wins", {"trials": "tries", "fractional": True}, "leave out it or trials="),
        (jp.logit, "wins", {"trials": "tries", "effects": "conditional"}, "no conditional"),
        (jp.logit, "share", {"fractional": True, "effects": "random"}, "no random-effects"),
        (jp.logit, "share", {"fractional": True, "cov": "oim"}, "quasi-likelihood"),
        (
            jp.logit,
            "share",
            {"fractional": True, "effects": "fixed", "bias_correction": "analytical"},
            "Use 'jackknife'",
        ),
        (jp.poisson, "count", {"fractional": True}, "binary link"),
        (jp.gaussian, "output", {"effects": "conditional"}, "effects='fixed'"),
    ],
)
def test_refusals(call, outcome, options, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        call(f"{outcome} ~ x", DF, **PANEL, **options)
