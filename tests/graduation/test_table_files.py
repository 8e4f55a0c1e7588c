import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pymort
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgrad as jg
from jaxgrad import cli
from tests.graduation.experiences import AGES, as_csv, central, commutation, gompertz_years, makeham, standard_table
from tests.graduation.society import by_pymort, xtbml

AWKWARD = ['=HYPERLINK("x") & <b>é</b>', "<r><t>a & b</r>"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = standard_table()
    rates = pd.DataFrame({"age": table.ages, "q": table.q})
    rates.to_csv("closed.csv", index=False)
    rates[rates.age <= 100].to_csv("open.csv", index=False)

    def run(*words, command="table"):
        code, (output, errors) = cli.main([command, *map(str, words)]), capsys.readouterr()
        return code, output, errors

    return run


@pytest.mark.slow
def test_a_standard_table_has_the_annuities_of_its_commutation_columns(run):
    code, output, errors = run("closed.csv", "--interest", "4%", "--ages", "60+")
    assert (code, errors) == (0, "")
    table, expected = pd.read_csv(io.StringIO(output)), commutation(standard_table().q[40:], 0.04)
    assert table.age.tolist() == list(range(60, 111))
    assert_allclose(table[expected.columns], expected, rtol=1e-10)
    assert table.life_expectancy.iloc[-1] == 0


def test_a_table_that_is_not_closed_says_how_to_close_it(run):
    code, output, errors = run("open.csv", "--json")
    assert code == 0
    assert {row["life_expectancy"] for row in json.loads(output)} == {None}
    assert_allclose([row["deaths"] for row in json.loads(output)], commutation(standard_table().q, 0.0).deaths[:81])
    assert "ends at 100 without a rate of 1. Close it with --tail" in errors
    code, output, errors = run("open.csv", "--interest", 0.04)
    assert (code, output) == (1, "")
    assert "Close it with --tail" in errors
    assert run("open.csv", "--tail", "closed.csv", "-o", "t.xml")[0] == 0
    assert_allclose(jg.read_standard_table("t.xml").q, standard_table().q, rtol=1e-12)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--interest", "4", "--json"], "such as 0.04 for 4%"),
        (["--ages", "10-60"], "Age 10 to 19 is outside"),
        (["--set", "sex=m"], "depends on none"),
        (["--selected-at", "40"], "not a select table"),
        (["--born", "1960"], "Only a surface"),
        (["--forecast", "2060"], "Only a fitted surface"),
        (["--improvement", "1%"], "needs all of --improvement, --base-year and --forecast"),
        (["--improvement", "1.5", "--base-year", "2020", "--forecast", "2060"], "not a fraction such as 0.015"),
        (["--tail", "absent.csv"], "no file absent.csv"),
        (["--blend", "90-100"], "Give a --tail"),
        (["-o", "closed.csv"], "would overwrite the input"),
        (["-o", "table.ods"], "Cannot write 'table.ods'"),
    ],
)
def test_a_refusal_changes_no_file(run, tmp_path, words, message):
    (tmp_path / "old.xml").write_text("old")
    code, _, errors = run("closed.csv", "-o", "old.xml", *words)
    assert code == 1
    assert message in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["closed.csv", "old.xml", "open.csv"]
    assert (tmp_path / "old.xml").read_text() == "old"


IMPROVED = ["--base-year", 2020, "--forecast", 2090, "--born", 1955, "--interest", "4%"]


