"""Laws whose fits and predictions are worked out on the host, against the same laws in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.engine.flat import flatten
from jaxgrad.engine.kernels import derivative_kernel, split_derivatives
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.kinds.lives.pooled import PooledLives
from jaxgrad.numerics.precision import float64


class Power(jg.Hazard):
    shape: jax.Array = jg.parameter(0.6, jg.between(0.05, 4))
    scale: jax.Array = jg.parameter(14.0, jg.positive)

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


class ClosedPower(Power):
    def cumulative_hazard(self, start, end):
        return (end / self.scale) ** self.shape - jnp.where(start > 0, start / self.scale, 1.0) ** self.shape * (
            start > 0
        )


class Rising(jg.Hazard):
    level: jax.Array = jg.parameter(-4.0)
    slope: jax.Array = jg.parameter(0.2, jg.between(0.01, np.inf))

    def hazard(self, t):
        return jnp.exp(self.level + self.slope * t)


class ClosedRising(Rising):
    def cumulative_hazard(self, start, end):
        return (self.hazard(end) - self.hazard(start)) / self.slope


def mixed_lives(unit=1.0, size=300):
    """Exact, censored and interval rows, some late, weighted and of uncertain cause."""
    generator = np.random.default_rng(3)
    entry = generator.uniform(0, 6, size) * (generator.random(size) < 0.4)
    kind, cause = generator.integers(0, 3, size), generator.choice(["a", "b", "either"], size)
    lower = entry + generator.exponential(5, size) * ((kind < 2) | (generator.random(size) < 0.8))
    upper = np.choose(kind, [lower, np.inf, lower + generator.uniform(0.01, 5, size)])
    cause = np.where(kind == 1, None, np.where((kind == 0) & (cause == "either"), "a", cause))
    return jg.intervals(
        entry=entry * unit,
        lower=lower * unit,
        upper=upper * unit,
        cause=cause,
        cause_sets={"either": ["a", "b"]},
        count=generator.integers(0, 4, size),
        weight=generator.uniform(0.5, 2, size),
    )


def derivatives(kind, model, data):
    with float64():
        model, data = jg.bind(model, data)
        packed = kind(flat := flatten(model), data)
        if kind is PackedLives:
            packed.refine(flat.free)
        return packed, split_derivatives(packed.total(derivative_kernel, np.array(flat.free)))


def assert_same(found, expected):
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-9 * abs(other).max())


@pytest.mark.parametrize(("shape", "level"), [(0.6, -4.0), (0.15, -9.0), (3.0, -2.5)])
@pytest.mark.parametrize("coupled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_pool_has_the_derivatives_of_the_closed_form(shape, level, coupled):
    def model(power, rising):
        return jg.Decrements(a=power(shape=shape), b=rising(level=level)) if coupled else power(shape=shape)

    packed, found = derivatives(PooledLives, model(Power, Rising), mixed_lives())
    assert packed.pooled
    assert_same(found, derivatives(PackedLives, model(ClosedPower, ClosedRising), mixed_lives())[1])


@pytest.mark.slow
def test_survival_too_small_for_the_pool_is_left_to_the_kernels():
    packed, found = derivatives(PooledLives, Rising(level=3.0), mixed_lives())
    assert not packed.pooled
    assert_same(found, derivatives(PackedLives, ClosedRising(level=3.0), mixed_lives())[1])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 365.0])
def test_a_pooled_fit_has_the_sandwich_and_the_predictions_of_the_closed_form(unit):
    data = mixed_lives(unit)
    own, closed = (jg.fit(law(scale=14 * unit), data, robust=True) for law in (Power, ClosedPower))
    np.testing.assert_allclose(own.log_likelihood, closed.log_likelihood, rtol=1e-11)
    np.testing.assert_allclose(own.covariance, closed.covariance, rtol=1e-5)
    found, expected = (jg.predict(fit, jg.life_expectancy, np.array([0.0, 3.0]) * unit) for fit in (own, closed))
    np.testing.assert_allclose([found.value, found.upper], [expected.value, expected.upper], rtol=1e-6)


class Fading(jg.Hazard):
    size: jax.Array = jg.parameter(0.1, jg.positive)
    pace: jax.Array = jg.parameter(0.3, jg.positive)

    def hazard(self, t):
        return self.size * t * jnp.exp(-self.pace * t)


class LogMakeham(jg.Hazard):
    constant: jax.Array = jg.parameter(0.01, jg.positive)
    level: jax.Array = jg.parameter(-5.0)
    slope: jax.Array = jg.parameter(0.05)

    def hazard(self, t):
        return self.constant + jnp.exp(self.level + self.slope * t)


@pytest.mark.parametrize("effects", [{}, pytest.param({"ph": "x"}, marks=pytest.mark.slow)])
def test_a_stream_under_a_law_that_needs_edges(tmp_path, effects):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"time": 14 * generator.weibull(0.4, 900), "x": generator.normal(size=900)})
    frame.to_parquet(tmp_path / "lives.parquet")
    own, closed = (jg.Regression(law, **effects) if effects else law for law in (Power(), jg.Weibull()))
    streamed = jg.fit(own, jg.stream(tmp_path / "lives.parquet", exit="time", batch_rows=400))
    expected = jg.fit(closed, jg.lifetimes(frame, exit="time"))
    np.testing.assert_allclose(list(streamed.estimates.values()), list(expected.estimates.values()), rtol=1e-6)


def test_an_assurance_without_interest_where_some_never_leave():
    found = jg.assurance(Fading(), 0, interest=0.0, deferred=np.array([0.0, 2.0]))
    whole = 0.1 / 0.3**2
    np.testing.assert_allclose(found, np.exp([0.0, -whole * (1 - 1.6 * np.exp(-0.6))]) - np.exp(-whole), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [525_960.0, 3.15e7])
def test_a_level_on_the_log_scale_is_found_in_a_fine_unit(unit):
    lives = jg.simulate(jg.Makeham(0.005, 77, 10), 3000, seed=1, entry=np.linspace(40, 90, 3000), withdrawal=95)
    data = jg.lifetimes(entry=lives.entry * unit, exit=lives.lower * unit, event=lives.upper < np.inf)
    np.testing.assert_allclose(jg.fit(LogMakeham(), data).log_likelihood, jg.fit(jg.Makeham(), data).log_likelihood)
