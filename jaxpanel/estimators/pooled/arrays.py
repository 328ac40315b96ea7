"""The pooled model."""

from jaxpanel.engine.likelihood import Independent, Likelihood
from jaxpanel.engine.model import Model
from jaxpanel.families.base import Family
from jaxpanel.families.requirements import check_family_type


class Pooled(Model):
    """Ignores the unit effect: the likelihood is the product over rows.

    Examples
    --------
    >>> panel = jp.Panel(np.array([[0, 1], [1, 1]]), np.ones((2, 2, 1)))
    >>> estimate = jp.Pooled(jp.families.Logit()).estimate(panel)
    >>> print(f"{estimate.params[0]:.4f}")  # log 3
    1.0986
    """

    family: Family

    def __check_init__(self) -> None:
        check_family_type(self.family)

    @property
    def _likelihood(self) -> Likelihood:
        return Independent(self.family)
