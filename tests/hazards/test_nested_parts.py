"""`Frailty` around `Decrements`, against closed forms and a likelihood that is written out."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxgrad as jg
from jaxgrad.kinds.lives.sketching import adapted
from tests.support import assert_same_fit

RATES = {"prepay": 0.2, "default": 0.1}
VARIANCE = 0.5
CONSTANT = jg.Frailty(jg.Decrements({cause: jg.Exponential(rate) for cause, rate in RATES.items()}), VARIANCE)


def survival(cumulative):
    return (1 + VARIANCE * cumulative) ** (-1 / VARIANCE)


def with_effect():
    causes = jg.Decrements(prepay=jg.Weibull(), default=jg.Exponential())
    return jg.Regression(causes, ph="x")


@pytest.fixture(scope="module")
def loans():
    random = np.random.default_rng(0)
    x = random.normal(size=800)
    factor = random.gamma(1 / VARIANCE, VARIANCE, 800) * np.exp(0.8 * x)
    prepaid = 4 * (random.exponential(size=800) / factor) ** (1 / 2)
    defaulted = 10 * random.exponential(size=800) / factor
    time = np.minimum(np.minimum(prepaid, defaulted), 9.0)
    cause = np.select([time == prepaid, time == defaulted], ["prepay", "default"], "censored")
    return pd.DataFrame({"loan": range(800), "time": time, "cause": cause, "x": x})


@pytest.mark.slow
def test_each_cause_takes_its_share_of_those_who_leave():
    assert jg.cumulative_incidence(CONSTANT, 6, cause="default") == pytest.approx((1 - survival(0.3 * 6)) / 3)
    assert jg.hazard(CONSTANT, 6, cause="prepay") == pytest.approx(0.2 / (1 + VARIANCE * 0.3 * 6))
    assert jg.cumulative_hazard(CONSTANT, 6, 2, cause="default") == pytest.approx(
        np.log(survival(0.3 * 2) / survival(0.3 * 6)) / 3
    )


def test_intervals_with_late_entry():
    data = jg.intervals(entry=[0, 1, 1], lower=[0, 2, 4], upper=[2, 5, np.inf], cause=["default", "prepay", None])
    expected = [
        (1 - survival(0.6)) / 3,
        2 / 3 * (survival(0.6) - survival(1.5)) / survival(0.3),
        survival(1.2) / survival(0.3),
    ]
    np.testing.assert_allclose(jg.pointwise_log_likelihood(CONSTANT, data), np.log(expected), rtol=1e-9)


@pytest.mark.slow
def test_a_history_selects_by_all_that_the_life_has_run_up():
    rows = {"entry": [0, 2], "exit": [2, 5], "cause": ["censored", "default"], "x": [0.0, 1.0]}
    data = jg.lifetimes(rows, entry="entry", exit="exit", cause="cause", id=[1, 1])
    model = jg.Frailty(jg.Regression(CONSTANT.family, ph=jg.Column("x")), VARIANCE)
    cumulative = 0.3 * (2 + 3 * np.e)
    expected = np.log(0.1 * np.e / (1 + VARIANCE * cumulative) * survival(cumulative))
    assert jg.log_likelihood(model, data) == pytest.approx(expected)
    model, data = jg.bind(model, data)
    assert jax.jit(jg.log_likelihood)(model, data) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_fit_is_that_of_a_frailty_shared_by_life(loans, tmp_path):
    data = jg.lifetimes(loans, exit="time", cause="cause")
    fit = jg.fit(jg.Frailty(with_effect()), data)
    assert_same_fit(fit, jg.fit(jg.SharedFrailty(with_effect(), by="loan"), data), 1e-4)

    shape, scale, rate, effect, variance = fit.estimates.values()

    def density(t):
        cumulative = np.exp(effect) * ((t / scale) ** shape + rate * t)
        return np.exp(effect) * rate * (1 + variance * cumulative) ** (-1 / variance - 1)

    jg.save(fit, tmp_path / "fit.json")
    loaded = jg.load(tmp_path / "fit.json").model
    incidence = jg.cumulative_incidence(loaded, 5, cause="default", covariates={"x": 1.0})
    assert incidence == pytest.approx([integrate.quad(density, 0, 5)[0]])


def test_each_cause_places_its_own_knots(loans):
    causes = jg.Decrements(prepay=jg.RoystonParmar(1), default=jg.RoystonParmar(1))
    model = adapted(jg.Frailty(causes), jg.lifetimes(loans, exit="time", cause="cause"))
    for cause in RATES:
        median = loans.time[loans.cause == cause].median()
        assert model.family[cause].knots[1] == pytest.approx(median, rel=0.01)
