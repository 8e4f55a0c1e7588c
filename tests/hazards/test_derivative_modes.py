"""Laws that JAX can differentiate in only one mode, and laws that read NumPy arrays in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from scipy import optimize

import jaxgrad as jg
from tests.hazards.table import exhaustive

LIFE = np.log1p(0.2 * np.random.default_rng(0).exponential(size=200) / 0.05) / 0.2
DATA = jg.lifetimes(exit=LIFE)


@jax.custom_vjp
def backward_exp(x):
    return jnp.exp(x)


backward_exp.defvjp(lambda x: (backward_exp(x),) * 2, lambda value, slope: (value * slope,))


@jax.custom_vjp
def opaque(x):
    return x


def refuse(*_):
    raise NotImplementedError


@jax.custom_vjp
def once_exp(x):
    """Its rule has no derivative of its own."""
    return jnp.exp(x)


opaque.defvjp(lambda x: (x, None), refuse)
once_exp.defvjp(lambda x: (jnp.exp(x), opaque(x)), lambda x, slope: (slope * jnp.exp(x),))


def forward_exp(x):
    def add(state):
        n, term, total = state
        return n + 1, term * x / n, total + term * x / n

    one = jnp.ones_like(x)
    return lax.while_loop(lambda state: (state[0] < 6) | (abs(state[1]) > 1e-17 * state[2]), add, (one, one, one))[2]


def solved_exp(x):
    return odeint(lambda y, _, x: x * y, jnp.ones_like(x), jnp.array([0.0, 1.0]), x)[1]


def diffrax_exp(x):
    diffrax = pytest.importorskip("diffrax")
    term, steps = diffrax.ODETerm(lambda _, y, x: x * y), diffrax.PIDController(rtol=1e-9, atol=1e-9)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, jnp.ones_like(x), x, stepsize_controller=steps).ys[
        0
    ]


class Growth(jg.Hazard):
    exp: object
    first: jax.Array = jg.parameter(0.05, jg.positive)
    slope: jax.Array = jg.parameter(0.1, jg.between(0.01, 1))


class Rate(Growth):
    def hazard(self, t):
        return self.first * self.exp(self.slope * t)


class Total(Growth):
    def cumulative_hazard(self, start, end):
        return self.first / self.slope * (self.exp(self.slope * end) - self.exp(self.slope * start))


class Solved(Growth):
    def hazard(self, t):
        return odeint(lambda h, _, slope: slope * h, self.first, jnp.array([0.0, t]), self.slope)[1]


def gompertz():
    """The estimates of `first` and `slope`, and their covariance."""

    def moments(b):
        rise = np.exp(b * LIFE)
        zeroth = (rise - 1) / b
        first = (LIFE * rise - zeroth) / b
        return zeroth.sum(), first.sum(), ((LIFE**2 * rise - 2 * first) / b).sum()

    slope = optimize.brentq(lambda b: LIFE.mean() - moments(b)[1] / moments(b)[0], 0.01, 1)
    m = moments(slope)
    first = 200 / m[0]
    return [first, slope], np.linalg.inv([[200 / first**2, m[1]], [m[1], first * m[2]]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [Rate(backward_exp), Total(backward_exp), Rate(forward_exp), Total(forward_exp), Solved(None), Rate(once_exp),
     Total(once_exp), *(pytest.param(law, marks=exhaustive) for law in (Total(solved_exp), Rate(diffrax_exp)))],
    ids=lambda law: f"{type(law).__name__}-{getattr(law.exp, '__name__', '')}",
)  # fmt: skip
def test_the_fit_and_its_covariance(law):
    fit, (estimates, covariance) = jg.fit(law, DATA), gompertz()
    np.testing.assert_allclose(list(fit.estimates.values()), estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


@pytest.mark.parametrize("exp", [backward_exp, forward_exp])
def test_inside_scaled_and_as_an_effect_in_both_modes(exp):
    def log_hazard(slope):
        inner = jg.Scaled(lambda t: exp(slope * t))
        model = jg.Regression(inner, ph=lambda row: exp(slope * row[0]))
        return jnp.log(jg.hazard(model, 2.0, covariates=[1.0])[0])

    for outer, inner in [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacrev)]:
        assert jax.jit(outer(inner(log_hazard)))(0.5) == pytest.approx(np.exp(0.5), rel=1e-5)


def test_an_ordinary_law_gets_no_rule_and_is_examined_once():
    calls = []
    law = Rate(lambda x: calls.append(1) or jnp.exp(x))
    assert all("custom_jvp" not in str(jax.make_jaxpr(lambda t: law.hazard(t))(1.0)) for _ in range(3))
    assert len(calls) == 4


@pytest.mark.slow
@pytest.mark.parametrize("single_first", [True, False])
def test_numpy_arrays_keep_their_digits_beside_a_float32_jit(single_first):
    tenors, curve, factor = np.array([0.0, 100.0]), np.array([1.1, 6.1]), np.array([0.1, 0.2])

    class Curve(jg.Hazard):
        given: np.ndarray = jg.known()
        level: jax.Array = jg.parameter(0.1, jg.positive)

        def hazard(self, t):
            return self.level * jnp.interp(t, tenors, curve) * jnp.asarray(factor)[0] * jnp.sum(self.given)

    law, area = Curve(factor), 0.03 * np.sum(1.1 * LIFE + 0.025 * LIFE**2)
    right = np.log(0.003 * (1.1 + 0.05 * LIFE)).sum() - 0.1 * area
    score = jax.jit(lambda time: jg.log_likelihood(law, jg.lifetimes(exit=time)))
    if single_first:
        score(LIFE)
    assert law.hazard(10.0) == pytest.approx(0.003 * 1.6, rel=1e-14)
    assert jg.survival(law, 10.0) == pytest.approx(np.exp(-0.003 * 13.5), rel=1e-13)
    assert jg.log_likelihood(law, DATA) == pytest.approx(right, rel=1e-13)
    assert jg.fit(law, DATA).estimates["level"] == pytest.approx(200 / area, rel=1e-8)
    assert score(LIFE).dtype == np.float32
    assert score(LIFE) == pytest.approx(right, rel=1e-5)
