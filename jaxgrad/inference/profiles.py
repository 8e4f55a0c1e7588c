"""The profile likelihood of one parameter, and its contours for two."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad.errors import DataError, FitError
from jaxgrad.files.limits import MAX_GRID_POINTS, require_size
from jaxgrad.fitting.fitted import Fit, normal_quantile, own_scales
from jaxgrad.fitting.search.bends.scanning import Point, Scan
from jaxgrad.hazards.base import Hazard
from jaxgrad.inference.refitting import (
    breakpoints_along,
    change_points,
    has_sandwich,
    objective_of,
    refit,
    require_covariance,
    require_fit,
    require_true_likelihood,
)
from jaxgrad.models.constraints import OutOfRange
from jaxgrad.models.parameters import require_names
from jaxgrad.numerics.precision import as_float, float64


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The result of `profile`.

    Attributes:
        name: The parameter.
        estimate: Its estimate.
        lower: The interval's lower end: the limit of the parameter's range if the likelihood never falls enough.
        upper: Its upper end, likewise.
        level: The interval's coverage.
        values: The values tried, in order.
        deviance: Twice the fall of the log-likelihood at each.
    """

    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    values: np.ndarray = dataclasses.field(repr=False)
    deviance: np.ndarray = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Contours:
    """The result of `contours`: `deviance[j, i]` is twice the fall of the log-likelihood at `x[i]`, `y[j]`."""

    names: tuple[str, str]
    estimates: tuple[float, float]
    x: np.ndarray = dataclasses.field(repr=False)
    y: np.ndarray = dataclasses.field(repr=False)
    deviance: np.ndarray = dataclasses.field(repr=False)


def _inflation(fit: Fit, index: int) -> float:
    """Under a sandwich, one parameter's deviance is a chi-square times this: its variance over the Hessian's."""
    ratio = (own_scales(fit)[2][index] / np.maximum(own_scales(refit(fit, {}))[2][index], 1e-300)) ** 2
    if not ratio > 0:
        raise DataError(
            f"With weights or a sandwich, a profile is scaled by the standard error, and {list(fit.estimates)[index]} "
            "has none. Use bootstrap."
        )
    return float(ratio)


class _Profiler:
    """Refits with some parameters held, each starting from the last."""

    def __init__(self, fit: Fit, names: Sequence[str]) -> None:
        require_fit(fit, any_model=True)
        require_covariance(fit, "A profile")
        require_names(names, fit.estimates, "to profile")
        if held := [name for name in names if fit.standard_errors[name] == 0]:
            raise DataError(f"{held[0]} was fixed, so it has no profile.")
        self.fit = fit
        self.names = names
        self.top = objective_of(fit)
        ranges, centers, deviations = own_scales(fit)
        indices = [list(fit.estimates).index(name) for name in names]
        self.scales = [(ranges[i], float(centers[i]), float(deviations[i])) for i in indices]
        self.inflation = _inflation(fit, indices[0]) if has_sandwich(fit) else 1.0
        self.start: Hazard | None = None
        # Among several bends, the search may have missed a summit that is higher by too little to matter.
        self.slack = 0.1 if fit.status == "nonsmooth" or fit.covariance_type == "scores" else 1e-3
        # Beyond these a piece of hazard closes on one event, where the likelihood has no bound.
        self.sound = (-math.inf, math.inf)

    def deviance(self, *values: float) -> float:
        """Infinite where the model is impossible, and NaN where the refit fell short."""
        for name, value, (scale, _, _) in zip(self.names, values, self.scales, strict=True):
            scale.require(name, np.asarray(value))
        try:
            again = refit(self.fit, dict(zip(self.names, values, strict=True)), self.start)
        except OutOfRange:
            # Each is in its own range, but not together with the other held elements of its vector.
            return math.inf
        if again.status in ("not_converged", "inaccurate"):
            return math.nan
        self.start = again.model if again.status in ("converged", "nonsmooth") and not again.boundary else None
        fall = 2 * (self.top - objective_of(again)) / self.inflation
        if fall < -self.slack and self.sound[0] <= values[0] <= self.sound[1]:
            shown = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, values, strict=True))
            raise FitError(
                f"The likelihood is higher at {shown} than at the fit, which is a local maximum. Start there."
            )
        return max(fall, 0.0) if fall == fall else math.inf


def _crossing(root: Callable[[float], float], start: float, step: float, z: float, farthest: float) -> float:
    """Where a function that is below `z` at `start` reaches it, going in the direction of `step`."""
    from scipy.optimize import brentq

    inner = start
    outer = start + step
    for _ in range(40):
        if root(outer) >= z:
            return brentq(lambda x: min(root(x), 100 * z) - z, inner, outer, xtol=1e-8 * abs(step))
        if abs(outer - start) > farthest:
            break
        inner, outer = outer, outer + 1.5 * (outer - inner)
    return math.copysign(math.inf, step)


