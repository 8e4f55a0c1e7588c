"""The lives in force at one time, as they were then known."""

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.observations.histories import course
from jaxgrad.observations.rows import LIVES, Observations, column, describe_rows, require_observations, unlinked
from jaxgrad.observations.ties import at_edge, with_times


def landmark(data: Observations, time: float) -> Observations:
    """One row for each life in force at `time`, with the covariates that it had then, and how it ended.

    Scores and calibration on these rows judge the predictions that could have been made at that time, with the
    covariates held as they were. A life ends at its first event after `time`, and is censored at its first gap. Its
    earlier rows are not kept, so a model that remembers them, as under `aft`, takes the covariates as lifelong.

    Args:
        data: Lives, whose rows are linked by an `id` if each has several, as in a panel of loans by month.
        time: The landmark.
    """
    require_observations(data)
    if np.ndim(time) or not np.isfinite(time):
        raise DataError(f"A landmark is one finite time, not {time}.")
    data = with_times(data, lambda times: at_edge(times, np.full(len(data), float(time))))
    unusable = (column(data, "kind") != LIVES) | np.isfinite(column(data, "horizon"))
    unusable |= np.isfinite(data.upper) & (data.lower < time) & (time < data.upper)
    if unusable.any():
        raise DataError(
            f"It is not known who was in force at {time:g} in {describe_rows(data, unusable)}. A landmark takes no "
            "exposures, no right truncation, and no event in an interval around it."
        )
    ended = np.isfinite(data.upper)
    current = np.flatnonzero((data.entry <= time) & (np.where(ended, data.upper, data.lower) > time))
    if not len(current):
        raise DataError(f"No life is in force at {time:g}.")
    rows = course(data)
    stops = (ended | (rows.of_next(data.entry, np.inf) > data.lower))[rows.order]
    next_stop = np.flatnonzero(stops)[np.cumsum(stops) - stops]
    last = rows.placed(rows.order[next_stop])[current]
    return unlinked(data[current]).replace(
        entry=np.full(len(current), float(time)), lower=data.lower[last], upper=data.upper[last], cause=data.cause[last]
    )
