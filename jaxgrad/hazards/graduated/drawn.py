"""Graphical graduation: a curve through the user's points, and adjustments by hand."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, joint_jump_times, require_hazard
from jaxgrad.hazards.families.piecewise import increasing, overlap
from jaxgrad.models.constraints import positive
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known, parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, namespace
from jaxgrad.observations.sketch import Sketch


def natural_slopes(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The slopes at its knots of the natural cubic spline through these values."""
    # Its tridiagonal system is solved here, since SciPy's interpolation takes half a second to import.
    links = 1 / np.diff(knots)
    rises = (3 * links**2 * np.diff(values, axis=0).T).T
    none = np.zeros_like(rises[:1])
    slopes = np.concatenate([rises, none]) + np.concatenate([none, rises])
    diagonal = 2 * (np.append(links, 0.0) + np.append(0.0, links))
    for i, link in enumerate(links):
        diagonal[i + 1] -= link * link / diagonal[i]
        slopes[i + 1] -= link * slopes[i] / diagonal[i]
    slopes[-1] /= diagonal[-1]
    for i in reversed(range(len(links))):
        slopes[i] = (slopes[i] - links[i] * slopes[i + 1]) / diagonal[i]
    return slopes


def cubic_pieces(knots: Array, values: Array, slopes: Array) -> Array:
    """The curve with these values and slopes at the knots, continued along its tangents.

    It has a row for each piece: the knot that it is expanded about, and its four coefficients.
    """
    xp = namespace(knots, values, slopes)
    width, first = xp.diff(knots), np.append(0, np.arange(len(knots)))
    chord = xp.diff(values) / width
    square, cube = (3 * chord - 2 * slopes[:-1] - slopes[1:]) / width, (slopes[:-1] + slopes[1:] - 2 * chord) / width**2
    return xp.stack([knots[first], values[first], slopes[first], xp.pad(square, 1), xp.pad(cube, 1)], axis=1)


def interpolate(pieces: Array, t: Scalar) -> Scalar:
    """The value of `cubic_pieces` at `t`."""
    knot, value, slope, square, cube = jnp.asarray(pieces)[jnp.sum(pieces[1:, 0] < t)]
    step = jnp.where(jnp.isinf(t), 0.0, t - knot)
    return value + (t - knot) * (slope + step * (square + step * cube))


class DrawnCurve(Hazard):
    """A smooth curve through points on a log scale: a natural cubic spline, straight beyond the first and the last.

    Test it as it stands with `graduation_tests(curve, data)`. `fit` moves the points up or down to the best heights.

    Args:
        ages: Two or more exact ages. The year of age x last birthday has its middle at x + 1/2.
        hazards: The hazard at each. For a rate q it is `-log(1 - q)`.
    """

    ages: Array = known()
    hazards: Array = parameter(constraint=positive)
    slopes: Array = known(repr=False)

    def __init__(self, ages: Any, hazards: Any) -> None:
        self.ages, self.hazards = increasing(ages, "ages"), as_float(hazards)
        if len(self.ages) < 2 or self.hazards.shape != self.ages.shape:
            raise DataError(f"A curve needs two or more ages, each with a hazard, not {ages} and {hazards}.")
        if (bad := ~((self.hazards > 0) & np.isfinite(self.hazards))).any():
            raise DataError(f"A curve on a log scale needs a positive hazard at age {self.ages[bad][0]:g}.")
        self.slopes = natural_slopes(np.asarray(self.ages), np.eye(len(self.ages)))

    def log_hazard(self, t: Scalar) -> Scalar:
        logs = jnp.log(self.hazards)
        return interpolate(cubic_pieces(self.ages, logs, self.slopes @ logs), t)

    def jump_times(self) -> Times:
        return self.ages

    def starting_points(self, sketch: Sketch) -> Sequence["DrawnCurve"]:
        intercept, slope = sketch.log_linear()
        return [replace(self, hazards=np.exp(intercept + slope * self.ages))]


class Adjusted(Hazard):
    """A model whose hazard is multiplied by a given factor in some years of age. `adjust` makes one from a fit.

    Args:
        model: Any single decrement.
        factors: For each age x, what multiplies the hazard from x to x + 1.
    """

    base: Hazard = anonymous()
    ages: Array = known()
    factors: Array = known()

    def __init__(self, model: Hazard, factors: Mapping[float, float]) -> None:
        require_hazard(model)
        if model.by_cause():
            raise TypeError("Adjust each cause's model, not the Decrements that joins them.")
        self.base, self.ages = model, as_float(sorted(factors))
        self.factors = as_float([factors[age] for age in sorted(factors)])
        if not len(factors) or not np.isfinite(self.ages).all() or (np.diff(self.ages) < 1 - 1e-9).any():
            raise DataError(f"Adjust one or more ages that are at least a year apart, not {self.ages.tolist()}.")
        if (bad := ~((self.factors > 0) & np.isfinite(self.factors))).any():
            raise DataError(f"The adjustment at age {self.ages[bad][0]:g} must leave a positive, finite hazard.")

    def __repr__(self) -> str:
        factors = dict(zip(np.asarray(self.ages).tolist(), np.asarray(self.factors).tolist(), strict=True))
        return f"Adjusted({self.base!r}, {factors})"

    def log_hazard(self, t: Scalar) -> Scalar:
        inside = (self.ages < t) & (t <= self.ages + 1)
        return self.base.log_hazard(t) + jnp.sum(jnp.where(inside, jnp.log(self.factors), 0.0))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        first, last = overlap(start, end, self.ages, self.ages + 1)
        parts = jax.vmap(self.base.cumulative_hazard)(first, last)
        return self.base.cumulative_hazard(start, end) + jnp.sum((self.factors - 1) * parts)

    def jump_times(self) -> Times:
        return joint_jump_times(self.base.jump_times(), self.ages, self.ages + 1)

    def starting_points(self, sketch: Sketch) -> Sequence["Adjusted"]:
        return [replace(self, base=model) for model in self.base.starting_points(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return self.base.explain_failure(sketch)
