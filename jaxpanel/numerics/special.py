"""Special functions that are fast on a CPU and whose derivatives hold in the tails.

XLA's double-precision logarithm is a scalar library call, which also stops everything fused with
it from being vectorised. The series here is exact to rounding and several times as fast.

JAX can drop a derivative rule when it moves a call out of a loop that is differentiated twice. So
each function's own code must have the right derivatives too, also at zero.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxpanel.numerics.backend import Array

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_ATANH = [1 / (2 * k + 1) for k in range(17)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_MILLS = [1.0, -2, 10, -74, 706, -8162, 110410, -1708394, 29752066, -576037442, 12277827850.0]
_NEAR_ZERO = [-0.5772156649015329, math.pi**2 / 12, -0.40068563438653143]
_TAIL = -14.0
_SHIFT = 8

Pair = tuple[Array, Array]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log_series(x: Array, terms: int) -> Array:
    """log(1 + x) as 2·atanh(x / (2 + x)): 11 terms serve |x| < 0.42, and 17 serve x ≤ 1."""
    ratio = x / (2 + x)
    return 2 * ratio * _polynomial(_ATANH[:terms], ratio * ratio)


def _log(x: Array, less_one: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # This leaves a mantissa in [√½, √2).
    exponent = jnp.clip((bits - 0x3FE6A09E667F3BCD) >> 52, -1022, 1023)
    mantissa = x * lax.bitcast_convert_type((1024 - exponent) << 52, jnp.float64) / 2
    series = _log_series(jnp.where(exponent == 0, less_one, mantissa - 1), 11)
    value = exponent.astype(jnp.int32) * math.log(2) + series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    x = jnp.asarray(x, jnp.float64)
    return _log(x, x - 1)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    x = jnp.asarray(x, jnp.float64)
    return _log(1 + x, x)


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log1p(*primals), tangents[0] / (1 + primals[0])


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x for x ≥ 0, smooth at zero."""
    small = x < 0.01
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = _polynomial([(-1) ** k / (k + 1) for k in range(10)], near)
    return jnp.where(small, series, log1p(far) / far)


@jax.custom_jvp
def _logistic_tails(x: Array) -> Pair:
    """F(x) and 1 − F(x), each accurate where it is small, from one exponential."""
    small = jnp.exp(-jnp.abs(x))
    share = 1 / (1 + small)
    return jnp.where(x >= 0, 1.0, small) * share, jnp.where(x >= 0, small, 1.0) * share


@_logistic_tails.defjvp
def _logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = _logistic_tails(*primals)
    change = lower * upper * tangents[0]
    return (lower, upper), (change, -change)


def expit(x: Array) -> Array:
    """The logistic distribution function."""
    return _logistic_tails(x)[0]


@jax.custom_jvp
@jax.jit
def log_expit(x: Array) -> Array:
    """The logarithm of the logistic distribution function."""
    return jnp.where(x >= 0, 0.0, x) - _log_series(jnp.exp(-jnp.abs(x)), 17)


@log_expit.defjvp
def _log_expit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log_expit(*primals), _logistic_tails(*primals)[1] * tangents[0]


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x < 0, accurate at both ends (Mächler 2012)."""
    near = x > -math.log(2)
    close, far = jnp.where(near, x, -1.0), jnp.where(near, -1.0, x)
    return jnp.where(near, log(-jnp.expm1(close)), log1p(-jnp.exp(far)))


def log_cloglog(x: Array) -> Array:
    """log(1 − exp(−exp(x))), which is zero to rounding above 7."""
    rare = x < -20
    rate = jnp.exp(jnp.where(x > 7, 7.0, x))
    return jnp.where(rare, x - rate / 2, log1mexp(-jnp.where(rare, 1.0, rate)))


def ndtr(x: Array) -> Array:
    """Φ(x)."""
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def _mills_excess(x: Array) -> Array:
    """φ(x)/Φ(x) + x below `_TAIL`, by its asymptotic series."""
    inverse = -1 / jnp.minimum(x, _TAIL)
    return inverse * _polynomial(_MILLS, inverse * inverse)


@jax.custom_jvp
@jax.jit
def inverse_mills(x: Array) -> Array:
    """φ(x) / Φ(x)."""
    tail = ndtr(-jnp.abs(x))
    central = jnp.exp(-0.5 * x * x - LOG_SQRT_2PI) / jnp.where(x >= 0, 1 - tail, tail)
    return jnp.where(x < _TAIL, _mills_excess(x) - x, central)


@inverse_mills.defjvp
def _inverse_mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (x,) = primals
    value = inverse_mills(x)
    return value, -value * jnp.where(x < _TAIL, _mills_excess(x), value + x) * tangents[0]


@jax.custom_jvp
@jax.jit
def log_ndtr(x: Array) -> Array:
    """log Φ(x)."""
    tail, far = ndtr(-jnp.abs(x)), x < _TAIL
    inside = jnp.where(far, _mills_excess(x) - x, jnp.where(x >= 0, 1 - tail, tail))
    logarithm = _log(inside, jnp.where(x >= 0, -tail, inside - 1))
    return jnp.where(far, -0.5 * x * x - LOG_SQRT_2PI - logarithm, logarithm)


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log_ndtr(*primals), inverse_mills(*primals) * tangents[0]


def log_normal_density(x: Array) -> Array:
    return -0.5 * x * x - LOG_SQRT_2PI


def _stirling(inverse: Array) -> Array:
    """log Γ(x) less its leading terms, from 1/x ≤ 1/8."""
    return inverse * _polynomial(_STIRLING, inverse * inverse)


@jax.jit
def log_rising(alpha: Array, count: Array) -> Array:
    """log Π_{j < count} (1 + jα), that is log Γ(1/α + count) − log Γ(1/α) + count·log α.

    Unlike the difference of log-gammas it is smooth down to α = 0, the Poisson limit. The
    argument is shifted by the gamma recurrence until Stirling's series is exact to rounding.
    """
    steps = math.prod(1 + count * (alpha / (1 + j * alpha)) for j in range(_SHIFT))
    shifted = alpha / (1 + _SHIFT * alpha)
    grown = count * shifted
    leading = log1p_ratio(grown) * (count + (count - 0.5) * grown) - count
    remainder = _stirling(shifted / (1 + grown)) - _stirling(shifted)
    return leading + remainder + count * log1p(_SHIFT * alpha) - log(steps)


@jax.jit
def log_factorial(count: Array) -> Array:
    """log Γ(count + 1) for count ≥ 0."""
    top = count + (_SHIFT + 1.0)
    steps = math.prod(count + j for j in range(1, _SHIFT + 1))
    value = (top - 0.5) * log(top) - top + LOG_SQRT_2PI + _stirling(1 / top) - log(steps)
    # Near zero that formula's error would swamp the rest of a tiny outcome's log-density.
    return jnp.where(count < 1e-5, count * _polynomial(_NEAR_ZERO, count), value)


def log_add_exp(left: Array, right: Array) -> Array:
    """log(exp(left) + exp(right)), expanded about the larger of the two so that nothing cancels."""
    larger = left > right
    top, gap = jnp.where(larger, left, right), jnp.where(larger, left - right, right - left)
    return top - log_expit(gap)


def log_sum_exp(x: Array) -> Array:
    """log Σ exp over the first axis."""
    top = lax.stop_gradient(jnp.max(x, axis=0))
    return top + log(jnp.sum(jnp.exp(x - top), axis=0))
