"""Carrying a fit on to later years, as another fit whose parameters include the future."""

import dataclasses
import warnings
from typing import Any, Literal

import numpy as np

from jaxgrad.covariates.effects import Column, effects
from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.fitting.fitted import Fit, counted_causes, observed_ages
from jaxgrad.graduation.description import scale_of
from jaxgrad.graduation.improvement import improvement_factors
from jaxgrad.graduation.rates import Sloped, model_rates
from jaxgrad.graduation.tables import Curve
from jaxgrad.graduation.testing import standard_of
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.graduated.select import Selection, at_duration, selection_of
from jaxgrad.hazards.graduated.selection import ultimate_part
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.hazards.surfaces.cells import cells_of
from jaxgrad.hazards.surfaces.lexis import FreeRates, Improved, ImprovedSelect, by_calendar
from jaxgrad.hazards.surfaces.series import series
from jaxgrad.hazards.surfaces.terms import Surface
from jaxgrad.inference.refitting import data_of, require_fit
from jaxgrad.models.modules import replace
from jaxgrad.observations.sketch import sketch
from jaxgrad.projection import paths
from jaxgrad.quantities import hazard

_MOST_YEARS = 200
# Where a graduation's table ends, unless it has ages of its own.
_LAST_AGE = 120
# A year's cumulative hazard from which its rate is 1.
_CERTAIN = 30


def _require_surface(fit: Fit) -> Surface:
    require_fit(fit)
    if not isinstance(fit.model, Surface):
        raise TypeError(f"This needs a fit of a surface such as LeeCarter(), not of {type(fit.model).__name__}.")
    return fit.model


def _whole_covariance(fit: Fit) -> np.ndarray:
    from scipy.linalg import block_diag

    basis = block_diag(*(each.basis() for each in fit.model.series))
    return basis @ fit.free_covariance @ basis.T


def surface_terms(fit: Fit) -> Any:
    """A pandas frame of a surface's `estimate` and `standard_error`, by term and by age, year or year of birth.

    It includes the elements that follow from the constraints, which `fit.estimates` leaves out.
    """
    import pandas as pd

    model = _require_surface(fit)
    pairs = zip(model.names, model.series, strict=True)
    parts = {
        name: pd.Series(each.whole(), each.points.astype(int) if not (each.points % 1).any() else each.points)
        for name, each in pairs
    }
    frame = pd.concat(parts, names=["term", "at"]).to_frame("estimate")
    return frame.assign(standard_error=np.sqrt(np.abs(_whole_covariance(fit).diagonal())))


def _as_fit(fit: Fit, model: Hazard, covariance: np.ndarray, message: str) -> Fit:
    flat = flatten(model)
    return dataclasses.replace(
        fit,
        model=model,
        estimates=dict(zip(flat.names, flat.free.tolist(), strict=True)),
        standard_errors=dict(zip(flat.names, np.sqrt(np.abs(covariance.diagonal())).tolist(), strict=True)),
        message=message,
        boundary=(),
        fixed={},
        tied=(),
        penalty=None,
        free=flat.free,
        free_covariance=covariance,
        data=None,
        _fingerprint=None,
        _ages=observed_ages(fit),
        _causes=counted_causes(fit),
        _source=None,
    )


def _observed_shifts(fit: Fit) -> np.ndarray:
    """At each age, the log of the last year's crude rate over its fitted one."""
    model = fit.model
    cells = cells_of(sketch(data_of(fit)), model.year, "A forecast", None)
    last, crude = cells.year == len(cells.years) - 1, np.zeros(len(model.ages))
    crude[cells.age[last]] = cells.deaths[last] / cells.exposure[last]
    if not crude.all():
        raise DataError(
            f"Age {model.ages[crude == 0][0]:g} has no deaths in {model.years[-1]:g}, so no rate to go on from. "
            'Use start="fitted".'
        )
    return np.log(crude / hazard(model.period(model.years[-1]), np.append(model.knots, np.inf)))


