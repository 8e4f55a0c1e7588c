import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxgrad import crude
from jaxgrad.crude.pearson import pearson_quantiles
from jaxgrad.errors import DataError
from jaxgrad.observations import grouped, intervals, lifetimes

AT_41 = [992, 986, 982, 980], {"death": [3, 0, 1, 0], "disability": [2, 3, 0, 1]}
FIGURES = ["q", "standard_error", "additive", "sprague"]


def test_seals_figures():
    found = crude.product_estimate([1000, 999, 994], [0, 4, 1])
    assert_allclose([1000 * getattr(found, name) for name in FIGURES], [5.006, 2.233, 5.006, 5.000], atol=5e-4)
    expected = [[4.039, 2.016, 4.034, 4.044], [6.068, 2.470, 6.055, 6.061]]
    assert_allclose(1000 * crude.product_estimate(*AT_41)[FIGURES], expected, atol=5e-4)


@pytest.mark.parametrize(
    ("at_risk", "events"), [([5, 4, 6], [1, 2, 1]), ([3], [1]), ([7, 2, 4, 3, 5], [3, 1, 0, 2, 1])]
)
def test_the_moments_equal_those_of_every_outcome(at_risk, events):
    lives = np.array(at_risk)
    outcomes = np.array(list(itertools.product(*(range(n + 1) for n in at_risk))))
    chance = stats.binom.pmf(outcomes, lives, events / lives).prod(axis=1)
    q = 1 - (1 - outcomes / lives).prod(axis=1)
    second, third, fourth = (chance @ (q - chance @ q) ** k for k in (2, 3, 4))
    expected = [chance @ q, second**0.5, third / second**1.5, fourth / second**2]
    assert_allclose(crude.product_estimate(at_risk, events)[:4], expected, rtol=1e-12)


def test_a_large_study_loses_no_digits():
    at_risk, events = [10**7, 9_000_000, 12_000_000], [3, 40, 7]
    raw = [Fraction(1)] * 4
    for n, d in zip(at_risk, events, strict=True):
        p, (a, b, c) = Fraction(n - d, n), (math.perm(n - 1, j) for j in (1, 2, 3))
        piece = p, (p + a * p**2) / n, (p + 3 * a * p**2 + b * p**3) / n**2
        piece += ((p + 7 * a * p**2 + 6 * b * p**3 + c * p**4) / n**3,)
        raw = [x * y for x, y in zip(raw, piece, strict=True)]
    mean = raw[0]
    fourth = raw[3] - 4 * mean * raw[2] + 6 * mean**2 * raw[1] - 3 * mean**4
    found = crude.product_estimate(at_risk, events)
    assert found.kurtosis == pytest.approx(float(fourth / (raw[1] - mean**2) ** 2), rel=1e-10)


@pytest.mark.parametrize(
    "law",
    [stats.beta(2, 7), stats.beta(9, 0.7), stats.uniform(), stats.norm(), stats.gamma(3), stats.invgamma(11),
     stats.betaprime(3, 12), stats.t(9), stats.t(1e5)],
    ids=lambda law: law.dist.name,
)  # fmt: skip
def test_a_pearson_curve_is_found_from_its_moments(law):
    mean, variance, skewness, excess = map(float, law.stats("mvsk"))
    levels = np.array([0.025, 0.4, 0.975])
    assert_allclose(mean + variance**0.5 * pearson_quantiles(levels, skewness, excess + 3), law.ppf(levels), rtol=1e-6)


def test_type_four_is_found_from_its_moments():
    def integral(power, center=0.0, end=np.inf):
        return integrate.quad(
            lambda x: (x - center) ** power * (1 + x * x) ** -6 * np.exp(3 * np.arctan(x)), -np.inf, end
        )[0]

    mean = integral(1) / integral(0)
    second, third, fourth = (integral(k, mean) / integral(0) for k in (2, 3, 4))
    found = mean + second**0.5 * pearson_quantiles(np.array([0.025, 0.975]), third / second**1.5, fourth / second**2)
    assert_allclose([integral(0, end=x) / integral(0) for x in found], [0.025, 0.975], rtol=1e-6)


def test_the_interval_holds_the_middle_of_the_estimates_distribution():
    lives, events = np.array([900, 700, 1100]), np.array([9, 14, 6])
    draws = np.random.default_rng(0).binomial(lives, events / lives, (200_000, 3))
    found = crude.product_estimate(lives, events)
    assert_allclose(
        [found.lower, found.upper], np.quantile(1 - (1 - draws / lives).prod(axis=1), [0.025, 0.975]), rtol=0.005
    )


def test_the_additive_form_adds_up_and_is_binomial_in_a_closed_cohort():
    table = crude.product_estimate([100, 70], {"a": [10, 20], "b": [20, 5]})
    assert_allclose(table.additive, [0.3, 0.25])
    assert_allclose(table.additive_standard_error, np.sqrt([0.3 * 0.7 / 100, 0.25 * 0.75 / 100]))


def test_no_deaths_all_deaths_and_no_lives():
    none, everyone = crude.product_estimate([20], [0]), crude.product_estimate([20, 12], [8, 12])
    assert (none.q, none.lower, none.upper) == (0, 0, pytest.approx(1 - 0.025**0.05))
    assert (everyone.q, everyone.lower, everyone.upper) == (1, pytest.approx(0.025**0.05), 1)
    assert np.isnan(crude.product_estimate([10, 0, 5], [1, 0, 1])[:8]).all()
    assert np.isnan(crude.product_estimate([0], [0])).all()
    assert crude.product_estimate([3, 0], [3, 0]).q == 1


