"""The Tobit family: a normal outcome censored on the left, the right or both sides."""

import math
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import DataError, Notes, OptionError, Strict, counted
from jaxpanel.families.base import POOLED_INSTEAD, Family, Predict
from jaxpanel.families.parameters import Ancillary, Positive
from jaxpanel.numerics import special
from jaxpanel.numerics.backend import Array, namespace

# The relative rounding of a column that was stored in single precision.
_SINGLE = 1e-6
# A heap has this many times the rows of any of the values next to it.
_HEAP, _NEIGHBOURS = 5, 20


class Tobit(Strict, Family):
    """y = eta + sigma_e·e with a standard normal e, recorded as the limit when beyond it.

    Parameters
    ----------
    left, right : float or None
        The censoring limits; None for no limit on that side.
    """

    left: float | None = eqx.field(static=True)
    right: float | None = eqx.field(static=True)

    ancillary = {"sigma_e": Positive()}
    log_concave = finite_tails = True
    takes_exposure = False

    def __init__(self, left: float | None = 0.0, right: float | None = None) -> None:
        self.left, self.right = _limit("left", left, -math.inf), _limit("right", right, math.inf)
        if self.limits[0] >= self.limits[1]:
            raise OptionError(
                f"left={left!r} must be below right={right!r}. For right-censoring alone, "
                "pass left=None."
            )

    @property
    def name(self) -> str:
        return "Tobit"

    @property
    def limits(self) -> tuple[float, float]:
        left, right = self.left, self.right
        return -math.inf if left is None else left, math.inf if right is None else right

    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        sigma, side = ancillary["sigma_e"], self.extremes(jnp.asarray(y))
        z = (eta - jnp.clip(y, *self.limits)) / sigma
        inside = special.log_normal_density(z) - special.log(sigma)
        if self.left is None and self.right is None:
            return inside
        return jnp.where(side == 0, inside, special.log_ndtr(side * z))

    def extremes(self, y: Array) -> Array:
        return (y >= self.limits[1]).astype(np.int8) - (y <= self.limits[0])

    def ends_with_mass(self) -> tuple[float, float]:
        return self.limits

    def recorded_outcomes(self, y: np.ndarray, notes: Notes) -> np.ndarray:
        return _censored(y, self, notes)

    def kinds_of_outcome(self, y: np.ndarray) -> dict[str, np.ndarray]:
        side, limits = self.extremes(y), (("Left", -1, self.left), ("Right", 1, self.right))
        censored = {f"{name}-censored": side == s for name, s, limit in limits if limit is not None}
        return censored and {"Uncensored": side == 0, **censored}

    def instead_of(self, effects: str) -> str | None:
        return POOLED_INSTEAD if effects == "averaged" else None

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        """The mean of the censored outcome."""
        sigma, mean = ancillary["sigma_e"], eta
        if self.left is not None:
            mean = self.left + sigma * _mean_excess((eta - self.left) / sigma)
        if self.right is not None:
            mean -= sigma * _mean_excess((eta - self.right) / sigma)
        return mean

    def uncensored(self, eta: Array, ancillary: Ancillary) -> Array:
        """The probability that the outcome lies between the limits."""
        return jnp.exp(self._between(eta, ancillary["sigma_e"])[0])

    def truncated(self, eta: Array, ancillary: Ancillary) -> Array:
        """The mean of the outcome, given that it lies between the limits."""
        sigma = ancillary["sigma_e"]
        return eta + sigma * self._between(eta, sigma)[1]

    def predictions(self) -> dict[str, Predict]:
        means = {"mean": self.mean, "censored": self.mean, "latent": lambda eta, ancillary: eta}
        return {**means, "truncated": self.truncated, "uncensored": self.uncensored}

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        error = ancillary["sigma_e"] * jax.random.normal(key, jnp.shape(eta))
        return jnp.clip(eta + error, *self.limits)

    def rough_index(self, y: Array) -> Array:
        return namespace(y).clip(y, *self.limits)

    def guess(self, spread: Array) -> Ancillary:
        return {"sigma_e": spread}

    def latent_variance(self, ancillary: Ancillary) -> Array:
        return ancillary["sigma_e"] ** 2

    def averaged(self, eta: Array, ancillary: Ancillary, sigma_u: Array) -> tuple[Array, Ancillary]:
        return eta, {"sigma_e": jnp.sqrt(ancillary["sigma_e"] ** 2 + sigma_u**2)}

    def _between(self, eta: Array, sigma: Array) -> tuple[Array, Array]:
        """The log-probability that the error falls between the limits, and its mean there."""
        # A missing limit stands 40 deviations beyond both eta and the other limit.
        low = None if self.left is None else (self.left - eta) / sigma
        high = None if self.right is None else (self.right - eta) / sigma
        if low is None:
            low = (0.0 * eta if high is None else jnp.minimum(high, 0.0)) - 40
        if high is None:
            high = jnp.maximum(low, 0.0) + 40
        # Mirror into the lower tail, where log Φ is accurate.
        sign = jnp.where(low + high > 0, -1.0, 1.0)
        low, high = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
        upper = special.log_ndtr(high)
        log_chance = upper + jnp.log(-jnp.expm1(special.log_ndtr(low) - upper))
        densities = [jnp.exp(special.log_normal_density(z) - log_chance) for z in (low, high)]
        return log_chance, sign * (densities[0] - densities[1])