@pytest.mark.slow
def test_a_cohort_under_an_improvement_scale(run):
    ages, q = standard_table().ages, standard_table().q
    scale = 0.02 * (110 - ages) / 90
    pd.DataFrame({"age": ages, "rate": scale}).to_csv("scale.csv", index=False)
    code, output, errors = run("closed.csv", "--improvement", "scale.csv", *IMPROVED, "--save", "cohort.json")
    assert (code, errors) == (0, "")
    table, expected = pd.read_csv(io.StringIO(output)), commutation((q * (1 - scale) ** (ages - 65))[45:], 0.04)
    assert_allclose(table[expected.columns], expected, rtol=1e-10)
    assert_allclose(table.hazard[0], -np.log1p(-q[45]), rtol=1e-12)
    words = ["--quantity", "annuity", "--at", 65, "--interest", "4%", "--json"]
    (found,) = json.loads(run("cohort.json", *words, command="predict")[1])
    assert_allclose(found["value"], expected.annuity_due[0], rtol=1e-10)

    pd.DataFrame({"age": ages, "q": np.minimum(q, 0.9)}).to_csv("unclosed.csv", index=False)
    errors = run("unclosed.csv", "--improvement", "1.5%", *IMPROVED)[2]
    assert "not closed. From 111 its last rate is held flat" in errors


@pytest.mark.parametrize("label", AWKWARD)
def test_text_stays_text(run, tmp_path, label):
    assert run("closed.csv", "--label", label, "-o", "t.xml", "-o", "t.xlsx")[0] == 0
    cell = openpyxl.load_workbook("t.xlsx")["Basis"]["B2"]
    assert (cell.value, cell.data_type) == (label, "s")
    assert pymort.MortXML((tmp_path / "t.xml").read_text()).ContentClassification.TableName == label
    table = jg.read_standard_table("t.xml")
    assert table.name == label
    assert_array_equal(table.q, jg.read_standard_table("closed.csv").q)
    jg.write_xtbml(table, "t.xml", name="a\0b\udcff")
    assert jg.read_standard_table("t.xml").name == "a\ufffdb\ufffd"


