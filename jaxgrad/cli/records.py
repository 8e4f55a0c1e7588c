"""Records of lives, with ages, dates or durations: the flags that `rates`, `study` and `fit` share."""

import argparse
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.files.limits import MAX_GROUPS
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.observations.arguments import Arguments
from jaxgrad.observations.groups import with_values
from jaxgrad.observations.individuals import is_label

_COLUMNS = {
    "exit": "when the life left: an age, or a date that is empty for those still in force (default: exit)",
    "entry": "when observation began (default: entry if there is one; else issue, birth or 0)",
    "event": "whether the life left by an event (default: event, if there is one and no status is named)",
    "count": "how many identical lives each row stands for",
    "weight": "a sampling weight",
    "amount": "an amount, to give every figure by amounts as well as by lives",
}
_ORIGINS = {
    "birth": "the date of birth; with ages, it may be a decimal year",
    "issue": "the date of issue; with ages, the age at issue, or 0 if the times are durations",
    "issue_age": "the whole age at issue, where there are dates but none of birth",
    "duration": "in place of --exit, the time until it from entry or issue",
}
TIME_FLAGS = (*_ORIGINS, "duration_unit", "duration_from", "end", "no_exit_day")
# A spreadsheet's counts of days are larger than this, and ages are not.
_MOST_AGE = 3000


class Lives(NamedTuple):
    """Observations, the `birth` and `issue` that go with them if they are not dated, and the columns that were used."""

    data: Observations
    origins: dict[str, Any]
    columns: dict[str, Any]
    dated: bool

    @property
    def are_durations(self) -> bool:
        """Whether they have no dates, and times that are known to count from issue."""
        return not self.dated and self.origins["issue"] == 0


def add_time_arguments(group: Any) -> None:
    """The flags that say where time counts from, and when the study ends."""
    add = group.add_argument
    for name, meaning in _ORIGINS.items():
        add("--" + name.replace("_", "-"), metavar="COLUMN", help=meaning)
    add(
        "--duration-unit", choices=("years", "quarters", "months", "days"),
        help="the unit of --duration, which is then turned into years",
    )  # fmt: skip
    add("--duration-from", choices=("entry", "issue"), help="where --duration counts from, if both are given")
    add("--end", metavar="DATE", help="the study's last day")
    add("--no-exit-day", action="store_true", help="do not count the day of exit as lived")


def add_record_arguments(parser: argparse.ArgumentParser) -> None:
    columns = parser.add_argument_group("columns")
    for name, meaning in _COLUMNS.items():
        columns.add_argument(f"--{name}", metavar="COLUMN", help=meaning)
    columns.add_argument("--cause", "--status", metavar="COLUMN", help="why the life left")

    group = parser.add_argument_group("the study")
    add = group.add_argument
    add("--event-value", metavar="VALUE", action="append", help="a value of --event that means an event (repeatable)")
    add("--censored", metavar="LABEL", action="append", help="a status that means no event (repeatable)")
    add("--start", metavar="DATE", help="the study's first day")
    add_time_arguments(group)
    add("--invalid", choices=("raise", "drop"), default="raise", help="drop: leave out invalid rows, and count them")


def add_table_arguments(parser: argparse.ArgumentParser, by: str) -> Any:
    group = parser.add_argument_group("the table")
    add = group.add_argument
    add("--by", metavar="NAMES", action="append", help=by)
    add("--age-definition", choices=("last", "nearest", "next"), default="last", help="which birthday (default: last)")
    add("--decrement", metavar="LABEL", action="append", help="a cause that the rates are of (default: all together)")
    add("--level", type=float, default=0.95, help="the confidence level of the limits (default: 0.95)")
    add("-o", "--output", "--table", metavar="FILE", help="CSV, TSV, xlsx or Parquet (default: standard output)")
    return group


def keep_records(arguments: argparse.Namespace) -> None:
    output, source = arguments.output, arguments.file
    if output and os.path.exists(output) and os.path.exists(source) and os.path.samefile(output, source):
        raise DataError(f"The table would overwrite the records in {source!r}. Give --output another name.")


def by_names(arguments: argparse.Namespace, table: Table, unchecked: tuple[str, ...]) -> list[str]:
    """What --by names. All but the `unchecked`, such as time scales, are columns with few enough values."""
    names = [name for text in arguments.by or () for name in ([text] if text in table else text.split(","))]
    names = [name.strip() for name in names if name.strip()]
    for name in names:
        if name.lower() not in unchecked and (groups := len(table.labels(name).levels)) > MAX_GROUPS:
            raise DataError(
                f"{name!r} has {groups:,} different values, and --by takes at most {MAX_GROUPS:,}. "
                "If it is an identifier, leave it out; if it is a measurement, put it in bands first."
            )
    return names


def _columns(arguments: argparse.Namespace, table: Table) -> dict[str, Any]:
    """The keywords that `lifetimes` and `from_dates` share."""
    names = ("exit", "entry", "event", "event_value", "cause", "censored", "count", "weight", "invalid")
    columns = {name: getattr(arguments, name) for name in names}
    if arguments.duration and arguments.exit:
        raise DataError("Give one of --exit and --duration, not both.")
    if not arguments.duration and (arguments.duration_unit or arguments.duration_from):
        raise DataError("--duration-unit and --duration-from describe --duration, which is not given.")
    for name in ("entry", *["exit"] * (not arguments.duration), *["event"] * (not arguments.cause)):
        columns[name] = columns[name] or (name if name in table else None)
    if columns["exit"] is None and not arguments.duration:
        raise DataError(
            "Name the column of ages or dates at exit with --exit, or that of the time until exit with --duration. "
            f"The table is {table!r}."
        )
    if columns["event"] is None and columns["cause"] is None:
        for name in ("status", "cause"):
            if name in table:
                raise DataError(
                    f"Every exit would count as a death, but there is a column {table.find(name)!r}. Name it with "
                    "--status, and the labels that mean no event with --censored."
                )
    return columns | {name: _column(table, columns[name]) for name in ("entry", "event", "count", "weight")}


