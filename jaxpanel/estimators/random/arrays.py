"""The random-effects model."""

import equinox as eqx

from jaxpanel.engine.likelihood import ClosedForm, Likelihood
from jaxpanel.engine.model import Model
from jaxpanel.errors import OptionError, check_choice, check_count, listing
from jaxpanel.estimators.random.likelihood import FEWEST_STILL_NODES, NormalEffect
from jaxpanel.families.base import Family
from jaxpanel.families.effects import NORMAL_EFFECTS
from jaxpanel.families.requirements import check_effects, check_family_type
from jaxpanel.families.unit_density import UnitDensity
from jaxpanel.numerics.quadrature import RULES

_NODES = 25


class RandomEffects(Model):
    """Integrates the unit effect out.

    Parameters
    ----------
    family : Family
    nodes : int
        The number of quadrature nodes; 1 is the Laplace approximation. The estimate's
        `integration_error` says whether they were enough.
    rule : {"gauss-hermite", "trapezoid"}
        Both adapt to each unit. The trapezoid rule needs more nodes for a small effect, but stays
        accurate for a large one (sigma_u above 3) and for a family that is not log-concave.
    distribution : str
        "normal" for any family, with the parameter `sigma_u` ahead of the family's own. "gamma"
        (Poisson; `alpha`) and "beta" (negative binomial; `r`, `s`) have closed forms.
    """

    family: Family
    nodes: int = eqx.field(static=True, default=_NODES)
    rule: str = eqx.field(static=True, default=RULES[0])
    distribution: str = eqx.field(static=True, default="normal")

    def __check_init__(self) -> None:
        check_family_type(self.family)
        check_effects(self.family, "random")
        check_choice("rule", self.rule, RULES)
        check_count("nodes", self.nodes, FEWEST_STILL_NODES if self.rule == "trapezoid" else 1)
        if self.distribution == "normal":
            NORMAL_EFFECTS.beside(self.family.ancillary, self.family.name)
            return
        conjugate_density(self.family, self.distribution)
        if (self.nodes, self.rule) != (_NODES, RULES[0]):
            raise OptionError(
                f"distribution={self.distribution!r} has a closed form, so nodes and rule do not "
                "apply. Leave them out."
            )

    @property
    def _likelihood(self) -> Likelihood:
        if self.distribution != "normal":
            return ClosedForm(self.family, conjugate_density(self.family, self.distribution))
        return NormalEffect.checked(self.family, self.rule, self.nodes)


def conjugate_density(family: Family, distribution: str) -> UnitDensity:
    offered = family.conjugates()
    if not isinstance(distribution, str) or distribution not in offered:
        raise OptionError(
            f"There is no {family.name} model with distribution={distribution!r}: a gamma effect "
            "integrates out only for Poisson, and a beta effect only for the negative binomial. "
            f"This family takes {listing(['normal', *offered])}."
        )
    return offered[distribution]
