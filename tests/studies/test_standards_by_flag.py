"""`jaxgrad study` against improved, scaled, rated and grouped standards, checked by sums written out."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import cli

pytestmark = pytest.mark.slow
AGES = np.arange(50, 101)
CELLS = pd.DataFrame(
    [(sex, age, year, 3, 100.0 + age) for sex in ("male", "female") for age in (60, 61, 75) for year in (2018, 2021)],
    columns=["sex", "age", "year", "deaths", "central"],
)
BY_SEX = "--standard-by sex --standard male=male.csv --standard female=female.csv"


def q(age, sex="male"):
    return np.where(sex == "male", 0.01, 0.007) * 1.08 ** (age - 60)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for sex in ("male", "female"):
        pd.DataFrame({"age": AGES, "q": q(AGES, sex)}).to_csv(f"{sex}.csv", index=False)
    wide = pd.DataFrame(
        {year: q(AGES) * 0.97 ** (year - 2015) for year in range(2015, 2025)}, pd.Index(AGES, name="age")
    )
    wide.to_csv("wide.csv")
    wide.rename_axis(columns="year").stack().rename("q").to_csv("long.csv")
    CELLS.to_csv("cells.csv", index=False)
    # Each cell is one life's whole year, from its birthday on the first of January.
    dates = {"born": CELLS.year - CELLS.age, "entry": CELLS.year}
    lives = {name: years.astype(str) + "-01-01" for name, years in dates.items()}
    pd.DataFrame({"sex": CELLS.sex, **lives, "exit": CELLS.year.astype(str) + "-12-31", "event": 0}).to_csv(
        "lives.csv", index=False
    )


def study(capsys, words):
    code = cli.main(["study", *words.split()])
    printed = capsys.readouterr()
    return pd.read_csv(io.StringIO(printed.out)) if code == 0 else printed.err


@pytest.mark.parametrize(("source", "lived"), [("cells.csv", CELLS.central), ("lives.csv --birth born", 1.0)])
@pytest.mark.parametrize(
    ("flags", "rates"),
    [
        ("--standard male.csv --improvement 2% --base-year 2020", q(CELLS.age) * 0.98 ** (CELLS.year - 2020)),
        (BY_SEX, q(CELLS.age, CELLS.sex)),
        ("--standard male.csv --standard-factor 95% --age-rating -3", 0.95 * q(CELLS.age - 3)),
        (
            f"{BY_SEX} --standard-factor male=1.1 --age-rating 2 --improvement 1% --base-year 2010",
            np.where(CELLS.sex == "male", 1.1, 1) * q(CELLS.age + 2, CELLS.sex) * 0.99 ** (CELLS.year - 2010),
        ),
        ("--standard long.csv --improvement 9% --base-year 2024", q(CELLS.age) * 0.97 ** (CELLS.year - 2015)),
        ("--standard long.csv", q(CELLS.age) * 0.97 ** (CELLS.year - 2015)),
        (
            "--standard wide.csv --standard-factor 0.9 --age-rating 1",
            0.9 * q(CELLS.age + 1) * 0.97 ** (CELLS.year - 2015),
        ),
    ],
)
def test_expected(capsys, source, lived, flags, rates):
    right = (-np.log1p(-pd.Series(rates)) * lived).groupby([CELLS.sex, CELLS.age]).sum()
    assert_allclose(
        study(capsys, f"{source} {flags} --by sex,age").set_index(["sex", "age"]).expected.sort_index(), right, 1e-9
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--standard-by sex --standard male=male.csv", "no standard for 'sex'"),
        ("--standard male=male.csv", "--standard-by"),
        ("--standard-by sex --standard male.csv", "name each standard's group"),
        ("--standard male.csv --improvement 1%", "--base-year"),
        ("--standard male.csv --standard-factor 95", "fraction such as 0.95"),
        ("--standard male.csv --age-rating 0.5", "whole number"),
        (f"{BY_SEX} --age-rating men=1", "'men', which no --standard does"),
    ],
)
def test_refusals(capsys, flags, words):
    assert words in study(capsys, f"cells.csv {flags}")


def test_a_select_table_is_adjusted_throughout():
    table = jg.StandardTable(AGES, q(AGES), select_ages=AGES, select=0.5 * q(AGES)[:, None])
    adjusted = jg.adjusted_table(table, factor=0.9, age_rating=2)
    assert_allclose(adjusted.rates([60, 60], [0, 1]), 0.9 * q(62) * np.array([0.5, 1]))


def test_the_report_and_the_workbook(capsys, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    flags = (
        "lives.csv --birth born --start 2020-01-01 --standard male.csv --by sex,age -o study.xlsx --report study.html"
    )
    assert cli.main(["study", *flags.split()]) == 0
    assert "left out: 6 outside the study" in (tmp_path / "study.html").read_text()
    book = openpyxl.load_workbook("study.xlsx")
    assert book.sheetnames == ["Study", "Basis", "Total", "By sex", "By age"]
    assert book["Study"]["E2"].number_format == "0.0%"
    assert book["Total"]["B2"].value == pytest.approx(-2 * np.log1p(-q(np.array([60, 61, 75]))).sum())


def test_a_report_by_many_cells_is_short(tmp_path):
    many = pd.DataFrame(
        [(age, office, 1, 50.0) for age in range(60, 90) for office in range(20)], columns=["age", "office", "d", "e"]
    )
    data = jg.exposures(many, age="age", deaths="d", central="e")
    jg.write_report(jg.experience_study(data, jg.StandardTable(AGES, q(AGES)), ["age", "office"]), "study.html")
    page = (tmp_path / "study.html").read_text()
    assert page.count("<tr") < 60
    assert "600 cells" in page


def test_the_calendar_year_as_a_covariate(capsys):
    pd.DataFrame(
        {
            "born": "1950-01-01",
            "entry": "2019-01-01",
            "exit": ["2019-12-31", "2020-12-31", "2020-12-31"],
            "event": [1, 1, 0],
        }
    ).to_csv("three.csv", index=False)
    flags = "three.csv --birth born --exit exit --event event --model Exponential --ph C(year) --save fit.json"
    assert cli.main(["fit", *flags.split()]) == 0
    assert_allclose(list(jg.load("fit.json").estimates.values()), [1 / 3, np.log(3 / 2)])
