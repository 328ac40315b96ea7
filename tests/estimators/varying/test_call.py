import itertools
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from panels import compilations, same_fit
from scipy import integrate, special, stats
from scipy.interpolate import BSpline

import jaxpanel as jp


def make_data(seed=0, groups=120, slope=lambda u: 1.5 * np.sin(2 * np.pi * u), sigma=1.0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), 8)
    u, x, z = rng.uniform(size=len(group)), *rng.normal(size=(2, len(group)))
    index = u - 0.5 + z * slope(u) + 0.8 * x + sigma * rng.normal(size=groups)[group]
    y = (index + rng.logistic(size=len(group)) > 0).astype(int)
    return pd.DataFrame({"id": group, "y": y, "u": u, "x": x, "z": z})


DATA = make_data()


def fit_to(data=DATA, formula="y ~ x", **options):
    defaults = {"entity": "id", "index": "u", "varying": ["z"], "knots": 2}
    return jp.varying_coefficient(formula, data, **defaults | options)


def by_hand(data, knots, columns=("one", "z"), rest="x", degree=2, **options):
    """The plain random-effects logit on SciPy's B-splines."""
    grid = [data["u"].min()] * (degree + 1) + list(knots) + [data["u"].max()] * (degree + 1)
    basis, data = BSpline.design_matrix(data["u"], grid, degree).toarray(), data.assign(one=1.0)
    made = {f"{name}{j}": data[name] * b for name in columns for j, b in enumerate(basis.T)}
    formula = f"y ~ 0 + {' + '.join(made)} + {rest}"
    return jp.logit(formula, data.assign(**made), entity="id", effects="random", **options)


@pytest.fixture(scope="module")
def fit():
    return fit_to()


def test_agrees_with_lme4_on_wagepan():
    # glmer with 100 nodes on the same basis, and the Hessian of its deviance.
    fit = jp.varying_coefficient(
        "union ~ educ + black + hisp",
        jp.datasets.load("wagepan"),
        entity="nr",
        time="year",
        index="exper",
        varying=["married"],
        degree=3,
        knots=[6],
        bounds=[0, 18],
    )
    assert fit.loglik == pytest.approx(-1655.789783, abs=1e-3)
    names = ["educ", "black", "hisp", "sigma_u"]
    np.testing.assert_allclose(
        fit.params[names], [-0.078078, 1.768193, 0.852626, 3.022776], atol=2e-4
    )
    np.testing.assert_allclose(fit.std_errors[names], [0.093284, 0.466716, 0.422533, 0.17879], 1e-3)
    curve = fit.curve("married", at=[2, 6, 11])
    np.testing.assert_allclose(curve["estimate"], [-0.406388, 0.334322, 0.690421], atol=2e-4)
    np.testing.assert_allclose(curve["std_error"], [0.553649, 0.208498, 0.330563], 1e-3)


def test_is_random_effects_on_a_spline_basis(fit):
    knots = np.quantile(DATA["u"], [1 / 3, 2 / 3])
    np.testing.assert_allclose(fit.knots["z"], knots)
    same_fit(fit, by_hand(DATA, knots))


def test_knots_by_curve_and_uniform_placement():
    fit = fit_to(knots={"Intercept": [0.4], "z": 3}, placement="uniform", bounds=(0, 1))
    assert fit.knots == {"Intercept": [0.4], "z": [0.25, 0.5, 0.75]}


def test_degree_zero_without_knots_is_the_plain_model():
    plain = jp.logit("y ~ z + x", DATA, entity="id", effects="random")
    same_fit(fit_to(degree=0, knots=0), plain)


def test_row_order_labels_and_scale_change_nothing(fit):
    data = DATA.sample(frac=1, random_state=0)
    data = data.assign(id="g" + data["id"].astype(str), u=2000 + 1e3 * data["u"])
    other = fit_to(data)
    same_fit(fit, other)
    pd.testing.assert_series_equal(other.predict().sort_index(), fit.predict(), atol=1e-7)


def test_a_weight_of_two_duplicates_the_group():
    twice = DATA["id"] < 30
    copies = pd.concat([DATA, DATA[twice].assign(id=lambda d: d["id"] + 1000)])
    same_fit(fit_to(DATA.assign(w=1 + twice), weights="w"), fit_to(copies))


