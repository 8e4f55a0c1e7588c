"""Predictions that must not be given calmly: beyond the data, infinite, undefined, or at an unlikely interest."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import jaxgrad as jg
from jaxgrad.cli import main

AGES = np.arange(60, 90)
DATA = jg.exposures(age=AGES, deaths=20_000 * np.exp((AGES + 0.5 - 88) / 9.5) / 9.5, central=20_000)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.json"
    jg.save(jg.fit(jg.Gompertz(), DATA), path)
    return jg.load(path)


@pytest.mark.parametrize(
    ("quantity", "arguments", "options", "outside"),
    [
        (jg.hazard, [[60, 90]], {}, False),
        (jg.hazard, [[70, 95]], {}, True),
        (jg.survival, [90.2, 60], {}, False),
        (jg.survival, [100, 60], {}, True),
        (jg.survival, [80], {}, True),
        (jg.independent_rate, [AGES], {}, False),
        (jg.independent_rate, [[70, 90]], {}, True),
        (jg.quantile, [0.5, 60], {}, False),
        (jg.quantile, [0.95, 60], {}, True),
        (jg.life_expectancy, [80], {}, True),
        (jg.restricted_mean, [91, 60], {}, False),
        # Past 90 lie 3.3% of the first annuity, and 6.6% of the second.
        (jg.annuity, [60], {"interest": 0.04}, False),
        (jg.annuity, [60], {"interest": 0.0}, True),
        (jg.annuity, [60], {"interest": 0.04, "deferred": 25}, True),
        (jg.assurance, [60], {"interest": 0.04, "term": 30}, False),
    ],
)
def test_a_quantity_says_when_it_rests_on_ages_outside_the_data(fit, quantity, arguments, options, outside):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jg.predict(fit, quantity, *arguments, **options)
    assert [each.category for each in caught] == [jg.ExtrapolationWarning] * outside
    assert all("from 60 to 90" in str(each.message) and each.filename == __file__ for each in caught)


def test_whittaker_henderson_names_its_flat_tail():
    fit = jg.whittaker_henderson(DATA, smoothing=100.0)
    assert "above 90 its hazard is held flat" in fit.message
    with pytest.warns(jg.ExtrapolationWarning, match="held flat"):
        jg.predict(fit, jg.life_expectancy, 80)


@pytest.mark.slow
def test_past_a_table_that_is_not_closed(tmp_path, capsys):
    table = jg.StandardTable(np.arange(50, 101), 0.012 * 1.103 ** (np.arange(50, 101) - 65))
    with pytest.warns(jg.ExtrapolationWarning, match="NaN in 1 of 2 cases.*from 50 to 100 and is not closed"):
        jg.survival(table, [90, 105], 60)
    jg.save(jg.fit(jg.Scaled(table), DATA), tmp_path / "fit.json")
    assert main(["predict", str(tmp_path / "fit.json"), "--quantity=annuity", "--at=65", "--interest=0.04"]) == 1
    assert "from 50 to 100" in capsys.readouterr().err


@pytest.mark.slow
def test_a_median_that_is_just_not_reached_has_a_finite_lower_limit():
    time = np.append(3 * np.random.default_rng(0).weibull(1.5, 72), np.full(78, 15.0))
    fit = jg.fit(jg.Cure(jg.Weibull()), jg.lifetimes(exit=time, event=time < 15))
    median = jg.predict(fit, jg.quantile, 0.5)
    crossing = optimize.brentq(lambda t: jg.predict(fit, jg.survival, t).lower - 0.5, 1, 15)
    assert (median.value, median.standard_error, median.upper) == (np.inf,) * 3
    assert median.lower == pytest.approx(crossing, rel=0.1)
    assert np.isnan(jg.predict(fit, jg.life_expectancy).standard_error)


def test_interest_given_in_percent_is_questioned():
    with pytest.warns(jg.DataWarning, match="of 4 is 400%. For 4%, write 0.04"):
        assert jg.annuity(jg.Exponential(np.log(2)), 0, interest=4) == pytest.approx(1 / 0.9)
