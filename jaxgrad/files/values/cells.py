"""The distinct cells of a column that is not plainly numbers, and what they mean.

Each distinct cell is read once. Questions of style (the decimal mark, the order of day and month) are settled
on the whole column, so that a selection of rows reads as it did in the full table.
"""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxgrad.files.options import Options, option
from jaxgrad.files.values.dates import EPOCH_1900, NOT_A_DATE, ORDERS, dates_from_numbers, split_date
from jaxgrad.files.values.numerals import BOOLEANS, FLAGS, format_number, marks_shown, parse_age, parse_number

Cell = str | float | int | bool | datetime.date | None


# Stands before a workbook's formula that has no value yet.
UNCALCULATED = "#UNCALCULATED!"
# A spreadsheet's errors, but for #N/A, which is a missing value.
FAILED = re.compile(rf"#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!)$|{UNCALCULATED}")


class Reading(NamedTuple):
    """A value for each cell, the cells that have none, and those that have two until the user says which."""

    values: np.ndarray
    unreadable: np.ndarray
    doubtful: np.ndarray
    doubt: str = ""


@dataclass(frozen=True)
class Style:
    """What a column's surroundings say about it."""

    from_file: bool = False
    categorical: bool = False
    separator: str | None = None
    marks: frozenset[str] = frozenset()  # the decimal marks that the file's columns of numbers show
    epoch: np.datetime64 = EPOCH_1900  # the day from which a workbook counts; NaT if that is not known
    merged: bool = False  # whether a cell that is merged over several rows was repeated in each


def cell_text(cell: Cell) -> str:
    """A cell as a label or in a message."""
    if cell is None:
        return ""
    if isinstance(cell, str):
        return cell
    return str(cell) if isinstance(cell, bool | datetime.date) else format_number(cell)


