"""Laws for all ages: a fall through childhood, perhaps a hump among young adults, and the rise of old age."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.gompertz import Gompertz, LogLinear, Makeham
from jaxgrad.hazards.families.inverse import InverseWeibull
from jaxgrad.hazards.families.log_time import Weibull, nonzero
from jaxgrad.hazards.families.mixing import Groups, mixed_cumulative_hazard, mixed_log_hazard
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.models.constraints import Interval, positive, unit_interval
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, namespace
from jaxgrad.numerics.special import log, log_sum
from jaxgrad.observations.sketch import Sketch

# A law of whole ages steps at each birthday up to this one.
_LAST_AGE = 130
_HUMP_AGE = 20.0
# The ages between which a hump belongs to young adults.
YOUNG = (16.0, 33.0)


class Humped(Hazard):
    """A law with a hump, which a fit keeps in young adulthood."""

    _peaked: ClassVar[bool] = True

    def _young(self, year: float) -> dict[str, Interval]:
        """For the fields that give the hump's place and width, the ranges of their places in `_searched`."""
        raise NotImplementedError

    def _searched(self) -> "Humped":
        """The same law, with the hump's place as a parameter."""
        return self

    def _usual(self) -> "Humped":
        return self


class Stages(NamedTuple):
    """A first look at all ages: childhood's `infant * exp(-decline * t)`, the least hazard, and old age."""

    infant: float
    decline: float
    floor: float
    old: Gompertz
    last: float


def stages(sketch: Sketch) -> Stages:
    first, last = sketch.entry.min(), sketch.exit.max()
    edges = np.linspace(first, last, 21)
    events, exposure = sketch.rates(edges)
    with np.errstate(divide="ignore"):
        rates = (events + 0.5 * min(sketch.events[sketch.events > 0].min(), 1.0)) / exposure
    trough = int(rates[:10].argmin())
    young, old = sketch.window(-np.inf, edges[max(trough, 1)]), sketch.window(edges[max(trough, 8)], np.inf)
    (law,) = Gompertz().starting_points(old if old.events.any() else sketch)
    if trough == 0 or not young.events.any():
        return Stages(rates[trough], 1 / edges[1], rates[trough], law, last)
    decline = 1 / young.mean_time
    return Stages(young.level(lambda t: -np.exp(-decline * t) / decline), decline, rates[trough], law, last)


def explain_adults(sketch: Sketch) -> str | None:
    if sketch.entry.min() > 0.1 * sketch.exit.max():
        return "the data hold no children, so they cannot determine the childhood term. Fix it, or use Makeham."
    return None


class Siler(Hazard):
    """Childhood, a constant and old age: `infant * exp(-decline * t) + constant + exp((t - mode) / scale) / scale`."""

    infant: Scalar = parameter(0.02, positive)
    decline: Scalar = parameter(2.0, positive)
    constant: Scalar = parameter(0.0005, positive)
    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        adult = Gompertz(self.mode, self.scale).log_hazard(t)
        return log_sum([log(self.infant) - self.decline * t, log(self.constant), adult])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        child = LogLinear(log(self.infant), -self.decline).cumulative_hazard(start, end)
        return child + Makeham(self.constant, self.mode, self.scale).cumulative_hazard(start, end)

    def starting_points(self, sketch: Sketch) -> Sequence["Siler"]:
        seen = stages(sketch)
        return [
            Siler(seen.infant * speed, seen.decline * speed, seen.floor / 2, seen.old.mode, seen.old.scale)
            for speed in (1, 3)
        ]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return explain_adults(sketch)


