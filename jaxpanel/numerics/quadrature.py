"""Adaptive rules for many one-dimensional integrals against the standard normal density."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array
from jaxpanel.numerics.derivatives import derivatives

RULES = ("gauss-hermite", "trapezoid")
# A log-concave integrand has fallen by at least 6.5²/2 ≈ 21 at this distance from its mode.
_REACH = 6.5
# Nor does a narrow one reach further than this many of its widths, even with an exponential tail.
_WIDTHS = 60
# The trapezoid nodes are evenly spaced within about this many posterior deviations of the mode.
_CORE = 1.5

LogIntegrand = Callable[[Array], Array]


class Peak(NamedTuple):
    """Each integrand's mode, and the standard deviation of the normal curve that fits it there."""

    mode: Array
    width: Array


class Rule(NamedTuple):
    """A rule as plain data, so that one compiled program serves every rule of the same size.

    The trapezoid rule is `stretched`, as `place` describes.
    """

    points: Array
    log_weights: Array
    stretched: Array

    def place(self, peak: Peak, log_concave: bool) -> tuple[Array, Array]:
        """Nodes and log weights, each (nodes, N), for integrands with these peaks.

        Gauss-Hermite assumes a nearly normal shape. The trapezoid rule works in x, where
        v = mode + c·sinh(x): its nodes are dense at the mode and still reach the far tail of a
        lopsided integrand, with no search for the ends.
        """
        (mode, width), points = peak, self.points[:, None]
        core = _CORE * width
        reach = (jnp.minimum(_REACH, _WIDTHS * width) if log_concave else _REACH) / core
        span = special.log(reach + jnp.sqrt(1 + reach**2))
        growth = jnp.exp(jnp.where(self.stretched, span, 0.0) * points)
        offset = jnp.where(self.stretched, core * (growth - 1 / growth) / 2, width * points)
        spacing = jnp.where(self.stretched, core * span * (growth + 1 / growth) / 2, width)
        return mode + offset, self.log_weights[:, None] + special.log(spacing)


@functools.cache
def make_rule(name: str, nodes: int, size: int = 0) -> Rule:
    """The rule `name` with `nodes` nodes, padded with weightless ones up to `size`."""
    if name == "trapezoid":
        points, log_weights = np.linspace(-1, 1, nodes), np.full(nodes, np.log(2 / (nodes - 1)))
    else:
        points, weights = _hermite(nodes)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights) + points**2 / 2
    padding = (0, max(size - nodes, 0))
    return Rule(
        np.pad(points, padding),
        np.pad(log_weights, padding, constant_values=-np.inf),
        np.asarray(name == "trapezoid"),
    )


def _hermite(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's rule is tested up to 100 nodes, and spares the import of SciPy."""
    if nodes <= 100:
        return np.polynomial.hermite_e.hermegauss(nodes)
    from scipy.special import roots_hermitenorm

    return roots_hermitenorm(nodes)


def _newton(log_integrand: LogIntegrand, v: Array) -> tuple[Array, Array]:
    _, slope, curvature = derivatives(log_integrand, v, 2)
    # The normal density alone contributes a curvature of one; less means a locally convex family.
    precision = jnp.maximum(-curvature, 0.5)
    return slope / precision, jax.lax.rsqrt(precision)


def find_peaks(log_integrand: LogIntegrand, start: Array) -> Peak:
    """The mode of each of N integrands, by Newton steps kept inside a shrinking bracket."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, width, low, high, done, count = state
        step, new_width = _newton(log_integrand, v)
        usable = jnp.isfinite(step)
        rising = jnp.where(usable, step > 0, v < 0)
        low, high = jnp.where(rising, v, low), jnp.where(rising, high, v)
        limit = jnp.maximum(1.0, jnp.abs(v))
        target = v + jnp.where(usable, jnp.clip(step, -limit, limit), -v / 2)
        close = usable & (jnp.abs(step) < 3e-3 * new_width)
        inside = close | ((target >= low) & (target <= high))
        target = jnp.where(inside, target, (low + high) / 2)
        v, width = jnp.where(done, v, target), jnp.where(done, width, new_width)
        return v, width, low, high, done | close, count + 1

    far = jnp.full_like(start, jnp.inf)
    state = (start, jnp.ones_like(start), -far, far, jnp.zeros(start.shape, bool), 0)
    mode, width, *_ = jax.lax.while_loop(lambda s: ~s[4].all() & (s[5] < 80), advance, state)
    return Peak(mode, width)


def follow_peaks(log_integrand: LogIntegrand, mode: Array) -> Peak:
    """The peaks as differentiable functions of whatever the integrand depends on.

    Two Newton steps from the mode reproduce its first three derivatives; a third pass measures
    the width there.
    """

    def advance(_: Array, peak: Peak) -> Peak:
        step, width = _newton(log_integrand, peak.mode)
        return Peak(peak.mode + step, width)

    return jax.lax.fori_loop(0, 3, advance, Peak(jax.lax.stop_gradient(mode), jnp.ones_like(mode)))
