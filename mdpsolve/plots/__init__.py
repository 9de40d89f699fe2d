"""Pictures. Each function draws on the Matplotlib axes ``ax``, or on new ones, and returns them."""

from mdpsolve.plots.kinds import bounds, path, switching_regions
from mdpsolve.plots.network.layout import network
from mdpsolve.plots.network.regions import departures

__all__ = ["bounds", "departures", "network", "path", "switching_regions"]