class Thiele(Humped):
    """Three terms: `infant * exp(-decline * t) + hump * exp(-((t - peak) / width) ** 2 / 2) + Gompertz(mode, scale)`.

    On human ages, a fit keeps the peak between 16 and 33 years, and the width under 12.
    """

    infant: Scalar = parameter(0.02, positive)
    decline: Scalar = parameter(2.0, positive)
    hump: Scalar = parameter(0.0005, positive)
    peak: Scalar = parameter(22.0)
    width: Scalar = parameter(5.0, positive)
    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        child, young = log(self.infant) - self.decline * t, log(self.hump) - ((t - self.peak) / self.width) ** 2 / 2
        return log_sum([child, young, Gompertz(self.mode, self.scale).log_hazard(t)])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Taken in the nearer tail, where the two probabilities are small and keep their digits.
        side = jnp.where(start + end > 2 * self.peak, 1.0, -1.0)
        first, last = (lax.erfc(side * (t - self.peak) / (self.width * math.sqrt(2))) for t in (start, end))
        young = self.hump * self.width * math.sqrt(math.pi / 2) * side * (first - last)
        child = LogLinear(log(self.infant), -self.decline).cumulative_hazard(start, end)
        return child + young + Gompertz(self.mode, self.scale).cumulative_hazard(start, end)

    def _young(self, year: float) -> dict[str, Interval]:
        return {"peak": Interval(YOUNG[0] * year, YOUNG[1] * year), "width": Interval(0.0, 12 * year)}

    def starting_points(self, sketch: Sketch) -> Sequence["Thiele"]:
        seen, points = stages(sketch), []
        for peak, width in seen.last * np.array([(0.21, 0.04), (0.3, 0.1), (0.55, 0.1), (0.75, 0.1), (0.92, 0.06)]):
            hump = 2 * seen.floor + 0.1 * np.exp((peak - seen.old.mode) / seen.old.scale) / seen.old.scale
            points.append(Thiele(seen.infant, seen.decline, hump, peak, width, seen.old.mode, seen.old.scale))
        return points

    def explain_failure(self, sketch: Sketch) -> str | None:
        return explain_adults(sketch)


class Annual(Hazard):
    """A law that gives a rate for each whole age, which holds through that year."""

    def _rate(self, x: Array) -> Array:
        """The hazard between ages `x` and `x + 1`."""
        raise NotImplementedError

    def log_hazard(self, t: Scalar) -> Scalar:
        return log(self._rate(jnp.clip(jnp.ceil(t) - 1, 0, _LAST_AGE)))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        ages = jnp.arange(_LAST_AGE + 1, dtype=jnp.result_type(*jax.tree.leaves(self), end))
        return PiecewiseConstant(ages[1:], jnp.vectorize(self._rate)(ages)).cumulative_hazard(start, end)

    def jump_times(self) -> Times:
        return np.arange(1.0, _LAST_AGE + 1)

    def explain_failure(self, sketch: Sketch) -> str | None:
        if sketch.mean_time > _LAST_AGE or sketch.exit.max() < 8:
            return "its ages are whole years from birth, and these times look like another unit. Convert them."
        return explain_adults(sketch)


def childhood_odds(a: Scalar, newborn: Scalar, c: Scalar, x: Array) -> Array:
    """Heligman and Pollard's first term: `a ** ((x + B) ** c)`, with `B = newborn ** (1 / c)`."""
    # The log of (x + B) ** c, arranged to stay finite as c runs to 0.
    own, birth = c * jnp.log(nonzero(x)), log(newborn)
    top, gap = jnp.where(own > birth, own, birth), jnp.where(own > birth, own - birth, birth - own)
    close = gap < 40 * c
    both = c * jax.nn.softplus(-jnp.where(close, gap, 0.0) / jnp.where(close, c, 1.0))
    return jnp.exp(log(a) * jnp.exp(jnp.where(x > 0, top + jnp.where(close, both, 0.0), birth)))