def _scan_outwards(profiler: _Profiler, deviance: Callable[[float], float], threshold: float) -> None:
    """For a parameter that moves a jump or bend, try values until the outermost within the threshold are among them.

    Its profile has a summit at many events, and may come back above a level after it has fallen below.
    """
    fit = profiler.fit
    (name,) = profiler.names
    if (found := breakpoints_along(fit, name)) is None:
        return
    breakpoints, free, direction = found
    index = list(fit.estimates).index(name)

    def evaluate(place: float, guess: np.ndarray, top: float) -> Point:
        there = free + place * direction
        fall = deviance(float(breakpoints.flat.natural(there)[index]))
        return Point(-fall / 2 if fall == fall else -math.inf, math.nan, there)

    with float64(), np.errstate(all="ignore"):
        stops = breakpoints.stops(free, direction)
        marked = stops.places[stops.margins > 0]
        if name in change_points(fit) and len(marked) > 4:
            low, high = (float(breakpoints.flat.natural(free + x * direction)[index]) for x in marked[[2, -3]])
            profiler.sound = (low, high)
        scan = Scan(stops, evaluate, breakpoints.wobble, Point(0.0, math.nan, free))
        scan.spread(threshold / 2 + 12)
        if index not in breakpoints.flat.layout.coefficients:
            scan.visit_all(stops.places[len(stops.places) // 50 :: len(stops.places) // 12 + 1])
        scan.outermost(-threshold / 2)


def profile(fit: Fit, name: str, *, level: float = 0.95) -> Profile:
    """The interval in which a parameter's profile likelihood is not significantly below the maximum.

    It needs no symmetry, and so suits few events and parameters at or near a limit. For a bend or a change point it
    reaches to the outermost crossings. A change point's deviance is no chi-square: its limit is
    `-2 log(1 - sqrt(level))`. With weights or a sandwich, as under `FineGray`, the deviance is divided by the ratio
    of the parameter's sandwich variance to its variance by the Hessian, which makes it a chi-square again.
    """
    profiler = _Profiler(fit, [name])
    z = normal_quantile(level)
    z = math.sqrt(-2 * math.log1p(-math.sqrt(level))) if name in change_points(fit) else z
    constraint, center, deviation = profiler.scales[0]
    estimate = fit.estimates[name]
    tried = {center: 0.0}

    def deviance(value: float) -> float:
        if not constraint.low < value < constraint.high:
            return math.inf
        return tried.setdefault(float(constraint.free(as_float(value))), profiler.deviance(value))

    def root(free: float) -> float:
        if free not in tried:
            tried[free] = profiler.deviance(float(constraint.natural(as_float(free))))
        if math.isnan(tried[free]):
            value = constraint.natural(as_float(free))
            raise FitError(f"The refit at {name} = {value:.6g} did not converge, so there is no profile.")
        return math.sqrt(tried[free])

    _scan_outwards(profiler, deviance, z**2)
    scanned = sorted(x for x in tried if not math.isnan(tried[x]))
    ranged = constraint.bounded
    step = (min(z * deviation, 2.0) if ranged else z * deviation) or (2.0 if ranged else abs(center) / 20 or 1.0)
    ends = []
    for sign, limit in zip((-1, 1), constraint.limits, strict=True):
        profiler.start = None
        farthest = 150.0 if ranged else 1e3 * step
        inner = sign * max(sign * x for x in scanned if tried[x] < z**2)
        beyond = [x for x in scanned[::sign] if sign * (x - inner) > 0]
        if estimate == limit:
            end = math.inf
        elif beyond and abs(beyond[0] - inner) < 1e-8 * abs(step):
            end = inner
        else:
            end = _crossing(root, inner, beyond[0] - inner if beyond else sign * step, z, farthest)
        ends.append(float(constraint.natural(as_float(end))) if math.isfinite(end) else limit)
        if math.isfinite(end):
            # Evenly spaced on the natural scale, for a curve that is smooth enough to draw.
            origin = estimate if math.isfinite(estimate) else ends[-1] - sign * 5 * step
            for value in origin + (ends[-1] - origin) * np.linspace(1.2, 0.15, 8):
                deviance(value)
    points = np.array(sorted(tried))
    return Profile(
        name, estimate, ends[0], ends[1], level, constraint.natural(points), np.array([tried[x] for x in points])
    )


def contours(
    fit: Fit,
    first: str,
    second: str,
    *,
    points: int = 21,
    x: Sequence[float] | None = None,
    y: Sequence[float] | None = None,
) -> Contours:
    """The profile likelihood of two parameters on a grid.

    Args:
        fit: A fit.
        first: The parameter along x.
        second: The parameter along y.
        points: The grid's size each way. It spans 3.5 standard errors to each side, on the free scale.
        x: The values of `first`, instead.
        y: The values of `second`, instead.
    """
    require_size("points", points, MAX_GRID_POINTS, 2)
    if first == second:
        raise DataError("Contours need two different parameters.")
    require_fit(fit, any_model=True)
    # Under a sandwich the deviance of two parameters is no multiple of a chi-square.
    require_true_likelihood(fit, "A profile of two parameters")
    profiler = _Profiler(fit, [first, second])
    axes = []
    for name, given, (constraint, center, deviation) in zip((first, second), (x, y), profiler.scales, strict=True):
        if given is None and math.isnan(fit.standard_errors[name]):
            what = "a change point" if name in change_points(fit) else "at a limit"
            raise DataError(f"{name} is {what} and has no standard error to set the grid by. Give x= and y=.")
        span = 3.5 * deviation * np.linspace(-1, 1, points)
        axes.append(constraint.natural(center + span) if given is None else np.asarray(given, dtype=float))
    deviance = np.array([[profiler.deviance(a, b) for a in axes[0]] for b in axes[1]])
    return Contours((first, second), (fit.estimates[first], fit.estimates[second]), axes[0], axes[1], deviance)
