"""The recipes of docs/migrating.md for MortalityLaws 2.0.1.

The package was not run. Its laws, its shift of ages and its losses are written out here from its source.

Tested elsewhere: `jaxgrad models` in hazards/test_laws_mortality.py, files of the Human Mortality Database in
files/test_published.py, and the fits of the laws for `q` in hazards/test_laws_published.py.
"""

import numpy as np
import pandas as pd
import pytest
from numpy import exp, log, sqrt
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgrad as jg
from tests.hazards import table

pytestmark = pytest.mark.slow

AGES = np.array([1.0, 5, 18, 30, 55, 80, 95])
# One value for each letter, except where a law needs others.
A, B, C, D, G, K, M, SIGMA = 3e-5, 0.1, 6e-4, 2e-5, 0.2, 1.3, 82.0, 11.0
MODE = log(B / A) / B


def growth(x):
    return A * exp(B * x)


def inverse_gompertz(x):
    z = exp(-(x - M) / 30)
    return z / np.expm1(z) / 30


def inverse_weibull(x):
    return (x / M) ** (-M / 60 - 1) / np.expm1((x / M) ** (-M / 60)) / 60


# Ours with the page's parameters, and their formula for the hazard.
HAZARDS = {
    "gompertz": (jg.LogLinear(intercept=log(A), slope=B), growth),
    "gompertz, from_bc": (jg.Gompertz.from_bc(A, exp(B)), growth),
    "gompertz0": (jg.Gompertz(mode=M, scale=SIGMA), lambda x: exp((x - M) / SIGMA) / SIGMA),
    "makeham": (jg.Makeham(constant=C, mode=MODE, scale=1 / B), lambda x: growth(x) + C),
    "makeham0": (jg.Makeham(constant=C, mode=M, scale=SIGMA), lambda x: exp((x - M) / SIGMA) / SIGMA + C),
    "invgompertz": (jg.InverseGompertz(mode=M, scale=30), inverse_gompertz),
    "weibull": (jg.Weibull(shape=M / SIGMA, scale=M), lambda x: (x / M) ** (M / SIGMA - 1) / SIGMA),
    "invweibull": (jg.InverseWeibull(shape=M / 60, scale=M), inverse_weibull),
    "opperman, before it adds 1": (
        jg.Opperman(infant=0.04, rise=C, floor=2 * sqrt(0.04 * C) - 0.004),
        lambda x: 0.04 / sqrt(x) - 0.004 + C * sqrt(x),
    ),
    "strehler_mildvan": (
        jg.StrehlerMildvan(vitality=50 / 6, decline=0.01, frequency=K),
        lambda x: K * exp(-50 * (1 - 0.01 * x) / 6),
    ),
    "vandermaen": (jg.VanDerMaen.from_paper(C, A, D, 2, 120), lambda x: C + A * x + D * x**2 + 2 / (120 - x)),
    "vandermaen2": (
        jg.with_parameters(jg.VanDerMaen.from_paper(C, A, 0, 2, 120, center=70), {"curvature": 0}),
        lambda x: C + A * x + 2 / (120 - x),
    ),
    "quadratic": (
        jg.GM(3, 0, a=np.polynomial.Polynomial([C, A, D]).convert([20, 120], np.polynomial.Chebyshev).coef),
        lambda x: C + A * x + D * x**2,
    ),
    "kannisto": (jg.Kannisto(intercept=log(A), slope=B), lambda x: growth(x) / (1 + growth(x))),
    "kannisto_makeham": (
        jg.KannistoMakeham(intercept=log(A), slope=B, constant=C),
        lambda x: growth(x) / (1 + growth(x)) + C,
    ),
    "beard": (jg.Beard(intercept=log(A), slope=B, damping=K), lambda x: growth(x) / (1 + K * growth(x))),
    "beard_makeham": (
        jg.MakehamBeard(intercept=log(A), slope=B, constant=C, damping=K),
        lambda x: growth(x) / (1 + K * growth(x)) + C,
    ),
    "ggompertz": (
        jg.GammaGompertz(mode=MODE, scale=1 / B, variance=G),
        lambda x: growth(x) / (1 + A * G / B * np.expm1(B * x)),
    ),
    "perks, without B C^-x": (
        jg.Perks(constant=6e-4, intercept=log(3e-5), slope=log(1.1), damping=D / 3e-5),
        lambda x: (6e-4 + 3e-5 * 1.1**x) / (1 + D * 1.1**x),
    ),
    "martinelle": (
        jg.Martinelle(constant=C, intercept=log(A), slope=B, damping=D / A, undamped=1e-6 / A),
        lambda x: table.martinelle(x, A, B, C, D, 1e-6),
    ),
    "siler": (
        jg.Siler(infant=0.02, decline=1.5, constant=C, mode=log(0.09 / D) / 0.09, scale=1 / 0.09),
        lambda x: 0.02 * exp(-1.5 * x) + C + D * exp(0.09 * x),
    ),
    "thiele": (
        jg.Thiele(
            infant=0.02,
            decline=1.5,
            hump=C,
            peak=22,
            width=1 / sqrt(0.05),
            mode=log(0.09 / 4e-5) / 0.09,
            scale=1 / 0.09,
        ),
        lambda x: 0.02 * exp(-1.5 * x) + C * exp(-0.5 * 0.05 * (x - 22) ** 2) + 4e-5 * exp(0.09 * x),
    ),
}


