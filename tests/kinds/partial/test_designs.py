"""Cox's model on designs that its risk sets cannot wholly see."""

import numpy as np
import pytest

import jaxgrad as jg

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("formula", ["arm:C(site)", "site:arm", "arm * site", "drug * site"])
def test_a_category_crossed_with_the_strata(formula):
    random = np.random.default_rng(1)
    site, arm = random.choice(["east", "north", "west"], 400), random.choice(["control", "drug"], 400)
    time = random.exponential(10 * np.exp(0.5 * (arm == "drug") * (site == "east")))
    data = jg.lifetimes(
        {"site": site, "arm": arm, "drug": 1.0 * (arm == "drug")}, exit=time.clip(max=15), event=time < 15
    )
    fit = jg.fit(jg.Regression(jg.Cox(strata="site"), ph=formula), data)
    # R's survival: coxph(Surv(time, event) ~ strata(site) * arm)$loglik[2].
    assert (fit.log_likelihood, fit.degrees_of_freedom) == (pytest.approx(-1271.73777498, abs=1e-6), 3)
    west = jg.fit(jg.Regression(jg.Cox(), ph="arm"), data[site == "west"])
    row = {"site": "west", "arm": "drug", "drug": 1.0}
    np.testing.assert_allclose(*(jg.predict(each, jg.survival, 5, covariates=row) for each in (fit, west)), rtol=1e-6)
    assert jg.proportionality_test(fit).degrees_of_freedom["all"] == 3
    assert not jg.residuals(fit, "scaled_schoenfeld")[list(fit.fixed)].to_numpy().any()
    with pytest.raises(jg.FitError, match="says nothing of"):
        jg.fit(jg.Regression(jg.Cox(strata="site"), ph="arm + site"), data)


@pytest.fixture(scope="module")
def yearly():
    random = np.random.default_rng(6)
    table = {"x": random.normal(size=400), "z": random.normal(size=400), "life": np.arange(400)}
    table["arm"] = np.where(table["x"] > 0, "drug", "control")
    time = np.ceil(random.exponential(4 * np.exp(-0.4 * table["x"])))
    return jg.split(jg.lifetimes(table, exit=time.clip(max=3), event=time <= 3, id="life"), [1, 2], name="year")


def test_a_category_crossed_with_periods(yearly):
    fit = jg.fit(jg.Regression(jg.Cox(), ph="arm:C(year)"), yearly)
    apart = [jg.fit(jg.Regression(jg.Cox(), ph="arm"), yearly[yearly.lower == year]) for year in (1, 2, 3)]
    assert fit.log_likelihood == pytest.approx(sum(each.log_likelihood for each in apart))


@pytest.mark.parametrize("robust", [False, True])
def test_an_effect_that_is_free_at_every_time_adds_no_freedom(yearly, robust):
    test = jg.proportionality_test(jg.fit(jg.Regression(jg.Cox(), ph="z + x:C(year)"), yearly, robust=robust))
    assert test.degrees_of_freedom.tolist() == [1, 0, 1]
    assert np.isnan(test.p_value.iloc[1])
    assert test.p_value["all"] == pytest.approx(test.p_value["z"])


@pytest.mark.parametrize("code", [99999, -1e9])
@pytest.mark.parametrize("spell", [(0, 0.005), (20, 21)], ids=["early", "late"])
def test_an_extreme_row_in_no_risk_set(code, spell):
    random = np.random.default_rng(1)
    age = random.normal(60, 10, 400).round()
    time = 0.01 + random.exponential(10 * np.exp(-0.03 * (age - 60)))
    rows = {"age": age, "entry": 0 * age, "exit": time.clip(max=15), "event": time < 15}
    more = {name: np.append(rows[name], value) for name, value in zip(rows, (code, *spell, False), strict=True)}
    clean, spoiled = (
        jg.fit(
            jg.Regression(jg.Cox(), ph="age"),
            jg.lifetimes(table, entry="entry", exit="exit", event="event"),
            robust=True,
        )
        for table in (rows, more)
    )
    # R's survival: coef(coxph(Surv(entry, exit, event) ~ age)).
    assert spoiled.estimates["ph.age"] == pytest.approx(0.0362275627, rel=1e-6)
    assert spoiled.standard_errors == pytest.approx(dict(clean.standard_errors), rel=1e-6)


@pytest.mark.parametrize("kind", ["schoenfeld", "scaled_schoenfeld", "score", "dfbeta"])
def test_residuals_by_coefficient_are_drawn(yearly, kind):
    fit = jg.fit(jg.Regression(jg.Cox(), ph="z + x"), yearly)
    points = jg.plot.residuals(fit, kind, against="ph.x").lines[0]
    np.testing.assert_array_equal(points.get_ydata(), jg.residuals(fit, kind)["ph.x"])
    assert [text.get_text() for text in jg.plot.residuals(fit, kind).get_legend().texts] == ["ph.z", "ph.x"]


@pytest.mark.parametrize("law", [jg.Cox(), jg.Exponential()], ids=repr)
@pytest.mark.parametrize(("formula", "outcome"), [("x:log(time)", "time of exit"), ("x:status", "was an event")])
def test_a_formula_that_reads_the_outcome_is_questioned(law, formula, outcome):
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=99), "time": random.exponential(size=99), "status": random.choice([1, 2], 99)}
    with pytest.warns(jg.DataWarning, match=outcome):
        jg.fit(jg.Regression(law, ph=formula), jg.lifetimes(table, exit="time", event="status", event_value=2))
