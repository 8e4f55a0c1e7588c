import json

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor, concordance_scorer, predict_curves
from tests.scores import pairwise

T = pairwise.table(600, seed=3)
COX, STRATIFIED = (jg.Regression(jg.Cox(strata=strata), ph="x + z") for strata in (None, "site"))


def test_lung_against_r(shared):
    wanted = json.loads((shared / "cases" / "models.json").read_text())["cases"]["scores_lung"]["derived"]
    data = jg.lifetimes(pd.read_csv(shared / "data" / "lung.csv").dropna(), exit="time", event="status")
    fit = jg.fit(jg.Regression(jg.Cox(), ph="age + female + ecog"), data)
    np.testing.assert_allclose(jg.concordance(fit)[:2], [wanted["harrell"]["value"], wanted["harrell"]["se"]], 1e-11)
    brier = jg.brier_score(fit, wanted["brier"]["times"])
    np.testing.assert_allclose(brier[1:3], [wanted["brier"]["value"], wanted["brier"]["r_squared"]], 1e-8)


# From survival::concordance 3.5.3. That of Fine and Gray's model is on the rows of finegray(), clustered by life.
@pytest.mark.parametrize(
    ("model", "columns", "options", "wanted"),
    [
        (STRATIFIED, {"event": "event"}, {}, [0.5998947157325, 0.01711999157346]),
        (STRATIFIED, {"event": "event"}, {"method": "uno", "horizon": 9}, [0.5997706506386, 0.01578993455953]),
        (STRATIFIED, {"event": "event", "entry": "entry", "weight": "weight"}, {}, [0.585580013115, 0.02108647861811]),
        (COX, {"event": "event", "weight": "weight"}, {"method": "uno"}, [0.6015954323234, 0.01702511172828]),
        (jg.Regression(jg.FineGray("death"), ph="x + z"), {"cause": "cause"}, {}, [0.691554095286, 0.01762581262739]),
    ],
)
def test_concordance_against_r(model, columns, options, wanted):
    fit = jg.fit(model, jg.lifetimes(T, exit="time", **columns))
    np.testing.assert_allclose(jg.concordance(fit, **options)[:2], wanted, rtol=1e-11)


def test_a_new_stratum_can_be_ranked_but_has_no_curve():
    fit = jg.fit(STRATIFIED, jg.lifetimes(T, exit="time", event="event"))
    renamed = jg.lifetimes(T | {"site": np.char.upper(T["site"])}, exit="time", event="event")
    assert jg.concordance(fit, renamed).value == pytest.approx(0.5998947157325, rel=1e-11)
    with pytest.raises(jg.DataError, match="no stratum 'A'"):
        jg.brier_score(fit, 4, renamed)


def test_fine_and_gray_are_scored_on_their_cause():
    fit = jg.fit(jg.Regression(jg.FineGray("death"), ph="x + z"), jg.lifetimes(T, exit="time", cause="cause"))
    chance, happened = jg.cumulative_incidence(fit.model, 4, covariates=T), (T["cause"] == "death") & (T["time"] <= 4)
    weights = pairwise.known(T["time"], T["event"], np.ones(600), 4)
    assert jg.brier_score(fit, 4).value == pytest.approx(np.average((happened - chance) ** 2, weights=weights))
    with pytest.raises(jg.DataError, match="no cause 'lapse'"):
        jg.concordance(fit, cause="lapse")


@pytest.mark.slow
def test_the_regressor_with_a_free_baseline():
    x, time, event = np.column_stack([T["x"], T["z"]]), T["time"], T["event"]
    y = pd.DataFrame({"time": time, "event": event})
    regressor = HazardRegressor(jg.Cox("breslow")).fit(x, y)
    risk, steps = x @ regressor.coef_, np.unique(time[event])
    deaths, totals = (time == steps[:, None]) @ (1.0 * event), (time >= steps[:, None]) @ np.exp(risk)
    curves = np.exp(-np.outer(np.exp(risk), np.cumsum(deaths / totals)))
    np.testing.assert_allclose(predict_curves(regressor, x, steps), curves, rtol=1e-10)
    np.testing.assert_array_equal(regressor.predict(x), steps[(curves <= 0.5).argmax(axis=1)])
    assert regressor.score(x, y) == pytest.approx((risk[event].sum() - deaths @ np.log(totals)) / 600)
    assert concordance_scorer()(regressor, x, y) == pytest.approx(
        pairwise.concordance(risk, pairwise.pairs(time, event))[0]
    )
    # From survival's brier. Some lives are censored at exactly 4 and 8.
    wanted = [0.2066541976669, 0.2370820742941, 0.1788852807135]
    np.testing.assert_allclose(jg.brier_score(regressor.fit_, [2.7, 4, 8]).value, wanted, rtol=1e-9)
