"""Clocks: where the years of age, of duration and of the calendar end on the time scale of each life."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.crude.anniversaries import Anniversaries, origin_of
from jaxgrad.crude.spells import arguments_beside
from jaxgrad.errors import DataError
from jaxgrad.files.options import option
from jaxgrad.observations import Observations
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.rows import describe_rows, source_table
from jaxgrad.observations.scales import BIRTH, ISSUE, ORIGIN, stated_scale

SCALES = ("age", "duration", "year")
# Two clocks that tick this close together, in years, differ only by rounding.
TOGETHER = 1e-10


class Clock(NamedTuple):
    """Year `k` ends at the time `k + 1 + offset + shift`.

    With dates that is only nearly so: it ends `k + 1 + offset` years after `other`, and time counts from `origin`.
    A clock of policy months or quarters has "years" of fewer `months`, and no offset.
    """

    offset: float
    shift: np.ndarray | float = 0.0
    origin: np.ndarray | None = None
    other: np.ndarray | int = 0
    months: int = 12

    @property
    def is_own(self) -> bool:
        """Whether this is the time scale of the observations themselves."""
        return np.ndim(self.shift) == 0 and bool(self.shift == 0)

    def take(self, rows: np.ndarray) -> "Clock":
        parts: tuple[Any, ...] = self[1:4]
        shift, origin, other = (values[rows] if np.ndim(values) else values for values in parts)
        return Clock(self.offset, shift, origin, other, self.months)

    def keys(self) -> list[np.ndarray]:
        """What two lives must share for their years to end at the same times."""
        parts = [self.shift] if self.origin is None else [self.origin, self.other]
        return [values for values in parts if isinstance(values, np.ndarray) and values.ndim]

    def end(self, year: np.ndarray) -> np.ndarray:
        if self.origin is None:
            return (year + (1 + self.offset)) / (12 // self.months) + self.shift
        other = Anniversaries(self.other)
        if self.months != 12:
            return Anniversaries(self.origin).years_at(other.monthly(self.months * (year + 1)))
        whole, part = divmod(1 + self.offset, 1)
        day = other.on(year + int(whole))
        if part:
            day = day + part * (other.on(year + int(whole) + 1) - day)
        return Anniversaries(self.origin).years_at(day)

    def _near(self, time: np.ndarray) -> np.ndarray:
        """The year whose end is nearest."""
        return np.rint((time - self.shift) * (12 // self.months) - self.offset).astype(np.int64) - 1

    def years(self, entry: np.ndarray, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last year that each spell (`entry`, `exit`] touches."""
        slack = 0.0 if self.is_own and self.months == 12 else TOGETHER
        first, last = self._near(entry), self._near(exit)
        first += self.end(first) <= entry + slack
        last += self.end(last) < exit - slack
        # A spell of no length on a boundary goes where a fit would put it, but never before birth, issue or the study.
        last = np.where(exit == 0, np.maximum(first, last), last) if self.is_own else np.maximum(first, last)
        return np.minimum(first, last), last


def own_scale(data: Observations) -> str:
    """What the times of the observations measure."""
    return "duration" if stated_scale(data) == "duration" else "age"


def on_scale(data: Observations, scale: str) -> Observations:
    """Lives from `from_dates`, with their times as it would have given them on this scale."""
    if scale == own_scale(data):
        return data
    clock = clock_for(data, scale, 0.0, None, None)
    if clock.origin is None:
        return data
    old, new = Anniversaries(clock.origin), Anniversaries(clock.other)
    entry, lower = (new.years_at(old.day_at(time)) for time in (data.entry, data.lower))
    table = source_table(data).with_columns({ORIGIN: clock.other})
    return data.replace(entry=entry, lower=lower, upper=np.where(np.isfinite(data.upper), lower, np.inf), table=table)


def policy_clock(data: Observations, months: int, birth: Column, issue: Column) -> Clock:
    """The clock that ticks every so many months from issue."""
    clock = clock_for(data, "duration", 0.0, birth, issue)
    if months != 12 and ORIGIN in source_table(data):
        origin, issued = _origins(data, ORIGIN), _origins(data, ISSUE)
        clock = Clock(0.0, (issued - origin) / 366, origin, issued)
    return clock._replace(months=months)


def _origins(data: Observations, name: str) -> np.ndarray:
    values = source_table(data).numbers(name)
    if np.isnan(values).any():
        raise DataError(f"The dates for this time scale are missing in {describe_rows(data, np.isnan(values))}.")
    return values.astype(np.int64)


def _dated(offset: float, origin: np.ndarray, other: np.ndarray | int) -> Clock:
    return Clock(offset) if np.array_equal(origin, other) else Clock(offset, (other - origin) / 366, origin, other)


def clock_for(data: Observations, scale: str, offset: float, birth: Column, issue: Column) -> Clock:
    """The clock of one scale, from the dates that `from_dates` kept or from the columns that the caller names."""
    table = source_table(data)
    clash = f" To group by the column {scale!r} instead, rename it." if scale in table else ""
    if ORIGIN in table:
        if birth is not None or issue is not None:
            raise DataError("These observations came from dates: give birth and issue to from_dates instead.")
        other = {"age": BIRTH, "duration": ISSUE}.get(scale)
        if other is not None and other not in table:
            needed = f"{option('birth')} or {option('issue_age')}" if scale == "age" else option("issue")
            raise DataError(f"A table by {scale} needs {needed} with the dates.{clash}")
        return _dated(offset, _origins(data, ORIGIN), 0 if other is None else _origins(data, other))
    if scale == "age":
        return Clock(offset)
    role, value = ("issue", issue) if scale == "duration" else ("birth", birth)
    if value is None:
        meaning = "the age at issue, or 0 if the times are durations" if role == "issue" else "a date or a decimal year"
        raise DataError(f"A table by {scale} needs {option(role)}: {meaning}.{clash}")
    given = arguments_beside(data, **{role: value})
    source, name = given.source(role)
    if role == "birth" and source.is_date(name):
        dates = given.keep(role, source.dates(name))
        given.forbid(np.isnat(dates), "{birth} is missing", role)
        return _dated(offset, origin_of(dates.view(np.int64)), 0)
    times = given.numbers(role)
    given.require_finite(role)
    if role == "birth":
        given.forbid(np.abs(times) > 9999, "{birth} is not a decimal year such as 1950.5", role)
        return Clock(offset, -times)
    given.keep("entry", data.entry)
    given.forbid(times > data.entry + TOGETHER, "{issue} is after the entry", "issue", "entry")
    return Clock(offset, times if times.any() else 0.0)
