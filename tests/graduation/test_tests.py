import itertools
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgrad as jg
from jaxgrad.graduation import statistics
from tests.graduation.experiences import AGES, EXPOSURE, central, initial, makeham, makeham_q, records

TRUTH = makeham(AGES + 0.5)
SHARES = {1: 0.6, 2: 0.25, 3: 0.1, 5: 0.05}
RUNS = 10_000 if os.environ.get("JAXGRAD_EXHAUSTIVE") == "1" else 400


def with_runs(positive, negative, runs):
    pattern = [1.0, -1.0] * (runs - 1) + [1.0] * (positive - runs + 1)
    return np.array(pattern + [-1.0] * (negative - runs + 1))


@pytest.mark.parametrize(("counts", "p_value"), [((22, 19, 11), 0.6844862501), ((20, 21, 5), 0.0004065953)])
def test_grouping_of_signs_gives_the_reference_figures(counts, p_value):
    outcome = statistics.grouping_of_signs(with_runs(*counts))
    assert (outcome.statistic, outcome.p_value) == (counts[2], pytest.approx(p_value, abs=1e-10))


def test_grouping_of_signs_equals_enumeration():
    orders = [np.where(np.isin(range(9), up), 1.0, -1.0) for up in itertools.combinations(range(9), 4)]
    runs = np.array([sum(sign > 0 for sign, _ in itertools.groupby(z)) for z in orders])
    assert_allclose([statistics.grouping_of_signs(z).p_value for z in orders], [np.mean(runs <= g) for g in runs])


def test_each_statistic_follows_its_formula():
    data = central(3)
    tests = jg.graduation_tests(TRUTH, data, variance_ratio=1.5, lag=2, cumulative_ages=(60, 69), parameters=3)
    expected = EXPOSURE * TRUTH
    z = (data.count - expected) / np.sqrt(1.5 * expected)
    assert tests["chi_square"].p_value == pytest.approx(stats.chi2.sf(z @ z, 47))
    assert tests["signs"].p_value == pytest.approx(stats.binomtest(int(np.sum(z > 0)), 50).pvalue)
    assert tests["serial_correlation"].p_value == pytest.approx(
        stats.norm.sf(stats.pearsonr(z[2:], z[:-2])[0] * 48**0.5)
    )
    total = np.sum((data.count - expected)[10:20]) / np.sqrt(1.5 * expected[10:20].sum())
    assert tests["cumulative_deviations"].p_value == pytest.approx(2 * stats.norm.sf(abs(total)))
    assert tests["standardized_deviations"].details["counts"] == np.histogram(z, [-99, *range(-3, 4), 99])[0].tolist()
    assert tests["smoothness"].statistic == pytest.approx(np.max(np.abs(np.diff(TRUTH, 3)) / TRUTH[:-3]))
    assert tests["smoothness"].p_value is None
    assert all(outcome.meaning.endswith(".") for outcome in tests.values())
    assert list(tests.summary().index) == list(tests)


def duplicated(seed):
    lives = np.random.default_rng(seed).poisson(np.outer(EXPOSURE * TRUTH, list(SHARES.values())))
    policies = np.dot(list(SHARES), list(SHARES.values()))
    return jg.exposures(age=AGES, deaths=lives @ list(SHARES), central=EXPOSURE * policies)


def rejections(make, runs):
    found = [make(seed) for seed in range(runs)]
    return {
        name: np.mean([tests[name].passed is False for tests in found]) for name in found[0] if name != "smoothness"
    }


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda seed: jg.graduation_tests(TRUTH, central(seed)), id="poisson"),
        pytest.param(lambda seed: jg.graduation_tests(makeham_q(AGES), initial(seed)), id="binomial"),
        pytest.param(
            lambda seed: jg.graduation_tests(TRUTH, duplicated(seed), variance_ratio=jg.variance_ratio(SHARES)),
            id="duplicates",
        ),
    ],
)
def test_true_rates_are_rejected_one_time_in_twenty(make):
    rates, margin = rejections(make, RUNS), 3 * np.sqrt(0.05 * 0.95 / RUNS)
    print({name: float(rate) for name, rate in rates.items()})
    for name, rate in rates.items():
        # The exact tests are discrete, and a sample's serial correlation is biased by -1 / m.
        cautious = name in ("signs", "grouping_of_signs", "serial_correlation")
        assert (0.01 if cautious else 0.04 - margin) < rate < (0.05 if cautious else 0.06) + margin, name


def test_pooling_keeps_sparse_data_under_one_rejection_in_ten():
    # About seven deaths an age, whose skewness the normal theory of these tests ignores.
    rates = rejections(lambda seed: jg.graduation_tests(TRUTH, central(seed, exposure=EXPOSURE / 40)), RUNS)
    assert max(rates.values()) < 0.1


WAVE = np.sin((AGES - 50) / 50 * 2 * np.pi) / np.sqrt(EXPOSURE * TRUTH)
DEFECTS = {
    "chi_square": duplicated,
    "standardized_deviations": lambda seed: central(seed, TRUTH * np.where(np.isin(AGES, (62, 75, 88)), 1.4, 1)),
    "signs": lambda seed: central(seed, TRUTH * 1.06),
    "grouping_of_signs": lambda seed: central(seed, TRUTH * (1 + 2.5 * WAVE)),
    "serial_correlation": lambda seed: central(seed, TRUTH * (1 + 1.5 * WAVE)),
    "cumulative_deviations": lambda seed: central(seed, TRUTH * 1.04),
}


