import numpy as np
import pytest
from scipy import special

from jaxpanel.numerics.distributions import chi2_tail, normal_tails


@pytest.mark.parametrize("df", [0, 1, 2, 3, 10, 61, 2000])
def test_the_chi_squared_tail_is_scipys(df):
    points = [0.0, 1e-9, 0.3, 3.84, 60.0, 900.0, 2100.0, np.inf, np.nan]
    expected = special.chdtrc(df, points) if df else np.nan
    np.testing.assert_allclose([chi2_tail(df, x) for x in points], expected, rtol=1e-10)


def test_the_normal_tails_are_scipys():
    z = np.array([0.0, -1.96, 8.0, -30.0, np.inf, np.nan])
    np.testing.assert_allclose(normal_tails(z), 2 * special.ndtr(-np.abs(z)), rtol=1e-12)
    assert normal_tails(z[:0]).shape == (0,)
