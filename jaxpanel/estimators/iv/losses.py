"""The losses. Each is given by the weight w(r) of a residual, and its score is r·w(r)."""

import abc

import equinox as eqx

from jaxpanel.numerics.backend import Array, namespace


class Loss(eqx.Module):
    """Takes NumPy or JAX arrays. Derivatives of the score come from autodiff."""

    @abc.abstractmethod
    def weight(self, residuals: Array) -> Array: ...

    def score(self, residuals: Array) -> Array:
        return residuals * self.weight(residuals)


class Squared(Loss):
    """Least squares."""

    def weight(self, residuals: Array) -> Array:
        return namespace(residuals).ones_like(residuals)


class Huber(Loss):
    """Least squares within `cutoff`, and absolute deviations beyond it."""

    cutoff: Array

    def weight(self, residuals: Array) -> Array:
        xp = namespace(residuals)
        return self.cutoff / xp.maximum(xp.abs(residuals), self.cutoff)


class Bisquare(Loss):
    """Tukey's loss, which ignores a residual beyond `cutoff`."""

    cutoff: Array

    def weight(self, residuals: Array) -> Array:
        return self._slack(residuals) ** 2

    def value(self, residuals: Array) -> Array:
        """The loss itself, rising from 0 to 1."""
        slack = self._slack(residuals)
        return 1 - slack * slack * slack

    def _slack(self, residuals: Array) -> Array:
        return 1 - namespace(residuals).clip(residuals * (1 / self.cutoff), -1, 1) ** 2


class ExponentialSquared(Loss):
    """The loss 1 − exp(−r²/h) of Wang, Jiang, Huang and Zhang (2013)."""

    h: Array

    def weight(self, residuals: Array) -> Array:
        xp = namespace(residuals, self.h)
        # The weight is zero long before 40; the clip keeps a wild square from overflowing.
        return xp.exp(-(xp.clip(residuals / xp.sqrt(self.h), -40, 40) ** 2))
