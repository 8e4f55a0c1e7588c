import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, stats

import jaxgrad as jg
from tests.graduation.experiences import AGES, EXPOSURE, central, makeham

SPARSE = {"age": range(60, 67), "deaths": [1, 0, 4, 6, 2, 3, 1]}
YEARS = np.array([100, 200, 300, 400, 100, 100, 200])


def test_pooling_until_five_deaths_at_either_mean_age():
    data = jg.exposures(**SPARSE, central=YEARS)
    frame = jg.pool_ages(data)
    assert frame[["first", "last", "deaths"]].to_numpy().tolist() == [[60, 62, 5], [63, 63, 6], [64, 66, 6]]
    assert_allclose(frame.age, [60.5 + 800 / 600, 63.5, 65.75])
    assert_allclose(jg.pool_ages(data, mean_age="plain").age, [61.5, 63.5, 65.5])
    assert_allclose(frame.standard_error, np.sqrt(frame.deaths) / frame.exposure)
    assert_allclose(frame.upper, stats.chi2.ppf(0.975, 2 * frame.deaths + 2) / 2 / frame.exposure)


def test_pooling_in_even_bands_with_binomial_bars():
    frame = jg.pool_ages(jg.exposures(**SPARSE, initial=YEARS), width=5)
    assert frame[["first", "last", "deaths", "exposure"]].to_numpy().tolist() == [[60, 64, 13, 1100], [65, 66, 4, 300]]
    assert_allclose([frame.lower[1], frame.upper[1]], stats.binomtest(4, 300).proportion_ci(), rtol=1e-8)


@pytest.mark.slow
def test_a_drawn_curve_is_a_natural_spline_that_is_tested_like_any_other():
    points = np.array([50.0, 58, 70, 85, 100])
    curve, spline = (
        jg.DrawnCurve(points, makeham(points)),
        interpolate.CubicSpline(points, np.log(makeham(points)), bc_type="natural"),
    )
    assert_allclose(curve.log_hazard(AGES + 0.5), spline(AGES + 0.5), rtol=1e-12)
    assert curve.log_hazard(110.0) == pytest.approx(spline(100) + 10 * spline(100, 1))
    tests = jg.graduation_tests(curve, central())
    assert tests["chi_square"].degrees_of_freedom == 37.5
    assert jg.graduation_tests(curve, central(), parameters=10)["chi_square"].degrees_of_freedom == 40
    refined = jg.fit(curve, central())
    assert_allclose(refined.model.hazards, makeham(points), rtol=0.15)
    assert jg.graduation_tests(refined)["chi_square"].statistic < tests["chi_square"].statistic


@pytest.mark.parametrize(("definition", "offset"), [("last", 0.0), ("nearest", -0.5)])
def test_adjustments_change_only_their_own_ages(definition, offset):
    data = central(age_definition=definition)
    fit = jg.fit(jg.GM(1, 2), data)
    adjusted = jg.adjust(fit, factors={60: 1.1}, q={99: 0.3})
    before, after = (jg.graduation_tests(each) for each in (fit, adjusted))
    ratio = (after.deviations.expected / before.deviations.expected).to_numpy()
    assert_allclose(ratio[:-1], np.where(AGES[:-1] == 60, 1.1, 1.0), rtol=1e-12)
    assert jg.graduated_table(adjusted, [99 + offset]).q.item() == pytest.approx(0.3)
    assert after["chi_square"].degrees_of_freedom == 45
    assert after["smoothness"].statistic > 0.1
    expected = after.deviations.expected
    assert adjusted.log_likelihood == pytest.approx(data.count @ np.log(expected / EXPOSURE) - expected.sum())


def whittaker(deaths, exposure, smoothing, order=2):
    """The classical iteration: its log rates, effective parameters and marginal likelihood."""
    rough = np.diff(np.eye(len(deaths)), order, axis=0)
    penalty, logs = smoothing * rough.T @ rough, np.log(makeham(AGES + 0.5))
    for _ in range(20):
        weights = exposure * np.exp(logs)
        logs = np.linalg.solve(np.diag(weights) + penalty, weights * logs + deaths - weights)
    system = np.diag(weights) + penalty
    value = deaths @ logs - weights.sum() - logs @ penalty @ logs / 2
    marginal = value + (len(rough) * np.log(smoothing) - np.linalg.slogdet(system)[1]) / 2
    return logs, np.trace(np.linalg.solve(system, np.diag(weights))), marginal


def test_whittaker_henderson_equals_the_classical_iteration():
    data = central(exposure=np.where(AGES == 70, 0, EXPOSURE / 100))
    assert (data.count == 0).sum() > 3
    fit, (logs, freedom, _) = jg.whittaker_henderson(data, smoothing=300.0), whittaker(data.count, data.exposure, 300.0)
    assert_allclose(np.log(fit.model.rates), logs, atol=1e-7)
    assert fit.degrees_of_freedom == pytest.approx(freedom, rel=1e-6)
    skipped = jg.whittaker_henderson(data[AGES != 70], smoothing=300.0)
    assert_allclose(skipped.model.rates, fit.model.rates, rtol=1e-7)


def test_the_smoothing_has_the_highest_marginal_likelihood():
    data = central()
    best = optimize.minimize_scalar(lambda log: -whittaker(data.count, EXPOSURE, np.exp(log))[2], bounds=(0, 20))
    assert np.log(jg.whittaker_henderson(data).penalty.smoothing) == pytest.approx(best.x, abs=0.1)


@pytest.mark.slow
def test_a_penalized_spline_chooses_its_own_smoothness():
    straight = np.exp(-4 + 0.1 * (AGES - 70))
    humped = straight * (1 + 0.4 * np.exp(-(((AGES - 72) / 5) ** 2)))
    plain, bent = (jg.penalized_spline(central(2, rates)) for rates in (straight, humped))
    assert plain.degrees_of_freedom < 4 < 8 < bent.degrees_of_freedom
    table = jg.graduated_table(bent)
    assert np.mean((table.lower < humped) & (humped < table.upper)) > 0.85
    assert "spline" in jg.graduate(central(2, humped)).fits
