import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxgrad import crude
from jaxgrad.crude.amounts import huber_constant
from jaxgrad.errors import DataError

LAW = {"mu": 7.9, "sigma": 0.9}
CANDIDATES = [("lives", 0), ("capped", 0), ("capped", 1), ("capped", 1.5), ("capped", 2), ("amounts", 0)]


def falling(amount):
    return 0.034 - 0.0016 * math.log(amount)


def test_hubers_constants():
    assert_allclose(
        [huber_constant(c) for c in (0.5, 1, 1.5, 2, 2.5)], [0.1851, 0.5161, 0.7785, 0.9205, 0.9776], atol=5e-5
    )


def test_variances_with_one_rate_for_all():
    def ratio(rule, c=1.5):
        found = crude.amount_error(rule, c=c, **LAW, q=0.02)
        assert found.bias == 0
        return found.variance / (0.02 * 0.98)

    assert_allclose([ratio("lives"), ratio("amounts")], [1, math.exp(0.81)], rtol=1e-10)
    assert ratio("amounts") == pytest.approx(2.248, abs=5e-4)
    found = [[ratio(rule, c) for rule in ("trimmed", "capped", "clipped")] for c in (2, 1.5, 1)]
    assert_allclose(found, [[1.743, 1.830, 1.827], [1.631, 1.615, 1.604], [1.634, 1.411, 1.371]], atol=5e-4)


def test_bias_variance_and_crossovers_where_the_rate_falls_with_the_amount():
    bias, variance = np.transpose([crude.amount_error(rule, c=c, **LAW, q=falling) for rule, c in CANDIDATES])
    assert_allclose(bias, [0.001296, 0.000835, 0.000422, 0.000248, 0.000124, 0], atol=5e-7)
    assert_allclose(variance, [0.020904, 0.022913, 0.027645, 0.031107, 0.034703, 0.041401], atol=5e-7)
    assert (-np.diff(variance) / np.diff(bias**2)).round().tolist() == [2046, 9106, 29_803, 78_013, 432_586]
    assert round((variance[-1] - variance[0]) / bias[0] ** 2) == 12_203


@pytest.mark.parametrize(("place", "lives"), list(enumerate([1, 2046, 9106, 29_803, 78_013, 432_586])))
def test_each_rule_is_best_from_its_crossover(place, lives):
    def best(lives):
        frame = crude.choose_rule(lives, **LAW, q=falling, rules=["lives", "capped", "amounts"], c=[0, 1, 1.5, 2])
        return tuple(frame.fillna(0).loc[0, ["rule", "c"]])

    # The figures are rounded to the nearest life.
    assert best(lives + (place > 0)) == CANDIDATES[place]
    assert place == 0 or best(lives - 1) == CANDIDATES[place - 1]


def test_the_best_c_beats_a_fine_grid():
    found, grid = (
        crude.choose_rule(20_000, **LAW, q=falling, rules=["capped"], c=c) for c in (None, np.arange(0.5, 2, 0.05))
    )
    assert found.c[0] == pytest.approx(grid.c[0], abs=0.05)
    assert found.mean_squared_error[0] <= grid.mean_squared_error[0]


def test_a_rate_with_a_step():
    found = crude.amount_error("lives", **LAW, q=lambda amount: 0.02 if amount < math.exp(7.9 + 0.9 * 0.3) else 0.01)
    assert found.bias == pytest.approx(0.01 * (stats.norm.cdf(0.3) - stats.norm.cdf(0.3 - 0.9)), rel=1e-8)


def test_the_real_cell():
    cell = {"c": 1.5, "mu": 7.865, "sigma": 0.9216}
    variances = [crude.amount_error(rule, **cell, q=0.01693).variance for rule in ("lives", "amounts", "capped")]
    assert_allclose(np.sqrt(np.divide(variances, 383)), [0.0066, 0.0101, 0.0084], atol=5e-5)
    assert round(crude.by_amount([1], [1], rule="capped", **cell).upper_limit) == 10_378


