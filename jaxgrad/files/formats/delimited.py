"""A table from text.

A regular file, with every row as wide as the header, is taken as whole columns. Any other is gone through row by row,
which is slower but finds the line of every fault. Both give the same table.
"""

import contextlib
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import limits
from jaxgrad.files.formats.body import TAIL_BYTES, Body, find_body
from jaxgrad.files.formats.layout import SAMPLE_ROWS, Layout, Row
from jaxgrad.files.formats.parsing import NULLS, parse_columns, split_rows
from jaxgrad.files.formats.quoting import is_made_of_rows, unpadded
from jaxgrad.files.formats.tidying import (
    Skipped,
    file_style,
    new_table,
    suspect_pattern,
    table_from_rows,
    text_cells,
    tidy,
)
from jaxgrad.files.formats.unpacking import Content
from jaxgrad.files.options import Options
from jaxgrad.files.table import Rows, Table
from jaxgrad.files.values.cells import Style
from jaxgrad.files.values.columns import Column, arrow_to_numpy, encode_arrow, from_arrow
from jaxgrad.files.values.numerals import PLAIN, marks_shown

# Below this size, going row by row takes less time than importing pyarrow's functions of columns.
SMALL_BYTES = 1 << 16
_ODD_START = np.isin(np.arange(256), list(b" #tT"))
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")


def _arrow_types(sample: Sequence[Row], width: int, style: Style, options: Options) -> tuple[list[Any], str]:
    """The type to ask of pyarrow for each column, a number only where its reading is beyond doubt."""
    import pyarrow as pa

    mark = options.decimal or ("," if style.marks == {","} else ".")
    settled = bool(options.decimal) or (style.separator == "," and style.marks <= {"."})
    types = []
    for index in range(width):
        texts = [str(row.cells[index]) for row in sample if len(row.cells) == width]
        filled = [text.strip() for text in texts if text not in NULLS]
        plain = filled and all(PLAIN[mark].fullmatch(text) and not _CODE.fullmatch(text) for text in filled)
        if plain and not options.keep and (settled or mark in marks_shown(filled)):
            types.append(pa.float64())
        elif plain and not options.keep and not any(re.search("[.,eE+]", text) for text in filled):
            types.append(pa.int64())
        else:
            few = len(set(texts)) < len(texts) / 3
            types.append(pa.dictionary(pa.int32(), pa.string()) if few else pa.string())
    return types, mark


def _parse(body: Body, separator: str, types: list[Any], mark: str) -> Any:
    import pyarrow as pa

    text = memoryview(body.data)
    types = list(types)

    def parsed(block: slice) -> Any:
        return parse_columns(text[block], separator, types, mark)

    for attempt in range(4):
        try:
            if body.data.find(b'"', body.blocks[0].start) < 0:
                return parse_columns(body.text, separator, types, mark, is_unquoted=True)
            with ThreadPoolExecutor(pa.cpu_count()) as pool:
                return pa.concat_tables(pool.map(parsed, body.blocks))
        except pa.ArrowInvalid as error:
            # A column that is not plain numbers after all is read as text. After a few, they all are.
            if not (culprit := re.match(r"In CSV column #(\d+)", str(error))):
                break
            for index in [int(culprit[1])] if attempt < 2 else range(len(types)):
                types[index] = pa.string()
    return None


def _breaks_within(column: Any) -> np.ndarray | None:
    """How many line breaks each of a column's cells holds, if any does."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_primitive(column.type):
        return None
    is_coded = pa.types.is_dictionary(column.type)
    buffers = ((chunk.dictionary if is_coded else chunk).buffers()[2] for chunk in column.chunks)
    if not any(np.frombuffer(buffer, np.uint8).min(initial=255) <= ord("\r") for buffer in buffers if buffer):
        return None
    codes, texts = encode_arrow(column) if is_coded else (slice(None), column)
    feeds, returns, both = (arrow_to_numpy(pc.count_substring(texts, end), np.int32) for end in ("\n", "\r", "\r\n"))
    return (feeds + returns - both)[codes]


def _lines(read: Any, first_line: int, separator: str) -> Rows | None:
    """The line on which each row begins. None if stray quotation marks may have swallowed rows."""
    breaks = {index: found for index, found in enumerate(map(_breaks_within, read.columns)) if found is not None}
    if not breaks:
        return range(first_line, first_line + len(read))
    if any(_holds_rows(read.column(index), index, read.num_columns, separator) for index in breaks):
        return None
    heights = 1 + np.sum(list(breaks.values()), axis=0)
    return first_line + np.cumsum(heights) - heights


def _where(mask: Any) -> np.ndarray:
    import pyarrow.compute as pc

    # A search in an empty column gives a mask with no chunks, on which pyarrow before 27 ends the process.
    if not len(mask):
        return np.empty(0, np.int64)
    return arrow_to_numpy(pc.indices_nonzero(mask), np.int64)


def _are_ordinary(chunk: Any) -> bool:
    """Whether every text that is filled ends in a digit and begins as no total or comment does."""
    _, offsets, data = chunk.buffers()
    if not len(chunk) or data is None:
        return True
    ends = np.frombuffer(offsets, np.int32, chunk.offset + len(chunk) + 1)[chunk.offset :]
    filled, text = ends[1:] > ends[:-1], np.frombuffer(data, np.uint8)
    first, last = text[ends[:-1][filled]], text[ends[1:][filled] - 1]
    return bool((last - ord("0") < 10).all()) and not _ODD_START[first].any()


def _holds_rows(column: Any, index: int, width: int, separator: str) -> bool:
    """Whether stray quotation marks may have made one of a column's cells out of whole rows."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if width < 2:
        return False
    for chunk in column.chunks:
        texts = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
        # From the cell's start to the same place in a later row, there are as many separators as in whole rows.
        counts = arrow_to_numpy(pc.count_substring(texts, separator), np.int32)
        places = np.flatnonzero((counts > 0) & (counts % (width - 1) == 0))
        chosen = texts.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)]))
        if any(is_made_of_rows(cell, index, width, separator) for cell in chosen.to_pylist()):
            return True
    return False


