"""The generalized F, which holds most laws of duration."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxgrad.hazards.base import Hazard, is_origin
from jaxgrad.hazards.families.gamma import GeneralizedGamma
from jaxgrad.hazards.families.log_time import explain_log_time, nonzero, power_at_zero, since
from jaxgrad.models.constraints import positive
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.beta import log_hazard_and_survival, log_peak, roots
from jaxgrad.numerics.precision import Scalar
from jaxgrad.numerics.special import log1p_over_x
from jaxgrad.observations.sketch import Sketch


class GeneralizedF(Hazard):
    """Prentice's form: with `d = sqrt(q ** 2 + 2 * p)`, `exp(d * (log(T) - mu) / sigma)` has the F distribution with
    `4 / (d * (d + q))` and `4 / (d * (d - q))` degrees of freedom.

    It is `GeneralizedGamma` at `p = 0`, and `LogLogistic` with shape `sqrt(2) / sigma` at `q = 0` and `p = 1`.
    """

    mu: Scalar = parameter(0.0)
    sigma: Scalar = parameter(1.0, positive)
    q: Scalar = parameter(0.0)
    p: Scalar = parameter(1.0, positive)
    _tabled_from: ClassVar[float] = 10_000

    def _standard(self, t: Scalar) -> tuple[Scalar, Scalar]:
        w = jnp.where(t == 0, 0.0, jnp.log(nonzero(t)) - self.mu) / self.sigma
        return log_hazard_and_survival(w, self.q, self.p)

    def _at_zero(self) -> Scalar:
        """The log of `sigma` times the density at time 0. It starts as a power of time, or else is flat there."""
        mu, sigma, q, p = lax.stop_gradient((self.mu, self.sigma, self.q, self.p))
        a, b = roots(q, p)
        power = log_peak(q, p) + log1p_over_x(b / a) / a**2 - mu + power_at_zero(1 / (a * sigma))
        return jnp.where(a * sigma >= 1, power, -jnp.inf)

    def log_hazard(self, t: Scalar) -> Scalar:
        return jnp.where(t == 0, self._at_zero(), self._standard(t)[0] - jnp.log(nonzero(t))) - jnp.log(self.sigma)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        def total(t: Scalar) -> Scalar:
            return jnp.where(t == 0, 0.0, -self._standard(t)[1])

        # Both ends go through one copy of the Gauss rule, which halves its compilation.
        return total(end) if is_origin(start) else since(*jnp.vectorize(total)(jnp.stack([start, end])))

    def starting_points(self, sketch: Sketch) -> Sequence["GeneralizedF"]:
        weibull, normal = GeneralizedGamma().starting_points(sketch)
        return [
            GeneralizedF(weibull.mu, weibull.sigma, 1.0, 0.2),
            GeneralizedF(normal.mu, 0.8 * normal.sigma, 0.0, 1.0),
        ]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return explain_log_time(sketch, "sigma runs to 0")
