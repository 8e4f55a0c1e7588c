"""Simulated lives follow their model, and are observed as asked."""

import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg

TRUTH = jg.Decrements(accident=jg.Exponential(0.01), ageing=jg.Gompertz(82.0, 10.0))


def test_late_entry_and_a_horizon_give_the_truncated_law():
    data, law = jg.simulate(jg.Weibull(2.0, 10.0), 4000, seed=1, entry=5, horizon=12), stats.weibull_min(2, scale=10)
    assert stats.kstest((law.cdf(data.lower) - law.cdf(5)) / (law.cdf(12) - law.cdf(5)), "uniform").pvalue > 0.01


@pytest.mark.parametrize("edges", [None, np.arange(50, 101, 5)], ids=["exact", "grouped"])
def test_a_fit_gives_back_the_truth_with_causes_entry_and_withdrawal(edges):
    entry = np.random.default_rng(0).uniform(50, 70, 6000)
    data = jg.simulate(TRUTH, seed=2, entry=entry, withdrawal=jg.Exponential(0.03), edges=edges)
    fit = jg.fit(jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), data)
    assert 0.3 < np.isinf(data.upper).mean() < 0.6
    for name, true in jg.parameters(TRUTH).items():
        assert fit.estimates[name] == pytest.approx(true, abs=3 * fit.standard_errors[name])


def test_a_seed_repeats_the_draw():
    first, again, other = (jg.simulate(jg.Weibull(), 4000, seed=seed).lower for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()


def test_lives_that_never_leave_need_a_withdrawal():
    with pytest.raises(jg.DataError, match="never leave. Give a withdrawal"):
        jg.simulate(jg.LogLinear(-4.0, -0.02), 50, seed=0)
    with pytest.raises(jg.DataError, match="one positive number of lives"):
        jg.simulate(jg.Weibull(), 5, entry=[1, 2])
