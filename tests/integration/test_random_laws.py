"""Random laws with a known integral: with that integral hidden, every kind of row must give the same fit."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from scipy import integrate

import jaxgrad as jg
from tests.support import assert_same_fit

SEEDS = range(40 if os.environ.get("JAXGRAD_EXHAUSTIVE") else 3)
LIVES, OTHER = 400, 0.4


def hazard(xp, law, t):
    """A power, two windows, a hump and a wave, over times up to `unit`. The second window is hard to read off."""
    u, (opens, width, second, center, spread, cycles) = t / law.unit, law.where
    features = [
        ((u > opens) & (u <= opens + width)) / width,
        (xp.floor((u - second) / width) == 0) / width,
        xp.exp(-(((u - center) / spread) ** 2)) / spread / np.sqrt(np.pi),
        1 + xp.sin(2 * np.pi * cycles * u),
    ]
    rest = sum(law.heights[k] * feature for k, feature in enumerate(features))
    return (law.level * law.shape * u ** (law.shape - 1) + law.extra * rest) / law.unit


def cumulative(xp, law, t):
    u, (opens, width, second, center, spread, cycles) = t / law.unit, law.where
    erf = scipy.special.erf if xp is np else jax.scipy.special.erf
    features = [
        xp.clip((u - opens) / width, 0, 1),
        xp.clip((u - second) / width, 0, 1),
        (erf((u - center) / spread) + erf(center / spread)) / 2,
        u + (1 - xp.cos(2 * np.pi * cycles * u)) / (2 * np.pi * cycles),
    ]
    return law.level * u**law.shape + law.extra * sum(law.heights[k] * feature for k, feature in enumerate(features))


class Hidden(jg.Hazard):
    unit: jax.Array = jg.known()
    where: jax.Array = jg.known()
    heights: jax.Array = jg.known()
    level: jax.Array = jg.parameter(0.7, jg.positive)
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    extra: jax.Array = jg.parameter(1.0, jg.positive)

    def hazard(self, t):
        return hazard(jnp, self, t)


class Closed(Hidden):
    def cumulative_hazard(self, start, end):
        return cumulative(jnp, self, end) - cumulative(jnp, self, start)


def random_fields(random):
    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    opens, second, center = random.permutation([0.15, 0.4, 0.65]) + random.uniform(0, 0.1, 3)
    where = [opens, between(6e-4, 0.05), second, center, between(3e-4, 0.05), between(2, 40)]
    heights = random.uniform(0.15, 0.3, 4) * random.permutation([1, 1, random.integers(2), random.integers(2)])
    return {"unit": between(1e-4, 1e7), "where": np.array(where), "heights": heights, "shape": between(0.15, 4)}


def draw(law, random, entry=0.0, factor=1.0):
    """Lifetimes by bisection of the known integral, in log time."""
    target = cumulative(np, law, entry + np.zeros(LIVES)) + random.exponential(size=LIVES) / factor
    low, high = np.full(LIVES, -90.0), np.full(LIVES, 90.0)
    for _ in range(70):
        below = cumulative(np, law, law.unit * np.exp(middle := (low + high) / 2)) < target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return law.unit * np.exp(high)


def visits(time, unit, random):
    """Each life is seen at a pace of its own, until `unit`."""
    pace = unit / random.integers(8, 30, LIVES)
    lower = np.floor(time / pace) * pace
    return np.where(time < unit, lower, unit), np.where(time < unit, lower + pace, np.inf)


def exact(law, random):
    entry = law.unit * random.uniform(0, 0.5, LIVES) * (random.random(LIVES) < 0.5)
    time = draw(law, random, entry)
    exit, event, weight = np.minimum(time, law.unit), time < law.unit, random.uniform(0.5, 2, LIVES)

    def right(fitted):
        spent = cumulative(np, fitted, exit) - cumulative(np, fitted, entry)
        return weight @ (np.log(np.where(event, hazard(np, fitted, exit), 1)) - spent)

    return lambda law: law, jg.lifetimes(entry=entry, exit=exit, event=event, weight=weight), right


def truncated_intervals(law, random):
    lower, upper = visits(draw(law, random), law.unit, random)
    horizon = np.where(random.random(LIVES) < 0.3, 1.01 * law.unit, np.inf)
    lower, upper, horizon = (each[(upper < np.inf) | (horizon == np.inf)] for each in (lower, upper, horizon))

    def right(fitted):
        def alive(t):
            return np.where(np.isinf(t), 0.0, np.exp(-cumulative(np, fitted, np.where(np.isinf(t), 0.0, t))))

        return np.log((alive(lower) - alive(upper)) / (1 - alive(horizon))).sum()

    return lambda law: law, jg.intervals(lower=lower, upper=upper, horizon=horizon), right


def coupled_groups(law, random):
    edges, other = np.linspace(0, law.unit, 21), random.exponential(law.unit / OTHER, LIVES)
    time = draw(law, random)
    counts = {"a": np.histogram(time[time < other], edges)[0], "b": np.histogram(other[other < time], edges)[0]}

    def right(fitted):
        own, rate = fitted.by_cause()["a"], fitted.by_cause()["b"].rate
        opens, width, second, center, spread, _ = own.where
        breaks = law.unit * np.r_[opens, opens + width, second, second + width, center + spread * np.arange(-6, 7, 2)]

        def alive(t):
            return np.exp(-cumulative(np, own, t) - rate * t)

        def by_other(low, high):
            inside = breaks[(breaks > low) & (breaks < high)]
            return rate * integrate.quad(alive, low, high, points=inside, epsabs=0, epsrel=1e-11, limit=500)[0]

        b = np.array(list(map(by_other, edges[:-1], edges[1:])))
        left = LIVES - counts["a"].sum() - counts["b"].sum()
        return (
            counts["a"] @ np.log(-np.diff(alive(edges)) - b) + counts["b"] @ np.log(b) + left * np.log(alive(edges[-1]))
        )

    return lambda law: jg.Decrements(a=law, b=jg.Exponential()), jg.grouped(edges, counts, entrants=LIVES), right


def with_effect(target):
    """Censored times under `ph`, or with an effect on the level."""

    def rows(law, random):
        x = random.normal(size=LIVES)
        time = draw(law, random, factor=np.exp(0.4 * x) if target == "ph" else 1.0)
        exit, event = np.minimum(time, law.unit), time < law.unit

        def right(fitted):
            own, factor = fitted.family, np.exp(jg.parameters(fitted)[f"{target}.x"] * x)
            if target == "level":
                own = Fields(vars(own) | {"level": own.level * factor})
                factor = 1.0
            return np.sum(
                np.log(np.where(event, factor * hazard(np, own, exit), 1)) - factor * cumulative(np, own, exit)
            )

        data = jg.lifetimes({"x": x}, exit=exit, event=event)
        return lambda law: jg.Regression(law, **{target: "x"}), data, right

    return rows


class Fields:
    def __init__(self, values):
        vars(self).update(values)


KINDS = {
    "exact": exact,
    "truncated intervals": truncated_intervals,
    "coupled groups": coupled_groups,
    "ph": with_effect("ph"),
    "level": with_effect("level"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The maximum lies at a limit")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_that_of_the_closed_form(kind, seed):
    random = np.random.default_rng([seed, len(kind)])
    fields = random_fields(random)
    build, data, right = KINDS[kind](Hidden(**fields), random)
    hidden, closed = (jg.fit(build(family(**fields | {"shape": 1.0})), data) for family in (Hidden, Closed))
    np.testing.assert_allclose(hidden.log_likelihood, right(hidden.model), rtol=1e-9)
    assert hidden.status == closed.status
    if closed.status == "converged":
        assert_same_fit(hidden, closed, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_initial_exposures(seed):
    random = np.random.default_rng(seed)
    law = Hidden(**random_fields(random) | {"unit": 40.0})
    age, chance = np.arange(40), -np.expm1(-np.diff(cumulative(np, law, np.arange(41.0))))
    data = jg.exposures(age=age, deaths=1000 * chance, initial=np.full(40, 1000.0))
    # With the expected deaths as data, the maximum is the truth.
    fit = jg.fit(Hidden(law.unit, law.where, law.heights), data)
    np.testing.assert_allclose(list(fit.estimates.values()), [law.level, law.shape, law.extra], rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_accelerated_clock_on_the_host_and_traced(seed):
    random = np.random.default_rng(seed)
    law, x = Hidden(**random_fields(random)), random.uniform(-1, 1, LIVES)
    lower, upper = visits(draw(law, random), law.unit, random)
    model, data = jg.bind(jg.Regression(law, aft="x"), jg.intervals({"x": x}, lower=lower, upper=upper))
    model, speed = jg.with_parameters(model, {"aft.x": 0.3}), np.exp(-0.3 * x)
    first, last = (np.exp(-cumulative(np, law, speed * np.minimum(t, 2 * law.unit))) for t in (lower, upper))
    right = np.log(first - np.where(np.isinf(upper), 0, last))
    np.testing.assert_allclose(jg.pointwise_log_likelihood(model, data), right, rtol=1e-8)
    with jax.enable_x64(True):
        np.testing.assert_allclose(traced_rows(model, data), right, rtol=1e-6)


@jax.jit
def traced_rows(model, data):
    return jg.pointwise_log_likelihood(model, data)


@pytest.mark.parametrize("seed", SEEDS)
def test_quantities_direct_calls_and_simulation(seed):
    random = np.random.default_rng(seed)
    law = Hidden(**random_fields(random))
    times = law.unit * np.sort(random.uniform(0, 1, 300))
    right = cumulative(np, law, times)
    np.testing.assert_allclose(law.cumulative_hazard(0, times), right, rtol=1e-8)
    np.testing.assert_allclose(jg.survival(law, times), np.exp(-right), rtol=1e-8)
    np.testing.assert_allclose(jg.quantile(law, -np.expm1(-right)), times, rtol=1e-6)
    lives = jg.simulate(law, 4000, seed=seed, withdrawal=law.unit)
    share = (lives.upper[:, None] <= times).mean(axis=0)
    assert np.abs(share + np.expm1(-right)).max() < 1.95 / np.sqrt(4000)
