"""From dated records and a study window to observations."""

import itertools
from typing import Any, Literal

import numpy as np

from jaxgrad.crude.anniversaries import Anniversaries, origin_of
from jaxgrad.crude.durations import Unit, exits_after
from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.files.options import option
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.observations.arguments import Arguments, Column, Invalid
from jaxgrad.observations.scales import BIRTH, ISSUE, ORIGIN

_MOMENT = "_moment_of_exit"
_DATES = ("birth", "issue", "entry", "exit")
LONGEST_LIFE = 150
_NEVER = np.iinfo(np.int64).max - 1


def from_dates(
    table: Any = None,
    *,
    exit: Column = None,
    entry: Column = None,
    birth: Column = None,
    issue: Column = None,
    issue_age: Column = None,
    event: Column = None,
    event_value: Any = None,
    cause: Column = None,
    censored: Any = None,
    start: Any = None,
    end: Any = None,
    scale: Literal["age", "duration"] | None = None,
    exit_day: bool = True,
    count: Column = None,
    weight: Column = None,
    invalid: Invalid = "raise",
    duration: Column = None,
    duration_unit: Unit = "years",
    duration_from: Literal["entry", "issue"] | None = None,
) -> Observations:
    """Lives with dates, as observations in years of age or of policy duration.

    A year runs from one anniversary to the next, so a birthday is a whole age and a day is 1/365 or 1/366. In a
    common year the anniversary of 29 February is the 28th. The days of entry and of exit both count as lived: a
    death on a birthday belongs to the new age, with one day of exposure there.

    Args:
        table: A pandas, polars or Arrow table, a dict of columns, or a path. Leave it out when passing arrays.
        exit: The date of leaving, empty for a life still in force at `end`. This and the other dates are each a
            column name or an array.
        entry: The date on which observation began, if not at issue, or failing that at birth.
        birth: The date of birth.
        issue: The policy's date of issue.
        issue_age: The whole age at issue, where the date of birth is not known. Ages then change on policy
            anniversaries.
        event: Whether the life left by an event. Without `event` and `cause`, every date of exit is one.
        event_value: The value of `event` that means an event.
        cause: The status column: why the life left.
        censored: The label in `cause`, or a list of them, that means no event, such as "Active".
        start: The first day of the study. Lives in force then enter there, and earlier exits are left out.
        end: The last day of the study. Lives in force then withdraw there, and later entries are left out.
        scale: What the times measure. The default is "age" if ages are known.
        exit_day: With False, a life leaves as its day of exit begins. An exit on an anniversary then belongs to the
            year that ends there, as suits a lapse at renewal, or spells of which each begins as the last ends.
        count: How many identical lives the row stands for.
        weight: A sampling or amount weight.
        invalid: "drop" leaves out invalid rows, with a warning that counts them, instead of raising `DataError`.
        duration: In place of `exit`, the time until it. The life leaves at that very moment, whatever `exit_day` is.
        duration_unit: "years", "quarters" or "months", all by the calendar; or "days".
        duration_from: Whether `duration` counts from `entry` or from `issue`, if both are given.
    """
    scale = _scale(scale, birth, issue, issue_age)
    first, last = _window_day(start, "start", -_NEVER), _window_day(end, "end", _NEVER)
    if last < first:
        raise DataError(f"The study ends on {end}, before it starts on {start}.")
    if (exit is None) == (duration is None):
        raise DataError(f"Give one of {option('exit')}, the date of leaving, and {option('duration')}.")
    columns = {"birth": birth, "issue": issue, "entry": entry, "exit": exit, "issue_age": issue_age}
    source, names = _gather(Arguments(table, invalid, **columns, duration=duration))
    if duration is not None:
        source, names = _with_exits(source, names, duration_unit, duration_from)
    if event is None and cause is None:
        event = ~np.isnat(source.dates(names["exit"]))
    data = lifetimes(
        source, exit=0.0, event=event, event_value=event_value, cause=cause, censored=censored, count=count,
        weight=weight, invalid=invalid,
    )  # fmt: skip
    given = Arguments(data.table, invalid, **names)
    _check(given, data, last)
    data = given.finish(data)
    assert data.table is not None

    days = {role: data.table.dates(names[role]).view(np.int64) for role in _DATES if role in names}
    began = days[next(role for role in ("entry", "issue", "birth") if role in days)]
    ended = np.where(np.isnat(days["exit"].view("datetime64[D]")), _NEVER, days["exit"]) + bool(exit_day)
    if duration is not None:
        ended = np.nan_to_num(data.table.numbers(_MOMENT), nan=_NEVER)
    inside = (began <= last) & ((ended > first) | (began >= first))
    if not inside.any():
        raise DataError(f"No life was observed inside the study window ({start or 'any start'} to {end or 'any end'}).")
    origins = {name: origin_of(days[role]) for name, role in ((BIRTH, "birth"), (ISSUE, "issue")) if role in days}
    if issue_age is not None:
        origins[BIRTH] = origins[ISSUE] - 366 * data.table.numbers(names["issue_age"]).astype(np.int64)
    origins[ORIGIN] = origins[BIRTH if scale == "age" else ISSUE]

    happened, years = np.isfinite(data.upper) & (ended <= last + 1), Anniversaries(origins[ORIGIN])
    lower = years.years_at(np.minimum(ended, last + 1))
    data = data.replace(
        entry=years.years_at(np.maximum(began, first)),
        lower=lower,
        upper=np.where(happened, lower, np.inf),
        cause=np.where(happened, data.cause, -1).astype(np.int32),
        table=data.table.with_columns(origins),
    )
    return data if inside.all() else data[inside]


