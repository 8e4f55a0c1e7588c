"""Tables of one-year rates, with an assumption on how deaths fall within each year."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard
from jaxgrad.models.constraints import unit_interval
from jaxgrad.models.parameters import known, parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced
from jaxgrad.observations.sketch import Sketch


class _Yearly(Hazard):
    ages: Array = known()
    q: Array = parameter(constraint=unit_interval)

    def __init__(self, ages: Any = 0, q: Any = None) -> None:
        self.ages = as_float(ages).reshape(-1)
        if not len(self.ages) or not (is_traced(self.ages) or np.allclose(np.diff(self.ages), 1, rtol=0, atol=1e-9)):
            raise ValueError(f"ages must be one or more ages, each 1 more than the last, not {ages}.")
        self.q = np.full(len(self.ages), 0.01) if q is None else as_float(q).reshape(-1)
        if self.q.shape != self.ages.shape:
            raise ValueError(f"{len(self.ages)} ages need as many values of q, not {self.q.size}.")

    @abc.abstractmethod
    def _divisor(self, q: Scalar, start: Scalar, end: Scalar) -> Scalar:
        """The odds of dying between these points of a year are `(end - start) q` over this."""

    def _rate(self, year: Scalar) -> Scalar:
        return jnp.asarray(self.q)[jnp.clip(year, 0, len(self.ages) - 1).astype(int)]

    def _within(self, year: Scalar, start: Scalar, end: Scalar, used: Array) -> Scalar:
        # A table may close with q = 1, whose infinite hazard must not reach the years that are not used.
        q = jnp.where(used | (self._rate(year) < 1), self._rate(year), 0.0)
        return jnp.log1p((end - start) * q / self._divisor(q, start, end))

    def log_hazard(self, t: Scalar) -> Scalar:
        t = t - self.ages[0]
        year = jnp.where(t == 0, 0.0, jnp.ceil(t) - 1)
        q = self._rate(year)
        return jnp.log(q) - jnp.log(self._divisor(q, t - year, t - year))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        endless = jnp.isinf(end)
        start = start - self.ages[0]
        end = jnp.where(endless, jnp.maximum(jnp.ceil(start), len(self.ages)) + 1, end - self.ages[0])
        first = jnp.floor(start)
        last = jnp.maximum(jnp.ceil(end) - 1, first)
        crosses = last > first
        head = self._within(first, start - first, jnp.where(crosses, 1.0, end - first), end > start)
        tail = self._within(last, 0.0, jnp.where(crosses, end - last, 0.0), crosses)
        inner = np.arange(1.0, len(self.ages))
        low, high = np.append(-np.inf, inner), np.append(inner, np.inf)
        years = jnp.maximum(jnp.minimum(last, high) - jnp.maximum(first + 1, low), 0.0)
        whole = -jnp.sum(years * jnp.log1p(-jnp.where(years > 0, self.q, 0.0)))
        return jnp.where(endless & (self.q[-1] > 0), jnp.inf, head + whole + tail)

    def jump_times(self) -> Times:
        return jnp.append(self.ages, self.ages[-1] + 1)

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        events, exposure = sketch.rates(np.concatenate([[-np.inf], self.ages[1:], [np.inf]]))
        prior = 1e-3 * sketch.events[sketch.events > 0].min()
        hazard = (events + prior) / (exposure + prior / sketch.level())
        return [type(self)(self.ages, np.minimum(-np.expm1(-hazard), 0.99))]


class UniformDeaths(_Yearly):
    """Deaths spread evenly over each year: at age `ages[i] + s` the hazard is `q[i] / (1 - s q[i])`.

    `ages` are consecutive. The first and last rates repeat in every earlier and later year, and a birthday belongs
    to the year that ends there.
    """

    def _divisor(self, q: Scalar, start: Scalar, end: Scalar) -> Scalar:
        return 1 - end * q


class Balducci(_Yearly):
    """A hazard that falls through each year: at age `ages[i] + s` it is `q[i] / (1 - (1 - s) q[i])`.

    The arguments are those of `UniformDeaths`.
    """

    def _divisor(self, q: Scalar, start: Scalar, end: Scalar) -> Scalar:
        return 1 - (1 - start) * q
