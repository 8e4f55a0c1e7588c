"""The terms of a study of deaths and exposures, with what a graduation's tests expect of each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgrad.crude.spells import arguments_beside, refuse
from jaxgrad.errors import DataError
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.selection import selection_notes
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.likelihood.kinds import bind
from jaxgrad.observations import INITIAL, Observations
from jaxgrad.observations.rows import column, source_table
from jaxgrad.studies.bands import Bands
from jaxgrad.studies.cells import Terms
from jaxgrad.studies.reach import fit_notes, reach_of
from jaxgrad.studies.select import select_period
from jaxgrad.studies.standards import model_of, table_of


def _durations(data: Observations) -> np.ndarray | None:
    """Each row's whole years since selection, if a column has them."""
    for name, first in (("duration", 0), ("policy_year", 1)):
        if name in source_table(data):
            given = arguments_beside(data, duration=name)
            years = given.numbers("duration")
            given.forbid(
                ~(years >= first) | (years % 1 != 0), f"{{duration}} is not a whole number from {first}", "duration"
            )
            return years - first
    return None


def _rates(found: Experience, model: Hazard, rows: np.ndarray, cause: str | None) -> np.ndarray:
    """The model's rate for some rows: NaN for those that its table does not span."""
    start, end, rates = found.cells["start"][rows], found.cells["end"][rows], np.full(len(rows), np.nan)
    table = table_of(model)
    low, high = (-np.inf, np.inf) if table is None else (table.ages[0] - 1e-9, table.ages[-1] + 1 + 1e-9)
    if (inside := (start >= low) & (end <= high)).any():
        rates[inside] = found.rates(model, start[inside], end[inside], rows[inside], cause).values
    return rates


def grouped_terms(
    data: Observations, standard: Any, cause: str | None, age_bands: Bands | None, scale: str
) -> tuple[Iterator[Terms], list[str]]:
    """The terms and any cautions. `cause` is one of the model's own, or else the data are of one decrement."""
    model, data = bind(model_of(standard), data)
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
    if isinstance(model, StandardTable) and select_period(model) and (durations := _durations(data)) is not None:
        rates, notes, durations = np.empty(len(data)), [], durations.clip(max=select_period(model))
        for duration in np.unique(durations):
            rows = np.flatnonzero(durations == duration)
            rates[rows] = _rates(found, model.at_duration(int(duration)), rows, None)
    else:
        rates, notes = _rates(found, model, row, cause), selection_notes(model, data)
        if isinstance(model, StandardTable) and select_period(model):
            notes = ["The select table's ultimate rates are used throughout, as there is no column 'duration'."]
    notes += fit_notes(reach_of(standard, cells["start"], cells["end"], cells["exposure"]), model, scale)
    with np.errstate(invalid="ignore"):
        expected = cells["exposure"] * rates
        variance = expected * cells["ratio"] * (1 - rates if found.kind == INITIAL else 1.0)
    return iter([Terms(row, {"age": age}, age, cells["deaths"], expected, cells["exposure"], variance)]), notes


def refuse_for_lives(**given: Any) -> None:
    """Refuse the arguments that describe lives, since deaths and exposures have already been counted."""
    if names := [name for name, value in given.items() if value is not None]:
        raise DataError(f"{names[0]!r} is for records of lives, and these data are deaths and exposures.")
