"""The hump of a law for all ages stays with young adults."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxgrad as jg
from tests.hazards.table import EXHAUSTIVE, heligman_pollard_odds

pytestmark = pytest.mark.filterwarnings("ignore:The maximum lies at a limit")
AGES = np.arange(100.0)
PEAKS = {
    jg.Thiele: lambda law: law.peak,
    jg.HeligmanPollard: lambda law: law.to_paper()["f"],
    jg.Carriere: lambda law: law.young_scale,
}


def expected(peak):
    paper = np.array([0.0006, 0.01, 0.1, 0.0007, 4.0, peak, 0.00004, 1.1])
    deaths = 1e6 * np.log1p(heligman_pollard_odds(AGES, *paper))
    return paper, deaths, jg.exposures(age=AGES, deaths=deaths, central=1e6)


@pytest.mark.slow
@pytest.mark.parametrize("family", PEAKS)
def test_national_years(shared, family):
    for year, table in pd.read_csv(shared / "data" / "ew_male.csv").groupby("year"):
        if EXHAUSTIVE or year % 5 == 1:
            fit = jg.fit(family(), jg.exposures(table, age="age", deaths="deaths", central="exposure"))
            assert 15.99 < PEAKS[family](fit.model) < 33.01, year


@pytest.mark.slow
def test_within_the_range_the_fit_is_the_free_one():
    paper, _, data = expected(24.0)
    kept, free = jg.fit(jg.HeligmanPollard(), data), jg.fit(jg.HeligmanPollard(), data, penalty=lambda _: 0.0)
    np.testing.assert_allclose(list(kept.model.to_paper().values()), paper, rtol=1e-5)
    np.testing.assert_allclose(kept.covariance, free.covariance, rtol=1e-4)


@pytest.mark.slow
def test_at_the_edge_it_is_the_maximum_with_the_peak_held():
    paper, deaths, data = expected(40.0)

    def residuals(logs):
        fitted = 1e6 * np.log1p(heligman_pollard_odds(AGES, *np.insert(np.exp(logs), 5, 33.0)))
        return np.sign(deaths - fitted) * np.sqrt(2 * abs(deaths * np.log(deaths / fitted) - deaths + fitted))

    best = optimize.least_squares(residuals, np.log(np.delete(paper, 5)), xtol=1e-14, ftol=1e-14).x
    fit = jg.fit(jg.HeligmanPollard(), data)
    assert (fit.status, fit.boundary) == ("boundary", ("tilt",))
    assert "f = 33" in fit.message
    np.testing.assert_allclose(list(fit.model.to_paper().values()), np.insert(np.exp(best), 5, 33.0), rtol=1e-3)
    interval = jg.profile(fit, "g")
    assert interval.upper - interval.lower == pytest.approx(2 * 1.96 * fit.standard_errors["g"], rel=0.02)


@pytest.mark.slow
def test_a_start_at_another_age_frees_it():
    paper, _, data = expected(40.0)
    fit = jg.fit(jg.HeligmanPollard.from_paper(*paper * 1.01), data)
    np.testing.assert_allclose(list(fit.model.to_paper().values()), paper, rtol=1e-5)


@pytest.mark.slow
def test_the_range_follows_the_unit_of_time():
    q = -np.expm1(-expected(40.0)[1] / 1e6)
    years, months = (
        jg.fit(jg.Thiele(), jg.exposures(age=unit * AGES, width=unit, deaths=1e6 * q, initial=1e6)) for unit in (1, 12)
    )
    assert years.boundary == months.boundary != ()
    assert months.estimates["peak"] == pytest.approx(12 * years.estimates["peak"])
