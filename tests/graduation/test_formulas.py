import itertools
import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgrad as jg
from tests.graduation.experiences import AGES, EXPOSURE, central, initial, makeham, records

CASES = json.loads((Path(__file__).parents[1] / "cases/graduations.json").read_text())
ORDERS = list(itertools.product(range(3), (2, 3, 4)))
EXHAUSTIVE = os.environ.get("JAXGRAD_EXHAUSTIVE") == "1"


def england(shared, year):
    frame = pd.read_csv(shared / "data/ew_male.csv").query("year == @year and 50 <= age <= 99")
    return jg.exposures(frame, age="age", deaths="deaths", central="exposure")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_reference_graduations(shared, case):
    data, law = england(shared, case["year"]), jg.GM(*map(int, case["model"][3:-1].split(",")))
    fit, graduation = jg.fit(law, data), jg.graduate(data, law)
    assert fit.status == "converged"
    assert graduation.candidates.deviance.item() == pytest.approx(case["deviance"], rel=1e-6)
    assert_allclose(graduation.fit.covariance, fit.covariance, rtol=1e-4)
    for result, tests in ((fit, jg.graduation_tests(fit)), (graduation.fit, graduation.tests)):
        assert result.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)
        ages = np.array(list(case["force"]), float)
        assert_allclose(result.model.hazard(ages), list(case["force"].values()), rtol=1e-6)
        for name, figures in case["tests"].items():
            assert {key: tests[name][key] for key in figures} == pytest.approx(figures, rel=1e-4, abs=0)
        assert tests["cumulative_deviations"].verdict == "not applicable"


def independent_best(data, r, s, starts):
    """The highest log-likelihood that MINPACK reaches from random starts."""
    deaths, exposure, basis = data.count, data.exposure, chebvander((data.age - 74.5) / 24.5, 3)
    random, crude = np.random.default_rng(0), deaths / exposure

    def hazard(point):
        return np.maximum(basis[:, :r] @ point[:r] + np.exp(np.minimum(basis[:, :s] @ point[r:], 50)), 1e-12)

    def deviances(point):
        ratio = hazard(point) / crude
        return np.sign(ratio - 1) * np.sqrt(2 * deaths * np.maximum(ratio - 1 - np.log(ratio), 0))

    best = -np.inf
    for _ in range(starts):
        line = random.normal(size=r) * 10 ** random.uniform(-3, -0.3)
        rest = np.log(np.maximum(crude - basis[:, :r] @ line, 0.05 * crude))
        point = optimize.leastsq(deviances, [*line, *np.linalg.lstsq(basis[:, :s], rest)[0]], full_output=True)[0]
        best = max(best, deaths @ np.log(hazard(point)) - exposure @ hazard(point))
    return best


@pytest.mark.parametrize("year", range(1961, 2012) if EXHAUSTIVE else (1961, 1977, 1998))
def test_every_order_reaches_the_best_maximum(shared, year):
    data = england(shared, year)
    frame = jg.graduate(data, [jg.GM(*order) for order in ORDERS]).candidates
    found = {order: frame.loc[f"GM{order}"] for order in ORDERS}
    for (r, s), row in found.items():
        assert row.status == "converged" or "has no maximum for these data: " in row.message
        if EXHAUSTIVE or (r, s) == (1, 3):
            alone = jg.fit(jg.GM(r, s), data, throw=False)
            assert alone.status == row.status
            assert row.status != "converged" or alone.log_likelihood == pytest.approx(row.log_likelihood, abs=1e-5)
        if row.status == "converged":
            nested = [other.log_likelihood for (i, j), other in found.items() if i <= r and j <= s]
            assert row.log_likelihood >= np.nanmax(nested) - 1e-6
            assert row.log_likelihood >= independent_best(data, r, s, 25 if r and (EXHAUSTIVE or s == 4) else 1) - 1e-4


def test_one_compilation_serves_every_order(monkeypatch):
    jg.graduate(central(), jg.GM(0, 2))
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert len(jg.graduate(central(1), [jg.GM(2, 2), jg.GM(0, 5), jg.LGM(1, 3)]).fits) == 3


@pytest.mark.parametrize("law", [jg.GM(1, 3), jg.LGM(1, 2)], ids=str)
def test_the_documented_formula_and_the_printed_estimates_give_the_rates(law):
    graduation = jg.graduate(central(), law)
    assert graduation.formula.endswith("u = (x - 70) / 50")
    lines = [line.split() for line in repr(graduation).splitlines()]
    a, b = ([float(line[1]) for line in lines if line and line[0].startswith(f"{name}[")] for name in "ab")
    u = (AGES + 0.5 - 70) / 50
    value = chebval(u, a) + np.exp(chebval(u, b))
    assert_allclose(graduation.table.hazard, value / (1 + value) if law.logistic else value, rtol=1e-8)


