"""Predictions and their intervals."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxgrad as jg
from tests.support import CASES, observations, weibull_lives, weibull_table

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def constant():
    return jg.fit(jg.Exponential(), weibull_lives())


@pytest.fixture(scope="module")
def regression():
    return jg.fit(jg.Regression(jg.Weibull(), ph="x + group"), weibull_lives())


def rate_limits(fit):
    return fit.estimates["rate"] * np.exp(np.array([0, -Z, Z]) / np.sqrt(fit.events))


def test_a_constant_hazards_intervals_are_those_of_its_log_rate(constant):
    rate, low, high = rate_limits(constant)
    error = 5 * rate * np.exp(-5 * rate) / np.sqrt(constant.events)
    np.testing.assert_allclose(
        jg.predict(constant, jg.survival, 5), [np.exp(-5 * rate), error, np.exp(-5 * high), np.exp(-5 * low)]
    )
    found = jg.predict(constant, jg.life_expectancy, 3)
    np.testing.assert_allclose([found.value, found.lower, found.upper], [1 / rate, 1 / high, 1 / low])


def test_simulation_gives_the_same_interval_up_to_its_noise(constant):
    drawn, delta = (jg.predict(constant, jg.survival, [5, 20], method=m, draws=4000) for m in ("simulation", "delta"))
    np.testing.assert_allclose((np.array(drawn) - np.array(delta)) / delta.standard_error, 0, atol=0.15)


def test_your_own_function_with_and_without_bounds(constant):
    rate, low, high = rate_limits(constant)
    plain = jg.predict(constant, lambda model, k: k * jnp.stack([model.rate, jg.hazard(model, 1.0)]), 2)
    np.testing.assert_allclose(plain.upper, 2 * rate * (1 + Z / np.sqrt(constant.events)))
    np.testing.assert_allclose(jg.predict(constant, lambda model: model.rate, bounds=(0, np.inf))[2:], [low, high])


def test_survival_at_zero_and_far_beyond_the_data_stays_in_range():
    fit = jg.fit(jg.Gompertz(), observations(CASES / "type2_single.csv"))
    found = jg.predict(fit, jg.survival, [0, 1e-300, 120, 150, 300, 5e3, 1e5, np.inf])
    assert np.isfinite(found).all()
    assert ((found.lower >= 0) & (found.lower <= found.value) & (found.value <= found.upper) & (found.upper <= 1)).all()
    assert np.array(found)[:, 0].tolist() == [1, 0, 1, 1]


def test_errors_of_sums_and_integrals_match_finite_differences():
    fit = jg.fit(jg.Gompertz(), observations(CASES / "type2_single.csv"))
    for quantity, options in ((jg.annuity, {"interest": 0.03}), (jg.life_expectancy, {})):
        steps = 1e-5 * np.eye(2)
        values = [
            [quantity(jg.Gompertz(*(np.array(list(fit.estimates.values())) + s * h)), 65, **options) for s in (1, -1)]
            for h in steps
        ]
        gradient = np.array([(up - down) / 2e-5 for up, down in values])
        found = jg.predict(fit, quantity, 65, **options)
        assert found.standard_error == pytest.approx(np.sqrt(gradient @ fit.covariance @ gradient), rel=1e-6)


def test_life_expectancy_scales_with_the_unit_of_time():
    tiny, huge = (jg.fit(jg.Weibull(), observations(CASES / f"hard_{size}_time_unit.csv")) for size in ("tiny", "huge"))
    small, large = (jg.predict(fit, jg.life_expectancy, 0) for fit in (tiny, huge))
    np.testing.assert_allclose(np.divide(large, small), 3e15, rtol=1e-6)
    assert small.value == pytest.approx(
        tiny.estimates["scale"] * special.gamma(1 + 1 / tiny.estimates["shape"]), rel=1e-9
    )


def test_categories_at_prediction(regression):
    both = jg.predict(regression, jg.survival, 5, covariates={"x": [0, 0], "group": ["a", "b"]})
    assert jg.predict(regression, jg.survival, 5, covariates={"x": [0], "group": ["b"]}).value == both.value[1:]
    with pytest.raises(jg.DataError, match="category 'z', which the fit never saw"):
        jg.predict(regression, jg.survival, 5, covariates={"x": [0], "group": ["z"]})
    with pytest.raises(jg.DataError, match=r"'x' is missing.*Fill it in\.$"):
        jg.predict(regression, jg.survival, 5, covariates={"x": [np.nan], "group": ["a"]})


def test_a_hazard_ratio_is_the_exponential_of_its_coefficient(regression):
    found = jg.contrast(
        regression, jg.hazard, 3, covariates={"x": 1, "group": "b"}, versus={"x": 1, "group": "a"}, kind="ratio"
    )
    expected = np.exp(regression.summary().loc["ph.group[T.b]", ["estimate", "lower", "upper"]])
    np.testing.assert_allclose(np.ravel([found.value, found.lower, found.upper]), expected)


def test_a_difference_averaged_over_a_population(regression):
    table, point = weibull_table(), np.array(list(regression.estimates.values()))

    def difference(p):
        return np.diff([np.exp(-((8 / p[1]) ** p[0]) * np.exp(p[2] * table["x"] + b)).mean() for b in (0, p[3])])[0]

    gradient = np.array([(difference(point + h) - difference(point - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    found = jg.contrast(regression, jg.survival, 8, covariates={"group": "b"}, versus={"group": "a"}, population=table)
    np.testing.assert_allclose(
        found[:2], [difference(point), np.sqrt(gradient @ regression.covariance @ gradient)], rtol=1e-6
    )
    rows, mean = (jg.predict(regression, jg.survival, [4, 8], covariates=table, average=flag) for flag in (False, True))
    np.testing.assert_allclose(mean.value, rows.value.mean(axis=0))


def test_a_life_table(constant):
    (rate, low, high), table = rate_limits(constant), jg.life_table(constant, [0, 1, 6], radix=1000)
    np.testing.assert_allclose(table[["q", "q_lower", "q_upper"]], 1 - np.exp(-np.outer([1, 5, 5], [rate, low, high])))
    np.testing.assert_allclose(table.survivors.iloc[1:], (table.survivors - table.deaths).iloc[:-1])
    np.testing.assert_allclose(table.life_expectancy, 1 / rate)


@pytest.mark.slow
def test_a_decrement_table_adds_up():
    fit = jg.fit(
        jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), observations(CASES / "type1_multiple.csv")
    )
    table = jg.decrement_table(fit, [60, 61, 62])
    by_age = table.groupby("age")
    np.testing.assert_allclose(1 - by_age.dependent.sum(), (1 - table.independent).groupby("age").prod())
    np.testing.assert_allclose(by_age.exits.sum().iloc[:-1], -np.diff(by_age.survivors.first()))
    assert ((table.dependent_lower < table.dependent) & (table.dependent < table.independent)).all()


def test_a_failed_fit_predicts_nothing():
    with pytest.raises(jg.FitError, match="its status is 'no_maximum'"):
        jg.predict(jg.fit(jg.Weibull(), jg.lifetimes(exit=[1, 2], event=0), throw=False), jg.survival, 1)
