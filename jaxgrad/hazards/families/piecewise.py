"""A hazard that is constant between knots."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad.files.limits import MAX_CODED_PARAMETERS, MAX_KNOTS, require_size
from jaxgrad.hazards.base import Hazard
from jaxgrad.models.constraints import positive
from jaxgrad.models.parameters import known, parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced
from jaxgrad.observations.sketch import Sketch
from jaxgrad.observations.ties import tidied


def increasing(times: Any, name: str) -> Array:
    """Finite, strictly increasing times as an array."""
    times = as_float(times)
    if times.ndim != 1 or not (is_traced(times) or (np.isfinite(times).all() and (np.diff(times) > 0).all())):
        raise ValueError(f"{name} must be a list of finite, increasing times, not {times}.")
    require_size(f"The number of {name}", len(times), MAX_KNOTS)
    return times


def overlap(start: Scalar, end: Scalar, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """The ends of (`start`, `end`] inside each piece (`low`, `high`], with whole derivatives at a knot."""
    first = jnp.where(start < low, low, jnp.where(start >= high, high, start))
    last = jnp.where(end <= low, low, jnp.where(end > high, high, end))
    return first, last


class PiecewiseConstant(Hazard):
    """A step function: `rates[i]` from `knots[i - 1]` to `knots[i]`.

    The first and last rates reach out without end. A knot belongs to the piece that ends there, as does the
    exposure of a life that dies at it.
    """

    knots: Array = known()
    rates: Array = parameter(constraint=positive)

    def __init__(self, knots: Any = (), rates: Any = None) -> None:
        self.knots = tidied(increasing(knots, "knots"))
        pieces = len(self.knots) + 1
        self.rates = np.full(pieces, 0.01) if rates is None else as_float(rates)
        if self.rates.shape != (pieces,):
            raise ValueError(f"{pieces - 1} inner knots need {pieces} rates, not {self.rates.size}.")

    def _edges(self) -> tuple[Array, Array]:
        return jnp.pad(self.knots, (1, 0), constant_values=-jnp.inf), jnp.pad(
            self.knots, (0, 1), constant_values=jnp.inf
        )

    def log_hazard(self, t: Scalar) -> Scalar:
        return jnp.log(self.rates)[jnp.sum(self.knots < t)]

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        first, last = overlap(start, end, *self._edges())
        return jnp.sum(self.rates * (last - first))

    def jump_times(self) -> Times:
        return self.knots

    def starting_points(self, sketch: Sketch) -> Sequence["PiecewiseConstant"]:
        require_size("The number of knots in a fit", len(self.knots), MAX_CODED_PARAMETERS)
        events, exposure = sketch.rates(np.concatenate([[-np.inf], self.knots, [np.inf]]))
        prior = 1e-3 * sketch.events[sketch.events > 0].min()
        return [PiecewiseConstant(self.knots, (events + prior) / (exposure + prior / sketch.level()))]
