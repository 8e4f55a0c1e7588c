"""Fits of couples against likelihoods in NumPy, and with the features that any fit has."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgrad as jg
from jaxgrad.cli import main
from tests.kinds.couples import reference
from tests.support import assert_same_fit

TABLES = reference.table()
DATA = reference.exact(TABLES)
LAW = jg.Regression(jg.Gompertz(), ph="x")
MODEL = jg.JointLives(LAW, LAW, "clayton")


def rows(values, tables=TABLES):
    return reference.clayton_rows(tables, values[[0, 3]], values[[1, 4]], values[[2, 5]], values[6])


def slopes(function, values, step=1e-4):
    return np.array([(function(values + h) - function(values - h)) / 2 / step for h in step * np.eye(len(values))])


def vector(fit):
    return np.array(list(fit.estimates.values()))


@pytest.fixture(scope="module")
def fit():
    return jg.fit(MODEL, DATA)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["independent", "frank"])
def test_canadian_annuitants(shared, copula):
    case = json.loads((shared / "cases" / "models.json").read_text())["cases"][f"joint_{copula}"]
    table = pd.read_csv(shared / "data" / "canlifins.csv")
    lives = [
        jg.lifetimes(entry=entry, exit=entry + death.where(death > 0, table.AnnuityExpiredM), event=death > 0)
        for entry, death in ((table.EntryAgeM, table.DeathTimeM), (table.EntryAgeF, table.DeathTimeF))
    ]
    fit = jg.fit(jg.JointLives(jg.Gompertz(), jg.Gompertz(), copula), jg.couples(*lives))
    np.testing.assert_allclose(vector(fit), np.abs(list(case["estimates"].values())), rtol=1e-7)
    np.testing.assert_allclose(list(fit.standard_errors.values()), list(case["std_errors"].values()), rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=1e-8)
    assert fit.model.kendall_tau() == pytest.approx(case["derived"].get("kendall_tau", 0))
    for each in case["derived"]["annuities_due_yearly_at_5_percent_given_both_alive"]:
        for status in ("joint_life", "last_survivor"):
            law = getattr(fit.model, status)(*each["ages_m_f"])
            assert jg.annuity(law, 0, interest=0.05) == pytest.approx(each[status], rel=1e-8)


@pytest.mark.slow
def test_each_life_reads_its_own_covariates(fit):
    names = [f"{role}.{name}" for role in ("first", "second") for name in ("mode", "scale", "ph.x")]
    assert list(fit.estimates) == [*names, "dependence"]
    np.testing.assert_allclose(jg.pointwise_log_likelihood(fit.model, DATA), rows(vector(fit)), rtol=1e-11)
    gradient = lambda values: slopes(lambda at: rows(at).sum(), values)  # noqa: E731
    np.testing.assert_allclose(gradient(vector(fit)), 0, atol=1e-4)
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), -slopes(gradient, vector(fit), 1e-3), atol=2e-3)
    assert fit.bic == pytest.approx(7 * np.log(500) - 2 * fit.log_likelihood)


@pytest.mark.slow
def test_counts_and_clusters(fit):
    count = np.arange(500) % 3
    assert_same_fit(
        jg.fit(MODEL, reference.exact(TABLES, count=count)), jg.fit(MODEL, DATA[np.repeat(range(500), count)])
    )
    scores = slopes(rows, vector(fit)).reshape(7, 100, 5).sum(axis=2)
    clustered = jg.fit(MODEL, DATA, cluster=np.arange(500) // 5)
    expected = np.sqrt(np.diag(fit.covariance @ scores @ scores.T @ fit.covariance))
    np.testing.assert_allclose(list(clustered.standard_errors.values()), expected, rtol=6e-3)
    with pytest.raises(jg.DataError, match="'x' must be the same for both lives"):
        jg.fit(MODEL, DATA, cluster="x")


def test_tied_fixed_and_the_profile(fit):
    held = jg.fit(MODEL, DATA, tied=[("first.scale", "second.scale")], fixed={"dependence": 1.0})
    free = [0, 1, 2, 3, 5]
    best = optimize.minimize(lambda z: -rows(np.array([*z[:4], z[1], z[4], 1.0])).sum(), vector(fit)[free])
    assert held.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    at_end = jg.fit(MODEL, DATA, fixed={"dependence": jg.profile(fit, "dependence").upper})
    assert 2 * (fit.log_likelihood - at_end.log_likelihood) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_another_unit_of_time(fit):
    days = [each | {"entry": 365 * each["entry"], "exit": 365 * each["exit"]} for each in TABLES]
    np.testing.assert_allclose(
        vector(jg.fit(MODEL, reference.exact(days))), vector(fit) * [365, 365, 1, 365, 365, 1, 1], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("copula", "limit"), [("clayton", 0), ("gumbel", 1)])
def test_independence_is_a_boundary(copula, limit):
    model, apart = jg.JointLives(LAW, LAW, copula), jg.JointLives(LAW, LAW, "independent")
    test = jg.likelihood_ratio_test(jg.fit(apart, DATA[:60]), jg.fit(model, DATA[:60]))
    assert test.boundary
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    opposed = jg.couples(DATA.first[np.argsort(DATA.first.lower)], DATA.second[np.argsort(-DATA.second.lower)])
    with pytest.warns(jg.FitWarning, match=f"limit: dependence = {limit}"):
        found = jg.fit(model, opposed)
    alone = [jg.fit(LAW, life) for life in opposed.lives]
    assert found.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone), abs=1e-7)
    assert jg.log_likelihood(found.model, opposed) == pytest.approx(found.log_likelihood, abs=1e-7)


@pytest.mark.slow
def test_groups(fit):
    assert_same_fit(jg.fit_each(MODEL, DATA, by="town")[1], jg.fit(MODEL, DATA[1::2]), 1e-5)


@reference.SLOW
def test_the_bootstrap(fit):
    errors = np.array(list(fit.standard_errors.values()))
    for kind in ("case", "parametric"):
        found = jg.bootstrap(fit, 60, kind=kind)
        np.testing.assert_allclose(found.samples.std(axis=0), errors, rtol=0.35)
        np.testing.assert_allclose((found.samples.mean(axis=0) - vector(fit)) / errors, 0, atol=0.6)


def test_simulated_couples_give_their_model_back(fit):
    entry, covariates = (60.0, 70.0), tuple({"x": np.resize(each["x"], 4000)} for each in TABLES)
    found = jg.fit(MODEL, jg.simulate(fit.model, seed=1, entry=entry, withdrawal=95, covariates=covariates))
    assert (abs(vector(found) - vector(fit)) < 3.5 * np.array(list(found.standard_errors.values()))).all()


@pytest.mark.slow
def test_under_jit_and_grad(fit):
    model = jg.with_parameters(fit.model, {"dependence": 0.7, "second.mode": 90.0})
    values = np.array(list(jg.parameters(model).values()))
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(jg.log_likelihood))(model, fit.data)
    assert float(value) == pytest.approx(rows(values).sum(), rel=1e-12)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(gradient)), slopes(rows, values).sum(axis=1), rtol=1e-5)


@pytest.mark.slow
def test_the_command_saves_what_python_fits(fit, tmp_path, capsys):
    second = {f"{name}2": values for name, values in TABLES[1].items()}
    pd.DataFrame(TABLES[0] | second).to_csv(path := tmp_path / "couples.csv", index=False)
    words = f"fit {path} --model Gompertz --ph first=x --ph second=x2 --entry entry --exit exit --event event"
    others = "--second-exit exit2 --second-event event2 --copula clayton"
    assert main([*words.split(), *others.split()]) == 1
    assert "Add --second-entry" in capsys.readouterr().err
    assert main([*words.split(), *others.split(), "--second-entry", "entry2", "--save", str(tmp_path / "fit")]) == 0
    assert "500 couples" in capsys.readouterr().out
    assert_same_fit(loaded := jg.load(tmp_path / "fit"), fit)
    assert list(jg.compare(loaded, fit).delta_aic) == pytest.approx([0, 0], abs=1e-6)
    assert main(["predict", str(tmp_path / "fit"), "--at", "70"]) == 1


def test_a_couple_goes_if_either_life_is_dropped():
    tables = [each | {"exit": np.where(np.arange(500) == 3 + i, -1, each["exit"])} for i, each in enumerate(TABLES)]
    tables[1]["x"] = np.where(np.arange(500) == 9, np.nan, tables[1]["x"])
    with pytest.warns(jg.DataWarning, match="Dropped 1"):
        found = jg.fit(MODEL, reference.exact(tables, invalid="drop"), invalid="drop")
    assert found.data.dropped == 3
    assert_same_fit(found, jg.fit(MODEL, DATA[np.delete(np.arange(500), [3, 4, 9])]))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (DATA.second[:9], "500 first lives and 9 second"),
        (DATA.second.replace(count=np.full(500, 2.0)), "'count' differs"),
        (DATA.second.replace(weight=np.full(500, 2.0)), "'weight' differs"),
        (DATA.second.replace(horizon=np.full(500, 120.0)), "cannot be right truncated"),
        (DATA.second.replace(entry=np.full(500, -1.0)), "from time 0"),
        (dataclasses.replace(DATA.second, dropped=1, table=None), "no longer be partners"),
        (jg.exposures(age=[60, 61], deaths=[1, 2], central=[50, 50]), "who is whose partner"),
    ],
)
def test_rows_that_make_no_couples(second, message):
    with pytest.raises(jg.DataError, match=message):
        jg.couples(DATA.first, second)


def test_refusals(fit):
    with pytest.raises(jg.DataError, match="several rows"):
        jg.couples(*[jg.lifetimes(entry=[0, 1], exit=[1, 2], event=[0, 1], id=[7, 7])] * 2)
    with pytest.raises(jg.FitError, match="do not bound the dependence"):
        jg.fit(MODEL, jg.couples(DATA.first, DATA.first))
    with pytest.raises(TypeError, match="takes couples"):
        jg.fit(MODEL, DATA.first)
    with pytest.raises(TypeError, match="Couples need JointLives"):
        jg.fit(LAW, DATA)
    with pytest.raises(jg.FitError, match="For the second life: There is no event"):
        jg.fit(MODEL, reference.exact([TABLES[0], TABLES[1] | {"event": np.zeros(500, bool)}]))
    with pytest.raises(jg.DataError, match="'x' is constant"):
        jg.fit(MODEL, reference.exact([TABLES[0], TABLES[1] | {"x": np.ones(500)}]))
    for call in (jg.residuals, jg.graduation_tests, lambda fit: jg.predict(fit, jg.survival, 70)):
        with pytest.raises(TypeError, match="JointLives describes two lives"):
            call(fit)