@pytest.mark.parametrize("name", DEFECTS)
def test_each_test_detects_its_defect(name):
    power = rejections(lambda seed: jg.graduation_tests(TRUTH, DEFECTS[name](seed)), RUNS // 10)[name]
    print(name, power)
    assert power > 0.85


def test_smoothness_shows_a_kink():
    kinked = jg.graduation_tests(TRUTH * np.where(AGES == 70, 1.02, 1), central())["smoothness"]
    assert kinked.statistic > 30 * jg.graduation_tests(TRUTH, central())["smoothness"].statistic


def test_variance_ratios_from_policies_and_from_a_column():
    assert jg.variance_ratio([0.8, 0.2]) == pytest.approx(1.6 / 1.2)
    assert_allclose(jg.variance_ratio({1: [80, 0], 3: [20, 7]}), [260 / 140, 3])
    with pytest.raises(jg.DataError, match="must not be negative"):
        jg.variance_ratio([1, -1])
    table = {"age": AGES, "deaths": central().count, "years": EXPOSURE, "r": np.full(50, 2.0), "mine": TRUTH}
    data = jg.exposures(table, age="age", deaths="deaths", central="years")
    plain, halved = (jg.graduation_tests("mine", data, variance_ratio=r)["chi_square"].statistic for r in (None, "r"))
    assert halved == pytest.approx(plain / 2)


def test_ages_are_summed_and_pooled_until_five_deaths_are_expected():
    data = jg.exposures(age=[64, 60, 61, 62, 63, 60, 65], deaths=[1, 1, 2, 0, 4, 3, 0], central=[2, 1, 2, 0, 6, 2, 1])
    frame = jg.graduation_tests(np.ones(7), data).deviations
    assert frame[["first", "last", "deaths", "expected"]].to_numpy().tolist() == [[60, 61, 6, 5], [63, 65, 5, 9]]


def test_too_few_deaths_pass_nothing():
    tests = jg.graduation_tests(0.01, jg.exposures(age=[60, 61], deaths=[1, 0], central=[50, 50]), parameters=1)
    assert tests["chi_square"].verdict == "not applicable"
    assert not tests.passed


def test_other_data_cost_no_degrees_of_freedom():
    fit = jg.fit(jg.GM(1, 2), central())
    assert jg.graduation_tests(fit)["chi_square"].degrees_of_freedom == 47
    assert jg.graduation_tests(fit, cumulative_ages=(60, 69))["cumulative_deviations"].p_value is not None
    fresh = jg.graduation_tests(fit, central(1))
    assert fresh["chi_square"].degrees_of_freedom == 50
    assert fresh["cumulative_deviations"].p_value is not None


def test_grouped_deaths_are_binomial_trials():
    data = jg.grouped([0, 1, 2, 3], [90, 85, 70], entrants=1000, withdrawals=[10, 0, 0])
    frame = jg.graduation_tests(jg.Exponential(0.1), data).deviations
    assert_allclose(frame.expected, np.array([1000, 900, 815]) * -np.expm1(-0.1))
    assert_allclose(frame.variance, frame.expected * np.exp(-0.1))


def test_records_with_covariates_weights_and_causes():
    columns = records(1500)
    lived, smoker = columns["exit"] - columns["entry"], np.arange(1500) % 2
    data = jg.lifetimes(**columns, covariates=smoker, weight=1 + smoker)
    frame = jg.graduation_tests(jg.Regression(jg.Exponential(0.05), ph=jg.Linear(1, [np.log(3)])), data).deviations
    assert frame.expected.sum() == pytest.approx(0.05 * lived @ (1 + 5 * smoker))
    assert frame.variance.sum() == pytest.approx(0.05 * lived @ (1 + 11 * smoker))
    assert jg.graduation_tests(jg.Exponential(0.05), data).deviations.variance.sum() == pytest.approx(
        0.05 * lived @ (1 + 3 * smoker)
    )
    both = jg.exposures(age=[60, 61], deaths={"death": [9, 12], "lapse": [30, 25]}, central=[1000, 900])
    model = jg.Decrements(death=jg.Exponential(0.01), lapse=jg.Exponential(0.03))
    assert_allclose(jg.graduation_tests(model, both).deviations[["deaths", "expected"]], [[39, 40], [37, 36]])
    assert_allclose(
        jg.graduation_tests(model, both, cause="death").deviations[["deaths", "expected"]], [[9, 10], [12, 9]]
    )


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(jg.DataError, match="negative or too large at age 52"):
        jg.graduation_tests(np.where(AGES == 52, -1, TRUTH), central())
    with pytest.raises(jg.DataError, match="right truncation"):
        jg.graduation_tests(jg.Exponential(), jg.lifetimes(exit=[1, 2], horizon=[3, 3]))
    with pytest.raises(TypeError, match="Pass the experience"):
        jg.graduation_tests(jg.Exponential())
