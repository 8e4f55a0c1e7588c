"""A hump that the first rule steps over, in one of two grouped causes. Expected counts must give back the truth."""

import itertools

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxgrad as jg

pytestmark = pytest.mark.slow
TRUTH = [0.003, 0.4, 0.002]


class Humped(jg.Hazard):
    base: jax.Array = jg.parameter(0.01, jg.positive)
    extra: jax.Array = jg.parameter(0.1, jg.positive)

    def hazard(self, t):
        return self.base + self.extra * norm.pdf(t, 41.0, 0.2)


class Integrated(Humped):
    def cumulative_hazard(self, start, end):
        return self.base * (end - start) + self.extra * (norm.cdf(end, 41.0, 0.2) - norm.cdf(start, 41.0, 0.2))


def survival(t):
    return np.exp(-0.005 * t - 0.4 * stats.norm.cdf(t, 41, 0.2))


EDGES = np.arange(0, 361, 60.0)
OTHERS = 0.002 * np.array(
    [integrate.quad(survival, *ends, points=[39, 41, 43])[0] for ends in itertools.pairwise(EDGES)]
)
DATA = jg.grouped(EDGES, {"a": 1e5 * (-np.diff(survival(EDGES)) - OTHERS), "b": 1e5 * OTHERS}, entrants=1e5)


@pytest.mark.parametrize(("law", "start"), [(Humped, [0.01, 0.1, 0.01]), (Humped, TRUTH), (Integrated, TRUTH)])
def test_the_fit_finds_it(law, start):
    model = jg.Decrements(a=law(*start[:2]), b=jg.Exponential(start[2]))
    fit = jg.fit(model, DATA)
    np.testing.assert_allclose(list(fit.estimates.values()), TRUTH, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(jg.log_likelihood(fit.model, DATA), abs=1e-6)
    assert fit.log_likelihood >= jg.log_likelihood(model, DATA) - 1e-6


def test_a_built_in_hump():
    held = {"a.infant": 0.003, "a.decline": 1e-12, "a.peak": 41.0, "a.width": 0.2, "a.mode": 1e4, "a.scale": 10.0}
    fit = jg.fit(jg.Decrements(a=jg.Thiele(), b=jg.Exponential()), DATA, fixed=held)
    assert fit.estimates["a.hump"] == pytest.approx(0.4 * stats.norm.pdf(0, 0, 0.2), rel=1e-4)
