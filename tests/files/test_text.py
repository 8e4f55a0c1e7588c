"""Dialects and layouts of text files, taken as columns and row by row."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import read_grid, read_table
from jaxgrad.files.formats import delimited, unpacking
from tests.files import forms


@pytest.fixture(params=[0, 10**9], ids=["as columns", "row by row"])
def read(request, monkeypatch, tmp_path):
    monkeypatch.setattr(delimited, "SMALL_BYTES", request.param)
    monkeypatch.setattr(unpacking, "MAPPED_BYTES", request.param)

    def read(content, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.filterwarnings("ignore::jaxgrad.errors.DataWarning")
def test_every_form_holds_the_clean_values(read):
    for name, (make, options, says) in forms.SAME.items():
        if not options:
            table = read(make())
            assert says in " ".join(table.notes) if says else not table.notes, name
            assert table.numbers("exposure").tolist() == [row[3] for row in forms.ROWS], name
            assert table.flags("event").tolist() == [row[6] for row in forms.ROWS], name
            assert table.dates("born").tolist() == [row[7] for row in forms.ROWS], name
            assert table.labels("region").levels == ("North East", "Umeå", "Zürich"), name


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("x,y\n1.234,5\n2.345,6\n", [1.234, 2.345]),
        ("x\ty\n1.234\t5\n2.345\t6\n", [1.234, 2.345]),
        ("x;y\n1.234;5,5\n345;6\n", [1234, 345]),
        ("x;y\n1,234;5,5\n345;6\n", [1.234, 345]),
        ('x,y\n"1,234",5.5\n345,6\n', [1234, 345]),
        ('x,y\n"12,34,567",1\n"£1,000.50",2\n5%,3\n\N{MINUS SIGN}2,4\n', [1234567, 1000.5, 0.05, -2]),
        ('x,y\n(12.50),1\n3.25-,2\n"(1,000.5)",3\n4,4\n', [-12.5, -3.25, -1000.5, 4]),
        ("x;y\n1.234,5-;1\n2,5;2\n", [-1234.5, 2.5]),
        ("x,y\nInf,1\n-infinity,2\n∞,3\nNA,4\n.,5\n#N/A,6\n", [np.inf, -np.inf, np.inf, *[np.nan] * 3]),
        ("  x \t y \r\n  1.5   2 \r\n\t3 4 ", [1.5, 3]),
        ("# x y\n1 2\n3 4\n", [1, 3]),
        ("x,y\nNA,NA\n1,1\nNA,NA\n", [np.nan, 1, np.nan]),
        ("x,y\n1,1\n2,1\n0,1\n3,\n", [1, 2, 0, 3]),
        ("c,x\nTheft,1\nTheft,2\nTotal loss,3\n", [1, 2, 3]),
        ("c,x,y\nNote holder,1,1\nPage,2,0\nEnd,3,\n", [1, 2, 3]),
        ("x,c\n1,death\n2,lapse\n,died of other causes\n", [1, 2, np.nan]),
        ("x,2019,2020\n60,5,9\n61,7,3\n", [60, 61]),
    ],
)
def test_numbers_with_nothing_skipped(read, text, expected):
    np.testing.assert_array_equal(read(text).numbers("x"), expected)


@pytest.mark.parametrize("text", ["x;y\n1.234;5\n", "x\ty\n1.234\t5\n345\t6\n", "x;y\n1,234;5\n"])
def test_a_mark_that_could_be_either_needs_the_option(read, text):
    with pytest.raises(DataError, match=r"row 1, line 2: '1.234'.*--decimal"):
        read(text).numbers("x")
    assert {read(text, decimal=mark).numbers("x")[0] for mark in ".,"} == {1.234, 1234}


def test_a_late_mark_is_not_read_by_the_look_of_the_first_rows(read):
    with pytest.raises(DataError, match=r"line 502: '1\.234'"):
        read("x;y\n" + "1;2\n" * 500 + "1.234;5\n").numbers("x")


def test_a_late_thousands_point_among_decimal_commas(read):
    assert read("x;y\n" + "1,5;2\n" * 500 + "1.234;5\n").numbers("x")[-1] == 1234


def test_two_decimal_marks_in_one_column_are_refused(read):
    with pytest.raises(DataError, match=r"not a number in 1 row \(row 3, line 4: '3\.5'\)"):
        read("x;y\n1,5;1\n2,5;1\n3.5;1\n").numbers("x")


def test_lines_are_those_of_the_file(read):
    with pytest.warns(DataWarning) as caught:
        table = read('sep=,\nTitle\n\nx,c\n1,"two\nlines"\n\n2,b\nabc,b\n4,b\n')
    assert len(caught) == 1
    with pytest.raises(DataError, match=r"row 3, line 9: 'abc'"):
        table.take([3, 2]).numbers("x")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("line", "message"),
    [("7", "Line 902 has 1 cell"), ("7,5,a", "Line 902 has 3 cells"), ('7,"a', "Line 902 has a quotation mark")],
)
def test_a_broken_row_far_down_is_given_by_line(read, end, line, message):
    with pytest.raises(DataError, match=message):
        read(end.join(["x,c", *["1,a"] * 900, line, *["2,b"] * 4000]))


def test_stray_quotation_marks_do_not_swallow_rows(read):
    with pytest.raises(DataError, match="Line 2 has a quotation mark"):
        read('x,c\n1,"abc\n2,def\n3,x"\n4,y\n')


def test_a_shifted_row_is_not_taken_for_a_trailing_separator(read):
    with pytest.raises(DataError, match="Line 4 has 4 cells"):
        read("x,y,z\n1,2,\n1,2,3\n1,5,2,\n1,2,3\n")


def test_quoted_text_between_spaces_keeps_its_own(read):
    assert read('x   c\n1   "a  b"\n2   "c\td"\n').labels("c").levels == ("a  b", "c\td")


def test_subtotals_among_identifiers(read):
    with pytest.warns(DataWarning, match=r"1 line of totals \(line 4"):
        assert len(read("id,x,y\nP1,1,5\nP2,2,6\nSubtotal,3,\nP3,4,7\nP4,5,8\n")) == 4


def test_a_level_called_total_is_kept_and_pointed_out(read):
    text = "sex,age,deaths\nm,1,5\nf,1,6\nTotal,1,11\nm,2,5\nf,2,7\nTotal,2,12\n"
    with pytest.warns(DataWarning, match="Kept 2 rows whose 'sex' is 'Total'"):
        assert len(read(text)) == 6
    assert read(text, keep="Total").where({"sex": "total"}).numbers("deaths").tolist() == [11, 12]
    assert len(read("plan,x\n1,5\n2,6\nAll risks,7\n", keep="All risks")) == 3


def test_categories_called_na_or_none_can_be_kept(read):
    text = "x,c\n1,NA\n2,None\n3,EU\nNA,\n"
    assert read(text).labels("c").codes.tolist() == [-1, -1, 0, -1]
    assert "--keep NA" in read(text).missing_advice("c")
    kept = read(text, keep=["NA", "None"])
    assert kept.labels("c").levels == ("EU", "NA", "None")
    np.testing.assert_array_equal(kept.numbers("x"), [1, 2, 3, np.nan])


def test_named_missing_values(read):
    table = read("x,y\n-999,unknown\n-999.0,2\n3,3\n", missing=[-999, "Unknown"])
    np.testing.assert_array_equal([table.numbers("x"), table.numbers("y")], [[np.nan, np.nan, 3], [np.nan, 2, 3]])


def test_codes_keep_their_digits(read):
    table = read("id,code\n12345678901234567890,007\n12345678901234567891,010\n")
    assert table.labels("id").levels == ("12345678901234567890", "12345678901234567891")
    assert table.labels("code").levels == ("007", "010")


def test_one_stray_word_does_not_make_numbers_a_category(read):
    table = read("x,c\n" + "".join(f"{n}.5,{n % 3 or 'none of these'}\n" for n in range(30)) + "4O,1\n")
    assert (table.is_numeric("x"), table.is_numeric("c")) == (True, False)


@pytest.mark.parametrize("words", ["Besançon Nîmes £5", "Málaga Tromsø Köln", "€x", "Größe", "Montréal Montréal"])
def test_a_western_file_is_read_and_announced(read, words):
    with pytest.warns(DataWarning, match=f"read as cp1252, which gives '{words.split()[0]}'.*--encoding"):
        table = read(forms.text(list(enumerate(words.split())), ["x", "c"]).encode("cp1252"))
    assert set(table.labels("c").levels) == set(words.split())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("words", "encoding"),
    [("Łódź Gdańsk", "cp1250"), ("Москва Пермь", "cp1251"), ("Αθήνα Πάτρα", "cp1253"), ("東京都 大阪府", "cp932")],
)
def test_another_code_page_is_asked_for_and_then_read(read, words, encoding):
    content = forms.text(list(enumerate(words.split())), ["x", "c"]).encode(encoding)
    with pytest.raises((DataWarning, DataError), match="--encoding"):
        read(content)
    assert set(read(content, encoding=encoding).labels("c").levels) == set(words.split())


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,c\n1,åäöü\n2,".encode() + b"\xe9\n", {"encoding": "utf-8"}, "Line 3 is not valid utf-8"),
        ("x,c\n1,a\n2,\0\n", {}, "Line 3 holds binary data"),
        ("<!DOCTYPE html><html>", {}, "a web page"),
        ("x\n1\n", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("x\n1\n", {"sheet": "A"}, "not a workbook"),
        ("x\n1\n", {"header": 7}, "Line 7 is empty or past the end"),
        ("x\n1\n", {"separator": "::"}, "one character"),
        (forms.zipped({"a.csv": "x\n1", "b.csv": "x\n2"}), {}, "holds 2 files"),
    ],
    ids=range(8),
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=re.escape(message)):
        read(content, **options)


def test_grid_gives_every_row_as_it_is():
    content = "Name:,Table \N{EN DASH} 1\n\nRow,1,2\n0, 0.1,\n".encode("cp1252")
    expected = [["Name:", "Table \N{EN DASH} 1"], [], ["Row", "1", "2"], ["0", "0.1", ""]]
    assert read_grid(io.BytesIO(content)) == expected


@pytest.mark.slow
def test_libraries_are_imported_only_when_needed(tmp_path):
    (tmp_path / "large.csv").write_text(forms.text(forms.with_cell("exit", "") * 100), encoding="utf-8")
    script = """
