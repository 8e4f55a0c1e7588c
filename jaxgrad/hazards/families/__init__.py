"""The laws, a few related ones to a file."""

from jaxgrad.hazards.families.algebraic import Opperman, VanDerMaen
from jaxgrad.hazards.families.annual import Kostaki, RogersPlanck, Wittstein
from jaxgrad.hazards.families.gamma import Gamma, GeneralizedGamma
from jaxgrad.hazards.families.generalized_f import GeneralizedF
from jaxgrad.hazards.families.gompertz import Gompertz, LogLinear, Makeham, StrehlerMildvan
from jaxgrad.hazards.families.inverse import InverseGompertz, InverseWeibull
from jaxgrad.hazards.families.log_time import LogLogistic, LogNormal, Weibull
from jaxgrad.hazards.families.logistic import (
    Beard,
    GammaGompertz,
    Kannisto,
    KannistoMakeham,
    MakehamBeard,
    Martinelle,
    Perks,
)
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
    "GeneralizedF",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "Gompertz",
    "HeligmanPollard",
    "InverseGompertz",
    "InverseWeibull",
    "Kannisto",
    "KannistoMakeham",
    "Kostaki",
    "LogLinear",
    "LogLogistic",
    "LogNormal",
    "Makeham",
    "MakehamBeard",
    "Martinelle",
    "Opperman",
    "Pareto",
    "Perks",
    "PiecewiseConstant",
    "Rayleigh",
    "RogersPlanck",
    "RoystonParmar",
    "Siler",
    "StrehlerMildvan",
    "Thiele",
    "VanDerMaen",
    "Weibull",
    "Wittstein",
]
