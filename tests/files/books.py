"""One sheet in each format of workbook, with merged cells as (top, left, bottom, right) and either system of dates."""

import io
import struct
import zipfile

import xlsxwriter
import xlwt

ERROR = "#DIV/0!"
RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def filled(rows):
    return [(r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell is not None]


def zipped(parts):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return stream.getvalue()


def xlsx(rows, merges=(), in_1904=False):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True, "date_1904": in_1904}) as book:
        sheet = book.add_worksheet()
        for merge in merges:
            sheet.merge_range(*merge, "")
        for r, c, cell in filled(rows):
            sheet.write(r, c, *(("=1/0", None, ERROR) if cell == ERROR else (cell,)))
    return stream.getvalue()


def xls(rows, merges=(), in_1904=False):
    book, stream = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = in_1904
    sheet = book.add_sheet("Data")
    for r, c, cell in filled(rows):
        if cell == ERROR:
            sheet.row(r).set_cell_error(c, ERROR)
        else:
            sheet.write(r, c, cell)
    for top, left, bottom, right in merges:
        sheet.merge(top, bottom, left, right)
    book.save(stream)
    return stream.getvalue()


def ods(rows, merges=(), in_1904=False):
    def cell(r, c, value):
        for top, left, bottom, right in merges:
            if (r, c) != (top, left) and top <= r <= bottom and left <= c <= right:
                return "<table:covered-table-cell/>"
        spans = "".join(
            f' table:number-rows-spanned="{bottom - r + 1}" table:number-columns-spanned="{right - c + 1}"'
            for top, left, bottom, right in merges
            if (r, c) == (top, left)
        )
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        full = f"<table:table-cell{spans} office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"
        if value == ERROR:  # as LibreOffice writes it
            kind = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
            return f'<table:table-cell table:formula="of:=1/0" {kind}><text:p>{ERROR}</text:p></table:table-cell>'
        return "<table:table-cell/>" if value is None else full

    lines = ("".join(cell(r, c, value) for c, value in enumerate(row)) for r, row in enumerate(rows))
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    spaces += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    null = '<table:calculation-settings><table:null-date table:date-value="1904-01-01"/></table:calculation-settings>'
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>{null * in_1904}"
        f'<table:table table:name="Data">{"".join(f"<table:table-row>{line}</table:table-row>" for line in lines)}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def xlsb(rows, merges=(), in_1904=False):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    book = record(131) + record(153, struct.pack("<II", in_1904, 0) + text("")) + record(143)
    book += record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Data")) + record(144) + record(132)
    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1)) + record(145)
    for r, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", r) + bytes(13))
        for _, c, value in filled([row]):
            kind, body = (6, text(value)) if isinstance(value, str) else (5, struct.pack("<d", value))
            kind, body = (3, b"\x07") if value == ERROR else (kind, body)
            sheet += record(kind, struct.pack("<II", c, 0) + body)
    sheet += record(146) + b"".join(record(176, struct.pack("<4I", t, b, left, right)) for t, left, b, right in merges)

    def link(kind, target):
        return (
            f'<Relationships><Relationship Id="rId1" Type="{RELATIONSHIPS}/{kind}" Target="{target}"/></Relationships>'
        )

    return zipped(
        {
            "_rels/.rels": link("officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": link("worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": sheet + record(130),
        }
    )
