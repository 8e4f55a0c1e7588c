"""What all hazards by age and year share: a rate in each cell, and the laws along a year and along a cohort."""

from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Column, resolved
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.piecewise import overlap
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known, parameter
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced


def _position(points: Array, value: Scalar) -> tuple[Array, Array]:
    """Where a value is among increasing points, and whether it is one of them."""
    points = jnp.asarray(points)
    place = jnp.minimum(jnp.searchsorted(points, value, method="compare_all"), len(points) - 1)
    return place, points[place] == value


class Lexis(Hazard):
    """A hazard that is constant in each cell of age and year. The first and last ages' rates reach out without end.

    Attributes:
        year: The column of years; or for one law its year, or its cohort's year of birth.
        ages: The cells' ages, as the data state them.
        knots: The exact ages between the cells.
        years: The years that have rates.
        by_cohort: Whether `year` is one of birth.
    """

    year: Any = known(default=None)
    ages: Array = known(default=None)
    knots: Array = known(default=None)
    years: Array = known(default=None)
    by_cohort: bool = eqx.field(static=True, default=False)

    def _log_rate(self, cell: Array, place: Array, year: Scalar) -> Scalar:
        """That of an age and a year, both by their positions."""
        raise NotImplementedError

    def _year_of(self, cell: Array) -> Scalar:
        return resolved(self.year) + jnp.asarray(self.ages)[cell] * self.by_cohort

    def _place(self, cell: Array) -> tuple[Array, Array]:
        """The position of an age's year, and whether there is a rate there."""
        if self.ages is None:
            raise DataError(f"{type(self).__name__} has no rates until it is fitted.")
        return _position(self.years, self._year_of(cell))

    def _cell(self, cell: Array) -> tuple[Scalar, Array]:
        """An age's log rate, and whether it has any."""
        place, has = self._place(cell)
        return self._log_rate(cell, place, jnp.asarray(self.years)[place]), has

    def log_hazard(self, t: Scalar) -> Scalar:
        knots = jnp.asarray(self.jump_times())
        before, after = (jnp.searchsorted(knots, t, side, method="compare_all") for side in ("left", "right"))
        # A cohort or a select life has no hazard before its first age, so there it is the one just after.
        log, has = self._cell(jnp.where(self._place(before)[1], before, after))
        return log + jnp.where(has, 0.0, jnp.nan)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        edges = jnp.concatenate([jnp.array([-jnp.inf]), jnp.asarray(self.jump_times()), jnp.array([jnp.inf])])
        (logs, has), (first, last) = (
            jax.vmap(self._cell)(jnp.arange(len(edges) - 1)),
            overlap(start, end, edges[:-1], edges[1:]),
        )
        lived = last != first
        return jnp.sum(jnp.exp(jnp.where(lived | jnp.isfinite(logs), logs, 0.0)) * (last - first)) + jnp.where(
            (lived & ~has).any(), jnp.nan, 0.0
        )

    def jump_times(self) -> Times:
        return () if self.knots is None else self.knots

    def _at(self, value: Any, name: str, by_cohort: bool) -> "Lexis":
        if not isinstance(value, Column):
            value = as_float(value)
            if value.ndim or not (is_traced(value) or np.isfinite(value)):
                raise DataError(f"'{name}' must be one year. For many, give Column(name) and covariates.")
            concrete = not is_traced(value, self.years, self.ages) and self.years is not None
            if concrete and not np.isin(value + self.ages * by_cohort, self.years).any():
                raise DataError(
                    f"There are no rates for {'those born in' if by_cohort else 'the year'} {value:g}. They run from "
                    f"{self.years[0]:g} to {self.years[-1]:g}, and `forecast` carries them on."
                )
        return replace(self, year=value, by_cohort=by_cohort)

    def period(self, year: Any) -> Hazard:
        """The law in age that has one year's rates, for any quantity."""
        return self._at(year, "year", False)

    def cohort(self, born: Any) -> Hazard:
        """The law of those who have each age x in the year `born + x`. It is NaN at ages whose year has no rates."""
        return self._at(born, "born", True)


