"""What is peculiar to workbooks, and writing tables."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import read_table, write_atomically, write_table
from tests.files import forms


def saved(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A2*2"])
def test_an_error_or_a_formula_never_calculated_is_not_a_missing_value(cell):
    with pytest.warns(DataWarning, match="above the header"):
        table = read_table(saved([["Title"], [], ["x", "y"], [1, 2], [2, cell], [3, 4]]))
    with pytest.raises(DataError, match="row 2, line 5") as caught:
        table.numbers("y")
    assert cell in str(caught.value)


def test_numbers_and_dates_stored_as_text_beside_real_ones():
    table = read_table(saved([["x", "day"], [1.5, datetime.datetime(2020, 1, 2, 9)], ["2,5", "13/01/2020"]]))
    assert table.numbers("x").tolist() == [1.5, 2.5]
    assert table.dates("day").astype(str).tolist() == ["2020-01-02", "2020-01-13"]


def test_a_missing_sheet_lists_the_others():
    with pytest.raises(DataError, match=r"no sheet 'C'. The sheets are 'A', 'B'"):
        read_table(io.BytesIO(forms.xlsx({"A": [], "B": []})), sheet="C")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet"])
def test_a_written_table_reads_back_as_it_was(tmp_path, suffix):
    texts = ["=1+1", "<b>A & B</b>", "'=x", "-a", "@b", 'a,"b"\rc', "Zürich", "http://example.org"]
    numbers = [0.1 + 0.2, 1 / 3, 1e-300, 1.2345678901234567e22, np.inf, np.nan, -1.234, 5.0]
    days = pd.date_range("1899-12-25", periods=8, freq="4000D")
    frame = pd.DataFrame({"=label": texts, "x": numbers, "n": range(8), "flag": [True, False] * 4, "day": days})
    write_table(frame, tmp_path / f"out{suffix}")
    table = read_table(tmp_path / f"out{suffix}")
    assert table.names == tuple(frame)
    codes, levels = table.labels("=label")
    assert [levels[code] for code in codes] == texts
    for name in ("x", "n", "flag"):
        np.testing.assert_array_equal(table.numbers(name), frame[name])
    assert table.dates("day").tolist() == list(days.date)


def test_a_spreadsheet_sees_no_formula(tmp_path):
    for name in ("out.xlsx", "out.csv"):
        write_table(pd.DataFrame({"label": ["=1+1"], "x": [-1.5]}), tmp_path / name)
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), (-1.5, "n")]
    assert (tmp_path / "out.csv").read_text() == "label,x\n'=1+1,-1.5\n"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError), write_atomically(path) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]
    with pytest.raises(FileNotFoundError, match=r"absent.out\.csv"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "absent" / "out.csv")
