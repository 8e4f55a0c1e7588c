"""The median and the restricted mean of a Kaplan-Meier curve."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.crude.by_group import for_each_group
from jaxgrad.crude.confidence import divide, tail_of
from jaxgrad.crude.curves import RiskSets, from_time, kaplan_meier
from jaxgrad.crude.spells import read_spells
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.observations import Observations
from jaxgrad.observations.rows import require_observations


def _median(times: np.ndarray, survival: np.ndarray) -> float:
    """Where a curve falls to a half. If it stays at just that for a while, the middle of the stretch."""
    reached = np.flatnonzero(survival <= 0.5 + 1e-12)
    if not len(reached):
        return np.inf
    below = np.flatnonzero(survival < 0.5 - 1e-12)
    return float(times[reached[0]] + times[below[0] if len(below) else -1]) / 2


def _restricted_mean(sets: RiskSets, start: float, horizon: float, jackknife: bool) -> tuple[float, float]:
    """The area under the curve, and its standard error. An event takes a share of all the area after it."""
    areas = np.append(1.0, sets.survival) * np.diff(
        np.concatenate([[start], sets.time, [horizon]]).clip(start, horizon)
    )
    later = np.cumsum(areas[::-1])[::-1][1:]
    factor = divide(later, sets.survivors, 0.0)
    if jackknife:
        influence = sets.influence(sets.spells.event, factor)
        variance = sets.covariance(influence, influence)[-1]
    else:
        variance = np.sum(sets.step * later * factor)
    return float(areas.sum()), float(np.sqrt(max(variance, 0.0)))


def _summary(data: Observations, start: float, horizon: float, given: float | None, level: float) -> pd.DataFrame:
    curve = kaplan_meier(data, given=given, level=level)
    data = from_time(data, given)
    sets = RiskSets(read_spells(data, "survival_summary"), data.life)
    if horizon > sets.time[-1] and sets.survival[-1] > 0:
        message = f"No one is followed past {sets.time[-1]:g}, so the curve is held level from there to the horizon."
        warnings.warn(message, DataWarning, stacklevel=3)
    mean, error = _restricted_mean(sets, start, horizon, data.weight is not None or sets.has_repeats)
    half = -special.ndtri(tail_of(level)) * error
    times = curve.time.to_numpy()
    figures = {
        "events": sets.events.sum(),
        "median": _median(times, curve.survival.to_numpy()),
        "median_lower": _median(times, np.where(curve.survival < 1, curve.lower, 1.0)),
        "median_upper": _median(times, curve.upper.to_numpy()),
        "restricted_mean": mean,
        "restricted_mean_standard_error": error,
        "restricted_mean_lower": max(mean - half, 0.0),
        "restricted_mean_upper": min(mean + half, horizon - start),
    }
    return pd.DataFrame([figures])


def survival_summary(
    data: Observations, by: Any = None, *, horizon: float, given: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The median survival time and the restricted mean survival time, from the Kaplan-Meier curve of each group.

    The median's limits are the times at which those of the curve fall to a half. One that is not reached is infinite.

    Args:
        data: Lives with exact times.
        by: A column's name, a list of names or an array. By default all the lives are one group.
        horizon: The time up to which the mean is taken.
        given: The time from which it is taken, for lives in force then. By default the first entry of all.
        level: The confidence level of the limits.

    Returns:
        A frame indexed by group, of `events`; `median`, `median_lower` and `median_upper`; and `restricted_mean` with
        `restricted_mean_standard_error`, `restricted_mean_lower` and `restricted_mean_upper`.
    """
    require_observations(data)
    start = float(data.entry.min() if given is None else given)
    if not start < horizon < np.inf:
        raise DataError(f"horizon must be a finite time after the start at {start:g}, not {horizon}.")
    summary = functools.partial(_summary, start=start, horizon=horizon, given=given, level=level)
    if by is None:
        return summary(data).set_axis(["all"])
    frame = for_each_group(summary, data, by)
    return frame.set_index(list(frame.columns[: frame.columns.get_loc("events")]))
