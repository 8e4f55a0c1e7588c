"""A scikit-learn target as observations."""

from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from jaxgrad.errors import DataError
from jaxgrad.files import as_table
from jaxgrad.observations import Observations, intervals, lifetimes


def observations(matrix: np.ndarray, y: Any, weight: Any) -> Observations:
    shared = {"covariates": matrix, "weight": weight}
    if isinstance(y, Observations):
        if len(y) != len(matrix):
            raise DataError(f"X has {len(matrix):,} rows, and y has {len(y):,}.")
        return y.replace(covariates=matrix, weight=y.weight if weight is None else np.asarray(weight, dtype=float))
    if isinstance(y, np.ndarray) and y.dtype.names:
        fields = y.dtype.names
        if len(fields) == 2 and y.dtype[0].kind == "b":
            return lifetimes(event=y[fields[0]], exit=y[fields[1]], **shared)
        y = {name: y[name] for name in fields}
    if not hasattr(y, "columns") and not isinstance(y, dict):
        if y is None:
            raise DataError("HazardRegressor requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True) if np.asarray(y).shape[1:] == (1,) else np.asarray(y)
        if y.ndim != 1:
            raise DataError("y must be a structured array of event and time, a table with named columns, or the times.")
        return lifetimes(exit=y.astype(float) if y.dtype == object else y, **shared)
    table = as_table(y)
    roles = {name: "exit" if name.strip().lower() == "time" else name.strip().lower() for name in table.names}
    own = ("lower", "upper") if {"lower", "upper"} & set(roles.values()) else ("exit", "event")
    allowed = (*own, "entry", "cause", "count", "horizon")
    if set(roles.values()) - set(allowed) or not {"exit", "lower", "upper"} & set(roles.values()):
        raise DataError(
            f"y has the columns {list(table.names)}. It needs time and event, or lower and upper, and may also have "
            "entry, cause, count and horizon."
        )
    constructor: Any = intervals if "lower" in own else lifetimes
    return constructor(table, **{role: name for name, role in roles.items()}, **shared)
