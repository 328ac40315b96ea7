"""What a family is: the log-density of one observation, and optional facts about it."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.families.parameters import Ancillary, Declared, Parameter
from jaxpanel.families.unit import Hoisted, UnitDensity
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.derivatives import derivatives

Prediction = Callable[[Array, Ancillary], Array]


class Hints(NamedTuple):
    """The residual spread of a rough least-squares fit, from which starting values are made."""

    total: Array
    between: Array
    within: Array


class Family(eqx.Module):
    """The distribution of one outcome given its index `eta`. Only `log_prob` is required.

    Every method is written for a single observation and must be a pure JAX function.

    Attributes
    ----------
    ancillary : dict
        Further parameters by name, each a `Positive` or a `Real`.
    support : tuple or None
        The outcome's values, if they are finitely many. This gives `mean`, `sample`, exact
        expectations, and the rules for perfect prediction.

    Examples
    --------
    >>> class Cloglog(jp.Family):
    ...     support = (0, 1)
    ...     def log_prob(self, y, eta, ancillary):
    ...         return jnp.where(y == 1, jnp.log(-jnp.expm1(-jnp.exp(eta))), -jnp.exp(eta))
    >>> print(f"{Cloglog().mean(0.0, {}):.4f}")
    0.6321
    """

    ancillary: ClassVar[Declared] = {}
    support: ClassVar[tuple[float, ...] | None] = None
    #: The outcome is a count.
    counts: ClassVar[bool] = False
    #: `log_prob` is concave in `eta`, so a unit's posterior has one mode.
    log_concave: ClassVar[bool] = False
    #: What exp(slope) is called, where it has a meaning.
    ratio_name: ClassVar[str | None] = None

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        """The log-density of `y`, constants included; `ancillary` is on its natural scale."""

    @property
    def name(self) -> str:
        """The family's name in summaries and messages."""
        return type(self).__name__

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        """E[y], for predictions and margins."""
        values, log_probs = self._tabulate("mean(eta, ancillary)", eta, ancillary)
        return jnp.exp(log_probs) @ values

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        """A draw of `y`, for simulation."""
        values, log_probs = self._tabulate("sample(key, eta, ancillary)", eta, ancillary)
        return values[jax.random.categorical(key, log_probs)]

    def predictions(self) -> dict[str, Prediction]:
        """What `predict(kind=...)` offers beside the linear index."""
        return {"mean": self.mean}

    def extremes(self, y: Array) -> Array:
        """+1 where `eta` → ∞ makes `y` certain, −1 where `eta` → −∞ does, else 0.

        Takes a NumPy or JAX array of outcomes.
        """
        xp = namespace(y)
        if self.support is not None:
            return (y == max(self.support)).astype(np.int8) - (y == min(self.support))
        return -(y == 0).astype(np.int8) if self.counts else xp.zeros(y.shape, np.int8)

    def kinds_of_outcome(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Sets of rows that the summary counts, by their label."""
        return {}

    def rough_index(self, y: Array) -> Array | None:
        """Outcomes (a NumPy or JAX array) on the scale of `eta`, to regress for a start."""
        return None

    def guess(self, spread: Array) -> Ancillary:
        """Starting ancillary values, given the residual spread of `rough_index`."""
        return {}

    def latent_variance(self, ancillary: Ancillary) -> Array | None:
        """The error variance of the latent outcome, if there is one. It defines rho."""
        return None

    def averaged(
        self, eta: Array, ancillary: Ancillary, sigma_u: Array
    ) -> tuple[Array, Ancillary] | None:
        """Arguments at which `predictions` equal their average over a normal effect, if any."""
        return None

    def hoisted(self) -> Hoisted | None:
        """The unit's density given its effect, if a few sums over its rows determine that."""
        return None

    def conditional(self, trend: bool) -> UnitDensity | None:
        """The unit's density given a sufficient statistic for its effect, if there is one."""
        return None

    def conjugates(self) -> dict[str, UnitDensity]:
        """Closed-form random-effects densities, by the name of the effect's distribution."""
        return {}

    def _tabulate(self, method: str, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        if self.support is None:
            raise OptionError(
                f"The family {self.name} does not define {method}, which this needs. "
                "Add that method to it, or declare a finite `support`."
            )
        values = jnp.asarray(self.support, float)
        return values, log_probs(self, values, jnp.asarray(eta)[..., None], ancillary)


def log_probs(family: Family, y: Array, eta: Array, ancillary: Ancillary) -> Array:
    """`family.log_prob` over broadcast arrays, although it is written for one observation."""
    return jnp.vectorize(lambda y, eta: family.log_prob(y, eta, ancillary))(y, eta)


def samples(family: Family, key: Array, eta: Array, ancillary: Ancillary) -> Array:
    """One independent `family.sample` for each entry of `eta`."""
    keys = jax.random.split(key, eta.size)
    draws = jax.vmap(lambda key, eta: family.sample(key, eta, ancillary))(keys, eta.ravel())
    return draws.reshape(eta.shape).astype(float)


def typical_count(y: Array) -> Array:
    """1, or the mean of the positive outcomes if that is less, as it can be for fractions."""
    xp, positive = namespace(y), y > 0
    mean = xp.where(positive, y, 0.0).sum() / xp.maximum(positive.sum(), 1)
    return xp.where((mean > 0) & (mean < 1), mean, 1.0)


def possible(family: Family, y: Array) -> Array:
    """Whether each outcome lies in the support that the family declares."""
    if family.support is not None:
        return jnp.any(y[..., None] == np.asarray(family.support), axis=-1)
    return y >= (0.0 if family.counts else -np.inf)


def typical(family: Family) -> Ancillary:
    """Valid ancillary values, for questions whose answer does not depend on them."""
    return {name: jnp.asarray(kind.start, float) for name, kind in family.ancillary.items()}


@eqx.filter_jit
def is_binary(family: Family) -> Array:
    """Whether 0 and 1 have all the probability; a family need not have declared its support."""
    values = log_probs(family, jnp.arange(2.0)[:, None], jnp.array([-0.7, 0.3]), typical(family))
    return jnp.all(jnp.abs(jnp.exp(values).sum(axis=0) - 1) < 1e-10)


def tamed(family: Family, eta: Array) -> Array:
    """`eta`, kept where a user's binary `log_prob` and its derivatives are finite.

    A formula such as y·log(p) + (1 − y)·log(1 − p) fails once p rounds to 0 or 1, which outer
    quadrature nodes reach. Just short of that, the outcome is already certain to rounding.
    """
    if is_built_in(family) or family.ancillary or family.counts:
        return eta
    grid = np.array([[-1.0], [1.0]]) * np.geomspace(1, 1000, 100)
    outcomes = np.arange(2.0)[:, None, None]
    found = jnp.stack(derivatives(lambda e: log_probs(family, outcomes, e, {}), jnp.array(grid), 2))
    sound = jnp.cumprod(jnp.isfinite(found).all(axis=(0, 1)), axis=1)
    certain = is_binary(family) & (found[0].min(axis=0) < -25)
    reach = jnp.max(jnp.abs(grid) * sound * certain, axis=1)
    reach = jnp.where((reach > 0) & (sound[:, -1] == 0), reach, jnp.inf)
    return jnp.clip(eta, *jax.lax.stop_gradient((-reach[0], reach[1])))


def is_built_in(family: Family) -> bool:
    return type(family).__module__.startswith("jaxpanel.")


def check_family_type(family: object) -> None:
    """Refuse anything but an instance of `Family`."""
    if isinstance(family, type) and issubclass(family, Family):
        raise OptionError(f"Pass an instance of the family, {family.__name__}(), not the class.")
    if not isinstance(family, Family):
        raise OptionError(
            f"The family must be a jp.Family, such as jp.families.Logit(), not {family!r}."
        )
    if not all(isinstance(kind, Parameter) for kind in family.ancillary.values()):
        raise OptionError(
            f"Declare each ancillary parameter of {family.name} as jp.Positive(start=...) or "
            f"jp.Real(start=...); got {dict(family.ancillary)!r}."
        )


def check_traceable(family: Family) -> None:
    """Refuse a `log_prob` that JAX cannot compile, or that is not one number."""
    scalar = jax.ShapeDtypeStruct((), float)
    ancillary = dict.fromkeys(family.ancillary, scalar)
    try:
        value = jax.eval_shape(lambda *args: family.log_prob(*args), scalar, scalar, ancillary)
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
