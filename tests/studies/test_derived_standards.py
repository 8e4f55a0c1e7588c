"""Tables that were closed, improved or narrowed to a cohort, against sums worked out from their rates."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import cli
from tests.graduation.society import by_pymort, xtbml

AGES = np.arange(60, 72)
# The hazard by attained age and completed duration. Whittaker's penalty leaves a plane in the logs as it is.
RATES = 0.01 * np.exp(0.1 * (AGES[:, None] - 60) + 0.3 * np.arange(3))
CELLS = pd.DataFrame({"age": AGES.repeat(3), "duration": np.tile(range(3), 12), "deaths": 1000 * RATES.ravel()})
Q = -np.expm1(-RATES)
SELECT = jg.StandardTable(AGES, Q[:, 2], select_ages=AGES[:-1], select=np.column_stack([Q[:-1, 0], Q[1:, 1]]))
TAIL = jg.Gompertz(mode=79.0, scale=10.0)
# One life, from its 61st birthday and issue for four years.
LIFE = {"born": ["1959-01-01"], "issued": ["2020-01-01"], "left": ["2030-01-01"]}
LIVED = RATES[[1, 2, 3, 4], [0, 1, 2, 2]]


def exposed(cells):
    return jg.exposures(cells.assign(lived=1000.0), age="age", deaths="deaths", central="lived")


def life():
    return jg.crude.from_dates(LIFE, birth="born", issue="issued", exit="left", end="2023-12-31")


@pytest.fixture(scope="module")
def smoothed():
    cells = CELLS.assign(policy_year=CELLS.duration + 1).drop(columns="duration")
    return jg.whittaker_henderson(exposed(cells), by="policy_year", order=2, smoothing=(10, 10))


@pytest.fixture(scope="module")
def surface():
    cells = pd.DataFrame({"age": AGES.repeat(8), "year": np.tile(range(2014, 2022), 12)})
    q = -np.expm1(-0.01 * np.exp(0.1 * (cells.age - 60) - 0.02 * (cells.year - 2014)))
    return jg.exposures(cells.assign(deaths=1000 * q, lives=1000.0), age="age", deaths="deaths", initial="lives")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["standard", "smoothed"])
def test_a_select_table_stays_one_when_closed_or_improved(kind, smoothed, tmp_path):
    source = SELECT if kind == "standard" else smoothed
    jg.save(jg.close_table(source, TAIL, blend=(68, 71)), tmp_path / "closed.json")
    jg.save(jg.forecast(source, 2030, improvement=0.02, base_year=2020), tmp_path / "future.json")
    closed, future = jg.load(tmp_path / "closed.json"), jg.load(tmp_path / "future.json")
    young = exposed(CELLS[CELLS.age.between(61, 67)].assign(year=2020))
    for standard in (closed, future):
        assert_allclose(jg.experience_study(young, standard, "duration").expected, 1000 * RATES[1:8].sum(0), 1e-6)
    assert_allclose(jg.experience_study(life(), closed, "duration").expected, LIVED, 1e-6)
    improved = -np.log1p(np.expm1(-LIVED) * 0.98 ** np.arange(4))
    assert_allclose(jg.experience_study(life(), future, "duration").expected, improved, 1e-6)
    assert_allclose(jg.hazard(closed.model, 61.5, covariates={"duration": [0, 1, 9]}), RATES[1], 1e-6)
    with pytest.warns(jg.DataWarning, match="ultimate rates are used throughout"):
        jg.experience_study(exposed(CELLS.drop(columns="duration")), closed)


def test_what_cannot_follow_durations_says_so():
    with pytest.warns(jg.DataWarning, match="ultimate rates whatever 'duration' is"):
        jg.hazard(SELECT, 61.5, covariates={"duration": 0})
    with pytest.warns(jg.DataWarning, match="its forecast has no select rates"):
        jg.forecast(jg.Scaled(SELECT, 2.0), 2021, improvement=0.02, base_year=2020)


def test_improved_select_rates_keep_their_errors(smoothed):
    future, row = jg.forecast(smoothed, 2021, improvement=0.02, base_year=2020), {"policy_year": 1, "year": 2020}
    assert_allclose(*(jg.predict(fit, jg.hazard, 63.5, covariates=row) for fit in (future, smoothed)), rtol=1e-8)


def test_a_fit_by_policy_year_is_a_standard_for_dated_records(smoothed):
    assert_allclose(jg.experience_study(life(), smoothed, "duration").expected, LIVED, 1e-6)
    with pytest.raises(jg.DataError, match="The columns are 'born', 'issued',.* 'left'.$"):
        jg.experience_study(life(), jg.CalendarTrend(TAIL, 2020, year="when"))


def test_a_select_life_has_a_hazard_at_its_selection(smoothed):
    assert_allclose(jg.hazard(smoothed.model.selected_at(61), [61, 62]), RATES[1, 0], 1e-6)
    with pytest.warns(jg.ExtrapolationWarning, match="needs a duration that has no rates"):
        assert np.isnan(jg.hazard(smoothed.model.selected_at(61), [60.5, 62])[0])


@pytest.mark.slow
def test_a_trend_has_a_cohort_table_that_serves_any_records():
    trend = jg.CalendarTrend(jg.Gompertz(mode=84.0, scale=10.0), 2020, improvement=[0.02])
    closed = jg.close_table(trend, born=1959, limiting_age=120)
    expected = np.diff(np.exp((np.arange(61, 66) - 84) / 10)) * np.exp(-0.02 * np.arange(4))
    assert_allclose(jg.experience_study(life(), closed, "age").expected, expected, 1e-9)


@pytest.mark.parametrize("scale", [2583, 3610])
def test_published_scales_of_improvement(scale):
    table, rates = (by_pymort(xtbml(number))[0] for number in (2585, scale))
    given, standard = jg.read_improvement_scale(xtbml(scale)), jg.read_standard_table(xtbml(2585))
    if scale == 2583:
        factors = (1 - rates.reindex(table.index, fill_value=0.0)) ** 28
        found = jg.project(standard, 2040, improvement=given, base_year=2012)
    else:
        by_year = 1 - rates.unstack().loc[np.maximum(table.index, 20)]
        factors = by_year.loc[:, 2013:].prod(axis=1) * by_year[2036] ** 4
        with pytest.warns(jg.DataWarning, match="nearest age's rates are used at age 0 to 19"):
            found = jg.project(standard, 2040, improvement=given, base_year=2012)
    assert_allclose(found.q[:-1], (table.to_numpy() * factors.to_numpy())[:-1], 1e-12)


@pytest.mark.parametrize("text", ["age,2021,2022\n60,-0.01,0.02", "age,year,rate\n60,2021,-0.01\n60,2022,0.02"])
def test_a_plain_scale_may_be_wide_or_long_and_negative(text):
    assert jg.read_improvement_scale(io.BytesIO(text.encode())).to_dict() == {2021: {60: -0.01}, 2022: {60: 0.02}}


@pytest.mark.slow
def test_a_surface_says_which_ages_and_years_it_lacks(surface, tmp_path, capsys):
    fit = jg.fit(jg.CairnsBlakeDowd(), surface)
    with pytest.raises(jg.DataError, match=r"year 2022 to 2023: its years are 2014 to 2021.*forecast\(fit, 2023\)"):
        jg.experience_study(life(), fit)
    jg.save(fit, tmp_path / "fit.json")
    pd.DataFrame({"age": [60], "year": 2023, "deaths": 1, "central": 100}).to_csv(tmp_path / "later.csv", index=False)
    assert cli.main(["study", f"{tmp_path}/later.csv", "--standard", f"{tmp_path}/fit.json", "--forecast", "2023"]) == 0
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out)).expected, np.exp(-0.18), 1e-6)
    with pytest.warns(jg.DataWarning, match="age 58 to 59 lie below the data, which begin at 60"):
        jg.write_xtbml(
            jg.close_table(fit, jg.Gompertz(mode=84.0, scale=10.0), blend=(68, 71), year=2014),
            tmp_path / "t.xml",
            range(58, 121),
        )


@pytest.mark.slow
def test_a_backtest_of_initial_exposures_expects_lives_times_q(surface):
    result = jg.backtest(jg.CairnsBlakeDowd(), surface, 2019)
    assert_allclose(result.expected, result.actual, 1e-6)
