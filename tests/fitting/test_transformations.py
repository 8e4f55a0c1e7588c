"""The pure functions under jit, vmap and grad, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from tests.support import weibull_lives, weibull_table

TABLE = weibull_table(200)
MODEL = jg.Regression(jg.Weibull(1.0, 8.0), ph=jg.Linear(1))


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-9 if request.param else 2e-4


@pytest.mark.slow
def test_constructors_and_the_likelihood_follow_the_callers_precision(tolerance):
    def total(rate, time, deaths):
        data = jg.combine(
            jg.lifetimes(exit=time, event=time < 2.5),
            jg.intervals(lower=time, upper=time + 1),
            jg.grouped(jnp.array([0.0, 1.0, 3.0]), deaths, entrants=20),
            jg.exposures(age=jnp.array([5.0, 6.0]), deaths=deaths, central=10.0),
        )
        return jg.log_likelihood(jg.Exponential(rate), data)

    rates = jnp.array([0.2, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None, None)))(
        rates, jnp.arange(1.0, 4), jnp.array([3.0, 4.0])
    )
    r = np.array([0.2, 0.5])
    assert values.dtype == jnp.zeros(()).dtype
    expected = 9 * np.log(r) - (6 + 6 + 4 + 39 + 20) * r + 6 * np.log1p(-np.exp(-r)) + 4 * np.log1p(-np.exp(-2 * r))
    np.testing.assert_allclose(values, expected, rtol=tolerance)
    np.testing.assert_allclose(slopes, 9 / r - 75 + 6 / np.expm1(r) + 8 / np.expm1(2 * r), rtol=tolerance)


@pytest.mark.slow
def test_quantities_and_their_gradients(tolerance):
    def quantities(rate):
        law = jg.Decrements(a=jg.Exponential(rate), b=jg.Exponential(0.1))
        incidence = jg.cumulative_incidence(law, np.inf, cause="a")
        return jnp.stack(
            [
                jg.survival(law, 3.0),
                jg.quantile(law, 0.5),
                jg.life_expectancy(law, 1.0),
                jg.annuity(law, 1.0, interest=0.0),
                incidence,
            ]
        )

    values, slopes = jax.jit(jax.vmap(lambda rate: jax.jvp(quantities, (rate,), (jnp.ones_like(rate),))))(
        jnp.array([0.3])
    )
    e = np.exp(-0.4)
    np.testing.assert_allclose(values[0], [e**3, np.log(2) / 0.4, 2.5, 1 / (1 - e), 0.75], rtol=tolerance)
    np.testing.assert_allclose(
        slopes[0], [-3 * e**3, -np.log(2) / 0.16, -6.25, -e / (1 - e) ** 2, 0.625], rtol=tolerance
    )


@pytest.mark.slow
def test_simulation_is_differentiable_in_the_parameters(tolerance):
    def mean_time(scale, key):
        return jg.simulate(jg.Weibull(2.0, scale), 50, seed=key).lower.mean()

    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean_time), (None, 0)))(
        4.0, jax.random.split(jax.random.key(0), 2)
    )
    np.testing.assert_allclose(slopes, means / 4, rtol=tolerance)


def test_a_check_that_needs_values_becomes_nan():
    values = jax.jit(lambda exit: jg.pointwise_log_likelihood(jg.Exponential(1.0), jg.lifetimes(entry=2.0, exit=exit)))(
        jnp.array([1.0, 3.0])
    )
    np.testing.assert_array_equal(values, [np.nan, -1])
    assert np.isnan(jax.jit(lambda t: jg.survival(jg.Weibull(), t, given=5.0))(1.0))


def test_formulas_are_bound_first_and_new_data_do_not_trace_again():
    model, traces = jg.Regression(jg.Weibull(), ph="x + group"), []
    with pytest.raises(jg.DataError, match=r"jaxgrad.bind\(model, data\)"):
        jax.jit(jg.log_likelihood)(model, weibull_lives())
    free, rebuild = jg.unconstrain(jg.bind(model, weibull_lives())[0])

    @jax.jit
    def value(free, data):
        traces.append(None)
        return jg.log_likelihood(rebuild(free), data)

    for seed in (0, 1):
        data = jg.bind(rebuild(free), weibull_lives(seed=seed))[1]
        assert value(free, data) == pytest.approx(jg.log_likelihood(model, data), rel=1e-5)
    assert len(traces) == 1


def test_an_array_that_a_float32_jit_has_captured_is_not_rounded():
    rates = np.array([0.1, 0.3])
    model = jg.PiecewiseConstant([1 / 3], rates)
    jax.jit(lambda: model.cumulative_hazard(0.0, 1.0))()
    np.testing.assert_allclose(
        [jg.cumulative_hazard(model, 1.0), model.cumulative_hazard(0.0, 1.0)], 0.7 / 3, rtol=1e-15
    )


@pytest.mark.slow
def test_maximize_equals_fit_under_jit_and_vmap_and_a_failure_is_a_status(tolerance):
    def estimate(event):
        return jg.maximize(MODEL, jg.lifetimes(exit=TABLE["time"], event=event, covariates=TABLE["x"]))

    found = jax.jit(jax.vmap(estimate))(jnp.stack([TABLE["event"], np.zeros(200, bool)]))
    fit = jg.fit(MODEL, jg.lifetimes(exit=TABLE["time"], event=TABLE["event"], covariates=TABLE["x"]))
    assert (found.status == "converged").tolist() == [True, False]
    assert found.log_likelihood[0] == pytest.approx(fit.log_likelihood, rel=tolerance)
    assert found.model.family.shape[0] == pytest.approx(fit.estimates["shape"], rel=tolerance)
    np.testing.assert_allclose(found.covariance[0], fit.covariance, rtol=max(1e-5, 10 * tolerance), atol=1e-7)
    assert np.isnan(found.covariance[1]).all()


@pytest.mark.slow
def test_gradients_through_maximize_agree_with_finite_differences_of_refits():
    def problem(time, weight, x, strength):
        data = jg.lifetimes(exit=time, event=TABLE["event"], weight=weight, covariates=x)
        return data, lambda model: strength * jnp.sum(model.effects[0].coefficients ** 2)

    def summary(model):
        return model.family.shape + model.effects[0].coefficients[0]

    def pure(*inputs):
        data, penalty = problem(*inputs)
        return summary(jg.maximize(MODEL, data, penalty=penalty).model)

    def refit(*inputs):
        data, _ = problem(*inputs)
        return summary(jg.fit(MODEL, data, penalty=jax.tree_util.Partial(ridge, np.array(inputs[3]))).model)

    def ridge(strength, model):
        return strength * jnp.sum(model.effects[0].coefficients ** 2)

    generator = np.random.default_rng(0)
    inputs = [TABLE["time"], generator.uniform(0.5, 2, 200), TABLE["x"], np.array(5.0)]
    with jax.enable_x64(True):
        gradients = jax.jit(jax.grad(pure, (0, 1, 2, 3)))(*inputs)
    for i, gradient in enumerate(gradients):
        step = 1e-5 * generator.normal(size=np.shape(inputs[i]))
        up, down = (refit(*inputs[:i], inputs[i] + sign * step, *inputs[i + 1 :]) for sign in (1, -1))
        assert np.sum(np.asarray(gradient) * step) == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.slow
def test_maximize_on_concrete_values_finds_its_own_start_and_gives_numpy():
    data = jg.lifetimes(exit=1e6 * TABLE["time"], event=TABLE["event"], weight=np.exp(TABLE["x"]))
    found, fit = jg.maximize(jg.Weibull(), data, fixed={"shape": 1.2}), jg.fit(jg.Weibull(), data, fixed={"shape": 1.2})
    assert (str(found.status), found.covariance.dtype) == ("converged", np.float64)
    np.testing.assert_allclose(found.covariance, fit.covariance, rtol=1e-6)
