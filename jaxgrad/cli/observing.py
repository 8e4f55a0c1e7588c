"""The constructors' arguments as flags, and the observations that they describe."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.cli.expressions import labelled, number
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.files.formats.batches import ParquetBatches
from jaxgrad.observations import Observations, exposures, grouped, intervals, lifetimes
from jaxgrad.observations.streams import Stream, stream
from jaxgrad.observations.visits import panel, transitions

_COLUMNS = {
    "exit": "when each life left",
    "event": "whether it left by an event",
    "lower": "the start of the interval in which the event came",
    "upper": "its end; empty if still in force",
    "entry": "when observation began",
    "cause": "the event's cause",
    "count": "how many lives a row stands for",
    "weight": "a sampling or amount weight",
    "horizon": "the time by which the event had to come for the life to be in the data",
    "age": "the age, for deaths and exposures",
    "central": "the central exposure",
    "initial": "the initial exposure",
    "variance_ratio": "the variance of deaths over its Poisson or binomial value",
    "width": "the years that a row of exposures spans",
    "edges": "the edges of grouped counts, one a row; the last row has only the last edge",
    "entrants": "the lives that enter at each edge, or one number for the first",
    "withdrawals": "the lives that leave at the end of each interval",
    "state": "the state seen at a visit",
    "id": "whose visit or spell it was",
    "time": "when it was",
    "source": "the state at the start of a period, in a table of counts",
    "start": "when that period began",
    "period": "how long it was",
}
_OTHERS = (
    "deaths", "covariates", "censored", "event_value", "causes", "cause_sets", "age_definition", "target", "percent",
    "exact", "state_sets",
)  # fmt: skip
_CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    "state": panel,
    "source": transitions,
    "exit": lifetimes,
    "lower": intervals,
    "upper": intervals,
    "age": exposures,
    "edges": grouped,
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_observation_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "observations",
        "Each COLUMN is a column's name or a number. Give --exit, --duration, --lower and --upper, --age, --edges, "
        "--state or --source.",
    )
    for name, meaning in _COLUMNS.items():
        group.add_argument(flag(name), *["--status"] * (name == "cause"), metavar="COLUMN", help=meaning)
    group.add_argument("--deaths", action="append", metavar="[CAUSE=]COLUMN", help="deaths, with --age or --edges")
    group.add_argument("--covariates", nargs="+", metavar="COLUMN", help="the matrix for Linear effects")
    group.add_argument("--censored", action="append", metavar="LABEL", help="a label in --cause that means no event")
    group.add_argument("--event-value", action="append", metavar="VALUE", help="a value in --event that means an event")
    group.add_argument("--causes", nargs="+", metavar="LABEL", help="labels for a --cause that holds 0, 1, ...")
    group.add_argument(
        "--cause-sets", action="append", metavar="LABEL=A,B", help="a label that means one of some causes"
    )
    group.add_argument(
        "--exact", nargs="*", metavar="STATE", help="states whose entry is exactly timed; with none named, all"
    )
    group.add_argument(
        "--state-sets", action="append", metavar="LABEL=A,B", help="a label that means one of some states"
    )
    group.add_argument(
        "--target", nargs="+", metavar="COLUMN", help="the state at the end of a period; or a matrix's columns"
    )
    group.add_argument("--percent", action="store_true", default=None, help="that matrix is in percent of --count")
    group.add_argument("--age-definition", choices=["last", "nearest", "next"], help="the birthday that --age counts")
    group.add_argument("--invalid", choices=["raise", "drop"], default="raise", help="what to do with invalid rows")


def _column(table: Table, text: str) -> str | float:
    try:
        return text if text in table else float(text)
    except ValueError:
        return text


def _deaths(table: Table, texts: list[str]) -> Any:
    pairs = [(None, text) if text in table else labelled(text) for text in texts]
    return pairs[0][1] if len(pairs) == 1 and pairs[0][0] is None else {cause or name: name for cause, name in pairs}


def _grouped(table: Table, given: dict[str, Any]) -> Observations:
    def counts(name: str | float) -> Any:
        if not isinstance(name, str):
            return name
        values = table.numbers(name)
        if np.nan_to_num(values[-1]):
            raise DataError(f"The last row only closes the last interval, so '{name}' must be empty or 0 there.")
        return values[:-1]

    edges, deaths = table.numbers(str(given.pop("edges"))), given.pop("deaths")
    deaths = {cause: counts(name) for cause, name in deaths.items()} if isinstance(deaths, dict) else counts(deaths)
    return grouped(edges, deaths, **{role: counts(name) for role, name in given.items()})


def _keywords(table: Table, arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The flag that chooses the constructor, and that constructor's keywords."""
    given = {name: getattr(arguments, name) for name in (*_COLUMNS, *_OTHERS) if getattr(arguments, name) is not None}
    key = next((name for name in _CONSTRUCTORS if name in given), None)
    if key is None:
        raise DataError(
            "Say which columns hold the times: --exit (with --event), --lower and --upper, --age (with --deaths and "
            f"--central), --edges, or --state (with --id and --time). The columns are: {', '.join(table.names[:30])}."
        )
    accepted = inspect.signature(_CONSTRUCTORS[key]).parameters
    if extra := [flag(name) for name in given if name not in accepted]:
        raise DataError(f"{' and '.join(extra)} cannot be used with {flag(key)}.")
    if needed := [flag(name) for name, item in accepted.items() if item.default is item.empty and name not in given]:
        raise DataError(f"{flag(key)} needs {' and '.join(needed)}.")

    given |= {name: _column(table, given[name]) for name in _COLUMNS if name in given}
    if "deaths" in given:
        given["deaths"] = _deaths(table, given["deaths"])
    for role in given.keys() & {"cause_sets", "state_sets"}:
        pairs = (text.partition("=") for text in given[role])
        given[role] = {name: [each.strip() for each in members.split(",")] for name, _, members in pairs}
    if "exact" in given:
        given["exact"] = given["exact"] or True
    if "target" in given:
        names = [table.find(name) for name in given["target"]]
        given["target"] = names[0] if len(names) == 1 else given["target"]
    return key, given


def lifetime_keywords(table: Table, arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `lifetimes`, for records whose exit and first day of study are read elsewhere."""
    names = ("lower", "upper", "age", "edges", "state", "source")
    if other := next((name for name in names if getattr(arguments, name) is not None), None):
        raise DataError(f"Dates and durations are for lives with --exit or --duration, and not for {flag(other)}.")
    return _keywords(table, argparse.Namespace(**vars(arguments) | {"exit": "0", "start": None}))[1]


def observe_stream(arguments: argparse.Namespace) -> Stream:
    key, given = _keywords(ParquetBatches(arguments.file, 1).header, arguments)
    if key not in ("exit", "lower", "upper", "state"):
        raise DataError(f"--stream reads lives, with --exit, --lower and --upper or --state, not {flag(key)}.")
    return stream(arguments.file, **given, invalid=arguments.invalid)


def observe(table: Table, arguments: argparse.Namespace) -> Any:
    """The observations that the flags make of a table."""
    key, given = _keywords(table, arguments)
    if key == "edges":
        return _grouped(table, given)
    return _CONSTRUCTORS[key](table, **given, **({} if key == "source" else {"invalid": arguments.invalid}))


def assignments(texts: list[str] | None, name: str) -> dict[str, float]:
    """The numbers given as NAME=VALUE."""
    pairs = [text.rpartition("=") for text in texts or ()]
    if not all(left for left, _, _ in pairs):
        raise DataError(f"{name} takes NAME=VALUE.")
    return {left.strip(): number(right, name) for left, _, right in pairs}
