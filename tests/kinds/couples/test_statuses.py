"""The laws of a couple in the time since both were alive, against their definitions."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxgrad as jg
from tests.kinds.couples import reference

MODEL = jg.JointLives(jg.Gompertz(82, 10), jg.Gompertz(87, 8), "clayton", 1.5)
TIMES = np.array([1e-3, 1.0, 20.0, 45.0])


def survival(status, t, values=(82, 10, 0, 87, 8, 0, 1.5), x=(0, 0)):
    def both(s, t):
        u = reference.gompertz(70 + s, *values[:2])[0] ** np.exp(values[2] * x[0])
        v = reference.gompertz(62 + t, *values[3:5])[0] ** np.exp(values[5] * x[1])
        return reference.clayton(values[6], u, v)[0]

    joint, first, second = both(t, t), both(t, 0), both(0, t)
    found = {"joint_life": joint, "first_life": first, "second_life": second, "last_survivor": first + second - joint}
    return found[status] / both(0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("status", ["joint_life", "last_survivor", "first_life", "second_life"])
def test_survival_and_hazard(status):
    law = getattr(MODEL, status)(70, 62)
    np.testing.assert_allclose(np.exp(-law.cumulative_hazard(0, TIMES)), survival(status, TIMES), rtol=1e-11)
    slope = np.log(survival(status, TIMES - 1e-4) / survival(status, TIMES + 1e-4)) / 2e-4
    np.testing.assert_allclose(law.hazard(TIMES), slope, rtol=1e-7, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("status", ["joint_life", "last_survivor", "second_life"])
def test_slopes_in_the_parameters_early_and_late(status):
    with jax.enable_x64(True):
        found = jax.jit(jax.jacfwd(lambda model: getattr(model, status)(70, 62).cumulative_hazard(0, TIMES)))(MODEL)
    values, steps = np.array([82, 10, 0, 87, 8, 0, 1.5]), 1e-5 * np.eye(7)[[0, 1, 3, 4, 6]]
    expected = [np.log(survival(status, TIMES, values - h) / survival(status, TIMES, values + h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.tree.leaves(found), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_quantities_of_the_last_survivor():
    law = MODEL.last_survivor(70, 62)
    expected = integrate.quad(lambda t: survival("last_survivor", t), 0, 55)[0]
    assert jg.life_expectancy(law, 0) == pytest.approx(expected, rel=1e-8)
    # Both deaths must come within the first moment, so the cumulative hazard starts as a square.
    early = law.cumulative_hazard(0, np.array([1e-5, 2e-5]))
    assert early[1] / early[0] == pytest.approx(4, rel=1e-5)
    assert law.cumulative_hazard(0, np.inf) == np.inf


def reversionary(model):
    second, both = (jg.annuity(law(70, 62), 0, interest=0.05) for law in (model.second_life, model.joint_life))
    return second - both


def expected_reversionary(*given):
    years = np.arange(55.0)
    return (survival("second_life", years, *given) - survival("joint_life", years, *given)) @ 1.05**-years


@reference.SLOW
def test_the_median():
    assert survival("last_survivor", jg.quantile(MODEL.last_survivor(70, 62), 0.5)) == pytest.approx(0.5)


@pytest.mark.slow
def test_a_reversionary_annuity():
    assert reversionary(MODEL) == pytest.approx(expected_reversionary(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "expected"),
    [
        (lambda m: m.joint_life(70, 62).cumulative_hazard(0, 3), lambda *z: -np.log(survival("joint_life", 3, *z))),
        pytest.param(reversionary, expected_reversionary, marks=reference.SLOW),
    ],
)
def test_intervals_with_each_lifes_covariates(quantity, expected):
    law = jg.Regression(jg.Gompertz(), ph="x")
    fit = jg.fit(jg.JointLives(law, law, "clayton"), reference.exact(reference.table()))
    values, x = np.array(list(fit.estimates.values())), (1, -2)
    found = jg.predict(fit, quantity, covariates={"first.x": 1, "x": -2})
    gradient = np.array([expected(values + h, x) - expected(values - h, x) for h in 1e-5 * np.eye(7)]) / 2e-5
    assert found.value == pytest.approx([expected(values, x)], rel=1e-8)
    assert found.standard_error == pytest.approx([np.sqrt(gradient @ fit.covariance @ gradient)], rel=1e-6)


@reference.SLOW
def test_the_slope_in_an_age():
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda x: jg.survival(MODEL.joint_life(x, 62), 10)))(70.0)
    ends = [np.exp(-MODEL.joint_life(70 + h, 62).cumulative_hazard(0, 10)) for h in (-1e-4, 1e-4)]
    assert float(slope) == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("age", [-1, np.nan, [60, 70]])
def test_ages_that_are_refused(age):
    with pytest.raises(jg.DataError, match="The age 'y' must be"):
        MODEL.joint_life(70, age)
