"""Income in states with amounts, curves and waiting periods, against integrals written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.linalg import expm

import jaxgrad as jg

pytestmark = pytest.mark.slow
RATES = {("well", "ill"): 0.1, ("ill", "well"): 0.6, ("well", "dead"): 0.02, ("ill", "dead"): 0.15}
GENERATOR = np.array([[-0.12, 0.1, 0.02], [0.6, -0.75, 0.15], [0, 0, 0]])
MODEL = jg.MultiState({move: jg.Exponential(rate) for move, rate in RATES.items()})
# The same process, which the renewal equations must solve.
RESET = jg.MultiState({move: jg.Weibull(1.0, 1 / rate) for move, rate in RATES.items()}, clock="reset")
CURVE = jg.YieldCurve([2.0, 6.0], [0.01, 0.05])


def discount(t):
    return 1.05**-t if t > 6 else np.exp(-np.interp(t, [0, 2, 6], [0, 2 * np.log(1.01), 6 * np.log(1.05)]))


def quad(function, start, end):
    return integrate.quad(function, start, end, points=range(1, 10), limit=500, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize(("model", "tolerance"), [(MODEL, 1e-6), (RESET, 1e-4)])
def test_a_benefit_after_a_waiting_period_from_each_rows_own_state(model, tolerance):
    def value(source):
        def rate(t):
            return 1e4 * (1 + np.floor(t)) * discount(t) * expm(GENERATOR * (t - 0.5))[source, 1] * np.exp(-0.75 * 0.5)

        return quad(rate, 0.5, 10)

    terms = {"interest": CURVE, "amount": lambda t: 1e4 * (1 + jnp.floor(t)), "waiting": 0.5}
    book = {"state": ["ill", "well", "dead"]}
    found = jg.time_in_state(model, 50, 40, source=jg.Column("state"), target="ill", covariates=book, **terms)
    assert_allclose(found, [value(1), value(0), 0.0], rtol=tolerance)


def test_a_lump_sum_of_either_sign_on_each_move():
    expected = quad(lambda t: (4 - t) * discount(t) * expm(GENERATOR * t)[0, 0] * 0.1, 0, 10)
    found = jg.expected_moves(MODEL, 10, source="well", move=("well", "ill"), interest=CURVE, amount=lambda t: 4 - t)
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_growing_income_for_ever_in_a_state_that_is_never_left():
    force = np.log(1.05) - 0.02
    found = jg.time_in_state(
        MODEL, np.inf, source="well", target="dead", interest=0.05, amount=lambda t: jnp.exp(0.02 * t)
    )
    assert found == pytest.approx(np.linalg.inv(force * np.eye(3) - GENERATOR)[0, 2], rel=1e-6)


def test_a_state_that_the_model_lacks_is_named():
    with pytest.raises(jg.DataError, match="no state 'sick'"):
        jg.transition_probability(MODEL, 1, source=jg.Column("s"), target="ill", covariates={"s": ["well", "sick"]})
