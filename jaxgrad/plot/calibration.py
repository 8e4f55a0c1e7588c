"""The plot of observed against predicted probabilities."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgrad import crude
from jaxgrad.errors import DataWarning
from jaxgrad.files.limits import MAX_GRID_POINTS, require_size
from jaxgrad.numerics.precision import float64
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.plot.canvas import axes, finish
from jaxgrad.scores.forecasts import forecast
from jaxgrad.scores.horizons import Cohort


def _observed(lives: Cohort, members: np.ndarray, time: float, level: float) -> np.ndarray | None:
    """Some lives' product-limit chance of the event, with its limits; None if they are not followed for so long."""
    data, rows = lives.rows.data, lives.kept[members]
    exit, ended = lives.exit[members], lives.ended[members]
    if time > exit.max() and not ended[exit == exit.max()].all():
        return None
    group = lifetimes(
        entry=lives.rows.start,
        exit=np.minimum(exit, time),
        cause=np.where(ended & (exit <= time), 1 - lives.event[members], -1),
        causes=["event", "other"],
        count=data.count[rows],
        weight=None if data.weight is None else data.weight[rows],
    )
    curves = crude.aalen_johansen(group, level=level)
    return curves[curves.cause == "event"][["incidence", "lower", "upper"]].to_numpy()[-1]


def calibration(
    fit: Any, time: float, data: Observations | None = None, *, cause: Any = None, groups: int = 10,
    level: float = 0.95, ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """The observed chance of an event by `time` against the predicted one, which it equals on the diagonal.

    The lives are put into `groups` of about equal size by their predictions. Each has its product-limit estimate and
    an interval at this `level`. The other arguments are those of `jaxgrad.brier_score`.
    """
    require_size("groups", groups, MAX_GRID_POINTS, 1)
    if np.ndim(time) or not (isinstance(groups, int | np.integer) and groups > 0):
        raise ValueError(f"calibration takes one time and a positive whole number of groups, not {time} and {groups}.")
    with float64():
        predicted = forecast(fit, data, cause)
        lives, times = Cohort(predicted.outcomes, "Calibration"), predicted.outcomes.times(time, "time")
        lives.at(times[0])
        chances = lives.of_lives(predicted.chances(times))[:, 0]
    # Rounded, so that equal predictions share a group.
    rounded = chances.round(12)
    edges = np.quantile(rounded, np.arange(1, groups + 1) / groups, weights=lives.mass, method="inverted_cdf")
    group, points = np.searchsorted(edges, rounded), []
    for number in (numbers := np.unique(group)):
        members = group == number
        if (observed := _observed(lives, members, times[0], level)) is not None:
            points.append([np.average(chances[members], weights=lives.mass[members]), *observed])
    if lost := len(numbers) - len(points):
        message = f"{lost} of {len(numbers)} groups have no life followed until {time:g}, and are not shown."
        warnings.warn(message, DataWarning, stacklevel=2)
    ax, (x, y, lower, upper) = axes(ax), np.reshape(points, (-1, 4)).T
    (line,) = ax.plot(x, y, "o-", markersize=4)
    ax.vlines(x, lower, upper, color=line.get_color(), linewidth=0.8)
    ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=0.8)
    return finish(ax, f"predicted probability by {time:g}", "observed")
