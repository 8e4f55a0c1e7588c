"""Observations that stay in Parquet files, and are read a batch at a time."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxgrad.errors import DataError, NothingLeft
from jaxgrad.files import Table, concatenate
from jaxgrad.files.formats.batches import ParquetBatches
from jaxgrad.files.grouping import table_groups
from jaxgrad.observations.arguments import label
from jaxgrad.observations.individuals import intervals, lifetimes
from jaxgrad.observations.records import records
from jaxgrad.observations.visits import panel

_COLUMNS = ("exit", "event", "lower", "upper", "entry", "cause", "count", "weight", "horizon", "covariates")
_OF_VISITS = ("id", "time", "state")


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """What `stream` returns. `fit` takes it in place of observations."""

    batches: ParquetBatches
    constructor: Callable[..., Any]
    arguments: Mapping[str, Any]
    # The columns of groups that the model needs whole.
    together: tuple[str, ...] = ()

    @property
    def example(self) -> Any:
        """Units of the kind that it gives, with no content."""
        if self.constructor is panel:
            return panel(id=[0, 0], time=[0.0, 1.0], state=[0, 0])
        return records({"any": [0.0]}) if self.constructor is records else lifetimes(exit=[1.0])

    def _tables(self, extra: Iterable[str]) -> Iterator[tuple[str, Table]]:
        given = [self.arguments.get(role) for role in (*_COLUMNS, *_OF_VISITS, "by")]
        flat = [name for value in given for name in (value if isinstance(value, list) else [value])]
        names = [*(name for name in flat if isinstance(name, str)), *extra]
        header, by = self.batches.header, self.together or self.arguments.get("by", self.arguments.get("id"))
        tables = self.batches.tables([*names, *self.batches.numeric] if self.constructor is records else names)
        return tables if by is None else _whole_groups(tables, [header.find(name) for name in np.atleast_1d(by)])

    def read(self, extra: Iterable[str], then: Callable[[Any], Any], tell: Callable[[float], None]) -> Iterator[Any]:
        """`then` of each batch of units, whose tables also hold the `extra` columns. `tell` hears the share read."""
        unseen, done = {role for role in ("censored", "event_value") if self.arguments.get(role) is not None}, 0
        emptied, reason = 0, None
        for where, table in self._tables(extra):
            done += len(table)
            tell(done / self.batches.rows)
            try:
                yield then(self.constructor(table, **self._for_batch(table, unseen)))
            except NothingLeft as error:
                emptied, reason = emptied + len(table), error
            except DataError as error:
                raise DataError(f"In {where}: {error}") from None
        if emptied and emptied == done:
            raise DataError(str(reason))
        if done != self.batches.rows:
            raise DataError(f"The files changed during the fit: they had {self.batches.rows:,} rows, now {done:,}.")
        for role in unseen:
            raise DataError(f"{role}={self.arguments[role]!r} is found nowhere in the data.")

    def _for_batch(self, table: Table, unseen: set[str]) -> dict[str, Any]:
        """The arguments, allowing for a batch that happens to lack a value which they name."""
        arguments = dict(self.arguments)
        for role, source in (("censored", "cause"), ("event_value", "event")):
            if arguments.get(role) is None or arguments.get(source) is None:
                continue
            codes, levels = table.labels(arguments[source])
            if {label(value).strip().casefold() for value in np.ravel(arguments[role])} & set(
                map(str.casefold, levels)
            ):
                unseen.discard(role)
            else:
                arguments[role] = None
                if role == "event_value":
                    arguments[source] = np.where(codes < 0, np.nan, 0.0)
        return arguments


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


def stream(path: str | os.PathLike[str] | Iterable[Any], *, batch_rows: int = 2**19, **columns: Any) -> Stream:
    """Observations in Parquet, which `fit` reads again on each pass and never holds whole.

    Args:
        path: A file, a folder of files (with or without `name=value` subfolders), or a list of files.
        batch_rows: How many rows are in memory at a time.
        **columns: The keywords of `lifetimes` if they include `exit`, those of `intervals` if they include `lower` or
            `upper`, those of `panel` if they include `state`, and otherwise those of `records`. Each names a column
            or is a single number.
    """
    by_keyword: dict[str, Callable[..., Any]] = {
        "exit": lifetimes,
        "lower": intervals,
        "upper": intervals,
        "state": panel,
    }
    constructor = next((each for keyword, each in by_keyword.items() if keyword in columns), records)
    inspect.signature(constructor).bind(None, **columns)
    if isinstance(columns.get("covariates"), tuple):
        columns["covariates"] = list(columns["covariates"])
    for role in (*_COLUMNS, *_OF_VISITS):
        value = columns.get(role)
        for item in value if role == "covariates" and isinstance(value, list) else [value]:
            if not isinstance(item, str | int | float | None):
                raise DataError(f"In a stream '{role}' must name a column or be one number, not {type(item).__name__}.")
    return Stream(ParquetBatches(path, batch_rows), constructor, columns)
