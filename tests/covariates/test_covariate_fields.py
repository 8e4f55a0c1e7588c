"""Fields that hold a row's covariates, and effects with a value for each element of a parameter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxgrad as jg
from tests.models.test_constraints import EDGES, D, Rising, Shares

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(2, 200))
TIME = RANDOM.exponential(10 * np.exp(-0.5 * X + 0.2 * Y))
TABLE = {"x": X, "y": Y, "time": TIME}
DATA = jg.lifetimes(TABLE, exit="time", covariates=["x", "y"])


class One(jg.Hazard):
    level: jax.Array = jg.parameter(-2.0)
    slope: jax.Array = jg.parameter(0.3)
    x: jax.Array = jg.covariate("x")

    def hazard(self, t):
        return jnp.exp(self.level + self.slope * self.x)


class Two(jg.Hazard):
    level: jax.Array = jg.parameter(-2.0)
    slopes: jax.Array = jg.parameter([0.0, 0.0])
    row: jax.Array = jg.covariate(["x", "y"])

    def cumulative_hazard(self, start, end):
        return jnp.exp(self.level + self.slopes @ self.row) * (end - start)


class Whole(Two):
    row: jax.Array = jg.covariate()


def regression(*columns):
    """The estimates of an exponential regression, and their covariance."""
    design = np.stack([np.ones(200), *columns])
    best = optimize.root(lambda b: design @ (1 - TIME * np.exp(b @ design)), np.zeros(len(design)), tol=1e-13).x
    return best, np.linalg.inv(design * TIME * np.exp(best @ design) @ design.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "columns"),
    [(One(), [X]), (One(x="y"), [Y]), (Two(), [X, Y]), (Two(row=["y", "x"]), [Y, X]), (Whole(), [X, Y])],
)
def test_a_fit_is_the_regression_and_survives_saving(law, columns, tmp_path):
    fit, (best, covariance) = jg.fit(law, DATA), regression(*columns)
    np.testing.assert_allclose(list(fit.estimates.values()), best, rtol=1e-6)
    np.testing.assert_allclose(np.linalg.solve(covariance, fit.covariance), np.eye(len(best)), atol=1e-6)
    jg.save(fit, tmp_path / "fit.json")
    loaded, row = jg.load(tmp_path / "fit.json", custom=[type(law)]), np.array([1, *(c[0] for c in columns)])
    assert repr(loaded.model) == repr(fit.model)
    found, rate = jg.predict(loaded, jg.hazard, 1.0, covariates=DATA[:1]), np.exp(best @ row)
    np.testing.assert_allclose(np.ravel(found[:2]), [rate, rate * np.sqrt(row @ covariance @ row)], rtol=1e-5)


def test_streams_tracing_and_simulation(tmp_path):
    pd.DataFrame(TABLE).to_parquet(tmp_path / "rows.parquet", index=False)
    fit = jg.fit(Two(), jg.stream(tmp_path / "rows.parquet", batch_rows=70, exit="time"))
    np.testing.assert_allclose(list(fit.estimates.values()), regression(X, Y)[0], rtol=1e-6)
    traced = jax.jit(jg.log_likelihood)(*jg.bind(fit.model, DATA))
    assert traced == pytest.approx(fit.log_likelihood, rel=1e-5)
    law = Two(slopes=[0.5, 1.0])
    drawn, plain = jg.simulate(law, covariates=TABLE, seed=1), jg.simulate(jg.Exponential(1.0), 200, seed=1)
    np.testing.assert_allclose(drawn.lower, plain.lower / np.exp(-2 + 0.5 * X + Y), rtol=1e-8)


@pytest.mark.parametrize(
    ("part", "hazard"),
    [
        (lambda law: jg.Scaled(law, 2.0), lambda h: 2 * h),
        (lambda law: jg.Sum(a=law, b=jg.Exponential(0.5)), lambda h: h + 0.5),
        (lambda law: jg.Frailty(law, 1.0), lambda h: h / (1 + 3 * h)),
        (lambda law: jg.Regression(law, level=jg.Column("y")), lambda h: h * np.exp(Y)),
    ],
)
def test_inside_parts(part, hazard):
    found = jg.hazard(part(Two(slopes=[0.3, 0])), 3.0, covariates=TABLE)
    np.testing.assert_allclose(found, hazard(np.exp(-2 + 0.3 * X)), rtol=1e-10)


def test_a_number_in_the_fields_place_is_not_fitted():
    assert One(x=2).hazard(1.0) == pytest.approx(np.exp(-1.4))
    assert list(jg.parameters(One(x=2))) == ["level", "slope"]
    assert repr(One()) == "One(level=-2.0, slope=0.3, x=Column('x'))"
    with pytest.raises(ValueError, match="takes a column's name, a list of names, or finite numbers"):
        One(x=None)
    with pytest.raises(TypeError, match="takes a column's name, a list of names, or nothing"):
        jg.covariate(3)


def test_missing_covariates_are_named():
    for call in (lambda: One().hazard(1.0), lambda: jg.survival(One(), 1.0), lambda: jg.simulate(One(), 5, seed=0)):
        with pytest.raises(jg.DataError, match=r"depends on covariates through Column\('x'\).*covariates="):
            call()
    for column, message in [({"z": Y}, "no column 'y'"), ({"y": ["a", "b"] * 100}, "'y' is not a number"),
                            ({"y": [np.nan, *Y[1:]]}, "'y' is missing or infinite in 1 row")]:  # fmt: skip
        with pytest.raises(jg.DataError, match=message):
            jg.fit(Two(), jg.lifetimes({"x": X} | column, exit=TIME))
    with pytest.raises(jg.DataError, match="reads the 'covariates' matrix, and none was given"):
        jg.fit(Whole(), jg.lifetimes(exit=TIME))


class Each(eqx.Module):
    slopes: jax.Array

    def __call__(self, row):
        return self.slopes * row[0]


@pytest.mark.slow
def test_an_effect_with_a_value_for_each_element():
    other = np.array([30.0, 20, 15, 80])
    table = {"age": [0, 1, 2, 3] * 2, "deaths": [*D, *other], "central": [1000] * 8, "x": [0] * 4 + [1] * 4}
    data = jg.exposures(table, age="age", deaths="deaths", central="central", covariates=["x"])
    fit = jg.fit(jg.Regression(jg.PiecewiseConstant([1, 2, 3]), rates=Each(np.zeros(4))), data)
    np.testing.assert_allclose(list(fit.estimates.values())[4:], np.log(other / D), atol=1e-7)
    np.testing.assert_allclose(list(fit.standard_errors.values())[4:], np.sqrt(1 / D + 1 / other), rtol=1e-5)


def test_such_effects_on_shares_and_gaps():
    effect, ages = Each(np.log([1.0, 2, 3, 4])), EDGES[:-1] + 0.5
    np.testing.assert_allclose(jg.hazard(jg.Regression(Shares(), w=effect), ages, covariates=[1.0])[0], D / 1000)
    found = jg.hazard(jg.Regression(Rising(), x=effect), ages, covariates=[1.0])[0]
    np.testing.assert_allclose(np.log(found), [-4, -3, -1.5, 0.5])


@pytest.mark.parametrize(
    ("target", "message"),
    [("ph", "one number a row, but Each gave"), ("total", "one number a row, but it"), ("w", r"in the shape \(4,\)")],
)
def test_an_effect_of_the_wrong_shape(target, message):
    with pytest.raises(ValueError, match=message):
        jg.hazard(jg.Regression(Shares(), **{target: Each(np.zeros(3))}), 1.0, covariates=[1.0])


def test_a_penalty_reads_a_coefficient_by_name():
    def score(b):
        residuals = 1 - TIME * np.exp(b[0] + b[1] * X)
        return [residuals.sum(), residuals @ X - 100 * b[1]]

    fit = jg.fit(jg.Regression(jg.Exponential(), ph="x"), DATA, penalty=lambda m: 50 * jg.parameters(m)["ph.x"] ** 2)
    assert fit.estimates["ph.x"] == pytest.approx(optimize.root(score, [-2, 0]).x[1])
