"""What is particular to the parts: covariates, values for each life, late entry, and nesting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxgrad as jg
from jaxgrad.observations.sketch import sketch
from tests.hazards.table import PARTS, exhaustive, gompertz, integrated, sample


def assert_recovers(fit, truth):
    assert fit.status == "converged"
    assert list(fit.estimates) == list(truth)
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name], name


@pytest.mark.slow
def test_the_cured_stay_in_the_denominator_of_late_entrants():
    random, size = np.random.default_rng(0), 12_000
    treated, entry = random.integers(0, 2, size), random.uniform(0, 3, size)
    cured = random.random(size) < np.where(treated, 0.6, 0.3)
    death = np.where(cured, np.inf, 2.5 * random.weibull(1.6, size))
    seen = death > entry
    lives = {"entry": entry, "exit": np.minimum(death, 9), "event": death <= 9, "treated": treated}
    lives = {name: column[seen] for name, column in lives.items()}
    data = jg.lifetimes(lives, entry="entry", exit="exit", event="event")
    fit = jg.fit(jg.Regression(jg.Cure(jg.Weibull()), fraction="treated"), data)
    assert_recovers(fit, {"shape": 1.6, "scale": 2.5, "fraction": 0.3, "fraction.treated": np.log(3.5)})
    # Among those who entered, far more are cured than at time 0.
    assert cured[seen & (treated == 0)].mean() > 0.3 + 5 * fit.standard_errors["fraction"]

    shape, scale, fraction, effect = fit.estimates.values()
    share = 1 / (1 + (1 / fraction - 1) * np.exp(-effect * lives["treated"]))
    law = stats.weibull_min(shape, scale=scale)
    left = np.where(lives["event"], (1 - share) * law.pdf(lives["exit"]), share + (1 - share) * law.sf(lives["exit"]))
    assert_allclose(fit.log_likelihood, np.log(left / (share + (1 - share) * law.sf(lives["entry"]))).sum(), rtol=1e-12)


def test_survival_for_ever_is_the_cured_fraction():
    assert_allclose(jg.survival(jg.Cure(jg.Gompertz(80, 9), 0.2), [1e4, np.inf]), 0.2, rtol=1e-12)


def test_frailty_is_the_average_over_a_gamma_factor():
    def survival(t):
        def given(factor):
            return np.exp(-factor * integrate.quad(gompertz, 0, t)[0])

        return stats.gamma(1 / 0.4, scale=0.4).expect(given)

    for law in (jg.Frailty(jg.Gompertz(80, 9), 0.4), jg.GammaGompertz(80, 9, 0.4)):
        assert_allclose(law.cumulative_hazard(70.0, 95.0), np.log(survival(70) / survival(95)), rtol=1e-7)


@pytest.mark.parametrize("part", [jg.Frailty, pytest.param(jg.Cure, marks=exhaustive)])
def test_a_family_without_a_closed_form_is_integrated_well_on_central_exposures(part):
    ages, truth = np.arange(1.0, 30), part(jg.Scaled(jg.Weibull(0.4, 1), 0.6), 0.3)
    data = jg.exposures(age=ages, deaths=1e5 * truth.hazard(ages + 0.5), central=1e5)
    fit = jg.fit(part(jg.Scaled(lambda t: 0.4 * t**-0.6)), data)
    assert_allclose(list(fit.estimates.values()), [0.6, 0.3], rtol=1e-7)


def test_select_rates_are_deaths_over_exposure_by_duration():
    random, size = np.random.default_rng(1), 3000
    issue = random.uniform(30, 60, size)
    entry = issue + random.choice([0.0, 0.5, 3.0], size)
    exit, event = entry + random.exponential(4, size), random.random(size) < 0.4
    data = jg.lifetimes({"issue": issue}, entry=entry, exit=exit, event=event)
    fit = jg.fit(jg.Select(jg.PiecewiseConstant([1]), jg.Exponential(), 2, "issue"), data)
    expected = [
        (event & (exit - issue > low) & (exit - issue <= high)).sum()
        / (np.clip(exit - issue, low, high) - np.clip(entry - issue, low, high)).sum()
        for low, high in ((0, 1), (1, 2), (2, np.inf))
    ]
    assert list(fit.estimates) == ["select.rates[0]", "select.rates[1]", "ultimate.rate"]
    assert_allclose(list(fit.estimates.values()), expected, rtol=1e-8)
    assert_allclose(jg.hazard(fit.model, [40.5, 41.5, 43], covariates={"issue": [40]}), [expected], rtol=1e-8)


def test_a_background_by_column_or_by_age_gives_one_excess():
    random, size = np.random.default_rng(2), 4000
    age = random.uniform(60, 85, size)
    other = 80 + 9 * np.log(np.exp((age - 80) / 9) + random.exponential(size=size)) - age
    death = np.minimum(other, random.exponential(10, size))
    exit = np.minimum(death, 8)
    data = jg.lifetimes({"age": age, "rate": gompertz(age + exit)}, exit=exit, event=death <= 8)
    by_age = jg.fit(jg.RelativeSurvival(jg.Exponential(), jg.Gompertz(80, 9), "age"), data)
    by_column = jg.fit(jg.RelativeSurvival(jg.Exponential(), "rate"), data)
    assert_recovers(by_age, {"rate": 0.1})
    assert_allclose(by_column.estimates["rate"], by_age.estimates["rate"], rtol=1e-8)
    assert_allclose(by_column.standard_errors["rate"], by_age.standard_errors["rate"], rtol=1e-6)


def test_a_scaled_function_is_actual_over_expected():
    lives = sample(PARTS["Scaled"], 500, seed=0)
    fit = jg.fit(jg.Scaled(lambda t: 1e-5 * t**2), jg.lifetimes(**lives))
    expected = 1e-5 * (lives["exit"] ** 3 - lives["entry"] ** 3).sum() / 3
    assert_allclose(fit.estimates["level"], lives["event"].sum() / expected, rtol=1e-8)


def test_each_spliced_spline_takes_knots_from_its_own_range():
    model = jg.Spliced([5], young=jg.BSpline(1), old=jg.BSpline(1))
    adapted = model.adapted(sketch(jg.lifetimes(exit=np.arange(1.0, 11))))
    assert [adapted[name].knots.tolist() for name in ("young", "old")] == [[1, 3, 5], [6, 8, 10]]


def test_a_range_without_events_is_named():
    data = jg.lifetimes(entry=0.5, exit=[6.0, 7, 9, 12])
    with pytest.warns(jg.FitWarning, match="young.rate = 0"):
        fit = jg.fit(jg.Spliced([5], young=jg.Exponential(), old=jg.Exponential()), data)
    assert_allclose(fit.estimates["old.rate"], 4 / 14)


def test_two_terms_of_one_family_come_apart():
    random, size = np.random.default_rng(3), 2000
    death = np.minimum(50 * random.weibull(0.6, size), 10 * random.weibull(5, size))
    fit = jg.fit(jg.Sum(a=jg.Weibull(), b=jg.Weibull()), jg.lifetimes(exit=death))
    early, late = sorted("ab", key=lambda name: fit.estimates[f"{name}.shape"])
    truth = {f"{early}.shape": 0.6, f"{early}.scale": 50, f"{late}.shape": 5, f"{late}.scale": 10}
    assert_recovers(fit, {name: truth[name] for name in fit.estimates})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name if name == "Cure" else pytest.param(name, marks=exhaustive) for name in PARTS])
def test_works_as_a_cause_with_late_entry_and_intervals(name):
    case = PARTS[name]
    entry, lower, upper = case.times[[1, 2, 4]]
    rate, (grid, total) = 1 / upper, integrated(case)

    def density(t):
        return case.hazard(t) * np.exp(np.interp(entry, grid, total) - np.interp(t, grid, total) - rate * (t - entry))

    edges = grid[(grid >= lower) & (grid <= upper)]
    expected = np.log(density((edges[1:] + edges[:-1]) / 2) @ np.diff(edges))
    model = jg.Decrements(own=case.model, other=jg.Exponential(rate))
    data = jg.intervals(entry=[entry], lower=[lower], upper=[upper], cause=["own"])
    assert_allclose(jg.log_likelihood(model, data), expected, atol=1e-5)


@exhaustive
@pytest.mark.parametrize("name", PARTS)
def test_is_fitted_as_a_cause_from_grouped_lives_with_a_covariate(name):
    case, random = PARTS[name], np.random.default_rng(0)
    lives, last = sample(case, 3000, seed=4), case.times[-1]
    other = lives["entry"] + random.exponential(2 * last, 3000)
    exit, event = np.minimum(lives["exit"], other), (other < last) & (other < lives["exit"]) | lives["event"]
    # Withdrawals are seen when they happen, and events only at close inspections.
    step = last / 400
    data = jg.intervals(
        {"x": random.integers(0, 2, 3000)},
        entry=lives["entry"],
        lower=np.where(event, np.floor(exit / step) * step, exit),
        upper=np.where(event, np.ceil(exit / step) * step, np.inf),
        cause=np.where(event, np.where(other < lives["exit"], "other", "own"), None),
    )
    fit = jg.fit(jg.Decrements(own=jg.Regression(case.blank, ph="x"), other=jg.Exponential()), data)
    truth = {f"own.{key}": value for key, value in jg.parameters(case.model).items()}
    assert_recovers(fit, truth | {"own.ph.x": 0.0, "other.rate": 1 / (2 * last)})


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jg.Cure(jg.Weibull), TypeError, "must be an instance"),
        (lambda: jg.Cure(jg.Weibull(), 1.2), ValueError, "between 0 and 1"),
        (lambda: jg.Cure(jg.Decrements(a=jg.Weibull())), TypeError, "single decrement"),
        (lambda: jg.Frailty(jg.GammaGompertz()), ValueError, "both have a parameter 'variance'"),
        (lambda: jg.Scaled(jg.Regression(jg.Weibull(), ph="x")), ValueError, "cannot hold coefficients"),
        (lambda: jg.Scaled([0.1, 0.2]), TypeError, "must be a Hazard"),
        (lambda: jg.RelativeSurvival(jg.Weibull(), -0.1), ValueError, "must not be negative"),
        (lambda: jg.RelativeSurvival(jg.Weibull(), [0.1, 0.2]), ValueError, "name of a column"),
        (lambda: jg.Spliced([1, 2], a=jg.Weibull(), b=jg.Weibull()), ValueError, "one more law than knots"),
        (lambda: jg.Select(jg.Weibull(), jg.Gompertz(), 0, "issue"), ValueError, "positive, finite"),
        (lambda: jg.Select(jg.Weibull(), jg.Gompertz(), 2, "issue").hazard(50.0), jg.DataError, "covariates="),
    ],
)
def test_bad_parts_are_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()
