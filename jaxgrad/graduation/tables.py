"""The graduated table with its flags, and its projection."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.covariates.effects import effects, inputs
from jaxgrad.errors import DataError, DataWarning, ExtrapolationWarning
from jaxgrad.files.limits import MAX_YEARS, require_size
from jaxgrad.fitting.fitted import Fit, normal_quantile, observed_ages
from jaxgrad.graduation.description import scale_of
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.improvement import improvement_factors
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.testing import LEAST_EXPECTED, model_cause, require_maximum, standard_of
from jaxgrad.hazards.base import Hazard, nodes, require_hazard
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.graduated.standard import age_ranges
from jaxgrad.hazards.graduated.trend import CalendarTrend
from jaxgrad.hazards.surfaces.lexis import Improved, ImprovedSelect, Lexis
from jaxgrad.inference.extrapolation import continuation, holds_flat
from jaxgrad.likelihood.kind import bind
from jaxgrad.numerics.precision import as_float
from jaxgrad.observations import INITIAL
from jaxgrad.quantities.durations import with_durations
from jaxgrad.quantities.rows import covariate_rows, require_setting

STAIRCASE = "The rates are a staircase"


class Curve:
    """A fit or a model, as rates for years of exact age."""

    def __init__(self, graduation: Fit | Hazard, cause: Any = None) -> None:
        self.fit = require_maximum(graduation) if isinstance(graduation, Fit) else None
        model: Any = graduation if self.fit is None else self.fit.model
        self.model = model
        require_hazard(self.model, "A graduation, if not a Fit,")
        self.cause = None if cause is None else model_cause(model, cause)
        self.found: Experience | None = None
        if self.fit is not None and self.fit.data is not None:
            # Truncated or mixed data have no exposure by age. Their fit still has a table.
            with contextlib.suppress(DataError):
                self.found = experience(self.fit.data)

    @property
    def causes(self) -> tuple[str, ...]:
        """The causes that its rates are of, as far as they are known."""
        return (self.cause,) if self.cause else self.fit.causes if self.fit else tuple(self.model.by_cause())

    @property
    def has_ages(self) -> bool:
        return self.found is not None or standard_of(self.model) is not None or closing_of(self.model) is not None

    @property
    def first_age(self) -> int:
        """The first whole age of its data, or else of the table or surface under it, or else 0."""
        closed = closing_of(self.model)
        law = self.model if closed is None else closed.base
        table, start = standard_of(law), int(np.ceil(self.extent[0] - 0.5)) if self.extent else 0
        if isinstance(law, Lexis) and not effects(law):
            # A cohort has no rates before the first year, nor a select life before its selection.
            inside = law.ages[law.year + law.ages * law.by_cohort >= law.years[0]]
            if isinstance(law, ImprovedSelect) and law.by_life:
                inside = inside[inside + law.duration >= law.durations[0]]
            start = max(start, int(np.ceil(inside[0] + (law.knots[0] - law.ages[1]) % 1 * law.by_cohort)))
        return max(start, int(np.ceil(table.ages[0]))) if table else start

    def ages(self, given: Any) -> np.ndarray:
        """The ages that were given, or else the whole ages of the data or of the table."""
        if given is not None:
            ages = np.atleast_1d(np.asarray(as_float(given)))
            if ages.ndim != 1 or not len(ages) or not np.isfinite(ages).all() or (np.diff(ages) <= 0).any():
                raise DataError("ages must be increasing numbers, such as range(50, 100).")
            return ages
        if self.found is not None:
            return self.found.years
        if closed := closing_of(self.model):
            return np.arange(self.first_age, closed.limit + 1.0)
        if table := standard_of(self.model):
            return np.asarray(table.ages)
        raise TypeError("Give the ages, such as ages=range(50, 100): there are no exposures to take them from.")

    @property
    def extent(self) -> tuple[float, float] | None:
        """The exact ages between which the fit had data, if that is known."""
        if self.found is not None:
            return self.found.extent
        if self.fit is None or (seen := observed_ages(self.fit)) is None:
            return None
        # Out to the middle of a year that records enter at all, as it would then have had exposure.
        return np.floor(2 * seen[0]) / 2, np.ceil(2 * seen[1]) / 2

    def outside(self, ages: np.ndarray) -> np.ndarray:
        """Which years of age have their middle beyond the data."""
        low, high = self.extent or (-np.inf, np.inf)
        return (ages + 0.5 < low) | (ages + 0.5 > high)

    def warn_if_extrapolated(self, ages: np.ndarray) -> None:
        """For a result that has no column of flags."""
        if (extent := self.extent) and (outside := self.outside(ages)).any():
            warnings.warn(
                f"The rates at age {age_ranges(ages[outside])} lie outside the data, which run from {extent[0]:g} to "
                f"{extent[1]:g}. There {continuation(self.model)}, and the limits do not allow for that being wrong.",
                ExtrapolationWarning,
                stacklevel=3,
            )

    def young_notes(self, ages: np.ndarray) -> list[str]:
        """A caution if some of these years come before the data, or before the table that was improved."""
        closed = closing_of(self.model)
        law = self.model if closed is None else closed.base
        start = max(self.extent[0] if self.extent else -np.inf, law.ages[0] if isinstance(law, Improved) else -np.inf)
        if not (young := ages + 0.5 < start).any():
            return []
        how = "the first rate is held flat" if holds_flat(law) else "the law's formula is simply continued"
        return [
            f"The rates at age {age_ranges(ages[young])} lie below the data, which begin at {start:g}. There {how}, "
            "and every figure at those ages rests on that. Give later ages=."
        ]

    def step_notes(self, ages: np.ndarray) -> list[str]:
        """A caution if some of these years share the one rate that was fitted to a wider band."""
        if (extent := self.extent) is None:
            return []
        shared, closed = np.zeros(len(ages), bool), closing_of(self.model)
        for node in nodes(self.model):
            if isinstance(node, PiecewiseConstant):
                edges = np.unique(np.clip([*extent, *np.asarray(node.jump_times())], *extent))
                widths = np.concatenate([[0.0], np.diff(edges), [0.0]])
                shared |= widths[np.searchsorted(edges, ages + 0.5)] > 1.5
        shared &= ages < (np.inf if closed is None else closed.ages[-1])
        if not shared.any():
            return []
        return [
            f"{STAIRCASE} at age {age_ranges(ages[shared])}: the hazard is constant over bands of several years, so "
            "it is wrong toward the ends of each. For rates by single years, use a formula or a penalized spline."
        ]

    def warn_of_steps(self, ages: np.ndarray) -> None:
        for note in self.step_notes(ages):
            warnings.warn(note, DataWarning, stacklevel=3)

    def inputs(self, covariates: Any, size: int) -> dict[str, np.ndarray]:
        """Each effect's columns, with a row for each of `size` ages."""
        require_setting(self.model, covariates)
        if not (needed := effects(self.model)):
            return {}
        if covariates is None:
            raise DataError(f"This graduation depends on covariates through {needed[0]!r}: pass covariates=.")
        rows = bind(self.model, covariate_rows(covariates))[1]
        if len(rows) not in (1, size):
            raise DataError(f"Give one row of covariates, or one for each of the {size} ages, not {len(rows)}.")
        return {key: np.broadcast_to(m, (size, m.shape[1])) for key, m in inputs(self.model, rows).items()}

    def yearly(self, ages: np.ndarray, covariates: Any, level: float) -> pd.DataFrame:
        """The rate q over each year, with its standard error and limits."""
        year, error = self.hazards(ages, covariates, cumulative=True)
        lower, upper = (-np.expm1(-limit) for limit in limits(year, error, level))
        frame = pd.DataFrame({"age": ages.astype(int) if (ages % 1 == 0).all() else ages, "q": -np.expm1(-year)})
        return frame.assign(q_standard_error=np.exp(-year) * error, q_lower=lower, q_upper=upper)

    def hazards(self, ages: np.ndarray, covariates: Any, *, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        """The hazard at the middle of each year or over it, and its standard error: NaN if it was not fitted."""
        if table := standard_of(self.model):
            table.rates(np.floor(ages - table.ages[0]) + table.ages[0])
        model, covariates = with_durations(self.model, covariates)
        own = Curve(model).inputs(covariates, len(ages))
        found = model_rates(model, ages, ages + 1, cumulative=cumulative, inputs=own, cause=self.cause)
        errors = np.full(len(ages), np.nan) if self.fit is None else found.errors(self.fit.free_covariance)
        return found.values, np.where(np.isnan(found.values), np.nan, errors)


def limits(values: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric on a log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(np.minimum(normal_quantile(level) * np.where(errors == 0, 0.0, errors / values), 700.0))
        return values / factor, values * factor


def graduated_table(
    graduation: Fit | Hazard, ages: Any = None, *, covariates: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """The rates of a graduation by year of exact age, with limits, and flags for the ages to be wary of.

    Args:
        graduation: A fit, or any model, which then has no limits and no flags.
        ages: Exact ages. The default is those that the data cover.
        covariates: One row of covariates, if the model has any.
        level: The confidence level of the limits.

    Returns:
        A row for each `age` x: `q` from x to x + 1 with `q_standard_error`, `q_lower` and `q_upper`; the `hazard` at
        x + 1/2 with `standard_error`, `lower` and `upper`; and, for a fit, flags. `extrapolated` marks ages beyond the
        first or last exposure. If the fit holds its data, `little_data` marks the others that expect under 5 deaths
        (after division by the variance ratio). Where a formula is negative the rates are NaN. `attrs["causes"]` names
        the causes that the rates are of.
    """
    curve = Curve(graduation)
    ages = curve.ages(ages)
    curve.warn_of_steps(ages)
    frame, (hazard, error) = curve.yearly(ages, covariates, level), curve.hazards(ages, covariates, cumulative=False)
    lower, upper = limits(hazard, error, level)
    frame = frame.assign(hazard=hazard, standard_error=error, lower=lower, upper=upper)
    frame.attrs["causes"] = curve.causes
    if (scale := scale_of(curve.fit or curve.model)) not in (None, "age"):
        frame["time_scale"] = scale
    found, outside = curve.found, curve.outside(ages)
    if found is None:
        return frame if curve.extent is None else frame.assign(extrapolated=outside)
    share = (np.minimum(ages[:, None] + 1, found.end) - np.maximum(ages[:, None], found.start)).clip(0)
    exposure = share / (found.end - found.start) @ (found.exposure / found.ratio)
    rate = frame.q.to_numpy() if found.kind == INITIAL else hazard
    return frame.assign(
        extrapolated=outside, little_data=~outside & ~(exposure * np.minimum(rate, 1e9) >= LEAST_EXPECTED)
    )


def project(
    graduation: Fit | Hazard,
    years: Any,
    ages: Any = None,
    *,
    improvement: Any = None,
    base_year: int | None = None,
    covariates: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Project a table to other calendar years, by its own `CalendarTrend` or by given rates of improvement.

    With given rates, `q(x, y) = q(x, y - 1) (1 - improvement(x, y))`. The limits allow for the error in the fitted
    parameters, and not for the future's differing from the trend.

    Args:
        graduation: A fit or a model.
        years: The calendar years.
        ages: As for `graduated_table`. Any beyond the data raise an `ExtrapolationWarning`.
        improvement: The yearly fall in q, as a fraction: a number; an array with one for each age; a function of age
            and year; or a scale, as from `read_improvement_scale`: a series by age, or a frame of ages by years. Its
            last year goes on, and beyond its ages so do the nearest age's rates, with a warning unless they are 0.
        base_year: The year that the graduation is of. The default is that of its trend.
        covariates: The values of any other covariates.
        level: The confidence level of the limits.

    Returns:
        A row for each `year` and `age`, with `q`, `q_lower` and `q_upper`. A cohort's rows share `year - age`.
    """
    years = np.atleast_1d(np.asarray(as_float(years)))
    if not len(years) or (years != np.round(years)).any():
        raise DataError(f"years must be whole calendar years, not {years}.")
    require_size("The span of years", int(np.ptp(np.append(years, base_year or years[0]))), MAX_YEARS)
    model = graduation.model if isinstance(graduation, Fit) else graduation
    trend = next((node for node in nodes(model) if isinstance(node, CalendarTrend)), None)
    if trend is None and (improvement is None or base_year is None):
        raise TypeError("This graduation has no CalendarTrend, so give both improvement and base_year.")

    curve = Curve(graduation)
    ages = curve.ages(ages)
    curve.warn_if_extrapolated(ages)
    curve.warn_of_steps(ages)

    def table(year: float) -> pd.DataFrame:
        own = dict(covariates or {})
        if trend is not None:
            # By birth, each age belongs to the cohort that is halfway through it in the middle of the year.
            own[trend.column.source] = year - ages * trend.from_birth
        return curve.yearly(ages, own or None, level).drop(columns="q_standard_error")

    if improvement is None:
        frames = [table(year) for year in years]
    else:
        base = int(trend.base_year if base_year is None and trend else base_year or 0)
        first = table(base)
        frames = [_improved(first, improvement, base, int(year)) for year in years]
    frame = pd.concat(frames, keys=years.astype(int), names=["year", None])
    frame = frame.reset_index("year").reset_index(drop=True)
    frame.attrs["causes"] = curve.causes
    return frame


def _improved(table: pd.DataFrame, improvement: Any, base: int, year: int) -> pd.DataFrame:
    factor = improvement_factors(improvement, table.age.to_numpy(), *sorted((base, year)))[:, -1] ** np.sign(
        year - base
    )
    rates = table.drop(columns="age")
    # The rate of 1 that closes a table does not improve.
    return table.assign(**rates.mul(np.where(table.q < 1, factor, 1.0), axis=0).clip(upper=1.0))
