"""The laws, a few related ones to a file."""

from jaxgrad.hazards.families.gompertz import Gompertz, Kannisto, LogLinear, Makeham
from jaxgrad.hazards.families.log_time import LogLogistic, LogNormal, Weibull
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.families.proportional import Exponential, Pareto, Rayleigh
from jaxgrad.hazards.families.splines import BSpline, RoystonParmar
from jaxgrad.hazards.families.tail import GeneralizedPareto

__all__ = [
    "BSpline",
    "Exponential",
    "GeneralizedPareto",
    "Gompertz",
    "Kannisto",
    "LogLinear",
    "LogLogistic",
    "LogNormal",
    "Makeham",
    "Pareto",
    "PiecewiseConstant",
    "Rayleigh",
    "RoystonParmar",
    "Weibull",
]
