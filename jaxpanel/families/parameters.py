"""Declarations of ancillary parameters: their shapes, unconstrained scales and boundaries."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax
import numpy as np

from jaxpanel.errors import OptionError, check_count, listing
from jaxpanel.numerics.backend import Array, namespace

#: Ancillary parameters by name, on their natural scale.
Ancillary = Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class Parameter(abc.ABC):
    """An ancillary parameter: its starting value, and its map from the whole real line.

    With a `size` it is a vector, whose entries run along the first axis and are reported as
    name1, name2 and so on. `at_zero` says what it means when the parameter is on its boundary.
    """

    start: float = 1.0
    _: dataclasses.KW_ONLY
    size: int | None = dataclasses.field(default=None, repr=False)
    at_zero: str = dataclasses.field(default="it has no standard error", repr=False)
    #: The longest Newton step on the unconstrained scale.
    max_step: ClassVar[float] = math.inf
    #: Whether the parameter cannot be negative, so that a z test of zero has no meaning.
    bounded: ClassVar[bool] = True
    #: Whether zero is a regular maximum. It is then stationary, so a fit must not start there.
    reaches_zero: ClassVar[bool] = False
    #: Whether it is compared with the index, so that it takes the place of an intercept.
    is_location: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("size", self.size)
        if not math.isfinite(self.start) or (self.bounded and self.start <= 0):
            need = "a positive" if self.bounded else "a finite"
            raise OptionError(f"{type(self).__name__} needs {need} start, not {self.start!r}.")

    @property
    def initial(self) -> Array:
        return np.full(self.size or (), self.start, float)

    @property
    def free(self) -> np.ndarray:
        """Which entries are estimated."""
        return np.ones(self.size or 1, bool)

    def beside_fixed_effects(self) -> "Parameter":
        """Its declaration in a model whose units have intercepts of their own."""
        return self

    @abc.abstractmethod
    def natural(self, raw: Array) -> Array: ...

    @abc.abstractmethod
    def raw(self, natural: Array) -> Array: ...

    def vanished(self, raw: Array, variance: Array) -> Array:
        """Whether an estimate with this `variance` lies on the boundary."""
        return self.reaches_zero & (raw**2 <= 1e-7 * variance) | (raw == -np.inf)

    def collapsed(self, raw: Array, start: Array) -> Array:
        """Whether a fit that failed was running to a boundary that it cannot reach."""
        return False

    def entries(self, name: str) -> "Declared":
        """The reported name and the declaration of each entry."""
        return {f"{name}{j + 1 if self.size else ''}": self for j in range(self.size or 1)}

    def boundaries(self, name: str, held: Array, natural: Array) -> Iterator[str]:
        """What to tell the user, if the entries that are `held` have `vanished`."""
        for entry in itertools.compress(self.entries(name), np.ravel(held)):
            yield f"{entry} = 0, on the boundary: {self.at_zero}."

    def check(self, name: str, natural: Array) -> None:
        """Refuse a user's values for the entries, if they cannot occur together."""
        return


@dataclasses.dataclass(frozen=True)
class Real(Parameter):
    """An ancillary parameter that can take any value."""

    start: float = 0.0
    bounded: ClassVar[bool] = False

    def natural(self, raw: Array) -> Array:
        return raw

    def raw(self, natural: Array) -> Array:
        return natural


class Increasing(Real):
    """A vector in increasing order, estimated as its first entry and the logarithms of its gaps."""

    max_step = 2.0

    def __post_init__(self) -> None:
        check_count("The size of an Increasing", self.size)
        super().__post_init__()

    @property
    def initial(self) -> Array:
        return self.start + np.arange(self.size or 0.0)

    def natural(self, raw: Array) -> Array:
        xp = namespace(raw)
        return xp.cumsum(xp.concatenate([raw[:1], xp.exp(raw[1:])]), axis=0)

    def raw(self, natural: Array) -> Array:
        xp = namespace(natural)
        return xp.concatenate([natural[:1], xp.log(xp.diff(natural, axis=0))])

    def check(self, name: str, natural: Array) -> None:
        if not np.all(np.diff(natural) > 0):
            raise OptionError(
                f"The entries of {name} must increase, but are {listing(natural, 12)}."
            )


