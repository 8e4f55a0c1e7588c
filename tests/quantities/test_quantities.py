"""Quantities against reference values and closed forms."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxgrad as jg
from jaxgrad.quantities import evaluator
from tests.support import answers, build

CASE = answers("predictions")
MAKEHAM, AGES = build(CASE["model"]), np.array([float(age) for age in CASE["ages"]])


@pytest.fixture(autouse=True, params=["few lives", "many lives"])
def either_way(request, monkeypatch):
    """Expectations are worked out on the host for few lives, and in a kernel for many."""
    if request.param == "many lives":
        monkeypatch.setattr(evaluator, "HOST_ELEMENTS", 0)


@pytest.mark.parametrize(
    ("key", "compute"),
    [
        ("q", lambda: 1 - jg.survival(MAKEHAM, AGES + 1, given=AGES)),
        ("q", lambda: jg.independent_rate(MAKEHAM, AGES)),
        ("life_expectancy", lambda: jg.life_expectancy(MAKEHAM, AGES)),
        ("annuity_due", lambda: jg.annuity(MAKEHAM, AGES, interest=CASE["interest"])),
        ("assurance", lambda: jg.assurance(MAKEHAM, AGES, interest=CASE["interest"])),
        ("median_age", lambda: jg.quantile(MAKEHAM, 0.5, given=AGES)),
    ],
)
def test_reference_values(key, compute):
    values = compute()
    assert isinstance(values, np.ndarray)
    np.testing.assert_allclose(values, [age[key] for age in CASE["ages"].values()], rtol=1e-8)


def alive(duration, age=65.0):
    constant, mode, scale = jg.parameters(MAKEHAM).values()
    return np.exp(-constant * duration - np.exp((age - mode) / scale) * np.expm1(duration / scale))


@pytest.mark.parametrize("interest", [0.04, 0.0, -0.01])
def test_temporary_deferred_monthly_and_continuous_values_equal_their_definitions(interest):
    options, months = {"interest": interest, "term": 10, "deferred": 2.5}, 2.5 + np.arange(121) / 12
    present = alive(months) / (1 + interest) ** months
    assert jg.annuity(MAKEHAM, 65, frequency=12, timing="arrears", **options) == pytest.approx(
        present[1:].sum() / 12, rel=1e-11
    )
    continuous = integrate.quad(lambda t: alive(t) / (1 + interest) ** t, 2.5, 12.5)[0]
    assert jg.annuity(MAKEHAM, 65, timing="continuous", **options) == pytest.approx(continuous, rel=1e-10)
    years = months[::12]
    assert jg.assurance(MAKEHAM, 65, **options) == pytest.approx(
        -np.diff(alive(years)) @ (1 + interest) ** -years[1:], rel=1e-10
    )


@pytest.mark.slow
def test_a_constant_hazard_in_closed_form_however_long_the_life():
    law, terms = jg.Exponential(0.001), np.array([0, 1, 160, 161, 5000, np.inf])
    np.testing.assert_allclose(
        jg.annuity(law, 0, interest=0, term=terms), np.expm1(-0.001 * terms) / np.expm1(-0.001), rtol=1e-11
    )
    assert jg.assurance(law, 30, interest=0.05, timing="continuous") == pytest.approx(0.001 / (0.001 + np.log(1.05)))
    np.testing.assert_allclose(jg.restricted_mean(law, 10 + terms, 10), -1000 * np.expm1(-0.001 * terms), rtol=1e-11)


@pytest.mark.slow
def test_a_table_closed_by_certain_death_makes_its_last_payment():
    table = jg.StandardTable([60, 61], [0.5, 1.0])
    assert jg.annuity(table, 60, interest=0.25) == pytest.approx(1 + 0.5 * 0.8)
    assert jg.annuity(table, 60, interest=0.0) == pytest.approx(1.5)
    assert 0.5 < jg.life_expectancy(table, 60) < 1.5
    assert jg.assurance(table, 60, interest=0.25) == pytest.approx(0.5 * 0.8 + 0.5 * 0.64)


@pytest.mark.slow
def test_a_law_under_which_some_never_leave():
    law = jg.LogLinear(np.log(0.02), -0.02)
    assert jg.survival(law, np.inf) == pytest.approx(np.exp(-1), rel=1e-12)
    assert jg.life_expectancy(law, 0) == np.inf
    np.testing.assert_allclose(jg.quantile(law, [0, 0.5, 0.64, 1]), [0, -50 * np.log(1 - np.log(2)), np.inf, np.inf])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_life_expectancy_scales_with_the_unit(unit):
    assert jg.life_expectancy(jg.Weibull(0.6, 10 * unit), 0) == pytest.approx(
        10 * unit * special.gamma(1 + 1 / 0.6), rel=1e-9
    )


@pytest.mark.slow
def test_heavy_tails_and_a_last_age():
    means = [jg.life_expectancy(jg.LogLogistic(shape, 2.0), 0) for shape in (0.9, 1.0, 1.05, 3.0)]
    np.testing.assert_allclose(
        means, [np.inf, np.inf, stats.fisk(1.05, scale=2).mean(), stats.fisk(3, scale=2).mean()], rtol=1e-9
    )
    bounded = jg.GeneralizedPareto(2.0, -0.5)
    assert (jg.life_expectancy(bounded, 0), jg.quantile(bounded, 1), jg.survival(bounded, 5)) == pytest.approx(
        (4 / 3, 4, 0)
    )


def test_rates_and_incidence_by_cause():
    model, t = jg.Decrements(a=jg.Exponential(0.1), b=jg.Exponential(0.3)), np.array([2, 3, np.inf])
    np.testing.assert_allclose(
        jg.cumulative_incidence(model, t, cause="a", given=2), -np.expm1(-0.4 * (t - 2)) / 4, rtol=1e-11
    )
    assert jg.dependent_rate(model, 5, cause="b") == pytest.approx(0.75 * (1 - np.exp(-0.4)))
    assert jg.independent_rate(model, 5, cause="b") == pytest.approx(1 - np.exp(-0.3))
    assert jg.density(model, 2, cause="a") == pytest.approx(0.1 * np.exp(-0.8))
    with pytest.raises(jg.DataError, match="no cause 'c'. Its causes are: a, b"):
        jg.hazard(model, 1, cause="c")


def test_a_family_with_only_a_hazard():
    class Rising(jg.Hazard):
        slope: jax.Array = jg.parameter(0.02)

        def hazard(self, t):
            return self.slope * t

    assert jg.life_expectancy(Rising(), 0) == pytest.approx(np.sqrt(np.pi / 0.04), rel=1e-9)


def test_covariates_add_a_first_axis_and_a_column_gives_each_row_its_own_time():
    model, matrix = jg.Regression(jg.Exponential(0.1), ph=jg.Linear(2, [1.0, 0.0])), np.array([[0.0, 3.0], [1.0, 4.0]])
    rates = 0.1 * np.exp(matrix[:, 0])
    np.testing.assert_allclose(jg.survival(model, [1, 2, 3], covariates=matrix), np.exp(-np.outer(rates, [1, 2, 3])))
    np.testing.assert_allclose(jg.survival(model, jg.Column(1), covariates=matrix), np.exp(-rates * matrix[:, 1]))
    with pytest.raises(jg.DataError, match="pass covariates="):
        jg.survival(model, 1)


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda: jg.survival(MAKEHAM, 10, given=65), "t = 10 is before given = 65. Both are ages"),
        (lambda: jg.quantile(MAKEHAM, 50), "p must lie between 0 and 1"),
        (lambda: jg.hazard(MAKEHAM, np.nan), "'t' is missing"),
        (lambda: jg.annuity(MAKEHAM, 65, interest=0.05, term=2.5), "whole number of periods"),
        (lambda: jg.annuity(MAKEHAM, 65, interest=0.05, timing="due"), "timing must be"),
    ],
)
def test_arguments_that_make_no_sense(compute, message):
    with pytest.raises(jg.DataError, match=message):
        compute()
