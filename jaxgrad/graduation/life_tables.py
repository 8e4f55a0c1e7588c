"""The tables that are handed over: the life table with its annuities and cautions, and a select table's rates."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.errors import DataError, ExtrapolationWarning
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.graduation.description import scale_of
from jaxgrad.graduation.ends import held_from, last_age
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.tables import Curve, graduated_table
from jaxgrad.graduation.testing import standard_of
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.closed import Closed, closing_of
from jaxgrad.hazards.graduated.select import selection_of
from jaxgrad.hazards.graduated.standard import StandardTable, age_ranges
from jaxgrad.hazards.surfaces.lexis import Improved, Lexis, by_calendar
from jaxgrad.inference.prediction import predict
from jaxgrad.inference.tables import life_table
from jaxgrad.quantities import dependent_rate, hazard

_LIMITS = ("_standard_error", "_lower", "_upper")
_OLDEST_IN_YEARS = 200
_CLOSE = "Close it with close_table(fit, Kannisto()) (--tail Kannisto), or end it at its last age with limiting_age=."


def table_ages(fit: Fit, given: Any) -> np.ndarray:
    """Consecutive whole ages: those given, or else all that the table or its data have."""
    curve = Curve(fit)
    closed = closing_of(fit.model)
    if given is None:
        end, certain = last_age(fit.model)
        if isinstance(fit.model, Improved) and (certain or curve.extent is None):
            given = np.arange(curve.first_age, end + certain)
        elif isinstance(fit.model, StandardTable) and fit.model.ages[0] % 1:
            # By age nearest birthday, each whole year of age lies across two of the table's.
            given = np.ceil(fit.model.ages[:-1])
        elif closed is None and curve.extent is not None:
            given = np.arange(curve.first_age, np.ceil(curve.extent[1] - 0.5))
        elif not curve.has_ages:
            raise DataError("This law has no data or table to take the ages from. Give ages=.")
    ages = curve.ages(given)
    if (ages % 1).any() or (np.diff(ages) != 1).any():
        raise DataError("This table is by single whole ages, with none left out. For others, use life_table.")
    if closed is not None and ages[-1] > closed.limit:
        raise DataError(f"The table ends with a rate of 1 at {closed.limit:g}, so it has no age {ages[-1]:g}.")
    return ages


def _years(model: Hazard) -> str:
    """Why a cohort's table lacks some rates, if it is one."""
    law = model.base if isinstance(model, Closed) else model
    if not by_calendar(law) or not law.by_cohort:
        return ""
    return f"the years run from {law.years[0]:g} to {law.years[-1]:g}, and only a forecast carries them on"


def yearly_rates(law: Hazard, ages: np.ndarray) -> np.ndarray:
    """q at each of these ages, which must all have one. A standard table's own figures keep every digit."""
    if isinstance(law, StandardTable) and not law.ages[0] % 1:
        return law.rates(ages)
    q = model_rates(law, ages, ages + 1, cumulative=True).as_probability().values
    if np.isnan(q).any():
        reason = _years(law) or "the hazard is negative there, or lies outside the table that it rests on"
        raise DataError(f"There is no rate at age {age_ranges(ages[np.isnan(q)])}: {reason}. Give other ages=.")
    if isinstance(law, Closed) and isinstance(law.base, StandardTable):
        untouched = (ages < law.changed_from) & np.isin(ages, law.base.ages)
        q[untouched] = law.base.rates(ages[untouched])
    return q


def select_rates(model: Any, ages: np.ndarray | None = None) -> pd.DataFrame | None:
    """A select table's q by age at selection and policy year, with NaN where it has none; None for other tables."""
    if (selection := selection_of(model)) is None:
        return None
    table, selected, period = selection.table, selection.ages, selection.period
    attained = selected[:, None] + np.arange(period)
    if isinstance(table, StandardTable):
        q = np.array(table.select)
    else:
        rows = (model_rates(table.selected_at(row[0]), row, row + 1, cumulative=True) for row in attained)
        q = np.array([row.as_probability().values for row in rows]).reshape(attained.shape)
    if isinstance(model, Closed):
        q = model.blended(attained, q)
    if (selected % 1).any():
        raise DataError("The ages at selection must be whole ages.")
    frame = pd.DataFrame(q, pd.Index(selected.astype(int), name="age"), np.arange(1, period + 1)).dropna(how="all")
    if ages is not None:
        frame = frame[(frame.index >= ages[0]) & (frame.index <= ages[-1])]
    return frame if len(frame) else None


