"""The one way in for every table."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files.formats import published
from jaxgrad.files.formats.decoding import to_utf8
from jaxgrad.files.formats.delimited import all_rows, read_text
from jaxgrad.files.formats.dialect import find_separator, head_of, sample_rows
from jaxgrad.files.formats.frames import from_frame
from jaxgrad.files.formats.layout import SAMPLE_ROWS, find_layout
from jaxgrad.files.formats.parquet import read_parquet
from jaxgrad.files.formats.tidying import table_from_rows
from jaxgrad.files.formats.unpacking import Content, read_bytes, read_or_map
from jaxgrad.files.formats.workbooks import SIGNATURES, read_sheet
from jaxgrad.files.options import Options, option
from jaxgrad.files.table import Table
from jaxgrad.files.values.cells import Cell, cell_text
from jaxgrad.files.values.dates import EPOCH_1900


class _Form(NamedTuple):
    """What the user says about the file, as opposed to its cells."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None))


def _check_no_sheet(sheet: str | None) -> None:
    if sheet is not None:
        raise DataError(f"The file is not a workbook, so it has no sheet {sheet!r}. Leave out {option('sheet')}.")


def _read_file(
    data: Content, form: _Form, options: Options, sex: str | None
) -> tuple[Table, published.Title | None, bool]:
    """The table, its title if it is from the Human Mortality Database, and whether the sex has been chosen."""
    size = SAMPLE_ROWS + max(form.header or 0, 0)
    rows, separator, epoch = None, None, EPOCH_1900
    if data[:4] in SIGNATURES:
        rows, notes, epoch = read_sheet(data[:], form.sheet)
        first = next((index for index, row in enumerate(rows) if row.filled), 0)
        head = rows[: first + size]
    else:
        _check_no_sheet(form.sheet)
        if data[:4] == b"PAR1" and data.find(b"\0", 0) >= 0:
            return read_parquet(data[:], options), None, False
        data, notes = to_utf8(data, form.encoding)
        data, separator = find_separator(data, form.separator)
        head = sample_rows(head_of(data, size), separator, size)
    if side_by_side := published.find_sexes_side_by_side(head):
        rows = rows or all_rows(data, separator or ",")
        rows = published.rows_for_sex(rows, *side_by_side, sex)
        head = rows[:size]
    layout = find_layout(head, rows[0].line if rows and side_by_side else form.header, options.keep)
    # The title of a known layout is part of the format, so skipping it needs no note.
    if title := published.hmd_title(layout.titles):
        layout = layout._replace(titles=[])
        options = replace(options, decimal=options.decimal or ("." if separator == " " else None))
    if rows is None:
        table = read_text(data, head, layout, separator or ",", options)
    else:
        table = table_from_rows(rows, layout, options, separator, epoch)
    table = table if title is None else published.hmd_years(table, title)
    return replace(table, notes=(*notes, *table.notes)), title, bool(side_by_side)


def _read(source: Any, form: _Form, options: Options, sex: str | None) -> tuple[Table, published.Title | None, bool]:
    if isinstance(source, Table):
        return replace(source, _options=options, notes=()), None, False
    if not _is_file(source):
        return from_frame(source, options), None, False
    try:
        return _read_file(read_or_map(source), form, options, sex)
    except DataError as error:
        if not isinstance(source, str | os.PathLike) or source == "-":
            raise
        raise DataError(f"{os.path.basename(source)}: {error}") from None


def _spellings(values: Any) -> tuple[str, ...]:
    return tuple(map(str, [values] if isinstance(values, str) or not isinstance(values, Iterable) else values))


def read_table(
    path: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    latest_year: int | None = None,
    missing: str | float | Iterable[str | float] = (),
    keep: str | Iterable[str] = (),
    merge_labels: bool = False,
    sex: str | None = None,
    exposures: Any = None,
) -> Table:
    """Read a table from text, a workbook or Parquet, compressed or not.

    The format, encoding, separator and header are found from the content. Titles, notes, empty rows and rows
    of totals are skipped, listed in the table's `notes`, and raised as one `DataWarning`. The options settle
    what a file leaves open, and the table remembers them wherever it is passed.

    Args:
        path: A path, `"-"` for standard input, or an open file. A frame or a dict of columns is accepted too,
            so that the options on values can be given for it.
        sheet: The name of a workbook's sheet. Needed if more than one holds a table.
        encoding: The text's encoding, such as `"cp1250"`.
        separator: One character, `"tab"` or `"space"`.
        header: The line that holds the column names, counted from 1.
        decimal: The decimal mark, `"."` or `","`.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
        latest_year: The latest year that a year of two digits can mean.
        missing: Further words or numbers that stand for a missing value, such as `-999`.
        keep: Labels to keep that would be read as missing (`"NA"`, `"None"`) or as marking totals.
        merge_labels: Read labels that differ only in case or spaces as one, spelled as most rows spell it.
        sex: `"female"`, `"male"` or `"total"`, to choose in a Human Mortality Database file or an ONS life table.
        exposures: The Human Mortality Database's file of exposures, to join to its deaths by year and age.

    Raises:
        DataError: The file is broken, ambiguous or past a limit. The message gives the line and the remedy.
    """
    options = Options(decimal, date_order, latest_year, _spellings(missing), _spellings(keep), merge_labels)
    form = _Form(sheet, encoding, separator, header)
    sex = None if sex is None else published.normal_sex(sex)
    table, title, chosen = _read(path, form, options, sex)
    if exposures is not None:
        if sex is None:
            raise DataError(f"Choose whose deaths and exposures to join: {option('sex', 'female')}, male or total.")
        other, other_title, _ = _read(exposures, form, options, sex)
        published.check_hmd_pair(title, other_title)
        table = published.join_exposures(
            published.hmd_for_sex(table, title, sex, "deaths"),
            published.hmd_for_sex(other, other_title, sex, "exposure"),
        )
    elif sex is not None and not chosen:
        table = published.hmd_for_sex(table, title, sex, "")
    if table.notes:
        warnings.warn(" ".join(table.notes), DataWarning, stacklevel=2)
    return table


def as_table(source: Any) -> Table:
    """A `Table` from a path, a dict of columns, or a pandas, polars or Arrow table."""
    if isinstance(source, Table):
        return source
    return read_table(source) if _is_file(source) else from_frame(source)


def read_grid(
    path: Any, sheet: str | None = None, *, encoding: str | None = None, separator: str | None = None
) -> list[list[str]]:
    """Every row of a text file or a sheet as stripped text, for layouts that are not one table.

    Rows may differ in length, and an empty line is an empty list.
    """
    data = read_bytes(path)
    rows: Iterable[Iterable[Cell]]
    if data.startswith(SIGNATURES):
        rows = (row.cells for row in read_sheet(data, sheet)[0])
    else:
        _check_no_sheet(sheet)
        text, separator = find_separator(to_utf8(data, encoding)[0], separator)
        rows = (row.cells for row in all_rows(text, separator))
    return [[cell_text(cell).strip() for cell in cells] for cells in rows]
