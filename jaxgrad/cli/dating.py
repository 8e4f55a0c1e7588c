"""For `fit`: records with dates or durations, read as `rates` reads them, and one decrement of several."""

import argparse
import sys
import warnings
from typing import Any

from jaxgrad.cli import records
from jaxgrad.cli.observing import flag, lifetime_keywords, observe
from jaxgrad.covariates.effects import effects, read_variables
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table
from jaxgrad.kinds.lives.causes import of_cause
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.observations.scales import ORIGIN

_FLAGS = (*records.TIME_FLAGS, "scale")
_SHARED = ("exit", "entry", "event", "event_value", "cause", "censored", "count", "weight")


def add_dating_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "dates and durations", "As in jaxgrad rates. --exit and --entry may be dates, and --start the first day."
    )
    records.add_time_arguments(group)
    group.add_argument(
        "--scale", choices=("age", "duration"), help="what time is, with dates (default: age if it is known)"
    )
    group.add_argument(
        "--decrement", metavar="LABEL", action="append", help="fit this cause alone, with the others as withdrawals"
    )


def refuse_dating(arguments: argparse.Namespace, other: str) -> None:
    if given := [flag(name) for name in (*_FLAGS, "decrement") if getattr(arguments, name)]:
        raise DataError(f"{' and '.join(given)} cannot be used with {other}.")


def undated_scale(arguments: argparse.Namespace) -> str | None:
    """What the times of records without dates measure, if the flags say that and that they are years."""
    counts_from_zero = not (arguments.entry or arguments.issue or arguments.issue_age)
    return arguments.scale or ("duration" if arguments.duration_unit and counts_from_zero else None)


def _wanted(table: Table, arguments: argparse.Namespace) -> bool:
    if any(getattr(arguments, name) for name in _FLAGS):
        return True
    return bool(arguments.exit) and bool(arguments.start or (arguments.exit in table and table.is_date(arguments.exit)))


def _lives(table: Table, arguments: argparse.Namespace) -> Observations:
    more = {name: value for name, value in lifetime_keywords(table, arguments).items() if name not in _SHARED}
    covariates = more.pop("covariates", None)
    lives = records.read_lives(arguments, table, arguments.scale, **more)
    records.require_one_kind(lives, table)
    data = lives.data
    if not lives.dated and arguments.scale not in (None, "duration" if lives.are_durations else "age"):
        raise DataError("--scale chooses between age and duration only where the times are dates.")
    if lives.dated:
        from jaxgrad.crude.clocks import own_scale

        print(f"{records.records_counted(table, data)} Time is {own_scale(data)}, in years.", file=sys.stderr)
    if covariates is None:
        return data
    return data.replace(covariates=lifetimes(data.table, exit=0.0, covariates=covariates).covariates)


def observe_records(table: Table, arguments: argparse.Namespace) -> Any:
    """The observations that the flags make of a table, whether or not it has dates."""
    data = _lives(table, arguments) if _wanted(table, arguments) else observe(table, arguments)
    if not arguments.decrement:
        return data
    if not isinstance(data, Observations):
        raise DataError("--decrement is for lives or exposures, and not for moves between states.")
    if any("=" in text.partition("(")[0] for text in arguments.model):
        raise DataError("--decrement is for a model of one cause. Leave it out, or take the cause out of --model.")
    return of_cause(data, arguments.decrement)[0]


def with_calendar_year(model: Any, data: Any) -> Any:
    """Dated records cut at each new year, if the model reads `year` and they have no such column."""
    if not isinstance(data, Observations) or data.table is None or ORIGIN not in data.table:
        return data
    names = [name for effect in effects(model) for name in read_variables(effect) if name.casefold() == "year"]
    if names and "year" in data.table:
        message = (
            "The model reads the records' own column 'year'. For the calendar year being lived, rename that column."
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    elif names:
        from jaxgrad.studies import split_by_year

        return split_by_year(data, name=names[0])
    return data
