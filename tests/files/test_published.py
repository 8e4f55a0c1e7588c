"""The Human Mortality Database's files and the ONS workbook."""

import argparse
import io

import numpy as np
import openpyxl
import pytest

from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import read_table
from tests.files import forms


def hmd(quantity, rows, country="Utopia"):
    title = f"{country}, {quantity} (period 1x1), \tLast modified: 03 Feb 2025;  Methods Protocol: v6 (2017)"
    return io.StringIO("\n".join([title, "", "  Year   Age   Female   Male   Total", *rows]))


DEATHS = ["2020 109 1.50 2.25 3.75", "2020 110+ 3.00 . 3.00"]
EXPOSURES = ["2020 110+ 30.00 40.00 70.00", "2020 109 10.00 20.00 30.00"]


def command_line(*arguments):
    parser = argparse.ArgumentParser()
    add_file_arguments(parser)
    return read(parser.parse_args(map(str, arguments)))


def test_exposures_are_matched_by_year_and_age_and_not_by_position():
    table = read_table(hmd("Deaths", DEATHS), exposures=hmd("Exposure to risk", EXPOSURES), sex="Males")
    assert table.names == ("year", "age", "deaths", "exposure")
    np.testing.assert_array_equal(table.ages("age"), [[109, 110], [1, np.inf]])
    np.testing.assert_array_equal([table.numbers("deaths"), table.numbers("exposure")], [[2.25, np.nan], [20, 40]])


def test_rows_without_a_match_are_reported():
    exposures = hmd("Exposure to risk", [EXPOSURES[1], "2021 109 1.00 1.00 2.00"])
    with pytest.warns(DataWarning, match=r"No exposure is given for 1 row \(row 2, line 5\).*no deaths are given"):
        table = read_table(hmd("Deaths", DEATHS), exposures=exposures, sex="f")
    np.testing.assert_array_equal(table.numbers("exposure"), [10, np.nan])


@pytest.mark.parametrize(
    ("exposures", "sex", "message"),
    [
        (("Exposure to risk", EXPOSURES), None, "--sex"),
        (("Exposure to risk", EXPOSURES), "x", "sex must be"),
        (("Deaths", DEATHS), "male", "holds deaths"),
        (("Exposure to risk", EXPOSURES, "Erewhon"), "male", "same country"),
        (("Exposure to risk", EXPOSURES * 2), "male", "same year and age"),
    ],
)
def test_files_that_do_not_belong_together(exposures, sex, message):
    with pytest.raises(DataError, match=message):
        read_table(hmd("Deaths", DEATHS), exposures=hmd(*exposures), sex=sex)


def test_sex_is_not_ignored_on_an_ordinary_table():
    with pytest.raises(DataError, match="--where sex="):
        read_table(io.StringIO("sex,x\nmale,1\nfemale,2\n"), sex="male")


SIDE_BY_SIDE = [
    ["National life tables"],
    ["Males", None, None, None, "Females"],
    ["age", "mx", "qx", None, "age", "mx", "qx"],
    [0, 0.2, 0.1, None, 0, 0.4, 0.3],
    [1, 0.6, 0.5, None, 1, 0.8, 0.7],
]


@pytest.mark.parametrize(
    "save", [lambda rows: forms.xlsx({"2020": rows}), lambda rows: forms.text(rows[1:], rows[0]).encode()]
)
def test_tables_side_by_side_each_with_its_ages(save):
    table = read_table(io.BytesIO(save(SIDE_BY_SIDE)), sex="female")
    assert table.to_pandas().to_dict("list") == {"age": [0, 1], "mx": [0.4, 0.8], "qx": [0.3, 0.7]}
    with pytest.raises(DataError, match=r"two life tables side by side.*--sex male"):
        read_table(io.BytesIO(save(SIDE_BY_SIDE)))


def test_united_kingdom_males(shared):
    deaths, exposures = (shared / "tables" / f"hmd_UK_{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    table = command_line(deaths, "--exposures", exposures, "--sex", "male", "--where", "year=2022")
    for name, path in (("deaths", deaths), ("exposure", exposures)):
        np.testing.assert_array_equal(table.numbers(name), np.loadtxt(path, skiprows=3, usecols=3)[-111:])
    np.testing.assert_array_equal(table.ages("age"), [range(111), [1] * 110 + [np.inf]])


def test_korean_rates_with_missing_values(shared):
    path = shared / "tables" / "hmd_KOR_Mx_1x1.txt"
    np.testing.assert_array_equal(
        read_table(path, sex="male").numbers("mx"), np.genfromtxt(path, skip_header=3, usecols=3)
    )


@pytest.mark.parametrize(("sheet", "sex", "first"), [("2017-2019", "male", 1), ("1980-1982", "female", 7)])
def test_ons_workbook(shared, sheet, sex, first):
    path = shared / "tables" / "ons_nationallifetables3yearuk.xlsx"
    table = command_line(path, "--sheet", sheet, "--sex", sex)
    book = openpyxl.load_workbook(path, read_only=True)
    expected = [[row[0], *row[first : first + 5]] for row in book[sheet].iter_rows(8, 108, values_only=True)]
    book.close()
    assert table.names == ("age", "mx", "qx", "lx", "dx", "ex")
    np.testing.assert_array_equal(table.to_pandas(), expected)


def test_the_year_of_a_cohort_file_is_that_of_birth():
    text = hmd("Death rates", ["1920 70 0.02 0.03 0.025", "1920 71 0.02 0.03 0.025"]).read().replace("period", "cohort")
    with pytest.warns(DataWarning, match="year of birth"):
        table = read_table(io.StringIO(text), sex="male")
    assert (table.numbers("cohort").tolist(), table.numbers("year").tolist()) == ([1920, 1920], [1990, 1991])


def test_a_change_of_territory_keeps_the_year_as_it_began():
    sizes = {"1958": 1000, "1959-": 1010, "1959+": 1050, "1960": 1060}
    rows = [f"{year} {age} {size}.00 {size}.00 {2 * size}.00" for year, size in sizes.items() for age in (0, 1)]
    with pytest.warns(DataWarning, match="2 rows of the former territory"):
        table = read_table(hmd("Population size", rows), sex="male")
    assert table.numbers("year")[::2].tolist() == [1958, 1959, 1960]
    assert table.numbers("population")[::2].tolist() == [1000, 1050, 1060]
