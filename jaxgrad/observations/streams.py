"""Observations that stay in Parquet files, and are read a batch at a time."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError, NothingLeft
from jaxgrad.files import Table, concatenate
from jaxgrad.files.formats.batches import ParquetBatches
from jaxgrad.files.grouping import table_groups
from jaxgrad.observations.arguments import label
from jaxgrad.observations.couples import couples
from jaxgrad.observations.individuals import intervals, lifetimes
from jaxgrad.observations.records import records
from jaxgrad.observations.visits import panel

_COLUMNS = ("exit", "event", "lower", "upper", "entry", "cause", "count", "weight", "horizon", "covariates")
_OF_VISITS = ("id", "time", "state")
# Begins the keywords that describe the second life of a couple.
_SECOND = "second_"
# What describes one life's exit, and so is never taken from the first life for the second.
_OF_ONE_LIFE = ("exit", "event", "lower", "upper", "entry", "cause")
# The keywords that explain a column. They serve each life that has that column.
_EXPLAINING = {"cause": ("censored", "causes", "cause_sets"), "event": ("event_value",)}
# Each keyword that names a value, and the keyword of the column that should hold it.
_VALUES = {"censored": "cause", "event_value": "event"}


class Reading(NamedTuple):
    """How a batch's rows become units: a constructor, and its keywords."""

    constructor: Callable[..., Any]
    arguments: Mapping[str, Any]

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        given = [self.arguments.get(role) for role in (*_COLUMNS, *_OF_VISITS, "by")]
        values = [name for value in given for name in (value if isinstance(value, list) else [value])]
        return [name for name in values if isinstance(name, str)]

    @property
    def values(self) -> set[str]:
        """The keywords that name a value of some column, as they were typed."""
        return {f"{role}={self.arguments[role]!r}" for role in _VALUES if self.arguments.get(role) is not None}

    def units(self, table: Table, unseen: set[str]) -> Any:
        """Those of a batch, which may happen to lack one of the `values`. Those that it has leave `unseen`."""
        arguments = dict(self.arguments)
        for role, column in _VALUES.items():
            if arguments.get(role) is None or arguments.get(column) is None:
                continue
            codes, levels = table.labels(arguments[column])
            wanted = {label(value).strip().casefold() for value in np.ravel(arguments[role])}
            if wanted & set(map(str.casefold, levels)):
                unseen.discard(f"{role}={arguments[role]!r}")
            else:
                arguments[role] = None
                if role == "event_value":
                    arguments[column] = np.where(codes < 0, np.nan, 0.0)
        return self.constructor(table, **arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """What `stream` returns. `fit` takes it in place of observations.

    Attributes:
        batches: The files.
        readings: One; or for couples, one for each life.
        together: The columns of groups that the model needs whole.
    """

    batches: ParquetBatches
    readings: tuple[Reading, ...]
    together: tuple[str, ...] = ()

    @property
    def example(self) -> Any:
        """Units of the kind that it gives, with no content."""
        constructor = self.readings[0].constructor
        if constructor is panel:
            return panel(id=[0, 0], time=[0.0, 1.0], state=[0, 0])
        if constructor is records:
            return records({"any": [0.0]})
        lives = lifetimes(exit=[1.0])
        return couples(lives, lives) if len(self.readings) > 1 else lives

    def _tables(self, extra: Iterable[str]) -> Iterator[tuple[str, Table]]:
        constructor, arguments = self.readings[0]
        names = [*(name for reading in self.readings for name in reading.names), *extra]
        tables = self.batches.tables([*names, *self.batches.numeric] if constructor is records else names)
        by = self.together or arguments.get("by", arguments.get("id"))
        if by is None:
            return tables
        return _whole_groups(tables, [self.batches.header.find(name) for name in np.atleast_1d(by)])

    def _units(self, table: Table, unseen: set[str]) -> Any:
        first, *second = (reading.units(table, unseen) for reading in self.readings)
        return couples(first, *second) if second else first

    def read(self, extra: Iterable[str], then: Callable[[Any], Any], tell: Callable[[float], None]) -> Iterator[Any]:
        """`then` of each batch of units, whose tables also hold the `extra` columns. `tell` hears the share read."""
        unseen = {value for reading in self.readings for value in reading.values}
        done = 0
        emptied = 0
        reason = None
        for where, table in self._tables(extra):
            done += len(table)
            tell(done / self.batches.rows)
            try:
                yield then(self._units(table, unseen))
            except NothingLeft as error:
                emptied += len(table)
                reason = error
            except DataError as error:
                raise DataError(f"In {where}: {error}") from None
        if emptied and emptied == done:
            raise DataError(str(reason))
        if done != self.batches.rows:
            raise DataError(f"The files changed during the fit: they had {self.batches.rows:,} rows, now {done:,}.")
        if unseen:
            raise DataError(f"{min(unseen)} is found nowhere in the data.")


def _whole_groups(tables: Iterator[tuple[str, Table]], by: list[str]) -> Iterator[tuple[str, Table]]:
    """The batches, with each one's last group held over to the next."""
    held, where = None, ""
    done: set[Any] = set()
    for where, batch in tables:
        table = batch if held is None else concatenate([held, batch])
        found = table_groups(table, by)
        if again := done.intersection(found.labels):
            raise DataError(f"In a stream each group's rows must lie together, and those of {min(again)!r} do not.")
        last = found.codes == found.codes[-1]
        done.update(label for code, label in enumerate(found.labels) if code != found.codes[-1])
        held = table.take(np.flatnonzero(last))
        if not last.all():
            yield where, table.take(np.flatnonzero(~last))
    if held is not None:
        yield where, held


def _reading(columns: dict[str, Any]) -> Reading:
    by_keyword: dict[str, Callable[..., Any]] = {
        "exit": lifetimes,
        "lower": intervals,
        "upper": intervals,
        "state": panel,
    }
    constructor = next((function for keyword, function in by_keyword.items() if keyword in columns), records)
    inspect.signature(constructor).bind(None, **columns)
    if isinstance(columns.get("covariates"), tuple):
        columns["covariates"] = list(columns["covariates"])
    for role in (*_COLUMNS, *_OF_VISITS):
        value = columns.get(role)
        for item in value if role == "covariates" and isinstance(value, list) else [value]:
            if not isinstance(item, str | int | float | None):
                raise DataError(f"In a stream '{role}' must name a column or be one number, not {type(item).__name__}.")
    return Reading(constructor, columns)


def _for_second_life(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """The second life's own keywords, with those of the first that describe the whole couple."""
    for life, prefix in ((first, ""), (second, _SECOND)):
        if not life.keys() & {"exit", "lower", "upper"}:
            raise DataError(f"Couples need both lives' times. Add {prefix}exit=, or {prefix}lower= and {prefix}upper=.")
    # Left out, these would silently mean an entry at 0, or an event for everyone.
    for name in ["entry", *["event"] * ("exit" in second and "cause" not in second)]:
        if first.get(name) is not None and name not in second:
            raise DataError(f"{name}= is for the first life only. Add {_SECOND}{name}=.")
    unexplained = [name for column, names in _EXPLAINING.items() if column not in second for name in names]
    return {name: value for name, value in first.items() if name not in (*_OF_ONE_LIFE, *unexplained)} | second


def stream(path: str | os.PathLike[str] | Iterable[Any], *, batch_rows: int = 2**19, **columns: Any) -> Stream:
    """Observations in Parquet, which `fit` reads again on each pass and never holds whole.

    Args:
        path: A file, a folder of files (with or without `name=value` subfolders), or a list of files.
        batch_rows: How many rows are in memory at a time.
        **columns: The keywords of `lifetimes` if they include `exit`, those of `intervals` if they include `lower` or
            `upper`, those of `panel` if they include `state`, and otherwise those of `records`. Each names a column
            or is a single number. If each row is a couple, `second_exit`, `second_event`, `second_entry` and so on
            describe the second life. It shares the first's other keywords, such as `count` and `covariates`.
    """
    first = {name: value for name, value in columns.items() if not name.startswith(_SECOND)}
    second = {name.removeprefix(_SECOND): value for name, value in columns.items() if name not in first}
    second = {name: value for name, value in second.items() if value is not None}
    lives = [first, _for_second_life(first, second)] if second else [first]
    return Stream(ParquetBatches(path, batch_rows), tuple(map(_reading, lives)))