def test_the_lowest_orders_are_the_classical_laws():
    ages = np.array([30.0, 70.0, 105.0])
    assert_allclose(jg.GM(1, 2, [0.002], [-4, 5]).hazard(ages), makeham(ages), rtol=1e-13)
    assert_allclose(jg.LGM(0, 2, b=[-4, 5]).hazard(ages), 1 / (1 + np.exp(4 - (ages - 70) / 10)), rtol=1e-13)
    assert_allclose(jg.GM(3, 0, [1, 2, 3], center=0, scale=1).hazard(2.0), 1 + 2 * 2 + 3 * 7)


def test_a_variance_ratio_widens_errors_and_keeps_estimates():
    plain, doubled = (jg.fit(jg.GM(1, 2), central(variance_ratio=ratio)) for ratio in (None, 4.0))
    assert doubled.estimates == pytest.approx(plain.estimates, rel=1e-7)
    assert_allclose(doubled.covariance, 4 * plain.covariance, rtol=1e-5)


@pytest.mark.slow
def test_the_binomial_model_maximizes_its_likelihood():
    data = initial()
    graduation = jg.graduate(data, jg.GM(1, 2))

    def deviance(point):
        a, level, slope = point[0] / 1000, point[1], point[2] / 50
        q = -np.expm1(-a - np.exp(level + slope * (AGES - 70)) * np.expm1(slope) / slope)
        died, lived = data.count, EXPOSURE - data.count
        return 2 * (died @ np.log(died / EXPOSURE / q) + lived @ np.log(lived / EXPOSURE / (1 - q)))

    best = optimize.minimize(deviance, [2, -4, 5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    assert_allclose(list(graduation.fit.estimates.values()), best.x / [1000, 1, 1], rtol=1e-5)
    assert graduation.candidates.deviance.item() == pytest.approx(best.fun, rel=1e-8)
    q = graduation.table.q
    z = (data.count - EXPOSURE * q) / np.sqrt(EXPOSURE * q * (1 - q))
    assert graduation.tests["chi_square"].statistic == pytest.approx(z @ z)
    assert graduation.tests["cumulative_deviations"].p_value is None


def test_records_are_fitted_and_tested_exactly():
    columns = records()
    data = jg.lifetimes(**columns)
    fit, gompertz = jg.fit(jg.GM(0, 2), data), jg.fit(jg.Gompertz(), data)
    assert fit.log_likelihood == pytest.approx(gompertz.log_likelihood, abs=1e-6)
    frame, (mode, scale) = jg.graduation_tests(gompertz).deviations, gompertz.estimates.values()
    for row in frame.itertuples():
        entry, exit = (np.clip(columns[name], row.first, row.last + 1) for name in ("entry", "exit"))
        exact = np.sum(np.exp((exit - mode) / scale) - np.exp((entry - mode) / scale))
        assert row.expected == pytest.approx(exact, rel=2e-4)
        assert row.deaths == np.sum(
            columns["event"] & (columns["exit"] > row.first) & (columns["exit"] <= row.last + 1)
        )


@pytest.mark.slow
def test_a_range_that_is_no_span_of_human_ages_gets_its_own_scale():
    fit = jg.fit(jg.GM(0, 4), central(ages=np.arange(10), rates=np.linspace(0.02, 0.05, 10), exposure=EXPOSURE[:10]))
    assert repr(fit).startswith("GM(0, 4, center=5, scale=5)")


@pytest.mark.parametrize(
    ("deaths", "reason"),
    [
        (np.where(AGES > 97, 5.0, 0.0), "deaths at only 2 of the ages"),
        (np.maximum(np.round(EXPOSURE * (makeham(AGES + 0.5) - 0.008)), 0), "the hazard is zero at age 50.5"),
        (EXPOSURE * (0.01 + 0.001 * (AGES - 50.0)), "a polynomial alone fits better"),
    ],
)
def test_a_missing_maximum_is_explained(deaths, reason):
    with pytest.raises(jg.FitError, match=f"GM has no maximum.*{reason}"):
        jg.fit(jg.GM(1, 2), jg.exposures(age=AGES, deaths=deaths, central=EXPOSURE))


@pytest.mark.parametrize("order", [(0, 0), (1, 1), (-1, 2), (1.5, 2)])
def test_meaningless_orders_are_refused(order):
    with pytest.raises(ValueError, match=r"GM\("):
        jg.GM(*order)
