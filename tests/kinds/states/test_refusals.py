"""Panels and models that cannot be used, and what is said of them."""

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from tests.kinds.states.equations import constant, model, panel, visits


def history(*states, times=None, **columns):
    own = pd.DataFrame({"id": "k7", "time": times or range(len(states)), "state": states, **columns})
    return pd.concat([visits(3).astype({"id": str}), own], ignore_index=True)


NO_RECOVERY = jg.MultiState({move: jg.Exponential() for move in [("well", "ill"), ("ill", "dead"), ("well", "dead")]})


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (history("well", "ill", times=[1, 1]), "two states at one time"),
        (history("well", "dead", "well"), "after an absorbing state"),
        (history("well", "dead", "dead"), "after an absorbing state"),
        (history("well", "sick"), "a state is not in the model"),
    ],
)
def test_a_bad_life_is_named_with_its_rows_or_dropped_whole(frame, message):
    with pytest.raises(jg.DataError, match=rf"(?i){message}.*'k7'.*row {len(frame) - 1}.*row {len(frame)}"):
        jg.bind(constant(), panel(frame))
    with pytest.warns(jg.DataWarning, match=message):
        data = jg.bind(constant(), panel(frame, invalid="drop"), invalid="drop")[1]
    assert jg.log_likelihood(constant(), data) == pytest.approx(jg.log_likelihood(constant(), panel(visits(3))))


def test_a_move_that_the_model_forbids_also_across_a_set_of_states():
    frame = pd.DataFrame({"id": 5, "time": [0, 1, 2], "state": ["ill", "alive", "well"]})
    for rows in (frame, frame.iloc[[0, 2]]):
        with pytest.raises(jg.DataError, match=r"forbids a move \(id 5"):
            jg.fit(NO_RECOVERY, panel(rows, state_sets={"alive": ["well", "ill"]}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: panel(history("well", None)), "'state'.* is missing"),
        (lambda: panel(history("well", "ill", times=[0, np.inf])), "'time'"),
        (lambda: panel(visits(3).assign(n=lambda f: f.time), count="n"), "changes within one"),
        (lambda: panel(visits(3).assign(id=lambda f: f.index)), "No life has two visits"),
        (lambda: panel(history("alive", "ill"), state_sets={"alive": ["well", "ill"]}), "begins in a set"),
        (lambda: jg.fit(constant(), panel(visits(3), exact=["died"])), "exact names 'died'"),
        (lambda: jg.fit(constant(), panel(visits(3), exact="dead", state_sets={9: ["ill", "dead"]})), "out of the set"),
        (lambda: jg.fit(model(constant().terms, clock="reset"), panel(visits(3))), "fully observed"),
        (lambda: jg.transitions({"a": ["x"], "x": [90], "y": [10]}, source="a", target=["x", "y"], count=5), "percent"),
        (lambda: jg.transition_probability(constant(), 1, source="well", target="gone"), "no state 'gone'"),
        (lambda: jg.expected_moves(constant(), 1, source="well", move=("dead", "ill")), "no move"),
        (lambda: jg.simulate(constant(), 5, source="dead"), "absorbing"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(jg.DataError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.MultiState({"well": jg.Exponential()}), "pairs of states"),
        (lambda: jg.MultiState({(1, 1): jg.Exponential()}), "leads nowhere"),
        (lambda: jg.MultiState({(1, 2): jg.Exponential(), ("1", "2"): jg.Weibull()}), "moves that differ"),
        (lambda: jg.fit(constant(), jg.lifetimes(exit=[1.0])), "takes panel"),
        (lambda: jg.fit(jg.Weibull(), panel(visits(3))), "needs a MultiState"),
        (lambda: jg.survival(constant(), 1), "transition_probability"),
        (lambda: jg.time_in_state(jg.Weibull(), 1, source=1, target=2), "must be a MultiState"),
    ],
)
def test_the_wrong_kind_of_model(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_row_of_percentages_that_falls_short():
    with pytest.warns(jg.DataWarning, match="as little as 28.0% in 1 row"):
        jg.transitions({"a": ["x"], "x": [19], "y": [9]}, source="a", target=["x", "y"], count=50, percent=True)
