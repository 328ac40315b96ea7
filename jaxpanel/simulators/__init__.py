"""Ready-made panel simulators for `monte_carlo`."""

from jaxpanel.simulators.base import Simulator
from jaxpanel.simulators.dynamic import two_way
from jaxpanel.simulators.static import frontier, panel

__all__ = ["Simulator", "frontier", "panel", "two_way"]