@pytest.mark.parametrize(
    ("rule", "weights"),
    [("lives", [1, 1, 1, 1]), ("amounts", [1, 10, 20, 1000]), ("capped", [1, 10, 20, 50]), ("clipped", [2, 10, 20, 50]),
     ("trimmed", [1, 10, 20, 0])],
)  # fmt: skip
def test_the_five_rules_by_hand(rule, weights):
    options = {"rule": rule, "c": 1, "mu": math.log(10), "sigma": math.log(5)}
    assert_allclose(crude.amount_weights([1, 10, 20, 1000], **options), weights)
    found = crude.by_amount([1, 0, 0, 1], [1, 10, 20, 1000], **options)
    assert found.q == pytest.approx((weights[0] + weights[3]) / sum(weights))


def test_a_large_sample_has_the_error_that_theory_gives():
    random, lives = np.random.default_rng(0), 400_000
    amount = random.lognormal(7.9, 0.9, lives).round()
    found = crude.by_amount(random.random(lives) < 0.34 - 0.016 * np.log(amount), amount, rule="capped")
    theory = crude.amount_error("capped", **LAW, q=lambda amount: 10 * falling(amount))
    assert_allclose([found.mu, found.sigma], [7.9, 0.9], atol=0.005)
    assert lives * found.standard_error**2 == pytest.approx(theory.variance, rel=0.01)


def test_hubers_estimates_for_copper_in_flour():
    # 24 determinations, with the estimates that statsmodels documents.
    copper = [2.2, 2.4, 2.5, 2.7, 2.8, 2.9, 3.03, 3.1, 3.37, 3.4, 3.5, 3.6, 3.7, 3.77, 5.28, 28.95]
    count = [2, 2, 1, 1, 1, 1, 2, 1, 1, 3, 1, 1, 4, 1, 1, 1]
    found = crude.by_amount(0, np.exp(copper), rule="capped", count=count)
    assert_allclose([found.mu, found.sigma], [3.20549808, 0.6736526], atol=1e-7)


def test_the_location_is_the_median_at_c_zero_or_where_most_amounts_are_equal():
    assert crude.by_amount(0, [1, 4, 9, 100], rule="capped", c=0).upper_limit == pytest.approx(6)
    assert crude.amount_weights([10_000] * 19 + [10**6], rule="trimmed").tolist() == [10_000] * 19 + [0]
    assert crude.amount_weights([7], rule="clipped") == pytest.approx(7)


@pytest.mark.parametrize("mean", [0.3, 1, 2.5])
def test_counting_policies_multiplies_the_variance(mean):
    extra = np.arange(60)
    found = crude.by_amount(0, 1 + extra, rule="policies", count=1000 * stats.poisson.pmf(extra, mean))
    assert found.relative_variance == pytest.approx(1 + mean / (1 + mean) ** 2)
    assert found.variance_ratio == pytest.approx(1 + mean + mean / (1 + mean))


def test_limits_where_no_one_or_everyone_died():
    none, everyone = (crude.by_amount([died] * 10, 500) for died in (0, 1))
    assert (none.q, none.upper) == (0, pytest.approx(1 - 0.025**0.1))
    assert (everyone.q, everyone.lower) == (1, pytest.approx(0.025**0.1))


@pytest.mark.parametrize("rule", ["capped", "clipped", "trimmed"])
def test_an_amount_that_is_not_positive_is_named(rule):
    table = pd.DataFrame({"died": [0, 1, 0], "assured": [5, 0, -2]})
    message = r"'assured' is not positive in 2 rows \(row 2: assured 0; row 3: assured -2\)"
    with pytest.raises(DataError, match=message):
        crude.by_amount("died", "assured", table=table, rule=rule)
    with pytest.raises(DataError, match=message):
        crude.by_amount(table.died, table.assured, rule=rule)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: crude.by_amount([1], [1], rule="winsorized"), "rule must be one of"),
        (lambda: crude.by_amount([1], [1], rule="capped", c=-1), "c must be"),
        (lambda: crude.by_amount([1, None], [1, 2]), "'died' is missing"),
        (lambda: crude.by_amount([1], [1.5], rule="policies"), "whole number of policies"),
        (lambda: crude.by_amount([1], [0]), "weight 0"),
        (lambda: crude.amount_error("lives", **LAW, q=math.log), "q must lie between 0 and 1"),
        (lambda: crude.amount_error("lives", mu=8, sigma=2500, q=0.1), "logarithms"),
        (lambda: crude.choose_rule(0, **LAW, q=0.1), "must be positive"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(DataError, match=message):
        call()
