"""Quantities along a `History` for every kind of model, and their derivatives in named covariates."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxgrad as jg

PATH = np.sin(np.arange(12.0))


def bound(model, table, values):
    return jg.with_parameters(jg.bind(model, jg.lifetimes(table, exit=1.0))[0], values)


@pytest.mark.parametrize(
    ("formula", "values", "effect", "slope"),
    [
        ("x + sex", {"ph.x": 0.5, "ph.sex[T.m]": 0.2}, 0.5 * PATH + 0.2, 0.5),
        ("I(x**2):sex", {"ph.I(x ** 2):sex[m]": 0.5}, 0.5 * PATH**2, PATH),
    ],
)
def test_the_gradient_in_a_named_path(formula, values, effect, slope):
    model = bound(jg.Regression(jg.Exponential(0.02), ph=formula), {"x": [0.0, 1.0], "sex": ["f", "m"]}, values)

    def left(x):
        history = jg.History({"month": np.arange(12.0), "x": x, "sex": "m"}, start="month")
        return jg.survival(model, 12.0, covariates=history).sum()

    monthly = 0.02 * np.exp(effect)
    assert_allclose(jax.jit(jax.grad(left))(PATH), -slope * monthly * np.exp(-monthly.sum()), rtol=1e-4, atol=1e-9)


def test_a_predictor_exports_for_any_number_of_rows():
    model = bound(jg.Regression(jg.Exponential(0.1), ph="x + sex"), {"x": [0.0, 1.0], "sex": ["f", "m"]}, {"ph.x": 0.5})
    by_matrix = jg.Regression(jg.Exponential(0.1), ph=lambda row: 0.5 * row[0])

    def predictor(x):
        named = jg.annuity(model, 0.0, interest=0.0, term=2, covariates={"x": x, "sex": "f"})
        return named, jg.survival(by_matrix, np.array([1.0, 5.0]), covariates=x[:, None])

    exported = jax.export.export(jax.jit(predictor))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32))
    x = np.linspace(-1, 1, 7, dtype=np.float32)
    annuities, survivals = exported.call(x)
    assert_allclose(annuities, 1 + np.exp(-0.1 * np.exp(0.5 * x)), rtol=1e-5)
    assert_allclose(survivals, np.exp(-np.outer(0.1 * np.exp(0.5 * x), [1, 5])), rtol=1e-5)


class Ramp(jg.Hazard):
    level: jax.Array = jg.parameter(0.015, jg.positive)
    gain: jax.Array = jg.covariate("gain")

    def hazard(self, t):
        return self.level * (1 - jnp.exp(-t / 6)) * jnp.exp(self.gain)


@pytest.mark.slow
def test_incidence_under_a_shared_factor_and_an_own_law():
    model = jg.SharedFrailty(jg.Decrements(prepay=Ramp(), default=jg.Weibull(1.4, 70.0)), by="region", variance=0.5)
    months = np.tile(np.arange(36.0), 3)
    path = jg.History({"loan": np.arange(108) // 36, "month": months, "gain": np.sin(months)}, start="month", id="loan")
    t = (np.arange(36_000) + 0.5) / 1000
    default = 1.4 / 70 * (t / 70) ** 0.4
    steps = (default + 0.015 * (1 - np.exp(-t / 6)) * np.exp(np.sin(np.floor(t)))) / 1000
    base = 1 + 0.5 * (np.cumsum(steps) - steps / 2)
    expected = np.sum((default * base**-3)[12_000:]) / 1000 * (1 + 0.5 * steps[:12_000].sum()) ** 2
    assert_allclose(jg.cumulative_incidence(model, 36, cause="default", given=12, covariates=path), expected, rtol=1e-6)


@pytest.mark.slow
def test_moves_follow_a_scenario_with_an_effect_that_they_share():
    moves = {("A", "B"): jg.Exponential(0.1), ("B", "A"): jg.Exponential(0.2), ("B", "D"): jg.Exponential(0.05)}
    moves["A", "B"] = jg.Regression(moves["A", "B"], ph=jg.Column("stress"))
    model = jg.Regression(jg.MultiState(moves), aft=jg.Column("calm"))
    table = {"year": np.arange(3), "stress": np.array([1.0, 0.5, -0.3]), "calm": np.array([0.0, 0.4, 0.1])}
    expected = np.eye(3)
    for rate, calm in zip(0.1 * np.exp(table["stress"]), table["calm"], strict=True):
        expected = expected @ expm(np.array([[-rate, rate, 0], [0.2, -0.25, 0.05], [0, 0, 0]]) * np.exp(-calm))
    found = jg.transition_probability(model, 3, source="A", target="D", covariates=jg.History(table, start="year"))
    assert_allclose(found, expected[0, 2], rtol=1e-7)


@pytest.mark.slow
def test_each_of_a_couple_follows_the_path_from_its_own_age():
    law = jg.Regression(jg.Gompertz(86.0, 9.0), ph=jg.Column("ill"))
    model = jg.JointLives(law, law, "frank", 3.0)
    path = jg.History({"from": [0, 5], "first.ill": [0.0, 1.0], "second.ill": [0.5, 0.0]}, start="from")

    def alive(age, duration, before, after):
        levels = np.exp((np.array([0, age + min(duration, 5), age + duration]) - 86) / 9)
        return np.exp(-np.diff(levels) @ np.exp([before, after]))

    def both(duration):
        u, v = alive(65, duration, 0, 1), alive(60, duration, 0.5, 0)
        return -np.log1p(np.expm1(-3 * u) * np.expm1(-3 * v) / np.expm1(-3)) / 3

    assert_allclose(jg.survival(model.joint_life(65, 60), 12, covariates=path), both(12) / both(0), rtol=1e-10)


def test_rows_in_any_order_make_the_same_paths_and_none_are_copied_if_they_are_in_order():
    table = {"loan": np.arange(360_000) // 360, "month": np.arange(360_000) % 360.0}
    table["x"] = np.sin(table["loan"] + table["month"])
    tracemalloc.start()
    history = jg.History(table, start="month", id="loan")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table["x"].nbytes
    order = np.random.default_rng(0).permutation(360_000)
    shuffled = jg.History({name: column[order] for name, column in table.items()}, start="month", id="loan")
    model = jg.Regression(jg.Exponential(0.002), ph=jg.Column("x"))
    expected = np.exp(-0.002 * np.exp(table["x"]).reshape(-1, 360).sum(axis=1))
    assert_allclose(jg.survival(model, 360, covariates=history), expected, rtol=1e-12)
    assert_allclose(jg.survival(model, 360, covariates=shuffled), expected[shuffled.ids], rtol=1e-12)
