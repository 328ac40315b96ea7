"""Several effects and lags, against fixest 0.14.2, alpaca 0.3.4, survival and lme4."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from public_data import patents, ships

import jaxpanel as jp

#: The call, formula, data and options; then estimates with their errors, facts and margins.
CASES = {
    "ships two way exposure": (
        "poisson",
        "accident ~ co_65_69 + co_70_74 + co_75_79 | ship + op_75_79",
        "ships",
        {"exposure": "service", "cov": "hetero"},
        {
            "co_65_69": (0.6971404, 0.1096849),
            "co_70_74": (0.8184266, 0.1436524),
            "co_75_79": (0.4534266, 0.1980855),
        },
        {"nobs": 34, "loglik": -68.2808},
        {},
    ),
    "workers disconnected weighted": (
        "poisson",
        "absences ~ x + d | worker + firm + year",
        "workers",
        {
            "exposure": "hours",
            "weights": "weight",
            "weight_type": "sampling",
            "cluster": ["worker", "firm"],
        },
        {"x": (0.3681548, 0.02743152), "d": (-0.3467359, 0.04770983)},
        {"nobs": 3054},
        {},
    ),
    "separated poisson": (
        "poisson",
        "y ~ x + d + a + b | firm + market",
        "separated",
        {"cov": "hetero"},
        {"x": (0.5158986, 0.0427121), "d": (-0.4380254, 0.08856568)},
        {"nobs": 290, "loglik": -381.0362},
        {},
    ),
    "patents varying slopes": (
        "poisson",
        "pat ~ logr + logr1 | firm[year] + year",
        "patents",
        {"cluster": "firm"},
        {"logr": (0.1328561, 0.08678065), "logr1": (-0.04233552, 0.09045439)},
        {"nobs": 1595, "loglik": -3796.9737},
        {},
    ),
    "patents negative eigenvalues": (
        "poisson",
        "pat ~ logr + logr1 + logr2 + logr3 + logr4 + logr5 | firm + year",
        "patents",
        {"cluster": ["firm", "year"]},
        {
            "logr": (0.3222105, 0.07462172),
            "logr1": (-0.08712962, 0.1005479),
            "logr2": (0.07858173, 0.06599915),
            "logr3": (0.001059797, 0.06590795),
            "logr4": (-0.004641323, 0.03783178),
            "logr5": (0.002606814, 0.07136914),
        },
        {"nobs": 1620, "loglik": -4424.2126},
        {},
    ),
    "patents two way negbin": (
        "negbin",
        "pat ~ logr + logr1 + logr2 | firm + year",
        "patents",
        {"cov": "oim"},
        {
            "logr": (0.3746842, 0.06303861),
            "logr1": (-0.08288566, 0.06735786),
            "logr2": (0.07880447, 0.05523013),
            "alpha": (0.01958502, 0.002022259),
        },
        {"nobs": 1620, "loglik": -4174.8446},
        {},
    ),
    "jtrain two way tobit": (
        "tobit",
        "hrsemp ~ grant + grant_1 + np.log(employ) | fcode + year",
        "jtrain",
        {"left": 0, "cov": "oim"},
        {
            "grant": (42.14776, 3.192356),
            "grant_1": (0.4662338, 4.608406),
            "np.log(employ)": (-2.707764, 4.715493),
            "sigma_e": (13.57167, 0.6025181),
        },
        {"nobs": 350, "loglik": -1070.274},
        {},
    ),
    "wagepan two way logit": (
        "logit",
        "union ~ married + lwage + rur | nr + year",
        "wagepan",
        {"cluster": ["nr", "year"]},
        {
            "married": (0.2693105, 0.2251557),
            "lwage": (0.7886878, 0.2556769),
            "rur": (0.1824919, 0.4016225),
        },
        {"nobs": 1968, "loglik": -990.7462},
        {"married": 0.02016803, "lwage": 0.05871698},
    ),
    "network dynamic probit three way": (
        "probit",
        "trades ~ lag(trades) + x | origin^year + destination^year + origin^destination",
        "network",
        {
            "entity": "pair",
            "time": "year",
            "bias_correction": "analytical",
            "cov": "oim",
            "bandwidth": 1,
        },
        {"lag(trades)": (0.4111345, 0.0563855), "x": (0.4887615, 0.02830976)},
        {"nobs": 4440},
        {"lag(trades)": 0.1230841, "x": 0.1418915},
    ),
    "wagepan wooldridge mundlak": (
        "probit",
        "union ~ lag(union) + initial(union) + married + educ + black + C(year)",
        "wagepan",
        {"entity": "nr", "time": "year", "effects": "random", "cov": "oim", "mundlak": True},
        {
            "Intercept": (-1.755882, 0.4447683),
            "lag(union)": (0.897639, 0.09268376),
            "initial(union)": (1.424929, 0.1637295),
            "married": (0.1647692, 0.1106688),
            "educ": (-0.01639788, 0.03626383),
            "black": (0.5446567, 0.1854822),
            "mean(married)": (0.1224228, 0.1909355),
            "sigma_u": (1.090506, 0.09102382),
        },
        {"nobs": 3815, "loglik": -1287.1632},
        {},
    ),
}


def load(name):
    if (path := Path(__file__).with_name("samples") / f"{name}.csv.gz").exists():
        return pd.read_csv(path)
    return {"patents": patents, "ships": ships}.get(name, lambda: jp.datasets.load(name))()


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (CASES[n][0] in ("tobit", "negbin")))
        for n in CASES
    ],
)
def test_the_figures_of_other_packages(name):
    call, formula, data, options, estimates, facts, margins = CASES[name]
    fit = getattr(jp, call)(formula, load(data), **options)
    table, (values, errors) = (
        fit.tidy().loc[list(estimates)],
        np.transpose(list(estimates.values())),
    )
    assert fit.converged
    np.testing.assert_allclose((table["estimate"] - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-3)
    assert {fact: getattr(fit, fact) for fact in facts} == pytest.approx(facts, abs=2e-3)
    if margins:
        assert fit.margins(list(margins))["estimate"].to_dict() == pytest.approx(margins, rel=1e-5)


def test_what_is_dropped_is_counted_by_kind():
    data = load("separated")
    with pytest.warns(jp.JaxpanelWarning):
        fit = jp.poisson("y ~ x + d + a + b | firm + market", data)
    starts = [
        "Dropped 1 level of firm (9 rows) whose counts are all zero",
        "Dropped 14 rows that the effects predict",
        "Dropped 25 rows that some regressors",
        "Dropped b: collinear",
        "In the rows used, a cannot be told from b",
    ]
    assert [note[: len(start)] for note, start in zip(fit.notes, starts, strict=True)] == starts
    assert (fit.predict(data) == 0).sum() == len(data) - fit.nobs
    assert "39 clusters in firm" in fit.summary()
