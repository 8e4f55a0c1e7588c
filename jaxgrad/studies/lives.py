"""The terms of a study of lives: the standard's hazard over each piece of the time lived."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates import effects
from jaxgrad.crude.clocks import Clock, clock_for, on_scale, own_scale, policy_clock
from jaxgrad.crude.spells import Spells, read_spells, refuse
from jaxgrad.errors import DataError
from jaxgrad.files.options import option
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.select import at_duration, selection_of
from jaxgrad.hazards.graduated.selection import selection_notes, ultimate_part
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.kinds.lives.expectation import actual_and_expected
from jaxgrad.kinds.lives.residuals import row_laws
from jaxgrad.likelihood.kind import bind
from jaxgrad.observations import Observations
from jaxgrad.observations.aggregates import AGE_OFFSETS
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.rows import column, source_table, unlinked
from jaxgrad.observations.scales import BIRTH, ISSUE, ORIGIN
from jaxgrad.studies.cells import POLICY_PERIODS, TIME_SCALES, Terms, own_columns
from jaxgrad.studies.pieces import Pieces, cut
from jaxgrad.studies.reach import (
    fit_notes,
    newborn_notes,
    reach_of,
    require_fit_in_years,
    require_same_scale,
    require_years,
)
from jaxgrad.studies.select import YearlyHazards
from jaxgrad.studies.standards import (
    adds_age,
    by_age,
    calendar_columns,
    model_of,
    span_of,
    table_of,
    variables,
    years_needed,
)

# The clock of the standard's own years, and the column of its durations. No time scale or column has such a name.
_RATE, _SELECT = "#rate", "#select"
# The standard's hazard for some pieces, integrated between two times on its own scale.
Accrual = Callable[[Pieces, np.ndarray, np.ndarray], np.ndarray]
# For each variable that a time scale supplies, that scale and the variable's value in its first year.
Supplied = Mapping[str, tuple[str, float]]


class Timing(NamedTuple):
    """The arguments of `experience_study` that say how time is counted."""

    scale: str | None
    exposure: str
    age_definition: str
    birth: Column
    issue: Column


def _scale(data: Observations, model: Hazard, timing: Timing) -> str:
    """What the standard's times measure. A table is never silently taken to be by duration."""
    dated = ORIGIN in (table := source_table(data))
    aged = BIRTH in table if dated else not (isinstance(timing.issue, int | float) and timing.issue == 0)
    if timing.scale is None and not aged and by_age(model):
        ages = f"{option('birth')} or {option('issue_age')}" if dated else f"the age at issue as {option('issue')}"
        raise DataError(
            f"The standard table is taken to be by age, and the records have only durations. Give {ages}. "
            f"If the table is by duration, counted from 0, pass {option('scale', 'duration')}."
        )
    if timing.scale == "duration" and selection_of(model):
        raise DataError("A select table is by age, and its durations are found from the issue. Leave the scale as age.")
    if timing.scale is None and not by_age(model):
        return own_scale(data) if aged and not adds_age(model) else "duration"
    return timing.scale or "age"


def _clock(data: Observations, name: str, timing: Timing) -> Clock:
    if name in POLICY_PERIODS:
        return policy_clock(data, POLICY_PERIODS[name], timing.birth, timing.issue)
    offset = AGE_OFFSETS[timing.age_definition] if name == "age" else 0.0
    return clock_for(data, name, offset, timing.birth, timing.issue)


def _read(pieces: Pieces, supplied: Supplied) -> dict[str, np.ndarray]:
    return {name: pieces.years[scale] + first for name, (scale, first) in supplied.items()}


