"""Gompertz's equation and two-cause Makeham against the general fit, and when they have a root."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import classical
from jaxgrad.observations.sketch import sketch
from tests.hazards.table import FAMILIES, sample


def assert_equals_fit(found, fit):
    assert_allclose(list(found.estimates.values()), list(fit.estimates.values()), rtol=1e-8)
    assert_allclose(list(found.standard_errors.values()), list(fit.standard_errors.values()), rtol=1e-5)
    errors = np.outer(*[list(fit.standard_errors.values())] * 2)
    assert_allclose(found.covariance / errors, np.asarray(fit.covariance) / errors, atol=1e-5)
    assert_allclose(found.log_likelihood, fit.log_likelihood, rtol=1e-11)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e7])
def test_gompertz_equals_the_general_fit(unit):
    lives = sample(FAMILIES["Gompertz"], 400, seed=0)
    counts = np.random.default_rng(0).integers(0, 4, 400)
    data = jg.lifetimes(entry=lives["entry"] * unit, exit=lives["exit"] * unit, event=lives["event"], count=counts)
    assert_equals_fit(classical.gompertz(data), jg.fit(jg.Gompertz(), data))


def test_the_root_satisfies_the_equations_whenever_the_conditions_hold():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        entry = random.uniform(0, 3, 4)
        exit, event = entry + random.exponential(size=4) ** 2, np.append(True, random.random(3) < 0.5)
        data, mean = jg.lifetimes(entry=entry, exit=exit, event=event), exit[event].mean()
        exists = ((entry - mean) ** 2).sum() > ((exit - mean) ** 2).sum() and mean < exit.max()
        outcomes.add(classical.why_no_gompertz(data))
        assert (classical.why_no_gompertz(data) is None) == exists
        if exists:
            mode, scale = classical.gompertz(data).estimates.values()
            at_exit, at_entry = np.exp((exit - mode) / scale), np.exp((entry - mode) / scale)
            assert_allclose((at_exit - at_entry).sum(), event.sum(), rtol=1e-8)
            assert_allclose((exit @ at_exit - entry @ at_entry) / event.sum(), mean + scale, rtol=1e-8)
    assert len(outcomes) == 3


@pytest.mark.parametrize(
    ("exit", "event", "reason"),
    [([1.1, 1.2, 1.5, 30], [1, 1, 1, 0], "does not rise"), ([90, 95, 97, 100], [0, 0, 0, 1], "last time observed")],
)
def test_the_family_gives_the_same_reason(exit, event, reason):
    data = jg.lifetimes(entry=1, exit=exit, event=event)
    for solve in (classical.gompertz, lambda data: jg.fit(jg.Gompertz(), data)):
        with pytest.raises(jg.FitError, match=reason):
            solve(data)


def test_the_families_start_at_the_root():
    lives = sample(FAMILIES["Gompertz"], 400, seed=1)
    logs = {"entry": np.log(np.maximum(lives["entry"], 1e-9)) + 30, "exit": np.log(lives["exit"]) + 30}
    (start,) = jg.Gompertz().starting_points(sketch(jg.lifetimes(**lives)))
    assert jg.parameters(start) == pytest.approx(classical.gompertz(jg.lifetimes(**lives)).estimates, rel=0.02)
    # Weibull is Gompertz in log time.
    mode, scale = classical.gompertz(jg.lifetimes(**lives | logs)).estimates.values()
    (start,) = jg.Weibull().starting_points(sketch(jg.lifetimes(**lives)))
    assert_allclose([start.shape, start.scale], [1 / scale, np.exp(mode - 30)], rtol=0.02)


def test_two_cause_makeham_equals_the_general_fit():
    lives = sample(FAMILIES["Gompertz"], 400, seed=2)
    accident = lives["entry"] + np.random.default_rng(0).exponential(200, 400)
    cause = np.where(accident < lives["exit"], "accident", np.where(lives["event"], "age", ""))
    data = jg.lifetimes(entry=lives["entry"], exit=np.minimum(accident, lives["exit"]), cause=cause)
    fit = jg.fit(jg.Decrements(accident=jg.Exponential(), age=jg.Gompertz()), data)
    assert_equals_fit(classical.makeham(data, constant="accident"), fit)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: classical.gompertz(jg.intervals(lower=[1, 2], upper=[2, 2])), "events in intervals"),
        (lambda: classical.gompertz(jg.exposures(age=[1], deaths=[1], central=[9])), "exposures by age"),
        (lambda: classical.gompertz(jg.lifetimes(exit=[1, 2], cause=["a", "b"]), cause="c"), "no cause 'c'"),
        (lambda: classical.gompertz(jg.lifetimes(exit=[1, 2], event=1, cause=["a", ""]), cause="a"), "uncertain"),
        (lambda: classical.makeham(jg.lifetimes(exit=[1, 2, 3], cause=list("abc")), constant="a"), "two causes"),
    ],
)
def test_what_it_does_not_cover_is_refused(call, message):
    with pytest.raises(jg.DataError, match=message):
        call()
