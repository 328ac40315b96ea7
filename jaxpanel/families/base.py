"""What a family is: the log-density of one observation, and optional facts about it."""

import abc
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpanel.families.trials as trials
from jaxpanel.errors import Notes, OptionError, listing
from jaxpanel.families.outcomes import TRIALS
from jaxpanel.families.parameters import Ancillary, Declared
from jaxpanel.families.unit_density import SufficientSums, UnitDensity
from jaxpanel.families.vectorized import log_probs
from jaxpanel.numerics.backend import Array, namespace
from jaxpanel.numerics.implicit import stop_gradient

if TYPE_CHECKING:
    from jaxpanel.families.polytomous import Polytomous

_PROBES = 256
#: What stands in for a population-averaged fit.
POOLED_INSTEAD = "effects='pooled' with entity=, whose slopes are population-averaged too"
Predict = Callable[[Array, Ancillary], Array]
#: The same for one level of the outcome, whose position comes first.
PredictLevel = Callable[[Array, Array, Ancillary], Array]


class OutcomeRule(NamedTuple):
    """Which outcomes are `allowed`, the end of "The outcome must ...", and the remedy."""

    allowed: Array
    need: str
    fix: str


class Tilted(NamedTuple):
    """A start for an index: the fit to some `values`, rescaled to this `mean` and `spread`."""

    values: Array
    mean: float
    spread: float


class ResidualScales(NamedTuple):
    """The residual spread of a rough least-squares fit, from which starting values are made."""

    total: Array
    between: Array
    within: Array


