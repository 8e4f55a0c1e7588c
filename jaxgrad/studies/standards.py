"""What a study is set against: which standards serve, and which causes and ages they are of."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad.covariates.effects import Column, effects, read_variables
from jaxgrad.errors import DataError
from jaxgrad.files.options import option
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.graduation.description import scale_of
from jaxgrad.graduation.ends import last_age
from jaxgrad.graduation.testing import standard_of
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.closed import Closed, closing_of
from jaxgrad.hazards.graduated.select import selection_of
from jaxgrad.hazards.graduated.standard import StandardTable, age_ranges
from jaxgrad.hazards.graduated.trend import CalendarTrend
from jaxgrad.hazards.partial import NO_CURVES, FineGray, time_of
from jaxgrad.hazards.parts.given import RelativeSurvival
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.hazards.surfaces.lexis import Improved, Lexis, by_calendar
from jaxgrad.hazards.surfaces.terms import Surface
from jaxgrad.kinds.lives.causes import choose
from jaxgrad.models.modules import describe, replace
from jaxgrad.observations import Observations
from jaxgrad.observations.counting import counted

# Not as `option` would have it, since the flag --cause names the column of statuses.
_CAUSE = "as the cause (--decrement)"


def model_of(standard: Any) -> Hazard:
    """The one life's law that a table, a fit or a model gives."""
    model = standard.model if isinstance(standard, Fit) else standard
    if not isinstance(model, Hazard):
        if isinstance(standard, Fit):
            raise DataError(f"A study needs the hazard of one life, and this is a fit of {type(model).__name__}.")
        raise TypeError(
            f"The standard must be a table, a fit or a law, not {type(standard).__name__}. "
            "Read a file with read_standard_table or load."
        )
    if isinstance(standard, Fit) and standard.status not in (*MAXIMA, "unchecked"):
        raise DataError(f"This fit reached no maximum, so it is no standard. {standard.message}")
    if time_of(model) is not None:
        raise DataError(NO_CURVES)
    for node in nodes(model):
        if isinstance(node, SharedFrailty):
            raise DataError(
                "With a shared frailty, each group's hazard is learned from its own events: fit without it."
            )
        if isinstance(node, FineGray):
            raise DataError("FineGray's hazard is not that of the lives at risk. Fit Cox or a law for each cause.")
        if isinstance(node, RelativeSurvival) and isinstance(node.background, Column):
            raise DataError(
                "RelativeSurvival's column holds the background hazard only at exit, and a study needs it throughout. "
                "Give the background as a table."
            )
    if closing_of(model) is None:
        return model
    return jax.tree.map(_for_any_year, model, is_leaf=lambda node: isinstance(node, Closed))


def _for_any_year(node: Any) -> Any:
    """A period's or a cohort's table is a standard for other years and cohorts too, as any published one is."""
    if not isinstance(node, Closed):
        return node
    return replace(node, setting=tuple(pair for pair in node.setting if pair[0] not in ("year", "born")))


def by_age(model: Hazard) -> bool:
    """Whether a model is a table by age, or rests on one, even if that was closed."""
    closed = closing_of(model)
    return selection_of(model) is not None or table_of(model if closed is None else closed.base) is not None


def scale_asked(standard: Any, asked: str | None) -> str | None:
    """The scale that was asked for, or else the standard's own if it knows it."""
    own = scale_of(standard)
    if own == "policy_year":
        raise DataError(
            "The standard was fitted to policy years, which count from 1, and a study counts time from 0. Fit it to "
            "completed years, in a column called duration."
        )
    if asked and own and asked != own:
        raise DataError(f"The standard is by {own}, and not by {asked}. Leave out {option('scale')}.")
    return asked or own


def span_of(model: Hazard) -> tuple[float, float] | None:
    """The exact ages between which a table has rates. The law of an improved one would repeat those at its ends."""
    if (table := table_of(model)) is not None:
        return float(table.ages[0]), float(table.ages[-1]) + 1
    closed = closing_of(model)
    if isinstance(improved := model if closed is None else closed.base, Improved):
        return float(improved.ages[0]), last_age(model)[0]
    return None


def calendar_columns(model: Hazard) -> list[str]:
    """The columns that a model reads as the calendar year being lived."""
    years = [node.year for node in nodes(model) if by_calendar(node) and not node.by_cohort]
    years += [node.column for node in nodes(model) if isinstance(node, CalendarTrend) and not node.from_birth]
    return [str(year.source) for year in years if isinstance(year, Column)]


def surface_of(model: Hazard) -> Lexis | None:
    """The part of a model that has rates only for certain calendar years."""
    return next(filter(by_calendar, nodes(model)), None)


