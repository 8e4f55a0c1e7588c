"""Panels that are drawn under a transformation, or for the parametric bootstrap, against matrix exponentials."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxgrad as jg
from jaxgrad.likelihood.kind import kind_of
from tests.kinds.states.equations import MOVES, RATES, STATES, generator

MODEL = jg.MultiState({move: jg.Exponential(rate) for move, rate in zip(MOVES, RATES, strict=True)})
LIVES = 4000


def from_well(t):
    return linalg.expm(t * generator(RATES))[0]


def last_states(data):
    return data.target[np.append(data.life[1:] != data.life[:-1], True)]


def shares(states):
    return np.bincount(states, minlength=3) / len(states)


@pytest.mark.slow
def test_under_jit_a_key_gives_the_same_visits_with_empty_rows_among_them():
    def drawn(key):
        return jg.simulate(MODEL, LIVES, seed=key, visits=[1, 2, 4], exact=["dead"])

    with jax.enable_x64():
        traced = jax.tree.map(np.asarray, jax.jit(drawn)(jax.random.key(0)))
    np.testing.assert_allclose(shares(last_states(traced)), from_well(4), atol=0.025)
    np.testing.assert_array_equal(traced.count == 0, traced.start == traced.end)
    pd.testing.assert_frame_equal(traced[traced.count > 0].to_pandas(), drawn(jax.random.key(0)).to_pandas())


@pytest.mark.slow
def test_whole_paths_have_their_likelihood_under_the_same_trace_and_are_never_cut():
    def drawn(key):
        data = jg.simulate(MODEL, 200, seed=key, withdrawal=6.0, max_moves=3)
        return data, jg.pointwise_log_likelihood(MODEL, data)

    data, values = jax.tree.map(np.asarray, jax.jit(drawn)(jax.random.key(0)))
    rates = generator(RATES)
    moved = data.source != data.target
    expected = rates.diagonal()[data.source] * (data.end - data.start)
    expected[moved] += np.log(rates[data.source, data.target][moved])
    too_many = np.isnan(data.count)
    assert 0 < too_many.mean() < 0.1
    np.testing.assert_allclose(values, np.where(too_many, np.nan, expected), atol=1e-5)
    with pytest.raises(jg.DataError, match="over 3 moves"):
        jg.simulate(MODEL, LIVES, seed=0, withdrawal=6.0, max_moves=3)


def redrawn(model, data, **options):
    model, data = jg.bind(model, data)
    with jax.enable_x64():
        sample = kind_of(model).redrawn(model, data, options.get("withdrawal"), options.get("edges"))
        return sample(np.random.default_rng(1))


@pytest.mark.parametrize("exact", [(), ["dead"], True])
def test_lives_that_died_are_given_the_later_visits_of_others(exact):
    ages = np.random.default_rng(0).uniform(50, 60, LIVES)
    ends = ages + np.where(np.arange(LIVES) % 2, 2, 6)
    data = jg.simulate(MODEL, seed=0, entry=ages, withdrawal=ends, visits=np.arange(1, 7), exact=exact)
    new = redrawn(MODEL, data)
    elapsed = new.end - ages[new.life]
    for t, followed in ((2, 1.0), (6, 0.5)):
        alive = np.bincount(new.target[np.isclose(elapsed, t)], minlength=3)[:2]
        np.testing.assert_allclose(alive / LIVES, followed * from_well(t)[:2], atol=0.025)


@pytest.mark.slow
def test_covariates_that_change_are_followed_unless_a_life_was_absorbed():
    model = jg.Regression(MODEL, ph=jg.Column("x"))
    visits = {"id": 1, "time": [0, 1, 3], "x": [0.0, 1.0, 1.0], "count": LIVES}

    def panel(*states):
        frame = pd.DataFrame(visits | {"state": states})
        return jg.panel(frame, id="id", time="time", state="state", count="count", state_sets={"alive": STATES[:2]})

    new = redrawn(model, panel("well", "alive", "ill"))
    np.testing.assert_allclose(shares(last_states(new)), from_well(1 + 2 * np.e), atol=0.025)
    assert {new.states[state] for state in new.target[new.end == 1]} == {"alive", "dead"}
    with pytest.raises(jg.DataError, match="would have gone on"):
        redrawn(model, panel("well", "well", "dead"))


@pytest.mark.slow
def test_a_table_of_counts_is_shared_out_anew():
    table = {"from": "well", "to": STATES, "count": [6e5, 2e5, 2e5]}
    new = redrawn(MODEL, jg.transitions(pd.DataFrame(table), source="from", target="to", count="count", period=2.0))
    np.testing.assert_allclose(new.count / 1e6, from_well(2), atol=0.002)