import sys
import numpy as np
from jaxgrad.files import as_table
table = as_table({"x": np.arange(3.0), "c": np.array(["a", "b", "a"])})
table.where({"c": "a"}).numbers("x"), table.labels("c"), table.is_numeric("c")
assert not {"pandas", "pyarrow"} & set(sys.modules)
table = as_table("large.csv")
table.numbers("exit"), table.labels("region"), table.flags("event"), table.dates("born")
assert "pyarrow" in sys.modules and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("units", ["-,-,-", "--,---,", "[m/f],-,\N{EM DASH}", "\N{MINUS SIGN},years,-", "- -,=,_"])
def test_a_row_of_units_may_be_dashes(units):
    with pytest.warns(DataWarning, match="units or rules"):
        table = read_table(io.StringIO(f"sex,exit,died\n{units}\nm,70,1\nf,80,0\nm,-,1\n"))
    assert (table.labels("sex").levels, table.numbers("died").tolist()) == (("f", "m"), [1, 0, 1])


def test_a_long_file_with_a_column_of_ordinary_text(tmp_path):
    """Searching no cells once ended the process, in the versions of pyarrow before 27."""
    rows = "".join(f"{i % 97 + 0.5},P{i}x\n" for i in range(20_000))
    (tmp_path / "long.csv").write_text(f"time,policy\n{rows}")
    assert len(read_table(tmp_path / "long.csv")) == 20_000


def test_a_separator_beyond_ascii(read):
    table = read('x¦c\n1¦"a¦b"\n2¦c\n', separator="¦")
    assert (table.numbers("x").tolist(), table.labels("c").levels) == ([1, 2], ("a¦b", "c"))


@pytest.mark.parametrize("cell", ["€5", "°", "東京", "\N{MINUS SIGN}2 .. ?"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_never_taken_for_a_code_page(read, cell, encoding):
    table = read(("x,c\n" + "1,a\n" * 60_000 + f"2,{cell}\n").encode(encoding))
    assert not table.notes
    assert set(table.labels("c").levels) == {"a", cell}