@pytest.mark.parametrize(
    ("at_risk", "events", "message"),
    [([5, 2], [1, 3], r"more 'events' than lives in 'at_risk' in 1 row \(row 2"), ([5], [-1], "negative"),
     ([5, 4], [1], "lengths differ"), ([5], {"a": [3], "b": [3]}, "more 'events'")],
)  # fmt: skip
def test_bad_counts_are_refused(at_risk, events, message):
    with pytest.raises(DataError, match=message):
        crude.product_estimate(at_risk, events)


def test_records_give_seals_figures():
    rows = [(41.1, "death", 3), (41.2, "disability", 2), (41.3, "disability", 3), (41.6, "death", 1)]
    rows += [(41.9, "disability", 1), (41.25, None, 1), (41.5, None, 1), (41.75, None, 1), (42, None, 979)]
    exit, cause, count = zip(*rows, strict=True)
    table = crude.product_table(lifetimes(entry=41, exit=exit, cause=cause, count=count))
    counted = crude.product_estimate(*AT_41)
    assert_allclose(table.xs(41, level="age").loc[counted.index, counted.columns[:8]], counted.iloc[:, :8])
    assert table.additive["all", 41] == pytest.approx(counted.additive.sum())
    # The three withdrawals miss a year and a half between them.
    assert table.sprague["death", 41] == pytest.approx(4 / (992 - 1.5 - 3))


def test_records_give_the_ratios_of_kaplan_meier():
    random = np.random.default_rng(1)
    entry = random.uniform(59, 63, 500).clip(60).round(2)
    exit = (entry + 0.01 + random.exponential(2, 500)).clip(max=64).round(2)
    data = lifetimes(entry=entry, exit=exit, event=(random.random(500) < 0.5) & (exit < 64), weight=random.random(500))
    curve = crude.kaplan_meier(data)
    survival = curve.survival.to_numpy()[np.searchsorted(curve.time, [61, 62, 63, 64], side="right") - 1]
    assert_allclose(np.cumprod(1 - crude.product_table(data).q), survival)


def test_the_scale_of_weights_changes_nothing():
    lives = {"entry": [0, 0, 0, 0.2], "exit": [0.5, 1, 0.7, 1], "event": [1, 0, 0, 0]}
    plain, weighted = (crude.product_table(lifetimes(**lives, weight=weight)) for weight in (None, 1000))
    assert_allclose(weighted.drop(columns="events"), plain.drop(columns="events"))


def test_planned_exits_cut_the_year():
    data = lifetimes(exit=[0.2, 0.6, 1, 1], cause=["a", "b", None, None])
    assert crude.product_table(data).q["b", 0] == pytest.approx(1 / 4)
    assert crude.product_table(data, planned_exit=[0.5, 1, 1, 1]).q["b", 0] == pytest.approx(1 / 3)


def test_a_year_that_is_not_covered_has_no_estimate():
    table = crude.product_table(lifetimes(entry=[60, 62.5], exit=[61, 63], event=[0, 0]))
    assert table.covered.tolist() == [1, 0, 0.5]
    assert table.q.isna().tolist() == [False, True, True]


def test_intervals_are_taken_unless_a_cut_falls_inside():
    table = crude.product_table(grouped([40, 40.25, 40.5, 41], [0, 4, 1], entrants=1000, withdrawals=[1, 1, 0]))
    assert 1000 * table.q[40] == pytest.approx(5.006, abs=5e-4)
    with pytest.raises(DataError, match="falls inside the event's interval in 1 row"):
        crude.product_table(intervals(lower=[0.5], upper=[1.5]))


def test_lexis_equals_the_chi_square_of_a_contingency_table():
    table = {"age": [60, 60, 60, 60, 61, 61, 62, 62, 63], "deaths": [5, 9, 20, 0, 7, 3, 0, 0, 2]}
    table["initial"] = [100, 150, 200, 0, 80, 90, 10, 10, 30]
    found = crude.lexis_test(table)
    first, second = (
        stats.chi2_contingency(cells, correction=False) for cells in ([[5, 9, 20], [95, 141, 180]], [[7, 3], [73, 87]])
    )
    total = first.statistic + second.statistic
    assert_allclose(found.statistic, [first.statistic, second.statistic, np.nan, np.nan, total])
    assert_allclose(found.p_value, [first.pvalue, second.pvalue, np.nan, np.nan, stats.chi2.sf(total, 3)])
    assert found.degrees_of_freedom.tolist() == [2, 1, 0, 0, 3]
    assert found.divergence["all"] == pytest.approx((total / 3) ** 0.5)
    assert crude.lexis_test({**table, "variance_ratio": [2] * 9}).statistic["all"] == pytest.approx(total / 2)
    assert crude.lexis_test(deaths=[7, 3], initial=[80, 90]).statistic.tolist() == [pytest.approx(second.statistic)]
    with pytest.raises(DataError, match="more 'deaths' than lives"):
        crude.lexis_test(deaths=[7, 3], initial=[5, 90])
