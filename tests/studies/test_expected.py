import datetime
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxgrad as jg
from tests.studies import daily

START, END = datetime.date(2013, 3, 15), datetime.date(2017, 10, 20)
POLICIES = daily.simulate(48, seed=1)
AGES = np.arange(40, 100)
Q = -np.expm1(-np.array([daily.yearly(age) for age in AGES]))
SELECT = -np.expm1(-np.array([[daily.yearly(x + d, d) for d in range(3)] for x in AGES[:45]]))
TABLE, SELECT_TABLE = jg.StandardTable(AGES, Q), jg.StandardTable(AGES, Q, select_ages=AGES[:45], select=SELECT)


def dated(**options):
    roles = {"birth": "born", "issue": "issued", "exit": "left", "cause": "status", "censored": "Active"}
    return jg.crude.from_dates(POLICIES, **roles, start=START, end=END, **options)


def ultimate(policy, age, duration, year, within):
    return daily.yearly(age) * (1 + 0.1 * (within - 0.5))


def select(policy, age, duration, year, within):
    return daily.yearly(age, duration) * (1 + (0.3 if duration < 3 else 0.1) * (within - 0.5))


def assert_counted(study, hazard, by, rtol=1e-10):
    counted = daily.count(POLICIES, START, END, hazard, by, "Death")
    assert counted.actual.sum() > 3
    pd.testing.assert_frame_equal(study[list(counted)], counted, check_dtype=False, rtol=rtol, atol=0)


@pytest.mark.parametrize(
    "by", [[], ["age", "duration", "year"], ["office", "policy_month", "year"], ["policy_quarter", "policy_year"]]
)
@pytest.mark.parametrize(("table", "hazard"), [(TABLE, ultimate), (SELECT_TABLE, select)])
def test_a_table_expects_what_a_count_of_days_does(by, table, hazard):
    study = jg.experience_study(dated(), table, by, cause="death", amount="assured")
    assert list(study)[: len(by) + 5] == [*by, "actual", "expected", "ratio", "lower", "upper"]
    assert study.attrs["causes"] == ("Death",)
    assert_counted(study, hazard, by)


def test_records_on_the_scale_of_duration_still_meet_a_table_by_age():
    study = jg.experience_study(dated(scale="duration"), SELECT_TABLE, "duration", cause="Death", amount="assured")
    assert_counted(study, select, ["duration"])


def test_blocks_and_the_definition_of_age_change_no_total(monkeypatch):
    whole = jg.experience_study(dated(), TABLE, "office", cause="Death")
    monkeypatch.setattr("jaxgrad.studies.pieces._BLOCK", 16)
    study = jg.experience_study(dated(), TABLE, ["office", "age"], cause="Death", age_definition="nearest")
    assert_allclose(study.groupby("office").expected.sum(), whole.expected, rtol=1e-12)
    rates = jg.crude.exposure_table(dated(), ["office", "age"], cause="Death", age_definition="nearest")
    assert_allclose(study[["age", "actual", "exposure"]], rates[["age", "deaths", "central"]], rtol=1e-10)


@pytest.mark.slow
def test_a_saved_fit_of_two_causes_with_a_covariate(tmp_path):
    laws = {"Death": jg.Regression(jg.Exponential(), ph="office"), "Lapse": jg.Exponential()}
    jg.save(jg.fit(jg.Decrements(laws), data := dated()), tmp_path / "fit.json")
    fit, plain = jg.load(tmp_path / "fit.json"), daily.count(POLICIES, START, END, ultimate, ["office"], "Death")
    rates = dict(zip(plain.office, plain.actual / plain.exposure, strict=True))
    study = jg.experience_study(data, fit, ["year", "office"], cause="Death", amount="assured")
    assert_counted(study, lambda policy, *_: rates[policy["office"]], ["year", "office"], rtol=1e-6)
    both = jg.experience_study(data, fit)
    assert_allclose([both.actual[0], both.expected[0]], data.events, rtol=1e-6)


def test_a_trend_reads_the_calendar_year_that_the_records_pass_through():
    model = jg.CalendarTrend(jg.Exponential(0.02), 2015, improvement=[0.03])
    study = jg.experience_study(dated(), model, "office", cause="Death", amount="assured")
    assert_counted(study, lambda policy, age, duration, year, _: 0.02 * math.exp(-0.03 * (year - 2015)), ["office"])


def test_a_column_that_hides_a_time_scale_is_warned_of():
    model = jg.CalendarTrend(jg.Exponential(0.02), 2015, improvement=[0.03])
    with pytest.warns(jg.DataWarning, match="reads 'year' from the records' own column"):
        jg.experience_study(jg.lifetimes({"year": [2015], "exit": [3.0]}, exit="exit"), model)


