"""The rows of a workbook's sheets."""

import datetime
import html
import io
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import limits
from jaxgrad.files.formats.layout import SAMPLE_ROWS, Row, check_width, find_layout
from jaxgrad.files.formats.markup import ENTITIES_REFUSED, parse_xml
from jaxgrad.files.formats.merges import Range, spread_down
from jaxgrad.files.formats.unpacking import check_unpacked_size, reporting_damage
from jaxgrad.files.formats.workbook_settings import linked_parts, read_settings
from jaxgrad.files.options import fold, option
from jaxgrad.files.table import listing
from jaxgrad.files.values.cells import UNCALCULATED, Cell
from jaxgrad.files.values.dates import EPOCH_1900, EPOCH_1904

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*?\br=[\"']([A-Za-z]+)([0-9]+)[\"'][^<>]*(?<!/)>")
# calamine gives an empty cell for a formula never calculated, which would pass for missing. Programs that write
# workbooks without calculating them may also store 0.
_UNCALCULATED = (
    rb'<c r="([A-Z]+)([0-9]+)"(?![^<>]* t="str")[^<>]*><f[^<>]*?(?:/>|>([^<]*)</f>)(?:<v ?/>|<v>%s</v>)?</c>'
)
# calamine trusts the sizes that a binary workbook states, and a wrong one aborts the whole process.
_CHILD = """
import io, pickle, sys
path, data, cap, is_xls = pickle.load(sys.stdin.buffer)
sys.path[:] = path
try:
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
except (ImportError, ValueError, OSError):
    pass
from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum
book = CalamineWorkbook.from_filelike(io.BytesIO(data))
sheets = {}
for about in book.sheets_metadata:
    if about.typ == SheetTypeEnum.WorkSheet:
        sheet = book.get_sheet_by_name(about.name, load_merged_cells=is_xls)
        cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        cells = [[cell.value if isinstance(cell, CellError) else cell for cell in row] for row in cells]
        merged = sheet.merged_cell_ranges if is_xls else []
        sheets[about.name] = (about.visible == SheetVisibleEnum.Visible, cells, merged)
pickle.dump(sheets, sys.stdout.buffer)
"""


def _unreadable(reason: str) -> DataError:
    if "password" in reason.lower():
        return DataError("The workbook is protected by a password. Save a copy without one.")
    return DataError(f"The workbook is damaged or too large ({reason[:200]}). Save it again as xlsx or CSV.")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters.upper()[:10])))


