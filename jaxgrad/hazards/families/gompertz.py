"""Laws whose hazard is exponential in age, or nearly so."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad.classical.exponential import obstacle, rising_line
from jaxgrad.hazards.base import Hazard
from jaxgrad.models.constraints import positive
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known, parameter
from jaxgrad.numerics.precision import Scalar, as_float, is_traced, namespace
from jaxgrad.numerics.special import expm1_over_x, log_sum
from jaxgrad.observations.sketch import Sketch


def rising_start(sketch: Sketch, *, logarithmic: bool = False) -> tuple[float, float]:
    """`Sketch.log_linear` with a positive slope: the root of Gompertz's equation, wherever that has one."""
    spells = sketch
    if logarithmic:
        if sketch.entry.min() < 0 or sketch.time[sketch.events > 0].min() <= 0:
            return sketch.log_linear(logarithmic=True)
        with np.errstate(divide="ignore"):
            time = np.log(np.where(sketch.events > 0, sketch.time, 1.0))
            spells = Sketch(np.log(sketch.entry), np.log(sketch.exit), sketch.lives, time, sketch.events)
    if obstacle(spells):
        return sketch.log_linear(logarithmic=logarithmic, rising=True)
    return rising_line(spells, 0.1)[:2]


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
        intercept, slope = rising_start(sketch)
        return [Gompertz((np.log(slope) - intercept) / slope, 1 / slope)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return obstacle(sketch)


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
        return obstacle(sketch)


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


class StrehlerMildvan(Hazard):
    """Challenges that kill more often as vitality runs down: `frequency * exp(-vitality * (1 - decline * t))`.

    This is Gompertz's curve, so data determine only two numbers. `vitality` is the published `V0 / D`, and
    `frequency`, the number of challenges in a unit of time, is given and not fitted.
    """

    vitality: Scalar = parameter(10.0, positive)
    decline: Scalar = parameter(0.01, positive)
    frequency: Scalar = known(default=1.0, converter=as_float)

    def __check_init__(self) -> None:
        if not is_traced(self.frequency) and not (np.ndim(self.frequency) == 0 and 0 < self.frequency < math.inf):
            raise ValueError(f"frequency must be one positive number, not {self.frequency}.")

    def _line(self) -> LogLinear:
        return LogLinear(jnp.log(self.frequency) - self.vitality, self.vitality * self.decline)

    def log_hazard(self, t: Scalar) -> Scalar:
        return self._line().log_hazard(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self._line().cumulative_hazard(start, end)

    def starting_points(self, sketch: Sketch) -> Sequence["StrehlerMildvan"]:
        intercept, slope = rising_start(sketch)
        vitality = max(np.log(self.frequency) - intercept, 0.1)
        return [replace(self, vitality=as_float(vitality), decline=as_float(slope / vitality))]

    def explain_failure(self, sketch: Sketch) -> str | None:
        if (reason := obstacle(sketch)) or rising_start(sketch)[0] < np.log(self.frequency):
            return reason
        return (
            f"the hazard at time 0 is above the frequency of challenges, {self.frequency:g}. Give a higher frequency, "
            "or use Gompertz."
        )
