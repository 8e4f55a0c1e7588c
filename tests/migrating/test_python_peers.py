"""The recipes of docs/migrating.md for lifelines 0.30.3, SurPyval 0.32 and scikit-survival 0.28.0.

lifelines' parametric fits had `fit_options={"ftol": 1e-15}`. Most recipes are checked at the peer's estimates, which is
cheaper to compile than a fit.

Tested in fitting/test_cases.py: that time needs no rescaling.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor

pytestmark = pytest.mark.slow

COLUMNS = ["age", "female", "ecog"]


@pytest.fixture(scope="module")
def bc(shared):
    """With each event's year as an interval, and a late entry."""
    table = pd.read_csv(shared / "data" / "bc.csv")
    year, event = np.floor(table.recyrs), table.censrec == 1
    return table.assign(
        poor=1.0 * (table.group == "Poor"),
        late=table.recyrs / 4,
        lower=year.where(event, table.recyrs),
        upper=(year + 1).where(event, np.inf),
    )


@pytest.fixture(scope="module")
def lung(shared):
    return pd.read_csv(shared / "data" / "lung.csv").dropna()


def lives(table, **options):
    return jg.lifetimes(table, exit="recyrs", event="censrec", **options)


def yearly(table):
    return jg.intervals(table, lower="lower", upper="upper")


def test_weibull_aft_fitter(bc):
    # WeibullAFTFitter().fit(frame, "recyrs", "censrec"): params_, and predict_survival_function(rows, [1, 3, 5]).
    fit = jg.fit(jg.Regression(jg.Weibull(), aft="poor"), lives(bc))
    shape, scale, effect = fit.estimates.values()
    assert_allclose([np.log(shape), np.log(scale), effect], [0.3150604901, 2.0911164089, -0.8672761261], rtol=1e-7)
    theirs = [[0.9446393351, 0.8295109357], [0.7736445571, 0.4307137133], [0.5964152864, 0.1833758541]]
    found = jg.predict(fit, jg.survival, [1, 3, 5], covariates=pd.DataFrame({"poor": [0, 1]}))
    assert_allclose(found.value, np.transpose(theirs), rtol=1e-7)


@pytest.mark.parametrize(
    ("observed", "rho", "intercept", "effect", "expected"),
    [
        # WeibullAFTFitter().fit(..., entry_col="late")
        (lambda bc: lives(bc, entry="late"), -0.2542446457, 2.0835873306, -1.2737279928, -753.8708988322),
        # WeibullAFTFitter().fit_interval_censoring(frame, "lower", "upper"), with 1e-12 for a lower bound of 0.
        (yearly, 0.2551150132, 2.1332912377, -0.8991125002, -833.457243817),
    ],
    ids=["entry_col", "fit_interval_censoring"],
)
def test_what_lifelines_observes(bc, observed, rho, intercept, effect, expected):
    model, data = jg.bind(jg.Regression(jg.Weibull(np.exp(rho), np.exp(intercept)), aft="poor"), observed(bc))
    found = jg.log_likelihood(jg.with_parameters(model, {"aft.poor": effect}), data)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("observed", "scale", "shape", "expected"),
    [
        # lifelines' WeibullFitter().fit(recyrs, censrec): lambda_ and rho_.
        (lives, 6.191402109526, 1.271518746929, -873.2070548678),
        # SurPyval's Weibull.fit(x, c=1 - censrec, ...): alpha and beta.
        (lives, 6.1913773249, 1.2715194375, -873.2070548641),
        (lambda bc: lives(bc, entry="late"), 4.3773739797, 0.5988557157, -786.2713554073),
        (
            lambda bc: lives(bc.query("censrec == 1 or recyrs < 2"), horizon=8),
            2.5787525885,
            1.762515725,
            -494.9796383782,
        ),
        # With c = -1 in the first year, and 2 in the others.
        (yearly, 6.4085850634, 1.190053124, -879.3679965775),
    ],
    ids=["WeibullFitter", "c", "tl", "tr", "intervals"],
)
def test_a_weibull_without_covariates(bc, observed, scale, shape, expected):
    assert jg.log_likelihood(jg.Weibull(shape, scale), observed(bc)) == pytest.approx(expected, abs=1e-8)


class Saturating(jg.Hazard):
    level: jax.Array = jg.parameter(1.0, jg.positive)
    delay: jax.Array = jg.parameter(1.0, jg.positive)

    def cumulative_hazard(self, start, end):
        return self.level * (end**2 / (self.delay + end) - start**2 / (self.delay + start))


def test_a_subclass_with_a_cumulative_hazard(bc):
    # A ParametricUnivariateFitter whose _cumulative_hazard is a * t**2 / (b + t).
    found = jg.log_likelihood(Saturating(0.179699497904, 0.927995769118), lives(bc))
    assert found == pytest.approx(-862.6665047068, abs=1e-8)


