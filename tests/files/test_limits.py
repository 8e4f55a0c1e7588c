"""Each limit refuses a file that is past it, under a cap on memory and time."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import pyarrow as pa
import pyarrow.parquet
import pytest

from jaxgrad.errors import DataError
from jaxgrad.files import limits, parse_xml, read_table
from tests.files import forms

CAPPED = """
import json, re, resource, sys
import pyarrow.csv, pyarrow.parquet
import jaxgrad
from jaxgrad.errors import DataError
from jaxgrad.files import parse_xml, read_table
in_use = int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (in_use + 600 * 1024**2,) * 2)
messages = {}
for name in sys.argv[1:]:
    try:
        messages[name] = repr((parse_xml if name.endswith(".xml") else read_table)(name))
    except DataError as error:
        messages[name] = str(error)
try:
    jaxgrad.fit(jaxgrad.Regression(jaxgrad.Exponential(), ph="id"), jaxgrad.lifetimes("identifiers.csv", exit="x"))
except DataError as error:
    messages["identifiers.csv"] = str(error)
print(json.dumps(messages))
"""
ENTITIES = '<!DOCTYPE a [<!ENTITY e0 "ha">' + "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9)) + "]>"


def workbook_with(part, change):
    archive = zipfile.ZipFile(io.BytesIO(forms.xlsx({"Data": [["x", "y"], [1, 2], [3, 4]]})))
    members = {name: archive.read(name) for name in archive.namelist()}
    return forms.zipped({**members, part: change(members[part])})


def long_parquet():
    # Far past the limit, since the file's size, and the limit with it, differs between versions of pyarrow.
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"x": pa.nulls(15 * 10**7)}), stream, row_group_size=10**8)
    return stream.getvalue()


SHEET = "xl/worksheets/sheet1.xml"
PAST = {
    "columns.csv": (lambda: b"a," * 200_000 + b"\n" + b"1," * 200_000, "limit of 10,000"),
    "cell.csv": (lambda: b"x,y\n1," + b"a" * 10**7 + b"\n", "Line 2 has a cell longer than the limit"),
    "late cell.csv": (lambda: b"x,y\n" + b"1,a\n" * 999 + b"1," + b"a" * 110_000 + b"\n1,a" * 9999, "Line 1001 has a"),
    "empty lines.csv": (lambda: b"x,y\n1,2\n" + b"\n" * 10**7 + b"1,2\n", "limit of 1,000,000 empty lines"),
    "empty end.csv": (lambda: b"x,y\n1,2\n" + b",\n" * 10**7, "Table of 1 rows"),
    "ten gigabytes.gz": (lambda: gzip.compress(b"0" * 10**6) * 10_000, "250 times its size"),
    "padded.xlsx": (lambda: workbook_with(SHEET, lambda xml: xml + b" " * 110 * 10**6), "250 times its size"),
    "far cell.xlsx": (
        lambda: workbook_with(SHEET, lambda xml: xml.replace(b'<c r="B3"', b'<c r="XFD1048576"')),
        "limit of 50,000,000 cells",
    ),
    "entities.xlsx": (lambda: workbook_with("xl/sharedStrings.xml", ENTITIES.encode().__add__), "never expanded"),
    "rows.parquet": (long_parquet, "150,000,000 cells, over the limit"),
    "identifiers.csv": (lambda: b"id,x\n" + b"".join(b"P%d,1\n" % n for n in range(10**5)), "at most 1,000"),
    "entities.xml": (lambda: f"{ENTITIES}<a>&e9;</a>".encode(), "never expanded"),
    "outside.xml": (lambda: b'<!DOCTYPE a [<!ENTITY e SYSTEM "cell.csv">]><a>&e;</a>', "never expanded"),
    "deep.xml": (lambda: b"<a>" * 10**6 + b"</a>" * 10**6, "limit of 100 levels"),
    "large.xml": (lambda: b"<a>" + b" " * 60 * 10**6 + b"</a>", "limit of 50 MB"),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_each_limit_under_a_cap_on_memory_and_time(tmp_path):
    for name, (make, _) in PAST.items():
        (tmp_path / name).write_bytes(make())
    done = subprocess.run([sys.executable, "-c", CAPPED, *PAST], cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    for name, message in json.loads(done.stdout).items():
        assert PAST[name][1] in message, (name, message)


def test_unpacked_size_and_xml_elements(monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_XML_ELEMENTS", 3)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read_table(io.BytesIO(gzip.compress(forms.text().encode())))
    with pytest.raises(DataError, match="limit of 3 elements"):
        parse_xml(io.BytesIO(b"<a><b/><b/><b/></a>"))


def test_xml_within_the_limits():
    assert parse_xml(io.BytesIO('<a><b t="1">é &amp;</b></a>'.encode("utf-16"))).findtext("b") == "é &"
    with pytest.raises(DataError, match=r"not valid XML \(mismatched tag: line 2"):
        parse_xml(io.BytesIO(b"<a>\n</b>"))
