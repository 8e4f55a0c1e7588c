import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgrad import crude
from jaxgrad.errors import DataError
from jaxgrad.observations import combine, exposures, grouped, intervals, lifetimes

FIGURES = ["deaths", "central", "hazard", "standard_error", "lower", "upper"]


@pytest.mark.parametrize("weight", [None, np.arange(300) % 4])
def test_yearly_bins_of_exact_times_are_the_table_of_exposures(weight):
    random = np.random.default_rng(0)
    entry = random.uniform(60, 63, 300).round(1)
    exit = entry + 0.1 + random.exponential(2, 300).round(1)
    data = lifetimes(entry=entry, exit=exit, cause=random.choice(["a", "b", "censored"], 300), weight=weight)
    table = crude.exposure_table(data, cause="b").query("61 <= age < 66")
    assert_allclose(crude.binned_hazard(data, np.arange(61, 67), cause="b")[FIGURES], table[FIGURES])
    chosen = crude.binned_hazard(data)
    assert_allclose(chosen[["deaths", "central"]].sum(), crude.exposure_table(data)[["deaths", "central"]].sum())


def test_exposures_keep_their_ages_and_count_each_once():
    data = exposures(age=[60, 60, 61, 63], deaths={"a": [1, 1, 2, 0], "b": [3, 0, 4, 0]}, central=[50, 50, 80, 10])
    found = crude.binned_hazard(data)
    assert_allclose(found[["time", "hazard"]], [[60.5, 5 / 100], [61.5, 6 / 80], [62.5, np.nan], [63.5, 0]])
    assert found.upper[3] == pytest.approx(-np.log(0.025) / 10)
    assert crude.binned_hazard(data, [60, 62], cause="a").hazard[0] == pytest.approx(4 / 180)
    mixed = combine(data, lifetimes(entry=[60], exit=[61], cause=["a"]))
    assert crude.binned_hazard(mixed, [60, 61]).hazard[0] == pytest.approx(6 / 101)


def test_initial_exposures_give_the_hazard_of_their_q():
    found = crude.binned_hazard(exposures(age=[60, 61], deaths=[10, 50], initial=100, variance_ratio=4))
    assert_allclose(found.hazard, -np.log([0.9, 0.5]))
    assert_allclose(found.standard_error, 2 * np.sqrt([0.1 / 90, 0.5 / 50]), rtol=0.025)


def test_grouped_deaths_give_the_hazard_of_each_interval():
    found = crude.binned_hazard(grouped([0, 1, 3, 4, 5], [10, 45, 0, 45], entrants=100))
    assert_allclose(found.hazard, [-np.log(0.9), -np.log(0.5) / 2, 0, np.nan], rtol=1e-6)
    assert_allclose(found.standard_error, [(0.1 / 90) ** 0.5, (0.5 / 45) ** 0.5 / 2, 0, np.nan], rtol=1e-5)
    assert found.upper[2] > 0


@pytest.mark.slow
def test_a_cause_of_grouped_deaths_has_its_share():
    data = grouped([0, 1, 2, 3], {"a": [10, 5, 30], "b": [10, 15, 30]}, entrants=100)
    expected = [-np.log(0.8) / 2, -np.log(0.75) / 4, np.nan]
    assert_allclose(crude.binned_hazard(data, cause="a").hazard, expected, rtol=1e-6)


def test_overlapping_intervals_under_truncation_find_a_constant_hazard():
    random = np.random.default_rng(1)
    time, horizon = random.exponential(1, 3000), random.choice([2, 3, np.inf], 3000)
    time, horizon = time[time < horizon], horizon[time < horizon]
    width = random.choice([0.5, 1], len(time))
    upper = np.ceil(time / width) * width
    found = crude.binned_hazard(intervals(lower=upper - width, upper=upper, horizon=horizon), [0, 0.5, 1.5, 3])
    assert (abs(found.hazard - 1) < 3 * found.standard_error).all() and (found.standard_error < 0.1).all()


@pytest.mark.parametrize("bins", [0, 2.5, [1], [2, 1], [0, np.inf]])
def test_bad_bins_are_refused(bins):
    with pytest.raises(DataError, match="bins must be"):
        crude.binned_hazard(lifetimes(exit=[1, 2]), bins)
