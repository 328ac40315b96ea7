"""A panel of 40 units over 10 periods made without random numbers, and its known fits."""

import numpy as np
import pandas as pd
from panels import numerical_jacobian
from scipy import stats

import jaxpanel as jp

#: With unit trends, from an independent implementation: the maximum, the analytical estimate and
#: its errors, then the corrected partial effects and their sample and population errors to first
#: order, which leaves the bias term out of them.
KNOWN = {
    "logit": [
        (1.27098, -0.90211),
        (0.90071, -0.63614),
        (0.15422, 0.28845),
        (0.14950, -0.10722),
        (0.01770, 0.04060),
        (0.01942, 0.04099),
    ],
    "probit": [
        (0.75687, -0.55653),
        (0.54489, -0.40542),
        (0.08858, 0.16966),
        (0.15067, -0.11341),
        (0.01738, 0.03985),
        (0.01913, 0.04030),
    ],
}


def trend_frame():
    i, t = np.repeat(np.arange(1, 41), 10), np.tile(np.arange(1, 11), 40)
    x, d = 1.5 * np.sin(i * t + i), 1.0 * (np.cos(2 * i + 3 * t**2) > 0)
    index = x - 0.5 * d + np.cos(i) + 0.4 * np.sin(i) * (t - 5.5)
    y = 1.0 * (index + 2.5 * np.sin(7 * i**2 * t + t**2) > 0)
    return pd.DataFrame({"id": i, "t": t, "x": x, "d": d, "y": y})


def margin_errors(link, slopes, cov, first_order=False):
    """The sample and population errors of the corrected partial effects, in plain NumPy."""
    panel, law = trend_panel(), {"logit": stats.logistic, "probit": stats.norm}[link]
    kept = np.abs(np.diff(panel.y)).sum(axis=1) > 1
    y, X, w = panel.y[kept], panel.X[kept][..., 1:], np.vander(np.linspace(-1, 1, 10), 2)

    def information(z):
        omega = law.pdf(z) ** 2 / (law.cdf(z) * law.sf(z))
        return omega, np.linalg.inv(np.einsum("nt,ti,tj->nij", omega, w, w))

    def projected(values, z):
        omega, inverse = information(z)
        return np.einsum("nt,ti,nij,sj->ns", omega * values, w, inverse, w)

    fitted = X @ slopes
    for _ in range(200):
        fitted += projected((y - law.cdf(fitted)) / law.pdf(fitted), fitted) / 2

    def by_unit(moved, estimate=slopes):
        slopes, shift = moved, X @ (moved - estimate)
        z = fitted + shift - projected(shift, fitted)
        omega, inverse = information(z)
        kappa = omega * (z / 2 if link == "probit" else law.cdf(z) - 0.5)
        q = np.einsum("ti,nij,tj->nt", w, inverse, w)
        bias = np.einsum("nt,ti,nij,sj->ns", kappa * q, w, inverse, w)
        low = z - X[..., 1] * slopes[1]
        below, m, above = (
            np.stack([slopes[0] * law.pdf(z + h), law.cdf(low + h + slopes[1]) - law.cdf(low + h)])
            for h in (-1e-3, 0.0, 1e-3)
        )
        first, second = (above - below) / 2e-3, (above - 2 * m + below) / 1e-6
        own = np.einsum("kni,nij,knj->k", first @ w, inverse, first @ w)
        return (m - (not first_order) * (first * bias + second * q / 2)).sum(axis=2), own

    totals, own = by_unit(slopes)
    D = numerical_jacobian(lambda slopes: by_unit(slopes)[0].sum(axis=1), slopes, 1e-2)
    sample = np.diagonal(D @ cov @ D.T) + own
    spread = 40 * np.pad(totals, ((0, 0), (0, np.sum(~kept)))).var(axis=1)
    return np.sqrt([sample, sample + spread]) / 400


def trend_panel():
    """The same data, with the columns 1, x and d."""
    frame = trend_frame().assign(one=1.0)
    y, time = (frame[name].to_numpy(float).reshape(40, 10) for name in ("y", "t"))
    X = frame[["one", "x", "d"]].to_numpy().reshape(40, 10, 3)
    return jp.Panel(y, X, np.ones((40, 10), bool), time, np.zeros((40, 10)), np.ones((40, 10)))