class Family(eqx.Module):
    """The distribution of one outcome given its index `eta`. Only `log_prob` is required.

    `log_prob`, `mean` and `sample` are written for a single observation, as pure JAX functions.

    Attributes
    ----------
    ancillary : dict
        Further parameters by name, each a `Positive`, a `Real` or an `Increasing`.
    support : tuple or None
        The outcome's values, if they are finitely many. This gives `mean`, `sample`, exact
        expectations, and the rules for perfect prediction.
    further_indices : tuple of str
        Indices beside `eta`, each with its own regressors. `log_prob` finds their values for the
        observation in `ancillary`, under these names.
    no_intercept : tuple of str
        Those of the further indices whose intercept would not be identified, and is left out.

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
    further_indices: ClassVar[tuple[str, ...]] = ()
    no_intercept: ClassVar[tuple[str, ...]] = ()
    #: Every index has the regressors of the first.
    shares_regressors: ClassVar[bool] = False
    #: The outcome is a share of the trials that `log_prob` finds in `ancillary`.
    has_trials: ClassVar[bool] = False
    #: `log_prob` is not the outcome's density, and only the mean is taken to be right.
    is_quasi: ClassVar[bool] = False
    #: The ancillary parameter that scales the variance, which fixed effects bias, if there is one.
    dispersion_name: ClassVar[str | None] = None
    #: A row that its own fixed effect fits exactly stays in the sample.
    keeps_singletons: ClassVar[bool] = False
    #: The outcome is a count.
    counts: ClassVar[bool] = False
    #: `log_prob` is concave in `eta`, so a unit's posterior has one mode.
    log_concave: ClassVar[bool] = False
    #: What exp(slope) is called, where it has a meaning.
    ratio_name: ClassVar[str | None] = None
    #: The mean can be made proportional to an exposure, so that `exposure=` is allowed.
    takes_exposure: ClassVar[bool] = True
    #: `log_prob` compiles, and is finite for every outcome and index, so it needs no testing.
    finite_tails: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `finite_tails` describes one density, so a subclass with another does not inherit it.
        members = {"log_prob", "log_between", "finite_tails"}
        nearest = next(vars(c) for c in cls.__mro__ if members & set(vars(c)))
        if "finite_tails" not in nearest:
            cls.finite_tails = False

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array, ancillary: Ancillary) -> Array:
        """The log-density of `y`, constants included; `ancillary` is on its natural scale."""

    @property
    def name(self) -> str:
        """The family's name in summaries and messages."""
        return type(self).__name__

    @property
    def index_names(self) -> tuple[str, ...]:
        """What each index puts before the names of its terms, starting with `eta`."""
        return "", *self.further_indices

    @property
    def row_values(self) -> tuple[str, ...]:
        """The entries of `ancillary` that differ from row to row."""
        return *self.further_indices, *[TRIALS] * self.has_trials

    @property
    def has_cuts(self) -> bool:
        """Whether ancillary parameters take the place of the intercept."""
        return any(kind.is_location for kind in self.ancillary.values())

    def as_polytomous(self) -> "Polytomous | None":
        """The family itself, if its outcome has levels that the data fill in."""
        return None

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary, by their label."""
        return []

    def mean(self, eta: Array, ancillary: Ancillary) -> Array:
        """E[y], for predictions and margins."""
        values, log_probs = self._tabulate("mean(eta, ancillary)", eta, ancillary)
        return jnp.exp(log_probs) @ values

    def variance(self, eta: Array, ancillary: Ancillary) -> Array:
        """Var[y], for population-averaged fits.

        By default it comes from the `support`, or else from the score of an exponential family.
        """
        if self.support is None:
            return trials.implied_variance(self, eta, ancillary)
        values, log_probs = self._tabulate("variance(eta, ancillary)", eta, ancillary)
        chances = jnp.exp(log_probs)
        return chances @ (values - chances @ values) ** 2

    def sample(self, key: Array, eta: Array, ancillary: Ancillary) -> Array:
        """A draw of `y`, for simulation."""
        values, log_probs = self._tabulate("sample(key, eta, ancillary)", eta, ancillary)
        return values[jax.random.categorical(key, log_probs)]

    def predictions(self) -> dict[str, Predict]:
        """What `predict(kind=...)` offers beside the linear index."""
        return {"mean": self.mean}

    def level_predictions(self) -> dict[str, PredictLevel]:
        """The kinds of prediction that have a value for each level of the outcome."""
        return {}

    def instead_of(self, effects: str) -> str | None:
        """None if the family has a model with these `effects`, else the words for the nearest."""
        has_no_mean = self.as_polytomous() is not None or self.further_indices
        return POOLED_INSTEAD if effects == "averaged" and has_no_mean else None

    def outcome_rule(self, y: Array) -> OutcomeRule:
        """Which of these outcomes, in a NumPy or JAX array, the family can have."""
        if self.support is not None:
            need = f"take only the values {listing(self.support, 10)}"
            return OutcomeRule(namespace(y).isin(y, np.array(self.support)), need, "Recode it.")
        if self.counts:
            return OutcomeRule(y >= 0, "be a count", "Recode missing-value codes as NaN.")
        return OutcomeRule(y >= -np.inf, "be a number", "Remove those rows.")

    def refusal(self, y: np.ndarray) -> str | None:
        """Why these outcomes give no maximum, as the end of "The outcome y ..."; else None."""
        return None

    def degeneracies(self, y: Array, ancillary: Ancillary) -> dict[str, Array]:
        """Each reason why converged estimates may not be a true maximum, and whether it applies."""
        return {}

    def extremes(self, y: Array) -> Array:
        """+1 where `eta` → ∞ makes `y` certain, −1 where `eta` → −∞ does, else 0.

        Takes a NumPy or JAX array of outcomes.
        """
        if self.support is not None:
            return (y == max(self.support)).astype(np.int8) - (y == min(self.support))
        return -((y == 0) & self.counts).astype(np.int8)

    def limit_outcomes(self, y: Array) -> Array:
        """`extremes`, found by evaluating `log_prob` if the family declares nothing about them.

        A unit whose rows all have the same sign here has an infinite fixed effect.
        """
        if self.support is not None or self.counts or overrides(self, "extremes"):
            return self.extremes(y)
        return namespace(y).asarray(trials.certain_far_out(*stop_gradient((self, y))))

    @property
    def at_one_limit(self) -> str:
        """The end of "units whose ...", for those with the same `limit_outcomes` in every row."""
        if self.counts:
            return "counts are all zero"
        binary = self.support is not None and len(self.support) == 2
        return "outcome never changes" if binary else "outcome is always at the same limit"

    def has_binary_outcome(self) -> bool:
        """Whether the outcome is always 0 or 1."""
        if self.support is not None or (self.finite_tails and (self.counts or self.ancillary)):
            return set(self.support or ()) == {0, 1}
        return bool(trials.is_binary(self))

    def takes_fractions(self) -> bool:
        """Whether counts or binary outcomes may have fractions, as a quasi-likelihood allows."""
        return self.support is None and self.has_binary_outcome() and bool(trials.is_linear(self))

    def impossible_outcomes(self, y: np.ndarray) -> np.ndarray:
        """The outcomes, in a sample of `y`, that have no density at any plausible index."""
        if self.finite_tails:
            return y[:0]
        few = np.quantile(np.unique(y), np.linspace(0, 1, _PROBES), method="nearest")
        return few[~np.asarray(trials.has_density(self, few))]

    def recorded_outcomes(self, y: np.ndarray, notes: Notes) -> np.ndarray:
        """A sample's outcomes as the model takes them, with `notes` on what it changed."""
        return y

    def clip_to_finite(self, eta: Array) -> Array:
        """`eta`, kept where a binary `log_prob` and its derivatives are finite.

        A formula such as y·log(p) + (1 − y)·log(1 − p) fails once p rounds to 0 or 1, which outer
        quadrature nodes reach. Just short of that, the outcome is already certain to rounding.
        """
        if self.finite_tails or self.ancillary or self.row_values or self.counts:
            return eta
        return jnp.clip(eta, *trials.finite_range(self))

    def outcome_law(self, y: Array, eta: Array, ancillary: Ancillary) -> tuple[Array, Array]:
        """A few outcomes for each cell and their chances, both (S, T, N), for the bias terms.

        That is the model's own distribution where it is finite, and else the observed outcome.
        """
        if self.support is not None:
            values = np.array(self.support, float)[:, None, None]
            return values, jnp.exp(log_probs(self, values, eta, ancillary))
        if self.counts or self.ancillary:
            return y[None], np.ones((1, 1, 1))
        binary = trials.is_binary(self)
        either = jnp.where(binary, np.array([0.0, 1.0])[:, None, None], y)
        return either, jnp.where(binary, jnp.exp(log_probs(self, either, eta, ancillary)), 0.5)

    def has_exact_fixed_effects(self) -> bool:
        """Whether estimating a unit's intercept gives the conditional estimates, without bias."""
        return False

    def is_least_squares(self) -> bool:
        """Whether the slopes are those of least squares, which fixed effects do not bias."""
        return False

    def without_further(self) -> "Family | None":
        """The family that is left as the further indices go to −∞, if there is one."""
        return None

    def without_dispersion(self) -> "Family | None":
        """The family that is left when an ancillary variance is zero, if there is one."""
        return None

    def ends_with_mass(self) -> tuple[float, float] | None:
        """The limits of a censored outcome, if it is one. An infinite limit means none."""
        return None

    def kinds_of_outcome(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Sets of rows that the summary counts, by their label."""
        return {}

    def rough_index(self, y: Array) -> Array | None:
        """Outcomes (a NumPy or JAX array) on the scale of `eta`, to regress for a start."""
        return None

    def rough_further(self, y: Array) -> list[Ancillary]:
        """Like `rough_index`, for the further indices: a mapping by name for each start to try.

        A fit keeps the highest maximum that these starts lead to.
        """
        return [{}]

    def index_scale(self, y: Array) -> Array:
        """The size of a large but plausible change in each unit's index; `y` is (T, N)."""
        bounded = self.support is not None or self.counts
        return 1.0 if bounded else 1 + abs(y).max(axis=0)

    def guess_from_shares(self, shares: Array) -> Ancillary:
        """Starting ancillary values, given the share of each outcome in the `support`."""
        return {}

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

    def sufficient_sums(self) -> SufficientSums | None:
        """The unit's density given its effect, if a few sums over its rows determine that."""
        return None

    def hoisted(self) -> SufficientSums | None:
        """An alias of `sufficient_sums`. The models call this, so a family may define either."""
        return self.sufficient_sums()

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


def overrides(family: Family, method: str) -> bool:
    """Whether the family replaces the default of this method."""
    return getattr(type(family), method) is not getattr(Family, method)


def has_density_of(family: Family, base: Any) -> bool:
    """Whether `family` keeps the `log_prob` of the class `base`, so that its closed forms hold."""
    return type(family).log_prob is base.log_prob


def forwarded(path: str) -> Any:
    """A property that reads an attribute of a wrapped object, such as "link.ancillary"."""
    return property(attrgetter(path))


def rough_or_zero(family: Family, y: Array) -> Array:
    """The family's `rough_index`, or 0 if it has none."""
    rough = family.rough_index(y)
    return 0.0 if rough is None else rough


def links_to_try(family: Family, y: Array) -> Sequence[Callable[[Array], Array]]:
    """Guesses at `rough_index`, for a family that has neither that nor a finite support."""
    is_known = family.support is not None or family.rough_index(y) is not None
    return () if is_known else (lambda y: y, trials.rough_log)


def typical_count(y: Array) -> Array:
    """1, or the mean of the positive outcomes if that is less, as it can be for fractions."""
    xp = namespace(y)
    mean = xp.fmax(y, 0.0).sum() / xp.maximum(xp.count_nonzero(y > 0), 1)
    return xp.where((mean > 0) & (mean < 1), mean, 1.0)
