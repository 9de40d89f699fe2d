"""Pictures. Each function draws on the Matplotlib axes ``ax``, or on new ones, and returns them."""

from mdpsolve.plots.layout import network
from mdpsolve.plots.progress import bounds, path
from mdpsolve.plots.regions import departures, switching_regions

__all__ = ["bounds", "departures", "network", "path", "switching_regions"]