class TestKnotSearch:
    @pytest.mark.parametrize("criterion", ["bic", "aic", "gcv"])
    def test_the_criterion_is_that_of_the_fit_with_those_knots(self, fit, criterion):
        chosen = fit_to(knots=criterion, max_knots=3)
        table, mean, k = chosen.knot_search(), fit.predict(), len(fit.params) - 1
        gcv = np.mean((DATA["y"] - mean) ** 2 / (mean * (1 - mean))) / (1 - k / len(DATA)) ** 2
        expected = {"bic": fit.bic, "aic": fit.aic, "gcv": gcv}[criterion]
        assert table.loc[(2, 2), criterion] == pytest.approx(expected, rel=1e-7)
        assert table[criterion].idxmin() == tuple(map(len, chosen.knots.values()))

    def test_curve_by_curve(self):
        chosen = fit_to(knots="bic", max_knots=3, per_curve=True)
        assert set(chosen.knot_search().index) == set(itertools.product(range(4), repeat=2))
        assert chosen.knots["Intercept"] == [] and len(chosen.knots["z"]) > 0

    def test_three_curves_end_where_no_single_change_helps(self):
        chosen = fit_to(
            formula="y ~ 1", varying=["z", "x"], knots="bic", max_knots=2, per_curve=True
        )
        scores, best = chosen.knot_search()["bic"], tuple(map(len, chosen.knots.values()))
        for j, count in itertools.product(range(3), range(3)):
            assert scores[(*best[:j], count, *best[j + 1 :])] >= scores[best]

    def test_a_curve_left_out_of_a_dict_is_chosen(self):
        chosen = fit_to(knots={"Intercept": 0}, max_knots=4)
        assert chosen.knot_search().index.names == ["z"] and chosen.knots["Intercept"] == []

    def test_candidates_and_tests_share_their_programs(self):
        fit_to(knots=3)
        with compilations() as seen:
            fit_to(knots="bic", max_knots=3).shape_test("z")
        assert seen == []

    def test_fits_that_do_not_exist_are_left_out(self):
        chosen = fit_to(DATA.assign(u=np.ceil(4 * DATA["u"])), knots="aic", max_knots=3)
        assert set(chosen.knot_search()["status"]) == {"converged", "not identified"}
        assert chosen.converged and "left out" in " ".join(chosen.notes)


class TestShapes:
    @pytest.mark.parametrize(
        ("null", "rest", "df"), [("constant", "x + z", 4), ("linear", "x + z + z:u", 3)]
    )
    def test_is_the_ratio_of_two_fits(self, fit, null, rest, df):
        restricted = by_hand(DATA, fit.knots["z"], ["one"], rest)
        test = fit.shape_test("z", null)
        assert test.statistic == pytest.approx(2 * (fit.loglik - restricted.loglik), abs=1e-4)
        assert test.df == df and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, df))
        assert test.pvalue < 1e-4

    @pytest.mark.parametrize("cov", ["oim", "robust"])
    def test_chosen_knots_are_replaced_by_one(self, cov):
        data = make_data(slope=lambda u: u)
        chosen, one = (
            fit_to(data, knots="bic", max_knots=3, cov=cov),
            fit_to(data, knots=1, cov=cov),
        )
        test = chosen.shape_test("z")
        assert chosen.knots["z"] == []
        assert test.statistic == pytest.approx(one.shape_test("z").statistic, rel=1e-5)
        assert test.df == 3 and "1 knot" in test.notes[0]

    def test_a_robust_fit_gets_a_wald_test(self, fit):
        robust = fit_to(cov="robust")
        # A quadratic spline is a line when its terms in u² and in the truncated powers vanish.
        data = DATA.assign(
            **{
                f"k{j}": np.maximum(DATA["u"] - k, 0) ** 2
                for j, k in enumerate([0, *fit.knots["z"]])
            }
        )
        bends = ["z:k0", "z:k1", "z:k2"]
        rest = f"x + z + z:u + {' + '.join(bends)}"
        powers = by_hand(data, fit.knots["z"], ["one"], rest, cov="robust")
        for null, names in (("linear", bends), ("constant", ["z:u", *bends])):
            expected = powers.wald_test(names).statistic
            assert robust.shape_test("z", null).statistic == pytest.approx(expected, rel=1e-5)

    def test_the_null_must_be_a_restriction(self):
        with pytest.raises(jp.OptionError, match="higher degree"):
            fit_to(degree=1, knots=0).shape_test("z", "linear")

    @pytest.mark.slow
    @pytest.mark.timeout(3600)
    def test_size_in_the_published_design(self):
        rng, rejected = np.random.default_rng(0), []
        for _ in range(500):
            group = np.repeat(np.arange(100), 4)
            u, x = rng.uniform(size=400), rng.normal(1, 0.5, 400)
            z, w = rng.normal(0.5, 0.6, 100)[group], (rng.uniform(size=100) < 0.4)[group]
            index = 1 + 2 * u * (1 - u) + 0.4 * z - 2 * x - w + rng.normal(0, 0.5, 100)[group]
            y = index + rng.logistic(size=400) > 0
            data = pd.DataFrame({"id": group, "y": y, "u": u, "x": x, "z": z, "w": w})
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "sigma_u = 0", jp.JaxpanelWarning)
                options = {"placement": "uniform", "bounds": (0, 1), "nodes": 15}
                fit = fit_to(data, "y ~ x + w", knots=1, **options)
            rejected.append([fit.shape_test("z", null).pvalue for null in ("constant", "linear")])
        sizes = np.mean(np.array(rejected) < 0.05, axis=0)
        assert np.isfinite(rejected).all() and np.all((sizes >= 0.015) & (sizes <= 0.10))


