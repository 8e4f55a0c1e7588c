"""Weibull's and Gompertz's laws turned round: the laws of a largest value, where those are of a smallest."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard, is_origin
from jaxgrad.hazards.families.gompertz import Gompertz
from jaxgrad.hazards.families.log_time import Weibull, explain_log_time, nonzero
from jaxgrad.models.constraints import positive
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.precision import Scalar
from jaxgrad.numerics.special import expm1_over_x
from jaxgrad.observations.sketch import Sketch


def _logs(z: Scalar) -> tuple[Scalar, Scalar]:
    """The logs of the hazard and of the survival at `z`, for the distribution function `exp(-exp(-z))`."""
    # Nobody has died so far back, and the power's derivatives would overflow.
    before = -z > 0.3 * math.log(jnp.finfo(jnp.result_type(z)).max)
    z = jnp.where(before, 0.0, z)
    power = jnp.exp(-z)
    early = power > 1
    first = jnp.log1p(-jnp.exp(-jnp.where(early, power, 1.0)))
    share = jnp.log(expm1_over_x(-jnp.where(early, 0.0, power)))
    log_hazard, log_survival = -power - jnp.where(early, z + first, share), jnp.where(early, first, share - z)
    return jnp.where(before, -jnp.inf, log_hazard), jnp.where(before, 0.0, log_survival)


class InverseWeibull(Hazard):
    """Survival `1 - exp(-(scale / t) ** shape)`: the hazard rises from 0 to a peak, and then falls as `shape / t`.

    This is Fréchet's law. `1 / T` is Weibull, and the mean is infinite unless `shape` is above 1.
    """

    shape: Scalar = parameter(1.0, positive)
    scale: Scalar = parameter(1.0, positive)

    def _standard(self, t: Scalar) -> tuple[Scalar, Scalar]:
        return _logs(self.shape * (jnp.log(nonzero(t)) - jnp.log(self.scale)))

    def log_hazard(self, t: Scalar) -> Scalar:
        return jnp.where(t == 0, -jnp.inf, jnp.log(self.shape) - jnp.log(nonzero(t)) + self._standard(t)[0])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        def total(t: Scalar) -> Scalar:
            return jnp.where(t == 0, 0.0, -self._standard(t)[1])

        return total(end) if is_origin(start) else total(end) - total(start)

    def starting_points(self, sketch: Sketch) -> Sequence["InverseWeibull"]:
        (law,) = Weibull().starting_points(sketch)
        # Through Weibull's survival at an early and a late event, since the lower tail forgives nothing.
        times = sketch.quantiles(np.array([0.02, 0.8]))
        z = -np.log(-np.log(-np.expm1(-np.clip((times / law.scale) ** law.shape, 1e-200, 30))))
        shape = np.diff(z)[0] / np.log(times[1] / times[0]) if z[1] > z[0] and times[0] > 0 else law.shape
        return [InverseWeibull(shape, times[1] * np.exp(-z[1] / shape))]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return explain_log_time(sketch, "the shape runs to infinity")


class InverseGompertz(Hazard):
    """A hazard that rises and levels off at `1 / scale`: `g / (exp(g) - 1) / scale`, `g = exp((mode - t) / scale)`.

    `mode` is the most common age at death. This is Gumbel's law of a largest value, for lives in force at time 0.
    """

    mode: Scalar = parameter(22.0)
    scale: Scalar = parameter(5.0, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        return _logs((t - self.mode) / self.scale)[0] - jnp.log(self.scale)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        before, after = (_logs((t - self.mode) / self.scale)[1] for t in (start, end))
        return before - after

    def starting_points(self, sketch: Sketch) -> Sequence["InverseGompertz"]:
        (law,) = Gompertz().starting_points(sketch)
        # Through Gompertz's survival at an early and a late event; and a hazard that has nearly levelled off.
        times = sketch.quantiles(np.array([0.02, 0.8]))
        z = -np.log(-np.log(-np.expm1(-np.exp(np.clip((times - law.mode) / law.scale, -400, 3)))))
        scale = np.diff(times)[0] / np.diff(z)[0] if z[1] > z[0] else law.scale
        level = 0.8 / sketch.level()
        return [InverseGompertz(times[1] - scale * z[1], scale), InverseGompertz(sketch.mean_time - level, level)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return Gompertz().explain_failure(sketch)
