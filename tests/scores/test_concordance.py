import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kendalltau

import jaxgrad as jg
from tests.scores import pairwise
from tests.support import weibull_lives

T = pairwise.table()
TIME, EVENT, WEIGHT = T["time"], T["event"], T["weight"]
RISK, MATRIX = 0.8 * T["x"] - 0.4 * T["z"], np.column_stack([T["x"], T["z"]])
LINEAR = jg.Linear(2, [0.8, -0.4])


def lives(**options):
    return jg.lifetimes(T, exit="time", event="event", covariates=MATRIX, **options)


def assert_is(result, expected):
    np.testing.assert_allclose([result.value, result.standard_error], expected, rtol=1e-11)


def test_lung_against_r(shared):
    cases = json.loads((shared / "cases" / "models.json").read_text())["cases"]
    table, estimates = jg.read_table(shared / "data" / "lung.csv"), cases["cox_lung_efron"]["estimates"]
    risk = sum(value * table.numbers(name) for name, value in estimates.items())
    data = jg.lifetimes(table, exit="time", event="status")[np.isfinite(risk)]
    options = {"harrell": {}, "uno": {"method": "uno"}, "uno_to_730": {"method": "uno", "horizon": 730}}
    for name, own in options.items():
        found, expected = jg.concordance(risk[np.isfinite(risk)], data, **own), cases["scores_lung"]["derived"][name]
        assert_is(found, [expected["value"], expected["se"]])
        counts = [expected["count"][kind] for kind in ("concordant", "discordant", "tied.x")]
        np.testing.assert_allclose([found.concordant, found.discordant, found.tied], counts, rtol=1e-11)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("horizon", [None, 6])
def test_harrell_with_weights_and_ties(late, horizon):
    weights = pairwise.pairs(TIME, EVENT, WEIGHT, T["entry"] * late) * ((horizon or np.inf) >= TIME)[:, None]
    found = jg.concordance(RISK, lives(weight="weight", entry=T["entry"] * late), horizon=horizon)
    assert_is(found, pairwise.concordance(RISK, weights))


def test_uno_with_weights_and_ties():
    weights = pairwise.pairs(TIME, EVENT, WEIGHT) / pairwise.uncensored(TIME, EVENT, WEIGHT, TIME)[:, None] ** 2
    assert_is(jg.concordance(RISK, lives(weight="weight"), method="uno"), pairwise.concordance(RISK, weights))


@pytest.mark.parametrize("method", ["harrell", "uno"])
def test_counts_are_repeated_rows_and_split_rows_are_one_life(method):
    rows = np.repeat(np.arange(len(TIME)), T["count"])
    whole = jg.concordance(RISK[rows], lives(weight="weight")[rows], method=method)
    counted = lives(weight="weight", count="count")
    for data in (counted, jg.split(counted, [2, 3.5, 7])):
        found = jg.concordance(data.covariates @ [0.8, -0.4], data, method=method)
        assert_is(found, whole[:2])


def test_recurrent_events_with_changing_risks_sum_by_id():
    generator = np.random.default_rng(1)
    edges = np.cumsum(generator.integers(1, 4, (30, 4)), axis=1).astype(float)
    entry, time, unit = edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.repeat(np.arange(30), 3)
    event, risk = generator.random(90) < 0.5, generator.normal(size=90).round(1)
    found = jg.concordance(risk, jg.lifetimes(entry=entry, exit=time, event=event, id=unit))
    assert_is(found, pairwise.concordance(risk, pairwise.pairs(time, event, entry=entry), unit))


