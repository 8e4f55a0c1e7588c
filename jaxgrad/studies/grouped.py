"""The terms of a study of deaths and exposures, with what a graduation's tests expect of each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.crude.spells import arguments_beside, refuse
from jaxgrad.errors import DataError
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.select import DURATIONS, Selection, at_duration, selection_of
from jaxgrad.hazards.graduated.selection import selection_notes
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.likelihood.kind import bind
from jaxgrad.observations import INITIAL, Observations
from jaxgrad.observations.rows import column, source_table
from jaxgrad.studies.bands import Bands
from jaxgrad.studies.cells import Terms
from jaxgrad.studies.reach import fit_notes, reach_of
from jaxgrad.studies.standards import model_of, span_of, years_needed

# No column of the data has such a name.
_DURATION = "#duration"


def _durations(data: Observations, selection: Selection) -> np.ndarray | None:
    """Each row's duration as a select table counts them, if a column has them."""
    if (source := selection.source(source_table(data))) is None:
        return None
    given, first = arguments_beside(data, duration=source[0]), DURATIONS.get(source[0].casefold(), 0)
    years = given.numbers("duration")
    given.forbid(~(years >= first) | (years % 1 != 0), f"{{duration}} is not a whole number from {first}", "duration")
    return years + source[1]


def _rates(found: Experience, model: Hazard, rows: np.ndarray, cause: str | None) -> np.ndarray:
    """The model's rate for some rows: NaN for those that its table does not span."""
    start, end, rates = found.cells["start"][rows], found.cells["end"][rows], np.full(len(rows), np.nan)
    low, high = span_of(model) or (-np.inf, np.inf)
    if (inside := (start >= low - 1e-9) & (end <= high + 1e-9)).any():
        rates[inside] = found.rates(model, start[inside], end[inside], rows[inside], cause).values
    return rates


def grouped_terms(
    data: Observations, standard: Any, cause: str | None, age_bands: Bands | None, scale: str
) -> tuple[Iterator[Terms], list[str]]:
    """The terms and any cautions. `cause` is one of the model's own, or else the data are of one decrement."""
    model = model_of(standard)
    durations = None if (selection := selection_of(model)) is None else _durations(data, selection)
    if durations is not None and not isinstance(model, StandardTable):
        model = at_duration(model, Column(_DURATION))
        data = data.replace(table=source_table(data).with_columns({_DURATION: durations}))
    model, data = bind(model, data)
    found, age = experience(data, model, cause=cause), column(data, "age")
    cells, row = found.cells, np.arange(len(data))
    if age_bands is not None:
        last = found.last[found.group]
        advice = "Choose bands that begin where the rows' do"
        refuse(
            data.replace(count=np.ones(len(data))),
            age_bands.places(age) != age_bands.places(last),
            "A band of age cuts through the ages",
            advice,
        )
    if isinstance(model, StandardTable) and selection and durations is not None:
        rates, notes, durations = np.empty(len(data)), [], durations.clip(max=selection.period)
        for duration in np.unique(durations):
            rows = np.flatnonzero(durations == duration)
            rates[rows] = _rates(found, model.at_duration(int(duration)), rows, None)
    else:
        rates, notes = _rates(found, model, row, cause), selection_notes(model, data)
        if selection and durations is None:
            notes = [
                f"The select table's ultimate rates are used throughout, as there is no column {selection.column!r}."
            ]
    notes += fit_notes(reach_of(standard, cells["start"], cells["end"], cells["exposure"]), model, scale)
    with np.errstate(invalid="ignore"):
        expected = cells["exposure"] * rates
        variance = expected * cells["ratio"] * (1 - rates if found.kind == INITIAL else 1.0)
    years = years_needed(model, (cells["start"] + cells["end"]) / 2, source_table(data).numbers)
    return iter([Terms(row, {"age": age}, age, cells["deaths"], expected, cells["exposure"], variance, years)]), notes


def refuse_for_lives(**given: Any) -> None:
    """Refuse the arguments that describe lives, since deaths and exposures have already been counted."""
    if names := [name for name, value in given.items() if value is not None]:
        raise DataError(f"{names[0]!r} is for records of lives, and these data are deaths and exposures.")