class Cells:
    """Distinct cells. The last is always None, so that the code -1 picks a missing value."""

    def __init__(self, load: Callable[[], list], style: Style, options: Options) -> None:
        self.load, self.style, self.options = load, style, options

    def __reduce__(self) -> tuple:
        # Observations carry their table to other processes, and `load` may be a closure.
        return Cells, (self.raw[:-1].copy, self.style, self.options)

    @cached_property
    def raw(self) -> list[Cell]:
        return [*self.load(), None]

    def _without(self, spellings: frozenset[str]) -> list[Cell]:
        numbers = self.options.missing_numbers
        cleaned: list[Cell] = []
        for cell in self.raw:
            if isinstance(cell, str):
                cell = cell.strip()
                cleaned.append(None if cell.casefold() in spellings else cell)
            else:
                cleaned.append(None if cell != cell or cell in numbers else cell)
        return cleaned

    @cached_property
    def clean(self) -> list[Cell]:
        """The cells stripped of spaces, with None for every spelling of a missing value."""
        return self._without(self.options.missing_values)

    @cached_property
    def filled(self) -> np.ndarray:
        return np.array([cell is not None for cell in self.clean])

    @cached_property
    def texts(self) -> list[str | None]:
        """The cells as labels. A frame has its own missing values, so its text "NA" is a label."""
        spellings = self.options.missing_labels if self.style.from_file else self.options.named_missing
        return [
            None if cell is None else unicodedata.normalize("NFC", cell_text(cell)) for cell in self._without(spellings)
        ]

    @cached_property
    def failed(self) -> np.ndarray:
        """Which cells of a file are a spreadsheet's errors, unless the user has said what those mean."""
        texts = self.texts if self.style.from_file else [None] * len(self.raw)
        kept = self.options.keep
        return np.array([bool(text and text[0] == "#" and FAILED.match(text) and text not in kept) for text in texts])

    @cached_property
    def is_text(self) -> np.ndarray:
        return np.array([isinstance(cell, str) for cell in self.raw])

    def _numbers_under(self, mark: str) -> np.ndarray:
        return np.array(
            [
                parse_number(cell, mark) if isinstance(cell, str) else (cell if isinstance(cell, int | float) else None)
                for cell in self.clean
            ],
            dtype=np.float64,
        )

    @cached_property
    def numbers(self) -> Reading:
        mark = self.options.decimal
        values = self._numbers_under(mark or ".")
        doubtful = np.zeros(len(values), bool)
        texts = [cell for cell in self.clean if isinstance(cell, str)]
        joined = "".join(texts)
        if mark is None and ("," in joined or ("." in joined and "." not in marks_shown(texts[:50]))):
            shown = marks_shown(texts) or dict.fromkeys(self.style.marks, 0)
            other = self._numbers_under(",")
            if shown.get(",", -1) > shown.get(".", -1):
                values = other
            elif "." not in shown or shown.get(",") == shown["."]:
                doubtful = np.abs(values) > np.abs(other)
                if self._point_may_group(texts) or "," in shown:
                    doubtful |= np.abs(values) < np.abs(other)
        unreadable = np.isnan(values) & self.filled
        if self.options.missing_numbers:
            values[np.isin(values, self.options.missing_numbers)] = np.nan
        doubt = (
            "could have a decimal mark or a thousands separator in {rows}. "
            f"Say which is the decimal mark: pass {option('decimal', '.')} or {option('decimal', ',')}."
        )
        return Reading(values, unreadable, doubtful, doubt)

    def _point_may_group(self, texts: list[str]) -> bool:
        """Whether 1.234 could be a thousand and more, in a file where nothing else shows the decimal mark."""
        if self.style.separator in (",", ";"):
            return self.style.separator == ";"
        return self.style.from_file and any(text.isdigit() for text in texts)

    @cached_property
    def booleans(self) -> np.ndarray:
        """1 or 0 for the cells that are true or false, and NaN for the rest."""
        return np.array(
            [
                BOOLEANS.get(cell.lower()) if isinstance(cell, str) else (cell if type(cell) is bool else None)
                for cell in self.clean
            ],
            dtype=np.float64,
        )

    @cached_property
    def flags(self) -> Reading:
        words = np.array([FLAGS.get(cell_text(cell).lower()) for cell in self.clean], dtype=np.float64)
        values = np.where(np.isnan(words), self.numbers.values, words)
        unreadable = np.where(np.isnan(values), self.numbers.unreadable, (values != 0) & (values != 1))
        return Reading(values, unreadable, np.zeros(len(values), bool))

    @cached_property
    def looks_like_date(self) -> np.ndarray:
        return np.array(
            [split_date(c) is not None if isinstance(c, str) else isinstance(c, datetime.date) for c in self.clean]
        )

    @cached_property
    def dates(self) -> Reading:
        values = dates_from_numbers(self.numbers.values, self.style.epoch)
        for index, cell in enumerate(self.clean):
            if isinstance(cell, datetime.date):
                values[index] = datetime.date(cell.year, cell.month, cell.day)
        split = [(i, split_date(cell)) for i, cell in enumerate(self.clean) if isinstance(cell, str)]
        written = {index: parts for index, parts in split if parts}
        places = np.array(list(written), dtype=np.intp)
        latest_year = self.options.latest_year
        orders = [self.options.date_order] if self.options.date_order else ORDERS
        readings = [
            np.array([parts.date(order, latest_year or 2099) for parts in written.values()], NOT_A_DATE.dtype)
            for order in (orders[:1] if all(parts.ordered for parts in written.values()) else orders)
        ]
        failures = [int(np.isnat(reading).sum()) for reading in readings]
        best = [reading for reading, count in zip(readings, failures, strict=True) if count == min(failures)]
        values[places] = best[0]
        doubtful = np.zeros(len(values), bool)
        for other in best[1:]:
            doubtful[places] |= other.view(np.int64) != best[0].view(np.int64)
        short = [index for index, parts in written.items() if parts.short_year and latest_year is None]
        doubts, remedies = [], []
        if doubtful.any():
            doubts.append("could be day first or month first")
            remedies.append(f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}")
        if short:
            doubtful[short] = True
            doubts.append("has years of two digits")
            remedies.append(f"the latest year that can be meant, as in {option('latest_year', 2030)}")
        doubt = f"{' and '.join(doubts)} in {{rows}}. Pass {', and '.join(remedies)}."
        missing = np.isnan(self.numbers.values) & ~self.numbers.unreadable
        return Reading(values, np.isnat(values) & ~missing, doubtful, doubt)

    @cached_property
    def ages(self) -> Reading:
        """The start and the width of each cell's ages, side by side."""
        numbers = self.numbers
        values = np.column_stack([numbers.values, np.where(np.isnan(numbers.values), np.nan, 1.0)])
        parsed = [(i, parse_age(cell_text(self.clean[i]))) for i in np.flatnonzero(numbers.unreadable)]
        bands = {index: band for index, band in parsed if band}
        starts = {start for start, _, _ in bands.values()}
        last_ages = [end for start, end, is_last in bands.values() if is_last and end > start]
        # In 60-65, 65-70 a band stops short of its second number. In 60-64, 65-69 it includes that age.
        touching = sum(end in starts for end in last_ages) > sum(end + 1 in starts for end in last_ages)
        for index, (start, end, is_last) in bands.items():
            values[index] = start, end - start + (is_last and not touching) if end < math.inf else math.inf
        return Reading(values, numbers.unreadable & np.isnan(values[:, 0]), numbers.doubtful, numbers.doubt)