def _selecting(model: Hazard, data: Observations, timing: Timing) -> tuple[Hazard, Supplied, list[str]]:
    """The model with any select rates by the time since issue, what that needs supplied, and any cautions."""
    selection, issued = selection_of(model), ISSUE in source_table(data) or timing.issue is not None
    if selection and issued and selection.first is not None:
        law = model if isinstance(model, StandardTable) else at_duration(model, effects.Column(_SELECT))
        return law, {_SELECT: ("duration", selection.first)}, []
    if selection and not selection.reads_durations:
        advice = f" For its select rates, give {option('issue')}." * (not issued)
        return model, {}, [f"The select table's ultimate rates are used throughout.{advice}"]
    if issued and ultimate_part(model) and not adds_age(model):
        note = (
            "The model rests on a select table's ultimate rates, and uses them at every duration. For the select "
            "rates, take the table itself as the standard."
        )
        return model, {}, [note]
    return model, {}, selection_notes(model, data)


def _time_variables(model: Hazard, data: Observations, timing: Timing) -> Supplied:
    """The model's variables that time scales supply: those that the records lack, and the year of a surface."""
    knows_years = (ORIGIN in source_table(data) or timing.birth is not None) and not data.histories
    found = {name: ("year", 0.0) for name in calendar_columns(model) if knows_years and name.casefold() == "year"}
    for name in variables(model):
        if name not in (_SELECT, *found) and name not in source_table(data):
            if (scale := name.casefold()) in TIME_SCALES:
                found[name] = scale, float(scale in POLICY_PERIODS)
            elif data.table is not None:
                own_columns(data).find(name)
    if found and adds_age(model):
        raise DataError(f"RelativeSurvival needs the column {next(iter(found))!r}, and the records have none.")
    return found


