"""A first analysis by group, against R's survival and cmprsk."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import cli

TINY = {"arm": [*"aaaabbb"], "exit": [1, 2, 3, 4, 2, 5, 6], "event": [1, 1, 0, 1, 0, 1, 0]}


@pytest.fixture(scope="module")
def right(shared):
    return json.loads((shared / "cases" / "everyday.json").read_text())


@pytest.fixture(scope="module")
def lung(shared):
    return jg.lifetimes(pd.read_csv(shared / "data" / "lung.csv").dropna(), exit="time", event="status")


def tiny(**changes):
    return jg.lifetimes(TINY, exit="exit", event="event", **changes)


def test_log_rank(lung, right):
    cases = [
        ("female", None, "log_rank"),
        ("female", "ecog", "log_rank_stratified"),
        ("ecog", None, "log_rank_of_factor"),
    ]
    for by, strata, name in cases:
        assert jg.crude.log_rank_test(lung, by, strata=strata).statistic == pytest.approx(right[name], rel=1e-9)
    pieces = jg.crude.log_rank_test(jg.split(lung, [100, 300]), "ecog")
    assert pieces[:2] == (pytest.approx(right["log_rank_of_factor"]), 3)


def test_with_repeated_events_it_is_the_robust_score_test(shared):
    table = pd.read_csv(shared / "data" / "cgd.csv")
    data = jg.lifetimes(table, entry="start", exit="stop", event="status", id="id", weight="weight")
    treated = pd.factorize(table.treat)[0]
    scores = np.zeros(len(table))
    for time in table.stop[table.status == 1].unique():
        weights = table.weight * ((table.start < time) & (table.stop >= time))
        events = table.weight * ((table.stop == time) & (table.status == 1))
        scores += (treated - weights @ treated / weights.sum()) * (events - weights * events.sum() / weights.sum())
    expected = scores.sum() ** 2 / (scores.groupby(table.id).sum() ** 2).sum()
    assert jg.crude.log_rank_test(data, "treat").statistic == pytest.approx(expected)


def test_gray(shared, right):
    table = pd.read_csv(shared / "data" / "mgus2.csv")
    cause = np.select([table.pstat == 1, table.death == 1], ["progression", "death"], "censored")
    data = jg.lifetimes(table, exit="ptime", cause=cause)
    found = [jg.crude.gray_test(data, "sex", cause=name).statistic for name in ("progression", "death")]
    assert_allclose(found, right["gray"], rtol=1e-9)


def test_medians_and_restricted_means(lung, right):
    found = jg.crude.survival_summary(lung, "female", horizon=right["horizon"])
    for name in ("median", "median_lower", "median_upper", "restricted_mean"):
        assert_allclose(found[name], right[name], rtol=1e-9)
    assert_allclose(found.restricted_mean_standard_error, right["restricted_mean_error"], rtol=1e-9)
    # For one row of each life, the jackknife is Greenwood's variance.
    weighted = jg.crude.survival_summary(lung.replace(weight=np.full(len(lung), 3.0)), "female", horizon=600)
    assert_allclose(weighted.restricted_mean_standard_error, right["restricted_mean_error"], rtol=1e-9)


def test_a_median_on_a_level_stretch_and_a_horizon_past_the_data():
    with pytest.warns(jg.DataWarning, match="For arm b: No one is followed past 6"):
        found = jg.crude.survival_summary(tiny(), "arm", horizon=7)
    assert (found["median"].tolist(), found.restricted_mean.tolist()) == ([3, 5.5], [2.75, 6])


def test_curves_by_group():
    assert jg.crude.kaplan_meier(tiny(), by="arm").survival.tolist() == [0.75, 0.5, 0.5, 0, 1, 0.5, 0.5]
    assert jg.crude.nelson_aalen(tiny(), by="arm").groupby("arm").cumulative_hazard.last()["b"] == 0.5
    assert jg.crude.aalen_johansen(tiny(), by="arm").groupby("arm").incidence.last().tolist() == [1, 0.5]


def test_the_plot_has_marks_and_numbers_at_risk():
    ax = jg.plot.survival(jg.split(tiny(), [1.5]), by="arm", times=[0, 2, 5], ax=Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["at risk", *"a430", *"b332"]
    assert [line.get_xdata().tolist() for line in ax.lines[1::2]] == [[3], [2, 6]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.crude.log_rank_test(tiny()[:4], "arm"), "two or more groups"),
        (lambda: jg.crude.log_rank_test(tiny(), "arm", strata="arm"), "nothing to test"),
        (lambda: jg.crude.gray_test(tiny(entry=[0] * 6 + [1]), "arm", cause="x"), "late entry"),
        (lambda: jg.crude.survival_summary(tiny(), horizon=0), "horizon must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jg.DataError, match=message):
        call()


@pytest.mark.slow
def test_hazard_ratios_and_a_whole_factor(lung, right, shared, capsys):
    fit = jg.fit(jg.Regression(jg.Cox(), ph="female + C(ecog)"), lung)
    ratio = fit.summary(exponentiate=True).loc["ph.female", ["estimate", "lower", "upper"]]
    assert_allclose(ratio, right["cox_ratio_of_group"], rtol=1e-6)
    assert_allclose(jg.terms(fit).loc["ph.C(ecog)"][:2], [3, right["cox_wald_of_factor"]], rtol=1e-6)
    assert jg.plot.forest(fit, ax=Figure().subplots()).texts[0].get_text() == "0.58 (0.417 to 0.806)"
    line = "--model Cox --exit time --event status --ph female+C(ecog) --invalid drop --exponentiate --json"
    assert cli.main(["fit", str(shared / "data" / "lung.csv"), *line.split()]) == 0
    assert json.loads(capsys.readouterr().out)["ratios"]["ph.female"]["lower"] == pytest.approx(ratio.lower)


@pytest.mark.slow
def test_a_time_ratio_and_a_robust_term():
    fit = jg.fit(jg.Regression(jg.Exponential(), aft="arm"), tiny(), robust=True)
    assert_allclose(fit.summary(exponentiate=True).estimate, [3 / 10, 13 / (10 / 3)], rtol=1e-6)
    exits, events = np.array(TINY["exit"]), np.array(TINY["event"])
    variance = np.sum((events - 0.3 * exits)[:4] ** 2) / 9 + np.sum((events - exits / 13)[4:] ** 2)
    assert jg.terms(fit).statistic["aft.arm"] == pytest.approx(np.log(3.9) ** 2 / variance, rel=1e-5)
