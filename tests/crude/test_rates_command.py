import argparse
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxgrad.cli import rates
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import read_table

DATED = """born,joined,left,status,office,sum
1950-01-01,2010-01-01,2011-12-31,Death,=1+1,10
1950-01-01,2011-01-01,,Active,north,20
1950-01-01,2000-01-01,2001-01-01,Lapse,north,30
"""
STUDY = "--birth born --entry joined --exit left --status status --censored Active --start 2010-01-01 --end 2012-12-31"
AGES = "entry,exit,event,born\n60,61.5,1,1950\n60.5,62,0,1950.5\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(text, flags=""):
        (tmp_path / "records.csv").write_text(text)
        parser = argparse.ArgumentParser()
        rates.add_arguments(parser)
        rates.run(parser.parse_args(["records.csv", *flags.split()]))
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)) if printed.out else None, printed.err

    return run


def test_dates_become_a_table_and_a_line_says_what_was_counted(run):
    table, said = run(DATED, STUDY + " --amount sum")
    columns = ["age", "deaths", "central", "amount_central", "age_definition"]
    assert table[columns].values.tolist() == [[60, 0, 1, 10, "last"], [61, 1, 2, 30, "last"], [62, 0, 1, 20, "last"]]
    assert said == "Records: 2 (left out: 1 outside the study). Deaths: 1 (Death, Lapse). Years lived: 4.0. Rows: 3.\n"


@pytest.mark.parametrize(
    ("dates", "flags"),
    [
        (["01.01.1950", "01.01.2010", "31.12.2011", "01.01.2011", "01.01.2000", "01.01.2001"], " --date-order dmy"),
        (["18264", "40179", "40908", "40544", "36526", "36892"], ""),
    ],
)
def test_other_forms_of_date_give_the_same_table(run, dates, flags):
    text = DATED
    for iso, other in zip(
        ["1950-01-01", "2010-01-01", "2011-12-31", "2011-01-01", "2000-01-01", "2001-01-01"], dates, strict=True
    ):
        text = text.replace(iso, other)
    pd.testing.assert_frame_equal(run(text, STUDY + flags)[0], run(DATED, STUDY)[0])


def test_ages_need_no_flags(run):
    assert run(AGES)[0][["age", "deaths", "central", "initial"]].values.tolist() == [[60, 0, 1.5, 1.5], [61, 1, 1.5, 2]]
    assert_allclose(run(AGES, "--by year --birth born")[0][["year", "central"]], [[2010, 1], [2011, 1.5], [2012, 0.5]])
    assert run(AGES, "--age-definition next")[0].age.tolist() == [61, 62]


@pytest.mark.parametrize("name", ["rates.csv", "rates.xlsx", "rates.parquet"])
def test_the_table_is_written_and_text_stays_text(run, name):
    assert run(DATED, f"{STUDY} --by office,age -o {name}")[0] is None
    assert read_table(name).to_pandas().office.tolist() == ["=1+1", "=1+1", "north", "north"]


def test_a_failed_run_leaves_the_files_as_they_were(run, tmp_path):
    (tmp_path / "rates.csv").write_text("earlier")
    with pytest.raises(DataError, match=r"'left' is not a date in 1 row \(row 1, line 2"):
        run(DATED.replace("2011-12-31", "2011-13-31"), STUDY + " -o rates.csv")
    with pytest.raises(DataError, match="would overwrite the records"):
        run(DATED, STUDY + " -o records.csv")
    assert (tmp_path / "rates.csv").read_text() == "earlier" and (tmp_path / "records.csv").read_text() == DATED


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "with --exit"),
        ("--exit left", "Every exit would count as a death"),
        ("--exit left --status status", "--birth"),
    ],
)
def test_a_missing_flag_is_named(run, flags, message):
    with pytest.raises(DataError, match=message):
        run(DATED, flags)


def test_ages_in_months_are_pointed_out(run):
    with pytest.warns(DataWarning, match="hardly in years"):
        run("entry,exit\n720,730\n")
