"""A table whose columns are read when they are asked for, as what they are asked for."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files.options import DEFAULTS, Options, fold, option
from jaxgrad.files.values.cells import Cells, Reading, cell_text
from jaxgrad.files.values.columns import Column, to_column
from jaxgrad.files.values.dates import EPOCH_1900, dates_from_numbers
from jaxgrad.files.values.labels import Labels, count_cells, kind_of, labelled, to_labels
from jaxgrad.files.values.matching import matches

Rows = np.ndarray | range


def listing(items: Sequence[str], most: int = 12) -> str:
    """Quoted items for a message, cut short if there are many."""
    shown = ", ".join(repr(item[:60]) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _pick(numbers: Rows, rows: np.ndarray) -> np.ndarray:
    return numbers.start + rows * numbers.step if isinstance(numbers, range) else numbers[rows]


def _show(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return "empty" if np.isnat(value) else str(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return repr(value[:60])
    if value is None or value != value:
        return "empty"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """An immutable table, as `read_table` returns it.

    Every method finds its column whatever the letter case and spaces of the name. A cell that cannot be read
    as what is asked for raises a `DataError` with its row and, for a file, its line.

    Attributes:
        names: The names of the columns.
        notes: What was skipped or assumed in reading the file.
    """

    names: tuple[str, ...]
    _sources: tuple[Any, ...]  # for each column its values, or a function that gives them
    _rows: Rows  # counted from 1, in the table that was first read
    _lines: Rows | None = None
    _options: Options = DEFAULTS
    notes: tuple[str, ...] = ()
    _loaded: dict[int, Column] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matching(name))

    def __repr__(self) -> str:
        return f"<Table of {len(self):,} rows: {listing(self.names)}>"

    def _matching(self, name: str) -> list[int]:
        exact = [index for index, other in enumerate(self.names) if other == name]
        return exact or [index for index, other in enumerate(self.names) if fold(other) == fold(name)]

    def _index(self, name: str) -> int:
        found = self._matching(name := str(name))
        if len(found) > 1:
            ties = " and ".join(f"{self.names[index]!r} (column {index + 1})" for index in found[:5])
            raise DataError(f"{name!r} matches more than one column: {ties}. Rename all but one.")
        if not found:
            folded = {fold(other)[:200]: other for other in self.names}
            near = [folded[key] for key in difflib.get_close_matches(fold(name), folded, cutoff=0.5)]
            nearest = f" Nearest: {listing(near)}." if near else ""
            raise DataError(f"There is no column {name!r}.{nearest} The columns are {listing(self.names, 30)}.")
        return found[0]

    def find(self, name: str) -> str:
        """The column's name as the table spells it."""
        return self.names[self._index(name)]

    def _load(self, index: int) -> Column:
        if index not in self._loaded:
            source = self._sources[index]
            values = source() if callable(source) else source
            try:
                self._loaded[index] = to_column(values, self._options)
            except DataError as error:
                raise DataError(f"{self.names[index]!r} {error}") from None
        return self._loaded[index]

    def _load_rows(self, index: int, rows: np.ndarray | slice) -> Column:
        array, cells = self._load(index)
        return Column(array[rows], cells)

    def _column(self, name: str) -> Column:
        return self._load(self._index(name))

    def _coded(self, name: str) -> tuple[np.ndarray, Cells]:
        return self._column(name).coded(self._options)

    def _kind(self, name: str) -> str:
        array, cells = self._column(name)
        if cells is None:
            return {"b": "boolean", "M": "date"}.get(array.dtype.kind, "number")
        if cells.style.categorical:
            return "text"
        return kind_of(labelled(count_cells(array, cells) > 0, cells), cells)

    def is_numeric(self, name: str) -> bool:
        """Whether the column holds numbers, rather than booleans, dates, text or categories.

        Many numbers with a stray word among them count as numbers, so that `numbers` points at the word.
        """
        kind, (codes, cells) = self._kind(name), self._column(name)
        if kind != "text" or cells is None or cells.style.categorical:
            return kind == "number"
        used = (count_cells(codes, cells) > 0) & cells.filled
        readable = ~cells.numbers.unreadable if cells.style.from_file else ~cells.is_text
        return bool((used & readable).sum() >= max(10, 0.8 * used.sum()))

    def is_boolean(self, name: str) -> bool:
        """Whether the column holds true and false."""
        return self._kind(name) == "boolean"

    def is_date(self, name: str) -> bool:
        """Whether the column holds dates. Numbers that `dates` could read do not count."""
        return self._kind(name) == "date"

    def is_merged(self, name: str) -> bool:
        """Whether the column repeats a workbook's cell that is merged over several rows."""
        cells = self._column(name).cells
        return cells is not None and cells.style.merged

    def _require_calculated(self, name: str) -> None:
        """Refuse a spreadsheet's errors, which are no more labels than they are numbers."""
        codes, cells = self._column(name)
        if cells is not None and cells.failed.any() and len(rows := np.flatnonzero(cells.failed[codes])):
            where = self.describe_rows(rows, {"": np.array(cells.raw, dtype=object)[codes]})
            raise DataError(
                f"{self.find(name)!r} has an error, or a formula that was never calculated, in {where}. Open the file "
                "in a spreadsheet, correct any error, and save it."
            )

    def _read(self, name: str, read: Callable[[Cells], Reading], problem: str) -> np.ndarray:
        codes, cells = self._coded(name)
        reading = read(cells)
        if reading.unreadable.any():
            self._require_calculated(name)
        for wrong, message in ((reading.unreadable, problem), (reading.doubtful, reading.doubt)):
            if wrong.any() and len(rows := np.flatnonzero(wrong[codes])):
                shown = np.array(cells.raw, dtype=object)[codes]
                where = self.describe_rows(rows, {"": shown})
                raise DataError(f"{self.find(name)!r} {message.replace('{rows}', where)}")
        return reading.values[codes]

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64, with NaN for missing values and booleans as 0 and 1."""
        array, cells = self._column(name)
        if cells is None and array.dtype.kind != "M":
            if array.dtype != np.float64:
                return array.astype(np.float64)
            # The memory is the caller's or the table's own, so it must not be written to.
            array = array.view()
            array.flags.writeable = False
            return array
        if cells is not None and self.is_boolean(name):
            return cells.booleans[array]
        advice = (
            f"Correct it, or name what stands for a missing value with {option('missing')}, "
            f"or the decimal mark with {option('decimal')}."
        )
        if self.is_date(name):
            advice = "It holds dates: turn them into ages or durations first."
        return self._read(name, lambda cells: cells.numbers, f"is not a number in {{rows}}. {advice}")

    def flags(self, name: str, true_value: object = None) -> np.ndarray:
        """The column as 1, 0 or NaN, from 0/1, true/false, yes/no or y/n.

        Args:
            name: The column.
            true_value: For any other coding, the value (or list of values) that means 1. The rest mean 0.
        """
        array, cells = self._column(name)
        if true_value is not None:
            self._require_calculated(name)
            codes, cells = self._coded(name)
            hits = matches(cells, true_value)
            if not hits.any():
                raise DataError(f"{self.find(name)!r} is never {true_value!r}. It holds {self._values(name)}.")
            return np.where([text is None for text in cells.texts], np.nan, hits)[codes]
        if cells is None and array.dtype.kind != "M":
            values = self.numbers(name)
            if array.dtype.kind == "b" or ((values == 0) | (values == 1) | np.isnan(values)).all():
                return values
        try:
            return self._read(name, lambda cells: cells.flags, "is not 0/1, true/false or yes/no in {rows}.")
        except DataError as error:
            advice = f"Name the value that marks an event with {option('event_value')}."
            raise DataError(f"{error} It holds {self._values(name)}. {advice}") from None

    def _values(self, name: str) -> str:
        codes, cells = self._coded(name)
        present = labelled(count_cells(codes, cells) > 0, cells)
        texts = list(dict.fromkeys(cell_text(cells.texts[index]) for index in present))
        return listing(texts, 8) or "no values"

    def labels(self, name: str) -> Labels:
        """The column as a category: `codes` (-1 where missing) into the sorted `levels` that occur."""
        self._require_calculated(name)
        return to_labels(self.find(name), *self._coded(name))

    def missing_advice(self, name: str) -> str:
        """A sentence for an error about missing labels, if a word such as "NA" was read as missing."""
        codes, cells = self._column(name)
        if cells is None or self._kind(name) != "text":
            return ""
        for index in np.flatnonzero(count_cells(codes, cells)):
            word = cell_text(cells.raw[index]).strip()
            if cells.texts[index] is None and word.casefold() not in self._options.named_missing:
                return f" If {word!r} is a category, pass {option('keep', word)} when reading the table."
        return ""

    def dates(self, name: str) -> np.ndarray:
        """The column as `datetime64[D]`, with NaT for missing values."""
        array, cells = self._column(name)
        if cells is None and array.dtype.kind == "M":
            return array.copy()
        advice = f"Write it as 2024-01-31, or name what stands for a missing value with {option('missing')}."
        return self._read(name, lambda cells: cells.dates, f"is not a date in {{rows}}. {advice}")

    def ages(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The start and width of each row's ages: 60 and 1 for `60`, 5 for `60-64`, infinite for `110+`."""
        array, cells = self._column(name)
        if cells is None and array.dtype.kind != "M":
            start = self.numbers(name)
            return start, np.where(np.isnan(start), np.nan, 1.0)
        problem = "is not an age in {rows}. Write ages as 60, 60-64 or 110+."
        start, width = self._read(name, lambda cells: cells.ages, problem).T.copy()
        return start, width

    def describe_rows(self, rows: Any, values: Mapping[str, Any] | None = None) -> str:
        """Rows for a message, such as "1 row (row 434, line 435: entry 959, exit 912)".

        Args:
            rows: Their positions in this table, from 0.
            values: Arrays as long as the table, whose values in those rows are shown.
        """
        rows = np.atleast_1d(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        parts = []
        for row in rows[:3].tolist():
            line = f", line {self._lines[row]}" if self._lines is not None and self._lines[row] else ""
            shown = ", ".join(f"{key} {_show(np.asarray(v)[row])}".strip() for key, v in (values or {}).items())
            parts.append(f"row {self._rows[row]}{line}{': ' if shown else ''}{shown}")
        if len(rows) > 3:
            parts.append(f"and {len(rows) - 3:,} more")
        return f"{len(rows):,} row{'' if len(rows) == 1 else 's'} ({'; '.join(parts)})"

    def take(self, rows: Any) -> Table:
        """The rows at these positions, mask or slice. Messages still give their original numbers."""
        numbering: Callable[[Rows], Rows]
        if isinstance(rows, slice):
            numbering = lambda numbers: numbers[rows]  # noqa: E731
        else:
            rows = np.atleast_1d(rows)
            if rows.dtype == bool:
                if rows.shape != (len(self),):
                    raise IndexError(f"A mask of shape {rows.shape} does not fit {len(self)} rows.")
                rows = np.flatnonzero(rows)
            rows = rows.astype(np.intp, casting="same_kind" if rows.size else "unsafe")
            if rows.size and not -len(self) <= rows.min() <= rows.max() < len(self):
                raise IndexError(f"A position is outside the table's {len(self)} rows.")
            rows[rows < 0] += len(self)
            numbering = lambda numbers: _pick(numbers, rows)  # noqa: E731

        return replace(
            self,
            _sources=tuple(partial(self._load_rows, index, rows) for index in range(len(self.names))),
            _rows=numbering(self._rows),
            _lines=None if self._lines is None else numbering(self._lines),
        )

    def where(self, conditions: Mapping[str, object]) -> Table:
        """The rows in which each named column has the given number or label, or one of a list of them."""
        table = self
        for name, wanted in conditions.items():
            table._require_calculated(name)
            codes, cells = table._coded(name)
            hits = matches(cells, wanted)[codes]
            if not hits.any():
                among = "" if table is self else " among those that meet the earlier conditions"
                raise DataError(
                    f"No row has {self.find(name)!r} equal to {wanted!r}{among}. It holds {table._values(name)}."
                )
            table = table.take(hits)
        return table

    def with_columns(self, columns: Mapping[str, Any]) -> Table:
        """The table with these columns added, or replaced where the name is exactly the same."""
        kept = [index for index, name in enumerate(self.names) if name not in columns]
        sources = [self._loaded.get(index, self._sources[index]) for index in kept]
        sources += [of_length(name, values, len(self)) for name, values in columns.items()]
        return replace(self, names=(*(self.names[index] for index in kept), *columns), _sources=tuple(sources))

    def _typed(self, name: str) -> np.ndarray:
        """The column as what it holds: numbers, booleans, dates, or objects with None for missing."""
        kind, (array, cells) = self._kind(name), self._column(name)
        if cells is None:
            return array
        if kind == "date":
            return self.dates(name)
        if kind == "boolean":
            values = self.numbers(name)
            return np.where(np.isnan(values), np.array(None), values == 1) if np.isnan(values).any() else values == 1
        # Past 2^53 a float would merge identifiers.
        if kind == "number" and not any(
            cell_text(cells.clean[index]).isdigit() and not isinstance(cells.clean[index], float)
            for index in np.flatnonzero(cells.numbers.values >= 2**53)
        ):
            return self.numbers(name)
        codes, levels = to_labels(self.find(name), *self._coded(name))
        return np.array([*levels, None], dtype=object)[codes]

    def _loses_epoch(self, name: str) -> bool:
        """Whether the column has numbers that would be other dates outside their workbook."""
        codes, cells = self._column(name)
        if cells is None or cells.style.epoch == EPOCH_1900 or self.is_date(name):
            return False
        here, outside = (dates_from_numbers(cells.numbers.values, day) for day in (cells.style.epoch, EPOCH_1900))
        return bool((~np.isnat(outside) & (here != outside))[codes].any())

    def _exported(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        columns = {name: self._typed(name) for name in names}
        if doubtful := [name for name in columns if self._loses_epoch(name)]:
            warnings.warn(
                "The workbook does not count days from 1900, and a frame does not keep that. If the numbers in "
                f"{listing(doubtful)} are dates, they will be misread: four years early, for a workbook of 1904. "
                "Use the table itself, or first replace each such column by table.dates(name) with with_columns.",
                DataWarning,
                stacklevel=3,
            )
        return columns

    def to_pandas(self, names: Iterable[str] | None = None) -> Any:
        """The table, or the named columns, as a pandas frame of numbers, booleans, dates and text."""
        import pandas as pd

        columns = self._exported(self.names if names is None else names)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))

    def to_arrow(self) -> Any:
        """The table as an Arrow table."""
        import pyarrow as pa

        return pa.table(
            {name: pa.array(values, from_pandas=True) for name, values in self._exported(self.names).items()}
        )


def is_scalar(values: Any) -> bool:
    return isinstance(values, str | bytes) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0


def of_length(name: str, values: Any, length: int) -> Any:
    """The values of a column of that length. A single value is repeated."""
    if is_scalar(values):
        return np.broadcast_to(np.asarray(values), (length,))
    if len(values) != length:
        raise DataError(f"{name!r} has {len(values):,} values, but the table has {length:,} rows.")
    return values
