"""Noticing a covariate that is a life's own outcome: its time of exit, or whether it had the event."""

import warnings
from typing import Any

import numpy as np

from jaxgrad.covariates.effects import Formula, effects, read_variables
from jaxgrad.errors import DataWarning
from jaxgrad.observations.rows import Observations

# In fewer rows a covariate could match by chance.
_FEWEST = 20
# About this many rows are looked at first, which settles most cases.
_FIRST = 2_000


def _outcome(data: Observations, name: str) -> str | None:
    """What a column says of how the rows ended, if it is just that."""
    assert data.table is not None
    is_number = data.table.is_numeric(name)
    values = data.table.numbers(name) if is_number else data.table.labels(name).codes
    # Rows of one length, as in a panel of months, end at a time that was known when they began.
    is_exit = is_number and (abs(values - data.lower) <= 1e-9 * abs(values)).all()
    if is_exit and np.ptp(data.lower - data.entry) > 1e-9:
        return "the time of exit"
    has_event = np.isfinite(data.upper)
    if min(has_event.sum(), (~has_event).sum()) >= _FEWEST // 2:
        without = values[~has_event]
        if (without == without[0]).all() and (values[has_event] != without[0]).all():
            return "whether there was an event"
    return None


def warn_of_outcomes(model: Any, data: Observations) -> None:
    formulas = [effect for effect in effects(model) if isinstance(effect, Formula)]
    if not formulas or data.table is None or data.kind is not None or len(data) < _FEWEST:
        return
    spread = data if len(data) <= _FIRST else data[:: len(data) // _FIRST]
    for name in dict.fromkeys(name for formula in formulas for name in read_variables(formula)):
        if _outcome(spread, name) and (outcome := _outcome(data, name)):
            warnings.warn(
                f"The formula reads {name!r}, which is {outcome}. That is not known while a life is at risk, so its "
                "coefficient means nothing. For an effect that changes with time, cut the lives into periods with "
                "split, and use the period in the formula.",
                DataWarning,
                stacklevel=4,
            )
