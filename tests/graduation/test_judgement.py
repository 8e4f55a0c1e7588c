import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from tests.graduation.experiences import AGES, EXPOSURE, central, makeham, makeham_q, records

TRUTH = makeham(AGES + 0.5)
FEW = [jg.GM(0, 2), jg.GM(1, 2), jg.GM(1, 3)]


def test_the_true_formula_is_recommended():
    graduation = jg.graduate(central(1))
    assert (graduation.name, graduation.passed, graduation.overdispersed) == ("GM(1, 2)", True, False)
    assert graduation.reason.startswith("GM(1, 2) is recommended")
    assert graduation.warnings == ()
    frame = graduation.candidates
    assert frame.bic.dropna().is_monotonic_increasing
    assert not frame.passed["GM(0, 2)"]
    assert (frame.aic["GM(1, 2)"], frame.bic["GM(1, 2)"]) == pytest.approx((graduation.fit.aic, graduation.fit.bic))


def test_overdispersion_is_told_from_a_wrong_shape():
    deaths = 3 * central(4, exposure=EXPOSURE / 3).count
    scattered = jg.graduate(jg.exposures(age=AGES, deaths=deaths, central=EXPOSURE), FEW)
    assert scattered.overdispersed
    assert 2 < scattered.dispersion < 4
    assert scattered.reason.startswith("No candidate passes")
    assert "overdispersed" in scattered.warnings[0]
    assert jg.graduate(jg.exposures(age=AGES, deaths=deaths, central=EXPOSURE, variance_ratio=3), FEW).passed
    bent = jg.graduate(central(0, TRUTH * (1 + 0.15 * np.sin(AGES / 5))), FEW)
    assert not bent.passed
    assert not bent.overdispersed


def test_empty_ages_fractional_deaths_and_an_open_age():
    ages = [*map(str, range(50, 110)), "110+"]
    exposure = np.append(EXPOSURE / 20, [20, 12, 0, 5, 3, 1, 0, 0, 0.5, 0.2, 1.5])
    deaths = np.round(exposure * makeham(np.arange(50.5, 111)), 2) * (np.arange(61) != 3)
    graduation = jg.graduate(jg.exposures(age=ages, deaths=deaths, central=exposure), FEW[1], ages=range(45, 116))
    table = graduation.table.set_index("age")
    assert_allclose(table.q.loc[60:110], makeham_q(np.arange(60, 111)), rtol=0.05)
    assert table.index[table.extrapolated].tolist() == [*range(45, 50), *range(111, 116)]
    assert table.little_data[[50, 70, 102]].tolist() == [True, False, True]
    assert any("extrapolated at age 45 to 49, 111 to 115" in warning for warning in graduation.warnings)


def test_a_repeated_age_is_summed_with_a_warning():
    first, second = central(1), central(2)
    graduation = jg.graduate(jg.combine(first, second), FEW[1])
    summed = jg.fit(jg.GM(1, 2), jg.exposures(age=AGES, deaths=first.count + second.count, central=2 * EXPOSURE))
    assert graduation.fit.estimates == pytest.approx(summed.estimates, rel=1e-6)
    assert graduation.warnings[0].startswith("Age 50 to 99 has more than one row")


def test_records_are_graduated():
    data = jg.lifetimes(**records())
    graduation = jg.graduate(data, FEW[:2])
    assert graduation.name == "GM(0, 2)"
    assert graduation.fit.log_likelihood == pytest.approx(jg.fit(jg.Gompertz(), data).log_likelihood, abs=1e-6)
    assert graduation.table.age.tolist() == list(range(55, 98))


def test_a_formula_that_is_negative_within_the_ages_is_no_candidate():
    hazards = np.exp(-4 + 0.1 * (AGES + 0.5 - 70)) - 0.00255
    graduation = jg.graduate(jg.exposures(age=AGES, deaths=EXPOSURE * hazards, central=EXPOSURE), FEW[:2])
    assert graduation.candidates.status["GM(1, 2)"] == "negative"
    assert graduation.name == "GM(0, 2)"


def test_the_table_agrees_with_predict_and_a_saved_fit(tmp_path):
    graduation = jg.graduate(central(), FEW[1])
    jg.save(graduation.fit, tmp_path / "fit.json")
    fit, table = jg.load(tmp_path / "fit.json"), graduation.table
    hazard = jg.predict(fit, jg.hazard, AGES + 0.5)
    assert_allclose(table[["hazard", "standard_error"]].T, [hazard.value, hazard.standard_error], rtol=1e-8)
    # The same law in closed form, whose survival needs no quadrature.
    survival = jg.predict(jg.fit(jg.Makeham(), central()), jg.survival, AGES + 1, given=AGES)
    assert_allclose(table[["q", "q_lower", "q_upper"]].T, [1 - survival.value, 1 - survival.upper, 1 - survival.lower])


