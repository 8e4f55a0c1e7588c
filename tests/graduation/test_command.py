import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import cli, report
from tests.graduation.experiences import AGES, EXPOSURE, as_csv, central

MAKEHAM = ["--model", "GM(1, 2)"]
ONS = "tables/ons_nationallifetables3yearuk.xlsx"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text(as_csv(central()))

    def run(*words, command="graduate"):
        code, (output, errors) = cli.main([command, *map(str, words)]), capsys.readouterr()
        return code, json.loads(output) if "--json" in words and not code else output, errors

    return run


def test_england_and_wales_in_one_command(run, shared, tmp_path):
    columns = ["--age", "age", "--deaths", "deaths", "--central", "exposure", "--where", "year=2011", "--ages", "50-99"]
    code, result, errors = run(shared / "data/ew_male.csv", *columns, "--json", "--table", "t.csv", "--save", "f.json")
    assert (code, errors) == (0, "")
    deviances = {row["model"]: row["deviance"] for row in result["candidates"]}
    assert deviances["GM(1, 3)"] == pytest.approx(265.2086174)
    assert (result["passed"], result["overdispersed"]) == (False, True)
    table = pd.read_csv(tmp_path / "t.csv")
    assert table.age.tolist() == AGES.tolist()
    assert_allclose(jg.load(tmp_path / "f.json").model.hazard(AGES + 0.5), table.hazard, rtol=1e-12)


