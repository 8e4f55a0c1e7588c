"""The laws for all ages on national data, and the list of laws."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxgrad as jg
from jaxgrad.cli import main
from tests.hazards.table import CASES, EXHAUSTIVE, PAPER, gompertz, heligman_pollard_odds


def by_year_of_age(hazard):
    """The hazard at the middle of each year, and in the first the central rate."""

    def rates(x, **estimates):
        def slopes(t, state):
            return [hazard(t, **estimates), np.exp(-state[0])]

        total, lived = integrate.solve_ivp(slopes, (0, 1), [0, 0], "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]
        return np.where(x == 0, -np.expm1(-total) / lived, hazard(x + 0.5, **estimates))

    return rates


def siler(t, infant, decline, constant, mode, scale):
    return infant * np.exp(-decline * t) + constant + gompertz(t, mode, scale)


def thiele(t, infant, decline, hump, peak, width, mode, scale):
    return siler(t, infant, decline, hump * np.exp(-(((t - peak) / width) ** 2) / 2), mode, scale)


def heligman_pollard(x, a, newborn, c, hump, tilt, e, g, h):
    older, u = x[1:], np.log(x[1:] / 20)
    b = newborn ** (1 / c) if c else 0.0
    odds = a ** ((older + b) ** c) + hump * np.exp(tilt * u - e * u**2) + g * h**older
    return np.log1p(np.append(a**newborn + g, odds))


@pytest.fixture(scope="module")
def years(shared):
    return dict(list(pd.read_csv(shared / "data" / "ew_male.csv").groupby("year")))


def by_age(table):
    return jg.exposures(table, age="age", deaths="deaths", central="exposure")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula"),
    [(jg.Siler, by_year_of_age(siler)), (jg.Thiele, by_year_of_age(thiele)), (jg.HeligmanPollard, heligman_pollard)],
)
def test_national_years_reach_a_maximum_of_the_documented_formula(years, family, formula):
    for year in years if EXHAUSTIVE else (1961, 1981, 1996, 2011):
        table = years[year]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.FitWarning)
            fit = jg.fit(family(), by_age(table))

        def log_likelihood(estimates, table=table):
            rates = formula(table.age.to_numpy(), **estimates)
            return table.deaths.to_numpy() @ np.log(rates) - table.exposure.to_numpy() @ rates

        top = log_likelihood(fit.estimates)
        assert_allclose(top, fit.log_likelihood, rtol=0, atol=1e-6)
        assert set(fit.boundary) <= {"c", "tilt", "peak", "width"}
        # At the edge of young adulthood, tilt moves with e.
        held = {*fit.boundary, *["e"] * ("tilt" in fit.boundary)} - {"c"}
        for name in set(fit.estimates) - held:
            value = fit.estimates[name]
            for moved in (value * (1 - 1e-4), value * (1 + 1e-4)) if value else (1e-4,):
                assert log_likelihood(fit.estimates | {name: moved}) < top, (year, name)


@pytest.mark.slow
def test_a_fixed_tilt_holds_the_hump_at_twenty(years):
    paper = jg.fit(jg.HeligmanPollard(), by_age(years[1981]), fixed={"tilt": 0}).model.to_paper()
    assert paper["f"] == 20
    assert 0.0003 < paper["d"] < 0.001


def test_among_the_old_the_other_terms_are_named_as_vanishing(years):
    with pytest.warns(jg.FitWarning, match="a = 0, hump = 0"):
        jg.fit(jg.HeligmanPollard(), by_age(years[1981].query("age >= 60")), fixed={"tilt": 0})


def test_heligman_pollard_gives_the_paper_s_q_and_parameters():
    law, ages = jg.HeligmanPollard.from_paper(*PAPER), np.arange(111.0)
    assert_allclose(np.expm1(law.cumulative_hazard(ages, ages + 1)), heligman_pollard_odds(ages, *PAPER), rtol=1e-12)
    assert_allclose(list(law.to_paper().values()), PAPER, rtol=1e-12)


def test_the_command_lists_every_law_with_its_parameters(capsys):
    assert main(["models", "--json"]) == 0
    entries = {entry["name"]: entry for entry in json.loads(capsys.readouterr().out)}
    assert {type(case.model).__name__ for case in CASES.values()} <= set(entries)
    assert not {"Hazard", "Additive", "KnownFunction"} & set(entries)
    assert entries["Makeham"]["parameters"] == {"constant": "positive", "mode": "none", "scale": "positive"}
    for name, case in CASES.items():
        entry = entries[type(case.model).__name__]
        assert all(parameter in entry["formula"] for parameter in entry["parameters"]), name


def test_the_command_prints_formulas(capsys):
    assert main(["models"]) == 0
    assert "constant + exp((t - mode) / scale) / scale" in capsys.readouterr().out
    assert main(["models", "royston-parmar"]) == 0
    assert "boundary knots" in capsys.readouterr().out
    assert main(["models", "Gomperz"]) == 1
    assert "There is no model 'Gomperz'" in capsys.readouterr().err
