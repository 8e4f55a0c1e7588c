"""Reading what a user passes as `covariates=`."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.numerics.precision import as_float
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.records import Records


def covariate_table(covariates: Any) -> Table:
    """A table, in which a dict's single values are repeated to the length of its lists."""
    if type(covariates).__name__ == "History":
        raise DataError("This takes one row of covariates for each life, and cannot follow a History.")
    if not isinstance(covariates, Mapping):
        return as_table(covariates)
    single = {name: isinstance(value, str) or not hasattr(value, "__len__") for name, value in covariates.items()}
    length = max((len(value) for name, value in covariates.items() if not single[name]), default=1)
    return as_table({name: [value] * length if single[name] else value for name, value in covariates.items()})


def covariate_rows(covariates: Any) -> Any:
    """Rows that carry covariates and nothing else, from observations, a matrix or a table."""
    if isinstance(covariates, Observations | Panel | Records):
        return covariates
    if eqx.is_array(covariates) or isinstance(covariates, list | tuple):
        matrix = as_float(covariates)
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        return lifetimes(exit=np.zeros(len(matrix)), covariates=matrix)
    return lifetimes(covariate_table(covariates), exit=0.0)