def _unfinished(model: Hazard) -> str:
    table, reason = standard_of(model), _years(model) or "its hazard is negative or unknown at some later age"
    reason = f"it ends at {table.ages[-1]:g} without a rate of 1" if table and table.q[-1] < 1 else reason
    advice = _CLOSE
    if _years(model) and not isinstance(model, Closed) and isinstance(model, Lexis):
        end, certain = last_age(model)
        year = model.year + (end if certain else model.ages[-1])
        advice = f"Give it a longer forecast, with forecast(fit, {year:g}) (--forecast {year:g})."
    return f"The table has no expectations of life or annuities, since {reason}. {advice}"


def _cautions(fit: Fit, frame: pd.DataFrame, ages: np.ndarray) -> list[str]:
    curve = Curve(fit)
    notes, held = curve.step_notes(ages) + curve.young_notes(ages), held_from(fit.model, curve)
    if frame.life_expectancy.isna().any():
        notes.append(_unfinished(fit.model))
    elif not last_age(fit.model)[1] and (curve.extent is not None or np.isfinite(held)):
        end = min(held, curve.extent[1] if curve.extent else np.inf)
        how = "its last rate is held flat" if held == end else "its formula is simply continued"
        notes.append(
            f"The table is not closed. From {end:g} {how} for ever, and the expectations of life and annuities rest "
            f"on that. {_CLOSE}"
        )
    if "annuity_due" in frame and ages[-1] > _OLDEST_IN_YEARS:
        notes.append(
            f"The ages run to {ages[-1]:g}, so they may not be years. The interest is taken to be for one unit of "
            "age, and the annuities pay 1 in each unit."
        )
    return notes


def full_table(
    fit: Fit, ages: Any, interest: float | None, radix: float, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The life table of one law by single ages, and what its reader should be told.

    It has limits only if the fit has errors, a dependent rate for each of several causes, and flags for ages that lie
    outside the data or that the closing has changed.
    """
    if not 0 < radix < np.inf:
        raise DataError(f"The radix must be a positive number of lives, not {radix}.")
    if interest is not None and not -1 < interest < 1:
        raise DataError(f"The interest must be a fraction between -1 and 1, such as 0.04 for 4%, not {interest:g}.")
    ages, curve = table_ages(fit, ages), Curve(fit)
    q, causes = yearly_rates(fit.model, ages), fit.model.by_cause()
    unfinished = isinstance(fit.model, StandardTable) and fit.model.q.max() < 1
    if interest is not None and unfinished:
        raise DataError(_unfinished(fit.model))
    with warnings.catch_warnings():
        # The flags and the cautions say this once, and not for each column.
        warnings.simplefilter("ignore", ExtrapolationWarning)
        warnings.filterwarnings("ignore", "The .* is NaN")
        if unfinished:
            # It takes seconds to find by integration that there is no expectation of life.
            lives = radix * np.cumprod(np.append(1.0, 1 - q[:-1]))
            frame = pd.DataFrame({"q": q, "hazard": hazard(fit.model, ages), "survivors": lives, "deaths": lives * q})
            frame["life_expectancy"] = np.nan
        else:
            frame = life_table(fit, ages, radix=radix, level=level, interest=interest).assign(q=q)
        for cause in causes if len(causes) > 1 else ():
            frame[f"dependent_{cause}"] = predict(fit, dependent_rate, ages, cause=cause).value
    # Those who reach a rate of 1 leave at once, which the integrals see only to a rounding error.
    lived = [name for name in frame if name.startswith(("life_expectancy", "annuity_continuous"))]
    frame.loc[(q == 1) & (frame.life_expectancy < 1e-12), lived] = 0.0
    notes = _cautions(fit, frame, ages)
    if interest is not None and frame.annuity_due.isna().any():
        raise DataError(_unfinished(fit.model))
    if fit.status not in MAXIMA or np.isnan(fit.free_covariance).any():
        frame = frame.drop(columns=[name for name in frame if name.endswith(_LIMITS) and "dependent_" not in name])
    if curve.extent is not None:
        frame["extrapolated"] = curve.outside(ages)
    if closed := closing_of(fit.model):
        frame["closing"] = ages >= closed.changed_from
    if (scale := scale_of(fit)) not in (None, "age"):
        frame["time_scale"] = scale
    return frame.set_index(pd.Index(ages.astype(int), name="age")).reset_index(), notes


def closed_rates(final: Fit, graduated: pd.DataFrame, ages: Any) -> pd.DataFrame:
    """The graduated table of a closed fit, with the flags that only the data can give."""
    table = graduated_table(final, table_ages(final, ages))
    thin = table.age.isin(graduated.age[graduated.little_data])
    return table.assign(little_data=thin, closing=table.age >= final.model.changed_from)
