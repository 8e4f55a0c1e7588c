"""A table from text.

A regular file, with every row as wide as the header, is read by pyarrow. Any other is read row by row, which is
slower but knows the line of every fault. Both give the same table.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import limits
from jaxgrad.files.formats.body import TAIL_BYTES, Body, by_lines, by_quotes
from jaxgrad.files.formats.dialect import is_made_of_rows, split_rows
from jaxgrad.files.formats.layout import SAMPLE_ROWS, Layout, Row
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
from jaxgrad.files.table import Table
from jaxgrad.files.values.cells import Style
from jaxgrad.files.values.columns import Column, arrow_to_numpy, encode_arrow, from_arrow
from jaxgrad.files.values.numerals import PLAIN, marks_shown

# Below this size, reading row by row takes less time than importing pyarrow.
SMALL_BYTES = 1 << 16
_NULLS = ["", "NA", "N/A", "NaN", "nan", "NULL", "null", "None", ".", "#N/A"]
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
        filled = [text.strip() for text in texts if text not in _NULLS]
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
    from pyarrow import csv

    columns = {str(index): kind for index, kind in enumerate(types)}
    spanning = body.offsets is not None

    def read(block: memoryview) -> Any:
        # Where pyarrow cuts a text itself, it drops the second half of a quoted CRLF that straddles the cut.
        return csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(column_names=list(columns), block_size=len(block) + 1 if spanning else None),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=spanning),
            csv.ConvertOptions(column_types=columns, null_values=_NULLS, decimal_point=mark, check_utf8=False),
        )

    for attempt in range(4):
        try:
            return pa.concat_tables(map(read, body.blocks()))
        except pa.ArrowInvalid as error:
            # A column that is not plain numbers after all is read as text. After a few, they all are.
            if not (culprit := re.match(r"In CSV column #(\d+)", str(error))):
                break
            columns.update(dict.fromkeys([culprit[1]] if attempt < 2 else columns, pa.string()))
    return None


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

    if width < 2 or pa.types.is_primitive(column.type):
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


def _survey(column: Any, name: str, presumed: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows in which a column is empty, and those that may not be data. None if pyarrow will not do.

    Where the rows were `presumed` to be lines, it will not do for a cell that is padded or holds a line break.
    """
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
    irregular = r"^ |[\r\n]"
    marked = pc.match_substring_regex(texts, rf"^\s*$|{suspect_pattern(name)}" + f"|{irregular}" * presumed)
    places, chosen = _where(marked), texts.filter(marked)
    if presumed and len(_where(pc.match_substring_regex(chosen, irregular))):
        return None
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
    width, presumed = len(layout.header.cells), body.offsets is None
    # pyarrow fills every column for an empty line, which can take far more memory than the file.
    if len(body.lines) * max(width, 2) > len(body.text) + limits.MAX_EMPTY_LINES:
        return None
    style = file_style(sample, layout, separator)
    types, mark = _arrow_types(sample, width, style, options)
    read = _parse(body, separator, types, mark)
    if read is None or len(read) != len(body.lines):
        return None
    blank, odd = None, []
    for index, (column, name) in enumerate(zip(read.columns, layout.names + [""] * width, strict=False)):
        found = _survey(column, name, presumed)
        if found is None or (not presumed and _holds_rows(column, index, width, separator)):
            return None
        blank = found[0] if blank is None else blank[np.isin(blank, found[0])]
        odd.append(found[1])
    if blank is None or len(blank) + len(body.trailing) > limits.MAX_EMPTY_LINES:
        return None
    suspects = body.rows_at(np.unique(np.concatenate([blank, *odd])), separator) | {len(read) - 1: body.last}
    skipped = Skipped(layout)
    skipped.add_trailing(body.trailing, layout)
    sources = [partial(_column, column, style, options) for column in read.columns]
    return tidy(new_table(layout, sources, body.lines, options), layout, suspects, skipped)


def _without_empty_end(data: Content, separator: str) -> Content:
    """The text without the rows of bare separators that a spreadsheet can leave by the million."""
    padding = b"\r\n \t" + (separator.encode() if separator.isascii() else b"")
    if data[-TAIL_BYTES:].strip(padding):
        return data
    text = data[:]
    end = re.compile(rb"[\r\n]").search(text, len(text.rstrip(padding)))
    return text[: end.start()] if end else text


def _single_spaced(data: Content) -> bytes:
    """The text with one space between cells, and none at either end of a line."""
    text = np.frombuffer(data, np.uint8).copy()
    quoted = np.logical_xor.accumulate(text == ord('"'))
    text[(text == ord("\t")) & ~quoted] = ord(" ")
    keep = (text != ord(" ")) | quoted
    keep[1:] |= keep[:-1] & (text[:-1] != ord("\n"))
    return text[keep].tobytes().replace(b" \n", b"\n").replace(b" \r", b"\r").rstrip(b" ")


def all_rows(data: Content, separator: str) -> list[Row]:
    rows, surplus = [], 0
    for row in split_rows(str(data, "utf-8"), separator):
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
        text = _single_spaced(data) if separator == " " else data
        for find_body in (by_lines, by_quotes):
            body = find_body(text, sample, layout, separator)
            if body is not None and (table := _read_regular(body, sample, layout, separator, options)) is not None:
                return table
    return table_from_rows(all_rows(data, separator), layout, options, separator)