def _of_model(model: Hazard, data: Observations, causes: Sequence[str], supplied: Supplied) -> Accrual:
    """The hazard of a law, whose covariates are the records' columns and the time scales that are `supplied`."""
    if data.histories and supplied:
        if lacking := [name for name in supplied if name != _SELECT]:
            raise DataError(f"The model needs a column {lacking[0]!r}. Split the lives' histories, and add it.")
    elif data.histories:
        model, data = row_laws(*bind(model, data))
    none = np.full(len(data), -1, np.int32)
    data = unlinked(data).replace(upper=np.full(len(data), np.inf), cause=none, causes=(), cause_sets=())
    if not supplied:
        model, data = bind(model, data)
    whole = not model.by_cause() or set(causes) in (set(), set(model.by_cause()))

    def accrued(pieces: Pieces, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        law, rows = model, data[pieces.row].replace(entry=start, lower=end)
        if supplied:
            table = source_table(rows)
            read = {
                table.find(name) if name in table else name: times for name, times in _read(pieces, supplied).items()
            }
            table = table.with_columns(read)
            law, rows = bind(model, rows.replace(table=table))
        return np.sum([actual_and_expected(law, rows, name)[1] for name in ([None] if whole else causes)], axis=0)

    return accrued


def _of_table(table: StandardTable, select: bool) -> Accrual:
    hazards = YearlyHazards(table)

    def accrued(pieces: Pieces, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return hazards.between(pieces.years[_RATE], pieces.years["duration"] if select else None, start, end)

    return accrued


def _variable_notes(model: Hazard, data: Observations, supplied: Supplied) -> list[str]:
    """A caution for each variable that could be either a column or the time scale of that name."""
    attained = [
        f"The records have no column {name!r}, so the model reads the age attained. If it was fitted to the age at "
        "entry, add that column."
        for name in supplied
        if name.casefold() == "age"
    ]
    return attained + [
        f"The model reads {name!r} from the records' own column, which does not change as time passes. If it was "
        f"fitted to a table by {name.casefold()}, rename that column."
        for name in variables(model)
        if name.casefold() in TIME_SCALES
        and name.casefold() != "age"
        and name not in supplied
        and name in source_table(data)
    ]


def _time_notes(standard: Any, spells: Spells, shift: np.ndarray, scale: str, timing: Timing, dated: bool) -> list[str]:
    """Cautions where the records' times may not be the standard's, and a refusal where they can hardly be."""
    model, entry, exit = model_of(standard), spells.entry - shift, spells.exit - shift
    reach, tabled = reach_of(standard, entry, exit, spells.mass * (exit - entry)), table_of(model) is not None
    if tabled and scale == "age":
        require_years(exit[spells.mass > 0], "A table by age")
    if reach is not None and dated:
        require_fit_in_years(reach, scale)
    if reach is not None and timing.scale is None and not by_age(model):
        require_same_scale(reach, scale)
    guessed = tabled and not dated and timing.scale is None
    return fit_notes(reach, model, scale) + (newborn_notes(entry, exit) if guessed else [])


def _refuse_inexact(data: Observations) -> None:
    advice = "Use actual_expected, which allows for that"
    refuse(data, np.isfinite(column(data, "horizon")), "A study cannot allow for the right truncation", advice)
    problem = "A study needs exact times, but the event is only known to lie in an interval"
    refuse(data, np.isfinite(data.upper) & (data.upper > data.lower), problem, advice)


def life_terms(
    data: Observations, standard: Any, scales: Sequence[str], cause: Any, causes: Sequence[str], timing: Timing
) -> tuple[Iterator[Terms], str, list[str]]:
    """The terms in blocks, what the standard's times measure, and any cautions."""
    _refuse_inexact(data)
    model, initial, dated = model_of(standard), timing.exposure == "initial", ORIGIN in source_table(data)
    if initial and (short := [name for name in scales if POLICY_PERIODS.get(name, 12) < 12]):
        raise DataError(f"Initial exposure is for whole years, and would distort a study by {short[0]}. Use central.")
    scale, span = _scale(data, model, timing), span_of(model)
    if dated:
        data = on_scale(data, scale)
    elif scale == "duration" and timing.issue is None:
        timing = timing._replace(issue=0.0)
    spells = read_spells(data, "A study", cause=cause)
    # Without dates the times stay ages, and a standard by duration reads them less the age at issue.
    rate = _clock(data, "duration", timing) if scale == "duration" and not dated else Clock(0.0)
    rate = rate._replace(offset=0.0 if span is None else span[0] % 1)
    shift = np.broadcast_to(rate.shift, len(data))

    if yearly := [name for name in scales if name not in ("age", "duration")] + ["initial exposure"] * initial:
        require_years(spells.exit[spells.mass > 0], f"A study by {yearly[0]}")
    model, supplied, notes = _selecting(model, data, timing)
    supplied = {**supplied, **_time_variables(model, data, timing)}
    clocks = {name: _clock(data, name, timing) for name in (*scales, *(each for each, _ in supplied.values()))}
    clocks |= {_RATE: rate} if span is not None or initial else {}
    if isinstance(model, StandardTable):
        accrued = _of_table(model, _SELECT in supplied)
    else:
        moved = data.replace(entry=data.entry - shift, lower=data.lower - shift, upper=data.upper - shift)
        accrued = _of_model(model, moved, causes, supplied)
    notes += _time_notes(standard, spells, shift, scale, timing, dated) + _variable_notes(model, data, supplied)
    square, own = spells.square * column(data, "variance_ratio"), source_table(data)

    def terms(pieces: Pieces) -> Terms:
        row, event = pieces.row, spells.event[pieces.row] & pieces.final
        start, end = np.maximum(pieces.start - shift[row], np.minimum(pieces.start, 0.0)), pieces.end - shift[row]
        age = pieces.years[_RATE] + rate.offset if _RATE in clocks else np.floor(start)
        if initial:
            q = -np.expm1(-accrued(pieces, age + 0.0, age + 1.0))
            exposure = np.where(event, age + 1, end) - start
            expected, variance = q * exposure, q * (1 - q) * exposure
        else:
            exposure = end - start
            expected = variance = accrued(pieces, start, end)
        if span is not None and table_of(model) is None:
            expected = np.where((age < span[0]) | (age >= span[1]), np.nan, expected)
        times = {name: pieces.years[name] + (name in POLICY_PERIODS) for name in scales}
        mass, read = spells.mass[row], _read(pieces, supplied)
        years = years_needed(model, start, lambda name: read[name] if name in read else own.numbers(name)[row])
        return Terms(row, times, age, mass * event, mass * expected, mass * exposure, square[row] * variance, years)

    return map(terms, cut(spells, clocks)), scale, notes
