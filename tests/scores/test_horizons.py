import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor, auc_scorer, brier_scorer, concordance_scorer, predict_curves
from tests.scores import pairwise
from tests.support import weibull_table

T = pairwise.table()
TIME, ENDED, MASS = T["time"], T["event"], T["weight"] * T["count"]
TIMES = np.array([2.0, 4.5, 8.0])
MATRIX, DEATH = np.column_stack([T["x"], T["z"]]), 0.12 * np.exp(0.8 * T["x"] - 0.4 * T["z"])
SINGLE = jg.Regression(jg.Exponential(0.12), ph=jg.Linear(2, [0.8, -0.4]))
SURVIVAL = np.exp(-np.outer(DEATH, TIMES))
DATA = jg.lifetimes(T, exit="time", cause="cause", weight="weight", count="count", covariates=MATRIX)


def expected(chances, event):
    """The Brier score, R-squared and AUC at each time."""
    rows = []
    for at, chance in zip(TIMES, chances.T, strict=True):
        weight, happened = pairwise.known(TIME, ENDED, MASS, at), event & (at >= TIME)
        brier = np.average((happened - chance) ** 2, weights=weight)
        plain = np.average((happened - np.average(happened, weights=weight)) ** 2, weights=weight)
        rows.append([brier, 1 - brier / plain, roc_auc_score(happened, chance.round(12), sample_weight=weight)])
    return np.transpose(rows)


def found(fit, data=DATA, times=TIMES, **options):
    brier = jg.brier_score(fit, times, data, **options)
    return [brier.value, brier.r_squared, jg.auc(fit, times, data, **options).value]


@pytest.mark.parametrize("fit", [SINGLE, SURVIVAL], ids=["model", "array"])
def test_survival_with_ties_counts_and_weights(fit):
    np.testing.assert_allclose(found(fit), expected(1 - SURVIVAL, ENDED), rtol=1e-10)


def test_one_cause_of_several():
    model = jg.Decrements(death=SINGLE, lapse=jg.Exponential(0.05))
    incidence = (DEATH / (DEATH + 0.05))[:, None] * -np.expm1(-np.outer(DEATH + 0.05, TIMES))
    for fit in (model, incidence):
        np.testing.assert_allclose(found(fit, cause="death"), expected(incidence, T["cause"] == "death"), rtol=1e-9)


def test_split_rows_and_a_common_entry_change_nothing():
    later = jg.lifetimes(T, entry=60, exit=TIME + 60, event="event", weight="weight", count="count", covariates=MATRIX)
    scores = found(SINGLE, jg.split(later, [61, 63.3]), TIMES + 60)
    np.testing.assert_allclose(scores, expected(1 - SURVIVAL, ENDED), rtol=1e-10)


def test_the_integral_and_single_times():
    values = expected(1 - SURVIVAL, ENDED)[0]
    result = jg.brier_score(SURVIVAL[:, ::-1], TIMES[::-1], DATA)
    assert result.integral == pytest.approx((2.5 * values[:2].mean() + 3.5 * values[1:].mean()) / 6)
    one = jg.brier_score(SURVIVAL[:, 0], 2 - 4e-16, DATA)
    assert np.ndim(one.value) == 0 and one.value == pytest.approx(values[0]) and np.isnan(one.integral)


def test_a_study_can_be_scored_on_its_last_day():
    data = jg.lifetimes(exit=[1, 2, 5, 5], event=[1, 1, 0, 0])
    assert jg.brier_score([0.1, 0.2, 0.7, 0.6], 5, data).value == pytest.approx((0.01 + 0.04 + 0.09 + 0.16) / 4)
    with pytest.raises(jg.DataError, match="No life is followed beyond 5"):
        jg.brier_score([0.1, 0.2, 0.7, 0.6], 5.1, data)


