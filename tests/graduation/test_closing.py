import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import jaxgrad as jg
from tests.graduation.experiences import AGES, EXPOSURE, central, commutation, gompertz_years, makeham, standard_table

ALL = np.arange(50, 121)
TAIL = jg.Gompertz(mode=87.0, scale=9.5)


def blended(own, tail, ages=ALL, blend=(90, 100)):
    """q by the formula in the manual, from each law's integral over each year."""
    weight = np.clip((ages - blend[0]) / (blend[1] - blend[0]), 0, 1)
    return np.append(-np.expm1(-np.where(weight < 1, (1 - weight) * own, 0) - weight * tail)[:-1], 1.0)


def kannisto_years(ages, intercept, slope):
    return np.diff([np.logaddexp(0, intercept + slope * (ages + end)) for end in (0, 1)], axis=0)[0] / slope


def kannisto_for(own, ages=ALL, first=80, last=99):
    """The years of the Kannisto law at which the binomial score of these rates is zero."""
    x, q = ages[(ages >= first) & (ages <= last)], -np.expm1(-own[(ages >= first) & (ages <= last)])

    def score(p):
        years, ends = kannisto_years(x - 90, *p), special.expit(p[0] + p[1] * np.array([x - 90, x - 89]))
        slopes = np.array([ends[1] - ends[0], ends[1] * (x - 89) - ends[0] * (x - 90) - years]) / p[1]
        return slopes @ (q / -np.expm1(-years) - 1)

    return kannisto_years(ages - 90, *optimize.root(score, [-1.5, 0.12], tol=1e-14).x)


def delta(function, fit):
    """A function of the estimates, and its standard error from central differences."""
    values, steps = np.array(list(fit.estimates.values())), 1e-3 * np.array(list(fit.standard_errors.values()))
    slopes = np.array([function(*values + step) - function(*values - step) for step in np.diag(steps)]) / (2 * steps)
    return function(*values), np.sqrt(slopes @ fit.covariance @ slopes)


@pytest.fixture(scope="module")
def gompertz():
    return jg.fit(jg.Gompertz(), central())


@pytest.fixture(scope="module")
def closed(gompertz):
    return jg.close_table(gompertz, jg.Kannisto())


@pytest.mark.slow
def test_a_fitted_tail_carries_the_graduations_errors(gompertz, closed):
    def annuity(mode, scale):
        own = gompertz_years(ALL, mode, scale)
        return commutation(blended(own, kannisto_for(own)), 0.04).annuity_due[95 - 50]

    found = jg.predict(closed, jg.annuity, 95, interest=0.04)
    assert_allclose(found[:2], delta(annuity, gompertz), rtol=1e-6)
    assert "Blended from 90 to 100 into Kannisto" in closed.message
    assert "ages 80 to 99" in closed.message


@pytest.mark.slow
def test_the_life_table_is_that_of_commutation_columns_and_quadrature(gompertz, closed):
    mode, scale, intercept, slope = closed.estimates.values()
    q = blended(gompertz_years(ALL, mode, scale), kannisto_years(ALL, intercept, slope))
    table, expected = jg.life_table(closed, ALL, interest=0.04), commutation(q, 0.04)
    for name in expected:
        assert_allclose(table[name], expected[name], rtol=1e-10, err_msg=name)
    assert table.notna().all(axis=None)
    assert_allclose(jg.graduated_table(closed).q, q, rtol=1e-12)

    def hazard(t, age):
        weight = np.clip((age - 90) / 10, 0, 1)
        return (1 - weight) * np.exp((t - mode) / scale) / scale + weight * special.expit(intercept + slope * t)

    def alive(t, age, force):
        return np.exp(-integrate.quad(hazard, age, t, (age,))[0] - force * (t - 85))

    for name, force in (("life_expectancy", 0.0), ("annuity_continuous", np.log(1.04))):
        years = [integrate.quad(alive, age, age + 1, (age, force))[0] for age in range(85, 120)]
        assert_allclose(table[name][85], expected.survivors[35:-1] @ years / expected.survivors[35], rtol=1e-9)
    times = np.array([60.3, 90.5, 91.0, 93.7, 100.0, 100.2, 120.0])
    assert_allclose(jg.hazard(closed.model, times), hazard(times, np.ceil(times) - 1), rtol=1e-12)


def test_nobody_outlives_the_limiting_age(gompertz):
    with pytest.warns(jg.DataWarning, match="of the lives at 50 reach the limiting age of 95"):
        model = jg.close_table(gompertz, limiting_age=95).model
    alive = np.exp(-gompertz_years(np.arange(85, 95), *gompertz.estimates.values()).sum())
    assert_allclose(jg.survival(model, [95, 95.001, np.inf], 85), [alive, 0, 0], rtol=1e-12)
    exits = jg.simulate(model, 4000, entry=85.0, seed=1).lower
    assert exits.max() == pytest.approx(95, abs=1e-12)
    assert abs(np.mean(exits > 95 - 1e-9) - alive) < 4 * np.sqrt(alive * (1 - alive) / 4000)


