"""The recipes of docs/migrating.md for flexsurv 2.3.2 and survreg (survival 3.8.3).

`flexsurvreg(...)` below is `flexsurvreg(Surv(recyrs, censrec) ~ poor, data = bc, dist = "weibull", control =
list(reltol = 1e-15))`, with the arguments shown. Most recipes are checked at the peer's estimates, which is cheaper to
compile than a fit.

Tested elsewhere: "genf" in hazards/test_laws_f.py, fits by transition in kinds/states/test_published.py, and survreg's
sandwiches in inference/test_against_r.py.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgrad as jg

pytestmark = pytest.mark.slow

WEIBULL = jg.Regression(jg.Weibull(), aft="poor")
# Three lives that were censored, and three that had the event.
CENSORED, EVENTS = [0, 1, 399], [7, 20, 685]


@pytest.fixture(scope="module")
def bc(shared):
    table = pd.read_csv(shared / "data" / "bc.csv")
    return table.assign(poor=1.0 * (table.group == "Poor"), medium=1.0 * (table.group == "Medium"))


@pytest.fixture(scope="module")
def fit(bc):
    return jg.fit(WEIBULL, lives(bc))


def lives(table, **options):
    return jg.lifetimes(table, exit="recyrs", event="censrec", **options)


def yearly(table):
    """Each event in its year, with the missing bounds that `Surv(type = "interval2")` takes."""
    year = np.floor(table.recyrs)
    lower = year.where(table.censrec == 1, table.recyrs).replace(0, np.nan)
    return jg.intervals(table, lower=lower, upper=(year + 1).where(table.censrec == 1))


def at(model, data, values):
    """The model with these values of its parameters, in their order, and the data bound to it."""
    model, data = jg.bind(model, data)
    return jg.with_parameters(model, dict(zip(jg.parameters(model), values, strict=True))), data


def assert_fit(fit, log_likelihood, estimates):
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    assert_allclose(list(fit.estimates.values()), estimates, rtol=1e-6)


def test_weibull(fit):
    # flexsurvreg(...)
    assert_fit(fit, -825.017675639, [1.3703421874, 8.0939461830, -0.8672761318])
    assert_allclose(list(fit.standard_errors.values()), [0.06658613519, 0.53801067514, 0.08889380859], rtol=1e-5)
    # survreg(Surv(recyrs, censrec) ~ poor, bc): the intercept, the coefficient and the scale.
    shape, scale, effect = fit.estimates.values()
    assert_allclose([np.log(scale), effect, 1 / shape], [2.0911164069, -0.8672761263, 0.7297447293], rtol=1e-7)


# flexsurvreg(..., dist =) for each name: its estimates, converted as the page says, and its log-likelihood.
LAWS = {
    "weibullPH": (
        jg.Weibull(),
        "ph",
        [1.37034220734, 0.05695208047 ** (-1 / 1.37034220734), 1.1884650818],
        -825.017675639,
    ),
    "gompertz": (jg.LogLinear(), "ph", [np.log(0.07219531722), 0.1244504394, 1.14064424631], -838.162334533),
    "llogis": (jg.LogLogistic(), "aft", [1.7248596707, 6.0535307608, -0.9487934512], -813.383889303),
    "lnorm": (jg.LogNormal(), "aft", [1.8105624537, 0.9992914093, -0.9306210211], -806.255618913),
    "gamma": (jg.Gamma(), "rate", [1.6741691107, 0.2223974797, 0.8761590098], -819.51551615),
    "gengamma": (
        jg.GeneralizedGamma(),
        "aft",
        [1.6322334814, 1.0814603126, -0.4813153734, -0.9213940169],
        -804.262515779,
    ),
}


@pytest.mark.parametrize("dist", LAWS)
def test_laws(bc, dist):
    law, target, estimates, expected = LAWS[dist]
    model, data = at(jg.Regression(law, **{target: "poor"}), lives(bc), estimates)
    assert jg.log_likelihood(model, data) == pytest.approx(expected, abs=1e-8)


def test_anc(bc):
    # flexsurvreg(..., anc = list(shape = ~ poor))
    model = jg.Regression(jg.Weibull(), aft="poor", shape="poor")
    model, data = at(model, lives(bc), [1.4527551216, 7.8091937495, -0.8275317878, -0.108832039])
    assert jg.log_likelihood(model, data) == pytest.approx(-824.394845389, abs=1e-8)


def test_flexsurvspline(bc):
    # flexsurvspline(Surv(recyrs, censrec) ~ poor, data = bc, k = 2, scale = "odds")
    fit = jg.fit(jg.Regression(jg.RoystonParmar(2, "odds"), intercept="poor"), lives(bc))
    assert_fit(fit, -801.849140653, [-2.5408429855, 3.4564119863, 0.4941735669, -0.3170589088, 1.5613508931])
    assert_allclose(np.log(fit.model.family.knots), [-1.6232312346, 0.3193661162, 0.872026366, 1.9063919357], rtol=1e-9)


def test_late_entry(bc):
    # flexsurvreg(Surv(recyrs / 4, recyrs, censrec) ~ poor, ...)
    model, data = at(WEIBULL, lives(bc, entry=bc.recyrs / 4), [0.7755020607, 8.0332351144, -1.2737279958])
    assert jg.log_likelihood(model, data) == pytest.approx(-753.870898832, abs=1e-8)


def test_interval2(bc):
    # flexsurvreg(Surv(lower, upper, type = "interval2") ~ poor, ...)
    model, data = at(WEIBULL, yearly(bc), [1.290610042, 8.4426078203, -0.8991124987])
    assert jg.log_likelihood(model, data) == pytest.approx(-833.457243817, abs=1e-8)


def test_bhazard_leaves_the_backgrounds_cumulative_hazard_out(bc):
    # flexsurvreg(..., bhazard = 0.01 + 0.002 * recyrs)
    table = bc.assign(background=0.01 + 0.002 * bc.recyrs)
    fit = jg.fit(jg.RelativeSurvival(WEIBULL, "background"), lives(table))
    assert_fit(fit, -796.341226755 - table.background @ table.recyrs, [1.3709135588, 9.055968744, -0.945392988])
    assert_allclose(list(fit.standard_errors.values()), [0.07166298539, 0.71680379362, 0.09964698506], rtol=1e-5)


def test_rtrunc_without_censoring(bc):
    # flexsurvreg(..., data = bc[bc$censrec == 1, ], rtrunc = rep(8, 299))
    model, data = at(WEIBULL, lives(bc[bc.censrec == 1], horizon=8), [1.7433694633, 2.8273868617, -0.3129399798])
    assert jg.log_likelihood(model, data) == pytest.approx(-466.178626104, abs=1e-8)


def test_rtrunc_lets_a_censored_life_outlast_the_horizon(bc):
    # The same, with the lives that were censored before 2 as well.
    shape, scale, effect = estimates = [1.8135774926, 2.9367724039, -0.3036273974]
    table = bc[(bc.censrec == 1) | (bc.recyrs < 2)]
    censored = table[table.censrec == 0]
    law = stats.weibull_min(shape, scale=scale * np.exp(effect * censored.poor))
    by_horizon = np.log1p(-law.sf(8) / law.sf(censored.recyrs)).sum()
    found = jg.log_likelihood(*at(WEIBULL, lives(table, horizon=8), estimates))
    assert found == pytest.approx(-483.781462746 + by_horizon, abs=1e-7)


def test_fixedpars(bc):
    # flexsurvreg(..., inits = c(1.5, 8, 0), fixedpars = 1)
    assert_fit(jg.fit(WEIBULL, lives(bc), fixed={"shape": 1.5}), -826.821112928, [1.5, 7.6664668633, -0.8171534754])


def test_weights_are_counts(bc):
    # flexsurvreg(..., weights = rep_len(1:3, 686))
    weights, errors = 1 + np.arange(len(bc)) % 3, [0.04697414939, 0.37311552803, 0.06296656798]
    counted, weighted = (jg.fit(WEIBULL, lives(bc, **{role: weights})) for role in ("count", "weight"))
    assert_fit(counted, -1659.08053223, [1.3604745548, 8.0075410738, -0.8472311578])
    assert_allclose(list(counted.standard_errors.values()), errors, rtol=1e-5)
    assert_allclose(weighted.free, counted.free, rtol=1e-7)
    assert weighted.covariance_type == "sandwich"


def test_rmst(fit):
    # summary(flexsurvreg(...), type = "rmst", t = 5, newdata = data.frame(poor = 0:1))
    found = jg.predict(fit, jg.restricted_mean, 5, covariates={"poor": [0, 1]})
    assert_allclose(found.value, [4.06793836, 2.755495566], rtol=1e-7)


@pytest.mark.parametrize(
    ("quantity", "points", "values", "errors", "tolerance"),
    [
        # standsurv(flexsurvreg(...), type =, t = or quantiles =, se = TRUE)
        (jg.survival, [1, 5], [0.9063750822, 0.459136868], [0.009064361505, 0.019396885472], 1e-7),
        (jg.hazard, [1, 5], [0.1322173186, 0.1845507652], [0.0086940423585, 0.0154673901304], 1e-7),
        # It finds quantiles with uniroot's default tolerance, which is 1.2e-4.
        (jg.quantile, [0.25, 0.5], [2.249318896, 4.536889725], [0.10912702509, 0.20009374444], 1e-5),
    ],
    ids=["survival", "hazard", "quantile"],
)
def test_standsurv(bc, fit, quantity, points, values, errors, tolerance):
    found = jg.predict(fit, quantity, points, covariates=bc, average="survival")
    assert_allclose(found.value, values, rtol=tolerance)
    assert_allclose(found.standard_error, errors, rtol=1e-4)


def test_a_contrast_of_standsurv(bc):
    # standsurv(flexsurvreg(... ~ poor + medium), type = "hazard", t = 5, contrast = "ratio", se = TRUE,
    #           at = list(list(poor = 0), list(poor = 1)))
    fit = jg.fit(jg.Regression(jg.Weibull(), aft="poor + medium"), lives(bc))
    arms = {"covariates": {"poor": 1}, "versus": {"poor": 0}}
    found = jg.contrast(fit, jg.hazard, 5, **arms, kind="ratio", population=bc, average="survival")
    assert found.value == pytest.approx(4.272030588, rel=1e-6)
    assert found.standard_error == pytest.approx(0.4699406022, rel=1e-4)


def test_deviance_residuals_of_a_weibull_have_the_other_sign(fit):
    # residuals(survreg(Surv(recyrs, censrec) ~ poor, bc), "deviance")
    theirs = [0.8235811644, 0.9202615232, 1.0269609745, -1.2005529867, -1.4309053528, -1.6258347665]
    assert_allclose(-jg.residuals(fit, "deviance")[CENSORED + EVENTS], theirs, rtol=1e-7)


def test_deviance_residuals_of_another_law_agree_only_for_the_censored(bc):
    # The same with dist = "lognormal", whose residual for an event is the standardized log time.
    censored, events = [0.853736656, 0.9519922172, 1.0536826388], [-0.8123208782, -1.0845105351, -1.2713513208]
    model, data = at(jg.Regression(jg.LogNormal(), aft="poor"), lives(bc), LAWS["lnorm"][2])
    found = jg.residuals(model, "deviance", data=data)
    assert_allclose(-found[CENSORED], censored, rtol=1e-7)
    cumulative = -stats.norm.logsf(events)
    assert_allclose(found[EVENTS], np.sqrt(2 * (cumulative - 1 - np.log(cumulative))), rtol=1e-7)
    assert np.all(abs(found[EVENTS] + events) > 0.2)


def test_deviance_residuals_of_intervals_differ_unless_they_start_at_0(bc):
    # residuals(survreg(Surv(lower, upper, type = "interval2") ~ poor, bc), "deviance") for (2, 3] and (0, 1].
    model, data = at(WEIBULL, yearly(bc), [1.290610042, 8.4426078203, -0.8991124987])
    found = jg.residuals(model, "deviance", data=data)
    assert -found[685] == pytest.approx(-1.83999698, rel=1e-7)
    # survreg measures from this log probability, in `survreg.distributions$extreme$deviance`, and we from 0.
    width = np.log(3 / 2) * 1.290610042
    saturated = -width / np.expm1(width) + np.log1p(-np.exp(-np.exp(width)))
    assert -np.sqrt(found[7] ** 2 + 2 * saturated) == pytest.approx(-1.7185088, rel=1e-7)
