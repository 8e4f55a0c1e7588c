"""Hazard models fitted by maximum likelihood in JAX."""

from jaxgrad.errors import DataError, DataWarning, FitError, FitWarning
from jaxgrad.files import read_table
from jaxgrad.fitting.api import fit
from jaxgrad.fitting.result import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.effects import Column, Linear, bind
from jaxgrad.hazards.families.gompertz import Gompertz, Kannisto, LogLinear, Makeham
from jaxgrad.hazards.families.log_time import LogLogistic, LogNormal, Weibull
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.families.proportional import Exponential, Pareto, Rayleigh
from jaxgrad.hazards.families.tail import GeneralizedPareto
from jaxgrad.hazards.parameters import (
    known,
    parameter,
    parameters,
    positive,
    unconstrain,
    unit_interval,
    with_parameters,
)
from jaxgrad.hazards.regression import Regression
from jaxgrad.likelihood import log_likelihood, pointwise_log_likelihood
from jaxgrad.observations import (
    Observations,
    combine,
    exposures,
    grouped,
    ignore_select,
    intervals,
    lifetimes,
    restrict,
    split,
)
from jaxgrad.observations.sketch import Sketch
