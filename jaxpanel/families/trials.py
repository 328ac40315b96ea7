"""Facts that a family has not declared, found by evaluating its `log_prob` at trial values."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import Ancillary
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives

if TYPE_CHECKING:
    from jaxpanel.families.base import Family

# A heavy tail needs the farthest of these, and a formula that overflows needs the nearest.
# None is a round number, which could be an outcome.
_FAR = np.array([30.0, 1e3, 1e9]) * 1.0123456789
_PLAUSIBLE = np.array([-0.7, 0.3])


def typical(family: "Family") -> Ancillary:
    """Valid ancillary values, for questions whose answer does not depend on them."""
    starts = {name: jnp.asarray(kind.initial) for name, kind in family.ancillary.items()}
    rows = dict.fromkeys(family.further_indices, jnp.zeros(()))
    return starts | rows | ({TRIALS: jnp.asarray(5.0)} if family.has_trials else {})


def rough_log(y: Array) -> Array:
    """Any outcome on the scale of a log link."""
    return namespace(y).log(abs(y) + 0.5)


def _tried(family: "Family", y: Array, eta: Array) -> Array:
    return log_probs(family, jnp.asarray(y), jnp.asarray(eta), typical(family))


@eqx.filter_jit
def is_binary(family: "Family") -> Array:
    """Whether 0 and 1 have all the probability."""
    values = _tried(family, np.arange(2.0)[:, None], _PLAUSIBLE)
    return jnp.all(jnp.abs(jnp.exp(values).sum(axis=0) - 1) < 1e-10)


@eqx.filter_jit
def is_linear(family: "Family") -> Array:
    """Whether `log_prob` is linear in the outcome between 0 and 1."""
    zero, share, one = _tried(family, np.array([[0.0], [0.3], [1.0]]), _PLAUSIBLE)
    return jnp.allclose(share, 0.7 * zero + 0.3 * one, 1e-9)


@eqx.filter_jit
def has_density(family: "Family", y: Array) -> Array:
    """Whether each outcome has a finite log-density at any of a few plausible indices."""
    indices = jnp.stack([jnp.zeros_like(y), jnp.ones_like(y), y, y - 1, rough_log(y)])
    return jnp.isfinite(_tried(family, y, indices)).any(axis=0)


@eqx.filter_jit
def certain_far_out(family: "Family", y: Array) -> Array:
    """`Family.limit_outcomes`, by trial."""
    values = _tried(family, y[..., None, None], np.stack([_FAR, -_FAR]))
    certain = jnp.any(jnp.abs(values) < 1e-8, axis=-1).astype(np.int8)
    return certain[..., 0] - certain[..., 1]


def _scores(family: "Family", eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
    """Three outcomes, of which the first two differ by one, and their scores in the index."""
    y = jnp.where(is_binary(family), np.array([0.0, 1.0, 0.0]), np.array([1.0, 2.0, 5.0]))
    return y, derivatives(lambda eta: log_probs(family, y, eta, ancillary), 1.0 * eta, 1)[1]


def implied_variance(family: "Family", eta: Array, ancillary: Ancillary) -> Array:
    """The score of an exponential family is (y − mean) × the mean's slope / the variance."""
    scores = _scores(family, eta, ancillary)[1]
    return jax.grad(family.mean)(1.0 * eta, ancillary) / (scores[1] - scores[0])


@eqx.filter_jit
def is_exponential(family: "Family") -> Array:
    """Whether the score is proportional to y − mean, as `implied_variance` needs."""

    def holds(eta: Array) -> Array:
        (y, scores), mean = _scores(family, eta, typical(family)), family.mean(eta, typical(family))
        return jnp.allclose(scores, (y - mean) * (scores[1] - scores[0]), 1e-7, 1e-10)

    return jax.vmap(holds)(_PLAUSIBLE).all()


def finite_range(family: "Family") -> tuple[Array, Array]:
    """Where a binary `log_prob` and its derivatives are finite; for any other, everywhere."""
    grid = np.array([[-1.0], [1.0]]) * np.geomspace(1, 1000, 100)
    outcomes = np.arange(2.0)[:, None, None]
    found = jnp.stack(derivatives(lambda eta: _tried(family, outcomes, eta), jnp.array(grid), 2))
    sound = jnp.cumprod(jnp.isfinite(found).all(axis=(0, 1)), axis=1)
    certain = is_binary(family) & (found[0].min(axis=0) < -25)
    reach = jnp.max(jnp.abs(grid) * sound * certain, axis=1)
    reach = jax.lax.stop_gradient(jnp.where((reach > 0) & (sound[:, -1] == 0), reach, jnp.inf))
    return -reach[0], reach[1]


def check_traceable(family: "Family") -> None:
    """Refuse a `log_prob` that JAX cannot compile, or that is not one number."""
    try:
        value = jax.eval_shape(lambda y, eta: family.log_prob(y, eta, typical(family)), 0.0, 0.0)
    except jax.errors.JAXTypeError as error:
        raise OptionError(
            f"{family.name}.log_prob cannot be compiled. Use jax.numpy in place of numpy, math and "
            f"scipy, and jnp.where in place of `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        raise OptionError(
            f"{family.name}.log_prob reads {error}. Declare it in the class, as in "
            f"ancillary = {{{error}: jp.Positive(start=1.0)}}."
        ) from error
    if getattr(value, "shape", None) != ():
        raise OptionError(f"{family.name}.log_prob must return one number, not {value}.")
