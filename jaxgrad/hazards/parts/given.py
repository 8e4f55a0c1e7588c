"""Parts built on a hazard that is known, not fitted."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Column, Formula, Linear, effects, resolved
from jaxgrad.hazards.base import Hazard, joint_jump_times
from jaxgrad.hazards.decrements import require_single
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known, parameter, positive
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Scalar, as_float, is_traced
from jaxgrad.numerics.special import log, log_sum
from jaxgrad.observations.sketch import Sketch


class KnownFunction(Hazard):
    """A hazard given as a function of one time."""

    function: Callable[[Scalar], Scalar] = known()

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def hazard(self, t: Scalar) -> Scalar:
        return self.function(t) + jnp.zeros_like(t)


def _known_hazard(value: Any, role: str) -> Hazard:
    if callable(value) and not isinstance(value, Hazard | type):
        return KnownFunction(value)
    require_single(value, role)
    if any(isinstance(effect, Formula | Linear) for effect in effects(value)):
        raise ValueError(
            f"{role} is known, so it cannot hold coefficients. Give each life's own value with Column(name), or use "
            "Sum and hold the coefficients with fixed=."
        )
    return value


def per_life(value: Any, role: str) -> Any:
    """A number for all lives, or the column that holds each life's own."""
    if isinstance(value, str | Column):
        return Column(value) if isinstance(value, str) else value
    if is_traced(value) or isinstance(value, numbers.Real) or getattr(value, "shape", None) == ():
        value = as_float(value)
        if is_traced(value) or np.isfinite(value):
            return value
    raise ValueError(f"{role} must be one finite number or the name of a column, not {value!r}.")


def _expected(shape: Hazard, sketch: Sketch) -> float:
    """Roughly the events that a known hazard expects. The grid has a fixed size, so new data compile nothing."""
    edges = np.linspace(sketch.entry.min(), sketch.exit.max(), 65)
    exposure = sketch.rates(edges)[1]
    return float(exposure @ np.where(exposure > 0, shape.hazard((edges[:-1] + edges[1:]) / 2), 0.0))


class Scaled(Hazard):
    """A known shape times a fitted level: `level * shape(t)`.

    Args:
        shape: Any hazard, such as a standard table, whose values are held as they are; or a JAX function of one time.
        level: The multiple. Against a standard table it is the standardized mortality ratio.
    """

    shape: Hazard = known()
    level: Scalar = parameter(1.0, positive)

    def __init__(self, shape: Hazard | Callable[[Scalar], Scalar], level: Any = 1.0) -> None:
        self.shape, self.level = _known_hazard(shape, "Scaled's shape"), level

    def log_hazard(self, t: Scalar) -> Scalar:
        return log(self.level) + self.shape.log_hazard(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self.level * self.shape.cumulative_hazard(start, end)

    def jump_times(self) -> Times:
        return self.shape.jump_times()

    def _spans(self, span: Span) -> Sequence[Span]:
        return [span._replace(depth=span.depth / self.level)]

    def adapted(self, sketch: Sketch) -> "Scaled":
        return self

    def starting_points(self, sketch: Sketch) -> Sequence["Scaled"]:
        expected = 0.0 if effects(self.shape) else _expected(self.shape, sketch)
        return [replace(self, level=as_float(sketch.events.sum() / expected)) if 0 < expected < np.inf else self]


class RelativeSurvival(Hazard):
    """A fitted excess over a known background hazard: `excess(t) + background(age + t)`.

    The parameters are those of `excess`, and `model.excess` alone gives net survival. Put `Regression` inside, so
    that covariates leave the background alone.

    Args:
        excess: The model to fit.
        background: Any hazard, such as a population's table, whose values are held as they are; or a JAX function
            of one time; or a number; or the column that holds each life's background hazard at its exit. A column
            stands for the whole spell, which changes the log-likelihood of exact times only by a constant.
        age: The background's time when the data's is 0, such as the age at diagnosis: a number or a column.
    """

    excess: Hazard = anonymous()
    background: Any = known()
    age: Any = known()
    _own_clock: ClassVar[bool] = True

    def __init__(self, excess: Hazard, background: Any, age: Any = 0.0) -> None:
        require_single(excess, "RelativeSurvival's excess")
        self.excess, self.age = excess, per_life(age, "RelativeSurvival's age")
        role = "RelativeSurvival's background"
        if isinstance(background, Hazard) or (callable(background) and not isinstance(background, Column)):
            self.background = _known_hazard(background, role)
        else:
            self.background = per_life(background, role)
            if isinstance(self.background, np.ndarray) and self.background < 0:
                raise ValueError(f"{role} must not be negative, but it is {background}.")

    def log_hazard(self, t: Scalar) -> Scalar:
        if isinstance(self.background, Hazard):
            background = self.background.log_hazard(resolved(self.age) + t)
        else:
            background = log(resolved(self.background))
        return log_sum([self.excess.log_hazard(t), background])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        if isinstance(self.background, Hazard):
            background = self.background.cumulative_hazard(resolved(self.age) + start, resolved(self.age) + end)
        else:
            background = resolved(self.background) * (end - start)
        return self.excess.cumulative_hazard(start, end) + background

    def jump_times(self) -> Times:
        ages = self.background.jump_times() if isinstance(self.background, Hazard) else ()
        return joint_jump_times(self.excess.jump_times(), jnp.asarray(ages) - resolved(self.age) if len(ages) else ())

    def _spans(self, span: Span) -> Sequence[Span]:
        return [span, span.on_clock(lambda t: resolved(self.age) + t)][: 1 + isinstance(self.background, Hazard)]

    def _clocks(self, t: Scalar) -> Sequence[Scalar]:
        return [t, resolved(self.age) + t][: 1 + isinstance(self.background, Hazard)]

    def adapted(self, sketch: Sketch) -> "RelativeSurvival":
        return replace(self, excess=self.excess.adapted(sketch))

    def starting_points(self, sketch: Sketch) -> Sequence["RelativeSurvival"]:
        # How many of the events are excess depends on columns that a sketch lacks, so most and few are both tried.
        return [
            replace(self, excess=excess)
            for share in (0.8, 0.1)
            for excess in self.excess.starting_points(sketch.share(share))
        ]
