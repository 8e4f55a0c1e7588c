"""Quotation marks: the padding that people put around them, and the faults that pyarrow would let through."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.formats.layout import TEXT, VALUE, kind
from jaxgrad.files.formats.unpacking import Content

LINE_END = re.compile(rb"\r\n?|\n")
BLOCK_BYTES = 1 << 20
_OPENED = rb'"[^"]*+(?:""[^"]*+)*+'
_QUOTED_WORD = re.compile(rb'"(?<![^ \t\r\n]")(?:[^"\r\n]|"")*+"(?![^ \t\r\n])')


class _Patterns(NamedTuple):
    """For one separator: a quoted cell, the same with spaces around it, and text whose quoted cells are all closed."""

    cell: re.Pattern[bytes]
    padded: re.Pattern[bytes]
    sound: re.Pattern[bytes]


@functools.cache
def _patterns(separator: str) -> _Patterns:
    inside = rb"[^%s\r\n]" % re.escape(separator.encode())
    cell = rb'(?<!%s)%s"(?!%s)' % (inside, _OPENED, inside)
    padded = rb'(?<!%s) *+(%s"?)(?: ++(?!%s))?' % (inside, _OPENED, inside)
    # A mark within a cell, as for inches, is plain text.
    sound = rb'[^"]*+(?:(?:%s|(?<=%s)")[^"]*+)*+' % (cell, inside)
    return _Patterns(*map(re.compile, (cell, padded, sound)))


def _single_spaced(data: Content) -> bytes:
    """The text with one space between cells, and none at either end of a line."""
    text = np.frombuffer(data, np.uint8).copy()
    quoted = np.zeros(len(text), bool)
    for word in _QUOTED_WORD.finditer(data):
        quoted[word.start() : word.end()] = True
    text[(text == ord("\t")) & ~quoted] = ord(" ")
    keep = (text != ord(" ")) | quoted
    keep[1:] |= keep[:-1] & (text[:-1] != ord("\n")) & (text[:-1] != ord("\r"))
    return text[keep].tobytes().replace(b" \n", b"\n").replace(b" \r", b"\r").rstrip(b" ")


def unpadded(data: Content, separator: str) -> Content:
    """The text without the spaces that align its columns, or that lie around a quoted cell."""
    if separator == " ":
        return _single_spaced(data)
    # A search for one byte is far quicker, and often only the header is quoted.
    end = data.rfind(b'"', 0) + 2
    if max(data.find(b' "', 0, end), data.find(b'" ', 0, end)) < 0:
        return data
    return _patterns(separator).padded.sub(rb"\1", data)


def _end_of_row(data: Content, separator: str, start: int, near: int, first_line: int) -> int:
    """The end of the row that holds the place `near`, given that a row begins at `start`."""
    patterns = _patterns(separator)
    while True:
        line_end = LINE_END.search(data, near)
        stop = line_end.end() if line_end else len(data)
        sound = patterns.sound.match(data, start, stop) if data.find(b'"', start, stop) >= 0 else None
        if sound is None or sound.end() == stop:
            return stop
        cell = patterns.cell.match(data, sound.end())
        if cell is None:
            line = first_line + len(LINE_END.findall(data, 0, sound.end()))
            raise DataError(
                f"Line {line} has a quotation mark that is not closed where its cell ends. "
                'Close it, and double ("") any that belongs to the text.'
            )
        start = near = cell.end()


def blocks_of_rows(
    data: Content, separator: str, start: int = 0, stop: int | None = None, first_line: int = 1
) -> Iterator[slice]:
    """Stretches of whole rows, from `start` up to the row that holds `stop`. A quotation mark at fault is refused.

    Where pyarrow cuts a text itself, it drops the second half of a quoted CRLF that straddles the cut.
    """
    stop = len(data) if stop is None else stop
    while start < stop:
        end = _end_of_row(data, separator, start, min(start + BLOCK_BYTES, stop), first_line)
        yield slice(start, end)
        start = end


def is_made_of_rows(cell: str, index: int, width: int, separator: str) -> bool:
    """Whether two stray quotation marks have made this cell out of whole rows."""
    pieces = cell.splitlines()
    if width < 2 or len(pieces) < 2 or pieces[-1].count(separator) != index:
        return False
    expected = [width - 1 - index, *[width - 1] * (len(pieces) - 2), index]
    return [piece.count(separator) for piece in pieces] == expected and VALUE in map(kind, pieces[1].split(separator))


def hides_rows(cells: list[str], index: int, separator: str) -> bool:
    """As `is_made_of_rows`, if the row inside the cell also has no text where this one has values."""
    if not is_made_of_rows(cells[index], index, len(cells), separator):
        return False
    inner = cells[index].splitlines()[1].split(separator)
    return (VALUE, TEXT) not in zip(map(kind, cells), map(kind, inner), strict=False)
