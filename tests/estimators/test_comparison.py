"""Nesting whatever the order of the rows, and the Durbin-Wu-Hausman test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxpanel as jp

IV, OLS = "y ~ x + [w + v ~ z1 + z2 + z3]", "y ~ v + x + w"
EFFECTS = [{}, {"entity": "id", "effects": "fixed"}, {"entity": "id", "effects": "conditional"}]


def counts():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(300) // 5, "t": np.arange(300) % 5})
    data["x"], data["z"] = random.normal(size=(2, 300))
    data["g"], data["e"] = random.choice(list("abc"), 300), np.exp(data.z)
    data["c"] = random.poisson(np.exp(0.5 * data.x + 0.5 * random.normal(size=60)[data.id]))
    return data.assign(period=data.t, age=data.t + 20 + data.id % 7, is_a=data.g == "a")


def shuffled(data, labels=False):
    return data.sample(frac=1, random_state=1, ignore_index=not labels)


@pytest.mark.parametrize("options", EFFECTS, ids=str)
@pytest.mark.parametrize(
    ("small", "large", "labels"),
    [
        ("x + t", "x + C(t)", False),
        ("t", "C(t)", False),
        ("t", "C(period)", False),
        ("x", "bs(x, df=4)", False),
        ("is_a", "g", True),
        ("is_a", "g", False),
    ],
)
def test_the_order_of_the_rows_does_not_matter(small, large, labels, options):
    data = counts()
    small = jp.poisson(f"c ~ {small}", data, **options)
    full, other = (jp.poisson(f"c ~ {large}", d, **options) for d in (data, shuffled(data, labels)))
    test = jp.lr_test(other, small)
    assert test.statistic == pytest.approx(2 * (full.loglik - small.loglik))
    assert test.df == len(full.params) - len(small.params)


@pytest.mark.parametrize("options", EFFECTS[1:], ids=str)
def test_columns_may_nest_only_up_to_the_effects(options):
    data = counts()
    fits = jp.poisson("c ~ age", data, **options), jp.poisson("c ~ C(t)", shuffled(data), **options)
    assert jp.lr_test(*fits).df == 3
    with pytest.raises(jp.OptionError, match="restriction"):
        jp.lr_test(jp.poisson("c ~ age", data), jp.poisson("c ~ C(t)", shuffled(data)))


def test_unit_trends_absorb_a_line_of_their_own_time_only():
    data, options = counts(), {"entity": "id", "effects": "fixed", "trend": True}
    data = data.assign(c=data.c + 1, drift=data.x + data.t * data.id, clock=data.t**2)
    large = jp.poisson("c ~ x + z", shuffled(data), time="t", **options)
    assert jp.lr_test(jp.poisson("c ~ drift", data, time="t", **options), large).df == 1
    with pytest.raises(jp.OptionError, match="restriction"):
        jp.lr_test(jp.poisson("c ~ x", data, time="clock", **options), large)


@pytest.mark.parametrize("options", EFFECTS, ids=str)
def test_equal_names_may_hide_different_columns(options):
    data = counts()
    other = shuffled(data.assign(g=np.roll(data.g, 1)))
    with pytest.raises(jp.OptionError, match="restriction"):
        jp.lr_test(
            *(
                jp.poisson(f, d, **options)
                for f, d in [("c ~ x + g", data), ("c ~ x + g + z", other)]
            )
        )
    coarse = data.assign(g=data.g.replace("c", "b"))
    fits = (jp.poisson("c ~ x + g", d, **options) for d in (coarse, shuffled(data)))
    assert jp.lr_test(*fits).df == 1


def test_an_offset_nests_only_in_the_same_offset_or_a_free_coefficient():
    data = counts().assign(minus=lambda d: -d.z)
    small = jp.poisson("c ~ x", data, exposure="e")
    assert jp.lr_test(small, jp.poisson("c ~ x + z", shuffled(data))).df == 1
    assert jp.lr_test(small, jp.poisson("c ~ x + t", shuffled(data), offset="z")).df == 1
    with pytest.raises(jp.OptionError, match="restriction"):
        jp.lr_test(small, jp.poisson("c ~ x + t", data, offset="minus"))


def linear(n=200, seed=0, bias=0.3, errors="equal"):
    random = np.random.default_rng(seed)
    x, z1, z2, z3, e1, e2, u = random.normal(size=(7, n))
    unit = np.arange(n) // 5
    if errors == "clustered":
        z1, e1, u = (a + random.normal(size=n)[unit] for a in (z1, e1, u))
    w, v = z1 + 0.5 * z3 + 0.5 * x + e1, z2 - 0.5 * z3 + e2
    y = 1 + x + w - v + bias * e1 + u * (np.sqrt(0.2 + e1**2) if errors == "unequal" else 1)
    columns = {"y": y, "x": x, "w": w, "v": v, "z1": z1, "z2": z2, "z3": z3, "id": unit}
    return pd.DataFrame(columns | {"k": random.integers(1, 4, n)})


def hausman(data, **options):
    return jp.hausman(jp.iv(IV, data, **options), jp.iv(OLS, shuffled(data), **options))


def controls(data):
    return {f"e{name}": smf.ols(f"{name} ~ x + z1 + z2 + z3", data).fit().resid for name in "wv"}


def test_the_classical_test_is_durbins_and_the_contrast_at_a_common_variance():
    data = linear()
    test = hausman(data, cov="classical")
    short, long = (smf.ols(f, data.assign(**controls(data))).fit() for f in (OLS, OLS + "+ew+ev"))
    assert (test.statistic, test.df) == (pytest.approx(200 * (1 - long.ssr / short.ssr)), 2)

    fits, names = [jp.iv(f, data, cov="classical") for f in (IV, OLS)], ["w", "v"]
    wide, narrow = (
        f.cov.loc[names, names] * 196 / ((data.y - f.predict()) ** 2).sum() for f in fits
    )
    gap = (fits[0].params - fits[1].params)[names]
    contrast = gap @ np.linalg.solve((wide - narrow) * short.ssr / 200, gap)
    assert test.statistic == pytest.approx(contrast)


@pytest.mark.parametrize("entity", [None, "id"])
def test_with_a_sandwich_it_is_the_robust_score_test(entity):
    data = linear(errors="unequal")
    full = data.assign(**controls(data))
    y, *left = (smf.ols(f"{name} ~ x + w + v", full).fit().resid for name in ("y", "ew", "ev"))
    scores = pd.concat(left, axis=1).mul(y, axis=0).groupby(data.id if entity else data.index).sum()
    test = hausman(data, entity=entity)
    assert test.statistic == pytest.approx(
        len(scores) - np.linalg.lstsq(scores, [1] * len(scores))[1][0]
    )
    assert ("40 clusters" if entity else "robust") in str(test)


def test_weights():
    data = linear()
    long = data.loc[data.index.repeat(data.k)]
    for options in ({"cov": "classical"}, {}, {"cluster": "id"}):
        expected = hausman(long, **options).statistic
        assert hausman(data, weights="k", **options).statistic == pytest.approx(expected)
    # A sampling weight makes one observation of a row's repeats.
    expected = hausman(long.assign(row=long.index), cluster="row").statistic
    assert hausman(data, weights="k", weight_type="sampling").statistic == pytest.approx(expected)


def test_an_exact_first_stage_has_nothing_to_test():
    data = linear()
    with pytest.warns(jp.JaxpanelWarning, match="reproduce v exactly"):
        assert hausman(data.assign(z2=data.v)).df == 1
    with pytest.warns(jp.JaxpanelWarning), pytest.raises(jp.DataError, match="nothing to test"):
        hausman(data.assign(z1=data.w, z2=data.v))


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        (lambda d: (jp.iv(OLS, d), jp.iv(IV, d)), "instruments first"),
        (lambda d: (jp.iv(IV, d), jp.iv(IV, d)), "instruments first"),
        (lambda d: (jp.iv(IV, d, method="mm"), jp.iv(OLS, d)), "only for least squares"),
        (lambda d: (jp.iv(IV, d), jp.poisson("k ~ x", d)), "another fit of jp.iv"),
        (lambda d: (jp.iv(IV, d[1:]), jp.iv(OLS, d[:-1])), "same rows"),
        (lambda d: (jp.iv(IV, d), jp.iv(OLS, d, weights="k")), "same rows"),
        (lambda d: (jp.iv(IV, d), jp.iv("y ~ w + v", d)), "same regressors"),
        (lambda d: (jp.iv(IV, d), jp.iv("y ~ w + v + z1", d)), "same regressors"),
    ],
)
def test_comparisons_that_mean_nothing_are_refused(fits, message):
    with pytest.raises(jp.JaxpanelError, match=message):
        jp.hausman(*fits(linear()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "options"),
    [("equal", {"cov": "classical"}), ("unequal", {}), ("clustered", {"entity": "id"})],
)
def test_the_size_of_the_durbin_wu_hausman_test(errors, options):
    reps = 2000
    samples = (linear(500, seed, 0.0, errors) for seed in range(reps))
    size = np.mean([hausman(data, **options).pvalue < 0.05 for data in samples])
    print(errors, size)
    assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / reps)
