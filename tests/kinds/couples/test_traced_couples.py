"""Couples that are drawn under a transformation, against Clayton's copula in closed form."""

import jax
import numpy as np
import pytest

import jaxgrad as jg


@pytest.mark.slow
def test_the_time_to_the_first_death_and_its_derivative_in_the_dependence():
    def drawn(dependence):
        model = jg.JointLives(jg.Exponential(1.0), jg.Exponential(1.0), "clayton", dependence=dependence)
        pairs = jg.simulate(model, 20_000, seed=jax.random.key(0))
        return jax.numpy.minimum(pairs.first.lower, pairs.second.lower).mean()

    def expected(dependence):
        t = np.linspace(0, 40, 40_001)
        return np.trapezoid((2 * np.exp(dependence * t) - 1) ** (-1 / dependence), t)

    value, slope = jax.jit(jax.value_and_grad(drawn))(1.0)
    assert value == pytest.approx(np.log(2), abs=0.02)
    assert slope == pytest.approx((expected(1.01) - expected(0.99)) / 0.02, abs=0.01)
