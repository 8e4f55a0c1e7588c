"""Laws whose hazard is exponential in age, or nearly so."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parameters import parameter, positive
from jaxgrad.numerics.precision import Scalar, namespace
from jaxgrad.numerics.special import expm1_over_x, log1p_over_x, log_sum
from jaxgrad.observations.sketch import Sketch


def _explain_flat(sketch: Sketch) -> str | None:
    mean = sketch.mean_time
    if sketch.lives @ ((sketch.entry - mean) ** 2 - (sketch.exit - mean) ** 2) <= 0:
        return "the hazard does not rise with age. LogLinear allows a falling one."
    if mean >= sketch.exit.max():
        return "every event came at the last time observed, so the scale runs to 0. Fix it, or use fewer parameters."
    return None


class Gompertz(Hazard):
    """A hazard that grows exponentially with age: `exp((t - mode) / scale) / scale`.

    `mode` is the most common age at death, and the hazard grows e-fold every `scale`.
    """

    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        return (t - self.mode) / self.scale - jnp.log(self.scale)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Factored so that a short interval loses no digits to cancellation.
        return jnp.exp((end - self.mode) / self.scale) * -jnp.expm1((start - end) / self.scale)

    @classmethod
    def from_bc(cls, b: float, c: float) -> "Gompertz":
        """The law whose hazard is `b * c ** t`, with `c` above 1."""
        if not (b > 0 and c > 1):
            raise ValueError(f"Gompertz needs b > 0 and c > 1, not b = {b} and c = {c}. LogLinear allows any c.")
        scale = 1 / math.log(c)
        return cls(-scale * math.log(b * scale), scale)

    def to_bc(self) -> tuple[Scalar, Scalar]:
        """The `b` and `c` for which the hazard is `b * c ** t`."""
        xp = namespace(self.mode, self.scale)
        return xp.exp(-self.mode / self.scale) / self.scale, xp.exp(1 / self.scale)

    def starting_points(self, sketch: Sketch) -> Sequence["Gompertz"]:
        intercept, slope = sketch.log_linear(rising=True)
        return [Gompertz((np.log(slope) - intercept) / slope, 1 / slope)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return _explain_flat(sketch)


class Makeham(Hazard):
    """Gompertz plus a hazard that is the same at every age: `constant + exp((t - mode) / scale) / scale`."""

    constant: Scalar = parameter(0.001, positive)
    mode: Scalar = parameter(85.0)
    scale: Scalar = parameter(10.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        return log_sum([jnp.log(self.constant), Gompertz(self.mode, self.scale).log_hazard(t)])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self.constant * (end - start) + Gompertz(self.mode, self.scale).cumulative_hazard(start, end)

    def starting_points(self, sketch: Sketch) -> Sequence["Makeham"]:
        early = sketch.window(-np.inf, sketch.quantiles(np.array(0.1)).item()).level()
        (whole,) = Gompertz().starting_points(sketch)
        points = [Makeham(min(early, sketch.level()) / 4, whole.mode, whole.scale)]
        # Where the constant dominates, the rise shows only among the oldest.
        if early > 0.5 * sketch.level():
            late = sketch.window(sketch.quantiles(np.array(0.7)).item(), np.inf)
            points += [Makeham(0.9 * early, law.mode, law.scale) for law in Gompertz().starting_points(late.share(0.5))]
        return points

    def explain_failure(self, sketch: Sketch) -> str | None:
        return _explain_flat(sketch)


class LogLinear(Hazard):
    """A hazard that rises, stays level or falls exponentially: `exp(intercept + slope * t)`."""

    intercept: Scalar = parameter(-5.0)
    slope: Scalar = parameter(0.0)

    def log_hazard(self, t: Scalar) -> Scalar:
        return self.intercept + self.slope * t

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Measured back from the end with the higher hazard, so that nothing overflows before the result does.
        rising, width = self.slope > 0, end - start
        top = jnp.exp(self.log_hazard(jnp.where(rising, end, start)))
        return top * (width * expm1_over_x(jnp.where(rising, -self.slope, self.slope) * width))

    def starting_points(self, sketch: Sketch) -> Sequence["LogLinear"]:
        return [LogLinear(*sketch.log_linear())]


class Kannisto(Hazard):
    """A logistic hazard, which levels off at 1: `sigmoid(intercept + slope * t)`. Time is usually in years."""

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
        if sketch.level() >= 1:
            return "the hazard is above 1, which Kannisto never reaches. Use a smaller unit of time, or Beard."
        return None