def test_parametric_competing_risks(bc):
    # ParametricCompetingRisks.fit(recyrs, cause, c=1 - censrec), and its cif([5], "a").
    cause = np.where(bc.censrec == 1, np.where(bc.index % 2, "b", "a"), None)
    model = jg.Decrements(a=jg.Weibull(1.2049346242, 11.9238024512), b=jg.Weibull(1.3355192027, 9.7229681142))
    found = jg.log_likelihood(model, jg.lifetimes(exit=bc.recyrs, cause=cause))
    assert found == pytest.approx(-1079.3210963417, abs=1e-8)
    assert jg.cumulative_incidence(model, 5, cause="a") == pytest.approx(0.2482319636, rel=1e-7)


def test_weibull_frailty(shared):
    # WeibullFrailty.fit(time, Z=[female, age], c=1 - status, groups=id)
    regression = jg.Regression(jg.Weibull(1.2155514423, 35.840308316), ph="female + age")
    data = jg.lifetimes(shared / "data" / "kidney.csv", exit="time", event="status")
    model, data = jg.bind(jg.SharedFrailty(regression, by="id", variance=0.51018155706), data)
    model = jg.with_parameters(model, {"ph.female": -1.911645178, "ph.age": 0.0071149049661})
    assert jg.log_likelihood(model, data) == pytest.approx(-332.1878177514, abs=1e-8)


def test_lifelines_cox_models(lung):
    model = jg.Regression(jg.Cox(), ph=" + ".join(COLUMNS))
    # CoxPHFitter().fit(lung, "time", "status")
    fit = jg.fit(model, jg.lifetimes(lung, exit="time", event="status"))
    assert_allclose(fit.free, [0.0110667646, -0.5526123955, 0.4637284751], rtol=1e-7)
    assert fit.log_likelihood == pytest.approx(-729.2301213749, abs=1e-8)
    # CoxTimeVaryingFitter().fit(...), with each row from a quarter of its time.
    fit = jg.fit(model, jg.lifetimes(lung, entry=lung.time / 4, exit="time", event="status"))
    assert_allclose(fit.free, [0.0054948444, -0.4515786998, 0.3856259108], rtol=1e-7)
    assert fit.log_likelihood == pytest.approx(-682.0286535982, abs=1e-8)


@pytest.fixture(scope="module")
def target(lung):
    return np.array(list(zip(lung.status == 1, lung.time, strict=True)), [("event", bool), ("time", float)])


@pytest.fixture(scope="module")
def regressor(lung, target):
    return HazardRegressor(jg.Cox("breslow")).fit(lung[COLUMNS], target)


def test_cox_ph_survival_analysis(lung, regressor):
    # CoxPHSurvivalAnalysis(tol=1e-14).fit(X, y): coef_, predict(X), score(X, y) and predict_survival_function(X).
    matrix = lung[COLUMNS]
    assert_allclose(regressor.coef_, [0.0110411364, -0.5518895696, 0.4629470403], rtol=1e-7)
    assert_allclose((matrix @ regressor.coef_)[:2], [1.2799911329, 0.7507972742], rtol=1e-7)
    assert jg.concordance(regressor.fit_).value == pytest.approx(0.6371354930005, rel=1e-11)
    curves = regressor.predict_survival_function(matrix, [200.5, 400.5])
    assert_allclose(curves[0], [0.5920814818, 0.2489415986], rtol=1e-7)


def test_scikit_survivals_scores(lung, regressor):
    # concordance_index_ipcw, brier_score and cumulative_dynamic_auc of that fit, with one `y` for training and test.
    # Each censoring is a quarter of a day later, so that none ties with an event.
    times, matrix = [200.5, 400.5], lung[COLUMNS]
    risk, curves = matrix.to_numpy() @ regressor.coef_, regressor.predict_survival_function(matrix, times)

    def scores(exit):
        data = jg.lifetimes(exit=exit, event=lung.status)
        uno = jg.concordance(risk, data, method="uno")
        return [uno.value, *jg.brier_score(curves, times, data).value, *jg.auc(curves, times, data).value]

    untied = [0.62614829521, 0.1949844142, 0.2235625748, 0.6780760226, 0.6299420218]
    assert_allclose(scores(lung.time + 0.25 * (1 - lung.status)), untied, rtol=1e-8)
    # With the ties, ours stay as they are, and theirs move.
    tied = [0.62637828665, 0.1950298876, 0.2236092822, 0.6781263761, 0.6300678791]
    found = scores(lung.time)
    assert_allclose(found, untied, rtol=1e-8)
    assert np.all(abs(np.subtract(found, tied)) > 1e-5)
