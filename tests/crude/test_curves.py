from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxgrad import crude
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.observations import exposures, grouped, intervals, lifetimes

LIVES = pd.read_csv(Path(__file__).with_name("reference_lives.csv"))
CURVES = pd.read_csv(Path(__file__).with_name("reference_curves.csv"))
ESTIMATES = [crude.kaplan_meier, crude.nelson_aalen, crude.aalen_johansen]


def lives(weighted=False):
    return lifetimes(LIVES, entry="entry", exit="exit", cause="cause", weight="weight" if weighted else None)


def from_r(name, weighted):
    return CURVES[(CURVES.name == name) & (CURVES.weighted == weighted)]


@pytest.mark.parametrize("weighted", [False, True])
def test_kaplan_meier_and_nelson_aalen_equal_r(weighted):
    found, expected = crude.kaplan_meier(lives(weighted)), from_r("survival", weighted)
    columns = ["time", "survival", "standard_error", "lower", "upper"]
    assert_allclose(found[columns], expected[["time", "value", "error", "lower", "upper"]], rtol=1e-9)
    found, expected = crude.nelson_aalen(lives(weighted)), from_r("cumulative_hazard", weighted)
    assert_allclose(found[["cumulative_hazard", "standard_error"]], expected[["value", "error"]], rtol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("cause", ["death", "lapse"])
def test_aalen_johansen_equals_r(cause, weighted):
    found, expected = crude.aalen_johansen(lives(weighted)).query("cause == @cause"), from_r(cause, weighted)
    assert_allclose(found[["time", "incidence", "standard_error"]], expected[["time", "value", "error"]], atol=1e-9)
    assert ((found.lower <= found.incidence) & (found.incidence < found.upper)).all()


@pytest.mark.parametrize("estimate", [*ESTIMATES, crude.turnbull])
def test_a_count_is_that_many_rows(estimate):
    count = np.arange(len(LIVES)) % 4
    counted = lifetimes(LIVES, entry="entry", exit="exit", cause="cause", count=count)
    pd.testing.assert_frame_equal(estimate(counted), estimate(lives()[np.repeat(np.arange(len(LIVES)), count)]))


def test_a_decrement_treats_the_other_causes_as_withdrawals():
    alone = lifetimes(LIVES, entry="entry", exit="exit", event=LIVES.cause == "death")
    pd.testing.assert_frame_equal(crude.nelson_aalen(lives(), cause="death"), crude.nelson_aalen(alone))
    with pytest.raises(DataError, match="The causes are death, lapse"):
        crude.kaplan_meier(lives(), cause="surrender")


def test_an_event_at_time_zero_has_everyone_at_risk():
    data = lifetimes(exit=[0, 0, 1, 2], event=[1, 0, 1, 0])
    assert_allclose(crude.kaplan_meier(data).survival, [3 / 4, 3 / 8, 3 / 8])
    assert_allclose(crude.turnbull(data).survival, [3 / 4, 3 / 8])


def test_limits_are_exact_where_no_one_or_everyone_died():
    none = crude.kaplan_meier(lifetimes(exit=[1], event=[0], count=[10]))
    assert_allclose(none[["survival", "lower", "upper"]].iloc[0], [1, 0.025**0.1, 1])
    everyone = lifetimes(exit=np.arange(1, 11))
    assert_allclose(crude.kaplan_meier(everyone)[["survival", "lower", "upper"]].iloc[-1], [0, 0, 1 - 0.025**0.1])
    assert_allclose(crude.aalen_johansen(everyone)[["incidence", "lower", "upper"]].iloc[-1], [1, 0.025**0.1, 1])


@pytest.mark.parametrize("estimate", [crude.kaplan_meier, crude.turnbull])
def test_an_early_empty_risk_set_is_pointed_out(estimate):
    data = lifetimes(entry=[0, 2, 2, 2], exit=[1, 3, 4, 5], event=[1, 1, 1, 0])
    with pytest.warns(DataWarning, match="Everyone at risk left at 1"):
        estimate(data)
    assert_allclose(estimate(data, given=2).survival[:2], [2 / 3, 1 / 3])


def test_a_gap_is_pointed_out():
    with pytest.warns(DataWarning, match="No one is at risk from 1 to 2"):
        crude.nelson_aalen(lifetimes(entry=[0, 2], exit=[1, 3], event=[0, 1]))


@pytest.mark.parametrize("estimate", ESTIMATES)
def test_rows_that_would_be_misread_are_refused(estimate):
    with pytest.raises(DataError, match=r"interval in 1 row \(row 2"):
        estimate(intervals(lower=[1, 1], upper=[1, 2]))
    with pytest.raises(DataError, match="right truncation"):
        estimate(lifetimes(exit=[1, 2], horizon=[3, 3]))
    with pytest.raises(DataError, match="needs lives"):
        estimate(exposures(age=[60], deaths=[1], central=[10]))


def test_incidence_refuses_unknown_causes():
    with pytest.raises(DataError, match=r"cause is not known in 1 row \(row 2"):
        crude.aalen_johansen(lifetimes(exit=[1, 2], event=[1, 1], cause=["a", None]))


@pytest.mark.parametrize("weighted", [False, True])
def test_turnbull_on_exact_times_equals_r(weighted):
    found = crude.turnbull(lives(weighted))
    expected = from_r("survival", weighted).set_index("time").loc[found.time]
    assert_allclose(found[["survival", "standard_error"]], expected[["value", "error"]], rtol=1e-6)


def test_turnbull_on_intervals_equals_r():
    step = np.where(np.arange(1, len(LIVES) + 1) % 3 == 0, 2, 1)
    upper = np.ceil(LIVES.exit / step) * step
    found = crude.turnbull(intervals(lower=upper - step, upper=upper.where(LIVES.cause != "censored")))
    # R puts an interval's mass at its middle, and stops its iteration at about four decimals.
    expected = from_r("turnbull", False)
    at_end = expected.value.to_numpy()[np.searchsorted(expected.time, found.time, side="right") - 1]
    assert_allclose(found.survival, at_end, atol=5e-4)


def test_turnbull_on_current_status_is_the_isotonic_regression():
    random = np.random.default_rng(1)
    seen = np.sort(random.uniform(0, 3, 2000))
    died = random.exponential(size=2000) < seen
    found = crude.turnbull(intervals(lower=np.where(died, 0, seen), upper=np.where(died, seen, np.inf)))
    expected = optimize.isotonic_regression(died.astype(float)).x
    assert_allclose(1 - found.survival, expected[np.searchsorted(seen, found.time)], atol=1e-7)


def test_turnbull_on_a_cohort_is_binomial():
    found = crude.turnbull(grouped([0, 1, 2, 3], [10, 20, 30], entrants=100))
    survival = np.array([0.9, 0.7, 0.4])
    assert_allclose(found.survival, survival, rtol=1e-7)
    assert_allclose(found.standard_error, np.sqrt(survival * (1 - survival) / 100), rtol=1e-6)


def test_turnbull_under_right_truncation_is_the_product_limit_in_reverse_time():
    random = np.random.default_rng(2)
    time, horizon = random.weibull(2, 600), random.uniform(0.2, 3, 600)
    time, horizon = time[time < horizon], horizon[time < horizon]
    found = crude.turnbull(lifetimes(exit=time, horizon=horizon))
    at_risk = np.array([((time <= t) & (t <= horizon)).sum() for t in np.sort(time)])[1:]
    expected = np.cumprod((1 - 1 / at_risk)[::-1])[::-1]
    greenwood = expected * np.sqrt(np.cumsum((1 / (at_risk * (at_risk - 1)))[::-1])[::-1])
    assert_allclose(1 - found.survival[:-1], expected, atol=1e-6)
    assert_allclose(found.standard_error[:-1], greenwood, rtol=1e-4)


def test_turnbull_with_intervals_and_both_truncations_maximizes_the_likelihood():
    random = np.random.default_rng(3)
    time, entry = random.integers(1, 7, 600), random.integers(0, 3, 600)
    horizon = entry + random.integers(3, 7, 600)
    time, entry, horizon = (values[(entry < time) & (time <= horizon)] for values in (time, entry, horizon))
    lower = np.maximum(time - random.integers(1, 3, len(time)), entry)

    def cumulative(free):
        return np.append(0, np.cumsum(np.exp(np.append(free, 0)))) / (1 + np.exp(free).sum())

    def loss(free):
        by = cumulative(free)
        return -np.log((by[time] - by[lower]) / (by[np.minimum(horizon, 6)] - by[entry])).sum()

    expected = cumulative(optimize.minimize(loss, np.zeros(5), jac="3-point", tol=1e-9).x)
    found = crude.turnbull(intervals(entry=entry, lower=lower, upper=time, horizon=horizon))
    assert_allclose(1 - found.survival, expected[1:], atol=1e-6)


@pytest.mark.slow
def test_turnbull_interpolates_the_errors_of_many_intervals():
    data = lifetimes(exit=np.arange(1.0, 4001))
    found = crude.turnbull(data)[10:-10]
    assert_allclose(found.standard_error, np.sqrt(found.survival * (1 - found.survival) / 4000), rtol=0.01)


def test_turnbull_without_events_has_no_rows():
    assert crude.turnbull(lifetimes(exit=[1, 2], event=[0, 0])).empty
