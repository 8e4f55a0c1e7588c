"""Reading what a user passes as `covariates=`."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.hazards.graduated.closed import closing_of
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


def columns_of(covariates: Any) -> Table | None:
    """The named columns of any kind of covariates, if they have some."""
    if eqx.is_array(covariates) or isinstance(covariates, list | tuple):
        return None
    rows = isinstance(covariates, Observations | Panel | Records) or type(covariates).__name__ == "History"
    return getattr(covariates, "table", None) if rows else covariate_table(covariates)


def _texts(covariates: Any, name: str) -> list[str]:
    """The distinct values of a column, if it is there."""
    table = columns_of(covariates)
    if table is None or name not in table:
        return []
    if table.is_numeric(name):
        return [f"{value:.15g}" for value in np.unique(table.numbers(name))]
    codes, levels = table.labels(name)
    return [levels[code] for code in np.unique(codes[codes >= 0])]


def stated(covariates: Any, names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """The values of these columns in one row, as text."""
    return tuple((name, text) for name in names for text in _texts(covariates, name))


def require_setting(model: Any, covariates: Any) -> None:
    """Refuse other covariates than those for which a table was closed, since it could only pass over them."""
    closed = None if covariates is None else closing_of(model)
    for name, value in closed.setting if closed else ():
        if others := [text for text in _texts(covariates, name) if text != value]:
            raise DataError(f"This table was closed for {name} {value}, not {others[0]}. Close the fit again for that.")


def covariate_rows(covariates: Any) -> Any:
    """Rows that carry covariates and nothing else, from observations, a matrix or a table."""
    if isinstance(covariates, Observations | Panel | Records):
        return covariates
    if eqx.is_array(covariates) or isinstance(covariates, list | tuple):
        matrix = as_float(covariates)
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        return lifetimes(exit=np.zeros(len(matrix)), covariates=matrix)
    return lifetimes(covariate_table(covariates), exit=0.0)
