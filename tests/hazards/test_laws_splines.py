"""Splines: their knots, their bases, and fits that others have published."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import jaxgrad as jg
from jaxgrad.numerics import splines
from jaxgrad.observations.sketch import sketch
from tests.hazards.table import FAMILIES, exhaustive, sample


@pytest.fixture(scope="module")
def cancer(shared):
    return jg.lifetimes(shared / "data" / "bc.csv", exit="recyrs", event="censrec")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "published"),
    [
        (jg.Regression(jg.GeneralizedGamma(), mu="group"), 1585.1),
        (jg.Regression(jg.RoystonParmar(1, "hazard"), intercept="group"), 1595.7),
        (jg.Regression(jg.RoystonParmar(1, "odds"), intercept="group"), 1588.0),
        pytest.param(jg.Regression(jg.GeneralizedGamma(), aft="group"), 1585.1, marks=exhaustive),
        pytest.param(jg.Regression(jg.RoystonParmar(1, "hazard"), ph="group"), 1595.7, marks=exhaustive),
    ],
)
def test_published_aic_for_breast_cancer(cancer, model, published):
    assert round(jg.fit(model, cancer).aic, 1) == published


def test_a_spline_with_late_entry_gives_back_the_hazard():
    case = FAMILIES["RoystonParmar"]
    lives = sample(case, 30_000, seed=2)
    late = {name: column[lives["entry"] > 0] for name, column in lives.items()}
    fit = jg.fit(jg.RoystonParmar(2), jg.lifetimes(**late))
    times = np.array([1.0, 2.0, 4.0, 6.0, 8.0, 9.0])
    assert_allclose(fit.model.hazard(times), case.hazard(times), rtol=0.06)


@pytest.mark.parametrize(("model", "transform"), [(jg.RoystonParmar(3), np.log), (jg.BSpline(3), np.asarray)])
def test_knots_are_quantiles_of_the_events_counted_one_by_one(model, transform):
    random = np.random.default_rng(0)
    times, counts, events = random.gamma(2, size=50), random.integers(1, 4, 50), random.random(50) < 0.7
    knots = model.adapted(sketch(jg.lifetimes(exit=times, event=events, count=counts))).knots
    assert_allclose(transform(knots), np.quantile(transform(np.repeat(times, counts * events)), np.linspace(0, 1, 5)))


def test_tied_events_still_give_distinct_knots():
    data = jg.lifetimes(exit=[1, 2, 3, 4, 5], count=[1, 1, 100, 1, 1])
    assert_allclose(jg.BSpline(3).adapted(sketch(data)).knots, [1, 2, 3, 4, 5])
    with pytest.raises(jg.DataError, match="needs events at 6 or more different times, and there are 5"):
        jg.fit(jg.BSpline(4), data)


def test_given_knots_are_kept():
    data = jg.lifetimes(exit=[1, 2, 3, 4, 5])
    assert jg.RoystonParmar(knots=[1, 7, 9]).adapted(sketch(data)).knots.tolist() == [1, 7, 9]


@pytest.mark.parametrize("degree", [0, 1, 4])
def test_b_splines_of_other_degrees_are_scipy_s(degree):
    knots, times = np.array([1.0, 2, 4, 5, 9]), np.linspace(1.05, 8.95, 12)
    coefficients = np.random.default_rng(degree).normal(size=4 + degree)
    expected = interpolate.BSpline(splines.extended(knots, degree), coefficients, degree)(times)
    found = jg.BSpline(knots=knots, degree=degree, coefficients=coefficients).log_hazard(times)
    assert_allclose(found, expected, atol=1e-13)


def test_survival_that_rises_anywhere_is_refused_everywhere():
    knots, x = np.log([0.2, 2, 8, 20]), np.linspace(np.log(0.2), np.log(20), 100_001)
    shares = (knots[-1] - knots[1:3]) / (knots[-1] - knots[0])
    slopes = 3 * (np.maximum(x[:, None] - knots[1:3], 0) ** 2 - shares * (x[:, None] - knots[0]) ** 2) @ [1.0, -1.5]
    assert 0 < slopes.argmin() < len(x) - 1

    def hazard(slope):
        return jg.RoystonParmar(knots=np.exp(knots), slope=slope, coefficients=[1.0, -1.5]).hazard(0.1)

    assert hazard(1e-6 - slopes.min()) > 0
    assert np.isnan(hazard(-1e-6 - slopes.min()))


def test_a_gap_in_the_events_gives_an_error_and_no_negative_hazard():
    random = np.random.default_rng(0)
    times = np.concatenate([random.uniform(1, 1.2, 100), random.uniform(30, 36, 100)])
    with pytest.raises(jg.FitError, match="a step further the hazard is (negative|NaN)"):
        jg.fit(jg.RoystonParmar(2), jg.lifetimes(entry=0.5, exit=times))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jg.BSpline().hazard(1.0), "no knots yet"),
        (lambda: jg.RoystonParmar().cumulative_hazard(0.0, 1.0), "no knots yet"),
        (lambda: jg.BSpline(-1), "whole number"),
        (lambda: jg.BSpline([1, 2, 3]), "whole number"),
        (lambda: jg.BSpline(degree=1.5), "whole number"),
        (lambda: jg.BSpline(knots=[3, 2, 1]), "increasing"),
        (lambda: jg.BSpline(2, knots=[1, 2, 3]), "boundary knots"),
        (lambda: jg.BSpline(knots=[1, 2, 3], coefficients=[0, 0]), "needs 5 coefficients"),
        (lambda: jg.RoystonParmar(1, "logit"), "'hazard', 'odds', 'normal'"),
        (lambda: jg.RoystonParmar(knots=[-1, 0, 1]), "not their logarithms"),
    ],
)
def test_bad_splines_are_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()
