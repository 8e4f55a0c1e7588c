import datetime
import io
import json
import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad.cli import main
from tests.studies import daily

POLICIES = daily.simulate(30).replace({"office": {"west": "=<script>$x^$"}})
START, END = datetime.date(2013, 1, 1), datetime.date(2016, 12, 31)
DATED = "policies.csv --birth born --issue issued --exit left --status status --censored Active"
DATED += f" --start {START} --end {END}"
STUDY = f"study {DATED} --decrement Death --standard flat.csv"
FLAT = -math.log(0.98)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    POLICIES.to_csv("policies.csv", index=False)
    pd.DataFrame({"age": range(100), "q": 0.02}).to_csv("flat.csv", index=False)

    def run(command, code=0):
        assert main(command.split()) == code, capsys.readouterr().err
        out, err = capsys.readouterr()
        return (json.loads(out) if "--json" in command else pd.read_csv(io.StringIO(out)) if out else None), err

    return run


def counted(by):
    return daily.count(POLICIES, START, END, lambda *_: FLAT, by, "Death")


def test_the_whole_study_is_one_row(run):
    table, said = run(STUDY)
    assert list(table) == ["actual", "expected", "ratio", "lower", "upper", "exposure", "variance"]
    assert_allclose(table[["actual", "expected"]], counted([])[["actual", "expected"]])
    assert f"Actual: {table.actual[0]:g} (Death). Expected, by age: {table.expected[0]:.2f}. Rows: 1." in said


def test_bands_amounts_and_a_selection_of_rows(run):
    table, _ = run(f"{STUDY} --by year --band duration=2, --amount assured --where office=north --credibility buhlmann")
    days = counted(["office", "year", "duration"]).query("office == 'north'")
    days = days.groupby(["year", days.duration >= 2])[["expected", "amount_variance"]].sum()
    assert set(table.duration) == {"<2", "2+"}
    assert_allclose(table[list(days)], days)


def test_text_stays_text_in_the_table_and_the_report(run, tmp_path):
    table, _ = run(f"{STUDY} --by office,policy_year --amount assured --report study.html --label <b>")
    page = (tmp_path / "study.html").read_text()
    assert table.office[0].startswith("'=")
    assert "<script>" not in page and "<b>" not in page and "=&lt;script&gt;" in page
    assert page.count("<img") == 2 and "Bühlmann Z" in page
    assert f"By lives: {100 * table.actual.sum() / table.expected.sum():,.1f}% of expected" in page


def test_the_table_of_rates_gives_the_same_study(run):
    run(f"rates {DATED} --by age,office -o rates.csv")
    table, _ = run("study rates.csv --decrement Death --standard flat.csv --by age")
    assert_allclose(table[["age", "actual", "expected"]], counted(["age"])[["age", "actual", "expected"]])


def test_a_fit_of_dated_records_expects_their_own_deaths(run):
    fit, said = run(f"fit {DATED} --decrement Death --model Exponential --save fit.json --json")
    days = counted([]).iloc[0]
    assert "Time is age, in years." in said
    assert_allclose(list(fit["estimates"].values()), days.actual / days.exposure, rtol=1e-7)
    assert_allclose(run(STUDY.replace("flat.csv", "fit.json"))[0].ratio, 1, rtol=1e-7)
    assert "as the cause (--decrement)" in run(f"study {DATED} --standard fit.json", 1)[1]


def test_an_exit_given_as_a_duration(run, tmp_path):
    (tmp_path / "ages.csv").write_text("at,months,died\n60,18,1\n61.5,6,0\n")
    flags = "ages.csv --issue-age at --duration months --duration-unit months --event died"
    assert run(f"rates {flags}")[0][["age", "deaths", "central"]].values.tolist() == [[60, 0, 1], [61, 1, 1]]
    assert_allclose(list(run(f"fit {flags} --model Exponential --json")[0]["estimates"].values()), 0.5)
    assert_allclose(run(f"study {flags} --standard flat.csv --by policy_year")[0].expected, FLAT * np.array([1.5, 0.5]))
    assert run("rates ages.csv --duration months --event died")[0].duration.tolist() == list(range(18))


