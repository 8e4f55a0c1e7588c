"""Laws of mortality in their published forms: maxima on national data against SciPy's, conversions and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxgrad as jg
from tests.hazards import table
from tests.hazards.table import CASES, EXHAUSTIVE, exhaustive, sample

pytestmark = pytest.mark.filterwarnings("ignore:The maximum lies at a limit")

# The first age, the published rate at whole ages, a start, and the bounds that differ from 0 and infinity.
PUBLISHED = {
    jg.Wittstein: (0, lambda x, *p: -np.log1p(-table.wittstein_q(x, *p)), [1.1, 100, 1, 110], {}),
    jg.RogersPlanck: (
        0,
        lambda x, *p: -np.log1p(-table.rogers_planck_q(x, *p)),
        [1e-4, 0.01, 0.001, 5e-5, 2.5, -0.3, 0.5, 0.09, 18],
        {5: (-1, 0), 6: (0.15, 3), 8: (15, 33)},
    ),
    jg.Kostaki: (
        0,
        lambda x, *p: np.log1p(table.kostaki_odds(x, *p)),
        [7e-4, 0.02, 0.1, 7e-4, 4, 2, 19.5, 3e-5, 1.1],
        {4: (1.5**0.5, 1000**0.5), 6: (16, 33)},
    ),
    jg.Martinelle: (30, lambda x, *p: table.martinelle(x + 0.5, *p), [1e-5, 0.12, 4e-4, 1e-4, 3e-6], {}),
    jg.VanDerMaen: (
        30,
        lambda x, *p: table.van_der_maen(x + 0.5, *p),
        [-0.2, -5e-4, -3e-5, 25, 118],
        dict.fromkeys(range(3), (-1, 1)),
    ),
}


@pytest.fixture(scope="module")
def national(shared):
    return pd.read_csv(shared / "data" / "ew_male.csv")


def by_age(rows):
    return jg.exposures(rows, age="age", deaths="deaths", central="exposure")


@pytest.mark.parametrize(
    "family", [pytest.param(law, marks=[exhaustive] * (PUBLISHED[law][0] == 0)) for law in PUBLISHED]
)
def test_national_years_reach_the_maximum_that_scipy_finds(national, family):
    first, formula, start, ranges = PUBLISHED[family]
    bounds = np.transpose([ranges.get(i, (0, np.inf)) for i in range(len(start))])
    for year in (1961, 1976, 1991, 2001) if EXHAUSTIVE else (1991,):
        rows = national[(national.year == year) & (national.age >= first)]
        ages, deaths, exposure = rows[["age", "deaths", "exposure"]].to_numpy().T

        @np.errstate(all="ignore")
        def residuals(point, ages=ages, deaths=deaths, exposure=exposure):
            mean = exposure * formula(ages, *point)
            return np.sign(deaths - mean) * np.sqrt(2 * abs(deaths * np.log(deaths / mean) - deaths + mean))

        sizes, close = np.abs(start), {"ftol": 1e-14, "xtol": 1e-14, "diff_step": 1e-6, "max_nfev": 3000}
        best = optimize.least_squares(residuals, start, "3-point", bounds, x_scale=sizes, **close).x
        rates, fit = formula(ages, *best), jg.fit(family(), by_age(rows))
        assert_allclose(fit.log_likelihood, deaths @ np.log(rates) - exposure @ rates, rtol=0, atol=1e-3, err_msg=year)


def test_van_der_maen_says_when_the_data_show_no_limit(national):
    with pytest.raises(jg.FitError, match="does not steepen among the oldest"):
        jg.fit(jg.VanDerMaen(), by_age(national.query("year == 1991 and age >= 80")))


@pytest.mark.parametrize("center", [0, 75])
def test_van_der_maen_converts_and_is_undefined_where_it_is_negative(center):
    paper = (0.05, -0.004, 4e-5, 2.0, 120.0)
    law = jg.VanDerMaen.from_paper(*paper, center=center)
    assert_allclose(list(law.to_paper().values()), paper, rtol=1e-11)
    assert table.van_der_maen(45, *paper) < 0 < min(table.van_der_maen(np.array([10, 70]), *paper))
    total, _ = integrate.quad(table.van_der_maen, 70, 119, paper)
    found = law.cumulative_hazard(np.array([10.0, 70, 70]), np.array([100.0, 119, 121]))
    assert_allclose(found, [np.nan, total, np.inf], rtol=1e-10)


def test_strehler_mildvan_is_gompertz_for_any_frequency():
    data = jg.lifetimes(**sample(CASES["Gompertz"], 2048, seed=2, late=False))
    gompertz = jg.classical.gompertz(data).estimates
    for frequency in (1, 50):
        law = jg.fit(jg.StrehlerMildvan(frequency=frequency), data).model
        assert_allclose(law.vitality * law.decline, 1 / gompertz["scale"], rtol=1e-7)
        assert_allclose(frequency * np.exp(-law.vitality), table.gompertz(0, **gompertz), rtol=1e-6)
    with pytest.raises(jg.FitError, match="above the frequency of challenges"):
        jg.fit(jg.StrehlerMildvan(frequency=1e-7), data)
    with pytest.raises(ValueError, match="frequency must be one positive number"):
        jg.StrehlerMildvan(frequency=0)


def test_a_year_whose_formula_reaches_one_leaves_nobody():
    law = CASES["Wittstein"].model
    assert_allclose(law.hazard(np.array([107.5, 108.5])), [CASES["Wittstein"].hazard(107.5), 40], rtol=1e-12)


def test_the_inverse_weibull_keeps_its_digits_in_the_lower_tail():
    times = np.array([1e-3, 0.05, 1.0])
    # SciPy's own inverse Weibull underflows here, so this goes through the law of 1 / T.
    law = stats.weibull_min(3, scale=1 / 2)
    expected = law.logpdf(1 / times) - 2 * np.log(times) - law.logcdf(1 / times)
    assert_allclose(jg.InverseWeibull(3, 2).log_hazard(times), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["InverseGompertz", "InverseWeibull", "Opperman", "StrehlerMildvan", "VanDerMaen"] + ["Martinelle"] * EXHAUSTIVE,
)
def test_the_fit_does_not_depend_on_the_unit_of_time(name):
    lives, found = sample(CASES[name], 2048, seed=1, late=EXHAUSTIVE), []
    for unit in (1, 365, 0.01):
        data = jg.lifetimes(entry=unit * lives["entry"], exit=unit * lives["exit"], event=lives["event"])
        found.append(jg.fit(getattr(jg, name)(), data).log_likelihood + lives["event"].sum() * np.log(unit))
    assert_allclose(found, found[0], rtol=0, atol=1e-6)
