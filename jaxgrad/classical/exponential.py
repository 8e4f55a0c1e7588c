"""Gompertz's law from exact times, by one equation in its scale, and two-cause Makeham."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.classical import rows
from jaxgrad.errors import DataError, FitError
from jaxgrad.observations.arguments import label
from jaxgrad.observations.rows import LIVES, Observations, column
from jaxgrad.observations.sketch import Sketch

NOT_RISING = "the hazard does not rise with age. LogLinear allows a falling one."
ALL_LAST = "every event came at the last time observed, so the scale runs to 0. Fix it, or use fewer parameters."


class Estimates(NamedTuple):
    """A maximum of the likelihood.

    Attributes:
        estimates: The parameters, by the names that the family gives them.
        standard_errors: Likewise.
        covariance: The inverse of the observed information, in the same order.
        log_likelihood: As `fit` defines it.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float


class Line(NamedTuple):
    """The best hazard `exp(intercept + slope * t)`, with the variance of time over the events that it expects."""

    intercept: float
    slope: float
    variance: float


def all_last(sketch: Sketch) -> bool:
    """Whether every event came at the last time observed, so that a steeper hazard always fits better."""
    return bool(sketch.time[sketch.events > 0].min() >= sketch.exit[sketch.lives > 0].max())


def obstacle(sketch: Sketch) -> str | None:
    """Why no rising exponential hazard is the best for these spells. They may enter at minus infinity."""
    if not sketch.events.any():
        return "there is no event, so the hazard runs to 0. Check the event column."
    mean, lived = sketch.mean_time, (sketch.exit > sketch.entry) & (sketch.lives > 0)
    entry, exit = sketch.entry[lived] - mean, sketch.exit[lived] - mean
    if not lived.any() or exit.max() <= 0 or all_last(sketch):
        return ALL_LAST
    return None if sketch.lives[lived] @ ((entry - exit) * (entry + exit)) > 0 else NOT_RISING


def rising_line(sketch: Sketch, tolerance: float) -> Line:
    """Solve Gompertz's equation, for spells without an `obstacle`, until a step is this small a part of the slope.

    The equation says that the expected events have the mean time of the actual ones. Their mean rises with the
    slope, and its derivative is their variance. Plain Newton can diverge on it, so each step keeps to a bracket.
    """
    mean, events = sketch.mean_time, float(sketch.events.sum())
    lived = (sketch.exit > sketch.entry) & (sketch.lives > 0)
    exit, width, lives = sketch.exit[lived] - mean, sketch.exit[lived] - sketch.entry[lived], sketch.lives[lived]
    last, endless = float(exit.max()), bool(np.isinf(width).all())
    slope, low, high = 1 / (math.sqrt(sketch.events @ (sketch.time - mean) ** 2 / events) or last), 0.0, math.inf
    for _ in range(200):
        share, back, spread = (1.0, 1.0, 1.0) if endless else _cut_exponential(slope * width)
        expected = lives * share * np.exp(slope * (exit - last))
        total, centers = float(expected.sum()), exit - back / slope
        excess = float(expected @ centers) / total
        variance = float(expected @ ((centers - excess) ** 2 + spread / slope**2)) / total
        step = -excess / variance
        if abs(step) <= tolerance * slope or high - low <= 1e-14 * slope:
            break
        low, high = (slope, high) if step > 0 else (low, slope)
        slope = min(slope + step, 8 * slope) if low < slope + step < high else (low + high) / 2
    at_mean = math.log(events * slope / total) - slope * last - excess * step / 2
    return Line(at_mean - (slope + step) * mean, slope + step, variance)


def _cut_exponential(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probability that a standard exponential is below `x`, and its mean and variance if it is."""
    x = np.minimum(x, 700.0)
    share = -np.expm1(-x)
    # The closed forms lose digits for a small x, which matters only if there is no larger one.
    if x.max() < 0.01:
        square = x * x
        return share, x / 2 - square / 12 * (1 - square / 60), square / 12 * (1 - square / 20)
    ratio = x / share - x
    return share, 1 - ratio, 1 - ratio * (ratio + x)


def _exact(data: Observations, cause: Any) -> Sketch:
    rows.require_plain(data)
    rows.refuse(data, column(data, "kind") != LIVES, "exposures by age under Gompertz's law")
    events = rows.deaths(data)
    rows.refuse(data, (events > 0) & (data.upper > data.lower), "events in intervals under Gompertz's law")
    if cause is not None:
        events = rows.deaths_by(data, cause)
        rows.refuse(data, rows.uncertain(data), "events of uncertain cause")
    return Sketch(data.entry, data.lower, data.count, data.lower, events)


def why_no_gompertz(data: Observations, *, cause: Any = None) -> str | None:
    """Why Gompertz's law has no maximum for exact times, or None if it has one, which is then the only one.

    With `m` the mean age at death, it has one exactly when the sum of `(entry - m)^2` exceeds that of
    `(exit - m)^2`, and `m` is below the last exit. The arguments are those of `gompertz`.
    """
    return obstacle(_exact(data, cause))


def _estimates(values: dict[str, float], covariance: np.ndarray, log_likelihood: float) -> Estimates:
    errors = dict(zip(values, np.sqrt(covariance.diagonal()).tolist(), strict=True))
    return Estimates(values, errors, covariance, log_likelihood)


def gompertz(data: Observations, *, cause: Any = None) -> Estimates:
    """The `mode` and `scale` of Gompertz's law, from exact times with any late entry and withdrawal.

    Args:
        data: The observations.
        cause: The one cause to fit, whose part of the log-likelihood is then reported. By default, all together.

    Raises:
        FitError: If there is no maximum.
    """
    sketch = _exact(data, cause)
    if reason := obstacle(sketch):
        raise FitError(
            f"Gompertz has no maximum for {'these data' if cause is None else f'the cause {cause!r}'}: {reason}"
        )
    line, mean, events = rising_line(sketch, 1e-10), sketch.mean_time, float(sketch.events.sum())
    scale = 1 / line.slope
    mode = (math.log(line.slope) - line.intercept) * scale
    # The log hazard at the mean age and the slope are uncorrelated, with informations n and n times the variance.
    jacobian = np.array([[-scale, scale * (scale + mean - mode)], [0.0, -(scale**2)]])
    covariance = jacobian @ np.diag([1 / events, 1 / (events * line.variance)]) @ jacobian.T
    return _estimates({"mode": mode, "scale": scale}, covariance, events * (line.intercept + line.slope * mean - 1))


def makeham(data: Observations, *, constant: Any) -> Estimates:
    """Makeham's `constant`, `mode` and `scale` from exact times, when each event is known to come from one term.

    Args:
        data: Observations with two causes.
        constant: The cause whose hazard is constant. The other follows Gompertz's law.

    Raises:
        FitError: If there is no maximum.
    """
    sketch = _exact(data, constant)
    others = [cause for cause in data.causes if cause != label(constant)]
    if len(others) != 1:
        raise DataError(f"Two-cause Makeham needs two causes, and the data's are {list(data.causes)}.")
    if not sketch.events.any():
        raise FitError(f"The cause {constant!r} has no event, so the constant runs to 0. Use gompertz.")
    rising, rate, events = gompertz(data, cause=others[0]), sketch.level(), float(sketch.events.sum())
    covariance = np.pad(rising.covariance, (1, 0))
    covariance[0, 0] = rate**2 / events
    log_likelihood = rising.log_likelihood + events * (math.log(rate) - 1)
    return _estimates({"constant": rate} | rising.estimates, covariance, log_likelihood)
