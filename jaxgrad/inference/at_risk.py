"""The curve that a fit expects of a crude estimate, which at each time sees only the lives that are at risk then."""

from typing import Any

import numpy as np

from jaxgrad import quantities
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.inference.prediction import Prediction
from jaxgrad.inference.scales import interval
from jaxgrad.inference.targets import Each, Sloped, Total, standard_error
from jaxgrad.numerics.precision import precise
from jaxgrad.observations.rows import LIVES, Observations, column, last_seen

# The lives over which each step's mean is taken.
_LIVES = 1024


def spread_through(data: Observations, among: np.ndarray, size: int) -> np.ndarray:
    """The positions of so many rows of a mask, spread evenly in proportion to their counts or exposures."""
    lives = np.where(column(data, "kind") == LIVES, data.count, column(data, "exposure"))
    sizes = np.cumsum(lives * column(data, "weight") * among)
    return np.searchsorted(sizes, (np.arange(size) + 0.5) / size * sizes[-1])


def _leaving(fit: Fit, data: Observations, start: float, end: float, cause: Any) -> Sloped | None:
    """The mean chance of leaving between two times, of the lives at risk; None if there are none."""
    last = last_seen(data)
    at_risk = (data.entry <= start) & (last > start)
    at_risk = at_risk if at_risk.any() else (data.entry < end) & (last > start)
    if not at_risk.any():
        return None
    # A few rows all count, each by its own weight.
    picks = _LIVES if np.count_nonzero(at_risk) > _LIVES else 64 * _LIVES
    rows, weights = np.unique(spread_through(data, at_risk, picks), return_counts=True)
    quantity: Any = quantities.cumulative_incidence
    grid = quantity.spec.grid(fit.model, (end,), {"given": start, "cause": cause}, data[rows])
    mean = Total(Each(fit, quantity, grid), weights / weights.sum()).at(np.zeros(1, int))
    return Sloped(mean.values[0], mean.gradients[0])


@precise
@np.errstate(all="ignore")
def curve_at_risk(
    fit: Fit, data: Observations, times: np.ndarray, *, given: float, level: float, cause: Any = None
) -> Prediction:
    """The chance of having left by each of some increasing times, by one cause or by any, from the time `given`."""
    alive = Sloped(np.ones(()), np.zeros(1))
    left = Sloped(np.zeros(()), np.zeros(1))
    values, errors = [], []
    for start, end in zip(np.append(given, times[:-1]), times, strict=True):
        if end != start and (by_any := _leaving(fit, data, start, end, None)) is not None:
            own = by_any if cause is None else _leaving(fit, data, start, end, cause) or by_any
            gained = alive.gradients * own.values + alive.values * own.gradients
            left = Sloped(left.values + alive.values * own.values, left.gradients + gained)
            staying = alive.gradients * (1 - by_any.values) - alive.values * by_any.gradients
            alive = Sloped(alive.values * (1 - by_any.values), staying)
        values.append(left.values)
        errors.append(standard_error(fit, left.gradients) if left.values else 0.0)
    value, error = np.array(values), np.array(errors)
    if fit.status == "unchecked" or np.isnan(fit.free_covariance.diagonal()).any():
        error = error * np.nan
    return Prediction(value, error, *interval(value, error, 0.0, 1.0, normal_quantile(level)))