def history(**columns):
    return jg.lifetimes(**{"entry": [0, 1, 0], "exit": [1, 3, 4], "event": [0, 1, 1], "id": [1, 1, 2]} | columns)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jg.brier_score(1 - SURVIVAL, TIMES, DATA), "it rises"),
        (lambda: jg.brier_score(SURVIVAL, TIMES, DATA, cause="death"), "it falls"),
        (lambda: jg.auc(SURVIVAL + 1, TIMES, DATA), "not between 0 and 1"),
        (lambda: jg.brier_score(SURVIVAL, [1, 2], DATA), "a column for each"),
        (lambda: jg.brier_score(SINGLE, TIMES, DATA, cause="death"), "one cause among several"),
        (lambda: jg.brier_score(jg.Decrements(death=SINGLE), TIMES, DATA), "the cause 'lapse'"),
        (lambda: jg.auc(DEATH, 0.5, DATA), "no life has had the event"),
        (lambda: jg.brier_score([0.5] * 3, 2, history(id=[1, 2, 3])), "enters later"),
        (lambda: jg.brier_score([0.5] * 3, 2, history(entry=[0, 2, 0])), "has a gap"),
        (lambda: jg.brier_score([0.5] * 3, 2, history(event=[1, 1, 1])), "goes on after an event"),
        (lambda: jg.brier_score([0.5, 0.4, 0.5], 2, history()), "one prediction for each life"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jg.DataError, match=words):
        call()


@pytest.mark.parametrize("cause", [None, "death"])
def test_calibration_shows_each_groups_product_limit(cause):
    chance, event = np.where(T["x"] > 0, 0.6, 0.2), T["cause"] == cause if cause else ENDED
    given = chance if cause else 1 - chance
    line = jg.plot.calibration(given, 4, DATA, cause=cause, ax=Figure().subplots()).lines[0]
    observed = [
        np.average((event & (TIME <= 4))[own], weights=pairwise.known(TIME[own], ENDED[own], MASS[own], 4))
        for own in (chance == 0.2, chance == 0.6)
    ]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[0.2, 0.6], observed]), rtol=1e-10)


@pytest.mark.slow
def test_scorers_and_curves_through_a_search_over_a_pipeline():
    table = weibull_table()
    x, y = np.column_stack([table["x"], table["group"] == "b"]), pd.DataFrame(table)[["time", "event"]]
    scoring = {"c": concordance_scorer(), "brier": brier_scorer([3, 9]), "auc": auc_scorer(6)}
    pipeline, (train, test) = make_pipeline(StandardScaler(), HazardRegressor(l1_ratio=1)), np.split(np.arange(400), 2)
    grid = {"hazardregressor__alpha": [1.0, 1e3]}
    search = GridSearchCV(pipeline, grid, scoring=scoring, refit="brier", cv=[(train, test)], error_score="raise")
    search = pickle.loads(pickle.dumps(search.fit(x, y)))
    assert search.best_params_ == {"hazardregressor__alpha": 1.0}

    def survival(fitted, times):
        shape, scale, *coefficients = fitted[-1].fit_.estimates.values()
        return np.exp(-np.outer(np.exp(fitted[0].transform(x[test]) @ coefficients), (times / scale) ** shape))

    np.testing.assert_allclose(predict_curves(search, x[test], TIMES), survival(search.best_estimator_, TIMES))
    curves = survival(pipeline.set_params(**search.best_params_).fit(x[train], y.iloc[train]), np.array([3, 6, 9]))
    time, event, ones = table["time"][test], table["event"][test], np.ones(200)
    weights = {at: pairwise.known(time, event, ones, at) for at in (3, 6, 9)}
    briers = [np.average(((time > at) - curves[:, at // 3 - 1]) ** 2, weights=weights[at]) for at in (3, 9)]
    wanted = {
        "c": [pairwise.concordance(-curves[:, 0], pairwise.pairs(time, event))[0], 0.5],
        "auc": [roc_auc_score(time > 6, curves[:, 1], sample_weight=weights[6]), 0.5],
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(search.cv_results_[f"mean_test_{name}"], values)
    assert search.best_score_ == pytest.approx(-np.mean(briers))
