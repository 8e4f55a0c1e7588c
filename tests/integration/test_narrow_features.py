"""Windows, seasons and singularities that a few nodes to a row would miss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.special import ndtr

import jaxgrad as jg
from jaxgrad.integration.rules.antiderivative import Antiderivative, Style
from jaxgrad.integration.rules.panels import Span

RESETS = np.array([12.0, 24, 36, 48, 60])


class Resets(jg.Hazard):
    base: jax.Array = jg.parameter(0.01, jg.positive)
    extra: jax.Array = jg.parameter(0.1, jg.positive)

    def hazard(self, t):
        return self.base + self.extra * jnp.any((t > RESETS) & (t <= RESETS + 1))


class DeclaredResets(Resets):
    def jump_times(self):
        return jnp.r_[RESETS, RESETS + 1]


class ResetsByRemainder(Resets):
    def hazard(self, t):
        return self.base + self.extra * jnp.where((t % 12 < 1) & (t**2 > 100) & (t**2 < 4000), 1, 0)


class OwnWeibull(jg.Hazard):
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    scale: jax.Array = jg.parameter(1.0, jg.positive)

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


class Seasonal(jg.Hazard):
    level: jax.Array = jg.parameter(-3.3)
    swing: jax.Array = jg.parameter(0.5)

    def hazard(self, t):
        return jnp.exp(self.level) * (1 + self.swing * jnp.sin(2 * jnp.pi * t))


class Spike(jg.Hazard):
    """A smooth hump at 123.4, with nothing to give it away."""

    width: jax.Array = jg.known()
    base: jax.Array = jg.parameter(0.01, jg.positive)
    mass: jax.Array = jg.parameter(0.1, jg.positive)

    def hazard(self, t):
        return self.base + self.mass * jax.scipy.stats.norm.pdf(t, 123.4, self.width)


def in_windows(t):
    return np.clip(t[:, None] - RESETS, 0, 1).sum(1)


@pytest.mark.parametrize("family", [DeclaredResets, Resets, ResetsByRemainder])
def test_yearly_windows_give_events_over_exposure(family):
    random, grid = np.random.default_rng(0), np.r_[0, np.sort(np.r_[RESETS, RESETS + 1]), 1e4]
    life = np.interp(random.exponential(size=600), 0.004 * grid + 0.1 * in_windows(grid), grid)
    exit = np.minimum(life, random.uniform(60, 360, 600))
    event, inside = life == exit, ((exit[:, None] > RESETS) & (exit[:, None] <= RESETS + 1)).any(1)
    base = (event & ~inside).sum() / (exit.sum() - in_windows(exit).sum())
    extra = (event & inside).sum() / in_windows(exit).sum() - base
    fit = jg.fit(family(), jg.lifetimes(exit=exit, event=event))
    np.testing.assert_allclose(list(fit.estimates.values()), [base, extra], rtol=1e-6)


@pytest.mark.parametrize("position", np.random.default_rng(0).uniform(1, 359, 6).round(3))
def test_a_window_of_a_two_thousandth_is_found_with_no_event_in_it(position):
    class Window(Spike):
        def hazard(self, t):
            return self.base + self.mass * (jnp.floor((t - self.width) / 0.18) == 0)

    law, data = Window(position, 0.01, 3.0), jg.lifetimes(exit=[360.0, 360.0], event=[0, 0])
    np.testing.assert_allclose(jg.log_likelihood(law, data), -2 * (3.6 + 0.54), rtol=1e-9)


def test_events_that_cluster_show_a_hump_far_narrower_than_that():
    random, n, width = np.random.default_rng(1), 500, 1e-4
    life = random.exponential(200, n)
    life = np.where((life > 123.4) & (random.random(n) < -np.expm1(-0.5)), random.normal(123.4, width, n), life)
    exit, event = np.minimum(life, 360), life < 360
    law = Spike(width, 0.005, 0.5)
    hazards = 0.005 + 0.5 * np.exp(-(((exit - 123.4) / width) ** 2) / 2) / width / np.sqrt(2 * np.pi)
    right = np.log(hazards[event]).sum() - np.sum(0.005 * exit + 0.5 * ndtr((exit - 123.4) / width))
    np.testing.assert_allclose(jg.log_likelihood(law, jg.lifetimes(exit=exit, event=event)), right, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.1, 0.5])
def test_a_coupled_cause_whose_hazard_is_infinite_at_zero(shape):
    def alive(t):
        return np.exp(-((t / 10) ** shape) - 0.05 * t)

    edges = np.arange(11.0)
    b = np.array([0.05 * integrate.quad(alive, low, low + 1, epsrel=1e-12)[0] for low in edges[:-1]])
    # With the expected counts as data, the maximum is the truth.
    data = jg.grouped(edges, {"a": 20000 * (-np.diff(alive(edges)) - b), "b": 20000 * b}, entrants=20000)
    fit = jg.fit(jg.Decrements(a=OwnWeibull(), b=jg.Exponential()), data)
    np.testing.assert_allclose(list(fit.estimates.values()), [shape, 10, 0.05], rtol=1e-5)


def seasonal_integral(t):
    return np.exp(-3.3) * (t + 0.5 * (1 - np.cos(2 * np.pi * t)) / (2 * np.pi))


def traced_rows(exit, panels=None):
    with jax.enable_x64(True):
        rows = jax.jit(lambda t: jg.pointwise_log_likelihood(Seasonal(), jg.lifetimes(exit=t, event=0), panels=panels))
        return np.asarray(rows(exit))


@pytest.mark.slow
def test_a_traced_integral_over_many_seasons_is_right():
    exit = np.random.default_rng(0).uniform(100, 140, 20)
    np.testing.assert_allclose(traced_rows(exit), -seasonal_integral(exit), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("panels", [None, 8])
def test_too_many_seasons_for_a_traced_search_give_nan_and_never_a_wrong_number(panels):
    exit = np.geomspace(1, 3000, 20)
    found = traced_rows(exit, panels)
    told = np.isnan(found)
    assert told[-1]
    np.testing.assert_allclose(found[~told], -seasonal_integral(exit)[~told], rtol=1e-6)


@pytest.mark.slow
def test_a_mesh_found_beforehand_copes_with_them():
    exit = np.geomspace(1, 3000, 20)
    mesh = jg.find_mesh(Seasonal(), jg.lifetimes(exit=exit, event=0))
    np.testing.assert_allclose(traced_rows(exit, mesh), -seasonal_integral(exit), rtol=1e-8)


@pytest.mark.slow
def test_a_direct_call_copes_with_them():
    ends = np.geomspace(1, 3000, 20_000)
    np.testing.assert_allclose(Seasonal().cumulative_hazard(0.0, ends), seasonal_integral(ends), rtol=1e-8)


@pytest.mark.slow
def test_a_time_that_rounding_puts_past_a_table_keeps_its_slope():
    with jax.enable_x64(True):
        table = Antiderivative.of(jnp.exp, jnp.array([1.0, 2.0, 3.0, 3.0]), Span(1.0, 2.0, 3.0, 3.0), Style())
        slopes = jax.grad(jax.tree.map(jnp.asarray, table).between, (0, 1))(np.nextafter(1.0, 0), np.nextafter(3.0, 4))
    np.testing.assert_allclose(slopes, [-np.e, np.e**3], rtol=1e-9)