def _carried_on(fit: Fit, ahead: int, start: str, order: tuple[int, int, int]) -> Fit:
    model = fit.model
    past = dict(zip(model.names, model.series, strict=True))
    ends = dict(zip(past, np.cumsum([len(each.points) for each in past.values()]), strict=True))
    places = {name: np.arange(ends[name] - len(each.points), ends[name]) for name, each in past.items()}
    points, means = {name: each.points for name, each in past.items()}, [each.whole() for each in past.values()]
    values, size = np.concatenate(means), max(ends.values())
    years = np.append(model.years, model.years[-1] + np.arange(1, ahead + 1))

    futures: list[tuple[list[str], np.ndarray, paths.Future]] = []
    if indices := [name for name in past if name.startswith("index")]:
        own = np.array([places[name] for name in indices])
        futures.append((indices, own.ravel(), paths.random_walk(values[own], model.years, ahead)))
        points |= dict.fromkeys(indices, years)
    if "cohort" in past:
        born = points["cohort"]
        # The cohorts that were pooled at the start are one point, and those at the end are forecast.
        own = places["cohort"][np.searchsorted(born, np.arange(born[1] - 1, born[-1] + 1), "right") - 1]
        later = np.arange(born[-1] + 1, years[-1] - model.ages[0] + 1)
        futures.append((["cohort"], own, paths.arima(values[own], order, len(later))))
        points["cohort"] = np.append(born, later)

    slopes, noises = [np.eye(size)], [np.zeros((size, size))]
    for names, own, future in futures:
        added = sum(map(len, slopes)) + np.arange(len(future.mean)).reshape(len(names), -1)
        places |= {name: np.append(places[name], rows) for name, rows in zip(names, added, strict=True)}
        values = np.append(values, future.mean)
        slopes.append(future.slopes @ np.eye(size)[own])
        noises.append(future.covariance)

    from scipy.linalg import block_diag

    jacobian, rows = np.vstack(slopes), np.concatenate(list(places.values()))
    covariance = (jacobian @ _whole_covariance(fit) @ jacobian.T + block_diag(*noises))[np.ix_(rows, rows)]
    shifts = np.outer(_observed_shifts(fit), years > model.years[-1]) if start == "observed" else None
    whole = tuple(series(points[name], values[own]) for name, own in places.items())
    how = ["a random walk with drift"] * bool(indices) + [f"an ARIMA{order} for cohorts"] * ("cohort" in past)
    message = f"Carried on from the {start} rates of {model.years[-1]:g} to {years[-1]:g}, by {' and '.join(how)}."
    return _as_fit(fit, replace(model, series=whole, years=years, shifts=shifts), covariance, message)


def _logs(rates: Sloped) -> Sloped:
    """The logs of cumulative hazards, with a finite one for the rate of 1 that closes a table."""
    closed = rates.values > _CERTAIN
    values = np.where(closed, 40.0, np.maximum(rates.values, np.finfo(float).tiny))
    return Sloped(np.log(values), np.where(closed[:, None], 0.0, rates.slopes / values[:, None]))


def _select_logs(model: Hazard, selection: Selection, ages: np.ndarray) -> Sloped:
    """Those of a select table, by age and select duration, with a row of slopes for each in that order."""
    age, duration = (each.ravel() for each in np.meshgrid(ages, selection.durations[:-1], indexing="ij"))
    column = Column(selection.column)
    law, inputs = at_duration(model, column), {column.key: duration[:, None]}
    logs, slopes = _logs(model_rates(law, age, age + 1, cumulative=True, inputs=inputs))
    return Sloped(logs.reshape(len(ages), -1), slopes)


