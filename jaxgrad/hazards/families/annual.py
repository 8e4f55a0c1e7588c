"""Laws for all ages that give, as Heligman and Pollard's does, the probability of dying at each whole age."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.families.log_time import nonzero
from jaxgrad.hazards.families.whole_life import YOUNG, Annual, HeligmanPollard, Humped, childhood_odds, stages
from jaxgrad.models.constraints import Interval, positive, unit_interval
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import log
from jaxgrad.observations.sketch import Sketch

# The hazard in a year whose formula reaches 1. The share that survives it is below the precision of a float.
_CERTAIN = 40.0


def _hazard_of(q: Array) -> Array:
    return jnp.where(q >= 1, _CERTAIN, -jnp.log1p(-jnp.where(q >= 1, 0.0, q)))


def _stretched(distance: Array, log_scale: Scalar, shape: Scalar) -> Array:
    """`exp(-(distance / scale) ** shape)`, which is 1 at and below 0."""
    exponent = shape * (jnp.log(jnp.where(distance > 0, distance, 1.0)) - log_scale)
    return jnp.where(distance > 0, jnp.exp(-jnp.exp(jnp.minimum(exponent, 7.0))), 1.0)


def _first_year(sketch: Sketch) -> float:
    """Roughly the probability of dying at age 0."""
    events, exposure = sketch.rates(np.array([0.0, 1.0]))
    return float(np.clip(events[0] / exposure[0], 1e-5, 0.5)) if exposure[0] > 0 else 0.01


class Wittstein(Annual):
    """At whole ages `x`, the probability of dying within a year is
    `q = infant * exp(-(x / (infant * scale)) ** shape) + exp(-((limit - x) / scale) ** shape)`.

    Wittstein's `A` is `exp(scale ** -shape)`, and his `B` is `1 / infant`. The hazard is the constant `-log(1 - q)`
    through each year, as in `HeligmanPollard`. Where the formula reaches 1, as it does by `limit`, the hazard is 40,
    which leaves nobody.
    """

    infant: Scalar = parameter(0.02, unit_interval)
    shape: Scalar = parameter(1.0, positive)
    scale: Scalar = parameter(10.0, positive)
    limit: Scalar = parameter(110.0)

    def _rate(self, x: Array) -> Array:
        log_scale = jnp.log(self.scale)
        child = self.infant * _stretched(x, log(self.infant) + log_scale, self.shape)
        return _hazard_of(child + _stretched(self.limit - x, log_scale, self.shape))

    def starting_points(self, sketch: Sketch) -> Sequence["Wittstein"]:
        seen, points = stages(sketch), []
        ages = sketch.quantiles(np.array([0.3, 0.9]))
        ages[0] = min(max(ages[0], 0.5 * ages[1]), 0.8 * ages[1])
        logs = -np.log(-np.expm1(-np.exp((ages - seen.old.mode) / seen.old.scale) / seen.old.scale))
        # Through the old-age curve at two ages, for a near and a far limit.
        for limit in seen.last + np.array([2.0, 15.0, 50.0]):
            shape = np.clip(np.log(logs[0] / logs[1]) / np.log((limit - ages[0]) / (limit - ages[1])), 0.2, 8)
            points.append(Wittstein(_first_year(sketch), shape, (limit - ages[1]) / logs[1] ** (1 / shape), limit))
        return points


class RogersPlanck(Annual, Humped):
    """At whole ages `x`, with `z = x - onset`, the probability of dying within a year is `q = constant +
    infant * exp(-decline * x) + hump * exp(-fall * z - exp(-rise * z)) + exp(intercept + slope * x)`.

    The hazard is the constant `-log(1 - q)` through each year, as in `HeligmanPollard`. Where the formula reaches 1,
    the hazard is 40, which leaves nobody. A fit keeps `onset` between 15 and 33, `rise` between 0.15 and 3, and
    `fall` between 0 and 1.
    """

    constant: Scalar = parameter(0.0002, positive)
    infant: Scalar = parameter(0.01, positive)
    decline: Scalar = parameter(2.0, positive)
    hump: Scalar = parameter(0.001, positive)
    onset: Scalar = parameter(18.0)
    rise: Scalar = parameter(0.5, positive)
    fall: Scalar = parameter(0.1)
    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.09)

    def _rate(self, x: Array) -> Array:
        z = x - self.onset
        young = log(self.hump) - self.fall * z - jnp.exp(jnp.minimum(-self.rise * z, 20.0))
        terms = (log(self.infant) - self.decline * x, young, self.intercept + self.slope * x)
        # One term above 1 already makes death certain, and must not overflow.
        return _hazard_of(self.constant + sum(jnp.exp(jnp.minimum(term, 1.0)) for term in terms))

    def _young(self, year: float) -> dict[str, Interval]:
        ranges = {"onset": Interval(15.0, YOUNG[1]), "rise": Interval(0.15, 3.0), "fall": Interval(0.0, 1.0)}
        return ranges if year == 1 else {}

    def starting_points(self, sketch: Sketch) -> Sequence["RogersPlanck"]:
        seen, infant = stages(sketch), _first_year(sketch)
        slope, floor = 1 / seen.old.scale, min(seen.floor, 0.05)
        # Death must not be certain at any age seen.
        intercept = min(np.log(slope) - slope * (seen.old.mode - 0.5), np.log(0.7) - slope * seen.last)
        return [
            RogersPlanck(floor / 2, infant, decline, 4 * floor, onset, rise, fall, intercept, slope)
            for decline, onset, rise, fall in [(2.0, 18.0, 0.6, 0.1), (1.0, 16.0, 0.6, 0.02), (2.0, 25.0, 0.2, 0.1)]
        ]


class Kostaki(Annual, Humped):
    """Odds `q / (1 - q) = a ** ((x + B) ** c) + hump * exp(-e * log(x / peak) ** 2) + g * h ** x` at whole ages `x`,
    where `e` is `rise` up to the peak and `fall` after it, and `B = newborn ** (1 / c)`.

    This is `HeligmanPollard` with a lopsided hump, and its hazard is the same constant through each year. A fit keeps
    `peak` between 16 and 33, and `rise` above 1.5.
    """

    a: Scalar = parameter(0.0005, unit_interval)
    newborn: Scalar = parameter(0.65, positive)
    c: Scalar = parameter(0.1, positive)
    hump: Scalar = parameter(0.0005, positive)
    peak: Scalar = parameter(20.0, positive)
    rise: Scalar = parameter(20.0, positive)
    fall: Scalar = parameter(5.0, positive)
    g: Scalar = parameter(0.00003, positive)
    h: Scalar = parameter(1.1, positive)

    def _rate(self, x: Array) -> Array:
        u = jnp.log(nonzero(x)) - jnp.log(self.peak)
        young = jnp.where(x > 0, self.hump * jnp.exp(-jnp.where(u > 0, self.fall, self.rise) * u**2), 0.0)
        old = jnp.exp(log(self.g) + x * jnp.log(self.h))
        return jnp.log1p(childhood_odds(self.a, self.newborn, self.c, x) + young + old)

    def _young(self, year: float) -> dict[str, Interval]:
        return {"peak": Interval(*YOUNG), "rise": Interval(1.5, 1000.0)} if year == 1 else {}

    def starting_points(self, sketch: Sketch) -> Sequence["Kostaki"]:
        law = HeligmanPollard().starting_points(sketch)[0]
        return [
            Kostaki(law.a, law.newborn, law.c, law.hump, peak, rise, fall, law.g, law.h)
            for peak, rise, fall in [(19.5, 30.0, 10.0), (19.5, 30.0, 0.5), (28.5, 4.0, 2.0)]
        ]
