"""Mortality by age and year: a surface's terms, its forecast, and a test of that on years held out."""

from jaxgrad.projection.backtesting import backtest
from jaxgrad.projection.forecasting import forecast, surface_terms

__all__ = ["backtest", "forecast", "surface_terms"]
