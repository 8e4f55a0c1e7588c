"""Laws that rise exponentially and then level off at the highest ages."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard, is_origin
from jaxgrad.hazards.families.gompertz import Gompertz, LogLinear, Makeham
from jaxgrad.models.constraints import positive
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.precision import Scalar
from jaxgrad.numerics.special import expm1_over_x, log, log1p_over_x, log_sum
from jaxgrad.observations.sketch import Sketch


def _damped(damping: Scalar, factor: Scalar, exponent: Scalar) -> Scalar:
    """`log(1 + damping * x) / damping` for `x = factor * exp(exponent)`, down to no damping and up to any `x`."""
    size = log(damping) + log(factor) + exponent
    large = size > 0
    x = factor * jnp.exp(jnp.where(large | (factor == 0), jnp.minimum(exponent, 30.0), exponent))
    near = x * log1p_over_x(jnp.where(large | (damping == 0), 0.0, damping * x))
    return jnp.where(large, jax.nn.softplus(jnp.where(large, size, 0.0)) / jnp.where(large, damping, 1.0), near)


def _line(law: Gompertz | Makeham) -> tuple[float, float]:
    """The intercept and slope of the log of a Gompertz term."""
    return -law.mode / law.scale - math.log(law.scale), 1 / law.scale


def _dampings(sketch: Sketch) -> tuple[float, float]:
    """Starts for a plateau far above the hazard among the oldest, and for one close to it."""
    oldest = sketch.window(sketch.quantiles(np.array(0.9)).item(), np.inf)
    level = oldest.level() if oldest.events.any() else sketch.level()
    return 0.05 / level, 0.6 / level


def _explain_above_one(name: str, sketch: Sketch) -> str | None:
    if sketch.level() >= 1:
        return f"the hazard is above 1, which {name} never reaches. Use a smaller unit of time, or Beard."
    return None


class Beard(Hazard):
    """A logistic hazard that levels off at `1 / damping`: `g / (1 + damping * g)`, `g = exp(intercept + slope * t)`.

    It is `LogLinear` with no damping, and `Kannisto` with a damping of 1.
    """

    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)
    damping: Scalar = parameter(1.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        return -log_sum([-self.intercept - self.slope * t, log(self.damping)])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Measured from the end with the lower hazard, so that nothing cancels whatever the slope's sign.
        rising, width = self.slope > 0, end - start
        rate = jnp.where(rising, self.slope, -self.slope)
        exponent = self.log_hazard(jnp.where(rising, start, end)) + rate * width
        return _damped(self.damping * rate, width * expm1_over_x(-rate * width), exponent)

    def starting_points(self, sketch: Sketch) -> Sequence["Beard"]:
        return [Beard(*sketch.log_linear(), damping) for damping in _dampings(sketch)]


class MakehamBeard(Hazard):
    """Beard plus a constant: `constant + g / (1 + damping * g)`, with `g = exp(intercept + slope * t)`."""

    constant: Scalar = parameter(0.001, positive)
    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)
    damping: Scalar = parameter(1.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        return log_sum([log(self.constant), Beard(self.intercept, self.slope, self.damping).log_hazard(t)])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        rising = Beard(self.intercept, self.slope, self.damping).cumulative_hazard(start, end)
        return self.constant * (end - start) + rising

    def starting_points(self, sketch: Sketch) -> Sequence["MakehamBeard"]:
        laws, dampings = Makeham().starting_points(sketch), _dampings(sketch)
        return [MakehamBeard(law.constant, *_line(law), damping) for law in laws for damping in dampings]


class Perks(Hazard):
    """Makeham over a logistic divisor: `(constant + g) / (1 + damping * g)`, with `g = exp(intercept + slope * t)`.

    This is Perks's `(A + B c^t) / (1 + D c^t)`, with `damping = D / B`. While `constant * damping` is below 1 it is
    the curve of `MakehamBeard` in other parameters.
    """

    constant: Scalar = parameter(0.001, positive)
    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)
    damping: Scalar = parameter(1.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        line = self.intercept + self.slope * t
        return log_sum([log(self.constant), line]) - log_sum([jnp.zeros_like(line), log(self.damping) + line])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        rising = Beard(self.intercept, self.slope, self.damping).cumulative_hazard(start, end)
        return self.constant * (end - start) + (1 - self.constant * self.damping) * rising

    def starting_points(self, sketch: Sketch) -> Sequence["Perks"]:
        laws = MakehamBeard().starting_points(sketch)
        return [Perks(law.constant, law.intercept, law.slope, law.damping) for law in laws]


class Martinelle(Hazard):
    """Perks plus a term that never levels off: `(constant + g) / (1 + damping * g) + undamped * g`, with
    `g = exp(intercept + slope * t)`.

    With no damping, `undamped` and `intercept` do the same work, and the law is Makeham's.
    """

    constant: Scalar = parameter(0.001, positive)
    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)
    damping: Scalar = parameter(1.0, positive)
    undamped: Scalar = parameter(0.1, positive)

    def _terms(self) -> tuple[Perks, LogLinear]:
        perks = Perks(self.constant, self.intercept, self.slope, self.damping)
        return perks, LogLinear(self.intercept + log(self.undamped), self.slope)

    def log_hazard(self, t: Scalar) -> Scalar:
        return log_sum([term.log_hazard(t) for term in self._terms()])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return sum(term.cumulative_hazard(start, end) for term in self._terms())

    def starting_points(self, sketch: Sketch) -> Sequence["Martinelle"]:
        law = Makeham().starting_points(sketch)[0]
        intercept, slope = _line(law)
        # The damped term levels off among the oldest, in the middle of the deaths, or before most of them.
        turns = sketch.quantiles(np.array([0.99, 0.5, 0.05, 0.005]))
        return [
            Martinelle(law.constant, intercept + lift, slope, np.exp(-intercept - lift - slope * turn), undamped)
            for turn, lift, undamped in zip(turns, (0.0, 0.0, 0.0, -0.7), (0.1, 0.5, 1.0, 2.0), strict=True)
        ]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return Makeham().explain_failure(sketch)


class Kannisto(Hazard):
    """A logistic hazard, which levels off at 1: `sigmoid(intercept + slope * t)`.

    Time is usually in years.
    """

    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)

    def log_hazard(self, t: Scalar) -> Scalar:
        return jax.nn.log_sigmoid(self.intercept + self.slope * t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        first, width = self.intercept + self.slope * start, end - start
        short = jnp.abs(self.slope * width) < 1
        # The difference of two softplus terms over the slope, rearranged for a short interval or a slope near 0.
        rise = jnp.where(short, self.slope * width, 0.0)
        flat = jax.nn.sigmoid(first) * expm1_over_x(rise)
        long = jax.nn.softplus(self.intercept + self.slope * end) - jax.nn.softplus(first)
        return jnp.where(short, width * flat * log1p_over_x(flat * rise), long / jnp.where(short, 1.0, self.slope))

    def starting_points(self, sketch: Sketch) -> Sequence["Kannisto"]:
        return [Kannisto(*sketch.log_linear())]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return _explain_above_one("Kannisto", sketch)


class KannistoMakeham(Hazard):
    """Kannisto plus a constant: `constant + sigmoid(intercept + slope * t)`."""

    constant: Scalar = parameter(0.001, positive)
    intercept: Scalar = parameter(-10.0)
    slope: Scalar = parameter(0.1)

    def log_hazard(self, t: Scalar) -> Scalar:
        return log_sum([log(self.constant), Kannisto(self.intercept, self.slope).log_hazard(t)])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self.constant * (end - start) + Kannisto(self.intercept, self.slope).cumulative_hazard(start, end)

    def starting_points(self, sketch: Sketch) -> Sequence["KannistoMakeham"]:
        return [KannistoMakeham(law.constant, *_line(law)) for law in Makeham().starting_points(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return _explain_above_one("its rising term", sketch)


class GammaGompertz(Hazard):
    """Gompertz with gamma frailty: `g(t) / (1 + variance * scale * (g(t) - g(0)))`, `g(t) = Gompertz(mode, scale)`.

    Lives differ by a factor whose mean at time 0 is 1. The hazard levels off at `1 / (variance * scale)`.
    """

    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)
    variance: Scalar = parameter(0.1, positive)

    def _log_divisor(self, t: Scalar) -> Scalar:
        grown = log(self.variance) + (t - self.mode) / self.scale + log(-jnp.expm1(-t / self.scale))
        return log_sum([jnp.zeros_like(grown), grown])

    def log_hazard(self, t: Scalar) -> Scalar:
        return Gompertz(self.mode, self.scale).log_hazard(t) - self._log_divisor(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        exponent = (end - self.mode) / self.scale - (0.0 if is_origin(start) else self._log_divisor(start))
        return _damped(self.variance, -jnp.expm1((start - end) / self.scale), exponent)

    def starting_points(self, sketch: Sketch) -> Sequence["GammaGompertz"]:
        (law,) = Gompertz().starting_points(sketch)
        return [GammaGompertz(law.mode, law.scale, damping / law.scale) for damping in _dampings(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return Gompertz().explain_failure(sketch)
