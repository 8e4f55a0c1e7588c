"""An author writes one method and gets the rest, and the same fit as the built-in family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from tests.support import CASES, assert_same_fit, observations, weibull_lives, weibull_table


class Power(jg.Hazard):
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    scale: jax.Array = jg.parameter(1.0, jg.positive)

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


class PowerIntegral(jg.Hazard):
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    scale: jax.Array = jg.parameter(1.0, jg.positive)

    def cumulative_hazard(self, start, end):
        return (end / self.scale) ** self.shape - (start / self.scale) ** self.shape


class Growth(jg.Hazard):
    mode: jax.Array = jg.parameter(85.0)
    scale: jax.Array = jg.parameter(10.0, jg.positive)

    def log_hazard(self, t):
        return (t - self.mode) / self.scale - jnp.log(self.scale)


class Step(jg.Hazard):
    rates: jax.Array = jg.parameter([0.1, 0.1], jg.positive)

    def hazard(self, t):
        return jnp.where(t <= 4.3, self.rates[0], self.rates[1])


class DeclaredStep(Step):
    def jump_times(self):
        return [4.3]


class StepIntegral(jg.Hazard):
    rates: jax.Array = jg.parameter([0.1, 0.3], jg.positive)

    def cumulative_hazard(self, start, end):
        overlaps = [jnp.minimum(end, 4.3) - start, end - jnp.maximum(start, 4.3)]
        return self.rates @ jnp.maximum(jnp.stack(overlaps), 0)


@pytest.mark.parametrize("family", [Power, PowerIntegral])
@pytest.mark.parametrize("shape", [0.2, 2.5])
def test_the_other_methods_follow_also_where_the_hazard_is_infinite_at_zero(family, shape):
    law, t = family(shape, 3.0), np.array([1e-6, 0.5, 7.0])
    np.testing.assert_allclose(law.cumulative_hazard(0.0, t), (t / 3) ** shape, rtol=1e-10)
    np.testing.assert_allclose(law.log_hazard(t), np.log(shape / 3 * (t / 3) ** (shape - 1)), rtol=1e-10)


def test_a_hazard_derived_from_minima_and_maxima_is_whole_and_continuous_from_the_left():
    np.testing.assert_allclose(StepIntegral().hazard([1.0, 4.3, 5.0]), [0.1, 0.1, 0.3], rtol=1e-12)


@pytest.mark.parametrize("family", [Power, PowerIntegral])
def test_the_same_fit_as_weibull_with_a_hazard_infinite_at_zero(family):
    table = weibull_table()
    data = jg.lifetimes(exit=table["time"] ** 3, event=table["event"])
    built_in = jg.fit(jg.Weibull(), data)
    assert built_in.estimates["shape"] < 0.6
    assert_same_fit(jg.fit(family(), data), built_in)


@pytest.mark.slow
def test_the_same_fit_as_gompertz_inside_decrements():
    data = observations(CASES / "type7_unknown_causes.csv")
    own, built_in = (
        jg.fit(jg.Decrements(accident=jg.Exponential(), ageing=law), data) for law in (Growth(), jg.Gompertz())
    )
    assert_same_fit(own, built_in)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 365.25, 1e-3])
def test_a_family_without_starting_values_is_fitted_in_any_unit_of_time(unit):
    lives = observations(CASES / "type2_single.csv")
    data = jg.intervals(entry=unit * lives.entry, lower=unit * lives.lower, upper=unit * lives.upper, count=lives.count)
    assert_same_fit(jg.fit(Growth(), data), jg.fit(jg.Gompertz(), data))


@pytest.mark.slow
@pytest.mark.parametrize("family", [DeclaredStep, Step])
def test_a_jump_is_integrated_accurately_whether_declared_or_not(family):
    data = weibull_lives(100)
    assert_same_fit(jg.fit(family(), data), jg.fit(jg.PiecewiseConstant([4.3]), data))


def test_a_family_with_no_method_or_a_value_out_of_range_is_refused():
    class Empty(jg.Hazard):
        rate: jax.Array = jg.parameter(1.0)

    with pytest.raises(TypeError, match="must define one of hazard, log_hazard and cumulative_hazard"):
        Empty()
    with pytest.raises(ValueError, match="Weibull's shape must lie between 0 and inf"):
        jg.Weibull(-1.0)


def test_gompertz_converts_to_and_from_b_c():
    law = jg.Gompertz.from_bc(2.7e-6, 1.124)
    assert law.hazard(70.0) == pytest.approx(2.7e-6 * 1.124**70, rel=1e-12)
    assert law.to_bc() == pytest.approx((2.7e-6, 1.124), rel=1e-12)
