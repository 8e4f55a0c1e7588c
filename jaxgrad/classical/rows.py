"""The rows that the classical results cover."""

from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.observations.arguments import label
from jaxgrad.observations.rows import Observations, column, describe_rows, require_observations


def refuse(data: Observations, bad: np.ndarray, what: str) -> None:
    if bad.any():
        raise DataError(f"The classical results do not cover {what}, as in {describe_rows(data, bad)}. Use fit.")


def require_plain(data: Observations) -> None:
    require_observations(data)
    refuse(data, np.isfinite(column(data, "horizon")), "right truncation")
    refuse(data, column(data, "weight") != 1, "weights")


def deaths(data: Observations) -> np.ndarray:
    """Each row's events, as the likelihood counts them."""
    return data.count * np.isfinite(data.upper) / column(data, "variance_ratio")


def uncertain(data: Observations) -> np.ndarray:
    """Which rows have events whose cause is unknown, or known only to be one of a set."""
    sets = [data.causes.index(name) for name, _ in data.cause_sets if name in data.causes]
    return (deaths(data) > 0) & np.isin(data.cause, [-1, *sets])


def deaths_by(data: Observations, cause: Any) -> np.ndarray:
    """Each row's events by one cause."""
    if label(cause) not in data.causes:
        raise DataError(f"There is no cause {cause!r} in the data, whose causes are {list(data.causes)}.")
    return deaths(data) * (data.cause == data.causes.index(label(cause)))