@pytest.mark.parametrize("law", HAZARDS)
def test_laws_for_the_hazard(law):
    ours, theirs = HAZARDS[law]
    assert_allclose(ours.hazard(AGES), theirs(AGES), rtol=1e-11)


def test_to_bc():
    assert_allclose(HAZARDS["gompertz, from_bc"][0].to_bc(), [A, exp(B)], rtol=1e-12)


def from_odds(x, rise, fall):
    """Kostaki's formula, which is Heligman and Pollard's when both sides of the hump are alike."""
    hump = 7e-4 * exp(-np.where(x <= 21, rise, fall) * log(x / 21) ** 2)
    odds = 6e-4 ** ((x + 0.01) ** 0.1) + hump + 4e-5 * 1.1**x
    return odds / (1 + odds)


# Ours with the page's parameters, and their formula for q.
PROBABILITIES = {
    "wittstein": (
        jg.Wittstein(infant=1 / 50, shape=0.9, scale=log(1.2) ** (-1 / 0.9), limit=105),
        lambda x: 1.2 ** -((50 * x) ** 0.9) / 50 + 1.2 ** -((105 - x) ** 0.9),
    ),
    "rogersplanck": (
        jg.RogersPlanck(
            constant=1e-4,
            infant=0.02,
            decline=2,
            hump=1e-3,
            onset=18,
            rise=0.5,
            fall=-0.01,
            intercept=log(A),
            slope=0.09,
        ),
        lambda x: 1e-4 + 0.02 * exp(-2 * x) + 1e-3 * exp(0.01 * (x - 18) - exp(-0.5 * (x - 18))) + A * exp(0.09 * x),
    ),
    "HP": (jg.HeligmanPollard.from_paper(6e-4, 0.01, 0.1, 7e-4, 10, 21, 4e-5, 1.1), lambda x: from_odds(x, 10, 10)),
    "kostaki": (
        jg.Kostaki(a=6e-4, newborn=0.01**0.1, c=0.1, hump=7e-4, peak=21, rise=4**2, fall=2**2, g=4e-5, h=1.1),
        lambda x: from_odds(x, 4**2, 2**2),
    ),
}


@pytest.mark.parametrize("law", PROBABILITIES)
def test_laws_for_q(law):
    ours, theirs = PROBABILITIES[law]
    assert_allclose(-np.expm1(-ours.cumulative_hazard(AGES, AGES + 1)), theirs(AGES), rtol=1e-10)


def test_carriere1():
    p1, sigma1, m1, p2, m2, sigma3, m3 = 0.01, 6.0, 2.5, 0.007, 24.0, 9.5, 84.0
    # From age 0 the shifted ages are the ends of the years, and its young group reads sigma1.
    ends = np.arange(1.0, 101)
    child = exp(-((ends / m1) ** (m1 / sigma1)))
    young = -np.expm1(-((ends / m2) ** (-m2 / sigma1)))
    old = exp(-exp(-m3 / sigma3) * np.expm1(ends / sigma3))
    theirs = np.diff(-log(p1 * child + p2 * young + (1 - p1 - p2) * old), prepend=0)
    ours = jg.Carriere(p1, m1 / sigma1, m1, p2 / (1 - p1), m2 / sigma1, m2, m3, sigma3)
    assert_allclose(ours.cumulative_hazard(ends - 1, ends), theirs, rtol=1e-9)


def test_a_fit_is_that_of_poissonl_at_shifted_ages_and_not_of_the_default_loss(shared):
    rows = pd.read_csv(shared / "data" / "ew_male.csv").query("year == 2011 and 40 <= age <= 95")
    x, deaths, exposure = rows[["age", "deaths", "exposure"]].to_numpy().T

    def makeham(logs):
        a, b, c = exp(logs)
        return a * exp(b * (x - x.min() + 1)) + c

    def poisson(logs):
        """The signed roots of the deviance, which "poissonL" minimizes."""
        mean = exposure * makeham(logs)
        return np.sign(deaths - mean) * sqrt(2 * (deaths * log(deaths / mean) - deaths + mean))

    def lf2(logs):
        return log(makeham(logs) / (deaths / exposure))

    def converted(residuals):
        close = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
        a, b, c = exp(optimize.least_squares(residuals, log([1e-3, 0.1, 1e-3]), "3-point", **close).x)
        return np.array([c, log(b / a) / b + x.min() - 0.5, 1 / b])

    fit = jg.fit(jg.Makeham(), jg.exposures(age=x, deaths=deaths, central=exposure))
    estimates, errors = (np.array(list(each.values())) for each in (fit.estimates, fit.standard_errors))
    assert_allclose(estimates, converted(poisson), rtol=1e-7)
    assert np.max(abs(estimates - converted(lf2)) / errors) > 3


def test_life_table():
    # LifeTable(x, mx) holds the hazard through each year, and makes q 1 at the last age.
    ages, rates = np.arange(60, 64), np.array([0.01, 0.012, 0.015, 0.02])
    q = -np.expm1(-rates)
    found = jg.life_table(jg.PiecewiseConstant(ages[1:], rates), ages)
    assert_allclose(found.q, q, rtol=1e-12)
    assert_allclose(found.survivors, 1e5 * np.cumprod([1, *(1 - q[:-1])]), rtol=1e-12)
    assert found.life_expectancy.iloc[-1] == pytest.approx(1 / rates[-1], rel=1e-8)
