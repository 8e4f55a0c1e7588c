"""Where a table lies among the rows of a file: its header, and the titles and notes around it."""

import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from jaxgrad.errors import DataError
from jaxgrad.files import limits
from jaxgrad.files.options import MISSING, fold, option
from jaxgrad.files.values.cells import FAILED, Cell, cell_text
from jaxgrad.files.values.dates import split_date
from jaxgrad.files.values.numerals import BOOLEANS, is_number, parse_age

EMPTY, GAP, VALUE, TEXT = range(4)  # a gap is a word for a missing value
SAMPLE_ROWS = 200

# These two are also run by pyarrow, so they keep to what RE2 understands.
TOTAL = (
    r"(?:(?:grand|sub|overall)[ -]?)?(?:totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|gesamt"
    r"|gesamtergebnis|insgesamt|zusammen|all|all ages|overall)(?: général| general)?"
)
RULER = r"[-=_+:|*]{3,}|```[a-z]*"
_SUMMARY = re.compile(rf"(?:{TOTAL}|mean|average|count)\b.*|.* total", re.IGNORECASE)
_WORDS = MISSING | {*BOOLEANS, "inf", "infinity", "infinite"}
_RULER = re.compile(RULER)
_NOTE = re.compile(
    r"#(?![A-Z/0]+[!?]|N/A)|[*©†]|//|[^\W\d][\w ().]{0,30}:(?: |$)|[(\[]?\d+ (?:rows?|records?)\b"
    r"|(?i:(?:sources?|notes?|footnotes?|end|eof|exported|generated|printed|page|copyright)\b)"
)
_DASHES = re.compile("[-_=\N{HYPHEN}-\N{HORIZONTAL BAR}\N{MINUS SIGN}\N{BOX DRAWINGS LIGHT HORIZONTAL} ]+")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?:in )?(?:years?|yrs?|months?|weeks?|days?|hours?|number|count|persons?|date|[%£$€]|0/1)",
    re.IGNORECASE,
)


class Merge(NamedTuple):
    """The columns that a merged cell covers in one row, and whether it began in a row above."""

    first: int
    last: int
    from_above: bool


class Row(NamedTuple):
    """The cells of a row, and the line on which it begins."""

    line: int
    cells: Sequence[Cell]
    merges: tuple[Merge, ...] = ()

    @property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell_text(cell).strip())]

    @property
    def own(self) -> "Row":
        """The row without the values that merged cells brought from above."""
        brought = {merge.first for merge in self.merges if merge.from_above}
        return Row(self.line, ["" if index in brought else cell for index, cell in enumerate(self.cells)])

    @property
    def is_ruler(self) -> bool:
        filled = self.filled
        return bool(filled) and all(_RULER.fullmatch(text) for text in filled)


@functools.lru_cache(maxsize=1024)
def _text_kind(text: str) -> int:
    if text.isalpha() and text.lower() not in _WORDS:
        return TEXT
    if text.casefold() in MISSING:
        return GAP if text else EMPTY
    is_value = FAILED.match(text) or is_number(text) or text.lower() in BOOLEANS or split_date(text) or parse_age(text)
    return VALUE if is_value else TEXT


def kind(cell: Cell) -> int:
    """Whether a cell is empty, a gap, a value (a number, age, boolean or date) or other text."""
    if isinstance(cell, str):
        text = cell.strip()
        return _text_kind(text) if len(text) <= 60 else VALUE if FAILED.match(text) else TEXT
    return EMPTY if cell is None else VALUE


def check_width(width: int) -> None:
    if width > limits.MAX_COLUMNS:
        raise DataError(
            f"The table has {width:,} columns, over the limit of {limits.MAX_COLUMNS:,}. Keep those you need."
        )


@dataclass(frozen=True)
class Shape:
    """What the rows of data look like."""

    width: int
    used: frozenset[int]  # the columns that are usually filled
    valued: frozenset[int]  # the columns that hold values rather than labels
    labels: frozenset[tuple[int, str]]  # the labels that recur, with their columns
    spared: frozenset[str] = frozenset()  # the words that the user says do not mark totals

    def count(self, row: Row, wanted: int) -> int:
        """How many of the row's cells in the columns of values are of that kind."""
        return sum(kind(cell) == wanted for index, cell in enumerate(row.cells) if index in self.valued)

    def covered(self, row: Row) -> int:
        return sum(kind(cell) != EMPTY for index, cell in enumerate(row.cells) if index in self.used)

    def known_labels(self, row: Row) -> int:
        return sum((index, cell) in self.labels for index, cell in enumerate(row.cells))

    def is_data(self, row: Row) -> bool:
        return self.count(row, VALUE) > 0 == self.count(row, TEXT) and 2 * self.covered(row) > len(self.used)