class HeligmanPollard(Annual, Humped):
    """Odds `q / (1 - q) = a ** ((x + B) ** c) + hump * exp(tilt * u - e * u ** 2) + g * h ** x` at whole ages `x`,
    with `B = newborn ** (1 / c)` and `u = log(x / 20)`. At age 0 they are `a ** newborn + g`.

    `from_paper` and `to_paper` convert to and from Heligman and Pollard's own A to H. National data often fit best
    with C or E at 0, a limit that their B, D and F can reach only by running off. A fit keeps the hump's peak F
    between 16 and 33, and E above 1.5. Fixing `tilt` at 0 holds it at age 20.

    They give the probability `q` of dying between `x` and `x + 1`, and no hazard. The hazard here is the constant
    `-log(1 - q)` through that year, which gives their `q` exactly. Time is in years, and a birthday belongs to the
    year that ends there. The rate at 130 holds for all later ages.
    """

    a: Scalar = parameter(0.0005, unit_interval)
    newborn: Scalar = parameter(0.65, positive)
    c: Scalar = parameter(0.1, positive)
    hump: Scalar = parameter(0.0005, positive)
    tilt: Scalar = parameter(0.0)
    e: Scalar = parameter(10.0, positive)
    g: Scalar = parameter(0.00003, positive)
    h: Scalar = parameter(1.1, positive)

    @classmethod
    def from_paper(
        cls, a: float, b: float, c: float, d: float, e: float, f: float, g: float, h: float
    ) -> "HeligmanPollard":
        """The law whose odds are `a ** ((x + b) ** c) + d * exp(-e * log(x / f) ** 2) + g * h ** x`."""
        if not (b >= 0 and f > 0):
            raise ValueError(f"Heligman-Pollard needs b >= 0 and f > 0, not b = {b} and f = {f}.")
        offset = math.log(f / _HUMP_AGE)
        return cls(a, b**c, c, d * math.exp(-e * offset**2), 2 * e * offset, e, g, h)

    def to_paper(self) -> dict[str, Scalar]:
        """The arguments of `from_paper`, by name. Where `e` is 0, `d` is infinite and `f` is infinite or 0."""
        xp = namespace(self.c, self.e, self.newborn, self.tilt, self.hump)
        with np.errstate(all="ignore"):
            offset = self.tilt / (2 * self.e)
            b, f = self.newborn ** (1 / self.c), _HUMP_AGE * xp.exp(offset)
            d = xp.exp(xp.log(self.hump) + self.tilt * offset / 2)
        return {"a": self.a, "b": b, "c": self.c, "d": d, "e": self.e, "f": f, "g": self.g, "h": self.h}

    def _rate(self, x: Array) -> Array:
        child = childhood_odds(self.a, self.newborn, self.c, x)
        u = jnp.log(jnp.where(x > 0, x / _HUMP_AGE, 1.0))
        young = jnp.where(x > 0, jnp.exp(log(self.hump) + self.tilt * u - self.e * u**2), 0.0)
        return jnp.log1p(child + young + jnp.exp(log(self.g) + x * jnp.log(self.h)))

    def _young(self, year: float) -> dict[str, Interval]:
        return {"tilt": Interval(*YOUNG), "e": Interval(1.5, 1000.0)} if year == 1 else {}

    def _searched(self) -> "_Peaked":
        peak = _HUMP_AGE * np.exp(self.tilt / (2 * self.e))
        return _unchecked(_Peaked, self, f=as_float(peak))

    def starting_points(self, sketch: Sketch) -> Sequence["HeligmanPollard"]:
        seen = stages(sketch)
        g, h = seen.old.to_bc()
        # The odds at age 1 are about a, and those at age 0 are a ** (b ** c).
        a = min(2 * seen.floor, 0.1)
        first_year = np.clip(seen.infant * -np.expm1(-seen.decline) / seen.decline, 1.5 * a, 0.5)
        b = (np.log(first_year) / np.log(a)) ** 10
        return [
            self.from_paper(a, b, 0.1, 2 * seen.floor + 0.1 * g * h**f, e, f, g, h)
            for e, f in [(10.0, 20.0), (2.0, 30.0), (10.0, 65.0), (10.0, 90.0)]
        ]