def _column(table: Table, text: str | None) -> Any:
    """A column's name, or the number that stands in its place."""
    try:
        return text if text is None or text in table else float(text)
    except ValueError:
        return text


def _could_be_dates(table: Table, name: Any) -> bool:
    return isinstance(name, str) and (not table.is_numeric(name) or bool((table.numbers(name) > _MOST_AGE).any()))


def _has_dates(arguments: argparse.Namespace, table: Table, columns: dict[str, Any]) -> bool:
    """Whether the times are dates."""
    if arguments.start or arguments.end or arguments.no_exit_day or (arguments.issue_age and not arguments.duration):
        return True
    times = [columns["exit"], columns["entry"], _column(table, arguments.issue) if arguments.duration else None]
    return any(
        table.is_date(name) or ((arguments.birth or arguments.issue) and _could_be_dates(table, name))
        for name in times
        if isinstance(name, str)
    )


def _exits(arguments: argparse.Namespace, table: Table, starts: dict[str, Any]) -> tuple[Table, str]:
    """The table with a column of the times at which the durations end, and its name."""
    from jaxgrad.crude.durations import PER_YEAR, counted_from

    given = {role: value for role, value in starts.items() if value is not None}
    start = given.get(counted_from(given, arguments.duration_from) or "", 0.0)
    time = table.numbers(arguments.duration) / PER_YEAR[arguments.duration_unit or "years"]
    name = f"the exit after {arguments.duration}"
    return table.with_columns({name: time + (table.numbers(start) if isinstance(start, str) else start)}), name


def read_lives(arguments: argparse.Namespace, table: Table, scale: Any = None, **more: Any) -> Lives:
    """The lives that the flags describe.

    Args:
        arguments: The flags.
        table: The records.
        scale: What the times of dated records are to measure.
        **more: Further keywords of `lifetimes`, for records without dates.
    """
    columns = _columns(arguments, table)
    if _has_dates(arguments, table, columns):
        from jaxgrad.crude import from_dates

        if more:
            raise DataError(f"--{next(iter(more)).replace('_', '-')} cannot be used with dates. Give ages instead.")
        names = ("birth", "issue", "issue_age", "start", "end", "duration", "duration_from")
        data = from_dates(
            table, **columns, **{name: getattr(arguments, name) for name in names}, scale=scale,
            exit_day=not arguments.no_exit_day, duration_unit=arguments.duration_unit or "years",
        )  # fmt: skip
        return Lives(data, {}, columns, dated=True)
    if arguments.issue and arguments.issue_age:
        raise DataError("Without dates, --issue is the age at issue. Give one of --issue and --issue-age, not both.")
    issue = _column(table, arguments.issue or arguments.issue_age)
    if arguments.duration:
        table, columns["exit"] = _exits(arguments, table, {"entry": columns["entry"], "issue": issue})
        issue = 0.0 if issue is None and columns["entry"] is None else issue
    if columns["entry"] is None and not _could_be_dates(table, issue):
        columns["entry"] = issue
    return Lives(lifetimes(table, **columns, **more), {"birth": arguments.birth, "issue": issue}, columns, dated=False)


def complete(data: Observations, arguments: argparse.Namespace, names: Iterable[Any]) -> Observations:
    """Under --invalid drop, the rows that have a value in each of these columns, which are read later."""
    return with_values(data, names) if arguments.invalid == "drop" else data


def for_table(lives: Lives, arguments: argparse.Namespace, names: Iterable[str]) -> Lives:
    """The lives for `rates` or `study`, which also read these columns, and may count a cause that nobody left by."""
    data = complete(lives.data, arguments, [*names, arguments.amount, *lives.origins.values()])
    if arguments.invalid == "drop":
        assert data.table is not None
        issue = lives.origins.get("issue")
        given = Arguments[np.ndarray](data.table, "drop", amount=arguments.amount, issue=issue)
        given.amounts("amount", None)
        if isinstance(issue, str) and not _could_be_dates(data.table, issue):
            given.forbid(given.numbers("issue") > data.entry + 1e-10, "{issue} is after the entry", "issue")
        data = given.finish(data)
    if arguments.cause and data.table is not None:
        present = {name.casefold() for name in data.causes}
        absent = [name for name in dict.fromkeys(arguments.decrement or ()) if name.casefold() not in present]
        data = data.replace(
            causes=(*data.causes, *(name for name in absent if is_label(data.table, arguments.cause, name)))
        )
    return lives._replace(data=data)


def require_one_kind(lives: Lives, table: Table) -> None:
    """Refuse a date of issue beside exits that are numbers, which could be ages or durations."""
    if not lives.dated and _could_be_dates(table, lives.origins["issue"]):
        raise DataError(
            f"{lives.origins['issue']!r} holds dates, but {lives.columns['exit']!r} holds numbers. If those are the "
            "time since issue, name them with --duration. If they are ages, --issue must be the age at issue."
        )


def records_counted(table: Table, data: Observations) -> str:
    """How many records were used and left out, so that a window that was meant otherwise shows at once."""
    outside = len(table) - len(data) - data.dropped
    left_out = [f"{n:,} {why}" for n, why in ((outside, "outside the study"), (data.dropped, "invalid")) if n]
    return f"Records: {len(data):,}{' (left out: ' + ', '.join(left_out) + ')' if left_out else ''}."