def test_a_duration_after_a_date_follows_the_calendar(run, tmp_path):
    (tmp_path / "dated.csv").write_text("issued,months,died\n2019-12-31,2,1\n2019-01-01,30,1\n2020-07-01,,0\n")
    flags = "dated.csv --issue issued --duration months --duration-unit months --event died --end 2020-12-31"
    table, _ = run(f"rates {flags} --by year")
    assert_allclose(table[["deaths", "central"]], [[0, 1 + 1 / 366], [1, 59 / 366 + 1 + 184 / 365]])
    table, _ = run(f"study {flags} --standard flat.csv --scale duration --by policy_month")
    assert table.policy_month[table.actual > 0].tolist() == [2]


def test_records_with_an_age_at_issue_and_no_entry_enter_at_issue(run, tmp_path):
    (tmp_path / "ages.csv").write_text("at,exit\n60,61.5\n")
    assert run("rates ages.csv --issue at")[0].central.tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"study {DATED}", "--standard FILE"),
        (STUDY.replace("--birth born ", ""), "pass --scale duration"),
        (f"{STUDY} --band age", "--band takes"),
        (f"{STUDY} --report flat.csv", "would overwrite"),
        (f"{STUDY} --report a.csv -o a.csv", "would overwrite"),
        (f"{STUDY} --deaths assured", "is for records of lives"),
        (f"{STUDY} --duration assured", "one of --exit and --duration"),
        (f"{STUDY} --duration-unit days", "describe --duration"),
        ("study policies.csv --issue issued --exit assured --event 1 --standard flat.csv", "name them with --duration"),
        ("rates policies.csv --issue issued --entry issued --duration assured --event 1", "--duration-from"),
        (f"fit {DATED} --model Exponential --horizon 90", "--horizon cannot be used with dates"),
        (f"fit {DATED} --model Exponential --stream", "cannot be used with --stream"),
        (f"fit {DATED} --model Death=Exponential --decrement Death", "model of one cause"),
    ],
)
def test_refusals(run, command, message):
    assert message in run(command, 1)[1]


def test_the_plot_adds_up_the_other_columns():
    matplotlib.use("agg")
    data = jg.lifetimes({"sex": list("fmfm"), "exit": [1, 2, 3, 6]}, exit="exit")
    study = jg.experience_study(data, jg.Exponential(0.5), ["age", "sex"])
    ax = jg.plot.study_ratios(study, "sex", ax=Figure().subplots())
    assert_allclose(ax.lines[1].get_ydata(), [2 / 2, 2 / 4])
    with pytest.raises(jg.DataError, match="not by 'year'"):
        jg.plot.study_ratios(study, "year")
    with pytest.raises(TypeError, match="experience_study"):
        jg.write_report(pd.DataFrame({"actual": [1]}), "unwritten.html")


@pytest.mark.slow
def test_the_graduations_report_has_the_section(tmp_path):
    ages = np.arange(60, 80)
    deaths = np.rint([1200 * daily.yearly(age) for age in ages])
    table = jg.StandardTable(ages, [-math.expm1(-daily.yearly(age)) for age in ages])
    graduation = jg.graduate(jg.exposures(age=ages, deaths=deaths, central=1000), jg.Gompertz(), standard=table)
    jg.write_report(graduation, tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text().split('<section id="study"')[1].split("</section>")[0]
    row, expected = (
        section.split(">65-69<")[1].split("</tr>")[0],
        sum(1000 * daily.yearly(age) for age in range(65, 70)),
    )
    assert f">{expected:.2f}<" in row and f">{100 * deaths[5:10].sum() / expected:.1f}<" in row
