import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgrad as jg

LAW = jg.Exponential(0.1)


def cells(actual, expected, **options):
    rows = {"age": np.full(len(actual), 60), "cell": np.arange(len(actual)), "d": actual, "e": 10 * np.array(expected)}
    return jg.experience_study(jg.exposures(rows, age="age", deaths="d", central="e"), LAW, "cell", **options)


def test_limits_by_lives_are_garwoods():
    study = cells([0, 7], [2.0, 5.0], level=0.9)
    assert_allclose(study.lower, [0, stats.chi2.ppf(0.05, 14) / 10])
    assert_allclose(study.upper, stats.chi2.ppf(0.95, [2, 16]) / [4, 10])


def test_limits_and_credibility_by_amounts_rest_on_the_squares_of_the_amounts():
    amounts, years, died = np.array([1.0, 10, 100, 5]), np.array([2.0, 3, 4, 1]), np.array([1, 0, 1, 1])
    data = jg.lifetimes(exit=years, event=died, count=50)
    study = jg.experience_study(data, LAW, amount=amounts, credibility="limited_fluctuation").iloc[0]
    expected, variance = 5 * years @ amounts, 5 * years @ amounts**2
    events, size = 50 * died @ amounts * expected / variance, expected**2 / variance
    limits = stats.gamma.ppf([0.025, 0.975], [events, events + 1]) / size
    assert_allclose([study.amount_lower, study.amount_upper], limits)
    ratio = study.amount_ratio
    error = np.sqrt(ratio * variance) / expected
    assert_allclose(study.amount_credibility, 0.05 * ratio / (stats.norm.ppf(0.975) * error))
    weighted = jg.experience_study(jg.lifetimes(exit=years, event=died, count=50, weight=amounts), LAW)
    assert_allclose(weighted[["lower", "upper"]].iloc[0], limits)


def test_limited_fluctuation_is_full_at_the_textbooks_1082_events():
    study = cells([0, 300, 1082, 1083], [5, 200, 1000, 1000], credibility="limited_fluctuation", level=0.9)
    z = np.minimum(np.sqrt(study.actual / (stats.norm.ppf(0.95) / 0.05) ** 2), 1)
    assert (study.credibility == 1).tolist() == [False, False, False, True]
    assert_allclose(study[["credibility", "credible_ratio"]].T, [z, z * study.ratio + 1 - z])


def test_buhlmann_with_equal_cells_is_the_textbooks_semiparametric_estimate():
    counts = np.array([2, 15, 9, 4, 22, 8])
    study = cells(counts, np.full(6, 8.0), credibility="buhlmann")
    z = 1 - counts.mean() / counts.var(ddof=1)
    assert_allclose(study.credibility, z)
    assert_allclose(8 * study.credible_ratio, z * counts + (1 - z) * counts.mean())


def test_buhlmann_finds_the_variance_between_unequal_cells_and_keeps_the_total():
    random = np.random.default_rng(0)
    expected = random.uniform(5, 80, 20_000)
    study = cells(
        random.poisson(expected * random.gamma(25, 1.2 / 25, len(expected))), expected, credibility="buhlmann"
    )
    assert_allclose(study.credibility, expected / (expected + 25 / 1.2), atol=0.02)
    assert_allclose(study.credible_ratio @ study.expected, study.actual.sum())


def test_cells_that_differ_by_no_more_than_chance_have_no_credibility():
    study = cells([10, 21], [10, 20], credibility="buhlmann")
    assert_allclose(study[["credibility", "credible_ratio"]], [[0, 31 / 30]] * 2)


def test_a_cell_that_expects_nothing_has_no_ratio():
    data, table = jg.lifetimes(entry=0, exit=[0.5, 2.0]), jg.StandardTable([0, 1], [0.0, 0.1])
    with pytest.warns(jg.DataWarning, match="hold 1 of the actual"):
        study = jg.experience_study(data, table, "age", scale="age", credibility="limited_fluctuation")
    assert study.loc[0, ["ratio", "lower", "upper"]].isna().all()
    assert study.loc[0, ["actual", "credibility", "credible_ratio"]].tolist() == [1, 0, 1]


def test_bands_hold_their_lower_edge_and_leave_nothing_out():
    data = jg.lifetimes({"size": [-1, 0.3, 5, 20], "exit": [1, 2, 3, 12]}, exit="exit")
    study = jg.experience_study(data, LAW, bands={"size": [0, 5, 20]})
    assert study["size"].tolist() == ["<0", "[0, 5)", "[5, 20)", "20+"]
    assert_allclose(study.exposure, [1, 2, 3, 12])
    assert jg.experience_study(data, LAW, bands={"size": 0.1})["size"][1] == "[0.3, 0.4)"
    study = jg.experience_study(data, LAW, bands={"age": [1, 2, 10]})
    assert study.age.tolist() == ["<1", "1", "2-9", "10+"]
    assert_allclose(study[["actual", "exposure"]].T, [[1, 1, 1, 1], [4, 3, 9, 2]])


def test_bands_of_policy_periods_begin_with_the_first():
    study = jg.experience_study(jg.lifetimes(exit=[1.5]), LAW, bands={"policy_month": 12}, issue=0)
    assert study.policy_month.tolist() == ["1-12", "13-24"]
    assert_allclose(study.exposure, [1, 0.5])