def _limit(name: str, value: float | None, absent: float) -> float | None:
    if value is None or (isinstance(value, numbers.Real) and value == absent):
        return None
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a number, or None for no limit; got {value!r}.")
    return float(value)


def _mean_excess(z: Array) -> Array:
    """E max(z + e, 0) for a standard normal e."""
    return z * special.ndtr(z) + jnp.exp(special.log_normal_density(z))


def _censored(y: np.ndarray, family: Tobit, notes: Notes) -> np.ndarray:
    """`y` with each outcome beyond a limit, or within rounding of it, put at that limit."""
    left, right = family.limits
    y = y.copy()
    for limit in filter(np.isfinite, family.limits):
        # A limit such as log(7.1) is not exact in a column stored in single precision.
        near = np.abs(y - limit) <= _SINGLE * max(abs(limit), np.median(np.abs(y)))
        rounded, counts = np.unique(y[near], return_counts=True)
        at_limit = (counts > 1) | (np.abs(rounded - limit) <= _SINGLE * abs(limit))
        y[np.isin(y, rounded[at_limit])] = limit
    for beyond, side, limit in ((y < left, "below", left), (y > right, "above", right)):
        if beyond.any():
            notes.caution(
                f"Censored {counted(beyond.sum(), 'outcome')} {side} the limit {limit:g} at that "
                "limit."
            )
    y = np.clip(y, left, right)
    if np.all(family.extremes(y) != 0):
        raise DataError(
            "Every outcome is censored, so its scale is not identified. Check left= and right=, "
            "or fit a probit."
        )
    _caution_uncensored(y, family, notes)
    return y


def _caution_uncensored(y: np.ndarray, family: Tobit, notes: Notes) -> None:
    """Caution if the limits miss a heap of outcomes at either end, or censor nothing."""
    censored = family.extremes(y) != 0
    values, counts = np.unique(y[~censored], return_counts=True)
    for side, way in (("left", 1), ("right", -1)):
        value, (count, *others) = float(values[::way][0]), counts[::way][:_NEIGHBOURS]
        if others and count >= _HEAP * max(others):
            notes.caution(
                f"{counted(count, 'outcome')} pile up at {value!r}, but are not censored with "
                f"{side}={getattr(family, side)!r}. If that is a limit, pass {side}={value!r}."
            )
    if not censored.any() and np.isfinite(family.limits).any():
        notes.caution(
            f"No outcome is censored, since they run from {values[0]:.10g} to {values[-1]:.10g}, "
            "so this is a linear regression. Check left= and right=."
        )
