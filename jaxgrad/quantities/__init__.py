"""Pure functions of a model: probabilities, expectations, present values and simulation."""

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
    "hazard",
    "independent_rate",
    "life_expectancy",
    "quantile",
    "restricted_mean",
    "simulate",
    "survival",
]
