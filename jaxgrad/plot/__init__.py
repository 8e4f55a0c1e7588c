"""Plots, with matplotlib. Each draws on the `ax` given, or on a new figure, and returns the axes."""

from jaxgrad.plot.curves import cumulative_incidence, hazard, survival
from jaxgrad.plot.diagnostics import contours, profile, residuals

__all__ = ["contours", "cumulative_incidence", "hazard", "profile", "residuals", "survival"]
