"""A workbook for people to read and print: each sheet is one formatted table, with its header in the first row."""

import io
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxgrad.errors import DataError
from jaxgrad.files.writing import frame_rows, write_atomically, write_cell

# The characters in a column of text, alone and among others; and the height of a line.
_WIDEST, _WIDE, _LINE = 100, 50, 15
_HEADER = {"bold": True, "font_color": "white", "bg_color": "#1F3A5F", "text_wrap": True, "valign": "vcenter"}


class Sheet(NamedTuple):
    """A pandas frame with the number format of each column that has one, and the rows to show as less certain."""

    name: str
    frame: Any
    formats: Mapping[str, str] = {}
    muted: Sequence[bool] = ()


def _width(name: str, values: list[Any], form: str | None) -> int:
    """Room for the longest word of the heading, and for the longest value as it is shown."""
    decimals = len((form or ".00000000").partition(".")[2])
    shown = [len(f"{value:,.{decimals}f}" if isinstance(value, float) else str(value)) for value in values]
    return max(6, *map(len, name.split()), *shown) + 3


def _fill(book: Any, content: Sheet) -> None:
    sheet, (names, *rows) = book.add_worksheet(content.name), frame_rows(content.frame)
    heading, widths = 1, []
    for column, name in enumerate(names):
        values, form = [row[column] for row in rows], content.formats.get(name)
        text = any(isinstance(value, str) for value in values) and form is None
        style = {"align": "left" if text else "right", "valign": "top", "text_wrap": text, "indent": int(text)}
        # LibreOffice would show some truth values as 0 and 1.
        usual = '"TRUE";;"FALSE"' if values and isinstance(values[0], bool) else "General"
        plain = style | {"num_format": form or usual}
        styles = [book.add_format(plain | more) for more in ({}, {"italic": True, "bg_color": "#EEF1F5"})]
        width = _width(name, [value for value in values if value is not None], form)
        widths.append(min(width, _WIDE if len(names) > 2 else _WIDEST))
        heading = max(heading, len(name.split()) if len(name) > widths[-1] - 2 else 1)
        sheet.set_column(column, column, widths[-1])
        write_cell(sheet, 0, column, name, book.add_format(style | _HEADER))
        for row, value in enumerate(values):
            own = styles[bool(len(content.muted) and content.muted[row])]
            sheet.write_blank(row + 1, column, None, own)
            write_cell(sheet, row + 1, column, value, own)
    sheet.set_row(0, _LINE * heading + 4)
    for row, values in enumerate(rows, 1):
        texts = [(value, width) for value, width in zip(values, widths, strict=True) if isinstance(value, str)]
        lines = [sum(math.ceil(len(line) / (width - 3)) for line in text.splitlines()) for text, width in texts]
        if max(lines, default=1) > 1:
            sheet.set_row(row, _LINE * max(lines))
    sheet.freeze_panes(1, 1)
    sheet.hide_gridlines(2)
    sheet.set_paper(9)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(0)
    sheet.set_footer("&L&A&RPage &P of &N")


def write_sheets(sheets: Sequence[Sheet], path: str | os.PathLike[str]) -> None:
    """Write the sheets as one xlsx file, atomically."""
    import xlsxwriter

    if not os.fspath(path).lower().endswith(".xlsx"):
        raise DataError("A workbook's name must end in .xlsx.")
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        for sheet in sheets:
            _fill(book, sheet)
    with write_atomically(path) as temporary:
        temporary.write_bytes(stream.getvalue())
