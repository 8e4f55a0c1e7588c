"""Hazard models fitted by maximum likelihood in JAX."""

from jaxgrad.errors import DataError, DataWarning, FitError, FitWarning
from jaxgrad.files import read_table
from jaxgrad.fitting.api import fit
from jaxgrad.fitting.result import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.effects import Column, Linear, bind
from jaxgrad.hazards.families import *
from jaxgrad.hazards.parameters import (
    known,
    parameter,
    parameters,
    positive,
    unconstrain,
    unit_interval,
    with_parameters,
)
from jaxgrad.hazards.parts import *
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


def __getattr__(name: str) -> object:
    import importlib

    if name in ("crude", "classical", "graduation", "plot", "sklearn"):
        return importlib.import_module(f"jaxgrad.{name}")
    if not name.startswith("_") and name in getattr(importlib.import_module("jaxgrad.graduation"), "__all__", ()):
        return getattr(importlib.import_module("jaxgrad.graduation"), name)
    raise AttributeError(name)


from jaxgrad.fitting.each import fit_each
from jaxgrad.fitting.pure import maximize
from jaxgrad.hazards.yearly import Balducci, UniformDeaths
from jaxgrad.inference.bootstrap import bootstrap
from jaxgrad.inference.comparison import compare, likelihood_ratio_test
from jaxgrad.inference.prediction import contrast, predict
from jaxgrad.inference.profiles import contours, profile
from jaxgrad.inference.residuals import actual_expected, residuals
from jaxgrad.inference.saving import load, save
from jaxgrad.inference.tables import decrement_table, life_table
from jaxgrad.observations.streams import stream
from jaxgrad.quantities import *
