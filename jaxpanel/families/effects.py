"""What the units' effects add to the index."""

import dataclasses

import numpy as np

from jaxpanel.errors import OptionError
from jaxpanel.families.covariance import COVARIANCE, EffectCovariance
from jaxpanel.families.outcomes import Outcomes
from jaxpanel.families.parameters import Ancillary, Declared, Deviation, entries
from jaxpanel.numerics.backend import Array, namespace

NO_VARIANCE = "the units show no variance of their own, and this is the pooled fit"


@dataclasses.dataclass(frozen=True)
class Effects:
    """Each unit's own polynomial in time, `normal` effects, or nothing.

    The polynomial has `absorbed` terms: 1 for an intercept, and 2 with a trend. Normal effects
    have a `covariance`, unless they are a lone intercept. The methods take NumPy or JAX arrays.
    """

    absorbed: int = 0
    normal: bool = False
    covariance: EffectCovariance | None = None

    @classmethod
    def fixed(cls, trend: bool = False) -> "Effects":
        return cls(absorbed=1 + bool(trend))

    @property
    def trend(self) -> bool:
        return self.absorbed > 1

    @property
    def parameters(self) -> Declared:
        """Those of the effects' distribution. They are reported ahead of the family's own."""
        if self.covariance is not None:
            return {COVARIANCE: self.covariance}
        return {"sigma_u": Deviation(at_zero=NO_VARIANCE)} if self.normal else {}

    def deviation(self, ancillary: Ancillary) -> Array:
        """The standard deviation of a lone normal intercept."""
        (name,) = self.parameters
        return ancillary[name]

    def beside(self, own: Declared, family: str) -> Declared:
        """All the ancillary parameters of a model: the effects' `parameters`, then a family's."""
        for name in entries(self.parameters).keys() & own.keys():
            raise OptionError(f"{name!r} names the random effect; rename it in {family}.")
        if self.absorbed:
            own = {name: kind.beside_fixed_effects() for name, kind in own.items()}
        return {**self.parameters, **own}

    def basis(self, time: Array, centre: Array, half_range: Array) -> Array:
        """What multiplies the absorbed effects, (d, ...): one, and time on [−1, 1]."""
        xp, scaled = namespace(time, centre), (time - centre) / half_range
        return xp.stack([xp.ones(scaled.shape), scaled][: self.absorbed])

    def batch_basis(self, data: Outcomes) -> Array:
        """`basis` for a batch, (d, T, N), with zeros outside the mask."""
        if not self.trend:
            return 1.0 * data.mask[None]
        return self.basis(data.time, *data.time_scale) * data.mask

    def remove(self, data: Outcomes, values: Array) -> Array:
        """`values` (..., T, N) less what the effects absorb. Cells outside the mask become zero."""
        xp = namespace(data, values)

        def residual(values: Array, regressor: Array) -> Array:
            square = xp.sum(regressor**2, axis=0)
            slope = xp.einsum("...tn,tn->...n", values, regressor)
            fitted = (slope / xp.where(square > 0, square, 1.0))[..., None, :]
            return values - (fitted if full and regressor is ones else fitted * regressor)

        ones, full = 1.0 * data.mask, xp is np and data.mask.all()
        if not full:
            values = values * ones
        if self.absorbed:
            values = residual(values, ones)
        return residual(values, residual(data.time * ones, ones)) if self.trend else values


NO_EFFECTS, NORMAL_EFFECTS = Effects(), Effects(normal=True)
