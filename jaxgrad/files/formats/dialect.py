"""Which separator a text file has."""

import itertools
import re
from collections import Counter

from jaxgrad.errors import DataError
from jaxgrad.files.formats.layout import EMPTY, SAMPLE_ROWS, TEXT, VALUE, Row, kind
from jaxgrad.files.formats.parsing import split_rows
from jaxgrad.files.formats.quoting import LINE_END
from jaxgrad.files.formats.unpacking import Content

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|"}
_DECLARED = re.compile(rb'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_DECLARATION_BYTES = 20_000
_SAMPLE_CELLS = 20_000


def head_of(data: Content, lines: int) -> str:
    """At least so many whole lines from the start, unless they are very long."""
    size = 1 << 16
    while size < min(len(data), 1 << 22) and max(data[:size].count(end) for end in (b"\n", b"\r")) <= lines:
        size *= 4
    head = data[:size]
    if size < len(data):
        head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
    return head.decode(errors="ignore")


def sample_rows(head: str, separator: str, most: int = SAMPLE_ROWS) -> list[Row]:
    """The first rows, fewer if they are very wide. A fault further down is left for the full reading."""
    text = head.encode()
    # Enough for rows that have several lines each.
    cut = next(itertools.islice(LINE_END.finditer(text), 4 * most, None), None)
    rows: list[Row] = []
    cells = 0
    for row in itertools.islice(split_rows(text[: cut.end()] if cut else text, separator, strict=False), most):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) > 30 + most - SAMPLE_ROWS:
            break
    return rows


def _score(rows: list[Row]) -> tuple[float, int]:
    """How like a table these rows are, and its width: even rows, cells that are values, words above them."""
    rows = [row for row in rows if row.filled]
    widths = Counter(len(row.cells) for row in rows)
    if not widths:
        return 0.0, 1
    width = max(widths, key=lambda found: widths[found] * min(found, 3) ** 2)
    even = [[kind(cell) for cell in row.cells[:50]] for row in rows if len(row.cells) == width]
    cells = [found for row in even[-30:] for found in row if found != EMPTY]
    values = cells.count(VALUE) / max(len(cells), 1)
    headed = any(VALUE not in row and TEXT in row for row in even[:10])
    score = (len(even) / len(rows)) ** 0.5 * (1 + 2 * values) * (2 if headed else 1)
    # A line was cut in the wrong places if a quotation mark is left in a cell, or if another separator is
    # left in every row, the header too. Decimal commas make such cuts look good.
    lines = ["".join(row.filled) for row in rows if len(row.cells) == width]
    torn = any(str(cell).count('"') % 2 for row in rows[-10:] for cell in row.cells)
    rival = any(all(other in line for line in lines) for other in "\t;|")
    return score * (0.5 if torn else 1) * (0.25 if rival else 1), width


def _detect(head: str) -> str:
    best, best_score, failure = ",", 0.0, None
    for separator, weight in (("\t", 1.0), (";", 0.99), (",", 0.98), ("|", 0.97), (" ", 0.6)):
        if separator not in head:
            continue
        try:
            rows = sample_rows(head, separator)
        except DataError as error:
            failure = error
            continue
        score, width = _score(rows)
        if width > 1 and score * weight > best_score:
            best, best_score = separator, score * weight
    if failure and not best_score:
        raise failure
    return "\t" if _is_one_column(head, best) else best


def _is_one_column(head: str, separator: str) -> bool:
    """Whether the separator only occurs in values, as a decimal comma does, or only in the column's name."""
    lines = [line.strip().strip('"') for line in head.splitlines()[:SAMPLE_ROWS] if line.strip()]
    if not any(kind(line) == VALUE for line in lines[:20]):
        return False
    values = [index for index, line in enumerate(lines) if kind(line) == VALUE]
    texts = sum(kind(line) == TEXT for line in lines)
    if not values[0] or texts > len(values) + 2:
        return False
    name = lines[values[0] - 1]
    if separator not in name:
        return True
    in_values = any(separator in lines[index] for index in values)
    return separator == " " and not in_values and all(kind(word) != VALUE for word in name.split())


def find_separator(data: Content, separator: str | None) -> tuple[Content, str]:
    """The separator, as given, declared or detected, and the text with any `sep=;` line left blank."""
    if declared := _DECLARED.match(data[:_DECLARATION_BYTES]):
        data, separator = data[declared.end() :], separator or declared[1].decode()
    if separator is None:
        head = head_of(data, SAMPLE_ROWS)
        separator = _detect(head)
    separator = _NAMED.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\r\n\0':
        raise DataError(f"The separator must be one character, 'tab' or 'space', not {separator!r}.")
    return data, separator