@pytest.mark.slow
def test_it_is_saved_with_its_limits(closed, tmp_path):
    jg.save(closed, tmp_path / "closed.json")
    loaded = jg.load(tmp_path / "closed.json")
    assert loaded.message == closed.message
    assert jg.predict(loaded, jg.annuity, 95, interest=0.04) == jg.predict(closed, jg.annuity, 95, interest=0.04)


@pytest.mark.slow
def test_whittaker_henderson_passes_into_a_standard_table():
    smooth, table = jg.whittaker_henderson(central()), standard_table()
    closed, ages = jg.close_table(smooth, table, blend=(85, 95)), np.arange(50, 111)
    own = np.pad(list(smooth.estimates.values()), (0, 11))
    q = blended(own, -np.log1p(-np.append(table.q[30:-1], 0)), ages, (85, 95))
    assert_allclose(jg.annuity(closed.model, ages, interest=0.03), commutation(q, 0.03).annuity_due, rtol=1e-10)
    with pytest.warns(jg.DataWarning, match="held flat from 100 to 120"):
        jg.close_table(smooth)
    with pytest.warns(jg.DataWarning, match="held flat from 100 to 120"):
        jg.close_table(smooth.model)


class Own(jg.Hazard):
    level: float = jg.parameter(0.02, jg.positive)
    slope: float = jg.parameter(0.1)

    def hazard(self, t):
        return self.level * jnp.exp(self.slope * (t - 70))


@pytest.mark.slow
def test_own_law_without_a_closed_form(tmp_path):
    closed = jg.close_table(Own(0.02, 0.1), TAIL, blend=(90, 100))
    jg.save(closed, tmp_path / "own.json")
    q = blended(0.2 * np.expm1(0.1) * np.exp(0.1 * (ALL - 70)), gompertz_years(ALL, 87, 9.5))
    found = jg.annuity(jg.load(tmp_path / "own.json", custom=[Own]).model, ALL, interest=0.04)
    assert_allclose(found, commutation(q, 0.04).annuity_due, rtol=1e-9)


@pytest.mark.slow
def test_a_regression_is_closed_for_its_covariates(tmp_path):
    deaths = np.random.default_rng(2).poisson(np.outer([1, 1.3], EXPOSURE * makeham(AGES + 0.5))).ravel()
    rows = {"age": np.tile(AGES, 2), "deaths": deaths, "years": np.tile(EXPOSURE, 2), "sex": ["f"] * 50 + ["m"] * 50}
    data = jg.exposures(rows, age="age", deaths="deaths", central="years")
    fit = jg.fit(jg.Regression(jg.Gompertz(), ph="sex", scale="sex"), data)
    jg.save(jg.close_table(fit, jg.Kannisto(), covariates={"sex": "m"}), tmp_path / "men.json")
    closed = jg.load(tmp_path / "men.json")
    jg.write_xtbml(closed, tmp_path / "men.xml")
    assert jg.read_standard_table(tmp_path / "men.xml").name == "A regression on Gompertz(), closed at 120"

    def annuity(mode, scale, ph, on_scale):
        own = np.exp(ph) * gompertz_years(ALL, mode, scale * np.exp(on_scale))
        return commutation(blended(own, kannisto_for(own)), 0.04).annuity_due[90 - 50]

    assert_allclose(jg.predict(closed, jg.annuity, 90, interest=0.04)[:2], delta(annuity, fit), rtol=1e-6)
    with pytest.raises(jg.DataError, match="closed for sex m, not f"):
        jg.annuity(closed.model, 65, interest=0.04, covariates={"sex": ["m", "f"]})
    with pytest.raises(jg.DataError, match="one set of covariates, and the model has sex"):
        jg.close_table(fit)


@pytest.mark.slow
def test_those_at_the_limiting_age_leave_by_the_closed_cause():
    model = jg.Decrements(lapse=jg.Exponential(0.05), death=jg.Exponential(0.1))
    with pytest.warns(jg.DataWarning, match="reach the limiting age"):
        closed = jg.close_table(model, limiting_age=10)
    lapsed = -np.expm1(-1.5) / 3
    assert_allclose(jg.cumulative_incidence(closed.model, np.inf, cause="death"), 1 - lapsed, rtol=1e-10)
    rates = jg.dependent_rate(closed.model, [9, 10, 9.5], cause="death")
    assert_allclose(rates, [-np.expm1(-0.15) * 2 / 3, 1, 1 + np.expm1(-0.075) / 3], rtol=1e-10)
    assert_allclose(jg.dependent_rate(closed.model, [9, 10], cause="lapse"), [-np.expm1(-0.15) / 3, 0], rtol=1e-10)
    lives = jg.simulate(closed.model, 2000, seed=0)
    assert {lives.causes[code] for code in lives.cause[lives.lower > 10 - 1e-9]} == {"death"}
    with pytest.raises(jg.DataError, match="causes a, b. Choose"):
        jg.close_table(jg.Decrements(a=TAIL, b=TAIL))