@pytest.mark.slow
def test_graduate_closes_and_writes_everything(run, tmp_path):
    data = central()
    (tmp_path / "data.csv").write_text(as_csv(data))
    files = ["--workbook", "t.xlsx", "--xtbml", "t.xml", "--table", "t.csv", "--save", "t.json"]
    closing = ["--tail", "Kannisto", "--interest", "0.04", "--json"]
    code, output, _ = run("data.csv", "--model", "Gompertz", *closing, *files, command="graduate")
    result = json.loads(output)
    assert (code, result["closing"]) == (0, jg.load("t.json").message)
    sheets = pd.read_excel("t.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets) == ["Basis", "Parameters", "Tests", "Candidates", "Data", "Table", "Limits", "Commutation"]
    (q,), table = by_pymort(tmp_path / "t.xml"), sheets["Table"]
    assert q.index.tolist() == table.age.tolist() == list(range(50, 121))
    assert_allclose(q[:41], -np.expm1(-gompertz_years(AGES[:41], **result["estimates"])), rtol=1e-12)
    assert_allclose(pd.read_csv("t.csv").q, q, rtol=1e-12)
    assert_allclose(table["annuity due"], commutation(q, 0.04).annuity_due, rtol=1e-10)
    lives = 1e5 * np.cumprod(np.append(1, 1 - q[:-1])) * 1.04 ** -q.index.to_numpy(float)
    for names, terms in (("DNS", lives), ("CMR", lives * q.to_numpy() / 1.04)):
        for name in names:
            assert_allclose(sheets["Commutation"][name], terms, rtol=1e-9)
            terms = terms[::-1].cumsum()[::-1]
    saved = pd.read_csv(io.StringIO(run("t.json", "--interest", 0.04)[1]))
    assert_allclose(saved.annuity_due, table["annuity due"], rtol=1e-12)
    assert_allclose(saved.annuity_due_lower, sheets["Limits"]["annuity due lower"], rtol=1e-12)
    assert table.age[table.closing].min() == 91
    assert table.age[table.extrapolated].min() == 100
    assert sheets["Parameters"].parameter.tolist() == ["mode", "scale", "closing.intercept", "closing.slope"]
    assert sheets["Tests"].statistic[0] == result["tests"]["chi_square"]["statistic"]
    mode, scale = result["estimates"].values()
    assert_allclose(sheets["Data"].expected, data.exposure * np.exp((AGES + 0.5 - mode) / scale) / scale, rtol=1e-12)


def test_a_select_table_is_closed_at_every_duration(tmp_path):
    ages, selected = np.arange(62, 101), np.arange(60, 99)
    q = -np.expm1(-gompertz_years(ages, 87, 9.5))
    select = -np.expm1(-gompertz_years(selected[:, None] + np.arange(2), 87, 9.5) * [0.5, 0.8])
    table = jg.StandardTable(ages, q, select_ages=selected, select=select)
    closed = jg.close_table(table, jg.Gompertz(mode=87.0, scale=9.5), blend=(90, 100))
    jg.write_xtbml(closed, tmp_path / "t.xml")
    found, read = by_pymort(tmp_path / "t.xml")[0], jg.read_standard_table(tmp_path / "t.xml")
    assert_array_equal(found.unstack().loc[:89], select[:30])
    assert_array_equal(read.select, found.unstack())
    life = gompertz_years(np.arange(95, 121), 87, 9.5) * np.append([0.5 * 0.5 + 0.5, 0.4 * 0.8 + 0.6], np.ones(24))
    expected = commutation(np.append(-np.expm1(-life[:-1]), 1), 0.04)
    assert_allclose(read.selected_at(95).q, expected.q, rtol=1e-12)
    assert_allclose(jg.annuity(closed.model.selected_at(95), 95, interest=0.04), expected.annuity_due[0], rtol=1e-10)


@pytest.mark.slow
def test_a_select_graduation(run, tmp_path):
    age, duration = (each.ravel() for each in np.meshgrid(np.arange(80, 92), np.arange(3), indexing="ij"))
    deaths = np.random.default_rng(0).poisson(5000 * makeham(age + 0.5) * np.array([0.5, 0.8, 1])[duration])
    rows = {"age": age, "duration": duration, "deaths": deaths, "years": np.full(len(age), 5000)}
    data = jg.exposures(rows, age="age", deaths="deaths", central="years")
    fit = jg.whittaker_henderson(data, by="duration", smoothing=(100, 1))
    jg.save(fit, "fit.json")
    closing = ["fit.json", "--tail", "closed.csv", "--blend", "92"]
    assert run(*closing, "-o", "t.xml")[0] == run(*closing, "--selected-at", "85", "-o", "life.xml")[0] == 0
    q, (select, ultimate) = -np.expm1(-np.exp(fit.model.log_rates)), by_pymort(tmp_path / "t.xml")
    assert_allclose(select.unstack(), np.column_stack([q[:-2, 0], q[1:-1, 1]]), rtol=1e-12)
    assert_allclose(ultimate, np.append(q[:, 2], standard_table().q[72:]), rtol=1e-12)
    life = jg.read_standard_table("life.xml")
    assert life.ages[0] == 85
    assert_allclose(life.q, [q[5, 0], q[6, 1], *ultimate.loc[87:]], rtol=1e-12)
    improved = ["--improvement", "1%", "--base-year", 2020, "--forecast", 2030, "--born", 1935, "-o", "life.xml"]
    assert "Give --selected-at" in run("fit.json", *improved)[2]
    assert run("fit.json", *improved, "--selected-at", 85)[0] == 0
    assert_allclose(jg.read_standard_table("life.xml").q, life.q[:7] * 0.99 ** np.arange(7), rtol=1e-12)


@pytest.mark.parametrize("number", [17, 1152])
def test_the_societys_tables_are_written_as_it_publishes_them(run, shared, tmp_path, number):
    assert run(shared / f"tables/soa_t{number}.csv", "-o", "t.xml") == (0, "", "")
    for ours, theirs in zip(by_pymort(tmp_path / "t.xml"), by_pymort(xtbml(number)), strict=True):
        pd.testing.assert_series_equal(ours, theirs, check_exact=True)