def _unchecked(kind: Any, law: Hazard, **fields: Scalar) -> Any:
    other = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(other, field.name, fields[field.name] if field.name in fields else getattr(law, field.name))
    return other


class _Peaked(Humped):
    """`HeligmanPollard` with the paper's `f` in the place of `tilt`."""

    a: Scalar = parameter(0.0005, unit_interval)
    newborn: Scalar = parameter(0.65, positive)
    c: Scalar = parameter(0.1, positive)
    hump: Scalar = parameter(0.0005, positive)
    f: Scalar = parameter(_HUMP_AGE, positive)
    e: Scalar = parameter(10.0, positive)
    g: Scalar = parameter(0.00003, positive)
    h: Scalar = parameter(1.1, positive)

    def _usual(self) -> HeligmanPollard:
        tilt = 2 * self.e * namespace(self.f).log(self.f / _HUMP_AGE)
        return _unchecked(HeligmanPollard, self, tilt=as_float(tilt))

    def log_hazard(self, t: Scalar) -> Scalar:
        return self._usual().log_hazard(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self._usual().cumulative_hazard(start, end)

    def jump_times(self) -> Times:
        return self._usual().jump_times()

    def starting_points(self, sketch: Sketch) -> Sequence["_Peaked"]:
        return [law._searched() for law in self._usual().starting_points(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return self._usual().explain_failure(sketch)


class Carriere(Humped):
    """Survival `child * W + (1 - child) * (young * I + (1 - young) * G)`, where `G` is that of
    `Gompertz(mode, scale)`, `W = exp(-(t / child_scale) ** child_shape)` and
    `I = 1 - exp(-(young_scale / t) ** young_shape)`.

    Carriere's three weights are `child`, `(1 - child) * young` and the rest. The first two groups have long tails
    and outlive the third, so do not use the law beyond the ages fitted, or for a life expectancy without a limit.
    On human ages, a fit keeps `young_scale` between 16 and 33 years, and `young_shape` above 2.
    """

    child: Scalar = parameter(0.01, unit_interval)
    child_shape: Scalar = parameter(0.5, positive)
    child_scale: Scalar = parameter(0.5, positive)
    young: Scalar = parameter(0.01, unit_interval)
    young_shape: Scalar = parameter(4.0, positive)
    young_scale: Scalar = parameter(22.0, positive)
    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)

    def _groups(self) -> Groups:
        return [
            (self.child, Weibull(self.child_shape, self.child_scale)),
            ((1 - self.child) * self.young, InverseWeibull(self.young_shape, self.young_scale)),
            ((1 - self.child) * (1 - self.young), Gompertz(self.mode, self.scale)),
        ]

    def log_hazard(self, t: Scalar) -> Scalar:
        return mixed_log_hazard(self._groups(), t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return mixed_cumulative_hazard(self._groups(), start, end)

    def _young(self, year: float) -> dict[str, Interval]:
        return {"young_shape": Interval(2.0, 100.0), "young_scale": Interval(YOUNG[0] * year, YOUNG[1] * year)}

    def starting_points(self, sketch: Sketch) -> Sequence["Carriere"]:
        seen = stages(sketch)
        child, young = min(seen.infant / seen.decline, 0.5), min(0.3 * seen.floor * seen.last, 0.3)
        return [
            Carriere(child, 0.4, 0.5 / seen.decline, young, 5.0, age * seen.last, seen.old.mode, seen.old.scale)
            for age in (0.2, 0.3, 0.45)
        ]

    def explain_failure(self, sketch: Sketch) -> str | None:
        if (reason := explain_adults(sketch)) or sketch.time[sketch.events > 0].min() < 1e-3 * sketch.exit.max():
            return reason
        return (
            "they say too little about the first months of life to settle the childhood group. Fix child_shape, or "
            "with few deaths use Siler."
        )
