"""Central exposures in the first year of life and in wide bands, against central rates from SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxgrad as jg
from jaxgrad import classical
from jaxgrad.kinds.lives.columns import kinds, membership

AGES, WIDTHS = np.array([0.0, 1, 5, 6, 10, 20]), np.array([1.0, 4, 1, 4, 10, 30])
DEATHS, LAPSES = np.array([210.0, 160, 22, 90, 150, 170]), np.array([30.0, 90, 30, 140, 700, 2100])
YEARS = np.array([1000.0, 3000, 700, 2500, 6000, 9000])


def weibull(shape, scale):
    return lambda t: shape / scale * (t / scale) ** (shape - 1), lambda t: (t / scale) ** shape


def gompertz(mode, scale):
    return lambda t: np.exp((t - mode) / scale) / scale, lambda t: np.exp((t - mode) / scale)


def times(level, law):
    return lambda t: level * law[0](t), lambda t: level * law[1](t)


def rates(own, *others, ages=AGES, widths=WIDTHS):
    """The rate of one cause in each band. A law is its hazard and its cumulative hazard from 0."""

    def one(start, width):
        def alive(t):
            return np.exp(sum(law[1](start) - law[1](t) for law in (own, *others)))

        def integral(f):
            return integrate.quad(lambda u: 5 * u**4 * f(start + width * u**5), 0, 1, epsabs=0, epsrel=1e-12)[0]

        if start >= 1 and width == 1:
            return own[0](start + 0.5)
        return integral(lambda t: alive(t) * own[0](t)) / integral(alive)

    return np.array(list(map(one, ages, widths)))


def terms(deaths, rate):
    return deaths * np.log(rate) - YEARS * rate


def bands(deaths=DEATHS, **columns):
    return jg.exposures({"age": AGES, **columns}, age="age", width=WIDTHS, deaths=deaths, central=YEARS)


class OwnWeibull(jg.Hazard):
    shape: float = jg.parameter(0.4, jg.positive)

    def hazard(self, t):
        return self.shape / 50 * (t / 50) ** (self.shape - 1)


SIMPLEX = {"method": "Nelder-Mead", "options": {"xatol": 1e-8}}
LEVELS = np.array([0.0, 1, 0, 1, 2, 0])
CASES = {
    "infinite at 0": lambda: (jg.Weibull(0.2, 50), bands(), terms(DEATHS, rates(weibull(0.2, 50)))),
    "steep": lambda: (jg.Gompertz(25, 4), bands(), terms(DEATHS, rates(gompertz(25, 4)))),
    "own": lambda: (OwnWeibull(), bands(), terms(DEATHS, rates(weibull(0.4, 50)))),
    "causes": lambda: (
        jg.Decrements(death=jg.Weibull(0.3, 50), lapse=jg.Gompertz(25, 9)),
        bands({"death": DEATHS, "lapse": LAPSES}),
        np.stack(
            [
                terms(DEATHS, rates(weibull(0.3, 50), gompertz(25, 9))),
                terms(LAPSES, rates(gompertz(25, 9), weibull(0.3, 50))),
            ],
            1,
        ).ravel(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_expected_deaths_take_the_central_rate(name):
    model, data, expected = CASES[name]()
    assert_allclose(jg.pointwise_log_likelihood(model, data), expected, rtol=1e-8)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(jg.pointwise_log_likelihood)(model, data), expected, rtol=1e-7)
    due = jg.residuals(model, "cox_snell", data=data)
    assert_allclose(data.count * np.log(due / data.exposure) - due, expected, rtol=1e-7)
    tested = jg.graduation_tests(model, data).deviations
    assert tested.expected.sum() == pytest.approx(due.sum(), rel=1e-7)


@pytest.mark.slow
def test_one_cause_is_tested_at_its_central_rate_among_the_others():
    model, data, _ = CASES["causes"]()
    expected = YEARS * rates(weibull(0.3, 50), gompertz(25, 9))
    assert_allclose(jg.graduation_tests(model, data, cause="death").deviations.expected, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jg.Weibull(0.4, 50), OwnWeibull()])
def test_a_regression_finds_the_maximum_of_the_likelihood_written_out(family):
    def expected(shape, effect):
        each = [rates(times(np.exp(effect * level), weibull(shape, 50))) for level in range(3)]
        return np.choose(LEVELS.astype(int), each)

    fixed = {"scale": 50} if isinstance(family, jg.Weibull) else None
    fit = jg.fit(jg.Regression(family, ph="x"), bands(x=LEVELS), fixed=fixed)
    found = [value for name, value in fit.estimates.items() if name != "scale"]
    best = optimize.minimize(lambda p: -terms(DEATHS, expected(*p)).sum(), np.multiply(found, 1.01), **SIMPLEX)
    assert_allclose(found, best.x, rtol=1e-4)
    assert_allclose(jg.residuals(fit, "cox_snell"), YEARS * expected(*found), rtol=1e-7)


@pytest.mark.slow
def test_a_rate_that_fits_exactly_is_still_checked():
    # The term is flat in the rate here, so only a check of the rate itself can see a coarse rule.
    rate = rates(gompertz(2, 1), ages=[0.0], widths=[60.0])
    data = jg.exposures(age=[0], width=60, deaths=1000 * rate, central=1000)
    assert jg.fit(jg.Gompertz(3, 1), data, fixed={"scale": 1}).estimates["mode"] == pytest.approx(2, rel=1e-7)


@pytest.mark.slow
def test_traced_rows_and_gradients():
    def value(shape, ages):
        data = jg.exposures(age=ages, width=WIDTHS, deaths=DEATHS, central=YEARS)
        return jg.log_likelihood(jg.Weibull(shape, 50), data)

    low, high = (terms(DEATHS, rates(weibull(0.5 + step, 50))).sum() for step in (-1e-5, 1e-5))
    with jax.enable_x64(True):
        assert jax.jit(jax.grad(value))(0.5, jnp.asarray(AGES)) == pytest.approx((high - low) / 2e-5, rel=1e-6)


def test_single_years_after_infancy_pay_for_no_integral():
    data = jg.exposures(age=np.arange(1, 90) + 0.3, deaths=5, central=100)
    for traced in (False, True):
        assert not any(kind.integrates for kind in kinds(data, membership(jg.Gompertz(), data), every_possible=traced))


@pytest.mark.slow
def test_the_classical_levels_are_the_maxima():
    level = classical.known_shape(bands(), jg.Weibull(0.3, 50))
    best = optimize.minimize_scalar(
        lambda b: -terms(DEATHS, rates(times(b, weibull(0.3, 50)))).sum(), bounds=(0.01, 5), options={"xatol": 1e-9}
    )
    assert level.value == pytest.approx(best.x, rel=1e-6)
    fit = jg.fit(jg.Scaled(jg.Weibull(0.3, 50)), bands())
    assert level.standard_error == pytest.approx(fit.standard_errors["level"], rel=1e-6)
    assert classical.known_shape(bands()).value == pytest.approx(DEATHS.sum() / YEARS.sum())

    def loss(logs):
        death, lapse = times(np.exp(logs[0]), weibull(0.3, 50)), times(np.exp(logs[1]), gompertz(25, 9))
        return -(terms(DEATHS, rates(death, lapse)) + terms(LAPSES, rates(lapse, death))).sum()

    shapes = {"death": jg.Weibull(0.3, 50), "lapse": jg.Gompertz(25, 9)}
    levels = classical.known_shapes(bands({"death": DEATHS, "lapse": LAPSES}), shapes)
    assert_allclose(list(levels.values()), np.exp(optimize.minimize(loss, [0.1, 0.1], **SIMPLEX).x), rtol=1e-5)


def test_one_law_meets_the_exposure_of_several_causes_once():
    data = jg.exposures(age=range(60, 70), deaths={"death": 10, "lapse": 30}, central=1000)
    fit = jg.fit(jg.Exponential(), data)
    assert fit.estimates["rate"] == pytest.approx(0.04)
    assert jg.actual_expected(fit).expected.item() == pytest.approx(400)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["spline", "whittaker_henderson", jg.Siler()])
def test_the_infant_rate_of_the_table_is_that_of_the_data(shared, model):
    frame = pd.read_csv(shared / "data/ew_male.csv").query("year == 2011")
    graduation = jg.graduate(jg.exposures(frame, age="age", deaths="deaths", central="exposure"), [model])
    q, tested = graduation.table.q[0], graduation.tests.deviations.expected[0] / frame.exposure.iloc[0]
    # A year's central rate lies between q and q / (1 - q), however its deaths fall.
    assert q < tested < q / (1 - q)
    assert q == pytest.approx(0.00501, rel=0.1)
