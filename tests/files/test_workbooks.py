"""What is peculiar to workbooks, and writing tables."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxgrad import crude, exposures, lifetimes
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import as_table, read_table, write_atomically, write_table
from tests.files import books, forms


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


FORMATS = [books.xlsx, books.xls, books.ods, books.xlsb]


@pytest.mark.parametrize("book", FORMATS)
def test_a_merged_cell_is_the_value_of_all_it_covers(book):
    rows = [
        ["Inspections", None, None],
        ["cause", "lower", "upper"],
        [None, "(years)", "(years)"],
        ["wear", 1, 2],
        [None, 3, None],
        ["crack", 4, 6],
        [None, 5, None],
        [None, 7, 8],
    ]
    merges = [(0, 0, 0, 2), (1, 0, 2, 0), (3, 0, 4, 0), (4, 1, 4, 2), (5, 0, 6, 0), (5, 2, 6, 2)]
    with pytest.warns(DataWarning, match=r"merged cell .* \(2 lines, from line 5\)"):
        table = read_table(io.BytesIO(book(rows, merges)))
    assert table.to_pandas().fillna("").to_dict("list") == {
        "cause": ["wear", "wear", "crack", "crack", ""],
        "lower": [1, 3, 4, 5, 7],
        "upper": [2, 3, 6, 6, 8],
    }


def test_a_record_that_is_two_rows_high_counts_once():
    rows = [["age", "deaths"], [60, 1], [None, None], [61, 2]]
    with pytest.warns(DataWarning, match="no cells filled"):
        table = read_table(io.BytesIO(books.xlsx(rows, [(1, 0, 2, 0), (1, 1, 2, 1)])))
    assert table.numbers("deaths").tolist() == [1, 2]


def test_merged_deaths_could_be_a_total_and_are_refused():
    rows = [["age", "deaths", "years"], [99, 4, 10], [100, 5, 8], [101, None, 3]]
    with (
        pytest.warns(DataWarning, match="merged"),
        pytest.raises(DataError, match="'deaths' has cells that are merged"),
    ):
        exposures(io.BytesIO(books.xlsx(rows, [(2, 1, 3, 1)])), age="age", deaths="deaths", central="years")


@pytest.mark.parametrize("book", FORMATS)
@pytest.mark.parametrize("in_1904", [False, True])
def test_counts_of_days_start_where_the_workbook_says(book, in_1904):
    days = [datetime.date(1950, 3, 1), datetime.date(2020, 1, 31)]
    epoch = datetime.date(1904, 1, 1) if in_1904 else datetime.date(1899, 12, 30)
    table = read_table(io.BytesIO(book([["day", "x"], *([(day - epoch).days, 1] for day in days)], in_1904=in_1904)))
    assert table.dates("day").tolist() == days
    assert table.take([1]).dates("day").tolist() == days[1:]


@pytest.mark.parametrize("export", ["to_pandas", "to_arrow"])
def test_a_frame_does_not_lose_the_epoch_in_silence(export):
    born = datetime.date(1950, 3, 1)
    rows = [["born", "age"], [(born - datetime.date(1904, 1, 1)).days, 65]]
    table = read_table(io.BytesIO(books.xlsx(rows, in_1904=True)))
    with pytest.warns(DataWarning, match="numbers in 'born' are dates.*four years early"):
        getattr(table, export)()
    frame = getattr(table.with_columns({"born": table.dates("born")}), export)()
    assert as_table(frame).dates("born").tolist() == [born]
    assert as_table(getattr(read_table(io.BytesIO(books.xlsx(rows))), export)()).numbers("born") == rows[1][0]


def test_merged_money_is_refused_in_every_role():
    rows = [["exit", "died", "sum"], [1, 1, 100], [2, 0, None], [3, 1, 50]]
    with pytest.warns(DataWarning, match="merged"):
        table = read_table(io.BytesIO(books.xlsx(rows, [(1, 2, 2, 2)])))
    for use in (
        lambda: lifetimes(table, exit="exit", weight="sum"),
        lambda: crude.exposure_table(lifetimes(table, exit="exit"), amount="sum"),
        lambda: crude.by_amount("died", "sum", table=table, rule="amounts"),
        lambda: crude.by_amount("died", "sum", table=table, rule="capped"),
    ):
        with pytest.raises(DataError, match="'sum' has cells that are merged"):
            use()


@pytest.mark.parametrize("book", FORMATS)
def test_an_error_cell_is_no_missing_value_in_any_format(book):
    table = read_table(io.BytesIO(book([["lower", "upper"], [1, 2], [2, books.ERROR], [3, 4]])))
    with pytest.raises(DataError, match="row 2, line 3: '#DIV/0!'"):
        table.numbers("upper")


def test_the_zero_that_stands_for_an_uncalculated_formula_is_no_number():
    table = read_table(io.BytesIO(books.xlsx([["age", "deaths"], [60, 0], [61, "=7+5"], [62, 3]])))
    with pytest.raises(DataError, match=r"row 2, line 3: '#UNCALCULATED! =7\+5'"):
        table.numbers("deaths")


def test_formulas_that_were_filled_down_do_not_vanish():
    table = read_table(saved([["age", "q"], [60, 0.1], [61, 0.2], *[["=A3+1", "=B3"]] * 50]))
    with pytest.raises(DataError, match="never calculated, in 50 rows"):
        table.numbers("q")


@pytest.mark.parametrize("cell", ["#REF!", '=IF(1,"Death","Active")'])
def test_a_failed_cell_is_no_label(cell):
    table = read_table(saved([["exit", "status"], [1, "Death"], [2, cell], [3, "Active"], [4, "Active"]]))
    for use in (
        lambda: table.labels("status"),
        lambda: table.where({"status": "Death"}),
        lambda: table.flags("status", "Death"),
    ):
        with pytest.raises(DataError, match="'status' has an error.*row 2"):
            use()
    assert len(table.to_pandas()) == 4
