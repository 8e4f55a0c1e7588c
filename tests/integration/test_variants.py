"""Laws that differ by row in only a few ways, against the built-in closed forms and plain likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxgrad as jg
from tests.support import assert_same_fit

RANDOM = np.random.default_rng(0)
TABLE = {"plan": RANDOM.choice(["a", "b", "c"], 900), "x": RANDOM.normal(size=900)}
LIFE = 5 * RANDOM.weibull(np.select([TABLE["plan"] == "a", TABLE["plan"] == "b"], [0.6, 1.2], 2.0))
LIFE *= np.exp(0.2 * TABLE["x"])


class Power(jg.Hazard):
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    scale: jax.Array = jg.parameter(3.0, jg.positive)

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


class Threshold(Power):
    start: jax.Array = jg.parameter(0.5)

    def hazard(self, t):
        return jnp.where(t > self.start, super().hazard(jnp.where(t > self.start, t - self.start, 1.0)), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("beside", [{}, {"ph": "x"}, {"aft": "x"}], ids=str)
def test_a_factor_on_a_parameter(beside):
    entry = np.where(np.arange(900) % 2, 0.0, LIFE * RANDOM.random(900))
    data = jg.lifetimes(TABLE, entry=entry, exit=np.minimum(LIFE, 12 + entry), event=12 + entry > LIFE)
    own, closed = (
        jg.fit(jg.Regression(law, shape="plan", **beside), data, robust=True) for law in (Power(), jg.Weibull())
    )
    assert_same_fit(own, closed, 1e-6)


def test_each_row_keeps_its_place():
    data = jg.intervals(TABLE, lower=np.floor(LIFE), upper=np.floor(LIFE) + 1)
    model, data = jg.bind(jg.Regression(Power(), shape="plan"), data)
    model = jg.with_parameters(model, dict(zip(list(jg.parameters(model))[2:], np.log([0.5, 2]), strict=True)))
    shape = np.select([TABLE["plan"] == "a", TABLE["plan"] == "b"], [1.0, 0.5], 2.0)
    first, last = (np.floor(LIFE) / 3) ** shape, ((np.floor(LIFE) + 1) / 3) ** shape
    np.testing.assert_allclose(
        jg.pointwise_log_likelihood(model, data), np.log(-np.expm1(first - last)) - first, rtol=1e-9
    )


@pytest.mark.slow
def test_a_threshold_that_moves_has_the_information_of_the_density():
    life = 2 + 3 * np.random.default_rng(1).weibull(3.0, 800)

    def score(point):
        shape, scale, start = point
        u = (life - start) / scale
        parts = [1 / shape + np.log(u) * (1 - u**shape), shape / scale * (u**shape - 1)]
        return np.sum([*parts, (shape * u**shape - shape + 1) / (life - start)], axis=1)

    shape, start, scale = stats.weibull_min.fit(life, 3, loc=2, scale=3)
    best = optimize.root(score, [shape, scale, start], tol=1e-13).x
    information = -np.array([(score(best + step) - score(best - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    fit = jg.fit(Threshold(2.0, 4.0, 1.0), jg.lifetimes(exit=life))
    np.testing.assert_allclose(list(fit.estimates.values()), best, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-4)
