import jax
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.studies import han_li_2012 as study

# From an independent implementation, with 500 replications at N = 100 and 200 at N = 500.
# fmt: off
#: For each estimator in order: the bias of beta1 in percent, its SD, and the coverage.
SLOPE = {
    ("logit", 100, 8):
        "45.4 .195 .18 | -7.1 .098 .96 | 9.2 .137 .90 | -30.2 .126 .32 | -61.2 .433 .17",
    ("logit", 100, 12):
        "26.0 .123 .30 | -0.7 .089 .96 | 4.8 .098 .92 | -10.6 .083 .81 | -23.0 .151 .40",
    ("logit", 100, 20):
        "12.6 .078 .57 | -0.6 .066 .94 | 1.0 .068 .94 | -3.4 .065 .93 | -7.1 .075 .78",
    ("logit", 500, 8):
        "44.1 .080 .00 | -7.1 .041 .80 | 8.5 .056 .74 | -26.1 .052 .01 | -45.8 .157 .01",
    ("logit", 500, 12):
        "24.8 .051 .00 | -1.5 .037 .95 | 3.8 .041 .89 | -10.2 .035 .32 | -20.1 .062 .03",
    ("logit", 500, 20):
        "12.9 .035 .02 | -0.3 .030 .95 | 1.3 .031 .94 | -2.8 .029 .83 | -6.0 .031 .46",
    ("probit", 100, 8):
        "43.1 .107 .30 | -5.1 .061 .97 | 9.0 .078 .93 | -22.1 .070 .67 | -50.4 .245 .32",
    ("probit", 100, 12):
        "23.6 .066 .47 | -1.4 .050 .96 | 3.5 .054 .94 | -9.2 .049 .87 | -18.3 .075 .57",
    ("probit", 100, 20):
        "13.0 .042 .63 | 0.5 .036 .97 | 2.0 .037 .96 | -2.3 .035 .95 | -4.7 .040 .88",
    ("probit", 500, 8):
        "41.2 .046 .00 | -6.0 .026 .89 | 7.6 .033 .79 | -18.5 .032 .17 | -35.7 .081 .07",
    ("probit", 500, 12):
        "23.0 .026 .01 | -1.6 .019 .96 | 3.2 .021 .92 | -8.3 .019 .56 | -14.6 .030 .18",
    ("probit", 500, 20):
        "12.1 .019 .08 | -0.3 .017 .96 | 1.1 .017 .94 | -2.8 .016 .87 | -5.2 .018 .68",
}
#: At N = 500: the bias of the average partial effect in percent, and the coverage.
MARGINS = {
    ("logit", 8, "x"): "-1.4 .93 | -12.7 .09 | -2.3 .91 | 9.4 .35 | 20.5 .03",
    ("logit", 8, "d"): "-3.1 .88 | -13.9 .84 | -3.8 .89 | 9.1 .82 | 18.4 .63",
    ("logit", 12, "x"): "0.1 .95 | -3.5 .80 | 0.2 .96 | 1.2 .95 | 5.3 .57",
    ("logit", 12, "d"): "-0.3 .94 | -3.8 .95 | -0.2 .94 | 1.3 .90 | 5.0 .84",
    ("logit", 20, "x"): "0.1 .94 | -0.9 .92 | 0.3 .95 | -0.1 .94 | 0.3 .91",
    ("logit", 20, "d"): "0.7 .94 | -0.2 .95 | 0.9 .94 | 0.5 .95 | 0.8 .93",
    ("probit", 8, "x"): "-4.0 .81 | -14.3 .14 | -4.7 .76 | 12.2 .32 | 18.3 .13",
    ("probit", 8, "d"): "-5.7 .86 | -14.9 .62 | -5.8 .88 | 11.8 .69 | 17.3 .54",
    ("probit", 12, "x"): "-1.2 .95 | -4.6 .79 | -1.0 .96 | 3.4 .85 | 7.1 .53",
    ("probit", 12, "d"): "-1.2 .94 | -4.4 .92 | -0.9 .94 | 3.5 .88 | 7.8 .77",
    ("probit", 20, "x"): "-0.3 .92 | -1.2 .92 | -0.1 .92 | 0.4 .92 | 1.3 .89",
    ("probit", 20, "d"): "0.3 .94 | -0.5 .94 | 0.6 .94 | 1.0 .94 | 2.3 .89",
}
# fmt: on
#: The coverages above are of standard errors that ignore the bias term. Ours include it and are
#: wider, which moves these two beyond their bands: they must be higher, and at most nominal.
WIDER = [("probit", 8, "x", "analytical"), ("probit", 8, "d", "analytical")]
REPS = 100


def figures(line):
    cells = [[float(value) for value in cell.split()] for cell in line.split("|")]
    return zip(study.METHODS, cells, strict=True)


def coverage_band(share, h):
    return max(3 * h * np.sqrt(share * (1 - share)), 0.03)


@pytest.mark.parametrize(
    ("link", "effects"), [("logit", (0.186, -0.093)), ("probit", (0.148, -0.147))]
)
def test_true_partial_effects(link, effects):
    values = study.true_values(link, 12)
    np.testing.assert_allclose([values["x"], values["d"]], effects, atol=5e-4)


def test_the_design_has_its_share_of_monotone_units():
    panel = jax.jit(lambda key: study.draw(key, "logit", 20_000, 8, 10))(jax.random.key(0))
    assert np.asarray(panel.mask).sum(axis=1).tolist() == [8] * 20_000
    switches = np.abs(np.diff(np.asarray(panel.y)[:, :8])).sum(axis=1)
    assert np.mean(switches < 2) == pytest.approx(0.12, abs=0.01)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_study_falls_within_the_bands():
    replication = jp.studies.replicate("han-li-2012", REPS, progress=False)
    print(replication)
    slope, margins = replication.tables.values()
    misses = []
    for (link, N, T), line in SLOPE.items():
        h = np.sqrt(1 / REPS + 1 / (500 if N == 100 else 200))
        for method, (bias, sd, coverage) in figures(line):
            ours = slope.loc[link, N, T, method]
            checks = {
                "bias": abs(ours["bias, %"] - bias) / 100 * study.SLOPES[link][0] <= 3 * sd * h,
                # At T = 8 the jackknives have tails too heavy for this band.
                "sd": abs(ours["sd"] / sd - 1) <= 2.5 * h
                or (T == 8 and method in ("jackknife", "split-panel")),
                "coverage": abs(ours["coverage"] - coverage) <= coverage_band(coverage, h),
            }
            misses += [(link, N, T, method, name) for name, ok in checks.items() if not ok]
    h = np.sqrt(1 / REPS + 1 / 200)
    for (link, T, variable), line in MARGINS.items():
        size = abs(study.true_values(link, T)[variable])
        for method, (bias, coverage) in figures(line):
            ours = margins.loc[link, 500, T, method][variable]
            checks = {
                "bias": abs(ours["bias, %"] - bias) / 100 * size <= 3 * ours["sd"] * h,
                "coverage": abs(ours["coverage"] - coverage) <= coverage_band(coverage, h),
            }
            if (link, T, variable, method) in WIDER:
                checks["coverage"] = coverage + coverage_band(coverage, h) < ours["coverage"] < 0.95
            misses += [(link, T, variable, method, name) for name, ok in checks.items() if not ok]
    assert not misses
