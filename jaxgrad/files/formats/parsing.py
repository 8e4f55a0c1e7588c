"""Splitting text into cells, which pyarrow does: as columns, or as rows of any widths with their lines."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxgrad.errors import DataError
from jaxgrad.files.formats.layout import Row, check_width
from jaxgrad.files.formats.quoting import blocks_of_rows, hides_rows, unpadded
from jaxgrad.files.formats.unpacking import Content

NULLS = ["", "NA", "N/A", "NaN", "nan", "NULL", "null", "None", ".", "#N/A"]
# pyarrow's separator is one byte. This stands in for a longer one.
_UNIT_SEPARATOR = "\x1f"


def parse_columns(
    text: bytes | memoryview,
    separator: str,
    types: Sequence[Any],
    mark: str = ".",
    on_other_width: Callable[[Any], str] | None = None,
    *,
    is_unquoted: bool = False,
) -> Any:
    """An Arrow table of whole rows, with a column of each type. An empty line is a row of empty cells.

    Text that `is_unquoted` may be cut at any line, so pyarrow shares it among its threads.
    """
    import pyarrow as pa
    from pyarrow import csv

    columns = {str(index): kind for index, kind in enumerate(types)}
    return csv.read_csv(
        pa.py_buffer(text),
        csv.ReadOptions(
            column_names=list(columns), block_size=None if is_unquoted else len(text) + 1, use_threads=is_unquoted
        ),
        csv.ParseOptions(
            delimiter=separator,
            ignore_empty_lines=False,
            newlines_in_values=not is_unquoted,
            invalid_row_handler=on_other_width,
        ),
        csv.ConvertOptions(column_types=columns, null_values=NULLS, decimal_point=mark, check_utf8=False),
    )


def _cells(text: bytes, separator: str) -> list[list[str]]:
    """Each row's cells. Read as one column, the wider rows are handed back, to be read by their widths."""
    import pyarrow as pa

    wider: dict[int, dict[int, str]] = defaultdict(dict)

    def set_aside(row: Any) -> str:
        wider[row.actual_columns][row.number - 1] = row.text
        return "skip"

    single = parse_columns(text, separator, [pa.string()], on_other_width=set_aside).column(0).to_pylist()
    check_width(max(wider, default=1))
    rows: dict[int, list[str]] = {}
    for width, texts in wider.items():
        table = parse_columns("\n".join(texts.values()).encode(), separator, [pa.string()] * width)
        cells = zip(*(column.to_pylist() for column in table.columns), strict=True)
        rows.update(zip(texts, map(list, cells), strict=True))
    narrow = ([cell] if cell else [] for cell in single)
    return [rows.get(position) or next(narrow) for position in range(len(rows) + len(single))]


def _line_breaks(cells: list[str]) -> int:
    text = ",".join(cells)
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def split_rows(data: Content, separator: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
    """The rows of UTF-8 text. Unless `strict`, quotation marks that do not pair up are let through."""
    if not separator.isascii():
        replaced = data[:].replace(separator.encode(), _UNIT_SEPARATOR.encode())
        for row in split_rows(replaced, _UNIT_SEPARATOR, first_line, strict):
            yield Row(row.line, [str(cell).replace(_UNIT_SEPARATOR, separator) for cell in row.cells])
        return
    data = unpadded(data, separator)
    blocks = blocks_of_rows(data, separator, first_line=first_line) if strict or not data else [slice(None)]
    line = first_line
    for block in blocks:
        for cells in _cells(data[block], separator):
            breaks = _line_breaks(cells)
            if strict and breaks and any(hides_rows(cells, index, separator) for index in range(len(cells))):
                raise DataError(
                    f"Line {line} has a quotation mark that is not closed until line {line + breaks}, and the text "
                    'between looks like rows. Double ("") any mark that belongs to the text. If it is one cell, read '
                    "the file with pandas, and pass the frame."
                )
            yield Row(line, cells)
            line += 1 + breaks
