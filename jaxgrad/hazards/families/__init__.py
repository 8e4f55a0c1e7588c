"""The laws, a few related ones to a file."""

from jaxgrad.hazards.families.gamma import Gamma, GeneralizedGamma
from jaxgrad.hazards.families.gompertz import Gompertz, LogLinear, Makeham
from jaxgrad.hazards.families.log_time import LogLogistic, LogNormal, Weibull
from jaxgrad.hazards.families.logistic import Beard, GammaGompertz, Kannisto, KannistoMakeham, MakehamBeard, Perks
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.families.proportional import Exponential, Pareto, Rayleigh
from jaxgrad.hazards.families.splines import BSpline, RoystonParmar
from jaxgrad.hazards.families.tail import GeneralizedPareto
from jaxgrad.hazards.families.whole_life import Carriere, HeligmanPollard, Siler, Thiele

__all__ = [
    "BSpline",
    "Beard",
    "Carriere",
    "Exponential",
    "Gamma",
    "GammaGompertz",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "Gompertz",
    "HeligmanPollard",
    "Kannisto",
    "KannistoMakeham",
    "LogLinear",
    "LogLogistic",
    "LogNormal",
    "Makeham",
    "MakehamBeard",
    "Pareto",
    "Perks",
    "PiecewiseConstant",
    "Rayleigh",
    "RoystonParmar",
    "Siler",
    "Thiele",
    "Weibull",
]