def _survey(column: Any, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows in which a column is empty, and those that may not be data. None if a cell is too long."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_primitive(column.type):
        nothing = np.empty(0, np.int64)
        return _where(column.is_null()) if column.null_count else nothing, nothing
    codes, texts = encode_arrow(column) if pa.types.is_dictionary(column.type) else (None, column)
    sizes = arrow_to_numpy(pc.binary_length(texts), np.int32)
    if sizes.max(initial=0) > limits.MAX_CELL_CHARACTERS:
        return None
    # Dates and identifiers seldom repeat, and searching each of them would take as long as parsing the file.
    if codes is None and not name[-1:].isdigit() and all(map(_are_ordinary, texts.chunks)):
        return np.flatnonzero(sizes == 0), np.empty(0, np.int64)
    # One pass over the column picks out the few cells that deserve a closer look.
    marked = pc.match_substring_regex(texts, rf"^\s*$|{suspect_pattern(name)}")
    places, chosen = _where(marked), texts.filter(marked)
    is_empty = np.zeros(len(places), bool)
    is_empty[_where(pc.match_substring_regex(chosen, r"^\s*$"))] = True
    empty, odd = places[is_empty], places[~is_empty]
    if codes is None:
        return empty, odd
    return tuple(np.flatnonzero(np.isin(codes, found)) if len(found) else found for found in (empty, odd))  # type: ignore[return-value]


def _column(column: Any, style: Style, options: Options) -> Column:
    import pyarrow as pa

    if pa.types.is_primitive(column.type):
        return from_arrow(column.cast(pa.float64(), safe=False), options)
    codes, distinct = encode_arrow(column)
    return Column(codes, text_cells(distinct.to_pylist, style, options))


def _read_regular(body: Body, sample: Sequence[Row], layout: Layout, separator: str, options: Options) -> Table | None:
    width = len(layout.header.cells)
    # pyarrow fills every column for an empty line, which can take far more memory than the file.
    if body.count_lines() * max(width, 2) > len(body.text) + limits.MAX_EMPTY_LINES:
        return None
    style = file_style(sample, layout, separator)
    types, mark = _arrow_types(sample, width, style, options)
    read = _parse(body, separator, types, mark)
    lines = None if read is None else _lines(read, sample[0].line, separator)
    if lines is None:
        return None
    blank, odd = None, []
    for column, name in zip(read.columns, layout.names + [""] * width, strict=False):
        if (found := _survey(column, name)) is None:
            return None
        blank = found[0] if blank is None else blank[np.isin(blank, found[0])]
        odd.append(found[1])
    last, *trailing = (Row(int(lines[-1]) + row.line, row.cells) for row in body.ending)
    if blank is None or len(blank) + len(trailing) > limits.MAX_EMPTY_LINES:
        return None
    positions = np.setdiff1d(np.concatenate([blank, *odd]), len(read) - 1)
    suspects = body.rows_at(positions, lines, separator) | {len(read) - 1: last}
    skipped = Skipped(layout)
    skipped.add_trailing(trailing, layout)
    sources = [partial(_column, column, style, options) for column in read.columns]
    return tidy(new_table(layout, sources, lines, options), layout, suspects, skipped)


def _without_empty_end(data: Content, separator: str) -> Content:
    """The text without the rows of bare separators that a spreadsheet can leave by the million."""
    padding = b"\r\n \t" + (separator.encode() if separator.isascii() else b"")
    if data[-TAIL_BYTES:].strip(padding):
        return data
    text = data[:]
    end = re.compile(rb"[\r\n]").search(text, len(text.rstrip(padding)))
    return text[: end.start()] if end else text


def all_rows(data: Content, separator: str) -> list[Row]:
    rows, surplus = [], 0
    for row in split_rows(data, separator):
        rows.append(row)
        surplus += -1 if any(row.cells) else 1
        if surplus > limits.MAX_EMPTY_LINES:
            raise DataError(
                f"By line {row.line} the file is over the limit of {limits.MAX_EMPTY_LINES:,} empty lines. Remove them."
            )
    return rows


def read_text(data: Content, head: Sequence[Row], layout: Layout, separator: str, options: Options) -> Table:
    """The table in UTF-8 `data`, whose first rows and layout are known."""
    data = _without_empty_end(data, separator)
    sample = head[layout.start :][:SAMPLE_ROWS]
    if sample and len(data) > SMALL_BYTES and separator.isascii():
        body = None
        # Going row by row reports a fault, and the first one if there are several.
        with contextlib.suppress(DataError):
            body = find_body(unpadded(data, separator), sample, layout, separator)
        if body is not None and (table := _read_regular(body, sample, layout, separator, options)) is not None:
            return table
    return table_from_rows(all_rows(data, separator), layout, options, separator)