def find_shape(rows: Sequence[Row]) -> Shape:
    kinds = [[kind(cell) for cell in row.cells] for row in rows]
    fills = [len(row) - row.count(EMPTY) for row in kinds]
    chosen = [index for index, row in enumerate(kinds) if VALUE in row] or list(range(len(rows)))
    # Weighted so that neither many "name, value" lines nor a wordy title can outvote a short table.
    votes: Counter[int] = Counter()
    for index in chosen:
        votes[fills[index]] += max(kinds[index].count(VALUE), 1) * min(fills[index], 5)
    usual = max(votes, key=lambda fill: (votes[fill], fill))
    width = Counter(len(kinds[index]) for index in reversed(chosen) if fills[index] == usual).most_common(1)[0][0]
    chosen = [index for index in chosen if 2 * fills[index] > usual and len(kinds[index]) <= width + 1]
    tally = Counter((column, found) for index in chosen for column, found in enumerate(kinds[index]))
    columns = {column for column, _ in tally}
    labels = Counter(
        (column, str(rows[index].cells[column]))
        for index in chosen
        for column, found in enumerate(kinds[index])
        if found == TEXT
    )
    return Shape(
        width,
        frozenset(c for c in columns if 2 * (tally[c, GAP] + tally[c, VALUE] + tally[c, TEXT]) > len(chosen)),
        frozenset(c for c in columns if tally[c, VALUE] >= max(tally[c, TEXT], 1)),
        frozenset(label for label, count in labels.items() if count > 1),
    )


def _units(row: Row, shape: Shape) -> list[bool]:
    """For each text above a column of values, whether it is a unit such as "(years)". Empty for a row of data."""
    if shape.known_labels(row) or any(kind(cell) == VALUE for cell in row.cells):
        return []
    cells = (cell for index, cell in enumerate(row.cells) if index in shape.valued and kind(cell) == TEXT)
    return [bool(_UNIT.fullmatch(cell_text(cell).strip())) for cell in cells]


def _is_dashes(row: Row) -> bool:
    """Whether the row gives each column a dash, for no unit, or a unit."""
    dashes = [bool(_DASHES.fullmatch(text)) for text in row.filled if not _UNIT.fullmatch(text)]
    return len(row.filled) > 1 and bool(dashes) and all(dashes) and VALUE not in map(kind, row.cells)


def _has_numbers_as_names(row: Row, shape: Shape) -> bool:
    """Whether the row is a header such as "sex, 2019, 2020, 2021"."""
    numbers = [cell_text(cell).strip() for cell in row.cells if kind(cell) == VALUE]
    if len(numbers) < 2 or not all(text.isdecimal() for text in numbers) or shape.known_labels(row):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(numbers)}
    return steps in ({1}, {5}, {10}) and kind(row.cells[0]) != VALUE


def find_header(rows: Sequence[Row], shape: Shape) -> int:
    """The position of the header among rows that are not empty."""
    if not shape.valued:
        fullest = max(map(shape.covered, rows))
        return next(index for index, row in enumerate(rows) if shape.covered(row) == fullest)
    best, best_score, data_rows = None, (False, False, 0, 0), 0
    for index, row in enumerate(rows):
        named, covered = shape.count(row, TEXT), shape.covered(row)
        complete = named == len(shape.valued) and covered == len(shape.used)
        if shape.is_data(row):
            if best is None and not data_rows and _has_numbers_as_names(row, shape):
                return index
            data_rows += 1
            # Under a mere title, a line such as "Year:, 2020" looks like data, so look a little further.
            if (best is not None and shape.covered(rows[best]) > max(len(shape.used) / 2, 1)) or data_rows > 20:
                break
        elif named and 2 * covered >= len(shape.used) and not (row.is_ruler or _is_dashes(row.own)):
            if data_rows and not (complete and len(shape.used) > 1 and _precedes_data(rows, index, shape)):
                continue
            if (
                best == index - 1
                and max(covered, 2) <= shape.covered(rows[best])
                and _fits(rows[best], shape)
                and all(_units(row.own, shape) or [False])
            ):
                continue
            remark = bool(_NOTE.match(row.filled[0])) and not complete
            score = (not remark, _fits(row, shape), named - shape.known_labels(row), covered)
            repeated = best is not None and row.cells == rows[best].cells
            if best is None or (score >= best_score and not repeated):
                best, best_score = index, score
    if best is None:
        first = next((row for row in rows if shape.is_data(row)), rows[0])
        raise DataError(
            f"Found no header: line {first.line} already holds data. Add a line of column names above it, "
            f"or give the header's line with {option('header')}."
        )
    return best


