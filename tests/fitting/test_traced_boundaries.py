"""`maximize` reports a boundary as `fit` does."""

import jax
import numpy as np
import pytest

import jaxgrad as jg

TIME = np.random.default_rng(0).uniform(0.1, 4, 200)
LATE = np.arange(200) % 4 == 0
CASES = {
    "a piece without an event": (jg.PiecewiseConstant([4.0]), jg.lifetimes(exit=TIME + 5 * LATE, event=~LATE)),
    "a level without an event": (
        jg.Regression(jg.Exponential(), ph="late"),
        jg.lifetimes({"late": LATE}, exit=TIME, event=~LATE),
    ),
    "no constant": (jg.Makeham(), jg.lifetimes(exit=80 + 3 * TIME)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The formula reads .late., which is whether there was an event")
def test_the_same_limits_estimates_and_covariance(name):
    with pytest.warns(jg.FitWarning, match="at a limit"):
        fit = jg.fit(*CASES[name])
    top = jg.maximize(*CASES[name])
    assert top.status == "boundary"
    assert top.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    estimates, finite = np.array(list(fit.estimates.values())), np.isfinite(list(fit.estimates.values()))
    np.testing.assert_allclose(np.array(list(jg.parameters(top.model).values()))[finite], estimates[finite], rtol=1e-6)
    np.testing.assert_allclose(top.covariance, fit.covariance, rtol=1e-4)


@pytest.mark.slow
def test_in_float32_with_the_derivatives_of_the_other_parameters():
    def first_rate(time):
        top = jg.maximize(jg.PiecewiseConstant([4.0]), jg.lifetimes(exit=time + 5 * LATE, event=~LATE))
        return top.model.rates[0], top

    slopes, top = jax.jit(jax.grad(first_rate, has_aux=True))(TIME)
    assert top.status == "boundary" and top.model.rates[1] == 0
    np.testing.assert_allclose(slopes, np.where(LATE, 0, -150 / (TIME[~LATE].sum() + 200) ** 2), rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_a_law_with_nothing_left_has_no_maximum():
    assert jg.maximize(jg.Exponential(), jg.lifetimes(exit=TIME, event=False)).status == "flat"