def test_experiences_are_compared_by_curves_and_parameters():
    lower = 0.6 * TRUTH
    steeper = np.exp(-4 + 0.12 * (AGES + 0.5 - 70))
    men, women, other = (
        jg.fit(jg.GM(1, 2), jg.exposures(age=AGES, deaths=EXPOSURE * rates, central=EXPOSURE))
        for rates in (TRUTH, lower, steeper + 0.002)
    )
    apart = jg.compare_experiences(men, women)
    assert apart.crossings == ()
    assert apart.message.startswith("The first lies above the second from 50 to 99")
    assert_allclose(apart.curves.ratio, 1 / 0.6, rtol=1e-6)
    assert_allclose(apart.parameters.difference, [0.0008, -np.log(0.6), 0], atol=1e-6)
    assert_allclose(apart.parameters.standard_error**2, np.diag(men.covariance + women.covariance))
    assert apart.p_value < 1e-10
    crossing = jg.compare_experiences(men, other)
    assert crossing.crossings == pytest.approx([70], abs=0.02)
    assert "Each is significantly above" in crossing.message
    assert jg.compare_experiences(men, jg.fit(jg.GM(1, 2, center=75), central())).parameters is None


def test_a_calendar_trend_is_fitted_and_projected():
    age, year = (grid.ravel() for grid in np.meshgrid(AGES, np.arange(2010, 2020)))
    fall = 0.02 - 0.015 * (age + 0.5 - 70) / 50
    exposure = np.tile(EXPOSURE, 10)
    table = {"age": age, "year": year, "deaths": exposure * makeham(age + 0.5) * np.exp(-fall * (year - 2015))}
    fit = jg.fit(
        jg.CalendarTrend(jg.GM(1, 2), 2015, terms=2), jg.exposures(table, age="age", deaths="deaths", central=exposure)
    )
    assert_allclose(list(fit.estimates.values()), [0.002, -4, 5, 0.02, -0.015], rtol=1e-6)
    assert jg.graduation_tests(fit)["chi_square"].statistic < 1e-6
    projected = jg.project(fit, [2015, 2035]).set_index(["year", "age"])
    assert_allclose(projected.q[2015], makeham_q(AGES), rtol=1e-6)
    assert_allclose(np.log1p(-projected.q[2035]) / np.log1p(-projected.q[2015]), np.exp(-20 * fall[:50]), rtol=1e-4)
    width = projected.q_upper / projected.q_lower
    assert (width[2035] > width[2015]).all()


def test_a_trend_follows_records_through_the_calendar():
    model = jg.CalendarTrend(jg.Exponential(0.01), 2000, birth="born", improvement=[0.02])
    q = jg.project(model, 2010, [60, 80]).q
    assert_allclose(q, -np.expm1(-0.01 * (np.exp(-0.02 * 9.5) - np.exp(-0.02 * 10.5)) / 0.02), rtol=1e-10)


def test_projection_by_given_improvements():
    table = jg.StandardTable([60, 61, 62], [0.01, 0.02, 1.0])

    def q(improvement, year=2022):
        return jg.project(table, year, improvement=improvement, base_year=2020).q

    assert_allclose(q(0.1), [0.0081, 0.0162, 1])
    assert_allclose(q(0.2, 2019), [0.0125, 0.025, 1])
    assert_allclose(q([0.1, 0.2, 0]), [0.0081, 0.0128, 1])
    assert_allclose(q(jg.StandardTable([60, 61, 62], [0.1, 0.2, 0])), [0.0081, 0.0128, 1])
    assert_allclose(q(lambda age, year: 0.1 * (year == 2022)), [0.009, 0.018, 1])
    assert_allclose(q(pd.DataFrame({2021: 0.1, 2022: 0.2}, [60, 61, 62]), 2023), [0.00576, 0.01152, 1])
    with pytest.raises(jg.DataError, match=r"not a fraction such as 0.015, at age 60 to 62"):
        q(1.5)
    with pytest.raises(TypeError, match="give both improvement and base_year"):
        jg.project(table, 2030)
