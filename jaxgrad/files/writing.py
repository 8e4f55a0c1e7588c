"""Writing files so that a failed run leaves the old one as it was."""

import contextlib
import csv
import datetime
import errno
import gzip
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxgrad.errors import DataError
from jaxgrad.files.values.numerals import is_number

# What a spreadsheet would run on opening a CSV file, and such text already behind apostrophes.
_FORMULA = re.compile(r"'*[=+\-@\t\r].", re.DOTALL)
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_CHARACTERS = 1_048_576, 16_384, 32_767


def guard_formula(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + text if _FORMULA.match(text) and not is_number(text.lstrip("'")) else text


def unguard_formula(text: str) -> str:
    """The inverse of `guard_formula`."""
    return text[1:] if text[:1] == "'" and guard_formula(text[1:]) == text else text


@contextlib.contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path beside `path`, with the same suffix, that replaces it if the block succeeds."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(path))
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        yield target
        return
    suffix, target = target.suffix, target.resolve()
    temporary = target.with_name(f".{target.stem[:50]}.{secrets.token_hex(4)}{suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def frame_rows(frame: Any) -> Iterator[list[Any]]:
    """The header and then each row of a pandas frame, with None for what is missing."""
    yield [str(name) for name in frame.columns]
    for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None):
        yield [
            value.date() if isinstance(value, datetime.datetime) and value.time() == datetime.time() else value
            for value in row
        ]


def write_csv(frame: Any, stream: Any, separator: str = ",") -> None:
    """Write a pandas frame to an open text stream, as `write_table` would to a file."""
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
    quoting = csv.writer(stream, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in frame_rows(frame):
        cells = [guard_formula(value) if isinstance(value, str) else value for value in row]
        # The csv module leaves a carriage return unquoted when lines end in a line feed.
        (quoting if any(isinstance(cell, str) and "\r" in cell for cell in cells) else writer).writerow(cells)


class _Exact(float):
    """A float that keeps every digit, where xlsxwriter would round it to sixteen."""

    def __format__(self, specification: str) -> str:
        return repr(float(self)).upper()


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Put a value in a cell of xlsxwriter's. Floats keep every digit, and text is never taken for a formula."""
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif isinstance(value, float) and math.isfinite(value):
        sheet.write_number(row, column, _Exact(value), style)
    elif isinstance(value, int) and abs(value) < 2**53:
        sheet.write_number(row, column, value, style)
    elif value is not None:
        # A file's name may hold bytes that are no text.
        if len(text := str(value).encode(errors="replace").decode()) > _SHEET_CHARACTERS:
            raise DataError(f"The text in row {row} is too long for a sheet's cell. Write CSV.")
        if text.startswith("<r>") and text.endswith("</r>"):
            # xlsxwriter would copy it into the file as markup, but it escapes the pieces of formatted text.
            sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *[style] * (style is not None))
        else:
            sheet.write_string(row, column, text, style)


def _write_workbook(frame: Any, path: Path) -> None:
    import xlsxwriter

    if len(frame) >= _SHEET_ROWS or len(frame.columns) > _SHEET_COLUMNS:
        raise DataError(f"A sheet cannot hold {len(frame):,} rows of {len(frame.columns):,} columns. Write CSV.")
    with open(path, "wb") as stream, xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        bold, day = book.add_format({"bold": True}), book.add_format({"num_format": "yyyy-mm-dd"})
        sheet.freeze_panes(1, 0)
        for column, name in enumerate(frame.columns):
            sheet.set_column(column, column, min(max(12, len(str(name)) + 2), 60))
        for row, values in enumerate(frame_rows(frame)):
            for column, value in enumerate(values):
                if type(value) is datetime.date and value >= datetime.date(1900, 3, 1):
                    sheet.write_datetime(row, column, value, day)
                else:
                    write_cell(sheet, row, column, value, None if row else bold)


def write_table(frame: Any, path: str | os.PathLike[str]) -> None:
    """Write a pandas frame, without its index, as xlsx, Parquet, TSV or CSV, according to the suffix.

    Floats keep every digit. Text stays text: in a CSV file, text that a spreadsheet would run as a formula
    is written behind an apostrophe, which `read_table` removes.
    """
    name = os.fspath(path).lower()
    if name.endswith((".xls", ".xlsm", ".xlsb", ".ods")):
        raise DataError(f"Cannot write {os.fspath(path)!r}: end the name in .xlsx or .csv.")
    with write_atomically(path) as temporary:
        if name.endswith(".xlsx"):
            _write_workbook(frame, temporary)
        elif name.endswith(".parquet"):
            frame.to_parquet(temporary, index=False)
        else:
            opener: Any = gzip.open if name.endswith(".gz") else open
            with opener(temporary, "wt", encoding="utf-8", newline="") as stream:
                write_csv(frame, stream, "\t" if name.removesuffix(".gz").endswith(".tsv") else ",")
