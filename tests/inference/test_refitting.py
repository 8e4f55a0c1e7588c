"""Profiles, the bootstrap, comparisons, and actual against expected."""

import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from tests.support import CASES, observations, weibull_lives, weibull_table


def weibull_log_likelihood(shape, scale):
    table, law = weibull_table(), stats.weibull_min(shape, scale=scale)
    return np.where(table["event"], law.logpdf(table["time"]), law.logsf(table["time"])).sum()


@pytest.fixture(scope="module")
def weibull():
    return jg.fit(jg.Weibull(), weibull_lives())


def ages(constant):
    age = np.arange(40, 90)
    return jg.exposures(age=age, deaths=2e3 * (np.exp((age + 0.5 - 85) / 10) / 10 + constant), central=2e3)


def test_a_profile_ends_where_the_likelihood_has_fallen_by_half_the_chi_square(weibull):
    table, found = weibull_table(), jg.profile(weibull, "shape", level=0.9)
    for shape in (found.lower, found.upper):
        scale = ((table["time"] ** shape).sum() / table["event"].sum()) ** (1 / shape)
        assert 2 * (weibull.log_likelihood - weibull_log_likelihood(shape, scale)) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=1e-6
        )
    assert found.lower < found.estimate < found.upper


def test_a_profile_from_a_boundary():
    with pytest.warns(jg.FitWarning):
        fit = jg.fit(jg.PiecewiseConstant([1]), jg.lifetimes(exit=[0.5, 0.7, 4.0], event=[1, 1, 0]))
    found = jg.profile(fit, "rates[1]")
    assert (found.lower, found.upper) == pytest.approx((0, stats.chi2.ppf(0.95, 1) / 2 / 3))


def test_contours_are_the_likelihood_itself_for_two_parameters(weibull):
    found = jg.contours(weibull, "shape", "scale", points=3)
    expected = [[2 * (weibull.log_likelihood - weibull_log_likelihood(x, y)) for x in found.x] for y in found.y]
    np.testing.assert_allclose(found.deviance, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "case"),
    [
        ("case", "type2_multiple"),
        ("parametric", "type2_multiple"),
        ("case", "type4_multiple"),
        ("parametric", "type3_multiple"),
    ],
)
def test_a_bootstrap_agrees_with_the_hessian_on_ample_data(kind, case):
    fit = jg.fit(jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), observations(CASES / f"{case}.csv"))
    found = jg.bootstrap(fit, 200, kind=kind, seed=1)
    # A standard deviation from 200 replicates is itself uncertain by 5%.
    assert found.standard_errors == pytest.approx(fit.standard_errors, rel=0.17)
    np.testing.assert_allclose(
        (found.samples.mean(axis=0) - found.estimates) / list(fit.standard_errors.values()), 0, atol=0.25
    )


@pytest.mark.parametrize("exposure", ["central", "initial"])
def test_a_parametric_bootstrap_of_exposures_with_a_variance_ratio(exposure):
    data = jg.exposures(age=[1, 2], deaths=[400, 440], variance_ratio=2, **{exposure: 1000})
    fit = jg.fit(jg.Exponential(), data)
    assert jg.bootstrap(fit, 800, kind="parametric").standard_errors == pytest.approx(fit.standard_errors, rel=0.08)


def test_withdrawals_do_not_apply_to_exposures():
    fit = jg.fit(jg.Exponential(), jg.exposures(age=[1, 2], deaths=[400, 440], central=1000))
    with pytest.warns(jg.DataWarning, match="do not apply"):
        found = jg.bootstrap(fit, 20, kind="parametric", withdrawal=1.5)
    np.testing.assert_array_equal(found.samples, jg.bootstrap(fit, 20, kind="parametric").samples)


def test_a_bootstrap_is_seeded_resamples_clusters_and_serves_predict():
    twins = weibull_lives()[np.repeat(np.arange(400), 2)]
    fit = jg.fit(jg.Exponential(), twins, cluster=np.repeat(np.arange(400), 2))
    found = jg.bootstrap(fit, 400, seed=3)
    assert (found.samples == jg.bootstrap(fit, 400, seed=3).samples).all()
    assert found.standard_errors == pytest.approx(fit.standard_errors, rel=0.11)
    assert jg.predict(fit, jg.hazard, 1, method=found).upper == pytest.approx(found.summary().upper.item(), rel=2e-3)


def test_a_likelihood_ratio_inside_the_range(weibull):
    smaller = jg.fit(jg.Exponential(), weibull_lives())
    statistic = 2 * (weibull.log_likelihood - weibull_log_likelihood(1, 1 / smaller.estimates["rate"]))
    assert jg.likelihood_ratio_test(smaller, weibull) == pytest.approx(
        (statistic, 1, stats.chi2.sf(statistic, 1), False), rel=1e-6
    )