def _improved(graduation: Fit | Hazard, year: int, improvement: Any, base_year: int | None, ages: Any) -> Fit:
    curve = Curve(graduation)
    model, fit = curve.model, curve.fit
    if by_calendar(model):
        base_year = int(model.years[-1]) if base_year is None else base_year
        ages, model = model.ages if ages is None else ages, model.period(base_year)
    elif isinstance(model, FreeRates) and ages is None:
        # A select life's rates begin at its selection.
        ages = model.ages[model.ages >= curve.first_age] if model.by_cohort else model.ages
    selection = selection_of(model)
    law = at_duration(model, selection.durations[-1]) if selection and selection.reads_durations else model
    if scale_of(graduation) in ("duration", "policy_year"):
        raise DataError("An improvement is by age, and these rates are by duration.")
    if base_year is None or effects(law):
        raise TypeError("With an improvement, give a graduation that has no covariates, and its base_year.")
    if not base_year <= year <= base_year + _MOST_YEARS:
        raise DataError(f"The year must lie from {base_year} to {_MOST_YEARS} years later, not {year}.")
    if ages is None and closing_of(model):
        ages = curve.ages(None)
    elif ages is None and (table := standard_of(model)):
        ages = table.ages
    ages = curve.ages(np.arange(np.floor((curve.extent or [0])[0]), _LAST_AGE + 1) if ages is None else ages)
    if (np.diff(ages) != 1).any():
        raise DataError("ages must be single years, with none left out.")
    rates, years = model_rates(law, ages, ages + 1, cumulative=True), np.arange(base_year, year + 1.0)
    if not (rates.values > 0).all():
        raise DataError(
            f"The graduation has no positive rate at age {ages[~(rates.values > 0)][0]:g}. Give other ages."
        )
    closed = rates.values > _CERTAIN
    factors = np.where(closed[:, None], 1.0, improvement_factors(improvement, ages, base_year, year))
    logs, slopes = _logs(rates)
    fields = Column("year"), ages, ages[1:], years, False, logs, factors
    found = Improved(*fields)
    if selection is not None:
        select, more = _select_logs(model, selection, ages)
        # A standard table's select rates are known, and have gaps.
        estimated = more.any() and np.isfinite(select).all() and not isinstance(selection.table, StandardTable)
        parts = (select, select[:, :0]) if estimated else (select[:, :0], select)
        found = ImprovedSelect(*fields, *parts, selection.durations, None, False, selection.column)
        slopes = np.vstack([slopes, more]) if estimated else slopes
    elif ultimate_part(model):
        note = "The model rests on a select table's ultimate rates, so its forecast has no select rates."
        warnings.warn(f"{note} For those, forecast the table itself.", DataWarning, stacklevel=3)
    message = f"Improved from {base_year} to {year}. The limits do not allow for the improvement's being wrong."
    if fit is None:
        nothing = np.zeros((0, 0))
        fit = Fit(
            model, {}, {}, np.nan, "unchecked", "", 0, 0, 0, (), {}, (), None, "hessian", np.zeros(0), nothing, None
        )
        return _as_fit(fit, found, np.full((len(slopes),) * 2, np.nan), f"Improved from {base_year} to {year}.")
    return _as_fit(fit, found, slopes @ fit.free_covariance @ slopes.T, message)


def forecast(
    fit: Fit | Hazard,
    year: int,
    *,
    start: Literal["fitted", "observed"] = "fitted",
    cohort_order: tuple[int, int, int] = (1, 1, 0),
    improvement: Any = None,
    base_year: int | None = None,
    ages: Any = None,
) -> Fit:
    """A fit that is carried on to a year. Its `model` has the central rates, with `period` and `cohort`.

    A surface's indices go on as a random walk with drift, and its cohort effect as an ARIMA. Their future values are
    parameters of the result, with one covariance for their paths, their drifts and the fitted parameters. So `predict`
    gives limits for any function of it.

    Args:
        fit: A fit of a surface. With an `improvement`, any graduation or table. A select table stays one.
        year: The last year that is needed.
        start: Whether the rates go on from the last year's "fitted" or "observed" ones.
        cohort_order: That ARIMA's order. It has a constant.
        improvement: Instead, given rates of improvement, as for `project`.
        base_year: With those, the year that the graduation is of; for a surface, by default its last.
        ages: With those, the single years of age. By default a table's own, and for a law from its first to 120.
    """
    if not isinstance(year, int | np.integer | float) or year % 1:
        raise DataError(f"The year must be one whole number, not {year!r}.")
    if start not in ("fitted", "observed"):
        raise ValueError(f'start must be "fitted" or "observed", not {start!r}.')
    if improvement is not None:
        if start != "fitted":
            raise ValueError("An improvement goes on from the graduated rates. Leave out start.")
        return _improved(fit, int(year), improvement, base_year, ages)
    if not isinstance(fit, Fit) or not isinstance(fit.model, Surface) or base_year is not None or ages is not None:
        raise TypeError(
            "Only a fitted surface such as LeeCarter() has indices to forecast. Give others an improvement."
        )
    last = _require_surface(fit).years[-1]
    if fit.boundary or np.isnan(fit.free_covariance).any():
        raise DataError(f"A forecast needs an ordinary maximum. {fit.message}")
    if not last < year <= last + _MOST_YEARS:
        raise DataError(f"The year must come after {last:g}, by at most {_MOST_YEARS}, and {year} does not.")
    return _carried_on(fit, int(year - last), start, tuple(cohort_order))  # type: ignore[arg-type]