def test_a_fits_clusters_are_its_units():
    data = weibull_lives()
    fit = jg.fit(jg.Regression(jg.Weibull(), ph="x + group"), data, cluster=np.arange(400) // 8)
    risk = np.array(next(each for key, each in fit.data.design.items() if "group" in key)).T @ fit.free[2:]
    weights = pairwise.pairs(data.lower, np.isfinite(data.upper))
    assert_is(jg.concordance(fit), pairwise.concordance(risk, weights, np.arange(400) // 8))


def test_many_rows_against_kendall():
    risk, noise = np.random.default_rng(0).normal(size=(2, 70_001))
    time = np.argsort(np.argsort(noise - risk)) + 1.0
    expected = (1 - kendalltau(risk, time).statistic) / 2
    assert jg.concordance(risk, jg.lifetimes(exit=time)).value == pytest.approx(expected, abs=1e-12)


def test_times_that_tie_but_for_round_off_are_ties():
    blurred = TIME / 7 * (1 + 4e-16 * np.random.default_rng(0).integers(-2, 3, len(TIME)))
    found = jg.concordance(RISK, jg.lifetimes(exit=blurred, event=EVENT), method="uno", horizon=6 / 7 - 1e-15)
    assert_is(found, jg.concordance(RISK, lives(), method="uno", horizon=6)[:2])


def test_an_event_at_the_moment_of_entry_meets_those_who_enter_then():
    found = jg.concordance(
        [2.0, 1.0, 3.0, 0.0], jg.lifetimes(entry=[0, 0, 1, 1], exit=[0, 5, 1, 4], event=[1, 0, 1, 0])
    )
    assert (found.concordant, found.discordant) == (3, 0)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (jg.Regression(jg.Weibull(), ph=LINEAR), "the ph predictor"),
        (jg.Regression(jg.Weibull(), ph=lambda row: jnp.tanh(row[0] * 0.8 - row[1] * 0.4)), "the ph predictor"),
        (jg.Regression(jg.LogNormal(), aft=jg.Linear(2, [-0.8, 0.4])), "minus the aft predictor"),
        (jg.Regression(jg.Exponential(), rate=LINEAR), f"the cumulative hazard from 0 to {np.median(TIME[EVENT]):g}"),
    ],
)
def test_a_model_says_what_it_ranks_and_equal_predictors_tie(model, said):
    found = jg.concordance(model, lives())
    assert_is(found, pairwise.concordance(2 * T["x"] - T["z"], pairwise.pairs(TIME, EVENT)))
    assert found.risk == said


def test_a_large_factor():
    level = np.arange(len(TIME)) % 60
    data = jg.lifetimes({"level": [f"l{i:02}" for i in level]}, exit=TIME, event=EVENT)
    model, values = jg.bind(jg.Regression(jg.Weibull(), ph="level"), data)[0], np.sin(np.arange(60))
    model = jg.with_parameters(model, dict(zip(list(jg.parameters(model))[2:], values[1:], strict=True)))
    assert_is(jg.concordance(model, data), pairwise.concordance(values[level], pairwise.pairs(TIME, EVENT)))


def test_one_cause_takes_the_others_as_withdrawals():
    model = jg.Decrements(death=jg.Regression(jg.Weibull(), ph=LINEAR), lapse=jg.Exponential())
    data = jg.lifetimes(T, exit="time", cause="cause", covariates=MATRIX)
    expected = pairwise.concordance(RISK, pairwise.pairs(TIME, T["cause"] == "death"))
    assert_is(jg.concordance(model, data, cause="death"), expected)
    assert jg.concordance(model, data, cause="lapse").value == 0.5


def test_curves_are_ranked_by_their_means():
    curves = np.exp(-np.outer(np.exp(RISK), [0.1, 0.5]))
    assert_is(jg.concordance(curves, lives()), pairwise.concordance(RISK, pairwise.pairs(TIME, EVENT)))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jg.concordance(RISK), "Pass the observations"),
        (lambda: jg.concordance(RISK[1:], lives()), "120 rows"),
        (lambda: jg.concordance(RISK[:, None], lives()), "risks or survival"),
        (lambda: jg.concordance(np.where(EVENT, np.nan, RISK), lives()), "missing"),
        (lambda: jg.concordance(RISK, lives(entry="entry"), method="uno"), "enters later than 0"),
        (lambda: jg.concordance(RISK, lives(), horizon=0.5), "no pair"),
        (lambda: jg.concordance(RISK, jg.intervals(lower=TIME, upper=TIME + 1)), "in an interval"),
        (lambda: jg.concordance(RISK, jg.lifetimes(exit=TIME, horizon=99)), "right-truncated"),
        (lambda: jg.concordance([1, 2], jg.exposures(age=[60, 61], deaths=[1, 2], central=[9, 9])), "exposures"),
        (lambda: jg.concordance(jg.Regression(jg.Weibull(), ph="x"), lives()), "no coefficients yet"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jg.DataError, match=words):
        call()
