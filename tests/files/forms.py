"""One clean table, and the ways in which people save it."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile
from typing import NamedTuple

import numpy as np

NAMES = ["region", "age", "deaths", "exposure", "entry", "exit", "event", "born", "joined", "left"]


def clean_rows():
    random = np.random.default_rng(6)
    rows = []
    for age in range(50, 90):
        exposure = round(float(random.uniform(20_000, 90_000)), 2)
        entry = round(float(random.uniform(60, 70)), 2)
        exit_ = round(float(max(entry + 0.5, 88 - random.gumbel(0, 7))), 2)
        born = datetime.date(1920, 1, 1) + datetime.timedelta(int(random.integers(3000)))
        joined, left = (born + datetime.timedelta(round(365.25 * years)) for years in (entry, exit_))
        deaths = int(random.poisson(exposure * np.exp((age - 86) / 10) / 10))
        region = ["Zürich", "Umeå", "North East"][age % 3]
        rows.append([region, age, deaths, exposure, entry, exit_, int(age % 4 > 0), born, joined, left])
    return rows


ROWS = clean_rows()


def text(rows=ROWS, names=NAMES, above="", below="", end="\n", **dialect):
    stream = io.StringIO()
    csv.writer(stream, lineterminator=end, **dialect).writerows([names, *rows])
    return above + stream.getvalue() + below


def changed(kind, change, rows=ROWS):
    """The rows with `change` applied to the cells of a type, or of a named column."""
    return [
        [change(cell) if kind in (name, type(cell)) else cell for name, cell in zip(NAMES, row, strict=True)]
        for row in rows
    ]


def with_cell(name, value, row=5):
    rows = [list(cells) for cells in ROWS]
    rows[row][NAMES.index(name)] = value
    return rows


def with_line(line, position=11):
    lines = text().splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"


def dated(pattern):
    return text(changed(datetime.date, lambda day: day.strftime(pattern)))


def grouped(group, mark):
    return changed(float, lambda value: f"{value:,.2f}".translate({ord(","): group, ord("."): mark}))


def xlsx(sheets):
    import xlsxwriter

    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True, "default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, row)
    return stream.getvalue()


def xls(rows):
    import xlwt

    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet, day = book.add_sheet("Data"), xlwt.easyxf(num_format_str="dd/mm/yyyy")
    for index, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(index, column, cell, *([day] if isinstance(cell, datetime.date) else []))
    book.save(stream)
    return stream.getvalue()


def parquet(rows=ROWS, names=NAMES):
    import pyarrow as pa
    import pyarrow.parquet

    stream = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(list(map(list, zip(*rows, strict=True))), names=names), stream)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def aligned():
    rows = [NAMES, *changed(str, lambda label: f'"{label}"')]
    return "".join("".join(f"{cell!s:>14}" for cell in row) + "\n" for row in rows)


class Form(NamedTuple):
    make: object
    options: tuple = ()
    says: str = ""  # in the warning


TOTALS = ["Total", "", sum(row[2] for row in ROWS), round(sum(row[3] for row in ROWS), 2), *[""] * 6]
SERIAL = datetime.date(1899, 12, 30)

# Each of these must give the result of the clean file.
SAME = {
    "tabs": Form(lambda: text(delimiter="\t")),
    "semicolons": Form(lambda: text(delimiter=";")),
    "bars": Form(lambda: text(delimiter="|")),
    "spaces": Form(aligned),
    "space after comma": Form(lambda: text(quoting=csv.QUOTE_ALL).replace('","', '", "')),
    "sep line": Form(lambda: text(delimiter=";", above="sep=;\n")),
    "other separator": Form(lambda: text(delimiter="~"), ("--separator", "~")),
    "quoted numbers": Form(lambda: text(quoting=csv.QUOTE_ALL)),
    "windows line ends": Form(lambda: text(end="\r\n")),
    "mac line ends": Form(lambda: text(end="\r")),
    "no last line end": Form(lambda: text().rstrip()),
    "utf-8 mark": Form(lambda: text().encode("utf-8-sig")),
    "utf-16": Form(lambda: text(delimiter="\t", end="\r\n").encode("utf-16")),
    "utf-16 unmarked": Form(lambda: text().encode("utf-16-be")),
    "cp1252": Form(lambda: text().encode("cp1252"), says="read as cp1252"),
    "named code page": Form(lambda: text().encode("cp850"), ("--encoding", "cp850")),
    "decimal commas": Form(lambda: text(grouped("", ","), delimiter=";")),
    "quoted decimal commas": Form(lambda: text(grouped("", ","))),
    "thousands commas": Form(lambda: text(changed(int, "{:,}".format, grouped(",", ".")))),
    "thousands points": Form(
        lambda: text(changed(int, lambda n: f"{n:,}".replace(",", "."), grouped(".", ",")), delimiter=";")
    ),
    "thousands spaces": Form(lambda: text(grouped("\N{NO-BREAK SPACE}", ","), delimiter=";")),
    "thousands apostrophes": Form(lambda: text(grouped("'", "."), delimiter=";")),
    "xlsx": Form(lambda: xlsx({"Data": [NAMES, *ROWS]})),
    "xlsx sheet": Form(lambda: xlsx({"Old": [NAMES, *ROWS[:9]], "New": [NAMES, *ROWS]}), ("--sheet", "new")),
    "xlsx with a cover": Form(lambda: xlsx({"About": [["Read me"]], "Data": [NAMES, *ROWS]}), says="'About'"),
    "xlsx report": Form(
        lambda: xlsx({"Data": [["Study"], [], *([None, *row] for row in (NAMES, *ROWS, TOTALS)), [], ["Draft"]]}),
        says="of totals (line 44",
    ),
    "xls": Form(lambda: xls([NAMES, *ROWS])),
    "parquet": Form(parquet),
    "gzip": Form(lambda: gzip.compress(text().encode())),
    "bzip2": Form(lambda: bz2.compress(text().encode())),
    "xz": Form(lambda: lzma.compress(text().encode(), preset=0)),
    "zip": Form(lambda: zipped({"lives.csv": text()})),
    "titles": Form(lambda: text(above="Mortality study, 2024\nExported:,2024-05-01\n\n"), says="2 lines above"),
    "named header line": Form(lambda: text(above="Study\n"), ("--header", "2"), says="1 line above"),
    "notes": Form(lambda: text(below="\nSource: registry, 2024\n1. Provisional figures only\n"), says="line 43"),
    "units": Form(lambda: with_line(",(years),,(years),,,,,,", 1), says="of units"),
    "empty row": Form(lambda: with_line(""), says="line 12"),
    "row of separators": Form(lambda: with_line("," * 9), says="line 12"),
    "empty columns": Form(lambda: text([["", *row, ""] for row in ROWS], ["", *NAMES, ""]), says="1, 12"),
    "trailing separators": Form(lambda: text([[*row, ""] for row in ROWS])),
    "repeated header": Form(lambda: with_line(",".join(NAMES)), says="repeating the header"),
    "totals": Form(lambda: text([*ROWS, TOTALS]), says="of totals (line 42"),
    "totals first": Form(lambda: text([TOTALS, *ROWS]), says="of totals (line 2"),
    "totals under age": Form(lambda: text([*ROWS, ["", "All ages", *TOTALS[2:]]]), says="of totals"),
    "totals unmarked": Form(lambda: text([*ROWS, ["", *TOTALS[1:]]]), says="of totals"),
    "subtotals": Form(lambda: with_line("Subtotal,,4000,500000.5,,,,,,"), says="of totals (line 12"),
    "names in capitals": Form(lambda: text(names=[NAMES[0], *(f" {name.upper()} " for name in NAMES[1:])])),
    "true and false": Form(lambda: text(changed("event", lambda event: ["false", " TRUE"][event]))),
    "yes and no": Form(lambda: text(changed("event", lambda event: ["No ", "yes"][event]))),
    "y and n": Form(lambda: text(changed("event", lambda event: "NY"[event]))),
    "merged labels": Form(lambda: text(with_cell("region", "north  east ", 0)), ("--merge-labels",)),
    "day first": Form(lambda: dated("%d/%m/%Y")),
    "month first": Form(lambda: dated("%m/%d/%Y")),
    "month names": Form(lambda: dated("%B %d, %Y")),
    "times of day": Form(lambda: dated("%Y-%m-%dT00:00:00")),
    "packed dates": Form(lambda: dated("%Y%m%d")),
    "spreadsheet days": Form(lambda: text(changed(datetime.date, lambda day: (day - SERIAL).days))),
    "selected rows": Form(
        lambda: text([[*row, year] for year in (2010, 2011) for row in ROWS], [*NAMES, "Year"]),
        ("--where", "year=2011"),
    ),
}


def _early(day):
    return f"{day.day % 12 + 1:02}/{day.month:02}/{day.year}"


# Each of these must be refused: the kind of column it spoils, the file given that column's name, and the message.
REFUSED = {
    "short row": (None, lambda _: with_line("Umeå,51,3"), "Line 12 has 3 cells"),
    "long row": (None, lambda _: with_line("a,b," + text().splitlines()[1]), "Line 12 has 12 cells"),
    "cut short": (None, lambda _: text()[:-30], "Line 41 has 8 cells"),
    "open quote": (None, lambda _: with_line('"' + text().splitlines()[1]), "Line 12 has a quotation mark"),
    "no header": (None, lambda _: text(ROWS[1:], ROWS[0]), "no header: line 1"),
    "no rows": (None, lambda _: text([]), "no rows of data"),
    "empty": (None, lambda _: "", "is empty"),
    "cut gzip": (None, lambda _: gzip.compress(text().encode())[:-40], "damaged or cut short"),
    "two sheets": (None, lambda _: xlsx({"A": [NAMES, *ROWS], "B": [NAMES, *ROWS]}), "--sheet"),
    "misnamed": ("number", lambda name: text().replace(name, name + "s", 1), "Nearest: '"),
    "named twice": ("number", lambda name: text([[*row, 1] for row in ROWS], [*NAMES, name]), "more than one"),
    "word for a number": ("number", lambda name: text(with_cell(name, "ca. 5")), "row 6, line 7: 'ca. 5'"),
    "comma or thousands": (
        "number",
        lambda name: text(changed(name, lambda _: "1,234", changed(float, round))),
        "--decimal",
    ),
    "events 1 and 2": ("flag", lambda name: text(changed(name, lambda event: event + 1)), "--event-value"),
    "dead and alive": ("flag", lambda name: text(changed(name, ["alive", "dead"].__getitem__)), "--event-value"),
    "labels in two cases": ("label", lambda name: text(with_cell(name, "UMEÅ")), "--merge-labels"),
    "day or month first": ("date", lambda name: text(changed(name, _early)), "--date-order"),
    "short years": ("date", lambda _: dated("%d-%b-%y"), "--latest-year"),
}
