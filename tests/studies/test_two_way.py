"""The two-way studies, against 500 replications by an independent implementation."""

import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.studies import two_way_dynamic, two_way_static

#: For each estimator: the bias in percent, the SD and the coverage of the first slope, the second,
#: and the partial effect; then that effect's coverage in the sample.
FIGURES = {
    "two-way-static": [
        "9.7 .049 .80 11.0 .093 .90 -0.2 .0119 .94 .93",
        "0.1 .044 .95 1.3 .084 .96 -0.8 .0119 .94 .93",
        "-4.0 .046 .90 -2.5 .089 .93 -0.5 .0127 .91 .92",
    ],
    "two-way-dynamic": [
        "-43.3 .090 .33 10.9 .052 .77 -49.8 .0243 .16 .14",
        "-48.2 .082 .20 1.0 .046 .94 -50.0 .0242 .16 .14",
        "-5.1 .082 .96 1.6 .046 .94 -6.7 .0252 .93 .94",
        "-2.5 .088 .96 1.6 .046 .94 -4.0 .0269 .93 .94",
        "7.6 .101 .89 -3.2 .050 .90 -4.0 .0305 .89 .87",
    ],
}


def test_true_partial_effects():
    found = two_way_static.true_effect(), two_way_dynamic.true_effect()
    np.testing.assert_allclose(found, [0.149, 0.150], atol=6e-4)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", FIGURES)
def test_the_study_falls_within_the_bands(name):
    replication = jp.studies.replicate(name, progress=False)
    print(replication)
    ours, h = np.hstack(list(replication.tables.values())), np.sqrt(2 / 500)
    theirs = np.array([line.split() for line in FIGURES[name]], float)
    bias, sd, coverage = [0, 3, 6], [1, 4, 7], [2, 5, 8, 9]
    gaps, shares = np.abs(ours - theirs), theirs[:, coverage]
    assert " 0 of " in replication.notes[-1]
    assert np.all(gaps[:, bias] / 100 * [0.5, 0.5, 0.15] <= 3 * h * theirs[:, sd])
    assert np.all(gaps[:, sd] <= 2.5 * h * theirs[:, sd])
    assert np.all(gaps[:, coverage] <= np.maximum(3 * h * np.sqrt(shares * (1 - shares)), 0.03))
