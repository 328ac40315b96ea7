"""Conditional maximum likelihood."""

import equinox as eqx

from jaxpanel.engine.likelihood import ClosedForm, Likelihood
from jaxpanel.engine.model import Model
from jaxpanel.errors import OptionError
from jaxpanel.families.base import Family
from jaxpanel.families.requirements import check_effects, check_family_type
from jaxpanel.families.unit_density import UnitDensity


class Conditional(Model):
    """Conditions on a sufficient statistic for the unit effect, so that the effect drops out.

    It exists for the logit, Poisson and negative binomial families, and is consistent at fixed T.
    For the ordered logit it is the blow-up-and-cluster estimator, which needs `cov="cluster"`.

    Parameters
    ----------
    family : Family
    trend : bool
        Remove each unit's own linear trend as well (logit only).
    """

    family: Family
    trend: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_family_type(self.family)
        conditional_density(self.family, self.trend)

    @property
    def _likelihood(self) -> Likelihood:
        return ClosedForm(self.family, conditional_density(self.family, self.trend))


def conditional_density(family: Family, trend: bool) -> UnitDensity:
    check_effects(family, "conditional")
    density = family.conditional(trend)
    if density is not None:
        return density
    if family.conditional(False) is not None:
        raise OptionError(
            f"The conditional {family.name} model cannot remove unit trends. "
            "Use effects='fixed' with trend=True."
        )
    raise OptionError(
        f"There is no conditional {family.name} model: the unit effect has no sufficient statistic "
        "to condition on. Use effects='random' with mundlak=True, or effects='fixed' with a "
        "bias_correction." + " The conditional logit also exists." * family.has_binary_outcome()
    )