def _scale(scale: str | None, birth: Column, issue: Column, issue_age: Column) -> Any:
    if scale not in (None, "age", "duration"):
        raise DataError(f'scale must be "age" or "duration", not {scale!r}.')
    if birth is not None and issue_age is not None:
        raise DataError(f"Give one of {option('birth')} and {option('issue_age')}, not both.")
    if issue is None and (birth is None or scale == "duration"):
        other = "" if scale == "duration" or issue_age is not None else f", or of birth as {option('birth')}"
        raise DataError(f"Time needs an origin: give the date of issue as {option('issue')}{other}.")
    has_age = birth is not None or issue_age is not None
    if scale == "age" and not has_age:
        raise DataError(f"Ages need {option('birth')} or {option('issue_age')}.")
    return scale or ("age" if has_age else "duration")


def _window_day(value: Any, role: str, default: int) -> int:
    if value is None:
        return default
    try:
        day = as_table({role: [value]}).dates(role)[0]
    except DataError:
        day = np.datetime64("NaT", "D")
    # A bare 2019 would otherwise pass for a spreadsheet's count of days.
    if np.isnat(day) or isinstance(value, int | float | np.number):
        raise DataError(f"The study's {role} must be a date such as '2024-01-31', not {value!r}.")
    return int(day.astype(np.int64))


def _gather(given: Arguments) -> tuple[Table, dict[str, str]]:
    """One table that holds the arrays too, so that they lose the same rows, and each role's name in it."""
    table = given.table
    names = {role: value for role, value in given.given.items() if isinstance(value, str)}
    for role, value in given.given.items():
        if role not in names:
            names[role] = f"_{role}_given" if table is not None and role in table else role
            column = {names[role]: value if np.ndim(value) else [value] * given.length}
            table = as_table(column) if table is None else table.with_columns(column)
    assert table is not None
    return table, names


def _with_exits(table: Table, names: dict[str, str], unit: str, since: str | None) -> tuple[Table, dict[str, str]]:
    """The table with the moment at which each duration ends, and its date under a name that messages can use."""
    moments = exits_after(table, names, unit, since)
    days = np.where(np.isnan(moments), np.datetime64("NaT", "D"), np.nan_to_num(moments // 1).astype("datetime64[D]"))
    name = f"the exit after {names['duration']}"
    return table.with_columns({_MOMENT: moments, name: days}), names | {"exit": name}


def _check(given: Arguments, data: Observations, last: int) -> None:
    assert given.table is not None
    if "duration" in given.given:
        given.forbid(given.numbers("duration") < 0, "{duration} is negative", "duration")
    dates = {role: given.keep(role, given.table.dates(given.name(role))) for role in _DATES if role in given.given}
    roles = list(dates)
    for role in roles[:-1]:
        given.forbid(np.isnat(dates[role]), f"{{{role}}} is missing", role)
    for earlier, later in itertools.pairwise(roles):
        problem = f"{{birth}} is after {{{later}}}" if earlier == "birth" else f"{{{later}}} is before {{{earlier}}}"
        given.forbid(dates[later] < dates[earlier], problem, earlier, later)

    open_ended, shown, advice = np.isnat(dates["exit"]), [], "Correct it"
    if data.causes:
        shown = ["status"]
        given.keep("status", np.array([*data.causes, ""], dtype=object)[data.cause])
        advice = f"If that status means still in force, name it with {option('censored')}. Otherwise correct it"
    given.forbid(open_ended & np.isfinite(data.upper), "{exit} is missing for an event", *shown, advice=advice)
    advice = f"If the life is still in force, give the study's last day as {option('end')}. Otherwise correct it"
    if last == _NEVER:
        given.forbid(open_ended & np.isinf(data.upper), "{exit} is missing", advice=advice)

    stop = np.minimum(np.where(open_ended, _NEVER, dates["exit"].view(np.int64)), last).astype(float)
    lived = (stop - dates[roles[0]].view(np.int64)) / 365.25
    endless = (lived > LONGEST_LIFE) & (stop < _NEVER) & ~np.isnat(dates[roles[0]])
    problem = f"{{exit}} is more than {LONGEST_LIFE} years after {{{roles[0]}}}"
    given.forbid(endless, problem, roles[0], "exit", advice=advice)
    if "issue_age" in given.given:
        age = given.numbers("issue_age")
        whole = (age == np.round(age)) & (age >= 0) & (age <= LONGEST_LIFE)
        given.forbid(~whole, f"{{issue_age}} is not a whole age from 0 to {LONGEST_LIFE}", "issue_age")
