"""The plain lives and the plain model that a group's rows are, once its factor is given."""

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives.derived import survived
from jaxgrad.numerics.precision import Array, ArrayT, namespace
from jaxgrad.observations.rows import CENTRAL, LIVES, Observations, column

# The column of a design that numbers the groups.
GROUP = "#frailty group"
LOG_FACTOR = Column("#log factor")


def given_factor(model: Hazard) -> Hazard:
    """The model times each row's factor. It may have an effect on `ph` already, which the constructor would refuse."""
    law = object.__new__(Regression)
    vars(law).update(family=model, effects=(LOG_FACTOR,), targets=("ph",))
    return law


def with_factor(data: Observations[ArrayT], logs: Array) -> Observations[ArrayT]:
    return data.replace(design={**data.design, LOG_FACTOR.key: (logs,)})


def is_coarse(data: Observations[ArrayT]) -> ArrayT:
    """Which rows have events that are known only to lie in an interval."""
    return (data.upper > data.lower) & (data.upper < np.inf) & (column(data, "kind") != CENTRAL)


def timed_events(data: Observations[ArrayT]) -> ArrayT:
    """Each row's power of the factor."""
    timed = data.upper == data.lower
    events = (timed if data.kind is None else timed | (data.kind == CENTRAL)) * data.count
    return events if data.variance_ratio is None else events / data.variance_ratio


def exposed_rows(data: Observations[ArrayT]) -> Observations[ArrayT]:
    """The rows without their events, whose terms are then minus the factor times a cumulative hazard."""
    if data.kind is None:
        return survived(data, data.entry, data.lower).replace(count=data.count)
    lives = data.kind == LIVES
    xp = namespace(data.kind, data.count, data.upper)
    return data.replace(upper=xp.where(lives, np.inf, data.upper), count=xp.where(lives, data.count, 0.0), exact=False)


def interval_rows(data: Observations[ArrayT]) -> Observations[ArrayT]:
    """Rows whose terms are minus the cumulative hazard over the interval of each coarse event."""
    end = namespace(data.lower, data.upper, data.kind).where(is_coarse(data), data.upper, data.lower)
    return survived(data, data.lower, end)


def coarse_events(data: Observations[ArrayT]) -> ArrayT:
    """How many events each row has that are known only to lie in an interval."""
    return is_coarse(data) * data.count / column(data, "variance_ratio")
