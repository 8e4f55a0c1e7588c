"""A hazard that improves with the calendar."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Column, resolved
from jaxgrad.files.limits import MAX_DEGREE, require_size
from jaxgrad.hazards.base import Hazard, joint_jump_times, require_hazard
from jaxgrad.hazards.graduated.formulas import chebyshev, scaling
from jaxgrad.models.modules import replace, show
from jaxgrad.models.parameters import anonymous, known, parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float
from jaxgrad.observations.sketch import Sketch

# The age from which a cohort, which nobody is left in, stays in the same year.
_OLDEST = 150


class CalendarTrend(Hazard):
    """A model's hazard times `exp(-(year - base_year) * sum improvement[i] T_i(u))`, with `u = (t - 70) / 50`.

    The `T_i` are Chebyshev's polynomials, as in `GM`. With one term, the hazard falls by the same share each year
    at every age.

    Args:
        model: The hazard in the base year.
        base_year: That year.
        year: The column that holds each row's calendar year.
        birth: For records, whose year changes as they age: instead, the column of the decimal year of birth.
            The base year then stands for its middle.
        terms: The number of terms in the improvement's polynomial in age.
        improvement: Their coefficients.
    """

    column: Any = known()
    from_birth: bool = eqx.field(static=True, default=False)
    base: Hazard = anonymous()
    improvement: Array = parameter()
    base_year: Scalar = known()

    def __init__(
        self,
        model: Hazard,
        base_year: float,
        *,
        year: str = "year",
        birth: str | None = None,
        terms: int = 1,
        improvement: Any = None,
    ) -> None:
        require_size("terms", max(terms, 0), MAX_DEGREE)
        require_hazard(model)
        if model.by_cause():
            raise TypeError("Give each cause's model a trend, not the Decrements that joins them.")
        self.improvement = np.zeros(max(terms, 0)) if improvement is None else as_float(improvement).reshape(-1)
        if not len(self.improvement):
            raise ValueError("A trend needs at least one term.")
        self.base, self.base_year = model, as_float(base_year)
        self.column, self.from_birth = Column(birth or year), birth is not None

    @property
    def _role(self) -> str:
        return "birth" if self.from_birth else "year"

    def __repr__(self) -> str:
        source = f"{self._role}={repr(self.column.source) if isinstance(self.column, Column) else show(self.column)}"
        values = "" if self.improvement is None else f", improvement={show(self.improvement)}"
        return f"CalendarTrend({self.base!r}, {show(self.base_year)}, {source}{values})"

    def period(self, year: float) -> "CalendarTrend":
        """The law in age that has one year's rates."""
        return replace(self, column=as_float(year), from_birth=False)

    def cohort(self, born: float) -> "CalendarTrend":
        """The law of those who have each age x in the year `born + x`."""
        return replace(self, column=as_float(born)) if self.from_birth else CohortTrend(self, born)

    def _year(self, t: Scalar) -> Scalar:
        return resolved(self.column) + (t - 0.5 if self.from_birth else 0.0)

    def log_hazard(self, t: Scalar) -> Scalar:
        year = self._year(t)
        center, scale = scaling(None, None)
        return self.base.log_hazard(t) - (year - self.base_year) * chebyshev(self.improvement, (t - center) / scale)

    def jump_times(self) -> Times:
        return self.base.jump_times()

    def starting_points(self, sketch: Sketch) -> Sequence["CalendarTrend"]:
        return [replace(self, base=model) for model in self.base.starting_points(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return self.base.explain_failure(sketch)


class CohortTrend(CalendarTrend):
    """A trend by calendar year along one cohort, whose year of birth is `column`. The year changes at each birthday."""

    def __init__(self, trend: CalendarTrend, born: float) -> None:
        self.base, self.improvement, self.base_year = trend.base, trend.improvement, trend.base_year
        self.column, self.from_birth = as_float(born), False

    @property
    def _role(self) -> str:
        return "born"

    def _year(self, t: Scalar) -> Scalar:
        return self.column + jnp.clip(jnp.ceil(t) - 1, 0, _OLDEST)

    def jump_times(self) -> Times:
        return joint_jump_times(self.base.jump_times(), np.arange(1.0, _OLDEST + 1))
