"""Pure functions of a model: probabilities, expectations, present values and simulation."""

import importlib
from typing import Any

from jaxgrad.quantities.probabilities import (
    cumulative_hazard,
    cumulative_incidence,
    density,
    dependent_rate,
    hazard,
    independent_rate,
    quantile,
    survival,
)
from jaxgrad.quantities.simulation import simulate
from jaxgrad.quantities.values import annuity, assurance, life_expectancy, restricted_mean

__all__ = [
    "annuity",
    "assurance",
    "cumulative_hazard",
    "cumulative_incidence",
    "density",
    "dependent_rate",
    "expected_moves",
    "hazard",
    "independent_rate",
    "life_expectancy",
    "quantile",
    "restricted_mean",
    "simulate",
    "survival",
    "time_in_state",
    "transition_probability",
]


def __getattr__(name: str) -> Any:
    """The quantities of states lie with their kind, which itself imports this package."""
    if name in __all__:
        return getattr(importlib.import_module("jaxgrad"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