def test_a_likelihood_ratio_at_a_boundary_has_half_the_p_value():
    makeham = jg.fit(jg.Makeham(), ages(0.0005))
    for smaller in (jg.fit(jg.Gompertz(), ages(0.0005)), jg.fit(jg.Makeham(), ages(0.0005), fixed={"constant": 0})):
        test = jg.likelihood_ratio_test(smaller, makeham)
        assert test.boundary
        assert test.p_value == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)))
    with pytest.warns(jg.FitWarning):
        assert (
            jg.likelihood_ratio_test(*(jg.fit(law, ages(-0.0005)) for law in (jg.Gompertz(), jg.Makeham()))).p_value
            == 1
        )


def test_compare_ranks_fits_to_the_same_rows_in_any_order(weibull):
    table = jg.compare(jg.fit(jg.Exponential(), weibull_lives()[::-1]), weibull)
    assert table.index.tolist() == ["Weibull()", "Exponential()"]
    assert table.weight.iloc[1] / table.weight.iloc[0] == pytest.approx(
        np.exp((table.aic.iloc[0] - table.aic.iloc[1]) / 2)
    )


def test_fits_to_different_data_are_not_compared(weibull):
    table = weibull_table()
    table["time"][0] += 1e-6
    for other in (weibull_lives()[1:], jg.lifetimes(table, exit="time", event="event")):
        with pytest.raises(jg.DataError, match="fitted to different data"):
            jg.compare({"a": weibull, "b": jg.fit(jg.Exponential(), other)})
    with pytest.raises(jg.DataError, match="needs a true likelihood"):
        jg.contours(jg.fit(jg.Weibull(), weibull_lives(weight=2)), "shape", "scale")


def test_actual_against_expected_by_group_and_age():
    table, found = weibull_table(), jg.actual_expected(jg.Exponential(0.1), "group", ages=[5], data=weibull_lives())
    rows = table["group"] == "b"
    actual, expected = (
        (table["event"] & (table["time"] > 5))[rows].sum(),
        0.1 * np.maximum(table["time"] - 5, 0)[rows].sum(),
    )
    limits = stats.chi2.ppf([0.025, 0.975], [2 * actual, 2 * actual + 2]) / 2 / expected
    np.testing.assert_allclose(found.loc["b"].iloc[1], [actual, expected, actual / expected, *limits])


@pytest.mark.slow
def test_actual_equals_expected_at_the_maximum_with_intervals_and_unknown_causes():
    # That equality is the score equation of each cause's level.
    fit = jg.fit(
        jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), observations(CASES / "type7_unknown_causes.csv")
    )
    assert [jg.actual_expected(fit, cause=cause).ratio.item() for cause in ("ageing", "accident")] == pytest.approx(
        [1, 1], abs=1e-7
    )


def test_residuals_of_exposures_and_of_a_truncated_life():
    data, law = jg.exposures(age=[1, 2], deaths=[0, 30], initial=100), stats.binom(100, 1 - np.exp(-0.2))
    deviance = 2 * (stats.binom.logpmf([0, 30], 100, [0, 0.3]) - law.logpmf([0, 30]))
    np.testing.assert_allclose(jg.residuals(jg.Exponential(0.2), "deviance", data=data), [-1, 1] * np.sqrt(deviance))
    found = jg.residuals(jg.Exponential(0.2), "cox_snell", data=jg.lifetimes(exit=[3.0], horizon=5))
    assert found.item() == pytest.approx(-stats.truncexpon(1, scale=5).logsf(3))


def test_a_weighted_profile_is_scaled_by_the_sandwich():
    data = weibull_lives(weight=np.resize([1.0, 5.0], 400))
    event = np.isfinite(data.upper)
    deaths, exposure = data.weight @ event, data.weight @ data.lower
    inflation = np.sum((data.weight * (event - deaths / exposure * data.lower)) ** 2) / deaths
    interval = jg.profile(jg.fit(jg.Exponential(), data), "rate")
    ratios = np.array([interval.lower, interval.upper]) * exposure / deaths
    np.testing.assert_allclose(2 * deaths * (ratios - 1 - np.log(ratios)), 3.841459 * inflation, rtol=1e-6)


@pytest.mark.parametrize("columns", [{}, {"weight": np.resize([1.0, 5.0], 400)}, {"count": np.resize([1, 3], 400)}])
def test_the_dfbetas_add_up_to_the_sandwich(columns):
    data = weibull_lives(**columns)
    for rows in (data, jg.split(data, [3.0])):
        fit = jg.fit(jg.Regression(jg.Weibull(), ph="x"), rows, robust=True)
        influences = jg.residuals(fit, "dfbeta").to_numpy()
        np.testing.assert_allclose(influences.T * data.count @ influences, fit.covariance, rtol=1e-6)


def test_a_row_of_no_weight_has_its_score_and_no_influence():
    fit = jg.fit(jg.Exponential(), jg.lifetimes(exit=[1.0, 2, 3, 4, 5, 6], weight=[1, 1, 0, 1, 1, 2]))
    scores = 4 - np.arange(1.0, 7)
    np.testing.assert_allclose(jg.residuals(fit, "score").rate, scores, atol=1e-7)
    np.testing.assert_allclose(jg.residuals(fit, "dfbeta").rate, scores * fit.data.weight / (6 * 4**2), atol=1e-9)