class Correlation(Real):
    """An entry of a covariance, whose interval is formed on Fisher's scale."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cuts(Increasing):
    """The thresholds of an ordered outcome. If they are `anchored`, the first is held at zero.

    They are estimated as they are, and are NaN out of order, from which Newton's method retreats.
    If they are `paired`, a row's density reads them only through `around`. It then needs
    derivatives in two cuts, however many there are.
    """

    paired: bool = False
    anchored: bool = False
    is_location: ClassVar[bool] = True
    max_step: ClassVar[float] = math.inf

    @property
    def free(self) -> np.ndarray:
        return np.arange(self.size or 1) >= self.anchored

    def beside_fixed_effects(self) -> "Cuts":
        return dataclasses.replace(self, anchored=True)

    def natural(self, raw: Array) -> Array:
        # The likelihood is concave in the cuts, but not in the logarithms of their gaps.
        xp = namespace(raw)
        return raw + xp.where(xp.all(xp.diff(raw, axis=0) > 0, axis=0), 0.0, np.nan)

    def raw(self, natural: Array) -> Array:
        return self.natural(natural - natural[0] if self.anchored else natural)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bracket:
    """The two cuts around each row's level."""

    low: Array
    high: Array


def around(y: Array, cuts: Array) -> Bracket:
    """The cuts below and above each level `y`. An end level gets a dummy for the one it lacks."""
    if isinstance(cuts, Bracket):
        return cuts
    xp = namespace(y, cuts)
    edges = xp.concatenate([cuts[:1] - 1, cuts, cuts[-1:] + 1])
    return Bracket(*(own.take(y.astype(int), mode="clip") for own in (edges[:-1], edges[1:])))


class Positive(Parameter):
    """An ancillary parameter above zero. It is estimated in logs and reported as it is."""

    max_step = 2.0

    def natural(self, raw: Array) -> Array:
        return namespace(raw).exp(raw)

    def raw(self, natural: Array) -> Array:
        return namespace(natural).log(natural)

    def collapsed(self, raw: Array, start: Array) -> Array:
        return raw < start - math.log(1000)


class Deviation(Parameter):
    """A standard deviation in which the likelihood is even, so that zero is a regular maximum."""

    reaches_zero = True

    def natural(self, raw: Array) -> Array:
        return namespace(raw).where(raw < 0, -raw, raw)

    def raw(self, natural: Array) -> Array:
        return natural


class Variance(Parameter):
    """A variance that may be zero. Estimating its square root makes zero a regular maximum."""

    reaches_zero = True

    def natural(self, raw: Array) -> Array:
        return raw * raw

    def raw(self, natural: Array) -> Array:
        return namespace(natural).sqrt(natural)


Declared = Mapping[str, Parameter]


def entries(declared: Declared) -> dict[str, Parameter]:
    """The reported name and the declaration of each entry of the flat vector of parameters."""
    return dict(pair for name, kind in declared.items() for pair in kind.entries(name).items())


def unflatten(declared: Declared, flat: Array) -> dict[str, Array]:
    """Name the entries along the first axis of an array, or those of a list."""
    starts = itertools.accumulate((kind.size or 1 for kind in declared.values()), initial=0)
    return {
        name: namespace(flat).asarray(flat[j : j + kind.size]) if kind.size else flat[j]
        for j, (name, kind) in zip(starts, declared.items(), strict=False)
    }


def flatten(values: Ancillary) -> Array:
    xp = namespace(dict(values))
    return xp.concatenate([np.zeros(0), *(xp.ravel(value) for value in values.values())])


def to_natural(declared: Declared, raw: Array) -> dict[str, Array]:
    """Name and constrain the entries along the first axis of `raw`."""
    return {name: declared[name].natural(v) for name, v in unflatten(declared, raw).items()}


def to_raw(declared: Declared, values: Ancillary) -> Array:
    """The unconstrained vector of `values`; a parameter that is absent takes its start."""
    return flatten({name: k.raw(values.get(name, k.initial)) for name, k in declared.items()})