def test_lives_with_ages_late_entry_counts_and_weights():
    lives = {"entry": [60.3, 61.0, 65.5], "exit": [64.2, 62.0, 66.1], "issue": [59.9, 61.0, 50.0]}
    lives |= {"event": [1, 1, 0], "count": [2, 1, 3], "weight": [1.0, 5.0, 2.0]}
    data = jg.lifetimes(lives, **{name: name for name in ("entry", "exit", "event", "count", "weight")})

    def integral(entry, exit, issue):
        cuts = [*range(60, 67), *(issue + np.arange(20))]
        return integrate.quad(lambda t: select(None, t // 1, (t - issue) // 1, 0, t % 1), entry, exit, points=cuts)[0]

    each = np.array(list(map(integral, lives["entry"], lives["exit"], lives["issue"])))
    study = jg.experience_study(data, SELECT_TABLE, "policy_quarter", issue="issue")
    assert_allclose(study[["actual", "expected", "variance"]].sum(), [7, each @ [2, 5, 6], each @ [2, 25, 12]])
    assert study.set_index("policy_quarter").actual[[4, 18]].tolist() == [5, 2]
    with pytest.warns(jg.DataWarning, match="ultimate rates are used throughout"):
        jg.experience_study(data, SELECT_TABLE)


def test_a_standard_by_duration():
    data = jg.lifetimes({"at": [40.5, 50.25], "out": [42.5, 51.25]}, entry="at", exit="out")
    table = jg.StandardTable([0, 1, 2], [0.2, 0.1, 0.3])
    study = jg.experience_study(data, table, "policy_year", scale="duration", issue="at")
    assert_allclose(study.expected, [-2 * math.log(0.8), -math.log(0.9)])
    weibull = jg.Weibull(shape=0.5, scale=4.0)
    study = jg.experience_study(data, weibull, "policy_year", scale="duration", issue="at")
    assert_allclose(study.expected, [2 * 0.25**0.5, 0.5**0.5 - 0.25**0.5])


def test_relative_survival_runs_on_duration_and_needs_its_background_throughout():
    rows = {"born": ["1950-01-01"], "issued": ["2010-01-01"], "left": ["2011-12-31"], "at": [60.0], "rate": [0.02]}
    data, excess = jg.crude.from_dates(rows, birth="born", issue="issued", exit="left"), jg.Exponential(0.1)
    study = jg.experience_study(data, jg.RelativeSurvival(excess, TABLE, "at"), "policy_year")
    assert_allclose(study.expected, [0.1 + daily.yearly(60), 0.1 + daily.yearly(61)])
    with pytest.raises(jg.DataError, match="only at exit"):
        jg.experience_study(data, jg.RelativeSurvival(excess, "rate"))
    with pytest.raises(jg.DataError, match="needs the column 'age'"):
        jg.experience_study(data, jg.RelativeSurvival(excess, TABLE, "age"))


def test_a_model_says_when_it_reads_attained_ages_or_ultimate_rates():
    data = jg.lifetimes(entry=[60.0], exit=[62.0])
    with pytest.warns(jg.DataWarning, match="reads the age attained"):
        study = jg.experience_study(data, jg.Regression(jg.Exponential(1e-28), ph=jg.Column("age")))
    assert_allclose(study.expected, 1e-28 * np.exp([60, 61]).sum())
    with pytest.warns(jg.DataWarning, match="uses them at every duration"):
        study = jg.experience_study(data, jg.Scaled(SELECT_TABLE, 2.0), issue=60.0)
    assert_allclose(study.expected, 2 * (daily.yearly(60) + daily.yearly(61)))


def test_initial_exposure_is_that_of_the_table_of_rates():
    rates = jg.crude.exposure_table(dated(), ["age", "duration"], cause="Death")
    q = -np.expm1(-np.array(list(map(daily.yearly, rates.age, rates.duration))))
    study = jg.experience_study(dated(), SELECT_TABLE, ["age", "duration"], cause="Death", exposure="initial")
    assert_allclose(study[["expected", "variance"]].T, [q * rates.initial, q * (1 - q) * rates.initial])
    study = jg.experience_study(dated(), jg.Exponential(0.1), cause="Death", exposure="initial")
    assert_allclose(study.expected, -math.expm1(-0.1) * rates.initial.sum())


@pytest.mark.parametrize("kind", ["central", "initial"])
def test_deaths_and_exposures_against_select_rates(kind):
    rows = {"age": [60, 60, 61, 67], "duration": [0, 5, 1, 2], "deaths": [1, 4, 2, 0], "lived": [100, 200, 300, 50]}
    data = jg.exposures(rows, age="age", deaths="deaths", variance_ratio=2.0, **{kind: "lived"})
    study = jg.experience_study(data, SELECT_TABLE, bands={"age": 5})
    rate = np.array(list(map(daily.yearly, rows["age"], rows["duration"])))
    rate = rate if kind == "central" else -np.expm1(-rate)
    expected = rate * rows["lived"]
    variance = 2 * expected * (1 if kind == "central" else 1 - rate)
    assert study.age.tolist() == ["60-64", "65-69"]
    assert_allclose(study[["expected", "variance"]].T, [[each[:3].sum(), each[3]] for each in (expected, variance)])


def test_one_cause_of_deaths_and_exposures():
    rows = {"age": [60, 61], "died": [1, 2], "lapsed": [10, 20], "lived": [100, 200]}
    data = jg.exposures(rows, age="age", deaths={"death": "died", "lapse": "lapsed"}, central="lived")
    model = jg.Decrements({"death": jg.Exponential(0.02), "lapse": jg.Exponential(0.1)})
    for standard, cause, figures in (
        (TABLE, "death", [3, 100 * daily.yearly(60) + 200 * daily.yearly(61), 300]),
        (model, "lapse", [30, 30, 300]),
        (model, None, [33, 36, 300]),
    ):
        study = jg.experience_study(data, standard, cause=cause)
        assert_allclose(study[["actual", "expected", "exposure"]].iloc[0], figures)


@pytest.mark.parametrize("standard", [TABLE, jg.Relation(TABLE, "proportional")])
def test_ages_without_a_rate_are_refused_or_counted(standard):
    data = jg.lifetimes(entry=[38.5, 99.0], exit=[41.0, 101.25], event=[1, 1])
    with pytest.raises(jg.DataError, match=r"no rate at age 38 to 39, 100 to 101: its ages run from 40 to 99"):
        jg.experience_study(data, standard)
    with pytest.warns(jg.DataWarning, match="Left out there: 2.75 of exposure and 1 events"):
        study = jg.experience_study(data, standard, outside="drop")
    assert_allclose(study[["actual", "expected"]].iloc[0], [1, daily.yearly(40) + daily.yearly(99)])


def test_select_ages_and_closing_rates_that_give_no_hazard_are_refused():
    late = jg.lifetimes(entry=[90.0], exit=[92.0])
    with pytest.raises(jg.DataError, match="ages at selection from 40 to 84"):
        jg.experience_study(late, SELECT_TABLE, issue=90.0)
    with pytest.raises(jg.DataError, match="age 91: .* a rate of 1 has no finite hazard"):
        jg.experience_study(late, jg.StandardTable([90, 91], [0.5, 1.0]))


def test_a_fit_in_another_unit_or_on_another_scale_is_not_used_in_silence():
    in_months, in_quarters, in_years = (
        jg.fit(jg.Exponential(), jg.lifetimes(exit=[1, last])) for last in (160, 40, 58)
    )
    with pytest.raises(jg.DataError, match="the fit is in another unit"):
        jg.experience_study(dated(), in_months, cause="Death", scale="duration")
    with pytest.raises(jg.DataError, match="may not measure the same time"):
        jg.experience_study(jg.lifetimes(exit=[12.0]), in_months, issue=0)
    with pytest.warns(jg.DataWarning, match="taken to be in the same unit"):
        jg.experience_study(dated(), in_quarters, cause="Death", scale="duration")
    with pytest.raises(jg.DataError, match="may not measure the same time"):
        jg.experience_study(jg.lifetimes(entry=[20.0], exit=[70.0]), in_years)


def test_times_that_are_hardly_years_of_age_are_not_taken_for_them():
    days = jg.lifetimes(exit=[50.0, 900.0])
    with pytest.raises(jg.DataError, match="A table by age needs times in years, but these reach 900"):
        jg.experience_study(days, TABLE, outside="drop")
    with pytest.raises(jg.DataError, match="by policy_month needs times in years"):
        jg.experience_study(days, jg.Exponential(0.01), "policy_month", issue=0)
    assert_allclose(jg.experience_study(days, jg.Exponential(0.01), bands={"age": 365}).expected, [4.15, 3.65, 1.7])
    with pytest.warns(jg.DataWarning, match="every life observed from birth"):
        jg.experience_study(jg.lifetimes(exit=[5.0]), jg.StandardTable(range(9), np.full(9, 0.1)))


def test_a_fit_is_doubted_beyond_its_data_and_for_other_causes():
    lives = {"entry": [60, 61, 62], "exit": [65, 70, 66], "why": ["Death", "Death", "censored"]}
    fit = jg.fit(jg.Exponential(), jg.lifetimes(lives, entry="entry", exit="exit", cause="why"))
    with pytest.warns(jg.DataWarning, match="50.00% of the exposure lies outside the fit's data"):
        jg.experience_study(jg.lifetimes(entry=[65.0], exit=[75.0]), fit)
    with pytest.raises(jg.DataError, match="may not measure the same time"):
        jg.experience_study(jg.lifetimes(exit=[5.0]), fit)
    from_birth = jg.fit(jg.Exponential(), jg.lifetimes(exit=[50, 70, 90]))
    with pytest.raises(jg.DataError, match="these durations from 0 to 5"):
        jg.experience_study(jg.lifetimes(exit=[5.0]), from_birth, issue=0)
    with pytest.raises(jg.DataError, match="standard is of Death, but the events counted are Death, Lapse"):
        jg.experience_study(dated(), fit)
    with pytest.warns(jg.DataWarning, match="Death, Lapse are all counted"):
        jg.experience_study(dated(), TABLE)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lambda: jg.intervals(entry=60, lower=[61], upper=[62]), {}, "needs exact times"),
        (lambda: jg.lifetimes(entry=60, exit=[61], horizon=70), {}, "right truncation"),
        (lambda: jg.lifetimes(exit=[1.0]), {"issue": 0}, "records have only durations"),
        (lambda: jg.lifetimes(entry=60, exit=[61]), {"by": "policy_month"}, "needs issue="),
        (lambda: jg.lifetimes(entry=60, exit=[60], event=0), {}, "No time was lived"),
        (lambda: jg.exposures(age=[60], deaths=[1], central=[9]), {"amount": 2}, "'amount' is for records"),
        (lambda: jg.exposures(age=[60], width=5, deaths=[1], central=[9]), {"bands": {"age": 2}}, "cuts through"),
        (dated, {"by": "policy_month", "exposure": "initial"}, "would distort"),
        (dated, {"cause": "Dead"}, "no cause 'Dead'"),
        (dated, {"bands": {"age": 2.5}}, "whole numbers"),
        (dated, {"bands": {"assured": [5, 1]}}, "edges that rise"),
        (dated, {"credibility": "buhlmann"}, "two or more cells"),
        (dated, {"credibility": "classical"}, "must be one of"),
        (dated, {"tolerance": 5}, "between 0 and 1"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jg.DataError, match=message):
        jg.experience_study(data(), TABLE, **options)


@pytest.mark.slow
def test_the_census_of_actxps_equals_a_count_of_days(shared):
    """The rates rise by a fixed factor with age and with duration, so each day's hazard is known in closed form."""
    path, end = shared / "data" / "actxps_census.csv", pd.Timestamp("2019-12-31")
    census = pd.read_csv(path, parse_dates=["issue_date", "term_date"])
    ages = np.arange(20, 121)
    rates = -np.expm1(-np.array([[daily.yearly(x + d, d) for d in range(3)] for x in ages]))
    table = jg.StandardTable(ages, -np.expm1(-np.vectorize(daily.yearly)(ages)), select_ages=ages, select=rates)
    data = jg.crude.from_dates(
        path, issue="issue_date", issue_age="age", exit="term_date", cause="status", censored="Active", end=end.date()
    )
    study = jg.experience_study(data, table, ["policy_year", "year"], cause="Death", amount="premium")

    def days(dates):
        return dates.to_numpy("datetime64[D]").astype(np.int64)

    anniversaries = np.stack([days(census.issue_date + pd.DateOffset(years=k)) for k in range(18)])
    first, last = anniversaries[0], days(census.term_date.fillna(end))
    died, age, amount = (census.status == "Death").to_numpy(), census.age.to_numpy(), census.premium.to_numpy(float)
    duration, sums = np.zeros(len(census), int), np.zeros((5, 17, 2020))
    for day in range(first.min(), (end - pd.Timestamp(0)).days + 1):
        i = np.flatnonzero((first <= day) & (day <= last))
        duration[i] += anniversaries[duration[i] + 1, i] == day
        d = duration[i]
        began, length = anniversaries[d, i], anniversaries[d + 1, i] - anniversaries[d, i]
        hazard = 0.01 * np.exp(0.1 * (age[i] + d - 60) - 0.2 * np.maximum(3 - d, 0))
        expected = hazard * (1 + np.where(d < 3, 0.3, 0.1) * ((day - began + 0.5) / length - 0.5)) / length
        actual, year = died[i] & (last[i] == day), (datetime.date(1970, 1, 1) + day * daily.DAY).year
        for k, values in enumerate(
            (actual, expected, amount[i] * actual, amount[i] * expected, amount[i] ** 2 * expected)
        ):
            sums[k, :, year] += np.bincount(d, values, 17)
    d, year = np.nonzero(sums[1])
    assert (study.policy_year.tolist(), study.year.tolist()) == ((d + 1).tolist(), year.tolist())
    names = ["actual", "expected", "amount_actual", "amount_expected", "amount_variance"]
    assert_allclose(study[names].T, sums[:, d, year], rtol=1e-10)