def _blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A part in overlapping blocks, so that every tag is whole in one of them."""
    with reporting_damage(), archive.open(name) as stream:
        overlap = b""
        while block := stream.read(1 << 22):
            yield overlap + block
            overlap = block[-(1 << 14) :]


def _survey_sheet(archive: zipfile.ZipFile, part: str, is_stale: bool) -> dict[tuple[int, int], str]:
    """Check that a sheet is within the limits, and give the text of its formulas that were never calculated."""
    pattern = re.compile(_UNCALCULATED % (b"0?" if is_stale else b""))
    height = width = 0
    failed = {}
    for block in _blocks(archive, part):
        if places := _FILLED_CELL.findall(block):
            width = max(width, *map(_column_number, {letters for letters, _ in places}))
            height = max(height, *(int(digits[:20]) for digits in {digits for _, digits in places}))
        if height * width > limits.MAX_SHEET_CELLS:
            raise DataError(
                f"The sheet spans {height:,} rows and {width:,} columns, over the limit of "
                f"{limits.MAX_SHEET_CELLS:,} cells. Delete any stray cells far from the table, or save it as CSV."
            )
        check_width(width)
        if b"<f" in block:
            for letters, digits, formula in pattern.findall(block):
                text = f"{UNCALCULATED} =" + html.unescape(formula.decode(errors="replace"))
                failed[int(digits[:20]) - 1, _column_number(letters) - 1] = text
    return failed


class _OpenXml:
    """An xlsx workbook, whose sheets are checked and read one at a time."""

    def __init__(self, data: bytes, archive: zipfile.ZipFile) -> None:
        from python_calamine import CalamineWorkbook

        self.archive = archive
        with reporting_damage():
            for name in archive.namelist():
                # Reading each part to its end also proves that it is no larger than it claims.
                if any(b"<!ENTITY" in block for block in _blocks(archive, name)):
                    raise DataError(ENTITIES_REFUSED)
            links = parse_xml(io.BytesIO(archive.read("xl/_rels/workbook.xml.rels")))
            book = parse_xml(io.BytesIO(archive.read("xl/workbook.xml")))
        in_1904 = any(found.get("date1904") in ("1", "true") for found in book.iterfind("{*}workbookPr"))
        self.epoch, parts = EPOCH_1904 if in_1904 else EPOCH_1900, linked_parts(links)
        # A spreadsheet removes this request once it has calculated the formulas.
        self.is_stale = any(found.get("fullCalcOnLoad") in ("1", "true") for found in book.iterfind("{*}calcPr"))
        self.parts, self.visible = {}, {}
        for sheet in book.iterfind(".//{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            part = parts.get(link, "")
            if part in archive.namelist() and "chartsheets" not in part:
                self.parts[sheet.get("name", "")] = part
                self.visible[sheet.get("name", "")] = sheet.get("state", "visible") == "visible"
        self.book = _guarded(CalamineWorkbook.from_filelike, io.BytesIO(data))

    def cells(self, name: str) -> tuple[list[list[Any]], list[Range]]:
        from python_calamine import CellError

        failed = _survey_sheet(self.archive, self.parts[name], self.is_stale)
        sheet = _guarded(lambda: self.book.get_sheet_by_name(name, load_merged_cells=True))
        rows = _guarded(lambda: sheet.to_python(skip_empty_area=False, preserve_errors=True))
        rows = [[cell.value if isinstance(cell, CellError) else cell for cell in row] for row in rows]
        if failed:
            # calamine's rectangle ends at the last cell that has a value.
            height, width = np.max([*failed, (len(rows) - 1, len(rows[0]) - 1 if rows else 0)], axis=0) + 1
            rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
        for (row, column), text in failed.items():
            if row >= 0:
                rows[row][column] = text
        return rows, _guarded(lambda: sheet.merged_cell_ranges) or []


class _Binary:
    """An xls, xlsb or ods workbook, read whole in a process of its own."""

    def __init__(self, data: bytes, archive: zipfile.ZipFile | None) -> None:
        request = pickle.dumps((sys.path, data, max(1024**3, 100 * len(data)), archive is None))
        try:
            done = subprocess.run(
                [sys.executable, "-I", "-c", _CHILD], input=request, capture_output=True, timeout=20 + len(data) / 1e5
            )
        except subprocess.TimeoutExpired:
            raise _unreadable("reading it does not end") from None
        if done.returncode:
            lines = [line for line in done.stderr.decode(errors="replace").splitlines() if "BACKTRACE" not in line]
            raise _unreadable(lines[-1].rpartition("Error: ")[2] if lines else "its reader stopped")
        self.sheets = pickle.loads(done.stdout)
        self.visible = {name: visible for name, (visible, *_) in self.sheets.items()}
        self.epoch, self.ranges = read_settings(data, archive)

    def cells(self, name: str) -> tuple[list[list[Any]], list[Range]]:
        _, rows, ranges = self.sheets[name]
        return rows, ranges or self.ranges.get(name, [])


def _guarded(function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        raise _unreadable(str(error)) from None


def _open(data: bytes) -> _OpenXml | _Binary:
    archive = None
    if data.startswith(b"PK"):
        with reporting_damage():
            archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), len(data))
        if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return _OpenXml(data, archive)
    return _Binary(data, archive)


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.datetime):
        return value.date()
    return str(value) if isinstance(value, datetime.time | datetime.timedelta) else value


def _rows(book: _OpenXml | _Binary, name: str) -> list[Row]:
    rows, ranges = book.cells(name)
    return spread_down([list(map(_cell, cells)) for cells in rows], ranges)


def _holds_table(rows: list[Row]) -> bool:
    try:
        shape = find_layout(rows[:SAMPLE_ROWS]).shape
    except DataError:
        return False
    return sum(map(shape.is_data, rows[:SAMPLE_ROWS])) > 1


def read_sheet(data: bytes, sheet: str | None) -> tuple[list[Row], list[str], np.datetime64]:
    """The rows of the named sheet or the only one with a table, a note on any passed over, and day 0 of its dates."""
    book = _open(data)
    return *_choose(book, sheet), book.epoch


def _choose(book: _OpenXml | _Binary, sheet: str | None) -> tuple[list[Row], list[str]]:
    names = list(book.visible)
    if sheet is not None:
        found = [sheet] if sheet in names else [name for name in names if fold(name) == fold(str(sheet))]
        if len(found) != 1:
            raise DataError(f"There is no sheet {sheet!r}. The sheets are {listing(names, 50)}.")
        return _rows(book, found[0]), []
    choose = DataError(f"The workbook has several sheets: {listing(names, 50)}. Name one with {option('sheet')}.")
    filled, tables = [], []
    for name in names:
        rows = _rows(book, name) if book.visible[name] else []
        if any(row.filled for row in rows):
            filled.append((name, rows))
            tables += [(name, rows)] if _holds_table(rows) else []
        if len(tables) > 1:
            raise choose
    if len(filled) <= 1:
        return filled[0][1] if filled else [], []
    if not tables:
        raise choose
    others = [name for name, _ in filled if name != tables[0][0]]
    return tables[0][1], [f"Read the sheet {tables[0][0]!r}, and skipped {listing(others)}."]
