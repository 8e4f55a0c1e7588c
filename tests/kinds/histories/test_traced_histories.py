"""Histories that are drawn under a transformation."""

import jax
import numpy as np
import pytest

import jaxgrad as jg

PATH = jg.History({"from": [0, 2, 4], "x": [0.0, 1.0, -0.5]}, start="from")
MODEL = jg.Frailty(jg.Regression(jg.Exponential(0.2), ph=jg.Column("x")), variance=0.5)


@pytest.mark.slow
def test_late_entrants_have_the_survival_and_the_likelihood_of_their_path():
    def drawn(key, entry):
        data = jg.simulate(MODEL, 4000, covariates=PATH, entry=entry, withdrawal=6.0, seed=key)
        return data, jg.log_likelihood(MODEL, data)

    def cumulative(t):
        return 0.2 * np.interp(t, [0, 2, 4, 6], np.cumsum([0, 2, 2 * np.e, 2 * np.exp(-0.5)]))

    data, value = jax.tree.map(np.asarray, jax.jit(drawn)(jax.random.key(0), 3.0))
    times = data.upper[np.isfinite(data.upper)].astype(float)
    exits = np.append(times, np.full(4000 - len(times), 6.0))
    log_survival = -2 * np.log((1 + 0.5 * cumulative(exits)) / (1 + 0.5 * cumulative(3)))
    log_hazard = np.log(0.2 / (1 + 0.5 * cumulative(times))) + np.where(times <= 4, 1.0, -0.5)
    assert 1 - len(times) / 4000 == pytest.approx(np.exp(log_survival[-1]), abs=0.025)
    assert value == pytest.approx(log_survival.sum() + log_hazard.sum(), rel=1e-4)