def _fits(row: Row, shape: Shape) -> bool:
    """Whether the row reaches the last column of the data, and has nothing past their end."""
    return len(row.cells) > max(shape.used, default=0) and all(kind(cell) == EMPTY for cell in row.cells[shape.width :])


def _precedes_data(rows: Sequence[Row], index: int, shape: Shape) -> bool:
    return any(shape.is_data(row) for row in rows[index + 1 : index + 3])


def is_summary(row: Row, shape: Shape) -> bool:
    """Whether a word such as "Total" stands where a number, an age or a date belongs."""
    words = (cell.strip() for index, cell in enumerate(row.cells) if isinstance(cell, str) and index in shape.valued)
    return any(len(word) < 60 and _SUMMARY.fullmatch(word) and fold(word) not in shape.spared for word in words)


def is_note(row: Row, shape: Shape, detached: bool) -> bool:
    """Whether a row below the data is a remark, rather than a row that is incomplete or wrong."""
    filled = row.filled
    first = next(index for index, cell in enumerate(row.cells) if kind(cell) != EMPTY)
    values, texts = shape.count(row, VALUE), shape.count(row, TEXT)
    is_short = shape.covered(row) < len(shape.used)
    if shape.known_labels(row) or kind(row.cells[first]) == GAP:
        return False
    could_be_label = values and not texts and filled[0][0].isalpha() and ":" not in filled[0] and not detached
    if _NOTE.match(" ".join(filled)) and (is_short or texts) and not could_be_label:
        return True
    words = sum(len(re.findall(r"[^\W\d]{2,}", text)) for text in filled)
    if kind(row.cells[first]) == VALUE:  # a numbered footnote
        return len(filled) == 2 and texts == 1 and words >= 3 and (detached or is_short)
    if values:
        return texts > values and words >= 3
    if not shape.valued:
        return is_short and len(filled) == 1 and words >= 3 and detached
    alone = is_short and len(filled) == 1 and texts == 1 and filled[0][0].isalpha()
    prose = words >= 3 and first <= min(shape.used, default=0) and (is_short or texts == len(filled))
    return alone or prose or (detached and words > 0)


def count_trailing(rows: Sequence[Row], shape: Shape) -> int:
    """How many of the last of these rows are notes, totals or empty."""
    last_data = next((index for index in reversed(range(len(rows))) if shape.is_data(rows[index])), -1)
    gap = next((index for index in range(last_data + 1, len(rows)) if not rows[index].filled), len(rows))
    for index in reversed(range(len(rows))):
        row = rows[index]
        if row.filled and not (row.is_ruler or is_summary(row, shape) or is_note(row, shape, index > gap)):
            return len(rows) - 1 - index
    return len(rows)


class Layout(NamedTuple):
    """The header and the rows above it. `start` counts the rows that come before the data."""

    header: Row
    titles: list[Row]
    units: list[Row]
    start: int
    shape: Shape

    @property
    def names(self) -> list[str]:
        names = [" ".join(cell_text(cell).replace("\ufeff", "").split()) for cell in self.header.cells]
        names[0] = names[0].removeprefix("# ")
        while names and not names[-1]:
            names.pop()
        return names


def _aligned(header: Row, shape: Shape) -> Row:
    """The header with one cell a column, where NumPy wrote a "#" before it."""
    marked = header.cells[0] == "#" and len(header.cells) == shape.width + 1
    return Row(header.line, header.cells[1:]) if marked else header


def _is_under_header(row: Row, shape: Shape) -> bool:
    return row.is_ruler or _is_dashes(row.own) or any(_units(row.own, shape))


def find_layout(head: Sequence[Row], header_line: int | None = None, keep: Sequence[str] = ()) -> Layout:
    """The layout of a table, from its first rows."""
    check_width(max((len(row.cells) for row in head), default=0))
    places = [index for index, row in enumerate(head) if row.filled]
    rows = [head[index] for index in places]
    if not rows:
        raise DataError("The file is empty.")
    if header_line is None:
        shape = find_shape(rows)
        found = find_header(rows, shape)
    else:
        found = next((index for index, row in enumerate(rows) if row.line == header_line), -1)
        if found < 0:
            raise DataError(f"Line {header_line} is empty or past the end, so it cannot be the header.")
        shape = find_shape(rows[found + 1 :] or rows[found:])
    last = found
    while last + 1 < len(rows) and _is_under_header(rows[last + 1], shape):
        last += 1
    shape = replace(shape, spared=frozenset(map(fold, keep)))
    return Layout(_aligned(rows[found], shape), rows[:found], rows[found + 1 : last + 1], places[last] + 1, shape)