@pytest.mark.slow
def test_the_united_kingdom_against_the_national_table(run, shared):
    deaths, exposures = (shared / f"tables/hmd_UK_{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    words = [deaths, "--exposures", exposures, "--sex", "male", "--where", "year=2022", "--json"]
    standard = ["--standard", shared / ONS, "--standard-sheet", "2017-2019", "--model", "proportional"]
    _, result, _ = run(*words, *standard, "--ages", "50-100")
    raw = [pd.read_csv(path, sep=r"\s+", skiprows=2).query("Year == 2022").Male[50:101] for path in (deaths, exposures)]
    sheet = pd.read_excel(shared / ONS, "2017-2019", header=None, engine="openpyxl")
    q = sheet[pd.to_numeric(sheet[0], errors="coerce") >= 50][2].to_numpy(float)
    assert result["estimates"]["b"] == pytest.approx(raw[0].sum() / (raw[1] @ -np.log1p(-q)))
    assert result["standard_tests"]["chi_square"]["degrees_of_freedom"] == 51
    assert "Age 101 to 109 is outside the standard table" in run(*words, *standard)[2]
    assert run(*words, *standard[:2], "--sheet", *standard[3:], "--ages", "50-100")[1] == result
    assert "Name one with --standard-sheet" in run(*words, *standard[:2])[2]
    code, result, _ = run(*words, "--model", "spline")
    assert code == 0
    assert [row["age"] for row in result["table"]] == list(range(110))


@pytest.mark.slow
def test_the_national_table_as_an_experience(run, shared):
    _, result, errors = run(
        shared / ONS, "--sheet", "2017-2019", "--sex", "male", "--ages", "60-95", *MAKEHAM, "--json"
    )
    assert "not counts of lives" in errors
    published = jg.read_standard_table(shared / ONS, sheet="2017-2019", sex="male").rates(range(60, 96))
    assert_allclose([row["q"] for row in result["table"]], published, rtol=0.1)


RECORDS = {
    "thoro.csv": ("--birth birthdat --entry injecdat --exit exitdat --status exitstat --censored 2 --censored 3", 1966),
    "actxps_census.csv": (
        "--issue issue_date --issue-age age --exit term_date --status status --censored Active --end 2019-12-31 "
        "--decrement Death",
        1770,  # those dated up to the study's end
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_from_dates_to_a_table_in_two_commands(run, shared, tmp_path, name):
    words, deaths = RECORDS[name]
    assert run(shared / "data" / name, *words.split(), "-o", "rates.csv", command="rates")[0] == 0
    assert run("rates.csv", "--model", "GM(0, 2)", "--model", "GM(0, 3)", "--table", "table.csv")[0] == 0
    rates, table = pd.read_csv(tmp_path / "rates.csv"), pd.read_csv(tmp_path / "table.csv")
    assert table.age.tolist() == rates.age.tolist()
    assert rates.central @ table.hazard == pytest.approx(deaths)


def test_columns_that_rates_writes_are_found(run, tmp_path):
    (tmp_path / "rates.csv").write_text(as_csv(central(), age_definition="nearest", variance_ratio=2))
    expected = jg.fit(jg.GM(1, 2), central(age_definition="nearest", variance_ratio=2.0))
    result = run("rates.csv", *MAKEHAM, "--json")[1]
    assert result["estimates"] == pytest.approx(dict(expected.estimates), rel=1e-6)
    assert result["standard_errors"] == pytest.approx(dict(expected.standard_errors), rel=1e-5)
    shares = run("data.csv", *MAKEHAM, "--json", "--policies", "0,1", "--age-definition", "nearest")[1]
    assert shares["standard_errors"] == pytest.approx(result["standard_errors"])
    assert "says nearest, and --age-definition says last" in run("rates.csv", "--age-definition", "last")[2]


def test_a_repeated_age_is_summed_and_said_to_be(run, tmp_path):
    (tmp_path / "twice.csv").write_text(as_csv(central()) + "60,100,5000\n")
    result = run("twice.csv", *MAKEHAM, "--json")[1]
    assert "Age 60 has more than one row. Their deaths and exposures were summed." in result["warnings"]
    assert result["deviations"][10]["deaths"] == central().count[10] + 100


@pytest.mark.parametrize("label", ["<b>A & B</b>", "=1+1"])
def test_a_label_stays_text_in_the_spreadsheet(run, tmp_path, label):
    (tmp_path / "labelled.csv").write_text(as_csv(central(), scheme=label))
    for output in ("table.xlsx", "table.csv"):
        assert run("labelled.csv", *MAKEHAM, f"--where=scheme={label}", f"--label={label}", "--table", output)[0] == 0
    cells = list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.rows)[1][-2:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s")] * 2
    assert ",=" not in (tmp_path / "table.csv").read_text()


def test_a_failed_run_leaves_every_output_as_it_was(run, tmp_path, monkeypatch):
    outputs = {"--report": "r.html", "--table": "t.xlsx", "--save": "f.json"}
    for name in outputs.values():
        (tmp_path / name).write_text("old")
    words = [word for pair in outputs.items() for word in pair]
    (tmp_path / "none.csv").write_text(as_csv(central(rates=0 * EXPOSURE)))
    assert run("none.csv", *words)[0] == 3

    def full(*args, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(report, "write_report", full)
    assert run("data.csv", *MAKEHAM, *words)[0] == 1
    left = {path.name: path.read_text() for path in tmp_path.iterdir() if path.suffix != ".csv"}
    assert left == dict.fromkeys(outputs.values(), "old")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("data.csv --table data.csv", "--table would overwrite an input"),
        ("data.csv --ages 10-20", "The ages run from 50 to 99"),
        ("data.csv --model shift", "needs a standard table"),
        ("data.csv --model GM(1,1)", "two constants"),
        ("data.csv --variance-ratio 0", "is zero"),
        ("data.csv --standard data.csv", "Name the column of rates"),
        ("bands.csv", "with --central if it is years lived, or --initial"),
        ("bands.csv --central exposure --ages 62-69", "cuts through the band"),
    ],
)
def test_mistakes_are_named(run, tmp_path, words, message):
    (tmp_path / "bands.csv").write_text("age,deaths,exposure\n60-64,10,1000\n65-69,20,1000\n")
    code, output, errors = run(*words.split())
    assert (code, output) == (1, "")
    assert message in errors
