"""Expectations and present values of a few lives, which are worked out on the host from the cumulative hazard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxgrad as jg
from jaxgrad.numerics.precision import float64
from jaxgrad.quantities.evaluator import Evaluator


@pytest.fixture
def on_host(monkeypatch):
    """No quantity's own kernel may run."""
    monkeypatch.setattr(Evaluator, "_run", None)


def with_gradient(quantity, model, *args, **options):
    with float64():
        ((_, found),) = Evaluator(quantity.spec.grid(model, args, options, None)).blocks(True)
    return found


@pytest.mark.parametrize(("shape", "scale"), [(0.2, 5.0), (1.3, 1e-9), (1.3, 1e9), (30.0, 80.0)])
def test_weibulls_mean_and_its_gradient_in_any_unit(on_host, shape, scale):
    value, gradient = with_gradient(jg.life_expectancy, jg.Weibull(shape=shape, scale=scale))
    mean = scale * special.gamma(1 + 1 / shape)
    assert_allclose(value, [mean], rtol=1e-12)
    assert_allclose(gradient, [[-mean * special.digamma(1 + 1 / shape) / shape, mean]], rtol=1e-10)


def test_a_power_tail_is_completed(on_host):
    mean = 10 * (np.pi / 1.5) / np.sin(np.pi / 1.5)
    assert jg.life_expectancy(jg.LogLogistic(shape=1.5, scale=10.0)) == pytest.approx(mean, rel=1e-12)


def test_every_payment_is_added_however_late_the_hazard_jumps(on_host):
    months = np.arange(360.0)
    alive = np.exp(-0.001 * months - 0.05 * (months - 240).clip(0))
    found = jg.annuity(jg.PiecewiseConstant([240.0], [0.001, 0.051]), 0, interest=0.002, term=[0, 1, 240, 360])
    assert_allclose(found, [alive[:n] @ 1.002 ** -months[:n] for n in (0, 1, 240, 360)], rtol=1e-13)


class Step(jg.Hazard):
    rate: jax.Array = jg.parameter(0.01)
    change: jax.Array = jg.parameter(71.3)

    def hazard(self, t):
        return jnp.where(t > self.change, 0.2, self.rate)


def test_the_gradient_follows_a_jump_that_a_parameter_moves(on_host):
    value, gradient = with_gradient(jg.life_expectancy, Step(), 60.0)
    alive = np.exp(-0.01 * 11.3)
    assert_allclose(value, [(1 - alive) / 0.01 + alive / 0.2], rtol=1e-12)
    assert gradient[0, 1] == pytest.approx(alive * (1 - 0.01 / 0.2), rel=1e-7)


class Ripple(jg.Hazard):
    """Survival is that of a constant hazard, but for one narrow dent."""

    rate: jax.Array = jg.parameter(0.5, jg.positive)

    def hazard(self, t):
        return self.rate * (1 - (t - 3.3) / 0.004 * jnp.exp(-(((t - 3.3) / 0.004) ** 2)))


def test_a_narrow_feature_is_found_on_each_rows_own_clock(on_host):
    table = {"x": [0.0, 1.0], "t": [1.0, 2.0]}
    model = jg.bind(jg.Regression(Ripple(), aft="x"), jg.lifetimes(table, exit="t"))[0]
    dent = integrate.quad(
        lambda t: np.exp(-t / 2) * np.expm1(-0.001 * np.exp(-(((t - 3.3) / 0.004) ** 2))), 3.26, 3.34
    )[0]
    found = jg.life_expectancy(jg.with_parameters(model, {"aft.x": 0.7}), covariates=table)
    assert_allclose(found, (2 + dent) * np.exp([0.0, 0.7]), rtol=1e-10)


def test_a_prediction_and_its_caution_need_no_other_kernel(on_host):
    fit = jg.fit(jg.Exponential(), jg.lifetimes(exit=[1.0, 2.0, 3.0, 6.0]))
    with pytest.warns(jg.ExtrapolationWarning):
        found = jg.predict(fit, jg.life_expectancy)
    assert (found.value, found.standard_error) == pytest.approx((3.0, 1.5), rel=1e-8)


@pytest.mark.slow
def test_what_the_host_cannot_vouch_for_goes_to_the_kernel():
    assert jg.life_expectancy(jg.LogLogistic(shape=0.8, scale=10.0)) == np.inf
    assert jg.annuity(jg.Exponential(1e-5), 0, interest=0) == pytest.approx(-1 / np.expm1(-1e-5), rel=1e-11)


def test_gompertz_closed_forms_from_birth_to_the_oldest_ages(on_host):
    law, ages = jg.Gompertz(mode=86.0, scale=9.0), np.linspace(0, 110, 111)
    level, force = np.exp((ages - 86) / 9), np.log(1.04)
    assert_allclose(jg.life_expectancy(law, ages), 9 * np.exp(level) * special.exp1(level), rtol=1e-11)
    years = np.arange(200.0)
    alive = np.exp(-level[:, None] * np.expm1(years / 9))
    assert_allclose(jg.annuity(law, ages, interest=0.04), alive @ np.exp(-force * years), rtol=1e-11)
    assert_allclose(jg.assurance(law, ages, interest=0.04), -np.diff(alive) @ np.exp(-force * years[1:]), rtol=1e-11)
