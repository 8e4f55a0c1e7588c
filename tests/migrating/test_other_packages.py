"""The recipes of docs/migrating.md for glmnet, cmprsk, actxps, StMoMo and WH.

StMoMo and WH were not run. Their figures are those of R's glm and mgcv for the models that their sources define.

Tested elsewhere: coxph, survfit, cox.zph and finegray in kinds/partial/test_cox.py and test_published.py; concordance
in scores/; parfm's model in kinds/frailty/test_shared_frailty.py; StMoMo's other models, their forecasts and WH in two
dimensions in projection/; actxps's `expose` in crude/test_real_data.py.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg

pytestmark = pytest.mark.slow


def england(shared, rows):
    table = pd.read_csv(shared / "data" / "ew_male.csv").query(rows)
    return jg.exposures(table, age="age", deaths="deaths", central="exposure")


def test_glmnet_with_tied_times(shared):
    # glmnet 4.1.10: glmnet(x, y, family = "cox", lambda = 0.05, alpha = 0.5, standardize = FALSE, thresh = 1e-20).
    # Its times were divided by 1024: it puts a censoring after an event by adding 2e-14, which large times round away.
    lung = pd.read_csv(shared / "data" / "lung.csv").dropna()
    model = jg.Regression(jg.Cox("breslow"), ph="age + female + ecog")
    fit = jg.fit(model, jg.lifetimes(lung, exit="time", event="status"), penalty=jg.ElasticNet(0.05 * len(lung), 0.5))
    assert_allclose(fit.free, [0.01216247879, -0.33736913548, 0.35635943635], rtol=1e-8)


def test_crr_differs_a_little_where_times_tie(shared):
    case = json.loads((shared / "cases" / "models.json").read_text())["cases"]["finegray_mgus_progression"]
    table, crr = pd.read_csv(shared / case["data"]), case["derived"]["cmprsk_crr"]
    cause = np.where(table.pstat, "progression", np.where(table.death, "death", "censored"))
    exit = np.where(table.pstat, table.ptime, table.futime)
    data = jg.lifetimes(table.assign(male=1 * (table.sex == "M")), exit=exit, cause=cause)
    fit = jg.fit(jg.Regression(jg.FineGray("progression"), ph="age + male"), data)
    gaps = abs(fit.free - list(crr["estimates"].values())) / list(crr["std_errors"].values())
    assert np.all((gaps > 1e-4) & (gaps < 1e-2))


def test_exp_stats(shared):
    # actxps 1.1.0: ExposedDF.expose_py(census, "2019-12-31", target_status="Surrender"), with a column q of 0.03, and
    # then group_by("product").exp_stats(expected="q"). It leaves out the policies issued on the last day.
    census = pd.read_csv(shared / "data" / "actxps_census.csv").query("issue_date < '2019-12-31'")
    data = jg.crude.from_dates(
        census, issue="issue_date", exit="term_date", cause="status", censored="Active", end="2019-12-31"
    )
    standard = jg.StandardTable(np.arange(20), np.full(20, 0.03))
    study = jg.experience_study(data, standard, "product", cause="Surrender", exposure="initial", scale="duration")
    assert study.actual.tolist() == [810, 665, 1394]
    assert_allclose(study.exposure, [32704.22646904709, 33183.88100157197, 66745.79328542564], rtol=1e-10)
    assert_allclose(study.ratio, [0.8255813671530837, 0.6679950023210544, 0.6961737119216022], rtol=1e-10)


def test_m7(shared):
    # R 4.3.3, with x = age - 69.5: glm(deaths ~ 0 + factor(year) + factor(year):x + factor(year):I(x^2 - mean(x^2)) +
    # factor(year - age), poisson, offset = log(exposure)).
    model = jg.Surface(["flat", "rising", "curved"], cohort="flat", level=False)
    fit = jg.fit(model, england(shared, "year >= 2000 and 60 <= age <= 79"))
    assert fit.degrees_of_freedom == 64
    assert (jg.residuals(fit, "deviance") ** 2).sum() == pytest.approx(201.4015107, rel=1e-8)


def test_wh_chooses_its_smoothing_by_reml(shared):
    # mgcv 1.9.3, with X the identity and P the penalty on second differences: gam(deaths ~ X - 1 +
    # offset(log(exposure)), family = poisson, paraPen = list(X = list(P)), method = "REML").
    data = england(shared, "year == 2011 and 60 <= age <= 89")
    fit = jg.whittaker_henderson(data, smoothing=20262.3827)
    assert_allclose(fit.model.rates[[0, 14, 29]], [0.0079503626286, 0.0303811272397, 0.1623999593389], rtol=1e-8)
    assert fit.degrees_of_freedom == pytest.approx(9.0469541395, rel=1e-6)
    # Our search for the smoothing stops at a step of under 3%.
    most, least = (jg.whittaker_henderson(data, smoothing=20262.3827 * k).degrees_of_freedom for k in (0.97, 1.03))
    assert least < jg.whittaker_henderson(data).degrees_of_freedom < most
