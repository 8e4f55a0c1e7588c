"""What one command writes keeps its meaning in each command that reads it."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import cli

pytestmark = pytest.mark.slow
AGES = np.arange(50, 100)
SMALL = "--standard table.csv --status status --censored Active"


def gompertz_q(ages):
    return -np.expm1(-np.exp((ages - 88) / 9) * np.expm1(1 / 9))


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Gives the frame that a command prints, or its error; `run.said` is its standard error."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = cli.main(line.split())
        printed, run.said = capsys.readouterr()
        if status:
            return run.said
        if "--json" in line:
            return pd.DataFrame(json.loads(printed))
        return pd.read_csv(io.StringIO(printed)) if line.startswith(("study", "predict", "table")) and printed else None

    write("table.csv", age=AGES, q=0.02)
    return run


def write(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)


@pytest.mark.parametrize(("definition", "middle"), [("last", 0.5), ("nearest", 0.0), ("next", -0.5)])
def test_the_definition_of_age_reaches_every_reader_of_rates(run, definition, middle):
    deaths = 1e4 * np.exp((AGES + middle - 88) / 9) / 9
    q = -np.expm1(-deaths / 1e4)
    write("rates.csv", age=AGES, deaths=deaths, central=1e4, q=q, age_definition=definition)
    write("lives.csv", entry=[70 + middle - 0.5], exit=[70 + middle + 0.5], event=[0])
    run("fit rates.csv --age age --deaths deaths --central central --model Gompertz --save fitted.json")
    run("graduate rates.csv --model Gompertz --save graduated.json --table graduated.csv --xtbml graduated.xml")
    for fit in ("fitted.json", "graduated.json"):
        assert run(f"predict {fit} --quantity hazard --at 88").value[0] == pytest.approx(1 / 9, rel=1e-6)
        assert run(f"study rates.csv --standard {fit}").ratio[0] == pytest.approx(1, rel=1e-6)
    run("table fitted.json -o tabled.csv -o tabled.xml -o tabled.parquet --save tabled.json")
    for table in ("graduated.csv", "graduated.xml", "tabled.csv", "tabled.xml", "tabled.parquet", "tabled.json"):
        found = run(f"predict {table} --quantity independent_rate --at 80").value[0]
        assert found == pytest.approx(gompertz_q(80), rel=1e-6), table
        assert run(f"table {table} --ages 80-80").q[0] == pytest.approx(gompertz_q(80), rel=1e-6), table
    assert run("study lives.csv --standard rates.csv").expected[0] == pytest.approx(deaths[20] / 1e4)
    assert "Keep to one" in run(
        f"fit rates.csv --age age --deaths deaths --central central --model Gompertz --age-definition "
        f"{'last' if middle < 0.5 else 'next'}"
    )


POLICIES = "policies.csv --birth born --issue issued --exit left --status status --censored Active --end 2012-12-31"


@pytest.fixture
def policies(run):
    left = ["2010-07-01"] * 20 + ["2011-07-01"] * 10 + [""] * 70
    write("policies.csv", born="1950-01-01", issued="2010-01-01", left=left, status=["Lapse"] * 30 + ["Active"] * 70)


@pytest.mark.parametrize(("column", "first"), [("duration", 0), ("duration", 1), ("policy_year", 1)])
def test_a_table_by_duration_says_where_it_counts_from(run, policies, column, first):
    write("lapses.csv", **{column: np.arange(4) + first}, q=[0.2, 0.1, 0.05, 0.05])
    run("table lapses.csv -o again.csv -o again.xml --save again.json")
    assert ("begin at 1" in run.said) == ((column, first) == ("duration", 1))
    for standard in ("lapses.csv", "again.csv", "again.xml", "again.json"):
        found = run(f"study {POLICIES} --standard {standard} --exposure initial --by policy_year")
        assert found.expected.tolist() == pytest.approx([20, 8, 3.5]), standard
    assert "is by duration" in run(f"study {POLICIES} --standard again.json --scale age")


def test_a_fit_by_duration_stays_one(run, policies):
    run(f"rates {POLICIES} --by duration -o durations.csv")
    run(f"rates {POLICIES} --by age -o ages.csv")
    run(f"fit {POLICIES} --scale duration --model PiecewiseConstant([1]) --save records.json")
    columns = "--age duration --deaths deaths --central central"
    run(f"fit durations.csv {columns} --model PiecewiseConstant([1]) --save t.json")
    run("table records.json -o tabled.xml")
    for standard in ("records.json", "t.json"):
        assert run(f"study {POLICIES} --standard {standard} --by policy_year").expected[0] == pytest.approx(20)
        assert run(f"study durations.csv --standard {standard}").ratio[0] == pytest.approx(1)
    for standard in ("records.json", "t.json", "durations.csv"):
        assert "Tabulate them by duration" in run(f"study ages.csv --standard {standard}")
    assert run(f"study {POLICIES} --standard tabled.xml --by policy_year").policy_year.tolist() == [1, 2, 3]


def test_one_causes_deaths_are_set_against_that_cause(run):
    status = np.resize(["Death", "Lapse", "Lapse", "Lapse", "Lapse"] + ["Active"] * 5, 1000)
    write("lives.csv", entry=60, exit=np.linspace(60.01, 69.99, 1000), status=status)
    records = "lives.csv --entry entry --exit exit --status status --censored Active"
    run(f"fit {records} --model Death=Exponential --model Lapse=Exponential --save both.json")
    run(f"fit {records} --model Exponential --save together.json")
    run(f"rates {records} --decrement Death -o deaths.csv")
    run(f"rates {records} -o all.csv")
    for line, actual in (("deaths.csv", 100), ("deaths.csv --decrement Lapse", 400), ("all.csv", 500)):
        found = run(f"study {line} --standard both.json")
        assert [found.actual[0], found.expected[0]] == pytest.approx([actual, actual], rel=1e-6), line
    deaths = jg.exposures("deaths.csv", age="age", deaths="deaths", central="central")
    assert jg.actual_expected(jg.load("both.json"), data=deaths).ratio.item() == pytest.approx(1)
    assert "Death alone" in run("study deaths.csv --standard together.json")
    run("table both.json -o both.csv")
    run(f"study {records} --decrement Death --standard both.csv")
    assert "q is of Death, Lapse together" in run.said


@pytest.mark.parametrize("closing", ["", "--limiting-age 100"])
def test_an_improved_table_has_only_its_own_ages(run, closing):
    write("lives.csv", entry=[30, 49.5, 101], exit=[31, 51, 102], event=0)
    write("rates.csv", age=[30, 50], deaths=1, central=1.0)
    run(f"table table.csv --improvement 1% --base-year 2012 --forecast 2020 --year 2020 {closing} --save later.json")
    for data in ("lives.csv --scale age", "rates.csv"):
        found = run(f"study {data} --standard later.json --outside drop")
        assert [found.exposure[0], found.expected[0]] == pytest.approx([1, -np.log1p(-0.02 * 0.99**8)]), data
    assert "no rate at age 30" in run("study lives.csv --standard later.json --scale age")


@pytest.mark.parametrize("name", ["year", "Year"])
def test_a_column_of_years_does_not_freeze_an_improvement(run, name):
    jg.save(jg.forecast(jg.read_standard_table("table.csv"), 2025, improvement=0.02, base_year=2005), "later.json")
    write("members.csv", born="1950-01-01", entry="2020-01-01", exit="2020-12-31", event=[0], **{name: 2005})
    found = run("study members.csv --birth born --standard later.json")
    assert found.expected[0] == pytest.approx(-np.log1p(-0.02 * 0.98**15))


def test_the_advice_on_a_short_forecast_works(run):
    write("closed.csv", age=range(60, 121), q=[0.1] * 60 + [1])
    line = "table closed.csv --improvement 1.5% --base-year 2012 --born 1960 --ages 65-65 --interest 4% --forecast"
    assert "--forecast 2080" in run(f"{line} 2040")
    alive = np.cumprod(np.append(1, 1 - 0.1 * 0.985 ** np.arange(13, 68)))
    assert run(f"{line} 2080").annuity_due[0] == pytest.approx(alive @ 1.04 ** -np.arange(56))


def test_sections_with_no_deaths_or_no_survivors(run):
    write("members.csv", part=[*"aabb"], entry=60, exit=65, status=["Active", "Transfer", "Dead", "Dead"])
    none, closed = (run(f"study members.csv {SMALL} --decrement Dead --where part={part}") for part in "ab")
    assert (none.actual[0], closed.actual[0], "warning" in run.said.lower()) == (0, 2, False)
    assert none.upper[0] == pytest.approx(np.log(0.025) / (10 * np.log(0.98)))
    write("alone.csv", entry=60, exit=65, status=["Active", "Transfer"])
    assert run(f"study alone.csv {SMALL} --decrement Dead").actual[0] == 0
    assert "No row has" in run.said
    assert "no cause 'Deaf'" in run(f"study members.csv {SMALL} --decrement Deaf")
    run("rates alone.csv --status status --censored Active --decrement Dead -o rates.csv")
    assert pd.read_csv("rates.csv").deaths.sum() == 0


@pytest.mark.parametrize(
    ("flags", "column", "value"),
    [
        ("--amount sum", "sum", ""),
        ("--amount sum", "sum", -1),
        ("--by office", "office", ""),
        ("--by year --birth born", "born", ""),
        ("--by duration --issue issued", "issued", ""),
        ("--by duration --issue issued", "issued", 61),
    ],
)
def test_invalid_drop_covers_every_column_that_is_read(run, flags, column, value):
    lives = pd.DataFrame(
        {"entry": 60, "exit": [61, 62, 63], "event": 1, "sum": 5, "office": "x", "born": 1950, "issued": 55}
    )
    lives = lives.astype(object)
    lives.loc[0, column] = value
    lives.to_csv("lives.csv", index=False)
    assert "row 1" in run(f"study lives.csv --standard table.csv {flags}")
    assert run(f"study lives.csv --standard table.csv {flags} --invalid drop").exposure.sum() == 5
    assert "1 invalid" in run.said
    run(f"rates lives.csv {flags} --invalid drop -o rates.csv")
    assert pd.read_csv("rates.csv").central.sum() == 5


def test_invalid_drop_covers_clusters_and_a_standards_covariates(run):
    write("lives.csv", exit=[1, 2, 3, 4, 6], family=["", *"abab"], x=["", 0, 0, 1, 1])
    run("fit lives.csv --exit exit --model Exponential --cluster family --invalid drop --save plain.json")
    assert jg.load("plain.json").estimates["rate"] == pytest.approx(4 / 15)
    run("fit lives.csv --exit exit --model Exponential --ph x --invalid drop --save x.json")
    assert run("study lives.csv --standard x.json --invalid drop").expected[0] == pytest.approx(4)


def test_a_scale_of_improvement_and_a_table_are_not_taken_for_each_other(run):
    run("table table.csv -o table.xml")
    text = Path("table.xml").read_text()
    Path("scale.xml").write_text(text.replace('<ContentType tc="0">Unknown', '<ContentType tc="22">Projection Scale'))
    Path("table.xml").write_text(text.replace('<ContentType tc="0">Unknown', '<ContentType tc="4">Insured Mortality'))
    run("table scale.xml")
    assert "rates of improvement" in run.said
    years = "--base-year 2020 --forecast 2021 --year 2021 --ages 60-60"
    assert run(f"table table.csv --improvement scale.xml {years}").q[0] == pytest.approx(0.02 * 0.98)
    assert "no scale of improvement" in run(f"table table.csv --improvement table.xml {years}")


def test_the_workbook_says_what_a_failure_would_mean(run):
    write("rates.csv", age=AGES, deaths=np.random.default_rng(1).poisson(2000 * gompertz_q(AGES)), central=2000)
    run("graduate rates.csv --model Gompertz --workbook basis.xlsx")
    assert "too large" in pd.read_excel("basis.xlsx", "Tests", engine="openpyxl")["what a failure would mean"][0]


@pytest.mark.parametrize(("column", "first"), [("duration", 0), ("policy_year", 1)])
def test_a_graduation_by_duration_stays_one(run, policies, column, first):
    write("rates.csv", **{column: np.arange(4) + first}, deaths=[200, 100, 50, 25], central=1000)
    run(f"graduate rates.csv --age {column} --model GM(0,2) --table t.csv --workbook t.xlsx --xtbml t.xml")
    expected = run(f"study {POLICIES} --standard t.xml --by policy_year").expected
    for standard in ("t.csv", "t.xlsx --standard-sheet Table"):
        assert run(f"study {POLICIES} --standard {standard} --by policy_year").expected.tolist() == pytest.approx(
            expected
        )
    write("young.csv", age=range(9), q=0.1)
    run(f"graduate rates.csv --age {column} --standard young.csv --model proportional")
    assert f"the data are by {column}" in run.said


def test_an_open_age_among_many(run):
    write("rates.csv", age=[*range(70, 90), "90+"], deaths=[50] * 20 + [1], central=[1000] * 20 + [5])
    assert run("study rates.csv --standard table.csv").expected[0] == pytest.approx(-20_005 * np.log(0.98))


def test_rates_by_nearest_birthday_make_a_table_by_whole_ages(run):
    write("rates.csv", age=AGES, q=0.02, age_definition="nearest")
    assert run("table rates.csv").query("age in (50, 98)").q.tolist() == pytest.approx([0.02, 0.02])


def test_an_effect_on_one_element_and_a_structure_that_cox_lacks(run):
    write("lives.csv", exit=[0.5, 0.5, 2, 4, 2, 2], arm=[0, 1, 0, 0, 1, 1])
    run("fit lives.csv --exit exit --model PiecewiseConstant([1]) --effect rates[1]=arm --save fit.json")
    assert jg.load("fit.json").estimates["rates[1].arm"] == pytest.approx(np.log(2))
    assert "takes only ph" in run("fit lives.csv --exit exit --model Cox --aft arm")
