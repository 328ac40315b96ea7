"""The options of a likelihood fit. Each is honoured or refused, never ignored."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, get_args

from jaxpanel.data.formulas.absorbed import EffectSpec
from jaxpanel.data.roles import Roles
from jaxpanel.engine.driver import Settings
from jaxpanel.errors import (
    Function,
    OptionError,
    check_choice,
    check_count,
    check_flags,
    check_known,
    listed,
)
from jaxpanel.families.random_terms import Bar


class CommonOptions(TypedDict, total=False):
    """The keywords that every likelihood fit takes; `jaxpanel.fit` describes them."""

    entity: str | None
    time: str | None
    cov: Literal["oim", "robust", "hetero", "cluster", "bootstrap"] | None
    cluster: str | Sequence[str] | None
    weights: str | None
    weight_type: Literal["frequency", "sampling"]
    offset: str | None
    mundlak: bool
    reps: int | None
    seed: int
    max_iterations: int
    optimizer: Any


class NormalEffectOptions(CommonOptions, total=False):
    """Those, and the keywords for integrating out a normal effect."""

    method: Literal["quadrature", "mcem"]
    nodes: int | Literal["auto"]
    sampler: Literal["metropolis", "nuts"] | Callable[..., Any] | None
    draws: int | None
    m_step: Literal["expanded", "plain"] | None
    progress: bool | None


class FitOptions(NormalEffectOptions, total=False):
    """Every keyword of `jaxpanel.fit`."""

    effects: Literal["pooled", "random", "conditional", "fixed", "averaged"]
    working: Literal["exchangeable", "independent", "ar1", "unstructured"]
    distribution: Literal["normal", "gamma", "beta"]
    exposure: str | None
    trend: bool
    bias_correction: Literal["analytical", "iterated", "jackknife", "split-panel"] | None
    bandwidth: int | None
    trials: str | None
    fractional: bool
    inflate: str | None
    hurdle: str | None


_MOST_WAYS = 6
_LITERALS = "effects", "working", "distribution", "method", "bias_correction", "cov", "weight_type"


def _choices(option: str) -> tuple[Any, ...]:
    """The values of an option that `FitOptions` declares as a `Literal`, or as one or None."""
    values = get_args(FitOptions.__annotations__[option])
    return (None, *get_args(values[0])) if type(None) in values else values


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """`FitOptions` with their defaults, checked against one another.

    `absorbed` are the effects of a formula that has a `|`, which make `effects` "fixed". `bars`
    are its random terms, which make it "random", and `inner` is their nested factor.
    """

    entity: str | None = None
    time: str | None = None
    effects: str = "pooled"
    working: str = "exchangeable"
    distribution: str = "normal"
    method: str = "quadrature"
    nodes: int | str = "auto"
    sampler: Any = None
    draws: int | None = None
    m_step: str | None = None
    progress: bool | None = None
    mundlak: bool = False
    trend: bool = False
    bias_correction: str | None = None
    bandwidth: int | None = None
    cov: str | None = None
    cluster: str | Sequence[str] | None = None
    weights: str | None = None
    weight_type: str = "frequency"
    offset: str | None = None
    exposure: str | None = None
    trials: str | None = None
    fractional: bool = False
    inflate: str | None = None
    hurdle: str | None = None
    reps: int | None = None
    seed: int = 0
    max_iterations: int = 100
    optimizer: Any = None
    absorbed: tuple[EffectSpec, ...] = ()
    bars: tuple[Bar, ...] = ()
    inner: str | None = None
    given: frozenset[str] = frozenset()

    @classmethod
    def of(cls, given: Mapping[str, Any], allowed: Any, **fixed: Any) -> "Options":
        """Options from the keywords `given` to a call that takes the TypedDict `allowed`."""
        check_known(given, allowed.__annotations__, "This model")
        # None asks for the default, so that callers can pass their own optional arguments on.
        chosen = {name: value for name, value in given.items() if value is not None}
        return cls(**chosen, **fixed, given=frozenset(chosen))

    @classmethod
    def absorbing(cls, given: Mapping[str, Any], specs: tuple[EffectSpec, ...]) -> "Options":
        """`FitOptions` for a formula with these effects. effects="fixed" adds the entity's."""
        if not specs:
            return cls.of(given, FitOptions)
        effects, entity = given.get("effects"), given.get("entity")
        check_choice("effects", effects, (None, *_choices("effects")))
        if effects in ("random", "conditional", "averaged"):
            raise OptionError(
                f"effects={effects!r} cannot be combined with absorbed effects. Leave it out, or "
                f"move them before the '|' as dummies, such as C({specs[0].factors[0]})."
            )
        if given.get("trend") and (effects != "fixed" or None in (entity, given.get("time"))):
            raise OptionError(
                "trend=True needs effects='fixed', entity= and time=. Or write a[t] after the '|'."
            )
        if effects == "fixed" and isinstance(entity, str | int):
            own = EffectSpec((entity,), given["time"] if given.get("trend") else None)  # type: ignore[arg-type]
            specs = tuple(dict.fromkeys([own, *specs]))
        return cls.of({**given, "effects": "fixed"}, FitOptions, absorbed=specs)

    @classmethod
    def with_bars(
        cls, given: Mapping[str, Any], bars: tuple[Bar, ...], factors: Sequence[str]
    ) -> "Options":
        """`FitOptions` for a formula with these random terms, whose outer factor comes first."""
        implied = {"effects": "random", "entity": factors[0], "distribution": "normal"}
        for name, value in implied.items():
            asked = given.get(name)
            if asked is not None and not (isinstance(asked, str) and asked == value):
                raise OptionError(
                    f"The formula's random effects imply {name}={value!r}, not {asked!r}. "
                    f"Leave out {name}=, or take the terms with a bar out of the formula."
                )
        inner = factors[1] if len(factors) > 1 else None
        return cls.of({**given, **implied}, FitOptions, bars=bars, inner=inner)

    def __post_init__(self) -> None:
        for name in _LITERALS:
            check_choice(name, getattr(self, name), _choices(name))
        check_flags(mundlak=self.mundlak, trend=self.trend, fractional=self.fractional)
        check_count("seed", self.seed, 0)
        check_count("max_iterations", self.max_iterations)
        if self.nodes != "auto":
            check_count("nodes, unless 'auto',", self.nodes)
        if self.progress is not None:
            check_flags(progress=self.progress)
        if self.bandwidth is not None:
            check_count("bandwidth", self.bandwidth, 0)
        if isinstance(self.cluster, list | tuple) and not 0 < len(self.roles.cluster) <= _MOST_WAYS:
            raise OptionError(f"cluster must name from 1 to {_MOST_WAYS} columns.")
        if self.reps is not None:
            check_count("reps", self.reps, 2)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise OptionError("optimizer must be an optax optimiser, such as optax.lbfgs().")
        self._check_combinations()

    def _check_combinations(self) -> None:
        random, within = self.effects == "random", self.effects in ("conditional", "fixed")
        normal, grouped = random and self.distribution == "normal", self.entity is not None
        clustered = grouped or self.cluster is not None or bool(self.absorbed)
        analytical = self.bias_correction in ("analytical", "iterated")
        by_row = self.effects in ("pooled", "fixed")
        normal_effect = "effects='random' with a normal distribution"
        entity = "entity=, the column that identifies the units"
        alone = "to be the only model of the zeros; leave out inflate="
        # Each is an option, a condition on it unless it has its default, and the words for that.
        needs: list[tuple[str, bool, str]] = [
            ("effects", grouped or bool(self.absorbed), entity),
            ("mundlak", grouped, entity),
            ("mundlak", not within, "effects='random' or 'pooled'; these effects absorb the means"),
            ("working", self.effects == "averaged", "effects='averaged'"),
            ("optimizer", self.effects != "averaged", "a likelihood, which an averaged fit lacks"),
            ("distribution", random, "effects='random'"),
            ("method", normal, normal_effect),
            ("nodes", normal, normal_effect),
            ("sampler", self.method == "mcem", "method='mcem'"),
            ("draws", self.method == "mcem", "method='mcem'"),
            ("m_step", self.method == "mcem", "method='mcem'"),
            ("progress", normal or not self.progress, normal_effect),
            ("optimizer", self.method != "mcem", "method='quadrature'"),
            ("trend", within, "effects='fixed' or 'conditional'"),
            ("bias_correction", self.effects == "fixed", "effects='fixed'"),
            ("bandwidth", analytical, "bias_correction='analytical' or 'iterated'"),
            ("bandwidth", not self.bandwidth or None not in self.roles[:2], "entity= and time="),
            ("cluster", self.cov in (None, "cluster", "bootstrap"), "cov='cluster' or 'bootstrap'"),
            ("cov", self.cov != "bootstrap" or len(self.roles.cluster) < 2, "one cluster column"),
            ("cov", self.cov != "hetero" or by_row, "a score for each row; use cov='cluster'"),
            ("fractional", self.trials is None, "a share as its outcome; leave out it or trials="),
            ("hurdle", self.inflate is None, alone),
            ("reps", self.cov == "bootstrap", "cov='bootstrap'"),
            ("weight_type", self.weights is not None, "weights=, the column of weights"),
            ("weight_type", self.cov != "oim", "a sandwich; leave out cov='oim'"),
            ("cov", self.cov != "cluster" or clustered, "cluster= or entity="),
        ]
        for name, met, need in needs:
            if not met and (value := getattr(self, name)) != getattr(Options, name):
                raise OptionError(f"{name}={value!r} needs {need}.")

    @property
    def roles(self) -> Roles:
        names: Any = self.cluster
        # Anything but a list of names is left whole, to be refused as the name of a column.
        several = isinstance(names, list | tuple) and all(isinstance(n, str | int) for n in names)
        cluster = tuple(dict.fromkeys(listed(names)) if several or names is None else [names])
        numbers = self.weights, self.offset, self.exposure
        return Roles(
            self.entity, self.time, cluster, *numbers, self.absorbed, self.trials, self.inner
        )

    @property
    def frequencies(self) -> bool:
        return self.weight_type == "frequency"

    @property
    def settings(self) -> Settings:
        """For Newton's method. Under Monte Carlo EM, `max_iterations` counts EM's instead."""
        if self.method == "mcem":
            return Settings()
        return Settings(self.max_iterations, self.optimizer)

    def cov_type(self, clustered: bool = False, robust: bool = False) -> str:
        """The covariance asked for, else the default; a model may call for a sandwich."""
        if self.cov is not None:
            return self.cov
        if self.cluster is not None or (clustered and (self.entity is not None or self.absorbed)):
            return "cluster"
        return "robust" if robust or self.weight_type == "sampling" else "oim"


def spelled_out(allowed: Any) -> Callable[[Function], Function]:
    """Show `**options` as the keywords of the TypedDict `allowed` in `help` and in completion."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
            for field in dataclasses.fields(Options)
            if field.name in allowed.__annotations__
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        return function

    return decorate
