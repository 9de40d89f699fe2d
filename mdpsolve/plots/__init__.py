"""Pictures. Each function draws on the Matplotlib axes ``ax``, or on new ones, and returns them."""

from mdpsolve.plots.network.layout import network
from mdpsolve.plots.network.progress import bounds, path
from mdpsolve.plots.network.regions import departures, switching_regions

__all__ = ["bounds", "departures", "network", "path", "switching_regions"]