class TestAfterTheFit:
    def test_predictions_follow_the_curves(self, fit):
        row = DATA.iloc[[5]]
        a0, a1 = (fit.curve(name, row["u"])["estimate"].item() for name in ("Intercept", "z"))
        index = a0 + a1 * row["z"].item() + fit.params["x"] * row["x"].item()
        assert fit.predict(row, kind="linear").item() == pytest.approx(index)
        sigma = fit.params["sigma_u"]
        mean = integrate.quad(lambda v: special.expit(index + sigma * v) * stats.norm.pdf(v), -9, 9)
        assert fit.predict(row).item() == pytest.approx(mean[0])

    def test_margins_are_differences_of_predictions(self):
        fit = fit_to(bounds=(-0.1, 1.1))
        margins = fit.margins()["estimate"]
        assert list(margins.index) == ["x", "z", "u"]
        for name in margins.index:
            low, high = (fit.predict(DATA.assign(**{name: DATA[name] + h})) for h in (-1e-5, 1e-5))
            assert margins[name] == pytest.approx((high - low).mean() / 2e-5, rel=1e-5)
        assert np.isfinite(fit.margins("u", at={"u": [-0.1, 1.1]})["estimate"]).all()

    def test_nothing_is_extrapolated(self, fit):
        for call in (lambda: fit.curve("z", 1.2), lambda: fit.predict(DATA.assign(u=1.2))):
            with pytest.raises(jp.DataError, match="not at 1.2.*bounds="):
                call()

    def test_pickles(self, fit):
        loaded = pickle.loads(pickle.dumps(fit))
        pd.testing.assert_series_equal(loaded.predict(DATA[:3]), fit.predict(DATA[:3]))
        assert loaded.shape_test("z").statistic == fit.shape_test("z").statistic

    def test_the_summary_shows_curves_and_not_their_coefficients(self, fit):
        assert "z at 0." in fit.summary() and "z[1]" not in fit.summary()
        assert "z[1]" in fit.params and list(fit.ratios().index) == ["x"]

    def test_plots(self, fit):
        axes = fit.plot()
        assert [ax.get_ylabel() for ax in axes] == ["Intercept", "Coefficient of z"]
        np.testing.assert_allclose(fit.plot("z").lines[0].get_ydata(), fit.curve("z")["estimate"])
        assert [label.get_text() for label in fit.plot_coefficients().get_yticklabels()] == ["x"]
        plt.close("all")

    def test_mundlak(self, fit):
        means = DATA.groupby("id")[["u", "z", "x"]].transform("mean").add_prefix("m")
        with_means = fit_to(mundlak=True)
        same_fit(with_means, by_hand(DATA.join(means), fit.knots["z"], rest="x + mu + mz + mx"))
        test = with_means.mundlak_test()
        assert test.statistic == pytest.approx(2 * (with_means.loglik - fit.loglik), abs=1e-4)
        assert test.df == 3
        np.testing.assert_allclose(with_means.predict(DATA[:3]), with_means.predict()[:3])