class FreeRates(Lexis):
    """A rate of its own in each cell, which `whittaker_henderson` smooths.

    Attributes:
        log_rates: A row for each age, and a column for each year.
        by_duration: Whether the years are those since selection, of which the last goes on.
    """

    log_rates: Array = parameter(np.zeros((1, 1)))
    by_duration: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return f"FreeRates({len(self.ages)} ages by {len(self.years)} {'durations' if self.by_duration else 'years'})"

    def _year_of(self, cell: Array) -> Scalar:
        year = super()._year_of(cell)
        return jnp.minimum(year, jnp.asarray(self.years)[-1]) if self.by_duration else year

    def _log_rate(self, cell: Array, place: Array, year: Scalar) -> Scalar:
        return jnp.asarray(self.log_rates)[cell, place]

    def selected_at(self, age: Any) -> Hazard:
        """The law of a life that has its first duration at this age, and the last one's rates once it is past that."""
        if not self.by_duration:
            raise TypeError("These rates are by calendar year. Use period or cohort.")
        return replace(self, year=self.years[0] - as_float(age), by_cohort=True)


def by_calendar(model: Any) -> TypeGuard[Lexis]:
    """Whether a model has its rates by age and calendar year."""
    return isinstance(model, Lexis) and not (isinstance(model, FreeRates) and model.by_duration)


class UltimateRates(FreeRates):
    """Rates by duration as one law, that of the last duration. It is still a select table, by the `column` named."""

    column: str = eqx.field(static=True, default="duration")


class Improved(Lexis):
    """A graduation's q at each age times a known factor for each year. `forecast` makes it.

    Attributes:
        log_rates: The log of the base year's cumulative hazard over each year of age.
        factors: A row for each age, and a column for each year.
    """

    log_rates: Array = parameter(np.zeros(1))
    factors: Array = known(default=None)

    def __repr__(self) -> str:
        return f"Improved({len(self.ages)} ages by {len(self.years)} years)"

    def _base(self, cell: Array) -> Scalar:
        return jnp.asarray(self.log_rates)[cell]

    def _log_rate(self, cell: Array, place: Array, year: Scalar) -> Scalar:
        q = -jnp.expm1(-jnp.exp(self._base(cell))) * jnp.asarray(self.factors)[cell, place]
        # A rate of 1 closes the table, with a hazard that leaves none of a double's digits.
        return jnp.where(q < 1, jnp.log(-jnp.log1p(-jnp.where(q < 1, q, 0.5))), np.log(40.0))


def table_by_year(ages: Array, years: Array, q: np.ndarray) -> Improved:
    """Given rates, with a row for each age and a column for each year."""
    q = np.maximum(q, np.finfo(float).tiny)
    base = q[:, 0].clip(1e-6, 0.5)
    return Improved(
        Column("year"), ages, ages[1:], years, False, np.log(-np.log1p(-base)), np.where(q < 1, q, 2) / base[:, None]
    )


class ImprovedSelect(Improved):
    """A select table whose select rates improve as the ultimate ones of the same attained age do.

    Attributes:
        select: As `log_rates`, with a column for each select duration, if those rates were estimated.
        given: The same, if they are known. It is NaN where the table has no rate.
        durations: Those of the select rates, and last that from which they are ultimate.
        duration: The one chosen, or a column of them. With none, the law is the ultimate one.
        by_life: Whether `duration` is that at age 0 of one life, and so grows with age.
        column: The name of the durations.
    """

    select: Array = parameter(np.zeros((1, 0)))
    given: Array = known(default=None)
    durations: Array = known(default=None)
    duration: Any = known(default=None)
    by_life: bool = eqx.field(static=True, default=False)
    column: str = eqx.field(static=True, default="duration")

    def __repr__(self) -> str:
        return f"Improved({len(self.ages)} ages by {len(self.years)} years, select)"

    def _at_duration(self, cell: Array) -> tuple[Scalar, Array]:
        """An age's log rate in the base year, and whether the table has one."""
        durations = jnp.asarray(self.durations)
        own = durations[-1] if self.duration is None else resolved(self.duration)
        own += jnp.asarray(self.ages)[cell] * self.by_life
        place, has = _position(durations, jnp.minimum(own, durations[-1]))
        parts = (jnp.asarray(part)[cell].reshape(-1) for part in (self.select, self.given, self.log_rates))
        log = jnp.concatenate(list(parts))[place]
        return jnp.where(jnp.isnan(log), 0.0, log), has & ~jnp.isnan(log)

    def _base(self, cell: Array) -> Scalar:
        return self._at_duration(cell)[0]

    def _place(self, cell: Array) -> tuple[Array, Array]:
        place, has = super()._place(cell)
        return place, has & self._at_duration(cell)[1]

    def selected_at(self, age: Any) -> "ImprovedSelect":
        """The rates of a life selected at this age, of which `cohort` or `period` gives one law."""
        return replace(self, duration=self.durations[0] - as_float(age), by_life=True)