@pytest.mark.slow
def test_a_cohort_of_a_forecast(gompertz):
    future = jg.forecast(gompertz, 2060, improvement=0.015, base_year=2020, ages=AGES)
    closed, ages = jg.close_table(future, jg.Kannisto(), born=1955), np.arange(65, 121)

    def annuity(mode, scale):
        own = -np.log1p(np.expm1(-gompertz_years(ages, mode, scale)) * 0.985 ** (ages - 65))
        return commutation(blended(own, kannisto_for(own, ages), ages), 0.04).annuity_due[0]

    assert_allclose(jg.predict(closed, jg.annuity, 65, interest=0.04)[:2], delta(annuity, gompertz), rtol=1e-6)
    with pytest.raises(jg.DataError, match="age 91 to 99: its years run from 2020 to 2060.*forecast further"):
        jg.close_table(future, jg.Kannisto(), born=1970)
    with pytest.raises(jg.DataError, match="Choose a period table with year="):
        jg.close_table(future, jg.Kannisto())
    with pytest.raises(jg.DataError, match="closed for born 1955, not 1960"):
        jg.annuity(closed.model, 65, interest=0.04, covariates={"born": 1960})


def test_a_closed_table_keeps_its_ages_when_it_is_improved():
    limit = 125
    closed = jg.close_table(SHORT, TAIL, limiting_age=limit, blend=(90, 100))
    future = jg.forecast(closed, 2030, improvement=0.01, base_year=2020).model
    assert future.ages.tolist() == list(range(50, limit + 1))
    assert_allclose(np.exp(future.log_rates[-2]), gompertz_years(limit - 1, 87, 9.5), rtol=1e-12)
    with pytest.raises(jg.DataError, match=f"it has a rate of 1 at {limit}"):
        jg.close_table(future, year=2030, limiting_age=130)


def test_a_separate_fit_as_the_tail_brings_its_own_errors(gompertz):
    tail = dataclasses.replace(gompertz, free_covariance=4 * gompertz.free_covariance)
    errors = jg.graduated_table(jg.close_table(gompertz, tail), [60, 105]).q_standard_error
    assert_allclose(errors, jg.graduated_table(gompertz, [60, 105]).q_standard_error * [1, 2], rtol=1e-10)


SHORT = jg.StandardTable(np.arange(50, 101), -np.expm1(-gompertz_years(np.arange(50, 101), 87, 9.5)))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (SHORT, {}, "graduation has no usable rate at age 101 to 119: its table runs from 50 to 100"),
        (TAIL, {"tail": SHORT, "blend": (90, 100)}, "tail has no usable rate at age 101 to 119"),
        (SHORT, {"tail": standard_table(), "limiting_age": 115}, "age 110 to 114.*then has a rate of 1"),
        (SHORT, {"tail": TAIL, "blend": (100, 90)}, "a first and a last whole age"),
        (SHORT, {"tail": TAIL, "blend": (90, 130)}, "must lie between"),
        (SHORT, {"blend": (90, 100)}, "nothing to blend into"),
        (SHORT, {"limiting_age": 100.5}, "whole age"),
        (SHORT, {"limiting_age": 40}, "must come after"),
        (SHORT, {"tail": jg.Kannisto(), "fit_ages": 90}, "2 parameters"),
        (SHORT, {"year": 2020}, "Only a surface"),
        (SHORT, {"covariates": {"sex": "m"}}, "depends on none"),
        (TAIL, {"tail": TAIL}, "no data to show where it ends"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(jg.DataError, match=message):
        jg.close_table(source, **options)


def test_a_tail_that_does_not_join_is_warned_of():
    with pytest.warns(jg.DataWarning) as caught:
        jg.close_table(SHORT, jg.Gompertz(mode=100.0, scale=9.5), blend=(95, 98))
    assert any("do not join" in str(each.message) for each in caught)
    assert any("rates fall at age 96 to 98" in str(each.message) for each in caught)


def test_a_closed_national_table_has_the_published_expectations(shared):
    path, options = shared / "tables/ons_nationallifetables3yearuk.xlsx", {"sheet": "2017-2019", "sex": "female"}
    closed = jg.close_table(jg.read_standard_table(path, **options), jg.Kannisto(), blend=101, fit_ages=(85, 100))
    published = pd.DataFrame(jg.read_table(path, **options).to_pandas())[:91]
    # They are published to two decimals, and with the Office's own closing.
    assert_allclose(jg.life_expectancy(closed.model, published.age), published.ex, atol=0.015)