def years_needed(model: Hazard, ages: np.ndarray, read: Callable[[str], np.ndarray]) -> np.ndarray:
    """The year in which each of these ages meets the model's surface, or NaN. `read` gives a column for them."""
    if (surface := surface_of(model)) is None:
        return np.full(len(ages), np.nan)
    year = read(str(surface.year.source)) if isinstance(surface.year, Column) else surface.year
    return year + surface.ages[np.searchsorted(surface.knots, ages, "right")] * surface.by_cohort


def adds_age(model: Hazard) -> bool:
    """Whether the model adds an age to its times, which are then durations."""
    ages = (node.age for node in nodes(model) if isinstance(node, RelativeSurvival))
    return any(isinstance(age, Column) or age != 0 for age in ages)


def table_of(model: Hazard) -> StandardTable | None:
    """The table that a model is or rests on, if its ages are the model's own times."""
    return None if adds_age(model) else standard_of(model)


def name_of(standard: Any) -> str:
    if isinstance(standard, StandardTable):
        return standard.name or "the standard table"
    return describe(model_of(standard))


def causes_of(standard: Any, data: Observations, cause: Any) -> tuple[tuple[str, ...], list[str]]:
    """The causes that are counted, and any caution. A standard that names its causes must be of those."""
    own = standard.causes if isinstance(standard, Fit) else tuple(standard.by_cause())
    present = counted(data)
    if cause is not None and model_of(standard).by_cause():
        return choose(cause, own, "The model has"), []
    causes = present if cause is None else choose(cause, (*data.causes, *present) if data.kind is None else _any(cause))
    ours, theirs = ({name.casefold() for name in names} for names in (causes, own))
    if not own:
        together = f"The causes {', '.join(causes)} are all counted as deaths. To count only some, name them {_CAUSE}."
        return causes, [together] * (cause is None and len(causes) > 1)
    if cause is None and ours <= theirs:
        unnamed = f"The standard is of {', '.join(own)} together, and the data's events have no cause."
        return own if ours else (), [unnamed] * (not ours and len(own) > 1)
    if ours == theirs:
        return causes, []
    problem = f"The standard is of {', '.join(own)}, but the events counted are {', '.join(causes)}."
    if ours & theirs or model_of(standard).by_cause():
        raise DataError(f"{problem} Name those that the standard is of {_CAUSE}, or use another standard.")
    return causes, [problem]


def _any(cause: Any) -> tuple[str, ...]:
    """The labels as given, for exposures, whose causes are checked as they are taken apart."""
    return tuple(map(str, cause if isinstance(cause, list | tuple | set) else [cause]))


def variables(model: Hazard) -> list[str]:
    """The columns that a model reads."""
    return list(dict.fromkeys(name for effect in effects(model) for name in read_variables(effect)))


def shortfall(model: Hazard, scale: str, ages: np.ndarray, years: np.ndarray) -> tuple[str, str]:
    """What a standard has no rates for, given the ages and the years of those terms, and what would supply them."""
    surface, problems, remedy = surface_of(model), [], "Use another standard"
    if surface is not None and (absent := ~np.isin(years, surface.years)).any():
        first, last = surface.years[[0, -1]]
        problems.append(
            f"The standard has no rates for the year {age_ranges(years[absent])}: its years are "
            f"{age_ranges(surface.years)}."
        )
        if (latest := years.max()) > last and years.min() >= first:
            remedy = f"Use forecast(fit, {latest:g}) (--forecast {latest:g})"
            if not isinstance(model, Surface):
                remedy = f"Make the standard again from a forecast that reaches {latest:g}"
        ages = ages[~absent]
    if len(ages):
        problems.append(f"The standard has no rate at {scale} {age_ranges(ages)}: {_coverage(model)}.")
    return " ".join(problems), remedy


def _coverage(model: Hazard) -> str:
    """What ages a standard has rates for, as the end of a sentence."""
    if (table := table_of(model)) is None:
        if (span := span_of(model)) is not None and selection_of(model) is None:
            return f"it has rates from the exact age {span[0]:g} to {span[1]:g}"
        given = f", for those values of {', '.join(variables(model))}" * bool(variables(model))
        select = ", or it has no select rate at those durations" * (selection_of(model) is not None)
        return f"its hazard is negative, infinite or undefined there{given}{select}"
    text = f"its ages run from {table.ages[0]:g} to {table.ages[-1]:g}"
    if table.select is not None and table.select_ages is not None:
        text += f", and its ages at selection from {table.select_ages[0]:g} to {table.select_ages[-1]:g}"
    return text + ", and a rate of 1 has no finite hazard" * bool((table.q == 1).any())