class TestInputs:
    def test_factors_terms_and_odd_names(self):
        data = DATA.assign(kind=np.where(DATA["z"] > 0, "b", "a"), **{"收入 $": np.exp(DATA["u"])})
        fit = fit_to(data, index="np.log(`收入 $`)", varying="kind")
        same_fit(fit, fit_to(DATA.assign(z=DATA["z"] > 0)))
        assert fit.curve("kind").equals(fit.curve("kind[T.b]"))

    def test_missing_values_lose_their_rows(self):
        data = DATA.copy()
        data.loc[0, "u"] = data.loc[9, "z"] = np.nan
        fit = fit_to(data)
        same_fit(fit, fit_to(DATA.drop([0, 9])))
        assert "Dropped 2 rows" in fit.notes[0] and fit.predict().isna().sum() == 2

    @pytest.mark.parametrize("term", ["u", "z", "z:u"])
    def test_a_slope_that_a_curve_contains_is_dropped(self, fit, term):
        with pytest.warns(jp.JaxpanelWarning, match=f"Dropped {term}: collinear"):
            other = fit_to(formula=f"y ~ x + {term}")
        same_fit(other, fit)
        assert other.shape_test("z").statistic == pytest.approx(fit.shape_test("z").statistic)

    def test_a_perfect_predictor_is_dropped_with_its_rows(self):
        data = DATA.assign(d=1 * ((DATA.index % 40 == 0) & (DATA["y"] == 1)))
        with pytest.warns(jp.JaxpanelWarning, match="d != 0 predicts"):
            fit = fit_to(data, "y ~ x + d", bounds=(0, 1))
        same_fit(fit, fit_to(data[data["d"] == 0], bounds=(0, 1)))
        assert fit.predict(data).isna().equals(data["d"] == 1)

    def test_tied_quantiles_merge(self):
        fit = fit_to(DATA.assign(u=np.maximum(DATA["u"], 0.6)), knots=3)
        assert len(fit.knots["z"]) == 1 and "3 knots merged into 1" in fit.notes[0]

    def test_separation_under_a_curve_is_flagged(self):
        data = DATA.assign(y=np.where(DATA["u"] > 0.9, 1, DATA["y"]))
        with pytest.warns(jp.JaxpanelWarning, match="did not converge"):
            fit = fit_to(data, knots=[0.5, 0.9])
        assert not fit.converged and "fewer knots" in fit.notes[-1]
        with pytest.warns(jp.JaxpanelWarning, match="did not converge"):
            assert np.isnan(fit.shape_test("z").pvalue)

    def test_no_group_variance(self):
        with pytest.warns(jp.JaxpanelWarning, match="sigma_u = 0"):
            fit = fit_to(DATA.assign(y=DATA.index % 2))
        assert fit.converged and fit.params["sigma_u"] == 0 and np.isnan(fit.std_errors["sigma_u"])
        assert np.isfinite(fit.curve("z")).all(axis=None) and fit.shape_test("z").pvalue > 0

    @pytest.mark.parametrize(
        ("changes", "options", "message"),
        [
            ({"y": DATA["y"] + 1}, {}, "0 or 1"),
            ({"y": 1}, {}, "does not vary"),
            ({"id": 1}, {}, "several units"),
            ({"id": DATA.index}, {}, "one row"),
            ({"u": 1.0}, {}, "does not vary"),
            ({"u": 1.0 * (DATA["u"] > 0.5)}, {}, "3 distinct values"),
            ({"u": np.where(DATA["u"] > 0.5, "a", "b")}, {}, "one number"),
            ({"z": 2.0}, {}, "z is constant"),
            ({"z": DATA["z"] * (DATA["u"] < 0.3)}, {}, r"identify 'z\[4\]'"),
            ({}, {"varying": ["u"]}, r"identify 'u\["),
            ({}, {"varying": ["zz"]}, "Did you mean 'z'"),
            ({}, {"varying": [3]}, "names of columns"),
            ({}, {"formula": "y ~ x - 1"}, "intercept is a curve"),
            ({}, {"entity": None}, "entity="),
            ({}, {"link": "cloglog"}, "link="),
            ({}, {"effects": "fixed"}, "no option 'effects'"),
            ({}, {"degree": -1}, "degree"),
            ({}, {"knots": "cv"}, "Did you mean 'gcv'"),
            ({}, {"knots": 0.5}, "whole number"),
            ({}, {"knots": 10**9}, "at most"),
            ({}, {"knots": [2]}, "strictly between"),
            ({}, {"knots": [0.5, 0.5]}, "distinct"),
            ({}, {"knots": {"x": 1}}, "no curve 'x'"),
            ({}, {"knots": {"z": "aic", "Intercept": "bic"}}, "One criterion"),
            ({}, {"per_curve": True}, "per_curve"),
            ({}, {"max_knots": 3}, "max_knots"),
            ({}, {"knots": [0.5], "placement": "uniform"}, "leave out placement"),
            ({}, {"bounds": (1, 0)}, "increasing"),
            ({}, {"bounds": (0.2, 1)}, "wider bounds"),
        ],
    )
    def test_refusals(self, changes, options, message):
        with pytest.raises(jp.JaxpanelError, match=message):
            fit_to(DATA.assign(**changes), **options)
